"""Checks on options given as keywords or in a model file."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from .errors import InputError, unknown
from .from_r import R_NA, is_in_r

METHODS = ("nuts", "mle", "map")


def _not(given: Any, place: str, expected: str) -> InputError:
    hint = ""
    if is_in_r() and str(given) in ("True", "nan", "NA", str(R_NA)):  # as NA arrives
        hint = " If it was NA, leave the option out or give NULL."
    elif is_in_r() and (isinstance(given, list) or "pairs" in expected):
        hint = " A vector loses its names on the way from R: write list(a = 1), not c(a = 1)."
    return InputError(f"{place}: expected {expected}, not {given!r}.{hint}")


def section(place: str, given: Any, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """A table of options, without those set to None."""
    if given is None or (isinstance(given, list) and not given):  # which R's list() is
        return {}
    if not isinstance(given, Mapping):
        raise _not(given, place, "a table of key = value pairs (a dict)")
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
        raise _not(given, place, f"a number{' and'.join(limits)}")
    return float(given)


def whole(place: str, given: Any, least: int, most: int) -> int:
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not is_number or not least <= given <= most or given != int(given):
        raise _not(given, place, f"a whole number from {least} to {most}")
    return int(given)


def method(given: Any) -> str:
    return choice("method", given, METHODS)


def seed(given: Any) -> int:
    return whole("seed", given, 0, 2**32 - 1)


def flag(place: str, given: Any) -> bool:
    if not isinstance(given, bool):
        raise _not(given, place, "true or false")
    return given


def text(place: str, given: Any) -> str:
    if not isinstance(given, str):
        raise _not(given, place, "text in quotes")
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
