"""Sampling the REMA model's posterior, starting from its Laplace fit."""

from dataclasses import replace

import numpy as np

from .._core.problem import Problem
from .._results.draws import Draws
from .._results.medians import StateGaussians, precise_medians
from .anchor import about_mode
from .chain import named_statistics
from .compiled import bind
from .compiling import compile_apart
from .convergence import namer
from .laplace import fit_laplace
from .sampling import Target

# Padding years cost the sampler time, so it pads less than the Laplace fit does.
_YEARS_STEP = 8


def whitened_target(problem: Problem) -> Target:
    spec = problem.spec
    years, count = len(spec.years), len(spec.parameters)
    rough = fit_laplace(problem)
    steps = -(-years // _YEARS_STEP) * _YEARS_STEP - 1
    problem = replace(
        problem, data=replace(problem.data, step_weight=problem.data.step_weight[:steps])
    )
    anchor = problem.padded_states(rough.log_biomass)

    def collect(statistics: np.ndarray, unconstrained: np.ndarray, *records: np.ndarray) -> Draws:
        states, pointwise, *for_medians = records
        states = np.ascontiguousarray(states[:, :, :years])
        gaussians = StateGaussians(*(array[:, :, :years] for array in for_medians))
        return Draws(
            value=problem.natural(unconstrained)[..., :count],
            log_biomass=states,
            statistics=named_statistics(statistics),
            log_likelihood=pointwise[..., problem.positions],
            known_medians=precise_medians(states, gaussians),
        )

    advance = bind("_inference.transitions:advance", problem.data, compile_apart)
    about = about_mode(problem, rough, anchor)

    def kernel(centre: np.ndarray, root: np.ndarray, *chain: np.ndarray) -> tuple[np.ndarray, ...]:
        return advance(centre, root, *about, *chain)

    return Target.around(problem, rough, anchor.size, kernel, collect, namer(spec))
