"""Each program of the gallery against an independent answer."""

import functools

import gallery
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import dense_gaussian
from scipy import optimize, stats
from stocks import AREAS, quietly, survey, walks

import rema_bayes as rb
from rema_bayes import parts

YEARS = np.arange(1990, 2022)
LATER = np.arange(1990, 2027)
WARMTH = dict(zip(LATER.tolist(), np.sin(LATER / 3), strict=True))
RANDOM = np.random.default_rng(0)
TRUTH = walks(RANDOM, process_error=0.08).mul(np.exp(0.6 * np.sin(YEARS / 6)), axis=0)
TRAWL = survey(RANDOM, TRUTH.mul(RANDOM.lognormal(0, 0.15, len(YEARS)), axis=0), 0.15)
LONGLINE = survey(RANDOM, TRUTH.mul(np.exp(0.02 * (YEARS - 1990)), axis=0), 0.15)
ALIKE, APART = np.ones((3, 3)), np.eye(3)


def scaled_year_effects(stock):
    process_error = parts.by_stratum(stock, "process_error")
    year_sd, trawl = numpyro.sample("year_sd", dist.LogNormal(-2, 1)), stock.surveys["biomass"]
    log_biomass = parts.random_walk(stock, dist.Normal(0, process_error))
    with numpyro.plate("year", len(stock.years)):
        effect = year_sd * parts.random_effect("effect", dist.Normal(0, 1))
    parts.lognormal(trawl, effect[trawl.year_index] + trawl.log_covered(log_biomass))


def walk(years):
    return np.minimum.outer(years, years) - years[0]


# Each takes the log of process error, the program's own parameter unconstrained, and the years. It
# gives that parameter's log prior density, and what `dense_gaussian` does.
def year_effects(log_error, log_sd, years):
    same_year = np.equal.outer(*[TRAWL["year"].to_numpy()] * 2)
    steps = np.exp(2 * log_error) * np.kron(walk(years), APART)
    return stats.norm.logpdf(log_sd, -2), *dense_gaussian(
        TRAWL, years, steps, np.exp(2 * log_sd) * same_year
    )


def wandering_trend(log_error, log_sd, years):
    summed = (years[:, None] >= years) & (years > years[0])
    trend = summed @ (0.05**2 + np.exp(2 * log_sd) * walk(years)) @ summed.T
    steps = np.exp(2 * log_error) * np.kron(walk(years), APART) + np.kron(trend, ALIKE)
    return stats.norm.logpdf(log_sd, -4.5), *dense_gaussian(TRAWL, years, steps)


def drifting_q(log_error, log_sd, years):
    rows = pd.concat([TRAWL, LONGLINE])
    elapsed = (rows["year"].to_numpy() - 1990) * (np.arange(len(rows)) >= len(TRAWL))
    steps = np.exp(2 * log_error) * np.kron(walk(years), APART)
    drift = np.exp(2 * log_sd) * np.minimum.outer(elapsed, elapsed)
    return stats.norm.logpdf(log_sd, -3.5), *dense_gaussian(rows, years, steps, drift)


def correlated_strata(log_error, logit, years):
    rho = 1 / (1 + np.exp(-logit))
    steps = np.exp(2 * log_error) * np.kron(walk(years), rho * ALIKE + (1 - rho) * APART)
    return np.log(6 * (rho * (1 - rho)) ** 2), *dense_gaussian(TRAWL, years, steps)


def growth_covariate(log_error, slope, years):
    grown = slope * np.cumsum([0, *(WARMTH[year] for year in years[1:])])
    rows = TRAWL.assign(value=TRAWL["value"] / np.exp(grown[TRAWL["year"] - 1990]))
    steps = np.exp(2 * log_error) * np.kron(walk(years), APART)
    objective, means, variances = dense_gaussian(rows, years, steps)
    return stats.norm.logpdf(slope, 0, 0.1), objective, means + grown[:, None], variances


CASES = {
    "year_effects": (gallery.load("year_effects"), year_effects),
    "scaled_year_effects": (scaled_year_effects, year_effects),
    "wandering_trend": (gallery.load("wandering_trend"), wandering_trend),
    "drifting_q": (gallery.load("drifting_q"), drifting_q),
    "correlated_strata": (gallery.load("correlated_strata"), correlated_strata),
    "growth_covariate": (gallery.load("growth_covariate")(WARMTH), growth_covariate),
}


def model(name):
    longline = {"longline": {"data": LONGLINE, "q": {"by": "shared", "fixed": 1}}}
    return rb.Model(
        TRAWL,
        index=longline if name == "drifting_q" else {},
        process_error={"by": "shared"},
        harvest={"natural_mortality": 0.05},
        program=CASES[name][0],
    )


def by_stratum(fit, column):
    return fit.biomass("stratum").pivot(index="year", columns="stratum", values=column)[list(AREAS)]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_laplace_and_its_projection_equal_the_dense_gaussian(name):
    dense = CASES[name][1]

    def objective(point):
        log_prior, found, *_ = dense(*point, YEARS)
        return found - log_prior - stats.norm.logpdf(point[0], np.log(0.2))

    best = optimize.minimize(objective, [-2, -1], method="Nelder-Mead", tol=1e-7)
    fit = model(name).fit("map")
    assert fit.ok
    assert fit.objective == pytest.approx(best.fun, abs=0.002)
    _, _, means, variances = dense(*best.x, LATER)
    np.testing.assert_allclose(by_stratum(fit, "estimate"), np.exp(means[: len(YEARS)]), 0.002)
    later = fit.project(2026)
    np.testing.assert_allclose(by_stratum(later, "estimate"), np.exp(means), 0.002)
    if name != "growth_covariate":  # the parameters' own uncertainty adds little to the rest
        np.testing.assert_allclose(by_stratum(later, "sd_log")[-5:], np.sqrt(variances[-5:]), 0.05)


@functools.cache
def by_quadrature(dense):
    """The posterior mean and SD of log biomass."""
    points = [(a, b) for a in np.linspace(-4, -0.8, 27) for b in np.linspace(-8, -0.5, 31)]
    found = [dense(*point, LATER) for point in points]
    log_priors = stats.norm.logpdf(np.array(points)[:, 0], np.log(0.2))
    weights = np.exp(log_priors + [prior - objective for prior, objective, *_ in found])
    weights /= weights.sum()
    means, variances = (np.array([each[at] for each in found]) for at in (2, 3))
    mean = np.tensordot(weights, means, 1)
    sd = np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))
    return mean, sd


@pytest.mark.parametrize("name", ["year_effects", "scaled_year_effects", "wandering_trend"])
@pytest.mark.slow
def test_nuts_passes_unaided_and_agrees_with_quadrature(name):
    # One fit's SDs have a Monte Carlo error of 2%, too much for 111 of them to be within 6%.
    fits, (mean, sd) = [model(name).fit(seed=s) for s in (0, 1)], by_quadrature(CASES[name][1])
    assert all(fit.ok for fit in fits)
    states = [fit.project(2026).to_arviz()["posterior"]["log_biomass"] for fit in fits]
    by_chain = np.concatenate([each.sel(stratum=list(AREAS)) for each in states], axis=1)
    drawn = by_chain.reshape(-1, *sd.shape)
    np.testing.assert_allclose((drawn.mean(axis=0) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.06)


@pytest.mark.slow
def test_the_schaefer_model_agrees_with_jags():
    schaefer, catches = gallery.load("schaefer"), gallery.load("schaefer", "CATCHES")
    fit = quietly(gallery.load("schaefer", "albacore")().fit)
    scenario = fit.project(1994, schaefer(catches | dict.fromkeys(range(1990, 1994), 15)))
    parameters, derived = fit.parameters().set_index("parameter"), fit.derived()
    found = {
        **{name: parameters.loc[name] for name in ("K", "r", "q", "process_error")},
        "msy": derived.iloc[0],
        "status_1989": derived.iloc[-1],
        "biomass_1989": fit.biomass().iloc[-1],
        "biomass_1994_at_15": scenario.biomass().iloc[-1],
    }
    jags = pd.read_csv(gallery.FOLDER.parents[1] / "tests/published/albacore_jags.csv", index_col=0)
    # On some seeds a few draws diverge at the ends of the ridge of K and r, and the fit says so.
    assert set(fit.diagnostics().query("not passed")["check"]) <= {"divergences"}
    for name, row in found.items():
        assert row["estimate"] == pytest.approx(jags.loc[name, "median"], rel=0.04)
        for end in ("lower", "upper"):
            assert row[end] == pytest.approx(jags.loc[name, end], rel=0.12)
    with pytest.raises(rb.InputError, match="too short for the new years"):
        quietly(fit.project, 1994)
