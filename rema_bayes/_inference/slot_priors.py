"""The priors of all parameters at once, in padded slots, so that other priors reuse the code."""

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._spec.prior_density import on_its_own_scale, prior_log_prob
from .data import Array, Data, Parameters
from .prior_terms import NAMED, PriorTerms


class UnconstrainedPrior(dist.Distribution):
    """All parameters' priors, as one density of their logarithms (or logits, where bounded)."""

    support = constraints.real_vector
    pytree_data_fields = ("parameters",)

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        super().__init__(event_shape=parameters.free.shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        total = self._of_named(value)
        for family, (applies, *_) in self.parameters.priors.items():
            if family == NAMED:
                continue
            # Slots with another prior are moved to a harmless place, or their NaNs would
            # reach the gradient.
            own = applies > 0
            model = jnp.argmax(own)
            low, high = (jnp.where(own, end, end[model]) for end in self.parameters[2:4])
            terms = prior_log_prob(family, (), jnp.where(own, value, 0.0), low, high)
            total += jnp.sum(jnp.where(own, terms, 0.0))
        return total

    def _of_named(self, unconstrained: Array) -> Array:
        own, low, high = PriorTerms(*self.parameters.priors[NAMED]), *self.parameters[2:4]
        unconstrained = jnp.where(own.applies > 0, unconstrained, 0.0)
        value, log_slope = on_its_own_scale(unconstrained, low, high)
        log_value = jnp.log(jnp.where(value > 0, value, 1.0))
        log_below_high = -jnp.log1p(jnp.exp(jnp.where(jnp.isfinite(high), unconstrained, 0.0)))
        scores = (
            (value - own.mean) * own.inverse_sd,
            (log_value - own.mean_of_log) * own.inverse_sd_of_log,
        )
        return jnp.sum(
            own.constant
            + own.applies * log_slope
            + own.of_value * value
            + own.of_log * log_value
            + own.of_log_above_low * (unconstrained + log_below_high)
            + own.of_log_below_high * log_below_high
            - (scores[0] ** 2 + scores[1] ** 2) / 2
        )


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
