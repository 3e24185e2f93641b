"""Sampling the REMA model's posterior, starting from its Laplace fit."""

from dataclasses import replace

import numpy as np

from .._core.problem import Problem
from .._results.draws import Draws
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

    def collect(
        statistics: np.ndarray, unconstrained: np.ndarray, states: np.ndarray, pointwise: np.ndarray
    ) -> Draws:
        return Draws(
            value=problem.natural(unconstrained)[..., :count],
            log_biomass=np.ascontiguousarray(states[:, :, :years]),
            statistics=named_statistics(statistics),
            log_likelihood=pointwise[..., problem.positions],
        )

    advance = bind("_inference.transitions:advance", problem.data, compile_apart)
    about = about_mode(problem, rough, anchor)

    def kernel(centre: np.ndarray, root: np.ndarray, *chain: np.ndarray) -> tuple[np.ndarray, ...]:
        return advance(centre, root, *about, *chain)

    return Target.around(problem, rough, anchor.size, kernel, collect, namer(spec))
