"""The Hessian of the states in banded form: tridiagonal in time, with small dense panels.

It is held as the curvature within each period, plus the precision of the step from each state to
the next period's. Keeping the two apart loses no digits when a step's SD near zero makes that
precision huge.

Throughout, `times` multiplies the true Hessian by an array (period, series), and gives an array of
the same shape.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Numbers, scan
from .problem import Density

_UNROLLED_UP_TO = 4
_ROUNDING = 1e-9


class Hessian(NamedTuple):
    """The states' Hessian, as the curvature within periods and the precision of the steps."""

    within: Array  # (period, panel, member, member)
    step_precision: Array  # (period, panel, member), and zero in the last period


class Factor(NamedTuple):
    """A factorisation of the Hessian, made by eliminating the periods from first to last."""

    # (period, panel, member, member): the inverse of each period's pivot, which is the covariance
    # of its states given the next period's.
    inverses: Array
    step_precision: Array  # (period, panel, member)
    log_determinant: Array  # NaN unless the Hessian is positive definite


def to_panels(data: Density, states: Array) -> Array:
    """Rearrange (..., series) as (..., panel, member), with zeros as padding."""
    if data.panels.shape[1] == 1:
        return states[..., None]
    return jnp.pad(states, [(0, 0)] * (states.ndim - 1) + [(0, 1)])[..., data.panels]


def from_panels(data: Density, panels: Array) -> Array:
    """Rearrange (..., panel, member) as (..., series), without the padding."""
    if data.panels.shape[1] == 1:
        return panels[..., 0]
    return panels.reshape(*panels.shape[:-2], -1)[..., data.panel_place]


def probe_hessian(data: Density, times: Callable[[Array], Array]) -> Hessian:
    """Find the Hessian from a few of its products with vectors, however many states there are.

    Moving one member in all periods changes no step, so shows the curvature within periods. Moving
    every third period shows the precision of the steps to the periods on either side. The padding
    of a panel is given a curvature of one.
    """
    periods, series = data.shape
    width = data.panels.shape[1]
    phase = jnp.arange(periods)[:, None] % 3
    members = [data.panel_place % width == member for member in range(width)]
    probes = [
        jnp.broadcast_to(probe, (periods, series)) for probe in (*members, phase == 0, phase == 1)
    ]
    products = to_panels(data, jax.vmap(times)(jnp.stack(probes).astype(float)))
    padding = (data.panels == series)[..., None] * jnp.eye(width)
    phase = phase[:-1, :, None]
    first, second = products[-2], products[-1]
    step_precision = -jnp.where(
        phase == 0, first[1:], jnp.where(phase == 1, second[1:], first[:-1])
    )
    return Hessian(
        jnp.moveaxis(products[:width], 0, -1) + padding,
        jnp.pad(step_precision, [(0, 1), (0, 0), (0, 0)]),
    )


def is_mistaken(data: Density, hessian: Hessian, times: Callable[[Array], Array]) -> Array:
    """Say whether the true Hessian has links that this form cannot hold, as between panels.

    The test is one more product with a vector. That vector hardly changes across a step of high
    precision, whose rounding error would otherwise hide such links.
    """
    level, *changes = np.random.default_rng(0).uniform(-1, 1, data.shape)
    stiffness = jax.lax.stop_gradient(jnp.abs(from_panels(data, hessian.step_precision)[:-1]))
    later = jnp.cumsum(np.reshape(changes, stiffness.shape) / (1 + stiffness), axis=0)
    vector = level + jnp.pad(later, [(1, 0), (0, 0)])
    panels = to_panels(data, vector)
    pull = hessian.step_precision * (jnp.roll(panels, -1, axis=0) - panels)
    product = _apply(hessian.within, panels) - pull + jnp.roll(pull, 1, axis=0)
    size = 1 + jnp.abs(hessian.within).sum(axis=-1)
    return (jnp.abs(product - to_panels(data, times(vector))) > _ROUNDING * size).any()


def _product(left: Array, right: Array) -> Array:
    """Multiply the matrices in the last two axes of two arrays."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def _apply(matrix: Array, vector: Array) -> Array:
    """Multiply matrices (..., row, column) by vectors (..., column)."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def _invert(matrices: Array) -> tuple[Array, Array]:
    """Invert small symmetric matrices by sweeping, since a call to LAPACK costs more at this size.

    Parameters
    ----------
    matrices : (panel, member, member)
        One matrix for each panel.

    Returns
    -------
    inverses : (panel, member, member)
        Their inverses.
    pivots : (member, panel)
        The pivots, whose product over members is each matrix's determinant.
    """
    width = matrices.shape[-1]

    def sweep(swept: Array, at: Array | int) -> tuple[Array, Array]:
        chosen = jnp.arange(width) == at
        pivot = swept[:, at, at]
        column = jnp.where(chosen, -1.0, swept[:, at])
        update = column[:, :, None] * column[:, None, :] / pivot[:, None, None]
        return jnp.where(chosen[:, None] | chosen, 0.0, swept) - update, pivot

    if width > _UNROLLED_UP_TO:
        matrices, pivots = scan(sweep, matrices, jnp.arange(width))
        return -matrices, pivots
    each_pivot = []
    for at in range(width):
        matrices, pivot = sweep(matrices, at)
        each_pivot.append(pivot)
    return -matrices, jnp.stack(each_pivot)


def factorise(data: Density, hessian: Hessian, damping: Numbers = 0.0) -> Factor:
    """Factorise the Hessian, with `damping` added to its diagonal."""
    identity = jnp.eye(hessian.within.shape[-1])

    def eliminate(inherited: Array, period: Hessian) -> tuple[Array, tuple[Array, Array]]:
        information = period.within + inherited + damping * identity
        inverse, pivots = _invert(information + period.step_precision[..., None] * identity)
        passed = period.step_precision[..., None] * _product(inverse, information)
        return (passed + passed.mT) / 2, (inverse, pivots)

    _, (inverses, pivots) = scan(eliminate, jnp.zeros_like(hessian.within[0]), hessian)
    return Factor(inverses, hessian.step_precision, jnp.log(pivots).sum())


def blank_factor(data: Density) -> Factor:
    """Make a placeholder with the shapes that `factorise` gives, for the start of a loop."""
    shape = (data.shape[0], *data.panels.shape)
    return Factor(jnp.zeros((*shape, shape[-1])), jnp.zeros(shape), jnp.zeros(()))


def solve(data: Density, factor: Factor, states: Array) -> Array:
    """Multiply `states` (period, series) by the inverse of the factorised Hessian."""

    def forward(passed: Array, period: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, step_precision, right_side = period
        partial = _apply(inverse, right_side + passed)
        return step_precision * partial, partial

    def backward(later: Array, period: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, step_precision, partial = period
        solved = partial + _apply(inverse, step_precision * later)
        return solved, solved

    vector = to_panels(data, states)
    zero = jnp.zeros_like(vector[0])
    _, partial = scan(forward, zero, (*factor[:2], vector))
    return from_panels(data, scan(backward, zero, (*factor[:2], partial), reverse=True)[1])


def covariances(data: Density, factor: Factor) -> tuple[Hessian, tuple[Array, ...]]:
    """Find the covariances of the states that match each part of the Hessian.

    Parameters
    ----------
    data
        The density, whose panels give the shapes.
    factor
        The factorised Hessian.

    Returns
    -------
    Hessian
        The covariances within each period's panels (period, panel, member, member), and the
        variance of each step (period, panel, member). The last period has no step, so its entry
        means nothing.
    tuple of one array (period, panel, member, 2 * member + 1)
        All that `Conditional` needs: those covariances, the factor's inverses and the steps'
        precision, side by side in the last axis.
    """

    def backward(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, gain = period
        covariance = inverse + _product(_product(gain, later), gain.mT)
        return covariance, covariance

    gains = factor.inverses * factor.step_precision[..., None, :]
    start = jnp.zeros_like(gains[0])
    _, panels = scan(backward, start, (factor.inverses, gains), reverse=True)
    lag = jnp.eye(gains.shape[-1]) - gains
    steps = jnp.sum(_product(lag, jnp.roll(panels, -1, axis=0)) * lag, axis=-1)
    steps += jnp.diagonal(factor.inverses, axis1=-2, axis2=-1)
    packed = jnp.concatenate([panels, factor.inverses, factor.step_precision[..., None]], axis=-1)
    return Hessian(panels, steps), (packed,)
