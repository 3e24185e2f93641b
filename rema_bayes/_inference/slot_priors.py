"""The priors of all parameters at once, in padded slots, so that other priors reuse the code."""

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._spec.prior_density import prior_log_prob, squashed
from .data import Array, Parameters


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
    low, high = parameters.low, parameters.high
    width = jnp.where(jnp.isfinite(high), high - low, 1.0)
    free = low + width * squashed(unconstrained, high)[0]
    return jnp.where(parameters.free, free, parameters.fixed)
