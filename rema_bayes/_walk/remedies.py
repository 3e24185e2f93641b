"""What to tell the user when a Laplace fit of the random walk fails one of the engine's checks."""

from functools import partial

from .._engine.diagnostics import Wording, suggest_more_prior
from .._spec.parameters import SHARED_GROUP, Parameter
from .._spec.spelling import spell_fixing
from .._spec.surveys import survey_place

_NEARLY_ZERO = 1e-3
_USE_PRIORS = 'Fit with method "map" or "nuts", which use priors.'
# The parameters that are set inside another's option. They cannot be shared between strata.
_NESTED_KEYS = {
    "level": ("reversion", "level"),
    "q_slope": ("q", "slope"),
    "process_error_spread": ("process_error", "pooled"),
}


def word_remedies(method: str) -> Wording:
    """Word the remedies for failed checks, to suit the built-in model or a user's program.

    Parameters
    ----------
    method
        The method of the fit.

    Returns
    -------
    Wording
        The parts of the messages that `check_estimate` leaves to the model.
    """
    return Wording("log biomass", partial(_suggest_remedy, method), _explain_collapse)


def _suggest_remedy(method: str, parameter: Parameter) -> str:
    """Say what to try for a parameter, with only the options that it accepts.

    Parameters
    ----------
    method
        The method of the fit.
    parameter
        The parameter that failed a check. That of a user's program has a `site_shape`.

    Returns
    -------
    str
        Sentences, of which the first starts in lower case.
    """
    if parameter.site_shape is not None:
        return (
            "give the parameter a firmer prior in the program, or centre and scale any covariate "
            'that it multiplies. You can also fit with method "nuts".'
        )
    sentences, kind = [f"{suggest_more_prior(method)}."], parameter.kind
    if kind == "process_error_centre" or parameter.years != Parameter.years:
        return sentences[0]  # that centre, and a q with breaks, cannot be fixed
    section = f" under [{survey_place(parameter.survey)}]" * bool(parameter.survey)
    if parameter.group != SHARED_GROUP and kind not in _NESTED_KEYS and not parameter.is_pooled:
        sentences.append(
            f'You can try sharing {kind} between strata, as in {kind} = {{ by = "shared" }}'
            f"{section}."
        )
    fixing = spell_fixing(_NESTED_KEYS.get(kind, [kind]), parameter.group)
    sentences.append(
        f"Or, if you know its value from elsewhere, add `fixed` to its option, as in "
        f"{fixing}{section}."
    )
    return " ".join(sentences)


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
