"""A change of variables under which the posterior is close to a standard normal.

Given the parameters, each stratum's states are nearly Gaussian with a tridiagonal precision.
The sampler moves their standardised form. The Jacobian is included, so the posterior is exact
however rough the approximation.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.data import Array, Data
from .._core.model import assign, negative_log_joint


class Frame(NamedTuple):
    centre: Array  # (slot,) unconstrained parameters
    root: Array  # (slot, slot): a square root of their covariance, zero for constants
    anchor: Array  # (year, stratum): the states about which the density is expanded
    discount: Array  # (year, stratum): how much of a summed index's information each state keeps


def unwhiten(data: Data, frame: Frame, position: Array) -> tuple[Array, Array, Array]:
    """The unconstrained parameters and states at a position, and the log of the Jacobian."""
    scores, noise = jnp.split(position, [len(frame.centre)])
    unconstrained = frame.centre + jnp.sum(frame.root * scores, axis=1)
    rough = replace(
        data, blocks=tuple(b._replace(rough=b.likelihood == "tweedie") for b in data.blocks)
    )
    # Raising all states at once stretches no step, and splits a summed index by biomass shares.
    gradient, curvature = jax.jvp(
        lambda states: jax.grad(negative_log_joint)(states, unconstrained, rough),
        (frame.anchor,),
        (jnp.ones_like(frame.anchor),),
    )
    springs = jnp.append(data.step_weight, 0.0)[:, None] / assign(data, unconstrained)[0] ** 2

    def forward(passed: Array, year: Array) -> tuple[Array, Array]:
        own, spring = year[:3] + passed, year[3]
        for_mean, for_spread = own[1] + spring, own[2] + spring
        divisors = jnp.stack([for_mean, for_mean, for_spread])
        return spring * own / divisors, jnp.stack([own[0], for_mean, for_spread])

    def backward(later: Array, year: Array) -> tuple[Array, Array]:
        own = year[:2] + year[2:] * later
        return own, own[0] + own[1]

    curvature = jnp.maximum(curvature, 1e-12)
    years = jnp.stack([-gradient, curvature, curvature * frame.discount, springs], axis=1)
    _, found = jax.lax.scan(forward, jnp.zeros_like(years[0, :3]), years)
    pulls, for_mean, for_spread = found.swapaxes(0, 1)
    parts = [pulls / for_mean, noise.reshape(pulls.shape) / jnp.sqrt(for_spread)]
    years = jnp.stack([*parts, springs / for_mean, springs / for_spread], axis=1)
    _, shift = jax.lax.scan(backward, jnp.zeros_like(years[0, :2]), years, reverse=True)
    return unconstrained, frame.anchor + shift, -jnp.log(for_spread).sum() / 2


def potential(data: Data, frame: Frame, position: Array) -> Array:
    unconstrained, states, log_jacobian = unwhiten(data, frame, position)
    idle = jnp.where(data.parameters.free, 0.0, position[: len(frame.centre)])
    return negative_log_joint(states, unconstrained, data) - log_jacobian + jnp.sum(idle**2) / 2
