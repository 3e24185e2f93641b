"""The sum over Poisson counts in the Tweedie density, and its derivatives from the same terms."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._program_data import Array
from ._poisson import deviance, stirling_error, stirling_factor

_TERMS = 40
Order = tuple[int, int]  # of differentiation: by the log of the centre, and by the shape


def log_series(log_centre: Array, shape: Array) -> Array:
    """The log of a bell of terms, one for each Poisson count, that peaks near `exp(log_centre)`.

    It has the derivatives that Laplace and NUTS take. Asking for a higher one raises a KeyError.
    """
    table = _derivatives(*jax.lax.stop_gradient((log_centre, shape)))
    return _derivative((0, 0), log_centre, shape, table)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: Order, log_centre: Array, shape: Array, table: dict[Order, Array]) -> Array:
    return table[order]


@partial(_derivative.defjvp, symbolic_zeros=True)
def _look_up_slope(order: Order, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    higher = (order[0] + 1, order[1]), (order[0], order[1] + 1)
    return _derivative(order, *primals), sum(
        _derivative(own, *primals) * tangent
        for own, tangent in zip(higher, tangents, strict=False)
        if not isinstance(tangent, SymbolicZero)
    )


def _counts(centre: Array, shape: Array) -> tuple[Array, Array]:
    """The counts at which to sum, in a new first axis, and their stride.

    A wide bell is summed at every few counts. By Poisson's summation formula the error falls as
    exp(-2 (pi * width / stride)²), which is under 1e-10 at the strides used.
    """
    width = jnp.sqrt(centre / (1 + shape))
    first = jnp.maximum(jnp.floor(centre - 7 * width), 1.0)
    stride = jnp.ceil((centre + 7 * width + 7 - first) / (_TERMS - 1))
    return first + stride * jnp.arange(_TERMS).reshape(-1, *[1] * centre.ndim), stride


def _derivatives(log_centre: Array, shape: Array) -> dict[Order, Array]:
    """They are cumulants of the count. Automatic differentiation would sum the terms for each."""
    centre, steepness = jnp.exp(log_centre), 1 + shape
    count, stride = _counts(centre, shape)
    distance = deviance(count, log_centre)
    (log_factor, factor), slopes = jax.jvp(stirling_factor, (count * shape,), (count,))
    # The first term is the largest when the centre is below one, and may be far from 1.
    largest = -steepness * deviance(jnp.maximum(centre, 1.0), log_centre)
    size = jnp.exp(-steepness * distance - largest - stirling_error(count) + log_factor)
    terms = size * factor
    by_shape = terms * (slopes[0] - distance) + size * slopes[1]
    # Given a shape of their own, XLA cannot write them over an input, which it does unvectorised.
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
