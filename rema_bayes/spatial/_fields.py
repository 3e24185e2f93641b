"""How log numbers and log weight vary over the knots and through the years, before any haul.

Both distributions are of one long vector of states. It starts with each predictor at each knot in
each block, which is a year: the year's level and both of its fields, added up.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._inference.data import Array

NUGGET = 1e-6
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
