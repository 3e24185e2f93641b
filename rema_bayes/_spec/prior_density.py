"""The log density of a prior, on the unconstrained scale on which its parameter is estimated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from .priors import Family

Array = Any

_NAMED: dict[str, Callable[..., dist.Distribution]] = {
    "lognormal": dist.LogNormal,
    "halfnormal": lambda scale, *_, **options: dist.HalfNormal(scale, **options),
    "normal": dist.Normal,
    "gamma": dist.Gamma,
    "exponential": lambda rate, *_, **options: dist.Exponential(rate, **options),
    "beta": dist.Beta,
    "uniform": dist.Uniform,
}


def distribution(family: Family, arguments: tuple[Array, ...]) -> dist.Distribution:
    named = _NAMED.get(family.key)
    return named(*arguments, validate_args=False) if named else family.custom


def prior_log_prob(
    family: Family, arguments: tuple[Array, ...], unconstrained: Array, low: Array, high: Array
) -> Array:
    """A beta prior spans `low` to `high`."""
    density = distribution(family, arguments)
    if family.key == "beta":
        fraction, log_slope = squashed(unconstrained, high)
        return density.log_prob(fraction) + log_slope
    value, log_slope = on_its_own_scale(unconstrained, low, high)
    return density.log_prob(value) + log_slope


def on_its_own_scale(unconstrained: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A parameter's value, and the log of its slope. With no limits it is not transformed."""
    has_limit = jnp.isfinite(low)
    fraction, log_slope = squashed(jnp.where(has_limit, unconstrained, 0.0), high)
    width = jnp.where(jnp.isfinite(high), high - low, 1.0)
    return jnp.where(has_limit, low + width * fraction, unconstrained), log_slope + jnp.log(width)


def squashed(unconstrained: Array, high: Array) -> tuple[Array, Array]:
    """exp, or the logistic where there is an upper limit, and the log of its slope."""
    growth = jnp.exp(unconstrained)
    spread = 1 + jnp.where(jnp.isfinite(high), growth, 0.0)
    return growth / spread, unconstrained - 2 * jnp.log(spread)
