"""A reviewer's questions about a fit, each answered in a sentence, with a change that mends it."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import Caution, FitWarning, InputError, InputWarning
from .._base.from_r import spelt
from .._results.fitted import FAULTY_METHOD, Finding, Fitted
from .._spec.surveys import BIOMASS, Survey
from .._walk.problem import WalkProblem
from . import remedies
from .at_parameters import ModelAtParameters
from .misfits import Group, Misfit, Replicates
from .remedies import Change, Variants, as_code
from .residuals import ALL_STRATA
from .review_of_method import OfMethod

QUESTIONS = {
    "convergence": "Did the fit converge?",
    "errors": "Are the errors the right size?",
    "predictive": "Could the model have made these data?",
    "surveys": "Do the surveys agree?",
    "influence": "Is the advice safe from any one estimate?",
    "priors": "Is the advice safe from the priors?",
    "mle": "Does maximum likelihood agree?",
    "retrospective": "Do new data leave past estimates standing?",
    "forecasts": "Does it forecast the next survey?",
    "self_test": "Would the method find the truth?",
}
_THOROUGH = ("retrospective", "forecasts", "self_test")
_WIDELY = 1.2  # times the scatter that is expected
_MATTERS = 0.05  # a change in the advice
_ON_FAT_TAILS = ' Fat tails (likelihood = "student_t") would lean on it less.'


class Review(NamedTuple):
    findings: dict[str, Finding]  # by check
    mle: Fitted | None = None  # this and the next are what the report shows of its refits
    sensitivity: pd.DataFrame | None = None

    def table(self) -> pd.DataFrame:
        rows = [
            (check, found.passed is not False, found.finding, spelt(found.advice))
            for check, found in self.findings.items()
        ]
        return pd.DataFrame(rows, columns=["check", "passed", "finding", "advice"])

    def cautions(self) -> list[Caution]:
        """A failed diagnostic is already one of the fit's."""
        return [
            Caution("fit", f"{finding.finding} {finding.advice}")
            for check, finding in self.findings.items()
            if finding.passed is False and check != "convergence"
        ]


def review(fit: Fitted, thorough: bool) -> Review:
    key = f"review, thorough: {_options.flag('thorough', thorough)}"
    if key not in fit.known:
        with warnings.catch_warnings():  # of variants and simulated stocks, not of the user's
            warnings.simplefilter("ignore", FitWarning)
            warnings.simplefilter("ignore", InputWarning)
            fit.known[key] = _review(fit, thorough)
    return fit.known[key]


def _review(fit: Fitted, thorough: bool) -> Review:
    checks = [check for check in QUESTIONS if thorough or check not in _THOROUGH][1:]
    found = {"convergence": _convergence(fit)}
    if remedies.is_stalled(fit) or fit.method in ("admb", FAULTY_METHOD):
        why = "this needs a sound fit by model.fit()."
        return Review(found | dict.fromkeys(checks, Finding.not_checked(why)))
    if fit.spatial:
        found |= dict.fromkeys(checks, Finding(None, "Does not apply to a model of hauls."))
        return Review(found | fit.spatial.review(fit))
    variants = Variants(fit)
    data, method = _AgainstData(fit, variants), OfMethod(fit, variants, thorough)
    answers: dict[str, Callable[[], Finding]] = {
        "errors": data.errors,
        "predictive": data.predictive,
        "surveys": data.surveys,
        "influence": data.influence,
        "priors": method.priors,
        "mle": method.agreement_with_mle,
        "retrospective": method.retrospective,
        "forecasts": method.forecasts,
        "self_test": method.self_test,
    }
    for check in checks:
        try:
            found[check] = answers[check]()
        except InputError as error:
            found[check] = Finding.not_checked(str(error).removeprefix("review: "))
    return Review(found, method.mle, method.sensitivity)


def _convergence(fit: Fitted) -> Finding:
    if not fit.checks:
        return Finding(None, "Does not apply: these are ADMB's own estimates.")
    if not fit.ok:
        failed = [check.check for check in fit.checks if not check.passed]
        finding = (
            f"It failed {len(failed)} of its {len(fit.checks)} diagnostics: {', '.join(failed)}."
        )
        return Finding(False, finding, " ".join(fit.failures))
    values = {check.check: check.value for check in fit.checks}
    if fit.method != "nuts":
        return Finding(True, f"{fit.convergence} Its steepest slope is {values['gradient']:.1g}.")
    draws = min(values["ess_bulk"], values["ess_tail"])
    return Finding(
        True,
        f"{fit.convergence} R-hat is at most {values['r_hat']:.3f}, and every figure rests on at "
        f"least {draws:,.0f} effective draws.",
    )


class _Suspect(NamedTuple):
    """An estimate that may be wild, or may drive the advice."""

    row: int
    without: Fitted
    sds: float  # from what the others predict
    limit: float  # that chance allows
    change: float  # in the advice, were it left out


class _AgainstData:
    """The questions that simulated stocks answer. One cause is kept from failing several."""

    def __init__(self, fit: Fitted, variants: Variants) -> None:
        self._fit, self._variants, self._spec = fit, variants, fit.spec("review")

    @cached_property
    def _problem(self) -> WalkProblem:
        return ModelAtParameters.for_check(self._fit, "review").problem

    @cached_property
    def _replicates(self) -> Replicates:
        return Replicates(self._problem, *self._fit.inferred.point())

    @cached_property
    def _suspects(self) -> list[_Suspect]:
        """The oddest estimate, and the recent one that moves the last total most."""
        replicates, total, found = self._replicates, self._last_total(self._problem), []

        def pull(row: int) -> float:
            return abs(np.log(total / self._last_total(self._without(row))))

        pulling = max(replicates.recent_rows, key=pull, default=replicates.oddest_row)
        for row in dict.fromkeys([replicates.oddest_row, pulling]):
            if without := self._variants.without(row):
                sds = replicates.wildness(row, without.inferred.point()[0])
                change = self._variants.change_in_advice(without).iloc[-1]
                found.append(_Suspect(row, without, sds, replicates.wildest_by_chance(row), change))
        return found

    def _without(self, row: int) -> WalkProblem:
        weights = self._problem.observed.weight
        return self._problem.with_rows(weight=weights * (np.arange(len(weights)) != row))

    def _last_total(self, problem: WalkProblem) -> float:
        mode = problem.conditional(*self._fit.inferred.point()).mode
        return np.exp(mode[len(self._spec.years) - 1]).sum()

    @cached_property
    def _tamed(self) -> Replicates:
        """Without a wild estimate, which would also pass for scatter or disagreement."""
        worst = max(self._suspects, key=lambda s: abs(s.sds) / s.limit, default=None)
        if worst is None or abs(worst.sds) < worst.limit:
            return self._replicates
        return Replicates(self._without(worst.row), *worst.without.inferred.point())

    @cached_property
    def _wild(self) -> list[_Suspect]:
        """Those that are so even among estimates that scatter too much."""
        widening = np.ones(len(self._problem.positions))
        for misfit in sorted(_failed(self._tamed.scatter()), key=lambda misfit: misfit.size):
            widening[misfit.group.rows] = max(misfit.size, 1)
        return [s for s in self._suspects if abs(s.sds) > s.limit * widening[s.row]]

    def errors(self) -> Finding:
        scatter = self._tamed.scatter()
        if not (failed := _failed(scatter)):
            wholes = [misfit for misfit in scatter if misfit.group.stratum == ALL_STRATA]
            return Finding(
                True, " ".join(_within_chance(m) for m in wholes if m.group.survey.likelihood)
            )
        by_survey = [self._to_blame(of_survey, scatter) for of_survey in _by_survey(failed)]
        change = remedies.joined([remedies.for_scatter(self._spec, m) for m in by_survey])
        sentences = [_scattering([m.group for m in each], each[0].size) for each in by_survey]
        return self._mended_by(change, sentences, "Allowing for that", "Allow for it")

    def _mended_by(self, change: Change, sentences: list[str], doing: str, advice: str) -> Finding:
        effect = self._variants.effect(doing, self._variants.with_change(change))
        return Finding(
            False, " ".join([*sentences, effect]).strip(), f"{advice}: {as_code(change)}"
        )

    @staticmethod
    def _to_blame(failed: list[Misfit], every: list[Misfit]) -> list[Misfit]:
        """Some strata of a survey, or the whole of it if its others scatter widely too."""
        strata = [misfit for misfit in failed if misfit.group.stratum != ALL_STRATA]
        whole, *each = (misfit for misfit in every if misfit.group.survey is failed[0].group.survey)
        others = [misfit.size for misfit in each if misfit.severity <= 1]
        is_general = whole.severity > 1 and (not others or np.median(others) > _WIDELY)
        return strata if strata and not is_general and whole.size > 0.5 else [whole]

    def predictive(self) -> Finding:
        zeros = _failed(self._tamed.zeros())
        wild = [suspect for suspect in self._wild if abs(suspect.change) < _MATTERS]
        if wild:
            return self._on_wild(wild[0])
        if zeros:
            group, expected = zeros[0].group, zeros[0].size
            count = (self._problem.observed.value[group.rows] == 0).sum()
            finding = (
                f"{_place([group])} has {count} zeros, where the model expects {expected:.1f}."
            )
            if change := remedies.for_zeros(self._spec, group.survey):
                return self._mended_by(
                    change, [finding], "Counting them", "Let zeros pull biomass down"
                )
            return Finding(False, finding, "Look for years in which the species was not recorded.")
        others = [suspect for suspect in self._suspects if abs(suspect.sds) <= suspect.limit]
        if len(others) < len(self._suspects) or not others:
            return Finding(True, "Nothing is amiss beyond what the other checks say.")
        return Finding(
            True,
            f"No estimate is wild. The oddest, {self._estimate(others[0].row)}, is "
            f"{abs(others[0].sds):.1f} SDs from what the others predict, where chance allows "
            f"{others[0].limit:.1f}.",
        )

    def influence(self) -> Finding:
        if not self._suspects:
            return Finding(None, "Does not apply: no estimate can be left out.")
        if wild := [suspect for suspect in self._wild if abs(suspect.change) >= _MATTERS]:
            return self._on_wild(max(wild, key=lambda suspect: abs(suspect.change)))
        most = max(self._suspects, key=lambda suspect: abs(suspect.change))
        effect = self._variants.effect("Leaving it out", most.without)
        verdict = "" if most in self._wild else ", which is in line with the rest"
        return Finding(
            True, f"The advice leans most on {self._estimate(most.row)}{verdict}. {effect}"
        )

    def _cell(self, row: int) -> tuple[Survey, str, int]:
        surveys = {survey.name: survey for survey in self._spec.surveys}
        found = self._spec.observations().iloc[row]
        return surveys[found["survey"]], found["stratum"], int(found["year"])

    def _estimate(self, row: int) -> str:
        survey, stratum, year = self._cell(row)
        place = f" in {stratum}" if len(survey.covers) > 1 else ""
        return f"the {year} estimate of {_name(survey)}{place}"

    def _on_wild(self, suspect: _Suspect) -> Finding:
        survey, stratum, year = self._cell(suspect.row)
        gentler = _ON_FAT_TAILS if survey.likelihood == "lognormal" else ""
        change = remedies.of_survey(survey.name, exclude={"stratum": stratum, "year": year})
        return Finding(
            False,
            f"T{self._estimate(suspect.row)[1:]} is {abs(suspect.sds):.1f} SDs "
            f"{'above' if suspect.sds > 0 else 'below'} what the others predict, where chance "
            f"allows {suspect.limit:.1f}. "
            f"{self._variants.effect('Leaving it out', suspect.without)}",
            f"Check that row for a slip.{gentler} To leave it out: {as_code(change)}",
        )

    def surveys(self) -> Finding:
        if sum(bool(survey.likelihood) for survey in self._spec.surveys) < 2:
            return Finding(None, "Does not apply: there is one survey.")
        if not (failed := _failed(self._tamed.disagreement())):
            return Finding(True, "No index departs from the biomass survey by more than chance.")
        worst = [of_survey[0] for of_survey in _by_survey(failed)]
        change = remedies.joined([remedies.for_disagreement(self._spec, m) for m in worst])
        how = "Let its catchability differ"
        if self._spec.program is not None:
            how += " in the program, or lean on it less"
        return self._mended_by(change, list(map(_disagreeing, worst)), "Allowing for that", how)


def _disagreeing(misfit: Misfit) -> str:
    start = f"{_place([misfit.group])}, set against the biomass survey, is {misfit.size:.2g} times"
    if misfit.year:
        return f"{start} as high from {misfit.year} on as before."
    return f"{start} as high as its catchability would have it."


def _failed(misfits: Sequence[Misfit]) -> list[Misfit]:
    """The worst first."""
    return sorted((m for m in misfits if m.severity > 1), key=lambda misfit: -misfit.severity)


def _by_survey(misfits: Sequence[Misfit]) -> list[list[Misfit]]:
    surveys = dict.fromkeys(misfit.group.survey for misfit in misfits)
    return [[misfit for misfit in misfits if misfit.group.survey is survey] for survey in surveys]


def _name(survey: Survey) -> str:
    if survey.name == BIOMASS:
        return "the biomass survey"
    return "the index" if survey.name == "index" else f"the {survey.name} index"


def _place(groups: Sequence[Group]) -> str:
    """The start of a sentence."""
    strata = [group.stratum for group in groups if group.stratum != ALL_STRATA]
    return f"T{_name(groups[0].survey)[1:]}{' in ' * bool(strata)}{' and '.join(strata)}"


def _within_chance(misfit: Misfit) -> str:
    survey, place = misfit.group.survey, _place([misfit.group])
    if any(p.kind in ("extra_cv", "tweedie_cv") and p.fixed is None for p in survey.parameters):
        return f"{place} scatters as its estimated CVs allow, in every stratum."
    return f"{_scattering([misfit.group], misfit.size)[:-1]}, which chance explains."


def _scattering(groups: Sequence[Group], size: float) -> str:
    cvs = "CVs" if groups[0].survey.weight == 1 else "CVs and weight"
    only = "only " * bool(size < 0.95)
    return f"{_place(groups)} scatters {only}{size:.1f} times as much as its {cvs} allow."
