"""Reading a data frame that was written by R's saveRDS."""

import bz2
import gzip
import io
import lzma
import warnings
from typing import Any

import numpy as np
import pandas as pd
from rdata import conversion, parser

from .._base import limits as _limits
from .._base.errors import InputError
from .cells import Unreadable
from .units import unit_mentioned, unit_of

_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_REMEDY = 'In R, save one data frame with saveRDS(table, "table.rds").'
# Classes that only describe a vector, whose values mean what they seem to.
_PLAIN = {
    "numeric", "double", "integer", "character", "logical", "AsIs", "ts", "units", "labelled",
    "haven_labelled", "vctrs_vctr", "glue", "pillar_num", "pillar_vctr", "matrix", "array",
}  # fmt: skip
_READABLE = {*_PLAIN, "factor", "ordered", "integer64"}


def read_rds(content: bytes, origin: str) -> pd.DataFrame:
    """Read the data frame in an .rds file, with any units added to its headings.

    It is read column by column, since rdata's own data frames drop attributes and repeated names.
    """
    try:
        for mark, packing in _PACKINGS.items():
            if content.startswith(mark):
                content = packing.open(io.BytesIO(content)).read(4 * _limits.FILE_BYTES)
        with warnings.catch_warnings(action="ignore"):  # rdata warns of each unknown class
            frame = parser.parse_data(content, extension=".rds").object
            attributes = _attributes(frame)
            is_frame = "data.frame" in attributes.get("class", ())
            read = [_column(vector) for vector in frame.value] if is_frame else []
    except Exception as error:  # a damaged file can fail anywhere in the parser
        raise InputError(
            f"{origin}: the file cannot be read as an .rds file ({error}). {_REMEDY}"
        ) from None
    if not is_frame or "names" not in attributes:
        raise InputError(f"{origin}: the file does not hold a single data frame. {_REMEDY}")
    count = max((len(cells) for cells, _ in read if isinstance(cells, list)), default=0)
    rows = zip(*(c if isinstance(c, list) else [c] * count for c, _ in read), strict=False)
    names = [
        f"{name} [{unit}]" if unit else name
        for name, (_, unit) in zip(attributes["names"], read, strict=True)
    ]
    table = pd.DataFrame(list(rows), range(1, count + 1), names, dtype=object)
    table.attrs = {
        f"note {key}": " ".join(map(str, np.ravel(attributes[key])))
        for key in ("unit", "units", "comment", "label")
        if key in attributes
    }
    return table


def _plain(item: Any) -> Any:
    return conversion.convert(item, {}, default_encoding="utf-8")


def _attributes(item: Any) -> Any:
    return conversion.convert_attrs(item, _plain)


def _column(vector: Any) -> tuple[list[Any] | Unreadable, str]:
    """Convert an R vector to its cells, or to the reason they cannot be read, and give its unit."""
    attributes = _attributes(vector)
    classes = [str(name) for name in attributes.get("class", ())]
    if vector.info.type.name not in ("LGL", "INT", "REAL", "STR"):
        classes = ["list"]
    elif np.prod(attributes.get("dim", [1])[1:]) > 1:
        classes = ["matrix of several columns"]
    if unknown := [name for name in classes if name not in _READABLE]:
        remedy = "In R, convert the column to plain numbers or text, and save the table again."
        return Unreadable(f"in R this column is a {unknown[0]}, which cannot be read. {remedy}"), ""
    is_text = vector.info.type.name == "STR"
    cells = list(map(_plain, vector.value)) if is_text else vector.value.tolist()
    if "factor" in classes:
        cells = [None if code is None else attributes["levels"][code - 1] for code in cells]
    elif "integer64" in classes:  # whole numbers, in the bytes of doubles
        whole = np.asarray(vector.value, np.float64).view(np.int64).tolist()
        cells = [None if number == -(2**63) else number for number in whole]
    return cells, _unit(attributes)


def _unit(attributes: Any) -> str:
    unit = attributes.get("units", attributes.get("unit", ()))
    if isinstance(unit, dict):  # as R's package `units` stores it
        return "/".join([" ".join(unit.get("numerator", ())), *unit.get("denominator", ())])
    label = " ".join(map(str, np.ravel(attributes.get("label", ()))))
    return " ".join(map(str, np.ravel(unit))) or unit_of(label) or unit_mentioned(label)
