"""The parameters of the random walk: process errors, their pooling, and reversion to a level."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._errors import InputError
from .parameters import PARAMETER_KEYS, Parameter, parameter_options, parse_parameters
from .prior_settings import is_prior

WALK_KEYS = (*PARAMETER_KEYS, "weight", "pooled")
_ONE_VALUE = ("prior", "fixed")


def walk_parameters(
    walk: Mapping[str, Any], reversion: Any, area_of: Mapping[str, str]
) -> list[Parameter]:
    parameters = _process_errors(walk, area_of)
    if reversion is None or reversion is False:
        return parameters
    own = parameter_options("reversion", reversion, (*PARAMETER_KEYS, "level"))
    level = parameter_options("reversion.level", own.get("level"), _ONE_VALUE)
    return [
        *parameters,
        *parse_parameters("reversion", "reversion", "", own, area_of),
        *parse_parameters("reversion.level", "level", "", level, area_of),
    ]


def _process_errors(walk: Mapping[str, Any], area_of: Mapping[str, str]) -> list[Parameter]:
    """When they are pooled, the prior that is given is their centre's."""
    errors = parse_parameters("process_error", "process_error", "", walk, area_of)
    if (pooled := walk.get("pooled", False)) is False:
        return errors
    place = "process_error.pooled"
    if not is_prior(walk.get("prior")):
        raise InputError(f"{place}: the groups share one prior, for their centre. Give just one.")
    if all(p.fixed is not None for p in errors) or len(errors) == 1 < len(area_of):
        raise InputError(
            f"{place}: has no effect on one shared or fixed process error. Remove it, or estimate "
            'them by = "stratum".'
        )
    spread = parameter_options(place, pooled, _ONE_VALUE)
    pooling = [
        *parse_parameters(place, "process_error_centre", "", {"prior": walk.get("prior")}, area_of),
        *parse_parameters(place, "process_error_spread", "", spread, area_of),
    ]
    # Pooling is itself a prior, which mle must not leave out.
    return [
        *(replace(p, prior=None, is_pooled=p.fixed is None) for p in errors),
        *(replace(p, prior=p.prior_under("nuts")) for p in pooling),
    ]
