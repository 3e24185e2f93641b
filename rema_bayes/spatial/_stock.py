"""A spatial model's complete description, checked and by name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .. import _limits, _options
from .._errors import InputError, listed
from .._read.table import ONLY_STRATUM, natural_order
from .._spec.parameters import Kind, Parameter, parse_parameters
from .._spec.spec import Stock, parse_areas, parse_labels_and_harvest, parse_years
from ._geometry import Projection, place_knots
from ._reading import MOST_SWEPT, Grid, Hauls, swept_in_other_unit

PREDICTORS = ("numbers", "weight")


def _positive(by: str, median: float, sd_log: float, floor: float, ceiling: float) -> Kind:
    return Kind(0, math.inf, by, {"lognormal": [math.log(median), sd_log]}, median, floor, ceiling)


KINDS = {
    "range": _positive("stratum", 150, 1.5, 0.1, 2e4),
    "spatial_sd": _positive("stratum", 1, 1, 1e-3, 1e2),
    "spatiotemporal_sd": _positive("stratum", 0.2, 1, 1e-3, 1e2),
    "temporal_sd": _positive("stratum", 0.1, 1, 1e-4, 1e2),
    "catch_cv": _positive("shared", 1, 1, 1e-2, 1e2),
    "anisotropy_ratio": _positive("shared", 1, 0.7, 0.02, 50),
    "anisotropy_skew": Kind(-1, 1, "shared", {"beta": [3, 3]}, 0, -1, 1),
}
KEYS = (
    "hauls", "grid", "areas", "knots", "temporal", "name", "start_year", "end_year", "harvest",
    *KINDS,
)  # fmt: skip
_FAR_FROM_GRID = 100  # km
_LARGE_SWEPT = 0.3  # km²


@dataclass(frozen=True, eq=False)
class Knots:
    """Saved with a fit, so that its map never depends on how a later SciPy would place them."""

    east: np.ndarray
    north: np.ndarray


@dataclass(frozen=True, eq=False)
class SpatialStock(Stock):
    hauls: Hauls  # those within the years
    grid: Grid
    area_of_cell: np.ndarray
    knots: np.ndarray  # (knot, 2)
    projection: Projection

    KIND = "spatial"
    CAUTION_ON_ADVICE = (
        "The spatial model's biomass is a mean, which rises with uncertainty and in every "
        "projected year, so its OFL may be too high. Take the total from elsewhere, and use "
        "apportion()."
    )

    def observations(self) -> pd.DataFrame:
        return pd.DataFrame(vars(self.hauls)).rename(columns={"catch": "observed"})

    def description(self) -> dict[str, pd.DataFrame]:
        hauls = self.hauls
        summary = {
            "hauls": len(hauls.year),
            "positive": f"{np.mean(hauls.catch > 0):.0%}",
            "survey years": len(np.unique(hauls.year)),
            "knots": len(self.knots),
        }
        areas = {
            "area": list(self.areas),
            "cells": np.bincount(self.area_of_cell),
            "km²": np.bincount(self.area_of_cell, self.grid.cell_area),
        }
        return {"Hauls": pd.DataFrame([summary]), "Areas": pd.DataFrame(areas)}


def parse_stock(settings: Mapping[str, Any], placed: Knots | None) -> SpatialStock:
    hauls, grid = settings["hauls"], settings["grid"]
    years = parse_years(settings, int(hauls.year.min()), int(hauls.year.max()))
    notices: list[str] = []
    hauls = _within(hauls, years, notices)
    if _LARGE_SWEPT < (usual := np.median(hauls.area_swept)) != MOST_SWEPT:
        notices.append(f"hauls: {swept_in_other_unit(usual)}")
    names, area_of_cell = _areas(settings.get("areas"), grid)
    projection = Projection.centred_on(grid.lat, grid.lon)
    _check_overlap(hauls, grid, projection, notices)
    places = len(np.unique([grid.lat, grid.lon], axis=1).T)
    most = min(places, _limits.KNOTS)
    knots = _options.whole(
        "knots (no more than the grid's cells)", settings.get("knots", min(most, 200)), 4, most
    )
    if len(np.unique(hauls.year)) * (2 * knots) ** 2 > _limits.STORED_NUMBERS:
        raise InputError(f"knots: {knots} would need too much memory for these years. Use fewer.")
    placed = placed or Knots(*place_knots(projection.project(grid.lat, grid.lon), knots).T)
    return SpatialStock(
        **parse_labels_and_harvest(settings),
        years=years,
        areas=parse_areas({name: [name] for name in names}, names),
        parameters=_parameters(settings),
        hauls=hauls,
        grid=grid,
        area_of_cell=area_of_cell,
        knots=np.c_[placed.east, placed.north],
        projection=projection,
        notices=notices,
    )


def _within(hauls: Hauls, years: range, notices: list[str]) -> Hauls:
    inside = (hauls.year >= years[0]) & (hauls.year <= years[-1])
    if not inside.any():
        raise InputError(f"hauls: none is from {years[0]} to {years[-1]}. Check the years.")
    if outside := np.unique(hauls.year[~inside]).tolist():
        notices.append(
            f"hauls: those of {listed(outside)} are outside {years[0]} to {years[-1]} and were "
            "left out. Change start_year or end_year to use them."
        )
    hauls = Hauls(**{name: column[inside] for name, column in vars(hauls).items()})
    if empty := np.setdiff1d(hauls.year, hauls.year[hauls.catch > 0]).tolist():
        raise InputError(
            f"hauls: {listed(empty)} has no positive haul, which often means that the species was "
            "not recorded. Remove that year's hauls, or correct its catches."
        )
    if (hauls.catch > 0).all():
        raise InputError(
            "hauls: every catch is positive, so the chance of a catch cannot be estimated. Add the "
            "hauls that caught none, with a catch of 0."
        )
    return hauls


def _areas(given: Any, grid: Grid) -> tuple[list[str], np.ndarray]:
    """The areas' names, and the position among them of each cell's."""
    spans = {} if isinstance(given, list | tuple) else _options.section("areas", given)
    if not spans:
        labels = [name or ONLY_STRATUM for name in grid.subregion]
        names = sorted(set(labels), key=natural_order)
        names = list(parse_areas(given, names))
        inside = np.array(labels, dtype=object) == np.array(names, dtype=object)[:, None]
    else:
        names = list(spans)
        inside = np.array([_between(name, span, grid.lon) for name, span in spans.items()])
    if (wrong := inside.sum(axis=0) != 1).any():
        raise InputError(
            f"areas: {wrong.sum()} cells, such as that at longitude {grid.lon[wrong][0]:g}, are in "
            "no area or in two. Make the areas meet, or remove those cells from the grid."
        )
    if empty := [
        name for name, own in zip(names, inside, strict=True) if not grid.cell_area[own].any()
    ]:
        raise InputError(f"areas: {listed(empty)} has no cell of the grid. Correct or remove it.")
    return names, inside.argmax(axis=0)


def _between(name: str, span: Any, lon: np.ndarray) -> np.ndarray:
    place = f"areas.{name} (its western and eastern longitudes)"
    ends = [_options.number(place, end, -361, 361) for end in _options.one_or_more(place, span)]
    if len(ends) != 2:
        raise InputError(f"{place}: expected two numbers, such as [-159, -147], not {span!r}.")
    return (lon - ends[0]) % 360 < ((ends[1] - ends[0]) % 360 or 360)


def _check_overlap(hauls: Hauls, grid: Grid, projection: Projection, notices: list[str]) -> None:
    cells = KDTree(projection.project(grid.lat, grid.lon))
    distance = cells.query(projection.project(hauls.lat, hauls.lon))[0]
    far = distance > _FAR_FROM_GRID + np.sqrt(grid.cell_area.max())
    if far.any():
        at = distance.argmax()
        message = (
            f"hauls: {far.sum()} of {len(far)} are far from the grid, such as that of "
            f"{hauls.year[at]} at latitude {hauls.lat[at]:g}, longitude {hauls.lon[at]:g} "
            f"({distance[at]:,.0f} km). Longitudes west are negative. Correct or remove them"
        )
        if far.mean() > 0.5:
            raise InputError(f"{message}.")
        notices.append(f"{message}, or they count towards the nearest part of the grid.")


def _parameters(settings: Mapping[str, Any]) -> list[Parameter]:
    given = settings.get("temporal", {})
    each = given if isinstance(given, Mapping) else dict.fromkeys(PREDICTORS, given)
    each = _options.section("temporal", each, PREDICTORS)
    forms = ("random_walk", "constant")
    walking = [
        p
        for p in PREDICTORS
        if _options.choice("temporal", each.get(p, forms[0]), forms) == forms[0]
    ]
    if "temporal_sd" in settings and not walking:
        raise InputError('temporal_sd: has no effect with temporal = "constant". Remove it.')
    parameters = []
    for kind, limits in KINDS.items():
        options = _options.section(kind, settings.get(kind), ("prior", "fixed"))
        groups = dict.fromkeys(walking if kind == "temporal_sd" else PREDICTORS)
        parameters += parse_parameters(kind, kind, "", options, groups, limits)
    return parameters
