"""What a user's parameters do, found by moving them and running the program."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from ..parts._data import StockData
from ..parts._grouped import POOLED_SCORES
from .data import Description
from .user_program import UserProgram

_SIZES = 10.0 ** np.arange(-10, 13)
_MANY = 8  # elements of a site: more than a handful of coefficients
Describe = Callable[[np.ndarray], Description]  # of a batch of parameters


def _stack_effects_on_data(description: Description) -> np.ndarray:
    """Stack all that the surveys and the steps are given, as an array (draw, number)."""
    steps = description.steps.reshape(len(description.steps), -1)
    return np.hstack([description.log_means, np.log(np.maximum(description.cvs, 1e-300)), steps])


def probe_units(describe: Describe, start: np.ndarray, is_unbounded: np.ndarray) -> np.ndarray:
    """Find for each parameter a move that matters without being wild.

    A parameter may be in tonnes, and the optimiser and sampler take steps of about one.

    Parameters
    ----------
    describe
        A function from parameters (draw, parameter) to what the program says of them.
    start : (parameter,)
        The unconstrained parameters at which fitting starts.
    is_unbounded : (parameter,)
        True for the parameters to probe. The others keep a unit of 1.

    Returns
    -------
    array (parameter,)
        Each parameter's unit. It is 1 unless the right move is far from that.
    """
    units, chosen = np.ones(len(start)), np.flatnonzero(is_unbounded)
    if not len(chosen):
        return units
    moves = (_SIZES[:, None, None] * np.eye(len(start))[chosen]).reshape(-1, len(start))
    description = describe(start + np.vstack([0 * start, moves, -moves]))
    with np.errstate(all="ignore"):
        effects, (ahead, behind) = (
            _stack_effects_on_data(description),
            np.split(description.other[1:], 2),
        )
        change = np.abs(effects[1 : 1 + len(moves)] - effects[0])[:, np.isfinite(effects[0])]
        is_mild = (change.max(axis=1) <= 1) & (
            np.abs(ahead + behind - 2 * description.other[0]) <= 1
        )
    mild = np.cumprod(is_mild.reshape(len(_SIZES), -1), axis=0).sum(axis=0)
    largest = _SIZES[mild - 1]
    is_odd = (mild > 0) & (mild < len(_SIZES)) & ((largest < 0.01) | (largest > 10))
    units[chosen[is_odd]] = largest[is_odd]
    return units


def find_undeclared_effects(
    describe: Describe, start: np.ndarray, program: UserProgram
) -> list[str]:
    """Find the sites that act as random effects, but are sampled as parameters.

    Parameters
    ----------
    describe
        A function from parameters (draw, parameter) to what the program says of them.
    start : (parameter,)
        The unconstrained parameters at which fitting starts.
    program
        The user's program.

    Returns
    -------
    list of str
        The sites' names. Of those that differ only by a number, the first stands for all.
    """
    families: dict[str, list[str]] = {}  # a loop may make a site for each element
    for name in (places := program.parameter_places):
        families.setdefault(re.sub(r"\d+", "", name), []).append(name)
    effect_names = []
    for names in families.values():
        elements = np.concatenate([places[name].ravel() for name in names])
        if len(elements) < 2 or names == [POOLED_SCORES]:
            continue
        shape = places[names[0]].shape if len(names) == 1 else (len(names),)
        is_hierarchical = any(program.latent[name].is_hierarchical for name in names)
        is_yearly = _is_yearly(shape, program.stock)
        if is_hierarchical or is_yearly or _is_scaled(describe, start, elements):
            effect_names.append(names[0])
    return effect_names


def _is_yearly(shape: tuple[int, ...], stock: StockData) -> bool:
    """Tell whether a site seems to have a value for each year, step or row of a survey.

    Parameters
    ----------
    shape
        The site's shape. A short axis, or one as long as the strata, does not count.
    stock
        The data that the program is given.

    Returns
    -------
    bool
        Whether it does.
    """
    sizes = {len(stock.years), len(stock.years) - 1}
    for survey in stock.surveys.values():
        sizes |= {len(survey.year), len(set(survey.year.tolist()))}
    return any(size >= _MANY for size in sizes & {*shape} - {len(stock.strata)})


def _is_scaled(describe: Describe, start: np.ndarray, elements: np.ndarray) -> bool:
    """Tell whether another parameter multiplies a site's elements, as an SD does scores.

    Parameters
    ----------
    describe
        A function from parameters (draw, parameter) to what the program says of them.
    start : (parameter,)
        The unconstrained parameters at which fitting starts.
    elements : (element,)
        The positions of the site's elements among the parameters.

    Returns
    -------
    bool
        True if one does, and either it does nothing else or the elements are many.
    """
    point = start + np.random.default_rng(0).uniform(0.2, 0.4, len(start))
    is_element, usual = np.isin(np.arange(len(point)), elements), _measure_slopes(describe, point)
    if _has_pure_scale(
        usual, _measure_slopes(describe, np.where(is_element, 0, point)), is_element
    ):
        return True
    if len(elements) < _MANY:
        return False
    others_moved = _measure_slopes(describe, np.where(is_element, point, point + 0.3))
    return _is_stretched(usual[:, elements].ravel(), others_moved[:, elements].ravel())


def _measure_slopes(describe: Describe, point: np.ndarray) -> np.ndarray:
    """Measure how each parameter changes what the surveys and the steps are given.

    Parameters
    ----------
    describe
        A function from parameters (draw, parameter) to what the program says of them.
    point : (parameter,)
        The unconstrained parameters at which to measure.

    Returns
    -------
    array (number, parameter)
        Central differences. They are only compared, so are not divided by the step.
    """
    moves = 1e-4 * np.eye(len(point))
    ahead, behind = np.split(
        _stack_effects_on_data(describe(point + np.vstack([moves, -moves]))), 2
    )
    return np.nan_to_num(ahead - behind, posinf=0, neginf=0).T


def _has_pure_scale(usual: np.ndarray, at_zero: np.ndarray, is_element: np.ndarray) -> bool:
    """Tell whether a parameter does only what some elements can, and nothing if they are zero.

    Parameters
    ----------
    usual : (number, parameter)
        The slopes at an ordinary point.
    at_zero : (number, parameter)
        The slopes with the elements set to zero.
    is_element : (parameter,)
        True for the elements.

    Returns
    -------
    bool
        Whether any other parameter is such a scale.
    """
    left = usual - usual[:, is_element] @ np.linalg.lstsq(usual[:, is_element], usual)[0]
    size = partial(np.linalg.norm, axis=0)
    is_scale = (size(left) < 1e-4 * size(usual)) & (size(at_zero) < 1e-6 * size(usual))
    return bool(is_scale[~is_element].any())


def _is_stretched(before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether two vectors point the same way but differ in length."""
    is_parallel = np.allclose(
        after * np.linalg.norm(before), before * np.linalg.norm(after), 1e-4, 1e-6
    )
    return is_parallel and not np.allclose(after, before, 1e-3, 1e-6)
