"""Survey errors with fat tails, so that one wild estimate does not drag biomass after it."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._base.arrays import Array, Numbers
from ._data import SurveyData, widened_cv
from ._likelihood import Likelihood, Prediction, check_rows, normal_score, observe
from ._lognormal import normal_forecast

DEGREES = 4
_FLATTENING = 0.6  # scales down the approximation's curvature, to allow for the t's fat tails
# A t is a normal whose precision is multiplied by a gamma variable.
# These are the nodes and weights for integrating over that variable.
_FACTORS = np.exp(np.linspace(-14, 3, 35))[:, None]
_WEIGHTS = (_FACTORS * np.exp(-_FACTORS)) ** (DEGREES / 2)
_WEIGHTS /= _WEIGHTS.sum()


def student_t(survey: SurveyData, log_mean: Array, extra_cv: Numbers = 0) -> Array:
    """Observe a survey as `lognormal` does, but with `log(value) ~ StudentT(4, log_mean, sd)`.

    Its fat tails keep one wild estimate from dragging biomass after it.

    Parameters
    ----------
    survey : SurveyData
        One of the program's surveys, such as `stock.surveys["biomass"]`.
    log_mean : array
        The centre of the log of each row, such as `survey.log_covered(log_biomass)` plus log q.
    extra_cv : float or array, default 0
        Widens each row's CV, in the model's `extra_cv_form`. One number, or one for each row.

    Returns
    -------
    array
        The site's value, with one element for each row: in a fit, the survey's own estimates.

    See Also
    --------
    lognormal
    """
    check_rows("student_t", survey, log_mean=log_mean, extra_cv=extra_cv)
    return observe(survey, StudentT(log_mean, widened_cv(survey, extra_cv)))


class StudentT(Likelihood):
    """Survey errors that follow Student's t on the log scale, with `DEGREES` degrees of freedom."""

    NAME = "student_t"
    ARGUMENTS = ("log_mean", "cv")
    IS_OF_LOGS = HAS_FAT_TAILS = True
    MOST_PREDICTIONS = None
    support = constraints.positive

    def _of_logs(self) -> dist.StudentT:
        sd = jnp.sqrt(jnp.log1p(self.cv**2))
        return dist.StudentT(DEGREES, self.log_mean, sd, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self._of_logs().log_prob(jnp.log(value))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.exp(self._of_logs().sample(key, sample_shape))

    def approximation(self, near: Callable[[], Array]) -> Likelihood:
        return _NearestNormal(self.log_mean, self.cv, near())

    @classmethod
    def forecast(
        cls, mean: np.ndarray, variance: np.ndarray, arguments: np.ndarray, value: float
    ) -> tuple[np.ndarray, np.ndarray]:
        total = variance + np.log1p(arguments[1] ** 2) / _FACTORS
        log_density, below = normal_forecast(math.log(value) - mean, total)
        density = (_WEIGHTS * np.exp(log_density)).sum(axis=0)
        return np.log(density), (_WEIGHTS * below).sum(axis=0)

    @staticmethod
    def residual(
        prediction: Prediction, arguments: Sequence[float], uniform: Callable[[], float]
    ) -> float:
        total = prediction.variance + math.log1p(arguments[1] ** 2) / prediction.weight / _FACTORS
        below = normal_forecast(np.log(prediction.value) - prediction.mean, total)[1]
        return normal_score((_WEIGHTS * below).sum())


class _NearestNormal(Likelihood):
    """A quadratic in the log mean, which stands in for the t's log density about `near`.

    It has the t's slope there. It does not take the t's own curvature, which is negative beside an
    outlier.
    """

    NAME = StudentT.NAME
    ARGUMENTS = ("log_mean", "cv", "near")
    near: Array

    def log_prob(self, value: Array) -> Array:
        error, moved = jnp.log(value) - self.near, self.log_mean - self.near
        precision = (DEGREES + 1) / (DEGREES * jnp.log1p(self.cv**2) + error**2)
        return precision * moved * (error - _FLATTENING * moved / 2)
