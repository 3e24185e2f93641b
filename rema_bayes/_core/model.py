"""The REMA model. Every method of fitting, simulating and checking goes through this file."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import log_density

from .data import Array, Block, Data, RowParameters
from .distributions import RandomWalk, UnconstrainedPrior, natural_values
from .total_cv import total_cv
from .tweedie import RoughTweedie, Tweedie

TRUSTED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def rema(data: Data) -> None:
    unconstrained = numpyro.sample("parameters", UnconstrainedPrior(data.parameters))
    process_error, of_rows = assign(data, unconstrained)
    log_biomass = numpyro.sample("log_biomass", RandomWalk(process_error, data.step_weight))
    log_mean = jnp.log(of_rows.q) + log_covered_biomass(data, log_biomass)
    # Or XLA would work out each row's derivatives again for every stratum that the row sums.
    log_mean = jax.lax.optimization_barrier(log_mean)
    for block in data.blocks:
        with handlers.scale(scale=data.rows.weight[block.rows]):
            numpyro.sample(
                block.likelihood,
                likelihood(data, block, of_rows, log_mean),
                obs=to_likelihood_scale(block, data.rows.value[block.rows]),
            )


def assign(data: Data, unconstrained: Array) -> tuple[Array, RowParameters]:
    """Each stratum's process error, and each row's survey parameters."""
    rows = data.rows
    slots = [data.process_error, rows.q, rows.extra_cv]
    slots += [rows.power, rows.dispersion] if data.has_tweedie else []
    # One lookup for all, because each lookup's derivative is slow to compile.
    values = (
        natural_values(data.parameters, unconstrained).at[jnp.concatenate(slots)].get(**TRUSTED)
    )
    process_error, of_rows = jnp.split(values, [len(data.process_error)])
    return process_error, RowParameters(*jnp.split(of_rows, len(slots) - 1))


def covered_cells(data: Data) -> Array:
    """(member, row): positions in the flattened states."""
    return data.rows.year * data.shape[1] + data.rows.strata.T


def log_covered_biomass(data: Data, log_biomass: Array) -> Array:
    """The log of the summed biomass of the strata that each row covers."""
    covered = log_biomass.ravel().at[covered_cells(data)].get(**TRUSTED)
    if len(covered) == 1:
        return covered[0]
    first = jax.lax.stop_gradient(covered[0])
    return first + jnp.log(jnp.sum(data.rows.is_member.T * jnp.exp(covered - first), axis=0))


def likelihood(
    data: Data, block: Block, of_rows: RowParameters, log_mean: Array
) -> dist.Distribution:
    cv, log_mean = total_cv(data, of_rows, log_mean)[..., block.rows], log_mean[..., block.rows]
    if block.likelihood == "tweedie":
        family = RoughTweedie if block.rough else Tweedie
        return family(log_mean, cv, of_rows.power[block.rows], validate_args=False)
    return dist.Normal(log_mean, jnp.sqrt(jnp.log1p(cv**2)), validate_args=False)


def row_log_likelihood(data: Data, of_rows: RowParameters, log_mean: Array) -> Array:
    """Each row's own log density, without its survey's weight."""
    parts = [
        likelihood(data, block, of_rows, log_mean).log_prob(
            to_likelihood_scale(block, data.rows.value[block.rows])
        )
        for block in data.blocks
    ]
    return jnp.concatenate(parts, axis=-1)


def to_likelihood_scale(block: Block, value: Array) -> Array:
    """The lognormal density is that of log(y), with no Jacobian, as in R rema."""
    return value if block.likelihood == "tweedie" else jnp.log(value)


def from_likelihood_scale(block: Block, drawn: Array) -> Array:
    return drawn if block.likelihood == "tweedie" else jnp.exp(drawn)


@jax.jit  # traced once, however many derivatives are taken
def negative_log_joint(log_biomass: Array, unconstrained: Array, data: Data) -> Array:
    sites = {"parameters": unconstrained, "log_biomass": log_biomass}
    return -log_density(rema, (data,), {}, sites)[0]
