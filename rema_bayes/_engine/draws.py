"""The result of sampling, and its summaries.

The median of an uncertain state's draws is too noisy to set a catch limit. Given the parameters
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
    log_biomass: np.ndarray  # (year, stratum)
    # (batch, year, stratum): each batch of draws' part in the error. Their squares add up to its
    # variance, for a state or for any weighted sum of states.
    errors: np.ndarray

    def in_years(self, years: slice) -> "Medians":
        return Medians(self.log_biomass[years], self.errors[:, years])

    def relative_errors(self, weights: np.ndarray) -> np.ndarray:
        """Of the sums of medians with `weights` (sum, stratum), as (year, sum)."""
        biomass = np.exp(self.log_biomass)
        return np.linalg.norm(self.errors * biomass @ weights.T, axis=0) / (biomass @ weights.T)


class StateGaussians(NamedTuple):
    """For each draw, the Gaussian by which the sampler standardised its states."""

    sd: np.ndarray  # all are (chain, draw, year, stratum)
    deviation: np.ndarray  # of the draw from the Gaussian's mean
    # The slope of the log posterior less that of the Gaussian, times the Gaussian's covariance.
    misfit: np.ndarray


def medians_of_draws(states: np.ndarray) -> Medians:
    """The plain medians of draws (chain, draw, year, stratum)."""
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
    log_biomass: np.ndarray  # (chain, draw, year, stratum)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    log_likelihood: np.ndarray | None = None  # (chain, draw, observation), of the values
    known_medians: Medians | None = None  # better than those of the draws alone

    @cached_property
    def medians(self) -> Medians:
        return self.known_medians or medians_of_draws(self.log_biomass)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and states, with the chains end to end."""
        return end_to_end(self.value), end_to_end(self.log_biomass)

    def thinned(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and states of `count` draws, evenly spaced."""
        values, states = self.pooled()
        chosen = np.arange(count) * len(values) // count
        return values[chosen], states[chosen]

    def parameters(self, level: float) -> Summary:
        return summary_of_draws(self.value, level)

    def sums(self, weights: np.ndarray, level: float) -> Summary:
        """As `Estimate.sums`. The estimate is the sum of the strata's medians.

        The median of a sum would rise as its parts grew uncertain, so skipping surveys would pay.
        """
        states = end_to_end(self.log_biomass)
        draws, estimate = np.exp(states) @ weights.T, np.exp(self.medians.log_biomass) @ weights.T
        return Summary(estimate, np.log(draws).std(axis=0, ddof=1), *_interval(draws, level))

    def median_of_sums(self, weights: np.ndarray) -> np.ndarray:
        return np.median(np.exp(end_to_end(self.log_biomass)) @ weights.T, axis=0)

    def shares(self, members: np.ndarray, level: float) -> Summary:
        """The estimates are the ratios of those of `sums`."""

        def of(log_biomass: np.ndarray) -> np.ndarray:
            areas = np.exp(log_biomass) @ members.T
            return areas / areas.sum(axis=-1, keepdims=True)

        draws = of(end_to_end(self.log_biomass))
        spread = draws.std(axis=0, ddof=1)
        return Summary(of(self.medians.log_biomass), spread, *_interval(draws, level))

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of the parameters and of log biomass."""
        return np.median(end_to_end(self.value), axis=0), self.medians.log_biomass

    def in_year(self, year: int) -> "Draws":
        return self.part(slice(year, year + 1))

    def part(self, years: slice) -> "Draws":
        medians = self.medians.in_years(years)
        return replace(self, log_biomass=self.log_biomass[..., years, :], known_medians=medians)

    def with_exact_medians(self, states: np.ndarray) -> "Draws":
        return replace(self, known_medians=Medians(states, np.zeros((1, *states.shape))))

    def mapped(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Draws":
        """Draws whose states are `function` of batches of these parameters and states."""
        (values, states), errors = self.point(), self.medians.errors
        errors = np.vstack([0 * errors[:1], errors])
        centre, *moved = function(np.tile(values, (len(errors), 1)), states + errors)
        drawn = function(*self.pooled()).reshape(*self.value.shape[:2], *centre.shape)
        return Draws(self.value, drawn, known_medians=Medians(centre, np.array(moved) - centre))

    def followed_by(self, later: Any) -> "Draws":
        """With the years of other draws."""
        pairs = zip(self.medians, later.medians, strict=True)
        medians = Medians(*(np.concatenate(both, -2) for both in pairs))
        states = np.concatenate([self.log_biomass, later.log_biomass], axis=2)
        return replace(self, log_biomass=states, known_medians=medians)

    def chance_below(self, year: int, totals: np.ndarray) -> np.ndarray:
        draws = np.exp(end_to_end(self.log_biomass)[:, year]).sum(axis=1)
        return (draws[:, None] < totals).mean(axis=0)
