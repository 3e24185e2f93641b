"""Turning log density at the knots into biomass by area, in years with hauls and without."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ._factors import times
from ._geometry import KG_PER_TONNE, Interpolation
from ._glmm import Data, by_block
from ._marginal import Conditional
from ._stock import SpatialStock


class Biomass:
    """The conversion of the fields at the knots into each cell's density and each area's tonnes.

    Parameters
    ----------
    stock
        The model.
    data
        The model's arrays, as compiled code has them.
    block_years : (block,)
        The years that have states of their own. Other years are filled in from these.
    to_cells
        The interpolation from the knots to the grid's cells.
    cell_covariates : (cell, slope)
        The cells' covariates, standardised as the hauls' are.
    """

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

    def _compute_effects(self, unconstrained: np.ndarray) -> np.ndarray:
        """Compute the covariates' effect on each cell's log density."""
        return self._covariates @ unconstrained[self._data.slots.slopes].sum(axis=1)

    def _place_years(self) -> Iterator[tuple[int, float, float]]:
        """Place each year among the blocks.

        Yields
        ------
        at
            The position of the last block in or before the year.
        onward
            The fraction of the way from that block to the next, or 0 after the last.
        noise
            The variance of the walk given those blocks, as a multiple of that of one year's step.
        """
        for year in self._years:
            at = int(np.searchsorted(self._blocks, year, side="right")) - 1
            gone = year - self._blocks[at]
            gap = self._blocks[at + 1] - self._blocks[at] if year < self._blocks[-1] else np.inf
            onward = gone / gap
            yield at, onward, gone * (1 - onward)

    def _compute_by_year(self, conditional: Conditional) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each year's expected density, and the covariance of log density at the knots.

        The density (cell,) is in kg/km², and the covariance has the shape (knot, knot).
        """
        mean = by_block(conditional.mean, self._data.timing, len(self._data.knots)).sum(axis=1)
        effects = self._compute_effects(conditional.unconstrained)
        for at, onward, noise in self._place_years():
            centre, covariance = (
                mean[at],
                conditional.of_blocks[at] + noise * conditional.of_new_year,
            )
            if onward:
                centre = centre + onward * (mean[at + 1] - centre)
                covariance += onward * (conditional.of_blocks[at + 1] - conditional.of_blocks[at])
                covariance -= onward * (1 - onward) * conditional.of_steps[at]
            variance = self._to_variances @ covariance.ravel()
            # The mean is corrected to first order, as in TMB. With exp(variance / 2), cells where
            # nothing was ever caught, and so weight is unknown, would outweigh all the rest.
            yield np.exp(self._to_cells @ centre + effects) * (1 + variance / 2), covariance

    def densities(self, conditional: Conditional) -> np.ndarray:
        """Compute the expected density in kg/km², as (year, cell)."""
        return np.array([density for density, _ in self._compute_by_year(conditional)])

    def log_means(self, conditional: Conditional) -> np.ndarray:
        """Compute the log of the expected biomass in tonnes, as (year, area)."""
        with np.errstate(all="ignore"):
            return np.log(self._to_areas @ self.densities(conditional).T).T

    def slopes(self, density: np.ndarray) -> np.ndarray:
        """Differentiate each area's log biomass by the log density at each knot.

        `density` (cell,) is one year's, and the result has the shape (area, knot).
        """
        slopes = (self._to_areas.multiply(density) @ self._to_cells).toarray()
        return slopes / slopes.sum(axis=1, keepdims=True)

    def covariances(self, conditional: Conditional) -> np.ndarray:
        """Compute the covariance of log biomass between areas in each year, by the delta method.

        The result has the shape (year, area, area).
        """
        parts = (
            (self.slopes(density), covariance)
            for density, covariance in self._compute_by_year(conditional)
        )
        return np.array([times(slopes, covariance) @ slopes.T for slopes, covariance in parts])

    def of_draw(self, log_density: np.ndarray, unconstrained: np.ndarray) -> np.ndarray:
        """Compute log biomass (year, area) from one draw of log density and the parameters.

        `log_density` has the shape (year, knot).
        """
        at_cells = self._to_cells @ log_density.T + self._compute_effects(unconstrained)[:, None]
        return np.log(self._to_areas @ np.exp(at_cells)).T

    def fill_years(
        self, blocks: np.ndarray, root: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Extend a draw of log density from the years that have a block to every year.

        A new random walk is drawn, and then tied down to the given draw at each block.

        Parameters
        ----------
        blocks : (block, knot)
            The draw of log density.
        root : (knot, knot)
            The Cholesky factor of the covariance of one year's step.
        random
            The source of the new steps.

        Returns
        -------
        array (year, knot)
            Log density in every year.
        """
        walk = (random.standard_normal((len(self._years), len(root))) @ root.T).cumsum(axis=0)
        misses = blocks - walk[np.searchsorted(self._years, self._blocks)]
        at, onward, _ = map(np.array, zip(*self._place_years(), strict=True))
        later = misses[np.minimum(at + 1, len(misses) - 1)]
        return walk + misses[at] + onward[:, None] * (later - misses[at])
