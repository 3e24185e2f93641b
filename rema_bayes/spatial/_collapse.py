"""Cautions on SDs that the hauls put at zero, and on fields whose shape they cannot show.

Both are common. The model is then a simpler one and its biomass is sound, so they fail no check.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._engine.diagnostics import Check, Wording, check_estimate, suggest_more_prior
from .._engine.estimate import BOUNDARY, FIXED, UNDETERMINED, Estimate
from .._results.tables import Result
from .._spec.parameters import Parameter
from .._spec.spelling import as_python, spell_fixing
from ._geometry import spacing
from ._parameters import KINDS, OFF, PREDICTORS
from ._stock import SpatialStock

_NEGLIGIBLE_SD = 0.01  # on the log scale, so a change of 1%
_STRONG_SD, _KNOTS_A_RANGE = 1.0, 1.25
_SHAPES = ("range", "anisotropy_ratio", "anisotropy_skew")
_FIELDS = ("spatial_sd", "spatiotemporal_sd")
_USABLE = (
    "The fit can be used, but its intervals may be a little too narrow. To include the uncertainty "
    'that they leave out, fit with method "map".'
)
_ON_SLOPES = (
    " A covariate's slope cannot be fixed or given a prior. Instead, remove any covariate that is "
    "nearly the same as another. If one is the square of another, subtract the mean before "
    "squaring."
)
_MEANINGS = {
    "spatial_sd": "no spatial pattern that lasts from year to year",
    "spatiotemporal_sd": "no change in the spatial pattern from year to year",
    "temporal_sd": "no change in the overall level from year to year",
}


def _find_doubts(stock: SpatialStock, estimate: Estimate) -> dict[int, str]:
    """Describe each SD that has collapsed, and each range or anisotropy with no usable estimate.

    The keys are the parameters' positions. The text is empty for the shape of a field that is not
    there, which needs no comment.
    """
    each = list(zip(stock.parameters, estimate.value, estimate.status, strict=True))
    with_fields = {
        parameter.group
        for parameter, sd, _ in each
        if parameter.kind in _FIELDS and sd >= _NEGLIGIBLE_SD
    }
    doubts = {}
    for at, (parameter, value, status) in enumerate(each):
        least = 10 * _NEGLIGIBLE_SD if status == UNDETERMINED else _NEGLIGIBLE_SD
        if parameter.kind in _MEANINGS and status != FIXED and value < least:
            meaning = _MEANINGS[parameter.kind]
            doubts[at] = f"{parameter.label} has collapsed to zero: the hauls show {meaning}. "
        elif parameter.kind in _SHAPES and status in (BOUNDARY, UNDETERMINED):
            has_field = parameter.group in with_fields or (
                parameter.kind != "range" and with_fields
            )
            meaning = _explain_shape(parameter.kind, value, stock.knots)
            doubts[at] = (
                f"{parameter.label} has no usable estimate: {meaning}. " if has_field else ""
            )
    return doubts


def _explain_shape(kind: str, value: float, knots: np.ndarray) -> str:
    """Explain in words why a range or an anisotropy parameter has no usable estimate."""
    if kind == "range" and value < np.median(spacing(knots)):
        return "the patches of fish are smaller than the distance between knots"
    if kind == "range" and value > np.ptp(knots, axis=0).max():
        return "the pattern is a smooth trend over the whole region"
    return "the hauls do not show the shape of the patches"


def collapse_caution(stock: SpatialStock, result: Result) -> str:
    """Word the caution on a Laplace fit's collapsed SDs and unknown shapes, or else give "".

    Draws from NUTS never have this caution.
    """
    doubts = _find_doubts(stock, result) if isinstance(result, Estimate) else {}
    message = "".join(doubts.values())
    return message and message + _USABLE + _switches(stock, [stock.parameters[at] for at in doubts])


def _switches(stock: SpatialStock, doubtful: list[Parameter]) -> str:
    """Suggest the settings that switch off the doubtful parts of the model, if there are any."""
    change: dict[str, Any] = {}
    for key in ("spatial", "spatiotemporal"):
        if gone := [parameter.group for parameter in doubtful if parameter.kind == f"{key}_sd"]:
            each = zip(PREDICTORS, getattr(stock.forms, key), strict=True)
            change[key] = [OFF if name in gone else form for name, form in each]
    if any(parameter.kind.startswith("anisotropy") for parameter in doubtful):
        change["anisotropy"] = False
    return (
        f" Or switch off the parts of the model that the hauls do not support: {as_python(change)}"
        * bool(change)
    )


def coarse_knots(stock: SpatialStock, result: Result) -> str:
    """Word a caution if the knots are too far apart for the fields' range, or else give "".

    Only strong fields count, since a weak one does little harm however coarse its knots.
    """
    each = zip(stock.parameters, result.point()[0], strict=True)
    values = {(parameter.kind, parameter.group): value for parameter, value in each}
    ranges = [
        values["range", name]
        for name in stock.forms.having("range")
        if np.hypot(*(values.get((kind, name), 0) for kind in _FIELDS)) > _STRONG_SD
    ]
    apart = np.median(spacing(stock.knots))
    if min(ranges, default=np.inf) > _KNOTS_A_RANGE * apart:
        return ""
    shortest = f"{min(ranges):.0f}" if min(ranges) >= 1 else "under 1"
    return (
        f"The knots lie {apart:.0f} km apart, which is too far for patches of fish whose range is "
        f"{shortest} km. The model therefore spreads a large catch over too much ground, and the "
        f"index may be badly wrong. Fit again with knots={2 * len(stock.knots)}, and keep doubling "
        "the knots until the index stops changing."
    )


def _suggest_remedy(method: str, parameter: Parameter) -> str:
    if parameter.kind not in KINDS:  # the effect of a covariate, which takes no options
        return f"try the model without {parameter.kind!r}."
    return (
        f"{suggest_more_prior(method)}. Or, if you know its value from elsewhere, fix it, as in "
        f"{spell_fixing([parameter.kind], parameter.group)}."
    )


def spatial_checks(estimate: Estimate, stock: SpatialStock, method: str) -> list[Check]:
    """Run the diagnostics of a Laplace fit, with remedies that suit the spatial model.

    A collapsed SD or an unknown shape has a caution instead, so it fails no check. It is still
    counted in the checks' values, except in that of the gradient.
    """
    status = estimate.status.copy()
    status[list(_find_doubts(stock, estimate))] = FIXED
    wording = Wording("log biomass", partial(_suggest_remedy, method))
    every, others = (
        check_estimate(version, stock.parameters, wording)
        for version in (estimate, replace(estimate, status=status))
    )
    checks = [
        other._replace(value=check.value) if check.check != "gradient" else other
        for check, other in zip(every, others, strict=True)
    ]
    each = zip(stock.parameters, status, strict=True)
    if any(parameter.kind in stock.slopes and state == UNDETERMINED for parameter, state in each):
        checks = [
            check._replace(advice=check.advice + _ON_SLOPES) if check.check == "hessian" else check
            for check in checks
        ]
    return checks
