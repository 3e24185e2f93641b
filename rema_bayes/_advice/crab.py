"""The Tier 4 rule for crab, whose fishing rate falls when biomass is below its reference mean."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, listed
from .._spec.harvest_rule import Season
from .._spec.spec import Stock

# These are ratios of biomass to its reference: where the fishery closes, and where the sloping
# rate would reach zero.
_CLOSED, _INTERCEPT = 0.25, 0.1
_HALVINGS = 50  # steps of the bisection that finds the fishing rate


class Outcome(NamedTuple):
    """What the crab rule gives in one year.

    Each array has the shape of the biomass that was given, without its axis of years.
    """

    rate: np.ndarray  # F_OFL
    caught: np.ndarray  # the OFL over biomass at the survey
    biomass: np.ndarray  # at mating if there is a season, and otherwise at the survey
    reference: np.ndarray  # B_ref, the mean of that biomass in the reference years

    @property
    def ratio(self) -> np.ndarray:
        """Biomass over its reference level, B / B_ref."""
        return self.biomass / self.reference


def _slope(ratio: np.ndarray) -> np.ndarray:
    """Compute F_OFL over M from B / B_ref, for a fishery that is open."""
    return np.minimum((ratio - _INTERCEPT) / (1 - _INTERCEPT), 1)


class CrabRule(NamedTuple):
    """The crab rule of one stock, with its reference years, fishing season and recorded catches.

    Its methods take `totals`, total biomass at the survey, as (..., year), and M as (...).
    """

    reference: Sequence[int]  # the positions of the reference years among the stock's
    season: Season | None
    catches: np.ndarray  # (year,), NaN where there is no record

    @classmethod
    def of(cls, stock: Stock, years: Sequence[int] = ()) -> "CrabRule":
        """Make a stock's rule, with any `years` in place of its own reference years."""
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
        """Compute the biomass that the rule judges in every year, as (..., year).

        With a season it is that at mating, after the year's catch, and a year with no record is
        taken to have had no catch. With no season it is that at the survey.
        """
        if self.season is None:
            return totals
        mortality = np.asarray(mortality)[..., None]
        left = totals * np.exp(-mortality * self.season.to_fishery) - np.nan_to_num(self.catches)
        return np.maximum(left, 1e-9 * totals) * np.exp(-mortality * self.season.to_mating)

    def in_year(self, totals: np.ndarray, year: int, mortality: Any) -> Outcome:
        """Apply the rule in the year at position `year`, supposing that its OFL is caught."""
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
        """Find the fishing rate that takes a given fraction of the catch at `rate`."""
        if self.season is None:
            return fraction * rate
        discards = self.season.discards
        return max(0.0, -float(np.log1p(discards - fraction * (discards - np.expm1(-rate)))))
