"""The built-in program run on padded arrays, so that stocks of one shape share compiled code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from .._base.arrays import Array, as_key
from .._base.errors import InputError
from .._engine.compiled import Kernel, bind, in_batches
from .._engine.sampling import Target
from .._engine.slots import (
    ONE_SLOT,
    ZERO_SLOT,
    UnconstrainedPrior,
    lay_out_parameters,
    natural_values,
    padded_size,
)
from .._engine.traced import for_each, traced
from .._priors.density import to_unconstrained
from .._spec.parameters import GIVEN_PARAMETERS, KINDS, Parameter, absent_value
from .._spec.program import STATES
from .._spec.spec import EXTRA_CV_FORMS, Spec
from ..parts._data import Groups, StockData, SurveyData, positions_of, stock_data
from ..parts._grouped import Pooling
from ..parts._program import rema
from ..parts._walk import Onward
from .data import Block, Data
from .layout import group_linked_strata, lay_out, pad_into_blocks, stack_rows
from .nuts import build_target
from .problem import WalkProblem, extend_spec
from .terms import Site, Terms, collect_terms, run, simulate_walk_forward

# Stocks with and without an index or an extra CV share code.
_USUAL_KINDS = ("process_error", "q", "extra_cv")
_YEARS_STEP = 8  # padding years cost the sampler time, so it pads less than the Laplace fit does
_USUAL_SE = 0.5  # of the log of a process error that is estimated from one stratum
_SURVEY_VARIANCE = 0.01  # of the mean of a stratum's log estimates


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedProgram:
    """This is the built-in program as compiled code has it.

    Its parameters reach the program as constants, and their priors are added in one piece.
    """

    stratum_slots: Array  # (stratum, kind)
    slope_slots: Array  # (slope,)
    extra_cv_form: Array
    pooled: Array | None  # (slot,): 1 for the process errors that are pooled, if any are
    kinds: tuple[str, ...] = field(metadata={"static": True})

    IS_LOCAL: ClassVar[bool] = True

    def compute_terms(self, data: Data, unconstrained: Array, states: Array) -> Terms:
        """Compute the terms of the density, as `CompiledProgram.compute_terms` describes."""
        values = natural_values(data.parameters, unconstrained)
        stock, sites = self.run(data, values, lambda _: states)
        priors = UnconstrainedPrior(data.parameters).log_prob(unconstrained)
        if self.pooled is not None:  # the density is their scores', since their own has no mode
            pooling = self._build_pooling(values)
            scores = self.pooled * pooling.to_log_errors().inv(unconstrained)
            priors += jnp.sum(self.pooled * pooling.scores().log_prob(scores))
        return collect_terms(sites, stock, values, priors, data.step_weight[0])

    def run(
        self, data: Data, values: Array, choose: Callable[[Site], Array]
    ) -> tuple[StockData, dict[str, Site]]:
        """Run the built-in program on padded data, with its parameters as constants.

        Parameters
        ----------
        data
            The program and its observations, as compiled code has them.
        values : (slot,)
            The parameters on their own scales.
        choose
            A function from the walk's site to log biomass (year, stratum).

        Returns
        -------
        stock
            The padded stock that the program was given, with one survey for each block.
        sites
            The program's sample sites, by name.
        """
        years, strata = data.shape
        groups = {
            kind: Groups(
                constants=values,
                of_strata=self.stratum_slots[:, at],
                of_rows={block.name: data.rows.slots[block.rows, at] for block in data.blocks},
            )
            for at, kind in enumerate(self.kinds)
        }
        slopes = {block.name: self.slope_slots for block in data.blocks}
        groups["q_slope"] = Groups(values, np.zeros(0), slopes)
        stock = StockData(
            years=np.arange(years),
            strata=list(map(str, range(strata))),
            areas={},
            surveys={
                block.name: _build_survey(data, block, self.extra_cv_form) for block in data.blocks
            },
            walk_weight=1.0,
            first_log_biomass=np.zeros(strata),
            groups=groups,
        )
        return stock, run(_run_unchecked, stock, choose)

    def map_from_sampler(self, data: Data, mode: Array, moved: Array) -> tuple[Array, Array]:
        """Rescale the parameters whose spread depends on others, so that NUTS meets no funnel.

        Pooled process errors close in on their centre as its spread shrinks, and a level is less
        and less known as reversion weakens. Rough scales for such funnels cost only speed. The
        arguments and results are those of `CompiledProgram.map_from_sampler`.
        """
        log_jacobian = jnp.zeros(())
        if self.pooled is not None:
            pooling = self._build_pooling(natural_values(data.parameters, moved))
            from_data = jnp.sqrt(pooling.spread**2 + _USUAL_SE**2)
            scores = pooling.to_log_errors().inv(mode) * (pooling.spread / from_data) ** 2
            scores += (moved - mode) / from_data
            moved = jnp.where(self.pooled > 0, pooling.to_log_errors()(scores), moved)
            log_jacobian -= self.pooled.sum() * jnp.log(from_data)
        if "level" in self.kinds:
            slots = self._select_by_stratum(jnp.arange(len(mode)), "level")
            stretch = self._approximate_level_sd(data, moved) / self._approximate_level_sd(
                data, mode
            )
            moved = jnp.asarray(moved).at[slots].set(mode[slots] + stretch * (moved - mode)[slots])
            log_jacobian += jnp.sum(data.parameters.free[slots] * jnp.log(stretch))
        return moved, log_jacobian

    def _select_by_stratum(self, values: Array, kind: str) -> Array:
        """Select each stratum's parameter of one kind, as (stratum,), from values (slot,)."""
        return values[self.stratum_slots[:, self.kinds.index(kind)]]

    def _build_pooling(self, values: Array) -> Pooling:
        """Build the pooling of process errors from the parameters' own values (slot,)."""
        kinds = ("process_error_centre", "process_error_spread")
        return Pooling(*(self._select_by_stratum(values, kind)[0] for kind in kinds))

    def _approximate_level_sd(self, data: Data, unconstrained: Array) -> Array:
        """Approximate how well the data determine the level to which each stratum reverts.

        Parameters
        ----------
        data
            The program and its observations, as compiled code has them.
        unconstrained : (slot,)
            The parameters on the unconstrained scale.

        Returns
        -------
        array (stratum,)
            A rough SD of the log of each level.
        """
        values = natural_values(data.parameters, unconstrained)
        phi, error = (
            self._select_by_stratum(values, kind) for kind in ("reversion", "process_error")
        )
        steps = jnp.max(data.rows.year * (data.rows.weight > 0))
        return jnp.sqrt(error**2 / (1 - phi**2 + steps * (1 - phi) ** 2) + _SURVEY_VARIANCE)


def _run_unchecked(stock: StockData) -> None:
    """Run the built-in program without NumPyro's checks of arguments and values."""
    with numpyro.validation_enabled(False):
        rema(stock)


def _build_survey(data: Data, block: Block, extra_cv_form: Array) -> SurveyData:
    """Present one block of padded rows to the program as a survey.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    block
        The rows to present.
    extra_cv_form : scalar
        The position in `EXTRA_CV_FORMS` of the way that an extra CV is added.

    Returns
    -------
    SurveyData
        The survey. Its weight is 1, since each row's weight is applied afterwards.
    """
    rows, span = data.rows, block.rows
    return SurveyData(
        name=block.name,
        year=rows.year[span],
        year_index=rows.year[span],
        stratum=rows.strata[span, 0],
        value=rows.value[span],
        cv=rows.cv[span],
        weight=1.0,
        likelihood=block.likelihood,
        estimates_dispersion=block.estimates_dispersion,
        covariates=rows.covariates[span],
        extra_cv_form=extra_cv_form,
        typical_log_value=rows.typical_log_value[span],
        encounter_rate=rows.encounter_rate[span],
        states_shape=data.shape,
        members=rows.strata[span].T,
        is_member=rows.is_member[span].T,
    )


def _simulate_batch_forward(
    program_and_data: tuple[PaddedProgram, Data], *batches: Array
) -> Onward:
    """Simulate the built-in program's walk forward, once for each draw of a batch.

    Parameters
    ----------
    program_and_data
        The arguments that are the same for all draws.
    *batches
        The arrays that `WalkProblem._bind_forward_kernel` lists.

    Returns
    -------
    Onward
        Arrays of shape (draw, year, stratum).
    """
    program, data = program_and_data

    def simulate_one(key: Array, unconstrained: Array, last: Array, *arguments: Array) -> Onward:
        values = natural_values(data.parameters, unconstrained)
        return simulate_walk_forward(partial(program.run, data, values), key, last[0], *arguments)

    return jax.vmap(simulate_one)(*batches)


@dataclass(frozen=True, eq=False)
class BuiltInProblem(WalkProblem):
    """This is the built-in model made ready to fit, with padded years, rows and parameters.

    `WalkProblem` gives the arguments and results of the methods that this class overrides.
    """

    @classmethod
    def build(cls, spec: Spec, method: str) -> Self:
        """Lay out a model's parameters and observations in padded arrays.

        Parameters
        ----------
        spec
            The model.
        method
            The method of fitting, which decides the default priors.

        Returns
        -------
        BuiltInProblem
            The problem.
        """
        by_row = sorted(p.kind for p in spec.parameters if p.kind != "q_slope")
        kinds = tuple(dict.fromkeys([*_USUAL_KINDS, *by_row]))
        parameters = lay_out_parameters(spec.parameters, method)
        size = len(parameters.free)
        of_strata, of_rows = zip(*(_assign_slots(spec, kind, size) for kind in kinds), strict=True)
        rows, blocks, positions = pad_into_blocks(spec, stack_rows(spec, np.transpose(of_rows)))
        pooled = np.zeros(size)
        pooled[: len(spec.parameters)] = [parameter.is_pooled for parameter in spec.parameters]
        program = PaddedProgram(
            stratum_slots=np.transpose(of_strata),
            slope_slots=np.flatnonzero([p.kind == "q_slope" for p in spec.parameters]),
            extra_cv_form=np.array(EXTRA_CV_FORMS.index(spec.extra_cv_form)),
            pooled=pooled if pooled.any() and method != GIVEN_PARAMETERS else None,
            kinds=kinds,
        )
        data = lay_out(spec, program, parameters, rows, blocks, padded_size(len(spec.years), 48))
        return cls(spec, method, replace(data, has_feedback="reversion" in kinds), positions)

    @property
    def padded(self) -> PaddedProgram:
        assert isinstance(self.data.program, PaddedProgram)
        return self.data.program

    def target(self, seed: int) -> Target:
        return build_target(self, seed)

    def with_method(self, method: str) -> Self:
        return self.build(self.spec, method)

    def replace_priors(self, parameters: Sequence[Parameter]) -> Self:
        return self.build(replace(self.spec, parameters=list(parameters)), self.method)

    def extend(
        self, purpose: str, years: range, every_year: bool = False, program: Any = None
    ) -> Self:
        """Build the model again over more years or rows. It refuses another `program`."""
        if program is not None:
            raise InputError(
                "program: a scenario needs a fit of a program with the same sites, but this is a "
                "fit of the built-in model. First fit model.replace(program=model.program), or a "
                "program of your own, and project that fit."
            )
        return self.build(extend_spec(self.spec, years, every_year), self.method)

    def trim_for_sampling(self) -> Self:
        """Leave out the years after the data, so that a later end_year reuses the sampler.

        They are drawn afterwards. A weighted walk keeps all the model's years.
        """
        spec = self.spec
        last = spec.last_surveyed if spec.walk_weight == 1 else spec.years[-1]
        needed = last - spec.years[0] + 1
        steps = self.data.step_weight[: -(-needed // _YEARS_STEP) * _YEARS_STEP - 1]
        return replace(self, data=replace(self.data, step_weight=steps))

    def _bind_forward_kernel(self, purpose: str, is_new: bool) -> Kernel:
        return bind(_simulate_batch_forward, (self.padded, self.data))

    def draw_parameters(self, keys: np.ndarray) -> np.ndarray:
        """Draw from the priors by running the program as users see it, which samples them."""
        stock, states = stock_data(self.spec), self.spec.rough_log_biomass()
        free_kinds = [self.spec.parameters[slot].kind for slot in self.free]

        def draw(key: Array) -> tuple[Array]:
            site_keys = iter(jax.random.split(as_key(key), len(KINDS) + 1))

            def choose(site: Site) -> Array:
                return states if site["name"] == STATES else site["fn"].sample(next(site_keys))

            sites = run(_run_unchecked, stock, choose, ("sample", "deterministic"))
            drawn = [
                sites[kind]["value"][free_kinds[:at].count(kind)]
                for at, kind in enumerate(free_kinds)
            ]
            return (jnp.array(drawn, dtype=float),)

        values = np.tile(self.data.parameters.fixed[: self.count], (len(keys), 1))
        (values[:, self.free],) = in_batches(bind(for_each, traced(draw, keys[0])), keys)
        return values

    def drop_rows(self, dropped: np.ndarray) -> Self:
        """Drop some observations, and hold any survey parameter that is left with none."""
        rows, parameters = self.observed, self.data.parameters
        kept = ~dropped & (rows.weight > 0)
        used = np.zeros_like(parameters.free)
        used[self.padded.stratum_slots] = used[rows.slots[kept]] = True
        used[self.padded.slope_slots] = rows.covariates[kept].any(axis=0)
        held = parameters._replace(
            free=parameters.free & used,
            fixed=self.natural(self.choose_start()[0]),
            priors={family: table * used for family, table in parameters.priors.items()},
        )
        with_held = replace(self, data=replace(self.data, parameters=held))
        return with_held.keep_rows(kept)

    def choose_start(self) -> tuple[np.ndarray, np.ndarray]:
        """Start the states, catchabilities and levels from the data, so that they have its unit."""
        rows, states = self.observed, self.interpolate_states()
        usable, (free, _, low, high, _) = self._mark_usable_rows(rows), self.data.parameters
        covered = (rows.is_member * np.exp(states[rows.year[:, None], rows.strata])).sum(axis=1)
        log_ratio = np.log(np.where(usable, rows.value / covered, 1.0))
        q_slots = rows.slots[:, self.padded.kinds.index("q")]
        counts = np.maximum(np.bincount(q_slots, usable, len(free)), 1)
        values = np.exp(np.bincount(q_slots, log_ratio, len(free)) / counts)
        for slot, parameter in enumerate(self.spec.parameters):
            if parameter.kind == "level":
                stratum = self.spec.strata.index(parameter.group)
                surveyed = rows.year[usable & (rows.strata[:, 0] == stratum)]
                values[slot] = np.exp(states[surveyed, stratum].mean())
            elif parameter.kind != "q":
                values[slot] = parameter.limits.start
        unconstrained = to_unconstrained(values, low, high)
        return np.where(free & np.isfinite(unconstrained), unconstrained, 0.0), states

    def choose_units(self) -> np.ndarray:
        """Scale each unbounded slope by its covariate's largest size, and nothing else."""
        rows, units = self.observed, np.ones(len(self.data.parameters.free))
        for slot, column in zip(self.padded.slope_slots, rows.covariates.T, strict=False):
            if np.isinf(self.data.parameters.low[slot]):
                units[slot] = np.abs(column[rows.weight > 0]).max(initial=0) or 1.0
        return units

    def list_strata_moved(self) -> list[set[int]]:
        """List each free parameter's own strata, with all that a survey's sum links to them."""
        group_of = {at: set(group) for group in group_linked_strata(self.spec) for at in group}
        position = {name: at for at, name in enumerate(self.spec.strata)}
        covers = {survey.name: survey.covers for survey in self.spec.surveys}
        strata_of_parameters = []
        for slot in self.free:
            parameter = self.spec.parameters[slot]
            covered = covers.get(parameter.survey, {})
            names = [covered.get(name, [name])[0] for name in parameter.strata]
            strata_of_parameters.append(set().union(*(group_of[position[name]] for name in names)))
        return strata_of_parameters


def _assign_slots(spec: Spec, kind: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the slot of each stratum's and each observation's parameter of one kind.

    Parameters
    ----------
    spec
        The model.
    kind
        The kind of parameter, such as "q".
    size
        The number of slots. Where there is no such parameter, one of the last two stands in, since
        they hold the constants 0 and 1.

    Returns
    -------
    of_strata : (stratum,)
        Each stratum's slot.
    of_rows : (observation,)
        Each observation's slot.
    """
    absent = (ONE_SLOT if absent_value(kind) else ZERO_SLOT) % size
    # Unsigned, so that compiled code need not allow for negative positions.
    slots = np.append(np.arange(len(spec.parameters)), absent).astype(np.uint32)
    of_strata, of_rows = positions_of(spec, spec.parameters, kind)
    return slots[of_strata], slots[np.concatenate(list(of_rows.values()))]
