"""What advice is given for: one fit, or a complex of several that are managed together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._base import options as _options
from .._base.errors import InputError, listed, unknown
from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate
from .._priors.density import quantiles
from .._priors.families import Prior
from .._read.units import unit_named
from .._results import tables
from .._results.fitted import Fitted, named_records
from .._results.projection import projected
from .._results.tables import Result
from .._spec.harvest_rule import Rule, parse_buffer, parse_mortality
from .._spec.parameters import partition
from .._spec.spec import Stock, named_areas
from .basis import BASIS, on_basis, parse_basis
from .status import as_draws, rate_factor, ratios, reference_positions

Mortality = float | Prior
ON_NO_SCALE = (
    "A relative index has no scale, so says how the stock has changed, but not how large it is. "
    'For catch advice, fit a survey of absolute biomass, and remove unit = "relative".'
)


@dataclass(frozen=True, eq=False)
class Assessment:
    stock: Stock
    fits: Mapping[str, Fitted]
    order: Sequence[int] | None = None  # of a complex: its strata among those of its fits
    given_mortality: Mapping[str, Any] = field(default_factory=dict)  # in place of the models'
    keeps_each_buffer: bool = False  # for each fit of a complex, as Tier 4 rates need

    @classmethod
    def of(cls, fit: Fitted) -> "Assessment":
        return cls(fit.stock, {fit.stock.name: fit})

    @property
    def is_complex(self) -> bool:
        return self.order is not None

    def with_basis(self, basis: Any) -> "Assessment":
        if basis is None:
            return self
        if self.is_complex and basis != "biomass":
            raise InputError("basis: a complex is apportioned on biomass times M. Remove `basis`.")
        return replace(self, stock=replace(self.stock, rule=self.stock.rule._replace(basis=basis)))

    def until(self, year: int | None) -> "Assessment":
        """Projected to that year, if it ends earlier."""
        if year is None or _options.whole("year", year, 0, 9999) <= self.stock.years[-1]:
            return self
        fits = {label: projected(fit, year) for label, fit in self.fits.items()}
        years = [y for y in next(iter(fits.values())).stock.years if y >= self.stock.years[0]]
        return replace(self, stock=replace(self.stock, years=years), fits=fits)

    @cached_property
    def basis(self) -> dict[str, float]:
        return parse_basis(self.stock, self.stock.rule.basis)

    @property
    def catch_stock(self) -> Stock:
        """Whose strata are those of `catch_weights` and `limits`."""
        areas: dict[str, tuple[str, ...]] = {area: (area,) for area in self.stock.areas}
        return replace(self.stock, areas=areas) if self.basis else self.stock

    @property
    def last_surveyed(self) -> int:
        return max(fit.stock.last_surveyed for fit in self.fits.values())

    @property
    def has_mortality(self) -> bool:
        """Whether there is a rate from which to give catch advice."""
        return not self.stock.is_relative and all(
            fit.stock.rule.f_ofl
            or self.given_mortality.get(label, fit.stock.natural_mortality) is not None
            for label, fit in self.fits.items()
        )

    @cached_property
    def biomass(self) -> Result:
        if not self.is_complex:
            return next(iter(self.fits.values())).result
        return self._times(dict.fromkeys(self.fits, 1.0), self.stock.years)

    def biomass_table(self, by: str, level: float = 0.95, interval: str = "delta") -> pd.DataFrame:
        """As users see it, wherever it is shown: with any years of zeros, which are not fitted."""
        table = tables.biomass(self.stock, self.biomass, by, level, interval)
        fit = next(iter(self.fits.values()))
        if fit.spatial and not self.is_complex:
            return fit.spatial.finish_biomass(fit, table, by)
        return table

    @cached_property
    def catch_weights(self) -> Result:
        """What catch is shared in proportion to."""
        if not self.is_complex:
            return self._on_basis(None)
        medians = {label: median_mortality(rate) for label, rate in self.mortality().items()}
        fractions = self.abc_fractions() if self.keeps_each_buffer else None
        return self._times(medians, self.stock.years, fractions)

    def _on_basis(self, draws: Draws | None) -> Result:
        """Of the one fit, or of these draws from it."""
        (fit,) = self.fits.values()
        if not self.basis:
            return draws.part(slice(len(fit.stock.years))) if draws else fit.result
        if draws and draws is not fit.inferred:  # from a Laplace fit, whose estimates stand
            found = on_basis(fit.problem(BASIS), draws, self.basis)
            assert isinstance(found, Draws)
            return found.with_exact_medians(self.catch_weights.point()[1])
        if BASIS in fit.saved and self.stock.rule.basis == fit.stock.rule.basis:
            return fit.saved[BASIS].part(slice(len(fit.stock.years)))
        return on_basis(fit.problem(BASIS), fit.inferred, self.basis)

    def abc_fractions(self, buffer: Any = None) -> dict[str, float]:
        """Each fit's max ABC over its OFL."""
        if buffer is None and self.keeps_each_buffer:
            return {label: 1 - fit.stock.buffer for label, fit in self.fits.items()}
        buffer = self.stock.buffer if buffer is None else parse_buffer(buffer)
        return dict.fromkeys(self.fits, 1 - buffer)

    def mortality(self, given: Any = None) -> dict[str, Mortality]:
        """Each fit's OFL rate: M, or Tier 4's own. A complex takes `given` by the fits' names."""
        if self.stock.is_relative:
            raise InputError(f"{self.stock.name}: has no OFL. {ON_NO_SCALE}")
        by_fit = _by_fit(given, self.fits) if self.is_complex else dict.fromkeys(self.fits, given)
        found = {}
        for label, fit in self.fits.items():
            if fit.stock.rule.f_ofl and by_fit.get(label) is not None:
                raise InputError(
                    f"{fit.stock.name}: its OFL is from f_ofl, so natural_mortality has no effect. "
                    "Remove one of the two."
                )
            rates = by_fit.get(label), self.given_mortality.get(label), fit.stock.natural_mortality
            rate = next((rate for rate in (fit.stock.rule.f_ofl, *rates) if rate is not None), None)
            if rate is None:
                raise InputError(
                    f"{fit.stock.name}: advice needs natural mortality. Pass natural_mortality, "
                    "or set it under [harvest] in the model."
                )
            found[label] = parse_mortality(rate)
        return found

    def limits(
        self,
        mortality: Mapping[str, Mortality],
        year: int,
        fractions: Mapping[str, float] | None = None,
    ) -> Result:
        """The OFL, or each fit's fraction of it, by stratum in the one year at this position."""
        if self.is_complex:
            return self._times(mortality, self.stock.years[year : year + 1], fractions)
        ((label, fit),) = self.fits.items()
        rate, that_year = mortality[label], slice(year, year + 1)
        factor = (fractions or {}).get(label, 1.0)
        if not fit.stock.rule.reference_years:
            return times_mortality(self.catch_weights, that_year, rate, 0, factor)
        # The rate slopes with biomass, so it is as uncertain as biomass is.
        reference = reference_positions(fit, fit.stock.rule.reference_years)
        draws = self._draws.part(slice(len(fit.stock.years)))
        drawn = rate_factor(ratios(draws.pooled()[1], reference)[:, year])
        estimate = rate_factor(ratios(draws.point()[1], reference)[year])
        at_full_rate = times_mortality(self._on_basis(self._draws), that_year, rate, 0, factor)
        return times_factors(at_full_rate, drawn, float(estimate))

    @cached_property
    def _draws(self) -> Draws:
        return as_draws(next(iter(self.fits.values())))

    def _times(
        self,
        mortality: Mapping[str, Mortality],
        years: Sequence[int],
        factors: Mapping[str, float] | None = None,
    ) -> Result:
        parts = []
        for stream, (label, fit) in enumerate(self.fits.items()):
            span = slice(fit.stock.years.index(years[0]), fit.stock.years.index(years[-1]) + 1)
            factor = (factors or {}).get(label, 1.0)
            parts.append(times_mortality(fit.result, span, mortality[label], stream, factor))
        return parts[0] if self.order is None else side_by_side(parts, self.order)


def complex_of(
    fits: Mapping[str, Fitted], natural_mortality: Any, areas: Any, buffer: Any, name: Any
) -> Assessment:
    stocks = {label: fit.stock for label, fit in fits.items()}
    if relative := [label for label, stock in stocks.items() if stock.is_relative]:
        raise InputError(f"fits: {listed(relative)} cannot be added to others. {ON_NO_SCALE}")
    kinds = {"nuts" if fit.method == "nuts" else "Laplace" for fit in fits.values()}
    _require_one("fits", "kinds of fit", kinds)
    units = {unit_named(stock.unit) or stock.unit for stock in stocks.values()}
    _require_one("fits", "units", units, "Convert their tables to one with `scale`.")
    if apart := [
        n for n, s in stocks.items() if s.rule.reference_years or parse_basis(s, s.rule.basis)
    ]:
        raise InputError(
            f"fits: {listed(apart)} sets reference_years or basis, which a complex cannot add up. "
            "Remove that from its model, or advise on it alone."
        )
    if gapped := [n for n, s in stocks.items() if s.years[-1] - s.years[0] >= len(s.years)]:
        raise InputError(
            f"fits: {listed(gapped)} has no estimate between its surveys. Give its "
            "spatial.index(fit) to rb.Model, and use that fit."
        )
    keeps_each_buffer = buffer is None and any(stock.rule.f_ofl for stock in stocks.values())
    if buffer is None and not keeps_each_buffer:
        _require_one("buffer", "buffers", {stock.buffer for stock in stocks.values()})
    if len({stock.years[-1] for stock in stocks.values()}) > 1:
        raise InputError(
            f"fits: they end in {listed(stock.years[-1] for stock in stocks.values())}, so the "
            "advice would be for an old year. Give their models the same end_year."
        )
    first = next(iter(stocks.values()))
    whole = Stock(
        name=_options.text("name", name),
        unit=first.unit,
        years=range(max(stock.years[0] for stock in stocks.values()), first.years[-1] + 1),
        areas=_joined_areas(stocks, areas),
        parameters=[],
        natural_mortality=None,
        buffer=first.buffer if buffer is None else parse_buffer(buffer),
        rule=Rule(),
        notices=[],
        reading=[f"{label}: {line}" for label, stock in stocks.items() for line in stock.reading],
    )
    strata = [f"{label}: {name}" for label, stock in stocks.items() for name in stock.strata]
    order = [strata.index(stratum) for stratum in whole.strata]
    return Assessment(whole, fits, order, _by_fit(natural_mortality, fits), keeps_each_buffer)


def _joined_areas(stocks: Mapping[str, Stock], areas: Any) -> dict[str, tuple[str, ...]]:
    areas_of_fits = list(dict.fromkeys(area for stock in stocks.values() for area in stock.areas))
    given = named_areas(areas) or {area: [area] for area in areas_of_fits}
    return {
        name: tuple(
            f"{label}: {stratum}"
            for label, stock in stocks.items()
            for area in members
            for stratum in stock.areas.get(area, ())
        )
        for name, members in partition("areas", given, areas_of_fits, {}).items()
    }


def _by_fit(natural_mortality: Any, fits: Mapping[str, Fitted]) -> dict[str, Any]:
    given = _options.section("natural_mortality (by the fits' names)", natural_mortality)
    for label in given:
        if label not in fits:
            raise unknown("natural_mortality", "fit", label, fits)
    return given


def _require_one(place: str, what: str, found: set[Any], remedy: str = "Use one for all.") -> None:
    if len(found) > 1:
        raise InputError(
            f"{place}: the fits have different {what}: {listed(sorted(found))}. {remedy}"
        )


class HoldsAssessment:
    """A fit or a complex, as users hold it."""

    _assessment: Assessment


def named_assessments(given: Any) -> dict[str, Assessment]:
    """Of one fit or complex, or of a list or dict of fits."""
    if isinstance(given, HoldsAssessment):
        assessment = given._assessment
        return {assessment.stock.name: assessment}
    return {name: Assessment.of(fit) for name, fit in named_records(given).items()}


_QUANTILES = 2001
NEGLIGIBLE = 1e-50


def times_mortality(
    result: Result, years: slice, mortality: float | Prior, stream: int = 0, factor: float = 1.0
) -> Result:
    """Some years' biomass times M, which is independent of it. `stream` tells stocks' Ms apart.

    The estimates take the median of M, so that doubt about it earns no catch.
    """
    if isinstance(result, Estimate):
        log_mortality = _log_quantiles(mortality, _QUANTILES) + np.log(factor)
        return Estimate.of_states(
            result.log_biomass[years] + np.median(log_mortality),
            result.state_covariance()[years] + log_mortality.var(),
        )
    states = result.pooled()[1][:, years]
    log_mortality = _log_quantiles(mortality, len(states)) + np.log(factor)
    np.random.default_rng(stream).shuffle(log_mortality)
    median, errors = result.medians.in_years(years)
    medians = Medians(median + np.log(factor * median_mortality(mortality)), errors)
    return _of_states(states + log_mortality[:, None, None], medians)


def times_factors(result: Result, drawn: np.ndarray, estimate: float) -> Draws:
    """One year's draws times a factor on each. Zero is taken as negligible, to keep logarithms."""
    assert isinstance(result, Draws)
    log_drawn, log_estimate = (np.log(np.maximum(f, NEGLIGIBLE**2)) for f in (drawn, estimate))
    medians = result.medians._replace(log_biomass=result.medians.log_biomass + log_estimate)
    return _of_states(result.pooled()[1] + log_drawn[:, None, None], medians)


def median_mortality(mortality: float | Prior) -> float:
    if not isinstance(mortality, Prior):
        return float(mortality)
    return float(np.exp(_log_quantiles(mortality, 1)[0]))


def _log_quantiles(mortality: float | Prior, count: int) -> np.ndarray:
    if not isinstance(mortality, Prior):
        return np.full(count, np.log(mortality))
    return np.log(quantiles(mortality, (np.arange(count) + 0.5) / count))


def _of_states(states: np.ndarray, medians: Medians) -> Draws:
    return Draws(np.zeros((1, len(states), 0)), states[None], known_medians=medians)


def side_by_side(results: Sequence[Result], order: Sequence[int]) -> Result:
    """Independent stocks of one kind of result as the strata of one, rearranged to `order`."""
    if estimates := [result for result in results if isinstance(result, Estimate)]:
        states = np.concatenate([estimate.log_biomass for estimate in estimates], axis=1)
        by_year = zip(*(estimate.state_covariance() for estimate in estimates), strict=True)
        covariance = np.array([block_diag(*of_stocks) for of_stocks in by_year])
        return Estimate.of_states(states[:, order], covariance[:, order][:, :, order])
    parts = [result.log_biomass[0] for result in results]
    count, random = max(map(len, parts)), np.random.default_rng(0)
    # Fits with one seed have related draws, so they are paired at random.
    paired = [part[random.permutation(count) % len(part)] for part in parts]
    medians = _joined([result.medians for result in results if isinstance(result, Draws)])
    medians = Medians(*(array[..., order] for array in medians))
    return _of_states(np.concatenate(paired, axis=2)[..., order], medians)


def _joined(parts: Sequence[Medians]) -> Medians:
    """Each stock's errors are in batches of their own, since they are independent."""
    median = np.concatenate([part.log_biomass for part in parts], axis=1)
    errors, before = [], 0
    for part in parts:
        after = median.shape[1] - before - part.errors.shape[2]
        errors.append(np.pad(part.errors, [(0, 0), (0, 0), (before, after)]))
        before += part.errors.shape[2]
    return Medians(median, np.concatenate(errors))
