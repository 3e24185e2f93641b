"""Tier 4 for crab: a fishing rate that slopes with biomass over its mean in reference years."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, listed
from .._spec.harvest_rule import Season
from .._spec.spec import Stock

_CLOSED, _INTERCEPT = 0.25, 0.1
_HALVINGS = 50  # of the range in which the fishing rate lies


class Outcome(NamedTuple):
    """Of the rule in one year. Each has the shape of the biomass given, without its years."""

    rate: np.ndarray  # F_OFL
    caught: np.ndarray  # the OFL over biomass at the survey
    biomass: np.ndarray  # that is judged: at the survey, or with a season at mating
    reference: np.ndarray

    @property
    def ratio(self) -> np.ndarray:
        return self.biomass / self.reference


def _slope(ratio: np.ndarray) -> np.ndarray:
    """F_OFL over M, while the fishery is open."""
    return np.minimum((ratio - _INTERCEPT) / (1 - _INTERCEPT), 1)


class CrabRule(NamedTuple):
    """Its methods take total biomass at the survey as (..., year), and M as (...)."""

    reference: Sequence[int]  # positions in the years
    season: Season | None
    catches: np.ndarray  # (year,), NaN where there is no record

    @classmethod
    def of(cls, stock: Stock, years: Sequence[int] = ()) -> "CrabRule":
        years = years or stock.rule.reference_years
        if outside := [year for year in years if year not in stock.years]:
            raise InputError(
                f"reference_years: {listed(outside, 6)} are outside the model's years, "
                f"{stock.years[0]} to {stock.years[-1]}. Choose other years, or change start_year."
            )
        catches = np.full(len(stock.years), np.nan)
        if stock.rule.catches is not None:
            catches = stock.rule.catches.of_stock()["catch"].reindex(stock.years).to_numpy()
        return cls([stock.years.index(year) for year in years], stock.rule.season, catches)

    def after_recorded_catches(self, totals: np.ndarray, mortality: Any) -> np.ndarray:
        """The biomass that is judged, in every year. A year with no record had no catch."""
        if self.season is None:
            return totals
        mortality = np.asarray(mortality)[..., None]
        left = totals * np.exp(-mortality * self.season.to_fishery) - np.nan_to_num(self.catches)
        return np.maximum(left, 1e-9 * totals) * np.exp(-mortality * self.season.to_mating)

    def in_year(self, totals: np.ndarray, year: int, mortality: Any) -> Outcome:
        """If the OFL is caught in the year at this position."""
        reference = self.after_recorded_catches(totals, mortality)[..., self.reference].mean(
            axis=-1
        )
        surveyed = totals[..., year]
        if self.season is None:
            ratio = surveyed / reference
            rate = mortality * np.where(ratio > _CLOSED, _slope(ratio), 0.0)
            return Outcome(rate, rate, surveyed, reference)

        to_fishery, to_mating, discards = self.season
        unfished = surveyed * np.exp(-mortality * (to_fishery + to_mating))

        def at_mating(rate: np.ndarray) -> np.ndarray:
            return unfished * (np.exp(-rate) - discards)

        # The rate lowers biomass at mating, which lowers the rate, so they are solved together.
        # No rate is allowed that would itself close the fishery.
        low, high = np.zeros_like(reference), mortality + np.zeros_like(reference)
        for _ in range(_HALVINGS):
            ratio = at_mating(middle := (low + high) / 2) / reference
            is_allowed = (ratio > _CLOSED) & (middle <= mortality * _slope(ratio))
            low, high = np.where(is_allowed, middle, low), np.where(is_allowed, high, middle)
        caught = np.exp(-mortality * to_fishery) * (discards - np.expm1(-low))
        return Outcome(low, caught, at_mating(low), reference)

    def rate_for(self, rate: float, fraction: float) -> float:
        """The fishing rate that takes a fraction of the catch at `rate`."""
        if self.season is None:
            return fraction * rate
        discards = self.season.discards
        return max(0.0, -float(np.log1p(discards - fraction * (discards - np.expm1(-rate)))))
