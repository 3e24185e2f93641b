"""The Hessian where fields walk through time: each block's parent is the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ._blocks import Visit, by_predictor, from_parent, halves, inverted, noise, passed_on, times
from ._fields import Timing


class WalkingFactor(NamedTuple):
    inverses: list[np.ndarray]  # of each block's pivot
    lags: list[np.ndarray]  # how much of the next block's deviation each does not follow
    gaps: np.ndarray
    log_determinant: float

    def solve(self, vector: np.ndarray) -> np.ndarray:
        own = vector.reshape(len(self.inverses), -1).copy()
        for at, lag in enumerate(self.lags):
            own[at + 1] += own[at] - times(own[at][None], lag)[0]
        return self._followed(np.array(list(map(times, self.inverses, own)))).ravel()

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        own = np.array([noise(inverse, count, random) for inverse in self.inverses])
        return self._followed(own).reshape(-1, count).T

    def _followed(self, own: np.ndarray) -> np.ndarray:
        """Each block's own deviation, plus the part of the later blocks' that it follows."""
        for at in reversed(range(len(self.lags))):
            own[at] += own[at + 1] - times(self.lags[at], own[at + 1])
        return own

    def covariances(self, visit: Visit) -> tuple[np.ndarray, ...]:
        covariance = self.inverses[-1]
        of_steps = np.zeros_like(halves(covariance))
        visit(len(self.lags), covariance, None)
        for at in reversed(range(len(self.lags))):
            covariance, of_step = from_parent(self.inverses[at], self.lags[at], covariance)
            visit(at, covariance, of_step)
            of_steps += halves(of_step) / self.gaps[at]
        return halves(covariance), of_steps


class WalkingPrior(NamedTuple):
    timing: Timing
    first: np.ndarray  # this and the next are precisions, of shape (predictor, knot, knot)
    step: np.ndarray

    def terms(self, states: np.ndarray) -> tuple[float, np.ndarray]:
        gaps = self.timing.gaps
        blocks = states.reshape(len(gaps) + 1, 2, -1)
        flat = (blocks - blocks.mean(axis=(0, 2), keepdims=True)).reshape(len(blocks), -1)
        pulls = np.zeros((len(flat) + 1, flat.shape[1]))
        pulls[0] = by_predictor(self.first, flat[0])
        if len(gaps):
            pulls[1:-1] = by_predictor(self.step, np.diff(flat, axis=0).T / gaps).T
        gradient = pulls[:-1] - pulls[1:]
        return (gradient * flat).sum() / 2, gradient.ravel()

    def factorise(self, within: Iterator[np.ndarray]) -> WalkingFactor | None:
        inverses, lags, log_determinant = [], [], 0.0
        passed, step_precision = block_diag(*self.first), block_diag(*self.step)
        for own, gap in zip(within, [*self.timing.gaps, np.inf], strict=True):
            information = own + passed
            if (pivot := inverted(information + step_precision / gap)) is None:
                return None
            inverses.append(pivot.inverse)
            log_determinant += pivot.log_determinant
            if gap < np.inf:
                lags.append(times(pivot.inverse, information))
                passed = passed_on(self.step, lags[-1]) / gap
        return WalkingFactor(inverses, lags, self.timing.gaps, log_determinant)
