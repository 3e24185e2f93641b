"""Tweedie survey errors, for powers between 1 and 2: a Poisson number of gamma variables."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy import special

from .._base.arrays import Array, Numbers
from .._base.errors import InputError
from ._data import SurveyData, widened_cv
from ._likelihood import Likelihood, Prediction, check_rows, normal_score, observe
from ._tweedie_series import log_series, sample_poisson

_SCORES = np.linspace(-6, 6, 49)
_COUNTS = 96


def tweedie(
    survey: SurveyData,
    log_mean: Array,
    power: Array,
    extra_cv: Numbers = 0,
    *,
    tweedie_cv: Array | None = None,
) -> Array:
    """Observe a survey, in a site of its name, with Tweedie errors about `exp(log_mean)`.

    Parameters
    ----------
    survey : SurveyData
        One of the program's surveys, such as `stock.surveys["biomass"]`.
    log_mean : array
        The log of the expected value of each row.
    power : float or array
        The Tweedie's power, between 1 and 2.
    extra_cv : float or array, default 0
        Widens each row's CV, in the model's `extra_cv_form`. One number, or one for each row.
    tweedie_cv : float or array, optional
        Replaces the rows' CVs by a constant dispersion, given as the CV at the stratum's typical
        value. Only then do zeros pull biomass down. It cannot be given with `extra_cv`.

    Returns
    -------
    array
        The site's value, with one element for each row: in a fit, the survey's own estimates.

    See Also
    --------
    lognormal, hauls
    """
    check_rows(
        "tweedie", survey, log_mean=log_mean, power=power, extra_cv=extra_cv, tweedie_cv=tweedie_cv
    )
    if tweedie_cv is None:
        return observe(survey, Tweedie(log_mean, widened_cv(survey, extra_cv), power))
    if not isinstance(extra_cv, int | float) or extra_cv != 0:
        raise InputError(
            "tweedie: tweedie_cv replaces the survey's CVs, so extra_cv has no effect. Give either "
            "tweedie_cv or extra_cv, but not both."
        )
    at_typical = Tweedie(survey.typical_log_value, tweedie_cv, power, cv_power=power)
    return observe(survey, at_typical.at(log_mean), estimates_dispersion=True)


class Tweedie(Likelihood):
    """Tweedie survey errors, with mean `exp(log_mean)` and variance `(cv * mean)²`.

    The usual dispersion is `cv² * mean^(2 - power)`. In this form nothing but the mean has a unit.
    When `at` moves the mean, the variance changes as `mean^cv_power`, so 2 keeps the CV.
    """

    NAME = "tweedie"
    ARGUMENTS = ("log_mean", "cv", "power", "cv_power")
    GIVES_ZEROS = True
    support = constraints.nonnegative

    def __init__(self, log_mean: Array, cv: Array, power: Array, cv_power: Numbers = 2.0) -> None:
        super().__init__(log_mean, cv, power, cv_power)

    def at(self, log_mean: Array) -> Self:
        cv = cv_at_constant_dispersion(self.cv, self.cv_power, log_mean - self.log_mean, jnp)
        return type(self)(log_mean, cv, self.power, self.cv_power)

    def approximation(self, near: Callable[[], Array]) -> Likelihood:
        return SaddlepointTweedie(*self.arguments())

    @staticmethod
    def residual(
        prediction: Prediction, arguments: Sequence[float], uniform: Callable[[], float]
    ) -> float:
        """Compute one row's quantile residual from P(Y <= value), where Y's log mean is normal.

        The grid of log means has points about both the prediction and the value, so that it
        resolves whichever is narrower: the prediction or the survey's error.
        """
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
        return normal_score(below if value > 0 else below * uniform())

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.exp(self.log_mean), self.batch_shape)

    @property
    def variance(self) -> Array:
        return (self.cv * self.mean) ** 2

    def _rate_and_shape(self) -> tuple[Array, Array]:
        """Compute the mean of the Poisson count, and the shape of each gamma variable."""
        return 1 / (self.cv**2 * (2 - self.power)), (2 - self.power) / (self.power - 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        rate, shape = self._rate_and_shape()
        count_key, size_key = jax.random.split(key)
        count = sample_poisson(count_key, jnp.broadcast_to(rate, sample_shape + self.batch_shape))
        total = jax.random.gamma(size_key, jnp.maximum(count, 1) * shape)
        return jnp.where(count > 0, self.mean * total / (rate * shape), 0.0)

    def log_prob(self, value: Array) -> Array:
        rate, shape = self._rate_and_shape()
        log_value = jnp.log(jnp.where(value > 0, value, 1.0))
        excess = jnp.where(value > 0, log_value - self.log_mean, 0.0)
        tilt = (2 - self.power) * excess
        # What all terms share is taken out in closed form, so that nothing large has to cancel.
        shared = -rate * (shape * jnp.expm1(excess) - (1 + shape) * jnp.expm1(tilt))
        series = self._log_series(*jnp.broadcast_arrays(jnp.log(rate) + tilt, shape))
        positive = shared + series + jnp.log(shape) / 2 - math.log(2 * math.pi) - log_value
        return jnp.where(value > 0, positive, jnp.where(value == 0, -rate, -jnp.inf))

    @staticmethod
    def _log_series(log_centre: Array, shape: Array) -> Array:
        return log_series(log_centre, shape)


class SaddlepointTweedie(Tweedie):
    """A quick approximation to the Tweedie, which takes its series' bell of terms as Gaussian.

    The sum of the series then has a closed form.
    """

    @staticmethod
    def _log_series(log_centre: Array, shape: Array) -> Array:
        return (math.log(2 * math.pi) + log_centre - jnp.log1p(shape)) / 2


def cv_at_constant_dispersion(cv: Numbers, power: Numbers, log_rise: Array, xp: Any = np) -> Array:
    """Compute the CV about another mean, where the variance is a constant times mean ** power.

    `log_rise` is the log of the new mean over the old, and `xp` is NumPy or `jax.numpy`.
    """
    return cv * xp.exp((power / 2 - 1) * log_rise)


def tweedie_cdf(ratio: np.ndarray, cv: np.ndarray, power: float) -> np.ndarray:
    """Compute the chance that a Tweedie variable is no more than `ratio` times its mean.

    It is a sum of gamma distribution functions, weighted by a Poisson's probabilities. `ratio` and
    `cv` are vectors of one length.
    """
    rate, shape = 1 / (cv**2 * (2 - power)), (2 - power) / (power - 1)
    first = np.maximum(np.floor(rate - 8 * np.sqrt(rate)), 0)
    stride = np.ceil((rate + 8 * np.sqrt(rate) + 10 - first) / _COUNTS)
    count = first + stride * np.arange(_COUNTS)[:, None]
    chance = special.softmax(count * np.log(rate) - special.gammaln(count + 1), axis=0)
    below = np.where(count > 0, special.gammainc(count * shape, ratio * rate * shape), 1.0)
    return (chance * below).sum(axis=0)
