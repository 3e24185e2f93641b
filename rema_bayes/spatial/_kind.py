"""The spatial model's side of `ModelKind`, through which the rest of the package uses its fits."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from .._base.errors import Caution
from .._checks.review import Review
from .._engine.problem import Problem
from .._results.fitted import Fitted, ModelKind, ReportParts
from .._spec.parameters import GIVEN_PARAMETERS
from ._cautions import odd_size, spatial_cautions, with_zeros_and_doubts
from ._checks import predictive_check, residuals
from ._figures import residual_figure
from ._geometry import Grid, Hauls, Knots
from ._problem import SpatialProblem
from ._report import report_parts
from ._review import review_of_hauls
from ._stock import stock_of


class SpatialKind(ModelKind):
    TABLES = (Hauls, Grid, Knots)
    NEEDED_TO_RANK = "the same hauls and `temporal`"
    REPORTS_P_STAR = False
    CAN_LEAVE_ROWS_OUT = False
    HAS_COVARIANCE_OF_YEARS = False

    def problem(self, fit: Fitted, purpose: str) -> Problem:
        return SpatialProblem.of(stock_of(fit), GIVEN_PARAMETERS)

    def finish_biomass(self, fit: Fitted, table: pd.DataFrame, by: str) -> pd.DataFrame:
        return with_zeros_and_doubts(fit, table, by)

    def survey_years(self, fit: Fitted) -> set[int]:
        return set(stock_of(fit).surveyed.year.tolist())

    def doubts_about_input(self, fit: Fitted) -> Iterator[str]:
        return odd_size(fit)

    def cautions(self, fit: Fitted) -> Iterator[Caution]:
        return spatial_cautions(fit)

    def residuals(self, fit: Fitted, seed: int) -> pd.DataFrame:
        return residuals(fit, seed)

    def residuals_by_source(self, fit: Fitted, seed: int) -> Mapping[str, pd.Series]:
        return {"hauls": residuals(fit, seed)["residual"]}

    def residual_figure(self, fit: Fitted, seed: int, ax: Any) -> Any:
        return residual_figure(fit, residuals(fit, seed), ax)

    def predictive_check(self, fit: Fitted, draws: int, seed: int) -> pd.DataFrame:
        return predictive_check(fit, draws, seed)

    def review(self, fit: Fitted, thorough: bool) -> Review:
        return review_of_hauls(fit, thorough)

    def why_never_ranked(self, fit: Fitted) -> str:
        return "" if fit.method == "mle" else "its data are hauls, so it needs mle, for AIC"

    def differences(self, fit: Fitted, other: Fitted, by_aic: bool) -> list[str]:
        mine, theirs = stock_of(fit).basis_of_aic, stock_of(other).basis_of_aic
        return [key for key in mine if mine[key] != theirs[key]]

    def report_parts(self, fit: Fitted) -> ReportParts:
        return report_parts(fit)
