"""Covariates' names, and whether the hauls can show their effects on the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _options
from .._errors import InputError, listed
from .._read.cells import as_name
from .._spec.parameters import KINDS as WALK_KINDS
from ._geometry import nearest_cells
from ._parameters import KINDS, Forms
from ._records import Grid, Hauls

# A covariate's name heads its slopes among the parameters, and its column beside the residuals.
_TAKEN = (
    *KINDS, *WALK_KINDS, "year", "area", "stratum", "share", "chain", "draw", "log_biomass",
    "total_biomass", "area_biomass", "ofl", "max_abc", "observed", "area_swept", "residual",
)  # fmt: skip
_FAR = 0.25  # of the hauls' range, beyond either end of it
_VERY_FAR = 3.0
_MOST_AREA_BEYOND = 0.05
_MOST_SHIFT = 0.2  # of the hauls' SD


def parse_covariates(given: Any) -> list[str]:
    names = list(map(as_name, _options.none_or_more("covariates", given)))
    if taken := [name for name in names if name in _TAKEN]:
        raise InputError(
            f"covariates: {listed(taken)} already has a meaning in this model. Rename the column."
        )
    return names


def check_covariates(
    names: Sequence[str], hauls: Hauls, grid: Grid, forms: Forms, notices: list[str]
) -> None:
    nearest = nearest_cells(hauls, grid)
    for name, own, cells in zip(names, hauls.covariates, grid.covariates, strict=True):
        for where, values in (("haul", own), ("cell of the grid", cells)):
            if np.ptp(values) <= 1e-12 * np.abs(values).max():
                raise InputError(
                    f"covariates: {name!r} is constant: it is {values[0]:g} in every {where}. "
                    "Correct the column, or remove it from `covariates`."
                )
        beyond = distance_beyond(own, cells)
        share = grid.cell_area[beyond > _FAR].sum() / grid.cell_area.sum()
        if share > _MOST_AREA_BEYOND or beyond.max() > _VERY_FAR:
            notices.append(
                f"covariates: {name!r} runs from {cells.min():.3g} to {cells.max():.3g} in the "
                f"grid, far beyond the hauls' range of {own.min():.3g} to {own.max():.3g}, so its "
                f"effect is extrapolated on {100 * share:.2g}% of the area. Check that both tables "
                "use one unit, and remove the cells that the survey does not cover."
            )
        elif _disagree(own, under := cells[nearest]):
            notices.append(
                f"covariates: {name!r} averages {own.mean():.3g} (SD {own.std():.3g}) in the "
                f"hauls, but {under.mean():.3g} (SD {under.std():.3g}) in the cells where they "
                "lie. Check that both tables use one unit, and were scaled by the same numbers."
            )
    _refuse_redundant(names, hauls, forms)


def _disagree(of_hauls: np.ndarray, of_their_cells: np.ndarray) -> bool:
    """A cell is a mean over its area, so its values may well vary less than the hauls'."""
    gaps, sd = of_hauls - of_their_cells, of_hauls.std()
    is_shifted = abs(gaps.mean()) > max(_MOST_SHIFT * sd, 4 * gaps.std() / np.sqrt(len(gaps)))
    return bool(is_shifted or not 0.5 * sd < of_their_cells.std() < 1.5 * sd)


def distance_beyond(of_hauls: np.ndarray, of_cells: np.ndarray) -> np.ndarray:
    """How far each cell lies outside the hauls' range, as a fraction of that range."""
    return np.abs(of_cells - np.clip(of_cells, of_hauls.min(), of_hauls.max())) / np.ptp(of_hauls)


def _refuse_redundant(names: Sequence[str], hauls: Hauls, forms: Forms) -> None:
    """Only hauls with a catch say anything of weight, so they must tell the effects apart."""
    caught = hauls.rows(hauls.catch > 0)
    groups = caught.year * forms.needs_hauls
    known = 1.0 * (groups[:, None] == np.unique(groups))
    for at, (name, own) in enumerate(zip(names, hauls.covariates, strict=True)):
        column = (caught.covariates[at] - own.mean()) / own.std()
        if (column - known @ np.linalg.lstsq(known, column)[0]).std() < 1e-4:
            causes = [listed(names[:at])] * bool(at) + ["the year"] * forms.needs_hauls
            why = f"follows from {' and '.join(causes)}" if causes else "is constant"
            raise InputError(
                f"covariates: {name!r} {why} in the hauls with a catch, so its own effect cannot "
                "be estimated. Remove it from `covariates`."
            )
        known = np.c_[known, column]
