"""Changes that might mend a failed check, simplest first. `trials.py` tries them before use."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..._engine.estimate import BOUNDARY, UNDETERMINED, Estimate
from ..._results.fitted import Fitted
from ..._spec.parameters import SHARED_GROUP, Parameter
from ..._spec.spec import Spec
from ..._spec.spelling import Change, join_changes, of_survey
from ..._spec.surveys import Survey
from ..misfits import Misfit
from ..residuals import ALL_STRATA
from .findings import (
    AgainstMle,
    Convergence,
    Disagreement,
    Forecasts,
    Leaning,
    Oddest,
    Priors,
    Retrospective,
    Scatter,
    Suspect,
    Zeros,
)
from .of_data import SURVEYS_BESIDE_A_BREAK, OfData


def candidates(fit: Fitted, of_data: OfData, figures: Any) -> list[Change]:
    """List the changes that might mend a failed check, given the `figures` of its finding."""
    spec = fit.spec("review")
    match figures:
        case Oddest(suspect) | Leaning(suspect, _):
            return [leaving_out(spec, suspect)]
        case Scatter(failed):
            return _combine_surveys([list(_for_scatter(spec, each)) for each in failed])
    if spec.program is not None:  # only its author can change the rest
        return []
    match figures:
        case Convergence():
            return list(_for_unsound(fit))
        case Disagreement(misfits):
            return _combine_surveys([list(_for_disagreement(of_data, m)) for m in misfits])
        case Zeros(misfit) if misfit.group.survey.ignores_zeros:
            return [_counting_zeros(misfit.group.survey)]
        case Priors(kind=kind):
            return list(_for_prior(fit, kind))
        case AgainstMle(at_limits=at_limits):
            return list(_for_prior(fit, at_limits[0].kind if at_limits else "process_error"))
        case Retrospective() | Forecasts():
            return list(_for_lag(spec))
    return []


def _combine_surveys(of_surveys: Sequence[list[Change]]) -> list[Change]:
    """Combine the surveys' lists of changes: every first choice, then every second, and so on.

    A survey that runs out repeats its last. If one has no changes at all, there is no remedy.
    """
    turns = range(max(map(len, of_surveys)) if all(of_surveys) else 0)
    return [join_changes([each[min(turn, len(each) - 1)] for each in of_surveys]) for turn in turns]


def leaving_out(spec: Spec, suspect: Suspect) -> Change:
    """Make the change that excludes one survey estimate.

    It repeats the survey's earlier exclusions, so that a model file can take it as it stands.
    """
    (table,) = (survey.table for survey in spec.surveys if survey.name == suspect.survey)
    earlier = [rule for step in table.source.options or () for rule in step.get("exclude", ())]
    rule = {"stratum": suspect.stratum, "year": suspect.year}
    return of_survey(suspect.survey, exclude=[*earlier, rule] if earlier else rule)


def _for_scatter(spec: Spec, failed: Sequence[Misfit]) -> Iterator[Change]:
    """Yield changes to the errors of a survey that scatters too much or too little.

    `failed` are the misfits of that survey, the worst first. A weight serves where an extra CV
    cannot.
    """
    survey, size = failed[0].group.survey, failed[0].size
    if size < 1 or spec.program is not None:
        yield of_survey(survey.name, weight=float(f"{survey.weight / size**2:.2g}"))
        return
    if survey.zeros == "constant" and (survey.table.value == 0).any():  # no CV is wide enough
        yield _counting_zeros(survey)
        return
    kind = "tweedie_cv" if survey.estimates_dispersion else "extra_cv"
    noisy = [name for name in survey.covers if name in {m.group.stratum for m in failed}]
    others = [name for name in survey.covers if name not in noisy]
    present = [parameter for parameter in survey.parameters if parameter.kind == kind]
    if not present:
        if noisy and others:
            groups = {"by": {"noisy": noisy, "others": others}, "fixed": {"others": 0}}
            yield of_survey(survey.name, extra_cv=groups)
        yield of_survey(survey.name, extra_cv=True)
        return
    afresh = {"fixed": None, "prior": None}
    if any(parameter.fixed is not None for parameter in present):
        yield of_survey(survey.name, **{kind: {"by": "shared", **afresh}})
    if noisy and others:
        yield of_survey(survey.name, **{kind: {"by": {"noisy": noisy, "others": others}, **afresh}})
    if len(present) < len(survey.covers):
        yield of_survey(survey.name, **{kind: {"by": "stratum", **afresh}})


def _for_disagreement(of_data: OfData, worst: Misfit) -> Iterator[Change]:
    """Yield changes to an index's catchability: free it, split it by stratum, or add a break."""
    survey = worst.group.survey
    present = [parameter for parameter in survey.parameters if parameter.kind == "q"]
    q: dict[str, Any] = {"fixed": None} if any(p.fixed is not None for p in present) else {}
    if worst.group.stratum != ALL_STRATA and any(len(p.strata) > 1 for p in present):
        q |= {"by": "stratum"} | ({"prior": None} if any(p.prior for p in present) else {})
    if q:
        yield of_survey(survey.name, q=q)
    if worst.year and of_data.surveys_beside_break(worst) >= SURVEYS_BESIDE_A_BREAK:
        breaks = sorted({worst.year, *(p.years.start for p in present)} - {0})
        yield of_survey(survey.name, q=q | {"breaks": breaks})


def _counting_zeros(survey: Survey) -> Change:
    """Make the change that lets a survey's zeros inform biomass.

    It counts hauls if the table has such counts, and otherwise uses a Tweedie likelihood.
    """
    idle = dict.fromkeys(("zero_value", "zero_cv"))
    if survey.table.counts:
        idle |= dict.fromkeys(("likelihood", "dispersion", "tweedie_power"))
        return of_survey(survey.name, zeros="hauls", **idle)
    idle |= dict.fromkeys(("zeros", "extra_cv"))
    return of_survey(survey.name, likelihood="tweedie", dispersion="estimated", **idle)


def _for_unsound(fit: Fitted) -> Iterator[Change]:
    """Yield a change that shares badly estimated errors, or drops an extra CV of zero."""
    if not isinstance(fit.result, Estimate):
        return
    changes: list[Change] = []
    for parameter, value, status in zip(
        fit.stock.parameters, fit.result.value, fit.result.status, strict=True
    ):
        if status in (BOUNDARY, UNDETERMINED):
            changes += _sharing([parameter])
            if parameter.kind == "extra_cv" and parameter.group == SHARED_GROUP and value < 1e-3:
                changes.append(of_survey(parameter.survey, extra_cv=False))
    yield from filter(None, [join_changes(changes)])


def _for_prior(fit: Fitted, kind: str) -> Iterator[Change]:
    """Yield changes that might make the advice depend less on the prior of one kind of parameter.

    The first puts the default prior in place of the user's own. The second shares the parameter
    between strata, so that more data inform it.
    """
    each = [p for p in fit.stock.parameters if p.kind == kind and p.fixed is None]
    if defaults := [of_survey(p.survey, **{kind: {"prior": None}}) for p in each if p.prior]:
        yield {"robust": False} if fit.settings.get("robust") else join_changes(defaults)
    if len(shared := _sharing(each)) > 1:
        yield join_changes(shared)


def _sharing(parameters: Sequence[Parameter]) -> list[Change]:
    """List changes that share these process errors and extra CVs between strata.

    A q is never shared, since strata may be on different scales.
    """
    return [
        of_survey(parameter.survey, **{parameter.kind: {"by": "shared"}})
        for parameter in parameters
        if parameter.kind in ("process_error", "extra_cv") and parameter.group != SHARED_GROUP
    ]


def freeing_the_walk(spec: Spec) -> Iterator[Change]:
    """Yield a change that removes any fixed value or prior that the user gave the process error."""
    errors = [parameter for parameter in spec.parameters if parameter.kind == "process_error"]
    limits = {
        "fixed": any(parameter.fixed is not None for parameter in errors),
        "prior": any(parameter.prior for parameter in errors) and not spec.robust,
    }
    if spec.program is None and any(limits.values()):
        yield {"process_error": {key: None for key, is_set in limits.items() if is_set}}


def _for_lag(spec: Spec) -> Iterator[Change]:
    """Yield changes to the random walk that might mend a retrospective pattern or poor forecasts.

    No one change is known to mend these, so they are only the likely ones.
    """
    errors = [parameter for parameter in spec.parameters if parameter.kind == "process_error"]
    yield from freeing_the_walk(spec)
    yield {"robust": not spec.robust}
    for by, count in (("shared", 1), ("stratum", len(spec.strata))):
        if len(errors) != count:
            yield {"process_error": {"by": by}}
    if any(parameter.kind == "reversion" for parameter in spec.parameters):
        yield {"reversion": False}
