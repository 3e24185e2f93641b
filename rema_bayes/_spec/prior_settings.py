"""Reading a prior from a model's settings: a named family, or a NumPyro distribution."""

import math
from collections.abc import Mapping
from typing import Any

from .._errors import InputError
from .priors import FAMILIES, Prior, named_prior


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
    if prior.low == -math.inf and prior.high < math.inf:
        raise InputError(
            f"{place}: {prior.label} has only an upper limit. Give it a lower one too."
        )
    return prior
