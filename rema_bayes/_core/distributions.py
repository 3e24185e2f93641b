"""The random walk, and the parameters' priors, as NumPyro distributions."""

from collections.abc import Callable

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._spec.priors import Family
from .data import Array, Parameters

_NAMED: dict[str, Callable[..., dist.Distribution]] = {
    "lognormal": dist.LogNormal,
    "halfnormal": lambda scale, *_, **options: dist.HalfNormal(scale, **options),
    "normal": dist.Normal,
    "gamma": dist.Gamma,
    "exponential": lambda rate, *_, **options: dist.Exponential(rate, **options),
    "beta": dist.Beta,
    "uniform": dist.Uniform,
}


class RandomWalk(dist.Distribution):
    """Independent walks of shape (year, stratum), flat in their first year.

    A flat start cannot be drawn, so samples start at zero and the caller gives them a level.
    """

    support = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("scale", "step_weight")

    def __init__(self, scale: Array, step_weight: Array) -> None:
        self.scale, self.step_weight = scale, step_weight
        super().__init__(event_shape=(len(step_weight) + 1, len(scale)), validate_args=False)

    def _step(self) -> dist.Distribution:
        return dist.Normal(0.0, self.scale, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        steps = self._step().sample(key, (*sample_shape, self.event_shape[0]))
        return jnp.cumsum(steps.at[..., 0, :].set(0.0), axis=-2)

    def log_prob(self, value: Array) -> Array:
        steps = value[..., 1:, :] - value[..., :-1, :]
        return jnp.sum(self.step_weight[:, None] * self._step().log_prob(steps), axis=(-2, -1))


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


def prior_log_prob(
    family: Family, arguments: tuple[Array, ...], unconstrained: Array, low: Array, high: Array
) -> Array:
    """A prior's log density on the unconstrained scale. A beta prior spans `low` to `high`."""
    fraction, log_slope = _squashed(unconstrained, high)
    width = jnp.where(jnp.isfinite(high), high - low, 1.0)
    named = _NAMED.get(family.key)
    density = named(*arguments, validate_args=False) if named else family.custom
    if family.key == "beta":
        return density.log_prob(fraction) + log_slope
    return density.log_prob(low + width * fraction) + log_slope + jnp.log(width)


def _squashed(unconstrained: Array, high: Array) -> tuple[Array, Array]:
    """exp, or the logistic where there is an upper limit, and the log of its slope."""
    growth = jnp.exp(unconstrained)
    spread = 1 + jnp.where(jnp.isfinite(high), growth, 0.0)
    return growth / spread, unconstrained - 2 * jnp.log(spread)


def natural_values(parameters: Parameters, unconstrained: Array) -> Array:
    low, high = parameters.low, parameters.high
    width = jnp.where(jnp.isfinite(high), high - low, 1.0)
    free = low + width * _squashed(unconstrained, high)[0]
    return jnp.where(parameters.free, free, parameters.fixed)
