"""The scale on which a parameter is estimated, and a prior's density and quantiles there.

This unconstrained scale is the logit of the parameter's place between its limits when it has two,
the logarithm of its distance above the limit when it has only a lower one, and otherwise the
parameter itself. The limits are `low` and `high`, and one that is absent is infinite.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Numbers
from .._base.errors import InputError
from .families import FAMILIES, Family, Prior


def to_natural(unconstrained: np.ndarray, low: Array, high: Array) -> np.ndarray:
    """Convert unconstrained values to the parameter's own scale, in NumPy."""
    with np.errstate(all="ignore"):
        between = low + (high - low) / (1 + np.exp(-unconstrained))
        above = np.where(np.isfinite(low), low + np.exp(unconstrained), unconstrained)
    return np.where(np.isfinite(high), between, above)


def to_unconstrained(value: np.ndarray, low: Array, high: Array) -> np.ndarray:
    """Convert values on the parameter's own scale to the unconstrained scale, in NumPy."""
    with np.errstate(all="ignore"):
        above = np.where(np.isfinite(low), np.log(value - low), value)
        return np.where(np.isfinite(high), above - np.log(high - value), above)


def slope(value: np.ndarray, low: Numbers, high: Numbers) -> np.ndarray:
    """Find the derivative of a parameter by its unconstrained form, at a value on its own scale."""
    with np.errstate(all="ignore"):
        above = np.where(np.isfinite(low), value - low, 1.0)
        return np.where(np.isfinite(high), above * (high - value) / (high - low), above)


def prior_log_prob(
    family: Family, arguments: tuple[float, ...], unconstrained: Array, low: Numbers, high: Numbers
) -> Array:
    """Compute a prior's log density on the unconstrained scale, with the Jacobian included.

    A beta prior is stretched from `low` to `high`. Any other is cut to that range, and is not
    rescaled to integrate to one. `arguments` are those of a named family.
    """
    named = FAMILIES.get(family.key)
    density = named.distribution(*arguments, validate_args=False) if named else family.custom
    if named and named.spans_the_range:
        fraction, log_slope = constrain_with_log_slope(unconstrained, high)
        return density.log_prob(fraction) + log_slope
    value, log_slope = on_its_own_scale(unconstrained, low, high)
    return density.log_prob(value) + log_slope


def log_density(prior: Prior, value: np.ndarray) -> np.ndarray:
    """Compute a prior's log density at values on the parameter's own scale."""
    unconstrained = to_unconstrained(value, np.array(prior.low), np.array(prior.high))
    with jax.enable_x64(True):
        log_prob = prior_log_prob(
            prior.family, prior.arguments, unconstrained, prior.low, prior.high
        )
    return np.asarray(log_prob) - np.log(slope(value, prior.low, prior.high))


def on_its_own_scale(unconstrained: Array, low: Numbers, high: Numbers) -> tuple[Array, Array]:
    """Convert unconstrained values to the parameter's own scale in JAX, with the log Jacobian.

    A parameter with no limits is not transformed.
    """
    has_limit = jnp.isfinite(low)
    fraction, log_slope = constrain_with_log_slope(jnp.where(has_limit, unconstrained, 0.0), high)
    width = jnp.where(jnp.isfinite(high), high - low, 1.0)
    return jnp.where(has_limit, low + width * fraction, unconstrained), log_slope + jnp.log(width)


def constrain_with_log_slope(unconstrained: Array, high: Numbers) -> tuple[Array, Array]:
    """Apply the exponential, or the logistic if `high` is finite, and give its log slope too."""
    growth = jnp.exp(unconstrained)
    spread = 1 + jnp.where(jnp.isfinite(high), growth, 0.0)
    return growth / spread, unconstrained - 2 * jnp.log(spread)


_POINTS = 20_001


@functools.lru_cache(maxsize=64)
def tabulated(prior: Prior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate a prior on the unconstrained scale, over the range where it has weight.

    Returns
    -------
    grid : (point,)
        Evenly spaced unconstrained values.
    density : (point,)
        The prior's density on that scale, which integrates to one over the grid.
    cumulative : (point,)
        Its distribution function.
    """
    if not prior.is_usable:
        raise InputError(
            f"{prior.label}: this prior is a Python class of your own, which a saved fit cannot "
            "hold. Give the prior again."
        )
    ends = (-36.0, 36.0) if np.isfinite(prior.high) else (-120.0, 120.0)
    if prior.low == -np.inf:
        ends = (-1e6, 1e6)
    for _ in range(3):  # each pass closes in on where the prior has weight
        grid = np.linspace(*ends, _POINTS)
        # The grid's ends round onto the prior's bounds, which NumPyro would warn of.
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            log_prob = prior_log_prob(prior.family, prior.arguments, grid, prior.low, prior.high)
        log_density = np.nan_to_num(np.asarray(log_prob), nan=-np.inf, neginf=-np.inf)
        weighty = np.flatnonzero(log_density > log_density.max() - 25)
        ends = grid[max(weighty[0] - 1, 0)], grid[min(weighty[-1] + 1, _POINTS - 1)]
    density = np.exp(log_density - log_density.max())
    cumulative = np.cumsum(density) - density / 2
    return grid, density / density.sum() / (grid[1] - grid[0]), cumulative / density.sum()


def quantiles(prior: Prior, chances: np.ndarray) -> np.ndarray:
    """Find the values, on the parameter's own scale, below which a prior has these chances."""
    grid, _, cumulative = tabulated(prior)
    unconstrained = np.interp(chances, cumulative, grid)
    return to_natural(unconstrained, np.array(prior.low), np.array(prior.high))
