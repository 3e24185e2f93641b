"""Writing files so that an interrupt or a full disk leaves the earlier file whole."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet may run text that starts with one of these


@contextlib.contextmanager
def replacing(target: FilePath) -> Iterator[Path]:
    """Give a temporary path to write to, and move it into the target's place if all goes well."""
    path = Path(target).expanduser().resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"{target}: could not be written ({error.strerror or error}). Any earlier file of that "
            "name is unchanged. Close the file if another program has it open, free some disk "
            "space, or choose another folder.",
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: FilePath, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding=encoding, newline="\n")


def write_csv(path: FilePath, table: "pd.DataFrame") -> None:
    """Write CSV that Excel opens with accents intact, and in which no name runs as a formula."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell

    table = table.copy()
    for name in table.columns[[dtype.kind not in "fiub" for dtype in table.dtypes]]:
        table[name] = table[name].astype(object).map(guarded)
    text = table.rename(columns=guarded).to_csv(index=False, lineterminator="\n")
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")


def write_workbook(path: FilePath, table: "pd.DataFrame") -> None:
    """Write a table as an Excel workbook of one sheet, in which no text runs as a formula."""
    import openpyxl

    book = openpyxl.Workbook()
    page = book.active
    for row in [list(table.columns), *table.astype(object).to_numpy().tolist()]:
        page.append(row)
    for column in page.columns:
        page.column_dimensions[column[0].column_letter].width = 2 + max(
            len(str(cell.value)) for cell in column
        )
        for cell in column:
            cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type  # not a formula
    with replacing(path) as temporary:
        book.save(temporary)
