"""The Laplace approximation of the model's marginal likelihood, with its exact gradient."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import Array
from . import banded, dense
from .problem import Density

_MOST_ITERATIONS = 200
_LONGEST_STEP = 3.0
_SETTLED = 1e-8


class _Search(NamedTuple):
    states: Array  # the best so far
    value: Array
    step: Array
    damping: Array
    factor: Any
    iterations: Array
    settled: Array


def _derivatives(
    states: Array, unconstrained: Array, data: Density
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The negative log joint density, its gradient in the states, and its Hessian's product."""

    def slope(states: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(data.negative_log_joint)(states, unconstrained)[::-1]

    gradient, times, value = jax.linearize(slope, states, has_aux=True)
    return value, gradient, times


def _find_mode(form: ModuleType, data: Density, unconstrained: Array, start: Array) -> _Search:
    """Newton's method, damped where summed strata make the Hessian indefinite."""

    def iterate(search: _Search) -> _Search:
        trial = search.states + search.step
        value, gradient, times = _derivatives(trial, unconstrained, data)
        factor = form.factorise(form.probe_hessian(data, times), search.damping)
        step = -form.solve(data, factor, gradient)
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

    zero, factor = jnp.zeros(()), form.blank_factor(data)
    first = _Search(start, zero + jnp.inf, 0 * start, zero, factor, zero, jnp.array(False))
    return jax.lax.while_loop(unsettled, iterate, first)


def evaluate(data: Density, unconstrained: Array, start: Array) -> tuple[Array, ...]:
    """The gradient, objective and whether the Hessian's form is wrong; the mode; its Gaussian."""
    return _evaluate(banded, data, data, unconstrained, start)


def evaluate_dense(data: Density, unconstrained: Array, start: Array) -> tuple[Array, ...]:
    return _evaluate(dense, data, data, unconstrained, start)


def evaluate_split(
    both: tuple[Density, Density], unconstrained: Array, start: Array
) -> tuple[Array, ...]:
    """With the mode and Hessian from the first data, and the density from the second.

    They differ only to reproduce the fault of the ADMB program.
    """
    return _evaluate(banded, *both, unconstrained, start)


def _evaluate(
    form: ModuleType, inner: Density, outer: Density, unconstrained: Array, start: Array
) -> tuple[Array, ...]:
    search = _find_mode(form, inner, unconstrained, start)
    mode, factor = search.states, search.factor
    covariances, packed = form.covariances(factor)

    def terms(states: Array, unconstrained: Array) -> Any:
        value, gradient, times = _derivatives(states, unconstrained, inner)
        if outer is not inner:
            value = outer.negative_log_joint(states, unconstrained)
        hessian = form.probe_hessian(inner, times)
        mistaken = not inner.is_local and form.is_mistaken(inner, hessian, times)
        return (value, gradient, hessian), mistaken

    (value, _, _), pull_back, mistaken = jax.vjp(terms, mode, unconstrained, has_aux=True)
    # The log determinant changes with each part of the Hessian as the matching covariance.
    by_hessian = jax.tree.map(lambda covariance: covariance / 2, covariances)
    by_states, _ = pull_back((1.0, jnp.zeros_like(mode), by_hessian))
    # The mode moves with the parameters so as to keep the gradient in the states at zero.
    _, gradient = pull_back((1.0, -form.solve(inner, factor, by_states), by_hessian))
    objective = value + factor.log_determinant / 2 - mode.size * math.log(2 * math.pi) / 2
    verdicts = jnp.array([jnp.where(search.settled, objective, jnp.nan), mistaken], dtype=float)
    return jnp.append(gradient, verdicts), mode + search.step, packed


def conditionals(
    data: Density, unconstrained: Array, starts: Array, values: Array
) -> tuple[Array, ...]:
    """For a batch of parameters, each with its own survey values, and with no gradient.

    Whether each mode was found; the mode; the covariances within each year's panels.
    """

    def one(unconstrained: Array, start: Array, value: Array) -> tuple[Array, ...]:
        search = _find_mode(banded, data.with_values(value), unconstrained, start)
        return (
            search.settled,
            search.states + search.step,
            banded.covariances(search.factor)[0].within,
        )

    return jax.vmap(one)(unconstrained, starts, values)
