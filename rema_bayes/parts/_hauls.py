"""Lognormal survey errors, with zeros whose chance follows from the number of hauls."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy import special

from .._base.arrays import Array, Numbers
from .._base.errors import InputError
from ._data import SurveyData, widened_cv
from ._likelihood import Likelihood, Prediction, check_rows, normal_score, observe
from ._lognormal import Lognormal

_SCORES = np.linspace(-7, 7, 1401)
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


def hauls(survey: SurveyData, log_mean: Array, extra_cv: Numbers = 0) -> Array:
    """Observe a survey as `lognormal` does, but with zeros: the model must set `zeros = "hauls"`.

    An estimate is zero when none of its hauls meets a group of fish, which is likelier the lower
    `log_mean` is, and the fewer the hauls.

    Parameters
    ----------
    survey : SurveyData
        One of the program's surveys, such as `stock.surveys["biomass"]`.
    log_mean : array
        The log of the expected value of each row, zeros included.
    extra_cv : float or array, default 0
        Widens each row's CV, in the model's `extra_cv_form`. One number, or one for each row.

    Returns
    -------
    array
        The site's value, with one element for each row: in a fit, the survey's own estimates.

    See Also
    --------
    lognormal, tweedie
    """
    check_rows("hauls", survey, log_mean=log_mean, extra_cv=extra_cv)
    if survey.likelihood != Hauls.NAME:
        raise InputError(
            "hauls: this part needs the survey's counts of hauls. In the model, set zeros = "
            f'"hauls" for the survey {survey.name!r}.'
        )
    return observe(survey, Hauls(log_mean, widened_cv(survey, extra_cv), survey.encounter_rate))


class Hauls(Likelihood):
    """Lognormal survey errors, with a zero whenever the hauls meet no group of fish.

    The hauls meet a Poisson number of groups, whose mean is `encounter_rate * exp(log_mean)`.
    """

    NAME = "hauls"
    ARGUMENTS = ("log_mean", "cv", "encounter_rate")
    GIVES_ZEROS = IS_OF_LOGS = COUNTS_HAULS = True
    support = constraints.nonnegative
    encounter_rate: Array

    @property
    def _groups(self) -> Array:
        return self.encounter_rate * jnp.exp(self.log_mean)

    @property
    def _log_chance_of_catch(self) -> Array:
        return jnp.log(-jnp.expm1(-self._groups))

    @property
    def log_centre(self) -> Array:
        return self.log_mean - self._log_chance_of_catch

    def log_prob(self, value: Array) -> Array:
        of_size = Lognormal(self.log_centre, self.cv).log_prob(jnp.where(value > 0, value, 1.0))
        return jnp.where(value > 0, self._log_chance_of_catch + of_size, -self._groups)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        catch_key, size_key = jax.random.split(key)
        size = Lognormal(self.log_centre, self.cv).sample(size_key, sample_shape)
        return jnp.where(jax.random.exponential(catch_key, size.shape) < self._groups, size, 0.0)

    @staticmethod
    def residual(
        prediction: Prediction, arguments: Sequence[float], uniform: Callable[[], float]
    ) -> float:
        (mean, variance, value, weight), (_, cv, rate) = prediction, arguments[:3]
        log_means = mean + math.sqrt(variance) * _SCORES
        groups = np.exp(np.clip(math.log(rate) + log_means, -600, 600))
        empty = np.exp(-weight * groups)
        if value > 0:
            errors = math.log(value) - log_means + np.log(-np.expm1(-groups))
            smaller = special.ndtr(errors / math.sqrt(math.log1p(cv**2) / weight))
            below = _WEIGHTS @ (empty + (1 - empty) * smaller)
        else:
            below = _WEIGHTS @ empty * uniform()
        return normal_score(below)
