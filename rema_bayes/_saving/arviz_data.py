"""Everything that touches ArviZ, whose 0.23 and 1.x series differ."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .. import _options
from .._fit import Fit
from .._results.draws import Draws
from .._spec.spec import Spec
from . import groups
from .netcdf import result_groups
from .writer import Group

_APPROXIMATE_DRAWS = (4, 1000)


def arviz() -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0
        import arviz

    return arviz


def is_first_series() -> bool:
    return arviz().__version__.startswith("0.")


def container(datasets: Mapping[str, Group]) -> Any:
    copies = {name: xr.Dataset(*group).copy(deep=True) for name, group in datasets.items()}
    return arviz().InferenceData(**copies) if is_first_series() else xr.DataTree.from_dict(copies)


def posterior_draws(fit: Fit, seed: int = 0) -> Draws:
    if isinstance(fit._result, Draws):
        return fit._result
    if fit.method == "admb":
        fit._spec("to_arviz")
    count = int(np.prod(_APPROXIMATE_DRAWS))
    drawn = fit.model._approximate_draws(
        fit._result, count, np.random.default_rng(_options.seed(seed))
    )
    values, states = (array.reshape(*_APPROXIMATE_DRAWS, *array.shape[1:]) for array in drawn)
    return Draws(values, states)


def to_arviz(fit: Fit, predictive: bool, seed: int) -> Any:
    datasets, draws = result_groups(fit), posterior_draws(fit, seed)
    if datasets.pop("laplace", None) is not None:
        datasets["posterior"] = groups.sample_group(fit._stock, draws.value, draws.log_biomass)
    if _options.flag("predictive", predictive):
        from .._checks.given import Given

        spec = fit._spec("predictive")
        replicates = Given(spec).simulate_surveys(
            *draws.pooled(), np.random.default_rng(_options.seed(seed))
        )
        shaped = replicates.reshape(*draws.value.shape[:2], -1)
        datasets["posterior_predictive"] = groups.observation_group(spec.observations(), shaped)
        datasets |= _prior_groups(spec, 1000, seed)
    data = container(datasets)
    if not isinstance(fit._result, Draws):
        data["posterior"].attrs["approximation"] = "draws from the Laplace fit's Gaussian"
    return data


def _prior_groups(spec: Spec, count: int, seed: int) -> dict[str, Group]:
    from .._checks.prior_draws import draw_from_priors

    values, states, surveys = (array[None] for array in draw_from_priors(spec, count, seed))
    return {
        "prior": groups.sample_group(spec, values, states),
        "prior_predictive": groups.observation_group(spec.observations(), surveys),
    }


def prior_to_arviz(spec: Spec, count: int, seed: int) -> Any:
    observed = {"observed_data": groups.observation_group(spec.observations())}
    return container(_prior_groups(spec, count, seed) | observed)


def smoothed_log_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed, normalised log weights of shape (point, draw), and each point's k."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if is_first_series():
            return arviz().psislw(log_ratios)
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_ratios, r_eff=1.0, axis=-1)
