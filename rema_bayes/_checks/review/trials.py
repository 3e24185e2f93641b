"""Asking a fit each question, and trying changes to it before any is offered."""

import itertools
import json
from collections.abc import Callable, Iterator
from functools import cached_property

from ..._base.errors import InputError
from ..._spec.program import LostProgram
from ..._spec.spelling import Change, join_changes, of_survey
from ..._spec.surveys import BIOMASS, Survey
from .findings import Disagreement, Finding, Scatter, Unanswered, Variant
from .of_data import OfData
from .of_method import OfMethod, convergence
from .remedies import candidates, freeing_the_walk
from .subject import Subject

OF_DATA = ("errors", "predictive", "surveys", "influence")
DISTRUST = 0.1  # the share of its weight that a survey keeps when it is supposed to be wrong
_MOST_TRIALS = 5  # for one check, by one method
_RISE = 0.005  # the relative increase in the advice above which a remedy counts as raising it


class Examined:
    """The findings of one fit, each made when it is first asked for."""

    def __init__(self, subject: Subject, thorough: bool) -> None:
        self.subject, self.of_method = subject, OfMethod(subject, thorough)
        self._findings: dict[str, Finding] = {}

    @cached_property
    def of_data(self) -> OfData:
        return OfData(self.subject)

    def finding(self, check: str) -> Finding:
        if check not in self._findings:
            try:
                self._findings[check] = self._question(check)()
            except InputError as error:
                is_lost = isinstance(self.subject.fit.settings.get("program"), LostProgram)
                reason = "lost program" if is_lost else "error"
                self._findings[check] = Finding(Unanswered(reason, str(error)))
        return self._findings[check]

    def _question(self, check: str) -> Callable[[], Finding]:
        if check == "convergence":
            return lambda: convergence(self.subject.fit)
        return getattr(self.of_data if check in OF_DATA else self.of_method, check)

    def candidates(self, check: str) -> list[Change]:
        """List the changes that might mend a check, or none if it has not failed."""
        if not (finding := self.finding(check)).failed:
            return []
        return candidates(self.subject.fit, self.of_data, finding.figures)


class Trials:
    """The search for remedies, which fits each change to the model and checks it again.

    A trial is the very review that a user would get after making the change.
    """

    def __init__(self, examined: Examined, thorough: bool) -> None:
        self._base, self._subject, self._thorough = examined, examined.subject, thorough
        self._fitted: dict[tuple[str, str], Examined | None] = {}

    def with_remedy(self, check: str) -> Finding:
        """Give a failed check's finding, with the first change that mends it.

        For a check of the data, also add the fits under rival explanations, and any reason to
        withhold the remedy.
        """
        finding, tried, remedy = self._base.finding(check), set(), None
        for change, method in self._to_try(check):
            tried.add(json.dumps(change))
            if (trial := self._trial(change, method)) and trial.finding(check).passed:
                remedy = self._variant(change, method, trial)
                break
        finding = finding._replace(remedy=remedy, tried=len(tried))
        if check not in OF_DATA:
            return finding
        if isinstance(finding.figures, Disagreement):
            finding = finding._replace(readings=self._either_survey(finding))
        elif isinstance(finding.figures, Scatter) and (freer := self._freer_walk(check)):
            if remedy is not None:
                return finding._replace(withheld="either", readings={"walk": freer})
            finding = finding._replace(remedy=freer)
        return finding._replace(withheld=self._reason_to_withhold(finding))

    def mends(self, remedy: Variant, check: str) -> bool:
        """Say whether the model with this change has a sound fit that passes a check."""
        trial = self._trial(remedy.change, "map" if remedy.needs_map else self._subject.method)
        return trial is not None and trial.finding(check).passed

    def _to_try(self, check: str) -> Iterator[tuple[Change, str]]:
        """Yield each change to try for a check, with the method by which to fit it.

        The user's own method comes first. If that is mle and the model is built in, the changes
        whose fits were unsound are then tried by map.
        """
        fit, own = self._subject.fit, self._subject.method
        if check == "convergence" and fit.method == "nuts":
            return  # a trial would need another run of NUTS
        first = self._base.candidates(check)
        yield from self._in_turn(check, first, own)
        if own == "mle" and fit.spec("review").program is None:
            unsound = [change for change in first if self._trial(change, own) is None]
            as_it_is: list[Change] = [{}] * (not fit.ok or check == "self_test")
            yield from self._in_turn(check, as_it_is + unsound, "map")

    def _in_turn(
        self, check: str, first: list[Change], method: str
    ) -> Iterator[tuple[Change, str]]:
        """Yield changes to try by one method, up to `_MOST_TRIALS` of them.

        For scatter, a sound change that still fails is followed up, by joining it with
        each change that its own finding suggests.
        """
        changes = list(first)
        for change in itertools.islice(changes, _MOST_TRIALS):  # also reaches those added below
            yield change, method
            # A second break, or a second estimate left out, would be fitting the noise.
            if check == "errors" and (trial := self._trial(change, method)):
                further = (join_changes([change, more]) for more in trial.candidates(check))
                changes += [each for each in further if each not in changes]

    def _trial(self, change: Change, method: str) -> Examined | None:
        """Fit a changed model, once only. Give None if it is refused or fails a diagnostic."""
        key = json.dumps(change), method
        if key not in self._fitted:
            subject = self._subject.with_change(change, method)
            self._fitted[key] = Examined(subject, self._thorough) if subject else None
        return self._fitted[key]

    def _variant(self, change: Change, method: str, trial: Examined) -> Variant:
        effect = self._subject.effect_of(trial.subject.fit)
        return Variant(change, effect, method != self._subject.method)

    def _reading(self, change: Change) -> Variant | None:
        """Fit a change that stands for one explanation of a failure, by map if need be.

        The fit must be sound, but need not pass any check, since the change is not offered.
        """
        for method in dict.fromkeys([self._subject.method, "map"]):
            if trial := self._trial(change, method):
                return self._variant(change, method, trial)
        return None

    def _either_survey(self, finding: Finding) -> dict[str, Variant | None]:
        """Fit the two explanations of a disagreement: a wrong index, and a wrong biomass survey."""

        def distrusting(*surveys: Survey) -> Variant | None:
            weights = [
                of_survey(survey.name, weight=DISTRUST * survey.weight) for survey in surveys
            ]
            return self._reading(join_changes(weights))

        indices = (misfit.group.survey for misfit in finding.figures.failed)
        biomass = self._subject.fit.spec("review").surveys[0]
        return {"index": finding.remedy or distrusting(*indices), BIOMASS: distrusting(biomass)}

    def _freer_walk(self, check: str) -> Variant | None:
        """Find a change that mends a check by freeing the process error, if there is one.

        What looks like scatter may be the stock itself, changing faster than the model allowed.
        """
        for change in freeing_the_walk(self._subject.fit.spec("review")):
            if (variant := self._reading(change)) and self.mends(variant, check):
                return variant
        return None

    def _reason_to_withhold(self, finding: Finding) -> str:
        """Give the key of a reason not to offer a finding's remedy, or "" if there is none.

        A change that discounts data may discount a real fall, so it needs more evidence if it would
        raise the catch.
        """
        of_data = self._base.of_data
        if finding.remedy is None or finding.remedy.effect.total <= _RISE:
            return ""
        if of_data.rests_on_last_years(finding):
            return "last years"
        if of_data.has_unconfirmed_fall():
            return "unconfirmed fall"
        is_slight = isinstance(finding.figures, Disagreement) and finding.is_borderline
        return "borderline" if is_slight else ""
