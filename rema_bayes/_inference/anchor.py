"""What the change of variables takes from the Laplace fit, to allow for summed indices."""

import numpy as np

from .._core.layout import padded
from .._core.problem import Problem
from .._core.total_cv import total_cv
from .._results.estimate import Estimate


def about_mode(problem: Problem, rough: Estimate, states: np.ndarray) -> tuple[np.ndarray, ...]:
    """A `whitening.Frame`, from its anchor on. `states` are the fit's, padded."""
    rows = problem.data.rows
    cells = rows.year[:, None], rows.strata
    covered = rows.is_member * np.exp(states[cells])
    of_rows, total = problem.row_parameters(rough.value), covered.sum(axis=1)
    information = rows.weight / np.log1p(
        total_cv(problem.data, of_rows, np.log(of_rows.q * total)) ** 2
    )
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
    count = padded(columns.shape[1], 4) if shares.shape[1] > 1 else 0
    links, drift = np.zeros((count, len(columns)), dtype=int), np.zeros((count, *states.shape))
    for link in range(min(count, columns.shape[1])):
        own = slopes[..., link][cells]
        apart = own - (shares * own).sum(axis=1, keepdims=True)
        links[link], drift[link] = columns[:, link], on_states(apart) / together
    mode = problem.unconstrained(rough.value)
    return states, np.log(total), shares.T.copy(), discount, mode, links, drift
