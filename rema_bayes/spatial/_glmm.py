"""The spatial model: its Gaussian fields, and the hauls' likelihood.

The two predictors are log numbers and log weight. Each is a Gaussian state at the knots, which
holds its year's level and its fields, plus the effects of any covariates.

`WalkingFields` and `IndependentFields` are both distributions of one long vector of states. It
starts with each predictor at each knot in each block. A block is a year, and its states are the
year's level and both of its fields, added up.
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
    """The links between the yearly blocks of states.

    The two flags are 0 or 1 for each predictor. With neither flag, all years have one level.
    """

    gaps: Array  # (block - 1,) years from each block to the next
    level_walks: Array
    level_is_free: Array  # whether the level is estimated anew in each year
    levels: Array  # (block, predictor, level): 1 at the block's own. None if the fields walk


def matern(squared: Array) -> Array:
    """Compute the Matérn correlation x K₁(x), from x².

    It is computed as a sum of Gaussian kernels, so that it is smooth and a valid correlation.
    """
    return jnp.sum(_STEP * _SCALES * jnp.exp(-_SCALES - squared[..., None] / (4 * _SCALES)), -1)


def by_block(states: Array, timing: Timing, knots: int) -> Array:
    """Reshape the part of the states that hauls see, as (..., block, predictor, knot).

    `states` has the shape (..., state), and `knots` is the number of knots.
    """
    shape = (len(timing.gaps) + 1, 2, knots)
    return states[..., : math.prod(shape)].reshape(*states.shape[:-1], *shape)


def _invert_covariances(covariance: Array, is_flat: Array) -> tuple[Array, Array]:
    """Invert each predictor's covariance, and find the log of its normal density at the mean.

    Parameters
    ----------
    covariance : (predictor, knot, knot)
        The covariance of a field.
    is_flat : (predictor,)
        1 where nothing is assumed of the field's overall level, and otherwise 0.

    Returns
    -------
    precisions : (predictor, knot, knot)
        The inverses, which are singular where the level is flat.
    peaks : (predictor,)
        The log densities at the mean.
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


def _sum_squares(fields: Array, precision: Array) -> Array:
    """Sum the quadratic forms of fields (block, predictor, knot) in each predictor's precision."""
    return jnp.einsum("tpi,pij,tpj", fields, precision, fields)


class WalkingFields(dist.Distribution):
    """The distribution of the states where each block is the one before it plus a step.

    Nothing is assumed of the first block's overall level.
    """

    support = constraints.real_vector
    pytree_data_fields = ("first", "yearly", "timing")

    def __init__(self, first: Array, yearly: Array, timing: Timing) -> None:
        """Take the covariances (predictor, knot, knot) of the first block and of a year's step."""
        self.first, self.yearly, self.timing = first, yearly, timing
        size = (len(timing.gaps) + 1) * 2 * first.shape[-1]
        super().__init__(event_shape=(size,), validate_args=False)

    def precisions(self) -> tuple[tuple[Array, ...], Array]:
        """Compute the precisions of the first block and of a year's step, and the peak density.

        Each precision has the shape (predictor, knot, knot). The peak is the log density where the
        states are the same at all knots and in all years.
        """
        gaps, is_free = self.timing.gaps, self.timing.level_is_free
        first, first_peak = _invert_covariances(self.first, jnp.ones(2))
        step, step_peak = _invert_covariances(self.yearly, is_free)
        rank = jnp.sum(first.shape[-1] - is_free)
        return (first, step), first_peak.sum() + jnp.sum(step_peak.sum() - rank * jnp.log(gaps) / 2)

    def log_prob(self, value: Array) -> Array:
        (first, step), peak = self.precisions()
        blocks = by_block(value, self.timing, first.shape[-1])
        start = blocks[:1] - blocks[:1].mean(axis=-1, keepdims=True)
        steps = jnp.diff(blocks, axis=0) / jnp.sqrt(self.timing.gaps)[:, None, None]
        return peak - (_sum_squares(start, first) + _sum_squares(steps, step)) / 2


class IndependentFields(dist.Distribution):
    """The distribution of the states where each year's field is drawn anew.

    Each block is a lasting field, plus its year's level, plus that new field. After the blocks, the
    states hold the lasting field and then the levels.
    """

    support = constraints.real_vector
    pytree_data_fields = ("lasting", "yearly", "level_variance", "timing")

    def __init__(self, lasting: Array, yearly: Array, level_variance: Array, timing: Timing):
        """Take the covariances of the two fields, and the variance of a walking level's steps.

        The covariances have the shape (predictor, knot, knot), and the variance (predictor,).
        """
        self.lasting, self.yearly, self.timing = lasting, yearly, timing
        self.level_variance = jnp.where(timing.level_walks > 0, level_variance, 1.0)
        size = (len(timing.gaps) + 2) * 2 * lasting.shape[-1] + timing.levels.shape[-1]
        super().__init__(event_shape=(size,), validate_args=False)

    def precisions(self) -> tuple[tuple[Array, ...], Array]:
        """Compute the precisions of the two fields and of the levels, and the peak density.

        The fields' precisions have the shape (predictor, knot, knot), and the levels' (level,
        level). The peak is the log density where both fields are zero and no level changes.
        """
        gaps, walks, _, levels = self.timing
        lasting, lasting_peak = _invert_covariances(self.lasting, jnp.zeros(2))
        yearly, yearly_peak = _invert_covariances(self.yearly, jnp.zeros(2))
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
        squares = _sum_squares(lasting, of_lasting) + _sum_squares(yearly, of_yearly)
        return peak - (squares + levels @ of_levels @ levels) / 2


class Slots(NamedTuple):
    """The slot of each parameter. The first four have one for each predictor."""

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
    """The name of the distribution of positive catches, which chooses the code that is compiled."""


class Data(NamedTuple):
    """All that compiled code is given for one spatial fit."""

    parameters: Parameters
    slots: Slots
    knots: Array  # (knot, 2) in km
    timing: Timing
    block: Array  # this and the other arrays below have a row for each haul
    neighbours: Array  # (haul, neighbour) positions of knots
    interpolation: Array  # (haul, neighbour) weights of those knots
    covariates: Array  # (haul, covariate), standardised
    log_area: Array
    catch: Array
    weight: Array  # 0 leaves the haul out
    restraint: Array  # a penalty on log numbers, in a year whose hauls leave them unbounded
    family: CatchFamily


def glmm(data: Data) -> None:
    """Sample the parameters and the states, and observe the hauls, as a NumPyro program."""
    unconstrained = numpyro.sample("parameters", UnconstrainedPrior(data.parameters))
    states = numpyro.sample("states", fields(data, unconstrained))
    observe_hauls(data, unconstrained, at_hauls(data, unconstrained, states))


def observe_hauls(data: Data, unconstrained: Array, predictors: Array) -> None:
    """Observe the catches given the predictors (haul, predictor), and apply any restraint."""
    with handlers.scale(scale=data.weight):
        numpyro.sample("catch", catches(data, unconstrained, predictors), obs=data.catch)
        numpyro.factor("restraint", -data.restraint * (data.log_area + predictors[:, 0]))


@jax.jit
def negative_log_joint(states: Array, unconstrained: Array, data: Data) -> Array:
    return -log_density(glmm, (data,), {}, {"parameters": unconstrained, "states": states})[0]


def _compute_values(data: Data, unconstrained: Array) -> Slots:
    """Give the parameters' values on their natural scale, laid out as their slots are."""
    values = natural_values(data.parameters, unconstrained)
    return Slots(*(values[slots] for slots in data.slots))


def at_hauls(data: Data, unconstrained: Array, states: Array) -> Array:
    """Compute log numbers and log weight at each haul, as (haul, predictor)."""
    near = by_block(states, data.timing, len(data.knots))[data.block[:, None], :, data.neighbours]
    effects = data.covariates @ _compute_values(data, unconstrained).slopes
    return jnp.sum(near * data.interpolation[..., None], 1) + effects


def fields(data: Data, unconstrained: Array) -> WalkingFields | IndependentFields:
    """Make the distribution of the states at the given parameters."""
    values = _compute_values(data, unconstrained)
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
    """Make the distribution of the hauls' catches, given the predictors (haul, predictor)."""
    cv = _compute_values(data, unconstrained).catch_cv
    return DeltaCatch(data.log_area + predictors[:, 0], predictors[:, 1], cv, data.family)


class DeltaCatch(dist.Distribution):
    """A catch that is zero unless a Poisson count is positive, and otherwise gamma or lognormal.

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
        """The log of the chance that a haul catches something."""
        return jnp.log(-jnp.expm1(-jnp.exp(self.log_count)))

    def size_of_catch(self, is_caught: Array) -> dist.Gamma | dist.LogNormal:
        """Make the distribution of a catch that is not zero.

        Where `is_caught` is false it is a stand-in, whose gradient cannot overflow.
        """
        log_mean = jnp.where(is_caught, self.log_count + self.log_weight - self.log_chance, 0.0)
        if self.family == LOGNORMAL:
            variance = jnp.log1p(self.cv**2)
            return dist.LogNormal(log_mean - variance / 2, jnp.sqrt(variance), validate_args=False)
        return dist.Gamma(self.cv**-2, self.cv**-2 * jnp.exp(-log_mean), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        is_caught = value > 0
        of_size = self.size_of_catch(is_caught).log_prob(jnp.where(is_caught, value, 1.0))
        return jnp.where(is_caught, self.log_chance + of_size, -jnp.exp(self.log_count))
