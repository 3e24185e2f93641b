"""Tables of hauls and of grid cells, read as forgivingly as survey tables are."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .. import _options
from .._errors import InputError, listed, warn
from .._read import columns
from .._read.cells import as_name, as_number, decimal_mark
from .._read.choosing import select_rows
from .._read.headings import YEAR, Usual, simplified
from .._read.options import reading_options
from .._read.sheet import Sheet, open_sheet
from .._read.survey import open_dated_sheet
from ._geometry import Projection

_KEYS = ("data", "columns", "where", "sheet", "encoding", "decimal")
_PLACE: dict[str, Usual] = {
    "lat": (("lat", "latitude", "latitude_dd"), ("start_latitude", "latitude_dd_start")),
    "lon": (
        ("lon", "long", "longitude", "longitude_dd"),
        ("start_longitude", "longitude_dd_start"),
    ),
}
_HAUL = _PLACE | {
    "catch": (("catch_kg", "catch", "weight_kg", "catch_weight"), ("weight",)),
    "area_swept": (("area_swept_km2", "area_swept", "areaswept_km2", "swept_area"),),
}
_CELL = _PLACE | {"cell_area": (("area_km2", "cell_area", "cell_area_km2", "area_in_survey_km2"),)}
_SUBREGION: Usual = (("subregion", "region", "stratum", "strata"),)
_OTHER_UNITS = re.compile(r"(?<![a-z])(ha|hectares?|m2|m²|nmi?2?|t|mt|tonnes|tons|lbs?|g)(?![a-z])")
MOST_SWEPT = 1.0  # km². It is allowed, since densities are often given with an area of 1.
_MOST_OVERLAP = 10
_RULES: dict[str, tuple[Callable[[float], bool], str]] = {
    "lat": (lambda v: abs(v) <= 90, "a latitude from -90 to 90. Is it swapped with the longitude?"),
    "lon": (lambda v: -180 <= v <= 360, "a longitude in degrees, from -180 to 180 or 0 to 360."),
    "catch": (lambda v: 0 <= v < np.inf, "a catch of 0 kg or more. Write 0 for an empty haul."),
    "area_swept": (lambda v: 0 < v < np.inf, "an area above 0 km². Correct or remove the haul."),
    "cell_area": (lambda v: 0 <= v < np.inf, "an area of 0 km² or more."),
}


@dataclass(frozen=True, eq=False)
class Hauls:
    year: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    catch: np.ndarray
    area_swept: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    lat: np.ndarray
    lon: np.ndarray
    cell_area: np.ndarray
    subregion: np.ndarray  # empty text where the table has no such column


def _source_and_options(label: str, given: Any, roles: list[str]) -> tuple[Any, dict[str, Any]]:
    options = _options.section(
        label, given if isinstance(given, Mapping) else {"data": given}, _KEYS
    )
    return options.get("data"), reading_options(options, label, roles)


def read_hauls(given: Any) -> Hauls:
    source, options = _source_and_options("hauls", given, ["year", *_HAUL])
    sheet = open_dated_sheet(source, options, "hauls")
    sheet = select_rows(sheet, options["where"], options["columns"])
    notices: list[str] = []
    year = columns.require_column(sheet, "year", options["columns"], YEAR)
    sheet, years = columns.dated_rows(sheet, year, notices)
    for at, heading in enumerate(sheet.header):
        names = dict.fromkeys(as_name(cells[at]) for _, cells in sheet.rows)
        if re.search("species|common_name", simplified(heading)) and len(names) > 1:
            raise InputError(
                f"{sheet.origin}: column {heading!r} holds {listed(names, 4)}. Choose one species "
                f"with `where`, as in {columns.example(heading, next(iter(names)))}."
            )
    for notice in notices:
        warn(notice)
    hauls = Hauls(**_sorted({"year": np.array(years), **_numbers(sheet, options, _HAUL)}))
    if (usual := np.median(hauls.area_swept)) > MOST_SWEPT:
        raise InputError(f"{sheet.origin}: {swept_in_other_unit(usual)}")
    return hauls


def swept_in_other_unit(usual: float) -> str:
    unit, factor = ("m²", "1,000,000") if usual > 500 else ("hectares", "100")
    return (
        f"the usual area swept is {usual:.3g} km², but a trawl sweeps about 0.02. If the areas are "
        f"in {unit}, divide them by {factor}."
    )


def read_grid(given: Any) -> Grid:
    source, options = _source_and_options("grid", given, [*_CELL, "subregion"])
    named = options["columns"]
    headings = [name for tier in _CELL["lat"] for name in tier]
    headings += [simplified(as_name(named["lat"]))] if "lat" in named else []
    sheet = open_sheet(
        source,
        "grid",
        lambda header: any(simplified(name) in headings for name in header),
        "a column named 'lat' (another name can be set in `columns`)",
        options.get("sheet"),
        options.get("encoding"),
    )
    sheet = select_rows(sheet, options["where"], named)
    if not sheet.rows:
        raise InputError(f"{sheet.origin}: has a header but no cells. Add the survey's grid.")
    at = columns.find_column(sheet, "subregion", named, _SUBREGION)
    names = ["" if at is None else as_name(cells[at]) for _, cells in sheet.rows]
    if at is not None and "" in names:
        place = sheet.place(sheet.rows[names.index("")][0], at)
        raise InputError(f"{place}: no subregion's name. Fill in every row.")
    found = _sorted({**_numbers(sheet, options, _CELL), "subregion": np.array(names)})
    if ((np.diff(found["lat"]) == 0) & (np.diff(found["lon"]) == 0)).mean(dtype=float) > 0.4:
        raise InputError(
            f"{sheet.origin}: lists its cells more than once, which would multiply the biomass. "
            "Keep one row for each cell, or choose one year's with `where`."
        )
    _refuse_overlapping_cells(sheet, found["lat"], found["lon"], found["cell_area"])
    return Grid(**{**found, "subregion": found["subregion"].astype(object)})


def _refuse_overlapping_cells(
    sheet: Sheet, lat: np.ndarray, lon: np.ndarray, area: np.ndarray
) -> None:
    """A cell can be little larger than the square of the distance to its neighbours."""
    if len(area) < 2:
        return
    places = Projection.centred_on(lat, lon).project(lat, lon)
    room = np.mean(KDTree(places).query(places, min(5, len(area)))[0][:, -1] ** 2)
    if area.mean() > _MOST_OVERLAP * room > 0:
        unit, factor = ("m²", "1,000,000") if area.mean() > 1e4 * room else ("hectares", "100")
        raise InputError(
            f"{sheet.origin}: its cells average {area.mean():,.0f} km², far larger than their "
            f"spacing of about {np.sqrt(room):.2g} km allows. If the areas are in {unit}, divide "
            f"them by {factor}."
        )


def _numbers(
    sheet: Sheet, options: Mapping[str, Any], usual: Mapping[str, Usual]
) -> dict[str, np.ndarray]:
    found = {
        role: columns.require_column(sheet, role, options["columns"], names)
        for role, names in usual.items()
    }
    texts = (
        (sheet.place(number, at), cells[at])
        for number, cells in sheet.rows
        for at in found.values()
        if isinstance(cells[at], str)
    )
    decimal, table = options.get("decimal") or decimal_mark(texts, sheet.likely_decimal), {}
    for role, at in found.items():
        if role not in _PLACE and _OTHER_UNITS.search(sheet.header[at].casefold()):
            raise InputError(
                f"{sheet.origin}: column {sheet.header[at]!r} seems to be in another unit. Convert "
                "catches to kg and areas to km², and rename the column."
            )
        is_valid, wanted = _RULES[role]
        values = []
        for number, cells in sheet.rows:
            place = sheet.place(number, at)
            values.append(as_number(cells[at], place, decimal, coded=role not in _PLACE))
            if not is_valid(values[-1]):
                raise InputError(f"{place}: {as_name(cells[at])!r} is not {wanted}")
        table[role] = np.array(values)
    return table


def _sorted(table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """So that no result depends on the order of the rows."""
    order = np.lexsort(list(table.values())[::-1])
    return {name: column[order] for name, column in table.items()}
