"""Tables of hauls and of grid cells, read as forgivingly as survey tables are."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, noting_warnings
from .._read import columns
from .._read.cells import as_name, as_number, is_missing, is_number
from .._read.columns import select_rows
from .._read.finding_units import units_column, with_units_in_header
from .._read.headings import YEAR, Usual, simplified, words
from .._read.hints import as_option, blank
from .._read.options import reading_options
from .._read.parsing import open_dated_sheet
from .._read.sheet import Row, Sheet, open_sheet
from .._read.units import conversion, weight_and_area
from ._geometry import DEGREES, KILOMETRES, Grid, Hauls, Places
from ._table_doubts import refuse_impossible_grid, refuse_impossible_hauls

Table = TypeVar("Table", Hauls, Grid)

READING_KEYS = ("columns", "where", "sheet", "encoding", "decimal")
_USUAL: dict[str, Usual] = {
    "lat": (("lat", "latitude", "latitude_dd"), ("start_latitude", "latitude_dd_start")),
    "lon": (
        ("lon", "long", "longitude", "longitude_dd"),
        ("start_longitude", "longitude_dd_start"),
    ),
    "x": (("x", "x_km", "easting", "easting_km", "utm_x"),),
    "y": (("y", "y_km", "northing", "northing_km", "utm_y"),),
    "catch": (("catch_kg", "catch", "weight_kg", "catch_weight"), ("weight",)),
    "area_swept": (("area_swept_km2", "area_swept", "areaswept_km2", "swept_area"),),
    "density": (("density", "density_kg_km2", "density_kgkm2", "cpue_kgkm2", "cpue_kg_km2"),),
    "cell_area": (("area_km2", "cell_area", "cell_area_km2", "area_in_survey_km2"),),
    "subregion": (("subregion", "region", "stratum", "strata"),),
}
_POSITIONS = (*DEGREES, *KILOMETRES)
HAUL_ROLES = ("year", *_POSITIONS, "catch", "area_swept", "density")
GRID_ROLES = (*_POSITIONS, "cell_area", "subregion")
_IN_KM = " If the positions are in km, name their columns as `x` and `y` in `columns`."
_MOSTLY = 0.9  # with this share of numbers in a column, a word is a slip and not a class
# What to do if a column that explains the catch holds text among its numbers.
_IF_TEXT = {
    "covariate": "If the covariate is a set of classes, make a column of 0s and 1s for every class "
    "except one, and use those columns as the covariates.",
    "catchability": "Correct the cell. If the numbers name classes, such as vessels, put a letter "
    "before each of them.",
}
_RULES: dict[str, tuple[Callable[[float], bool], str]] = {
    "lat": (
        lambda v: abs(v) <= 90,
        "a latitude from -90 to 90. Check whether latitude and longitude are swapped." + _IN_KM,
    ),
    "lon": (lambda v: abs(v) <= 360, "a longitude in degrees, from -360 to 360."),
    "x": (np.isfinite, "a position in km. Fill it in, or remove the row."),
    "y": (np.isfinite, "a position in km. Fill it in, or remove the row."),
    "catch": (lambda v: 0 <= v < np.inf, "a catch of 0 kg or more. Write 0 for an empty haul."),
    "area_swept": (lambda v: 0 < v < np.inf, "an area above 0 km². Correct or remove the haul."),
    "density": (lambda v: 0 <= v < np.inf, "a density of 0 or more. Write 0 for an empty haul."),
    "catchability": (np.isfinite, "a number, though nearly all the rest of its column are."),
    "cell_area": (lambda v: 0 <= v < np.inf, "an area of 0 km² or more."),
    "covariate": (np.isfinite, "a number, which a covariate needs in every row. Fill it in."),
}


class Opened(NamedTuple):
    """The chosen rows of a table, whose numbers are not yet read."""

    sheet: Sheet
    options: Mapping[str, Any]
    years: Sequence[int] = ()

    def has(self, role: str) -> bool:
        """Say whether a role's column is named in `columns`, or is there under a usual heading."""
        tiers = _USUAL[role]
        return self.names(role) or any(columns.matching(self.sheet, tier) for tier in tiers)

    def names(self, *roles: str) -> bool:
        """Say whether the option `columns` names a column for any of these roles."""
        return any(role in self.options["columns"] for role in roles)


def _source_and_options(label: str, given: Any, roles: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """Split a table's setting into its data and its checked reading options."""
    options = _options.section(
        label, given if isinstance(given, Mapping) else {"data": given}, ("data", *READING_KEYS)
    )
    return options.get("data"), reading_options(options, label, roles)


def open_hauls(given: Any) -> Opened:
    """Open the table of hauls, choose its rows and read their years. Refuse a mix of species."""
    source, options = _source_and_options("hauls", given, HAUL_ROLES)
    sheet = open_dated_sheet(source, options, "hauls")
    sheet = _choose_hauls(sheet, options)
    year = columns.require_column(sheet, "year", options["columns"], YEAR)
    sheet, years = columns.dated_rows(sheet, year)
    _refuse_several_species(sheet, options)
    return Opened(sheet, options, years)


def _species_columns(sheet: Sheet) -> list[int]:
    pattern = "species|common_name|scientific_name"
    return [at for at, name in enumerate(sheet.header) if re.search(pattern, simplified(name))]


def _empty_and_unnamed(sheet: Sheet, options: Mapping[str, Any], column: int) -> list[Row]:
    """Find the rows that name no species in `column`, and that caught nothing.

    Where catches were joined to hauls, an empty haul has no species. If no column of catch or
    density is found, every row without a species counts.
    """
    if not (rows := [row for row in sheet.rows if is_missing(row[1][column])]):
        return []
    for role in ("catch", "density"):
        if (at := columns.find_column(sheet, role, options["columns"], _USUAL[role])) is not None:
            return [row for row in rows if re.fullmatch(r"0([.,]0*)?", as_name(row[1][at]))]
    return rows


def _choose_hauls(sheet: Sheet, options: Mapping[str, Any]) -> Sheet:
    """Choose the rows that `where` asks for.

    A choice of species also keeps the hauls that caught nothing and name no species.
    """
    for heading, wanted in options["where"].items():
        chosen = select_rows(sheet, {heading: wanted}, options["columns"])
        for at in set(columns.columns_called(sheet, heading)) & set(_species_columns(sheet)):
            taken = set(map(id, chosen.rows))
            empty = [row for row in _empty_and_unnamed(sheet, options, at) if id(row) not in taken]
            kept = [f"Kept the {len(empty)} empty hauls that name no species."] * bool(empty)
            chosen = replace(chosen, rows=chosen.rows + empty, reading=[*chosen.reading, *kept])
        sheet = chosen
    return sheet


def _refuse_several_species(sheet: Sheet, options: Mapping[str, Any]) -> None:
    for at in _species_columns(sheet):
        empty = {id(row) for row in _empty_and_unnamed(sheet, options, at)}
        cells = (row[1][at] for row in sheet.rows if id(row) not in empty)
        names = sorted(dict.fromkeys(map(as_name, cells)), key=is_missing)
        if len(names) > 1:
            heading = sheet.header[at]
            raise InputError(
                f"{sheet.origin}: column {heading!r} holds {listed(names, 4)}. Choose one species "
                f"by setting {blank('where', heading)}."
            )


def open_grid(given: Any) -> Opened:
    """Open the table of grid cells, and choose the rows that `where` asks for."""
    source, options = _source_and_options("grid", given, GRID_ROLES)
    named = options["columns"]
    headings = [name for role in ("lat", "y") for tier in _USUAL[role] for name in tier]
    headings += [simplified(as_name(named[role])) for role in ("lat", "y") if role in named]
    sheet = open_sheet(
        source,
        "grid",
        lambda header: any(simplified(name) in headings for name in header),
        "a column named 'lat' or 'y' (another name can be set in `columns`)",
        options.get("sheet"),
        options.get("encoding"),
    )
    sheet = select_rows(with_units_in_header(sheet), options["where"], named)
    if not sheet.rows:
        raise InputError(
            f"{sheet.origin}: has a header but no rows. Add a row for each cell of the survey's "
            "grid."
        )
    return Opened(sheet, options)


def shared_axes(hauls: Opened | Places, grid: Opened | Places) -> tuple[str, str]:
    """Choose the kind of position that both tables will use, as `DEGREES` or `KILOMETRES`.

    It is degrees where both tables have them, unless x or y was named in `columns`.
    """

    def offered(table: Opened | Places) -> list[tuple[str, str]]:
        if isinstance(table, Places):
            return [table.axes]
        named = [axes for axes in (DEGREES, KILOMETRES) if table.names(*axes)]
        return named or [axes for axes in (DEGREES, KILOMETRES) if all(map(table.has, axes))]

    of_hauls, of_grid = offered(hauls), offered(grid)
    if not (of_hauls and of_grid):  # so reading will name the column that is missing
        return [*of_hauls, *of_grid, DEGREES][0]
    if both := [axes for axes in of_hauls if axes in of_grid]:
        return both[0]
    first, other = (" and ".join(sorted(axes[0])) for axes in (of_hauls, of_grid))
    raise InputError(
        f"hauls: the hauls' positions are {first}, but the grid's are {other}. Give both tables "
        "lat and lon in degrees, or give both x and y in km."
    )


def read_hauls(
    table: Opened, axes: tuple[str, str], covariates: Sequence[str], catchability: Sequence[str]
) -> tuple[Hauls, str]:
    """Read the hauls' numbers, and give them sorted, with a sentence on how they were read."""
    if table.names("density") and table.names("catch", "area_swept"):
        raise InputError(
            "hauls: `columns` names both a density and a catch or area swept. Name either "
            "`density` alone, or `catch` and `area_swept`."
        )
    has_catch = table.names("catch", "area_swept") or all(map(table.has, ("catch", "area_swept")))
    is_density = table.names("density") or (table.has("density") and not has_catch)
    amounts = ["density"] if is_density else ["catch", "area_swept"]
    if not all(map(table.has, amounts)):
        refuse_without_amounts(table.sheet, table.has("catch"))
    fields, reading = _read_numbers(table, [*axes, *amounts], covariates)
    if is_density:
        fields |= {"catch": fields.pop("density"), "area_swept": np.ones(len(table.years))}
    of_gear = tuple(_read_numbers_or_classes(table, name) for name in catchability)
    hauls = Hauls(year=np.array(table.years), catchability=of_gear, **fields)
    hauls = _sort_rows(hauls, hauls.year, hauls.north, hauls.east, hauls.catch, hauls.area_swept)
    refuse_impossible_hauls(table.sheet.origin, hauls)
    return hauls, f"Read {len(hauls.year):,} hauls{reading}"


def _read_numbers_or_classes(table: Opened, name: str) -> np.ndarray:
    """Read a catchability column as numbers if nearly all its cells are, and otherwise as text."""
    sheet, at = table.sheet, columns.named_column(table.sheet, name)
    for number, cells in sheet.rows:
        if is_missing(cells[at]):
            raise InputError(
                f"{sheet.place(number, at)}: is empty, but a column in `catchability` needs a "
                "value for every haul. Fill it in."
            )
    if np.mean([is_number(cells[at]) for _, cells in sheet.rows]) < _MOSTLY:
        return np.array(columns.cells_of(sheet, at), dtype=object)
    return _read_column(sheet, at, "catchability", columns.decimal_of(sheet, [at], table.options))


def read_grid(table: Opened, axes: tuple[str, str], covariates: Sequence[str]) -> tuple[Grid, str]:
    """Read the grid's numbers, and give them sorted, with a sentence on how they were read."""
    sheet = table.sheet
    at = columns.find_column(sheet, "subregion", table.options["columns"], _USUAL["subregion"])
    names = ["" if at is None else as_name(cells[at]) for _, cells in sheet.rows]
    if at is not None and "" in names:
        place = sheet.place(sheet.rows[names.index("")][0], at)
        raise InputError(
            f"{place}: this cell of the grid has no subregion. Fill in the subregion in every row."
        )
    fields, reading = _read_numbers(table, [*axes, "cell_area"], covariates)
    grid = Grid(subregion=np.array(names, dtype=object), **fields)
    grid = _sort_rows(grid, grid.north, grid.east, grid.cell_area, np.array(names))
    refuse_impossible_grid(sheet.origin, grid)
    return grid, f"Read {len(names):,} cells{reading}"


def _read_numbers(
    table: Opened, roles: Sequence[str], covariates: Sequence[str]
) -> tuple[dict[str, Any], str]:
    """Read the numeric columns by role, and give the end of a sentence on where they are from.

    The first two `roles` are the positions. The covariates come back under the key "covariates".
    """
    sheet, named = table.sheet, table.options["columns"]
    column_by_role = {
        role: columns.require_column(sheet, role, named, _USUAL[role]) for role in roles
    }
    try:
        others = [columns.named_column(sheet, name) for name in covariates]
    except InputError as error:
        raise InputError(
            f"{error} A covariate must be a column of both tables. For one that only hauls have, "
            "use `catchability`."
        ) from None
    decimal = columns.decimal_of(sheet, [*column_by_role.values(), *others], table.options)
    units = [
        refuse_other_units(sheet, at, role)
        for role, at in column_by_role.items()
        if role not in _POSITIONS
    ]
    places = " and ".join(repr(sheet.header[column_by_role[role]]) for role in roles[:2])
    origin = f" from {sheet.origin}" * (sheet.origin not in ("hauls", "grid"))
    reading = " ".join([f"{origin}: positions from {places}; {'; '.join(units)}.", *sheet.reading])
    return {
        **{role: _read_column(sheet, at, role, decimal) for role, at in column_by_role.items()},
        "covariates": tuple(_read_column(sheet, at, "covariate", decimal) for at in others),
    }, reading


def _read_column(sheet: Sheet, at: int, role: str, decimal: str) -> np.ndarray:
    """Read the column at position `at` as numbers, and refuse any that its role does not allow."""
    is_amount = role not in (*_POSITIONS, *_IF_TEXT)
    (is_valid, wanted), values = _RULES[role], []
    for number, cells in sheet.rows:
        place = sheet.place(number, at)
        refusal = f"{place}: {as_name(cells[at])[:60]!r} is not {wanted}"
        try:
            values.append(as_number(cells[at], place, decimal, coded=is_amount))
        except InputError:
            if role in _IF_TEXT and as_name(cells[at])[:1].isalpha():
                raise InputError(f"{refusal} {_IF_TEXT[role]}") from None
            raise
        if not is_valid(values[-1]):
            raise InputError(refusal)
    return np.array(values, dtype=float)


def _sort_rows(table: Table, *keys: np.ndarray) -> Table:
    """Sort a table by the keys and then its covariates, so that no result depends on row order."""
    return table.rows(np.lexsort([*keys, *table.covariates][::-1]))


_WANTED = {"catch": "kg", "density": "kg/km²", "area_swept": "km²", "cell_area": "km²"}
_COUNTS = re.compile(
    r"(?<![a-z])(counts?|numbers?|num|no|n|ind|abundance)(?![a-z])|(no|num)p?(km|ha)"
)
_OTHER_EFFORT = {"hook", "hooks", "skates", "pots", "traps"}
_OTHER_EFFORT |= {"hr", "hour", "hours", "duration", "minutes"}
_NOT_SUPPORTED = (
    "Counts, and effort in hooks, pots or hours, are not supported: the model needs the weight "
    "caught on a known area."
)


def refuse_other_units(sheet: Sheet, column: int, role: str) -> str:
    """Refuse a column that is in the wrong unit for its role, or that holds counts or effort.

    Otherwise return a phrase that says what the column was taken as, for the user to see.
    """
    heading, wanted = sheet.header[column], _WANTED[role]
    start, text = f"{sheet.origin}: column {heading!r}", heading
    is_area = wanted == "km²"
    if not is_area and (at := units_column(sheet, [heading])) is not None:
        text = " ".join([*sorted(set(columns.cells_of(sheet, at)), key="kg".__eq__)[:1], heading])
    weight, area = weight_and_area(text)
    is_count = not is_area and not weight and _COUNTS.search(text.casefold())
    if is_count or words(text) & _OTHER_EFFORT:
        raise InputError(f"{start} cannot be the {role}. {_NOT_SUPPORTED}")
    if role == "catch" and area:
        raise InputError(f"{start} is a density. Set `columns` {as_option({'density': heading})}.")
    weight, area = "" if is_area else weight, "" if role == "catch" else area
    by_area = conversion(area or "km²", "km²")
    factor = by_area if is_area else conversion(weight or "kg", "kg") / by_area
    if factor != 1:
        unit = f"{weight or 'kg'}/{area or 'km²'}" if role == "density" else weight or area
        raise InputError(
            f"{start} seems to be in another unit, {unit}. Multiply its values by {factor:,.7g} to "
            f"get {wanted}, and change the unit in its heading to {wanted}."
        )
    taken_as = "in" if (area if is_area else weight) else "assumed to be"
    return f"{role.replace('_', ' ')} from {heading!r}, {taken_as} {wanted}"


def refuse_without_amounts(sheet: Sheet, has_catch: bool) -> None:
    """Refuse hauls that lack catches with areas swept, or densities, if a heading shows why.

    The message gives the remedy that the table's own headings point to. If they point to none,
    nothing is raised here, and reading goes on to name the missing column.
    """
    start = (
        f"{sheet.origin}: the hauls need either columns for `catch` and `area_swept`, or a column "
        "for `density`, and neither was found."
    )
    for at, heading in enumerate(sheet.header):
        if all(weight_and_area(heading)) or (
            not has_catch and words(heading) & {"density", "cpue"}
        ):
            refuse_other_units(sheet, at, "density")
            raise InputError(
                f"{start} Column {heading!r} looks like a density: if so, set `columns` "
                f"{as_option({'density': heading})}."
            )
    has_area = any(
        weight_and_area(name)[1] or words(name) & {"area", "swept"} for name in sheet.header
    )
    if not has_area and any(words(heading) & _OTHER_EFFORT for heading in sheet.header):
        raise InputError(f"{start} {_NOT_SUPPORTED}")


TABLES = {"hauls": open_hauls, "grid": open_grid}


def read_tables(
    settings: Mapping[str, Any],
    covariates: Sequence[str],
    catchability: Sequence[str],
    notices: dict[str, list[str]],
    reading: dict[str, str],
) -> tuple[dict[str, Any], dict[str, Opened]]:
    """Read the hauls and the grid from a model's settings, unless they are already read.

    Parameters
    ----------
    settings
        The model's settings.
    covariates, catchability
        The names of the other columns to read.
    notices, reading
        Filled in by table, with the warnings from opening it and the sentence on how it was read.

    Returns
    -------
    tables
        The `Hauls` and the `Grid`, under "hauls" and "grid".
    opened
        The opened form of each table that was read now, from which other columns can be read later.
    """
    tables: dict[str, Any] = {key: settings.get(key) for key in TABLES}
    for key, open_table in TABLES.items():
        if not isinstance(tables[key], Places | Opened):
            with noting_warnings() as notices[key]:
                tables[key] = open_table(tables[key])
    opened = {key: table for key, table in tables.items() if isinstance(table, Opened)}
    axes = shared_axes(**tables)
    if "hauls" in opened:
        tables["hauls"], reading["hauls"] = read_hauls(
            opened["hauls"], axes, covariates, catchability
        )
    if "grid" in opened:
        tables["grid"], reading["grid"] = read_grid(opened["grid"], axes, covariates)
    return tables, opened


def with_columns(table: Table, key: str, held: Sequence[str], wanted: Sequence[str]) -> Table:
    """Keep only the wanted columns of a table that is already read, and refuse any that it lacks.

    `key` is "covariates" or "catchability", and `held` names the columns that the table has under
    that key.
    """
    if missing := [name for name in wanted if name not in held]:
        raise InputError(
            f"{key}: a saved fit holds only the columns that it used, and not {listed(missing)}. "
            "Give `hauls` and `grid` again in the same call to model.replace."
        )
    kept: dict[str, Any] = {key: tuple(getattr(table, key)[held.index(name)] for name in wanted)}
    return replace(table, **kept)
