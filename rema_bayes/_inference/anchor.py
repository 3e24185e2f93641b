"""What the change of variables takes from the Laplace fit, to allow for summed indices."""

from collections import Counter

import numpy as np

from .estimate import Estimate
from .layout import padded
from .problem import Problem


def _link_count(problem: Problem) -> int:
    if problem.data.rows.strata.shape[1] == 1:
        return 0
    moved = Counter(stratum for strata in problem.reach() for stratum in strata)
    return padded(max(moved.values(), default=0), 6)


def blank_anchor(problem: Problem) -> tuple[np.ndarray, ...]:
    """Of the shapes that `about_mode` will give, so that compiling need not wait for the fit."""
    states, count = np.zeros(problem.data.shape), _link_count(problem)
    links, mode = np.zeros((count, states.shape[1]), np.uint32), 0.0 * problem.data.parameters.free
    return states, states, mode, links, np.zeros((count, *states.shape))


def about_mode(problem: Problem, rough: Estimate, states: np.ndarray) -> tuple[np.ndarray, ...]:
    """A `whitening.Expansion`, from its anchor on. `states` are the fit's, padded."""
    rows = problem.data.rows
    cells = rows.year[:, None], rows.strata
    covered = rows.is_member * np.exp(states[cells])
    total, information = covered.sum(axis=1), np.zeros(len(covered))
    variances = np.log1p(problem.row_cvs(rough.value, rough.log_biomass) ** 2)
    information[problem.positions] = problem.observed.weight / variances
    shares = covered / total[:, None]

    def on_states(factors: np.ndarray | float) -> np.ndarray:
        summed = np.zeros(states.shape)
        np.add.at(summed, cells, information[:, None] * shares * factors)
        return summed

    # Strata that move together feel an index as their share of it, but one alone as its square.
    # Without that discount a small stratum looks better known than it is, and mixes slowly.
    together = on_states(1.0) + 1e-12
    discount = (on_states(shares) + 1e-12) / together

    # Strata in one sum are moved by the same parameters, so their links match.
    slopes, columns = rough.jacobian.values, rough.jacobian.columns
    count = _link_count(problem)
    links, drift = np.zeros((count, len(columns)), dtype=int), np.zeros((count, *states.shape))
    for link in range(min(count, columns.shape[1])):
        own = slopes[..., link][cells]
        apart = own - (shares * own).sum(axis=1, keepdims=True)
        links[link], drift[link] = columns[:, link], on_states(apart) / together
    mode = problem.unconstrained(rough.value)
    return states, discount, mode, links.astype(np.uint32), drift
