"""The states' Gaussian at given parameters, and the Laplace objective with its exact gradient."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._inference.compiled import bind
from ._blocks import Factor, by_predictor, factorise
from ._glmm import Data

_MOST_ITERATIONS = 80
_LONGEST_STEP = 3.0
_SETTLED = 1e-9


class Conditional(NamedTuple):
    objective: float
    gradient: np.ndarray
    mode: np.ndarray  # (block, predictor, knot)
    mean: np.ndarray  # the mode, corrected for skew to first order
    # These three are of log density, the sum of the predictors, and end in (knot, knot).
    of_blocks: np.ndarray
    of_steps: np.ndarray
    of_new_year: np.ndarray


def summed(covariance: np.ndarray) -> np.ndarray:
    return covariance.reshape(2, len(covariance) // 2, 2, -1).sum(axis=(0, 2))


def made_positive(curvature: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(curvature)
    return axes * np.maximum(values, 0)[:, None] @ axes.mT


class Marginal:
    def __init__(self, data: Data) -> None:
        self._data, knots = data, len(data.knots)
        self._walk, self.hauls, self._skew, self._slope = (
            bind(f"spatial._kernels:{name}", data)
            for name in ("walk_matrices", "haul_terms", "skew", "value_and_slope")
        )
        # Each haul touches (predictor, predictor, neighbour, neighbour) cells of its year's block.
        states = data.neighbours[:, None] + knots * np.arange(2)[:, None]
        self._cells = states[:, :, None, :, None] * 2 * knots + states[:, None, :, None, :]
        self._pairs = (data.interpolation[:, :, None] * data.interpolation[:, None])[:, None, None]
        self._rows = [np.flatnonzero(data.block == at) for at in range(len(data.gaps) + 1)]
        self.factor: Factor | None = None  # the latest, which also guides the next search

    def within(self, curvature: np.ndarray) -> Iterator[np.ndarray]:
        """The hauls' part of each block of the Hessian."""
        size, parts = 2 * len(self._data.knots), curvature[..., None, None] * self._pairs
        for rows in self._rows:
            found = np.bincount(self._cells[rows].ravel(), parts[rows].ravel(), size**2)
            yield found.reshape(size, size)

    def __call__(self, unconstrained: np.ndarray, start: np.ndarray) -> Conditional | None:
        first, step, new_year = self._walk(unconstrained)
        mode = self._find_mode(unconstrained, start, first, step)
        if mode is None or self.factor is None:
            return None
        gaps, knots = self._data.gaps, mode.shape[-1]
        of_hauls, by_step = np.zeros((len(self._cells), 2, 2)), np.zeros_like(step)
        of_blocks, of_steps = np.zeros((2, len(mode), knots, knots))
        halves = (slice(knots), slice(knots, None))
        for at, covariance, of_step in self.factor.covariances():
            rows = self._rows[at]
            of_hauls[rows] = (covariance.take(self._cells[rows]) * self._pairs[rows]).sum((3, 4))
            of_blocks[at] = summed(covariance)
            if of_step is not None:
                of_steps[at] = summed(of_step)
                by_step += np.array([of_step[half, half] for half in halves]) / gaps[at]
        by_first = np.array([covariance[half, half] for half in halves])
        shift = self.factor.solve(self._skew(unconstrained, mode, of_hauls)[0])
        joint, gradient = self._slope(unconstrained, mode, shift, of_hauls, by_first, by_step)
        objective = joint + (self.factor.log_determinant - mode.size * math.log(2 * math.pi)) / 2
        return Conditional(
            float(objective),
            gradient,
            mode,
            mode - shift,
            of_blocks,
            of_steps,
            new_year.sum(axis=0),
        )

    def _find_mode(
        self, unconstrained: np.ndarray, states: np.ndarray, first: np.ndarray, step: np.ndarray
    ) -> np.ndarray | None:
        """Newton's method. A factor costs far more than a step, so is kept while it serves."""
        gaps = self._data.gaps

        def terms(states: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            value, gradient, curvature = self.hauls(unconstrained, states)
            flat = (states - states.mean(axis=(0, 2), keepdims=True)).reshape(len(states), -1)
            pulls = np.zeros((len(flat) + 1, flat.shape[1]))
            pulls[0] = by_predictor(first, flat[0])
            pulls[1:-1] = by_predictor(step, np.diff(flat, axis=0).T / gaps).T if len(gaps) else 0
            prior = pulls[:-1] - pulls[1:]
            return (
                value + (prior * flat).sum() / 2,
                gradient + prior.reshape(states.shape),
                curvature,
            )

        value, gradient, curvature = terms(states)
        renew, last = self.factor is None, np.inf
        for _ in range(_MOST_ITERATIONS):
            exact = False
            if renew:
                if not np.isfinite(curvature).all():
                    break
                self.factor = factorise(self.within(curvature), first, step, gaps)
                exact = self.factor is not None
                self.factor = self.factor or factorise(
                    self.within(made_positive(curvature)), first, step, gaps
                )
            if self.factor is None:
                break
            move = -self.factor.solve(gradient)
            length = np.abs(move).max()
            # Rounding sets a floor to the steps when a field's SD is near zero.
            settled = length < _SETTLED or last / 2 < length < 1e-7
            if exact and (settled or length < 1e-8):
                return states + move
            move *= min(1.0, _LONGEST_STEP / max(length, _SETTLED))
            for shrink in 0.3 ** np.arange(8):
                trial = terms(states + shrink * move)
                if trial[0] <= value or length < 1e-4:
                    states, (value, gradient, curvature) = states + shrink * move, trial
                    break
            renew, last = settled or shrink < 1 or length > last / 2, length
        self.factor = None
        return None
