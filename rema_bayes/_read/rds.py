"""A data frame from R's saveRDS."""

import bz2
import gzip
import io
import lzma
import warnings
from typing import Any

import pandas as pd
import rdata

from .. import _limits
from .._errors import InputError

_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_REMEDY = 'In R, save one data frame with saveRDS(table, "table.rds").'


def read_rds(content: bytes, origin: str) -> pd.DataFrame:
    try:
        for mark, packing in _PACKINGS.items():
            if content.startswith(mark):
                content = packing.open(io.BytesIO(content)).read(4 * _limits.FILE_BYTES)
        with warnings.catch_warnings(action="ignore"):  # of classes, such as tibble, that it skips
            parsed = rdata.parser.parse_data(content, extension=".rds")
            found = rdata.conversion.convert(parsed, default_encoding="utf-8")
    except Exception as error:  # a damaged file can fail anywhere in the parser
        raise InputError(f"{origin}: cannot be read as an .rds file ({error}). {_REMEDY}") from None
    if not isinstance(found, pd.DataFrame):
        raise InputError(f"{origin}: does not hold a single data frame. {_REMEDY}")
    return found.set_axis(range(1, len(found) + 1))
