"""What to tell the user when a Laplace fit of the random walk fails one of the engine's checks."""

from collections.abc import Sequence

from .._engine.diagnostics import Wording, suggest_more_prior
from .._spec.parameters import SHARED_GROUP, Parameter
from .._spec.surveys import survey_place

_NEARLY_ZERO = 1e-3
_USE_PRIORS = 'Fit with method "map" or "nuts", which use priors.'
_SHARE = ' You can try sharing it between strata, as in process_error = { by = "shared" }.'
_FIX = " Or fix it at the value for a similar stock, as in process_error = { fixed = ___ }."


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
        remedy = (
            "give the parameter a firmer prior in the program, or centre and scale any covariate "
            'that it multiplies. You can also fit with method "nuts".'
        )
    else:
        can_be_shared = any(parameter.group != SHARED_GROUP for parameter in parameters)
        remedy = f"{suggest_more_prior(method)}.{_SHARE * can_be_shared}{_FIX}"
    sentences = remedy[0].upper() + remedy[1:]
    return Wording(
        states="log biomass",
        if_stalled=f"If the data are right, {remedy}",
        if_undetermined=sentences,
        if_at_boundary=sentences,
        explain_boundary=_explain_collapse,
    )


def _explain_collapse(parameter: Parameter, value: float) -> tuple[str, str] | None:
    """Say what it does to biomass that a parameter with no prior has fallen to zero.

    Parameters
    ----------
    parameter
        A parameter that is at its boundary.
    value
        Its estimate.

    Returns
    -------
    tuple of str, or None
        The problem and its remedy, or None if there is nothing particular to say.
    """
    if parameter.prior is not None or not value < _NEARLY_ZERO:
        return None
    collapsed, section = f"{parameter.label} has collapsed to zero", survey_place(parameter.survey)
    can_be_shared = parameter.group != SHARED_GROUP
    if parameter.is_whole_cv:
        return (
            f"The estimated CV of {parameter.survey} has collapsed to zero, so biomass follows "
            "every survey estimate exactly, with intervals that are too narrow.",
            f"{_USE_PRIORS} Or set `cv` to a number under [{section}].",
        )
    if parameter.kind == "process_error":
        share = (
            ' Or try one value for all strata, with process_error = { by = "shared" }, though '
            "that can collapse too."
        )
        return (
            f"{collapsed}, so the biomass that it applies to is a flat line, with intervals that "
            "are too narrow.",
            _USE_PRIORS + share * can_be_shared,
        )
    if parameter.kind == "reversion":
        return (
            f"{collapsed}, so each year's biomass varies about the long-term level with no link "
            "to the year before.",
            f"{_USE_PRIORS} Or remove `reversion` from the model.",
        )
    if parameter.kind == "extra_cv":
        share = ', or let all strata share one value with extra_cv = { by = "shared" }'
        return (
            f"{collapsed}, which means that the stated CVs already explain the survey's scatter.",
            f"{_USE_PRIORS} Or, under [{section}], remove `extra_cv`{share * can_be_shared}.",
        )
    return None
