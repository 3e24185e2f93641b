"""The estimate that needs no model: each stratum's mean density times its size.

The strata are the areas, divided further by any other subregions that the grid has.
"""

import numpy as np
import pandas as pd

from ._geometry import KG_PER_TONNE, Grid, Hauls, nearest_cells

_FEW = 0.1  # of an area's usual number of hauls. So few may have strayed over its boundary
_MOST_FILLED_IN = 0.1  # the largest share of the region that a total may fill in
_FULL_SURVEY = 50  # hauls


def design_based(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Tabulate the design-based estimate in tonnes and its CV, for each surveyed year.

    `table` is from `sums_by_area`, and `by` is "area" or "total". An unsurveyed area has no
    estimate. The column `unsampled` is the share of the area that lies in strata with no hauls.
    """
    if by == "total":
        table = _add_up_areas(table)
    return pd.DataFrame(
        {
            "design_based": table["tonnes"],
            "design_based_cv": np.sqrt(table["variance"]) / table["tonnes"],
            "hauls": table["hauls"].astype(int),
            "catches": table["catches"].astype(int),
            "unsampled": 1 - table["km2"] / table["all_km2"],
        }
    ).reset_index()


def _add_up_areas(by_area: pd.DataFrame) -> pd.DataFrame:
    """Add up the areas in each year.

    If a small part of the region has no estimate, it takes the mean density of the rest. If a
    larger part has none, nor has the total.
    """
    is_known = by_area["tonnes"].notna()
    estimated_km2 = by_area["all_km2"].where(is_known, 0).groupby("year").sum()
    table = by_area.assign(km2=by_area["km2"].where(is_known, 0)).groupby("year").sum()
    factor = (table["all_km2"] / estimated_km2).where(
        estimated_km2 >= (1 - _MOST_FILLED_IN) * table["all_km2"]
    )
    return table.assign(tonnes=table["tonnes"] * factor, variance=table["variance"] * factor**2)


def most_unseen(hauls: Hauls, grid: Grid, year: int) -> float:
    """Estimate the most tonnes that a year's hauls could have missed by catching nothing.

    It is the biomass at which they are all empty one time in 20, given the usual density in a haul
    with a catch.
    """
    chance = 1 - 0.05 ** (1 / np.sum(hauls.year == year))
    usual = np.mean((hauls.catch / hauls.area_swept)[hauls.catch > 0])
    return float(chance * usual * grid.cell_area.sum() / KG_PER_TONNE)


def sums_by_area(
    hauls: Hauls, grid: Grid, names: list[str], area_of_cell: np.ndarray
) -> pd.DataFrame:
    """Compute the design-based estimate by area and surveyed year, in columns that can be summed.

    Parameters
    ----------
    hauls, grid
        The survey's tables. A haul belongs to the stratum of its nearest cell.
    names
        The names of the areas.
    area_of_cell : (cell,)
        The position in `names` of each cell's area.

    Returns
    -------
    DataFrame
        Indexed by area and year: `tonnes` and its `variance`, the counts of `hauls` and of
        `catches`, the `km2` of the strata with hauls, and the area's whole size as `all_km2`.
    """
    areas = np.array(names, dtype=object)[area_of_cell]
    cells = pd.DataFrame({"area": areas, "part": grid.subregion, "km2": grid.cell_area})
    cells["km2"] = cells.groupby(["area", "part"])["km2"].transform("sum")
    each = cells.iloc[nearest_cells(hauls, grid)].assign(year=hauls.year)
    each["tonnes"] = hauls.catch / hauls.area_swept * each["km2"] / KG_PER_TONNE
    strata = each.groupby(["area", "year", "part"]).agg(
        tonnes=("tonnes", "mean"),
        variance=("tonnes", "var"),
        hauls=("tonnes", "size"),
        catches=("tonnes", np.count_nonzero),
        km2=("km2", "first"),
    )
    # A lone haul shows no spread, and is given a CV of 1.
    strata["variance"] = strata["variance"].fillna(strata["tonnes"] ** 2) / strata["hauls"]
    rows = pd.MultiIndex.from_product([names, np.unique(hauls.year)], names=["area", "year"])
    table = strata.groupby(["area", "year"]).sum().reindex(rows)
    table = table.fillna({"hauls": 0, "catches": 0})
    # Strata with no hauls take the mean density of the rest of their area.
    sizes = np.bincount(area_of_cell, grid.cell_area).repeat(rows.levshape[1])
    factor = (sizes / table["km2"]).where(_is_surveyed(table["hauls"]))
    return table.assign(
        tonnes=table["tonnes"] * factor, variance=table["variance"] * factor**2, all_km2=sizes
    )


def _is_surveyed(hauls: pd.Series) -> pd.Series:
    """Say whether each area had enough hauls in each year, beside its usual number, to count.

    The usual number is not the median alone, which would call a stray haul usual in an area that
    most years skip.
    """
    median, most = (hauls.groupby("area").transform(how) for how in ("median", "max"))
    return hauls > _FEW * np.maximum(median, np.minimum(most, _FULL_SURVEY))
