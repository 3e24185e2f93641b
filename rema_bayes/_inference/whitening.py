"""A change of variables under which the posterior is close to a standard normal.

Given the parameters, the states are nearly Gaussian with a precision that is tridiagonal in time.
The sampler moves their standardised form. The Jacobian is included, so the posterior is exact
however rough the approximation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .data import Array, Data
from .density import likelihoods, negative_log_joint, row_log_likelihood, terms_at
from .funnels import from_sampler
from .state_gaussians import CorrelatedWalks, IndependentWalks, Steps


class Expansion(NamedTuple):
    """Where the density is expanded, and how the parameters are standardised."""

    centre: Array  # (slot,) unconstrained parameters
    root: Array  # (slot, slot): a square root of their covariance, zero for constants
    anchor: Array  # (year, stratum): the states about which the density is expanded
    discount: Array  # (year, stratum): how much of a summed index's information each state keeps
    mode: Array  # (slot,): the unconstrained parameters that go with the anchor
    links: Array  # (link, stratum): slots of the parameters that move each stratum
    drift: Array  # (link, year, stratum): how they move a state apart from those summed with it


def _surveyed(data: Data, unconstrained: Array, anchor: Array) -> tuple[Array, Array]:
    """The slope and curvature, for each state, of all but the walk, when all states move as one."""

    def at_anchor(block: int) -> Array:
        return terms_at(data, unconstrained, anchor).surveys[block][0]

    def log_density(states: Array) -> Array:
        terms = terms_at(data, unconstrained, states)
        each = enumerate(likelihoods(data, terms))
        quick = [own.approximation(partial(at_anchor, block)) for block, own in each]
        return terms.other + jnp.sum(data.rows.weight * row_log_likelihood(data, quick))

    slope, bend = jax.jvp(jax.grad(log_density), (anchor,), (jnp.ones_like(anchor),))
    return slope, jnp.maximum(-bend, 1e-12)


def _steps(data: Data, unconstrained: Array, anchor: Array) -> Steps:
    def with_last_year(array: Array) -> Array:
        return jnp.concatenate([array, jnp.zeros((1, *array.shape[1:]))])

    terms = terms_at(data, unconstrained, anchor)
    offset, precision = (
        terms.step_mean,
        with_last_year((terms.step_precision.T * data.step_weight).T),
    )
    if not data.has_feedback:
        return Steps(None, with_last_year(offset), precision)
    _, feedback = jax.jvp(
        lambda states: terms_at(data, unconstrained, states).step_mean,
        (anchor,),
        (jnp.ones_like(anchor),),
    )
    offset -= feedback * anchor[:-1]
    return Steps(1 + with_last_year(feedback), with_last_year(offset), precision)


def _aim(expansion: Expansion, unconstrained: Array) -> Array:
    """The anchor, with the movement that is lost by splitting an index between its strata."""
    moved = unconstrained - expansion.mode
    # The drift is a slope at the mode, and states level off as a variance nears zero.
    moved *= jax.lax.rsqrt(1 + moved**2)
    return expansion.anchor + jnp.sum(moved[expansion.links][:, None] * expansion.drift, 0)


def moved_parameters(expansion: Expansion, position: Array) -> Array:
    return expansion.centre + jnp.sum(expansion.root * position[: len(expansion.centre)], axis=1)


def gaussian_at(
    data: Data, expansion: Expansion, position: Array
) -> tuple[Array, Array, IndependentWalks | CorrelatedWalks]:
    """The unconstrained parameters at a position, their log Jacobian, and the states' Gaussian."""
    moved = moved_parameters(expansion, position)
    unconstrained, log_jacobian = from_sampler(data, expansion.mode, moved)
    slope, precision = _surveyed(data, unconstrained, expansion.anchor)
    pull, steps = (
        slope + precision * _aim(expansion, unconstrained),
        _steps(data, unconstrained, expansion.anchor),
    )
    form = CorrelatedWalks if data.has_correlated_steps else IndependentWalks
    return unconstrained, log_jacobian, form.of(precision, pull, expansion.discount, steps)


def unwhiten(data: Data, expansion: Expansion, position: Array) -> tuple[Array, Array, Array]:
    """The unconstrained parameters and states at a position, and the log of the Jacobian."""
    unconstrained, log_jacobian, gaussian = gaussian_at(data, expansion, position)
    states = gaussian.mean + gaussian.deviation(position[len(expansion.centre) :])
    return unconstrained, states, log_jacobian + gaussian.log_jacobian()


def potential(data: Data, expansion: Expansion, position: Array) -> Array:
    unconstrained, states, log_jacobian = unwhiten(data, expansion, position)
    idle = jnp.where(data.parameters.free, 0.0, position[: len(expansion.centre)])
    return negative_log_joint(states, unconstrained, data) - log_jacobian + jnp.sum(idle**2) / 2
