"""The result of sampling, and its summaries."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .estimate import Summary
from .medians import Medians, medians_of_draws


def _pooled(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _interval(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


@dataclass(frozen=True, eq=False)
class Draws:
    value: np.ndarray  # (chain, draw, parameter)
    log_biomass: np.ndarray  # (chain, draw, year, stratum)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    log_likelihood: np.ndarray | None = None  # (chain, draw, observation)
    known_medians: Medians | None = None  # better than those of the draws alone
    unconstrained: np.ndarray | None = None  # of a user's program: `value` as it was sampled

    def as_inferred(self) -> "Draws":
        return self if self.unconstrained is None else replace(self, value=self.unconstrained)

    @cached_property
    def medians(self) -> Medians:
        return self.known_medians or medians_of_draws(self.log_biomass)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and states, with the chains end to end."""
        return _pooled(self.value), _pooled(self.log_biomass)

    def thinned(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and states of `count` draws, evenly spaced."""
        values, states = self.pooled()
        chosen = np.arange(count) * len(values) // count
        return values[chosen], states[chosen]

    def parameters(self, level: float) -> Summary:
        draws = _pooled(self.value)
        spread = (draws - draws[0]).std(axis=0, ddof=1)
        return Summary(np.median(draws, axis=0), spread, *_interval(draws, level))

    def sums(
        self,
        weights: np.ndarray,
        level: float,
        scaled_by: np.ndarray | None = None,
        add_up: bool = False,
    ) -> Summary:
        """As `Estimate.sums`. The estimate is the sum of the strata's medians.

        The median of a sum would rise as its parts grew uncertain, so skipping surveys would pay.
        """
        values, states = self.pooled()
        draws, estimate = np.exp(states) @ weights.T, np.exp(self.medians.log_biomass) @ weights.T
        if scaled_by is not None:
            scales = np.pad(values, [(0, 0), (0, 1)], constant_values=1.0)[:, None, scaled_by]
            draws, estimate = draws * scales, estimate * np.median(scales, axis=0)
        if add_up:
            draws, estimate = (array.sum(axis=-1, keepdims=True) for array in (draws, estimate))
        return Summary(estimate, np.log(draws).std(axis=0, ddof=1), *_interval(draws, level))

    def median_of_sums(self, weights: np.ndarray) -> np.ndarray:
        return np.median(np.exp(_pooled(self.log_biomass)) @ weights.T, axis=0)

    def shares(self, members: np.ndarray, level: float) -> Summary:
        """The estimates are the ratios of those of `sums`."""

        def of(log_biomass: np.ndarray) -> np.ndarray:
            areas = np.exp(log_biomass) @ members.T
            return areas / areas.sum(axis=-1, keepdims=True)

        draws = of(_pooled(self.log_biomass))
        spread = draws.std(axis=0, ddof=1)
        return Summary(of(self.medians.log_biomass), spread, *_interval(draws, level))

    def point(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of the parameters and of log biomass."""
        return np.median(_pooled(self.value), axis=0), self.medians.log_biomass

    def in_year(self, year: int) -> "Draws":
        own = slice(year, year + 1)
        medians = self.medians.in_years(own)
        return Draws(self.value, self.log_biomass[:, :, own], known_medians=medians)

    def chance_below(self, year: int, totals: np.ndarray) -> np.ndarray:
        draws = np.exp(_pooled(self.log_biomass)[:, year]).sum(axis=1)
        return (draws[:, None] < totals).mean(axis=0)
