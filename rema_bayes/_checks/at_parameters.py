"""The model at given values of its parameters: simulation, and the states' Gaussian."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import limits as _limits
from .._base import options as _options
from .._base.arrays import random_keys
from .._base.errors import FitWarning, InputError, listed, warn
from .._base.progress import waiting
from .._engine.compiled import Kernel, Traceable, bind, in_batches
from .._engine.draws import Draws
from .._engine.marginal import Conditional, Marginal, conditionals, root_within_periods
from .._results.fitted import Fitted
from .._results.projection import ON_LOST_PATHS, SCENARIO
from .._spec.spec import Spec
from .._walk.problem import WalkProblem
from . import kernels

_APPROXIMATE_DRAWS = (4, 1000)


class RowMoments(NamedTuple):
    """The Gaussian of each padded row's log mean, with the arguments of the row's likelihood.

    Its mean is `at_mode + offset`.
    """

    at_mode: np.ndarray
    variance: np.ndarray
    # The log of a sum of uncertain strata is larger on average than at their mode.
    offset: np.ndarray
    arguments: np.ndarray  # (argument, row), of the row's likelihood at the mode


def require_parts(spec: Spec, purpose: str) -> None:
    """Refuse a program that the checks cannot handle, and warn of data that they will not check.

    Checks drop, predict and simulate rows, which they can do only for the package's parts.
    """
    if spec.direct_sites:
        raise InputError(
            f"{purpose}: this check cannot handle {listed(spec.direct_sites)}. The program adds "
            "that term to the log density directly, and it depends on biomass or a random effect. "
            "The fit itself does include it. To run this check, observe surveys only with "
            "parts.lognormal or parts.tweedie."
        )
    if not spec.surveys[0].likelihood:
        raise InputError(f"{purpose}: needs the survey 'biomass'. Observe it in the program.")
    if spec.auxiliary_sites:
        warn(
            f"{purpose}: the program observes {listed(spec.auxiliary_sites)} directly, so this "
            "check treats that as part of the prior. Those data are never checked, simulated or "
            "left out.",
            FitWarning,
        )


class ModelAtParameters:
    """A model that simulates stocks, and predicts its observations, at given parameters.

    `values` are the parameters as inference has them, and states are (..., year, stratum), with any
    random effects as more rows after the years. `purpose` is what the user asked for, to name in
    any error.
    """

    def __init__(self, problem: WalkProblem, purpose: str) -> None:
        self.problem, self._purpose = problem, purpose

    @classmethod
    def for_check(cls, fit: Fitted, purpose: str) -> "ModelAtParameters":
        """Make the model of a fit, or refuse if the fit is one that cannot be checked."""
        require_parts(fit.spec(purpose), purpose)
        if fit.provenance.get(SCENARIO):
            raise InputError(
                f"{purpose}: this is a scenario, whose program was projected but never fitted. Run "
                "the check on the fit that it was projected from."
            )
        return cls(fit.problem(purpose), purpose)

    def about_mode(self, values: np.ndarray, conditional: Conditional) -> tuple[np.ndarray, ...]:
        """Gather what a judging kernel takes: the parameters, and the states' mode and root."""
        return self.problem.unconstrained(values), conditional.mode, conditional.root_for_rows()

    def judge_rows(
        self,
        kernel: Traceable,
        values: np.ndarray,
        starts: np.ndarray,
        surveys: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """Run a kernel on every observation, at the states' mode for each draw of the parameters.

        Parameters
        ----------
        kernel
            One of the functions in `kernels` that judge rows.
        values : (draw, parameter)
            The parameters as inference has them.
        starts : ([draw,] year + effect row, stratum)
            The states from which to search for each mode.
        surveys : (draw, observation)
            If given, these take the place of the observed values.

        Returns
        -------
        list of arrays (draw, ..., observation)
            The kernel's results. They are NaN for a draw whose mode was not found.
        """
        return self.judge_with_scores(kernel, values, starts, surveys)[1]

    def judge_with_scores(
        self,
        kernel: Traceable,
        values: np.ndarray,
        starts: np.ndarray,
        surveys: np.ndarray | None = None,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Do as `judge_rows` does, and also give the gradient of each draw's Laplace objective.

        The gradients come first, and are (draw, free parameter).
        """
        problem, count = self.problem, len(values)
        surveys = np.tile(problem.observed.value, (count, 1)) if surveys is None else surveys
        starts = np.broadcast_to(starts, (count, *starts.shape[-2:]))
        with waiting("Checking each draw"):
            if not problem.is_built_in:  # it may need the dense Hessian, too large to batch
                each = map(partial(self.judge_one, kernel), values, starts, surveys)
                scores, judged = zip(*each, strict=True)
                return np.array(scores), list(map(np.array, zip(*judged, strict=True)))
            arrays = problem.unconstrained(values), problem.pad_states(starts)
            is_found, gradients, *judged_rows = in_batches(
                self._judge_batch(kernel), *arrays, self._padded(surveys)
            )
        by_row = [
            np.where(is_found, array[..., problem.positions].T, np.nan).T for array in judged_rows
        ]
        return gradients[:, problem.free], by_row

    def _padded(self, surveys: np.ndarray) -> np.ndarray:
        """Place survey values (..., observation) among the padded rows that compiled code takes."""
        padded = np.tile(self.problem.data.rows.value, (*surveys.shape[:-1], 1))
        padded[..., self.problem.positions] = surveys
        return padded

    def _judge_batch(self, kernel: Traceable) -> Kernel:
        """Make a function that finds the states' modes for a batch of draws, and runs a kernel.

        It gives whether each mode was found, the gradients, and then the kernel's results.
        """
        data = self.problem.data
        find = bind(conditionals, data)
        judge = bind(kernels.for_each_replicate(kernel), data)

        def both(
            unconstrained: np.ndarray, starts: np.ndarray, observed: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            is_found, gradients, modes, panels = find(unconstrained, starts, observed)
            usable = np.where(is_found[:, None, None, None, None], panels, np.eye(panels.shape[-1]))
            roots = root_within_periods(data, usable)
            return is_found, gradients, *judge(observed, unconstrained, modes, roots)

        return both

    def judge_one(
        self,
        kernel: Traceable,
        values: np.ndarray,
        start: np.ndarray,
        surveys: np.ndarray | None = None,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Run a kernel on every observation, at the states' mode for one set of parameters.

        The arguments and results are those of `judge_with_scores`, without the axis of draws.
        """
        problem = self.problem
        data = problem.data if surveys is None else problem.data.with_values(self._padded(surveys))
        conditional = Marginal(data)(problem.unconstrained(values), problem.pad_states(start))
        if not (is_found := np.isfinite(conditional.objective)):
            conditional = replace(conditional, packed=np.nan * conditional.packed)
        judged = bind(kernel, data)(*self.about_mode(values, conditional))
        by_row = [np.where(is_found, array[..., problem.positions], np.nan) for array in judged]
        return conditional.gradient[problem.free], by_row

    def moments(self, values: np.ndarray, conditional: Conditional) -> RowMoments:
        """Describe each padded row's log mean, under the states' Gaussian at these parameters."""
        kernel = bind(kernels.row_moments, self.problem.data)
        return RowMoments(*kernel(*self.about_mode(values, conditional)))

    def simulate_walks(
        self, values: np.ndarray, first: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Simulate new random walks and random effects, once for each draw of the parameters.

        Parameters
        ----------
        values : (draw, parameter)
            The parameters as inference has them.
        first : ([draw,] stratum)
            Log biomass in the first year.
        random
            The source of random numbers.

        Returns
        -------
        array (draw, year + effect row, stratum)
            The states. If some walks are not finite there is a warning, and if all, an error.
        """
        last = np.zeros((len(values), 1 + self.problem.data.effect_rows, first.shape[-1]))
        last[:, 0] = first
        walks = np.array(
            self.problem.simulate_forward(self._purpose, values, last, -1, random).drawn
        )
        if (lost := ~np.isfinite(walks).all(axis=(1, 2))).any():
            message = (
                f"{self._purpose}: {lost.sum()} of {len(lost)} simulated stocks have a biomass "
                "that is not a number (NaN)"
            )
            if lost.all():
                raise InputError(f"{message}. {ON_LOST_PATHS}")
            warn(
                f"{message}, so the results use only the other stocks. {ON_LOST_PATHS}", FitWarning
            )
        return walks

    def simulate_stocks(
        self, values: np.ndarray, first: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Simulate new walks and surveys, in a way that the strata's names and order cannot alter.

        To that end, strata and rows take their random numbers in order of the size of their data. A
        program's walks do so only if their steps are normal and independent, and it has no random
        effects.

        Parameters
        ----------
        values : (draw, parameter)
            The parameters as inference has them.
        first : (stratum,)
            Log biomass in the first year.
        random
            The source of random numbers.

        Returns
        -------
        walks : (draw, year + effect row, stratum)
            The states.
        surveys, means : (draw, observation)
            Each observation's simulated value, and its mean.
        """
        problem, rows = self.problem, self.problem.observed
        sizes = problem.spec.surveys[0].typical_log_value()[: len(problem.spec.strata)]
        rank = np.argsort(np.argsort(sizes, kind="stable"))
        if problem.has_plain_steps:
            shape = len(values), len(problem.spec.years) - 1, len(rank)
            last = np.tile(first, (len(values), 1, 1))
            shocks = random.standard_normal(shape)[..., rank]
            later = problem.simulate_forward(
                self._purpose, values, last, 0, random, shocks, is_light=True
            ).path
            walks = np.hstack([last, later])
        else:
            walks = self.simulate_walks(values, first, random)
        order = np.arange(len(problem.data.rows.value))
        least_rank = np.where(rows.is_member > 0, rank[rows.strata], len(rank)).min(axis=1)
        for span in problem.spec.spans().values():
            by_size = np.lexsort((least_rank[span], rows.value[span], rows.year[span]))
            order[problem.positions[span]] = problem.positions[span][by_size]
        return walks, *self._surveys_and_means(values, walks, random, order)

    def simulate_surveys(
        self, values: np.ndarray, states: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Simulate every observation at each draw of `values` and `states`: (draw, observation)."""
        order = np.arange(len(self.problem.data.rows.value))
        return self._surveys_and_means(values, states, random, order)[0]

    def _surveys_and_means(
        self, values: np.ndarray, states: np.ndarray, random: np.random.Generator, order: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate every observation, and give its mean too, both as (draw, observation).

        `order` is that in which each survey's padded rows take their random numbers.
        """
        problem = self.problem
        arrays = problem.unconstrained(values), problem.pad_states(states)
        kernel = bind(kernels.surveys, (problem.data, order, np.argsort(order)))
        surveys, log_means = in_batches(
            kernel, random_keys(len(values), random), *arrays, is_light=True
        )
        return surveys[:, problem.positions], np.exp(log_means[:, problem.positions])


def posterior_draws(fit: Fitted, seed: int = 0, purpose: str = "to_arviz") -> Draws:
    """Give a fit's draws as inference has them: those of NUTS, or new ones from a Laplace fit."""
    return fit.raw_draws(purpose, _APPROXIMATE_DRAWS, np.random.default_rng(_options.seed(seed)))


def checked_draws(spec: Spec, count: int, least: int = 1, place: str = "draws") -> int:
    """Check that a number of draws is whole, at least `least`, and small enough to store."""
    numbers = len(spec.years) * len(spec.strata) + sum(len(survey.year) for survey in spec.surveys)
    return _options.whole(place, count, least, min(_limits.STORED_NUMBERS // numbers, 10**6))


def draw_from_priors(
    problem: WalkProblem, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Simulate parameters, log biomass and surveys from the priors.

    What has a flat prior cannot be drawn, so q and each stratum's average are set from the data.
    The results are the parameters as the user sees them (draw, parameter), log biomass (draw, year,
    stratum) and the surveys (draw, observation).
    """
    spec, model = problem.spec, ModelAtParameters(problem, "prior_predictive")
    count, random = checked_draws(spec, count), np.random.default_rng(_options.seed(seed))
    values, biomass = problem.draw_parameters(random_keys(count, random)), spec.surveys[0]
    years, levels = len(spec.years), biomass.typical_log_value()[: len(spec.strata)]
    states = model.simulate_walks(values, levels, random)
    if not problem.data.has_feedback:  # with feedback, a walk cannot be moved to another level
        for stratum, level in enumerate(levels):
            surveyed = states[:, biomass.year[biomass.stratum == stratum] - spec.years[0], stratum]
            states[:, :years, stratum] += level - surveyed.mean(axis=1, keepdims=True)
    surveys = model.simulate_surveys(values, states, random)
    return problem.report_values(values, states), states[:, :years], surveys
