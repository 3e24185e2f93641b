"""Poisson probabilities and draws that keep their precision at means of many millions."""

import math

import jax
import jax.numpy as jnp

from .._program_data import Array

_SHIFT = 8
_SMALL_RATE, _SMALL_COUNTS = 10.0, 64


def log1p(x: Array) -> Array:
    """For finite x above -1. XLA's own takes one number at a time, and is most of a Tweedie's cost.

    With `scale` the nearest power of two, (1 + x) / scale is near 1, where atanh's series is short.
    """
    if jnp.result_type(x) != jnp.float64:  # as under plain NumPyro, by default
        return jnp.log1p(x)
    bits = jax.lax.bitcast_convert_type(1 + x, jnp.uint64)
    exponent = (bits + (1 << 51)) >> 52
    scale = jax.lax.bitcast_convert_type(exponent << 52, jnp.float64)
    ratio = (x + (1 - scale)) / (x + (1 + scale))
    square, series = ratio**2, 0.0
    for power in range(21, 0, -2):
        series = 2 / power + square * series
    return (exponent.astype(jnp.int32) - 1023) * math.log(2) + ratio * series


def deviance(count: Array, log_rate: Array) -> Array:
    """count * log(count / rate) + rate - count, without subtracting large numbers."""
    rate = jnp.exp(log_rate)
    return count * log1p((count - rate) / rate) - (count - rate)


def _stirling_series(x: Array) -> Array:
    """log(x!) less Stirling's formula for it. Good to 1e-11 from x = 8."""
    inverse = 1 / x
    square = inverse**2
    return (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) * inverse


def stirling_error(count: Array) -> Array:
    """log(count!) less Stirling's formula for it, for whole numbers from 1."""
    error = _stirling_series(count)
    for n in range(1, _SHIFT):
        exact = math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2
        error = jnp.where(count == n, exact, error)
    return error


def stirling_factor(x: Array) -> tuple[Array, Array]:
    """Stirling's formula for x!, over x!, as `exp(first) * second`. Smooth for all x > 0."""
    inverse = 1 / (x + _SHIFT)
    error = _stirling_series(x + _SHIFT)
    product = math.prod(1 - step * inverse for step in range(1, _SHIFT))
    return _SHIFT - error - (x + 0.5) * log1p(_SHIFT / x), product


def sample_poisson(key: Array, rate: Array) -> Array:
    """Exact draws. JAX's own sampler works in single precision, which fails at large rates."""
    small_key, large_key = jax.random.split(key)
    is_large = (rate >= _SMALL_RATE) & jnp.isfinite(rate)
    small = _by_inversion(small_key, jnp.where(is_large, 1.0, rate))
    return jnp.where(is_large, _by_rejection(large_key, jnp.where(is_large, rate, 1e3)), small)


def _by_inversion(key: Array, rate: Array) -> Array:
    def take(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, chance, drawn = state
        return left - chance, chance * rate / (count + 1), drawn + (left > chance)

    start = (jax.random.uniform(key, rate.shape), jnp.exp(-rate), jnp.zeros_like(rate))
    return jax.lax.fori_loop(0, _SMALL_COUNTS, take, start)[2]


def _by_rejection(key: Array, rate: Array) -> Array:
    """Transformed rejection (Hörmann 1993, Insurance: Mathematics and Economics 12)."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    envelope = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, drawn = state
        key, own = jax.random.split(key)
        position, height = jax.random.uniform(own, (2, *rate.shape))
        inset = 0.5 - jnp.abs(position - 0.5)
        count = jnp.floor((2 * a / inset + b) * (position - 0.5) + rate + 0.43)
        chance = jnp.exp(-stirling_error(count) - deviance(count, jnp.log(rate)))
        chance = jnp.where(count == 0, jnp.exp(-rate), chance / jnp.sqrt(2 * math.pi * count))
        accepted = (count >= 0) & (height * envelope / (a / inset**2 + b) <= chance)
        return key, jnp.where((drawn < 0) & accepted, count, drawn)

    start = (key, jnp.full_like(rate, -1.0))
    return jax.lax.while_loop(lambda state: (state[1] < 0).any(), attempt, start)[1]
