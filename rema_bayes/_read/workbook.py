"""The cells of an Excel workbook."""

import io
import warnings
import zipfile
from typing import Any

import openpyxl

from .. import _limits
from .._errors import InputError
from .cells import Percent, is_blank


def read_workbook(content: bytes, origin: str) -> dict[str, list[tuple[int, list[Any]]]]:
    """The rows of each sheet that are not empty, with their numbers."""
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > 4 * _limits.FILE_BYTES:
            raise _too_large(origin)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), data_only=only)
                for only in (True, False)
            )
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail anywhere in the zip or XML parsers
        raise InputError(
            f"{origin}: cannot be read as an .xlsx workbook ({error}). Save it again, or as CSV."
        ) from None
    return {page.title: _rows(page, formulas[page.title], origin) for page in values.worksheets}


def _too_large(origin: str) -> InputError:
    return InputError(f"{origin}: the workbook is too large. Copy the table alone to a new one.")


def _rows(page: Any, formulas: Any, origin: str) -> list[tuple[int, list[Any]]]:
    if page.max_row * page.max_column > _limits.WORKBOOK_CELLS:
        raise _too_large(origin)
    grid = [[_value(cell, formulas, origin) for cell in row] for row in page.iter_rows()]
    # A name merged down several rows belongs to each of them. A merged number does not.
    for merged in page.merged_cells.ranges:
        column = merged.min_col - 1
        top = grid[merged.min_row - 1][column]
        is_label = isinstance(top, str) or (type(top) is int and 1800 < top < 2200)
        for row in grid[merged.min_row : merged.max_row]:
            if is_label and not all(map(is_blank, row)):
                row[column] = top
    return [(at, row) for at, row in enumerate(grid, 1) if not all(map(is_blank, row))]


def _value(cell: Any, formulas: Any, origin: str) -> Any:
    if (
        cell.value is None
        and cell.data_type != "str"
        and formulas[cell.coordinate].data_type == "f"
    ):
        return f"formula in {cell.coordinate} has no result: save {origin} in Excel"
    if type(cell.value) in (int, float) and cell.number_format.endswith("%"):
        return Percent(cell.value)
    return cell.value
