"""The cells of an Excel workbook."""

import contextlib
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.utils import coordinate_to_tuple, range_boundaries

from .._base import limits as _limits
from .._base.errors import InputError
from .cells import Percent, Unreadable, is_blank

# openpyxl's streaming reader skips drawings and pivot caches, but also merges and formulas.
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?c\s([^>]*)(?<!/)>\s*<(?:\w+:)?f[\s>/](.*?)</(?:\w+:)?c>", re.S)
_RESULT = re.compile(rb"<(?:\w+:)?v\b[^>]*>([^<]*)")
_LITERAL = re.compile(r""""[^"]*"|\\.""")


class Workbook:
    def __init__(self, content: bytes, origin: str) -> None:
        self._origin = origin
        with self._reading():
            self._archive = zipfile.ZipFile(io.BytesIO(content))
            if sum(entry.file_size for entry in self._archive.infolist()) > 4 * _limits.FILE_BYTES:
                raise self._too_large()
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
        self._pages = {page.title: page for page in book.worksheets}
        self._awaits_calculation = bool(book.calculation and book.calculation.fullCalcOnLoad)
        self.titles = list(self._pages)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Silence the parser's warnings, and turn its failures into an `InputError`."""
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles, which hold no data
                yield
        except InputError:
            raise
        except Exception as error:  # a damaged archive can fail anywhere in the zip or XML parsers
            raise InputError(
                f"{self._origin}: the file cannot be read as an .xlsx workbook ({error}). Open it "
                "in Excel and save it again, as .xlsx or CSV."
            ) from None

    def _too_large(self) -> InputError:
        return InputError(
            f"{self._origin}: the workbook is too large. Copy the table alone to a new one."
        )

    def rows(self, title: str, most: int | None = None) -> list[tuple[int, list[Any]]]:
        """Read a sheet's non-empty rows with their numbers: the first `most`, or else all."""
        page, cells = self._pages[title], 0
        rows: dict[int, list[Any]] = {}
        with self._reading():
            xml = self._archive.read(page._worksheet_path)
            uncalculated = self._uncalculated(xml)
            page.reset_dimensions()  # R's openxlsx says that every sheet is one cell
            for number, row in enumerate(page.iter_rows(), 1):
                values = list(map(_value, row))
                for column, text in uncalculated.get(number, {}).items():
                    values[column - 1] = text
                if not all(map(is_blank, values)):
                    rows[number] = values
                if (cells := cells + len(values)) > _limits.WORKBOOK_CELLS:
                    raise self._too_large()
                if len(rows) == most:
                    break
            _spread_merged_names(rows, xml)
        return list(rows.items())

    def _uncalculated(self, xml: bytes) -> dict[int, dict[int, Unreadable]]:
        """Find the formulas that were never calculated, by row and column counted from 1.

        Programs that write formulas store no result, or else a zero.
        """
        formulas = [(tag, _RESULT.search(body)) for tag, body in _FORMULA.findall(xml)]
        all_zero = self._awaits_calculation and all(
            result and result[1] == b"0" for _, result in formulas
        )
        cells_by_row: dict[int, dict[int, Unreadable]] = {}
        for tag, result in formulas:
            if all_zero or result is None or (not result[1] and b"str" not in tag):
                (cell,) = (name.decode() for name in re.findall(rb"""\br=["'](\w+)""", tag))
                row, column = coordinate_to_tuple(cell)
                cells_by_row.setdefault(row, {})[column] = Unreadable(
                    f"the formula in {cell} has no stored result. Open {self._origin} in Excel "
                    "and save it, so that the formula is calculated, or type the number in its "
                    "place."
                )
        return cells_by_row


def _spread_merged_names(rows: dict[int, list[Any]], xml: bytes) -> None:
    """Copy a name or year that is merged down several rows into each. Other numbers stay put."""
    for span in _MERGED.findall(xml):
        column, first, _, last = range_boundaries(span.decode())
        top = next(iter(rows.get(first, [])[column - 1 :]), None)
        if isinstance(top, str) or (type(top) is int and 1800 < top < 2200):
            for row in filter(None, map(rows.get, range(first, last + 1))):
                row += [None] * (column - len(row))
                row[column - 1] = top


def _value(cell: Any) -> Any:
    if type(cell.value) in (int, float) and (factor := _percent_factor(cell.number_format)):
        return Percent(cell.value / factor)
    return cell.value


@functools.cache
def _percent_factor(number_format: str | None) -> int | None:
    """Find the divisor that makes a cell shown in percent a fraction, or None for other formats.

    Excel's own percent format already holds a fraction. With a literal sign, 10 is shown as 10%.
    """
    shown = re.sub(r"\[.*?\]|[_*].", "", (number_format or "").split(";")[0])
    if "%" not in shown:
        return None
    return 1 if "%" in _LITERAL.sub("", shown) else 100
