"""The spatial model's algebra, for every way of linking its years, against plainer solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hauls import FIXED, INDEX, matern, on_a_shelf
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import stats
from scipy import linalg, optimize
from stocks import quietly

from rema_bayes import spatial
from rema_bayes._results.fitted import record_of
from rema_bayes.spatial._geometry import Interpolation
from rema_bayes.spatial._marginal import Marginal
from rema_bayes.spatial._problem import SpatialProblem

KNOTS, YEARS = 6, [2001, 2003, 2006]
HAULS, GRID, _ = on_a_shelf(0, 60, YEARS)
PREDICTORS = ("numbers", "weight")
TEMPORAL_SD = 0.15
FORMS = [
    (("random_walk", "random_walk"), "random_walk"),
    (("independent", "constant"), "random_walk"),
    (("independent", "independent"), "independent"),
    (("random_walk", "constant"), "independent"),
    (("independent", "random_walk"), "independent"),
]
SWITCHES = [
    (
        ("independent",) * 2,
        ("independent", "off"),
        {"spatial": ("off", "on"), "catches": "lognormal"},
    ),
    (("random_walk",) * 2, ("off", "random_walk"), {"spatial": ("on", "off")}),
]


def is_on(forms, name):
    return (forms if isinstance(forms, str) else forms[PREDICTORS.index(name)]) != "off"


def known_model(temporal, spatiotemporal, **options):
    """Only its slopes are estimated."""
    fixed = FIXED | ({"temporal_sd": TEMPORAL_SD} if "random_walk" in temporal else {})
    for key, forms in (
        ("spatial_sd", options.get("spatial", "on")),
        ("spatiotemporal_sd", spatiotemporal),
    ):
        fixed[key] = {name: sd for name, sd in fixed[key].items() if is_on(forms, name)}
    return spatial.Model(
        HAULS,
        GRID,
        knots=KNOTS,
        covariates=["depth"],
        temporal=dict(zip(PREDICTORS, temporal, strict=True)),
        spatiotemporal=spatiotemporal,
        **options,
        **{name: {"fixed": value} for name, value in fixed.items()},
    )


def effects_apart(stock, name, temporal, spatiotemporal, lasting):
    """A predictor's design and covariance. Its flat effects come first, and have none."""
    offsets, year = stock.knots[:, None] - stock.knots, stock.hauls.year[:, None]
    metric = np.array([[1 / 1.5, -0.3], [-0.3, 1.5]]) / np.sqrt(1 - 0.3**2)
    distance = np.sqrt(np.einsum("ija,ab,ijb->ij", offsets, metric, offsets))
    correlation = matern(distance / FIXED["range"][name]) + 1e-6 * np.eye(KNOTS)
    near, to_haul = stock.interpolation(stock.hauls), np.zeros((len(year), KNOTS))
    np.add.at(to_haul, (np.arange(len(year))[:, None], near.knots), near.weights)
    every = np.arange(YEARS[0], YEARS[-1] + 1)
    levels = {"random_walk": year >= every, "constant": year > 0, "independent": year == YEARS}
    when = year >= every if "random_walk" in spatiotemporal else year == every
    yearly = (when[..., None] * to_haul[:, None]).reshape(len(year), -1)
    has_lasting, has_yearly = is_on(lasting, name), is_on(spatiotemporal, name)
    design = np.hstack([levels[temporal], *[to_haul] * has_lasting, *[yearly] * has_yearly])
    return design, linalg.block_diag(
        TEMPORAL_SD**2 * np.eye((len(every) - 1) * (temporal == "random_walk")),
        *[FIXED["spatial_sd"][name] ** 2 * correlation] * has_lasting,
        *[FIXED["spatiotemporal_sd"][name] ** 2 * correlation] * len(every) * has_yearly,
    )


@pytest.mark.parametrize(
    ("temporal", "spatiotemporal", "options"), [(*form, {}) for form in FORMS] + SWITCHES
)
@pytest.mark.slow
def test_the_objective_equals_a_dense_laplace_with_every_effect_apart(
    temporal, spatiotemporal, options
):
    fit = known_model(temporal, spatiotemporal, **options).fit()
    stock, slopes = record_of(fit).stock, fit.parameters().query("parameter == 'depth'")["estimate"]
    hauls, each = stock.hauls, zip(PREDICTORS, temporal, strict=True)
    designs, covariances = zip(
        *(
            effects_apart(stock, *of_predictor, spatiotemporal, options.get("spatial", "on"))
            for of_predictor in each
        ),
        strict=True,
    )

    def joint(effects):
        parts = jnp.split(effects, [designs[0].shape[1]])
        n, w = (
            jnp.exp(level + design @ of_predictor + slope * hauls.covariates[0])
            for level, design, of_predictor, slope in zip(
                (3, 2), designs, parts, slopes, strict=True
            )
        )
        chance, caught = 1 - jnp.exp(-hauls.area_swept * n), hauls.catch > 0
        scale = 0.9**2 * hauls.area_swept * n * w / chance
        size = stats.gamma.logpdf(np.where(caught, hauls.catch, 1), 0.9**-2, scale=scale)
        if "catches" in options:
            logs, variance = np.log(np.where(caught, hauls.catch, 1)), np.log1p(0.9**2)
            size = (
                stats.norm.logpdf(logs, jnp.log(scale / 0.9**2) - variance / 2, variance**0.5)
                - logs
            )
        total = jnp.where(caught, jnp.log(chance) + size, -hauls.area_swept * n).sum()
        for of_predictor, covariance in zip(parts, covariances, strict=True):
            random = of_predictor[-len(covariance) :]
            total += stats.multivariate_normal.logpdf(random, 0 * random, covariance)
        return -total

    with jax.enable_x64(True):
        both, hessian = jax.jit(jax.value_and_grad(joint)), jax.jit(jax.hessian(joint))
        start = np.zeros(sum(design.shape[1] for design in designs))
        best = optimize.minimize(
            both, start, jac=True, hess=hessian, method="trust-exact", tol=1e-9
        )
        expected = best.fun + np.linalg.slogdet(hessian(best.x) / (2 * np.pi))[1] / 2
    assert fit.objective == pytest.approx(float(expected), abs=1e-5)


@pytest.mark.parametrize(("temporal", "spatiotemporal"), FORMS)
def test_gradients_equal_finite_differences(temporal, spatiotemporal):
    model = known_model(temporal, spatiotemporal).replace(**dict.fromkeys([*FIXED, "temporal_sd"]))
    problem = SpatialProblem.of(model._stock, "mle")
    (parameters, start), marginal, step = problem.start(), Marginal(problem.data), 1e-4
    differences = [
        marginal(parameters + move, start).objective - marginal(parameters - move, start).objective
        for move in step * np.eye(len(parameters))[problem.free]
    ]
    exact = marginal(parameters, start).gradient[problem.free]
    np.testing.assert_allclose(exact, np.array(differences) / (2 * step), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("temporal", [("independent",) * 2, ("random_walk", "constant")])
@pytest.mark.slow
def test_with_independent_fields_laplace_gives_the_posterior_s_mean_and_spread(temporal):
    model = known_model(temporal, INDEX["spatiotemporal"])
    fit, sampled = model.fit(), quietly(model.fit, "nuts", draws=1000)
    totals, laplace = sampled.to_arviz()["posterior"]["total_biomass"], fit.biomass()
    np.testing.assert_allclose(laplace["estimate"], totals.mean(["chain", "draw"]), rtol=0.025)
    np.testing.assert_allclose(laplace["sd_log"], np.log(totals).std(["chain", "draw"]), rtol=0.07)
    approximate = np.log(fit.to_arviz()["posterior"]["total_biomass"])
    np.testing.assert_allclose(laplace["sd_log"], approximate.std(["chain", "draw"]), rtol=0.07)
    slopes, drawn = (each.parameters().tail(2) for each in (fit, sampled))
    assert (abs(slopes["estimate"] - drawn["estimate"]) < drawn["se"] / 4).all()
    np.testing.assert_allclose(slopes["se"], drawn["se"], rtol=0.1)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(4, 30), st.booleans())
def test_a_place_takes_a_weighted_mean_of_knots_that_is_no_farther_than_the_nearest(
    seed, count, in_a_line
):
    random = np.random.default_rng(seed)
    knots = random.uniform(0, 100, (count, 2)) * [1, not in_a_line]
    points = np.r_[knots, random.uniform(-50, 150, (200, 2))]
    near = Interpolation.in_triangles(knots, points)
    assert near.weights.min() > -1e-6
    np.testing.assert_allclose(near.weights.sum(axis=1), 1)
    missed = np.linalg.norm((near.weights[..., None] * knots[near.knots]).sum(1) - points, axis=1)
    assert (missed <= np.linalg.norm(points[:, None] - knots, axis=2).min(axis=1) + 1e-6).all()


def test_a_plane_is_given_back_among_the_knots_but_no_triangle_spans_a_bay():
    random = np.random.default_rng(0)
    shore = np.mgrid[0:60:10, 0:60:10].reshape(2, -1).T + random.uniform(-2, 2, (36, 2))
    knots = np.r_[shore, shore + np.array([200, 0])]
    among = random.uniform(10, 40, (200, 2))
    near = Interpolation.in_triangles(knots, among)
    np.testing.assert_allclose((near.weights[..., None] * knots[near.knots]).sum(1), among)
    in_the_bay = np.c_[random.uniform(55, 100, 200), random.uniform(0, 50, 200)]
    assert (Interpolation.in_triangles(knots, in_the_bay).knots < len(shore)).all()
