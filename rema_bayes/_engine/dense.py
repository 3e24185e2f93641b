"""The Hessian of the states as one matrix, for densities whose Hessian is not banded.

Correlated steps and lagged effects need it. This module has the same functions as `banded`. The
matrix is (unknown, unknown), where the unknowns are the states and then any random effects,
flattened from (period + effect row, series). `times` multiplies the true Hessian by an array of
that unflattened shape.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from .._base.arrays import Array, Numbers
from .problem import Density


class Factor(NamedTuple):
    """The Cholesky factorisation of the Hessian."""

    lower: Array  # (unknown, unknown)
    log_determinant: Array  # NaN unless the Hessian is positive definite


def shape_of(data: Density) -> tuple[int, int]:
    """Give the shape of the states and effects together: (period + effect row, series)."""
    return data.shape[0] + data.effect_rows, data.shape[1]


def probe_hessian(data: Density, times: Callable[[Array], Array]) -> Array:
    """Find the Hessian (unknown, unknown) from its product with each unit vector."""
    size = math.prod(shape_of(data))
    return jax.vmap(times)(jnp.eye(size).reshape(size, *shape_of(data))).reshape(size, size)


def is_mistaken(data: Density, hessian: Array, times: Callable[[Array], Array]) -> Array:
    """Say that no link is missed, since a dense matrix can hold them all."""
    return jnp.array(False)


def factorise(data: Density, hessian: Array, damping: Numbers = 0.0) -> Factor:
    """Factorise the Hessian, with `damping` added to its diagonal."""
    lower = jnp.linalg.cholesky(hessian + damping * jnp.eye(len(hessian)))
    return Factor(lower, 2 * jnp.log(jnp.diagonal(lower)).sum())


def blank_factor(data: Density) -> Factor:
    """Make a placeholder with the shapes that `factorise` gives, for the start of a loop."""
    return Factor(jnp.eye(math.prod(shape_of(data))), jnp.zeros(()))


def solve(data: Density, factor: Factor, states: Array) -> Array:
    """Multiply `states` (period + effect row, series) by the inverse of the factorised Hessian."""
    return cho_solve((factor.lower, True), states.ravel()).reshape(shape_of(data))


def covariances(data: Density, factor: Factor) -> tuple[Array, tuple[Array, ...]]:
    """Invert the Hessian, and also give its Cholesky factor, which is all `Conditional` needs.

    Both are (unknown, unknown), and the factor is in a tuple of its own.
    """
    return cho_solve((factor.lower, True), jnp.eye(len(factor.lower))), (factor.lower,)
