"""A spatial model made ready for one method."""

from dataclasses import dataclass, replace

import numpy as np

from .._inference.data import ZERO_SLOT
from .._inference.layout import lay_out_parameters
from .._inference.slots import ParameterSlots
from ._geometry import Interpolation
from ._glmm import Data, Slots
from ._stock import PREDICTORS, SpatialStock


@dataclass(frozen=True, eq=False)
class Problem(ParameterSlots):
    spec: SpatialStock
    data: Data
    block_years: np.ndarray
    cells: Interpolation

    @classmethod
    def of(cls, stock: SpatialStock, method: str) -> "Problem":
        hauls, grid, project = stock.hauls, stock.grid, stock.projection.project
        years = np.union1d(hauls.year, stock.years[0])
        found = {(p.kind, p.group): slot for slot, p in enumerate(stock.parameters)}
        slots = [
            found.get((kind, "all"), [found.get((kind, name), ZERO_SLOT) for name in PREDICTORS])
            for kind in Slots._fields
        ]
        near = Interpolation.between(stock.knots, project(hauls.lat, hauls.lon))
        data = Data(
            parameters=lay_out_parameters(stock.parameters, method),
            slots=Slots(*map(np.array, slots)),
            knots=stock.knots,
            gaps=np.diff(years).astype(float),
            block=np.searchsorted(years, hauls.year),
            neighbours=near.knots,
            interpolation=near.weights,
            log_area=np.log(hauls.area_swept),
            catch=hauls.catch,
            weight=np.ones(len(hauls.year)),
        )
        cells = Interpolation.between(stock.knots, project(grid.lat, grid.lon))
        return cls(stock, data, years, cells)

    def without(self, year: int) -> "Problem":
        weight = self.data.weight * (self.spec.hauls.year != year)
        return replace(self, data=self.data._replace(weight=weight))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Unconstrained parameters, and level states that give the mean catch and its chance."""
        data, parameters = self.data, self.spec.parameters
        values = np.array([parameter.limits.start for parameter in parameters], dtype=float)
        values[data.slots.range] = np.ptp(data.knots, axis=0).max() / 8
        unconstrained = self.unconstrained(values)
        count = -np.log1p(-np.mean(data.catch > 0))
        levels = [np.log(count) - data.log_area.mean(), np.log(data.catch.mean() / count)]
        states = np.zeros((len(self.block_years), 2, len(data.knots))) + np.c_[levels]
        return np.where(np.isfinite(unconstrained), unconstrained, 0.0), states
