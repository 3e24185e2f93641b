"""What a table was read from, kept so that it can be read again with other options."""

import contextlib
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.errors import InputError
from .sheet import read_bytes


@dataclass(frozen=True, eq=False)
class Original:
    """A copy of the DataFrame, or the path of the file, from which a table was read."""

    data: pd.DataFrame | Path
    digest: bytes = b""  # the file's SHA-256 hash, to detect edits

    @classmethod
    def of(cls, source: Any) -> "Original":
        if isinstance(source, pd.DataFrame):
            return cls(source.copy())
        path = Path(source).expanduser().absolute()
        return cls(path, _digest(path))

    def unchanged(self) -> pd.DataFrame | Path | None:
        """Return the DataFrame or path, or None if the file has since been edited or moved.

        A model's data must never change, so an edited file is not read again.
        """
        is_same = isinstance(self.data, pd.DataFrame) or b"" != self.digest == _digest(self.data)
        return self.data if is_same else None


def _digest(path: Path) -> bytes:
    with contextlib.suppress(InputError):
        return hashlib.sha256(read_bytes(path)).digest()
    return b""
