"""Quantiles and densities of any prior, cut to its parameter's range, by numerical integration."""

import functools
import warnings

import jax
import numpy as np

from .._errors import InputError
from .prior_density import prior_log_prob
from .priors import Prior
from .scales import to_natural

_POINTS = 20_001


@functools.lru_cache(maxsize=64)
def tabulated(prior: Prior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid on the unconstrained scale, with the prior's density and distribution function."""
    if not prior.is_usable:
        raise InputError(
            f"{prior.label}: a saved fit cannot hold a prior of your own class. Give it again."
        )
    ends = (-36.0, 36.0) if np.isfinite(prior.high) else (-120.0, 120.0)
    if prior.low == -np.inf:
        ends = (-1e6, 1e6)
    for _ in range(3):  # each pass closes in on where the prior has weight
        grid = np.linspace(*ends, _POINTS)
        # The grid's ends round onto the prior's bounds, which NumPyro would warn of.
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            found = prior_log_prob(prior.family, prior.arguments, grid, prior.low, prior.high)
        log_density = np.nan_to_num(np.asarray(found), nan=-np.inf, neginf=-np.inf)
        weighty = np.flatnonzero(log_density > log_density.max() - 25)
        ends = grid[max(weighty[0] - 1, 0)], grid[min(weighty[-1] + 1, _POINTS - 1)]
    density = np.exp(log_density - log_density.max())
    cumulative = np.cumsum(density) - density / 2
    return grid, density / density.sum() / (grid[1] - grid[0]), cumulative / density.sum()


def quantiles(prior: Prior, chances: np.ndarray) -> np.ndarray:
    grid, _, cumulative = tabulated(prior)
    return to_natural(
        np.interp(chances, cumulative, grid), np.array(prior.low), np.array(prior.high)
    )
