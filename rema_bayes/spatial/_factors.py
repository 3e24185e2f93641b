"""The Hessian of the states, factorised in yearly blocks for either kind of field.

Each block is tied to one parent: the next year, or what all years share. It is eliminated as in
the random walk's banded solver, with matrices for the step precisions.

The shared states are the lasting field and the years' levels. A block's parent is the lasting field
plus its own level, and the work grows only as the number of blocks.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas, block_diag, lapack

from ._glmm import Timing

# A function of a block's position, its covariance, and the covariance of its step to the next
# block. The last is None if the block takes no such step.
Visit = Callable[[int, np.ndarray, np.ndarray | None], None]


class Factor(Protocol):
    """A positive definite Hessian of the states, in factorised form."""

    @property
    def log_determinant(self) -> float: ...

    def solve(self, vector: np.ndarray) -> np.ndarray: ...

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw normal vectors (draw, state) with mean 0 and the Hessian's inverse as covariance."""

    def covariances(self, visit: Visit) -> tuple[np.ndarray, ...]:
        """Compute the parts of the Hessian's inverse that the gradient and the biomass need.

        Each block's covariance is passed to `visit`. The result has a covariance to go with each of
        the fields' precisions, in the same order and shape, summed over the blocks to which that
        precision applies. A walk's step is first divided by its gap in years.
        """


class FieldPrior(Protocol):
    """The fields' part of the Hessian, at given parameters."""

    def terms(self, states: np.ndarray) -> tuple[float, np.ndarray]:
        """Compute the fields' negative log density, but for a constant, and its gradient."""

    def factorise(self, within: Iterator[np.ndarray]) -> Factor | None:
        """Factorise the whole Hessian, or give None if it is not positive definite.

        `within` yields the hauls' part of each block, as (2 * knot, 2 * knot).
        """


class Pivot(NamedTuple):
    """The inverse of a positive definite matrix, and the log determinant of the matrix itself."""

    inverse: np.ndarray
    log_determinant: float


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply a matrix by a matrix or a vector, with SciPy's BLAS.

    NumPy has its own BLAS, and two sets of threads slow each other severalfold.
    """
    matrix = right.reshape(len(right), -1)
    return blas.dgemm(1.0, matrix.T, left.T).T.reshape(len(left), *right.shape[1:])


def by_predictor(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply a block diagonal matrix, with a block for each predictor, by `right`.

    `matrices` (predictor, knot, knot) holds the blocks, and `right` has 2 * knot rows.
    """
    return np.concatenate(list(map(times, matrices, np.split(right, 2))))


def halves(covariance: np.ndarray) -> np.ndarray:
    """Take each predictor's own part of a block's covariance, as (predictor, knot, knot)."""
    knots = len(covariance) // 2
    return np.array([covariance[:knots, :knots], covariance[knots:, knots:]])


def inverted(matrix: np.ndarray) -> Pivot | None:
    """Invert a symmetric matrix, or give None unless it is positive definite.

    The matrix is overwritten.
    """
    root, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not np.isfinite(np.diagonal(root)).all():
        return None
    log_determinant = 2 * np.log(np.diagonal(root)).sum()
    upper = lapack.dpotri(root, overwrite_c=True)[0]
    inverse = np.ascontiguousarray(upper + upper.T)
    np.fill_diagonal(inverse, np.diagonal(upper))
    return Pivot(inverse, log_determinant)


def passed_on(step: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """Compute the information that a block gives its parent when it is eliminated.

    This form needs no difference of large numbers.

    Parameters
    ----------
    step : (predictor, knot, knot)
        The precision of the block's difference from its parent.
    lag : (2 * knot, 2 * knot)
        How much of its parent's deviation the block does not follow.
    """
    passed = by_predictor(step, lag)
    return (passed + passed.T) / 2


def from_parent(
    inverse: np.ndarray, lag: np.ndarray, of_parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute a block's covariance, and then that of its difference from its parent.

    Parameters
    ----------
    inverse : (2 * knot, 2 * knot)
        The inverse of the block's pivot, which is its covariance given its parent.
    lag : (2 * knot, 2 * knot)
        How much of its parent's deviation the block does not follow.
    of_parent : (2 * knot, 2 * knot)
        The parent's covariance.
    """
    lagged = times(lag, of_parent)
    of_difference = inverse + times(lag, np.ascontiguousarray(lagged.T))
    return of_difference + of_parent - lagged - lagged.T, of_difference


def noise(inverse: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw normal vectors (state, draw) with mean 0 and the covariance `inverse`."""
    return np.linalg.cholesky(inverse) @ random.standard_normal((len(inverse), count))


class WalkingFactor(NamedTuple):
    """The factorised Hessian where the fields walk, so that each block's parent is the next."""

    inverses: list[np.ndarray]  # of each block's pivot
    lags: list[np.ndarray]  # how much of the next block's deviation each block does not follow
    gaps: np.ndarray
    log_determinant: float

    def solve(self, vector: np.ndarray) -> np.ndarray:
        solved = vector.reshape(len(self.inverses), -1).copy()
        for at, lag in enumerate(self.lags):
            solved[at + 1] += solved[at] - times(solved[at][None], lag)[0]
        return self._followed(np.array(list(map(times, self.inverses, solved)))).ravel()

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        shocks = np.array([noise(inverse, count, random) for inverse in self.inverses])
        return self._followed(shocks).reshape(-1, count).T

    def _followed(self, by_year: np.ndarray) -> np.ndarray:
        """Add to each block's own deviation the part of the later blocks' that it follows.

        `by_year` has a first axis of blocks, and is changed in place.
        """
        for at in reversed(range(len(self.lags))):
            by_year[at] += by_year[at + 1] - times(self.lags[at], by_year[at + 1])
        return by_year

    def covariances(self, visit: Visit) -> tuple[np.ndarray, ...]:
        covariance = self.inverses[-1]
        of_steps = np.zeros_like(halves(covariance))
        visit(len(self.lags), covariance, None)
        for at in reversed(range(len(self.lags))):
            covariance, of_step = from_parent(self.inverses[at], self.lags[at], covariance)
            visit(at, covariance, of_step)
            of_steps += halves(of_step) / self.gaps[at]
        return halves(covariance), of_steps


class WalkingPrior(NamedTuple):
    """The fields' part of the Hessian, where each block is the one before it plus a step."""

    timing: Timing
    first: np.ndarray  # this and the next are precisions, of shape (predictor, knot, knot)
    step: np.ndarray

    def terms(self, states: np.ndarray) -> tuple[float, np.ndarray]:
        gaps = self.timing.gaps
        blocks = states.reshape(len(gaps) + 1, 2, -1)
        flat = (blocks - blocks.mean(axis=(0, 2), keepdims=True)).reshape(len(blocks), -1)
        pulls = np.zeros((len(flat) + 1, flat.shape[1]))
        pulls[0] = by_predictor(self.first, flat[0])
        if len(gaps):
            pulls[1:-1] = by_predictor(self.step, np.diff(flat, axis=0).T / gaps).T
        gradient = pulls[:-1] - pulls[1:]
        return (gradient * flat).sum() / 2, gradient.ravel()

    def factorise(self, within: Iterator[np.ndarray]) -> WalkingFactor | None:
        inverses, lags, log_determinant = [], [], 0.0
        passed, step_precision = block_diag(*self.first), block_diag(*self.step)
        for curvature, gap in zip(within, [*self.timing.gaps, np.inf], strict=True):
            information = curvature + passed
            if (pivot := inverted(information + step_precision / gap)) is None:
                return None
            inverses.append(pivot.inverse)
            log_determinant += pivot.log_determinant
            if gap < np.inf:
                lags.append(times(pivot.inverse, information))
                passed = passed_on(self.step, lags[-1]) / gap
        return WalkingFactor(inverses, lags, np.asarray(self.timing.gaps), log_determinant)


def links_to_parents(timing: Timing, knots: int) -> list[sparse.csr_array]:
    """Make, for each block, the matrix that gives its parent from the shared states.

    Each has the shape (2 * knot, shared state).
    """
    lasting = sparse.eye_array(2 * knots)
    return [
        sparse.hstack([lasting, sparse.csr_array(level.repeat(knots, axis=0))], format="csr")
        for level in timing.levels
    ]


class IndependentFactor(NamedTuple):
    """The factorised Hessian where the fields do not walk, so shared states give each parent."""

    inverses: list[np.ndarray]  # of each block's pivot
    lags: list[np.ndarray]  # how much of its parent's deviation each block does not follow
    links: list[sparse.csr_array]
    of_shared: np.ndarray  # the covariance of the shared states
    log_determinant: float

    def solve(self, vector: np.ndarray) -> np.ndarray:
        blocks, shared = np.split(vector.copy(), [-len(self.of_shared)])
        rows = blocks.reshape(len(self.lags), -1)
        for row, lag, link in zip(rows, self.lags, self.links, strict=True):
            shared += (row - times(row[None], lag)[0]) @ link
        return self._followed(list(map(times, self.inverses, rows)), times(self.of_shared, shared))

    def deviations(self, count: int, random: np.random.Generator) -> np.ndarray:
        shocks = [noise(inverse, count, random) for inverse in self.inverses]
        return self._followed(shocks, noise(self.of_shared, count, random)).T

    def _followed(self, by_year: list[np.ndarray], shared: np.ndarray) -> np.ndarray:
        """Add to each block's own deviation the part of its parent's that it follows.

        The result holds all the states: the blocks, and then `shared`.
        """
        parents = (link @ shared for link in self.links)
        each = zip(by_year, self.lags, parents, strict=True)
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
    """The fields' part of the Hessian, where each block is its parent plus a new field."""

    links: list[sparse.csr_array]
    lasting: np.ndarray  # this and the next are precisions, of shape (predictor, knot, knot)
    yearly: np.ndarray
    of_levels: np.ndarray  # the precision (level, level) of the years' levels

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
