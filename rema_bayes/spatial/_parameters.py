"""How a spatial model's years are linked, and the parameters that follow from that."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import options as _options
from .._base.errors import InputError
from .._spec.parameters import Kind, Parameter, parse_parameters

PREDICTORS = ("numbers", "weight")
RANDOM_WALK, CONSTANT, INDEPENDENT = "random_walk", "constant", "independent"
ON, OFF = "on", "off"
GAMMA, LOGNORMAL = "gamma", "lognormal"


def _positive(by: str, median: float, sd_log: float, floor: float, ceiling: float) -> Kind:
    """Describe a kind of positive parameter, whose default prior is lognormal.

    `by` is "stratum" for one parameter for each predictor, or "shared" for one in all. The
    optimiser starts at the prior's `median`, and stops at `floor` and `ceiling`. For a range,
    `SpatialProblem` sets the start, and may set the ceiling, from the size of the region.
    """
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
    """The structure of a spatial model, as its settings choose it."""

    temporal: tuple[str, ...]  # how each predictor's level changes between years
    spatial: tuple[str, ...]  # "on" or "off", for each predictor
    spatiotemporal: tuple[str, ...]  # for each predictor; those that are not "off" have one form
    anisotropy: bool
    catches: str
    mesh: str  # "hauls" or "grid": where the knots lie, and so how places take their values

    @property
    def fields_walk(self) -> bool:
        return RANDOM_WALK in self.spatiotemporal

    def having(self, kind: str) -> list[str]:
        """List the predictors that have a kind of parameter."""
        lasting, yearly = np.not_equal(self.spatial, OFF), np.not_equal(self.spatiotemporal, OFF)
        has_shape = self.anisotropy & (lasting | yearly)
        has_it = {
            "range": lasting | yearly,
            "spatial_sd": lasting,
            "spatiotemporal_sd": yearly,
            "temporal_sd": np.equal(self.temporal, RANDOM_WALK),
            "anisotropy_ratio": has_shape,
            "anisotropy_skew": has_shape,
        }
        return list(itertools.compress(PREDICTORS, has_it.get(kind, (True, True))))

    @property
    def needs_hauls(self) -> bool:
        """Whether a year can be estimated only from hauls of its own."""
        return INDEPENDENT in self.temporal

    @property
    def has_free_levels(self) -> bool:
        """Whether both predictors' levels are estimated anew in each year."""
        return set(self.temporal) == {INDEPENDENT}

    @property
    def smooths(self) -> bool:
        """Whether the index is smoothed over time, by linked levels or by fields that walk."""
        return not self.has_free_levels or self.fields_walk


def _parse_by_predictor(
    settings: Mapping[str, Any], key: str, forms: Sequence[str]
) -> tuple[str, ...]:
    """Read a setting as a form for each predictor, from one form for both, a pair, or a dict.

    `forms` lists those that are allowed, and the first is the default.
    """
    given = settings.get(key, {})
    if not isinstance(given, Mapping):
        pair = _options.one_or_more(key, given)
        if len(pair) > 2:
            raise InputError(
                f"{key}: give one value, or two: the first for numbers of fish, and the second for "
                "their weight."
            )
        given = dict(zip(PREDICTORS, pair * 2, strict=False))
    each = _options.section(key, given, PREDICTORS)
    as_words = {True: ON, False: OFF}
    chosen = (each.get(predictor, forms[0]) for predictor in PREDICTORS)
    return tuple(
        _options.choice(key, as_words[form] if isinstance(form, bool) else form, forms)
        for form in chosen
    )


def parse_forms(settings: Mapping[str, Any]) -> Forms:
    temporal = _parse_by_predictor(settings, "temporal", (RANDOM_WALK, CONSTANT, INDEPENDENT))
    yearly = _parse_by_predictor(settings, "spatiotemporal", (RANDOM_WALK, INDEPENDENT, OFF))
    if set(yearly) == {RANDOM_WALK, INDEPENDENT}:
        raise InputError(
            'spatiotemporal: numbers and weight cannot have one "random_walk" and one '
            '"independent". Give both the same form, or set one of them to "off".'
        )
    usual = "hauls" if INDEPENDENT in (*temporal, *yearly) else "grid"
    return Forms(
        temporal=temporal,
        spatial=_parse_by_predictor(settings, "spatial", (ON, OFF)),
        spatiotemporal=yearly,
        anisotropy=_options.flag("anisotropy", settings.get("anisotropy", True)),
        catches=_options.choice("catches", settings.get("catches", GAMMA), (GAMMA, LOGNORMAL)),
        mesh=_options.choice("mesh", settings.get("mesh", usual), ("hauls", "grid")),
    )


def list_parameters(
    settings: Mapping[str, Any], forms: Forms, covariates: Sequence[str]
) -> list[Parameter]:
    """List the parameters that the model's forms need, and then the covariates' slopes.

    Options for a parameter that the model does not have are refused.
    """
    parameters = []
    for kind, limits in KINDS.items():
        options = _options.section(kind, settings.get(kind), ("prior", "fixed"))
        if groups := dict.fromkeys(forms.having(kind)):
            parameters += parse_parameters(kind, kind, "", options, groups, limits)
        elif kind in settings:
            temporal = f'temporal = "{forms.temporal[0]}"'
            why = (
                temporal
                if kind == "temporal_sd"
                else "the part of the model that it describes switched off"
            )
            raise InputError(f"{kind}: has no effect with {why}. Remove `{kind}`.")
    for name in covariates:
        parameters += parse_parameters(name, name, "", {}, dict.fromkeys(PREDICTORS), _SLOPE)
    return parameters
