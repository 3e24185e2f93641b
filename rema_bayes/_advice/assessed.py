"""The tables of biomass and advice that one fit and a complex of several both offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _options
from .._errors import FitWarning, warn
from .._results import tables
from .._results.tables import Result
from .._spec.spec import Stock, parse_buffer
from .dividing import Split, split_areas, whole_numbers


class Assessed(ABC):
    _stock: Stock
    _result: Result

    @abstractmethod
    def _overfishing_limits(
        self, year: int, natural_mortality: Any, at_median: bool = False
    ) -> Result:
        """Biomass times M, or times its median, by stratum in the one year at this position."""

    def _catch_weights(self) -> Result:
        """What catch is shared in proportion to."""
        return self._result

    def _warn_if_unsound(self) -> None:  # noqa: B027
        """Called whenever advice is given."""

    @abstractmethod
    def _cautions_on_limits(self) -> list[str]:
        """What must be said beside any OFL."""

    def _warn_of_limits(self) -> None:
        for caution in self._cautions_on_limits():
            warn(f"{self._stock.name}: {caution}", FitWarning)

    def _inflated_shares(self, year: int) -> list[str]:
        """A posterior's shares are means, which a long upper tail lifts above the usual draw."""
        result, members = self._result.in_year(year), tables.membership(self._stock)
        shares, medians = (
            result.shares(members, 0.5).estimate[0],
            result.sums(members, 0.5).estimate[0],
        )
        return [
            f"{area} is so poorly known in {self._stock.years[year]} that its mean share, "
            f"{share:.1%}, is well above the {usual:.1%} that median biomass gives. Share the "
            'process error or give it a firmer prior, or apportion by method "map".'
            for area, share, usual in zip(
                self._stock.areas, shares, medians / medians.sum(), strict=True
            )
            if share > max(1.5 * usual, usual + 0.03)
        ]

    def _warn_of_shares(self, year: int) -> None:
        self._warn_if_unsound()
        for doubt in self._inflated_shares(year):
            warn(f"{self._stock.name}: {doubt}", FitWarning)

    def biomass(
        self, by: str = "total", level: float = 0.95, interval: str = "delta"
    ) -> pd.DataFrame:
        """Biomass in each year, `by` "total", "area" or "stratum".

        `interval="marlow"` gives a Laplace fit's total the interval that ADMB gave it.
        """
        return tables.biomass(self._stock, self._result, by, level, interval)

    def apportionment(self, level: float = 0.95) -> pd.DataFrame:
        """Each area's share in each year: of biomass, or in a complex of biomass times M."""
        return tables.apportionment(self._stock, self._catch_weights(), level)

    def harvest(
        self,
        natural_mortality: Any = None,
        year: int | None = None,
        *,
        buffer: float | None = None,
        split: Split | None = None,
        whole_tonnes: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tier 5 advice by area: OFL = M * biomass, and max ABC = (1 - buffer) * OFL.

        Args:
            natural_mortality: a number or a distribution. The default is the model's.
            year: the default is the model's last.
            buffer: the default is the model's, or 0.25.
            split: areas to divide again, as `{"EGOA": {"WYAK": 0.4, "SEO": 0.6}}`.
            whole_tonnes: round so that the areas still add up to the total.
        """
        stock, at, level = (
            self._stock,
            tables.year_position(self._stock, year),
            tables.checked_level(level),
        )
        kept = 1 - (stock.buffer if buffer is None else parse_buffer(buffer))
        names, positions, fractions = split_areas(list(stock.areas), split)
        limits = self._by_area(self._overfishing_limits(at, natural_mortality), level)
        # The median of a sum grows with its parts' spread, and doubt about M must not earn catch.
        limits[0] = self._by_area(self._overfishing_limits(at, natural_mortality, True), level)[0]
        biomass = self._by_area(self._result.in_year(at), level)
        self._warn_of_limits()
        self._warn_of_shares(at)
        quantities = {"biomass": biomass, "ofl": limits, "max_abc": kept * limits}
        estimates: dict[str, np.ndarray] = {}
        intervals: dict[str, np.ndarray] = {}
        for name, values in quantities.items():
            estimate, *ends = values[:, positions] * fractions
            if _options.flag("whole_tonnes", whole_tonnes):
                estimate, ends = whole_numbers(estimate), list(np.round(ends))
            estimates[name] = estimate
            intervals |= {f"{name}_lower": ends[0], f"{name}_upper": ends[1]}
        share = (limits[0] / limits[0, -1])[positions] * fractions
        return pd.DataFrame(
            {"area": names, "year": stock.years[at], **estimates, **intervals, "share": share}
        )

    def _by_area(self, result: Result, level: float) -> np.ndarray:
        """Estimates and interval ends, (3, area + 1). Shares add up, where medians would not."""
        members = tables.membership(self._stock)
        sums = result.sums(np.vstack([members, members.sum(axis=0)]), level)
        shares = np.append(result.shares(members, level).estimate[0], 1.0)
        return np.stack([shares * sums.estimate[0, -1], sums.lower[0], sums.upper[0]])

    def apportion(
        self,
        total: float,
        year: int | None = None,
        *,
        split: Split | None = None,
        whole_tonnes: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Divide a total from elsewhere, such as a Tier 3 ABC, between the areas by share."""
        total, at = (
            _options.number("total", total, above=0),
            tables.year_position(self._stock, year),
        )
        names, positions, fractions = split_areas(list(self._stock.areas), split)
        shares = (
            self._catch_weights()
            .in_year(at)
            .shares(tables.membership(self._stock), tables.checked_level(level))
        )
        self._warn_of_shares(at)
        share, _, lower, upper = (
            np.append(values, 1.0)[positions] * fractions for values in shares
        )
        catch, ends = total * share, total * np.stack([lower, upper])
        if _options.flag("whole_tonnes", whole_tonnes):
            catch, ends = whole_numbers(catch), np.round(ends)
        columns = {"share": share, "catch": catch, "lower": ends[0], "upper": ends[1]}
        return pd.DataFrame({"area": names, "year": self._stock.years[at], **columns})

    def overfishing_chance(
        self, catch: float | Sequence[float], natural_mortality: Any = None, year: int | None = None
    ) -> pd.DataFrame:
        """The chance that each total catch exceeds the true OFL."""
        catches = np.array(
            [_options.number("catch", c, above=0) for c in _options.one_or_more("catch", catch)]
        )
        at = tables.year_position(self._stock, year)
        chance = self._overfishing_limits(at, natural_mortality).chance_below(0, catches)
        self._warn_of_limits()
        self._warn_if_unsound()
        return pd.DataFrame({"year": self._stock.years[at], "catch": catches, "chance": chance})

    def abc(
        self,
        p_star: float | Sequence[float],
        natural_mortality: Any = None,
        year: int | None = None,
    ) -> pd.DataFrame:
        """For each P*, the total catch that has that chance of exceeding the true OFL."""
        chances = [
            _options.number("p_star", p, 0, 1) for p in _options.one_or_more("p_star", p_star)
        ]
        at = tables.year_position(self._stock, year)
        limits, everything = (
            self._overfishing_limits(at, natural_mortality),
            np.ones((1, len(self._stock.strata))),
        )
        self._warn_of_limits()
        self._warn_if_unsound()
        found = [limits.sums(everything, abs(1 - 2 * chance)) for chance in chances]
        abc = np.array(
            [(s.lower if p < 0.5 else s.upper).item() for p, s in zip(chances, found, strict=True)]
        )
        ofl = found[0].estimate.item()
        columns = {"p_star": chances, "abc": abc, "ofl": ofl, "buffer": 1 - abc / ofl}
        return pd.DataFrame({"year": self._stock.years[at], **columns})
