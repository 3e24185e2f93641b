"""The parameters' Hessian, by differences of the exact gradient."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .layout import linked_groups
from .sparse_rows import SparseRows, columns_of

_MOST_SHARED = 12


class Point(NamedTuple):
    position: np.ndarray
    value: float  # NaN where the objective cannot be computed
    gradient: np.ndarray
    states: np.ndarray  # (year, stratum)
    detail: object


# Takes a position, and a guess at its states.
Objective = Callable[[np.ndarray, np.ndarray], Point]


class Plan(NamedTuple):
    """Parameters of unrelated strata are moved together, so the work does not grow with strata."""

    moves: np.ndarray  # (move, parameter): which parameters each move shifts
    related: np.ndarray  # (parameter, parameter): whether column j's move reveals row i
    links: np.ndarray  # (stratum, link): the parameters that move each stratum, then padding
    reach: np.ndarray  # (stratum, link): false for the padding


def plan_moves(reach: Sequence[set[int]], strata: int) -> Plan:
    """`reach` holds the strata whose states each parameter moves."""
    size = len(reach)
    touched = np.zeros((strata, size), dtype=bool)
    for at, own in enumerate(reach):
        touched[list(own), at] = True
    widest = sorted(range(size), key=lambda at: -len(reach[at]))

    def blocks_without(shared: list[int]) -> list[list[int]]:
        local = touched & ~np.isin(np.arange(size), shared)
        groups = linked_groups(size, (np.flatnonzero(row).tolist() for row in local))
        return [group for group in groups if group[0] not in shared]

    sizes = Counter(map(len, reach))
    cuts = np.cumsum([0] + [sizes[width] for width in sorted(sizes, reverse=True)])
    options = [(widest[:cut], blocks_without(widest[:cut])) for cut in cuts if cut <= _MOST_SHARED]
    shared, blocks = min(options, key=lambda o: len(o[0]) + max(map(len, o[1]), default=0))
    move, related = np.zeros(size, dtype=int), np.zeros((size, size), dtype=bool)
    move[shared], related[:, shared] = np.arange(len(shared)), True
    for block in blocks:
        move[block] = len(shared) + np.arange(len(block))
        related[np.ix_(block, block)] = True
    moves, links = np.arange(move.max(initial=-1) + 1)[:, None] == move, columns_of(touched)
    return Plan(moves, related, links, np.take_along_axis(touched, links, axis=1))


def differentiate(
    objective: Objective, at: Point, plan: Plan, central: bool, jacobian: SparseRows | None = None
) -> tuple[np.ndarray, SparseRows]:
    """The Hessian, and the states' derivatives, of shape (year, stratum, parameter)."""
    size = 1e-3 if central else 1e-4

    def moved(step: np.ndarray) -> Point:
        guess = at.states if jacobian is None else at.states + jacobian.times(step)
        return objective(at.position + step, guess)

    columns = np.zeros(plan.related.shape)
    slopes = np.zeros((*at.states.shape, plan.links.shape[1]))
    for move in plan.moves:
        ahead, behind = moved(size * move), moved(-size * move) if central else at
        span = size * (1 + central) if np.isfinite(ahead.value + behind.value) else np.nan
        columns[:, move] = ((ahead.gradient - behind.gradient) / span)[:, None]
        change = (ahead.states - behind.states) / span
        np.copyto(slopes, change[..., None], where=move[plan.links] & plan.reach)
    columns = np.where(plan.related, columns, 0.0)
    known = plan.related.astype(int) + plan.related.T
    hessian = (columns + columns.T) / np.maximum(known, 1)
    return hessian, SparseRows(slopes, plan.links, len(at.position))
