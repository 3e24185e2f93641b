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
    """These are the observations of all surveys, with any padding as rows of no weight.

    Shapes are (row,) unless stated.
    """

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
    """A block is a run of adjacent rows that a program observes as one survey."""

    name: str
    likelihood: str
    estimates_dispersion: bool
    start: int
    stop: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


class CompiledProgram(Protocol):
    """This is a program as compiled code has it: the padded built-in one, or a user's trace."""

    IS_LOCAL: ClassVar[bool]

    def compute_terms(self, data: "Data", unconstrained: Array, states: Array) -> Terms:
        """Run the program at given parameters and states, and sort its density into terms.

        Parameters
        ----------
        data
            The program and its observations, as compiled code has them.
        unconstrained : (slot,)
            The parameters on the unconstrained scale.
        states : (year + effect row, stratum)
            Log biomass, then any random effects.

        Returns
        -------
        Terms
            The terms, before the weights of rows and steps are applied.
        """

    def map_from_sampler(self, data: "Data", mode: Array, moved: Array) -> tuple[Array, Array]:
        """Turn the parameters that NUTS moves into the program's unconstrained parameters.

        Parameters
        ----------
        data
            The program and its observations, as compiled code has them.
        mode : (slot,)
            The unconstrained parameters of the Laplace fit.
        moved : (slot,)
            The parameters as NUTS has moved them.

        Returns
        -------
        unconstrained : (slot,)
            The parameters to run the program with.
        log_jacobian : scalar
            The log Jacobian of this map.
        """


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """This is the engine's `Density`: a program with the data and weights of one fit or refit."""

    program: CompiledProgram
    parameters: Parameters
    step_weight: Array  # (year - 1,) with padding years, which only project
    rows: Rows
    # Strata that an index sums share a panel. No term of the model links two panels.
    panels: Array  # (panel, member): strata, or one past the last as padding
    panel_place: Array  # (stratum,) positions in the flattened panels
    blocks: tuple[Block, ...] = field(metadata={"static": True})
    effect_rows: int = field(default=0, metadata={"static": True})
    has_correlated_steps: bool = field(default=False, metadata={"static": True})
    has_feedback: bool = field(default=False, metadata={"static": True})  # of biomass on its step
    # Whether the biomass survey sees some strata only as a sum.
    has_joined_strata: bool = field(default=False, metadata={"static": True})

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
        """Copy the data with other observed values, given as an array of shape (row,)."""
        return replace(self, rows=self.rows._replace(value=cast(np.ndarray, value)))

    def compute_terms(self, unconstrained: Array, states: Array) -> Terms:
        """Compute the terms of the log density at given parameters and states.

        Parameters
        ----------
        unconstrained : (slot,)
            The parameters on the unconstrained scale.
        states : (year + effect row, stratum)
            Log biomass, then any random effects.

        Returns
        -------
        Terms
            The program's terms, with this data's encounter rates. A program's trace has the rates
            of all its rows, and a refit only of those that it keeps.
        """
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
        """Compute the negative log density of the parameters, the states and the surveys.

        Parameters
        ----------
        states : (year + effect row, stratum)
            Log biomass, then any random effects.
        unconstrained : (slot,)
            The parameters on the unconstrained scale.

        Returns
        -------
        scalar
            Minus the sum of all terms, with each row's and each step's weight applied.
        """
        terms = self.compute_terms(unconstrained, states)
        surveys = jnp.sum(
            self.rows.weight * compute_row_log_likelihood(self, build_likelihoods(self, terms))
        )
        return -(terms.other + jnp.sum(self.step_weight * terms.steps) + surveys)


def build_likelihoods(data: Data, terms: Terms, log_mean: Array | None = None) -> list[Likelihood]:
    """Build the distribution of the observations in each block of rows.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    terms
        The program's terms, which hold each likelihood's arguments.
    log_mean : (..., row)
        If given, the log means to use in place of the program's.

    Returns
    -------
    list of Likelihood
        One for each of `data.blocks`.
    """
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
    """Gather the log of every row's expected value from the terms, as an array (row,)."""
    return jnp.concatenate([arguments[0] for arguments in terms.surveys])


def compute_row_log_likelihood(data: Data, of_blocks: list[Likelihood]) -> Array:
    """Compute the log density of each row's observed value, without its survey's weight.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    of_blocks
        One likelihood for each of `data.blocks`, from `build_likelihoods`.

    Returns
    -------
    array (..., row)
        The log densities. Leading axes are those of the likelihoods' log means.
    """
    pairs = zip(data.blocks, of_blocks, strict=True)
    log_densities = [
        likelihood.log_prob(data.rows.value[block.rows]) for block, likelihood in pairs
    ]
    return jnp.concatenate(log_densities, axis=-1)


class Description(NamedTuple):
    """This is what a program says at given parameters and states, for a batch of draws."""

    values: Any  # (draw, slot or element): the parameters, on their own scales
    log_means: Any  # this and the next are (draw, row)
    cvs: Any
    steps: Any  # (draw, year - 1, 2 * stratum): the steps' means, then their log precisions
    other: Any  # this and the next two are as in `Terms`, for each draw
    derived: Any
    effect_centres: Any


def describe(data: Data, unconstrained: Array, states: Array) -> Description:
    """Run the program for each draw of a batch, and keep what fits and checks need.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    unconstrained : (draw, slot)
        The parameters on the unconstrained scale.
    states : (draw, year + effect row, stratum)
        Log biomass, then any random effects.

    Returns
    -------
    Description
        Arrays whose first axis is the draw. They still hold any padding.
    """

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
