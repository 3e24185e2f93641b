"""Laplace fits held against NUTS, which uses no approximation and so cannot share its faults."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._admb.fault import faulty_fit
from .._core.scales import to_unconstrained
from .._fit import FAULTY_METHOD, Fit
from .._model import Model
from .._results.draws import Draws
from .._results.estimate import FIXED, Estimate
from .comparison import last_year_advice

# A mode and a median differ by a fraction of an SD in any skewed posterior, and the largest of
# hundreds of differences by more. A fault shows as several.
_MOST_SDS, _MOST_SDS_OF_WORST = 0.75, 1.0
_MOST_SD_RATIO = 1.5
_COLUMNS = ["quantity", "estimate", "nuts", "difference", "difference_in_sds", "sd_ratio", "agrees"]


def laplace_check(model: Model, seed: int) -> pd.DataFrame:
    return against_nuts({"laplace": model._fit("map")}, model.fit("nuts", seed))


def admb_check(model: Model, seed: int) -> pd.DataFrame:
    fits = {FAULTY_METHOD: faulty_fit(model, "map"), "laplace": model._fit("map")}
    return against_nuts(fits, model.fit("nuts", seed))


def against_nuts(fits: dict[str, Fit], posterior: Fit) -> pd.DataFrame:
    parts = []
    for name, fit in fits.items():
        table = pd.DataFrame(_rows(fit, posterior), columns=_COLUMNS)
        verdict = "passes" if table["agrees"].all() else "fails"
        table.insert(0, "fit", name)
        parts.append(
            table.assign(
                verdict=verdict if posterior.ok else "unknown: NUTS failed its diagnostics"
            )
        )
    return pd.concat(parts, ignore_index=True)


def _row(
    name: str, own: float, sampled: float, shift: float, ratio: float, most: float = _MOST_SDS
) -> tuple[Any, ...]:
    agrees = abs(shift) < most and 1 / _MOST_SD_RATIO < ratio < _MOST_SD_RATIO
    return name, own, sampled, own - sampled, shift, ratio, bool(agrees)


def _rows(fit: Fit, posterior: Fit) -> Iterator[tuple[Any, ...]]:
    stock, estimate, draws = fit._stock, fit._result, posterior._result
    assert isinstance(estimate, Estimate) and isinstance(draws, Draws)
    values, states = draws.pooled()
    for at in np.flatnonzero(estimate.status != FIXED):
        own, drawn = (
            to_unconstrained(v[..., at], estimate.low[at], estimate.high[at])
            for v in (estimate.value, values)
        )
        shift, ratio = (
            (own - np.median(drawn)) / drawn.std(),
            np.sqrt(estimate.covariance[at, at]) / drawn.std(),
        )
        yield _row(
            stock.parameters[at].label, estimate.value[at], np.median(values[:, at]), shift, ratio
        )

    own, sampled = last_year_advice(fit), last_year_advice(posterior)
    column, label = (
        ("biomass", "biomass") if own["max_abc"].isna().all() else ("max_abc", "max ABC")
    )
    own_sd, sampled_sd = (
        [*f.biomass("area").query("year == year.max()")["sd_log"], f.biomass()["sd_log"].iloc[-1]]
        for f in (fit, posterior)
    )
    for row in range(len(own))[-1 if len(own) == 2 else 0 :]:
        pair = own[column][row], sampled[column][row]
        shift = np.log(pair[0] / pair[1]) / sampled_sd[row]
        yield _row(
            f"{label} in {stock.years[-1]}, {own['area'][row]}",
            *pair,
            shift,
            own_sd[row] / sampled_sd[row],
        )

    middle, spread = np.median(states, axis=0), states.std(axis=0)
    shifts = (estimate.log_biomass - middle) / spread
    worst = year, stratum = np.unravel_index(np.abs(shifts).argmax(), shifts.shape)
    ratio = np.sqrt(estimate.state_covariance()[year, stratum, stratum]) / spread[worst]
    name = f"biomass where they differ most: {stock.strata[stratum]} in {stock.years[year]}"
    yield _row(
        name,
        np.exp(estimate.log_biomass[worst]),
        np.exp(middle[worst]),
        shifts[worst],
        ratio,
        _MOST_SDS_OF_WORST,
    )
