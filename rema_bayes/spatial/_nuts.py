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
    """The quadratic and linear terms that stand in for the hauls, by block."""

    within: Array
    pull: Array  # where all slopes are zero
    by_slopes: Array  # (block, state, slope): how the slopes change the pull


def _eliminated(information: Array, pull: Array, step: Array) -> tuple[tuple, tuple]:
    """What a block passes to its parent, and what gives the block once its parent is known."""
    lower = jnp.linalg.cholesky(information + step)
    solved = solve_triangular(lower, jnp.c_[pull, step], lower=True)
    half_mean, link = solved[:, 0], solved[:, 1:]
    return (step - link.T @ link, link.T @ half_mean), (lower, link, half_mean)


def _given_parent(parent: Array, lower: Array, link: Array, half_mean: Array) -> Array:
    return solve_triangular(lower, half_mean + link @ parent, lower=True, trans=1)


def _log_jacobian(lowers: Array) -> Array:
    return -jnp.log(jnp.diagonal(lowers, axis1=-2, axis2=-1)).sum()


def _walking(
    timing: Timing, precisions: tuple[Array, ...], within: Array, pull: Array, noise: Array
) -> tuple[Array, Array]:
    first, step = (block_diag(*precision) for precision in precisions)

    def forward(passed: tuple[Array, ...], block: tuple[Array, ...]) -> tuple[tuple, tuple]:
        return _eliminated(block[0] + passed[0], block[1] + passed[1], step * block[2])

    def backward(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        states = _given_parent(later, *block)
        return states, states

    zero, stiffness = jnp.zeros_like(pull[0]), jnp.append(1 / timing.gaps, 0.0)
    lowers, links, half_means = scan(forward, (first, zero), (within, pull, stiffness))[1]
    blocks = (lowers, links, half_means + noise.reshape(half_means.shape))
    return scan(backward, zero, blocks, reverse=True)[1].ravel(), _log_jacobian(lowers)


def _independent(
    timing: Timing, precisions: tuple[Array, ...], within: Array, pull: Array, noise: Array
) -> tuple[Array, Array]:
    lasting, yearly, of_levels = precisions
    step, (of_blocks, of_shared) = block_diag(*yearly), jnp.split(noise, [pull.size])
    passed, (lowers, links, half_means) = jax.lax.map(
        lambda b: _eliminated(b[0], b[1], step), (within, pull)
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
    """The arrays are a GaussianHauls's, and then a chain's."""
    hauls = GaussianHauls(*arrays[: len(GaussianHauls._fields)])
    chain = arrays[len(GaussianHauls._fields) :]

    def unwhiten(position: Array) -> tuple[Array, ...]:
        scores, noise = jnp.split(position, [len(centre)])
        unconstrained = centre + jnp.sum(root * scores, axis=1)
        pull = hauls.pull + hauls.by_slopes @ unconstrained[data.slots.slopes.ravel()]
        precisions = fields(data, unconstrained).precisions()[0]
        form = _walking if data.timing.levels is None else _independent
        return unconstrained, *form(data.timing, precisions, hauls.within, pull, noise)

    def energy(position: Array) -> Array:
        unconstrained, states, log_jacobian = unwhiten(position)
        idle = jnp.where(data.parameters.free, 0.0, position[: len(centre)])
        return negative_log_joint(states, unconstrained, data) - log_jacobian + jnp.sum(idle**2) / 2

    def record(position: Array, _gradient: Array) -> tuple[Array, ...]:
        unconstrained, states, _ = unwhiten(position)
        new_year = jnp.linalg.cholesky(fields(data, unconstrained).yearly.sum(axis=0))
        expected = catches(data, unconstrained, at_hauls(data, unconstrained, states))
        log_density = by_block(states, data.timing, len(data.knots)).sum(axis=1)
        return unconstrained, log_density, new_year, expected.log_prob(data.catch)

    return transitions(energy, record, *chain)


def whitened_kernel(
    data: Data, unconstrained: np.ndarray, mode: np.ndarray
) -> Callable[..., tuple[np.ndarray, ...]]:
    """What advances a chain, with the fields standardised about this Laplace fit."""
    hauls, stretch = _gaussian_hauls(data, unconstrained, mode), bind(advance, data)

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
    """Turn what the chains recorded into draws of the parameters and of each area's biomass."""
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


def _gaussian_hauls(data: Data, unconstrained: np.ndarray, mode: np.ndarray) -> GaussianHauls:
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
