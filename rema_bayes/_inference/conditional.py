"""The states' Gaussian at given parameters, as the Laplace approximation leaves it."""

from dataclasses import dataclass

import numpy as np

from .._core.data import Data
from .._results.sparse_rows import SparseRows, columns_of
from .compiled import bind


@dataclass(frozen=True, eq=False)
class Conditional:
    data: Data
    objective: float  # NaN if the mode was not found
    gradient: np.ndarray
    mode: np.ndarray  # (padded year, stratum)
    packed: np.ndarray

    @property
    def panels(self) -> np.ndarray:
        """Covariances of shape (year, panel, member, member)."""
        return self.packed[..., : self.data.panels.shape[1]]

    def covariance(self, years: int) -> SparseRows:
        """Between strata within each year: (year, stratum, stratum)."""
        panel, member = np.divmod(self.data.panel_place, self.data.panels.shape[1])
        columns = columns_of(panel == panel[:, None])
        values = self.panels[:years, panel[:, None], member[:, None], member[columns]]
        together = panel[columns] == panel[:, None]
        return SparseRows(np.where(together, values, 0.0), columns, len(panel))

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draws of the states less their mode: (draw, padded year, stratum)."""
        width = self.data.panels.shape[1]
        inverses, springs = self.packed[..., width:-1], self.packed[..., -1]
        noise = np.linalg.cholesky(inverses) @ random.standard_normal((*springs.shape, count))
        for year in reversed(range(len(noise) - 1)):
            noise[year] += inverses[year] @ (springs[year, ..., None] * noise[year + 1])
        return np.moveaxis(noise.reshape(len(noise), -1, count)[:, self.data.panel_place], -1, 0)


class Marginal:
    """The Laplace objective of one set of data, as a function of the parameters."""

    def __init__(self, data: Data, inner: Data | None = None) -> None:
        self._data = data
        if inner is None:
            self._kernel = bind("_inference.marginal:evaluate", data)
        else:
            self._kernel = bind("_inference.marginal:evaluate_split", (inner, data))

    def __call__(self, unconstrained: np.ndarray, start: np.ndarray) -> Conditional:
        numbers, mode, packed = self._kernel(unconstrained, start)
        return Conditional(self._data, float(numbers[-1]), numbers[:-1], mode, packed)
