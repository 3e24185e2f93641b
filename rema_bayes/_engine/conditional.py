"""The states' Gaussian at given parameters, as the Laplace approximation leaves it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import limits as _limits
from .._base.errors import InputError
from .compiled import Kernel, bind
from .estimate import SparseRows, columns_of
from .marginal import evaluate, evaluate_dense, evaluate_split
from .problem import Density


@dataclass(frozen=True, eq=False)
class Conditional(ABC):
    data: Density
    objective: float  # NaN if the mode was not found
    gradient: np.ndarray
    mode: np.ndarray  # (padded year, stratum)
    packed: np.ndarray

    @abstractmethod
    def covariance(self, years: int) -> SparseRows:
        """Between strata within each year: (year, stratum, stratum)."""

    @abstractmethod
    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draws of the states less their mode: (draw, padded year, stratum)."""

    @abstractmethod
    def root(self) -> np.ndarray:
        """(direction, padded year, stratum), whose outer products add up to the covariance."""

    def root_for_rows(self) -> np.ndarray:
        """As `root`, or fewer directions that are right among the states of any one row."""
        return self.root()


class _Banded(Conditional):
    @property
    def _panels(self) -> np.ndarray:
        """Covariances of shape (year, panel, member, member)."""
        return self.packed[..., : self.data.panels.shape[1]]

    def covariance(self, years: int) -> SparseRows:
        panel, member = np.divmod(self.data.panel_place, self.data.panels.shape[1])
        columns = columns_of(panel == panel[:, None])
        values = self._panels[:years, panel[:, None], member[:, None], member[columns]]
        together = panel[columns] == panel[:, None]
        return SparseRows(np.where(together, values, 0.0), columns, len(panel))

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._coloured(random.standard_normal((*self.packed.shape[:3], count)))

    def root(self) -> np.ndarray:
        shape = self.packed.shape[:3]
        return self._coloured(np.eye(math.prod(shape)).reshape(*shape, -1))

    def root_for_rows(self) -> np.ndarray:
        """A row lies in one panel. Under a local density it also lies in one year."""
        if self.data.is_local:
            return root_within_years(self.data, self._panels)
        years, _, width = self.packed.shape[:3]
        return self._coloured(np.eye(years * width).reshape(years, 1, width, -1))

    def _coloured(self, noise: np.ndarray) -> np.ndarray:
        inverses, step_precision = (
            self.packed[..., self.data.panels.shape[1] : -1],
            self.packed[..., -1:],
        )
        found = np.linalg.cholesky(inverses) @ noise
        for year in reversed(range(len(found) - 1)):
            found[year] += inverses[year] @ (step_precision[year] * found[year + 1])
        return _by_stratum(self.data, found)


def _by_stratum(data: Density, panels: np.ndarray) -> np.ndarray:
    """From (..., year, panel, member, direction) to (..., direction, year, stratum)."""
    flat = panels.reshape(*panels.shape[:-3], -1, panels.shape[-1])
    return np.moveaxis(flat[..., data.panel_place, :], -1, -3)


def root_within_years(data: Density, covariances: np.ndarray) -> np.ndarray:
    is_scalar = covariances.shape[-1] == 1
    return _by_stratum(data, np.sqrt(covariances) if is_scalar else np.linalg.cholesky(covariances))


class _Dense(Conditional):
    @cached_property
    def _root(self) -> np.ndarray:
        from scipy.linalg import solve_triangular

        inverse = solve_triangular(
            self.packed, np.eye(self.mode.size), lower=True, check_finite=False
        )
        return inverse.reshape(-1, *self.mode.shape)

    def root(self) -> np.ndarray:
        return self._root

    def covariance(self, years: int) -> SparseRows:
        return SparseRows.of(np.einsum("kta,ktb->tab", self._root, self._root)[:years])

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        return np.tensordot(random.standard_normal((count, self.mode.size)), self._root, 1)


class Marginal:
    """The Laplace objective of one set of data, as a function of the parameters.

    Unless the density is local, each evaluation checks the banded form, and may fall back.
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
        if (size := math.prod(self._data.shape)) > _limits.DENSE_STATES:
            raise InputError(
                f"program: it links strata or years beyond a year's own step, so needs a dense "
                f"Hessian, and its {size:,} stratum-years are past that limit of "
                f"{_limits.DENSE_STATES:,}. Combine strata, or set a later start_year."
            )
        return bind(evaluate_dense, self._data)

    def __call__(self, unconstrained: np.ndarray, start: np.ndarray) -> Conditional:
        if not self._is_dense:
            numbers, mode, packed = self._banded(unconstrained, start)
            if not numbers[-1]:
                return _Banded(self._data, float(numbers[-2]), numbers[:-2], mode, packed)
            self._is_dense = True
        numbers, mode, packed = self._dense(unconstrained, start)
        return _Dense(self._data, float(numbers[-2]), numbers[:-2], mode, packed)
