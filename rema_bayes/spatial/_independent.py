"""The Hessian where fields are drawn anew each year, so that blocks meet only in what they share.

The shared states are the lasting field and the years' levels. A block's parent is the lasting field
plus its own level, and the work grows only as the number of blocks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ._blocks import Visit, by_predictor, from_parent, halves, inverted, noise, passed_on, times
from ._fields import Timing


def links_to_parents(timing: Timing, knots: int) -> list[sparse.csr_array]:
    """For each block, the matrix that makes its parent from the shared states."""
    lasting = sparse.eye_array(2 * knots)
    return [
        sparse.hstack([lasting, sparse.csr_array(own.repeat(knots, axis=0))], format="csr")
        for own in timing.levels
    ]


class IndependentFactor(NamedTuple):
    inverses: list[np.ndarray]  # of each block's pivot
    lags: list[np.ndarray]  # how much of its parent's deviation each does not follow
    links: list[sparse.csr_array]
    of_shared: np.ndarray  # their covariance
    log_determinant: float

    def solve(self, vector: np.ndarray) -> np.ndarray:
        blocks, shared = np.split(vector.copy(), [-len(self.of_shared)])
        rows = blocks.reshape(len(self.lags), -1)
        for row, lag, link in zip(rows, self.lags, self.links, strict=True):
            shared += (row - times(row[None], lag)[0]) @ link
        return self._followed(list(map(times, self.inverses, rows)), times(self.of_shared, shared))

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        own = [noise(inverse, count, random) for inverse in self.inverses]
        return self._followed(own, noise(self.of_shared, count, random)).T

    def _followed(self, own: list[np.ndarray], shared: np.ndarray) -> np.ndarray:
        """Each block's own deviation, plus the part of its parent's that it follows."""
        parents = (link @ shared for link in self.links)
        each = zip(own, self.lags, parents, strict=True)
        return np.concatenate([*(row + up - times(lag, up) for row, lag, up in each), shared])

    def covariances(self, visit: Visit) -> tuple[np.ndarray, ...]:
        size = len(self.lags[0])
        of_yearly = np.zeros((2, size // 2, size // 2))
        for at, link in enumerate(self.links):
            of_parent = link @ (link @ self.of_shared).T
            covariance, of_new_field = from_parent(self.inverses[at], self.lags[at], of_parent)
            visit(at, covariance, None)
            of_yearly += halves(of_new_field)
        return halves(self.of_shared[:size, :size]), of_yearly, self.of_shared[size:, size:]


class IndependentPrior(NamedTuple):
    links: list[sparse.csr_array]
    lasting: np.ndarray  # this and the next are precisions, of shape (predictor, knot, knot)
    yearly: np.ndarray
    of_levels: np.ndarray

    def terms(self, states: np.ndarray) -> tuple[float, np.ndarray]:
        blocks, shared = np.split(states, [-self.links[0].shape[1]])
        lasting, levels = np.split(shared, [-len(self.of_levels)])
        yearly = blocks.reshape(len(self.links), -1) - [link @ shared for link in self.links]
        on_blocks = by_predictor(self.yearly, yearly.T).T
        on_shared = np.append(by_predictor(self.lasting, lasting), self.of_levels @ levels)
        value = ((on_blocks * yearly).sum() + on_shared @ shared) / 2
        on_shared -= sum(pull @ link for pull, link in zip(on_blocks, self.links, strict=True))
        return value, np.append(on_blocks, on_shared)

    def factorise(self, within: Iterator[np.ndarray]) -> IndependentFactor | None:
        inverses, lags, log_determinant = [], [], 0.0
        shared, yearly = block_diag(*self.lasting, self.of_levels), block_diag(*self.yearly)
        for information, link in zip(within, self.links, strict=True):
            if (pivot := inverted(information + yearly)) is None:
                return None
            inverses.append(pivot.inverse)
            lags.append(times(pivot.inverse, information))
            log_determinant += pivot.log_determinant
            shared += link.T @ (link.T @ passed_on(self.yearly, lags[-1])).T
        if (pivot := inverted(shared)) is None:
            return None
        log_determinant += pivot.log_determinant
        return IndependentFactor(inverses, lags, self.links, pivot.inverse, log_determinant)
