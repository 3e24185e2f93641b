"""A stock complex: species groups that are fitted apart and managed together."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .. import _options
from .._errors import InputError, listed, unknown
from .._fit import Fit, named_fits
from .._results import display
from .._results.tables import Result
from .._spec.parameters import partition
from .._spec.spec import Stock, parse_buffer
from .assessed import Assessed
from .combine import side_by_side, times_mortality


class Complex(Assessed):
    """The sum of several fits, each with its own natural mortality, in the years that all cover.

    Args:
        fits: a list of fits, or a dict of them by name. They are taken as independent.
        natural_mortality: a number or distribution for each, by name. The default is each model's.
        areas: management areas as `{name: [the fits' areas]}`. The default joins areas by name.
        buffer: the default is the models', which must then agree.
    """

    def __init__(
        self,
        fits: Sequence[Fit] | Mapping[str, Fit],
        natural_mortality: Mapping[str, Any] | None = None,
        *,
        areas: Mapping[str, Sequence[str]] | None = None,
        buffer: float | None = None,
        name: str = "complex",
    ) -> None:
        self._fits = named_fits(fits)
        stocks = {label: fit._stock for label, fit in self._fits.items()}
        _require_one(
            "fits",
            "kinds of fit",
            {"nuts" if f.method == "nuts" else "Laplace" for f in self._fits.values()},
        )
        _require_one("fits", "units", {stock.unit for stock in stocks.values()})
        if buffer is None:
            _require_one("buffer", "buffers", {stock.buffer for stock in stocks.values()})
        years = range(
            max(s.years[0] for s in stocks.values()), min(s.years[-1] for s in stocks.values()) + 1
        )
        if len({stock.years[-1] for stock in stocks.values()}) > 1:
            raise InputError(
                f"fits: they end in {listed(stock.years[-1] for stock in stocks.values())}, so the "
                "advice would be for an old year. Give their models the same end_year."
            )
        own_areas = list(dict.fromkeys(area for stock in stocks.values() for area in stock.areas))
        given = _options.section("areas", areas) or {area: [area] for area in own_areas}
        joined = {
            label: tuple(
                f"{group}: {stratum}"
                for group, stock in stocks.items()
                for area in members
                for stratum in stock.areas.get(area, ())
            )
            for label, members in partition("areas", given, own_areas, {}).items()
        }
        first = next(iter(stocks.values()))
        kept = first.buffer if buffer is None else parse_buffer(buffer)
        self._stock = Stock(_options.text("name", name), first.unit, years, joined, [], None, kept)
        listed_strata = [
            f"{group}: {name}" for group, stock in stocks.items() for name in stock.strata
        ]
        self._order = [listed_strata.index(stratum) for stratum in self._stock.strata]
        self._mortality = self._by_fit(natural_mortality)
        self._result = self._combined(years, dict.fromkeys(stocks, 1.0))

    def _by_fit(self, natural_mortality: Any) -> dict[str, Any]:
        given = _options.section("natural_mortality (by the fits' names)", natural_mortality)
        for label in given:
            if label not in self._fits:
                raise unknown("natural_mortality", "fit", label, self._fits)
        return given

    def _combined(
        self, years: range, mortality: Mapping[str, Any], at_median: bool = True
    ) -> Result:
        parts = []
        for stream, (label, fit) in enumerate(self._fits.items()):
            own = slice(fit._stock.years.index(years[0]), fit._stock.years.index(years[-1]) + 1)
            rate = fit._mortality(mortality.get(label))
            parts.append(times_mortality(fit._result, own, rate, at_median, stream))
        return side_by_side(parts, self._order)

    def _overfishing_limits(
        self, year: int, natural_mortality: Any, at_median: bool = False
    ) -> Result:
        mortality = self._mortality | self._by_fit(natural_mortality)
        return self._combined(self._stock.years[year : year + 1], mortality, at_median)

    def _catch_weights(self) -> Result:
        return self._combined(self._stock.years, self._mortality)

    def _warn_if_unsound(self) -> None:
        for fit in self._fits.values():
            fit._warn_if_unsound()

    def _cautions_on_limits(self) -> list[str]:
        fits = self._fits.items()
        return [f"{label}: {text}" for label, fit in fits for text in fit._cautions_on_limits()]

    def _view(self) -> display.View:
        has_mortality = all(
            self._mortality.get(label, fit._stock.natural_mortality) is not None
            for label, fit in self._fits.items()
        )
        failed = [
            f"{label}: {advice}" for label, fit in self._fits.items() for advice in fit._failures()
        ]
        failed += self._inflated_shares(len(self._stock.years) - 1)
        failed += self._cautions_on_limits() if has_mortality else []
        advice = display.advice(self, self._stock.unit) if has_mortality else pd.DataFrame()
        return display.View(
            f"{self._stock.name}: {', '.join(self._fits)}", failed, {"Advice": advice}
        )

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


def _require_one(place: str, what: str, found: set[Any]) -> None:
    if len(found) > 1:
        raise InputError(
            f"{place}: the fits have different {what}: {listed(sorted(found))}. Use one for all."
        )
