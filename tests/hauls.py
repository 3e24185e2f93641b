"""Simulated trawl surveys, from fields that are not tied to any knots."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

AREAS = {"West": [177, 180], "Middle": [180, -177], "East": [-177, -174]}
YEARS = range(2001, 2010)
INDEX = {"temporal": "independent", "spatiotemporal": "independent"}
SLOPES = {"depth": (0.024, 0.004), "depth_squared": (-1e-4, -1e-5)}  # of numbers and of weight
FIXED = {  # for models whose fields are known
    "range": {"numbers": 200, "weight": 120},
    "spatial_sd": {"numbers": 0.8, "weight": 0.5},
    "spatiotemporal_sd": {"numbers": 0.2, "weight": 0.3},
    "catch_cv": 0.9,
    "anisotropy_ratio": 1.5,
    "anisotropy_skew": 0.3,
}


def matern(distance_over_range):
    scaled = np.maximum(np.sqrt(8) * distance_over_range, 1e-12)
    return scaled * special.k1(scaled)


def simulate(seed, hauls=120, years=YEARS[::2]):
    """Hauls across the date line, the grid, and the true biomass by year and area. Fields walk."""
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
    swept, at_hauls = random.uniform(0.02, 0.04, len(cell)), (year - YEARS[0], cell)
    chance = -np.expm1(-swept * numbers[at_hauls])
    size = random.gamma(0.8**-2, 0.8**2 * swept * numbers[at_hauls] * weight[at_hauls] / chance)
    table = grid.iloc[cell, :2].assign(
        year=year, catch_kg=size * (random.random(len(cell)) < chance), area_swept_km2=swept
    )
    inside = (lon[:, None] - 177) // 3 == np.arange(3)
    truth = pd.DataFrame(numbers * weight @ inside * 450 / 1000, list(YEARS), list(AREAS))
    return table.reset_index(drop=True), grid, truth


def on_a_shelf(
    seed,
    hauls=120,
    years=YEARS[::2],
    sds=((0.7, 0.4), (0.3, 0.3)),
    log_numbers=2.5,
    catches="gamma",
):
    """The same in km, with an effect of depth and independent years.

    `sds` are those of the lasting and the yearly field, for numbers and then for weight.
    """
    random = np.random.default_rng(seed)
    x, y = (a.ravel() for a in np.meshgrid(np.arange(405, 640, 10), np.arange(5605, 5760, 10)))
    depth = 130 + 0.6 * (520 - x) + 45 * np.sin(x / 11) * np.cos(y / 17)
    grid = pd.DataFrame({"x": x, "y": y, "depth": depth, "depth_squared": depth**2})
    grid = grid.assign(area_km2=100.0, subregion=np.where(y > 5680, "North", "South"))
    root = np.linalg.cholesky(matern(cdist(np.c_[x, y], np.c_[x, y]) / 100))

    def predictor(at, level):
        fields = random.standard_normal((len(years) + 1, len(grid))) @ root.T
        effects = sum(slopes[at] * grid[name].to_numpy() for name, slopes in SLOPES.items())
        levels = np.c_[level + random.normal(0, 0.25, len(years))]
        return np.exp(levels + effects + sds[at][0] * fields[0] + sds[at][1] * fields[1:])

    numbers, weight = predictor(0, np.array(log_numbers)), predictor(1, 2)
    block = np.repeat(np.arange(len(years)), hauls)
    at_hauls, swept = (
        (block, random.integers(len(grid), size=len(block))),
        np.full(len(block), 0.03),
    )
    chance = -np.expm1(-swept * numbers[at_hauls])
    size = random.gamma(0.8**-2, 0.8**2 * swept * numbers[at_hauls] * weight[at_hauls] / chance)
    if catches == "lognormal":
        size = (
            random.lognormal(-0.5, 1, len(size))
            * swept
            * numbers[at_hauls]
            * weight[at_hauls]
            / chance
        )
    table = grid.iloc[at_hauls[1], :4].assign(
        year=np.array(years)[block],
        catch_kg=size * (random.random(len(block)) < chance),
        area_swept_km2=swept,
    )
    truth = pd.DataFrame(numbers * weight * 100 / 1000, list(years), grid["subregion"])
    return table.reset_index(drop=True), grid, truth.T.groupby("subregion").sum().T


def with_giant_catches(table):
    """One catch in 50 is 30 times as large."""
    return table.assign(catch_kg=table["catch_kg"] * np.where(table.index % 50 == 0, 30, 1))


def with_failed_hauls(table):
    """One haul in 20 was towed for long, but with a torn net."""
    failed = table.index % 20 == 0
    swept = table["area_swept_km2"] * np.where(failed, 5, 1)
    return table.assign(catch_kg=table["catch_kg"] * ~failed, area_swept_km2=swept)


FAULTS = {"giant catches": with_giant_catches, "failed hauls": with_failed_hauls}
