"""The Hessian of the states as one matrix, for programs that `banded` cannot hold.

Correlated steps and lagged effects need it. It has the same functions as that module.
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
    lower: Array
    log_determinant: Array  # NaN unless the Hessian is positive definite


def shape_of(data: Density) -> tuple[int, int]:
    return data.shape[0] + data.effect_rows, data.shape[1]


def probe_hessian(data: Density, times: Callable[[Array], Array]) -> Array:
    size = math.prod(shape_of(data))
    return jax.vmap(times)(jnp.eye(size).reshape(size, *shape_of(data))).reshape(size, size)


def is_mistaken(data: Density, hessian: Array, times: Callable[[Array], Array]) -> Array:
    return jnp.array(False)


def factorise(data: Density, hessian: Array, damping: Numbers = 0.0) -> Factor:
    lower = jnp.linalg.cholesky(hessian + damping * jnp.eye(len(hessian)))
    return Factor(lower, 2 * jnp.log(jnp.diagonal(lower)).sum())


def blank_factor(data: Density) -> Factor:
    return Factor(jnp.eye(math.prod(shape_of(data))), jnp.zeros(()))


def solve(data: Density, factor: Factor, states: Array) -> Array:
    return cho_solve((factor.lower, True), states.ravel()).reshape(shape_of(data))


def covariances(data: Density, factor: Factor) -> tuple[Array, tuple[Array, ...]]:
    """The inverse of the Hessian, and all that `Conditional` needs."""
    return cho_solve((factor.lower, True), jnp.eye(len(factor.lower))), (factor.lower,)
