"""Multiplying biomass by a natural mortality that may be uncertain."""

import numpy as np

from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate
from .._priors.density import quantiles
from .._priors.families import Prior
from .._results.tables import Result

Mortality = float | Prior
_QUANTILES = 2001
NEGLIGIBLE = 1e-50  # a catch below this is reported as zero


def times_mortality(
    result: Result, years: slice, mortality: float | Prior, stream: int = 0, factor: float = 1.0
) -> Result:
    """Multiply some years' biomass by M, which is taken to be independent of it.

    The estimates take the median of M, so that doubt about it earns no catch.

    Parameters
    ----------
    result
        The estimate or draws of log biomass.
    years
        The positions of the years to keep.
    mortality
        M, as a number or a distribution.
    stream
        The seed that shuffles the draws of M. Stocks with different seeds get unrelated draws.
    factor
        A further multiplier, such as max ABC over the OFL.

    Returns
    -------
    Result
        The logs of the products, with no parameters.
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
    """Draw M as `count` quantiles of equally spaced chances, shuffled with the seed `stream`."""
    return np.exp(np.random.default_rng(stream).permutation(_log_quantiles(mortality, count)))


def times_factors(result: Result, drawn: np.ndarray, estimate: float) -> Draws:
    """Multiply each draw of one year's biomass by its own factor, and the medians by `estimate`.

    `drawn` holds the factors, as (draw,). A zero is replaced by a negligible number, so that it has
    a logarithm.
    """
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
    """Wrap states (draw, year, stratum) and their medians as one chain with no parameters."""
    return Draws(np.zeros((1, len(states), 0)), states[None], refined_medians=medians)
