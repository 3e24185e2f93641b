"""A spatial fit as a survey index, beside the design-based estimate from the same hauls."""

import numpy as np
import pandas as pd

from .. import _options
from .._advice.assessment import Assessment
from .._advice.cautions import warn_if_unsound
from .._errors import FitWarning, warn
from .._fit import Fit
from .._read.headings import BETWEEN_CAUTIONS
from .._results import tables
from .._results.fitted import Fitted
from ._design_based import design_based
from ._stock import spatial_record, stock_of

SMOOTHED = (
    "This index is smoothed over time, so a random walk would smooth it twice and be far too sure. "
    'For a random walk, fit the hauls with temporal and spatiotemporal both "independent".'
)
_UNSURVEYED = (
    "An area had few or no hauls in this year, so its index only repeats what other areas and "
    "years say. For a random walk, leave that area's row out."
)
_FAR_APART = (
    "The index is far from the design-based estimate, so its level rests on the model. Compare the "
    "advice from both."
)
_FAILED = "The spatial fit failed a diagnostic. See its cautions before using this index."
_WIDELY, _VERY_WIDELY = 1.5, 2.0  # times as large, either way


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
    stock, keys = stock_of(fit), ["area", "year"] if by == "area" else ["year"]
    table = design_based(stock, by).merge(
        tables.biomass(stock, fit.result, by, level, "delta"), "left", keys
    )
    table = table.assign(biomass=table["estimate"], cv=np.sqrt(np.expm1(table["sd_log"] ** 2)))
    is_zero = table["year"].isin(stock.zero_years)
    table.loc[is_zero, ["biomass", "cv", "lower", "upper"]] = [0, np.nan, np.nan, np.nan]
    if by == "area":  # where nobody looked, nothing shows that there were none
        table = table[~is_zero | table["design_based"].notna()].reset_index(drop=True)
    doubts = {
        SMOOTHED: stock.forms.smooths,
        _FAILED: not fit.ok,
        _UNSURVEYED: table["design_based"].isna(),
        _FAR_APART: is_far_apart(table, by == "total" or len(stock.areas) == 1),
    }
    applies = pd.DataFrame(doubts)
    table["caution"] = [BETWEEN_CAUTIONS.join(applies.columns[row]) for row in applies.to_numpy()]
    beside = ["design_based", "design_based_cv", "hauls", "caution"]
    return table[[*keys, "biomass", "cv", "lower", "upper", *beside]]


def is_far_apart(table: pd.DataFrame, is_total: bool) -> pd.Series:
    """A small area's few hauls can be far off by chance, so more is asked of areas."""
    gap = np.abs(np.log(table["biomass"] / table["design_based"].where(table["design_based"] > 0)))
    is_beyond_chance = gap > 2 * np.sqrt(np.log1p(table["design_based_cv"] ** 2))
    if is_total:
        return (gap > np.log(_VERY_WIDELY)) | (is_beyond_chance & (gap > np.log(_WIDELY)))
    return is_beyond_chance & (gap > np.log(_VERY_WIDELY))
