"""Compiled functions that simulate from the model, and that judge its rows one at a time."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from .._core.data import Array, Data
from .._core.model import assign, from_likelihood_scale, rema, row_log_likelihood

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def _drawn(data: Data, key: Array, known: dict[str, Array]) -> dict[str, Array]:
    model = handlers.substitute(handlers.uncondition(rema), known)
    seeded = handlers.seed(model, jax.random.wrap_key_data(key, impl="threefry2x32"))
    return {name: site["value"] for name, site in handlers.trace(seeded).get_trace(data).items()}


def walks(data: Data, keys: Array, unconstrained: Array) -> tuple[Array]:
    def one(key: Array, parameters: Array) -> Array:
        return _drawn(data, key, {"parameters": parameters})["log_biomass"]

    return (jax.vmap(one)(keys, unconstrained),)


def surveys(data: Data, keys: Array, unconstrained: Array, states: Array) -> tuple[Array]:
    def one(key: Array, parameters: Array, log_biomass: Array) -> Array:
        sites = _drawn(data, key, {"parameters": parameters, "log_biomass": log_biomass})
        return jnp.concatenate([from_likelihood_scale(b, sites[b.likelihood]) for b in data.blocks])

    return (jax.vmap(one)(keys, unconstrained, states),)


def cavities(
    data: Data, unconstrained: Array, log_mean: Array, variance: Array
) -> tuple[Array, Array]:
    """The Gaussian of each row's log mean with the row's own pull taken out of it again."""
    of_rows = assign(data, unconstrained)[1]
    weighted = jax.grad(
        lambda at: jnp.sum(data.rows.weight * row_log_likelihood(data, of_rows, at))
    )
    pull, bend = jax.jvp(weighted, (log_mean,), (jnp.ones_like(log_mean),))
    remaining = 1 + variance * bend
    # Nothing remains when the row is all that is known of its stratum.
    cavity = jnp.where(remaining > 1e-11, variance / remaining, jnp.nan)
    return log_mean - cavity * pull, cavity


def predictive_densities(
    data: Data, unconstrained: Array, log_mean: Array, variance: Array, offset: Array
) -> tuple[Array, Array]:
    """Each row's log density over its cavity, without and with its survey's weight.

    The quadrature is centred where the row and its cavity meet, however narrow either is.
    """
    centre, spread = cavities(data, unconstrained, log_mean, variance)
    nodes = _NODES[:, None]
    points = log_mean + jnp.sqrt(variance) * nodes
    log_weights = jnp.log(_WEIGHTS[:, None] * jnp.sqrt(variance / spread / (2 * math.pi)))
    log_weights += nodes**2 / 2 - (points - centre - offset) ** 2 / (2 * spread)
    own = row_log_likelihood(data, assign(data, unconstrained)[1], points)
    plain, weighted = (
        jax.nn.logsumexp(log_weights + w * own, axis=0) for w in (1, data.rows.weight)
    )
    return plain, weighted
