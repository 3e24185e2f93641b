"""A fit carried past its model's last year, without fitting again."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _limits, _options
from .._errors import InputError
from .._inference.draws import Draws
from .._inference.estimate import Estimate
from .._inference.medians import Medians
from .._inference.projecting import draw_noise, steps_ahead, stratum_slots
from .._inference.sparse_rows import SparseRows
from .._spec.spec import Spec
from .fitted import Fitted


def projected(fit: Fitted, year: Any) -> Fitted:
    stock = fit.stock
    year = _options.whole("year", year, stock.years[0], stock.years[0] + _limits.YEARS)
    if year <= stock.years[-1]:
        return fit
    stock.explain_missing_year(year)
    if not isinstance(stock, Spec) or stock.program is not None:
        raise InputError(
            f"{stock.name}: ends in {stock.years[-1]}, and only the built-in model can be "
            f"projected afterwards. Fit model.replace(end_year={year})."
        )
    ahead = np.arange(1, year - stock.years[-1] + 1)[:, None]
    result = fit.result
    longer = (
        _draws(stock, result, ahead)
        if isinstance(result, Draws)
        else _estimate(stock, result, ahead)
    )
    return replace(fit, stock=replace(stock, years=range(stock.years[0], year + 1)), result=longer)


def _estimate(spec: Spec, estimate: Estimate, ahead: np.ndarray) -> Estimate:
    kept, level, variance = steps_ahead(spec, estimate.value, len(ahead))
    distance, count = estimate.log_biomass[-1] - level, len(estimate.value)
    covariance, jacobian = estimate.conditional_covariance.dense(), estimate.jacobian.dense()
    later = kept[:, :, None] * kept[:, None] * covariance[-1] + variance[:, None] * np.eye(
        kept.shape[1]
    )
    slopes = kept[..., None] * jacobian[-1]
    by_logit = ahead * kept * (1 - kept[0]) * distance
    for kind, slope in (("reversion", by_logit), ("level", 1 - kept)):
        slopes += slope[..., None] * (stratum_slots(spec, kind)[:, None] == np.arange(count))
    return replace(
        estimate,
        log_biomass=np.concatenate([estimate.log_biomass, level + kept * distance]),
        conditional_covariance=SparseRows.of(np.concatenate([covariance, later])),
        jacobian=SparseRows.of(np.concatenate([jacobian, slopes])),
    )


def _draws(spec: Spec, draws: Draws, ahead: np.ndarray) -> Draws:
    """The medians move by what reversion does on average, so a plain walk's stay as they are."""
    kept, level, variance = steps_ahead(spec, draws.value, len(ahead))
    last = draws.log_biomass[:, :, -1:]
    means = level + kept * (last - level)
    noise = draw_noise(kept, variance, np.random.default_rng(0))
    median, errors = draws.medians
    later = median[-1] + np.median(means, axis=(0, 1)) - np.median(last, axis=(0, 1))
    medians = Medians(
        np.concatenate([median, later]), np.concatenate([errors, errors[:, [-1] * len(ahead)]], 1)
    )
    states = np.concatenate([draws.log_biomass, means + noise], axis=2)
    return replace(draws, log_biomass=states, known_medians=medians)
