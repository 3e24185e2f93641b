"""Users' programs give the right numbers, and never stale ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from exact import assert_same_mean, correlated_walks
from scipy import stats
from shared import needs_shared, read_json
from stocks import one_stratum, quietly, survey, two_survey_model, two_surveys, walks

import rema_bayes as rb
from rema_bayes import parts
from rema_bayes._engine.marginal import Marginal
from rema_bayes._walk import problem_of

TRAWL, LONGLINE = two_surveys()
RANDOM = np.random.default_rng(0)
COMMON = np.exp(RANDOM.normal(0.03, 0.15, 16).cumsum())[:, None]
TOGETHER = survey(
    RANDOM, walks(RANDOM, years=range(2000, 2016), process_error=0.1) * COMMON, cv=0.1
)


@pytest.fixture(scope="module")
def by_hand(thornyhead):
    with pytest.warns(rb.InputWarning, match="extra_cv"):  # the program has its own
        return thornyhead.replace(program=programs.thornyhead_by_hand).fit("mle")


def test_thornyhead_by_hand_equals_the_built_in_model(by_hand, thornyhead_mle):
    assert by_hand.ok
    assert by_hand.aic == pytest.approx(thornyhead_mle.aic, abs=1e-6)
    np.testing.assert_allclose(by_hand.biomass(), thornyhead_mle.biomass(), rtol=1e-4)
    columns = ["estimate", "lower", "upper"]
    found, expected = (fit.parameters()[columns] for fit in (by_hand, thornyhead_mle))
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-3)
    for by in ("stratum", "total"):
        found, expected = (
            fit.survey_fit("biomass", by).dropna() for fit in (by_hand, thornyhead_mle)
        )
        np.testing.assert_allclose(found.select_dtypes(float), expected.select_dtypes(float), 1e-3)


@needs_shared
def test_and_so_gives_the_answer_of_r(by_hand):
    expected = read_json("reference", "goa_thornyhead_22.2.c", "expected.json")
    assert by_hand.objective == pytest.approx(expected["objective"], abs=1e-3)
    for end in ("lower", "upper"):
        np.testing.assert_allclose(by_hand.biomass()[end], expected["total"][end], rtol=5e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"extra_cv": True, "weight": 0.5},
        {"likelihood": "tweedie", "dispersion": "estimated", "tweedie_cv": {"by": "shared"}},
    ],
)
def test_the_built_in_program_fitted_as_a_user_s_gives_map(small, settings):
    model = small.replace(biomass=settings, process_error={"weight": 0.9}, extra_cv_form="additive")
    by_hand, expected = model.replace(program=model.program).fit("mle"), model.fit("map")
    assert by_hand.objective == pytest.approx(expected.objective, abs=1e-6)
    np.testing.assert_allclose(by_hand.biomass(), expected.biomass(), rtol=1e-4)
    keys = ["parameter", "survey", "group"]
    found, wanted = (fit.parameters().set_index(keys).sort_index() for fit in (by_hand, expected))
    assert found.index.equals(wanted.index)
    np.testing.assert_allclose(found, wanted, rtol=2e-3)


def test_correlated_walks_give_the_dense_gaussian_objective():
    fit = rb.Model(TOGETHER, program=programs.correlated).fit("map")
    error, correlation, drift = fit.parameters()["estimate"]
    fraction = correlation / 0.95
    log_prior = stats.norm.logpdf(np.log(error), np.log(0.2)) + stats.norm.logpdf(drift, 0, 0.1)
    log_prior += np.log(fraction * (1 - fraction))
    assert correlation > 0.4
    assert fit.objective == pytest.approx(
        correlated_walks(TOGETHER, error, correlation, drift) - log_prior, abs=1e-6
    )


@pytest.mark.slow
def test_and_a_posterior_that_agrees_with_quadrature():
    fit = rb.Model(TOGETHER, program=programs.correlated).fit()
    logs, correlations = np.meshgrid(np.linspace(-3, -0.5, 40), (np.arange(40) + 0.5) / 40 * 0.95)
    evidence = np.vectorize(lambda at, rho: correlated_walks(TOGETHER, np.exp(at), rho, 0, 0.1))
    weights = np.exp(-evidence(logs, correlations)) * stats.norm.pdf(logs, np.log(0.2))
    posterior = fit.to_arviz()["posterior"]
    for draws, grid in (
        (np.log(posterior["process_error"]), logs),
        (posterior["correlation"], correlations),
    ):
        for power in (1, 2):
            assert_same_mean(draws.to_numpy() ** power, np.average(grid**power, weights=weights))


def linked_in_one_year(stock):
    """A link that is absent where fitting starts, and that only some values switch on."""
    error = programs.process_error()
    log_biomass = parts.random_walk(stock, dist.Normal(0, error))
    numpyro.factor(
        "link", jnp.where(error < 0.18, -((log_biomass[3, 0] - log_biomass[3, 1]) ** 2), 0)
    )
    programs.observe(stock, log_biomass)


@pytest.mark.parametrize(
    ("program", "is_banded"),
    [
        (programs.fat_tails, True),
        (programs.reverting, True),
        (programs.lagged, False),
        (linked_in_one_year, False),
    ],
)
@pytest.mark.slow
def test_every_program_gets_its_exact_hessian_and_gradient(small, program, is_banded):
    problem = problem_of(small.replace(program=program)._stock, "map")
    (start, states), marginal = problem.choose_start(), Marginal(problem.data)
    marginal(start, states)
    found = marginal(point := start - 0.3, states)
    assert (found.packed.ndim == 4) == is_banded
    with jax.enable_x64(True):
        joint = float(problem.data.negative_log_joint(found.mode, point))
        dense = np.asarray(jax.jit(jax.hessian(problem.data.negative_log_joint))(found.mode, point))
    square = dense.reshape(found.mode.size, -1)
    expected = joint + np.linalg.slogdet(square / (2 * np.pi))[1] / 2
    assert found.objective == pytest.approx(expected, abs=1e-7)
    root = found.root().reshape(-1, found.mode.size)
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(square), atol=1e-8)
    moves = 1e-4 * np.eye(len(point))
    slopes = [
        marginal(point + m, states).objective - marginal(point - m, states).objective for m in moves
    ]
    np.testing.assert_allclose(found.gradient, np.array(slopes) / 2e-4, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_matrix_site_is_reported_by_element_and_counted_by_its_freedom():
    def by_cholesky(stock):
        error, lower = programs.process_error(), numpyro.sample("lower", dist.LKJCholesky(2, 2.0))
        step = dist.MultivariateNormal(jnp.zeros(2), scale_tril=error * lower)
        programs.observe(stock, parts.random_walk(stock, step))

    fit = rb.Model(TOGETHER.query("stratum != 'East'"), program=by_cholesky).fit("map")
    table = fit.parameters().query("parameter == 'lower'").set_index("group")
    (correlation, rest), se = table["estimate"][["1, 0", "1, 1"]], table["se"]
    assert table["estimate"][["0, 0", "0, 1"]].tolist() == [1, 0]
    assert se["1, 1"] == pytest.approx(se["1, 0"] * correlation / rest, rel=1e-4)
    assert fit.aic == 2 * fit.objective + 2 * 2
    draws = fit.to_arviz()["posterior"]["lower"].to_numpy()
    np.testing.assert_allclose((draws**2).sum(axis=-1), 1)


@pytest.mark.quick
def test_editing_a_program_or_its_arrays_gives_the_new_answer(monkeypatch):
    known = {"error": 0.1, "effect": np.zeros(32)}

    def program(stock):
        trawl, log_biomass = (
            stock.surveys["biomass"],
            parts.random_walk(stock, dist.Normal(0, known["error"])),
        )
        parts.lognormal(trawl, trawl.log_covered(log_biomass) + known["effect"][trawl.year_index])

    def assert_up_to_date():
        table = one_stratum()
        table["value"] /= np.exp(known["effect"])
        expected = rb.Model(table, process_error={"fixed": known["error"]}).fit("mle")
        fit = model.fit("mle")
        assert fit.objective == pytest.approx(expected.objective, abs=1e-9)
        np.testing.assert_allclose(fit.biomass(), expected.biomass())
        return fit

    model = rb.Model(one_stratum(), program=program)
    first = assert_up_to_date()
    residuals = first.residuals()
    known["effect"][10:] = 0.5
    assert_up_to_date()
    known["error"] += 1e-7  # too little to show when JAX prints the program
    assert_up_to_date()
    assert first.residuals().equals(residuals)
    with pytest.raises(rb.InputError, match="has changed since this fit"):
        first.predictive_check(100)


def test_a_derivative_of_the_user_s_own_is_never_taken_from_a_cache():
    def program_with(slope):
        @jax.custom_jvp
        def same(value):
            return value

        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return lambda stock: programs.observe(
            stock, parts.random_walk(stock, dist.Normal(0, same(programs.process_error())))
        )

    problems = [
        problem_of(rb.Model(one_stratum(), program=program_with(s))._stock, "map") for s in (1, 2)
    ]
    first, second = (
        Marginal(problem.data)(*problem.choose_start()).gradient for problem in problems
    )
    assert abs(first - second) > 0.1


@pytest.mark.parametrize("q", [1e-6, 1e5])
def test_an_index_in_any_unit_is_fitted(small, q):
    model = two_survey_model(tables=(TRAWL, LONGLINE.assign(value=q * LONGLINE["value"])))
    found = model.replace(program=programs.plain).fit("map")
    np.testing.assert_allclose(found.biomass(), small.fit("map").biomass(), rtol=1e-3)


def test_a_transformed_prior_keeps_its_bounds_in_a_program():
    def bounded(stock):
        logs = dist.Uniform(np.log(0.05), np.log(0.15))
        error = numpyro.sample(
            "error", dist.TransformedDistribution(logs, dist.transforms.ExpTransform())
        )
        programs.observe(stock, parts.random_walk(stock, dist.Normal(0, error)))

    expected = rb.Model(one_stratum(), process_error={"prior": dist.LogUniform(0.05, 0.15)}).fit(
        "map"
    )
    found = quietly(rb.Model(one_stratum(), program=bounded).fit, "map")
    assert found.objective == pytest.approx(expected.objective, abs=1e-5)
