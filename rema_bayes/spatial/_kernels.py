"""The model's derivatives, compiled. The large matrix algebra is left to LAPACK."""

import jax
import jax.numpy as jnp

from .._inference.data import Array
from ._glmm import Data, at_hauls, catches, field_walk, negative_log_joint


def walk_matrices(data: Data, unconstrained: Array) -> tuple[Array, Array, Array]:
    """The precisions of the first block and of a year's step, and that step's covariance."""
    walk = field_walk(data, unconstrained)
    return *walk.precisions()[:2], walk.step


def haul_terms(data: Data, unconstrained: Array, states: Array) -> tuple[Array, Array, Array]:
    """The hauls' negative log likelihood, its gradient, and each one's (2, 2) curvature."""

    def loss(predictors: Array) -> Array:
        return -jnp.sum(data.weight * catches(data, unconstrained, predictors).log_prob(data.catch))

    predictors = at_hauls(data, states)
    _, times = jax.linearize(jax.grad(loss), predictors)
    curvature = jnp.stack([times(0 * predictors + axis) for axis in jnp.eye(2)], axis=-1)
    return *jax.value_and_grad(lambda at: loss(at_hauls(data, at)))(states), curvature


def _haul_trace(data: Data, unconstrained: Array, states: Array, of_hauls: Array) -> Array:
    return jnp.sum(haul_terms(data, unconstrained, states)[2] * of_hauls) / 2


def skew(data: Data, unconstrained: Array, states: Array, of_hauls: Array) -> tuple[Array]:
    """How half the log determinant changes with the states, given the hauls' covariances."""
    return (jax.grad(_haul_trace, 2)(data, unconstrained, states, of_hauls),)


def value_and_slope(
    data: Data,
    unconstrained: Array,
    states: Array,
    shift: Array,
    of_hauls: Array,
    of_first: Array,
    of_steps: Array,
) -> tuple[Array, Array]:
    """The joint density, and the exact gradient of the Laplace objective.

    The log determinant changes with each part of the Hessian as the matching covariance, and
    `shift` carries the change in it that comes from the mode's moving.
    """

    def surrogate(unconstrained: Array) -> tuple[Array, Array]:
        joint, along = jax.jvp(
            lambda at: negative_log_joint(at, unconstrained, data), (states,), (shift,)
        )
        first, step, _ = field_walk(data, unconstrained).precisions()
        trace = (jnp.sum(first * of_first) + jnp.sum(step * of_steps)) / 2
        return joint - along + trace + _haul_trace(data, unconstrained, states, of_hauls), joint

    return jax.grad(surrogate, has_aux=True)(unconstrained)[::-1]
