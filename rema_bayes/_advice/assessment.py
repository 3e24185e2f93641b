"""The subject of catch advice: one fit, or a complex of several that are managed together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._base import options as _options
from .._base.errors import InputError, unknown
from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate
from .._results import tables
from .._results.fitted import Fitted, by_distinct_names, given_fits, record_of
from .._results.projection import project_fit
from .._results.tables import Result
from .._spec.harvest_rule import TIER_5_BUFFER, parse_buffer, parse_mortality
from .._spec.spec import Stock
from .._spec.tier_6 import CatchRule
from .basis import BASIS, on_basis, parse_basis
from .catch_areas import CatchAreas
from .crab import CrabRule
from .mortality import (
    Mortality,
    drawn_mortality,
    draws_of_states,
    median_mortality,
    times_factors,
    times_mortality,
)
from .status import as_draws

ON_NO_SCALE = (
    "A relative index has no scale: it shows how the stock has changed, but not how large it is. "
    'For catch advice, fit a survey of absolute biomass, and remove unit = "relative".'
)


@dataclass(frozen=True, eq=False)
class Assessment:
    """One fit, or a complex of several, with the settings from which its advice is given.

    `stock` describes the whole, and `fits` holds the fits by their labels. The strata of a complex
    are those of all its fits.
    """

    stock: Stock
    fits: Mapping[str, Fitted]
    # For a complex, each stratum's position among those of all its fits. None for a single fit.
    order: Sequence[int] | None = None
    given_mortality: Mapping[str, Any] = field(default_factory=dict)  # M that overrides a fit's
    keeps_each_buffer: bool = False  # each fit keeps its own, as Tier 4 rates need
    tier_6: Mapping[str, CatchRule] = field(default_factory=dict)  # members with no survey
    tier_6_buffer: float = TIER_5_BUFFER
    areas_of_complex: CatchAreas | None = None

    @classmethod
    def of(cls, fit: Fitted) -> "Assessment":
        """Make the assessment of a single fit."""
        return cls(fit.stock, {fit.stock.name: fit})

    @property
    def is_complex(self) -> bool:
        return self.order is not None

    @property
    def method(self) -> str:
        """The method of fitting, or the fits' different methods joined by "and"."""
        return " and ".join(dict.fromkeys(fit.method for fit in self.fits.values()))

    def catch_areas(self, stock: Stock, split: Any = None) -> CatchAreas:
        """Give the areas that get a catch, with weights over the strata of `stock`.

        A `split` takes the place of a single fit's own. In a complex it acts after each member's
        own, and `stock` is not used.
        """
        if self.areas_of_complex is not None:
            return self.areas_of_complex.divided(split)
        return CatchAreas.of(stock).divided(stock.rule.split if split is None else split)

    @property
    def only_fit(self) -> Fitted | None:
        """The fit of a single stock, or None for a complex."""
        return None if self.is_complex else next(iter(self.fits.values()))

    def member(self, label: str) -> "Assessment":
        """Make the assessment of one fit alone, with any M and buffer that the complex gave it."""
        fit = self.fits[label]
        stock = replace(fit.stock, buffer=1 - self.abc_fractions()[label])
        if label in self.given_mortality:
            stock = replace(stock, natural_mortality=parse_mortality(self.given_mortality[label]))
        return Assessment.of(replace(fit, stock=stock))

    def with_basis(self, basis: Any) -> "Assessment":
        """Make the same assessment with another basis for sharing catch, if one is given."""
        if basis is None:
            return self
        if self.is_complex and basis != "biomass":
            raise InputError(
                "basis: a complex's catch is always apportioned by biomass times M. Remove `basis`."
            )
        return replace(self, stock=replace(self.stock, rule=self.stock.rule._replace(basis=basis)))

    def until(self, year: int | None) -> "Assessment":
        """Project the assessment to a given year, if it ends earlier."""
        if year is None or _options.whole("year", year, 0, 9999) <= self.stock.years[-1]:
            return self
        fits = {label: project_fit(fit, year) for label, fit in self.fits.items()}
        years = [y for y in next(iter(fits.values())).stock.years if y >= self.stock.years[0]]
        return replace(self, stock=replace(self.stock, years=years), fits=fits)

    @cached_property
    def basis(self) -> dict[str, float]:
        """The weight of each survey in sharing out catch, which is empty for biomass alone."""
        return parse_basis(self.stock, self.stock.rule.basis)

    @property
    def catch_stock(self) -> Stock:
        """The stock whose strata are those of `catch_weights` and `limits`.

        When catch is shared on an index, each area is a single stratum.
        """
        areas: dict[str, tuple[str, ...]] = {area: (area,) for area in self.stock.areas}
        return replace(self.stock, areas=areas) if self.basis else self.stock

    @property
    def last_surveyed(self) -> int:
        """The last year in which any of the fits has a survey."""
        return max(fit.stock.last_surveyed for fit in self.fits.values())

    @property
    def has_mortality(self) -> bool:
        """True if the stock has a scale, and every fit has an M or F_OFL to give advice from."""
        return not self.stock.is_relative and all(
            fit.stock.rule.f_ofl
            or self.given_mortality.get(label, fit.stock.natural_mortality) is not None
            for label, fit in self.fits.items()
        )

    @cached_property
    def biomass(self) -> Result:
        """The estimate or draws of log biomass, by year and stratum, of the whole assessment."""
        if not self.is_complex:
            return next(iter(self.fits.values())).result
        return self._multiply_and_join(dict.fromkeys(self.fits, 1.0), self.stock.years)

    def biomass_table(self, by: str, level: float = 0.95, interval: str = "delta") -> pd.DataFrame:
        """Make the table of biomass that users see, wherever it is shown.

        It includes any years of zeros, which are not fitted.
        """
        table = tables.biomass(self.stock, self.biomass, by, level, interval)
        return fit.kind.finish_biomass(fit, table, by) if (fit := self.only_fit) else table

    @cached_property
    def catch_weights(self) -> Result:
        """The amounts, by year and stratum, in proportion to which catch is shared.

        For one fit they are biomass, divided on any basis. For a complex they are each fit's
        biomass times its median OFL rate, and times its ABC fraction if each keeps its buffer.
        """
        if not self.is_complex:
            return self._divide_on_basis(None)
        medians = {label: median_mortality(rate) for label, rate in self.mortality().items()}
        fractions = self.abc_fractions() if self.keeps_each_buffer else None
        return self._multiply_and_join(medians, self.stock.years, fractions)

    def _divide_on_basis(self, draws: Draws | None) -> Result:
        """Divide a single fit's biomass on its basis, or do so for `draws` from that fit.

        Any `draws` are as inference has them. With no basis, biomass stays by stratum.
        """
        (fit,) = self.fits.values()
        if not self.basis:
            return draws.part(slice(len(fit.stock.years))) if draws else fit.result
        if draws and draws is not fit.raw_result:  # from a Laplace fit, so keep its estimates
            weighted = on_basis(fit.problem(BASIS), draws, self.basis)
            assert isinstance(weighted, Draws)
            return weighted.with_exact_medians(self.catch_weights.point()[1])
        if fit.stored.basis is not None and self.stock.rule.basis == fit.stock.rule.basis:
            return fit.stored.basis.part(slice(len(fit.stock.years)))
        return on_basis(fit.problem(BASIS), fit.raw_result, self.basis)

    def abc_fractions(self, buffer: Any = None) -> dict[str, float]:
        """Give each fit's max ABC as a fraction of its OFL. Any `buffer` applies to all fits."""
        if buffer is None and self.keeps_each_buffer:
            return {label: 1 - fit.stock.buffer for label, fit in self.fits.items()}
        buffer = self.stock.buffer if buffer is None else parse_buffer(buffer)
        return dict.fromkeys(self.fits, 1 - buffer)

    def tier_6_fraction(self, buffer: Any = None) -> float:
        """Give the max ABC of Tier 6 members as a fraction of their OFL."""
        return 1 - (self.tier_6_buffer if buffer is None else parse_buffer(buffer))

    def mortality(self, given: Any = None) -> dict[str, Mortality]:
        """Give the rate from which each fit's OFL is set: M, or the F_OFL of Tier 4 groundfish.

        `given` is an M that overrides the model's. For a complex it is a dict by the fits' names.
        """
        if self.stock.is_relative:
            raise InputError(f"{self.stock.name}: has no OFL. {ON_NO_SCALE}")
        by_fit = (
            mortality_by_fit(given, self.fits)
            if self.is_complex
            else dict.fromkeys(self.fits, given)
        )
        rate_by_fit = {}
        for label, fit in self.fits.items():
            if fit.stock.rule.f_ofl and by_fit.get(label) is not None:
                raise InputError(
                    f"{fit.stock.name}: this model's OFL comes from its f_ofl, so "
                    "natural_mortality has no effect. Remove one of the two."
                )
            rates = by_fit.get(label), self.given_mortality.get(label), fit.stock.natural_mortality
            rate = next((rate for rate in (fit.stock.rule.f_ofl, *rates) if rate is not None), None)
            if rate is None:
                raise self._lacking_mortality(label)
            rate_by_fit[label] = parse_mortality(rate)
        return rate_by_fit

    def _lacking_mortality(self, label: str) -> InputError:
        remedy = "Pass natural_mortality, or set it under [harvest] in the model."
        if self.is_complex:
            remedy = (
                "Set harvest.natural_mortality in this member's own model, or in its section of "
                "the complex's model file. Or give rb.Complex a natural_mortality for each member."
            )
        return InputError(f"{label}: advice needs natural mortality. {remedy}")

    def limits(
        self,
        mortality: Mapping[str, Mortality],
        year: int,
        fractions: Mapping[str, float] | None = None,
    ) -> Result:
        """Compute the OFL by stratum in one year, or each fit's fraction of it.

        Parameters
        ----------
        mortality
            Each fit's OFL rate, by its label.
        year
            The position of the year among the stock's.
        fractions
            Each fit's factor on its OFL, such as those of `abc_fractions`. The default is 1.

        Returns
        -------
        Result
            The logs of the limits, with one year and the strata of `catch_stock`.
        """
        if self.is_complex:
            return self._multiply_and_join(mortality, self.stock.years[year : year + 1], fractions)
        ((label, fit),) = self.fits.items()
        rate, that_year = mortality[label], slice(year, year + 1)
        factor = (fractions or {}).get(label, 1.0)
        if not fit.stock.rule.reference_years:
            return times_mortality(self.catch_weights, that_year, rate, 0, factor)
        # The crab rule's rate depends on biomass, so it is worked out for each draw.
        rule, draws = CrabRule.of(fit.stock), self._draws.part(slice(len(fit.stock.years)))
        totals, estimates = (np.exp(s[1]).sum(axis=-1) for s in (draws.pooled(), draws.point()))
        drawn = rule.in_year(totals, year, drawn_mortality(rate, len(totals))).caught
        estimate = rule.in_year(estimates, year, median_mortality(rate)).caught
        biomass = times_mortality(self._divide_on_basis(self._draws), that_year, 1.0, 0, factor)
        return times_factors(biomass, drawn, float(estimate))

    @cached_property
    def _draws(self) -> Draws:
        return as_draws(next(iter(self.fits.values())))

    def _multiply_and_join(
        self,
        mortality: Mapping[str, Mortality],
        years: Sequence[int],
        factors: Mapping[str, float] | None = None,
    ) -> Result:
        """Multiply each fit's biomass by its rate and any factor, and join the fits' strata.

        `years` are consecutive calendar years.
        """
        parts = []
        for stream, (label, fit) in enumerate(self.fits.items()):
            span = slice(fit.stock.years.index(years[0]), fit.stock.years.index(years[-1]) + 1)
            factor = (factors or {}).get(label, 1.0)
            parts.append(times_mortality(fit.result, span, mortality[label], stream, factor))
        return parts[0] if self.order is None else side_by_side(parts, self.order)


def mortality_by_fit(given: Any, fits: Mapping[str, Fitted]) -> dict[str, Any]:
    """Check that natural mortalities are keyed by the names of a complex's fits, and give them."""
    by_fit = _options.section("natural_mortality (by the fits' names)", given)
    for label in by_fit:
        if label not in fits:
            raise unknown("natural_mortality", "fit", label, fits)
    return by_fit


class HoldsAssessment:
    """The base class of the fits and complexes that users hold, each around an `Assessment`."""

    _assessment: Assessment


def assessment_of(held: Any) -> Assessment:
    """Get the assessment of a fit or complex, whether given as users hold it or as a record."""
    held = held._assessment if isinstance(held, HoldsAssessment) else held
    return held if isinstance(held, Assessment) else Assessment.of(record_of(held))


def named_assessments(given: Any) -> dict[str, Assessment]:
    """Get the assessments, by distinct names, of one fit or complex, or a list or dict of them."""
    fits_by_key = given_fits(given, HoldsAssessment, Assessment)
    return by_distinct_names(given, {key: assessment_of(each) for key, each in fits_by_key.items()})


def side_by_side(results: Sequence[Result], order: Sequence[int]) -> Result:
    """Join the results of independent stocks into one result that has all their strata.

    They must have the same years, and be all Laplace estimates or all draws. `order` gives the
    position of each new stratum among the stocks' strata laid end to end.
    """
    if estimates := [result for result in results if isinstance(result, Estimate)]:
        states = np.concatenate([estimate.states for estimate in estimates], axis=1)
        by_year = zip(*(estimate.state_covariance() for estimate in estimates), strict=True)
        covariance = np.array([block_diag(*of_stocks) for of_stocks in by_year])
        return Estimate.of_states(states[:, order], covariance[:, order][:, :, order])
    parts = [result.states[0] for result in results]
    count, random = max(map(len, parts)), np.random.default_rng(0)
    # Fits with one seed have related draws, so they are paired at random.
    paired = [part[random.permutation(count) % len(part)] for part in parts]
    medians = _join_medians([result.medians for result in results if isinstance(result, Draws)])
    medians = Medians(*(array[..., order] for array in medians))
    return draws_of_states(np.concatenate(paired, axis=2)[..., order], medians)


def _join_medians(parts: Sequence[Medians]) -> Medians:
    """Join the medians of several stocks, as the strata of one.

    Each stock's Monte Carlo errors go in batches of their own, since the stocks are independent.
    """
    median = np.concatenate([part.states for part in parts], axis=1)
    errors, before = [], 0
    for part in parts:
        after = median.shape[1] - before - part.errors.shape[2]
        errors.append(np.pad(part.errors, [(0, 0), (0, 0), (before, after)]))
        before += part.errors.shape[2]
    return Medians(median, np.concatenate(errors))
