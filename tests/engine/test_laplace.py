import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from exact import kalman, on_log_scale
from scipy import optimize
from stocks import one_stratum, two_survey_model, two_surveys

import rema_bayes as rb
from rema_bayes._engine.marginal import Marginal
from rema_bayes._walk import problem_of


@pytest.mark.quick
def test_a_linear_model_equals_the_kalman_smoother():
    table = one_stratum(every=3)
    y, variance = on_log_scale(table, range(1990, 2026))
    fit = rb.Model(table, end_year=2025).fit("mle")

    def objective(log_error):
        return kalman(y, variance, np.exp(log_error))[0]

    best, step = optimize.minimize_scalar(objective, (-3, -1), tol=1e-10).x, 1e-3
    at, below, above = (kalman(y, variance, np.exp(best + move)) for move in (0, -step, step))
    log_error_variance = step**2 / (below[0] - 2 * at[0] + above[0])
    slopes = (above[1] - below[1]) / (2 * step)
    assert fit.objective == pytest.approx(at[0], abs=1e-8)
    assert fit.parameters().loc[0, ["estimate", "se"]].tolist() == pytest.approx(
        [np.exp(best), np.exp(best) * np.sqrt(log_error_variance)], rel=1e-4
    )
    np.testing.assert_allclose(np.log(fit.biomass()["estimate"]), at[1], atol=1e-5)
    np.testing.assert_allclose(
        fit.biomass()["sd_log"] ** 2, at[2] + slopes**2 * log_error_variance, rtol=1e-4
    )


def test_the_banded_hessian_equals_the_dense_one(thornyhead):
    problem = problem_of(thornyhead._stock, "mle")
    parameters, start = problem.choose_start()
    found = Marginal(problem.data)(parameters, start)
    with jax.enable_x64(True):
        data = jax.tree.map(jnp.asarray, problem.data)
        joint = float(data.negative_log_joint(found.mode, parameters))
        dense = np.asarray(jax.jit(jax.hessian(data.negative_log_joint))(found.mode, parameters))
    square = dense.reshape(found.mode.size, -1)
    expected = joint + np.linalg.slogdet(square / (2 * np.pi))[1] / 2
    assert found.objective == pytest.approx(expected, abs=1e-7)
    within_years = np.einsum("tatb->tab", np.linalg.inv(square).reshape(dense.shape))
    np.testing.assert_allclose(found.covariance(len(start)).dense(), within_years, atol=1e-9)


@pytest.mark.parametrize("likelihood", ["lognormal", "tweedie"])
def test_gradients_equal_finite_differences(thornyhead, likelihood):
    model = (
        thornyhead
        if likelihood == "lognormal"
        else rb.Model({"data": one_stratum(), "likelihood": likelihood})
    )
    problem = problem_of(model._stock, "map")
    parameters, start = problem.choose_start()
    marginal, step = Marginal(problem.data), 1e-4
    differences = [
        marginal(parameters + move, start).objective - marginal(parameters - move, start).objective
        for move in step * np.eye(len(parameters))[problem.free]
    ]
    exact = marginal(parameters, start).gradient[problem.free]
    np.testing.assert_allclose(exact, np.array(differences) / (2 * step), rtol=1e-5, atol=1e-5)


def test_share_errors_match_draws_from_the_gaussian(thornyhead_mle):
    draws = thornyhead_mle.to_arviz()["posterior"]["log_biomass"].sel(year=2022)
    middle = draws.mean(["chain", "draw"])
    states = np.exp(middle + (draws - middle) / 1000)  # so near that a share is linear in them
    west = states.isel(stratum=slice(3)).sum("stratum") / states.sum("stratum")
    stated = thornyhead_mle.apportionment().query("area == 'WGOA' and year == 2022")
    assert stated["se"].item() == pytest.approx(1000 * float(west.std()), rel=4 / 8000**0.5)


@pytest.mark.parametrize("method", ["mle", "map", "nuts"])
def test_units_and_row_order_change_nothing(method):
    trawl, longline = two_surveys()
    in_kilograms = trawl.assign(value=1000 * trawl["value"]).sample(frac=1, random_state=1)
    base, shuffled, scaled = (
        two_survey_model(tables=tables).fit(method)
        for tables in ((trawl, longline), (trawl[::-1], longline[::-1]), (in_kilograms, longline))
    )
    pd.testing.assert_frame_equal(shuffled.biomass(), base.biomass(), check_exact=True)
    # Rounding sends a chain along another path, so a posterior agrees within Monte Carlo error.
    tolerance = 0.02 if method == "nuts" else 1e-6
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        scaled.biomass()[columns] / 1000, base.biomass()[columns], rtol=tolerance
    )
    if method != "nuts":
        assert scaled.objective == pytest.approx(base.objective, abs=1e-7)


@pytest.mark.quick
def test_a_collapsed_process_error_is_named_with_its_remedy():
    flat = pd.DataFrame({"year": range(2000, 2010), "biomass": [1000, 1010] * 5, "cv": 0.3})
    with pytest.warns(rb.FitWarning, match=r"process_error has collapsed.*map.*nuts"):
        fit = rb.Model(flat).fit("mle")
    assert "shared" not in repr(fit)  # one stratum has nothing to share with
    assert fit.diagnostics().query("not passed")["check"].tolist() == ["boundary"]
    assert "collapsed" in repr(fit)
    assert "collapsed" in fit._repr_html_()
    two = pd.concat(
        [flat.assign(stratum="A"), flat.assign(stratum="B", biomass=flat["biomass"] * 3)]
    )
    with pytest.warns(rb.FitWarning, match='collapsed.*process_error = { by = "shared" }'):
        rb.Model(two).fit("mle")
    np.testing.assert_allclose(fit.biomass()["sd_log"], np.sqrt(np.log1p(0.09) / 10), rtol=1e-3)
    assert rb.Model(flat).fit("map").ok


def test_one_survey_cannot_determine_a_process_error():
    lone = pd.DataFrame({"year": [2000], "biomass": [1000], "cv": [0.3]})
    with pytest.warns(rb.FitWarning, match="do not determine process_error"):
        assert not rb.Model(lone, end_year=2005).fit("mle").ok


@pytest.mark.quick
def test_fitting_leaves_jax_in_single_precision(small_mle):
    assert jnp.zeros(1).dtype == np.float32
    assert small_mle.biomass()["estimate"].dtype == np.float64
