"""The tables of biomass and advice that one fit and a complex of several both offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ._advice import harvest
from ._advice.assessment import HoldsAssessment, named_assessments
from ._advice.cautions import Caution, cautions, mortality_with_warnings, warn_if_unsound
from ._advice.dividing import Split
from ._advice.specifications import specifications
from ._errors import FitWarning, warn
from ._results.display import View, number


class Assessed(HoldsAssessment, ABC):
    @abstractmethod
    def _view(self) -> View: ...

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()

    def cautions(self) -> pd.DataFrame:
        """Every doubt, with its remedy. The `topic` is "input", "fit" or "advice"."""
        return pd.DataFrame(cautions(self._assessment), columns=list(Caution._fields), dtype=str)

    def biomass(
        self, by: str = "total", level: float = 0.95, interval: str = "delta"
    ) -> pd.DataFrame:
        """Biomass in each year, `by` "total", "area" or "stratum".

        The `estimate` of an area or the total is the sum of its strata's. NUTS also gives the
        posterior `median` of that sum, and `mc_error`, the estimate's relative Monte Carlo error.
        `interval="marlow"` gives a Laplace fit's total the interval that ADMB gave it.
        """
        return self._assessment.biomass_table(by, level, interval)

    def apportionment(self, level: float = 0.95, *, basis: Any = None) -> pd.DataFrame:
        """Each area's share in each year: of biomass, or in a complex of biomass times M.

        `basis` is "biomass", the name of a summable index, whose fitted values are then shared,
        or weights on both, such as `{"biomass": 0.5, "longline": 0.5}`. The default is the model's.
        """
        return harvest.apportionment(self._assessment.with_basis(basis), level)

    def specifications(
        self,
        years: int | Sequence[int] | None = None,
        previous: Any = None,
        *,
        abc: float | Sequence[float] | None = None,
        natural_mortality: Any = None,
    ) -> pd.DataFrame:
        """The executive-summary table of an assessment: M, tier, biomass, rates, OFL and ABC.

        Args:
            years: those to advise on. One year stands for it and the next. Years past the
                model's last are projected. The default is the two after the last survey.
            previous: last time's fit or complex, which is given for one year earlier. Or its
                published figures, as a table with a row for each quantity and a column a year.
            abc: an ABC below the maximum, or one for each year. The default is the model's.
            natural_mortality: as for `harvest`. It also serves a previous fit that has none.
        """
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        if isinstance(previous, HoldsAssessment):
            (before,) = named_assessments(previous).values()
            previous = before, before.mortality(None if before.has_mortality else natural_mortality)
        return specifications(self._assessment, mortality, years, previous, abc)

    def harvest(
        self,
        natural_mortality: Any = None,
        year: int | None = None,
        *,
        buffer: float | None = None,
        basis: Any = None,
        split: Split | None = None,
        whole_tonnes: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Advice by area. In Tier 5, OFL = M * biomass, and max ABC = (1 - buffer) * OFL.

        Args:
            natural_mortality: a number or a distribution. The default is the model's.
            year: the default is the model's last.
            buffer: the default is the model's, or 0.25.
            basis: how the catch is shared between areas, as for `apportionment`.
            split: areas to divide again, as `{"EGOA": {"WYAK": 0.4, "SEO": 0.6}}`.
            whole_tonnes: round so that the areas still add up to the total.
        """
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        return harvest.harvest(
            self._assessment.with_basis(basis), mortality, year, buffer, split, whole_tonnes, level
        )

    def apportion(
        self,
        total: float,
        year: int | None = None,
        *,
        basis: Any = None,
        split: Split | None = None,
        whole_tonnes: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Divide a total from elsewhere, such as a Tier 3 ABC, between the areas by share."""
        warn_if_unsound(self._assessment)
        return harvest.apportion(
            self._assessment.with_basis(basis), total, year, split, whole_tonnes, level
        )

    def overfishing_chance(
        self, catch: float | Sequence[float], natural_mortality: Any = None, year: int | None = None
    ) -> pd.DataFrame:
        """The chance that each total catch exceeds the true OFL."""
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        return harvest.overfishing_chance(self._assessment, mortality, catch, year)

    def abc(
        self,
        p_star: float | Sequence[float],
        natural_mortality: Any = None,
        year: int | None = None,
    ) -> pd.DataFrame:
        """For each P*, the total catch that has that chance of exceeding the true OFL."""
        table = harvest.abc(
            self._assessment,
            mortality_with_warnings(self._assessment, natural_mortality),
            p_star,
            year,
        )
        for row in table.query("p_star < 0.5 and abc > ofl").head(1).itertuples():
            warn(
                f"{self._assessment.stock.name}: the catch for a P* of {row.p_star:g}, "
                f"{number(row.abc)}, is above the OFL, {number(row.ofl)}, because a sum of "
                "uncertain strata is usually above the sum of their medians. An ABC may not "
                "exceed the OFL: use max_abc from harvest().",
                FitWarning,
            )
        return table
