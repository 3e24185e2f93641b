"""The Tweedie's distribution function, and the randomised quantile residuals that it gives."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from .._program_data import cv_at_constant_dispersion
from ._likelihood import Prediction

_SCORES = np.linspace(-6, 6, 49)
_COUNTS = 96
_SMALLEST_TAIL = 1e-15


def quantile_residual(
    prediction: Prediction, arguments: Sequence[float], uniform: Callable[[], float]
) -> float:
    """From P(Y <= value), with the log of Y's mean normal. The grid resolves the narrower."""
    (mean, variance, value, weight), (log_mean, cv, power, cv_power) = prediction, arguments

    def cv_at(other: np.ndarray) -> np.ndarray:
        return cv_at_constant_dispersion(cv, cv_power, other - log_mean) / np.sqrt(weight)

    sd = np.sqrt(variance)
    grid = mean + sd * _SCORES
    if value > 0:
        near = np.log(value) + cv_at(np.log(value)) * _SCORES
        grid = np.sort(np.concatenate([grid, np.clip(near, grid[0], grid[-1])]))
    middles = (grid[1:] + grid[:-1]) / 2
    mass = np.diff(special.ndtr((grid - mean) / sd))
    below = mass @ tweedie_cdf(value / np.exp(middles), cv_at(middles), power) / mass.sum()
    below *= 1.0 if value > 0 else uniform()
    return float(special.ndtri(np.clip(below, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)))


def tweedie_cdf(ratio: np.ndarray, cv: np.ndarray, power: float) -> np.ndarray:
    """P(Y / mean <= ratio): gamma distribution functions, weighted by a Poisson's probabilities."""
    rate, shape = 1 / (cv**2 * (2 - power)), (2 - power) / (power - 1)
    first = np.maximum(np.floor(rate - 8 * np.sqrt(rate)), 0)
    stride = np.ceil((rate + 8 * np.sqrt(rate) + 10 - first) / _COUNTS)
    count = first + stride * np.arange(_COUNTS)[:, None]
    chance = special.softmax(count * np.log(rate) - special.gammaln(count + 1), axis=0)
    below = np.where(count > 0, special.gammainc(count * shape, ratio * rate * shape), 1.0)
    return (chance * below).sum(axis=0)
