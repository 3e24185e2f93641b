"""The model at given values of its parameters: simulation, and the states' Gaussian."""

from typing import NamedTuple

import numpy as np

from .._core.problem import Problem
from .._core.total_cv import total_cv
from .._inference.compiled import bind
from .._inference.conditional import Conditional, Marginal
from .._results.draws import Draws
from .._results.estimate import Estimate
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.spec import Spec

_BATCH = 100


class RowMoments(NamedTuple):
    """Of each padded row's log mean."""

    at_mode: np.ndarray
    variance: np.ndarray
    # The log of a sum of uncertain strata is larger on average than at their mode.
    offset: np.ndarray


def thinned(draws: Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters and states of `count` draws, evenly spaced."""
    values, states = draws.pooled()
    chosen = np.arange(count) * len(values) // count
    return values[chosen], states[chosen]


class Given:
    """Parameters are in the order of the model's, and states of shape (..., year, stratum)."""

    def __init__(self, spec: Spec) -> None:
        self.problem = Problem.of(spec, GIVEN_PARAMETERS)

    def conditional(
        self, values: np.ndarray, start: np.ndarray, problem: Problem | None = None
    ) -> Conditional:
        problem = problem or self.problem
        return Marginal(problem.data)(problem.unconstrained(values), problem.padded_states(start))

    def draw_states(
        self, estimate: Estimate, count: int, random: np.random.Generator
    ) -> np.ndarray:
        deviations = self.conditional(estimate.value, estimate.log_biomass).deviations(
            count, random
        )
        return estimate.log_biomass + deviations[:, : len(estimate.log_biomass)]

    def log_means(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Of each padded row."""
        covered = self._covered(states).sum(axis=-1)
        return np.log(self.problem.row_parameters(values).q * covered)

    def cvs(self, values: np.ndarray, log_means: np.ndarray) -> np.ndarray:
        found = total_cv(self.problem.data, self.problem.row_parameters(values), log_means)
        return np.broadcast_to(found, log_means.shape)

    def _covered(self, states: np.ndarray) -> np.ndarray:
        rows = self.problem.data.rows
        return rows.is_member * np.exp(states[..., rows.year[:, None], rows.strata])

    def moments(self, values: np.ndarray, found: Conditional) -> RowMoments:
        data = self.problem.data
        panel, member = np.divmod(data.panel_place[data.rows.strata], data.panels.shape[1])
        cells = (
            data.rows.year[:, None, None],
            panel[:, :1, None],
            member[:, :, None],
            member[:, None],
        )
        covariance, shares = found.panels[cells], self._covered(found.mode)
        shares /= shares.sum(axis=1, keepdims=True)
        variance = np.einsum("ri,rij,rj->r", shares, covariance, shares)
        offset = (np.einsum("ri,rii->r", shares, covariance) - variance) / 2
        return RowMoments(self.log_means(values, found.mode), variance, offset)

    def simulate_walks(self, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One set of walks from zero for each row of `values`."""
        walks = self._in_batches("walks", random, self.problem.unconstrained(values))
        return walks[:, : len(self.problem.spec.years)]

    def simulate_surveys(
        self, values: np.ndarray, states: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """One value of every observation for each row of `values` and `states`."""
        arrays = self.problem.unconstrained(values), self.problem.padded_states(states)
        return self._in_batches("surveys", random, *arrays)[:, self.problem.positions]

    def _in_batches(
        self, name: str, random: np.random.Generator, *arrays: np.ndarray
    ) -> np.ndarray:
        kernel, count, parts = (
            bind(f"_checks.kernels:{name}", self.problem.data),
            len(arrays[0]),
            [],
        )
        for start in range(0, count, _BATCH):
            chosen = np.minimum(np.arange(start, start + _BATCH), count - 1)
            keys = random.integers(2**32, size=(_BATCH, 2), dtype=np.uint32)
            parts.append(kernel(keys, *(array[chosen] for array in arrays))[0])
        return np.concatenate(parts)[:count]
