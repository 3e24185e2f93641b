"""The interface of all survey likelihoods, so that inference and checks need know none by name."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from numpyro import handlers
from scipy.special import ndtr, ndtri

from .._base.arrays import Array, Numbers
from .._base.errors import InputError
from .._spec.spec import Stock
from ._data import SurveyData

_SCORES = np.linspace(-6, 6, 121)
_FARTHEST_FOR_ZERO = 40  # SDs below a prediction, down to which a zero's chance is integrated


class Prediction(NamedTuple):
    """A Gaussian prediction of the log of one row's mean, with that row's value and weight."""

    mean: float
    variance: float
    value: float
    weight: float


class Likelihood(dist.Distribution):
    """The distribution of a survey's rows about `exp(log_mean)`, with a CV of `cv` there.

    A new one sets `NAME`, `ARGUMENTS` and `support`; gives `log_prob` and `sample` by row, as any
    NumPyro distribution does; and gives `residual`. The other defaults suit a density of the value.
    """

    NAME: ClassVar[str]  # as in a model's settings; the class is found again by it
    ARGUMENTS: ClassVar[tuple[str, ...]]  # of the constructor: log_mean, cv, and any of its own
    GIVES_ZEROS: ClassVar[bool] = False  # otherwise a survey that has any is refused
    IS_NORMAL_IN_LOGS: ClassVar[bool] = False  # only then is a summed index's skew corrected for
    IS_OF_LOGS: ClassVar[bool] = False  # whether its density is that of the value's logarithm
    HAS_FAT_TAILS: ClassVar[bool] = False  # so that the states are far from Gaussian
    COUNTS_HAULS: ClassVar[bool] = False  # so that its last argument is the `encounter_rate`
    MOST_PREDICTIONS: ClassVar[int | None] = 25  # that a forecast averages; None is no limit
    BY_NAME: ClassVar[dict[str, type["Likelihood"]]] = {}
    log_mean: Array
    cv: Array

    def __init_subclass__(cls, **options: Any) -> None:
        cls.pytree_data_fields = cls.ARGUMENTS
        super().__init_subclass__(**options)
        Likelihood.BY_NAME.setdefault(cls.NAME, cls)

    def __init__(self, *arguments: Numbers) -> None:
        for name, argument in zip(self.ARGUMENTS, arguments, strict=True):
            setattr(self, name, argument)
        shape = jnp.broadcast_shapes(*map(jnp.shape, arguments))
        super().__init__(batch_shape=shape, validate_args=False)

    def arguments(self) -> tuple[Array, ...]:
        return tuple(getattr(self, name) for name in self.ARGUMENTS)

    @property
    def log_centre(self) -> Array:
        """The value about which, roughly, the logs of positive observations scatter."""
        return self.log_mean

    def at(self, log_mean: Array) -> Self:
        """Make a likelihood with the same errors about another mean."""
        return type(self)(log_mean, *self.arguments()[1:])

    def approximation(self, near: Callable[[], Array]) -> "Likelihood":
        """Give a quicker or better-behaved density, for uses in which it need not be exact.

        `near()` gives the log mean about which to approximate. The default is the exact density.
        """
        return self

    @staticmethod
    def residual(
        prediction: Prediction, arguments: Sequence[float], uniform: Callable[[], float]
    ) -> float:
        """Compute one row's quantile residual, in NumPy.

        It is the normal score of the chance of a value no more than the row's. That chance is
        averaged over the prediction, with the CV divided by the root of the weight. `_tweedie.py`
        has an example.

        Parameters
        ----------
        prediction
            The Gaussian for the row's log mean, and the row's value and weight.
        arguments
            The row's value of each of `ARGUMENTS`.
        uniform
            Draws a number from 0 to 1, which places the row among equal values such as zeros.
        """
        raise NotImplementedError

    @classmethod
    def forecast(
        cls, mean: np.ndarray, variance: np.ndarray, arguments: np.ndarray, value: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find how likely one value is under each of several Gaussian predictions of its log mean.

        Parameters
        ----------
        mean, variance : (prediction,)
            The Gaussians for the row's log mean.
        arguments : (argument, prediction)
            The values of `ARGUMENTS`.
        value
            The observation.

        Returns
        -------
        log_density : (prediction,)
            The log density of log(value). A zero has the log of its chance instead.
        chance : (prediction,)
            The chance of an observation no more than `value`.
        """
        predictions = (Prediction(m, v, value, 1.0) for m, v in zip(mean, variance, strict=True))
        each = zip(predictions, arguments.T.tolist(), strict=True)
        chance = ndtr([cls.residual(*pair, lambda: 1.0) for pair in each])
        with jax.enable_x64(True):
            log_density = _averaged_log_prob(cls(*arguments), mean, np.sqrt(variance), value)
        is_of_value = value > 0 and not cls.IS_OF_LOGS
        return np.asarray(log_density) + (np.log(value) if is_of_value else 0), chance


@jax.jit
def _averaged_log_prob(likelihood: Likelihood, mean: Array, sd: Array, value: Numbers) -> Array:
    """Average a value's density over a Gaussian log mean, by quadrature, and take the log.

    The nodes lie about the prediction, about the value, and between the two, since that is where
    the mass lies for a wild value.
    """
    seen = jnp.where(value > 0, jnp.log(value), mean - _FARTHEST_FOR_ZERO * sd)
    sd_of_error = jnp.sqrt(jnp.log1p(likelihood.cv**2))
    around = mean + sd * _SCORES[:, None], seen + sd_of_error * _SCORES[:, None]
    nodes = jnp.sort(jnp.vstack([*around, jnp.linspace(mean, seen, len(_SCORES))]), axis=0)
    terms = likelihood.at(nodes).log_prob(value) + norm.logpdf(nodes, mean, sd)
    return logsumexp(terms, axis=0, b=jnp.asarray(jnp.gradient(nodes, axis=0)))


class Unobserved(Likelihood):
    """A stand-in likelihood, for a survey that a program does not observe through a part."""

    NAME = ""
    ARGUMENTS = ("log_mean", "cv")

    def log_prob(self, value: Array) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(self.batch_shape, jnp.shape(value)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.full(sample_shape + self.batch_shape, jnp.nan)


def normal_score(chance: float) -> float:
    """Turn a chance into a standard normal quantile, which stays finite at 0 and 1."""
    return float(ndtri(np.clip(chance, 1e-15, 1 - 1e-15)))


def log_jacobians(spec: Stock) -> np.ndarray:
    """Compute what to add to each survey row's log density to make it that of the value itself.

    It is -log(value) for a positive value whose likelihood is of its logarithm, and otherwise 0.
    """
    return np.concatenate(
        [np.zeros(0)]
        + [
            -np.log(np.where(survey.value > 0, survey.value, 1.0))
            if Likelihood.BY_NAME[survey.likelihood].IS_OF_LOGS
            else np.zeros(len(survey.value))
            for survey in spec.surveys
        ]
    )


def check_rows(part: str, survey: SurveyData, **arrays: Any) -> None:
    """Refuse a part's arguments unless they are a survey, and arrays that fit its rows.

    `part` is the name of the calling function, for the message.
    """
    if not isinstance(survey, SurveyData):
        raise InputError(
            f'{part}: the first argument must be a survey, such as stock.surveys["biomass"].'
        )
    for name, array in arrays.items():
        if np.shape(array) not in ((), (1,), survey.value.shape):
            raise InputError(
                f"{part}: {name} has the shape {np.shape(array)}, but {survey.name!r} has "
                f"{len(survey.value)} rows. Give one number, or one for each row. For example, "
                "survey.log_covered(log_biomass) has one for each row, and so does "
                "series[survey.year_index] for a yearly series."
            )


def observe(
    survey: SurveyData, likelihood: Likelihood, estimates_dispersion: bool = False
) -> Array:
    """Observe a survey's values in a site of its name, with the density multiplied by its weight.

    Zeros are refused if the likelihood cannot give them. `estimates_dispersion` is noted on the
    site.
    """
    if Likelihood.BY_NAME[likelihood.NAME] is not type(likelihood):
        raise TypeError(f"{type(likelihood).__name__} needs a NAME that no other likelihood has.")
    if isinstance(survey.value, np.ndarray) and not (likelihood.GIVES_ZEROS or survey.value.all()):
        raise InputError(
            f"{likelihood.NAME}: {survey.name!r} has zeros, which are impossible under this "
            'likelihood. In the model, set zeros = "missing" for that survey, or in the program '
            "observe it with parts.hauls or parts.tweedie."
        )
    with handlers.scale(scale=survey.weight):
        notes = {"estimates_dispersion": estimates_dispersion}
        return numpyro.sample(survey.name, likelihood, obs=survey.value, infer=notes)
