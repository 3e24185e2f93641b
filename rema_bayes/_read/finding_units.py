"""Finding a table's unit in a heading, a column, a row under the header, a title or a note."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from .._base.errors import InputError, listed
from . import columns, headings
from .cells import as_name, is_missing, is_number
from .sheet import Sheet
from .units import (
    DEFAULT_UNIT,
    assumed_unit,
    in_brackets,
    is_unit,
    unit_mentioned,
    unit_named,
    unit_of,
)

_UNIT_WORDS = {"unit", "units", "uom"}


def with_units_in_header(sheet: Sheet) -> Sheet:
    """Move a first row of units, such as ",kg,%", into the headings."""
    number, cells = sheet.rows[0] if sheet.rows else (0, [])
    texts = ["" if is_missing(cell) else as_name(cell).strip("()[]") for cell in cells]
    has_unit = any(text == "%" or is_unit(text) for text in texts)
    if not has_unit or any(map(is_number, cells)):
        return sheet
    header = [f"{a} [{b}]" if a and b else a for a, b in zip(sheet.header, texts, strict=True)]
    reading = (*sheet.reading, f"Row {number} gave the columns' units.")
    return replace(sheet, header=header, rows=sheet.rows[1:], reading=reading)


def units_column(sheet: Sheet, value_headings: Sequence[str] = ()) -> int | None:
    """Find a column that holds the estimates' unit, or return None.

    It may have any heading, unless that ties it to another column, as catch_units does.
    """
    of_values = set().union(*map(headings.words, value_headings))
    for at, heading in enumerate(sheet.header):
        cells = set(columns.cells_of(sheet, at)) - {"", "NA"}
        is_headed = bool(headings.words(heading) & _UNIT_WORDS)
        has_units = any(map(unit_named, cells)) if is_headed else all(map(is_unit, cells))
        if not cells or is_number(min(cells)) or not has_units:
            continue
        subject = headings.words(heading) - _UNIT_WORDS - of_values
        others = sheet.header[:at] + sheet.header[at + 1 :]
        if not any(subject & headings.words(other) for other in others):
            return at
    return None


def read_unit(sheet: Sheet, value_headings: Sequence[str]) -> str:
    """Find the estimates' unit in their headings, a column of units or a title, or return "".

    A mixture of units is an error.
    """
    place_by_unit = {unit_of(heading): f"column {heading!r}" for heading in value_headings}
    if (column := units_column(sheet, value_headings)) is not None:
        for number, cells in reversed(sheet.rows):
            name = "" if is_missing(cells[column]) else as_name(cells[column])
            place_by_unit[unit_named(name) or name] = f"row {number}"
    place_by_unit.pop("", None)
    if len(place_by_unit) > 1:
        each = listed(f"{unit} in {place}" for unit, place in place_by_unit.items())
        raise InputError(
            f"{sheet.origin}: the estimates are in different units: {each}. Convert them all to "
            "one unit, or use `where` to keep only the rows that are in one unit."
        )
    titles = (title for title in sheet.above_header if title.rstrip(".: ").endswith((")", "]")))
    return next(iter(place_by_unit), "") or next(filter(None, map(unit_of, titles)), "")


def about_unit(sheet: Sheet, value_headings: Sequence[str], strata: set[str]) -> dict[str, Any]:
    """Give the fields of a `Source` for its unit, or for an assumed one and signs against it."""
    if unit := read_unit(sheet, value_headings):
        return {"unit": unit}
    hints = dict.fromkeys(_hints(sheet, value_headings, strata))
    labels = [label for label in _constants(sheet).values() if len(headings.words(label)) == 1]
    assumed = assumed_unit(" ".join([value_headings[0], *(set(labels) - {"N", "n"})]))
    return {"assumed_unit": assumed, "unit_hints": list(hints)}


def _constants(sheet: Sheet) -> dict[str, str]:
    """Find the columns that have the same text in every row, and give that text by heading."""
    cells = {name: set(columns.cells_of(sheet, at)) for at, name in enumerate(sheet.header)}
    return {name: values.pop() for name, values in cells.items() if len(values) == 1}


def _hints(sheet: Sheet, value_headings: Sequence[str], strata: set[str]) -> Iterator[str]:
    """Describe signs of a unit that are too vague or unusual to be used without asking."""
    for text in (sheet.origin, *sheet.notes, *value_headings, *sorted(strata)):
        if unit_mentioned(text) not in ("", DEFAULT_UNIT):
            yield f"{text[:80]!r} mentions {unit_mentioned(text)}"
    of_names = {text for name in strata for text in in_brackets(name)}  # as in CGOA (0-500 m)
    for heading in dict.fromkeys(value_headings):
        for text in in_brackets(heading):
            is_known = headings.words(text) & {"cv", "se"} or unit_mentioned(text)
            if text.strip() and not is_known and text not in of_names:
                yield f"the heading {heading!r} has {text!r} in brackets, which is not a known unit"
    for heading, cell in _constants(sheet).items():
        words = headings.words(heading)
        if words <= _UNIT_WORDS and heading and cell and not is_number(cell):
            yield f"column {heading!r} has {cell!r}, which is not a known unit"
        elif words & {"multiplier", "scale", "scalar"} and cell not in ("", "1"):
            yield (
                f"column {heading!r} holds {cell}, and the estimates were not multiplied by that "
                "number"
            )
        elif not is_unit(cell) and len(cell) > 3 and unit_mentioned(cell) not in ("", DEFAULT_UNIT):
            yield f"column {heading!r} mentions {unit_mentioned(cell)}"
