"""A spatial model's complete description, checked and by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base import limits as _limits
from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.table import ONLY_STRATUM, natural_order
from .._results.fitted import AnyFit, Fitted, record_of
from .._spec.spec import Stock, parse_areas, parse_labels_and_harvest, parse_years
from ._catchability import Catchability, catchability_of, parse_catchability
from ._design_based import design_based, sums_by_area
from ._geometry import DEGREES, Grid, Hauls, Interpolation, Knots, Places, in_km, place_knots
from ._parameters import KINDS, Forms, list_parameters, parse_forms
from ._table_doubts import (
    check_cell_sizes,
    check_covariates,
    check_grid_near_knots,
    check_hauls_on_grid,
    refuse_redundant,
)


class Years(NamedTuple):
    """The years that a model estimates, and the hauls that it takes from them."""

    estimated: Sequence[int]
    surveyed: Hauls  # all from start_year to end_year
    fitted: Hauls  # less any year of zeros with a level of its own, which would be -inf
    of_zeros: list[int]


def choose_years(settings: Mapping[str, Any], forms: Forms, notices: list[str]) -> Years:
    """Choose the years to estimate and the hauls to fit, adding to `notices` what is left out."""
    given = settings["hauls"]
    span = parse_years(settings, int(given.year.min()), int(given.year.max()))
    hauls = _keep_years(given, span, notices)
    zeros = _find_zero_years(settings.get("zero_years"), given, hauls)
    if (hauls.catch > 0).all():
        raise InputError(
            "hauls: every catch is positive, so the chance of a catch cannot be estimated. Add the "
            "hauls that caught none, with a catch of 0."
        )
    if not forms.needs_hauls:
        return Years(span, hauls, hauls, zeros)
    if span[-1] > hauls.year.max():
        notices.append(
            'end_year: with temporal = "independent" there is no estimate after the last survey, '
            f"which was in {hauls.year.max()}. To project biomass, fit the random walk to the "
            f"index, with rb.Model(spatial.index(fit), end_year={span[-1]})."
        )
    fitted = hauls.rows(~np.isin(hauls.year, zeros))
    return Years(np.unique(fitted.year).tolist(), hauls, fitted, zeros)


def _keep_years(hauls: Hauls, years: range, notices: list[str]) -> Hauls:
    """Keep the hauls of the given years, and add a notice of any others."""
    inside = (hauls.year >= years[0]) & (hauls.year <= years[-1])
    if not inside.any():
        raise InputError(
            f"hauls: no haul is from {years[0]} to {years[-1]}. Check start_year, end_year and the "
            "years in the table."
        )
    if outside := np.unique(hauls.year[~inside]).tolist():
        notices.append(
            f"hauls: the hauls of {listed(outside)} are outside {years[0]} to {years[-1]} and were "
            "left out. Change start_year or end_year to use them."
        )
    return hauls.rows(inside)


def _find_zero_years(given: Any, every: Hauls, used: Hauls) -> list[int]:
    """List the years in use in which nothing was caught, and refuse any that was not declared.

    `given` is the setting `zero_years`, `every` is all the hauls, and `used` is those in the
    model's years.
    """
    each = _options.none_or_more("zero_years", given)
    declared = [_options.whole("zero_years", year, 0, 9999) for year in each]
    empty = np.setdiff1d(every.year, every.year[every.catch > 0]).tolist()
    if wrong := [year for year in declared if year not in empty]:
        why = "a haul that caught the species" if wrong[0] in every.year else "no hauls"
        raise InputError(f"zero_years: {wrong[0]} has {why}. Remove it from `zero_years`.")
    if not used.catch.any():
        raise InputError(
            "hauls: no haul caught anything. Check that you chose the right species and the right "
            "column of catches."
        )
    zeros = [year for year in empty if year in used.year]
    if undeclared := [year for year in zeros if year not in declared]:
        raise InputError(
            f"hauls: no haul caught the species in {listed(undeclared)}. If those zeros are real, "
            f"say so with zero_years={zeros} (or --zero-years), and the index will be zero in "
            "those years. Remove a year's hauls only if the species was not being recorded then, "
            "because removing real zeros would hide a collapse of the stock."
        )
    return zeros


KEYS = (
    "hauls", "grid", "areas", "knots", "mesh", "covariates", "temporal", "spatiotemporal",
    "spatial", "anisotropy", "catches", "catchability",
    "zero_years", "name", "start_year", "end_year", "harvest", *KINDS,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class SpatialStock(Stock):
    """A spatial model's hauls, grid, knots and settings, after they have been checked."""

    hauls: Hauls  # those that are fitted
    surveyed: Hauls  # the fitted hauls, and those of any year of zeros that is not fitted
    zero_years: list[int]
    grid: Grid
    area_of_cell: np.ndarray
    knots: np.ndarray  # (knot, 2)
    forms: Forms
    covariates: list[str]
    catchability: Catchability  # of the fitted hauls
    doubts_on_tables: list[str]  # the notices that bear on an index

    KIND = "spatial"

    @property
    def caution_on_limits(self) -> str:
        if later := [year for year in self.zero_years if year > self.years[-1]]:
            return (
                f"The survey of {listed(later)} caught nothing, but this OFL is for an earlier "
                "year, and may be far too high. Take the OFL from the random walk instead, with "
                'rb.Model({"data": spatial.index(fit), "zeros": "hauls"}), which counts that year.'
            )
        return (
            "The spatial model's biomass is a mean, which rises with uncertainty and in every "
            "projected year, so its OFL may be too high. Take the OFL from the random walk "
            "instead, with rb.Model(spatial.index(fit)). Or take the total catch from another "
            "assessment, and divide it between areas with fit.apportion()."
        )

    @property
    def years_without_zeros(self) -> list[int]:
        """The years whose numbers and weight cannot be told apart, for want of an empty haul.

        There are none unless both predictors' levels are estimated anew in each year.
        """
        year, is_empty = self.hauls.year, self.hauls.catch == 0
        return np.setdiff1d(year, year[is_empty]).tolist() if self.forms.has_free_levels else []

    @property
    def slopes(self) -> list[str]:
        """The names of the columns that have slopes: the covariates, and then catchability's."""
        return [*self.covariates, *self.catchability.columns]

    def designs(self) -> tuple[np.ndarray, np.ndarray]:
        """Make the matrices that the slopes multiply, as (haul, slope) and as (cell, slope).

        In the cells, catchability's columns are zero, which is their reference.
        """
        of_gear = self.catchability.columns.values()
        at_hauls = np.column_stack([self.hauls.matrix, *of_gear])
        return at_hauls, np.pad(self.grid.matrix, [(0, 0), (0, len(of_gear))])

    @property
    def basis_of_aic(self) -> dict[str, Any]:
        """The things that two fits must share for their AICs to be compared, by name.

        Levels are integrated out, so their form sets the objective's scale.
        """
        hauls = self.observations().to_numpy().tobytes()
        return {"data": hauls, "`temporal`": self.forms.temporal, "priors": self.user_priors}

    @cached_property
    def _sums_by_area(self) -> pd.DataFrame:
        return sums_by_area(self.surveyed, self.grid, self.strata, self.area_of_cell)

    def design_based(self, by: str) -> pd.DataFrame:
        """Tabulate the design-based estimate in each surveyed year, by "area" or for the "total".

        It uses all the surveyed hauls, including those of years of zeros.
        """
        return design_based(self._sums_by_area, by)

    def explain_missing_year(self, year: int) -> None:
        if self.forms.needs_hauls:
            why = (
                "no haul in that year caught the species"
                if year in self.zero_years
                else "that year has no hauls"
            )
            raise InputError(
                f'year: with temporal = "independent", {year} has no estimate, because {why}. '
                f"Choose among {listed(self.years)}, or fit the random walk to the index, with "
                "rb.Model(spatial.index(fit))."
            )

    def check_projection(self, year: int) -> None:
        self.explain_missing_year(year)
        raise InputError(
            f"{self.name}: the fit ends in {self.years[-1]}, and a spatial model cannot be "
            f"projected after it is fitted. Fit model.replace(end_year={year}) instead."
        )

    def in_km(self, places: Places) -> np.ndarray:
        return in_km(places, self.grid)

    def interpolation(self, places: Places) -> Interpolation:
        """Find how places take their values from the knots, in the way that suits the mesh."""
        how = (
            Interpolation.in_triangles if self.forms.mesh == "hauls" else Interpolation.by_distance
        )
        return how(self.knots, self.in_km(places))

    def observations(self) -> pd.DataFrame:
        hauls = self.hauls
        amounts = {"observed": hauls.catch, "area_swept": hauls.area_swept}
        return pd.DataFrame({"year": hauls.year, **hauls.positions, **amounts})

    def description(self) -> dict[str, pd.DataFrame]:
        hauls = self.surveyed
        summary = {
            "hauls": len(hauls.year),
            "positive": f"{np.mean(hauls.catch > 0):.0%}",
            "survey years": len(np.unique(hauls.year)),
            "knots": len(self.knots),
            "mesh": self.forms.mesh,
            "temporal": " and ".join(dict.fromkeys(self.forms.temporal)),
            "spatial": " and ".join(dict.fromkeys(self.forms.spatial)),
            "spatiotemporal": " and ".join(dict.fromkeys(self.forms.spatiotemporal)),
            "catches": self.forms.catches,
        }
        areas = {
            "area": list(self.areas),
            "cells": np.bincount(self.area_of_cell),
            "km²": np.bincount(self.area_of_cell, self.grid.cell_area),
        }
        return {"Hauls": pd.DataFrame([summary]), "Areas": pd.DataFrame(areas)}


def spatial_record(fit: Any) -> Fitted:
    """Get the record of a user's fit, and refuse anything but a fit of the spatial model."""
    if not isinstance(fit, AnyFit) or not isinstance(record_of(fit).stock, SpatialStock):
        raise InputError(
            "fit: expected a fit of the spatial model, which is the result of "
            "spatial.Model(...).fit()."
        )
    return record_of(fit)


def stock_of(fit: Fitted) -> SpatialStock:
    """Get the stock of a fit that is known to be spatial."""
    assert isinstance(fit.stock, SpatialStock)
    return fit.stock


def parse_stock(
    settings: Mapping[str, Any], placed: Knots | None, reading: list[str]
) -> SpatialStock:
    """Check a spatial model's settings and tables, and assemble its description.

    Parameters
    ----------
    settings
        The model's settings, with the tables already read as `Hauls` and `Grid`.
    placed
        The knots as they were placed before, or None to place them now.
    reading
        The sentences that say how each table was read.
    """
    grid, forms = settings["grid"], parse_forms(settings)
    notices: list[str] = []
    years = choose_years(settings, forms, notices)
    covariates = settings["covariates"]
    on_tables: list[str] = []
    check_hauls_on_grid(years.surveyed, grid, on_tables)
    check_cell_sizes(grid, on_tables)
    check_covariates(covariates, years.fitted, grid, on_tables)
    catchability = catchability_of(years.fitted, parse_catchability(settings.get("catchability")))
    if catchability.references:
        reading = [*reading, f"The index is for {', and for '.join(catchability.references)}."]
    columns = dict(zip(covariates, years.fitted.covariates, strict=True))
    if both := [name for name in catchability.columns if name in columns]:
        raise InputError(
            f"catchability: {listed(both)} is also a covariate. Remove it from either "
            "`catchability` or `covariates`."
        )
    refuse_redundant(columns, catchability.columns, years.fitted, forms)
    names, area_of_cell = _assign_areas(settings.get("areas"), grid)
    blocks = set(years.fitted.year) if forms.fields_walk else years.estimated
    places = in_km(years.fitted if forms.mesh == "hauls" else grid, grid)
    count = _knot_count(settings.get("knots"), places, forms.mesh, len(blocks))
    knots = np.c_[placed.east, placed.north] if placed else place_knots(places, count)
    if forms.mesh == "hauls":
        check_grid_near_knots(knots, grid, on_tables)
    return SpatialStock(
        **parse_labels_and_harvest(settings),
        years=years.estimated,
        areas=parse_areas({name: [name] for name in names}, names, {}),
        parameters=list_parameters(settings, forms, [*covariates, *catchability.columns]),
        hauls=years.fitted,
        surveyed=years.surveyed,
        zero_years=years.of_zeros,
        grid=grid,
        area_of_cell=area_of_cell,
        knots=knots,
        forms=forms,
        covariates=covariates,
        catchability=catchability,
        doubts_on_tables=on_tables,
        notices=notices + on_tables,
        reading=reading,
    )


def _knot_count(given: Any, places: np.ndarray, mesh: str, blocks: int) -> int:
    """Choose the number of knots, and refuse more than the places or the memory allow.

    `places` (place, 2) are what the knots are spread over, and `blocks` is the number of years that
    have states.
    """
    most = min(len(np.unique(places.round(3), axis=0)), _limits.KNOTS)
    what = "places with a haul" if mesh == "hauls" else "cells in the grid"
    place = f"knots (no more than the number of {what})"
    count = _options.whole(place, min(most, 200) if given is None else given, 4, most)
    if blocks * (2 * count) ** 2 > _limits.STORED_NUMBERS:
        raise InputError(
            f"knots: {count} knots would need too much memory for this many years. Use fewer knots."
        )
    return count


def _assign_areas(given: Any, grid: Grid) -> tuple[list[str], np.ndarray]:
    """Divide the grid into areas, and give their names and the position of each cell's area."""
    spans = {} if isinstance(given, list | tuple) else _options.section("areas", given)
    if not spans:
        labels = [name or ONLY_STRATUM for name in grid.subregion]
        names = sorted(set(labels), key=natural_order)
        names = list(parse_areas(given, names, {}))
        inside = np.array(labels, dtype=object) == np.array(names, dtype=object)[:, None]
    else:
        names = list(spans)
        inside = np.array([_is_between(name, span, grid) for name, span in spans.items()])
    if not inside.any():
        raise InputError(
            f"areas: no area contains a cell of the grid, whose {grid.axes[1]} runs from "
            f"{grid.east.min():g} to {grid.east.max():g}. Give each area's western and eastern "
            f"edges as values of {grid.axes[1]} in that range."
        )
    if (wrong := inside.sum(axis=0) != 1).any():
        raise InputError(
            f"areas: {wrong.sum()} cells, such as the one at {grid.axes[1]} "
            f"{grid.east[wrong][0]:g}, are in no area or in more than one. Make each area start "
            "where the one before it ends, or remove those cells from the grid."
        )
    if empty := [
        name for name, cells in zip(names, inside, strict=True) if not grid.cell_area[cells].any()
    ]:
        raise InputError(
            f"areas: {listed(empty)} has no cell of the grid. Correct its edges, or remove it from "
            "`areas`."
        )
    return names, inside.argmax(axis=0)


def _is_between(name: str, span: Any, grid: Grid) -> np.ndarray:
    """Say whether each cell lies between an area's edges, of which only the western is included.

    `span` is the pair of edges as the user gave it. In degrees it may cross the date line.
    """
    is_degrees = grid.axes == DEGREES
    place = f"areas.{name} (its western and eastern {'longitudes' if is_degrees else 'x'})"
    most = 361 if is_degrees else np.inf
    ends = [_options.number(place, end, -most, most) for end in _options.one_or_more(place, span)]
    if len(ends) != 2:
        raise InputError(f"{place}: expected two numbers, such as [-159, -147], not {span!r}.")
    if is_degrees:
        return (grid.lon - ends[0]) % 360 < ((ends[1] - ends[0]) % 360 or 360)
    return (ends[0] <= grid.x) & (grid.x < ends[1])
