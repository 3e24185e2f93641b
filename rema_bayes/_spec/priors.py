"""Priors as plain data, so that they can be shown, saved and passed to compiled code."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .. import _options
from .._errors import InputError, unknown

# Each family's arguments; those after the first `free` of them must be positive.
FAMILIES = {
    "lognormal": (("mean of log", "SD of log"), 1),
    "halfnormal": (("scale",), 0),
    "normal": (("mean", "SD"), 1),
    "gamma": (("shape", "rate"), 0),
    "exponential": (("rate",), 0),
    "beta": (("a", "b"), 0),
    "uniform": (("low", "high"), 2),
}
# Starts the key of a prior of the user's own class. Alone, it marks one lost by saving.
UNSAVEABLE = "python object "


@dataclass(frozen=True, order=True)
class Family:
    """The part of a prior that compiled code depends on.

    `key` is a name in FAMILIES, or identifies the NumPyro distribution held in `custom`.
    """

    key: str
    custom: Any = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Prior:
    family: Family
    arguments: tuple[float, ...]
    low: float
    high: float
    label: str
    setting: Any = field(compare=False)  # what a model file would say

    @property
    def is_usable(self) -> bool:
        return self.family.key != UNSAVEABLE


def is_prior(given: Any) -> bool:
    """One prior, as opposed to a table of priors by group."""
    if not isinstance(given, Mapping) or "numpyro" in given:
        return True
    return any(
        not isinstance(value, Mapping) and not hasattr(value, "log_prob")
        for value in given.values()
        if value is not None
    )


def parse_prior(place: str, given: Any, low: float, high: float) -> Prior:
    """A prior for a parameter that lies between `low` and `high`, cut to that range."""
    if hasattr(given, "log_prob") or (isinstance(given, Mapping) and "numpyro" in given):
        from .custom_priors import parse_custom

        prior = parse_custom(place, given, low, high)
    elif isinstance(given, Mapping) and len(given) == 1:
        prior = named_prior(place, *next(iter(given.items())), low, high)
    else:
        raise InputError(
            f"{place}: expected one prior, such as {{ lognormal = [-1.6, 1.0] }}, or a NumPyro "
            f"distribution, not {given!r}. Families: {', '.join(FAMILIES)}."
        )
    if not prior.low < prior.high:
        raise InputError(
            f"{place}: {prior.label} gives no weight to this parameter's range, {low:g} to "
            f"{high:g}. Choose a prior that does."
        )
    return prior


def named_prior(place: str, name: str, given: Any, low: float, high: float) -> Prior:
    if name not in FAMILIES:
        raise unknown(place, "prior", name, FAMILIES)
    labels, free = FAMILIES[name]
    values = _options.one_or_more(f"{place}.{name}", given)
    if len(values) != len(labels):
        raise InputError(f"{place}: {name} takes [{', '.join(labels)}], not {given!r}.")
    arguments = tuple(
        _options.number(f"{place}.{name} ({label})", value, above=-math.inf if at < free else 0)
        for at, (label, value) in enumerate(zip(labels, values, strict=True))
    )
    label = f"{name}({', '.join(f'{value:.4g}' for value in arguments)})"
    if name == "uniform":
        low, high = max(low, arguments[0]), min(high, arguments[1])
    elif name == "beta":
        high = high if high < math.inf else 1.0
        label += f" over {low:g} to {high:g}"
    return Prior(Family(name), arguments, low, high, label, {name: list(arguments)})
