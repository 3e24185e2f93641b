"""Checks on options given as keywords or in a model file.

Each check gives back the option's value, or raises an InputError. `given` is what the user gave,
and `place` names the option at the start of the message.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from .errors import InputError, unknown
from .from_r import R_NA, is_in_r

METHODS = ("nuts", "mle", "map")


def _wrong_value(given: Any, place: str, expected: str) -> InputError:
    """Make the error for a value that is not what was expected, with any hint for a user of R."""
    hint = ""
    if is_in_r() and str(given) in ("True", "nan", "NA", str(R_NA)):  # how R's NA arrives
        hint = " If it was NA, leave the option out or give NULL."
    elif is_in_r() and (isinstance(given, list) or "pairs" in expected):
        hint = " A vector loses its names on the way from R: write list(a = 1), not c(a = 1)."
    return InputError(f"{place}: expected {expected}, not {given!r}.{hint}")


def section(place: str, given: Any, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """Check a table of options, allowing only `keys` if given, and drop those set to None."""
    if given is None or (isinstance(given, list) and not given):  # R's list() arrives as []
        return {}
    if not isinstance(given, Mapping):
        raise _wrong_value(given, place, "a table of key = value pairs (a dict)")
    if keys is not None:
        keys = list(keys)
        for key in given:
            if key not in keys:
                raise unknown(place, "key", key, keys)
    return {str(key): value for key, value in given.items() if value is not None}


def choice(place: str, given: Any, choices: Iterable[str], kind: str = "value") -> str:
    """Match a value to one of the choices, and give it as that choice is spelt.

    Upper and lower case matter only where two choices differ by nothing else. `kind` is what the
    message calls such a value.
    """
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
    """Check that a value is a finite number strictly between two limits."""
    if isinstance(given, bool) or not isinstance(given, Real) or not above < float(given) < below:
        limits = [
            f" {word} {at:g}"
            for word, at in (("above", above), ("below", below))
            if abs(at) < math.inf
        ]
        raise _wrong_value(given, place, f"a number{' and'.join(limits)}")
    return float(given)


def whole(place: str, given: Any, least: int, most: int) -> int:
    """Check that a value is a whole number from `least` to `most`, both included."""
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not is_number or not least <= given <= most or given != int(given):
        raise _wrong_value(given, place, f"a whole number from {least} to {most}")
    return int(given)


def method(given: Any) -> str:
    return choice("method", given, METHODS)


def seed(given: Any) -> int:
    return whole("seed", given, 0, 2**32 - 1)


def flag(place: str, given: Any) -> bool:
    if not isinstance(given, bool):
        raise _wrong_value(given, place, "true or false")
    return given


def text(place: str, given: Any) -> str:
    if not isinstance(given, str):
        raise _wrong_value(given, place, "text in quotes")
    return given


def one_or_more(place: str, given: Any) -> list[Any]:
    """Make a list from one name or number, or from a collection of them that is not empty."""
    if isinstance(given, str | Real):
        return [given]
    if isinstance(given, Mapping) or not isinstance(given, Iterable) or not (items := list(given)):
        raise InputError(f"{place}: expected one value or a list of values, not {given!r}.")
    return items


def none_or_more(place: str, given: Any) -> list[Any]:
    """Make a list as `one_or_more` does, but also accept None or an empty list."""
    is_none = given is None or (isinstance(given, list | tuple) and not given)
    return [] if is_none else one_or_more(place, given)
