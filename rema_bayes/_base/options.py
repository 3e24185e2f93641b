"""Checks on options given as keywords or in a model file."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from .errors import InputError, unknown

METHODS = ("nuts", "mle", "map")


def section(place: str, given: Any, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """A table of options, without those set to None."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{place}: expected a table of key = value pairs (a dict), not {given!r}.")
    if keys is not None:
        keys = list(keys)
        for key in given:
            if key not in keys:
                raise unknown(place, "key", key, keys)
    return {str(key): value for key, value in given.items() if value is not None}


def choice(place: str, given: Any, choices: Iterable[str], kind: str = "value") -> str:
    """The choice as it is spelt here. Its case matters only where two choices differ by it."""
    choices = list(choices)
    alike = [
        choice
        for choice in choices
        if isinstance(given, str) and choice.casefold() == given.casefold()
    ]
    if given in alike:
        return str(given)
    if len(set(alike)) != 1:
        raise unknown(place, kind, given, choices)
    return alike[0]


def number(place: str, given: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """A finite number strictly between two limits."""
    if isinstance(given, bool) or not isinstance(given, Real) or not above < float(given) < below:
        limits = [
            f" {word} {at:g}"
            for word, at in (("above", above), ("below", below))
            if abs(at) < math.inf
        ]
        raise InputError(f"{place}: expected a number{' and'.join(limits)}, not {given!r}.")
    return float(given)


def whole(place: str, given: Any, least: int, most: int) -> int:
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not is_number or not least <= given <= most or given != int(given):
        raise InputError(f"{place}: expected a whole number from {least} to {most}, not {given!r}.")
    return int(given)


def method(given: Any) -> str:
    return choice("method", given, METHODS)


def seed(given: Any) -> int:
    return whole("seed", given, 0, 2**32 - 1)


def flag(place: str, given: Any) -> bool:
    if not isinstance(given, bool):
        raise InputError(f"{place}: expected true or false, not {given!r}.")
    return given


def text(place: str, given: Any) -> str:
    if not isinstance(given, str):
        raise InputError(f"{place}: expected text in quotes, not {given!r}.")
    return given


def one_or_more(place: str, given: Any) -> list[Any]:
    """One name or number, or a list of them, as a list."""
    if isinstance(given, str | Real):
        return [given]
    if isinstance(given, Mapping) or not isinstance(given, Iterable) or not (items := list(given)):
        raise InputError(f"{place}: expected a name or a list of names, not {given!r}.")
    return items


def none_or_more(place: str, given: Any) -> list[Any]:
    is_none = given is None or (isinstance(given, list | tuple) and not given)
    return [] if is_none else one_or_more(place, given)
