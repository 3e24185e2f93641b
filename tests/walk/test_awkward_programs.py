"""Programs that are easy to fit wrongly are fitted rightly, or say what is amiss."""

import awkward_programs as awkward
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from shared import FOLDER, needs_shared
from stocks import quietly, survey, walks

import rema_bayes as rb
from rema_bayes import parts

RANDOM = np.random.default_rng(0)
MODEL = rb.Model(survey(RANDOM, walks(RANDOM), every=2), process_error={"by": "shared"})


def fit(program, method="map", **settings):
    return MODEL.replace(program=program, **settings).fit(method)


@needs_shared
def test_the_remedy_for_plain_year_effects_gives_the_right_advice():
    file = FOLDER / "reference/goa_shortraker_trawl_only/model.toml"
    model = quietly(rb.Model.from_toml, file).replace(harvest={"natural_mortality": 0.03})
    with pytest.warns(rb.FitWarning, match="'effect'.*parts.random_effect"):
        assert not model.replace(program=awkward.year_effects).fit("map").ok

    def mended(stock):
        error, sd = awkward.process_error(), numpyro.sample("sd", dist.LogNormal(-2, 1))
        with numpyro.plate("year", len(stock.years)):
            effect = sd * parts.random_effect("effect", dist.Normal(0, 1))
        awkward.observe(stock, dist.Normal(0, error), effect[stock.surveys["biomass"].year_index])

    right = model.replace(program=mended).fit("map")
    assert right.objective == pytest.approx(51.923, abs=0.002)
    assert right.parameters()["estimate"][1] == pytest.approx(0.110, abs=0.0005)
    assert right.harvest()["max_abc"].iloc[-1] == pytest.approx(703, abs=0.5)


def test_a_helper_edited_inside_scan_is_fitted_as_it_now_is(monkeypatch):
    before = fit(awkward.lagged).objective
    monkeypatch.setattr(awkward, "MEMORY", 0.9)

    def unrolled(stock):
        lags = np.subtract.outer(stock.years[1:], stock.years[1:])
        forcing = np.tril(0.9**lags) @ np.sin(stock.years[1:])
        slope = numpyro.sample("slope", dist.Normal())
        awkward.observe(stock, dist.Normal(slope * forcing[:, None], 0.2))

    assert before != pytest.approx(fit(awkward.lagged).objective)
    assert fit(awkward.lagged).objective == pytest.approx(fit(unrolled).objective)


@pytest.mark.slow
def test_so_is_one_inside_custom_jvp():
    factor = [1.0]
    scaled = jax.custom_jvp(lambda x: factor[0] * x)
    scaled.defjvp(lambda x, dx: (factor[0] * x[0], factor[0] * dx[0]))

    def program(stock):
        error = jnp.exp(programs.flat("log_error"))
        awkward.observe(stock, dist.Normal(0, scaled(error)))

    before = fit(program).parameters()["estimate"][0]
    factor[0] = 2.0
    assert fit(program).parameters()["estimate"][0] == pytest.approx(before - np.log(2), abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"reversion": True}, "reversion"),
        ({"process_error": {"prior": {"lognormal": [0.1, 0.3]}}}, "process_error"),
        ({"biomass": {"extra_cv": True}}, "extra_cv"),
        ({"biomass": {"likelihood": "student_t"}}, "student_t"),
    ],
)
@pytest.mark.slow
def test_a_setting_that_the_program_never_reads_is_a_caution(settings, named):
    with pytest.warns(rb.InputWarning, match=named):
        found = fit(awkward.flat, **settings)
    assert named in " ".join(found.cautions()["message"])


@pytest.mark.parametrize("method", ["map", "nuts"])
@pytest.mark.slow
def test_a_parameter_in_tonnes(method):
    precision = 1 / 2e5**2 + 1 / 1e4**2
    found = fit(awkward.in_tonnes, method)
    size = found.parameters().iloc[0]
    assert found.ok
    assert size["se"] == pytest.approx(precision**-0.5, rel=0.05)
    mode, tolerance = (3e5 / 2e5**2 + 2e5 / 1e4**2) / precision, 1 if method == "map" else 600
    assert size["estimate"] == pytest.approx(mode, abs=tolerance)


@pytest.mark.slow
def test_intervals_stay_inside_a_support():
    def correlated(stock):
        root = numpyro.sample("root", dist.LKJCholesky(3))
        awkward.observe(stock, dist.MultivariateNormal(0, scale_tril=0.15 * root))

    weights, root = fit(awkward.on_a_simplex).parameters(), fit(correlated).parameters()
    assert 0 < weights["lower"].min() < weights["upper"].max() < 1
    assert -1 <= root["lower"].min() < root["upper"].max() <= 1


@pytest.mark.parametrize("method", ["map", "nuts"])
def test_a_bound_that_moves_with_biomass_is_honoured(method):
    found = fit(awkward.bounded_by_biomass, method)
    part, biomass = (
        found.parameters().iloc[0],
        found.biomass("stratum").query("stratum == 'Central'"),
    )
    assert part["estimate"] == pytest.approx(biomass["estimate"].iloc[-1] / 2, rel=0.06)
    assert 0 < part["lower"] < part["upper"] < biomass["upper"].iloc[-1]


def test_a_masked_prior_is_flat_on_the_log():
    masked, flat = (
        fit(p).parameters()["estimate"][0] for p in (awkward.masked_prior, awkward.flat)
    )
    assert masked == pytest.approx(np.exp(flat), rel=1e-4)


@pytest.mark.parametrize(
    "other", [awkward.penalised, lambda stock: awkward.flat(stock, first=dist.Normal(9, 5))]
)
def test_aic_does_not_rank_fits_that_differ_by_a_prior(other):
    fits = {"flat": fit(awkward.flat, "mle"), "other": fit(other, "mle")}
    table = rb.compare(fits)
    assert "is a prior" in table["note"][1]
    assert table["delta_aic"].isna().all()


def test_an_observation_of_parameters_alone_is_part_of_the_prior():
    rate = np.ravel(MODEL.replace(program=awkward.tagged).prior_predictive()["prior"]["rate"])
    assert rate.mean() == pytest.approx(2 / (1 + 0.05**2), abs=0.01)
    assert rate.std() == pytest.approx(0.05, rel=0.1)


@pytest.mark.slow
def test_replicates_that_are_not_numbers_are_counted_aloud():
    found = quietly(fit, awkward.harvested)
    with pytest.warns(rb.FitWarning, match="of 200 simulated stocks"):
        found.predictive_check(200)


def test_a_lag_is_not_hidden_by_a_tiny_process_error():
    def lagged(tiny):
        def program(stock):
            trawl = stock.surveys["biomass"]
            log_biomass = parts.random_walk(stock, dist.Normal(0, np.array([tiny, 0.15, 0.15])))
            earlier = log_biomass[np.maximum(np.arange(len(stock.years)) - 3, 0)]
            parts.lognormal(trawl, trawl.log_covered((log_biomass + earlier) / 2))

        return fit(program)

    assert lagged(1e-6).objective == pytest.approx(lagged(1e-4).objective, abs=0.001)


def test_an_array_too_short_for_a_projection_is_an_error():
    def warm(stock):
        warmth = jnp.sin(jnp.arange(31))[np.arange(len(stock.years) - 1)]
        awkward.observe(stock, dist.Normal(warmth[:, None] / 9, awkward.process_error()))

    with pytest.raises(rb.InputError, match="too short for the new years"):
        fit(warm).project(2025)
