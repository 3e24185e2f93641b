"""A program's joint density, built in or not, with the data and weights of one fit or refit."""

import jax
import jax.numpy as jnp

from ..parts._likelihood import Likelihood
from .data import Array, Data
from .padded_program import padded_terms
from .terms import Terms


def terms_at(data: Data, unconstrained: Array, states: Array) -> Terms:
    if data.program is None:
        return padded_terms(data, unconstrained, states)
    return data.program(unconstrained, states)[0]


def likelihoods(data: Data, terms: Terms, log_mean: Array = None) -> list[Likelihood]:
    """Of each block of rows: as the program has it, or moved to `log_mean` (..., row)."""
    found = []
    for block, (own_mean, *rest) in zip(data.blocks, terms.surveys, strict=True):
        # Or XLA would work out each row's derivatives again for every stratum that the row sums.
        own = Likelihood.BY_NAME[block.likelihood](jax.lax.optimization_barrier(own_mean), *rest)
        found.append(own if log_mean is None else own.at(log_mean[..., block.rows]))
    return found


def log_means(terms: Terms) -> Array:
    return jnp.concatenate([arguments[0] for arguments in terms.surveys])


def row_log_likelihood(data: Data, of_blocks: list[Likelihood]) -> Array:
    """Each row's own log density, without its survey's weight."""
    pairs = zip(data.blocks, of_blocks, strict=True)
    return jnp.concatenate([own.log_prob(data.rows.value[b.rows]) for b, own in pairs], axis=-1)


@jax.jit  # traced once, however many derivatives are taken
def negative_log_joint(log_biomass: Array, unconstrained: Array, data: Data) -> Array:
    terms = terms_at(data, unconstrained, log_biomass)
    surveys = jnp.sum(data.rows.weight * row_log_likelihood(data, likelihoods(data, terms)))
    return -(terms.other + jnp.sum(data.step_weight * terms.steps) + surveys)


def describe(data: Data, unconstrained: Array, states: Array) -> tuple[Array, Array, Array]:
    """For each of a batch: the parameters on their own scales, and each row's log mean and CV."""

    def one(unconstrained: Array, states: Array) -> tuple[Array, Array, Array]:
        terms = terms_at(data, unconstrained, states)
        return terms.values, log_means(terms), jnp.concatenate([a[1] for a in terms.surveys])

    return jax.vmap(one)(unconstrained, states)
