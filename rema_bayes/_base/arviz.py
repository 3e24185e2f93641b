"""Everything that touches ArviZ, whose 0.23 and 1.x series differ. It is imported on first use."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


def arviz() -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0
        import arviz

    return arviz


def is_first_series() -> bool:
    return arviz().__version__.startswith("0.")


def container(datasets: Mapping[str, Any]) -> Any:
    """From the arguments of an `xarray.Dataset` for each group."""
    import xarray as xr

    copies = {name: xr.Dataset(*group).copy(deep=True) for name, group in datasets.items()}
    return arviz().InferenceData(**copies) if is_first_series() else xr.DataTree.from_dict(copies)


def smoothed_log_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed, normalised log weights of shape (point, draw), and each point's k."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if is_first_series():
            return arviz().psislw(log_ratios)
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_ratios, r_eff=1.0, axis=-1)
