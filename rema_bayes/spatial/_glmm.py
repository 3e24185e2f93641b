"""The spatial model: its Gaussian fields, and the hauls' likelihood.

Both distributions are of one long vector of states. It starts with each predictor at each knot in
each block, which is a year: the year's level and both of its fields, added up.

The two predictors are log numbers and log weight. Each is a Gaussian state at the knots, which
holds its year's level and its fields, plus the effects of any covariates.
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

from .._base.arrays import Array
from .._engine.slots import Parameters, UnconstrainedPrior, natural_values
from ._parameters import LOGNORMAL

NUGGET = 1e-6
_OFF = 1e-8  # the variance of a field that is switched off, which keeps one shape for all models
_STEP = 0.5
_SCALES = np.exp(np.arange(-16, 3.6, _STEP))


class Timing(NamedTuple):
    """How the blocks are linked. Flags have one element for each predictor."""

    gaps: Array  # (block - 1,) years from each block to the next
    level_walks: Array
    level_is_free: Array  # in each year; with neither flag, all years have one level
    levels: Array  # (block, predictor, level): 1 for its own. None where the fields walk


def matern(squared: Array) -> Array:
    """x K₁(x), from x². As a sum of Gaussian kernels it is smooth, and a valid correlation."""
    return jnp.sum(_STEP * _SCALES * jnp.exp(-_SCALES - squared[..., None] / (4 * _SCALES)), -1)


def by_block(states: Array, timing: Timing, knots: int) -> Array:
    """The part of the states (..., state) that hauls see, as (..., block, predictor, knot)."""
    shape = (len(timing.gaps) + 1, 2, knots)
    return states[..., : math.prod(shape)].reshape(*states.shape[:-1], *shape)


def _precision(covariance: Array, is_flat: Array) -> tuple[Array, Array]:
    """For each predictor: the inverse, and the log of the normal density at its mean.

    Where `is_flat`, nothing is assumed of the field's overall level.
    """
    inverses, peaks = [], []
    # JAX's batched LAPACK calls can deadlock on a machine with few cores.
    for one, flat in zip(covariance, is_flat, strict=True):
        root = jnp.linalg.cholesky(one)
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
        precision = inverse.T @ inverse
        pull = precision.sum(axis=1)
        inverses.append(precision - flat * jnp.outer(pull, pull) / pull.sum())
        peaks.append(
            flat * jnp.log(2 * math.pi / pull.sum()) / 2
            - jnp.log(jnp.diagonal(root) * math.sqrt(2 * math.pi)).sum()
        )
    return jnp.stack(inverses), jnp.stack(peaks)


def _squares(fields: Array, precision: Array) -> Array:
    return jnp.einsum("tpi,pij,tpj", fields, precision, fields)


class WalkingFields(dist.Distribution):
    """Each block is the one before it plus a step. The first has a flat overall level."""

    support = constraints.real_vector
    pytree_data_fields = ("first", "yearly", "timing")

    def __init__(self, first: Array, yearly: Array, timing: Timing) -> None:
        """The covariances of the first block and of one year's step."""
        self.first, self.yearly, self.timing = first, yearly, timing
        size = (len(timing.gaps) + 1) * 2 * first.shape[-1]
        super().__init__(event_shape=(size,), validate_args=False)

    def precisions(self) -> tuple[tuple[Array, ...], Array]:
        """Of the first block and of one year's step, and the log density where all is level."""
        gaps, is_free = self.timing.gaps, self.timing.level_is_free
        first, first_peak = _precision(self.first, jnp.ones(2))
        step, step_peak = _precision(self.yearly, is_free)
        rank = jnp.sum(first.shape[-1] - is_free)
        return (first, step), first_peak.sum() + jnp.sum(step_peak.sum() - rank * jnp.log(gaps) / 2)

    def log_prob(self, value: Array) -> Array:
        (first, step), peak = self.precisions()
        blocks = by_block(value, self.timing, first.shape[-1])
        start = blocks[:1] - blocks[:1].mean(axis=-1, keepdims=True)
        steps = jnp.diff(blocks, axis=0) / jnp.sqrt(self.timing.gaps)[:, None, None]
        return peak - (_squares(start, first) + _squares(steps, step)) / 2


class IndependentFields(dist.Distribution):
    """Each block is a lasting field, plus its year's level, plus a field that is drawn anew.

    After the blocks, the states hold the lasting field and then the levels.
    """

    support = constraints.real_vector
    pytree_data_fields = ("lasting", "yearly", "level_variance", "timing")

    def __init__(self, lasting: Array, yearly: Array, level_variance: Array, timing: Timing):
        """The covariances of the two fields, and the variance of a walking level's steps."""
        self.lasting, self.yearly, self.timing = lasting, yearly, timing
        self.level_variance = jnp.where(timing.level_walks > 0, level_variance, 1.0)
        size = (len(timing.gaps) + 2) * 2 * lasting.shape[-1] + timing.levels.shape[-1]
        super().__init__(event_shape=(size,), validate_args=False)

    def precisions(self) -> tuple[tuple[Array, ...], Array]:
        """Of the two fields and of the levels, and the log density where all is level."""
        gaps, walks, _, levels = self.timing
        lasting, lasting_peak = _precision(self.lasting, jnp.zeros(2))
        yearly, yearly_peak = _precision(self.yearly, jnp.zeros(2))
        steps, variances = jnp.diff(levels, axis=0), gaps[:, None] * self.level_variance
        of_levels = jnp.einsum("tpi,tp,tpj->ij", steps, walks / variances, steps)
        peak = lasting_peak.sum() + len(levels) * yearly_peak.sum()
        peak -= jnp.sum(walks * jnp.log(2 * math.pi * variances)) / 2
        return (lasting, yearly, of_levels), peak

    def log_prob(self, value: Array) -> Array:
        (of_lasting, of_yearly, of_levels), peak = self.precisions()
        blocks = by_block(value, self.timing, of_lasting.shape[-1])
        lasting, levels = jnp.split(value[blocks.size :], [blocks[0].size])
        lasting = lasting.reshape(1, 2, -1)
        yearly = blocks - lasting - (self.timing.levels @ levels)[..., None]
        squares = _squares(lasting, of_lasting) + _squares(yearly, of_yearly)
        return peak - (squares + levels @ of_levels @ levels) / 2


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


@jax.tree_util.register_static
class CatchFamily(str):
    """Of positive catches. It chooses the code that is compiled."""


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
    family: CatchFamily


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
    lasting, yearly = (
        jnp.where(variance > 0, variance * correlation, _OFF * jnp.eye(len(east)))
        for variance in (spatial, spatiotemporal)
    )
    if data.timing.levels is None:
        return WalkingFields(lasting + yearly, yearly + temporal, data.timing)
    return IndependentFields(lasting, yearly, values.temporal_sd**2, data.timing)


def catches(data: Data, unconstrained: Array, predictors: Array) -> "DeltaCatch":
    cv = _values(data, unconstrained).catch_cv
    return DeltaCatch(data.log_area + predictors[:, 0], predictors[:, 1], cv, data.family)


class DeltaCatch(dist.Distribution):
    """Zero unless a Poisson count is positive, and otherwise gamma or lognormal.

    Its mean is count * weight.
    """

    support = constraints.nonnegative
    pytree_data_fields = ("log_count", "log_weight", "cv")
    pytree_aux_fields = ("family",)

    def __init__(self, log_count: Array, log_weight: Array, cv: Array, family: str) -> None:
        self.log_count, self.log_weight, self.cv, self.family = log_count, log_weight, cv, family
        super().__init__(batch_shape=log_count.shape, validate_args=False)

    @property
    def log_chance(self) -> Array:
        """Of a catch."""
        return jnp.log(-jnp.expm1(-jnp.exp(self.log_count)))

    def size_of_catch(self, is_caught: Array) -> dist.Gamma | dist.LogNormal:
        """Elsewhere it is a stand-in, whose gradient cannot overflow."""
        log_mean = jnp.where(is_caught, self.log_count + self.log_weight - self.log_chance, 0.0)
        if self.family == LOGNORMAL:
            variance = jnp.log1p(self.cv**2)
            return dist.LogNormal(log_mean - variance / 2, jnp.sqrt(variance), validate_args=False)
        return dist.Gamma(self.cv**-2, self.cv**-2 * jnp.exp(-log_mean), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        is_caught = value > 0
        of_size = self.size_of_catch(is_caught).log_prob(jnp.where(is_caught, value, 1.0))
        return jnp.where(is_caught, self.log_chance + of_size, -jnp.exp(self.log_count))
