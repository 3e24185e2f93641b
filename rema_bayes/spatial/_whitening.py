"""The spatial model's states as NUTS moves them: standardised by their Gaussian approximation."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular

from .._inference.data import Array
from .._inference.transitions import transitions
from ._glmm import Data, at_hauls, catches, field_walk, negative_log_joint


def advance(
    data: Data, centre: Array, root: Array, within: Array, pull: Array, *chain: Array
) -> tuple[Array, ...]:
    """`within` and `pull` are the quadratic and linear terms that stand in for the hauls."""

    def unwhiten(position: Array) -> tuple[Array, Array, Array]:
        scores, noise = jnp.split(position, [len(centre)])
        unconstrained = centre + jnp.sum(root * scores, axis=1)
        first, step = (block_diag(*m) for m in field_walk(data, unconstrained).precisions()[:2])

        def forward(passed: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[Array, Array]:
            step_precision = step * block[2]
            lower = jnp.linalg.cholesky(block[0] + passed[0] + step_precision)
            solved = solve_triangular(
                lower, jnp.c_[block[1] + passed[1], step_precision], lower=True
            )
            own, link = solved[:, 0], solved[:, 1:]
            return (step_precision - link.T @ link, link.T @ own), (lower, link, own)

        def backward(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, link, own = block
            found = solve_triangular(lower, own + link @ later, lower=True, trans=1)
            return found, found

        zero, stiffness = jnp.zeros_like(pull[0]), jnp.append(1 / data.gaps, 0.0)
        lowers, links, own = jax.lax.scan(forward, (first, zero), (within, pull, stiffness))[1]
        blocks = (lowers, links, own + noise.reshape(own.shape))
        states = jax.lax.scan(backward, zero, blocks, reverse=True)[1]
        log_jacobian = -jnp.log(jnp.diagonal(lowers, axis1=1, axis2=2)).sum()
        return unconstrained, states.reshape(len(states), 2, -1), log_jacobian

    def energy(position: Array) -> Array:
        unconstrained, states, log_jacobian = unwhiten(position)
        idle = jnp.where(data.parameters.free, 0.0, position[: len(centre)])
        return negative_log_joint(states, unconstrained, data) - log_jacobian + jnp.sum(idle**2) / 2

    def record(position: Array, _gradient: Array) -> tuple[Array, ...]:
        unconstrained, states, _ = unwhiten(position)
        new_year = jnp.linalg.cholesky(field_walk(data, unconstrained).step.sum(axis=0))
        pointwise = catches(data, unconstrained, at_hauls(data, states)).log_prob(data.catch)
        return unconstrained, states.sum(axis=1), new_year, pointwise

    return transitions(energy, record, *chain)
