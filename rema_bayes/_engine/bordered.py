"""The Hessian of banded states with a border of random effects, each of which may touch any state.

The effects are eliminated after the states, so the work grows with their number and not with the
cube of the number of states. This module has the same functions as `banded`.

The effects fill extra rows after the periods, so there are effect row * series of them. Here
`times` multiplies the true Hessian by an array (period + effect row, series).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._base.arrays import Array, Numbers
from . import banded
from .problem import Density


class Hessian(NamedTuple):
    """The banded Hessian of the states, and the whole column of the Hessian for each effect."""

    states: banded.Hessian
    columns: Array  # (effect, period + effect row, series)


class Factor(NamedTuple):
    """A factorisation of the Hessian: that of the states given the effects, and what those add."""

    states: banded.Factor
    # (direction, period + effect row, series), with a direction for each effect. Their outer
    # products add up to the covariance that the effects contribute.
    border: Array
    log_determinant: Array


def unit_effects(data: Density) -> Array:
    """Make the unit vector of each random effect, as (effect, period + effect row, series)."""
    (periods, series), count = data.shape, data.effect_rows * data.shape[1]
    return jnp.eye(count, periods * series + count, periods * series).reshape(count, -1, series)


def _restrict_to_states(data: Density, times: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Restrict the Hessian's product to the states (period, series), with the effects held."""
    return lambda states: times(jnp.pad(states, [(0, data.effect_rows), (0, 0)]))[: data.shape[0]]


def probe_hessian(data: Density, times: Callable[[Array], Array]) -> Hessian:
    """Find the Hessian from the products that `banded` takes, and one more for each effect."""
    states = banded.probe_hessian(data, _restrict_to_states(data, times))
    return Hessian(states, jax.vmap(times)(unit_effects(data)))


def is_mistaken(data: Density, hessian: Hessian, times: Callable[[Array], Array]) -> Array:
    """Say whether the states have links among themselves that the banded form cannot hold."""
    return banded.is_mistaken(data, hessian.states, _restrict_to_states(data, times))


def factorise(data: Density, hessian: Hessian, damping: Numbers = 0.0) -> Factor:
    """Factorise the Hessian, with `damping` added to its diagonal."""
    periods, count = data.shape[0], len(hessian.columns)
    states = banded.factorise(data, hessian.states, damping)
    followed = jax.vmap(partial(banded.solve, data, states))(hessian.columns[:, :periods])
    moves = unit_effects(data) - jnp.pad(followed, [(0, 0), (0, data.effect_rows), (0, 0)])
    precision = moves.reshape(count, -1) @ hessian.columns.reshape(count, -1).T
    lower = jnp.linalg.cholesky(precision + damping * jnp.eye(count))
    border = solve_triangular(lower, moves.reshape(count, -1), lower=True).reshape(moves.shape)
    return Factor(states, border, states.log_determinant + 2 * jnp.log(jnp.diagonal(lower)).sum())


def blank_factor(data: Density) -> Factor:
    """Make a placeholder with the shapes that `factorise` gives, for the start of a loop."""
    return Factor(banded.blank_factor(data), 0 * unit_effects(data), jnp.zeros(()))


def solve(data: Density, factor: Factor, vector: Array) -> Array:
    """Multiply `vector` (period + effect row, series) by the inverse of the factorised Hessian."""
    given_effects = banded.solve(data, factor.states, vector[: data.shape[0]])
    of_effects = jnp.tensordot(jnp.tensordot(factor.border, vector, 2), factor.border, 1)
    return jnp.pad(given_effects, [(0, data.effect_rows), (0, 0)]) + of_effects


def covariances(data: Density, factor: Factor) -> tuple[Hessian, tuple[Array, ...]]:
    """Find the covariances of the states and effects that match each part of the Hessian.

    Parameters
    ----------
    data
        The density, whose panels give the shapes.
    factor
        The factorised Hessian.

    Returns
    -------
    Hessian
        The states' covariances as in `banded`, with the effects' uncertainty included. Its columns
        (effect, period + effect row, series) hold each effect's covariance with every effect, and
        twice its covariance with every state.
    tuple of two arrays
        All that `Conditional` needs: the packed array of `banded.covariances`, which is given the
        effects, and the factor's border.
    """
    periods, count = data.shape[0], len(factor.border)
    (within, steps), packed = banded.covariances(data, factor.states)
    added = banded.to_panels(data, factor.border[:, :periods])
    within += jnp.einsum("ktpi,ktpj->tpij", added, added)
    steps += ((jnp.roll(added, -1, axis=1) - added) ** 2).sum(axis=0)
    columns = jnp.tensordot(factor.border[:, periods:].reshape(count, count).T, factor.border, 1)
    # An effect's link to a state stands twice in the Hessian, and once in its column.
    columns = columns.at[:, :periods].multiply(2)
    return Hessian(banded.Hessian(within, steps), columns), (*packed, factor.border)
