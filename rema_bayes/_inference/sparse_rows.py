"""A matrix for each year, of which only the entries that can differ from zero are kept.

A stratum depends on few others and on few parameters, so a fit's size need not grow with the
square of its strata. SciPy's sparse matrices have no axis for years, and are slow to import.
"""

from dataclasses import dataclass, replace

import numpy as np


def columns_of(pattern: np.ndarray) -> np.ndarray:
    """(row, link): where each row is true, then other columns to make the rows equally long."""
    longest = pattern.sum(axis=1).max(initial=0)
    return np.argsort(~pattern, axis=1, kind="stable")[:, :longest].copy()


@dataclass(frozen=True, eq=False)
class SparseRows:
    values: np.ndarray  # (year, row, link)
    columns: np.ndarray  # (row, link), none twice in a row
    width: int

    @classmethod
    def of(cls, dense: np.ndarray) -> "SparseRows":
        columns = columns_of((dense != 0).any(axis=0))
        return cls(np.take_along_axis(dense, columns[None], axis=2), columns, dense.shape[2])

    def dense(self) -> np.ndarray:
        dense = np.zeros((*self.values.shape[:2], self.width))
        dense[:, np.arange(len(self.columns))[:, None], self.columns] = self.values
        return dense

    def __getitem__(self, years: slice) -> "SparseRows":
        return replace(self, values=self.values[years])

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """(..., year, row), from `vectors` of shape (..., column)."""
        return np.einsum("trl,...rl->...tr", self.values, vectors[..., self.columns])

    def without_nan(self) -> "SparseRows":
        return replace(self, values=np.nan_to_num(self.values))
