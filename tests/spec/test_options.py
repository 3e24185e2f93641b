"""Pooling, reversion, fat tails, a changing q and the robust variant, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from exact import assert_same_mean, kalman, on_log_scale
from quick_mode import shorten
from scipy import integrate, special, stats
from stocks import (
    changing_index,
    fat_tailed,
    one_stratum,
    quietly,
    reverting,
    survey,
    two_surveys,
    walks,
)

import rema_bayes as rb
from rema_bayes.parts._student_t import StudentT


def estimates(fit):
    return fit.parameters().set_index(["parameter", "group"])


def assert_recovered(fit, truth):
    found = estimates(fit)
    for label, value in truth.items():
        assert abs(found["estimate"][label] - value) < 3.5 * found["se"][label], label
        assert found["se"][label] < 0.3 * abs(value), label


def stationary(table, process_error, phi):
    """The covariance of one stratum's log estimates about its level."""
    apart = np.abs(np.subtract.outer(*[table["year"].to_numpy()] * 2))
    return process_error**2 / (1 - phi**2) * phi**apart + np.diag(np.log1p(table["cv"] ** 2))


def test_reversion_gives_the_dense_likelihood_and_recovers_its_parameters():
    random = np.random.default_rng(0)
    truth = reverting(random, np.full(3, 0.3), 0.7, 1000, range(1975, 2022))
    table = survey(random, truth, cv=0.1)
    fit = rb.Model(table, reversion=True, process_error={"by": "shared"}, start_year=1974).fit(
        "mle"
    )
    found = estimates(fit)["estimate"]
    expected = -sum(
        stats.multivariate_normal(
            np.full(len(rows), np.log(found["level", name])),
            stationary(rows, found["process_error", "all"], found["reversion", "all"]),
        ).logpdf(np.log(rows["value"]))
        for name, rows in table.groupby("stratum")
    )
    assert fit.objective == pytest.approx(expected, abs=1e-6)
    assert_recovered(
        fit, {("reversion", "all"): 0.7, ("process_error", "all"): 0.3, ("level", "s0"): 1000}
    )


@pytest.mark.slow
def test_its_posterior_agrees_with_quadrature():
    table = one_stratum(every=2)
    y, ones = np.log(table["value"].to_numpy()), np.ones(len(table))
    errors, phis = np.exp(np.linspace(-6, 1, 70)), special.expit(np.linspace(-4, 12, 80))
    density = np.empty((70, 80))
    for i, j in np.ndindex(density.shape):
        covariance = stationary(table, errors[i], phis[j])
        inverse = np.linalg.inv(covariance)
        information = ones @ inverse @ ones  # the flat level is integrated out
        residual = y - ones @ inverse @ y / information
        density[i, j] = (
            np.exp(-residual @ inverse @ residual / 2 - np.linalg.slogdet(covariance)[1] / 2)
            / information**0.5
        )
    density *= np.outer(stats.norm.pdf(np.log(errors / 0.2)), phis**4 * (1 - phis))
    fit = rb.Model(table, reversion=True).fit()
    posterior, density = fit.to_arviz()["posterior"], density / density.sum()
    assert fit.ok
    assert_same_mean(posterior["reversion"][..., 0], density.sum(axis=0) @ phis)
    assert_same_mean(posterior["process_error"][..., 0], density.sum(axis=1) @ errors)


@pytest.mark.slow
def test_pooling_s_posterior_agrees_with_quadrature():
    random = np.random.default_rng(1)
    table = survey(random, walks(random, process_error=np.array([0.1, 0.2, 0.4])), every=2)
    logs, spreads = np.linspace(-6, 1.5, 301), np.linspace(0.0125, 2.5, 100)
    likelihoods = [
        np.exp([-kalman(*on_log_scale(of_stratum), np.exp(at))[0] for at in logs])
        for _, of_stratum in table.groupby("stratum")
    ]
    kernel = stats.norm.pdf(logs, logs[:, None], spreads[:, None, None])  # (spread, centre, error)
    kernel /= kernel.sum(axis=2, keepdims=True)
    density = np.prod([kernel @ of_stratum for of_stratum in likelihoods], axis=0)
    density *= np.outer(stats.norm.pdf(spreads / 0.5), stats.norm.pdf(logs - np.log(0.2)))
    density /= density.sum()
    first = (kernel @ (likelihoods[0] * logs)) / (kernel @ likelihoods[0] + 1e-300)
    fit = rb.Model(table, process_error={"pooled": True}).fit()
    posterior = fit.to_arviz()["posterior"]
    assert fit.ok
    assert_same_mean(posterior["process_error_spread"][..., 0], density.sum(axis=1) @ spreads)
    assert_same_mean(np.log(posterior["process_error_centre"][..., 0]), density.sum(axis=0) @ logs)
    assert_same_mean(np.log(posterior["process_error"][..., 0]), (density * first).sum())


def test_fat_tails_ignore_a_wild_estimate():
    table = one_stratum(cv=0.1)
    wild = table.assign(value=table["value"] * np.where(table["year"] == 2010, 20, 1))

    def in_2010(data, likelihood):
        model = rb.Model({"data": data, "likelihood": likelihood})
        return model.fit("map").biomass().set_index("year")["estimate"][2010]

    clean = in_2010(table.query("year != 2010"), "lognormal")
    assert in_2010(wild, "student_t") == pytest.approx(clean, rel=0.1)
    assert in_2010(wild, "lognormal") > 5 * clean


@pytest.mark.slow
def test_a_t_posterior_agrees_with_quadrature():
    table = pd.DataFrame({"year": [2019, 2020, 2021], "value": [100, 110, 400], "cv": 0.2})
    grid = np.linspace(2, 8, 1201)
    fitting = stats.t.pdf(
        np.log(table["value"].to_numpy())[:, None], 4, grid, np.log1p(0.04) ** 0.5
    )
    step = stats.norm.pdf(grid, grid[:, None], 0.3)
    last = (fitting[0] @ step * fitting[1]) @ step * fitting[2]
    model = rb.Model({"data": table, "likelihood": "student_t"}, process_error={"fixed": 0.3})
    states = quietly(model.fit).to_arviz()["posterior"]["log_biomass"]
    assert_same_mean(states[:, :, -1, 0], last @ grid / last.sum())


@pytest.mark.parametrize(("variance", "error"), [(0, 0.1), (0, 9), (0.5, -2), (1e-4, 1)])
def test_a_t_forecast_is_the_convolution(variance, error):
    errors, sd = stats.t(4, scale=np.log1p(0.04) ** 0.5), variance**0.5
    expected = [
        integrate.quad(lambda z, f=f: stats.norm.pdf(z) * f(error - sd * z), -9, 9, limit=200)[0]
        for f in (errors.pdf, errors.cdf)
    ]
    found = StudentT.forecast(
        np.zeros(1), np.array([variance]), np.array([[0], [0.2]]), np.exp(error)
    )
    assert [np.exp(found[0][0]), found[1][0]] == pytest.approx(expected, rel=1e-4)


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """A model file with every option at once."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("options")
    truth = reverting(random, np.array([0.15, 0.2, 0.25]), 0.8, 1000, range(1990, 2022))
    fat_tailed(random, truth, every=2).to_csv(folder / "trawl.csv")
    changing_index(random, truth, 0.4, 0.8, 2005, -0.3).to_csv(folder / "longline.csv")
    (folder / "model.toml").write_text(
        "reversion = true\nprocess_error.pooled = true\nharvest.natural_mortality = 0.1\n"
        '[biomass]\ndata = "trawl.csv"\nlikelihood = "student_t"\n'
        '[index.longline]\ndata = "longline.csv"\n'
        'q = { by = "shared", breaks = [2005], covariates = ["warmth"] }\n'
    )
    return rb.Model.from_toml(folder / "model.toml")


@pytest.mark.parametrize("method", ["mle", "nuts"])
@pytest.mark.slow
def test_all_options_together_are_recovered_checked_saved_and_reported(
    everything, method, tmp_path, monkeypatch
):
    fit = everything.fit(method)
    truth = {("q", "before 2005"): 0.4, ("q", "from 2005"): 0.8, ("q_slope", "warmth"): -0.3}
    assert_recovered(fit, truth | {("reversion", "all"): 0.8, ("process_error", "s1"): 0.2})
    assert fit.sdnr()["passed"].all()
    assert fit.predictive_check(200)["passed"].all()
    index = fit.survey_fit("longline")
    assert np.log(index["observed"] / index["estimate"]).std() < 0.15
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    assert loaded.survey_fit("longline").equals(index)
    assert loaded.model.fit("map").objective == pytest.approx(everything.fit("map").objective)
    loaded.report(tmp_path / "report.html")
    assert "Effect on catchability" in (tmp_path / "report.html").read_text(encoding="utf-8")
    if method == "nuts":
        shorten(monkeypatch.setattr)
        assert np.isfinite(quietly(fit.loo)["elpd"]).all()
    else:
        assert fit.self_test(20).query("quantity.str.startswith('q')")["bias"].abs().max() < 0.1


@pytest.mark.slow
def test_so_do_the_checks_that_refit(everything):
    assert abs(everything.retrospective(2)["mohns_rho"][0]) < 0.2
    assert everything.jackknife("map")["abs_diff"].mean() < 0.1
    assert everything.prior_sensitivity(method="map")["change"].abs().max() < 0.05
    assert everything.forecast_check(2, "map")["ok"].all()
    prior = everything.prior_predictive(4000)["prior"]
    assert float(prior["reversion"].mean()) == pytest.approx(0.8, abs=0.02)
    assert float(np.log(prior["process_error"]).std()) == pytest.approx(1.25**0.5, rel=0.05)
    assert everything.as_of(2003).groups().query("parameter == 'q'")["group"].unique() == ["all"]


@pytest.mark.slow
def test_the_built_in_program_as_a_user_s_has_the_same_density(everything):
    built_in, as_program = (
        everything.fit("map"),
        everything.replace(program=everything.program).fit("map"),
    )
    assert as_program.objective == pytest.approx(built_in.objective, abs=1e-5)


def test_blocks_of_q_are_separate_indices_and_a_covariate_s_unit_does_not_matter():
    trawl, longline = two_surveys()
    halves = {"early": longline.query("year < 2005"), "late": longline.query("year >= 2005")}
    blocks = rb.Model(trawl, index={"data": longline, "q": {"breaks": 2005}})
    assert blocks.fit("mle").objective == pytest.approx(
        rb.Model(trawl, index=halves).fit("mle").objective
    )
    depth = np.random.default_rng(0).normal(size=len(longline))
    fits = [
        rb.Model(
            trawl, index={"data": longline.assign(depth=values), "q": {"covariates": "depth"}}
        ).fit("mle")
        for values in (depth, 300 + 50 * depth, depth / 100)
    ]
    assert [fit.objective for fit in fits] == pytest.approx([fits[0].objective] * 3)
    slopes = [
        estimates(fit).loc[("q_slope", "depth"), ["estimate", "se"]].astype(float) for fit in fits
    ]
    np.testing.assert_allclose([50 * slopes[1], slopes[2] / 100], [slopes[0]] * 2, rtol=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process_error": {"pooled": True}}, "no effect when there is one shared"),
        ({"reversion": 0.8}, "reversion = { fixed = 0.8 }"),
        ({"reversion": {"fixed": 1}}, "below 1"),
        ({"index": {"longline": {"q": {"breaks": [2030]}}}}, "no estimate from 2030"),
        ({"index": {"longline": {"q": {"breaks": 2000, "fixed": 1}}}}, "a fixed q cannot change"),
        (
            {"index": {"longline": {"q": {"covariates": "warmth"}}}},
            "Give `data` again",
        ),
        ({"index": {"longline": {"q": {"slope": {"fixed": 1}}}}}, "without `covariates`"),
        ({"robust": True, "program": print}, "Remove either `robust` or `program`"),
    ],
)
def test_options_that_cannot_be_meant_are_refused(small, changes, message):
    with pytest.raises(rb.InputError, match=message):
        small.replace(**changes)


@pytest.mark.parametrize(
    ("warmth", "message"), [(1.0, "same in every row"), (np.nan, "no single value")]
)
def test_so_is_a_covariate_that_says_nothing(warmth, message):
    trawl, longline = two_surveys()
    with pytest.raises(rb.InputError, match=message):
        rb.Model(
            trawl, index={"data": longline.assign(warmth=warmth), "q": {"covariates": "warmth"}}
        )


def test_robust_multiplies_the_cvs_and_firms_the_prior():
    table = one_stratum(every=2, extra_cv=0.3)
    fit = rb.Model(table).robust().fit("map")
    error, extra_cv = fit.parameters()["estimate"]
    objective = kalman(*on_log_scale(table.assign(cv=table["cv"] * (1 + extra_cv))), error)[0]
    priors = stats.norm.logpdf(np.log(error), np.log(0.2), 0.5) + np.log(
        extra_cv * stats.halfnorm.pdf(extra_cv)
    )
    assert fit.objective == pytest.approx(objective - priors)
    assert "multiplied by 1 + extra_cv" in repr(fit.model)


def test_robust_keeps_what_was_set(small, thornyhead):
    walk = {"by": "stratum", "prior": {"West": {"gamma": [4, 20]}}, "fixed": {"East": 0.1}}
    model = small.replace(process_error=walk, biomass={"extra_cv": False}).robust()
    assert model.priors()["prior"].tolist() == [
        "lognormal(-1.609, 0.5)", "fixed at 0.1", "gamma(4, 20)", "flat", "halfnormal(1)",
    ]  # fmt: skip
    prior = {"prior": {"lognormal": [np.log(0.2), 0.5]}}
    assert (
        thornyhead.robust().fit("map").objective
        == thornyhead.replace(process_error=prior).fit("map").objective
    )


def test_robust_says_when_the_last_surveys_fall_below_it():
    table = survey(
        np.random.default_rng(0), walks(np.random.default_rng(0), process_error=0), every=2
    )
    fallen = table.assign(value=table["value"] * np.interp(table["year"], [2016, 2020], [1, 0.5]))
    steady, falling = (rb.Model(data).robust().fit("map").cautions() for data in (table, fallen))
    assert steady.empty
    assert "lags behind a real decline" in falling["message"].item()
