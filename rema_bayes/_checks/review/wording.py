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
    "errors": "Does each survey scatter as much as its CVs say it should?",
    "predictive": "Could chance explain each single estimate, and the number of zeros?",
    "surveys": "Does each index keep in step with the biomass survey?",
    "influence": "Do the estimates that most affect the advice agree with the others?",
    "priors": "Would other priors give similar advice, allowing for its uncertainty?",
    "mle": "Do maximum likelihood and the posterior give similar advice?",
    "retrospective": "Have new data revised past estimates by no more than chance could explain?",
    "forecasts": "Do the last surveys fall inside their forecasts as often as they should?",
    "self_test": "In simulated stocks, does the interval of biomass usually contain the truth?",
}
_MOST_DECIMALS = 4
_MUCH_SCATTER = 2.5  # the ratio to the expected scatter from which even a pass gets a warning
_THOROUGH = "A thorough review compares it with a fit by NUTS."
_REASONS = {
    "admb": "these are ADMB's estimates, and not a fit by this package.",
    "hauls": "this is a spatial model of hauls, and the question is for the random walk.",
    "one survey": "the model has only one survey.",
    "no overlap": "the surveys have too few years in common to be compared.",
    "too few estimates": "there are too few survey estimates to judge.",
    "estimated cv": "the CVs are estimated from the scatter, so they always agree with it.",
    "no priors": "this fit has no priors.",
    "is the mle": f"this is the maximum likelihood fit. {_THOROUGH}",
    "same fit": "the model sets all its own priors, so maximum likelihood gives this same fit. "
    + _THOROUGH,
    "stalled": "the search for the best estimates did not converge.",
    "no refit": "this question needs the model to be fitted again, and every such fit failed.",
    "other method": "the fit by the other method did not converge.",
    "lost program": "this question needs the model's program, which a saved fit does not include.",
    "error": "this check cannot be run on this model or fit.",
}
_WITHHELD = {
    "either": "two different changes pass this check, and the data cannot choose between them.",
    "last years": (
        "the one that passes would raise the catch by giving less weight to recent estimates, "
        "which may be right."
    ),
    "unconfirmed fall": "the one that passes would raise the catch, while an index shows a decline "
    "that no biomass survey has yet been able to check.",
    "borderline": "the one that passes would raise the catch, and the evidence for it is "
    "borderline.",
}
_LEFT_TO = {
    "wilder": "That estimate looks unusual only because of a more extreme one, which another "
    "question names.",
    "errors": "The wide scatter of the whole survey may explain that estimate, so see the question "
    "on CVs.",
    "influence": "That estimate changes the advice, so see the question on the estimates that most "
    "affect the advice.",
    "predictive": "That estimate is an outlier, but changes the advice little, so see the question "
    "on single estimates.",
}


class Advised(NamedTuple):
    """The fit's own total advice, from which each variant's follows by its relative change."""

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
        """Write a clause that says what the advice would be after a change."""
        text = f"{self.name} would be {number(self.amount * (1 + effect.total))} {self.unit}"
        if abs(effect.of_area) <= abs(effect.total) + 0.05:
            return f"{text} ({_moved(effect.total)})"
        return f"{text} ({_moved(effect.total)}; in {effect.area}, {_moved(effect.of_area)})"

    def as_fitted(self) -> str:
        return f"{self.name} stays at {number(self.amount)} {self.unit}"


def answer_to(finding: Finding) -> str:
    """Give the short answer to a finding's question, such as "Yes" or "NO, borderline"."""
    if not finding.checked:
        return "Does not apply" if finding.passed else "Not answered"
    return ("Yes" if finding.passed else "NO") + ", borderline" * bool(finding.is_borderline)


def sentences_on(finding: Finding, advised: Advised) -> str:
    """Say what a check measured, and what the advice would be under each remedy or explanation."""
    sentences = [_state_figures(finding.figures, finding, advised)]
    if finding.is_borderline and finding.checked:
        sentences.append("This result is borderline: more simulations could change the answer.")
    sentences += _readings(finding, advised)
    if finding.outlier:
        sentences.append(
            f"The changed model would still include an outlier, {_estimate(finding.outlier)}, so "
            "check that estimate first."
        )
    for other in finding.also_mended_by:
        sentences.append(
            f"This check {'also ' * bool(finding.remedy)}passes {_with(other)}, which is offered "
            f"for another question. Then {advised.after(other.effect)}."
        )
    return " ".join(sentences)


def advice_on(finding: Finding, settings: Mapping[str, Any] | None = None) -> str:
    """Say what to do about a finding. Any change that is offered comes last, after the first colon.

    The change is written in Python or, given the model's `settings`, as lines of a model file.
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
        action = "Check that row, and only if it is a mistake leave it out"
    elif _has_a_break(remedy):
        action = "Make this change only if you have outside evidence, such as a change of gear"
    if remedy.needs_map:
        action += '. Use method "map", since maximum likelihood then fails a diagnostic'
    if settings is None:
        return f"{action}. Fit the model that this returns: {as_python(remedy.change)}"
    return f"{action}. {as_model_file(remedy.change, settings)}"


def _why_none(finding: Finding) -> str:
    """Say why no change is offered for a failed check."""
    if finding.withheld:
        return f"No change is offered, since {_WITHHELD[finding.withheld]}"
    if finding.also_mended_by:
        return "The change that is offered for another question fixes this too."
    if finding.tried == 1:
        return "One change to the model was tried, but it failed this check or a diagnostic."
    if finding.tried:
        return f"{finding.tried} changes were tried, but each failed this check or a diagnostic."
    return "No change is offered."


def _without_remedy(finding: Finding) -> str:
    """Say what the user should do about a failure for which no change is offered."""
    match finding.figures:
        case findings.Convergence(messages=messages):
            return " ".join(
                ["The following suggestions have not been tested on this model.", *messages]
            )
        case findings.Hauls():
            return "Look for mistakes among the hauls with extreme residuals."
        case findings.Oddest() | findings.Leaning():
            return "Check that row for a mistake, and report the advice with it and without it."
    if finding.readings or finding.withheld:
        return "Report the advice under each explanation, and ask those who run the surveys."
    return "Report this lack of fit with the advice."


def _readings(finding: Finding, advised: Advised) -> Iterator[str]:
    """Yield sentences on what the advice would be under each explanation of a failure."""
    remedy = finding.remedy
    if isinstance(finding.figures, findings.Disagreement) and finding.failed:
        yield from _of_either_survey(finding, advised)
    elif isinstance(finding.figures, findings.Oddest | findings.Leaning):
        if finding.failed:  # the advice without it is already stated
            yield f"If that estimate is right, {advised.as_fitted()}."
        if finding.withheld == "last years":
            yield (
                "That estimate is recent, so there are too few later surveys to rule out a real "
                "change in the stock."
            )
    elif remedy and finding.withheld in ("either", "last years"):
        yield "The data cannot say whether this is survey error or a real change in the stock."
        yield _supposing("If it is survey error", remedy, advised)
        if walk := finding.readings.get("walk"):
            yield _supposing("If the stock has changed", walk, advised)
        else:
            yield f"If the stock has changed, {advised.as_fitted()}, and the fit may lag behind it."
    elif remedy:
        yield f"This check passes {_with(remedy)}. Then {advised.after(remedy.effect)}."


def _of_either_survey(finding: Finding, advised: Advised) -> Iterator[str]:
    """Yield sentences on the advice if the index is wrong, and if the biomass survey is."""
    yield "The data cannot say which survey is wrong, or whether the stock has changed."
    yield f"If both are trusted, {advised.as_fitted()}."
    supposing = {
        "index": "If the index is wrong",
        BIOMASS: "If the biomass survey is wrong, and the stock has changed as the index says",
    }
    for blamed, start in supposing.items():
        if variant := finding.readings.get(blamed):
            yield _supposing(start, variant, advised)
        else:
            yield f"{start}, no advice can be given, since that fit fails a diagnostic."
    if finding.remedy and _has_a_break(finding.remedy):
        yield "A change in catchability needs outside evidence, such as a change of gear."
    elif (count := finding.figures.surveys_beside_break) in range(SURVEYS_BESIDE_A_BREAK):
        yield (
            f"A change in catchability in {finding.figures.worst.year} cannot be estimated: that "
            f"needs {SURVEYS_BESIDE_A_BREAK} biomass surveys before the change and "
            f"{SURVEYS_BESIDE_A_BREAK} after it, and one of those periods has {count}."
        )


def _supposing(start: str, variant: Variant, advised: Advised) -> str:
    return f"{start}, {advised.after(variant.effect)}, from a fit {_with(variant)}."


def _has_a_break(variant: Variant) -> bool:
    return any("breaks" in options.get("q", ()) for options in by_survey(variant.change).values())


def _with(variant: Variant) -> str:
    """Describe a variant in a phrase, such as "with a weight of 0.5 for the index"."""
    phrases = list(_in_words(variant.change)) + ["the default priors"] * variant.needs_map
    return f"with {' and '.join(phrases)}"


def _in_words(change: Change) -> Iterator[str]:
    for survey, options in by_survey(change).items():
        for key, value in options.items():
            if value is not None and key != "dispersion":
                yield _option_in_words(key, value, f" for {_name(survey)}" * bool(survey))


def _option_in_words(key: str, value: Any, where: str) -> str:
    """Describe one changed option. `where` is a phrase such as " for the index", or is empty."""
    if key == "exclude":
        rule = value[-1] if isinstance(value, list) else value
        return f"the {rule['year']} estimate{where} in {rule['stratum']} left out"
    if key == "weight":
        return f"a weight of {value:.2g}{where}"
    if key in ("zeros", "likelihood"):
        return f"the zeros{where} included in the fit"
    if key == "catches":
        return f"{value} catches"
    if key == "robust":
        return "the robust variant" if value else "the default variant"
    title = _title(key)
    if not isinstance(value, Mapping):
        return f"{'an' if value else 'no'} {title}{where}"
    if "breaks" in value:
        each = " in each stratum" * ("by" in value)
        return f"a new {title}{where}{each} from {' and '.join(map(str, value['breaks']))} on"
    if isinstance(by := value.get("by"), Mapping):
        return f"a separate {title}{where} in {' and '.join(by['noisy'])}"
    if by:
        return f"one {title}{where} in {'all strata' if by == 'shared' else 'each stratum'}"
    return f"{'an estimated' if 'fixed' in value else 'the default prior on the'} {title}{where}"


def _title(kind: str) -> str:
    """Name a kind of parameter as it is written in the middle of a sentence."""
    title = title_of(kind)
    return title if title == kind or title.startswith("Tweedie") else title[0].lower() + title[1:]


def _moved(change: float) -> str:
    """Describe a relative change in words, such as "12% lower"."""
    if abs(change) < 0.005:
        return "almost unchanged"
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


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


@singledispatch
def _state_figures(figures: Any, finding: Finding, advised: Advised) -> str:
    """Say what a check measured. Each kind of figures has its own function below."""
    raise NotImplementedError(type(figures))


@_state_figures.register
def _(figures: findings.DoesNotApply, finding: Finding, advised: Advised) -> str:
    return f"Does not apply: {_REASONS[figures.reason]}"


@_state_figures.register
def _(figures: findings.Unanswered, finding: Finding, advised: Advised) -> str:
    return f"Not checked: {_REASONS[figures.reason]}"


@_state_figures.register
def _(figures: findings.LeftTo, finding: Finding, advised: Advised) -> str:
    return f"{_state_figures(figures.figures, finding, advised)} {_LEFT_TO[figures.check]}"


@_state_figures.register
def _(figures: findings.Convergence, finding: Finding, advised: Advised) -> str:
    values, failed = figures.values, figures.failed
    if failed:
        names = ", ".join(failed).replace("_", " ")
        return f"It failed {len(failed)} of its {len(values)} diagnostics: {names}."
    if figures.method != "nuts":
        return "The search converged, and no parameter is undetermined or at a limit."
    return (
        f"The sampler converged. R-hat is at most {values['r_hat']:.3f}, and every estimate rests "
        f"on at least {min(values['ess_bulk'], values['ess_tail']):,.0f} effective draws."
    )


def _against_chance(misfit: Misfit) -> str:
    """End a sentence on a ratio, and say how large a factor chance could explain.

    The factors in it are the review's `value` and `limit`.
    """
    factor, limit = _told_apart(*misfit.as_factors(), decimals=2)
    lower = f". That is lower by a factor of {factor}" * bool(misfit.limit < 1)
    return f"{lower}. Chance could explain a factor of up to {limit}."


def _ratio(misfit: Misfit) -> str:
    return f"{misfit.size:.2f}" if misfit.limit < 1 else _told_apart(*misfit.as_factors(), 2)[0]


def _told_apart(value: float, limit: float, decimals: int) -> tuple[str, str]:
    """Format a value and its limit, with more decimals if rounding would hide which is larger."""
    while decimals < _MOST_DECIMALS and round(value, decimals) == round(limit, decimals):
        decimals += 1
    return f"{value:.{decimals}f}", f"{limit:.{decimals}f}"


def _scattering(misfit: Misfit) -> str:
    """Write the clause that says how much a group of rows scatters.

    Where these rows alone set an estimated CV or extra CV, the ratio is not that of their scatter
    to their CVs, so it is worded as a multiplier of the CVs.
    """
    survey, stratum, ratio = misfit.group.survey, misfit.group.stratum, _ratio(misfit)
    errors = [
        parameter
        for parameter in survey.parameters
        if parameter.kind in ("extra_cv", "tweedie_cv")
        and stratum in (ALL_STRATA, *parameter.strata)
    ]
    for error in errors:
        if error.fixed is None and (stratum == ALL_STRATA or error.strata == (stratum,)):
            return (
                f"scatters as if its stated CVs were about {ratio} times as large, once its "
                f"{_title(error.kind)} is estimated again"
            )
    cvs = "CVs" + " and weight" * (survey.weight != 1)
    if errors:
        cvs = f"fitted {cvs}, which include its {_title(errors[0].kind)},"
    how = "only " if misfit.size < 0.95 else "about " * bool(errors)
    return f"scatters {how}{ratio} times as much as its {cvs} say it should"


def _too_scattered(misfits: Sequence[Misfit]) -> str:
    """Describe the scatter of one survey that failed, from its misfits with the worst first.

    The whole survey may take the blame for its strata without being past its own limit.
    """
    worst, *others = misfits
    text = f"{_capitalised(_place(worst.group))} {_scattering(worst)}"
    text += _against_chance(worst) if worst.severity > 1 else "."
    strata = " and ".join(misfit.group.stratum for misfit in others)
    return text + f" This survey also fails in {strata}." * bool(others)


def _note_left_out(suspect: Suspect | None) -> str:
    """Say which outlier was left out of a measurement, or give "" if none was."""
    if suspect is None:
        return ""
    return f" This was measured without {_estimate(suspect)}, which is far from the others."


@_state_figures.register
def _(figures: findings.Scatter, finding: Finding, advised: Advised) -> str:
    worst = figures.worst
    text = " ".join(map(_too_scattered, figures.failed)) or (
        f"All scatter is within chance. The nearest to failing is {_place(worst.group)}, which "
        f"{_scattering(worst)}{_against_chance(worst)}"
    )
    if not figures.failed and worst.size >= _MUCH_SCATTER:
        text += (
            " With these data the check is weak, so the CVs may still be too small, and the "
            "intervals too narrow."
        )
    return text + _note_left_out(figures.without)


def _disagreeing(misfit: Misfit, figures: findings.Disagreement) -> str:
    others = "the biomass survey" if figures.is_one_index else "the other surveys"
    when = (
        f"from {misfit.year} on as it was before" if misfit.year else "as its catchability implies"
    )
    return (
        f"Relative to {others}, {_place(misfit.group)} is {_ratio(misfit)} times as high "
        f"{when}{_against_chance(misfit)}"
    )


@_state_figures.register
def _(figures: findings.Disagreement, finding: Finding, advised: Advised) -> str:
    text = " ".join(_disagreeing(misfit, figures) for misfit in figures.failed) or (
        "The surveys agree within chance, and this is the nearest to failing. "
        + _disagreeing(figures.worst, figures)
    )
    return text + _note_left_out(figures.without)


def _how_far(suspect: Suspect) -> str:
    """End a sentence on an estimate, with its distance from its prediction and chance's limit."""
    sds, limit = _told_apart(abs(suspect.sds), suspect.limit, decimals=1)
    return (
        f"is {sds} SDs {'above' if suspect.sds > 0 else 'below'} what the other estimates predict. "
        f"Chance could explain up to {limit} SDs."
    )


def _outlier(suspect: Suspect, advised: Advised) -> str:
    return (
        f"{_capitalised(_estimate(suspect))} {_how_far(suspect)} Without that estimate, "
        f"{advised.after(suspect.effect)}."
    )


@_state_figures.register
def _(figures: findings.Oddest, finding: Finding, advised: Advised) -> str:
    suspect = figures.suspect
    if finding.failed:
        return _outlier(suspect, advised)
    return f"The most unusual value is {_estimate(suspect)}, which {_how_far(suspect)}"


@_state_figures.register
def _(figures: findings.Zeros, finding: Finding, advised: Advised) -> str:
    misfit = figures.misfit
    return (
        f"{_capitalised(_place(misfit.group))} has {figures.zeros} zeros, but the model expects "
        f"{misfit.size:.1f}. Chance could explain up to {misfit.limit:.1f}."
    )


@_state_figures.register
def _(figures: findings.Leaning, finding: Finding, advised: Advised) -> str:
    judged, most = figures
    text = (
        f"The advice depends most on {_estimate(most)}. Without it, {advised.after(most.effect)}."
    )
    if judged == most:
        return f"{text} That estimate {_how_far(most)}"
    # The outlier comes last, since the sentences and the advice that follow refer to it.
    return f"{text} But the outlier is another estimate. {_outlier(judged, advised)}"


def _state_limit(finding: Finding) -> str:
    return f"A change of up to {finding.limit:.0%} passes."


@_state_figures.register
def _(figures: findings.Priors, finding: Finding, advised: Advised) -> str:
    how = "made wider" if figures.how == "wider" else figures.how
    name = _title(figures.kind)
    return (
        f"{figures.alternatives} changes to the priors were tried. The advice moves most when the "
        f"prior on {'the ' * (name != figures.kind)}{name} is {how}: {advised.name} is then "
        f"{_moved(figures.change)}. {_state_limit(finding)}"
    )


@_state_figures.register
def _(figures: findings.AgainstMle, finding: Finding, advised: Advised) -> str:
    method = "the Laplace approximation with the same priors" * figures.has_same_priors
    method = method or "maximum likelihood"
    text = (
        f"Compared with the posterior, {advised.name} by {method} is {_moved(figures.change)}. "
        f"{_state_limit(finding)}"
    )
    if figures.at_limits:
        titles = listed((parameter.title for parameter in figures.at_limits), 3)
        text += f" That method estimates {titles} at the limit of its range."
    return text


@_state_figures.register
def _(figures: findings.Retrospective, finding: Finding, advised: Advised) -> str:
    peels, rho = figures
    return (
        f"The model was refitted without its last 1 to {peels} years of data. On average, the "
        f"last biomass of each refit is {abs(rho):.0%} {'above' if rho > 0 else 'below'} the "
        f"present estimate for that year (Mohn's rho {rho:.2f}). A difference of up to "
        f"{finding.limit:.0%} passes."
    )


@_state_figures.register
def _(figures: findings.Forecasts, finding: Finding, advised: Advised) -> str:
    return (
        f"The last {figures.surveys} surveys were each forecast from earlier data. Of their "
        f"{figures.forecasts} estimates, {figures.misses} fell outside the 95% interval, and "
        f"{figures.forecasts / 20:.1f} were expected to. Chance could explain up to "
        f"{finding.limit:.0f}."
    )


@_state_figures.register
def _(figures: findings.SelfTest, finding: Finding, advised: Advised) -> str:
    return (
        f"In {figures.replicates} simulated stocks, the median error in the last year's biomass "
        f"was {figures.bias:+.0%}. Its 95% interval missed the true biomass in "
        f"{1 - figures.coverage:.0%} of the stocks. Up to {finding.limit:.0%} passes."
    )


@_state_figures.register
def _(figures: findings.Hauls, finding: Finding, advised: Advised) -> str:
    if not figures.failed:
        return f"Chance could explain the results of all {figures.checks} predictive checks."
    each = [
        f"{row.statistic}{f' in {row.stratum}' * row.stratum.isdigit()} ({number(row.observed)}, "
        f"where {number(row.lower)} to {number(row.upper)} is expected)"
        for row in figures.failed
    ]
    return (
        "The real hauls differ from hauls simulated from the fit in these ways: "
        f"{'; '.join(each[:6])}{'; and others' * (len(each) > 6)}. So the index and its CVs may be "
        "wrong."
    )
