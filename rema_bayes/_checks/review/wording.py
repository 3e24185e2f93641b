"""Every sentence of the review, made from its figures. Only `advice_on` ever gives code."""

from collections.abc import Iterator, Mapping, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

from ..._base.errors import listed
from ..._results.display import number
from ..._spec.parameters import title_of
from ..._spec.spelling import Change, as_model_file, as_python, by_survey
from ..._spec.surveys import BIOMASS
from ..misfits import Group, Misfit
from ..residuals import ALL_STRATA
from . import findings
from .findings import Effect, Finding, Suspect, Variant
from .of_data import SURVEYS_BESIDE_A_BREAK

QUESTIONS = {
    "convergence": "Did the fit pass its diagnostics?",
    "errors": "Does each survey scatter as much as its CVs say?",
    "predictive": "Is each single estimate, and the count of zeros, within chance?",
    "surveys": "Does each index keep in step with the biomass survey?",
    "influence": "Are the estimates that the advice leans on in line with the others?",
    "priors": "Do other priors move the advice little, beside its own uncertainty?",
    "mle": "Is maximum likelihood's advice near the posterior's, beside that uncertainty?",
    "retrospective": "Do new data revise past estimates no more than chance would?",
    "forecasts": "Do forecasts of the last surveys hold them as often as they should?",
    "self_test": "In simulated stocks, does the interval of biomass usually hold the truth?",
}
_REASONS = {
    "admb": "these are ADMB's estimates, and not a fit by this package.",
    "hauls": "this is a model of hauls.",
    "one survey": "there is one survey.",
    "no overlap": "the surveys share too few years to be compared.",
    "too few estimates": "there are too few estimates.",
    "estimated cv": "the CVs are estimated from the scatter itself.",
    "no priors": "this fit has no priors.",
    "is the mle": "this is the maximum likelihood fit. A thorough review holds it against NUTS.",
    "same fit": "the model sets all its own priors, so maximum likelihood gives this same fit. A "
    "thorough review holds it against NUTS.",
    "stalled": "the search for the estimates stopped short.",
    "no refit": "none of the refits that it needs could be made.",
    "other method": "the other method did not converge.",
    "lost program": "it needs the model's program, and a saved fit holds no code.",
    "error": "this model or fit does not allow it.",
}
_WITHHELD = {
    "either": "the data cannot choose between the two that pass.",
    "last years": "it would raise the catch by discounting the last estimates, which may be right.",
    "unconfirmed fall": "it would raise the catch while an index shows a fall that no biomass "
    "survey has yet tested.",
    "borderline": "it would raise the catch on borderline evidence.",
}
_LEFT_TO = {
    "errors": "The survey's wide scatter may explain it, so it is left to the question on CVs.",
    "influence": "It moves the advice, so it is left to the question on what the advice leans on.",
    "predictive": "It is wild but moves the advice little, so it is left to the question on "
    "single estimates.",
}


class Advised(NamedTuple):
    """The fit's own advice, from which each variant's follows by its relative change."""

    column: str  # "max_abc", or "biomass" where there is no harvest rule
    amount: float
    unit: str
    is_relative: bool = False

    @property
    def name(self) -> str:
        if self.column == "max_abc":
            return "max ABC"
        return "the index" if self.is_relative else "biomass"

    def after(self, effect: Effect) -> str:
        text = f"{self.name} is {number(self.amount * (1 + effect.total))} {self.unit}"
        if abs(effect.of_area) <= abs(effect.total) + 0.05:
            return f"{text} ({_moved(effect.total)})"
        return f"{text} ({_moved(effect.total)}; in {effect.area}, {_moved(effect.of_area)})"

    def as_fitted(self) -> str:
        return f"{self.name} is {number(self.amount)} {self.unit}, as fitted"


def answer_to(finding: Finding) -> str:
    if not finding.checked:
        return "Does not apply" if finding.passed else "Not answered"
    return ("Yes" if finding.passed else "NO") + ", borderline" * bool(finding.is_borderline)


def sentences_on(finding: Finding, advised: Advised) -> str:
    sentences = [_stated(finding.figures, finding, advised)]
    if finding.is_borderline and finding.checked:
        sentences.append("This is borderline, as it lies within simulation error of its limit.")
    sentences += _readings(finding, advised)
    for other in finding.also_mended_by:
        start = "It also passes" if finding.remedy else "It passes, as another question does,"
        sentences.append(f"{start} {_with(other)}, and {advised.after(other.effect)}.")
    return " ".join(sentences)


def advice_on(finding: Finding, settings: Mapping[str, Any] | None = None) -> str:
    """Any change that is offered ends it, after its first colon.

    That is in Python, or with the model's `settings` for a model file and the command line.
    """
    match finding.figures:
        case findings.Unanswered("lost program"):
            return "Define the program again, give it to the loaded fit's model, and fit that."
        case findings.Unanswered(_, error):
            return error.removeprefix("review: ")
    if not finding.failed:
        return ""
    if (remedy := finding.offered) is None:
        return f"{_why_none(finding)} {_without_remedy(finding)}"
    if not remedy.change:
        how = 'model.fit("map")' if settings is None else "--method map"
        return f"Fit with the default priors: {how}"
    action = "Make this change"
    if isinstance(finding.figures, findings.Oddest | findings.Leaning):
        action = "Check that row, and only if it is a slip leave it out"
    elif _has_a_break(remedy):
        action = "Only with outside evidence, such as a change of gear, make this change"
    if remedy.needs_map:
        action += ', and then fit by "map", since maximum likelihood gives no sound fit'
    if settings is None:
        return f"{action}: {as_python(remedy.change)}"
    return f"{action}. {as_model_file(remedy.change, settings)}"


def _why_none(finding: Finding) -> str:
    if finding.withheld:
        return f"No change is offered, since {_WITHHELD[finding.withheld]}"
    if finding.also_mended_by:
        return "The change that is offered for another question mends this too."
    if finding.tried == 1:
        return "One change was tried, but it gave no sound fit that passes."
    if finding.tried:
        return f"{finding.tried} changes were tried, but none gave a sound fit that passes."
    return "No change is offered."


def _without_remedy(finding: Finding) -> str:
    match finding.figures:
        case findings.Convergence(messages=messages):
            return " ".join(["These hints are untried.", *messages])
        case findings.Hauls():
            return "Look for slips among the hauls with extreme residuals."
        case findings.Oddest() | findings.Leaning():
            return "Check that row for a slip, and report the advice with it and without it."
    if finding.readings or finding.withheld:
        return "Report the advice under each reading, and ask those who run the surveys."
    return "Report this misfit beside the advice."


def _readings(finding: Finding, advised: Advised) -> Iterator[str]:
    """What the advice would be under each explanation of a failure."""
    remedy = finding.remedy
    if isinstance(finding.figures, findings.Disagreement) and finding.failed:
        yield from _of_either_survey(finding, advised)
    elif isinstance(finding.figures, findings.Oddest | findings.Leaning):
        if finding.failed:  # the advice without it is already stated
            yield f"If it is no slip, {advised.as_fitted()}."
        if finding.withheld == "last years":
            yield "No later survey has yet shown whether the stock itself has changed."
    elif remedy and finding.withheld in ("either", "last years"):
        yield "The data cannot tell this from a real change in the stock."
        yield f"If it is noise, then {_with(remedy)}, {advised.after(remedy.effect)}."
        if walk := finding.readings.get("walk"):
            yield f"If the stock has changed, then {_with(walk)}, {advised.after(walk.effect)}."
        else:
            yield f"If the stock has changed, {advised.as_fitted()}, and the fit may lag behind it."
    elif remedy:
        yield f"This passes {_with(remedy)}, and {advised.after(remedy.effect)}."


def _of_either_survey(finding: Finding, advised: Advised) -> Iterator[str]:
    yield "The data cannot say which survey is wrong, or whether the stock has changed."
    yield f"If both are trusted, {advised.as_fitted()}."
    supposing = {
        "index": "If the index is wrong",
        BIOMASS: "If the biomass survey is wrong, and the stock has changed as the index says",
    }
    for blamed, start in supposing.items():
        if variant := finding.readings.get(blamed):
            yield f"{start}, then {_with(variant)}, {advised.after(variant.effect)}."
        else:
            yield f"{start}, there is no sound fit from which to advise."
    if finding.remedy and _has_a_break(finding.remedy):
        yield "A new catchability needs outside evidence, such as a change of gear."
    elif (count := finding.figures.surveys_beside_break) in range(SURVEYS_BESIDE_A_BREAK):
        yield (
            f"A new catchability from {finding.figures.worst.year} cannot be supported: it needs "
            f"{SURVEYS_BESIDE_A_BREAK} biomass surveys on each side, and one side has {count}."
        )


def _has_a_break(variant: Variant) -> bool:
    return any("breaks" in options.get("q", ()) for options in by_survey(variant.change).values())


def _with(variant: Variant) -> str:
    phrases = list(_in_words(variant.change)) + ["the default priors"] * variant.needs_map
    return f"with {' and '.join(phrases)}"


def _in_words(change: Change) -> Iterator[str]:
    for survey, options in by_survey(change).items():
        for key, value in options.items():
            if value is not None and key != "dispersion":
                yield _option_in_words(key, value, f" for {_name(survey)}" * bool(survey))


def _option_in_words(key: str, value: Any, where: str) -> str:
    if key == "exclude":
        rule = value[-1] if isinstance(value, list) else value
        return f"the {rule['year']} estimate{where} in {rule['stratum']} left out"
    if key == "weight":
        return f"a weight of {value:.2g}{where}"
    if key in ("zeros", "likelihood"):
        return f"zeros counted{where}"
    if key == "catches":
        return f"{value} catches"
    if key == "robust":
        return "the robust variant" if value else "the default variant"
    title = _title(key)
    if not isinstance(value, Mapping):
        return f"{'an' if value else 'no'} {title}{where}"
    if "breaks" in value:
        each = " in each stratum" * ("by" in value)
        return f"a new {title}{where}{each} from {' and '.join(map(str, value['breaks']))}"
    if isinstance(by := value.get("by"), Mapping):
        return f"a separate {title}{where} in {' and '.join(by['noisy'])}"
    if by:
        return f"one {title}{where} in {'all strata' if by == 'shared' else 'each stratum'}"
    return f"{'an estimated' if 'fixed' in value else 'the default prior on the'} {title}{where}"


def _title(kind: str) -> str:
    title = title_of(kind)
    return title if title == kind or title.startswith("Tweedie") else title[0].lower() + title[1:]


def _moved(change: float) -> str:
    if abs(change) < 0.005:
        return "within 1%"
    if change >= 2:
        return f"{number(1 + change)} times as much"
    return f"{abs(change):.0%} {'higher' if change > 0 else 'lower'}"


def _name(survey: str) -> str:
    if survey == BIOMASS:
        return "the biomass survey"
    return "the index" if survey == "index" else f"the {survey} index"


def _place(group: Group) -> str:
    return _name(group.survey.name) + f" in {group.stratum}" * (group.stratum != ALL_STRATA)


def _estimate(suspect: Suspect) -> str:
    place = f" in {suspect.stratum}" * suspect.is_one_of_several
    return f"the {suspect.year} estimate of {_name(suspect.survey)}{place}"


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


@singledispatch
def _stated(figures: Any, finding: Finding, advised: Advised) -> str:
    """What was measured. Each kind of figures has its own function below."""
    raise NotImplementedError(type(figures))


@_stated.register
def _(figures: findings.DoesNotApply, finding: Finding, advised: Advised) -> str:
    return f"Does not apply: {_REASONS[figures.reason]}"


@_stated.register
def _(figures: findings.Unanswered, finding: Finding, advised: Advised) -> str:
    return f"Not checked: {_REASONS[figures.reason]}"


@_stated.register
def _(figures: findings.LeftTo, finding: Finding, advised: Advised) -> str:
    return f"{_stated(figures.figures, finding, advised)} {_LEFT_TO[figures.check]}"


@_stated.register
def _(figures: findings.Convergence, finding: Finding, advised: Advised) -> str:
    values, failed = figures.values, figures.failed
    if failed:
        names = ", ".join(failed).replace("_", " ")
        return f"It failed {len(failed)} of its {len(values)} diagnostics: {names}."
    if figures.method != "nuts":
        return "The search converged, and no parameter is undetermined or at a limit."
    return (
        f"The sampler converged. R-hat is at most {values['r_hat']:.3f}, and every figure rests on "
        f"at least {min(values['ess_bulk'], values['ess_tail']):,.0f} effective draws."
    )


def _scattering(misfit: Misfit) -> str:
    survey = misfit.group.survey
    is_fitted = any(
        p.kind in ("extra_cv", "tweedie_cv") and p.fixed is None for p in survey.parameters
    )
    cvs = "CVs" + " as fitted" * is_fitted + " and weight" * (survey.weight != 1)
    return f"{'only ' * bool(misfit.size < 0.95)}{misfit.size:.2f} times as much as its {cvs} say"


def _too_scattered(misfits: Sequence[Misfit]) -> str:
    """Of one survey. Its whole may take the blame for its strata, and not be past its own limit."""
    worst, *others = misfits
    text = f"{_place(worst.group)} scatters {_scattering(worst)}"
    if worst.severity > 1:
        text += f", where chance allows {worst.limit:.2f}"
    also = f" It also fails in {' and '.join(m.group.stratum for m in others)}." * bool(others)
    return _sentence(text) + also


def _set_aside(suspect: Suspect | None) -> str:
    return (
        f" This leaves aside {_estimate(suspect)}, which is far from the others." if suspect else ""
    )


@_stated.register
def _(figures: findings.Scatter, finding: Finding, advised: Advised) -> str:
    worst = figures.worst
    text = " ".join(map(_too_scattered, figures.failed)) or (
        f"All scatter is within chance. Nearest to its limit is that of {_place(worst.group)}, at "
        f"a factor of {worst.size:.2f} where chance allows {worst.limit:.2f}."
    )
    return text + _set_aside(figures.without)


def _disagreeing(misfit: Misfit, figures: findings.Disagreement) -> str:
    others = "the biomass survey" if figures.is_one_index else "the other surveys"
    when = f"from {misfit.year} on as before" if misfit.year else "as its catchability implies"
    return (
        f"{_place(misfit.group)}, set against {others}, is {misfit.size:.2f} times as "
        f"high {when}, where chance allows {misfit.limit:.2f}"
    )


@_stated.register
def _(figures: findings.Disagreement, finding: Finding, advised: Advised) -> str:
    text = " ".join(_sentence(_disagreeing(misfit, figures)) for misfit in figures.failed)
    text = text or f"Nearest to its limit, {_disagreeing(figures.worst, figures)}."
    return text + _set_aside(figures.without)


def _how_far(suspect: Suspect) -> str:
    return (
        f"is {abs(suspect.sds):.1f} SDs {'above' if suspect.sds > 0 else 'below'} what the others "
        f"predict, where chance allows {suspect.limit:.1f}"
    )


@_stated.register
def _(figures: findings.Oddest, finding: Finding, advised: Advised) -> str:
    suspect = figures.suspect
    if finding.failed:
        start = _sentence(f"{_estimate(suspect)} {_how_far(suspect)}")
        return f"{start} Without it, {advised.after(suspect.effect)}."
    return f"The oddest, {_estimate(suspect)}, {_how_far(suspect)}."


@_stated.register
def _(figures: findings.Zeros, finding: Finding, advised: Advised) -> str:
    misfit = figures.misfit
    return _sentence(
        f"{_place(misfit.group)} has {figures.zeros} zeros, where the model expects "
        f"{misfit.size:.1f}, and chance allows {misfit.limit:.1f}"
    )


@_stated.register
def _(figures: findings.Leaning, finding: Finding, advised: Advised) -> str:
    judged, most = figures
    text = f"The advice leans most on {_estimate(most)}. Without it, {advised.after(most.effect)}."
    if judged == most:
        return f"{text} That estimate {_how_far(most)}."
    wild = _sentence(f"{_estimate(judged)} {_how_far(judged)}")
    return f"{wild} Without it, {advised.after(judged.effect)}. {text}"


@_stated.register
def _(figures: findings.Priors, finding: Finding, advised: Advised) -> str:
    how = "made wider" if figures.how == "wider" else figures.how
    name = _title(figures.kind)
    return (
        f"Of {figures.alternatives} changes to the priors, the one that matters most has that of "
        f"{'the ' * (name != figures.kind)}{name} {how}. Then {advised.name} is "
        f"{_moved(figures.change)}, where {finding.limit:.0%} is allowed."
    )


@_stated.register
def _(figures: findings.AgainstMle, finding: Finding, advised: Advised) -> str:
    method = "the Laplace approximation, with the same priors," * figures.has_same_priors
    text = (
        f"Beside the posterior's, {advised.name} by {method or 'maximum likelihood'} is "
        f"{_moved(figures.change)}, where {finding.limit:.0%} is allowed."
    )
    if figures.at_limits:
        text += f" It puts {listed((p.title for p in figures.at_limits), 3)} at a limit."
    return text


@_stated.register
def _(figures: findings.Retrospective, finding: Finding, advised: Advised) -> str:
    peels, rho = figures
    return (
        f"Without its last 1 to {peels} years, the model ended on average {abs(rho):.0%} "
        f"{'above' if rho > 0 else 'below'} what it now says (Mohn's rho {rho:.2f})."
    )


@_stated.register
def _(figures: findings.Forecasts, finding: Finding, advised: Advised) -> str:
    return (
        f"Of {figures.forecasts} forecasts of the last {figures.surveys} surveys, {figures.misses} "
        f"missed their 95% intervals, where {figures.forecasts / 20:.1f} should, and chance allows "
        f"{finding.limit:.0f}."
    )


@_stated.register
def _(figures: findings.SelfTest, finding: Finding, advised: Advised) -> str:
    return (
        f"In {figures.replicates} simulated stocks, the last biomass was off by a median of "
        f"{figures.bias:+.0%}. Its 95% interval held the truth in {figures.coverage:.0%}, where "
        f"{1 - finding.limit:.0%} is needed."
    )


@_stated.register
def _(figures: findings.Hauls, finding: Finding, advised: Advised) -> str:
    if not figures.failed:
        return f"None of the {figures.checks} predictive checks is further out than chance allows."
    each = [
        f"{row.statistic}{f' in {row.stratum}' * row.stratum.isdigit()} ({number(row.observed)}, "
        f"where {number(row.lower)} to {number(row.upper)} is expected)"
        for row in figures.failed
    ]
    return (
        f"The hauls differ from surveys simulated from the fit, in: {'; '.join(each[:6])}"
        f"{'; and others' * (len(each) > 6)}. So the index and its CVs may be off."
    )
