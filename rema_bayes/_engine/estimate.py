"""The result of a Laplace fit, and its summaries by the delta method.

A series depends on few others and on few parameters, so covariances and derivatives are held as
`SparseRows`, and a fit's size need not grow with the square of the number of series. SciPy's sparse
matrices are not used, since they have no axis for periods and are slow to import.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._priors.density import slope, to_natural, to_unconstrained


def columns_of(pattern: np.ndarray) -> np.ndarray:
    """List the columns in which each row of a boolean matrix (row, column) is true.

    The result is (row, link), with as many links as the fullest row needs. Other rows are filled
    out with columns in which they are false.
    """
    longest = pattern.sum(axis=1).max(initial=0)
    return np.argsort(~pattern, axis=1, kind="stable")[:, :longest].copy()


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A sparse matrix for each period, (period, row, column), with one pattern for all periods.

    A link is one of the entries that are stored for a row.
    """

    values: np.ndarray  # (period, row, link)
    columns: np.ndarray  # (row, link): the column of each value, none twice in the same row
    width: int  # the number of columns in the whole matrix

    @classmethod
    def of(cls, dense: np.ndarray) -> "SparseRows":
        """Compress an array (period, row, column), dropping entries that are always zero."""
        columns = columns_of((dense != 0).any(axis=0))
        return cls(np.take_along_axis(dense, columns[None], axis=2), columns, dense.shape[2])

    def dense(self) -> np.ndarray:
        """Expand the matrices into one array (period, row, column)."""
        dense = np.zeros((*self.values.shape[:2], self.width))
        dense[:, np.arange(len(self.columns))[:, None], self.columns] = self.values
        return dense

    def __getitem__(self, periods: slice) -> "SparseRows":
        return replace(self, values=self.values[periods])

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each period's matrix by `vectors` (..., column), to give (..., period, row)."""
        return np.einsum("trl,...rl->...tr", self.values, vectors[..., self.columns])

    def without_nan(self) -> "SparseRows":
        return replace(self, values=np.nan_to_num(self.values))


ESTIMATED, FIXED, BOUNDARY, UNDETERMINED = range(4)
_DERIVATIVES_AT_ONCE = 10_000
_DIRECTIONS_AT_ONCE = 100
_STEP = 1e-4


class Summary(NamedTuple):
    """The estimates of some quantities, with their spread and intervals, all of one shape."""

    estimate: np.ndarray
    spread: np.ndarray  # an SE, or the SD of the logarithm
    lower: np.ndarray
    upper: np.ndarray


def normal_quantile(level: float) -> float:
    """Find how many SDs either side of its mean hold `level` of a normal: 1.96 for 0.95."""
    return NormalDist().inv_cdf((1 + level) / 2)


_POSITIVE_SCORES = [*map(normal_quantile, (0.25, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999)), 4.5]
_SCORES = np.array([*(-score for score in _POSITIVE_SCORES[::-1]), 0, *_POSITIVE_SCORES])


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """Find a root R of each covariance matrix in the last two axes, such that R @ R.T gives it.

    Unlike Cholesky's, this root allows variances of zero.
    """
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))[..., None, :]


def lognormal_summary(log_estimate: np.ndarray, variance: np.ndarray, level: float) -> Summary:
    """Summarise positive quantities from their logarithms and the variances of those."""
    sd = np.sqrt(np.maximum(variance, 0))
    with np.errstate(over="ignore"):
        ends = [np.exp(log_estimate + sign * normal_quantile(level) * sd) for sign in (-1, 1)]
    return Summary(np.exp(log_estimate), sd, *ends)


def share_summary(share: np.ndarray, variance: np.ndarray, level: float) -> Summary:
    """Summarise shares from their variances, with intervals that are normal on the logit scale."""
    se = np.sqrt(np.maximum(variance, 0))
    inside = (share > 0) & (share < 1)
    with np.errstate(all="ignore"):
        factor = np.exp(normal_quantile(level) * se / (share * (1 - share)))
        ends = [1 / (1 + (1 / share - 1) * scale) for scale in (factor, 1 / factor)]
    return Summary(share, se, *(np.where(inside, end, share) for end in ends))


class Intervals(NamedTuple):
    """The SEs and intervals of quantities that are functions of a Gaussian, by the delta method.

    Each quantity is followed along its own steepest direction, so its interval has only values that
    it can take. A positive quantity's interval is lognormal, and a share's or a correlation's stays
    within its limits.
    """

    se: np.ndarray  # (quantity,)
    by_score: np.ndarray  # (score, quantity): its value at each of `_SCORES`

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], directions: int) -> "Intervals":
        """Follow each quantity along its steepest direction, and record its value at each score.

        `function` takes standard normal coordinates (batch, direction), and gives the quantities
        (batch, quantity). `directions` is the number of those coordinates.
        """
        moves = _STEP * np.eye(directions)
        quantities = function(np.vstack([np.zeros((1, directions)), moves, -moves]))
        slopes = np.subtract(*np.split(quantities[1:], 2)).T / (2 * _STEP)
        se, each = np.linalg.norm(slopes, axis=1), np.arange(len(slopes))
        steepest = slopes / np.where(se > 0, se, 1)[:, None]
        along = np.array([function(score * steepest)[each, each] for score in _SCORES])
        middle = len(_SCORES) // 2
        # A quantity that turns back, as a square does, keeps the extreme that it reached.
        below = np.fmin.accumulate(along[middle::-1])[:0:-1]
        return cls(se, np.vstack([below, np.fmax.accumulate(along[middle:])]))

    def summary(self, level: float, low: Any = -np.inf, high: Any = np.inf) -> Summary:
        """Give each quantity's estimate, SE and central interval of probability `level`.

        Between the recorded scores, the ends are interpolated on the unconstrained scale that the
        quantities' limits `low` and `high` give.
        """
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
    """A Laplace fit: the estimates of the parameters and states, and their Gaussian uncertainty.

    Its intervals are central, and hold the probability `level`.
    """

    value: np.ndarray  # this and the next four have shape (parameter,)
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray  # ESTIMATED, FIXED, BOUNDARY or UNDETERMINED
    gradient: np.ndarray  # of the objective
    covariance: np.ndarray  # (parameter, parameter), on the unconstrained scale
    objective: float
    states: np.ndarray  # (period, series)
    conditional_covariance: SparseRows  # (period, series, series), given the parameters
    jacobian: SparseRows  # (period, series, parameter): the states' slopes in unconstrained values
    intervals: Intervals | None = None  # of the parameters, where `low` and `high` would not do

    @classmethod
    def of_free_parameters(cls, free: np.ndarray, **fields: Any) -> "Estimate":
        """Build an estimate from results that leave out the fixed parameters.

        `free` holds the positions of the free parameters. The status, gradient, covariance and
        Jacobian in `fields` are for those alone, and the other fields are already whole.
        """
        placement = np.eye(np.size(fields["value"]))[free]
        status = np.full(placement.shape[1], FIXED)
        status[free] = fields["status"]
        jacobian = fields["jacobian"]
        widened = {
            "status": status,
            "gradient": fields["gradient"] @ placement,
            "covariance": placement.T @ fields["covariance"] @ placement,
            "jacobian": SparseRows(jacobian.values, free[jacobian.columns], len(status)),
        }
        return cls(**{**fields, **widened})

    def parameters(self, level: float) -> Summary:
        """Give each parameter's estimate, SE and interval, on its own scale.

        The SE and interval are NaN for one that is at its boundary or undetermined.
        """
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
        """Find the variance (period, quantity) of functions of each period's states.

        `by_states` (period, quantity, series) holds their derivatives by the states. The
        parameters' uncertainty is included.
        """
        total = by_states @ self.jacobian.dense()
        given = (by_states @ self.conditional_covariance.dense() * by_states).sum(axis=-1)
        return given + (total @ self.covariance * total).sum(axis=-1)

    def _by_periods(self, quantities: int, summarise: Callable[["Estimate"], Summary]) -> Summary:
        """Summarise a few periods at a time, and join the results.

        That saves memory, since each of a period's `quantities` has a derivative by each series.
        """
        periods, series = self.states.shape
        step = max(1, _DERIVATIVES_AT_ONCE // max(1, quantities * series))
        parts = [summarise(self.part(slice(at, at + step))) for at in range(0, periods, step)]
        return Summary(*map(np.concatenate, zip(*parts, strict=True)))

    def sums(self, weights: np.ndarray, level: float) -> Summary:
        """Summarise weighted sums of the states' exponentials, with the SD of their logarithms.

        `weights` is (sum, series), and each array of the summary is (period, sum).
        """

        def summarise(some: Estimate) -> Summary:
            by_states = weights * np.exp(some.states)[:, None, :]
            total = by_states.sum(axis=-1, keepdims=True)
            variance = some._variance(by_states / total)
            return lognormal_summary(np.log(total[..., 0]), variance, level)

        return self._by_periods(len(weights), summarise)

    def shares(self, members: np.ndarray, level: float) -> Summary:
        """Summarise each group's share of the sum over all series, with its SE.

        `members` (group, series) marks the series in each group, and each array of the summary is
        (period, group).
        """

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
        """Draw the parameters from their Gaussian on the unconstrained scale.

        Returns
        -------
        values : (draw, parameter)
            The `count` draws, on the parameters' own scale.
        shifts : (draw, period, series)
            How far each draw moves the states from their estimates, to first order.
        """
        moves = random.standard_normal((count, len(self.value))) @ matrix_root(self.covariance).T
        centre = to_unconstrained(self.value, self.low, self.high)
        drawn = to_natural(centre + moves, self.low, self.high)
        return np.where(self.status == FIXED, self.value, drawn), self.jacobian.times(moves)

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the estimates of the parameters (parameter,) and of the states (period, series)."""
        return self.value, self.states

    def in_period(self, period: int) -> "Estimate":
        """Keep the states of one period, with a period axis of length one."""
        return self.part(slice(period, period + 1))

    def part(self, periods: slice) -> "Estimate":
        """Keep the states of some periods, with their uncertainty."""
        names = ("states", "conditional_covariance", "jacobian")
        return replace(self, **{name: getattr(self, name)[periods] for name in names})

    def followed_by(self, later: Any) -> "Estimate":
        """Append the periods of `later`, which is an estimate with the same parameters or none."""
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
        """Find the chance that one period's sum over all series is below each of `totals`.

        The sum is taken to be lognormal.
        """
        total = self.sums(np.ones((1, self.states.shape[1])), 0.95)
        normal = NormalDist(np.log(total.estimate[period, 0]), total.spread[period, 0])
        return np.array([normal.cdf(np.log(value)) for value in totals])

    def state_covariance(self) -> np.ndarray:
        """Find the covariance between series within each period, as (period, series, series).

        It includes the parameters' uncertainty.
        """
        jacobian = self.jacobian.dense()
        return self.conditional_covariance.dense() + jacobian @ self.covariance @ jacobian.mT

    def directions_within_periods(self) -> np.ndarray:
        """Find a root of each period's covariance of the states, given the parameters.

        The result is (direction, period, series), with as many directions as series. Its outer
        products add up to the covariance within each period, but not to that between periods.
        """
        return np.moveaxis(matrix_root(self.conditional_covariance.dense()), -1, 0)

    @classmethod
    def of_states(cls, states: np.ndarray, covariance: np.ndarray, count: int = 0) -> "Estimate":
        """Build an estimate from states alone, with `count` parameters of which nothing is known.

        `states` is (period, series), and `covariance` is (period, series, series).
        """
        unknown, status = np.full(count, np.nan), np.full(count, UNDETERMINED)
        jacobian = SparseRows.of(np.zeros((*states.shape, count)))
        return cls(
            value=unknown, low=unknown, high=unknown, status=status, gradient=unknown,
            covariance=np.zeros((count, count)), objective=np.nan, states=states,
            conditional_covariance=SparseRows.of(covariance), jacobian=jacobian,
        )  # fmt: skip

    def marlow_total(self, level: float) -> Summary:
        """Summarise the sum over all series as ADMB did, taking them as independent lognormals.

        Each array of the summary is (period, 1).
        """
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
    """Carry an estimate through a function of its parameters and states, by the delta method.

    Parameters
    ----------
    function
        Takes parameters (batch, parameter) on their own scale, and states (batch, period + extra,
        series). Gives new states (batch, new period, new series).
    estimate
        The estimate, with states (period, series).
    directions : (direction, period + extra, series)
        Vectors whose outer products add up to the states' covariance given the parameters. Any
        extra rows after the estimate's periods are for further unknowns, whose mean is zero.

    Returns
    -------
    estimate
        The estimate with the same parameters and the new states.
    directions : (direction, new period, new series)
        The same directions, carried through the function.
    """
    count, extra = len(estimate.value), directions.shape[1] - len(estimate.states)
    padding = [(0, extra), (0, 0)]
    states = np.pad(estimate.states, padding)
    centre = to_unconstrained(estimate.value, estimate.low, estimate.high)

    def slopes_along(by_values: np.ndarray, by_states: np.ndarray) -> np.ndarray:
        """Differentiate the function along a batch of directions, by central differences."""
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
    """Find the SEs and intervals of quantities that are functions of the parameters and states.

    Parameters
    ----------
    function
        Takes parameters (batch, parameter) and states (batch, period, series). Gives the quantities
        (batch, quantity).
    estimate
        A Laplace fit whose parameters have no limits, so that each is its own unconstrained form.
    directions : (direction, period, series)
        Vectors whose outer products add up to the states' covariance given the parameters.
    """
    moves = np.pad(matrix_root(estimate.covariance).T, [(len(directions), 0), (0, 0)])
    shifts = estimate.jacobian.times(moves)
    shifts[: len(directions)] = directions

    def at(scores: np.ndarray) -> np.ndarray:
        states = estimate.states + np.tensordot(scores, shifts, 1)
        return function(estimate.value + scores @ moves, states)

    return Intervals.of(at, len(moves))
