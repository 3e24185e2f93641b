"""A program's fit is an ordinary fit: checked, drawn, compared, saved and loaded."""

import html
import pickle

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import programs
import pytest
from stocks import quietly, two_survey_model, two_surveys

import rema_bayes as rb
from rema_bayes import parts
from rema_bayes._results.fitted import fit_problem
from rema_bayes._walk import problem_of

TRAWL, LONGLINE = two_surveys()


@pytest.fixture(scope="module")
def plain(small):
    """The built-in model again, but for a prior on q that is not quite flat."""
    return small.replace(program=programs.plain, name="by hand")


@pytest.fixture(scope="module")
def plain_nuts(plain):
    return plain.fit()


@pytest.mark.parametrize(
    "check",
    [
        lambda fit: fit.residuals(),
        lambda fit: fit.harvest(),
        lambda fit: fit.survey_fit().dropna(),
        lambda fit: fit.model.jackknife("map"),
        lambda fit: fit.model.retrospective(3, "map"),
    ],
)
def test_a_check_equals_that_of_the_built_in_model(plain, small, check):
    found, expected = (check(model.fit("map")) for model in (plain, small))
    pd.testing.assert_frame_equal(found, expected, check_exact=False, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_so_do_those_that_simulate(plain_nuts, small_nuts):
    found, expected = (fit.predictive_check(400) for fit in (plain_nuts, small_nuts))
    np.testing.assert_allclose(found["p_value"], expected["p_value"], atol=4 * np.sqrt(0.5 / 400))
    np.testing.assert_allclose(plain_nuts.loo()["elpd"], small_nuts.loo()["elpd"], atol=0.05)
    table = plain_nuts.self_test(100)
    assert table["true"][0] == pytest.approx(plain_nuts.parameters()["estimate"][0], rel=1e-3)
    assert (table["bias"].abs() < 0.05).all()
    assert table["coverage"].between(0.85, 1).all()


@pytest.mark.slow
def test_the_right_program_is_ranked_first_and_recovers_its_effect():
    warm = LONGLINE.assign(
        value=LONGLINE["value"] * np.exp(0.4 * programs.WARMTH[LONGLINE["year"] - 1990])
    )
    model = two_survey_model(tables=(TRAWL, warm))
    fits = {"built in": model.fit(), "warm": model.replace(program=programs.warm_water).fit()}
    slope = fits["warm"].parameters(0.99).set_index("parameter").loc["slope"]
    assert 0.2 < slope["lower"] < 0.4 < slope["upper"]
    behind = rb.compare(fits).iloc[0]
    assert behind["delta_elpd"] < -2 * behind["delta_elpd_se"] < 0


def test_reverting_walks_are_simulated_with_their_pull(small):
    def firm(stock):
        log_biomass = parts.random_walk(stock, lambda last: dist.Normal(0.5 * (9 - last), 0.1))
        programs.observe(stock, log_biomass)

    prior = small.replace(program=firm).prior_predictive(2000)["prior"]
    last = prior["log_biomass"].to_numpy()[0, :, -1]
    assert (last.mean(), last.std()) == pytest.approx((9, 0.1 / np.sqrt(0.75)), abs=0.005)
    assert float(prior["log_q"].std()) == pytest.approx(10, rel=0.1)


def test_a_lagged_program_s_residuals_are_exact():
    """Everything is Gaussian here, so each residual follows from the joint covariance."""

    def program(stock):
        trawl, log_biomass = stock.surveys["biomass"], parts.random_walk(stock, dist.Normal(0, 0.2))
        earlier = log_biomass[np.maximum(np.arange(len(stock.years)) - 3, 0)]
        parts.lognormal(trawl, trawl.log_covered(0.6 * log_biomass + 0.4 * earlier))

    table = LONGLINE.query("stratum == 'West' and year < 2002")
    mixing = 0.6 * np.eye(12) + 0.4 * np.eye(12)[np.maximum(np.arange(12) - 3, 0)]
    walk = 1e6 + 0.2**2 * np.minimum.outer(np.arange(12), np.arange(12))
    root = np.linalg.cholesky(mixing @ walk @ mixing.T + np.diag(np.log1p(table["cv"] ** 2)))
    found = rb.Model(table, program=program).fit("mle").residuals()["residual"]
    np.testing.assert_allclose(
        found[1:], np.linalg.solve(root, np.log(table["value"]))[1:], atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.quick
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_a_loaded_fit_gives_its_results_and_asks_for_its_program(plain, method, tmp_path):
    (fit := plain.fit(method)).save(tmp_path / "fit.nc")
    assert b"log_covered" not in (tmp_path / "fit.nc").read_bytes()
    loaded = rb.load(tmp_path / "fit.nc")
    for table in ("parameters", "biomass", "harvest", "survey_fit", "cautions"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())
    assert repr(loaded) == repr(fit)
    for call in (
        loaded.model.fit,
        loaded.residuals,
        loaded.model.jackknife,
        loaded.model.to_numpyro,
    ):
        with pytest.raises(rb.InputError, match="needs the program 'plain'.*replace\\(program="):
            call()
    assert loaded.model.replace(program=programs.plain).fit(method).biomass().equals(fit.biomass())
    loaded.save(tmp_path / "again.nc")
    rb.load(tmp_path / "again.nc").report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "Not drawn. residuals: needs the program" in page
    assert "lognormal(-1.609, 1)" in page
    assert rb.compare([loaded, fit])["ofl"].nunique() == 1


@pytest.mark.slow
def test_every_figure_is_drawn(plain_nuts, tmp_path):
    for name in ("surveys", "predictive", "residuals", "qq", "parameters", "priors", "trace"):
        assert getattr(rb.plot, name)(plain_nuts).axes[0].has_data()
    plain_nuts.report(tmp_path / "report.html")
    assert "Not drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_site_observed_directly_counts_and_is_named_by_checks(tmp_path):
    built_in = rb.Model(TRAWL, process_error={"by": "shared"})
    fit = quietly(built_in.replace(program=programs.own_errors).fit, "map")
    assert fit.objective == pytest.approx(built_in.fit("map").objective, abs=1e-6)
    for check in (
        fit.residuals,
        fit.predictive_check,
        fit.self_test,
        fit.model.retrospective,
        fit.model.jackknife,
    ):
        with pytest.raises(rb.InputError, match="cannot handle 'my_trawl'"):
            check()
    assert "my_trawl" in rb.compare([fit, built_in.fit("mle")])["note"][0]
    fit.report(tmp_path / "report.html")
    assert "my_trawl" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_experiment_on_a_parameter_is_taken_as_a_prior(small):
    def with_experiment(stock):
        error = programs.process_error()
        numpyro.sample("tagging", dist.Normal(error, 1e-3), obs=0.3)
        programs.observe(stock, parts.random_walk(stock, dist.Normal(0, error)))

    fit = small.replace(program=with_experiment).fit("map")
    assert fit.parameters()["estimate"][0] == pytest.approx(0.3, abs=1e-3)
    with pytest.warns(rb.FitWarning, match="observes 'tagging'.*as part of the prior"):
        assert np.isfinite(fit.residuals()["residual"]).all()


def test_a_survey_that_is_never_observed_is_a_caution_and_has_no_say(small):
    def trawl_only(stock):
        trawl = stock.surveys["biomass"]
        log_biomass = parts.random_walk(stock, dist.Normal(0, programs.process_error()))
        parts.lognormal(trawl, trawl.log_covered(log_biomass))

    with pytest.warns(rb.InputWarning, match="observes no site"):
        fit = small.replace(program=trawl_only).fit("map")
    expected = small.replace(index=None, end_year=2021).fit("map")
    assert "index.longline: the program observes no site" in fit.cautions()["message"].item()
    np.testing.assert_allclose(fit.biomass(), expected.biomass(), rtol=1e-5)
    pd.testing.assert_frame_equal(fit.residuals(), expected.residuals(), atol=1e-4)
    assert set(fit.predictive_check(100)["survey"]) == {"biomass"}
    assert quietly(fit.self_test, 4)["failures"].max() == 0


def test_a_refit_can_be_sent_to_another_process(plain):
    problem = problem_of(plain._stock, "map").rewind_to(2015)
    expected, found = (
        fit_problem(each).result for each in (problem, pickle.loads(pickle.dumps(problem)))
    )
    assert found.objective == expected.objective


@pytest.mark.slow
def test_a_batch_refits_when_a_program_s_array_changes(small, tmp_path, monkeypatch):
    models = [small.replace(program=programs.warm_water)]
    statuses = [rb.fit_many(models, "map", out=tmp_path)["status"][0] for _ in range(2)]
    monkeypatch.setattr(programs, "WARMTH", -programs.WARMTH)
    assert [*statuses, rb.fit_many(models, "map", out=tmp_path)["status"][0]] == [
        "fitted",
        "kept",
        "fitted",
    ]
