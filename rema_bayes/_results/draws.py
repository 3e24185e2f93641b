"""The result of sampling, and its summaries."""

from dataclasses import dataclass, field

import numpy as np

from .estimate import Summary


def _pooled(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _summary(draws: np.ndarray, spread: np.ndarray, level: float) -> Summary:
    median, lower, upper = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return Summary(median, spread, lower, upper)


@dataclass(frozen=True, eq=False)
class Draws:
    value: np.ndarray  # (chain, draw, parameter)
    log_biomass: np.ndarray  # (chain, draw, year, stratum)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    log_likelihood: np.ndarray | None = None  # (chain, draw, observation)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Parameters and states, with the chains end to end."""
        return _pooled(self.value), _pooled(self.log_biomass)

    def parameters(self, level: float) -> Summary:
        draws = _pooled(self.value)
        return _summary(draws, (draws - draws[0]).std(axis=0, ddof=1), level)

    def sums(
        self,
        weights: np.ndarray,
        level: float,
        scaled_by: np.ndarray | None = None,
        add_up: bool = False,
    ) -> Summary:
        """As `Estimate.sums`."""
        values, states = self.pooled()
        draws = np.exp(states) @ weights.T
        if scaled_by is not None:
            draws *= np.pad(values, [(0, 0), (0, 1)], constant_values=1.0)[:, None, scaled_by]
        draws = draws.sum(axis=-1, keepdims=True) if add_up else draws
        return _summary(draws, np.log(draws).std(axis=0, ddof=1), level)

    def shares(self, members: np.ndarray, level: float) -> Summary:
        """The estimate is the mean, so that shares sum to one."""
        areas = np.exp(_pooled(self.log_biomass)) @ members.T
        draws = areas / areas.sum(axis=-1, keepdims=True)
        return _summary(draws, draws.std(axis=0, ddof=1), level)._replace(
            estimate=draws.mean(axis=0)
        )

    def in_year(self, year: int) -> "Draws":
        return Draws(self.value, self.log_biomass[:, :, year : year + 1])

    def chance_below(self, year: int, totals: np.ndarray) -> np.ndarray:
        draws = np.exp(_pooled(self.log_biomass)[:, year]).sum(axis=1)
        return (draws[:, None] < totals).mean(axis=0)
