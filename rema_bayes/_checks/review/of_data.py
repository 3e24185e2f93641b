"""The review's questions about the data, which are answered by comparison with simulated stocks.

One cause, such as an outlier, is kept from failing several checks.
"""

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

SURVEYS_BESIDE_A_BREAK = 3  # biomass surveys needed on each side of a change in catchability
_WIDELY = 1.2  # the ratio to the expected scatter above which strata count as scattering widely
_MATTERS = 0.05  # the relative change in the advice from which an estimate counts as influential
_MOST_PULLING = 3  # at most this many influential estimates are each left out of a refit
_FALL = 0.1  # the relative drop in total biomass that counts as a fall
_LAST_YEARS = 3  # the number of last years whose estimates no later ones can yet confirm


class _Refitted(NamedTuple):
    """A suspect estimate, with its position among the rows and the fit without it."""

    suspect: Suspect
    row: int
    without: Fitted

    @property
    def severity(self) -> float:
        """The estimate's distance from its prediction, as a multiple of what chance allows."""
        return abs(self.suspect.sds) / self.suspect.limit


class OfData:
    """The questions about the data. Each is a method with the name of its check."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._spec = subject, subject.fit.spec("review")
        self._by_row: dict[int, _Refitted | None] = {}

    @cached_property
    def _problem(self) -> WalkProblem:
        return ModelAtParameters.for_check(self._subject.fit, "review").problem

    @cached_property
    def _point(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and states of the Laplace twin, or of the fit itself if that stalled."""
        twin = self._subject.twin
        return (self._subject.fit if is_stalled(twin) else twin).raw_result.point()

    @cached_property
    def _replicates(self) -> Replicates:
        return Replicates(self._problem, *self._point)

    @cached_property
    def _pulling_rows(self) -> list[int]:
        """The recent or odd rows that may move the last year's total biomass most.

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
        """The oddest estimate and the most influential ones, each with a refit without it."""
        return self._refits([self._replicates.oddest_row, *self._pulling_rows])

    def _refits(self, rows: Sequence[int]) -> list[_Refitted]:
        """Refit without each of these rows in turn, once only, and omit the refits that fail."""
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
        """Make the problem in which one row has no weight."""
        weights = self._problem.observed.weight
        return self._problem.replace_rows(weight=weights * (np.arange(len(weights)) != row))

    @cached_property
    def _worst_outlier(self) -> _Refitted | None:
        """The worst outlier, if any, which would pass for scatter or disagreement if kept."""
        replicates, rows = self._replicates, [self._replicates.oddest_row]
        if any(map(replicates.could_be_wild, set(replicates.telling_rows) - {*rows})):
            rows += self._pulling_rows
        refits = self._refits(list(filter(replicates.could_be_wild, rows)))
        worst = max(refits, key=lambda each: each.severity, default=None)
        return worst if worst is not None and worst.severity > 1 else None

    @cached_property
    def _without_outlier(self) -> Replicates:
        """The real and simulated stocks, without the worst outlier if there is one."""
        if (wild := self._worst_outlier) is None:
            return self._replicates
        return Replicates(self._without(wild.row), *wild.without.raw_result.point())

    @cached_property
    def _scatter(self) -> list[Misfit]:
        return self._without_outlier.scatter()

    @cached_property
    def _outliers(self) -> list[Suspect]:
        """The estimates that are outliers even after allowing for their group's excess scatter.

        Those that change the advice most come first.
        """
        widening = np.ones(len(self._problem.positions))
        for misfit in sorted(_failed(self._scatter), key=lambda misfit: misfit.size):
            widening[misfit.group.rows] = max(misfit.size, 1)
        wild = [each for each in self._suspects if each.severity > widening[each.row]]
        wild = [each for each in wild if each.suspect not in self._excused] or wild
        return sorted((each.suspect for each in wild), key=lambda each: -abs(each.effect.total))

    @cached_property
    def _excused(self) -> list[Suspect]:
        """The estimates past their limit only because of a wilder one. Each costs a refit."""
        past_limit = (each for each in self._suspects if each.severity > 1)
        return [each.suspect for each in past_limit if self._is_beside_a_wilder(each)]

    def _is_beside_a_wilder(self, refit: _Refitted) -> bool:
        """Say whether an estimate is within its limit once the worst outlier is left out.

        An outlier pulls the prediction of its neighbours, which then look wild themselves.
        """
        if (wildest := self._worst_outlier) is None or wildest.row == refit.row:
            return False
        if (without_both := self._subject.without(wildest.row, refit.row)) is None:
            return False
        sds = self._without_outlier.wildness(refit.row, without_both.raw_result.point()[0])
        return abs(sds) <= refit.suspect.limit

    @property
    def _suspect_left_out(self) -> Suspect | None:
        return self._worst_outlier and self._worst_outlier.suspect

    def errors(self) -> Finding:
        """Judge whether each survey scatters as much as its CVs say it should."""
        scatter = self._scatter
        worst = max(scatter, key=lambda misfit: misfit.severity)
        if not np.isfinite(worst.limit) or worst.limit <= 0:
            is_estimated = all(survey.estimates_cv for survey in self._spec.surveys)
            return Finding(DoesNotApply("estimated cv" if is_estimated else "too few estimates"))
        failed = [_to_blame(of_survey, scatter) for of_survey in _by_survey(_failed(scatter))]
        return _of_ratio(Scatter(failed, worst, self._suspect_left_out), worst)

    def predictive(self) -> Finding:
        """Look for an outlier that changes the advice little, and then for too many zeros."""
        if slight := [
            suspect for suspect in self._outliers if abs(suspect.effect.total) < _MATTERS
        ]:
            return _of_suspect(Oddest(slight[0]), slight[0])
        if zeros := _failed(self._without_outlier.zeros()):
            worst = zeros[0]
            count = int((self._problem.observed.value[worst.group.rows] == 0).sum())
            return Finding(Zeros(worst, count), count, worst.limit, worst.is_borderline)
        if not self._suspects:
            return Finding(DoesNotApply("too few estimates"))
        oddest = max(self._suspects, key=lambda each: each.severity).suspect
        return self._unless_left_to("influence", Oddest(oddest), oddest)

    def influence(self) -> Finding:
        """Look for an outlier that changes the advice, and name the most influential estimate."""
        if not self._suspects:
            return Finding(DoesNotApply("too few estimates"))
        most = max((each.suspect for each in self._suspects), key=lambda s: abs(s.effect.total))
        if self._outliers and abs(self._outliers[0].effect.total) >= _MATTERS:
            return _of_suspect(Leaning(self._outliers[0], most), self._outliers[0])
        return self._unless_left_to("predictive", Leaning(most, most), most)

    def _unless_left_to(self, check: str, figures: Oddest | Leaning, suspect: Suspect) -> Finding:
        """Pass an estimate that is within its limit, or leave it to the check that explains it.

        An outlier is left to `check`. An estimate that is past its limit only because of wide
        scatter, or of a wilder estimate, is left to the check that reports that.
        """
        if abs(suspect.sds) <= suspect.limit:
            return _of_suspect(figures, suspect)
        if suspect not in self._outliers:
            check = "wilder" if self._outliers and suspect in self._excused else "errors"
        return _of_suspect(LeftTo(check, figures), suspect)

    def surveys(self) -> Finding:
        """Judge whether each index keeps in step with the biomass survey."""
        if (count := sum(bool(survey.likelihood) for survey in self._spec.surveys)) < 2:
            return Finding(DoesNotApply("one survey"))
        every = [misfit for misfit in self._without_outlier.disagreement() if misfit.severity > 0]
        if not every:
            return Finding(DoesNotApply("no overlap"))
        if len(blamed := [each[0].group.survey for each in _by_survey(_failed(every))]) > 1:
            alone = [misfit for index in blamed for misfit in self._disagreement(index, blamed)]
            every = alone if _failed(alone) else every
        failed = [
            self._restate_as_step(of_survey[0], every) for of_survey in _by_survey(_failed(every))
        ]
        worst = self._restate_as_step(max(every, key=lambda misfit: misfit.severity), every)
        beside = self.surveys_beside_break(worst) if worst.year else None
        figures = Disagreement(
            failed, worst, beside, self._suspect_left_out, is_one_index=count == 2
        )
        return _of_ratio(figures, worst)

    def _disagreement(self, index: Survey, blamed: Sequence[Survey]) -> list[Misfit]:
        """Test one index again, without the other indices that are `blamed`.

        A faulty index makes a sound one look wrong.
        """
        problem = self._without(self._worst_outlier.row) if self._worst_outlier else self._problem
        weights = problem.observed.weight.copy()
        for survey, span in self._spec.spans().items():
            weights[span] *= survey is index or survey not in blamed
        every = Replicates(problem.replace_rows(weight=weights), *self._point).disagreement()
        return [misfit for misfit in every if misfit.group.survey is index and misfit.severity > 0]

    def _restate_as_step(self, misfit: Misfit, every: Sequence[Misfit]) -> Misfit:
        """Restate a steady drift as the step in one year that is most like it.

        A step with enough biomass surveys on each side is preferred. Other misfits are unchanged.
        """
        if misfit.year != 0:
            return misfit
        step = max(
            (m for m in every if m.group is misfit.group and m.year),
            key=lambda m: (self.surveys_beside_break(m) >= SURVEYS_BESIDE_A_BREAK, m.severity),
        )
        limit = step.size ** (1 / misfit.severity)
        return misfit._replace(year=step.year, size=step.size, limit=limit)

    def surveys_beside_break(self, misfit: Misfit) -> int:
        """Count the biomass surveys that would set the old or the new q, whichever are fewer.

        The change in q is in the misfit's year.
        """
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
        """Say whether biomass has fallen since the last biomass survey, as only an index shows."""
        spec, totals = self._spec, np.exp(self._point[1]).sum(axis=1)
        surveyed, last = spec.surveys[0].year.max(), spec.last_surveyed
        return bool(totals[last - spec.years[0]] < (1 - _FALL) * totals[surveyed - spec.years[0]])

    def rests_on_last_years(self, finding: Finding) -> bool:
        """Say whether a failure could as well be a real change that no later survey has yet seen.

        The year before the last ones counts with them, since its prediction leans on them.
        """
        biomass = self._spec.surveys[0]
        first = min(self._spec.last_surveyed - _LAST_YEARS, biomass.year.max())
        match finding.figures:
            case Oddest(suspect) | Leaning(suspect, _):
                return suspect.year >= first
            case Scatter(failed):
                earlier = {
                    misfit.group.survey for misfit in _failed(self._without_outlier.scatter(first))
                }
                return any(misfits[0].group.survey not in earlier for misfits in failed)
        return False


def _of_ratio(figures: Scatter | Disagreement, misfit: Misfit) -> Finding:
    return Finding(figures, *misfit.as_factors(), bool(misfit.is_borderline))


def _of_suspect(figures: object, suspect: Suspect) -> Finding:
    return Finding(figures, abs(suspect.sds), suspect.limit, suspect.is_borderline)


def _to_blame(failed: list[Misfit], every: list[Misfit]) -> list[Misfit]:
    """Choose what to blame for one survey's scatter: the strata that failed, or the whole survey.

    The whole is blamed if no stratum failed, if it fails and its other strata scatter widely too,
    or if it scatters far too little. `failed` are that survey's misfits, and `every` has those of
    all groups.
    """
    strata = [misfit for misfit in failed if misfit.group.stratum != ALL_STRATA]
    whole, *each = (misfit for misfit in every if misfit.group.survey is failed[0].group.survey)
    others = [misfit.size for misfit in each if misfit.severity <= 1]
    is_general = whole.severity > 1 and (not others or np.median(others) > _WIDELY)
    return strata if strata and not is_general and whole.size > 0.5 else [whole]


def _failed(misfits: Sequence[Misfit]) -> list[Misfit]:
    """List the misfits that are past their limits, the worst first."""
    return sorted((m for m in misfits if m.severity > 1), key=lambda misfit: -misfit.severity)


def _by_survey(misfits: Sequence[Misfit]) -> list[list[Misfit]]:
    surveys = dict.fromkeys(misfit.group.survey for misfit in misfits)
    return [[misfit for misfit in misfits if misfit.group.survey is survey] for survey in surveys]
