"""Results multiplied by natural mortality, and results of several stocks set side by side."""

from collections.abc import Sequence

import numpy as np

from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate
from .._priors.families import Prior
from .._results.tables import Result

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
            result.log_biomass[years] + np.median(log_mortality),
            result.state_covariance()[years] + log_mortality.var(),
        )
    states = result.pooled()[1][:, years]
    log_mortality = np.random.default_rng(stream).permutation(
        _log_quantiles(mortality, len(states)) + np.log(factor)
    )
    median, errors = result.medians.in_years(years)
    medians = Medians(median + np.log(factor * median_mortality(mortality)), errors)
    return _of_states(states + log_mortality[:, None, None], medians)


def times_factors(result: Result, drawn: np.ndarray, estimate: float) -> Draws:
    """One year's draws times a factor on each. Zero is taken as negligible, to keep logarithms."""
    assert isinstance(result, Draws)
    log_drawn, log_estimate = (np.log(np.maximum(own, NEGLIGIBLE**2)) for own in (drawn, estimate))
    medians = result.medians._replace(log_biomass=result.medians.log_biomass + log_estimate)
    return _of_states(result.pooled()[1] + log_drawn[:, None, None], medians)


def median_mortality(mortality: float | Prior) -> float:
    if not isinstance(mortality, Prior):
        return float(mortality)
    return float(np.exp(_log_quantiles(mortality, 1)[0]))


def _log_quantiles(mortality: float | Prior, count: int) -> np.ndarray:
    if not isinstance(mortality, Prior):
        return np.full(count, np.log(mortality))
    from .._priors.density import quantiles

    return np.log(quantiles(mortality, (np.arange(count) + 0.5) / count))


def _of_states(states: np.ndarray, medians: Medians) -> Draws:
    return Draws(np.zeros((1, len(states), 0)), states[None], known_medians=medians)


def side_by_side(results: Sequence[Result], order: Sequence[int]) -> Result:
    """Independent stocks of one kind of result as the strata of one, rearranged to `order`."""
    if estimates := [result for result in results if isinstance(result, Estimate)]:
        states = np.concatenate([estimate.log_biomass for estimate in estimates], axis=1)
        covariance, start = np.zeros((*states.shape, states.shape[1])), 0
        for estimate in estimates:
            own = slice(start, start := start + estimate.log_biomass.shape[1])
            covariance[:, own, own] = estimate.state_covariance()
        return Estimate.of_states(states[:, order], covariance[:, order][:, :, order])
    parts = [result.log_biomass[0] for result in results]
    count, random = max(map(len, parts)), np.random.default_rng(0)
    # Fits with one seed have related draws, so they are paired at random.
    paired = [part[random.permutation(count) % len(part)] for part in parts]
    medians = _joined([result.medians for result in results if isinstance(result, Draws)])
    return _of_states(
        np.concatenate(paired, axis=2)[..., order], Medians(*(a[..., order] for a in medians))
    )


def _joined(parts: Sequence[Medians]) -> Medians:
    """Each stock's errors are in batches of their own, since they are independent."""
    median = np.concatenate([part.log_biomass for part in parts], axis=1)
    errors, before = [], 0
    for part in parts:
        after = median.shape[1] - before - part.errors.shape[2]
        errors.append(np.pad(part.errors, [(0, 0), (0, 0), (before, after)]))
        before += part.errors.shape[2]
    return Medians(median, np.concatenate(errors))
