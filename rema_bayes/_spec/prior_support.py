"""The values to which a NumPyro distribution really gives weight.

NumPyro states a transformed distribution's support from its last transform alone, so loses the
bounds of what was transformed.
"""

import math
import warnings
from typing import Any

import numpy as np
import numpyro.distributions as dist

from .._errors import InputError
from .scales import to_natural

_POINTS = 2001
_NEGLIGIBLE = 25  # a log density this far below the highest


def true_range(place: str, prior: Any) -> tuple[float, float]:
    low = float(np.min(getattr(prior.support, "lower_bound", -math.inf)))
    high = float(np.max(getattr(prior.support, "upper_bound", math.inf)))
    if isinstance(prior, dist.FoldedDistribution):
        ends = true_range(place, prior.base_dist)
        return max(ends[0], -ends[1], 0.0), max(map(abs, ends))
    if isinstance(prior, dist.TransformedDistribution):
        ends = true_range(place, prior.base_dist)
        for transform in prior.transforms:
            ends = _transformed(place, transform, *ends)
        return max(low, ends[0]), min(high, ends[1])
    if isinstance(prior, dist.ExpandedDistribution | dist.MaskedDistribution):
        return true_range(place, prior.base_dist)
    if isinstance(prior, dist.MixtureGeneral):
        ranges = [true_range(place, part) for part in prior.component_distributions]
        return min(low for low, _ in ranges), max(high for _, high in ranges)
    if isinstance(prior, dist.MixtureSameFamily):
        return true_range(place, prior.component_distribution)
    return low, high


def _transformed(place: str, transform: Any, low: float, high: float) -> tuple[float, float]:
    inside = _spread_over(low, high, np.linspace(-3, 3, 41))
    values = np.asarray(transform(np.array([low, *inside, high])[:, None]))
    with np.errstate(invalid="ignore"):
        changes = np.diff(values[1:-1], axis=0)
    if np.isnan(values[1:-1]).any() or ((changes > 0).any() and (changes < 0).any()):
        raise InputError(
            f"{place}: {type(transform).__name__} is not one-to-one from {low:g} to {high:g}, so "
            "this prior has no density. For an absolute value, use FoldedDistribution."
        )
    unknown = np.array([[-math.inf], [math.inf]]) * (-1 if (changes < 0).any() else 1)
    ends = np.where(np.isnan(values[[0, -1]]), unknown, values[[0, -1]])
    return float(ends.min()), float(ends.max())


def _spread_over(low: float, high: float, unconstrained: np.ndarray) -> np.ndarray:
    if low == -math.inf and high < math.inf:
        return high - np.exp(-unconstrained)
    return to_natural(unconstrained, np.array(low), np.array(high))


def log_densities(prior: Any, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Points all over the range, and the prior's log density at each."""
    points = _spread_over(low, high, np.linspace(-10, 10, _POINTS))
    with warnings.catch_warnings(action="ignore"):  # NumPyro's, of values outside the support
        return points, np.asarray(prior.log_prob(points))


def refuse_gaps(place: str, prior: Any, low: float, high: float) -> None:
    """Neither the optimiser nor the sampler can cross a point where the density drops to zero."""
    points, density = log_densities(prior, low, high)
    usable = np.isfinite(density)
    weighty = usable & (density > density[usable].max(initial=-math.inf) - _NEGLIGIBLE)
    edges = np.flatnonzero(weighty[:-1] & ~usable[1:] | weighty[1:] & ~usable[:-1])
    if len(edges) or not usable.any():
        near = f" near {points[edges[0]]:.3g}" if len(edges) else ""
        raise InputError(
            f"{place}: the density of {type(prior).__name__} drops to zero{near}, inside the range "
            f"{low:g} to {high:g} that it declares. Use a prior without gaps, such as a "
            "TruncatedNormal, or in a class of your own set `support` to its true range."
        )
