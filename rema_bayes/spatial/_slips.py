"""Signs that hauls or a grid are in the wrong unit, or the wrong place."""

import numpy as np
from scipy.spatial import KDTree

from .._errors import InputError
from ._geometry import in_km, spacing
from ._records import DEGREES, KILOMETRES, Grid, Hauls, Places

_MOST_SWEPT = 1.0  # km². It is allowed, since densities are often given with an area of 1.
_LARGE_SWEPT = 0.3
_MOST_OVERLAP = 10
_FEWEST_CELLS = 20  # to show their spacing
_FAR_FROM_GRID = 100  # km
_MOST_UNVISITED = 0.1  # of the grid
_ROUND_THE_EARTH, _ALL_OCEANS = 40_000, 4e8  # km and km²
_IF_METRES = "If x and y are in metres, divide them by 1,000."
_IF_DEGREES = "If x and y are in degrees, name them as `lon` and `lat` in `columns`."


def refuse_slips_in_hauls(origin: str, hauls: Hauls) -> None:
    _refuse_metres(origin, hauls)
    if (usual := np.median(hauls.area_swept)) > _MOST_SWEPT:
        raise InputError(f"{origin}: {_swept_in_other_unit(usual)}")


def refuse_slips_in_grid(origin: str, grid: Grid) -> None:
    """A cell's area must be near the square of the distance to its neighbours."""
    if len(grid.cell_area) < 2:
        return
    if ((np.diff(grid.north) == 0) & (np.diff(grid.east) == 0)).mean(dtype=float) > 0.4:
        raise InputError(
            f"{origin}: lists its cells more than once, which would multiply the biomass. "
            "Keep one row for each cell, or choose one year's with `where`."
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
            f"{start}, and add up to more than all oceans. {_IF_METRES} If the areas are in m², "
            "divide them by 1,000,000."
        )


def check_cell_sizes(grid: Grid, notices: list[str]) -> None:
    """Only a notice, as an uneven grid can be right. Cells may be cut by land, or be oblong."""
    places = np.unique(in_km(grid, grid), axis=0)
    if len(places) < _FEWEST_CELLS:
        return
    distances = KDTree(places).query(places, 5)[0]
    apart, whole = np.median(distances[:, 1]), np.quantile(grid.cell_area, 0.9)
    if whole < apart**2 / 2 or grid.cell_area.mean() > 3 * np.mean(distances[:, -1] ** 2):
        notices.append(
            f"grid: its cells are given as about {whole:,.3g} km², but lie {apart:.3g} km apart, "
            f"as squares of {apart**2:,.3g} km² would. The index is in proportion to these areas, "
            "so check them."
        )


def check_hauls_on_grid(hauls: Hauls, grid: Grid, notices: list[str]) -> None:
    if _LARGE_SWEPT < (usual := np.median(hauls.area_swept)) != _MOST_SWEPT:
        notices.append(f"hauls: {_swept_in_other_unit(usual)}")
    own, cells = in_km(hauls, grid), in_km(grid, grid)
    width, of_grid = np.ptp(own, axis=0).max(), np.ptp(cells, axis=0).max()
    if _could_be_degrees(hauls) and width < of_grid / 20:
        raise InputError(
            f"hauls: they lie within {width:.2g} km, but the grid is {of_grid:,.0f} km across. "
            "Their x and y look like degrees. Project them to km, as the grid was."
        )
    distance = KDTree(cells).query(own)[0]
    far = distance > _FAR_FROM_GRID + np.sqrt(grid.cell_area.max())
    if far.any():
        at = distance.argmax()
        north, east = hauls.north[at], hauls.east[at]
        place, rule = f"x {east:g}, y {north:g}", "Both tables need one projection, in km"
        if hauls.axes == DEGREES:
            place, rule = f"latitude {north:g}, longitude {east:g}", "Longitudes west are negative"
        elif _could_be_degrees(hauls):
            rule += ", not degrees"
        elif width > 100 * of_grid:
            rule += ", not metres"
        message = (
            f"hauls: {far.sum()} of {len(far)} are far from the grid, such as that of "
            f"{hauls.year[at]} at {place} ({distance[at]:,.0f} km). {rule}. Correct or remove them"
        )
        if far.mean() > 0.5:
            raise InputError(f"{message}.")
        notices.append(f"{message}, or they count towards the nearest part of the grid.")


def check_grid_near_knots(knots: np.ndarray, grid: Grid, notices: list[str]) -> None:
    """For knots that lie among the hauls."""
    reach = 3 * np.median(spacing(knots))
    is_far = KDTree(knots).query(in_km(grid, grid))[0] > reach
    if (share := grid.cell_area[is_far].sum() / grid.cell_area.sum()) > _MOST_UNVISITED:
        notices.append(
            f"grid: {share:.0%} of its area is far from the hauls (over {reach:,.0f} km), "
            "and takes the density of the nearest, so the intervals are too narrow. Remove the "
            "cells that the survey does not cover."
        )


def _could_be_degrees(places: Places) -> bool:
    if places.axes == DEGREES:
        return False
    smaller, larger = sorted(np.abs(own).max() for own in (places.x, places.y))
    return smaller <= 90 and larger <= 360


def _refuse_metres(origin: str, places: Places) -> None:
    if (most := np.abs([places.east, places.north]).max()) > _ROUND_THE_EARTH:
        raise InputError(
            f"{origin}: its positions reach {most:,.0f} km, more than the way round the Earth. "
            + _IF_METRES
        )


def _swept_in_other_unit(usual: float) -> str:
    unit, factor = ("m²", "1,000,000") if usual > 500 else ("hectares", "100")
    return (
        f"the usual area swept is {usual:.3g} km², but a trawl sweeps about 0.02. If the areas are "
        f"in {unit}, divide them by {factor}."
    )
