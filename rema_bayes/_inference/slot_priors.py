"""The priors of all parameters at once, in padded slots, so that other priors reuse the code."""

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._spec.prior_density import on_its_own_scale, prior_log_prob
from .data import Array, Data, Parameters


class UnconstrainedPrior(dist.Distribution):
    """All parameters' priors, as one density of their logarithms (or logits, where bounded)."""

    support = constraints.real_vector
    pytree_data_fields = ("parameters",)

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        super().__init__(event_shape=parameters.free.shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        total = jnp.zeros(())
        for family, (applies, first, second) in self.parameters.priors.items():
            # Slots with another prior are moved to a harmless place, or their NaNs would
            # reach the gradient.
            own = applies > 0
            model = jnp.argmax(own)
            low, high = (jnp.where(own, end, end[model]) for end in self.parameters[2:4])
            terms = prior_log_prob(family, (first, second), jnp.where(own, value, 0.0), low, high)
            total += jnp.sum(jnp.where(own, terms, 0.0))
        return total


def natural_values(parameters: Parameters, unconstrained: Array) -> Array:
    free = on_its_own_scale(unconstrained, parameters.low, parameters.high)[0]
    return jnp.where(parameters.free, free, parameters.fixed)


def pooling(data: Data, values: Array) -> tuple[Array, Array]:
    """The log of the process errors' centre, and their spread."""
    centre, spread = (data.of_strata(values, f"process_error_{k}")[0] for k in ("centre", "spread"))
    return jnp.log(centre), spread


def pooled_log_prob(data: Data, unconstrained: Array, values: Array) -> Array:
    """Of the process errors' scores, as in the program. Their own density has no mode."""
    if data.pooled is None:
        return 0.0
    log_centre, spread = pooling(data, values)
    scores = data.pooled * (unconstrained - log_centre) / spread
    return jnp.sum(data.pooled * dist.Normal().log_prob(scores))
