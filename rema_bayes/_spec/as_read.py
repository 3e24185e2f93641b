"""What a model of hauls keeps among its settings, beside those that its user gave."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

AS_READ = "as read"  # its key in the settings, which no keyword can spell


class AsRead(NamedTuple):
    """What cannot be found again from the tables, once they have been read and saved."""

    knots: Any = None  # as they were placed, since another release might place them elsewhere
    notices: Mapping[str, Sequence[str]] = {}  # by table
    reading: Mapping[str, str] = {}  # by table: its columns, and what was left out
