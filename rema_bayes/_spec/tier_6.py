"""A member of a complex that has catches and no survey."""

from typing import Any, NamedTuple

import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.catches import Catches, read_catches
from .harvest_rule import parse_reference_years

ANY_AREA = "not by area"


class CatchRule(NamedTuple):
    catches: Catches
    years: tuple[int, ...]
    statistic: str  # "mean" or "max"

    @classmethod
    def of(cls, catch: Any, years: Any, statistic: Any) -> "CatchRule":
        rule = cls(
            read_catches("Tier 6 catch", catch),
            parse_reference_years("Tier 6 years", years),
            _options.choice("Tier 6 statistic", statistic, ("mean", "max")),
        )
        if gaps := sorted(set(rule.years) - set(rule._by_area().dropna().index)):
            raise InputError(
                f"Tier 6 years: the table has no whole catch for {listed(gaps, 6)}. Add it, as 0 "
                "if nothing was caught, or leave those years out."
            )
        return rule

    def _by_area(self) -> pd.DataFrame:
        """(year, area). An area with no row in a year had no catch then."""
        if (rows := self.catches.of_areas()).empty:
            return self.catches.of_stock()[["catch"]].rename(columns={"catch": ANY_AREA})
        wide = rows.set_index(["year", "area"])["catch"].unstack(fill_value=0.0)
        return wide[rows["area"].unique()]

    @property
    def ofl(self) -> dict[str, float]:
        """By area."""
        return self._by_area().loc[list(self.years)].agg(self.statistic).to_dict()

    @property
    def description(self) -> str:
        first, last = self.years[0], self.years[-1]
        is_span = len(self.years) == last - first + 1 > 1
        years = f"{first} to {last}" if is_span else ", ".join(map(str, self.years))
        each = ", area by area" * (len(self.ofl) > 1)
        return f"the {'largest' if self.statistic == 'max' else 'mean'} catch of {years}{each}"
