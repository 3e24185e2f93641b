"""The tables that a spatial model holds, and saves with a fit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

DEGREES, KILOMETRES = ("lat", "lon"), ("y", "x")  # each is north, then east
KG_PER_TONNE = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Places:
    """They have either `lat` and `lon`, or `x` and `y`."""

    lat: Any = None
    lon: Any = None
    x: Any = None
    y: Any = None
    covariates: tuple[np.ndarray, ...] = ()  # in the order of the model's names for them

    @property
    def axes(self) -> tuple[str, str]:
        return KILOMETRES if self.lat is None else DEGREES

    @property
    def north(self) -> np.ndarray:
        return getattr(self, self.axes[0])

    @property
    def east(self) -> np.ndarray:
        return getattr(self, self.axes[1])

    @property
    def positions(self) -> dict[str, np.ndarray]:
        """As columns for a user's table."""
        return {name: getattr(self, name) for name in sorted(self.axes)}

    @property
    def matrix(self) -> np.ndarray:
        """Of shape (place, covariate)."""
        return np.reshape(self.covariates, (len(self.covariates), len(self.east))).T

    def rows(self, chosen: np.ndarray) -> Self:
        columns = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **columns, covariates=tuple(self.matrix[chosen].T))


@dataclass(frozen=True, eq=False, kw_only=True)
class Hauls(Places):
    year: np.ndarray
    catch: np.ndarray
    area_swept: np.ndarray  # 1 where the table gave densities


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid(Places):
    cell_area: np.ndarray
    subregion: np.ndarray  # empty text where the table has no such column


@dataclass(frozen=True, eq=False)
class Knots:
    """Saved with a fit, so that its map never depends on how a later SciPy would place them."""

    east: np.ndarray
    north: np.ndarray
