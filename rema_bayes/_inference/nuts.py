"""Sampling a program's posterior, starting from its Laplace fit."""

from dataclasses import replace

import numpy as np

from .._spec.spec import Spec
from .anchor import about_mode, blank_anchor
from .chain import Chain, named_statistics
from .compiled import bind, in_batches, start_compiling
from .convergence import namer
from .draws import Draws
from .laplace import fit_laplace
from .medians import StateGaussians, precise_medians
from .problem import Problem
from .projecting import draw_noise, steps_ahead
from .sampling import Target

# Padding years cost the sampler time, so it pads less than the Laplace fit does.
_YEARS_STEP = 8
_SAMPLER = "_inference.transitions:advance"


def whitened_target(whole: Problem, seed: int) -> Target:
    spec, years = whole.spec, len(whole.spec.years)
    # Years after the data are drawn afterwards, so a later end_year reuses the compiled sampler.
    needed = years if spec.walk_weight != 1 else spec.last_surveyed - spec.years[0] + 1
    problem = whole.with_years(-(-needed // _YEARS_STEP) * _YEARS_STEP)
    slots, (sampled, strata) = len(problem.data.parameters.free), problem.data.shape
    blank = np.zeros(slots), np.zeros((slots, slots)), *blank_anchor(problem)
    chain = Chain(np.random.SeedSequence(0), slots + sampled * strata)
    start_compiling(_SAMPLER, problem.data, *blank, *chain.examples())

    rough = fit_laplace(whole)
    if not np.isfinite(rough.objective):  # no mode was found, so the data will have to do
        rough = replace(rough, log_biomass=whole.rough_states()[:years])
    about = about_mode(problem, rough, problem.padded_states(rough.log_biomass))
    advance = bind(_SAMPLER, problem.data, whole_loops=True)

    def kernel(centre: np.ndarray, root: np.ndarray, *chain: np.ndarray) -> tuple[np.ndarray, ...]:
        return advance(centre, root, *about, *chain)

    def unwhitened(centre: np.ndarray, root: np.ndarray, *records: np.ndarray) -> list[np.ndarray]:
        own = bind("_inference.transitions:unwhitened", (problem.data, (centre, root, *about)))
        found = in_batches(own, *(array.reshape(-1, array.shape[-1]) for array in records))
        return [array.reshape(*records[0].shape[:2], *array.shape[1:]) for array in found]

    def collect(statistics: np.ndarray, _: np.ndarray, *records: np.ndarray) -> Draws:
        unconstrained, states, pointwise, *own = unwhitened(target.centre, target.root, *records)
        values = problem.natural(unconstrained)[..., : problem.count]
        states = np.ascontiguousarray(states[:, :, :years])
        gaussians = StateGaussians(*(array[:, :, :years] for array in own))
        if sampled < years:
            states, gaussians = _to_last_year(spec, values, states, gaussians, seed)
        draws = Draws(
            value=values,
            log_biomass=states,
            statistics=named_statistics(statistics),
            log_likelihood=np.where(spec.is_observed(), pointwise[..., problem.positions], np.nan),
            known_medians=precise_medians(states, gaussians),
        )
        return problem.reported(draws)

    target = Target.around(problem, rough, sampled * strata, kernel, collect, namer(spec))
    # Both are compiled before the chains' threads start, which an interrupt cannot reach.
    unwhitened(target.centre, target.root, *np.zeros((2, 1, 1, target.size)))
    kernel(target.centre, target.root, *chain.examples())
    return target


def _to_last_year(
    spec: Spec, values: np.ndarray, states: np.ndarray, gaussians: StateGaussians, seed: int
) -> tuple[np.ndarray, StateGaussians]:
    kept, level, variance = steps_ahead(spec, values, len(spec.years) - states.shape[2])
    noise = draw_noise(kept, variance, np.random.default_rng([seed, 1]))
    sd, deviation, misfit = (kept * own[:, :, -1:] for own in gaussians)
    later = (
        level + kept * (states[:, :, -1:] - level) + noise,
        np.sqrt(sd**2 + variance),
        deviation + noise,
        misfit,
    )
    states, *rest = (
        np.concatenate([a, b.astype(a.dtype)], axis=2)
        for a, b in zip((states, *gaussians), later, strict=True)
    )
    return states, StateGaussians(*rest)
