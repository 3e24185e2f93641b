"""Everything that touches ArviZ, whose 0.23 and 1.x series differ. It is imported on first use."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


def arviz() -> Any:
    """Import ArviZ without its warning about the next version, and give the module."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0
        import arviz

    return arviz


def is_first_series() -> bool:
    """Say whether the installed ArviZ is a version 0.x, as opposed to 1.x."""
    return arviz().__version__.startswith("0.")


def container(datasets: Mapping[str, Any]) -> Any:
    """Copy groups of data into ArviZ's container: an InferenceData in 0.x, or else a DataTree.

    `datasets` holds, under each group's name, the arguments of an `xarray.Dataset`.
    """
    import xarray as xr

    copies = {name: xr.Dataset(*group).copy(deep=True) for name, group in datasets.items()}
    return arviz().InferenceData(**copies) if is_first_series() else xr.DataTree.from_dict(copies)


def smoothed_log_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth importance ratios by Pareto-smoothed importance sampling.

    Parameters
    ----------
    log_ratios : (point, draw)
        The logarithms of the raw ratios.

    Returns
    -------
    log_weights : (point, draw)
        The logarithms of the smoothed weights, which add up to one for each point.
    k : (point,)
        The Pareto shape of each point's tail. A large one means that its weights are unreliable.
    """
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if is_first_series():
            return arviz().psislw(log_ratios)
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_ratios, r_eff=1.0, axis=-1)
