"""The model's derivatives, compiled. The large matrix algebra is left to LAPACK."""

import jax
import jax.numpy as jnp
from numpyro.infer.util import log_density

from .._inference.data import Array
from ._glmm import Data, at_hauls, catches, fields, negative_log_joint, observe_hauls


def field_matrices(data: Data, unconstrained: Array) -> tuple[Array, ...]:
    """The covariance of what is new in a year, and then the fields' precisions."""
    prior = fields(data, unconstrained)
    return prior.yearly, *prior.precisions()[0]


def haul_terms(data: Data, unconstrained: Array, states: Array) -> tuple[Array, Array, Array]:
    """The hauls' negative log likelihood, its gradient, and each one's (2, 2) curvature."""

    def loss(predictors: Array) -> Array:
        return -log_density(observe_hauls, (data, unconstrained, predictors), {}, {})[0]

    predictors, to_states = jax.vjp(lambda at: at_hauls(data, unconstrained, at), states)
    (value, slopes), times = jax.linearize(jax.value_and_grad(loss), predictors)
    curvature = jnp.stack([times(0 * predictors + axis)[1] for axis in jnp.eye(2)], axis=-1)
    return value, to_states(slopes)[0], curvature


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
    *of_fields: Array,
) -> tuple[Array, Array]:
    """The joint density, and the exact gradient of the Laplace objective.

    The log determinant changes with each part of the Hessian as the matching covariance, and
    `shift` carries the change in it that comes from the mode's moving.
    """

    def surrogate(unconstrained: Array) -> tuple[Array, Array]:
        joint, along = jax.jvp(
            lambda at: negative_log_joint(at, unconstrained, data), (states,), (shift,)
        )
        pairs = zip(fields(data, unconstrained).precisions()[0], of_fields, strict=True)
        trace = sum(jnp.sum(precision * covariance) for precision, covariance in pairs) / 2
        return joint - along + trace + _haul_trace(data, unconstrained, states, of_hauls), joint

    return jax.grad(surrogate, has_aux=True)(unconstrained)[::-1]


def expected_catches(both: tuple[Data, Array], states: Array) -> tuple[Array, Array, Array]:
    """For a batch of states: each haul's chance of a catch, and that catch's shape and scale."""
    data, unconstrained = both

    def one(states: Array) -> tuple[Array, Array, Array]:
        own = catches(data, unconstrained, at_hauls(data, unconstrained, states))
        size = own.size_of_catch(True)
        return jnp.exp(own.log_chance), size.concentration, 1 / size.rate

    return jax.vmap(one)(states)
