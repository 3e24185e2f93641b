"""The random walk as a kind of model. Checks and figures are imported when they are first used."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from .._advice.cautions import cautions_on_lag, odd_size
from .._advice.changes import changes_to_surveys, facts_of_walk
from .._advice.survey_doubts import survey_doubts
from .._base.errors import Caution
from .._read.table import Table
from .._results.fitted import Fitted, ModelKind, ReportParts


class RandomWalk(ModelKind):
    """The built-in program or a user's, fitted to tables of surveys."""

    TABLES = (Table,)
    NEEDED_TO_RANK = "the same data and weights"

    def survey_years(self, fit: Fitted) -> set[int]:
        table = fit.surveyed_stock.surveys[0].table
        return set(table.year[table.value >= 0].tolist())

    def doubts_about_input(self, fit: Fitted) -> Iterator[str]:
        yield from survey_doubts(fit)
        yield from odd_size(fit.surveyed_stock, fit.result.point()[1], fit.settings)

    def cautions(self, fit: Fitted) -> Iterator[Caution]:
        return (Caution("advice", message) for message in cautions_on_lag(fit))

    def residuals(self, fit: Fitted, seed: int) -> pd.DataFrame:
        from .._checks.residuals import residuals

        return residuals(fit, seed).drop(columns="informative")

    def residuals_by_source(self, fit: Fitted, seed: int) -> Mapping[str, pd.Series]:
        from ..plot._checks import residuals_by_survey

        return residuals_by_survey(fit, seed)

    def residual_figure(self, fit: Fitted, seed: int, ax: Any) -> Any:
        from ..plot._checks import residuals_by_year

        return residuals_by_year(fit, seed, ax)

    def predictive_check(self, fit: Fitted, draws: int, seed: int) -> pd.DataFrame:
        from .._checks.predictive import predictive_check

        return predictive_check(fit, draws, seed)

    def review(self, fit: Fitted, thorough: bool) -> Any:
        from .._checks.review import review_of_surveys

        return review_of_surveys(fit, thorough)

    def why_never_ranked(self, fit: Fitted) -> str:
        from .._checks.ranking import why_walk_is_never_ranked

        return why_walk_is_never_ranked(fit)

    def differences(self, fit: Fitted, other: Fitted, by_aic: bool) -> list[str]:
        from .._checks.ranking import differences_of_walks

        return differences_of_walks(fit.spec("compare"), other.spec("compare"), by_aic)

    def facts(self, fit: Fitted, strata: set[str]) -> dict[str, Any]:
        return facts_of_walk(fit.surveyed_stock, strata)

    def changes_to_data(self, before: Fitted, after: Fitted) -> Iterator[str]:
        return changes_to_surveys(before, after)

    def report_parts(self, fit: Fitted) -> ReportParts:
        from .._report.surveys import report_parts

        return report_parts(fit)
