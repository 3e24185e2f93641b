"""Minimising the Laplace objective, and finding the covariances about its optimum as TMB does.

General optimisers crawl towards a variance of zero and stop anywhere on the way. They also need
more gradients than Newton's method does with the cheap Hessian that independent series allow.

Here "parameter" means a free parameter on the unconstrained scale.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .estimate import BOUNDARY, ESTIMATED, UNDETERMINED, SparseRows, columns_of

_MOST_SHARED = 12


class Point(NamedTuple):
    """The objective at one position of the parameters, with the states that go with it."""

    position: np.ndarray  # (parameter,)
    value: float  # NaN where the objective cannot be computed
    gradient: np.ndarray  # (parameter,)
    states: np.ndarray  # (period, series)
    detail: object  # anything else that the objective keeps, which the search does not read


# Takes a position, and a guess at its states.
Objective = Callable[[np.ndarray, np.ndarray], Point]


class Plan(NamedTuple):
    """The moves of the parameters from which finite differences give the Hessian.

    Parameters of unrelated series are shifted in the same move, so more series need no more moves.
    """

    moves: np.ndarray  # (move, parameter): which parameters each move shifts
    related: np.ndarray  # (parameter, parameter): whether j's move measures the Hessian's (i, j)
    links: np.ndarray  # (series, link): the parameters that move each series, then padding
    is_link: np.ndarray  # (series, link): false for the padding


def linked_groups(size: int, links: Iterable[Iterable[int]]) -> list[list[int]]:
    """Group the items 0 to size - 1 that share a link, directly or through other items.

    Each link lists the items that it joins. An item in no link is a group of its own.
    """
    group_of = [[item] for item in range(size)]
    for link in links:
        joined = list({id(group_of[item]): group_of[item] for item in link}.values())
        for other in joined[1:]:
            joined[0] += other
            for item in other:
                group_of[item] = joined[0]
    return [sorted(group) for group in {id(group): group for group in group_of}.values()]


def plan_moves(series_moved: Sequence[set[int]], series: int) -> Plan:
    """Plan a small set of moves that measures the whole Hessian.

    The parameters that move the most series may be shared, which gives each a move of its own. The
    rest fall into blocks with no series in common, and one move shifts a parameter of every block.

    Parameters
    ----------
    series_moved
        For each parameter, the series whose states it moves.
    series
        The number of series.
    """
    size = len(series_moved)
    touched = np.zeros((series, size), dtype=bool)
    for at, moved in enumerate(series_moved):
        touched[list(moved), at] = True
    widest = sorted(range(size), key=lambda at: -len(series_moved[at]))

    def blocks_without(shared: list[int]) -> list[list[int]]:
        local = touched & ~np.isin(np.arange(size), shared)
        groups = linked_groups(size, (np.flatnonzero(row).tolist() for row in local))
        return [group for group in groups if group[0] not in shared]

    sizes = Counter(map(len, series_moved))
    cuts = np.cumsum([0] + [sizes[width] for width in sorted(sizes, reverse=True)])
    options = [(widest[:cut], blocks_without(widest[:cut])) for cut in cuts if cut <= _MOST_SHARED]
    shared, blocks = min(options, key=lambda o: len(o[0]) + max(map(len, o[1]), default=0))
    move, related = np.zeros(size, dtype=int), np.zeros((size, size), dtype=bool)
    move[shared], related[:, shared] = np.arange(len(shared)), True
    for block in blocks:
        move[block] = len(shared) + np.arange(len(block))
        related[np.ix_(block, block)] = True
    moves, links = np.arange(move.max(initial=-1) + 1)[:, None] == move, columns_of(touched)
    return Plan(moves, related, links, np.take_along_axis(touched, links, axis=1))


_MOST_ITERATIONS = 200
_LONGEST_STEP = 1.5
_NEGLIGIBLE_GAIN = 1e-11
_NEAR_LIMIT = 12.0


@dataclass
class Minimiser:
    """A Newton search within limits, whose Hessian is from differences and BFGS updates."""

    objective: Objective
    plan: Plan
    lower: np.ndarray  # this and the next are (parameter,)
    upper: np.ndarray
    # (parameter, parameter): a Hessian from similar data to start with. It needs a `jacobian` too.
    hessian: np.ndarray | None = None
    # (period, series, parameter): the states' derivatives, which predict them at a new position.
    jacobian: SparseRows | None = None

    def run(self, point: Point) -> Point:
        """Search downhill from a point until no more can be gained or the iterations run out."""
        hessian, self.hessian, age, last_gain = self.hessian, None, 1, np.inf
        drift = np.zeros(len(point.position))
        for _ in range(_MOST_ITERATIONS):
            active = ~self.is_held(point)
            if not active.any() or not np.isfinite(point.value):
                break
            if hessian is None:
                derivatives = self.differentiate(point, 1e-4, central=False)
                hessian, self.jacobian = np.nan_to_num(derivatives[0]), derivatives[1].without_nan()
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
            hessian, age = _apply_bfgs(hessian, moved, better.gradient - point.gradient), age + 1
            if gain > last_gain / 4 and age > len(self.plan.moves) / 2:
                hessian = None
            point, last_gain = better, gain
            # How many long steps in a row each parameter has taken one way.
            drift = np.where(drift * moved > 0, drift, 0) + np.sign(moved)
            drift[np.abs(moved) <= 0.15] = 0
            if (is_heading_out := np.abs(drift) >= 3).any():
                point = self.try_limits(point, drift * is_heading_out)
                drift[is_heading_out] = 0
        return point

    def differentiate(self, at: Point, size: float, central: bool) -> tuple[np.ndarray, SparseRows]:
        """Differentiate the gradient and the states by the parameters, by finite differences.

        Parameters
        ----------
        at
            The point at which to differentiate.
        size
            How far each move shifts its parameters.
        central
            Whether to move both ways, which takes twice the work.

        Returns
        -------
        hessian : (parameter, parameter)
            The objective's Hessian, with NaN where a move found no value of the objective.
        jacobian : (period, series, parameter)
            The states' derivatives, with NaN likewise.
        """

        def moved(step: np.ndarray) -> Point:
            guess = at.states if self.jacobian is None else at.states + self.jacobian.times(step)
            return self.objective(at.position + step, guess)

        plan, columns = self.plan, np.zeros(self.plan.related.shape)
        slopes = np.zeros((*at.states.shape, plan.links.shape[1]))
        for move in plan.moves:
            ahead, behind = moved(size * move), moved(-size * move) if central else at
            span = size * (1 + central) if np.isfinite(ahead.value + behind.value) else np.nan
            columns[:, move] = ((ahead.gradient - behind.gradient) / span)[:, None]
            change = (ahead.states - behind.states) / span
            np.copyto(slopes, change[..., None], where=move[plan.links] & plan.is_link)
        columns = np.where(plan.related, columns, 0.0)
        times_measured = plan.related.astype(int) + plan.related.T
        hessian = (columns + columns.T) / np.maximum(times_measured, 1)
        return hessian, SparseRows(slopes, plan.links, len(at.position))

    def is_held(self, point: Point) -> np.ndarray:
        """Say for each parameter whether it is at a limit, with no way downhill but beyond it."""
        at_lower = (point.position <= self.lower) & (point.gradient > -1e-9)
        at_upper = (point.position >= self.upper) & (point.gradient < 1e-9)
        return at_lower | at_upper

    def try_limits(self, point: Point, direction: np.ndarray) -> Point:
        """Jump to the limits that some parameters are heading for, if they would stay there.

        `direction` (parameter,) is positive for the upper limit, negative for the lower, and zero
        for neither. The point is returned unchanged if the jump would make the objective worse.
        """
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
        """Shorten a step until it improves on the point, or give None if no length does."""
        assert self.jacobian is not None
        for shrink in 0.3 ** np.arange(12):
            position = np.clip(point.position + shrink * step, self.lower, self.upper)
            moved = position - point.position
            trial = self.objective(position, point.states + self.jacobian.times(moved))
            expected = point.gradient @ moved
            # A gain below the objective's rounding error shows only in the gradient.
            flatter = -expected < 1e-7 and abs(trial.gradient @ moved) < -expected
            is_lower = trial.value < point.value + 1e-4 * min(expected, 0)
            if is_lower or (flatter and np.isfinite(trial.value)):
                return trial
        return None


def _newton_step(hessian: np.ndarray, gradient: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Find a Newton step for the parameters that `active` marks, with zero for the others.

    It goes downhill along every axis of the Hessian, and not far along a flat or concave one.
    """
    curvature, axes = np.linalg.eigh(hessian[np.ix_(active, active)])
    slope = axes.T @ gradient[active]
    curvature = np.maximum(np.maximum(np.abs(curvature), np.abs(slope) / _LONGEST_STEP), 1e-9)
    step = np.zeros_like(gradient)
    step[active] = -axes @ (slope / curvature)
    return step


def _apply_bfgs(hessian: np.ndarray, moved: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply the BFGS update, for a step `moved` over which the gradient changed by `change`.

    The Hessian is left as it is unless both it and the step found positive curvature.
    """
    predicted = hessian @ moved
    if min(moved @ change, moved @ predicted) <= 1e-300:
        return hessian
    gained = np.outer(change, change) / (moved @ change)
    return hessian + gained - np.outer(predicted, predicted) / (moved @ predicted)


# An SE above this, on the log or logit scale, means that the data do not bound the parameter.
_UNBOUNDED_SE = 30.0


def find_optimum(
    minimiser: Minimiser, start: Point, margins: tuple[float, float] = (5, 3)
) -> Point:
    """Minimise the objective from a starting point, allowing for an optimum at a limit.

    A parameter that ends near its lower or upper limit is tried at that limit. `margins` says how
    near to each, on the unconstrained scale.
    """

    def settle(point: Point) -> Point:
        point = minimiser.run(point)
        # So little is gained on the last stretch to a limit that the search may stop short.
        low, high = minimiser.lower + margins[0], minimiser.upper - margins[1]
        near = (point.position < low) | (point.position > high)
        return minimiser.try_limits(point, np.where(near, -np.sign(point.gradient), 0))

    best = settle(start)
    # A variance of zero can be a local optimum beside a better one, so approach it from above too.
    if (collapsed := best.position <= minimiser.lower).any():
        again = settle(minimiser.objective(np.where(collapsed, 0.0, best.position), best.states))
        best = again if again.value < best.value - 1e-6 else best
    return best


def curvature_at(
    minimiser: Minimiser, best: Point, central: bool
) -> tuple[np.ndarray, np.ndarray, SparseRows]:
    """Find the parameters' uncertainty from the Hessian at the optimum.

    Parameters at a limit, and directions in which the objective is flat, are given no variance.

    Parameters
    ----------
    minimiser
        The search. It is left holding this Hessian.
    best
        The optimum.
    central
        Whether to use central differences, which take twice the work.

    Returns
    -------
    status : (parameter,)
        ESTIMATED, BOUNDARY or UNDETERMINED.
    covariance : (parameter, parameter)
        The parameters' covariance.
    jacobian : (period, series, parameter)
        The states' derivatives by the parameters.
    """
    hessian, jacobian = minimiser.differentiate(best, 1e-3 if central else 2e-5, central)
    minimiser.hessian = np.nan_to_num(hessian)
    held = minimiser.is_held(best)
    status = np.where(held, BOUNDARY, ESTIMATED)
    covariance = np.zeros_like(hessian)
    inside = np.ix_(~held, ~held)
    if not np.isfinite(hessian[inside]).all():
        return np.where(held, BOUNDARY, UNDETERMINED), covariance, jacobian.without_nan()
    curvature, axes = np.linalg.eigh(hessian[inside])
    firm = curvature > _UNBOUNDED_SE**-2
    covariance[inside] = axes[:, firm] / curvature[firm] @ axes[:, firm].T
    status[np.flatnonzero(~held)[(axes[:, ~firm] ** 2).sum(axis=1) > 0.01]] = UNDETERMINED
    return status, covariance, jacobian.without_nan()
