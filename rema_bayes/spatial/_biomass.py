"""From log density at the knots to biomass by area, in years with hauls and without."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ._factors import times
from ._geometry import KG_PER_TONNE, Interpolation
from ._glmm import Data, by_block
from ._marginal import Conditional
from ._stock import SpatialStock


class Biomass:
    def __init__(
        self,
        stock: SpatialStock,
        data: Data,
        block_years: np.ndarray,
        to_cells: Interpolation,
        cell_covariates: np.ndarray,
    ) -> None:
        near, weights = to_cells
        cells, knots = len(near), len(data.knots)

        def by_cell(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
            rows = np.repeat(np.arange(cells), columns.size // cells)
            return sparse.csr_array((values.ravel(), (rows, columns.ravel())), (cells, width))

        self._to_cells = by_cell(near, weights, knots)
        pairs = near[:, :, None] * knots + near[:, None], weights[:, :, None] * weights[:, None]
        self._to_variances = by_cell(*pairs, knots**2)
        sizes = stock.grid.cell_area / KG_PER_TONNE
        self._to_areas = by_cell(stock.area_of_cell, sizes, len(stock.areas)).T
        self._years, self._blocks = np.array(stock.years), block_years
        self._data, self._covariates = data, cell_covariates

    def _effects(self, unconstrained: np.ndarray) -> np.ndarray:
        """Of the covariates, on each cell's log density."""
        return self._covariates @ unconstrained[self._data.slots.slopes].sum(axis=1)

    def _places(self) -> Iterator[tuple[int, float, float]]:
        """For each year: the block before it, how far on to the next, and years' worth of noise."""
        for year in self._years:
            at = int(np.searchsorted(self._blocks, year, side="right")) - 1
            gone = year - self._blocks[at]
            gap = self._blocks[at + 1] - self._blocks[at] if year < self._blocks[-1] else np.inf
            onward = gone / gap
            yield at, onward, gone * (1 - onward)

    def _yearly(self, conditional: Conditional) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each cell's expected density in kg/km², and the covariance of its log at the knots."""
        mean = by_block(conditional.mean, self._data.timing, len(self._data.knots)).sum(axis=1)
        effects = self._effects(conditional.unconstrained)
        for at, onward, noise in self._places():
            centre, covariance = (
                mean[at],
                conditional.of_blocks[at] + noise * conditional.of_new_year,
            )
            if onward:
                centre = centre + onward * (mean[at + 1] - centre)
                covariance += onward * (conditional.of_blocks[at + 1] - conditional.of_blocks[at])
                covariance -= onward * (1 - onward) * conditional.of_steps[at]
            variance = self._to_variances @ covariance.ravel()
            # To first order, as in TMB. With exp(variance / 2), the cells where nothing was ever
            # caught, and so nothing is known of weight, would outweigh all the rest.
            yield np.exp(self._to_cells @ centre + effects) * (1 + variance / 2), covariance

    def densities(self, conditional: Conditional) -> np.ndarray:
        return np.array([density for density, _ in self._yearly(conditional)])

    def log_means(self, conditional: Conditional) -> np.ndarray:
        """Of shape (year, area)."""
        with np.errstate(all="ignore"):
            return np.log(self._to_areas @ self.densities(conditional).T).T

    def slopes(self, density: np.ndarray) -> np.ndarray:
        """Of each area's log biomass by log density at the knots."""
        slopes = (self._to_areas.multiply(density) @ self._to_cells).toarray()
        return slopes / slopes.sum(axis=1, keepdims=True)

    def covariances(self, conditional: Conditional) -> np.ndarray:
        """Of log biomass between areas within each year, by the delta method."""
        parts = (
            (self.slopes(density), covariance) for density, covariance in self._yearly(conditional)
        )
        return np.array([times(slopes, covariance) @ slopes.T for slopes, covariance in parts])

    def of_draw(self, log_density: np.ndarray, unconstrained: np.ndarray) -> np.ndarray:
        """Log biomass (year, area) of one draw of log density (year, knot) and the parameters."""
        at_cells = self._to_cells @ log_density.T + self._effects(unconstrained)[:, None]
        return np.log(self._to_areas @ np.exp(at_cells)).T

    def fill_years(
        self, blocks: np.ndarray, root: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """A draw for every year from one for the blocks: a new walk, tied down at each block."""
        walk = (random.standard_normal((len(self._years), len(root))) @ root.T).cumsum(axis=0)
        misses = blocks - walk[np.searchsorted(self._years, self._blocks)]
        at, onward, _ = map(np.array, zip(*self._places(), strict=True))
        later = misses[np.minimum(at + 1, len(misses) - 1)]
        return walk + misses[at] + onward[:, None] * (later - misses[at])
