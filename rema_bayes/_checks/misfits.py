"""Tests of where the data differ, by more than chance, from stocks simulated at the estimates.

Each survey estimate is compared with its prediction from all the others. The statistics of one kind
are judged by the largest of them, so that a model with more strata fails no more often. The part of
a statistic that estimating the parameters would absorb is taken out first (Neyman's C(alpha) test).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.progress import waiting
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
    "disagreement": 0.016,
    "wild": 0.01,
    "wild and recent": 0.004,
    "zeros": 0.004,
}
_ABSORBED = 0.2  # a statistic left with less than this share of its SD is set by the fit
_LEAST_SCATTER = 0.25  # a ratio of SDs, below which the estimate of that ratio is rough
_BORDERLINE_SES = 2  # a result is borderline within this many SEs of the rate of false alarms
# A residual is worth a refit past this share of its limit, since it pulls the estimates to itself.
_WORTH_A_REFIT = 0.6
_RECENT, _ODDEST = 2, 4  # how many count as recent in each series, and as oddest among all rows


class Group(NamedTuple):
    """The rows of one survey that are tested together: all of them, or one stratum's."""

    survey: Survey
    stratum: str
    rows: np.ndarray


class Limit(NamedTuple):
    """The largest statistic that chance allows, and the range of its simulation error."""

    value: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, largest: np.ndarray, kind: str) -> "Limit":
        """Find the limit for one kind of misfit, from each simulated stock's largest statistic."""
        rate = _FALSE_ALARMS[kind]
        error = _BORDERLINE_SES * np.sqrt(rate * (1 - rate) / len(largest))
        chances = np.minimum(1 - rate + np.array([0, -error, error]), 1)
        return cls(*np.quantile(largest, chances, method="weibull").tolist())

    def is_close_to(self, figure: Any) -> Any:
        """Say whether a statistic is near enough for more replicates to change the verdict."""
        return (self.lowest <= figure) & (figure <= self.highest)


class Misfit(NamedTuple):
    """The result of one test of one group of rows, whether it passed or failed."""

    group: Group
    size: float  # a ratio to what is expected, or for zeros the number expected
    limit: float  # the ratio at which it would fail, or for zeros the number
    severity: float  # it fails above 1
    is_borderline: bool
    year: int | None = None  # of a change in catchability; 0 for a steady drift

    def as_factors(self) -> tuple[float, float]:
        """Express the ratio and its limit as factors, so that larger is worse: a half is two."""
        if self.limit < 1:
            return float(1 / self.size), float(1 / self.limit)
        return float(self.size), float(self.limit)


class Replicates:
    """The real stock beside hundreds that are simulated from its fit, to show what chance allows.

    `values` (parameter,) and `states` (year + effect row, stratum) are the fit's estimates. The
    arrays kept here are (stock, row), and the first stock is the real one. A stock's scores are the
    gradient of its Laplace objective by the parameters.
    """

    def __init__(self, problem: WalkProblem, values: np.ndarray, states: np.ndarray) -> None:
        self._model, self._spec = ModelAtParameters(problem, "review"), problem.spec
        self._states, self._weights = states, problem.observed.weight
        self._is_judged = (self._weights > 0) & self._spec.is_observed()
        self._is_judged &= ~self._spec.sets_its_own_q()
        self._years = np.concatenate([survey.year for survey in self._spec.surveys])
        # The regression on the scores uses up some replicates for each parameter.
        each = np.tile(values, (_REPLICATES + len(values) // 25 * 50, 1))
        with waiting("Reviewing the fit"):
            walks, surveys = self._simulated(each[1:])
            surveys = np.vstack([problem.observed.value, surveys])
            scores, judged = self._model.judge_with_scores(
                kernels.left_out, each, np.vstack([states[None], walks]), surveys
            )
        is_fitted = ~np.isnan(judged[0]).all(axis=1) & np.isfinite(scores).all(axis=1)
        if not is_fitted[0] or is_fitted.mean() < 0.5:
            raise InputError("Too few stocks that were simulated from this fit could be fitted.")
        self._values, self._scores = surveys[is_fitted], scores[is_fitted]
        self._residuals, self._sds, self._noise = self._standardised(
            self._values, *(array[is_fitted] for array in judged)
        )

    def _simulated(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Simulate a stock's states and surveys for each row of `values` (stock, parameter).

        A survey with half the weight is given twice the variance, which is how the fit treats it.
        """
        model, random = self._model, np.random.default_rng(0)
        walks, surveys, means = model.simulate_stocks(values, self._states[0], random)
        if (self._weights[self._is_judged] != 1).any():
            widening = np.where(self._is_judged, self._weights, 1) ** -0.5
            surveys = means * (surveys / means) ** widening
        return walks, np.where(self._spec.is_observed(), surveys, model.problem.observed.value)

    @np.errstate(all="ignore")
    def _standardised(
        self, surveys: np.ndarray, centre: np.ndarray, cv: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Standardise each row's difference from its prediction by the others, on the log scale.

        The last three arguments are from `kernels.left_out`. The results, shaped as `surveys` is,
        are the residual, the SD that it was divided by, and the share of that variance that is
        survey error. A row that cannot be judged has 0, infinity and 0.
        """
        noise = np.log1p(cv**2) / self._weights
        sds = np.sqrt(variance + noise)
        residuals = (np.log(surveys) - centre) / sds
        is_known = self._is_judged & np.isfinite(residuals)
        shares = np.where(is_known, noise / sds**2, 0)
        return np.where(is_known, residuals, 0), np.where(is_known, sds, np.inf), shares

    @cached_property
    def _groups(self) -> list[Group]:
        groups = []
        for survey, span in self._spec.spans().items():
            rows = np.r_[span]
            groups.append(Group(survey, ALL_STRATA, rows))
            for at, stratum in enumerate(survey.covers if len(survey.covers) > 1 else ()):
                groups.append(Group(survey, stratum, rows[survey.stratum == at]))
        return groups

    def _members(self, group: Group) -> np.ndarray:
        """Mark a group's rows with ones among zeros, as an array (row,)."""
        return np.bincount(group.rows, minlength=len(self._years))

    def _unexplained(self, statistics: np.ndarray) -> np.ndarray:
        """Remove from statistics (stock, statistic) the part that refitting would absorb.

        That part is their regression on the scores. A statistic is set to zero if this leaves
        little of it.
        """
        spread = self._scores[1:].std(axis=0)
        design = np.c_[np.ones(len(statistics)), self._scores[:, spread > 0] / spread[spread > 0]]
        slopes, _, rank, _ = np.linalg.lstsq(design[1:], statistics[1:])
        left = statistics - design @ slopes
        left[1:] /= np.sqrt(1 - rank / len(left))
        return left * (left[1:].std(axis=0) > _ABSORBED * statistics[1:].std(axis=0) + 1e-9)

    @staticmethod
    def _limits(statistics: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Find each statistic's limit, and say whether the real stock's value is borderline.

        `statistics` is (stock, statistic), and larger is worse. Each is first scaled by its own
        upper tail, so that all can be judged by the largest. `kind` is a key of `_FALSE_ALARMS`.
        """
        tails = np.quantile(statistics[1:], 0.975, axis=0)
        tails = np.where(tails > 0, tails, np.inf)
        limit = Limit.of((statistics[1:] / tails).max(axis=1), kind)
        is_borderline = limit.is_close_to(statistics[0] / tails) & (statistics[0] > 0)
        return tails * (limit.value if limit.value > 0 else np.inf), is_borderline

    def scatter(self, before: float = np.inf) -> list[Misfit]:
        """Test whether each group's rows scatter more, or a whole survey's less, than expected.

        Only rows earlier than the year `before` are used. Each is weighted by the share of its
        variance that is survey error.
        """
        members = np.transpose([self._members(g) * (self._years < before) for g in self._groups])
        counts = self._noise @ members + 1e-300
        means = self._noise * self._residuals**2 @ members / counts
        unexplained, usual = self._unexplained(means), means[1:].mean(axis=0) + 1e-300
        is_whole = [group.stratum == ALL_STRATA for group in self._groups]
        wide, narrow = np.cbrt(1 + unexplained / usual) - 1, -unexplained / usual * is_whole
        (widest, near_widest), (narrowest, near_narrowest) = (
            self._limits(wide, "too wide"),
            self._limits(narrow, "too narrow"),
        )
        is_wide = (wide[0] >= 0) | ~np.array(is_whole)
        # The size is a score over its variance. The residuals' SD would miss what the walk absorbs.
        per_unit = 2 / (counts[0] * unexplained[1:].var(axis=0) + 1e-300)
        at_limits = usual * np.where(is_wide, (1 + widest) ** 3 - 1, -narrowest)
        sizes, limits = (_as_ratio(per_unit * each) for each in (unexplained[0], at_limits))
        severities = np.where(is_wide, wide[0] / widest, narrow[0] / narrowest)
        is_borderline = np.where(is_wide, near_widest, near_narrowest)
        return list(map(Misfit, self._groups, sizes, limits, severities, is_borderline))

    def disagreement(self) -> list[Misfit]:
        """Test whether each index disagrees with the biomass survey, in its level or over time.

        A misfit's `year` is None for a level, and the first year for a step. A steady drift has the
        year 0, and is given the size of the step that is most like it.
        """
        contrasts = [contrast for group in self._groups for contrast in self._contrasts(group)]
        if not contrasts:
            return []
        groups, years, weights = zip(*contrasts, strict=True)
        pulls = self._unexplained(self._residuals / self._sds @ np.transpose(weights))
        # CVs that are too small would otherwise pass for disagreement too.
        scatter = np.sqrt((self._residuals**2).sum(axis=1) / np.isfinite(self._sds).sum(axis=1))
        statistics = np.abs(pulls) / scatter.clip(1)[:, None]
        limits, is_borderline = self._limits(statistics, "disagreement")
        severities, log_sizes = statistics[0] / limits, pulls[0] / (pulls[1:].var(axis=0) + 1e-300)
        for at in np.flatnonzero(np.equal(years, 0)):
            steps = (i for i, group in enumerate(groups) if group is groups[at] and years[i])
            log_sizes[at] = log_sizes[max(steps, key=lambda i: severities[i])]
        with np.errstate(all="ignore"):
            sizes, limits = np.exp(log_sizes), np.exp(log_sizes / severities)
        return list(map(Misfit, groups, sizes, limits, severities, is_borderline, years))

    def _contrasts(self, group: Group) -> Iterator[tuple[Group, int | None, np.ndarray]]:
        """Yield the weights (row,) that measure each way in which a group of an index could be off.

        Each comes with the group and a year: None for its level, the year of a step, or 0 for a
        drift.
        """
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
        """Test for more zeros than expected, in each group that has any, real or simulated."""
        groups = [group for group in self._groups if (self._values[:, group.rows] == 0).any()]
        if not groups:
            return []
        counts = np.transpose([(self._values[:, rows] == 0).sum(axis=1) for *_, rows in groups])
        excess = self._unexplained(1.0 * counts)
        expected = np.maximum(counts[0] - excess[0], 0)
        limits, is_borderline = self._limits(excess, "zeros")
        most = counts[0] - excess[0] + limits
        return list(map(Misfit, groups, expected, most, excess[0] / limits, is_borderline))

    @cached_property
    def recent_rows(self) -> list[int]:
        """The positions of the last rows of each survey in each stratum, if they can be judged."""
        series = (g for g in self._groups if g.stratum != ALL_STRATA or len(g.survey.covers) == 1)
        return [row for *_, rows in series for row in rows[-_RECENT:] if self._residuals[0, row]]

    @property
    def telling_rows(self) -> list[int]:
        """The rows on which the advice is likely to lean: the recent ones, and the oddest."""
        oddest = np.argsort(-np.abs(self._residuals[0]))[:_ODDEST].tolist()
        return list(dict.fromkeys([*self.recent_rows, *oddest]))

    @property
    def oddest_row(self) -> int:
        """The position of the real stock's row that is most SDs from its prediction."""
        return int(np.abs(self._residuals[0]).argmax())

    def wildness(self, row: int, values_without: np.ndarray) -> float:
        """Measure how many SDs a row lies above what the other rows predict.

        `values_without` (parameter,) are the estimates from a fit without the row. The residual at
        the full fit's estimates is too small, since a wild estimate raises the process error, and
        the residual at `values_without` is too large. The result is their geometric mean, which is
        close to what the likelihood ratio would give.
        """
        _, judged = self._model.judge_one(kernels.left_out, values_without, self._states)
        residual = self._residuals[0, row]
        other = self._standardised(self._values[0], *judged)[0][row] or residual
        return float(np.sign(residual) * np.sqrt(max(residual * other, 0)))

    def could_be_wild(self, row: int) -> bool:
        """Say whether a row's residual is large enough to be worth a refit without that row."""
        return abs(self._residuals[0, row]) > _WORTH_A_REFIT * self.wildest_by_chance(row).value

    def wildest_by_chance(self, row: int) -> Limit:
        """Find the largest residual that chance allows a row. A recent row's limit may be lower."""
        return min(self._wildest) if row in self.recent_rows else self._wildest[0]

    @cached_property
    def _wildest(self) -> list[Limit]:
        """The limit on the largest residual among all rows, then that among any recent rows."""
        chosen: dict[str, Any] = {"wild": slice(None), "wild and recent": self.recent_rows}
        return [
            Limit.of(np.abs(self._residuals[1:, rows]).max(axis=1), kind)
            for kind, rows in chosen.items()
            if rows
        ]


def _as_ratio(added_variance: np.ndarray) -> np.ndarray:
    """Turn a relative excess of variance into a ratio of SDs.

    The score overshoots when the ratio is small, so a small ratio is bent to approach zero without
    passing it.
    """
    ratio, least = 1 + added_variance, _LEAST_SCATTER**2
    return np.sqrt(np.where(ratio > least, ratio, least / (1 + np.abs(least - ratio))))
