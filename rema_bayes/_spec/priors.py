"""Priors as plain data, so that they can be shown, saved and passed to compiled code."""

import math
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
    if low == -math.inf and name not in ("normal", "uniform"):  # the others start at zero
        low = 0.0
    if name == "uniform":
        low, high = max(low, arguments[0]), min(high, arguments[1])
    elif name == "beta":
        high = high if high < math.inf else 1.0
        label += f" over {low:g} to {high:g}"
    return Prior(Family(name), arguments, low, high, label, {name: list(arguments)})
