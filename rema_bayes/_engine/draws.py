"""The result of sampling, and its summaries.

The median of an uncertain state's draws is too noisy to base a decision on. Given the parameters
the state is nearly Gaussian, so most of that noise can be averaged away.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr

from .estimate import Summary

_BATCHES_PER_CHAIN = 16
_STATES_AT_ONCE = 16
_MOST_STEPS = 3
_SMALL_STEP = 0.01


class Medians(NamedTuple):
    states: np.ndarray  # (period, series)
    # (batch, period, series): each batch of draws' part in the error. Their squares add up to its
    # variance, for a state or for any weighted sum of states.
    errors: np.ndarray

    def in_periods(self, periods: slice) -> "Medians":
        return Medians(self.states[periods], self.errors[:, periods])

    def relative_errors(self, weights: np.ndarray) -> np.ndarray:
        """Of the sums of medians with `weights` (sum, series), as (period, sum)."""
        values = np.exp(self.states)
        return np.linalg.norm(self.errors * values @ weights.T, axis=0) / (values @ weights.T)


class StateGaussians(NamedTuple):
    """For each draw, the Gaussian by which the sampler standardised its states."""

    sd: np.ndarray  # all are (chain, draw, period, series)
    deviation: np.ndarray  # of the draw from the Gaussian's mean
    # The slope of the log posterior less that of the Gaussian, times the Gaussian's covariance.
    misfit: np.ndarray


def medians_of_draws(states: np.ndarray) -> Medians:
    """The plain medians of draws (chain, draw, period, series)."""
    chains, length, *shape = states.shape
    draws = states.reshape(chains * length, -1).T
    top = draws.max(axis=1)  # so that a random effect, which is no logarithm, cannot overflow
    median = np.log(np.median(np.exp(draws - top[:, None]), axis=1) + 1e-300) + top
    errors = _batch_errors(draws <= median[:, None], chains) * _sparsity(draws)[1]
    return Medians(median.reshape(shape), errors.reshape(-1, *shape))


def precise_medians(states: np.ndarray, gaussians: StateGaussians) -> Medians:
    """Where half of the posterior lies below each state, by Newton's method."""
    chains, length, *shape = states.shape
    columns = [array.reshape(chains * length, -1) for array in (states, *gaussians)]

    def solve(start: int) -> tuple[np.ndarray, np.ndarray]:
        some = slice(start, start + _STATES_AT_ONCE)
        draws, *of_gaussians = (array[:, some].T.copy() for array in columns)
        median, sparsity = _sparsity(draws)
        chances, moving = np.empty(draws.shape), np.ones(len(draws), dtype=bool)
        for _ in range(_MOST_STEPS):
            gap = median[moving, None] - draws[moving]
            chances[moving] = _chances_below(gap, *(array[moving] for array in of_gaussians))
            step = np.where(moving, (0.5 - chances.mean(axis=1)) * sparsity, 0.0)
            median, moving = median + step, np.abs(step) > _SMALL_STEP
            if not moving.any():
                break
        return median, _batch_errors(chances, chains) * sparsity

    with ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
        parts = pool.map(solve, range(0, math.prod(shape), _STATES_AT_ONCE))
        median, errors = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return Medians(median.reshape(shape), errors.reshape(-1, *shape))


@np.errstate(all="ignore")
def _chances_below(
    gap: np.ndarray, sd: np.ndarray, deviation: np.ndarray, misfit: np.ndarray
) -> np.ndarray:
    """(state, draw): values whose mean is the chance of lying below a point `gap` above the draw.

    Stein's identity gives the control a mean of zero however wrong the Gaussian is. Where the
    Gaussian is exact, what is left is its distribution function.
    """
    below, gaussian = gap >= 0, ndtr((gap.astype(sd.dtype) + deviation) / sd)
    outwards = np.where(below, -deviation, deviation) / (math.sqrt(2) * sd)
    stein = math.sqrt(math.pi / 2) * erfcx(outwards) * np.where(below, 1 - gaussian, gaussian)
    control = below - gaussian + stein * misfit / sd
    control[~np.isfinite(control).all(axis=1)] = 0
    centred = control - control.mean(axis=1, keepdims=True)
    weight = np.nan_to_num((centred * below).sum(axis=1) / (centred**2).sum(axis=1))
    return below - weight[:, None] * control


def _sparsity(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median of each row, and one over the density there."""
    ordered, count = np.sort(draws, axis=1), draws.shape[1]
    low, high = count * 2 // 5, count * 3 // 5
    return ordered[:, count // 2], (ordered[:, high] - ordered[:, low]) * count / (high - low)


def _batch_errors(values: np.ndarray, chains: int) -> np.ndarray:
    """(batch, state), of the means of values (state, draw). Batches allow for autocorrelation."""
    by_chain = values.reshape(len(values), chains, -1)
    batches = np.array_split(by_chain, min(_BATCHES_PER_CHAIN, by_chain.shape[2]), axis=2)
    means = np.concatenate([batch.mean(axis=2).T for batch in batches])
    return (means - means.mean(axis=0)) / math.sqrt(len(means) * (len(means) - 1))


def end_to_end(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _interval(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def summary_of_draws(values: np.ndarray, level: float) -> Summary:
    """Of (chain, draw, quantity)."""
    draws = end_to_end(values)
    spread = (draws - draws[0]).std(axis=0, ddof=1)
    return Summary(np.median(draws, axis=0), spread, *_interval(draws, level))


@dataclass(frozen=True, eq=False)
class Draws:
    value: np.ndarray  # (chain, draw, parameter)
    states: np.ndarray  # (chain, draw, period, series)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    log_likelihood: np.ndarray | None = None  # (chain, draw, observation), of the values
    refined_medians: Medians | None = None  # better than those of the draws alone

    @cached_property
    def medians(self) -> Medians:
        return self.refined_medians or medians_of_draws(self.states)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and states, with the chains end to end."""
        return end_to_end(self.value), end_to_end(self.states)

    def thinned(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and states of `count` draws, evenly spaced."""
        values, states = self.pooled()
        chosen = np.arange(count) * len(values) // count
        return values[chosen], states[chosen]

    def parameters(self, level: float) -> Summary:
        return summary_of_draws(self.value, level)

    def sums(self, weights: np.ndarray, level: float) -> Summary:
        """As `Estimate.sums`. The estimate is the sum of the series' medians.

        The median of a sum would rise as its parts grew uncertain, and so reward a lack of data.
        """
        states = end_to_end(self.states)
        draws, estimate = np.exp(states) @ weights.T, np.exp(self.medians.states) @ weights.T
        return Summary(estimate, np.log(draws).std(axis=0, ddof=1), *_interval(draws, level))

    def median_of_sums(self, weights: np.ndarray) -> np.ndarray:
        return np.median(np.exp(end_to_end(self.states)) @ weights.T, axis=0)

    def shares(self, members: np.ndarray, level: float) -> Summary:
        """The estimates are the ratios of those of `sums`."""

        def of(states: np.ndarray) -> np.ndarray:
            sums = np.exp(states) @ members.T
            return sums / sums.sum(axis=-1, keepdims=True)

        draws = of(end_to_end(self.states))
        spread = draws.std(axis=0, ddof=1)
        return Summary(of(self.medians.states), spread, *_interval(draws, level))

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of the parameters and of the states."""
        return np.median(end_to_end(self.value), axis=0), self.medians.states

    def in_period(self, period: int) -> "Draws":
        return self.part(slice(period, period + 1))

    def part(self, periods: slice) -> "Draws":
        medians = self.medians.in_periods(periods)
        return replace(self, states=self.states[..., periods, :], refined_medians=medians)

    def with_exact_medians(self, states: np.ndarray) -> "Draws":
        return replace(self, refined_medians=Medians(states, np.zeros((1, *states.shape))))

    def mapped(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Draws":
        """Draws whose states are `function` of batches of these parameters and states."""
        (values, states), errors = self.point(), self.medians.errors
        errors = np.vstack([0 * errors[:1], errors])
        centre, *moved = function(np.tile(values, (len(errors), 1)), states + errors)
        drawn = function(*self.pooled()).reshape(*self.value.shape[:2], *centre.shape)
        return Draws(self.value, drawn, refined_medians=Medians(centre, np.array(moved) - centre))

    def followed_by(self, later: Any) -> "Draws":
        """With the periods of other draws."""
        pairs = zip(self.medians, later.medians, strict=True)
        medians = Medians(*(np.concatenate(both, -2) for both in pairs))
        states = np.concatenate([self.states, later.states], axis=2)
        return replace(self, states=states, refined_medians=medians)

    def chance_below(self, period: int, totals: np.ndarray) -> np.ndarray:
        draws = np.exp(end_to_end(self.states)[:, period]).sum(axis=1)
        return (draws[:, None] < totals).mean(axis=0)
