"""Named checks on a fit, each failure with its remedy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._spec.parameters import Parameter
from .estimate import BOUNDARY, ESTIMATED, UNDETERMINED, Estimate, Summary

STEEPEST_GRADIENT = 1e-3
_WILD_PROCESS_ERROR = 2.5
_VAGUE_RATIO = 1e4  # of the ends of a 95% interval
_COLLAPSED = {
    "process_error": (
        "has collapsed to zero, so its biomass is a flat line with intervals that are too narrow. "
        'Share it between strata (by = "shared"), or fit with method "map" or "nuts".'
    ),
    "reversion": (
        "has collapsed to zero, so each year's biomass is drawn afresh about its level. Remove it, "
        'or fit with method "map" or "nuts".'
    ),
    "extra_cv": (
        'has collapsed to zero: the stated CVs suffice. Remove it, share it (by = "shared"), or '
        'fit with method "map" or "nuts".'
    ),
}


class Check(NamedTuple):
    check: str
    value: float
    passed: bool
    advice: str

    @classmethod
    def of(cls, check: str, value: float, passed: bool | np.bool_, advice: str) -> "Check":
        return cls(check, float(value), bool(passed), "" if passed else advice)


def check_estimate(
    estimate: Estimate, parameters: Sequence[Parameter], method: str, can_share: bool = True
) -> list[Check]:
    def with_status(status: int) -> list[int]:
        return np.flatnonzero(estimate.status == status).tolist()

    remedy = 'fit with method "map" or "nuts"' if method == "mle" else "give it a firmer prior"
    share = 'Share it between strata (by = "shared"), fix it, or ' if can_share else "Fix it, or "
    hold = "share or fix" if can_share else "fix"
    if is_program := all(parameter.site_shape is not None for parameter in parameters):
        share, remedy = (
            "In the program, ",
            "give it a firmer prior, or centre and scale what it multiplies",
        )
    slopes = np.abs(
        np.where(np.isin(estimate.status, (ESTIMATED, UNDETERMINED)), estimate.gradient, 0)
    )
    steepest = slopes.max(initial=0) if np.isfinite(estimate.objective) else np.nan
    worst = parameters[int(slopes.argmax())].label if parameters else "log biomass"
    stalled = (
        f"The search stopped short of an optimum in {worst}, so do not use these estimates. Check "
        f"the data for slips, {'' if is_program else f'{hold} that parameter, '}or {remedy}."
    )
    flat = [parameters[at].label for at in with_status(UNDETERMINED)]
    unknown = (
        f"The data do not determine {', '.join(flat)}, so the intervals leave out that doubt. "
        f"{share}{remedy}."
    )
    at_limit = f"{'Fix or share it' if can_share else 'Fix it'}, or {remedy}."
    bounded = [_at_boundary(parameters[at], estimate, at, at_limit) for at in with_status(BOUNDARY)]
    return [
        Check.of("gradient", steepest, steepest < STEEPEST_GRADIENT, stalled),
        Check.of("hessian", len(flat), not flat, unknown),
        Check.of("boundary", len(bounded), not bounded, " ".join(bounded)),
    ]


def doubtful_process_errors(parameters: Sequence[Parameter], summary: Summary) -> list[str]:
    """Process errors that pass every check, but that a reader should not take at face value."""
    found = []
    for parameter, value, _, lower, upper in zip(parameters, *summary, strict=True):
        if parameter.kind != "process_error" or parameter.fixed is not None:
            continue
        if value > _WILD_PROCESS_ERROR:
            found.append(
                f"{parameter.label} is {value:.2g}, far above that of real stocks, so biomass "
                "follows every survey. Look for slips, or zeros replaced by a tiny constant."
            )
        elif upper > _VAGUE_RATIO * lower:
            found.append(
                f"{parameter.label} is barely determined, so its biomass intervals may be too "
                'narrow. Share it between strata (by = "shared"), or fit with method "nuts".'
            )
    return found


def _at_boundary(parameter: Parameter, estimate: Estimate, at: int, remedy: str) -> str:
    if parameter.kind in _COLLAPSED and parameter.prior is None and estimate.value[at] < 1e-3:
        return f"{parameter.label} {_COLLAPSED[parameter.kind]}"
    return (
        f"{parameter.label} is at its boundary, {estimate.value[at]:.3g}, and is treated as known. "
        + remedy
    )
