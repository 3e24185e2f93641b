"""A stretch of NumPyro's NUTS transitions, as one function that every chain and refit can share."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from .data import Array, Data
from .density import likelihoods, row_log_likelihood, terms_at
from .whitening import Expansion, gaussian_at, moved_parameters, potential

_MOST_DOUBLINGS = 10
# A path through a standard normal turns back after a length of pi. Where a doubling jumps from
# just under that to a full circle, NUTS misses the turn and goes round again, so it is stopped.
_LONG_ENOUGH = 3.3


def advance(data: Data, *arrays: Array) -> tuple[Array, ...]:
    """For the random walk. The arguments are an Expansion's, then those that `chain` describes."""
    expansion, chain = (
        Expansion(*arrays[: len(Expansion._fields)]),
        arrays[len(Expansion._fields) :],
    )

    def record(position: Array, gradient: Array) -> tuple[Array, ...]:
        return moved_parameters(expansion, position), position, position - gradient

    return transitions(partial(potential, data, expansion), record, *chain)


def unwhitened(both: tuple[Data, tuple], positions: Array, misfits: Array) -> tuple[Array, ...]:
    """What is kept of each draw. It compiles while the sampler does, and skips warm-up."""
    data, expansion = both[0], Expansion(*both[1])

    def one(position: Array, misfit: Array) -> tuple[Array, ...]:
        unconstrained, _, gaussian = gaussian_at(data, expansion, position)
        count = len(expansion.centre)
        deviation, misfit = (gaussian.deviation(own[count:]) for own in (position, misfit))
        states = gaussian.mean + deviation
        for_medians = (a.astype(jnp.float32) for a in (gaussian.sd(), deviation, misfit))
        rows = likelihoods(data, terms_at(data, unconstrained, states))
        return unconstrained, states, row_log_likelihood(data, rows), *for_medians

    return jax.vmap(one)(positions, misfits)


def transitions(
    energy: Callable[[Array], Array],
    record: Callable[[Array, Array], tuple[Array, ...]],
    place: Array,
    tuning: Array,
    momenta: Array,
    keys: Array,
    target: Array,
) -> tuple[Array, ...]:
    _, leapfrog = velocity_verlet(energy, euclidean_kinetic_energy)
    _, adapt = dual_averaging()

    def transition(state: tuple[Array, ...], noise: tuple[Array, Array]) -> tuple[Array, Array]:
        position, gradient, height, tuning = state
        step_size = jnp.exp(jnp.where(target > 0, tuning[0], tuning[1]))
        enough = jnp.ceil(jnp.log2(_LONG_ENOUGH / step_size + 1))
        tree = build_tree(
            leapfrog,
            euclidean_kinetic_energy,
            IntegratorState(position, noise[0], height, gradient),
            jnp.ones_like(position),
            step_size,
            jax.random.wrap_key_data(noise[1], impl="threefry2x32"),
            max_tree_depth=(jnp.clip(enough, 2, _MOST_DOUBLINGS), _MOST_DOUBLINGS),
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        tuning = jnp.where(target > 0, jnp.stack(adapt(target - acceptance, tuple(tuning))), tuning)
        statistics = (
            tree.diverging, tree.z_proposal_energy, -tree.z_proposal_pe, acceptance, step_size,
            tree.num_proposals, tree.depth,
        )  # fmt: skip
        state = (tree.z_proposal, tree.z_proposal_grad, tree.z_proposal_pe, tuning)
        return state, (jnp.stack(statistics), *record(tree.z_proposal, tree.z_proposal_grad))

    start = (*jnp.split(place[:-1], 2), place[-1], tuning)
    (position, gradient, height, tuning), kept = jax.lax.scan(transition, start, (momenta, keys))
    return jnp.concatenate([position, gradient, height[None]]), tuning, *kept
