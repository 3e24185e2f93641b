"""The Tweedie distribution for powers between 1 and 2: a Poisson number of gamma variables."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes

from .data import Array
from .poisson import sample_poisson
from .tweedie_series import log_series


class Tweedie(dist.Distribution):
    """Tweedie with mean `exp(log_mean)` and variance `(cv * mean)²`.

    The usual dispersion is `cv² * mean^(2 - power)`. In this form nothing but the mean has a unit.
    """

    arg_constraints: ClassVar = {
        "log_mean": constraints.real,
        "cv": constraints.positive,
        "power": constraints.open_interval(1.0, 2.0),
    }
    support = constraints.nonnegative

    def __init__(
        self, log_mean: Array, cv: Array, power: Array, *, validate_args: bool | None = None
    ) -> None:
        self.log_mean, self.cv, self.power = promote_shapes(log_mean, cv, power)
        shape = jnp.broadcast_shapes(jnp.shape(log_mean), jnp.shape(cv), jnp.shape(power))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.exp(self.log_mean), self.batch_shape)

    @property
    def variance(self) -> Array:
        return (self.cv * self.mean) ** 2

    def _rate_and_shape(self) -> tuple[Array, Array]:
        """The mean of the Poisson count, and the shape of each gamma."""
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


class RoughTweedie(Tweedie):
    """The saddlepoint approximation, which takes the bell of terms as Gaussian and sums nothing."""

    @staticmethod
    def _log_series(log_centre: Array, shape: Array) -> Array:
        return (math.log(2 * math.pi) + log_centre - jnp.log1p(shape)) / 2
