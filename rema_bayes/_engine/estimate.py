"""The result of a Laplace fit, and its summaries by the delta method.

A series depends on few others and on few parameters, so a fit's size need not grow with the
square of their number. SciPy's sparse matrices have no axis for periods, and are slow to import.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._priors.density import slope, to_natural, to_unconstrained


def columns_of(pattern: np.ndarray) -> np.ndarray:
    """(row, link): where each row is true, then other columns to make the rows equally long."""
    longest = pattern.sum(axis=1).max(initial=0)
    return np.argsort(~pattern, axis=1, kind="stable")[:, :longest].copy()


@dataclass(frozen=True, eq=False)
class SparseRows:
    values: np.ndarray  # (period, row, link)
    columns: np.ndarray  # (row, link), none twice in a row
    width: int

    @classmethod
    def of(cls, dense: np.ndarray) -> "SparseRows":
        columns = columns_of((dense != 0).any(axis=0))
        return cls(np.take_along_axis(dense, columns[None], axis=2), columns, dense.shape[2])

    def dense(self) -> np.ndarray:
        dense = np.zeros((*self.values.shape[:2], self.width))
        dense[:, np.arange(len(self.columns))[:, None], self.columns] = self.values
        return dense

    def __getitem__(self, periods: slice) -> "SparseRows":
        return replace(self, values=self.values[periods])

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """(..., period, row), from `vectors` of shape (..., column)."""
        return np.einsum("trl,...rl->...tr", self.values, vectors[..., self.columns])

    def without_nan(self) -> "SparseRows":
        return replace(self, values=np.nan_to_num(self.values))


ESTIMATED, FIXED, BOUNDARY, UNDETERMINED = range(4)
_DERIVATIVES_AT_ONCE = 10_000
_DIRECTIONS_AT_ONCE = 100
_STEP = 1e-4


class Summary(NamedTuple):
    estimate: np.ndarray
    spread: np.ndarray  # an SE, or the SD of the logarithm
    lower: np.ndarray
    upper: np.ndarray


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


_HALF = [*map(normal_quantile, (0.25, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999)), 4.5]
_SCORES = np.array([*(-score for score in _HALF[::-1]), 0, *_HALF])


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """A square root that, unlike Cholesky's, allows variances of zero."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))[..., None, :]


def lognormal_summary(log_estimate: np.ndarray, variance: np.ndarray, level: float) -> Summary:
    sd = np.sqrt(np.maximum(variance, 0))
    with np.errstate(over="ignore"):
        ends = [np.exp(log_estimate + sign * normal_quantile(level) * sd) for sign in (-1, 1)]
    return Summary(np.exp(log_estimate), sd, *ends)


def share_summary(share: np.ndarray, variance: np.ndarray, level: float) -> Summary:
    se = np.sqrt(np.maximum(variance, 0))
    inside = (share > 0) & (share < 1)
    with np.errstate(all="ignore"):
        factor = np.exp(normal_quantile(level) * se / (share * (1 - share)))
        ends = [1 / (1 + (1 / share - 1) * scale) for scale in (factor, 1 / factor)]
    return Summary(share, se, *(np.where(inside, end, share) for end in ends))


class Intervals(NamedTuple):
    """Of quantities that follow from a Gaussian, by the delta method.

    Each is followed along its own steepest direction, so its interval has only values that it can
    take. A positive one's is lognormal, and a share's or a correlation's stays within its limits.
    """

    se: np.ndarray
    by_score: np.ndarray  # (score, quantity): its value at each of `_SCORES`

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], directions: int) -> "Intervals":
        """`function` takes batches of standard normal coordinates, and gives the quantities."""
        moves = _STEP * np.eye(directions)
        quantities = function(np.vstack([np.zeros((1, directions)), moves, -moves]))
        slopes = np.subtract(*np.split(quantities[1:], 2)).T / (2 * _STEP)
        se, each = np.linalg.norm(slopes, axis=1), np.arange(len(slopes))
        steepest = slopes / np.where(se > 0, se, 1)[:, None]
        along = np.array([function(score * steepest)[each, each] for score in _SCORES])
        middle = len(_SCORES) // 2  # one that turns back, as a square does, keeps its extreme
        below = np.fmin.accumulate(along[middle::-1])[:0:-1]
        return cls(se, np.vstack([below, np.fmax.accumulate(along[middle:])]))

    def summary(self, level: float, low: Any = -np.inf, high: Any = np.inf) -> Summary:
        """Between the scores, they are interpolated on the scale that these limits give."""
        free = to_unconstrained(self.by_score, low, high)
        ends = []
        for score in np.array([-1, 1]) * normal_quantile(level):
            at = int(np.clip(np.searchsorted(_SCORES, score), 1, len(_SCORES) - 1))
            part = (score - _SCORES[at - 1]) / (_SCORES[at] - _SCORES[at - 1])
            with np.errstate(invalid="ignore"):
                end = to_natural((1 - part) * free[at - 1] + part * free[at], low, high)
            ends.append(np.where(np.isnan(end), self.by_score[at - (part < 0.5)], end))
        return Summary(self.by_score[len(_SCORES) // 2], self.se, *ends)


@dataclass(frozen=True, eq=False)
class Estimate:
    value: np.ndarray  # this and the next four have shape (parameter,)
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray
    gradient: np.ndarray
    covariance: np.ndarray  # (parameter, parameter), on the unconstrained scale
    objective: float
    states: np.ndarray  # (period, series)
    conditional_covariance: SparseRows  # (period, series, series), given the parameters
    jacobian: SparseRows  # (period, series, parameter)
    intervals: Intervals | None = None  # of the parameters, where `low` and `high` would not do

    @classmethod
    def of_free_parameters(cls, free: np.ndarray, **fields: Any) -> "Estimate":
        """From a status, gradient, covariance and Jacobian that leave out fixed parameters."""
        spread = np.eye(np.size(fields["value"]))[free]
        status = np.full(spread.shape[1], FIXED)
        status[free] = fields["status"]
        jacobian = fields["jacobian"]
        widened = {
            "status": status,
            "gradient": fields["gradient"] @ spread,
            "covariance": spread.T @ fields["covariance"] @ spread,
            "jacobian": SparseRows(jacobian.values, free[jacobian.columns], len(status)),
        }
        return cls(**{**fields, **widened})

    def parameters(self, level: float) -> Summary:
        has_sd = np.isin(self.status, (ESTIMATED, FIXED))
        sd = np.where(has_sd, np.sqrt(np.diagonal(self.covariance)), np.nan)
        centre = to_unconstrained(self.value, self.low, self.high)
        ends = [
            to_natural(centre + sign * normal_quantile(level) * sd, self.low, self.high)
            for sign in (-1, 1)
        ]
        se = sd * np.abs(slope(self.value, self.low, self.high))
        if self.intervals is not None:
            summary = self.intervals.summary(level, self.low, self.high)
            se, *ends = (np.where(has_sd, column, np.nan) for column in summary[1:])
        lower, upper = (np.where(self.status == FIXED, self.value, end) for end in ends)
        return Summary(self.value, se, lower, upper)

    def _variance(self, by_states: np.ndarray) -> np.ndarray:
        """Of quantities with these derivatives: (period, quantity, series)."""
        total = by_states @ self.jacobian.dense()
        given = (by_states @ self.conditional_covariance.dense() * by_states).sum(axis=-1)
        return given + (total @ self.covariance * total).sum(axis=-1)

    def _by_periods(self, quantities: int, summarise: Callable[["Estimate"], Summary]) -> Summary:
        """A few periods at a time, since each quantity has a derivative by each series."""
        periods, series = self.states.shape
        step = max(1, _DERIVATIVES_AT_ONCE // max(1, quantities * series))
        parts = [summarise(self.part(slice(at, at + step))) for at in range(0, periods, step)]
        return Summary(*map(np.concatenate, zip(*parts, strict=True)))

    def sums(self, weights: np.ndarray, level: float) -> Summary:
        """Sums of the states' exponentials with `weights` (sum, series), of shape (period, sum)."""

        def summarise(some: Estimate) -> Summary:
            by_states = weights * np.exp(some.states)[:, None, :]
            total = by_states.sum(axis=-1, keepdims=True)
            variance = some._variance(by_states / total)
            return lognormal_summary(np.log(total[..., 0]), variance, level)

        return self._by_periods(len(weights), summarise)

    def shares(self, members: np.ndarray, level: float) -> Summary:
        """Each group's share of the total, for `members` (group, series), as (period, group)."""

        def summarise(some: Estimate) -> Summary:
            parts = np.exp(some.states - some.states.max(axis=1, keepdims=True))
            parts /= parts.sum(axis=1, keepdims=True)
            share = np.minimum(parts @ members.T, 1.0)
            by_states = (members - share[..., None]) * parts[:, None, :]
            return share_summary(share, some._variance(by_states), level)

        return self._by_periods(len(members), summarise)

    def draw_parameters(
        self, count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws from their Gaussian, and the shift that each gives the states."""
        moves = random.standard_normal((count, len(self.value))) @ matrix_root(self.covariance).T
        centre = to_unconstrained(self.value, self.low, self.high)
        drawn = to_natural(centre + moves, self.low, self.high)
        return np.where(self.status == FIXED, self.value, drawn), self.jacobian.times(moves)

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of the parameters and of the states."""
        return self.value, self.states

    def in_period(self, period: int) -> "Estimate":
        return self.part(slice(period, period + 1))

    def part(self, periods: slice) -> "Estimate":
        names = ("states", "conditional_covariance", "jacobian")
        return replace(self, **{name: getattr(self, name)[periods] for name in names})

    def followed_by(self, later: Any) -> "Estimate":
        """With the periods of another estimate, which has the same parameters or none."""
        missing = [(0, 0), (0, 0), (0, len(self.value) - len(later.value))]
        covariances = [both.conditional_covariance.dense() for both in (self, later)]
        jacobians = [self.jacobian.dense(), np.pad(later.jacobian.dense(), missing)]
        return replace(
            self,
            states=np.vstack([self.states, later.states]),
            conditional_covariance=SparseRows.of(np.vstack(covariances)),
            jacobian=SparseRows.of(np.vstack(jacobians)),
        )

    def chance_below(self, period: int, totals: np.ndarray) -> np.ndarray:
        total = self.sums(np.ones((1, self.states.shape[1])), 0.95)
        normal = NormalDist(np.log(total.estimate[period, 0]), total.spread[period, 0])
        return np.array([normal.cdf(np.log(value)) for value in totals])

    def state_covariance(self) -> np.ndarray:
        """Between series within each period, with the parameters' uncertainty."""
        jacobian = self.jacobian.dense()
        return self.conditional_covariance.dense() + jacobian @ self.covariance @ jacobian.mT

    def directions_within_periods(self) -> np.ndarray:
        """(direction, period, series): a root of each period's covariance, given the parameters."""
        return np.moveaxis(matrix_root(self.conditional_covariance.dense()), -1, 0)

    @classmethod
    def of_states(cls, states: np.ndarray, covariance: np.ndarray, count: int = 0) -> "Estimate":
        """States and their covariance, with `count` parameters of which nothing is known."""
        unknown, status = np.full(count, np.nan), np.full(count, UNDETERMINED)
        jacobian = SparseRows.of(np.zeros((*states.shape, count)))
        return cls(
            value=unknown, low=unknown, high=unknown, status=status, gradient=unknown,
            covariance=np.zeros((count, count)), objective=np.nan, states=states,
            conditional_covariance=SparseRows.of(covariance), jacobian=jacobian,
        )  # fmt: skip

    def marlow_total(self, level: float) -> Summary:
        """The total as ADMB gave it, with series taken as independent lognormals."""
        variance = self._variance(np.eye(self.states.shape[1])[None])
        mean = np.exp(self.states + variance / 2)
        spread = np.log1p((mean**2 * np.expm1(variance)).sum(axis=1) / mean.sum(axis=1) ** 2)
        total = np.log(np.exp(self.states).sum(axis=1))
        return lognormal_summary(total[:, None], spread[:, None], level)


def linearised(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    estimate: Estimate,
    directions: np.ndarray,
) -> tuple[Estimate, np.ndarray]:
    """An estimate whose states are `function` of batches of this one's, and its own directions.

    The outer products of `directions` add up to the states' covariance given the parameters. They
    may have more periods than the estimate, for unknowns whose mean is zero.
    """
    count, extra = len(estimate.value), directions.shape[1] - len(estimate.states)
    padding = [(0, extra), (0, 0)]
    states = np.pad(estimate.states, padding)
    centre = to_unconstrained(estimate.value, estimate.low, estimate.high)

    def slopes_along(by_values: np.ndarray, by_states: np.ndarray) -> np.ndarray:
        by_values, by_states = (_STEP * np.vstack([a, -a]) for a in (by_values, by_states))
        values = to_natural(centre + by_values, estimate.low, estimate.high)
        values = np.where((by_values != 0) & np.isfinite(centre), values, estimate.value)
        return np.subtract(*np.split(function(values, states + by_states), 2)) / (2 * _STEP)

    (at_estimate,) = function(estimate.value[None], states[None])
    slopes = np.empty((len(directions) + count, *at_estimate.shape))
    for start in range(0, len(directions), _DIRECTIONS_AT_ONCE):
        some = directions[start : start + _DIRECTIONS_AT_ONCE]
        slopes[start : start + len(some)] = slopes_along(np.zeros((len(some), count)), some)
    if count:
        shifts = np.pad(estimate.jacobian.times(np.eye(count)), [(0, 0), *padding])
        slopes[len(directions) :] = slopes_along(np.eye(count), shifts)
    given, jacobian = np.split(np.moveaxis(slopes, 0, -1), [len(directions)], -1)
    moved = replace(
        estimate,
        states=at_estimate,
        conditional_covariance=SparseRows.of(given @ given.mT),
        jacobian=SparseRows.of(jacobian),
    )
    return moved, np.moveaxis(given, -1, 0)


def intervals_of(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    estimate: Estimate,
    directions: np.ndarray,
) -> Intervals:
    """Of `function` of batches of parameters, which have no limits, and of states."""
    moves = np.pad(matrix_root(estimate.covariance).T, [(len(directions), 0), (0, 0)])
    shifts = estimate.jacobian.times(moves)
    shifts[: len(directions)] = directions

    def at(scores: np.ndarray) -> np.ndarray:
        states = estimate.states + np.tensordot(scores, shifts, 1)
        return function(estimate.value + scores @ moves, states)

    return Intervals.of(at, len(moves))
