"""Reading the previous assessment's specifications, as typed from the published table."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.errors import InputError, unknown
from .cells import as_name, as_number, as_year, decimal_mark, is_missing, is_number
from .headings import simplified
from .sheet import open_sheet
from .units import unit_of

_OTHER_NAMES = {"naturalmortality": "m", "naturalmortalityrate": "m", "maximumabc": "maxabc"}
_AMOUNTS = ("biomass", "ofl", "maxabc", "abc")
_LAYOUT = "the quantities, such as OFL, in its first column, and a column for each year"


def read_published(source: Any, quantities: Sequence[str]) -> dict[int, dict[str, Any]]:
    """Read a published table's figures by year and quantity. Rows must be among `quantities`.

    If the table has both the earlier and the newer assessment's years, the last two columns of
    years are read.
    """
    if isinstance(source, Mapping):
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame) and not pd.api.types.is_numeric_dtype(source.index):
        source = source.reset_index()
    if isinstance(source, str | os.PathLike):
        refuse_fit_files(source)
    sheet = open_sheet(source, "previous", _is_header, _LAYOUT)
    grid = [sheet.header, *(cells for _, cells in sheet.rows)]
    names = [simplified(name) for name in sheet.header]
    if "year" in names and not _years(sheet.header):
        columns = list(map(list, zip(*grid, strict=True)))
        grid = [columns.pop(names.index("year")), *columns]
    if not (years := _years(grid[0])):
        raise InputError(
            f"{sheet.origin}: no years were found in the table. Give the previous assessment's "
            f"fit, or a table with {_LAYOUT}."
        )
    years, label = dict(list(years.items())[-2:]), max(min(years) - 1, 0)
    label = label if not as_name(grid[0][0]) and label == 1 else 0  # after R's or pandas' row names
    rows = [row for row in grid[1:] if not _is_left_out(row[label], [row[at] for at in years])]
    cells = (
        (f"{sheet.origin}, {as_name(row[label])!r}", _figure(row[at]))
        for row in rows
        for at in years
    )
    decimal, quantity_by_key = (
        decimal_mark(cells, "."),
        {_key(name): name for name in reversed(quantities)},
    )
    figures_by_year: dict[int, dict[str, Any]] = {year: {} for year in years.values()}
    for row in rows:
        given = as_name(row[label])
        if (name := quantity_by_key.get(_key(given))) is None:
            raise unknown(sheet.origin, "quantity", given, quantities)
        if unit_of(given) not in ("", unit_of(name)):
            raise InputError(
                f"{sheet.origin}: {given!r} is not in the same unit as this fit. Convert that "
                "row, and correct the unit in its label."
            )
        for at, year in years.items():
            cell, place = _figure(row[at]), f"{sheet.origin}, {given!r} in {year}"
            # A tier may be "5/6", and a complex's rates "various". A catch must be a number.
            is_text = not is_number(cell) and (name == "Overfishing" or not is_missing(cell))
            is_text &= _key(name) not in _AMOUNTS
            figures_by_year[year][name] = (
                as_name(cell) if is_text else as_number(cell, place, decimal)
            )
    return figures_by_year


def _is_left_out(label: Any, cells: Sequence[Any]) -> bool:
    """Say whether a row is a banner or a status that Tier 5 cannot have, and so is skipped.

    An example of a banner is "As determined last year for:".
    """
    is_banner = not as_name(label) and not any(map(is_number, cells))
    return is_banner or bool(re.match("overfished|appro|as(determ|estim|spec|rec)", _key(label)))


def _figure(cell: Any) -> Any:
    """Take what follows the last equals sign in a cell such as "F = M = 0.04" or "0.75M = 0.03"."""
    return cell.rpartition("=")[2] if isinstance(cell, str) else cell


def refuse_fit_files(path: str | os.PathLike[str]) -> None:
    """Refuse a saved fit or a model file where a published table is expected."""
    remedies = {
        ".nc": "is a saved fit. Open it with rb.load(), and give the result as `previous`.",
        ".toml": (
            "is a model file, which holds no results. Fit that model first, with its results in "
            "a separate folder, and give the fit.nc from that folder."
        ),
    }
    if remedy := remedies.get(Path(path).suffix.lower()):
        raise InputError(f"previous: {path} {remedy}")


def contradictions_in(year: int, figures: Mapping[str, Any]) -> Iterator[str]:
    """Describe each way in which one year's published figures cannot all be right."""
    numbers = {_key(name): value for name, value in figures.items() if isinstance(value, float)}
    rate = numbers.get("fofl", numbers.get("m", math.nan) if numbers.get("tier") == 5 else math.nan)
    expected = rate * numbers.get("biomass", math.nan)
    if abs(numbers.get("ofl", math.nan) - expected) > 0.1 * expected + 1:
        yield (
            f"the OFL for {year} is far from {expected:,.0f}, which is that year's fishing "
            "mortality rate (F_OFL, or M in Tier 5) times its biomass"
        )
    for lower, upper in (("ABC", "max ABC"), ("max ABC", "OFL")):
        if numbers.get(_key(lower), math.nan) > numbers.get(_key(upper), math.nan):
            yield f"the {lower} for {year} is above its {upper}"


def _years(cells: Sequence[Any]) -> dict[int, int]:
    """Find the cells that look like years, and give each year by its position."""
    return {at: year for at, cell in enumerate(cells) if 1900 < (year := as_year(cell) or 0) < 2200}


def _is_header(names: list[str]) -> bool:
    # A row's figures may look like years.
    is_row = _key(names[0]) in (*_AMOUNTS, "status")
    return (bool(_years(names)) and not is_row) or "year" in map(simplified, names)


def _key(cell: Any) -> str:
    key = simplified(as_name(cell)).replace("_", "")
    return _OTHER_NAMES.get(key, key)
