"""A Hessian that is tridiagonal in time, with one large dense block for each survey year.

The recursions are those of the random walk's banded solver, with matrices for its step precisions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, block_diag, lapack


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By SciPy's BLAS. NumPy has its own, and two sets of threads slow each other severalfold."""
    matrix = right.reshape(len(right), -1)
    return blas.dgemm(1.0, matrix.T, left.T).T.reshape(len(left), *right.shape[1:])


def by_predictor(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of `right` with the block diagonal of two matrices."""
    return np.concatenate(list(map(times, matrices, np.split(right, 2))))


class Factor(NamedTuple):
    inverses: list[np.ndarray]  # of each block's pivot
    lags: list[np.ndarray]  # how much of the next block's deviation each does not follow
    log_determinant: float

    def solve(self, vector: np.ndarray) -> np.ndarray:
        own = vector.reshape(len(vector), -1).copy()
        for at, lag in enumerate(self.lags):
            own[at + 1] += own[at] - times(own[at][None], lag)[0]
        solved = [times(inverse, row) for inverse, row in zip(self.inverses, own, strict=True)]
        return self.followed(np.array(solved)).reshape(vector.shape)

    def followed(self, own: np.ndarray) -> np.ndarray:
        """Each block's own deviation, plus the part of the later blocks' that it follows."""
        for at in reversed(range(len(self.lags))):
            own[at] += own[at + 1] - times(self.lags[at], own[at + 1])
        return own

    def covariances(self) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
        """From the last block back: its covariance, and that of its step to the next."""
        covariance = self.inverses[-1]
        yield len(self.lags), covariance, None
        for at in reversed(range(len(self.lags))):
            lagged = times(self.lags[at], covariance)
            step = self.inverses[at] + times(self.lags[at], np.ascontiguousarray(lagged.T))
            covariance = step + covariance - lagged - lagged.T
            yield at, covariance, step


def factorise(
    within: Iterator[np.ndarray], first: np.ndarray, step: np.ndarray, gaps: np.ndarray
) -> Factor | None:
    """None unless the Hessian is positive definite. `within` is the hauls' part of each block."""
    inverses, lags, log_determinant = [], [], 0.0
    passed, step_precision = block_diag(*first), block_diag(*step)
    for own, gap in zip(within, [*gaps, np.inf], strict=True):
        information = own + passed
        root, failed = lapack.dpotrf((information + step_precision / gap).T, overwrite_a=True)
        if failed or not np.isfinite(np.diagonal(root)).all():
            return None
        log_determinant += 2 * np.log(np.diagonal(root)).sum()
        upper = lapack.dpotri(root, overwrite_c=True)[0]
        inverses.append(np.ascontiguousarray(upper + upper.T))
        np.fill_diagonal(inverses[-1], np.diagonal(upper))
        if gap < np.inf:
            lags.append(times(inverses[-1], information))
            passed = by_predictor(step, lags[-1])
            passed = (passed + passed.T) / (2 * gap)
    return Factor(inverses, lags, log_determinant)
