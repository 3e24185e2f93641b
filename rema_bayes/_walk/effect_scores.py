"""Standardising random effects for NUTS, from a table of their Gaussian at other parameters.

Given the parameters, and with the states integrated out, the effects are nearly Gaussian. To find
that Gaussian at every step would take twenty times as long as the step. So it is found beforehand
along each parameter's axis, in directions that stay uncorrelated, and the changes are added up.
"""

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._engine.estimate import Estimate
from .data import Data
from .problem import WalkProblem

_SPACING, _EACH_SIDE = 0.5, 7
_KNOTS = _SPACING * np.arange(-_EACH_SIDE, _EACH_SIDE + 1)  # whose sinh is in SEs, out to 16


def unwhiten_effects(
    scores: Array, moved: Array, basis: Array, ses: Array, table: Array
) -> tuple[Array, Array]:
    """Turn the scores that NUTS moves into random effects, less their priors' centres.

    Parameters
    ----------
    scores : (direction,)
        The standardised effects.
    moved : (slot,)
        The unconstrained parameters less their mode.
    basis, ses, table
        The arrays that `make_blank_table` describes.

    Returns
    -------
    effects : (effect,)
        The effects less their centres.
    log_jacobian : scalar
        The log Jacobian of this map, apart from the basis's, which is constant.
    """
    place = jnp.clip(jnp.arcsinh(moved / ses), _KNOTS[0], _KNOTS[-1])
    weights = jnp.maximum(0, 1 - jnp.abs(place[:, None] - _KNOTS) / _SPACING)
    shift, log_sd = jnp.sum(weights[..., None, None] * table, axis=(0, 1))
    return jnp.sum(basis * jnp.exp(log_sd) * (shift + scores), axis=1), log_sd.sum()


def make_blank_table(data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make a table that leaves the effects as they are, in the shapes that any table has.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.

    Returns
    -------
    basis : (effect, direction)
        The directions in which the effects are moved. There are as many as effects.
    ses : (slot,)
        The parameters' standard errors, in which the knots are placed.
    table : (slot, knot, 2, direction)
        What each parameter adds, at each knot, to each direction's shift and to its log SD.
    """
    count, slots = data.effect_rows * data.shape[1], len(data.parameters.free)
    return np.eye(count), np.ones(slots), np.zeros((slots, len(_KNOTS), 2, count))


def tabulate_effects(problem: WalkProblem, rough: Estimate, reference: np.ndarray) -> tuple:
    """Tabulate how the effects' Gaussian changes as each parameter moves from its estimate.

    Parameters
    ----------
    problem
        The problem that NUTS samples.
    rough
        Its Laplace fit, as inference has it.
    reference : (year + effect row, stratum)
        The states and effects at which the priors' centres are taken.

    Returns
    -------
    basis, ses, table
        As `make_blank_table` describes them. They stay blank if there are no effects or no mode.
    """
    basis, ses, table = make_blank_table(problem.data)
    years = problem.data.shape[0]

    def find_gaussian(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Find the effects' mean less their centres, and their precision; None if that fails."""
        conditional = problem.conditional(values, rough.states)
        if not np.isfinite(conditional.objective):
            return None
        root = conditional.root_for_rows()[:, years:].reshape(-1, len(basis))
        centres = problem.describe(values[None], reference).effect_centres[0]
        return conditional.mode[years:].ravel() - centres, np.linalg.pinv(root.T @ root, 0, True)

    if (
        not basis.size
        or not np.isfinite(rough.objective)
        or not (at_mode := find_gaussian(rough.value))
    ):
        return basis, ses, table
    variances = np.diag(rough.covariance)
    ses[: len(variances)] = np.sqrt(np.where(variances > 0, np.minimum(variances, 4), 1))
    along_axes = [[at_mode] * len(_KNOTS) for _ in ses]
    for at_knots, axis in zip(along_axes, np.diag(ses[: len(variances)]), strict=False):
        for knot in np.argsort(np.abs(_KNOTS))[1:]:  # outwards, so a failure takes its neighbour's
            nearer = at_knots[knot - int(np.sign(_KNOTS[knot]))]
            at_knots[knot] = find_gaussian(rough.value + np.sinh(_KNOTS[knot]) * axis) or nearer

    changes = [at[_EACH_SIDE + 2][1] - at[_EACH_SIDE - 2][1] for at in along_axes]
    basis = _find_uncorrelated_basis(at_mode[1], changes)

    def express_in_basis(mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Give a Gaussian's mean in SDs, and its log SD, along the basis, as (2, direction)."""
        log_sd = -np.log(np.abs(np.sum(basis * (precision @ basis), axis=0))) / 2
        return np.stack([np.linalg.solve(basis, mean) / np.exp(log_sd), log_sd])

    table = np.array(
        [[express_in_basis(*at) for at in at_knots] for at_knots in along_axes]
    ) - express_in_basis(*at_mode)
    table[0] += express_in_basis(*at_mode)
    return basis, ses, np.nan_to_num(table, posinf=0, neginf=0)


def _find_uncorrelated_basis(precision: np.ndarray, changes: list[np.ndarray]) -> np.ndarray:
    """Find directions that are uncorrelated under a precision, and nearly so as it changes.

    Parameters
    ----------
    precision : (effect, effect)
        The effects' precision at the mode.
    changes
        For each slot, how the precision (effect, effect) changes along it. The largest count most.

    Returns
    -------
    array (effect, direction)
        The directions, each with an SD of one at the mode.
    """
    sizes, vectors = np.linalg.eigh(precision)
    root = vectors / np.sqrt(np.abs(sizes))
    standardised = [root.T @ change @ root for change in changes]
    return root @ np.linalg.eigh(sum(change * np.sum(change**2) for change in standardised))[1]
