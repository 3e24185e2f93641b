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
    """The posterior medians of the states, with their Monte Carlo errors."""

    states: np.ndarray  # (period, series)
    # (batch, period, series): the part that each batch of draws has in the error. The squares of
    # the parts add up to the error's variance, for a state or for any weighted sum of states.
    errors: np.ndarray

    def in_periods(self, periods: slice) -> "Medians":
        return Medians(self.states[periods], self.errors[:, periods])

    def relative_errors(self, weights: np.ndarray) -> np.ndarray:
        """Find the relative Monte Carlo error of weighted sums of the medians' exponentials.

        `weights` is (sum, series), and the result is (period, sum).
        """
        values = np.exp(self.states)
        return np.linalg.norm(self.errors * values @ weights.T, axis=0) / (values @ weights.T)


class StateGaussians(NamedTuple):
    """The Gaussian by which the sampler standardised the states, for each draw."""

    sd: np.ndarray  # this and the next two are (chain, draw, period, series)
    deviation: np.ndarray  # of the draw from the Gaussian's mean
    # The slope of the log posterior less that of the Gaussian, times the Gaussian's covariance.
    misfit: np.ndarray


def medians_of_draws(states: np.ndarray) -> Medians:
    """Take the plain medians of draws of the states (chain, draw, period, series), with errors."""
    chains, length, *shape = states.shape
    draws = states.reshape(chains * length, -1).T
    top = draws.max(axis=1)  # so that a random effect, which is no logarithm, cannot overflow
    median = np.log(np.median(np.exp(draws - top[:, None]), axis=1) + 1e-300) + top
    errors = _batch_errors(draws <= median[:, None], chains) * _median_and_inverse_density(draws)[1]
    return Medians(median.reshape(shape), errors.reshape(-1, *shape))


def precise_medians(states: np.ndarray, gaussians: StateGaussians) -> Medians:
    """Estimate the states' medians with less Monte Carlo error than their plain medians have.

    Newton's method finds the value below which half of each state's posterior lies, where that
    chance is estimated with the help of each draw's Gaussian.

    Parameters
    ----------
    states : (chain, draw, period, series)
        The draws.
    gaussians
        The Gaussian behind each draw, in the same shape.

    Returns
    -------
    Medians
        The medians (period, series), and their errors (batch, period, series).
    """
    chains, length, *shape = states.shape
    columns = [array.reshape(chains * length, -1) for array in (states, *gaussians)]

    def solve(start: int) -> tuple[np.ndarray, np.ndarray]:
        some = slice(start, start + _STATES_AT_ONCE)
        draws, *of_gaussians = (array[:, some].T.copy() for array in columns)
        median, inverse_density = _median_and_inverse_density(draws)
        chances, moving = np.empty(draws.shape), np.ones(len(draws), dtype=bool)
        for _ in range(_MOST_STEPS):
            gap = median[moving, None] - draws[moving]
            chances[moving] = _chances_below(gap, *(array[moving] for array in of_gaussians))
            step = np.where(moving, (0.5 - chances.mean(axis=1)) * inverse_density, 0.0)
            median, moving = median + step, np.abs(step) > _SMALL_STEP
            if not moving.any():
                break
        return median, _batch_errors(chances, chains) * inverse_density

    with ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
        parts = pool.map(solve, range(0, math.prod(shape), _STATES_AT_ONCE))
        median, errors = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return Medians(median.reshape(shape), errors.reshape(-1, *shape))


@np.errstate(all="ignore")
def _chances_below(
    gap: np.ndarray, sd: np.ndarray, deviation: np.ndarray, misfit: np.ndarray
) -> np.ndarray:
    """Estimate from each draw the chance that a state lies below a given point.

    Each estimate is whether the draw is below, less a control variate. Stein's identity gives the
    control a mean of zero however wrong the Gaussian is. Where the Gaussian is exact, what is left
    is its distribution function.

    Parameters
    ----------
    gap : (state, draw)
        How far the point is above each draw.
    sd, deviation, misfit : (state, draw)
        The fields of `StateGaussians`.

    Returns
    -------
    array (state, draw)
        Values whose mean over the draws estimates the chance. One alone may be outside 0 to 1.
    """
    below, gaussian = gap >= 0, ndtr((gap.astype(sd.dtype) + deviation) / sd)
    outwards = np.where(below, -deviation, deviation) / (math.sqrt(2) * sd)
    stein = math.sqrt(math.pi / 2) * erfcx(outwards) * np.where(below, 1 - gaussian, gaussian)
    control = below - gaussian + stein * misfit / sd
    control[~np.isfinite(control).all(axis=1)] = 0
    centred = control - control.mean(axis=1, keepdims=True)
    weight = np.nan_to_num((centred * below).sum(axis=1) / (centred**2).sum(axis=1))
    return below - weight[:, None] * control


def _median_and_inverse_density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each state's median, and one over its density there, from draws (state, draw)."""
    ordered, count = np.sort(draws, axis=1), draws.shape[1]
    low, high = count * 2 // 5, count * 3 // 5
    return ordered[:, count // 2], (ordered[:, high] - ordered[:, low]) * count / (high - low)


def _batch_errors(values: np.ndarray, chains: int) -> np.ndarray:
    """Split the Monte Carlo error of each state's mean among batches of successive draws.

    Batches allow for autocorrelation.

    Parameters
    ----------
    values : (state, chain * draw)
        The values to be averaged, with the chains end to end.
    chains
        The number of chains.

    Returns
    -------
    array (batch, state)
        Parts whose squares add up to the variance of the mean.
    """
    by_chain = values.reshape(len(values), chains, -1)
    batches = np.array_split(by_chain, min(_BATCHES_PER_CHAIN, by_chain.shape[2]), axis=2)
    means = np.concatenate([batch.mean(axis=2).T for batch in batches])
    return (means - means.mean(axis=0)) / math.sqrt(len(means) * (len(means) - 1))


def end_to_end(values: np.ndarray) -> np.ndarray:
    """Join the chains, so that (chain, draw, ...) becomes (chain * draw, ...)."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _interval(draws: np.ndarray, level: float) -> np.ndarray:
    """Find the ends (2, ...) of the central interval that holds `level` of draws (draw, ...)."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def summary_of_draws(values: np.ndarray, level: float) -> Summary:
    """Give each quantity's median, SD and central interval, from (chain, draw, quantity)."""
    draws = end_to_end(values)
    spread = (draws - draws[0]).std(axis=0, ddof=1)
    return Summary(np.median(draws, axis=0), spread, *_interval(draws, level))


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the parameters and states, with the same summaries as an `Estimate` has."""

    value: np.ndarray  # (chain, draw, parameter)
    states: np.ndarray  # (chain, draw, period, series)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    # (chain, draw, observation): of the observed values themselves, and not of their logarithms.
    log_likelihood: np.ndarray | None = None
    refined_medians: Medians | None = None  # better than those of the draws alone

    @cached_property
    def medians(self) -> Medians:
        """The states' medians: the refined ones if there are any, or else those of the draws."""
        return self.refined_medians or medians_of_draws(self.states)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Give all chains' parameters (draw, parameter) and states (draw, period, series)."""
        return end_to_end(self.value), end_to_end(self.states)

    def thinned(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Pick `count` evenly spaced draws of the parameters and states, shaped as by `pooled`."""
        values, states = self.pooled()
        chosen = np.arange(count) * len(values) // count
        return values[chosen], states[chosen]

    def parameters(self, level: float) -> Summary:
        """Give each parameter's median, SD and central interval of probability `level`."""
        return summary_of_draws(self.value, level)

    def sums(self, weights: np.ndarray, level: float) -> Summary:
        """Summarise weighted sums of the states' exponentials, with the SD of their logarithms.

        `weights` is (sum, series), and each array of the summary is (period, sum).

        The estimate is the sum of the series' medians. The median of a sum would rise as its parts
        grew uncertain, and so reward a lack of data.
        """
        states = end_to_end(self.states)
        draws, estimate = np.exp(states) @ weights.T, np.exp(self.medians.states) @ weights.T
        return Summary(estimate, np.log(draws).std(axis=0, ddof=1), *_interval(draws, level))

    def median_of_sums(self, weights: np.ndarray) -> np.ndarray:
        """Find the median (period, sum) of the draws of each sum, for `weights` (sum, series)."""
        return np.median(np.exp(end_to_end(self.states)) @ weights.T, axis=0)

    def shares(self, members: np.ndarray, level: float) -> Summary:
        """Summarise each group's share of the sum over all groups, with its SD.

        `members` (group, series) marks the series in each group, and each array of the summary is
        (period, group). The estimates are the ratios of those that `sums` gives.
        """

        def of(states: np.ndarray) -> np.ndarray:
            sums = np.exp(states) @ members.T
            return sums / sums.sum(axis=-1, keepdims=True)

        draws = of(end_to_end(self.states))
        spread = draws.std(axis=0, ddof=1)
        return Summary(of(self.medians.states), spread, *_interval(draws, level))

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the medians of the parameters (parameter,) and of the states (period, series)."""
        return np.median(end_to_end(self.value), axis=0), self.medians.states

    def in_period(self, period: int) -> "Draws":
        """Keep the states of one period, with a period axis of length one."""
        return self.part(slice(period, period + 1))

    def part(self, periods: slice) -> "Draws":
        """Keep the states of some periods, with their medians."""
        medians = self.medians.in_periods(periods)
        return replace(self, states=self.states[..., periods, :], refined_medians=medians)

    def with_exact_medians(self, states: np.ndarray) -> "Draws":
        """Take `states` (period, series) as the medians, with no Monte Carlo error."""
        return replace(self, refined_medians=Medians(states, np.zeros((1, *states.shape))))

    def mapped(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Draws":
        """Replace the states of each draw by a function of its parameters and states.

        Parameters
        ----------
        function
            Takes parameters (batch, parameter) and states (batch, period, series). Gives new states
            (batch, period, series), which may have other numbers of periods and series.

        Returns
        -------
        Draws
            The new draws, without the sampler's statistics or the log likelihood. Their medians are
            the function at the old medians, whose errors are carried through it.
        """
        (values, states), errors = self.point(), self.medians.errors
        errors = np.vstack([0 * errors[:1], errors])
        centre, *moved = function(np.tile(values, (len(errors), 1)), states + errors)
        drawn = function(*self.pooled()).reshape(*self.value.shape[:2], *centre.shape)
        return Draws(self.value, drawn, refined_medians=Medians(centre, np.array(moved) - centre))

    def followed_by(self, later: Any) -> "Draws":
        """Append the periods of `later`, which is `Draws` with as many chains, draws and series."""
        pairs = zip(self.medians, later.medians, strict=True)
        medians = Medians(*(np.concatenate(both, -2) for both in pairs))
        states = np.concatenate([self.states, later.states], axis=2)
        return replace(self, states=states, refined_medians=medians)

    def chance_below(self, period: int, totals: np.ndarray) -> np.ndarray:
        """Find the chance that one period's sum over all series is below each of `totals`."""
        draws = np.exp(end_to_end(self.states)[:, period]).sum(axis=1)
        return (draws[:, None] < totals).mean(axis=0)
