"""Recursions through the years, whose derivatives are recursions of the same few operations.

JAX's own derivative of a scan stores and reloads every intermediate value, which costs more than
the arithmetic.
"""

from functools import partial

import jax
import jax.numpy as jnp

from .data import Array


def previous(years: Array, reverse: bool = False) -> Array:
    """Each year's predecessor in the recursion's direction, and zero for the first."""
    ends = (-1, 1, 0) if reverse else (1, -1, 0)
    return jax.lax.pad(years, 0.0, [ends] + [(0, 0, 0)] * (years.ndim - 1))


def _accumulate(gains: Array, own: Array, reverse: bool) -> Array:
    def step(before: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        total = year[1] + year[0] * before
        return total, total

    return jax.lax.scan(step, jnp.zeros(own.shape[1:]), (gains, own), reverse=reverse)[1]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def accumulate(gains: Array, own: Array, reverse: bool = False) -> Array:
    """Each year's total: its `own` value, plus its gain times the previous year's total."""
    return _accumulate(gains, own, reverse)


@accumulate.defjvp
def _accumulate_slope(reverse: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    totals = accumulate(*primals, reverse)
    moved = tangents[1] + tangents[0] * previous(totals, reverse)
    return totals, _accumulate(primals[0], moved, reverse)


@jax.custom_jvp
def information(own: Array, step_precision: Array) -> Array:
    """Each state's precision from its own year and those before, as a Kalman filter finds it."""

    def step(passed: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        total = year[0] + passed
        return year[1] * total / (year[1] + total), total

    return jax.lax.scan(step, jnp.zeros(own.shape[1:]), (own, step_precision))[1]


@information.defjvp
def _information_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    totals, step_precision = information(*primals), primals[1]
    inverse = 1 / (totals + step_precision)
    moved = tangents[0] + previous((totals * inverse) ** 2 * tangents[1])
    return totals, _accumulate(previous((step_precision * inverse) ** 2), moved, False)
