"""A simulated trawl survey, across the date line, from fields that are not tied to any knots."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

AREAS = {"West": [177, 180], "Middle": [180, -177], "East": [-177, -174]}
YEARS = range(2001, 2010)


def matern(distance_over_range):
    scaled = np.maximum(np.sqrt(8) * distance_over_range, 1e-12)
    return scaled * special.k1(scaled)


def simulate(seed, hauls=120, years=YEARS[::2]):
    """The hauls, the grid, and the true biomass by year and area."""
    random = np.random.default_rng(seed)
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(177.15, 186, 0.3), np.arange(52, 53, 0.2)))
    grid = pd.DataFrame({"lat": lat, "lon": (lon + 180) % 360 - 180, "area_km2": 450.0})
    places = np.c_[lon * 67.8, lat * 111.2]
    root = np.linalg.cholesky(matern(cdist(places, places) / 250))

    def predictor(level, spatial, spatiotemporal, temporal):
        fields = random.standard_normal((len(YEARS) + 1, len(grid))) @ root.T
        steps = spatiotemporal * fields[1:] + random.normal(0, temporal, (len(YEARS), 1))
        return np.exp(level + spatial * fields[0] + steps.cumsum(axis=0))

    numbers, weight = predictor(3.5, 0.8, 0.2, 0.1), predictor(2, 0.5, 0.15, 0.1)
    year, cell = np.repeat(years, hauls), random.integers(len(grid), size=len(years) * hauls)
    swept, own = random.uniform(0.02, 0.04, len(cell)), (year - YEARS[0], cell)
    chance = -np.expm1(-swept * numbers[own])
    size = random.gamma(0.8**-2, 0.8**2 * swept * numbers[own] * weight[own] / chance)
    table = grid.iloc[cell, :2].assign(
        year=year, catch_kg=size * (random.random(len(cell)) < chance), area_swept_km2=swept
    )
    inside = (lon[:, None] - 177) // 3 == np.arange(3)
    truth = pd.DataFrame(numbers * weight @ inside * 450 / 1000, list(YEARS), list(AREAS))
    return table.reset_index(drop=True), grid, truth
