"""The record of reading that a spatial model keeps among its settings, beside the user's own."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

AS_READ = "as read"  # its key in the settings, which no keyword can spell


class AsRead(NamedTuple):
    """The facts of reading that cannot be found again from a spatial model's saved tables."""

    knots: Any = None  # as they were placed, since another release might place them elsewhere
    notices: Mapping[str, Sequence[str]] = {}  # by table
    reading: Mapping[str, str] = {}  # by table: its columns, and what was left out
