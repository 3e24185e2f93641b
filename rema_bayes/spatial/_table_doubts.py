"""Signs that hauls, a grid or their covariates are in the wrong unit, or the wrong place."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.cells import as_name
from .._spec.parameters import KINDS as WALK_KINDS
from .._spec.program import RESERVED
from ._geometry import DEGREES, KILOMETRES, Grid, Hauls, Places, in_km, nearest_cells, spacing
from ._parameters import KINDS, Forms

_MOST_SWEPT = 1.0  # km². Exactly 1 is allowed, since densities often come with that area.
_LARGE_SWEPT = 0.3
_MOST_OVERLAP = 10
_FEWEST_CELLS = 20  # needed to show their spacing
_FAR_FROM_GRID = 100  # km
_MOST_UNVISITED = 0.1  # as a share of the grid's area
_ROUND_THE_EARTH, _ALL_OCEANS = 40_000, 4e8  # km and km²
_IF_METRES = "If x and y are in metres, divide them by 1,000."
_IF_DEGREES = "If x and y are in degrees, name them as `lon` and `lat` in `columns`."


def refuse_impossible_hauls(origin: str, hauls: Hauls) -> None:
    """Refuse hauls whose positions or areas swept are too large to be in km and km².

    `origin` names the table in the message.
    """
    _refuse_metres(origin, hauls)
    if (usual := np.median(hauls.area_swept)) > _MOST_SWEPT:
        raise InputError(f"{origin}: {_swept_in_other_unit(usual)}")


def refuse_impossible_grid(origin: str, grid: Grid) -> None:
    """Refuse a grid that repeats its cells, or whose positions or areas are in the wrong unit.

    A cell's area must be near the square of the distance to its neighbours. `origin` names the
    table in the message.
    """
    if len(grid.cell_area) < 2:
        return
    if ((np.diff(grid.north) == 0) & (np.diff(grid.east) == 0)).mean(dtype=float) > 0.4:
        raise InputError(
            f"{origin}: the grid lists its cells more than once, which would multiply the biomass. "
            "Keep one row for each cell. If the grid is repeated for each year, choose one year "
            "with `where` (or --grid-where)."
        )
    _refuse_metres(origin, grid)
    places, area = in_km(grid, grid), grid.cell_area.mean()
    room = np.mean(KDTree(places).query(places, min(5, len(places)))[0][:, -1] ** 2)
    start, apart = f"{origin}: its cells average {area:,.7g} km²", f"{np.sqrt(room):.2g} km"
    if area > _MOST_OVERLAP * room > 0:
        unit, factor = ("m²", "1,000,000") if area > 1e4 * room else ("hectares", "100")
        remedy = f"If the areas are in {unit}, divide them by {factor}."
        # A square degree is 12,400 km² at the equator, and 2,000 in the far north.
        if _could_be_degrees(grid) and 300 < area / room < 1e5:
            remedy = _IF_DEGREES
        raise InputError(
            f"{start}, far larger than their spacing of about {apart} allows. {remedy}"
        )
    if grid.axes == KILOMETRES and room > 1e4 * area > 0:
        raise InputError(f"{start}, but lie about {apart} apart. {_IF_METRES}")
    if grid.axes == KILOMETRES and grid.cell_area.sum() > _ALL_OCEANS:
        raise InputError(
            f"{start}, and add up to more than the area of all oceans. {_IF_METRES} If the areas "
            "are in m², divide them by 1,000,000."
        )


def check_cell_sizes(grid: Grid, notices: list[str]) -> None:
    """Add a notice if the cells' areas do not match the distances between them.

    It is only a notice, as an uneven grid can be right. Cells may be cut by land, or be oblong.
    """
    places = np.unique(in_km(grid, grid), axis=0)
    if len(places) < _FEWEST_CELLS:
        return
    distances = KDTree(places).query(places, 5)[0]
    apart, whole = np.median(distances[:, 1]), np.quantile(grid.cell_area, 0.9)
    if whole < apart**2 / 2 or grid.cell_area.mean() > 3 * np.mean(distances[:, -1] ** 2):
        notices.append(
            f"grid: its cells are given as about {whole:,.3g} km² each, but they lie {apart:.3g} "
            f"km apart, which suggests cells of {apart**2:,.3g} km². The index is in proportion to "
            "the cells' areas, so check those areas."
        )


def check_hauls_on_grid(hauls: Hauls, grid: Grid, notices: list[str]) -> None:
    """Add a notice of large areas swept, and of hauls that lie far from the grid.

    The hauls are refused if most are far from it, or if their x and y look like degrees.
    """
    if _LARGE_SWEPT < (usual := np.median(hauls.area_swept)) != _MOST_SWEPT:
        notices.append(f"hauls: {_swept_in_other_unit(usual)}")
    places, cells = in_km(hauls, grid), in_km(grid, grid)
    width, of_grid = np.ptp(places, axis=0).max(), np.ptp(cells, axis=0).max()
    if _could_be_degrees(hauls) and width < of_grid / 20:
        raise InputError(
            f"hauls: all the hauls lie within {width:.2g} km of one another, but the grid is "
            f"{of_grid:,.0f} km across. The hauls' x and y look like degrees. Convert them to km, "
            "with the same projection as the grid."
        )
    distance = KDTree(cells).query(places)[0]
    far = distance > _FAR_FROM_GRID + np.sqrt(grid.cell_area.max())
    if far.any():
        at = distance.argmax()
        north, east = hauls.north[at], hauls.east[at]
        place, rule = (
            f"x {east:g}, y {north:g}",
            "Check that both tables use the same projection, in km",
        )
        if hauls.axes == DEGREES:
            place, rule = (
                f"latitude {north:g}, longitude {east:g}",
                "Check that western longitudes are negative",
            )
        elif _could_be_degrees(hauls):
            rule += ", not degrees"
        elif width > 100 * of_grid:
            rule += ", not metres"
        message = (
            f"hauls: {far.sum()} of {len(far)} hauls are far from the grid. The farthest, made in "
            f"{hauls.year[at]} at {place}, is {distance[at]:,.0f} km from the nearest cell. "
            f"{rule}. Correct or remove those hauls"
        )
        if far.mean() > 0.5:
            raise InputError(f"{message}.")
        notices.append(
            f"{message}. As they stand, they count towards the nearest part of the grid."
        )


def check_grid_near_knots(knots: np.ndarray, grid: Grid, notices: list[str]) -> None:
    """Add a notice if much of the grid is far from the knots, and so from the hauls.

    Use it only for knots (knot, 2) that were spread over the hauls.
    """
    farthest = 3 * np.median(spacing(knots))
    is_far = KDTree(knots).query(in_km(grid, grid))[0] > farthest
    if (share := grid.cell_area[is_far].sum() / grid.cell_area.sum()) > _MOST_UNVISITED:
        notices.append(
            f"grid: {share:.0%} of its area is far from the hauls (over {farthest:,.0f} km). Those "
            "cells are given the density of the nearest surveyed place, so the intervals are too "
            "narrow. Remove the cells that the survey does not cover."
        )


def _could_be_degrees(places: Places) -> bool:
    if places.axes == DEGREES:
        return False
    smaller, larger = sorted(np.abs(axis).max() for axis in (places.x, places.y))
    return smaller <= 90 and larger <= 360


def _refuse_metres(origin: str, places: Places) -> None:
    if (most := np.abs([places.east, places.north]).max()) > _ROUND_THE_EARTH:
        raise InputError(
            f"{origin}: its positions reach {most:,.0f} km, which is more than the distance round "
            "the Earth. " + _IF_METRES
        )


def _swept_in_other_unit(usual: float) -> str:
    unit, factor = ("m²", "1,000,000") if usual > 500 else ("hectares", "100")
    return (
        f"the median area swept is {usual:.3g} km², but a trawl haul sweeps about 0.02 km². If the "
        f"areas are in {unit}, divide them by {factor}."
    )


# A covariate cannot take these names, since its own name labels its slopes among the parameters,
# and its column beside the residuals.
_TAKEN = (*KINDS, *WALK_KINDS, *RESERVED, "log_biomass", "observed", "area_swept", "residual")
_FAR = 0.25  # of the hauls' range, beyond either end of it
_VERY_FAR = 3.0
_MOST_AREA_BEYOND = 0.05
_MOST_SHIFT = 0.2  # of the hauls' SD


def parse_covariates(given: Any, setting: str = "covariates") -> list[str]:
    """Read a setting as a list of columns' names, and refuse a name that the model already uses."""
    names = list(map(as_name, _options.none_or_more(setting, given)))
    if taken := [name for name in names if name in _TAKEN]:
        raise InputError(
            f"{setting}: {listed(taken)} cannot be used here, because the model already uses that "
            f"name. Rename the column in each table that has it, and in `{setting}`."
        )
    return names


def check_covariates(names: Sequence[str], hauls: Hauls, grid: Grid, notices: list[str]) -> None:
    """Refuse a constant covariate, and add a notice of one whose hauls and cells do not match."""
    nearest = nearest_cells(hauls, grid)
    for name, at_hauls, cells in zip(names, hauls.covariates, grid.covariates, strict=True):
        for where, values in (("haul", at_hauls), ("cell of the grid", cells)):
            if np.ptp(values) <= 1e-12 * np.abs(values).max():
                raise InputError(
                    f"covariates: {name!r} is constant: it is {values[0]:g} in every {where}. "
                    "Correct the column, or remove it from `covariates`."
                )
        beyond = distance_beyond(at_hauls, cells)
        share = grid.cell_area[beyond > _FAR].sum() / grid.cell_area.sum()
        if share > _MOST_AREA_BEYOND or beyond.max() > _VERY_FAR:
            notices.append(
                f"covariates: {name!r} runs from {cells.min():.3g} to {cells.max():.3g} in the "
                f"grid, far beyond the hauls' range of {at_hauls.min():.3g} to "
                f"{at_hauls.max():.3g}, so its effect is extrapolated on {100 * share:.2g}% of the "
                "area. Check that both tables use one unit, and remove the cells that the survey "
                "does not cover."
            )
        elif _disagree(at_hauls, under := cells[nearest]):
            notices.append(
                f"covariates: {name!r} averages {at_hauls.mean():.3g} (SD {at_hauls.std():.3g}) in "
                f"the hauls, but {under.mean():.3g} (SD {under.std():.3g}) in the grid's cells "
                "where those hauls were made. Check that both tables use the same unit. If you "
                "standardised the covariate, use the same mean and SD for both tables."
            )


def _disagree(of_hauls: np.ndarray, of_their_cells: np.ndarray) -> bool:
    """Say whether a covariate's mean or spread differs between the hauls and their own cells.

    A cell is a mean over its area, so its values may well vary less than the hauls'.
    """
    gaps, sd = of_hauls - of_their_cells, of_hauls.std()
    is_shifted = abs(gaps.mean()) > max(_MOST_SHIFT * sd, 4 * gaps.std() / np.sqrt(len(gaps)))
    return bool(is_shifted or not 0.5 * sd < of_their_cells.std() < 1.5 * sd)


def distance_beyond(of_hauls: np.ndarray, of_cells: np.ndarray) -> np.ndarray:
    """Measure how far each cell's value is outside the hauls' range, as a fraction of the range."""
    return np.abs(of_cells - np.clip(of_cells, of_hauls.min(), of_hauls.max())) / np.ptp(of_hauls)


def refuse_redundant(
    covariates: Mapping[str, np.ndarray],
    of_gear: Mapping[str, np.ndarray],
    hauls: Hauls,
    forms: Forms,
) -> None:
    """Refuse a column whose effect cannot be told from those of earlier columns, or of the year.

    Only hauls with a catch say anything of weight, so they alone must tell the effects apart.
    `covariates` and `of_gear` hold the covariates' and catchability's columns (haul,), by name.
    """
    is_caught, columns = hauls.catch > 0, {**covariates, **of_gear}
    groups = hauls.year[is_caught] * forms.needs_hauls
    design = 1.0 * (groups[:, None] == np.unique(groups))
    for at, (name, at_hauls) in enumerate(columns.items()):
        column = (at_hauls[is_caught] - at_hauls.mean()) / at_hauls.std()
        if (column - design @ np.linalg.lstsq(design, column)[0]).std() < 1e-4:
            causes = [listed(list(columns)[:at])] * bool(at) + ["the year"] * forms.needs_hauls
            why = f"can be calculated exactly from {' and '.join(causes)}"
            if not causes or not np.ptp(column):
                why = "is constant"
            key = "covariates" if name in covariates else "catchability"
            raise InputError(
                f"{key}: {name!r} {why} in the hauls with a catch, so its own effect cannot be "
                "estimated. Remove it from "
                f"`{key}`{', or combine that class with another' * (name not in covariates)}."
            )
        design = np.c_[design, column]
