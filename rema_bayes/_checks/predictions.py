"""The predictive distribution of rows that a fit did not see, and where their values fall in it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from .._inference.draws import Draws
from .._inference.problem import Problem
from .._results.tables import Result
from ..parts._likelihood import Likelihood
from .at_parameters import ModelAtParameters

SCORES = ("predicted", "lower", "upper", "log_score", "quantile")
_DRAWS = 600
_FARTHEST = 60.0  # from the mean, on the log scale, that a quantile is sought


class Mixture(NamedTuple):
    """Equally likely Gaussians for one row's log mean, with its likelihood's arguments at each."""

    mean: np.ndarray
    variance: np.ndarray
    arguments: np.ndarray  # (argument, Gaussian)


def predictions(problem: Problem, result: Result, rows: list[int]) -> list[Mixture]:
    """Of the biomass survey's rows. Laplace takes the parameters at their estimates."""
    model = ModelAtParameters(problem, "forecast_check")
    if not isinstance(result, Draws):
        return _given_parameters(model, result.value[None], result.log_biomass, rows)
    likelihoods = [Likelihood.BY_NAME[survey.likelihood] for survey in problem.spec.surveys]
    log_means, cvs = (array[:, rows].T for array in model.expectations(*result.pooled()))
    drawn = [Mixture(m, 0 * m, np.array([m, cv])) for m, cv in zip(log_means, cvs, strict=True)]
    if likelihoods[0].HAS_FAT_TAILS:
        return drawn
    # Draws of the states are too few in the tails, so their Gaussian stands in where it is right.
    smooth = _given_parameters(model, result.thinned(_DRAWS)[0], result.point()[1], rows)
    is_exact = problem.data.program is None and not any(own.HAS_FAT_TAILS for own in likelihoods)
    if is_exact or likelihoods[0].MOST_PREDICTIONS:
        return smooth
    return [a if _has_moments_of(a, b.mean) else b for a, b in zip(smooth, drawn, strict=True)]


def _has_moments_of(mixture: Mixture, draws: np.ndarray) -> bool:
    sd = np.sqrt(mixture.variance.mean() + mixture.mean.var())
    return abs(mixture.mean.mean() - draws.mean()) < 0.08 * sd and abs(draws.std() / sd - 1) < 0.06


def _given_parameters(
    model: ModelAtParameters, values: np.ndarray, states: np.ndarray, rows: list[int]
) -> list[Mixture]:
    at_mode, variance, offset, arguments = model.judge_rows("row_moments", values, states)
    found = np.isfinite(at_mode).any(axis=1)
    return [
        Mixture((at_mode + offset)[found, row], variance[found, row], arguments[found, :, row].T)
        for row in rows
    ]


def scored(likelihood: str, mixture: Mixture, value: float) -> dict[str, float]:
    own = Likelihood.BY_NAME[likelihood]
    if (most := own.MOST_PREDICTIONS) and len(mixture.mean) > most:
        spread_out = np.argsort(mixture.variance)[
            ((np.arange(most) + 0.5) / most * len(mixture.mean)).astype(int)
        ]
        mixture = Mixture(*(array[..., spread_out] for array in mixture))
    mixture = mixture._replace(arguments=mixture.arguments[: len(own.ARGUMENTS)])
    centre = float(np.median(mixture.mean))

    def quantile(chance: float) -> float:
        def excess(log_value: float) -> float:
            return own.forecast(*mixture, np.exp(log_value))[1].mean() - chance

        if excess(centre - _FARTHEST) > 0:
            return 0.0
        if excess(centre + _FARTHEST) < 0:
            return np.inf
        return float(np.exp(brentq(excess, centre - _FARTHEST, centre + _FARTHEST, xtol=1e-6)))

    log_density, below = own.forecast(*mixture, value)
    log_score = float(logsumexp(log_density) - np.log(len(log_density)))
    chance = below.mean() if value > 0 else below.mean() / 2  # the middle of the zeros' share
    return dict(zip(SCORES, (*map(quantile, (0.5, 0.025, 0.975)), log_score, chance), strict=True))
