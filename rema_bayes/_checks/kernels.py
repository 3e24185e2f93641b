"""Compiled functions that simulate surveys, and that judge a program's rows one at a time.

Rows are padded here. After the data, the functions that judge take the three arrays that
`ModelAtParameters.about_mode` gives: the `unconstrained` parameters (slot,), the states' `mode`
(year + effect row, stratum), and a `root` of their covariance (direction, year + effect row,
stratum).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, as_key
from .._engine.traced import for_each
from .._walk.data import Data, build_likelihoods, compute_row_log_likelihood, gather_log_means
from .._walk.terms import Terms

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def surveys(
    fixed: tuple[Data, Array, Array], keys: Array, unconstrained: Array, states: Array
) -> tuple[Array, Array]:
    """Simulate a value for every row, once for each draw of the parameters and states.

    Parameters
    ----------
    fixed
        The data, the order (row,) in which rows take their random numbers, and its inverse.
    keys : (draw, 2)
        One random key for each draw.
    unconstrained : (draw, slot)
        The parameters on the unconstrained scale.
    states : (draw, year + effect row, stratum)
        Log biomass in the padded years, then any random effects.

    Returns
    -------
    values, log_means : (draw, row)
        Each row's simulated value, and the log of its mean.
    """
    data, order, inverse = fixed

    def one(key: Array, unconstrained: Array, states: Array) -> tuple[Array, Array]:
        terms = data.compute_terms(unconstrained, states)
        of_blocks, drawn = build_likelihoods(data, terms), []
        each = zip(
            data.blocks, of_blocks, jax.random.split(as_key(key), len(of_blocks)), strict=True
        )
        for block, likelihood, fresh in each:
            in_order = (a[order[block.rows] - block.start] for a in likelihood.arguments())
            drawn.append(type(likelihood)(*in_order).sample(fresh))
        return jnp.concatenate(drawn)[inverse], gather_log_means(terms)

    return for_each(one, keys, unconstrained, states)


def _moments(data: Data, unconstrained: Array, mode: Array, root: Array) -> tuple[Array, Array]:
    """Compute the variance of each row's log mean, and its mean less its value at the mode."""

    def at(states: Array) -> Array:
        return gather_log_means(data.compute_terms(unconstrained, states))

    def along(direction: Array) -> tuple[Array, Array]:
        def slope(states: Array) -> Array:
            return jax.jvp(at, (states,), (direction,))[1]

        return jax.jvp(slope, (mode,), (direction,))

    slopes, bends = jax.vmap(along)(root)
    return (slopes**2).sum(axis=0), bends.sum(axis=0) / 2


def row_moments(data: Data, unconstrained: Array, mode: Array, root: Array) -> tuple[Array, ...]:
    """Compute the fields of `RowMoments`, which describe the Gaussian of each row's log mean."""
    terms = data.compute_terms(unconstrained, mode)
    most = max(map(len, terms.surveys))
    arguments = [
        jnp.pad(jnp.stack(survey), [(0, most - len(survey)), (0, 0)]) for survey in terms.surveys
    ]
    return (
        gather_log_means(terms),
        *_moments(data, unconstrained, mode, root),
        jnp.hstack(arguments),
    )


def _cavities(data: Data, terms: Terms, variance: Array) -> tuple[Array, Array]:
    """Compute the mean and variance of each row's log mean, given only the other rows.

    This Gaussian, the row's cavity, is found by taking the row's own pull out of the Gaussian given
    all rows. `variance` (row,) is that of the log mean given all rows.
    """

    def weighted(log_mean: Array) -> Array:
        moved = build_likelihoods(data, terms, log_mean)
        return jnp.sum(data.rows.weight * compute_row_log_likelihood(data, moved))

    log_mean = gather_log_means(terms)
    pull, bend = jax.jvp(jax.grad(weighted), (log_mean,), (jnp.ones_like(log_mean),))
    remaining = 1 + variance * bend
    # Nothing remains when the row is all that is known of its stratum.
    cavity = jnp.where(remaining > 1e-11, variance / remaining, jnp.nan)
    return log_mean - cavity * pull, cavity


def left_out(data: Data, unconstrained: Array, mode: Array, root: Array) -> tuple[Array, ...]:
    """Predict each row from all the other rows.

    It gives three arrays (row,): the predicted log of the value, the row's CV at that prediction,
    and the variance of the prediction.
    """
    terms = data.compute_terms(unconstrained, mode)
    centre, spread = _cavities(data, terms, _moments(data, unconstrained, mode, root)[0])
    predicted = build_likelihoods(data, terms, centre)
    centres, cvs = zip(
        *((prediction.log_centre, prediction.cv) for prediction in predicted), strict=True
    )
    return jnp.concatenate(centres), jnp.concatenate(cvs), spread


def predictive_densities(
    data: Data, unconstrained: Array, mode: Array, root: Array
) -> tuple[Array, Array]:
    """Compute each row's log density given the other rows, without and with its survey's weight.

    The likelihood is integrated over the row's cavity (see `_cavities`). The quadrature is centred
    where the row and its cavity meet, however narrow either is.
    """
    terms = data.compute_terms(unconstrained, mode)
    variance, offset = _moments(data, unconstrained, mode, root)
    centre, spread = _cavities(data, terms, variance)
    nodes = _NODES[:, None]
    points = gather_log_means(terms) + jnp.sqrt(variance) * nodes
    log_weights = jnp.log(_WEIGHTS[:, None] * jnp.sqrt(variance / spread / (2 * math.pi)))
    log_weights += nodes**2 / 2 - (points - centre - offset) ** 2 / (2 * spread)
    log_densities = compute_row_log_likelihood(data, build_likelihoods(data, terms, points))
    plain, weighted = (
        jax.nn.logsumexp(log_weights + w * log_densities, axis=0) for w in (1, data.rows.weight)
    )
    return plain, weighted


@functools.cache
def for_each_replicate(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Make a version of a kernel that runs over a batch, in which each has its own survey values.

    The new function takes the data, the values (replicate, row), and then the kernel's other
    arguments, each with a first axis of replicates.
    """

    def batched(data: Data, values: Array, *arguments: Array) -> Any:
        return for_each(
            lambda value, *row: kernel(data.with_values(value), *row), values, *arguments
        )

    batched.__qualname__ = f"{kernel.__qualname__} for each"  # compiled code is found by this name
    return batched
