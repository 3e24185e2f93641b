"""Sampling a small spatial model's posterior, whitened about its Laplace fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from .._base.arrays import Array, scan
from .._engine.compiled import bind
from .._engine.draws import Draws
from .._engine.sampling import named_statistics, transitions
from ._biomass import Biomass
from ._glmm import Data, Timing, at_hauls, by_block, catches, fields, negative_log_joint
from ._marginal import Marginal, made_positive


class GaussianHauls(NamedTuple):
    """A Gaussian stand-in for the hauls' likelihood, as quadratic and linear terms by block.

    In the shapes below, the states are those of one block.
    """

    within: Array  # (block, state, state): the curvature
    pull: Array  # (block, state): the linear term, where all slopes are zero
    by_slopes: Array  # (block, state, slope): how the slopes change the pull


def _eliminate_block(information: Array, pull: Array, step: Array) -> tuple[tuple, tuple]:
    """Eliminate one block of states from the Gaussian, leaving its terms to its parent.

    Parameters
    ----------
    information : (state, state)
        The block's precision from the hauls, and from any blocks already eliminated.
    pull : (state,)
        The linear term that goes with `information`.
    step : (state, state)
        The precision of the block's difference from its parent.

    Returns
    -------
    passed
        The information and the pull that the block passes to its parent.
    kept
        The arguments with which `_given_parent` finds the block once its parent is known.
    """
    lower = jnp.linalg.cholesky(information + step)
    solved = solve_triangular(lower, jnp.c_[pull, step], lower=True)
    half_mean, link = solved[:, 0], solved[:, 1:]
    return (step - link.T @ link, link.T @ half_mean), (lower, link, half_mean)


def _given_parent(parent: Array, lower: Array, link: Array, half_mean: Array) -> Array:
    """Compute a block's mean given its parent, or a draw if `half_mean` has noise added."""
    return solve_triangular(lower, half_mean + link @ parent, lower=True, trans=1)


def _log_jacobian(lowers: Array) -> Array:
    """Compute the log Jacobian from scores to states, given the precisions' Cholesky factors."""
    return -jnp.log(jnp.diagonal(lowers, axis1=-2, axis2=-1)).sum()


def _unwhiten_walking(
    timing: Timing, precisions: tuple[Array, ...], within: Array, pull: Array, noise: Array
) -> tuple[Array, Array]:
    """Turn standard normal scores into states where the fields walk, with the log Jacobian.

    `precisions` are the fields', `within` and `pull` are as in `GaussianHauls`, and `noise`
    (state,) holds the scores.
    """
    first, step = (block_diag(*precision) for precision in precisions)

    def forward(passed: tuple[Array, ...], block: tuple[Array, ...]) -> tuple[tuple, tuple]:
        return _eliminate_block(block[0] + passed[0], block[1] + passed[1], step * block[2])

    def backward(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        states = _given_parent(later, *block)
        return states, states

    zero, stiffness = jnp.zeros_like(pull[0]), jnp.append(1 / timing.gaps, 0.0)
    lowers, links, half_means = scan(forward, (first, zero), (within, pull, stiffness))[1]
    blocks = (lowers, links, half_means + noise.reshape(half_means.shape))
    return scan(backward, zero, blocks, reverse=True)[1].ravel(), _log_jacobian(lowers)


def _unwhiten_independent(
    timing: Timing, precisions: tuple[Array, ...], within: Array, pull: Array, noise: Array
) -> tuple[Array, Array]:
    """Turn standard normal scores into states where the fields do not walk, with the log Jacobian.

    The arguments are those of `_unwhiten_walking`.
    """
    lasting, yearly, of_levels = precisions
    step, (of_blocks, of_shared) = block_diag(*yearly), jnp.split(noise, [pull.size])
    passed, (lowers, links, half_means) = jax.lax.map(
        lambda b: _eliminate_block(b[0], b[1], step), (within, pull)
    )
    to_levels = jnp.repeat(timing.levels, len(step) // 2, axis=1)
    to_parents = jnp.concatenate([jnp.eye(len(step)) + 0 * within, to_levels], axis=2)
    information = jnp.einsum("tia,tij,tjb->ab", to_parents, passed[0], to_parents)
    lower = jnp.linalg.cholesky(block_diag(*lasting, of_levels) + information)
    half = solve_triangular(lower, jnp.einsum("tia,ti->a", to_parents, passed[1]), lower=True)
    shared = solve_triangular(lower, half + of_shared, lower=True, trans=1)
    each = (to_parents @ shared, lowers, links, half_means + of_blocks.reshape(half_means.shape))
    blocks = jax.lax.map(lambda block: _given_parent(*block), each)
    return jnp.append(blocks, shared), _log_jacobian(lowers) + _log_jacobian(lower)


def advance(data: Data, centre: Array, root: Array, *arrays: Array) -> tuple[Array, ...]:
    """Advance one chain by a run of NUTS transitions, on standardised parameters and states.

    Parameters
    ----------
    data
        The model's arrays.
    centre : (slot,)
        The unconstrained parameters at which their scores are zero.
    root : (slot, slot)
        The matrix that turns their scores into deviations from `centre`.
    *arrays
        The fields of a `GaussianHauls`, and then the chain's arguments to `transitions`.
    """
    hauls = GaussianHauls(*arrays[: len(GaussianHauls._fields)])
    chain = arrays[len(GaussianHauls._fields) :]

    def unwhiten(position: Array) -> tuple[Array, ...]:
        scores, noise = jnp.split(position, [len(centre)])
        unconstrained = centre + jnp.sum(root * scores, axis=1)
        pull = hauls.pull + hauls.by_slopes @ unconstrained[data.slots.slopes.ravel()]
        precisions = fields(data, unconstrained).precisions()[0]
        form = _unwhiten_walking if data.timing.levels is None else _unwhiten_independent
        return unconstrained, *form(data.timing, precisions, hauls.within, pull, noise)

    def energy(position: Array) -> Array:
        unconstrained, states, log_jacobian = unwhiten(position)
        idle = jnp.where(data.parameters.free, 0.0, position[: len(centre)])
        return negative_log_joint(states, unconstrained, data) - log_jacobian + jnp.sum(idle**2) / 2

    def record(position: Array, _gradient: Array) -> tuple[Array, ...]:
        """Give what is kept of a draw, in the order that `collect_draws` takes it."""
        unconstrained, states, _ = unwhiten(position)
        new_year = jnp.linalg.cholesky(fields(data, unconstrained).yearly.sum(axis=0))
        expected = catches(data, unconstrained, at_hauls(data, unconstrained, states))
        log_density = by_block(states, data.timing, len(data.knots)).sum(axis=1)
        return unconstrained, log_density, new_year, expected.log_prob(data.catch)

    return transitions(energy, record, *chain)


def whitened_kernel(
    data: Data, unconstrained: np.ndarray, mode: np.ndarray
) -> Callable[..., tuple[np.ndarray, ...]]:
    """Make the function that advances a chain, with the fields standardised about a Laplace fit.

    `unconstrained` (slot,) and `mode` (state,) are that fit's parameters and states.
    """
    hauls, stretch = _approximate_hauls(data, unconstrained, mode), bind(advance, data)

    def kernel(centre: np.ndarray, root: np.ndarray, *chain: np.ndarray) -> tuple[np.ndarray, ...]:
        return stretch(centre, root, *hauls, *chain)

    return kernel


def collect_draws(
    biomass: Biomass,
    to_values: Callable[[np.ndarray], np.ndarray],
    seed: int,
    statistics: np.ndarray,
    unconstrained: np.ndarray,
    *records: np.ndarray,
) -> Draws:
    """Turn what the chains recorded into draws of the parameters and of each area's biomass.

    Parameters
    ----------
    biomass
        The conversion of the fields into biomass.
    to_values
        Turns unconstrained parameters into the values that are reported.
    seed
        The seed for filling in the years that have no block.
    statistics
        The sampler's statistics of each draw.
    unconstrained : (chain, draw, slot)
        The parameters.
    *records
        Three arrays that start with (chain, draw): log density (block, knot), the Cholesky factor
        (knot, knot) of the covariance of what is new in a year, and each haul's log likelihood.
    """
    (fields, roots, pointwise), random = records, np.random.default_rng(seed)
    log_biomass = [
        [
            biomass.of_draw(biomass.fill_years(field, root, random), parameters)
            for field, root, parameters in zip(*chain, strict=True)
        ]
        for chain in zip(fields, roots, unconstrained, strict=True)
    ]
    values = to_values(unconstrained)
    return Draws(values, np.array(log_biomass), named_statistics(statistics), pointwise)


def _approximate_hauls(data: Data, unconstrained: np.ndarray, mode: np.ndarray) -> GaussianHauls:
    """Expand the hauls' log likelihood to second order in the states, about a Laplace fit.

    Any negative curvature in a haul's negative log likelihood is set to zero.
    """
    marginal, slots, step = Marginal(data), data.slots.slopes.ravel(), 1e-5
    _, gradient, curvature = marginal.hauls(unconstrained, mode)
    within = np.array(list(marginal.within(made_positive(curvature))))

    def by_block(states: np.ndarray) -> np.ndarray:
        return states[: within[..., 0].size].reshape(len(within), -1)

    by_slopes = np.zeros((*within.shape[:2], len(slots)))
    for at, move in enumerate(step * np.eye(len(unconstrained))[slots]):
        moved = marginal.hauls(unconstrained + move, mode)[1]
        by_slopes[..., at] = by_block(gradient - moved) / step
    pull = (within @ by_block(mode)[..., None])[..., 0] - by_block(gradient)
    return GaussianHauls(within, pull - by_slopes @ unconstrained[slots], by_slopes)
