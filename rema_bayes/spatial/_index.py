"""A spatial fit as a survey index, beside the design-based estimate, with each row's doubts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._advice.assessment import Assessment
from .._advice.cautions import warn_if_unsound
from .._api.fit import Fit
from .._base import options as _options
from .._base.errors import FitWarning, warn
from .._read.headings import BETWEEN_CAUTIONS
from .._results import tables
from .._results.display import number
from .._results.fitted import Fitted
from ._collapse import coarse_knots
from ._design_based import most_unseen
from ._stock import SpatialStock, spatial_record, stock_of
from ._table_doubts import distance_beyond

_COLUMNS = (
    "area", "year", "biomass", "cv", "lower", "upper", "design_based", "design_based_cv", "hauls",
    "hauls_with_catch", "caution",
)  # fmt: skip


def index(fit: Fit, by: str = "area", level: float = 0.95) -> pd.DataFrame:
    """Give biomass in tonnes and its CV in each surveyed year, as `rb.Model` takes them.

    It warns if the fit is smoothed over time, since a random walk would then smooth it twice.

    Parameters
    ----------
    fit : Fit
        A fit of `spatial.Model`.
    by : {"area", "total"}, default "area"
        What each row is for.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.

    Returns
    -------
    DataFrame
        - `area`, unless `by` is "total"; and `year`.
        - `biomass`, `cv`, `lower`, `upper`: the index in tonnes, with its CV and interval.
        - `design_based`, `design_based_cv`: the estimate from the same hauls that needs no model,
          which is their mean density times the area, and its CV.
        - `hauls`, `hauls_with_catch`: their counts, for `zeros = "hauls"`.
        - `caution`: any doubt about the row, which `rb.Model` passes on.

    See Also
    --------
    plot_index, rema_bayes.Model
    """
    record = spatial_record(fit)
    table = index_table(record, _options.choice("by", by, ("area", "total")), level)
    warn_if_unsound(Assessment.of(record))
    if stock_of(record).forms.smooths:
        warn(f"{record.stock.name}: {SMOOTHED}", FitWarning)
    return table


def index_table(fit: Fitted, by: str, level: float = 0.95) -> pd.DataFrame:
    """Make the table of `index` from a fit's record, without its warnings."""
    table = with_design_based(fit, by, level)
    total = table if by == "total" else with_design_based(fit, "total")
    table["caution"] = cautions_by_row(fit, table, total)
    return table.rename(columns={"catches": "hauls_with_catch"}).filter(_COLUMNS)


def with_design_based(fit: Fitted, by: str, level: float = 0.95) -> pd.DataFrame:
    """Tabulate the index beside the design-based estimate, by "area" or for the "total".

    Only surveyed years have rows. In a year of zeros the index is 0, with no CV or interval.
    """
    stock, keys = stock_of(fit), ["area", "year"] if by == "area" else ["year"]
    fitted = tables.biomass(stock, fit.result, by, level)
    table = stock.design_based(by).merge(fitted, "left", keys)
    table = table.assign(biomass=table["estimate"], cv=np.sqrt(np.expm1(table["sd_log"] ** 2)))
    is_zero = table["year"].isin(stock.zero_years)
    table.loc[is_zero, ["biomass", "cv", "lower", "upper"]] = [0, np.nan, np.nan, np.nan]
    if by == "area":  # an area that was not surveyed gives no evidence of a zero
        table = table[~is_zero | table["design_based"].notna()].reset_index(drop=True)
    return table


SMOOTHED = (
    "This index is smoothed over time, so a random walk would smooth it twice and give intervals "
    "that are far too narrow. For a random walk, fit the hauls with temporal and spatiotemporal "
    'both "independent".'
)
LEAVE_OUT = "For a random walk, leave such rows of the index out, with `exclude`."
FEW_CATCHES = (
    "the index tends to be too high, which can hide a fall. Compare the advice from the "
    'design-based estimate, with columns = {"value": "design_based", "cv": "design_based_cv"}.'
)
_UNSURVEYED = (
    "An area had few or no hauls in this year, so its index only repeats what other areas and "
    f"years say. {LEAVE_OUT}"
)
_PARTLY_SURVEYED = (
    "Some of the grid's subregions had no hauls in this year, so both the index and the "
    "design-based estimate fill them in from elsewhere."
)
_FAR_APART = (
    "The index is far from the design-based estimate, so its level depends on the model's "
    "assumptions. Compare the advice from both."
)
_NO_ZEROS = (
    "Every haul of this year caught the species. If empty hauls were left out of the table, the "
    "index is too high: add them, and fit the hauls again."
)
_ON_GRID = (
    "The spatial fit has a caution on its tables or covariates. Read it before you use this index."
)
_COARSE = (
    "The knots are too far apart for the patches of fish. Fit the hauls again with more knots."
)
_FAILED = "The spatial fit failed a diagnostic. See its cautions before using this index."
_LASTINGLY, _WIDELY, _VERY_WIDELY = 1.25, 1.5, 2.0  # ratios of the two estimates, either way
_FEWEST_CATCHES = 10  # in a year
_MOST_UNSAMPLED = 0.1  # as a share of an area
_MOST_BIOMASS_BEYOND = 0.1


def cautions_by_row(fit: Fitted, table: pd.DataFrame, total: pd.DataFrame) -> list[str]:
    """Join the cautions that apply to each row of the index into one text for that row.

    `table` holds the rows, and `total` the index of the whole region. Both are from
    `with_design_based`, and they may be the same.
    """
    stock, year = stock_of(fit), table["year"]
    is_total_far = year.isin(total["year"][is_far_apart(total, True)])
    doubts = {
        SMOOTHED: stock.forms.smooths,
        _FAILED: not fit.ok,
        _ON_GRID: bool(stock.doubts_on_tables or list(cautions_on_extrapolation(fit))),
        _UNSURVEYED: table["design_based"].isna(),
        _PARTLY_SURVEYED: is_partly_surveyed(table),
        _FAR_APART: is_total_far | is_far_apart(table, False) | bool(lasting_ratio(total)),
        _COARSE: bool(coarse_knots(stock, fit.result)),
        _NO_ZEROS: year.isin(stock.years_without_zeros),
        f"Few or no hauls caught the species, so {FEW_CATCHES}": has_few_catches(stock, table),
        **{on_zero_year(stock, zero_year): year == zero_year for zero_year in stock.zero_years},
    }
    applies = pd.DataFrame(doubts)
    return [BETWEEN_CAUTIONS.join(applies.columns[row]) for row in applies.to_numpy()]


def is_far_apart(table: pd.DataFrame, is_total: bool) -> pd.Series:
    """Say whether the index in each row is far from the design-based estimate.

    A small area's few hauls can be far off by chance, so an area needs stronger evidence than the
    total.
    """
    gap = np.abs(np.log(table["biomass"] / table["design_based"].where(table["design_based"] > 0)))
    is_beyond_chance = gap > 2 * np.sqrt(np.log1p(table["design_based_cv"] ** 2))
    if is_total:
        return (gap > np.log(_VERY_WIDELY)) | (is_beyond_chance & (gap > np.log(_WIDELY)))
    return is_beyond_chance & (gap > np.log(_VERY_WIDELY))


def lasting_ratio(total: pd.DataFrame) -> float | None:
    """Find the ratio of the index to the design-based estimate over all years.

    The result is None if the ratio is near 1, or if chance can explain it.
    """
    rows = total[(total["design_based"] > 0) & (total["biomass"] > 0)]
    if rows.empty:
        return None
    ratio = rows["biomass"].sum() / rows["design_based"].sum()
    cv = np.linalg.norm(rows["design_based"] * rows["design_based_cv"]) / rows["design_based"].sum()
    return float(ratio) if abs(np.log(ratio)) > max(np.log(_LASTINGLY), 2 * cv) else None


def is_partly_surveyed(table: pd.DataFrame) -> pd.Series:
    """Say whether each row has a design-based estimate that fills in too much unsampled ground."""
    return table["design_based"].notna() & (table["unsampled"] > _MOST_UNSAMPLED)


def has_few_catches(stock: SpatialStock, table: pd.DataFrame) -> pd.Series:
    """Say whether each row rests on so few catches that its index tends to be too high.

    When a level is estimated from k catches, its mean is about 1 + catch_cv² / k times the mean of
    those catches. A year with no catch at all does not count here.
    """
    in_year = table.groupby("year")["catches"].transform("sum")
    is_vague = (in_year < _FEWEST_CATCHES) & stock.forms.needs_hauls
    return (is_vague | (table["design_based"] == 0)) & (in_year > 0)


def on_zero_year(stock: SpatialStock, year: int) -> str:
    """Word the caution on a year with no catch, with the most that the stock may then have been."""
    most = most_unseen(stock.surveyed, stock.grid, year)
    return (
        f"No haul of {year} caught the species, which suggests that the whole stock was then under "
        f"about {number(most)} t. For a random walk to use that year, give its biomass survey "
        'zeros = "hauls", and check that its fitted biomass for that year is not far higher.'
    )


def cautions_on_extrapolation(fit: Fitted) -> Iterator[str]:
    """Yield a caution for each covariate that is beyond the hauls' range for much of the biomass.

    Cells count by the biomass that the effects give them, since a steep effect makes much of a few
    cells that lie only a little beyond the hauls.
    """
    stock, values = stock_of(fit), fit.result.point()[0]
    kinds = np.array([parameter.kind for parameter in stock.parameters])
    effects = stock.grid.matrix @ [values[kinds == name].sum() for name in stock.covariates]
    biomass = stock.grid.cell_area * np.exp(effects - effects.max())
    each = zip(stock.covariates, stock.hauls.covariates, stock.grid.covariates, strict=True)
    for name, of_hauls, of_cells in each:
        share = biomass[distance_beyond(of_hauls, of_cells) > 0].sum() / biomass.sum()
        if share > _MOST_BIOMASS_BEYOND:
            yield (
                f"The covariates' effects put about {share:.0%} of the biomass in cells whose "
                f"{name!r} is beyond that of any haul. Remove the cells that the survey does not "
                "cover, or cap their values at the hauls' range."
            )
