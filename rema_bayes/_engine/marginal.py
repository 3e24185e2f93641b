"""The Laplace approximation of a marginal likelihood, its exact gradient, and its Gaussian.

The Hessian of the states is held in one of three forms: `banded`, `bordered` or `dense`. Each is a
module with the same functions, and the functions here take one of them as `form`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from .._base import limits as _limits
from .._base.arrays import Array
from .._base.errors import InputError
from . import banded, bordered, dense
from .compiled import Kernel, bind
from .estimate import SparseRows, columns_of
from .problem import Density
from .traced import for_each

_MOST_ITERATIONS = 200
_LONGEST_STEP = 3.0
_SETTLED = 1e-8


class _Search(NamedTuple):
    """Where the search for the states' mode stands after an iteration."""

    states: Array  # the best so far
    value: Array
    step: Array
    damping: Array
    factor: Any
    iterations: Array
    settled: Array


def _derivatives(
    states: Array, unconstrained: Array, data: Density
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Give the negative log density, its gradient in the states, and a Hessian-vector product."""

    def slope(states: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(data.negative_log_joint)(states, unconstrained)[::-1]

    gradient, times, value = jax.linearize(slope, states, has_aux=True)
    return value, gradient, times


def _find_mode(form: ModuleType, data: Density, unconstrained: Array, start: Array) -> _Search:
    """Find the most likely states for given parameters, by Newton's method.

    It is damped where sums of series make the Hessian indefinite.
    """

    def iterate(search: _Search) -> _Search:
        trial = search.states + search.step
        value, gradient, times = _derivatives(trial, unconstrained, data)
        factor = form.factorise(data, form.probe_hessian(data, times), search.damping)
        step = -form.solve(data, factor, gradient)
        length = jnp.abs(step).max()
        # Near the mode a step gains less than the value's rounding error, and is trusted.
        better = (value <= search.value) | (jnp.abs(search.step).max() < 1e-5)
        definite = jnp.isfinite(factor.log_determinant) & jnp.isfinite(length)
        step = jnp.where(definite, step * jnp.minimum(1.0, _LONGEST_STEP / length), 0.0)
        eased = jnp.where(search.damping > 1e-3, search.damping / 8, 0.0)
        damping = jnp.where(definite, eased, jnp.maximum(8 * search.damping, 1e-2))
        return _Search(
            states=jnp.where(better, trial, search.states),
            value=jnp.where(better, value, search.value),
            step=jnp.where(better, step, search.step / 3),
            damping=jnp.where(better, damping, search.damping),
            factor=factor,
            iterations=search.iterations + 1,
            settled=better & definite & (search.damping == 0) & (length < _SETTLED),
        )

    def unsettled(search: _Search) -> Array:
        return ~search.settled & (search.iterations < _MOST_ITERATIONS)

    zero, factor = jnp.zeros(()), form.blank_factor(data)
    first = _Search(start, zero + jnp.inf, 0 * start, zero, factor, zero, jnp.array(False))
    return jax.lax.while_loop(unsettled, iterate, first)


def evaluate(data: Density, unconstrained: Array, start: Array) -> tuple[Array, ...]:
    """Compute the Laplace objective and its gradient, taking the Hessian to be banded.

    Parameters
    ----------
    data
        The model's density. If it has random effects, they border the band.
    unconstrained
        The parameters, of shape (slot,).
    start
        The states from which to search for the mode.

    Returns
    -------
    numbers
        One vector: the gradient for each slot, then the objective (NaN if no mode was found), then
        1 if the Hessian turned out not to have this form.
    mode
        The most likely states, shaped as `start`.
    *packed
        The arrays that describe the Gaussian about the mode, as `Conditional` holds them.
    """
    return _evaluate(bordered if data.effect_rows else banded, data, data, unconstrained, start)


def evaluate_dense(data: Density, unconstrained: Array, start: Array) -> tuple[Array, ...]:
    """Compute what `evaluate` does, with a dense Hessian. That is slower, but always right."""
    return _evaluate(dense, data, data, unconstrained, start)


def evaluate_split(
    both: tuple[Density, Density], unconstrained: Array, start: Array
) -> tuple[Array, ...]:
    """Compute what `evaluate` does, with the mode and Hessian taken from another density.

    The first of `both` gives the mode and Hessian, and the second the density at that mode. This is
    not a valid approximation, and serves only to reproduce a program that made that mistake.
    """
    return _evaluate(banded, *both, unconstrained, start)


def _evaluate(
    form: ModuleType, inner: Density, outer: Density, unconstrained: Array, start: Array
) -> tuple[Array, ...]:
    """Do the work of `evaluate`, with the mode and Hessian of `inner` and the value of `outer`."""
    search = _find_mode(form, inner, unconstrained, start)
    mode, factor = search.states, search.factor
    covariances, packed = form.covariances(inner, factor)
    if not inner.is_local:
        # An effect or step that no data touch is exactly 0, where y ** 2.0 has no third derivative.
        mode += 1e-12 * jnp.cos(jnp.arange(mode.size)).reshape(mode.shape)

    def terms(states: Array, unconstrained: Array) -> Any:
        value, gradient, times = _derivatives(states, unconstrained, inner)
        if outer is not inner:
            value = outer.negative_log_joint(states, unconstrained)
        hessian = form.probe_hessian(inner, times)
        mistaken = not inner.is_local and form.is_mistaken(inner, hessian, times)
        return (value, gradient, hessian), mistaken

    (value, _, _), pull_back, mistaken = jax.vjp(terms, mode, unconstrained, has_aux=True)
    # The log determinant changes with each part of the Hessian as the matching covariance.
    by_hessian = jax.tree.map(lambda covariance: covariance / 2, covariances)
    by_states, _ = pull_back((1.0, jnp.zeros_like(mode), by_hessian))
    # The mode moves with the parameters so as to keep the gradient in the states at zero.
    _, gradient = pull_back((1.0, -form.solve(inner, factor, by_states), by_hessian))
    objective = value + factor.log_determinant / 2 - mode.size * math.log(2 * math.pi) / 2
    objective_and_flag = jnp.array(
        [jnp.where(search.settled, objective, jnp.nan), mistaken], dtype=float
    )
    return jnp.append(gradient, objective_and_flag), mode + search.step, *packed


def conditionals(
    data: Density, unconstrained: Array, starts: Array, values: Array
) -> tuple[Array, ...]:
    """Find the states' Gaussian for each of a batch of parameters and data sets.

    Parameters
    ----------
    data
        A density that is local.
    unconstrained, starts, values
        For each case in the first axis: the parameters, the states from which to search, and the
        observed values.

    Returns
    -------
    tuple of arrays
        For each case: whether its mode was found, the objective's gradient, the mode, and the
        covariances of shape (period, panel, member, member).
    """

    def one(unconstrained: Array, start: Array, value: Array) -> tuple[Array, ...]:
        numbers, mode, packed = evaluate(data.with_values(value), unconstrained, start)
        return jnp.isfinite(numbers[-2]), numbers[:-2], mode, packed[..., : data.panels.shape[1]]

    return for_each(one, unconstrained, starts, values)


@dataclass(frozen=True, eq=False)
class Conditional(ABC):
    """The Gaussian that approximates the states given the data, at one set of parameters.

    There is a subclass for each form of the Hessian, which alone knows the layout of `packed`.
    """

    data: Density
    objective: float  # NaN if the mode was not found
    gradient: np.ndarray
    mode: np.ndarray  # (padded period, series)
    packed: np.ndarray

    @abstractmethod
    def covariance(self, periods: int) -> SparseRows:
        """Give the covariance within each of the first `periods`: (period, series, series)."""

    @abstractmethod
    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the states' departures from their mode, as (draw, padded period, series)."""

    @abstractmethod
    def root(self) -> np.ndarray:
        """Give a square root of the states' whole covariance: (direction, padded period, series).

        The outer products of the directions add up to the covariance.
        """

    def root_for_rows(self) -> np.ndarray:
        """Give a root that may have fewer directions than `root`, and so is quicker to use.

        Its covariance is right among the states that any one observation depends on, but may be
        wrong between others.
        """
        return self.root()


class _Banded(Conditional):
    """The Gaussian of a banded Hessian.

    `packed` has shape (period, panel, member, column). Its columns hold the panel's covariance,
    then the inverse of the period's pivot, and last the precision of the step to the next period.
    """

    @property
    def _panels(self) -> np.ndarray:
        """The covariances within panels, of shape (period, panel, member, member)."""
        return self.packed[..., : self.data.panels.shape[1]]

    def covariance(self, periods: int) -> SparseRows:
        panel, member = np.divmod(self.data.panel_place, self.data.panels.shape[1])
        columns = columns_of(panel == panel[:, None])
        values = self._panels[:periods, panel[:, None], member[:, None], member[columns]]
        together = panel[columns] == panel[:, None]
        return SparseRows(np.where(together, values, 0.0), columns, len(panel))

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._correlate(random.standard_normal((*self.packed.shape[:3], count)))

    def root(self) -> np.ndarray:
        shape = self.packed.shape[:3]
        return self._correlate(np.eye(math.prod(shape)).reshape(*shape, -1))

    def root_for_rows(self) -> np.ndarray:
        """Let all panels share their directions, since an observation lies in one panel.

        Under a local density it also lies in one period, so the periods share them too.
        """
        if self.data.is_local:
            return root_within_periods(self.data, self._panels)
        periods, _, width = self.packed.shape[:3]
        return self._correlate(np.eye(periods * width).reshape(periods, 1, width, -1))

    def _correlate(self, noise: np.ndarray) -> np.ndarray:
        """Give independent standard normal noise the states' covariance, from the last period back.

        `noise` is (period, panel, member, direction), and the result (direction, period, series).
        """
        inverses = self.packed[..., self.data.panels.shape[1] : -1]
        step_precision = self.packed[..., -1:]
        deviations = np.linalg.cholesky(inverses) @ noise
        for period in reversed(range(len(deviations) - 1)):
            deviations[period] += inverses[period] @ (
                step_precision[period] * deviations[period + 1]
            )
        return _by_series(self.data, deviations)


def _by_series(data: Density, panels: np.ndarray) -> np.ndarray:
    """Rearrange (..., period, panel, member, direction) as (..., direction, period, series)."""
    flat = panels.reshape(*panels.shape[:-3], -1, panels.shape[-1])
    return np.moveaxis(flat[..., data.panel_place, :], -1, -3)


def root_within_periods(data: Density, covariances: np.ndarray) -> np.ndarray:
    """Give a square root of each panel's covariance in each period.

    `covariances` is (..., period, panel, member, member), and the result (..., direction, period,
    series). It says nothing true of the covariance between periods or panels.
    """
    is_scalar = covariances.shape[-1] == 1
    return _by_series(data, np.sqrt(covariances) if is_scalar else np.linalg.cholesky(covariances))


@dataclass(frozen=True, eq=False)
class _Bordered(_Banded):
    """The Gaussian of banded states and random effects.

    `packed` describes the states given the effects. `border` is a root of what the effects add to
    the covariance, of shape (direction, period and then effect row, series).
    """

    border: np.ndarray

    def _with_effects(self, given_effects: np.ndarray) -> np.ndarray:
        return np.pad(given_effects, [(0, 0), (0, self.data.effect_rows), (0, 0)])

    def covariance(self, periods: int) -> SparseRows:
        given_effects = super().covariance(self.data.shape[0]).dense()
        covariances = np.einsum("kta,ktb->tab", self.border, self.border)
        covariances[: len(given_effects)] += given_effects
        return SparseRows.of(covariances[:periods])

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        of_effects = np.tensordot(random.standard_normal((count, len(self.border))), self.border, 1)
        return self._with_effects(super().deviations(count, random)) + of_effects

    def root(self) -> np.ndarray:
        return np.vstack([self._with_effects(super().root()), self.border])

    def root_for_rows(self) -> np.ndarray:
        return np.vstack([self._with_effects(super().root_for_rows()), self.border])


class _Dense(Conditional):
    """The Gaussian of a dense Hessian, whose lower Cholesky factor is `packed`."""

    @cached_property
    def _root(self) -> np.ndarray:
        identity = np.eye(self.mode.size)
        inverse = solve_triangular(self.packed, identity, lower=True, check_finite=False)
        return inverse.reshape(-1, *self.mode.shape)

    def root(self) -> np.ndarray:
        return self._root

    def covariance(self, periods: int) -> SparseRows:
        return SparseRows.of(np.einsum("kta,ktb->tab", self._root, self._root)[:periods])

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        return np.tensordot(random.standard_normal((count, self.mode.size)), self._root, 1)


class Marginal:
    """The Laplace objective of one set of data, as a function of the parameters.

    Unless the density is local, each evaluation checks that the Hessian is banded. Once one is not,
    the dense form is used. `inner` is the first density of `evaluate_split`.
    """

    def __init__(self, data: Density, inner: Density | None = None) -> None:
        self._data = data
        self._is_dense = data.has_correlated_steps
        if inner is None:
            self._banded = bind(evaluate, data)
        else:
            self._banded = bind(evaluate_split, (inner, data))

    @cached_property
    def _dense(self) -> Kernel:
        if (size := math.prod(dense.shape_of(self._data))) > _limits.DENSE_STATES:
            raise InputError(
                "program: this program links strata to one another, or years that are not "
                "neighbours, so it needs a slower method (a dense Hessian). That method has a "
                f"limit of {_limits.DENSE_STATES:,} states and random effects, and the program has "
                f"{size:,}. Combine strata, or set a later start_year."
            )
        return bind(evaluate_dense, self._data)

    def __call__(self, unconstrained: np.ndarray, start: np.ndarray) -> Conditional:
        if not self._is_dense:
            numbers, *arrays = self._banded(unconstrained, start)
            if not numbers[-1]:
                kind: Any = _Bordered if self._data.effect_rows else _Banded
                return kind(self._data, float(numbers[-2]), numbers[:-2], *arrays)
            self._is_dense = True
        numbers, mode, packed = self._dense(unconstrained, start)
        return _Dense(self._data, float(numbers[-2]), numbers[:-2], mode, packed)
