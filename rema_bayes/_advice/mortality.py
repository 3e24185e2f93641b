"""Natural mortality, which may be uncertain, and biomass times it."""

import numpy as np

from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate
from .._priors.density import quantiles
from .._priors.families import Prior
from .._results.tables import Result

Mortality = float | Prior
_QUANTILES = 2001
NEGLIGIBLE = 1e-50


def times_mortality(
    result: Result, years: slice, mortality: float | Prior, stream: int = 0, factor: float = 1.0
) -> Result:
    """Some years' biomass times M, which is independent of it. `stream` tells stocks' Ms apart.

    The estimates take the median of M, so that doubt about it earns no catch.
    """
    if isinstance(result, Estimate):
        log_mortality = _log_quantiles(mortality, _QUANTILES) + np.log(factor)
        return Estimate.of_states(
            result.states[years] + np.median(log_mortality),
            result.state_covariance()[years] + log_mortality.var(),
        )
    states = result.pooled()[1][:, years]
    log_mortality = np.log(factor * drawn_mortality(mortality, len(states), stream))
    median, errors = result.medians.in_periods(years)
    medians = Medians(median + np.log(factor * median_mortality(mortality)), errors)
    return draws_of_states(states + log_mortality[:, None, None], medians)


def drawn_mortality(mortality: Mortality, count: int, stream: int = 0) -> np.ndarray:
    """Its quantiles, in a random order."""
    return np.exp(np.random.default_rng(stream).permutation(_log_quantiles(mortality, count)))


def times_factors(result: Result, drawn: np.ndarray, estimate: float) -> Draws:
    """One year's draws times a factor on each. Zero is taken as negligible, to keep logarithms."""
    assert isinstance(result, Draws)
    log_drawn, log_estimate = (np.log(np.maximum(f, NEGLIGIBLE**2)) for f in (drawn, estimate))
    medians = result.medians._replace(states=result.medians.states + log_estimate)
    return draws_of_states(result.pooled()[1] + log_drawn[:, None, None], medians)


def median_mortality(mortality: float | Prior) -> float:
    if not isinstance(mortality, Prior):
        return float(mortality)
    return float(np.exp(_log_quantiles(mortality, 1)[0]))


def _log_quantiles(mortality: float | Prior, count: int) -> np.ndarray:
    if not isinstance(mortality, Prior):
        return np.full(count, np.log(mortality))
    return np.log(quantiles(mortality, (np.arange(count) + 0.5) / count))


def draws_of_states(states: np.ndarray, medians: Medians) -> Draws:
    return Draws(np.zeros((1, len(states), 0)), states[None], refined_medians=medians)
