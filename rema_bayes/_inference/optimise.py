"""Minimising the Laplace objective, whose optimum often lies at a parameter's limit.

General optimisers crawl towards a variance of zero and stop anywhere on the way, and need more
gradients than Newton's method with the cheap Hessian that independent strata allow.
"""

from dataclasses import dataclass

import numpy as np

from .differences import Objective, Plan, Point, differentiate
from .sparse_rows import SparseRows

_MOST_ITERATIONS = 200
_LONGEST_STEP = 1.5
_NEGLIGIBLE_GAIN = 1e-11
_NEAR_LIMIT = 12.0


@dataclass
class Minimiser:
    objective: Objective
    plan: Plan
    lower: np.ndarray
    upper: np.ndarray
    hessian: np.ndarray | None = None  # from similar data, to start with; needs `jacobian`
    jacobian: SparseRows | None = None  # predicts the states at a new position

    def run(self, point: Point) -> Point:
        hessian, self.hessian, age, last_gain = self.hessian, None, 1, np.inf
        drift = np.zeros(len(point.position))
        for _ in range(_MOST_ITERATIONS):
            active = ~self.is_held(point)
            if not active.any() or not np.isfinite(point.value):
                break
            if hessian is None:
                found = differentiate(self.objective, point, self.plan, False, self.jacobian)
                hessian, self.jacobian = np.nan_to_num(found[0]), found[1].without_nan()
                age, last_gain = 0, np.inf
            step = _newton_step(hessian, point.gradient, active)
            gain = -point.gradient @ step / 2
            if gain < _NEGLIGIBLE_GAIN:
                break
            better = self._search_line(point, step)
            if better is None and age == 0:
                break
            if better is None:
                hessian = None
                continue
            moved = better.position - point.position
            hessian, age = _updated(hessian, moved, better.gradient - point.gradient), age + 1
            if gain > last_gain / 4 and age > len(self.plan.moves) / 2:
                hessian = None
            point, last_gain = better, gain
            drift = np.where(
                np.abs(moved) > 0.15, np.where(drift * moved > 0, drift, 0) + np.sign(moved), 0
            )
            if (np.abs(drift) >= 3).any():
                point = self.try_limits(point, np.where(np.abs(drift) >= 3, drift, 0))
                drift[np.abs(drift) >= 3] = 0
        return point

    def is_held(self, point: Point) -> np.ndarray:
        """Which parameters press against a limit."""
        position, gradient = point.position, point.gradient
        slack = 1e-9
        return (position <= self.lower) & (gradient > -slack) | (position >= self.upper) & (
            gradient < slack
        )

    def try_limits(self, point: Point, direction: np.ndarray) -> Point:
        """Jump to the limits that some parameters are heading for, if they would stay there."""
        target = np.where(direction > 0, self.upper, self.lower)
        chosen = (direction * point.gradient < 0) & (np.abs(target - point.position) < _NEAR_LIMIT)
        chosen &= (np.abs(point.gradient) < 1) & (target != point.position)
        for _ in range(2):
            if not chosen.any():
                break
            trial = self.objective(np.where(chosen, target, point.position), point.states)
            staying = chosen & self.is_held(trial)
            if (staying == chosen).all():
                return trial if trial.value < point.value + 1e-9 else point
            chosen = staying
        return point

    def _search_line(self, point: Point, step: np.ndarray) -> Point | None:
        assert self.jacobian is not None
        for shrink in 0.3 ** np.arange(12):
            position = np.clip(point.position + shrink * step, self.lower, self.upper)
            moved = position - point.position
            trial = self.objective(position, point.states + self.jacobian.times(moved))
            expected = point.gradient @ moved
            # A gain below the objective's rounding error shows only in the gradient.
            flatter = -expected < 1e-7 and abs(trial.gradient @ moved) < -expected
            if trial.value < point.value + 1e-4 * min(expected, 0) or (
                flatter and np.isfinite(trial.value)
            ):
                return trial
        return None


def _newton_step(hessian: np.ndarray, gradient: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Downhill along every axis of the Hessian, and not far along a flat or concave one."""
    curvature, axes = np.linalg.eigh(hessian[np.ix_(active, active)])
    slope = axes.T @ gradient[active]
    curvature = np.maximum(np.maximum(np.abs(curvature), np.abs(slope) / _LONGEST_STEP), 1e-9)
    step = np.zeros_like(gradient)
    step[active] = -axes @ (slope / curvature)
    return step


def _updated(hessian: np.ndarray, moved: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, where both the old Hessian and the step found positive curvature."""
    predicted = hessian @ moved
    if min(moved @ change, moved @ predicted) <= 1e-300:
        return hessian
    return (
        hessian
        + np.outer(change, change) / (moved @ change)
        - np.outer(predicted, predicted) / (moved @ predicted)
    )
