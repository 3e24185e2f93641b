"""The Laplace approximation of the model's marginal likelihood, with its exact gradient."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.data import Array, Data
from .._core.model import negative_log_joint
from . import banded

_MOST_ITERATIONS = 200
_LONGEST_STEP = 3.0
_SETTLED = 1e-8


class _Search(NamedTuple):
    states: Array  # the best so far
    value: Array
    step: Array
    damping: Array
    factor: banded.Factor
    iterations: Array
    settled: Array


def derivatives(
    states: Array, unconstrained: Array, data: Data
) -> tuple[Array, Array, banded.Hessian]:
    """The negative log joint density, and its gradient and Hessian in the states."""

    def slope(states: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(negative_log_joint)(states, unconstrained, data)[::-1]

    gradient, times, value = jax.linearize(slope, states, has_aux=True)
    return value, gradient, banded.probe_hessian(data, times)


def _find_mode(data: Data, unconstrained: Array, start: Array) -> _Search:
    """Newton's method, damped where summed strata make the Hessian indefinite."""

    def iterate(search: _Search) -> _Search:
        trial = search.states + search.step
        value, gradient, hessian = derivatives(trial, unconstrained, data)
        factor = banded.factorise(hessian, search.damping)
        step = -banded.from_panels(data, banded.solve(factor, banded.to_panels(data, gradient)))
        length = jnp.abs(step).max()
        # Near the mode a step gains less than the value's rounding error, and is trusted.
        better = (value <= search.value) | (jnp.abs(search.step).max() < 1e-5)
        definite = jnp.isfinite(factor.log_determinant) & jnp.isfinite(length)
        step = jnp.where(definite, step * jnp.minimum(1.0, _LONGEST_STEP / length), 0.0)
        eased = jnp.where(search.damping > 1e-3, search.damping / 8, 0.0)
        damping = jnp.where(definite, eased, jnp.maximum(8 * search.damping, 1e-2))
        return _Search(
            states=jnp.where(better, trial, search.states),
            value=jnp.where(better, value, search.value),
            step=jnp.where(better, step, search.step / 3),
            damping=jnp.where(better, damping, search.damping),
            factor=factor,
            iterations=search.iterations + 1,
            settled=better & definite & (search.damping == 0) & (length < _SETTLED),
        )

    def unsettled(search: _Search) -> Array:
        return ~search.settled & (search.iterations < _MOST_ITERATIONS)

    shape, zero = (data.shape[0], *data.panels.shape), jnp.zeros(())
    factor = banded.Factor(jnp.zeros((*shape, shape[-1])), jnp.zeros(shape), zero)
    first = _Search(start, zero + jnp.inf, 0 * start, zero, factor, zero, jnp.array(False))
    return jax.lax.while_loop(unsettled, iterate, first)


def evaluate(data: Data, unconstrained: Array, start: Array) -> tuple[Array, ...]:
    """The objective, its gradient, the states' mode and their Gaussian about it."""
    return evaluate_split((data, data), unconstrained, start)


def evaluate_split(
    both: tuple[Data, Data], unconstrained: Array, start: Array
) -> tuple[Array, ...]:
    """As `evaluate`, with the mode and Hessian from the first data and the density from the second.

    They differ only to reproduce the fault of the ADMB program.
    """
    inner, outer = both
    search = _find_mode(inner, unconstrained, start)
    mode, factor = search.states, search.factor
    panels, steps = banded.covariances(factor)

    def terms(states: Array, unconstrained: Array) -> tuple[Array, Array, banded.Hessian]:
        value, gradient, hessian = derivatives(states, unconstrained, inner)
        if outer is not inner:
            value = negative_log_joint(states, unconstrained, outer)
        return value, gradient, hessian

    (value, _, _), pull_back = jax.vjp(terms, mode, unconstrained)
    # The log determinant changes with each part of the Hessian as the matching covariance.
    by_hessian = banded.Hessian(panels / 2, steps / 2)
    by_states, _ = pull_back((1.0, jnp.zeros_like(mode), by_hessian))
    # The mode moves with the parameters so as to keep the gradient in the states at zero.
    shift = banded.from_panels(inner, banded.solve(factor, banded.to_panels(inner, by_states)))
    _, gradient = pull_back((1.0, -shift, by_hessian))
    objective = value + factor.log_determinant / 2 - mode.size * math.log(2 * math.pi) / 2
    return (
        jnp.append(gradient, jnp.where(search.settled, objective, jnp.nan)),
        mode + search.step,
        jnp.concatenate([panels, factor.inverses, factor.springs[..., None]], axis=-1),
    )
