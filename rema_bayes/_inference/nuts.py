"""Sampling a program's posterior, starting from its Laplace fit."""

from dataclasses import replace

import numpy as np

from .anchor import about_mode
from .chain import named_statistics
from .compiled import bind
from .compiling import compile_apart
from .convergence import namer
from .draws import Draws
from .laplace import fit_laplace
from .medians import StateGaussians, precise_medians
from .problem import Problem
from .sampling import Target

# Padding years cost the sampler time, so it pads less than the Laplace fit does.
_YEARS_STEP = 8


def whitened_target(problem: Problem) -> Target:
    spec = problem.spec
    years, rough = len(spec.years), fit_laplace(problem)
    if not np.isfinite(rough.objective):  # no mode was found, so the data will have to do
        rough = replace(rough, log_biomass=problem.rough_states()[:years])
    problem = problem.with_years(-(-years // _YEARS_STEP) * _YEARS_STEP)
    anchor = problem.padded_states(rough.log_biomass)

    def collect(statistics: np.ndarray, *records: np.ndarray) -> Draws:
        _, unconstrained, states, pointwise, *for_medians = records
        states = np.ascontiguousarray(states[:, :, :years])
        gaussians = StateGaussians(*(array[:, :, :years] for array in for_medians))
        draws = Draws(
            value=problem.natural(unconstrained)[..., : problem.count],
            log_biomass=states,
            statistics=named_statistics(statistics),
            log_likelihood=np.where(spec.is_observed(), pointwise[..., problem.positions], np.nan),
            known_medians=precise_medians(states, gaussians),
        )
        return problem.reported(draws)

    advance = bind("_inference.transitions:advance", problem.data, compile_apart)
    about = about_mode(problem, rough, anchor)

    def kernel(centre: np.ndarray, root: np.ndarray, *chain: np.ndarray) -> tuple[np.ndarray, ...]:
        return advance(centre, root, *about, *chain)

    return Target.around(problem, rough, anchor.size, kernel, collect, namer(spec))
