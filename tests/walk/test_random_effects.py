"""Random effects and derived quantities, with each of the other features."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from exact import dense_gaussian
from scipy import stats
from stocks import quietly, survey, walks

import rema_bayes as rb
from rema_bayes import parts

YEARS = np.arange(1990, 2022)
RANDOM = np.random.default_rng(1)
TRAWL = survey(RANDOM, walks(RANDOM).mul(RANDOM.lognormal(0, 0.3, len(YEARS)), axis=0), 0.1, 2)
SAME_YEAR = np.equal.outer(*[TRAWL["year"].to_numpy()] * 2)
WALKS = 0.15**2 * np.kron(np.minimum.outer(YEARS, YEARS) - 1990, np.eye(3))


def year_effects(stock):
    sd, trawl = numpyro.sample("sd", dist.LogNormal(-2, 1)), stock.surveys["biomass"]
    with numpyro.plate("year", len(stock.years)):
        effect = parts.random_effect("effect", dist.Normal(0, sd))
    log_biomass = parts.random_walk(stock, dist.Normal(0, 0.15))
    numpyro.deterministic("variance", sd**2)
    numpyro.deterministic("log_west", log_biomass[:, stock.strata.index("West")])
    parts.lognormal(trawl, effect[trawl.year_index] + trawl.log_covered(log_biomass))


MODEL = rb.Model(
    TRAWL,
    end_year=2021,
    harvest={"natural_mortality": 0.05, "reference_years": "1990-1999"},
    program=year_effects,
)


@pytest.fixture(scope="module", params=["map", "nuts"])
def fit(request):
    return MODEL.fit(request.param)


@pytest.fixture(scope="module")
def laplace():
    return MODEL.fit("mle")


def rows_covariance(fit):
    """With a level that is all but flat."""
    cells = (TRAWL["year"] - 1990) * 3 + pd.factorize(TRAWL["stratum"])[0]
    levels = 1e6 * np.equal.outer(*[TRAWL["stratum"].to_numpy()] * 2)
    effects = fit.parameters()["estimate"][0] ** 2 * SAME_YEAR
    return WALKS[np.ix_(cells, cells)] + levels + effects + np.diag(np.log1p(TRAWL["cv"] ** 2))


def test_effects_are_not_parameters(laplace):
    assert list(laplace.parameters()["parameter"]) == ["sd"]
    assert laplace.aic == pytest.approx(2 * laplace.objective + 2)


def test_derived_quantities_agree_with_the_tables_that_they_repeat(fit):
    derived, sd = fit.derived().set_index("quantity"), fit.parameters().iloc[0]
    west = fit.biomass("stratum").query("stratum == 'West'")
    assert derived.loc["variance", "estimate"] == pytest.approx(sd["estimate"] ** 2, rel=1e-3)
    assert derived.loc["variance", "lower"] == pytest.approx(sd["lower"] ** 2, rel=0.02)
    assert list(derived.loc["effect", "group"]) == list(map(str, YEARS))
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(np.exp(derived.loc["log_west", column]), west[column], 0.01)
    assert {"variance", "log_west", "effect"} <= set(fit.to_arviz()["posterior"])


def test_residuals_integrate_over_the_effects(laplace):
    order = TRAWL.sort_values(["year", "stratum"]).index
    lower = np.linalg.cholesky(rows_covariance(laplace)[np.ix_(order, order)])
    expected = np.linalg.solve(lower, np.log(TRAWL["value"].to_numpy()[order]))
    np.testing.assert_allclose(laplace.residuals()["residual"][3:], expected[3:], atol=1e-3)


@pytest.mark.slow
def test_leaving_one_out_integrates_over_them():
    fit = MODEL.fit()
    logs, y = np.linspace(-2.5, 0, 40), np.log(TRAWL["value"].to_numpy())

    def log_evidence(kept):
        same = SAME_YEAR[np.ix_(kept, kept)]
        found = [dense_gaussian(TRAWL[kept], YEARS, WALKS, np.exp(2 * at) * same)[0] for at in logs]
        return np.log(np.exp(stats.norm.logpdf(logs, -2) - found).sum())

    each = [log_evidence(np.arange(len(y)) != row) for row in range(len(y))]
    expected = log_evidence(np.ones(len(y), bool)) - np.array(each)
    found = fit.loo()["elpd"][TRAWL.sort_values(["year", "stratum"]).index.argsort()]
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_new_replicates_draw_new_effects():
    prior = MODEL.prior_predictive(4000)
    sd = np.ravel(prior["prior"]["sd"])
    rows = np.log(prior["prior_predictive"]["biomass"].to_numpy()[0])
    start = np.array(prior["prior"]["log_biomass"])[0, :, 0]
    cvs = TRAWL.sort_values(["year", "stratum"])["cv"].to_numpy()[:3]
    errors = (rows[:, :3] - start) / np.sqrt(sd[:, None] ** 2 + np.log1p(cvs**2))
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.05)
    assert np.corrcoef(errors.T)[0, 1] > 0.4


def test_the_checks_pass_a_right_model(fit):
    assert fit.predictive_check(400)["p_value"].min() > 0.002
    assert len(fit.model.retrospective(2, "map"))


def test_the_laplace_check_covers_the_effects():
    table = MODEL.laplace_check()
    assert table["quantity"].str.contains("effect").any()
    assert table["agrees"].all()


@pytest.mark.filterwarnings("ignore:.*the crab rule is applied to biomass at the time")
def test_a_loaded_fit_gives_every_table_that_needs_no_refit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    for table in ("derived", "status", "survey_fit", "parameters"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())
    np.testing.assert_allclose(loaded.harvest()["ofl"], fit.harvest()["ofl"])
    # Under the sloping rule intervals are simulated. Two such lower ends differ by an SD of 2.3%.
    pd.testing.assert_frame_equal(loaded.harvest(), fit.harvest(), rtol=0.08)
    xr.testing.assert_allclose(
        *(xr.Dataset(dict(f.to_arviz()["posterior"])) for f in (loaded, fit))
    )
    loaded.report(tmp_path / "report.html")
    assert "log_west" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(rb.InputError, match="program"):
        loaded.project(2025)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the crab rule is applied to biomass at the time")
def test_a_projection_is_saved_and_serves_the_specifications(fit, tmp_path):
    later = fit.project(2024)
    later.save(tmp_path / "later.nc")
    pd.testing.assert_frame_equal(rb.load(tmp_path / "later.nc").biomass(), later.biomass())
    pd.testing.assert_frame_equal(later.biomass()[: len(YEARS)], fit.biomass())
    assert len(later.derived().query("quantity == 'effect'")) == len(YEARS) + 3
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.specifications(2022), fit.specifications(2022))


def with_shift(shift, sd_does_more=False):
    def program(stock):
        trawl, log_biomass = (
            stock.surveys["biomass"],
            parts.random_walk(stock, dist.Normal(0, 0.15)),
        )
        sd = numpyro.sample("sd", dist.LogNormal(-2, 1))
        parts.lognormal(trawl, shift(trawl, sd) + trawl.log_covered(log_biomass), sd * sd_does_more)

    return quietly(MODEL.replace(program=program).fit, "map")


def decade(trawl):
    return (trawl.year - 1990) // 8


def plain(scale, count=4):
    return numpyro.sample("shift", dist.Normal(0, scale).expand([count]))


@pytest.mark.parametrize(
    ("shift", "is_effect"),
    [
        (lambda trawl, sd: plain(sd)[decade(trawl)], True),
        (lambda trawl, sd: sd * plain(1)[decade(trawl)], True),
        (lambda trawl, sd: jnp.cumsum(jnp.sqrt(sd) * plain(1))[decade(trawl)], True),
        (lambda trawl, sd: plain(0.2, 32)[trawl.year_index], True),
        (lambda trawl, sd: plain(1)[decade(trawl)], False),
        (lambda trawl, sd: np.sin(trawl.year[:, None] / np.arange(1, 5)) @ plain(1), False),
    ],
)
@pytest.mark.slow
def test_an_effect_sampled_plainly_is_a_caution_but_coefficients_are_not(shift, is_effect):
    cautions = " ".join(with_shift(shift).cautions()["message"])
    assert ("'shift'" in cautions and "parts.random_effect" in cautions) == is_effect


def test_so_are_many_whose_scale_does_more_than_multiply_them():
    fit = with_shift(lambda trawl, sd: sd * plain(1, 11)[trawl.year_index // 3], sd_does_more=True)
    assert "parts.random_effect" in " ".join(fit.cautions()["message"])


def test_fat_tailed_effects_that_no_data_touch_do_not_stop_the_search():
    def fit(effect_of):
        def program(stock):
            sd, trawl = numpyro.sample("sd", dist.LogNormal(-2, 1)), stock.surveys["biomass"]
            effect = parts.random_effect("effect", effect_of(sd).expand([len(stock.years)]))
            log_biomass = parts.random_walk(stock, dist.Normal(0, 0.15))
            parts.lognormal(trawl, effect[trawl.year_index] + trawl.log_covered(log_biomass))

        return MODEL.replace(program=program).fit("map")

    nearly, normal = fit(lambda sd: dist.StudentT(1e5, 0, sd)), fit(lambda sd: dist.Normal(0, sd))
    assert nearly.ok
    assert nearly.objective == pytest.approx(normal.objective, abs=0.002)
