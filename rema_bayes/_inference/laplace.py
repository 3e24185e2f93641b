"""Fitting by Laplace: the optimum, and TMB's covariances about it."""

from dataclasses import replace

import numpy as np

from .conditional import Conditional, Marginal
from .data import Data
from .differences import Point, differentiate, plan_moves
from .estimate import BOUNDARY, ESTIMATED, UNDETERMINED, Estimate
from .optimise import Minimiser
from .problem import Problem
from .slots import ParameterSlots
from .sparse_rows import SparseRows

# An SE above this, on the log or logit scale, means that the data do not bound the parameter.
_UNBOUNDED_SE = 30.0


def fit_laplace(problem: Problem, inner: Data | None = None) -> Estimate:
    """`inner`, if given, is the part of the data that the states are allowed to see."""
    marginal, free = Marginal(problem.data, inner), problem.free
    (start, first_states), units = problem.start(), problem.units()[free]

    def objective(position: np.ndarray, states: np.ndarray) -> Point:
        unconstrained = start.copy()
        unconstrained[free] = position / units
        found = marginal(unconstrained, states)
        if not np.isfinite(found.objective) and states is not first_states:
            found = marginal(unconstrained, first_states)
        return Point(position, found.objective, found.gradient[free] / units, found.mode, found)

    lower, upper = (ends[free] for ends in problem.limits())
    minimiser = Minimiser(
        objective, plan_moves(problem.reach(), problem.data.shape[1]), lower, upper
    )
    first = objective(start[free] * units, first_states)
    if not np.isfinite(first.value):
        problem.explain_failed_start()
    best = find_optimum(minimiser, first)
    status, covariance, jacobian = curvature_at(minimiser, best)

    years = len(problem.spec.years)
    assert isinstance(best.detail, Conditional)
    return estimate_of(
        problem,
        best._replace(position=best.position / units),
        status=status,
        covariance=covariance / np.outer(units, units),
        log_biomass=best.states[:years],
        conditional_covariance=best.detail.covariance(years),
        jacobian=replace(jacobian, values=jacobian.values * units[jacobian.columns])[:years],
    )


def estimate_of(
    problem: ParameterSlots, best: Point, **fields: np.ndarray | SparseRows
) -> Estimate:
    count, slots = problem.count, problem.data.parameters
    unconstrained = np.zeros(len(slots.free))
    unconstrained[problem.free] = best.position
    return Estimate.of_free_parameters(
        free=problem.free,
        value=problem.natural(unconstrained)[:count],
        low=slots.low[:count],
        high=slots.high[:count],
        gradient=best.gradient,
        objective=best.value,
        **fields,
    )


def find_optimum(
    minimiser: Minimiser, start: Point, margins: tuple[float, float] = (5, 3)
) -> Point:
    """A parameter that ends within `margins` of its lower or upper limit is tried at that limit."""

    def settle(point: Point) -> Point:
        point = minimiser.run(point)
        # So little is gained on the last stretch to a limit that the search may stop short.
        near = (point.position < minimiser.lower + margins[0]) | (
            point.position > minimiser.upper - margins[1]
        )
        return minimiser.try_limits(point, np.where(near, -np.sign(point.gradient), 0))

    best = settle(start)
    # A variance of zero can be a local optimum beside a better one, so approach it from above too.
    if (collapsed := best.position <= minimiser.lower).any():
        again = settle(minimiser.objective(np.where(collapsed, 0.0, best.position), best.states))
        best = again if again.value < best.value - 1e-6 else best
    return best


def curvature_at(minimiser: Minimiser, best: Point) -> tuple[np.ndarray, np.ndarray, SparseRows]:
    """Each parameter's status, their covariance, and the states' derivatives by them.

    Parameters at a limit, and directions in which the objective is flat, are given no variance.
    """
    hessian, jacobian = differentiate(
        minimiser.objective, best, minimiser.plan, True, minimiser.jacobian
    )
    minimiser.hessian = np.nan_to_num(hessian)
    held = minimiser.is_held(best)
    status = np.where(held, BOUNDARY, ESTIMATED)
    covariance = np.zeros_like(hessian)
    inside = np.ix_(~held, ~held)
    if not np.isfinite(hessian[inside]).all():
        return np.where(held, BOUNDARY, UNDETERMINED), covariance, jacobian.without_nan()
    curvature, axes = np.linalg.eigh(hessian[inside])
    firm = curvature > _UNBOUNDED_SE**-2
    covariance[inside] = axes[:, firm] / curvature[firm] @ axes[:, firm].T
    status[np.flatnonzero(~held)[(axes[:, ~firm] ** 2).sum(axis=1) > 0.01]] = UNDETERMINED
    return status, covariance, jacobian.without_nan()
