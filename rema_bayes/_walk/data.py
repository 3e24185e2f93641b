"""What compiled code is given, all as arguments so that it is reused, and the density there."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._engine.slots import Parameters
from .._engine.traced import for_each
from ..parts._likelihood import Likelihood
from .terms import Terms


class Rows(NamedTuple):
    """Observations of all surveys, padded with rows of no weight. Shapes are (row,)."""

    value: np.ndarray
    cv: np.ndarray
    weight: np.ndarray
    year: np.ndarray
    strata: np.ndarray  # (row, member): the biomass strata that it sums
    is_member: np.ndarray  # (row, member): 0 where `strata` is padding
    typical_log_value: np.ndarray
    encounter_rate: np.ndarray
    slots: np.ndarray  # (row, kind): of its parameter of each of `PaddedProgram.kinds`
    covariates: np.ndarray  # (row, slope): zero for the slopes of other surveys


class Block(NamedTuple):
    """Adjacent rows that a program observes as one survey."""

    name: str
    likelihood: str
    estimates_dispersion: bool
    start: int
    stop: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


class CompiledProgram(Protocol):
    """A program as compiled code has it: the padded built-in one, or the trace of a user's."""

    IS_LOCAL: ClassVar[bool]

    def compute_terms(self, data: "Data", unconstrained: Array, states: Array) -> Terms: ...

    def map_from_sampler(self, data: "Data", mode: Array, moved: Array) -> tuple[Array, Array]:
        """Unconstrained parameters from those that NUTS moves, and the log of the Jacobian."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """The engine's `Density`, for a program with the data and weights of one fit or refit."""

    program: CompiledProgram
    parameters: Parameters
    step_weight: Array  # (year - 1,) with padding years, which only project
    rows: Rows
    # Strata that an index sums share a panel. No term of the model links two panels.
    panels: Array  # (panel, member): strata, or one past the last as padding
    panel_place: Array
    blocks: tuple[Block, ...] = field(metadata={"static": True})
    effect_rows: int = field(default=0, metadata={"static": True})
    has_correlated_steps: bool = field(default=False, metadata={"static": True})
    has_feedback: bool = field(default=False, metadata={"static": True})  # of biomass on its step
    has_joined_strata: bool = field(
        default=False, metadata={"static": True}
    )  # in the biomass survey

    @property
    def shape(self) -> tuple[int, int]:
        return self.step_weight.shape[0] + 1, self.panel_place.shape[0]

    @property
    def latent_shape(self) -> tuple[int, int]:
        return self.shape[0] + self.effect_rows, self.shape[1]

    @property
    def is_local(self) -> bool:
        return self.program.IS_LOCAL

    def with_values(self, value: Array) -> "Data":
        return replace(self, rows=self.rows._replace(value=cast(np.ndarray, value)))

    def compute_terms(self, unconstrained: Array, states: Array) -> Terms:
        """A program's trace has the rates of all its rows, and a refit only those that it keeps."""
        terms = self.program.compute_terms(self, unconstrained, states)
        surveys = (
            (*arguments[:-1], self.rows.encounter_rate[block.rows])
            if Likelihood.BY_NAME[block.likelihood].COUNTS_HAULS
            else arguments
            for block, arguments in zip(self.blocks, terms.surveys, strict=True)
        )
        return terms._replace(surveys=tuple(surveys))

    @jax.jit  # traced once, however many derivatives are taken
    def negative_log_joint(self, states: Array, unconstrained: Array) -> Array:
        terms = self.compute_terms(unconstrained, states)
        surveys = jnp.sum(
            self.rows.weight * compute_row_log_likelihood(self, build_likelihoods(self, terms))
        )
        return -(terms.other + jnp.sum(self.step_weight * terms.steps) + surveys)


def build_likelihoods(data: Data, terms: Terms, log_mean: Array | None = None) -> list[Likelihood]:
    """Of each block of rows: as the program has it, or moved to `log_mean` (..., row)."""
    of_blocks = []
    for block, (at_states, *other_arguments) in zip(data.blocks, terms.surveys, strict=True):
        # Or XLA would work out each row's derivatives again for every stratum that the row sums.
        at_states = jax.lax.optimization_barrier(at_states)
        likelihood = Likelihood.BY_NAME[block.likelihood](at_states, *other_arguments)
        of_blocks.append(
            likelihood if log_mean is None else likelihood.at(log_mean[..., block.rows])
        )
    return of_blocks


def gather_log_means(terms: Terms) -> Array:
    return jnp.concatenate([arguments[0] for arguments in terms.surveys])


def compute_row_log_likelihood(data: Data, of_blocks: list[Likelihood]) -> Array:
    """Each row's own log density, without its survey's weight."""
    pairs = zip(data.blocks, of_blocks, strict=True)
    log_densities = [
        likelihood.log_prob(data.rows.value[block.rows]) for block, likelihood in pairs
    ]
    return jnp.concatenate(log_densities, axis=-1)


class Description(NamedTuple):
    """What a program says at given parameters and states."""

    values: Any  # of the parameters, on their own scales
    log_means: Any  # this and the next by row
    cvs: Any
    steps: Any  # (year - 1, number): the mean and log precision of each year's step
    other: Any  # as in `Terms`
    derived: Any
    effect_centres: Any


def describe(data: Data, unconstrained: Array, states: Array) -> Description:
    def describe_one(unconstrained: Array, states: Array) -> Description:
        terms = data.compute_terms(unconstrained, states)
        cvs = jnp.concatenate([arguments[1] for arguments in terms.surveys])
        precision = terms.step_precision
        precision = precision if precision.ndim == 2 else jnp.diagonal(precision, 0, 1, 2)
        steps = jnp.hstack([terms.step_mean, jnp.log(precision)])
        of_effects = terms.derived, terms.effect_centres
        return Description(
            terms.values, gather_log_means(terms), cvs, steps, terms.other, *of_effects
        )

    return for_each(describe_one, unconstrained, states)
