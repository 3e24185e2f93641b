"""What to tell the user when a Laplace fit of the random walk fails one of the engine's checks."""

from collections.abc import Sequence

from .._engine.diagnostics import Wording, suggest_more_prior
from .._spec.parameters import Parameter

_NEARLY_ZERO = 1e-3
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


def word_remedies(parameters: Sequence[Parameter], method: str) -> Wording:
    """Word the remedies for failed checks, to suit the built-in model or a user's program.

    Parameters
    ----------
    parameters
        The model's parameters. Those of a user's program have a `site_shape`.
    method
        The method of the fit.

    Returns
    -------
    Wording
        The parts of the messages that `check_estimate` leaves to the model.
    """
    if all(parameter.site_shape is not None for parameter in parameters):
        remedy = 'give it a firmer prior, centre and scale what it multiplies, or fit by "nuts"'
        if_stalled = f"or {remedy}."
        if_undetermined = f"In the program, {remedy}."
    else:
        remedy = suggest_more_prior(method)
        if_stalled = f"share or fix that parameter, or {remedy}."
        if_undetermined = f'Share it between strata (by = "shared"), fix it, or {remedy}.'
    return Wording(
        states="log biomass",
        if_stalled=if_stalled,
        if_undetermined=if_undetermined,
        if_at_boundary=f"Fix or share it, or {remedy}.",
        explain_boundary=_explain_collapse,
    )


def _explain_collapse(parameter: Parameter, value: float) -> str:
    """Say what it does to biomass that a parameter with no prior has fallen to zero.

    Parameters
    ----------
    parameter
        A parameter that is at its boundary.
    value
        Its estimate.

    Returns
    -------
    str
        The message with its remedy, or "" if there is nothing particular to say.
    """
    has_collapsed = parameter.prior is None and value < _NEARLY_ZERO
    if has_collapsed and parameter.is_whole_cv:
        return (
            f"The estimated CV of {parameter.survey} has collapsed to zero, so biomass follows "
            'every estimate, with intervals that are too narrow. Fit with method "map" or "nuts", '
            "or give `cv` a value."
        )
    if has_collapsed and parameter.kind in _COLLAPSED:
        return f"{parameter.label} {_COLLAPSED[parameter.kind]}"
    return ""
