"""Fitting the spatial model by Laplace, with the random walk's optimiser and standard errors."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from .._errors import InputError
from .._inference.diagnostics import STEEPEST_GRADIENT
from .._inference.differences import Point, plan_moves
from .._inference.estimate import Estimate
from .._inference.laplace import curvature_at, estimate_of, find_optimum
from .._inference.optimise import Minimiser
from .._inference.sparse_rows import SparseRows
from .._progress import progress_bar
from ._biomass import Biomass
from ._blocks import Factor
from ._fields import by_block
from ._marginal import Conditional, Marginal
from ._problem import Problem

# On smaller matrices threads gain nothing, and on a busy machine they cost severalfold.
_KNOTS_FOR_THREADS = 300


class Optimum(NamedTuple):
    estimate: Estimate  # before `Problem.reported`
    unconstrained: np.ndarray
    mode: np.ndarray
    # These two shorten a refit to similar data.
    hessian: np.ndarray | None
    jacobian: SparseRows | None


def _threads(problem: Problem) -> threadpool_limits:
    return threadpool_limits(1 if len(problem.spec.knots) < _KNOTS_FOR_THREADS else None, "blas")


def fit_laplace(problem: Problem, near: Optimum | None = None, quiet: bool = False) -> Optimum:
    marginal, biomass, free = Marginal(problem.data), Biomass(problem), problem.free
    unconstrained, first = (near.unconstrained.copy(), near.mode) if near else problem.start()
    shape = len(problem.spec.years), len(problem.spec.areas)

    # The optimiser's states are the knots' and then the biomass, so it finds the slopes of both.
    def objective(position: np.ndarray, states: np.ndarray) -> Point:
        unconstrained[free] = position
        guess = states.ravel()[: first.size]
        found = marginal(unconstrained, guess) or marginal(unconstrained, first)
        bar.update()
        if found is None:
            return Point(position, np.nan, np.nan * position, np.zeros_like(states), None)
        states = np.append(found.mode, np.nan_to_num(biomass.log_means(found), posinf=0, neginf=0))
        return Point(position, found.objective, found.gradient[free], states[:, None], found)

    lower, upper = (ends[free] for ends in problem.limits())
    minimiser = Minimiser(objective, plan_moves([{0}] * len(free), 1), lower, upper)
    if near:
        minimiser.hessian, minimiser.jacobian = near.hessian, near.jacobian
    with _threads(problem), progress_bar("Fitting (about 100 steps)", None, quiet) as bar:
        start = objective(unconstrained[free], np.append(first, np.zeros(shape))[:, None])
        if start.detail is None:
            raise InputError(
                f"{problem.spec.name}: the hauls do not determine the fields, so no fit was found. "
                "Check the catches, areas swept and any fixed parameters, or use fewer knots."
            )
        best = find_optimum(minimiser, start, margins=(1, 1))
        best = _with_shorter_ranges(problem, minimiser, best)
        status, covariance, jacobian = curvature_at(minimiser, best)
    assert isinstance(best.detail, Conditional)
    unconstrained[free] = best.position
    estimate = estimate_of(
        problem,
        best,
        status=status,
        covariance=covariance,
        log_biomass=biomass.log_means(best.detail),
        conditional_covariance=SparseRows.of(biomass.covariances(best.detail)),
        jacobian=SparseRows.of(jacobian[first.size :].dense().reshape(*shape, len(free))),
    )
    return Optimum(estimate, unconstrained, best.detail.mode, minimiser.hessian, jacobian)


def _with_shorter_ranges(problem: Problem, minimiser: Minimiser, best: Point) -> Point:
    """If the search stopped short at a long range, it is repeated without going so far."""
    is_range = np.isin(problem.free, problem.data.slots.range)
    cap = problem.log_of_long_range
    steepest = np.abs(best.gradient[~minimiser.is_held(best)]).max(initial=0)
    if steepest < STEEPEST_GRADIENT / 10 or (best.position[is_range] <= cap).all():
        return best
    minimiser.upper[is_range], minimiser.hessian = cap, None
    start = minimiser.objective(np.minimum(best.position, minimiser.upper), best.states)
    return best if start.detail is None else find_optimum(minimiser, start, margins=(1, 1))


def conditional_at(problem: Problem, values: np.ndarray) -> tuple[Conditional, Factor]:
    """The states' Gaussian at a fit's parameters. Fits do not keep it, because of its size."""
    marginal = Marginal(problem.data)
    with _threads(problem):
        found = marginal(problem.unconstrained(values * problem.units), problem.start()[1])
    if found is None or marginal.factor is None:
        raise InputError(f"{problem.spec.name}: the fields could not be found. Fit it again.")
    return found, marginal.factor


def biomass_deviations(
    problem: Problem, values: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Draws (draw, year, area) of log biomass about its estimate, linear in the states."""
    (found, factor), biomass = conditional_at(problem, values), Biomass(problem)
    states = factor.deviations(count, random)
    log_densities = by_block(states, problem.data.timing, len(problem.data.knots)).sum(axis=2)
    root = np.linalg.cholesky(found.of_new_year)
    slopes = np.array([biomass.slopes(density) for density in biomass.densities(found)])
    draws = (biomass.fill_years(own, root, random) for own in log_densities)
    return np.array([np.einsum("tak,tk->ta", slopes, draw) for draw in draws])
