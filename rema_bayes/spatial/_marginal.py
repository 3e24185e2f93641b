"""The spatial model's Laplace objective. Derivatives are compiled, and LAPACK does the algebra."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density

from .._base.arrays import Array
from .._engine.compiled import bind
from .._engine.traced import for_each
from ._factors import Factor, FieldPrior, IndependentPrior, WalkingPrior, links_to_parents
from ._glmm import Data, at_hauls, catches, fields, negative_log_joint, observe_hauls


def field_matrices(data: Data, unconstrained: Array) -> tuple[Array, ...]:
    """Compute the covariance of what is new in a year, and then the fields' precisions."""
    prior = fields(data, unconstrained)
    return prior.yearly, *prior.precisions()[0]


def haul_terms(data: Data, unconstrained: Array, states: Array) -> tuple[Array, Array, Array]:
    """Compute the hauls' negative log likelihood, with its gradient and curvature.

    Returns
    -------
    value
        The negative log likelihood, with any restraint.
    gradient : (state,)
        Its derivatives by the states.
    curvature : (haul, predictor, predictor)
        Its second derivatives by each haul's own predictors.
    """

    def loss(predictors: Array) -> Array:
        return -log_density(observe_hauls, (data, unconstrained, predictors), {}, {})[0]

    predictors, to_states = jax.vjp(lambda at: at_hauls(data, unconstrained, at), states)
    (value, slopes), times = jax.linearize(jax.value_and_grad(loss), predictors)
    curvature = jnp.stack([times(0 * predictors + axis)[1] for axis in jnp.eye(2)], axis=-1)
    return value, to_states(slopes)[0], curvature


def _haul_trace(data: Data, unconstrained: Array, states: Array, of_hauls: Array) -> Array:
    """Sum half the trace of each haul's curvature times the covariance of its predictors."""
    return jnp.sum(haul_terms(data, unconstrained, states)[2] * of_hauls) / 2


def skew(data: Data, unconstrained: Array, states: Array, of_hauls: Array) -> tuple[Array]:
    """Differentiate half the log determinant of the Hessian by the states.

    `of_hauls` (haul, predictor, predictor) is the covariance of each haul's predictors.
    """
    return (jax.grad(_haul_trace, 2)(data, unconstrained, states, of_hauls),)


def value_and_slope(
    data: Data,
    unconstrained: Array,
    states: Array,
    shift: Array,
    of_hauls: Array,
    *of_fields: Array,
) -> tuple[Array, Array]:
    """Compute the negative log joint density, and the exact gradient of the Laplace objective.

    The derivative of the log determinant by each part of the Hessian is the matching covariance.

    Parameters
    ----------
    data
        The model's arrays.
    unconstrained : (slot,)
        The parameters, by which the objective is differentiated.
    states : (state,)
        The states' mode at those parameters.
    shift : (state,)
        The Hessian's inverse times `skew`. It carries the change in the log determinant that comes
        from the mode's moving.
    of_hauls : (haul, predictor, predictor)
        The covariance of each haul's predictors.
    *of_fields
        The covariances that go with the fields' precisions, from `Factor.covariances`.
    """

    def surrogate(unconstrained: Array) -> tuple[Array, Array]:
        joint, along = jax.jvp(
            lambda at: negative_log_joint(at, unconstrained, data), (states,), (shift,)
        )
        pairs = zip(fields(data, unconstrained).precisions()[0], of_fields, strict=True)
        trace = sum(jnp.sum(precision * covariance) for precision, covariance in pairs) / 2
        return joint - along + trace + _haul_trace(data, unconstrained, states, of_hauls), joint

    return jax.grad(surrogate, has_aux=True)(unconstrained)[::-1]


def expected_catches(both: tuple[Data, Array], states: Array) -> tuple[Array, Array, Array]:
    """Compute each haul's chance of a catch, and that catch's mean and CV, for a batch of states.

    `both` is the data and the unconstrained parameters, and `states` has the shape (draw, state).
    The chance and the mean have the shape (draw, haul), and the CV (draw, 1).
    """
    data, unconstrained = both

    def one(states: Array) -> tuple[Array, Array, Array]:
        of_hauls = catches(data, unconstrained, at_hauls(data, unconstrained, states))
        size = of_hauls.size_of_catch(np.array(True))
        return jnp.exp(of_hauls.log_chance), size.mean, of_hauls.cv[None]

    return for_each(one, states)


_MOST_ITERATIONS = 80
_LONGEST_STEP = 3.0
_SETTLED = 1e-9


class Conditional(NamedTuple):
    """The Laplace objective at given parameters, and the states' Gaussian approximation there."""

    objective: float
    gradient: np.ndarray
    unconstrained: np.ndarray
    mode: np.ndarray  # of all the states
    mean: np.ndarray  # the mode, corrected for skew to first order
    # These three are covariances of log density, which is the sum of the predictors.
    of_blocks: np.ndarray  # (block, knot, knot)
    of_steps: np.ndarray  # (block, knot, knot): of the step to the next block, or 0 with none
    of_new_year: np.ndarray  # (knot, knot): of what is new in a year, before any hauls are seen


def covariance_of_sum(covariance: np.ndarray) -> np.ndarray:
    """Turn a block's covariance of both predictors into that of their sum, as (knot, knot)."""
    return covariance.reshape(2, len(covariance) // 2, 2, -1).sum(axis=(0, 2))


def made_positive(curvature: np.ndarray) -> np.ndarray:
    """Set the negative eigenvalues of each haul's curvature (haul, 2, 2) to zero."""
    values, axes = np.linalg.eigh(curvature)
    return axes * np.maximum(values, 0)[:, None] @ axes.mT


class Marginal:
    """The Laplace objective of one spatial model, as a function of its parameters."""

    def __init__(self, data: Data) -> None:
        self._data, knots = data, len(data.knots)
        self._fields, self.hauls, self._skew, self._slope = (
            bind(kernel, data) for kernel in (field_matrices, haul_terms, skew, value_and_slope)
        )
        # Each haul touches (predictor, predictor, neighbour, neighbour) cells of its year's block.
        states = data.neighbours[:, None] + knots * np.arange(2)[:, None]
        self._cells = states[:, :, None, :, None] * 2 * knots + states[:, None, :, None, :]
        self._pairs = (data.interpolation[:, :, None] * data.interpolation[:, None])[:, None, None]
        self._rows = [np.flatnonzero(data.block == at) for at in range(len(data.timing.gaps) + 1)]
        self._links = None if data.timing.levels is None else links_to_parents(data.timing, knots)
        self.factor: Factor | None = None  # the latest, which also guides the next search

    def within(self, curvature: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the hauls' part of each block of the Hessian, as (2 * knot, 2 * knot).

        `curvature` (haul, predictor, predictor) is from `haul_terms`.
        """
        size, parts = 2 * len(self._data.knots), curvature[..., None, None] * self._pairs
        for rows in self._rows:
            block = np.bincount(self._cells[rows].ravel(), parts[rows].ravel(), size**2)
            yield block.reshape(size, size)

    def __call__(self, unconstrained: np.ndarray, start: np.ndarray) -> Conditional | None:
        """Integrate out the states, or give None if no mode is found from the states `start`."""
        new_year, *precisions = self._fields(unconstrained)
        mode = self._find_mode(unconstrained, start, self._prior(precisions))
        if mode is None or self.factor is None:
            return None
        of_hauls, knots = np.zeros((len(self._cells), 2, 2)), len(self._data.knots)
        of_blocks, of_steps = np.zeros((2, len(self._rows), knots, knots))

        def keep(at: int, covariance: np.ndarray, of_step: np.ndarray | None) -> None:
            rows = self._rows[at]
            of_hauls[rows] = (covariance.take(self._cells[rows]) * self._pairs[rows]).sum((3, 4))
            of_blocks[at] = covariance_of_sum(covariance)
            if of_step is not None:
                of_steps[at] = covariance_of_sum(of_step)

        of_fields = self.factor.covariances(keep)
        shift = self.factor.solve(self._skew(unconstrained, mode, of_hauls)[0])
        joint, gradient = self._slope(unconstrained, mode, shift, of_hauls, *of_fields)
        objective = joint + (self.factor.log_determinant - mode.size * math.log(2 * math.pi)) / 2
        return Conditional(
            objective=float(objective),
            gradient=gradient,
            unconstrained=unconstrained.copy(),
            mode=mode,
            mean=mode - shift,
            of_blocks=of_blocks,
            of_steps=of_steps,
            of_new_year=new_year.sum(axis=0),
        )

    def _prior(self, precisions: list[np.ndarray]) -> FieldPrior:
        if self._links is None:
            return WalkingPrior(self._data.timing, *precisions)
        return IndependentPrior(self._links, *precisions)

    def _find_mode(
        self, unconstrained: np.ndarray, states: np.ndarray, prior: FieldPrior
    ) -> np.ndarray | None:
        """Find the states' mode by Newton's method, or give None if the search fails.

        Factorising the Hessian costs far more than a step, so a factor is kept while it serves.
        """

        def terms(states: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            value, gradient, curvature = self.hauls(unconstrained, states)
            of_fields, pull = prior.terms(states)
            return float(value) + of_fields, gradient + pull, curvature

        value, gradient, curvature = terms(states)
        renew, last = self.factor is None, np.inf
        for _ in range(_MOST_ITERATIONS):
            exact = False
            if renew:
                if not np.isfinite(curvature).all():
                    break
                self.factor = prior.factorise(self.within(curvature))
                exact = self.factor is not None
                self.factor = self.factor or prior.factorise(self.within(made_positive(curvature)))
            if self.factor is None:
                break
            move = -self.factor.solve(gradient)
            length = np.abs(move).max()
            # Rounding sets a floor to the steps when a field's SD is near zero.
            settled = length < _SETTLED or last / 2 < length < 1e-7
            if exact and (settled or length < 1e-8):
                return states + move
            move *= min(1.0, _LONGEST_STEP / max(length, _SETTLED))
            for shrink in 0.3 ** np.arange(8):
                trial = terms(states + shrink * move)
                if trial[0] <= value or length < 1e-4:
                    states, (value, gradient, curvature) = states + shrink * move, trial
                    break
            renew, last = settled or shrink < 1 or length > last / 2, length
        self.factor = None
        return None
