"""What advice is given for: one fit, or a complex of several that are managed together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from .. import _options
from .._errors import InputError, listed, unknown
from .._read.units import unit_named
from .._results.fitted import Fitted, named_records
from .._results.tables import Result
from .._spec.parameters import partition
from .._spec.priors import Prior
from .._spec.spec import Stock, parse_buffer, parse_mortality
from .combine import median_mortality, side_by_side, times_mortality

Mortality = float | Prior


@dataclass(frozen=True, eq=False)
class Assessment:
    stock: Stock
    fits: Mapping[str, Fitted]
    order: Sequence[int] | None = None  # of a complex: its strata among those of its fits
    given_mortality: Mapping[str, Any] = field(default_factory=dict)  # in place of the models'

    @classmethod
    def of(cls, fit: Fitted) -> "Assessment":
        return cls(fit.stock, {fit.stock.name: fit})

    @property
    def is_complex(self) -> bool:
        return self.order is not None

    @property
    def has_mortality(self) -> bool:
        return all(
            self.given_mortality.get(label, fit.stock.natural_mortality) is not None
            for label, fit in self.fits.items()
        )

    @cached_property
    def biomass(self) -> Result:
        if not self.is_complex:
            return next(iter(self.fits.values())).result
        return self._times(dict.fromkeys(self.fits, 1.0), self.stock.years)

    @cached_property
    def catch_weights(self) -> Result:
        """What catch is shared in proportion to."""
        if not self.is_complex:
            return self.biomass
        medians = {label: median_mortality(rate) for label, rate in self.mortality().items()}
        return self._times(medians, self.stock.years)

    def mortality(self, given: Any = None) -> dict[str, Mortality]:
        """Each fit's natural mortality. A complex takes `given` by the fits' names."""
        by_fit = _by_fit(given, self.fits) if self.is_complex else dict.fromkeys(self.fits, given)
        found = {}
        for label, fit in self.fits.items():
            choices = (
                by_fit.get(label),
                self.given_mortality.get(label),
                fit.stock.natural_mortality,
            )
            if all(choice is None for choice in choices):
                raise InputError(
                    f"{fit.stock.name}: advice needs natural mortality. Pass natural_mortality, "
                    "or set it under [harvest] in the model."
                )
            found[label] = parse_mortality(next(c for c in choices if c is not None))
        return found

    def overfishing_limits(self, mortality: Mapping[str, Mortality], year: int) -> Result:
        """Biomass times M, by stratum, in the one year at this position."""
        return self._times(mortality, self.stock.years[year : year + 1])

    def _times(self, mortality: Mapping[str, Mortality], years: range) -> Result:
        parts = []
        for stream, (label, fit) in enumerate(self.fits.items()):
            own = slice(fit.stock.years.index(years[0]), fit.stock.years.index(years[-1]) + 1)
            parts.append(times_mortality(fit.result, own, mortality[label], stream))
        return parts[0] if self.order is None else side_by_side(parts, self.order)


def complex_of(
    fits: Mapping[str, Fitted], natural_mortality: Any, areas: Any, buffer: Any, name: Any
) -> Assessment:
    stocks = {label: fit.stock for label, fit in fits.items()}
    kinds = {"nuts" if fit.method == "nuts" else "Laplace" for fit in fits.values()}
    _require_one("fits", "kinds of fit", kinds)
    units = {unit_named(stock.unit) or stock.unit for stock in stocks.values()}
    _require_one("fits", "units", units, "Convert their tables to one with `scale`.")
    if buffer is None:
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
        notices=[],
    )
    strata = [f"{label}: {name}" for label, stock in stocks.items() for name in stock.strata]
    order = [strata.index(stratum) for stratum in whole.strata]
    return Assessment(whole, fits, order, _by_fit(natural_mortality, fits))


def _joined_areas(stocks: Mapping[str, Stock], areas: Any) -> dict[str, tuple[str, ...]]:
    own_areas = list(dict.fromkeys(area for stock in stocks.values() for area in stock.areas))
    given = _options.section("areas", areas) or {area: [area] for area in own_areas}
    return {
        name: tuple(
            f"{label}: {stratum}"
            for label, stock in stocks.items()
            for area in members
            for stratum in stock.areas.get(area, ())
        )
        for name, members in partition("areas", given, own_areas, {}).items()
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
