"""Lognormal survey errors."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy.special import ndtr

from .._base.arrays import Array, Numbers
from ._data import SurveyData, widened_cv
from ._likelihood import Likelihood, Prediction, check_rows, observe


def lognormal(survey: SurveyData, log_mean: Array, extra_cv: Numbers = 0) -> Array:
    """Observe a survey, in a site of its name, with `log(value) ~ Normal(log_mean, sd)`.

    `sd` follows from each row's CV, widened by `extra_cv`: it is `sqrt(log(1 + cv**2))`. The
    density is multiplied by the survey's weight.

    Parameters
    ----------
    survey : SurveyData
        One of the program's surveys, such as `stock.surveys["biomass"]`.
    log_mean : array
        The mean of the log of each row, such as `survey.log_covered(log_biomass)` plus log q.
    extra_cv : float or array, default 0
        Widens each row's CV, in the model's `extra_cv_form`. One number, or one for each row.

    Returns
    -------
    array
        The site's value, with one element for each row: in a fit, the survey's own estimates.

    See Also
    --------
    student_t, hauls, tweedie
    """
    check_rows("lognormal", survey, log_mean=log_mean, extra_cv=extra_cv)
    return observe(survey, Lognormal(log_mean, widened_cv(survey, extra_cv)))


class Lognormal(Likelihood):
    """Survey errors that are normal on the log scale.

    As in R rema, there is no bias correction, and the density is that of the logarithm.
    """

    NAME = "lognormal"
    ARGUMENTS = ("log_mean", "cv")
    IS_NORMAL_IN_LOGS = IS_OF_LOGS = True
    MOST_PREDICTIONS = None
    support = constraints.positive

    def _of_logs(self) -> dist.Normal:
        return dist.Normal(self.log_mean, jnp.sqrt(jnp.log1p(self.cv**2)), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self._of_logs().log_prob(jnp.log(value))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.exp(self._of_logs().sample(key, sample_shape))

    @staticmethod
    def residual(
        prediction: Prediction, arguments: Sequence[float], uniform: Callable[[], float]
    ) -> float:
        variance = prediction.variance + math.log1p(arguments[1] ** 2) / prediction.weight
        return (math.log(prediction.value) - prediction.mean) / math.sqrt(variance)

    @classmethod
    def forecast(
        cls, mean: np.ndarray, variance: np.ndarray, arguments: np.ndarray, value: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return normal_forecast(math.log(value) - mean, variance + np.log1p(arguments[1] ** 2))


def normal_forecast(error: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute each error's log density and the chance of a lower one, under a normal of mean 0."""
    score = error / np.sqrt(variance)
    return -(score**2 + np.log(2 * np.pi * variance)) / 2, ndtr(score)
