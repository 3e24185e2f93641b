"""Opening a DataFrame, text file, workbook or R data frame as a header and rows of raw cells."""

import codecs
import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._base import limits as _limits
from .._base import options as _options
from .._base.errors import InputError, listed, warn
from .._base.from_r import R_NA
from . import headings
from .cells import as_name, is_blank

# UTF-32's mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """Read a whole file, or raise an `InputError` if it is unreadable or too large."""
    if os.path.isdir(path.expanduser()):  # noqa: PTH112 (it never raises)
        raise InputError(f"{path}: this is a folder. Give the name of a file.")
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(_limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: the file cannot be opened ({error}). Check that you may read it, and close "
            "it in any other program, such as Excel."
        ) from None
    if len(content) > _limits.FILE_BYTES:
        raise InputError(
            f"{path}: the file is larger than the limit of {_limits.FILE_BYTES // 10**6} MB. "
            "Export only the rows and columns that you need."
        )
    return content


def decode(
    content: bytes,
    origin: str,
    encoding: str | None = None,
    remedy: str = 'save it as UTF-8 or set `encoding` (such as "cp1250")',
) -> str:
    """Decode a file as text with Unix line ends, and warn if its code page had to be assumed.

    `origin` names the file in messages, and `remedy` tells the user how to mend a wrong encoding.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    assumed = not (marked or encoding) and _unmarked_encoding(content)
    name = str(marked or encoding or assumed)
    try:
        text = content.decode(name)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{origin}: the file cannot be read as {name} text ({error}). To read it, {remedy}."
        ) from None
    if "\0" in text:
        raise InputError(
            f"{origin}: this is not a text file, or its encoding was not recognised. If it is "
            f"text, {remedy}."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if assumed == "cp1252":
        example = next(line for line in text.split("\n") if not line.isascii())
        warn(
            f"{origin}: the file is not in UTF-8, so it was read in the Western European Windows "
            f"code page (cp1252). One line then reads {example[:80]!r}. If that line is garbled, "
            f"{remedy}."
        )
    return text


def _unmarked_encoding(content: bytes) -> str:
    """Guess the encoding of text that has no byte order mark."""
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


Row = tuple[Any, list[Any]]  # its number in the file, and its cells
IsHeader = Callable[[list[str]], bool]
_HEADER_WITHIN = 200


@dataclass(frozen=True)
class Sheet:
    """A table as its headings and rows of raw cells. `origin` names its source in messages."""

    origin: str
    header: list[str]
    rows: list[Row]
    above_header: Sequence[str] = ()
    likely_decimal: str | None = None
    changes: Sequence[str] = ()  # what `exclude` did
    excluded: Sequence[Row] = ()  # the rows that `exclude` dropped
    reading: Sequence[str] = ()  # which other rows were set aside, in sentences
    notes: Sequence[str] = ()  # the text round the table: titles, comments and footnotes
    pivoted_from: Sequence[str] = ()  # the original headings, if it had columns for each stratum

    @cached_property
    def texts(self) -> list[list[str]]:
        """The text of every cell, as a list for each column."""
        return [[as_name(cells[at]) for _, cells in self.rows] for at in range(len(self.header))]

    def place(self, number: Any, column: int | None = None) -> str:
        """Name a row, or one cell of it, for the start of a message."""
        where = f"{self.origin}, row {number}"
        return where if column is None else f"{where}, column {self.header[column]!r}"


def place_of_rows(origin: str, numbers: Sequence[Any], most: int = 6) -> str:
    return f"{origin}, row{'s' * (len(numbers) > 1)} {listed(numbers, most)}"


def open_sheet(
    source: Any,
    label: str,
    is_header: IsHeader,
    wanted: str,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Sheet:
    """Find the table in a file or DataFrame.

    `is_header` says whether a row's texts are the header, and `wanted` describes such a row for the
    error if there is none. `label` names a source that is not a file.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, label)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"{label}: expected a DataFrame or a file name, not {type(source).__name__}."
        )
    content, origin = read_bytes(Path(source)), Path(source).name
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{origin}: this is an old (.xls) or password-protected workbook, which cannot be "
            "read. Save it as .xlsx with no password, or as CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, origin, is_header, wanted, sheet)
    if sheet is not None:
        raise InputError(f"{origin}: `sheet` is set, but this is not a workbook. Remove `sheet`.")
    if origin.lower().endswith((".rds", ".rda", ".rdata")):
        from .rds import read_rds

        return _from_frame(read_rds(content, origin), origin)
    return _from_text(decode(content, origin, encoding), origin, is_header, wanted)


def _from_frame(frame: pd.DataFrame, label: str) -> Sheet:
    has_labels = frame.index.nlevels == 1 and frame.index.is_unique  # as stacked tables do not
    numbers = list(frame.index) if has_labels else list(range(len(frame)))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.to_numpy(dtype=object, copy=True)
    cells[pd.isna(cells)] = None
    for at in np.flatnonzero([dtype.kind == "i" for dtype in frame.dtypes]):
        cells[cells[:, at] == R_NA, at] = None
    rows = [
        (number, [cell.item() if isinstance(cell, np.generic) else cell for cell in row])
        for number, row in zip(numbers, cells.tolist(), strict=True)
        if not all(map(is_blank, row))
    ]
    has_floats = any(dtype.kind == "f" for dtype in frame.dtypes)
    header = [as_name(name) for name in frame.columns]
    notes = [
        str(text) for key, text in frame.attrs.items() if str(key).startswith(("unit", "note"))
    ]
    return Sheet(label, header, rows, likely_decimal="." if has_floats else None, notes=notes)


def _from_workbook(
    content: bytes, origin: str, is_header: IsHeader, wanted: str, name: str | None
) -> Sheet:
    from .workbook import Workbook

    book = Workbook(content, origin)
    titles = book.titles if name is None else [_options.choice(origin, name, book.titles, "sheet")]
    starts = {title: book.rows(title, _HEADER_WITHIN) for title in titles}
    table_titles = [
        title for title, rows in starts.items() if _header_at(rows, is_header) is not None
    ]
    if len(table_titles) > 1:
        raise InputError(
            f"{origin}: sheets {listed(table_titles)} each hold a table. Set `sheet` to the name "
            "of the one to read."
        )
    if not table_titles:
        raise _no_header(origin, next(iter(starts.values()), []), wanted)
    rows = (
        starts[table_titles[0]]
        if len(starts[table_titles[0]]) < _HEADER_WITHIN
        else book.rows(table_titles[0])
    )
    origin = f"{origin}, sheet {table_titles[0]!r}"
    return _split_at_header(origin, _without_stray_cells(origin, rows, is_header), is_header)


def _without_stray_cells(origin: str, rows: list[Row], is_header: IsHeader) -> list[Row]:
    """Drop a workbook's cells to the right of the last heading, with a warning.

    Unlike those of a text file, they cannot have slipped out of their columns.
    """
    at = _header_at(rows, is_header) or 0
    width = 1 + max(column for column, name in enumerate(_names(rows[at][1])) if name)
    if stray := [number for number, cells in rows[at:] if not all(map(is_blank, cells[width:]))]:
        warn(
            f"{place_of_rows(origin, stray)}: there are cells to the right of the last heading. "
            "Those cells were left out, and the cells under the headings were read."
        )
    body = [(number, cells[:width]) for number, cells in rows[at:]]
    return rows[:at] + [row for row in body if not all(map(is_blank, row[1]))]


def _from_text(text: str, origin: str, is_header: IsHeader, wanted: str) -> Sheet:
    marks = [mark for mark in ",;\t| " if mark in text or mark in ", "]
    # Spaces also occur inside titles and names, so they delimit only when nothing else does.
    attempts: dict[str, list[Row]] = {}
    headers: dict[str, int] = {}
    for mark in marks:
        if mark != " " or not headers:
            attempts[mark] = _delimited(text, origin, mark, _HEADER_WITHIN)
            if (at := _header_at(attempts[mark], is_header)) is not None:
                headers[mark] = at
    if not headers:
        usual = [mark for mark in marks if mark in ",;\t"]
        widest = max(usual, key=lambda mark: sum(len(row) for _, row in attempts[mark][:1]))
        raise _no_header(origin, attempts[widest], wanted)
    mark = max(headers, key=lambda mark: len(attempts[mark][headers[mark]][1]))
    sheet = _split_at_header(origin, _delimited(text, origin, mark), is_header, exact=mark == " ")
    return replace(sheet, likely_decimal="." if mark == "," else None)


def _delimited(text: str, origin: str, mark: str, most: int | None = None) -> list[Row]:
    """Split text at the delimiter `mark` into rows that are not blank.

    With `most`, only that many rows are read, and faulty quoting is not an error.
    """
    if mark == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    rows: list[Row] = []
    start = 1
    try:
        for cells in reader:
            if most is None and any(cell.count("\n") and mark in cell and rows for cell in cells):
                raise csv.Error("a quoted cell runs over several rows")
            if not all(map(is_blank, cells)):
                rows.append((start, cells))
            start = reader.line_num + 1
            if len(rows) == most:
                break
    except csv.Error as error:
        if most is None:
            raise InputError(
                f"{origin}, row {start}: {error}. Check its quotation marks."
            ) from None
    return rows


def _names(cells: Iterable[Any]) -> list[str]:
    return [as_name(cell) for cell in cells]


def _header_at(rows: list[Row], is_header: IsHeader) -> int | None:
    """Find the position of the header, or None if there is none.

    It is the last of the first run of header-like rows, since a title may mention the year too.
    """
    header_row = None
    for at, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
        names = _names(cells) if len(cells) > 1 else []
        is_dated = header_row is not None and any(re.fullmatch(r"(19|20)\d\d", n) for n in names)
        if sum(map(bool, names)) > 1 and is_header(names) and not is_dated:
            header_row = at
        elif header_row is not None:
            break
    return header_row


def _no_header(origin: str, rows: list[Row], wanted: str) -> InputError:
    if not rows:
        return InputError(f"{origin}: the file is empty. Give a table with a header row.")
    start = listed(name[:30] for name in _names(rows[0][1]))
    admb = (
        " If this is an ADMB input file, read it with `read_admb`, or set `spread` to say "
        "whether it holds SEs or CVs."
    ) * origin.lower().endswith(".dat")
    return InputError(
        f"{origin}: found no header row with {wanted}. The first row is {start}.{admb}"
    )


def _split_at_header(
    origin: str, rows: list[Row], is_header: IsHeader, exact: bool = False
) -> Sheet:
    """Divide rows into the notes above the header, the header and the body.

    `exact` is for text delimited by spaces, in which a row must have a cell for every column.
    """
    at = _header_at(rows, is_header) or 0
    notes = [" ".join(filter(None, _names(cells))) for _, cells in rows[:at]]
    reading: list[str] = []
    if exact:
        rows = rows[:at] + _block_of_numbers(rows[at:], notes, reading)
    header = _names(rows[at][1])
    body = [
        (number, cells)
        for number, cells in rows[at + 1 :]
        if _names(cells[:1]) != header[:1] or _names(cells) != header
    ]
    # R's write.table starts each row with its name, and gives that column no heading.
    if (
        body
        and all(len(cells) == len(header) + 1 and not is_blank(cells[-1]) for _, cells in body)
        and len({cells[0] for _, cells in body if str(cells[0]).isdigit()}) == len(body)
        and (not is_header([header[0], ""]) or min(len(cells[0]) for _, cells in body) < 4)
    ):
        header = ["", *header]
    width = len(header)
    for number, cells in body:
        if str(cells[0]).startswith("#") and len(cells) != width:
            notes.append(" ".join(_names(cells)))
            continue
        if not all(map(is_blank, cells[width:])) or (exact and len(cells) < width):
            raise InputError(
                f"{origin}, row {number}: the row has {len(cells)} cells, but the header has "
                f"{width}. If a number or name contains the character that separates the columns, "
                "put it in quotation marks. Write NA in empty cells."
            )
    padded = [(number, (cells + [None] * width)[:width]) for number, cells in body]
    above = _names(rows[at - 1][1]) if at else ()
    return Sheet(origin, header, padded, above, reading=reading, notes=notes)


def _block_of_numbers(rows: list[Row], notes: list[str], reading: list[str]) -> list[Row]:
    """Trim space-delimited rows as ADMB's programs do: # starts a comment, and -9999 ends them.

    The comments are appended to `notes`, and a sentence on any -9999 to `reading`.
    """
    kept: list[Row] = []
    for number, cells in rows:
        if cells[0] == "-9999" and headings.simplified(rows[0][1][0]) in headings.YEAR[0]:
            reading.append(f"The -9999 in row {number} ended the table.")
            break
        end = next((at for at, cell in enumerate(cells) if at and cell.startswith("#")), len(cells))
        # In a full row, a name such as #1 is data.
        end = len(cells) if kept and len(cells) == len(kept[0][1]) else end
        kept.append((number, cells[:end]))
        notes.append(" ".join(cells[end:]))
    return kept
