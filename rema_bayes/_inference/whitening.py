"""A change of variables under which the posterior is close to a standard normal.

Given the parameters, each stratum's states are nearly Gaussian with a tridiagonal precision.
The sampler moves their standardised form. The Jacobian is included, so the posterior is exact
however rough the approximation.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.data import Array, Data, RowParameters
from .._core.model import TRUSTED, assign, covered_cells, negative_log_joint, row_log_likelihood
from .recurrences import accumulate, information, previous


class Frame(NamedTuple):
    centre: Array  # (slot,) unconstrained parameters
    root: Array  # (slot, slot): a square root of their covariance, zero for constants
    anchor: Array  # (year, stratum): the states about which the density is expanded
    log_covered: Array  # (row,): the biomass that each row covers, at the anchor
    shares: Array  # (member, row): of that biomass
    discount: Array  # (year, stratum): how much of a summed index's information each state keeps
    mode: Array  # (slot,): the unconstrained parameters that go with the anchor
    links: Array  # (link, stratum): slots of the parameters that move each stratum
    drift: Array  # (link, year, stratum): how they move a state apart from those summed with it


def _surveyed(data: Data, frame: Frame, of_rows: RowParameters) -> tuple[Array, Array]:
    """The surveys' pull on each state at the anchor, and their precision, split by shares."""
    rough = replace(
        data, blocks=tuple(b._replace(rough=b.likelihood == "tweedie") for b in data.blocks)
    )
    log_mean = jnp.log(of_rows.q) + frame.log_covered
    pull, slope = jax.jvp(
        jax.grad(lambda at: jnp.sum(data.rows.weight * row_log_likelihood(rough, of_rows, at))),
        (log_mean,),
        (jnp.ones_like(log_mean),),
    )
    both = frame.shares[..., None] * jnp.stack([pull, -slope], axis=-1)
    cells = jnp.zeros((frame.anchor.size, 2)).at[covered_cells(data)].add(both, **TRUSTED)
    pull, precision = cells.T.reshape(2, *data.shape)
    return pull, jnp.maximum(precision, 1e-12)


def _aim(frame: Frame, unconstrained: Array) -> Array:
    """The anchor, with the movement that is lost by splitting an index between its strata."""
    moved = unconstrained - frame.mode
    # The drift is a slope at the mode, and states level off as a variance nears zero.
    moved *= jax.lax.rsqrt(1 + moved**2)
    return frame.anchor + jnp.sum(moved.at[frame.links].get(**TRUSTED)[:, None] * frame.drift, 0)


class Gaussian(NamedTuple):
    """Of the states given the parameters. Each year is drawn given the next."""

    mean: Array
    variance: Array  # given the next year
    gains: Array  # on the next year's deviation

    def deviation(self, noise: Array) -> Array:
        return accumulate(
            self.gains, noise.reshape(self.mean.shape) * jnp.sqrt(self.variance), True
        )

    def sd(self) -> Array:
        return jnp.sqrt(accumulate(self.gains**2, self.variance, True))


def unwhiten(data: Data, frame: Frame, position: Array) -> tuple[Array, Array, Array]:
    """The unconstrained parameters and states at a position, and the log of the Jacobian."""
    unconstrained, gaussian = gaussian_at(data, frame, position)
    states = gaussian.mean + gaussian.deviation(position[len(frame.centre) :])
    return unconstrained, states, jnp.log(gaussian.variance).sum() / 2


def gaussian_at(data: Data, frame: Frame, position: Array) -> tuple[Array, Gaussian]:
    scores = position[: len(frame.centre)]
    unconstrained = frame.centre + jnp.sum(frame.root * scores, axis=1)
    process_error, of_rows = assign(data, unconstrained)
    pull, precision = _surveyed(data, frame, of_rows)
    springs = jnp.append(data.step_weight, 0.0)[:, None] / process_error**2

    inverse = 1 / (information(precision, springs) + springs)
    gains = springs * inverse
    pulls = accumulate(previous(gains), pull + precision * _aim(frame, unconstrained), False)
    mean = accumulate(gains, pulls * inverse, True)

    variance = 1 / (information(precision * frame.discount, springs) + springs)
    return unconstrained, Gaussian(mean, variance, springs * variance)


def potential(data: Data, frame: Frame, position: Array) -> Array:
    unconstrained, states, log_jacobian = unwhiten(data, frame, position)
    idle = jnp.where(data.parameters.free, 0.0, position[: len(frame.centre)])
    return negative_log_joint(states, unconstrained, data) - log_jacobian + jnp.sum(idle**2) / 2
