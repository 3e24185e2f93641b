"""The Poisson-link delta-gamma model, in NumPyro. Laplace and NUTS both go through this file.

A predictor's temporal effect and its two fields are one Gaussian state at the knots, with a block
for each year that has hauls. The two predictors are log numbers and log weight.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.util import log_density

from .._inference.data import Array, Parameters
from .._inference.slot_priors import UnconstrainedPrior, natural_values

_NUGGET = 1e-6
_STEP = 0.5
_SCALES = np.exp(np.arange(-16, 3.6, _STEP))


class Slots(NamedTuple):
    """Where each parameter lies. The first four have one for each predictor."""

    range: Array
    spatial_sd: Array
    spatiotemporal_sd: Array
    temporal_sd: Array
    catch_cv: Array
    anisotropy_ratio: Array
    anisotropy_skew: Array


class Data(NamedTuple):
    parameters: Parameters
    slots: Slots
    knots: Array  # (knot, 2) in km
    gaps: Array  # (block - 1,) years from each block to the next
    block: Array  # this and the rest are by haul
    neighbours: Array
    interpolation: Array
    log_area: Array
    catch: Array
    weight: Array  # 0 leaves the haul out


def glmm(data: Data) -> None:
    unconstrained = numpyro.sample("parameters", UnconstrainedPrior(data.parameters))
    states = numpyro.sample("states", field_walk(data, unconstrained))
    with handlers.scale(scale=data.weight):
        numpyro.sample(
            "catch", catches(data, unconstrained, at_hauls(data, states)), obs=data.catch
        )


@jax.jit
def negative_log_joint(states: Array, unconstrained: Array, data: Data) -> Array:
    return -log_density(glmm, (data,), {}, {"parameters": unconstrained, "states": states})[0]


def _values(data: Data, unconstrained: Array) -> Slots:
    values = natural_values(data.parameters, unconstrained)
    return Slots(*(values[slots] for slots in data.slots))


def at_hauls(data: Data, states: Array) -> Array:
    """From states (block, predictor, knot) to (haul, predictor)."""
    return jnp.sum(
        states[data.block[:, None], :, data.neighbours] * data.interpolation[..., None], 1
    )


def matern(squared: Array) -> Array:
    """x K₁(x), from x². As a sum of Gaussian kernels it is smooth, and a valid correlation."""
    return jnp.sum(_STEP * _SCALES * jnp.exp(-_SCALES - squared[..., None] / (4 * _SCALES)), -1)


def field_walk(data: Data, unconstrained: Array) -> "FieldWalk":
    values = _values(data, unconstrained)
    east, north = (axis[:, None] - axis for axis in data.knots.T)
    ratio, skew = values.anisotropy_ratio, values.anisotropy_skew
    squared = (east**2 / ratio - 2 * skew * east * north + ratio * north**2) / jnp.sqrt(1 - skew**2)
    scale, spatial, spatiotemporal, temporal = (value[:, None, None] ** 2 for value in values[:4])
    correlation = matern(8 * squared / scale) + _NUGGET * jnp.eye(len(east))
    step = spatiotemporal * correlation + temporal
    return FieldWalk((spatial + spatiotemporal) * correlation, step, data.gaps)


def _precision(covariance: Array) -> tuple[Array, Array]:
    """The inverses, and the log of the product of the normal densities at their means."""
    inverses, peak = [], jnp.zeros(())
    for one in covariance:  # JAX's batched LAPACK calls can deadlock on a machine with few cores
        root = jnp.linalg.cholesky(one)
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
        inverses.append(inverse.T @ inverse)
        peak -= jnp.log(jnp.diagonal(root) * math.sqrt(2 * math.pi)).sum()
    return jnp.stack(inverses), peak


class FieldWalk(dist.Distribution):
    """Random walks of fields, of shape (block, predictor, knot), each with a flat overall level."""

    support = constraints.independent(constraints.real, 3)
    pytree_data_fields = ("first", "step", "gaps")

    def __init__(self, first: Array, step: Array, gaps: Array) -> None:
        self.first, self.step, self.gaps = first, step, gaps
        super().__init__(event_shape=(len(gaps) + 1, *first.shape[:2]), validate_args=False)

    def precisions(self) -> tuple[Array, Array, Array]:
        """Of the first block and of one year's step, and the log density where all is level."""
        (first, first_peak), (step, step_peak) = _precision(self.first), _precision(self.step)
        pull = first.sum(axis=-1, keepdims=True)
        of_level = pull.sum(axis=-2, keepdims=True)
        peak = first_peak + jnp.log(2 * math.pi / of_level).sum() / 2
        peak += jnp.sum(step_peak - pull.size * jnp.log(self.gaps) / 2)
        return first - pull * pull.mT / of_level, step, peak

    def log_prob(self, value: Array) -> Array:
        first, step, peak = self.precisions()
        start = value[0] - value[0].mean(axis=-1, keepdims=True)
        steps = jnp.diff(value, axis=0) / jnp.sqrt(self.gaps)[:, None, None]
        squares = jnp.einsum("pi,pij,pj", start, first, start)
        return peak - (squares + jnp.einsum("tpi,pij,tpj", steps, step, steps)) / 2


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

    def log_prob(self, value: Array) -> Array:
        count, shape = jnp.exp(self.log_count), self.cv**-2
        log_chance = jnp.log(-jnp.expm1(-count))
        log_mean = jnp.where(value > 0, self.log_count + self.log_weight - log_chance, 0.0)
        size = dist.Gamma(shape, shape * jnp.exp(-log_mean), validate_args=False)
        return jnp.where(
            value > 0, log_chance + size.log_prob(jnp.where(value > 0, value, 1.0)), -count
        )
