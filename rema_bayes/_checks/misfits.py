"""Where the data differ from new stocks simulated at the estimates, by more than chance.

Each estimate is set against its prediction from all the others. The statistics of one kind are
judged by the largest of them, so that a model with more strata fails no more often. The part of a
statistic that estimating the parameters would absorb is taken out first (Neyman's C(alpha) test).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.progress import Failure, waiting
from .._spec.surveys import Survey
from .._walk.problem import WalkProblem
from . import kernels
from .at_parameters import ModelAtParameters
from .residuals import ALL_STRATA

_REPLICATES = 600
# How often a right model may fail in each way. With the review's other checks, they add up to 5%.
_FALSE_ALARMS = {
    "too wide": 0.012,
    "too narrow": 0.002,
    "disagreement": 0.012,
    "wild": 0.008,
    "wild and recent": 0.004,
    "zeros": 0.004,
}
_ABSORBED = 0.2  # a statistic that keeps less of its SD than this is one that the fit sets
_LEAST_SCATTER = 0.25  # that is reported
_RECENT = 2  # estimates of each series


class Group(NamedTuple):
    """Some rows of a survey: all, or those of one stratum."""

    survey: Survey
    stratum: str
    rows: np.ndarray


class Misfit(NamedTuple):
    group: Group
    size: float  # a ratio to what is expected, or for zeros the number expected
    severity: float  # it fails above 1
    year: int | None = None  # of a change in catchability


class Replicates:
    """Arrays are (stock, row). The first stock is the real one."""

    def __init__(self, problem: WalkProblem, values: np.ndarray, states: np.ndarray) -> None:
        self._model, self._spec = ModelAtParameters(problem, "review"), problem.spec
        self._states, self._weights = states, problem.observed.weight
        self._is_judged = (self._weights > 0) & self._spec.is_observed()
        self._is_judged &= ~self._spec.sets_its_own_q()
        self._years = np.concatenate([survey.year for survey in self._spec.surveys])
        stocks = [(states, problem.observed.value), *self._simulated(values)]
        with waiting("Reviewing the fit"):
            outcomes = [self._judged(values, *stock) for stock in stocks]
        found = [
            (surveys, *outcome)
            for (_, surveys), outcome in zip(stocks, outcomes, strict=True)
            if not isinstance(outcome, Failure)
        ]
        if isinstance(outcomes[0], Failure) or len(found) < len(stocks) / 2:
            raise InputError("Too few stocks that were simulated from this fit could be fitted.")
        self._values, self._scores, self._residuals, self._sds, self._noise = map(
            np.array, zip(*found, strict=True)
        )

    def _simulated(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A survey with half the weight is given twice the variance, as the fit takes it."""
        model, random = self._model, np.random.default_rng(0)
        each = np.tile(values, (_REPLICATES + 2 * len(values), 1))
        walks = model.simulate_walks(each, self._states[0], random)
        surveys = model.simulate_surveys(each, walks, random)
        if (self._weights[self._is_judged] != 1).any():
            means = np.exp(model.problem.describe(each, walks).log_means)
            widening = np.where(self._is_judged, self._weights, 1) ** -0.5
            surveys = means * (surveys / means) ** widening
        surveys = np.where(self._spec.is_observed(), surveys, model.problem.observed.value)
        return zip(walks, surveys, strict=True)

    def _judged(
        self, values: np.ndarray, start: np.ndarray, surveys: np.ndarray
    ) -> tuple[np.ndarray, ...] | Failure:
        """The scores; then by row the residual, its SD, and the survey's part of its variance."""
        scores, left_out = self._model.judge_one(kernels.left_out, values, start, surveys)
        centre, cv, variance = left_out
        if np.isnan(centre).all() or not np.isfinite(scores).all():
            return Failure("No mode was found.")
        with np.errstate(all="ignore"):
            noise = np.log1p(cv**2) / self._weights
            sds = np.sqrt(variance + noise)
            residuals = (np.log(surveys) - centre) / sds
            is_known = self._is_judged & np.isfinite(residuals)
            shares = np.where(is_known, noise / sds**2, 0)
        return scores, np.where(is_known, residuals, 0), np.where(is_known, sds, np.inf), shares

    @cached_property
    def _groups(self) -> list[Group]:
        found = []
        for survey, span in self._spec.spans().items():
            rows = np.r_[span]
            found.append(Group(survey, ALL_STRATA, rows))
            for at, stratum in enumerate(survey.covers if len(survey.covers) > 1 else ()):
                found.append(Group(survey, stratum, rows[survey.stratum == at]))
        return found

    def _members(self, group: Group) -> np.ndarray:
        return np.bincount(group.rows, minlength=len(self._years))

    def _unexplained(self, statistics: np.ndarray) -> np.ndarray:
        """(stock, statistic), less their regression on the scores. Zero if that is most of one."""
        spread = self._scores[1:].std(axis=0)
        design = np.c_[np.ones(len(statistics)), self._scores[:, spread > 0] / spread[spread > 0]]
        slopes, _, rank, _ = np.linalg.lstsq(design[1:], statistics[1:])
        left = statistics - design @ slopes
        left[1:] /= np.sqrt(1 - rank / len(left))
        return left * (left[1:].std(axis=0) > _ABSORBED * statistics[1:].std(axis=0) + 1e-9)

    @staticmethod
    def _severities(statistics: np.ndarray, kind: str) -> np.ndarray:
        """Of the real stock's, where larger is worse. Each is first scaled by its own tail."""
        tails = np.quantile(statistics[1:], 0.975, axis=0)
        scaled = statistics / np.where(tails > 0, tails, np.inf)
        limit = np.quantile(scaled[1:].max(axis=1), 1 - _FALSE_ALARMS[kind], method="weibull")
        return scaled[0] / (limit if limit > 0 else np.inf)

    def scatter(self) -> list[Misfit]:
        """Of each group. An estimate counts as far as its residual is the survey's own error."""
        members = np.transpose([self._members(group) for group in self._groups])
        counts = self._noise @ members + 1e-300
        means = self._noise * self._residuals**2 @ members / counts
        unexplained = self._unexplained(means)
        excess = unexplained / (means[1:].mean(axis=0) + 1e-300)
        is_whole = [group.stratum == ALL_STRATA for group in self._groups]
        severities = np.maximum(
            self._severities(np.cbrt(1 + excess) - 1, "too wide"),
            self._severities(-excess * is_whole, "too narrow"),
        )
        # A score over its variance, as the residuals' own SD would miss what the walk has taken.
        added = 2 * unexplained[0] / (counts[0] * unexplained[1:].var(axis=0) + 1e-300)
        sizes = np.sqrt(np.maximum(1 + added, _LEAST_SCATTER**2))
        return list(map(Misfit, self._groups, sizes, severities))

    def disagreement(self) -> list[Misfit]:
        """Of each index with the biomass survey: in a stratum's level, or from some year on."""
        contrasts = [contrast for group in self._groups for contrast in self._contrasts(group)]
        if not contrasts:
            return []
        groups, years, weights = zip(*contrasts, strict=True)
        pulls = self._unexplained(self._residuals / self._sds @ np.transpose(weights))
        # CVs that are too small would otherwise pass for disagreement too.
        scatter = np.sqrt((self._residuals**2).sum(axis=1) / np.isfinite(self._sds).sum(axis=1))
        severities = self._severities(np.abs(pulls) / scatter.clip(1)[:, None], "disagreement")
        sizes = np.exp(pulls[0] / (pulls[1:].var(axis=0) + 1e-300))
        found = list(map(Misfit, groups, sizes, severities, years))
        # A steady drift is told as the change from one year on that is most like it.
        for at in np.flatnonzero(np.equal(years, 0)):
            steps = (m for m in found if m.group is groups[at] and m.year)
            found[at] = max(steps, key=lambda m: m.severity)._replace(severity=severities[at])
        return found

    def _contrasts(self, group: Group) -> Iterator[tuple[Group, int | None, np.ndarray]]:
        """Weights on rows: for its level (None), a step in each year, and a drift (0)."""
        biomass, in_group = self._spec.surveys[0], self._members(group)
        if group.survey is biomass or not group.survey.likelihood:
            return
        years = np.unique(self._years[group.rows])
        # Outside the years of both, a change in catchability cannot be told from one in biomass.
        both = biomass.year[(biomass.year >= years[0]) & (biomass.year <= years[-1])]
        yield group, None, 1.0 * in_group
        if len(set(both)) > 1 and (steps := years[(years > both[0]) & (years <= both[-1])]).size:
            for year in steps.tolist():
                yield group, year, 1.0 * in_group * (self._years >= year)
            yield group, 0, in_group * (self._years.clip(both[0], both[-1]) - both.mean())

    def zeros(self) -> list[Misfit]:
        """More than are expected, in each group of a survey whose likelihood gives them."""
        groups = [group for group in self._groups if (self._values[:, group.rows] == 0).any()]
        if not groups:
            return []
        counts = np.transpose([(self._values[:, rows] == 0).sum(axis=1) for *_, rows in groups])
        excess = self._unexplained(1.0 * counts)
        expected = np.maximum(counts[0] - excess[0], 0)
        return list(map(Misfit, groups, expected, self._severities(excess, "zeros")))

    @cached_property
    def recent_rows(self) -> list[int]:
        series = (g for g in self._groups if g.stratum != ALL_STRATA or len(g.survey.covers) == 1)
        return [row for *_, rows in series for row in rows[-_RECENT:] if self._residuals[0, row]]

    @property
    def oddest_row(self) -> int:
        return int(np.abs(self._residuals[0]).argmax())

    def wildness(self, row: int, values_without: np.ndarray) -> float:
        """A row's residual in SDs, between those at the estimates with it and without it.

        The first is too small, since a wild estimate raises the process error, and the second
        too large. Their geometric mean is close to the likelihood ratio's.
        """
        without = self._judged(values_without, self._states, self._values[0])
        residual = self._residuals[0, row]
        other = residual if isinstance(without, Failure) else without[1][row]
        return float(np.sign(residual) * np.sqrt(max(residual * other, 0)))

    def wildest_by_chance(self, row: int) -> float:
        def limit(rows: Sequence[int] | slice, kind: str) -> float:
            largest = np.abs(self._residuals[1:, rows]).max(axis=1)
            return float(np.quantile(largest, 1 - _FALSE_ALARMS[kind], method="weibull"))

        if row in self.recent_rows:
            return min(limit(slice(None), "wild"), limit(self.recent_rows, "wild and recent"))
        return limit(slice(None), "wild")
