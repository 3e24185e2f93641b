"""The Tier 6 rule, for a member of a complex that has catches and no survey."""

from typing import Any, NamedTuple

import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed, warn
from .._read.catch_totals import ANY_AREA, is_apart
from .._read.catches import Catches, read_catches
from .harvest_rule import parse_reference_years


class CatchRule(NamedTuple):
    """A rule that sets the OFL to the mean or the largest catch of chosen years, area by area."""

    catches: Catches
    years: tuple[int, ...]
    statistic: str  # "mean" or "max"

    @classmethod
    def of(cls, catch: Any, years: Any, statistic: Any) -> "CatchRule":
        """Read and check the arguments of `Tier6`, and warn of any doubts about its areas."""
        rule = cls(
            read_catches("Tier 6 catch", catch),
            parse_reference_years("Tier 6 years", years),
            _options.choice("Tier 6 statistic", statistic, ("mean", "max")),
        )
        whole = rule.catches.of_stock()["catch"].reindex(rule.years)
        by_area = rule._by_area().reindex(rule.years)
        if gaps := list(whole.index[whole.isna()]):
            raise InputError(
                f"Tier 6 years: the table has no catch of the whole stock for {listed(gaps, 6)}. "
                "Add the catch of each such year, as 0 if nothing was caught, or leave those years "
                "out of `years`."
            )
        summed = by_area.sum(axis=1, skipna=False)
        if gaps := list(whole.index[summed.isna() | is_apart(whole, summed)]):
            raise InputError(
                f"Tier 6 catch: the OFL is set area by area, but in {listed(gaps, 6)} the areas' "
                "catches do not add up to the total. Add the catches that are missing, or keep "
                "only the rows of the total with `where`."
            )
        for notice in rule.doubts_about_areas():  # the table's own notices were given on reading
            warn(notice)
        return rule

    @property
    def notices(self) -> list[str]:
        return [*self.catches.source.notices, *self.doubts_about_areas()]

    def doubts_about_areas(self) -> list[str]:
        """Give a notice if the largest catch may count twice, as an area was renamed or divided."""
        areas = self.catches.of_areas()
        areas = areas[areas["year"].isin(self.years)].groupby("area")["year"]
        # One area's last year comes before another's first.
        ended = areas.max()[areas.max() < areas.min().max()].index
        if self.statistic != "max" or ended.empty:
            return []
        return [
            f"Tier 6 catch: the catch of {listed(ended)} ends before that of "
            f"{areas.min().idxmax()!r} starts. The OFL adds up each area's largest catch, so an "
            "area that was divided or renamed counts twice. If that happened, give the old and the "
            "new areas the same name with `rename`.",
        ]

    def _by_area(self) -> pd.DataFrame:
        """Tabulate catch as (year, area). An area with no row in a year had no catch then."""
        if (rows := self.catches.of_areas()).empty:
            return self.catches.of_stock()[["catch"]].rename(columns={"catch": ANY_AREA})
        wide = rows.set_index(["year", "area"])["catch"].unstack(fill_value=0.0)
        return wide[rows["area"].unique()]

    @property
    def ofl(self) -> dict[str, float]:
        """The OFL of each area."""
        return self._by_area().loc[list(self.years)].agg(self.statistic).to_dict()

    @property
    def description(self) -> str:
        """The rule in words, such as "the mean catch of 2013 to 2016"."""
        first, last = self.years[0], self.years[-1]
        is_span = len(self.years) == last - first + 1 > 1
        years = f"{first} to {last}" if is_span else ", ".join(map(str, self.years))
        each = ", area by area" * (len(self.ofl) > 1)
        return f"the {'largest' if self.statistic == 'max' else 'mean'} catch of {years}{each}"
