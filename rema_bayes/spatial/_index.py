"""A spatial fit as a survey index, beside the design-based estimate from the same hauls."""

import numpy as np
import pandas as pd

from .. import _options
from .._advice.assessment import Assessment
from .._advice.cautions import warn_if_unsound
from .._errors import FitWarning, warn
from .._fit import Fit
from .._results import tables
from .._results.fitted import Fitted
from ._index_doubts import SMOOTHED, cautions_by_row
from ._stock import spatial_record, stock_of

_COLUMNS = (
    "area", "year", "biomass", "cv", "lower", "upper", "design_based", "design_based_cv", "hauls",
    "caution",
)  # fmt: skip


def index(fit: Fit, by: str = "area", level: float = 0.95) -> pd.DataFrame:
    """Biomass in tonnes and its CV in each surveyed year, as `rb.Model` takes them.

    `by` is "area" or "total". Beside it are the design-based estimate from the same hauls, their
    number, and any `caution`, which `rb.Model` passes on.
    """
    record = spatial_record(fit)
    table = index_table(record, _options.choice("by", by, ("area", "total")), level)
    warn_if_unsound(Assessment.of(record))
    if stock_of(record).forms.smooths:
        warn(f"{record.stock.name}: {SMOOTHED}", FitWarning)
    return table


def index_table(fit: Fitted, by: str, level: float = 0.95) -> pd.DataFrame:
    table = with_design_based(fit, by, level)
    total = table if by == "total" else with_design_based(fit, "total")
    table["caution"] = cautions_by_row(fit, table, total)
    return table.filter(_COLUMNS)


def with_design_based(fit: Fitted, by: str, level: float = 0.95) -> pd.DataFrame:
    stock, keys = stock_of(fit), ["area", "year"] if by == "area" else ["year"]
    table = stock.design_based(by).merge(
        tables.biomass(stock, fit.result, by, level, "delta"), "left", keys
    )
    table = table.assign(biomass=table["estimate"], cv=np.sqrt(np.expm1(table["sd_log"] ** 2)))
    is_zero = table["year"].isin(stock.zero_years)
    table.loc[is_zero, ["biomass", "cv", "lower", "upper"]] = [0, np.nan, np.nan, np.nan]
    if by == "area":  # where nobody looked, nothing shows that there were none
        table = table[~is_zero | table["design_based"].notna()].reset_index(drop=True)
    return table
