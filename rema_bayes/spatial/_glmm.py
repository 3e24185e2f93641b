"""The Poisson-link delta-gamma model, in NumPyro. Laplace and NUTS both go through this file.

The two predictors are log numbers and log weight. Each is a Gaussian state at the knots, which
holds its year's level and its fields, plus the effects of any covariates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.util import log_density

from .._inference.data import Array, Parameters
from .._inference.slot_priors import UnconstrainedPrior, natural_values
from ._fields import NUGGET, IndependentFields, Timing, WalkingFields, by_block, matern


class Slots(NamedTuple):
    """Where each parameter lies. The first four have one for each predictor."""

    range: Array
    spatial_sd: Array
    spatiotemporal_sd: Array
    temporal_sd: Array
    catch_cv: Array
    anisotropy_ratio: Array
    anisotropy_skew: Array
    slopes: Array  # (covariate, predictor)


class Data(NamedTuple):
    parameters: Parameters
    slots: Slots
    knots: Array  # (knot, 2) in km
    timing: Timing
    block: Array  # this and the rest are by haul
    neighbours: Array
    interpolation: Array
    covariates: Array  # (haul, covariate), standardised
    log_area: Array
    catch: Array
    weight: Array  # 0 leaves the haul out
    restraint: Array  # on log numbers, in a year whose hauls alone would leave them unbounded


def glmm(data: Data) -> None:
    unconstrained = numpyro.sample("parameters", UnconstrainedPrior(data.parameters))
    states = numpyro.sample("states", fields(data, unconstrained))
    observe_hauls(data, unconstrained, at_hauls(data, unconstrained, states))


def observe_hauls(data: Data, unconstrained: Array, predictors: Array) -> None:
    with handlers.scale(scale=data.weight):
        numpyro.sample("catch", catches(data, unconstrained, predictors), obs=data.catch)
        numpyro.factor("restraint", -data.restraint * (data.log_area + predictors[:, 0]))


@jax.jit
def negative_log_joint(states: Array, unconstrained: Array, data: Data) -> Array:
    return -log_density(glmm, (data,), {}, {"parameters": unconstrained, "states": states})[0]


def _values(data: Data, unconstrained: Array) -> Slots:
    values = natural_values(data.parameters, unconstrained)
    return Slots(*(values[slots] for slots in data.slots))


def at_hauls(data: Data, unconstrained: Array, states: Array) -> Array:
    """The predictors, as (haul, predictor)."""
    near = by_block(states, data.timing, len(data.knots))[data.block[:, None], :, data.neighbours]
    effects = data.covariates @ _values(data, unconstrained).slopes
    return jnp.sum(near * data.interpolation[..., None], 1) + effects


def fields(data: Data, unconstrained: Array) -> WalkingFields | IndependentFields:
    values = _values(data, unconstrained)
    east, north = (axis[:, None] - axis for axis in data.knots.T)
    ratio, skew = values.anisotropy_ratio, values.anisotropy_skew
    squared = (east**2 / ratio - 2 * skew * east * north + ratio * north**2) / jnp.sqrt(1 - skew**2)
    scale, spatial, spatiotemporal, temporal = (value[:, None, None] ** 2 for value in values[:4])
    correlation = matern(8 * squared / scale) + NUGGET * jnp.eye(len(east))
    lasting, yearly = spatial * correlation, spatiotemporal * correlation
    if data.timing.levels is None:
        return WalkingFields(lasting + yearly, yearly + temporal, data.timing)
    return IndependentFields(lasting, yearly, values.temporal_sd**2, data.timing)


def catches(data: Data, unconstrained: Array, predictors: Array) -> "DeltaGamma":
    cv = _values(data, unconstrained).catch_cv
    return DeltaGamma(data.log_area + predictors[:, 0], predictors[:, 1], cv)


class DeltaGamma(dist.Distribution):
    """Zero unless a Poisson count is positive, and otherwise gamma, with mean count * weight."""

    support = constraints.nonnegative
    pytree_data_fields = ("log_count", "log_weight", "cv")

    def __init__(self, log_count: Array, log_weight: Array, cv: Array) -> None:
        self.log_count, self.log_weight, self.cv = log_count, log_weight, cv
        super().__init__(batch_shape=log_count.shape, validate_args=False)

    @property
    def log_chance(self) -> Array:
        """Of a catch."""
        return jnp.log(-jnp.expm1(-jnp.exp(self.log_count)))

    def size_of_catch(self, is_caught: Array) -> dist.Gamma:
        """Elsewhere it is a stand-in, whose gradient cannot overflow."""
        log_mean = jnp.where(is_caught, self.log_count + self.log_weight - self.log_chance, 0.0)
        return dist.Gamma(self.cv**-2, self.cv**-2 * jnp.exp(-log_mean), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        is_caught = value > 0
        of_size = self.size_of_catch(is_caught).log_prob(jnp.where(is_caught, value, 1.0))
        return jnp.where(is_caught, self.log_chance + of_size, -jnp.exp(self.log_count))
