"""The package's error and warnings, and the phrases their messages share."""

import contextlib
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from . import from_r


class InputError(ValueError):
    """A table, file or option cannot be used. The message gives the place, cause and remedy."""

    def __str__(self) -> str:
        return from_r.spelt(super().__str__())


class InputWarning(UserWarning):
    """The input was read, but part of it was left out or looks like a slip."""


class FitWarning(UserWarning):
    """A fit failed one of its diagnostics, or some refits failed."""


class Caution(NamedTuple):
    """A doubt, with its remedy. `_advice.cautions` gathers all that bear on a fit."""

    topic: str  # "input", "fit" or "advice"
    message: str


_noted: ContextVar[list[str]] = ContextVar("noted")
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect the messages of the package's warnings in a list, while still giving the warnings.

    They are collected whatever the user's warning filters say.
    """
    noted: list[str] = []
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect the messages of the package's warnings in a list, in place of giving the warnings."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn from the user's own line, however deep in the package the cause was found."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    _noted.get([]).append(message)
    package = str(Path(__file__).parents[1])
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if not from_r.can_call_r():
        warnings.warn(message, category, stacklevel=level)
        return
    with warnings.catch_warnings(record=True) as unfiltered:
        warnings.warn(message, category, stacklevel=level)
    if unfiltered:  # Python's own would be missing from a rendered document
        from_r.warn_in_r(message)


def listed(items: Iterable[object], most: int = 20) -> str:
    """List items for a message, quoting text and only counting those after the first `most`."""
    items = list(items)
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most]
    )
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def unknown(place: str, kind: str, given: object, choices: Iterable[str]) -> InputError:
    """Make the error for a name that is not among the choices, and suggest any that is close.

    `place` names the setting, and `kind` is what the message calls such a name, as in "key".
    """
    choices = list(dict.fromkeys(choices))
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(given).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    return InputError(
        f"{place}: unknown {kind} {given!r}.{hint} Valid choices: {listed(choices, 40) or 'none'}."
    )
