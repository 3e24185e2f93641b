"""A program made ready for one method, and its cheap variants for refits."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._base.arrays import random_keys
from .._base.errors import InputError, listed
from .._engine.compiled import Kernel, bind, in_batches
from .._engine.diagnostics import Check, check_estimate
from .._engine.estimate import Estimate
from .._engine.marginal import Conditional, Marginal
from .._engine.optimise import (
    Minimiser,
    Point,
    curvature_at,
    find_optimum,
    plan_moves,
)
from .._engine.problem import Problem
from .._spec.parameters import Parameter
from .._spec.spec import Spec
from ..parts._walk import Onward
from .data import Data, Description, Rows, describe
from .remedies import word_remedies

_MODERATE = 4.0  # on the log scale


@dataclass(frozen=True, eq=False)
class WalkProblem(Problem):
    """This is a model of log biomass as a random walk, made ready for one method.

    `values` are the parameters as inference has them: on their own scales for the built-in program,
    and unconstrained for a user's. States are (..., year, stratum). Any random effects follow the
    states' years as more rows, until `reported` takes them off.
    """

    spec: Spec
    data: Data
    positions: np.ndarray  # of the observations among the padded rows

    @abstractmethod
    def with_method(self, method: str) -> Self:
        """Make the same model ready for another method of fitting."""

    @abstractmethod
    def replace_priors(self, parameters: Sequence[Parameter]) -> Self:
        """Make the same problem with other priors.

        Parameters
        ----------
        parameters
            All the spec's parameters, in order, some of them with another named prior.

        Returns
        -------
        WalkProblem
            The problem under those priors.
        """

    @abstractmethod
    def extend(
        self, purpose: str, years: range, every_year: bool = False, program: Any = None
    ) -> Self:
        """Make the same model over more years, or with a row of each survey in every year.

        Parameters
        ----------
        purpose
            What the user asked for, to name in any error.
        years
            All the years of the new problem.
        every_year
            Whether to add a row, with no value, for each year and stratum that a survey missed. A
            survey with covariates gains none.
        program
            Another program with the same sites, which gives a scenario.

        Returns
        -------
        WalkProblem
            The extended problem.
        """

    @abstractmethod
    def drop_rows(self, dropped: np.ndarray) -> Self:
        """Make the same problem without some observations, by giving them no weight.

        Parameters
        ----------
        dropped : (observation,)
            True for each observation to leave out.

        Returns
        -------
        WalkProblem
            A problem of the same shapes, so that compiled code is reused.
        """

    @abstractmethod
    def choose_start(self) -> tuple[np.ndarray, np.ndarray]:
        """Choose the parameters and states from which the search for the optimum starts.

        Returns
        -------
        unconstrained : (slot,)
            The parameters on the unconstrained scale.
        states : (year + effect row, stratum)
            Log biomass in the padded years, then any random effects.
        """

    @abstractmethod
    def list_strata_moved(self) -> list[set[int]]:
        """List, for each free parameter, the positions of the strata whose states it moves."""

    @abstractmethod
    def draw_parameters(self, keys: np.ndarray) -> np.ndarray:
        """Draw parameters from their priors, by running the program.

        Those with flat priors take values that suit the data.

        Parameters
        ----------
        keys : (draw, 2)
            One random key for each draw.

        Returns
        -------
        array (draw, parameter)
            The parameters as inference has them.
        """

    @abstractmethod
    def _bind_forward_kernel(self, purpose: str, is_new: bool) -> Kernel:
        """Make the compiled function that simulates a batch of walks forward.

        Parameters
        ----------
        purpose
            What the user asked for, to name in any error.
        is_new
            Whether all is drawn anew, so that no fitted random effect is kept.

        Returns
        -------
        Kernel
            It takes keys (draw, 2), unconstrained parameters (draw, slot), the last known states
            (draw, 1 + effect row, stratum), their year's position (draw,) and shocks (draw, year +
            effect row, stratum). It gives the arrays of an `Onward`, shaped as the shocks are.
        """

    @property
    def length(self) -> int:
        """This is the number of rows of states without padding: years, then rows of effects."""
        return len(self.spec.years) + self.data.effect_rows

    @property
    def is_built_in(self) -> bool:
        """This is true for the built-in program, whose form is known, and false for a user's."""
        return self.spec.program is None

    @property
    def has_plain_steps(self) -> bool:
        """This is true if the steps are normal and independent, and are all that is latent."""
        return True

    def compute_prior_adjustment(
        self, unconstrained: np.ndarray, states: np.ndarray
    ) -> tuple[float, Any]:
        """Compute what replaced priors add to the objective, outside its compiled code.

        Parameters
        ----------
        unconstrained : (slot,)
            The parameters on the unconstrained scale.
        states : (year + effect row, stratum)
            Log biomass, then any random effects.

        Returns
        -------
        gain
            The amount to add to the objective. It is zero unless priors were replaced.
        gradient : (slot,)
            Its gradient by the unconstrained parameters, or a plain zero.
        """
        return 0.0, 0.0

    def agrees_with(self, shorter: "WalkProblem") -> bool:
        """Tell whether extending a problem has left its own years and rows as they were.

        Parameters
        ----------
        shorter
            The problem that this one extends.

        Returns
        -------
        bool
            Whether both give the same log means and steps there.
        """
        return True

    def carry_effects(self, rows: np.ndarray) -> np.ndarray:
        """Put the random effects of the problem that this one extends in their places here.

        Parameters
        ----------
        rows : (..., effect row, stratum)
            The effects of the shorter problem.

        Returns
        -------
        array (..., effect row, stratum)
            This problem's rows of effects, which may be more. New effects are at their start.
        """
        return rows

    def trim_for_sampling(self) -> Self:
        """Make the same problem without any last years that NUTS need not move."""
        return self

    def choose_units(self) -> np.ndarray:
        """Choose the factors (slot,) that bring each parameter near one for the optimiser."""
        return np.ones(len(self.data.parameters.free))

    def explain_failed_start(self) -> None:
        """Raise an error if the model is why the density is not finite at the start."""

    def report_values(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Turn parameters as inference has them into the values that the user sees.

        Parameters
        ----------
        values : (draw, parameter)
            The parameters as inference has them.
        states : ([draw,] year + effect row, stratum)
            Each draw's own states, or the same for all. They need no padding.

        Returns
        -------
        array (draw, reported parameter)
            One column for each of `spec.parameters`, on its own scale.
        """
        return values

    def compute_digest(self) -> bytes:
        """Give bytes that identify whatever the fit depends on but the settings do not show."""
        return b""

    def optimum(self, inner: Data | None = None) -> Estimate:
        """Maximise the marginal likelihood, with the states integrated out by Laplace's method.

        Parameters
        ----------
        inner
            If given, the part of the data that the states are allowed to see.

        Returns
        -------
        Estimate
            The parameters and the states (`length`, stratum), with their uncertainty.
        """
        marginal, free = Marginal(self.data, inner), self.free
        (start, first_states), units = self.choose_start(), self.choose_units()[free]

        def evaluate_objective(position: np.ndarray, states: np.ndarray) -> Point:
            """Evaluate the free parameters times their units, searching from these states."""
            unconstrained = start.copy()
            unconstrained[free] = position / units
            conditional = marginal(unconstrained, states)
            if not np.isfinite(conditional.objective) and states is not first_states:
                conditional = marginal(unconstrained, first_states)
            gain, slope = self.compute_prior_adjustment(unconstrained, conditional.mode)
            gradient = (conditional.gradient + slope)[free] / units
            return Point(
                position, conditional.objective + gain, gradient, conditional.mode, conditional
            )

        lower, upper = (ends[free] for ends in self.limits())
        plan = plan_moves(self.list_strata_moved(), self.data.shape[1])
        minimiser = Minimiser(evaluate_objective, plan, lower, upper)
        first = evaluate_objective(start[free] * units, first_states)
        if not np.isfinite(first.value):
            self.explain_failed_start()
        best = find_optimum(minimiser, first)
        # Central differences take twice the work, and are needed only where rounding is coarse.
        is_plain = self.data.is_local and (np.abs(best.position) < _MODERATE).all()
        status, covariance, jacobian = curvature_at(minimiser, best, central=not is_plain)

        years = self.length
        assert isinstance(best.detail, Conditional)
        return self.estimate_at(
            best._replace(position=best.position / units),
            status=status,
            covariance=covariance / np.outer(units, units),
            states=best.states[:years],
            conditional_covariance=best.detail.covariance(years),
            jacobian=replace(jacobian, values=jacobian.values * units[jacobian.columns])[:years],
        )

    def checks(self, estimate: Estimate) -> list[Check]:
        """Check a reported Laplace fit, and give a remedy for each check that fails."""
        parameters = self.spec.parameters
        return check_estimate(estimate, parameters, word_remedies(self.method))

    def numbers_per_draw(self) -> int:
        """Count the states and pointwise log likelihoods that NUTS would store for a draw."""
        return self.length * len(self.spec.strata) + len(self.positions)

    def conditional(self, values: np.ndarray, start: np.ndarray) -> Conditional:
        """Find the Gaussian that approximates the states, given the parameters.

        It must be found again because a fit keeps only its covariance within each year.

        Parameters
        ----------
        values : (parameter,)
            The parameters as inference has them.
        start : (year + effect row, stratum)
            The states from which to search for the mode. They need no padding.

        Returns
        -------
        Conditional
            The Gaussian, over the padded years and any effects.
        """
        return Marginal(self.data)(self.unconstrained(values), self.pad_states(start))

    def deviations(self, estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the states less their mode, given the estimated parameters.

        Parameters
        ----------
        estimate
            A Laplace fit, as inference has it.
        count
            The number of draws.
        random
            The source of random numbers.

        Returns
        -------
        array (count, year + effect row, stratum)
            The deviations, in as many rows as `estimate.states` has.
        """
        drawn = self.conditional(*estimate.point()).deviations(count, random)
        return drawn[:, : len(estimate.states)]

    def describe(self, values: np.ndarray, states: np.ndarray) -> Description:
        """Run the program at each draw of the parameters, and say what it predicts.

        Parameters
        ----------
        values : (draw, parameter)
            The parameters as inference has them.
        states : ([draw,] year + effect row, stratum)
            Each draw's own states, or the same for all. They need no padding.

        Returns
        -------
        Description
            Its log means and CVs are (draw, observation), and its steps have no padding years.
        """
        states = np.broadcast_to(states, (len(values), *states.shape[-2:]))
        kernel = bind(describe, self.data)

        def describe_batch(values: np.ndarray, states: np.ndarray) -> Description:
            description = Description(*kernel(self.unconstrained(values), self.pad_states(states)))
            log_means, cvs = (
                description.log_means[:, self.positions],
                description.cvs[:, self.positions],
            )
            steps = description.steps[:, : len(self.spec.years) - 1]
            return description._replace(log_means=log_means, cvs=cvs, steps=steps)

        return Description(*in_batches(describe_batch, values, states))

    def simulate_forward(
        self,
        purpose: str,
        values: np.ndarray,
        last: np.ndarray,
        last_known: int,
        random: np.random.Generator,
        shocks: np.ndarray | None = None,
        is_light: bool = False,
    ) -> Onward:
        """Simulate log biomass after a given year, once for each draw of the parameters.

        Parameters
        ----------
        purpose
            What the user asked for, to name in any error.
        values : (draw, parameter)
            The parameters as inference has them.
        last : (draw, 1 + effect row, stratum)
            Log biomass in the last known year, then any random effects.
        last_known
            The position of that year among the model's. At -1 all is drawn anew.
        random
            The source of random numbers.
        shocks : (draw, later year + effect row, stratum)
            If given, these move the result's `path`. They are in SDs.
        is_light
            Whether each draw is so little work that larger batches pay.

        Returns
        -------
        Onward
            Arrays of shape (draw, later year + effect row, stratum).
        """
        kernel, later = (
            self._bind_forward_kernel(purpose, last_known < 0),
            slice(last_known + 1, self.length),
        )

        def simulate_batch(
            keys: np.ndarray, values: np.ndarray, last: np.ndarray, moves: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            padded_shocks = np.zeros((len(keys), *self.data.latent_shape))
            padded_shocks[:, later] = moves
            arguments = (
                keys,
                self.unconstrained(values),
                last,
                np.full(len(keys), last_known),
                padded_shocks,
            )
            return tuple(array[:, later] for array in kernel(*arguments))

        moves = np.zeros((len(values), 1, 1)) if shocks is None else shocks
        arrays = random_keys(len(values), random), values, last, moves
        return Onward(*in_batches(simulate_batch, *arrays, is_light=is_light))

    @property
    def observed(self) -> Rows:
        """These are the rows without padding, in the order of `spec.observations()`."""
        return Rows(*(column[self.positions] for column in self.data.rows))

    def pad_states(self, log_biomass: np.ndarray) -> np.ndarray:
        """Bring states to the number of rows that compiled code takes.

        Parameters
        ----------
        log_biomass : (..., any number of years, stratum)
            The states. The last row is repeated as padding, and rows to spare are cut off.

        Returns
        -------
        array (..., year + effect row, stratum)
            The states, whose last two axes are `data.latent_shape`.
        """
        years = np.minimum(np.arange(self.data.latent_shape[0]), log_biomass.shape[-2] - 1)
        return log_biomass[..., years, :]

    def replace_rows(self, **columns: np.ndarray) -> Self:
        """Make the same problem with other values in some columns of its observations.

        Parameters
        ----------
        **columns : (observation, ...)
            The new values without padding, by the name of their field in `Rows`.

        Returns
        -------
        WalkProblem
            The changed problem.
        """
        changed = {name: getattr(self.data.rows, name).copy() for name in columns}
        for name, column in columns.items():
            changed[name][self.positions] = column
        return replace(self, data=replace(self.data, rows=self.data.rows._replace(**changed)))

    def keep_rows(self, is_kept: np.ndarray) -> Self:
        """Give weight only to some observations, and work out encounter rates from those alone.

        Parameters
        ----------
        is_kept : (observation,)
            True for each observation that keeps its weight.

        Returns
        -------
        WalkProblem
            The changed problem. Unlike `drop_rows`, this never holds a parameter.
        """
        weight = self.observed.weight * is_kept
        return self.replace_rows(
            weight=weight, encounter_rate=self.spec.encounter_rates(weight > 0)
        )

    def rewind_to(self, year: int) -> Self:
        """Make the problem as it stood in a year, so that no later row or step has any say.

        Parameters
        ----------
        year
            The last calendar year whose observations count.

        Returns
        -------
        WalkProblem
            A problem of the same shapes, whose later years only project.
        """
        rows, last = self.observed, year - self.spec.years[0]
        typical = [s.typical_log_value(year)[s.stratum] for s in self.spec.surveys]
        fewer = self.drop_rows(rows.year > last).replace_rows(
            typical_log_value=np.concatenate(typical)
        )
        steps = np.where(np.arange(self.data.shape[0] - 1) < last, self.data.step_weight, 1.0)
        return replace(fewer, data=replace(fewer.data, step_weight=steps))

    def interpolate_states(self) -> np.ndarray:
        """Guess log biomass by straight lines through the biomass survey's log estimates.

        Only positive estimates that have weight, and are of a single stratum, are used.

        Returns
        -------
        array (year, stratum)
            Log biomass in the padded years.
        """
        rows, (years, strata) = self.observed, self.data.shape
        usable = self._mark_usable_rows(rows)
        is_alone = ~self.spec.surveys[0].is_sum
        direct = usable & np.pad(is_alone, (0, len(usable) - len(is_alone)))
        log_value = np.log(np.where(usable, rows.value, 1.0))
        states = np.empty((years, strata))
        for stratum in range(strata):
            surveyed = np.flatnonzero(direct & (rows.strata[:, 0] == stratum))
            if not surveyed.size:
                raise InputError(
                    f"biomass: {listed([self.spec.strata[stratum]])} is left with no positive "
                    "estimate, so its level cannot be estimated."
                )
            states[:, stratum] = np.interp(range(years), rows.year[surveyed], log_value[surveyed])
        return states

    def _mark_usable_rows(self, rows: Rows) -> np.ndarray:
        """Mark the observations that are positive and have weight, as an array (observation,)."""
        real = np.concatenate([survey.is_positive for survey in self.spec.surveys])
        return real & (rows.value > 0) & (rows.weight > 0)


def extend_spec(spec: Spec, years: range, every_year: bool) -> Spec:
    """Copy a model's description with other years, and perhaps with more rows.

    Parameters
    ----------
    spec
        The model.
    years
        All the years of the copy.
    every_year
        Whether each survey without covariates gets a row for every year and stratum.

    Returns
    -------
    Spec
        The copy.
    """
    surveys = [survey.in_every_year(years) if every_year else survey for survey in spec.surveys]
    return replace(spec, years=years, surveys=surveys)
