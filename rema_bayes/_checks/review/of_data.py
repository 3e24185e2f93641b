"""The questions that simulated stocks answer. One cause is kept from failing several."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._engine.estimate import Estimate
from ..._results.fitted import Fitted
from ..._spec.surveys import Survey
from ..._walk.problem import WalkProblem
from ..at_parameters import ModelAtParameters
from ..misfits import Misfit, Replicates
from ..residuals import ALL_STRATA
from .findings import (
    Disagreement,
    DoesNotApply,
    Finding,
    Leaning,
    LeftTo,
    Oddest,
    Scatter,
    Suspect,
    Zeros,
)
from .subject import Subject, is_stalled

SURVEYS_BESIDE_A_BREAK = 3  # of biomass, on each side
_WIDELY = 1.2  # times the scatter that is expected
_MATTERS = 0.05  # a change in the advice
_MOST_PULLING = 3  # estimates, that are each left out of a refit
_FALL = 0.1  # of total biomass
_LAST_YEARS = 3  # whose estimates no later ones can yet confirm


class _Refitted(NamedTuple):
    suspect: Suspect
    row: int
    without: Fitted

    @property
    def severity(self) -> float:
        return abs(self.suspect.sds) / self.suspect.limit


class OfData:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._spec = subject, subject.fit.spec("review")
        self._by_row: dict[int, _Refitted | None] = {}

    @cached_property
    def _problem(self) -> WalkProblem:
        return ModelAtParameters.for_check(self._subject.fit, "review").problem

    @cached_property
    def _point(self) -> tuple[np.ndarray, np.ndarray]:
        twin = self._subject.twin
        return (self._subject.fit if is_stalled(twin) else twin).raw_result.point()

    @cached_property
    def _replicates(self) -> Replicates:
        return Replicates(self._problem, *self._point)

    @cached_property
    def _pulling_rows(self) -> list[int]:
        """Of the recent and the odd ones, those that may move the last total most.

        One step of Newton's method stands in for a refit without each.
        """
        whole, last = self._problem.conditional(*self._point), len(self._spec.years) - 1
        twin = self._subject.twin.raw_result
        assert isinstance(twin, Estimate)

        def pull(row: int) -> float:
            without = self._without(row).conditional(*self._point)
            step = twin.covariance @ (whole.gradient - without.gradient)[: len(twin.value)]
            states = without.mode[last] + twin.jacobian[last : last + 1].times(step)[0]
            return np.nan_to_num(abs(np.log(np.exp(states).sum() / np.exp(whole.mode[last]).sum())))

        pulls = {row: pull(row) for row in self._replicates.telling_rows}
        first, *others = sorted(pulls, key=lambda row: -pulls[row])[:_MOST_PULLING]
        return [first, *(row for row in others if pulls[row] > max(pulls[first] / 2, _MATTERS))]

    @cached_property
    def _suspects(self) -> list[_Refitted]:
        return self._refits([self._replicates.oddest_row, *self._pulling_rows])

    def _refits(self, rows: Sequence[int]) -> list[_Refitted]:
        for row in set(rows) - self._by_row.keys():
            self._by_row[row] = self._refitted(row)
        return [refit for row in dict.fromkeys(rows) if (refit := self._by_row[row])]

    def _refitted(self, row: int) -> _Refitted | None:
        if (without := self._subject.without(row)) is None:
            return None
        survey, span = next(pair for pair in self._spec.spans().items() if row < pair[1].stop)
        sds = self._replicates.wildness(row, without.raw_result.point()[0])
        limit = self._replicates.wildest_by_chance(row)
        suspect = Suspect(
            survey=survey.name,
            stratum=survey.stratum_names[row - span.start],
            is_one_of_several=len(survey.covers) > 1,
            year=int(survey.year[row - span.start]),
            sds=sds,
            limit=limit.value,
            is_borderline=limit.is_close_to(abs(sds)),
            effect=self._subject.effect_of(without),
        )
        return _Refitted(suspect, row, without)

    def _without(self, row: int) -> WalkProblem:
        weights = self._problem.observed.weight
        return self._problem.replace_rows(weight=weights * (np.arange(len(weights)) != row))

    @cached_property
    def _set_aside(self) -> _Refitted | None:
        """A wild estimate, which would also pass for scatter or disagreement."""
        replicates, rows = self._replicates, [self._replicates.oddest_row]
        if any(map(replicates.could_be_wild, set(replicates.telling_rows) - {*rows})):
            rows += self._pulling_rows
        refits = self._refits(list(filter(replicates.could_be_wild, rows)))
        worst = max(refits, key=lambda each: each.severity, default=None)
        return worst if worst is not None and worst.severity > 1 else None

    @cached_property
    def _tamed(self) -> Replicates:
        if (wild := self._set_aside) is None:
            return self._replicates
        return Replicates(self._without(wild.row), *wild.without.raw_result.point())

    @cached_property
    def _scatter(self) -> list[Misfit]:
        return self._tamed.scatter()

    @cached_property
    def _wild(self) -> list[Suspect]:
        """Those that are so even among estimates that scatter too much, the most telling first."""
        widening = np.ones(len(self._problem.positions))
        for misfit in sorted(_failed(self._scatter), key=lambda misfit: misfit.size):
            widening[misfit.group.rows] = max(misfit.size, 1)
        wild = [each for each in self._suspects if each.severity > widening[each.row]]
        wild = [each for each in wild if each.suspect not in self._excused] or wild
        return sorted((each.suspect for each in wild), key=lambda each: -abs(each.effect.total))

    @cached_property
    def _excused(self) -> list[Suspect]:
        """Those that are past their limit only because of a wilder one. Each costs a refit."""
        past_limit = (each for each in self._suspects if each.severity > 1)
        return [each.suspect for each in past_limit if self._is_beside_a_wilder(each)]

    def _is_beside_a_wilder(self, refit: _Refitted) -> bool:
        """An outlier pulls the prediction of its neighbours, which then look wild themselves.

        So the estimate is judged again, as it would be if the outlier had been left out.
        """
        if (wildest := self._set_aside) is None or wildest.row == refit.row:
            return False
        if (without_both := self._subject.without(wildest.row, refit.row)) is None:
            return False
        sds = self._tamed.wildness(refit.row, without_both.raw_result.point()[0])
        return abs(sds) <= refit.suspect.limit

    @property
    def _without_wild(self) -> Suspect | None:
        return self._set_aside and self._set_aside.suspect

    def errors(self) -> Finding:
        scatter = self._scatter
        worst = max(scatter, key=lambda misfit: misfit.severity)
        if not np.isfinite(worst.limit) or worst.limit <= 0:
            is_estimated = all(survey.estimates_cv for survey in self._spec.surveys)
            return Finding(DoesNotApply("estimated cv" if is_estimated else "too few estimates"))
        failed = [_to_blame(of_survey, scatter) for of_survey in _by_survey(_failed(scatter))]
        return _of_ratio(Scatter(failed, worst, self._without_wild), worst)

    def predictive(self) -> Finding:
        if slight := [suspect for suspect in self._wild if abs(suspect.effect.total) < _MATTERS]:
            return _of_suspect(Oddest(slight[0]), slight[0])
        if zeros := _failed(self._tamed.zeros()):
            worst = zeros[0]
            count = int((self._problem.observed.value[worst.group.rows] == 0).sum())
            return Finding(Zeros(worst, count), count, worst.limit, worst.is_borderline)
        if not self._suspects:
            return Finding(DoesNotApply("too few estimates"))
        oddest = max(self._suspects, key=lambda each: each.severity).suspect
        return self._unless_left_to("influence", Oddest(oddest), oddest)

    def influence(self) -> Finding:
        if not self._suspects:
            return Finding(DoesNotApply("too few estimates"))
        most = max((each.suspect for each in self._suspects), key=lambda s: abs(s.effect.total))
        if self._wild and abs(self._wild[0].effect.total) >= _MATTERS:
            return _of_suspect(Leaning(self._wild[0], most), self._wild[0])
        return self._unless_left_to("predictive", Leaning(most, most), most)

    def _unless_left_to(self, check: str, figures: Oddest | Leaning, suspect: Suspect) -> Finding:
        """`check` is that which has the estimate if it is wild, and not only among wide errors."""
        if abs(suspect.sds) <= suspect.limit:
            return _of_suspect(figures, suspect)
        if suspect not in self._wild:
            check = "wilder" if self._wild and suspect in self._excused else "errors"
        return _of_suspect(LeftTo(check, figures), suspect)

    def surveys(self) -> Finding:
        if (count := sum(bool(survey.likelihood) for survey in self._spec.surveys)) < 2:
            return Finding(DoesNotApply("one survey"))
        every = [misfit for misfit in self._tamed.disagreement() if misfit.severity > 0]
        if not every:
            return Finding(DoesNotApply("no overlap"))
        if len(blamed := [each[0].group.survey for each in _by_survey(_failed(every))]) > 1:
            alone = [misfit for index in blamed for misfit in self._disagreement(index, blamed)]
            every = alone if _failed(alone) else every
        failed = [self._dated(of_survey[0], every) for of_survey in _by_survey(_failed(every))]
        worst = self._dated(max(every, key=lambda misfit: misfit.severity), every)
        beside = self.surveys_beside_break(worst) if worst.year else None
        figures = Disagreement(failed, worst, beside, self._without_wild, is_one_index=count == 2)
        return _of_ratio(figures, worst)

    def _disagreement(self, index: Survey, blamed: Sequence[Survey]) -> list[Misfit]:
        """Without the other blamed indices, since a faulty one makes a sound one look wrong."""
        problem = self._without(self._set_aside.row) if self._set_aside else self._problem
        weights = problem.observed.weight.copy()
        for survey, span in self._spec.spans().items():
            weights[span] *= survey is index or survey not in blamed
        every = Replicates(problem.replace_rows(weight=weights), *self._point).disagreement()
        return [misfit for misfit in every if misfit.group.survey is index and misfit.severity > 0]

    def _dated(self, misfit: Misfit, every: Sequence[Misfit]) -> Misfit:
        """A drift is told as the change from one year on that is most like it, and allowed."""
        if misfit.year != 0:
            return misfit
        step = max(
            (m for m in every if m.group is misfit.group and m.year),
            key=lambda m: (self.surveys_beside_break(m) >= SURVEYS_BESIDE_A_BREAK, m.severity),
        )
        limit = step.size ** (1 / misfit.severity)
        return misfit._replace(year=step.year, size=step.size, limit=limit)

    def surveys_beside_break(self, misfit: Misfit) -> int:
        """The biomass surveys that would set the new or the old q, whichever are fewer."""
        index, biomass, year = misfit.group.survey, self._spec.surveys[0], misfit.year or 0
        names = index.covers if misfit.group.stratum == ALL_STRATA else [misfit.group.stratum]
        covered = [stratum for name in names for stratum in index.covers[name]]
        touching = [name for name, parts in biomass.covers.items() if set(parts) & set(covered)]
        years = np.unique(biomass.year[np.isin(biomass.stratum_names, touching)])
        edges = [index.year.min(), index.year.max() + 1]
        edges += [parameter.years.start for parameter in index.parameters]
        start = max(edge for edge in edges if edge <= year)
        stop = min(edge for edge in edges if edge > year)
        return int(np.histogram(years, np.array([start, year, stop]) - 0.5)[0].min())

    def has_unconfirmed_fall(self) -> bool:
        """Whether the stock has fallen since the last biomass survey, as only an index has seen."""
        spec, totals = self._spec, np.exp(self._point[1]).sum(axis=1)
        surveyed, last = spec.surveys[0].year.max(), spec.last_surveyed
        return bool(totals[last - spec.years[0]] < (1 - _FALL) * totals[surveyed - spec.years[0]])

    def rests_on_last_years(self, finding: Finding) -> bool:
        """Whether a failure could as well be a real change that no later survey has yet seen.

        The year before the last ones counts with them, since its prediction leans on them.
        """
        biomass = self._spec.surveys[0]
        first = min(self._spec.last_surveyed - _LAST_YEARS, biomass.year.max())
        match finding.figures:
            case Oddest(suspect) | Leaning(suspect, _):
                return suspect.year >= first
            case Scatter(failed):
                earlier = {misfit.group.survey for misfit in _failed(self._tamed.scatter(first))}
                return any(misfits[0].group.survey not in earlier for misfits in failed)
        return False


def _of_ratio(figures: Scatter | Disagreement, misfit: Misfit) -> Finding:
    return Finding(figures, *misfit.as_factors(), bool(misfit.is_borderline))


def _of_suspect(figures: object, suspect: Suspect) -> Finding:
    return Finding(figures, abs(suspect.sds), suspect.limit, suspect.is_borderline)


def _to_blame(failed: list[Misfit], every: list[Misfit]) -> list[Misfit]:
    """Some strata of a survey, or the whole of it if its others scatter widely too."""
    strata = [misfit for misfit in failed if misfit.group.stratum != ALL_STRATA]
    whole, *each = (misfit for misfit in every if misfit.group.survey is failed[0].group.survey)
    others = [misfit.size for misfit in each if misfit.severity <= 1]
    is_general = whole.severity > 1 and (not others or np.median(others) > _WIDELY)
    return strata if strata and not is_general and whole.size > 0.5 else [whole]


def _failed(misfits: Sequence[Misfit]) -> list[Misfit]:
    """The worst first."""
    return sorted((m for m in misfits if m.severity > 1), key=lambda misfit: -misfit.severity)


def _by_survey(misfits: Sequence[Misfit]) -> list[list[Misfit]]:
    surveys = dict.fromkeys(misfit.group.survey for misfit in misfits)
    return [[misfit for misfit in misfits if misfit.group.survey is survey] for survey in surveys]
