"""Parameters whose spread depends on other parameters, which the sampler moves standardised.

Pooled process errors close in on their centre as its spread shrinks, and a level is less and less
known as reversion weakens. The Jacobian is included, so rough scales here cost only speed.
"""

import jax.numpy as jnp

from .data import Array, Data
from .slot_priors import natural_values, pooling

_USUAL_SE = 0.5  # of the log of a process error that is estimated from one stratum
_SURVEY_VARIANCE = 0.01  # of the mean of a stratum's log estimates


def from_sampler(data: Data, mode: Array, moved: Array) -> tuple[Array, Array]:
    """Unconstrained parameters from those that the sampler moves, and the log of the Jacobian."""
    log_jacobian = jnp.zeros(())
    if data.pooled is not None:
        log_centre, spread = pooling(data, natural_values(data.parameters, moved))
        own_part = spread**2 / (spread**2 + _USUAL_SE**2)
        errors = log_centre + own_part * (mode - log_centre) + jnp.sqrt(own_part) * (moved - mode)
        moved = jnp.where(data.pooled > 0, errors, moved)
        # The density is that of their scores, which are the errors over the spread.
        log_jacobian += data.pooled.sum() * jnp.log(jnp.sqrt(own_part) / spread)
    if "level" in data.kinds:
        slots = data.of_strata(jnp.arange(len(mode)), "level")
        stretch = _level_sd(data, moved) / _level_sd(data, mode)
        moved = moved.at[slots].set(mode[slots] + stretch * (moved - mode)[slots])
        log_jacobian += jnp.sum(data.parameters.free[slots] * jnp.log(stretch))
    return moved, log_jacobian


def _level_sd(data: Data, unconstrained: Array) -> Array:
    values = natural_values(data.parameters, unconstrained)
    phi, process_error = (data.of_strata(values, kind) for kind in ("reversion", "process_error"))
    steps = jnp.max(data.rows.year * (data.rows.weight > 0))
    return jnp.sqrt(process_error**2 / (1 - phi**2 + steps * (1 - phi) ** 2) + _SURVEY_VARIANCE)
