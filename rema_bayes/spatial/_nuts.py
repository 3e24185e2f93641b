"""Sampling a small spatial model's posterior, starting from its Laplace fit."""

import numpy as np

from .. import _limits
from .._errors import InputError
from .._inference.chain import named_statistics
from .._inference.compiled import bind
from .._inference.convergence import namer
from .._inference.draws import Draws
from .._inference.methods import Outcome, sampled
from .._inference.sampling import Effort, Target
from ._biomass import Biomass
from ._laplace import Optimum, fit_laplace
from ._marginal import Marginal, made_positive
from ._problem import Problem
from ._whitening import StandIn


def fit_nuts(problem: Problem, efforts: list[Effort], seed: int) -> Outcome:
    stock, blocks = problem.spec, len(problem.block_years)
    if len(stock.knots) * blocks > _limits.KNOT_YEARS_FOR_NUTS:
        raise InputError(
            f"method: NUTS would take hours on {len(stock.knots)} knots in {blocks} years. "
            f'Its limit is {_limits.KNOT_YEARS_FOR_NUTS} knot-years. Use fewer knots, or "map".'
        )
    rough, biomass = fit_laplace(problem), Biomass(problem)
    hauls = _stand_in(problem, rough)
    advance = bind("spatial._whitening:advance", problem.data)

    def kernel(centre: np.ndarray, root: np.ndarray, *chain: np.ndarray) -> tuple[np.ndarray, ...]:
        return advance(centre, root, *hauls, *chain)

    def collect(statistics: np.ndarray, unconstrained: np.ndarray, *records: np.ndarray) -> Draws:
        (fields, roots, pointwise), random = records, np.random.default_rng(seed)
        log_biomass = [
            [
                biomass.of_draw(biomass.fill_years(field, root, random), parameters)
                for field, root, parameters in zip(*chain, strict=True)
            ]
            for chain in zip(fields, roots, unconstrained, strict=True)
        ]
        values = problem.natural(unconstrained)[..., : problem.count] / problem.units
        return Draws(values, np.array(log_biomass), named_statistics(statistics), pointwise)

    target = Target.around(problem, rough.estimate, rough.mode.size, kernel, collect, namer(stock))
    return sampled(target, efforts, seed, quiet=False)


def _stand_in(problem: Problem, rough: Optimum) -> StandIn:
    marginal, slots, step = Marginal(problem.data), problem.data.slots.slopes.ravel(), 1e-5
    _, gradient, curvature = marginal.hauls(rough.unconstrained, rough.mode)
    within = np.array(list(marginal.within(made_positive(curvature))))

    def by_block(states: np.ndarray) -> np.ndarray:
        return states[: within[..., 0].size].reshape(len(within), -1)

    by_slopes = np.zeros((*within.shape[:2], len(slots)))
    for at, move in enumerate(step * np.eye(len(rough.unconstrained))[slots]):
        moved = marginal.hauls(rough.unconstrained + move, rough.mode)[1]
        by_slopes[..., at] = by_block(gradient - moved) / step
    pull = (within @ by_block(rough.mode)[..., None])[..., 0] - by_block(gradient)
    return StandIn(within, pull - by_slopes @ rough.unconstrained[slots], by_slopes)
