"""How a spatial model's years are linked, and the parameters that follow from that."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._base import options as _options
from .._base.errors import InputError
from .._spec.parameters import Kind, Parameter, parse_parameters

PREDICTORS = ("numbers", "weight")
RANDOM_WALK, CONSTANT, INDEPENDENT = "random_walk", "constant", "independent"


def _positive(by: str, median: float, sd_log: float, floor: float, ceiling: float) -> Kind:
    return Kind(0, math.inf, by, {"lognormal": [math.log(median), sd_log]}, median, floor, ceiling)


KINDS = {
    "range": _positive("stratum", 150, 1.5, 0.1, 2e4),
    "spatial_sd": _positive("stratum", 1, 1, 1e-3, 1e2),
    "spatiotemporal_sd": _positive("stratum", 0.2, 1, 1e-3, 1e2),
    "temporal_sd": _positive("stratum", 0.1, 1, 1e-4, 1e2),
    "catch_cv": _positive("shared", 1, 1, 1e-2, 1e2),
    "anisotropy_ratio": _positive("shared", 1, 0.7, 0.02, 50),
    "anisotropy_skew": Kind(-1, 1, "shared", {"beta": [3, 3]}, 0, -1, 1),
}
_SLOPE = Kind(-math.inf, math.inf, "stratum", None, 0, 0, math.inf)


class Forms(NamedTuple):
    temporal: tuple[str, ...]  # of each predictor's level
    spatiotemporal: str
    mesh: str  # "hauls" or "grid": where the knots lie, and so how places take their values

    @property
    def needs_hauls(self) -> bool:
        """Whether a year can be estimated only from hauls of its own."""
        return INDEPENDENT in self.temporal

    @property
    def has_free_levels(self) -> bool:
        return set(self.temporal) == {INDEPENDENT}

    @property
    def smooths(self) -> bool:
        return not self.has_free_levels or self.spatiotemporal != INDEPENDENT


def parse_forms(settings: Mapping[str, Any]) -> Forms:
    given = settings.get("temporal", {})
    each = given if isinstance(given, Mapping) else dict.fromkeys(PREDICTORS, given)
    each = _options.section("temporal", each, PREDICTORS)
    forms = (RANDOM_WALK, CONSTANT, INDEPENDENT)
    of_fields = settings.get("spatiotemporal", RANDOM_WALK)
    temporal = [_options.choice("temporal", each.get(p, RANDOM_WALK), forms) for p in PREDICTORS]
    of_fields = _options.choice("spatiotemporal", of_fields, (RANDOM_WALK, INDEPENDENT))
    usual = "hauls" if INDEPENDENT in (*temporal, of_fields) else "grid"
    mesh = _options.choice("mesh", settings.get("mesh", usual), ("hauls", "grid"))
    return Forms(tuple(temporal), of_fields, mesh)


def list_parameters(
    settings: Mapping[str, Any], forms: Forms, covariates: Sequence[str]
) -> list[Parameter]:
    walking = [p for p, form in zip(PREDICTORS, forms.temporal, strict=True) if form == RANDOM_WALK]
    if "temporal_sd" in settings and not walking:
        raise InputError(
            f'temporal_sd: has no effect with temporal = "{forms.temporal[0]}". Remove it.'
        )
    parameters = []
    for kind, limits in KINDS.items():
        options = _options.section(kind, settings.get(kind), ("prior", "fixed"))
        groups = dict.fromkeys(walking if kind == "temporal_sd" else PREDICTORS)
        parameters += parse_parameters(kind, kind, "", options, groups, limits)
    for name in covariates:
        parameters += parse_parameters(name, name, "", {}, dict.fromkeys(PREDICTORS), _SLOPE)
    return parameters
