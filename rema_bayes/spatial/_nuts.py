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
from ._laplace import fit_laplace
from ._marginal import Marginal, made_positive
from ._problem import Problem


def fit_nuts(problem: Problem, efforts: list[Effort], seed: int) -> Outcome:
    stock, blocks = problem.spec, len(problem.block_years)
    if len(stock.knots) * blocks > _limits.KNOT_YEARS_FOR_NUTS:
        raise InputError(
            f"method: NUTS would take hours on {len(stock.knots)} knots in {blocks} survey years. "
            f'Its limit is {_limits.KNOT_YEARS_FOR_NUTS} knot-years. Use fewer knots, or "map".'
        )
    rough, marginal, biomass = fit_laplace(problem), Marginal(problem.data), Biomass(problem)
    _, gradient, curvature = marginal.hauls(rough.unconstrained, rough.mode)
    within = np.array(list(marginal.within(made_positive(curvature))))
    pull = (within @ rough.mode.reshape(blocks, -1, 1))[..., 0] - gradient.reshape(blocks, -1)
    advance = bind("spatial._whitening:advance", problem.data)

    def kernel(centre: np.ndarray, root: np.ndarray, *chain: np.ndarray) -> tuple[np.ndarray, ...]:
        return advance(centre, root, within, pull, *chain)

    def collect(statistics: np.ndarray, unconstrained: np.ndarray, *records: np.ndarray) -> Draws:
        (fields, roots, pointwise), random = records, np.random.default_rng(seed)
        log_biomass = [
            [
                biomass.of_draws(biomass.fill_years(*draw, random))
                for draw in zip(*chain, strict=True)
            ]
            for chain in zip(fields, roots, strict=True)
        ]
        values = problem.natural(unconstrained)[..., : len(stock.parameters)]
        return Draws(values, np.array(log_biomass), named_statistics(statistics), pointwise)

    target = Target.around(problem, rough.estimate, pull.size, kernel, collect, namer(stock))
    return sampled(target, efforts, seed, quiet=False)
