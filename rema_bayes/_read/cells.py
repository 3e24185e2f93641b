"""The meaning of one cell: a name, a year or a number, however it was typed."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from .._base.errors import InputError
from .._base.files import FORMULA_STARTS

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "--", *".-–—"}
_MISSING_CODE = -9
_YEAR = re.compile(
    r"(\d[,. ]\d{3}(?<!\.000)|[12][,. ]000|\d{1,9})(?:[.,]0+)?\s*[*†‡¹²³]*", re.ASCII
)


class Percent(float):
    """A fraction that was written or formatted as a percentage, so needs no further scaling."""


class Unreadable(str):
    """A stand-in for a cell that cannot be read, whose text says why.

    It is an error only in a column that is used.
    """


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def as_name(cell: Any) -> str:
    """Convert a cell to text, without stray spaces. The number 610.0 becomes '610'."""
    if type(cell) is str and cell.isascii() and "'" not in cell:  # most cells, and much quicker
        return cell.strip()
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    name = str(cell)
    if not name.isascii():
        name = re.sub("[\xa0\u2007\u2009\u202f]", " ", unicodedata.normalize("NFC", name))
        name = name.replace("\u200b", "")
    name = name.strip()
    # The apostrophe with which spreadsheets, and this package's own CSV files, mark text.
    return name[1:] if name[:1] == "'" and name[1:].startswith(FORMULA_STARTS) else name


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not as_name(cell))


def is_missing(cell: Any) -> bool:
    """Say whether a cell is blank, or holds a mark such as NA or a dash."""
    return cell is None or (isinstance(cell, str) and as_name(cell).lower() in _MISSING)


def as_year(cell: Any) -> int | None:
    """Read a cell as a year, ignoring any footnote mark, or return None."""
    if type(cell) is int and cell >= 0:
        return cell
    if re.fullmatch(r"[12](\.\d{1,3})?[eE]\+?0?3", as_name(cell)):  # as R's readr writes 2000
        return round(float(cell))
    match = _YEAR.fullmatch(as_name(cell))
    return int(re.sub(r"\D", "", match[1])) if match else None


def _digits(cell: str) -> str:
    return as_name(cell).replace("−", "-").removesuffix("%").strip()


def _value(digits: str, decimal: str) -> float | None:
    if not _NUMBERS[decimal].fullmatch(digits):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", digits).replace(",", "."))


def _is_plain(cell: Any) -> bool:
    """Say whether a cell is only digits and at most one point, which is much quicker to read."""
    return type(cell) is str and cell.isascii() and cell.replace(".", "", 1).isdigit()


def is_number(cell: Any) -> bool:
    """Say whether a cell can be read as a number, with either decimal mark."""
    if isinstance(cell, str):
        return _is_plain(cell) or any(form.fullmatch(_digits(cell)) for form in _NUMBERS.values())
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def decimal_mark(cells: Iterable[tuple[str, Any]], likely: str | None) -> str:
    """Find the decimal mark on which (place, cell) pairs agree, since 4,756 could use either.

    `likely` is the mark to assume if no cell settles it. Without that, an ambiguous cell is an
    error.
    """
    evidence: dict[str, str] = {}
    ambiguous = None
    for place, cell in cells:
        if isinstance(cell, str) and not ("." in evidence and _is_plain(cell)):
            digits = _digits(cell)
            point, comma = _value(digits, "."), _value(digits, ",")
            if (point is None) != (comma is None):
                evidence.setdefault("," if point is None else ".", f"{place} has {cell!r}")
            elif point != comma and not ambiguous:
                ambiguous = f"{place}: {cell!r} could be {point:g} or {comma:g}."
    if len(evidence) == 2:
        raise InputError(
            f"{evidence['.']}, with a decimal point, but {evidence[',']}, with a decimal comma. "
            "Use the same decimal mark in every number."
        )
    if ambiguous and not evidence and not likely:
        raise InputError(f'{ambiguous} Set `decimal` to "." or "," to name the decimal mark.')
    return next(iter(evidence), likely or ".")


def as_number(cell: Any, place: str, decimal: str, coded: bool = True) -> float:
    """Read a cell as a number, or as NaN if it is empty or NA, or is -9 in a `coded` column."""
    value: float | None
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        value = cell if isinstance(cell, float) else float(str(cell))
    elif decimal == "." and _is_plain(cell):
        value = float(cell)
    elif is_missing(cell):
        return math.nan
    elif isinstance(cell, Unreadable):
        raise InputError(f"{place}: {cell}")
    elif (digits := _digits(str(cell))).lower() in ("inf", "+inf", "infinity", "∞", "#div/0!"):
        return math.inf
    elif (value := _value(digits, decimal)) is None:
        raise InputError(
            f"{place}: {as_name(cell)[:60]!r} is not a number (the decimal mark is taken to be "
            f"{decimal!r}). Correct the cell, or write NA if the value is missing."
        )
    elif as_name(cell).endswith("%"):
        return Percent(value / 100)
    return math.nan if coded and value == _MISSING_CODE else value


def as_estimate(cell: Any, place: str, decimal: str) -> float:
    """Read a cell as a number, and refuse a percentage."""
    estimate = as_number(cell, place, decimal)
    if isinstance(estimate, Percent):
        raise InputError(f"{place}: an estimate cannot be a percentage. Check the column headings.")
    return estimate
