"""A program made ready for one method: its arrays, and cheap variants for refits."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._base import limits as _limits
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
    linked_groups,
    plan_moves,
)
from .._engine.problem import Problem
from .._engine.slots import Parameters, padded
from .._spec.parameters import Parameter
from .._spec.spec import Spec
from .._spec.surveys import Survey
from ..parts._data import survey_data
from ..parts._walk import Onward
from .data import Block, CompiledProgram, Data, Description, Rows, describe
from .remedies import word_remedies

_MODERATE = 4.0  # on the log scale


@dataclass(frozen=True, eq=False)
class WalkProblem(Problem):
    """Parameters are as inference has them, and states are (..., year, stratum).

    Any random effects follow the states' years as more rows, until `reported` takes them off.
    """

    spec: Spec
    data: Data
    positions: np.ndarray  # of the observations among the padded rows

    @abstractmethod
    def with_method(self, method: str) -> Self: ...

    @abstractmethod
    def replace_priors(self, parameters: Sequence[Parameter]) -> Self:
        """`parameters` are the spec's, some with another named prior."""

    @abstractmethod
    def extend(
        self, purpose: str, years: range, every_year: bool = False, program: Any = None
    ) -> Self:
        """The same model over more years, or with a row of each survey in every year.

        Another `program` with the same sites gives a scenario.
        """

    @abstractmethod
    def drop_rows(self, dropped: np.ndarray) -> Self:
        """The model without some observations."""

    @abstractmethod
    def choose_start(self) -> tuple[np.ndarray, np.ndarray]:
        """Unconstrained parameters, and states."""

    @abstractmethod
    def list_strata_moved(self) -> list[set[int]]:
        """For each free parameter, the strata whose states it moves."""

    @abstractmethod
    def draw_parameters(self, keys: np.ndarray) -> np.ndarray:
        """From their priors, by running the program. Those with flat priors suit the data."""

    @abstractmethod
    def _bind_forward_kernel(self, purpose: str, is_new: bool) -> Kernel:
        """Of batches of keys, unconstrained parameters, and what `RandomWalk.onward` takes."""

    @property
    def length(self) -> int:
        """Of its states without padding: the years, and the rows of effects."""
        return len(self.spec.years) + self.data.effect_rows

    @property
    def has_plain_steps(self) -> bool:
        """Whether the strata's steps are normal and independent, and are all that is latent."""
        return True

    def compute_prior_adjustment(
        self, unconstrained: np.ndarray, states: np.ndarray
    ) -> tuple[float, Any]:
        """What the objective gains beyond its compiled code, and the gradient of that."""
        return 0.0, 0.0

    def agrees_with(self, shorter: "WalkProblem") -> bool:
        """Whether it says the same of the years and rows of the problem that it extends."""
        return True

    def carry_effects(self, rows: np.ndarray) -> np.ndarray:
        """Those of the problem that this one extends, in their places among this one's."""
        return rows

    def trim_for_sampling(self) -> Self:
        """With any years left out that NUTS need not move."""
        return self

    def choose_units(self) -> np.ndarray:
        """By slot, the factor that brings a parameter to a size of about one for the optimiser."""
        return np.ones(len(self.data.parameters.free))

    def explain_failed_start(self) -> None:
        """Raises an error if the model is why the density is not finite at the start."""

    def report_values(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        return values

    def compute_digest(self) -> bytes:
        """Of whatever the fit depends on that the settings do not show."""
        return b""

    def optimum(self, inner: Data | None = None) -> Estimate:
        """`inner`, if given, is the part of the data that the states are allowed to see."""
        marginal, free = Marginal(self.data, inner), self.free
        (start, first_states), units = self.choose_start(), self.choose_units()[free]

        def evaluate_objective(position: np.ndarray, states: np.ndarray) -> Point:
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
            log_biomass=best.states[:years],
            conditional_covariance=best.detail.covariance(years),
            jacobian=replace(jacobian, values=jacobian.values * units[jacobian.columns])[:years],
        )

    def checks(self, estimate: Estimate) -> list[Check]:
        parameters = self.spec.parameters
        return check_estimate(estimate, parameters, word_remedies(parameters, self.method))

    def numbers_per_draw(self) -> int:
        return self.length * len(self.spec.strata) + len(self.positions)

    def conditional(self, values: np.ndarray, start: np.ndarray) -> Conditional:
        """The states' Gaussian. A fit keeps only its covariance within each year."""
        return Marginal(self.data)(self.unconstrained(values), self.pad_states(start))

    def deviations(self, estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
        drawn = self.conditional(*estimate.point()).deviations(count, random)
        return drawn[:, : len(estimate.log_biomass)]

    def describe(self, values: np.ndarray, states: np.ndarray) -> Description:
        """For each row of `values`, with its own states or with the same for all."""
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
        """The years after the one at position `known`, and any effects, for each row of `values`.

        `last` has that year's log biomass and then the effects, as (row, 1 + effect row, stratum).
        `shocks`, shaped as the result, move the path. With `known` at -1 all is drawn anew.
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
        """The rows without padding, in the order of `spec.observations()`."""
        return Rows(*(column[self.positions] for column in self.data.rows))

    def pad_states(self, log_biomass: np.ndarray) -> np.ndarray:
        """States of shape (..., year, stratum), with the last year repeated as padding."""
        years = np.minimum(np.arange(self.data.latent_shape[0]), log_biomass.shape[-2] - 1)
        return log_biomass[..., years, :]

    def replace_rows(self, **columns: np.ndarray) -> Self:
        changed = {name: getattr(self.data.rows, name).copy() for name in columns}
        for name, column in columns.items():
            changed[name][self.positions] = column
        return replace(self, data=replace(self.data, rows=self.data.rows._replace(**changed)))

    def keep_rows(self, is_kept: np.ndarray) -> Self:
        weight = self.observed.weight * is_kept
        return self.replace_rows(
            weight=weight, encounter_rate=self.spec.encounter_rates(weight > 0)
        )

    def rewind_to(self, year: int) -> Self:
        """The model as it stood in a year: no later row or step has any say."""
        rows, last = self.observed, year - self.spec.years[0]
        typical = [s.typical_log_value(year)[s.stratum] for s in self.spec.surveys]
        fewer = self.drop_rows(rows.year > last).replace_rows(
            typical_log_value=np.concatenate(typical)
        )
        steps = np.where(np.arange(self.data.shape[0] - 1) < last, self.data.step_weight, 1.0)
        return replace(fewer, data=replace(fewer.data, step_weight=steps))

    def interpolate_states(self) -> np.ndarray:
        """Straight lines through those of the biomass survey's rows that this problem has."""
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
        real = np.concatenate([survey.is_positive for survey in self.spec.surveys])
        return real & (rows.value > 0) & (rows.weight > 0)


def extend_spec(spec: Spec, years: range, every_year: bool) -> Spec:
    surveys = [survey.in_every_year(years) if every_year else survey for survey in spec.surveys]
    return replace(spec, years=years, surveys=surveys)


def lay_out(
    spec: Spec,
    program: CompiledProgram,
    parameters: Parameters,
    rows: Rows,
    blocks: tuple[Block, ...],
    years: int,
) -> Data:
    """`years` is at least the model's."""
    step_weight = np.ones(years - 1)
    step_weight[: len(spec.years) - 1] = spec.walk_weight
    panels = _pack_panels(spec)
    place = np.argsort(panels.ravel(), kind="stable")[: len(spec.strata)]
    data = Data(program, parameters, step_weight, rows, panels, place, blocks)
    return replace(data, has_joined_strata=bool(spec.surveys[0].sums))


def stack_rows(spec: Spec, slots: np.ndarray) -> Rows:
    width = max(len(names) for survey in spec.surveys for names in survey.covers.values())
    surveys = [survey_data(spec, survey, width) for survey in spec.surveys]
    return Rows(
        value=np.concatenate([survey.value for survey in surveys]),
        cv=np.nan_to_num(np.concatenate([survey.cv for survey in surveys]), nan=1.0),
        weight=np.concatenate([np.full(len(survey.value), survey.weight) for survey in surveys]),
        year=np.concatenate([survey.year_index for survey in surveys]),
        strata=np.concatenate([survey.members.T for survey in surveys]),
        is_member=np.concatenate([survey.is_member.T for survey in surveys]),
        typical_log_value=np.concatenate([survey.typical_log_value for survey in surveys]),
        encounter_rate=np.concatenate([survey.encounter_rate for survey in surveys]),
        slots=slots,
        covariates=_stack_covariates(spec),
    )


def _stack_covariates(spec: Spec) -> np.ndarray:
    columns = [
        (span, values) for s, span in spec.spans().items() for values in s.covariates.values()
    ]
    covariates = np.zeros((len(spec.is_observed()), len(columns)))
    for at, (span, values) in enumerate(columns):
        covariates[span, at] = values
    return covariates


def pad_into_blocks(spec: Spec, rows: Rows) -> tuple[Rows, tuple[Block, ...], np.ndarray]:
    """Surveys with one likelihood are joined, and the program sees each block as one survey.

    Also gives the position of each observation among the padded rows.
    """
    alike: dict[tuple[str, bool], list[Survey]] = {}
    for survey in spec.surveys:
        alike.setdefault((survey.likelihood, survey.estimates_dispersion), []).append(survey)
    positions, order, spans = np.empty(len(rows.value), dtype=int), [], spec.spans()
    blocks: list[Block] = []
    for form, surveys in sorted(alike.items()):
        of_block = np.concatenate([np.r_[spans[survey]] for survey in surveys])
        # Sized by the tables as read, so that dropping years or zeros keeps the shape.
        read = sum(max(len(survey.table.year), len(survey.year)) for survey in surveys)
        size = padded(read, 64 if surveys[0].is_costly else 256)
        start = blocks[-1].stop if blocks else 0
        positions[of_block] = start + np.arange(len(of_block))
        order.append(np.pad(of_block, (0, size - len(of_block)), mode="edge"))
        blocks.append(Block(f"block {len(blocks)}", *form, start, start + size))
    weight = np.zeros(blocks[-1].stop)
    weight[positions] = rows.weight
    chosen = Rows(*(column[np.concatenate(order)] for column in rows))
    return chosen._replace(weight=weight), tuple(blocks), positions


def group_linked_strata(spec: Spec) -> list[list[int]]:
    position = {name: at for at, name in enumerate(spec.strata)}
    sums = (names for survey in spec.surveys for names in survey.covers.values())
    return linked_groups(len(position), ([position[name] for name in names] for names in sums))


def _pack_panels(spec: Spec) -> np.ndarray:
    groups = sorted(group_linked_strata(spec), key=len, reverse=True)
    width = len(groups[0])
    if width > _limits.STRATA_LINKED_BY_AN_INDEX:
        raise InputError(
            f"covers: the surveys' sums link {width} strata, past the limit of "
            f"{_limits.STRATA_LINKED_BY_AN_INDEX}. Combine biomass strata, or split the sums."
        )
    panels: list[list[int]] = []
    for group in groups:
        if panels and len(panels[-1]) + len(group) <= width:
            panels[-1] += group
        else:
            panels.append(group)
    return np.array([panel + [len(spec.strata)] * (width - len(panel)) for panel in panels])
