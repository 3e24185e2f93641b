"""NumPyro's own tools take a model, and find what the package finds."""

import inspect
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import programs
import pytest
from exact import assert_same_mean
from numpyro import handlers, infer
from numpyro.infer.util import potential_energy
from stocks import two_survey_model, two_surveys

from rema_bayes._walk import problem_of

KEY = jax.random.key(0)
SHORT = two_survey_model(
    tables=[t.query("year > 2009 and stratum != 'East'") for t in two_surveys()]
)
VARIED = {
    "biomass": {"likelihood": "tweedie", "weight": 0.7},
    "index": {"longline": {"extra_cv": {"by": "stratum", "fixed": {"West": 0.1}}}},
    "process_error": {
        "by": "stratum",
        "weight": 0.9,
        "prior": {"West": dist.LogUniform(0.05, 0.5)},
    },
}


@pytest.mark.parametrize("program", [None, programs.fat_tails, programs.lagged])
@pytest.mark.slow
def test_plain_nuts_gives_the_same_posterior(program):
    model = SHORT.replace(program=program)
    with jax.enable_x64(True):
        kernel = infer.NUTS(model.to_numpyro(), init_strategy=infer.init_to_median)
        mcmc = infer.MCMC(kernel, num_warmup=500, num_samples=8000, progress_bar=False)
        mcmc.run(KEY)
        plain = jax.tree.map(np.asarray, mcmc.get_samples())
    ours = model.fit().to_arviz()["posterior"]
    for name, draws in plain.items():
        mine, theirs = (
            np.reshape(a, (4, -1, draws[0].size)) for a in (ours[name].to_numpy(), draws)
        )
        for column in {0, mine.shape[2] - 1}:
            centre = theirs[..., column].mean()
            for power in (1, 2):
                assert_same_mean(*((a[..., column] - centre) ** power for a in (mine, theirs)))


def test_the_padded_density_is_that_of_the_program(thornyhead, small):
    for model in (thornyhead, small.replace(**VARIED)):
        problem, random = problem_of(model._stock, "nuts"), np.random.default_rng(0)
        unpadded = problem.data.step_weight[: len(problem.spec.years) - 1]
        problem = replace(problem, data=replace(problem.data, step_weight=unpadded))
        parameters, states = (
            start + random.normal(0, 0.2, start.shape) for start in problem.choose_start()
        )
        kinds = np.array([p.kind if p.fixed is None else "" for p in problem.spec.parameters])
        sites = {kind: parameters[: len(kinds)][kinds == kind] for kind in set(kinds) - {""}}
        with jax.enable_x64(True):
            plain = jax.jit(partial(potential_energy, model.to_numpyro(), (), {}))
            expected = float(plain({**sites, "log_biomass": states}))
            assert float(problem.data.negative_log_joint(states, parameters)) == pytest.approx(
                expected, 1e-10
            )


@pytest.mark.quick
def test_the_sites_are_named_and_unpadded(thornyhead):
    sites = handlers.trace(handlers.seed(thornyhead.to_numpyro(), 0)).get_trace()
    rows = thornyhead.data().dropna().groupby("survey").size()
    assert {name: site["value"].shape for name, site in sites.items()} == {
        "process_error": (3,),
        "q": (1,),
        "extra_cv": (2,),
        "log_biomass": (39, 9),
        "biomass": (rows["biomass"],),
        "longline": (rows["longline"],),
    }
    assert len(inspect.getsource(thornyhead.program).splitlines()) < 40  # one screen
    parents = infer.inspect.get_model_relations(thornyhead.to_numpyro())["sample_sample"]
    assert set(parents["longline"]) == {"q", "extra_cv", "log_biomass"}


@pytest.mark.slow
def test_svi_finds_the_biomass_in_single_precision(small):
    varied = small.replace(**VARIED)
    model = varied.to_numpyro()
    guide = infer.autoguide.AutoNormal(model, init_loc_fn=infer.init_to_median)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO())
    # Compiled whole, or each operation of its start is compiled alone, which takes 25 s.
    fit = jax.jit(lambda key: guide.median(svi.run(key, 3000, progress_bar=False).params))
    found = fit(KEY)["log_biomass"]
    expected = varied.fit("map").biomass()["estimate"]
    np.testing.assert_allclose(np.exp(found).sum(axis=1), expected, rtol=0.1)


def test_predictive_replicates_the_surveys_from_a_fit_s_draws(small, small_nuts):
    posterior = small_nuts.to_arviz()["posterior"]
    draws = {name: posterior[name].to_numpy()[0] for name in ("process_error", "q", "log_biomass")}
    replicates = infer.Predictive(handlers.uncondition(small.to_numpyro()), draws)(KEY)
    first = small.data().query("survey == 'longline' and stratum == 'Central'").iloc[0]
    errors = np.log(replicates["longline"][:, 0] / draws["q"][:, 0]) - draws["log_biomass"][:, 0, 0]
    assert errors.std() == pytest.approx(np.sqrt(np.log1p(first["cv"] ** 2)), rel=0.1)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))
