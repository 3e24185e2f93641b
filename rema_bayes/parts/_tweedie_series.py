"""The Poisson counts behind a Tweedie: their draws, and the sum over them with its derivatives."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array, Numbers

_TERMS = 40
Order = tuple[int, int]  # times differentiated: by the log of the centre, and by the shape


def log_series(log_centre: Array, shape: Array) -> Array:
    """Compute the log of the series in the Tweedie density, which has a term for each count.

    The terms form a bell that peaks near the Poisson count `exp(log_centre)`, and `shape` is that
    of each gamma variable. The result has the derivatives that Laplace and NUTS take. Asking for a
    higher one raises a KeyError.
    """
    table = _tabulate_derivatives(*jax.lax.stop_gradient((log_centre, shape)))
    return _derivative((0, 0), log_centre, shape, table)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: Order, log_centre: Array, shape: Array, table: dict[Order, Array]) -> Array:
    """Look up one derivative of the series, in a way that JAX differentiates by the same table."""
    return table[order]


@partial(_derivative.defjvp, symbolic_zeros=True)
def _look_up_slope(order: Order, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    higher = (order[0] + 1, order[1]), (order[0], order[1] + 1)
    return _derivative(order, *primals), sum(
        _derivative(next_order, *primals) * tangent
        for next_order, tangent in zip(higher, tangents, strict=False)
        if not isinstance(tangent, SymbolicZero)
    )


def _choose_counts(centre: Array, shape: Array) -> tuple[Array, Array]:
    """Choose the counts at which to sum, in a new first axis, and give the stride between them.

    A wide bell is summed at every few counts. By Poisson's summation formula the error falls as
    exp(-2 (pi * width / stride)²), which is under 1e-10 at the strides used.
    """
    width = jnp.sqrt(centre / (1 + shape))
    first = jnp.maximum(jnp.floor(centre - 7 * width), 1.0)
    stride = jnp.ceil((centre + 7 * width + 7 - first) / (_TERMS - 1))
    return first + stride * jnp.arange(_TERMS).reshape(-1, *[1] * centre.ndim), stride


def _tabulate_derivatives(log_centre: Array, shape: Array) -> dict[Order, Array]:
    """Tabulate the log of the series and its derivatives, by order of differentiation.

    The derivatives are cumulants of the count, so one set of terms gives them all. Automatic
    differentiation would sum the terms again for each.
    """
    centre, steepness = jnp.exp(log_centre), 1 + shape
    count, stride = _choose_counts(centre, shape)
    distance = deviance(count, log_centre)
    (log_factor, factor), slopes = jax.jvp(stirling_factor, (count * shape,), (count,))
    # The first term is the largest when the centre is below one, and may be far from 1.
    largest = -steepness * deviance(jnp.maximum(centre, 1.0), log_centre)
    size = jnp.exp(-steepness * distance - largest - stirling_error(count) + log_factor)
    terms = size * factor
    by_shape = terms * (slopes[0] - distance) + size * slopes[1]
    # The extra axis stops XLA from writing these over an input, which it would do unvectorised.
    terms, by_shape = (jax.lax.optimization_barrier(a[None])[0] for a in (terms, by_shape))
    total, excess = terms.sum(axis=0), count - centre
    mean, second, third = ((terms * excess**n).sum(axis=0) / total for n in (1, 2, 3))
    tilt, tilt_first, tilt_second = ((by_shape * excess**n).sum(axis=0) / total for n in (0, 1, 2))
    variance, covariance = second - mean**2, tilt_first - mean * tilt
    skew = third - 3 * mean * variance - mean**3
    coskew = tilt_second - second * tilt - 2 * mean * covariance
    return {
        (0, 0): largest + jnp.log(stride * total),
        (1, 0): steepness * mean,
        (2, 0): steepness**2 * variance - steepness * centre,
        (3, 0): steepness**3 * skew - steepness * centre,
        (0, 1): tilt,
        (1, 1): steepness * covariance + mean,
        (2, 1): steepness**2 * coskew + 2 * steepness * variance - centre,
    }


_SHIFT = 8
_SMALL_RATE, _SMALL_COUNTS = 10.0, 64


def log1p(x: Array) -> Array:
    """Compute log(1 + x) quickly, for finite x above -1.

    XLA's own takes one number at a time, and would be most of a Tweedie's cost. With `scale` the
    nearest power of two, (1 + x) / scale is near 1, where atanh's series is short.
    """
    if jnp.result_type(x) != jnp.float64:  # as under plain NumPyro, by default
        return jnp.log1p(x)
    bits = jax.lax.bitcast_convert_type(1 + x, jnp.uint64)
    exponent = (bits + (1 << 51)) >> 52
    scale = jax.lax.bitcast_convert_type(exponent << 52, jnp.float64)
    ratio = (x + (1 - scale)) / (x + (1 + scale))
    square, series = ratio**2, jnp.zeros(())
    for power in range(21, 0, -2):
        series = 2 / power + square * series
    return (exponent.astype(jnp.int32) - 1023) * math.log(2) + ratio * series


def deviance(count: Array, log_rate: Array) -> Array:
    """Compute count * log(count / rate) + rate - count, without subtracting large numbers."""
    rate = jnp.exp(log_rate)
    return count * log1p((count - rate) / rate) - (count - rate)


def _stirling_series(x: Array) -> Array:
    """Approximate log(x!) less Stirling's formula for it, to within 1e-11 from x = 8."""
    inverse = 1 / x
    square = inverse**2
    return (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) * inverse


def stirling_error(count: Array) -> Array:
    """Compute log(count!) less Stirling's formula for it, for whole numbers from 1."""
    error = _stirling_series(count)
    for n in range(1, _SHIFT):
        exact = math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2
        error = jnp.where(count == n, exact, error)
    return error


def stirling_factor(x: Array) -> tuple[Array, Numbers]:
    """Compute Stirling's formula for x! divided by x!, smoothly for all x > 0.

    The result is a pair, and the ratio is `exp(first) * second`.
    """
    inverse = 1 / (x + _SHIFT)
    error = _stirling_series(x + _SHIFT)
    product = math.prod(1 - step * inverse for step in range(1, _SHIFT))
    return _SHIFT - error - (x + 0.5) * log1p(_SHIFT / x), product


def sample_poisson(key: Array, rate: Array) -> Array:
    """Draw Poisson counts exactly, at any rate.

    JAX's own sampler works in single precision, which fails at large rates.
    """
    small_key, large_key = jax.random.split(key)
    is_large = (rate >= _SMALL_RATE) & jnp.isfinite(rate)
    small = _sample_by_inversion(small_key, jnp.where(is_large, 1.0, rate))
    return jnp.where(
        is_large, _sample_by_rejection(large_key, jnp.where(is_large, rate, 1e3)), small
    )


def _sample_by_inversion(key: Array, rate: Array) -> Array:
    """Draw Poisson counts at small rates, by inverting the distribution function."""

    def take(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, chance, drawn = state
        return left - chance, chance * rate / (count + 1), drawn + (left > chance)

    start = (jax.random.uniform(key, rate.shape), jnp.exp(-rate), jnp.zeros_like(rate))
    return jax.lax.fori_loop(0, _SMALL_COUNTS, take, start)[2]


def _sample_by_rejection(key: Array, rate: Array) -> Array:
    """Draw Poisson counts at large rates, by transformed rejection.

    The method is from Hörmann (1993), Insurance: Mathematics and Economics 12.
    """
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    envelope = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, drawn = state
        key, fresh = jax.random.split(key)
        position, height = jax.random.uniform(fresh, (2, *rate.shape))
        inset = 0.5 - jnp.abs(position - 0.5)
        count = jnp.floor((2 * a / inset + b) * (position - 0.5) + rate + 0.43)
        chance = jnp.exp(-stirling_error(count) - deviance(count, jnp.log(rate)))
        chance = jnp.where(count == 0, jnp.exp(-rate), chance / jnp.sqrt(2 * math.pi * count))
        accepted = (count >= 0) & (height * envelope / (a / inset**2 + b) <= chance)
        return key, jnp.where((drawn < 0) & accepted, count, drawn)

    start: tuple[Array, Array] = (key, jnp.full_like(rate, -1.0))
    return jax.lax.while_loop(lambda state: (state[1] < 0).any(), attempt, start)[1]
