"""A spatial model made ready for one method."""

from dataclasses import dataclass, replace

import numpy as np

from .._inference.data import ZERO_SLOT
from .._inference.estimate import Estimate
from .._inference.layout import lay_out_parameters
from .._inference.slots import ParameterSlots
from .._inference.sparse_rows import SparseRows
from ._fields import Timing
from ._geometry import Interpolation
from ._glmm import Data, Slots
from ._parameters import CONSTANT, INDEPENDENT, PREDICTORS, RANDOM_WALK
from ._stock import SpatialStock

# Where every haul of a year caught the species, more and lighter fish fit better without end.
# Its numbers stop where about this many of its hauls would be expected to be empty.
_EMPTY_HAULS = 0.5
_LONG_RANGE = 3  # widths of the region


@dataclass(frozen=True, eq=False)
class Problem(ParameterSlots):
    """Its covariates are standardised, so its slopes are the user's times `units`."""

    spec: SpatialStock
    method: str
    data: Data
    block_years: np.ndarray
    cells: Interpolation
    cell_covariates: np.ndarray
    units: np.ndarray  # (parameter,)

    @classmethod
    def of(cls, stock: SpatialStock, method: str) -> "Problem":
        hauls, slots = stock.hauls, _slots(stock)
        is_walk = stock.forms.spatiotemporal == RANDOM_WALK  # whose gaps need no blocks
        years = np.union1d(hauls.year, stock.years[0] if is_walk else stock.years)
        near = stock.interpolation(hauls)
        centre, spread = hauls.matrix.mean(axis=0), hauls.matrix.std(axis=0)
        data = Data(
            parameters=lay_out_parameters(stock.parameters, method),
            slots=slots,
            knots=stock.knots,
            timing=_timing(stock, years),
            block=np.searchsorted(years, hauls.year),
            neighbours=near.knots,
            interpolation=near.weights,
            covariates=(hauls.matrix - centre) / spread,
            log_area=np.log(hauls.area_swept),
            catch=hauls.catch,
            weight=np.ones(len(hauls.year)),
            restraint=_restraint(stock),
        )
        units = np.ones(len(stock.parameters))
        units[slots.slopes] = spread[:, None]
        cells = stock.interpolation(stock.grid)
        return cls(stock, method, data, years, cells, (stock.grid.matrix - centre) / spread, units)

    @property
    def log_of_long_range(self) -> float:
        """Past it a field is little but a trend, and rounding spoils a faint one's precision."""
        return float(np.log(_LONG_RANGE * np.ptp(self.data.knots, axis=0).max()))

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """On the grid's mesh the limit is farther, since published fits may rest on it."""
        lower, upper = super().limits()
        if self.method == "mle" and self.spec.forms.mesh == "hauls":
            upper[self.data.slots.range] = self.log_of_long_range
        return lower, upper

    def without(self, year: int) -> "Problem":
        weight = self.data.weight * (self.spec.hauls.year != year)
        return replace(self, data=self.data._replace(weight=weight))

    def reported(self, estimate: Estimate) -> Estimate:
        """With the slopes on the user's own scale."""
        return replace(
            estimate,
            value=estimate.value / self.units,
            covariance=estimate.covariance / np.outer(self.units, self.units),
            jacobian=SparseRows.of(estimate.jacobian.dense() * self.units),
        )

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Unconstrained parameters, and level states that give the mean catch and its chance."""
        data, parameters = self.data, self.spec.parameters
        values = np.array([parameter.limits.start for parameter in parameters], dtype=float)
        values[data.slots.range] = np.ptp(data.knots, axis=0).max() / 8
        unconstrained = self.unconstrained(values)
        count = -np.log1p(-min(np.mean(data.catch > 0), 1 - _EMPTY_HAULS / len(data.catch)))
        levels = [np.log(count) - data.log_area.mean(), np.log(data.catch.mean() / count)]
        blocks = np.zeros((len(self.block_years), 2, len(data.knots))) + np.c_[levels]
        shared = []
        if data.timing.levels is not None:
            shared = [*np.zeros(blocks[0].size), *levels @ data.timing.levels.max(axis=0)]
        return np.where(np.isfinite(unconstrained), unconstrained, 0.0), np.append(blocks, shared)


def _slots(stock: SpatialStock) -> Slots:
    found = {(p.kind, p.group): slot for slot, p in enumerate(stock.parameters)}

    def of(kind: str) -> int | list[int]:
        return found.get((kind, "all"), [found.get((kind, name), ZERO_SLOT) for name in PREDICTORS])

    slopes = np.array([of(name) for name in stock.covariates], dtype=int).reshape(-1, 2)
    return Slots._make([*(np.array(of(kind)) for kind in Slots._fields[:-1]), slopes])


def _timing(stock: SpatialStock, years: np.ndarray) -> Timing:
    forms, levels = np.array(stock.forms.temporal), None
    if stock.forms.spatiotemporal == INDEPENDENT:
        labels = np.arange(2) + 2 * np.outer(np.arange(len(years)), forms != CONSTANT)
        levels = 1.0 * (labels[..., None] == np.unique(labels))
    walks, is_free = (1.0 * (forms == form) for form in (RANDOM_WALK, INDEPENDENT))
    return Timing(np.diff(years).astype(float), walks, is_free, levels)


def _restraint(stock: SpatialStock) -> np.ndarray:
    """Spread evenly over a year's hauls, so that it moves the year's level and not its fields."""
    _, year, counts = np.unique(stock.hauls.year, return_inverse=True, return_counts=True)
    is_unbounded = np.isin(stock.hauls.year, stock.years_without_zeros)
    return is_unbounded * _EMPTY_HAULS / counts[year]
