"""Algebra on the Hessian's large dense blocks, one for each year, of (predictor, knot) squared.

Each block is tied to one parent: the next year, or what all years share. It is eliminated as in
the random walk's banded solver, with matrices for the step precisions.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack

# Takes a block's position, its covariance, and that of its step to the next if it takes one.
Visit = Callable[[int, np.ndarray, np.ndarray | None], None]


class Factor(Protocol):
    """Of a positive definite Hessian."""

    @property
    def log_determinant(self) -> float: ...

    def solve(self, vector: np.ndarray) -> np.ndarray: ...

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draws (draw, state) whose covariance is the Hessian's inverse."""

    def covariances(self, visit: Visit) -> tuple[np.ndarray, ...]:
        """Visits each block. Returns the covariances that go with the fields' precisions."""


class FieldPrior(Protocol):
    """The fields' part of the Hessian, at given parameters."""

    def terms(self, states: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log density but for a constant, and its gradient."""

    def factorise(self, within: Iterator[np.ndarray]) -> Factor | None:
        """None unless positive definite. `within` is the hauls' part of each block."""


class Pivot(NamedTuple):
    inverse: np.ndarray
    log_determinant: float


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By SciPy's BLAS. NumPy has its own, and two sets of threads slow each other severalfold."""
    matrix = right.reshape(len(right), -1)
    return blas.dgemm(1.0, matrix.T, left.T).T.reshape(len(left), *right.shape[1:])


def by_predictor(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of `right` with the block diagonal of two matrices."""
    return np.concatenate(list(map(times, matrices, np.split(right, 2))))


def halves(covariance: np.ndarray) -> np.ndarray:
    """Within each predictor."""
    knots = len(covariance) // 2
    return np.array([covariance[:knots, :knots], covariance[knots:, knots:]])


def inverted(matrix: np.ndarray) -> Pivot | None:
    """None unless it is positive definite. The matrix is overwritten."""
    root, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not np.isfinite(np.diagonal(root)).all():
        return None
    log_determinant = 2 * np.log(np.diagonal(root)).sum()
    upper = lapack.dpotri(root, overwrite_c=True)[0]
    inverse = np.ascontiguousarray(upper + upper.T)
    np.fill_diagonal(inverse, np.diagonal(upper))
    return Pivot(inverse, log_determinant)


def passed_on(step: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """The information that a block gives its parent, without a difference of large numbers."""
    passed = by_predictor(step, lag)
    return (passed + passed.T) / 2


def from_parent(
    inverse: np.ndarray, lag: np.ndarray, of_parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A block's covariance, and that of its difference from its parent."""
    lagged = times(lag, of_parent)
    of_difference = inverse + times(lag, np.ascontiguousarray(lagged.T))
    return of_difference + of_parent - lagged - lagged.T, of_difference


def noise(inverse: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    return np.linalg.cholesky(inverse) @ random.standard_normal((len(inverse), count))
