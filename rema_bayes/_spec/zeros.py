"""Fitting zeros by their numbers of hauls, and leaving out strata that never had a catch."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.cells import as_name
from .._read.table import Table
from .joined import names_by_group

HAULS = "hauls"
_MANY = 1e9  # so many hauls that a row's likelihood is a plain lognormal
# The options of a survey that can name strata.
_NAMING_STRATA = {"covers", "q", "extra_cv", "tweedie_power", "tweedie_cv"}


def counts_hauls(options: Mapping[str, Any]) -> bool:
    """Say whether a survey's options set zeros = "hauls"."""
    return str(options.get("zeros")).casefold() == HAULS


def listed_rows(table: Table, rows: np.ndarray) -> str:
    """Name some rows of a table by stratum and year, for a message."""
    return listed((f"{table.stratum[at]} {table.year[at]}" for at in rows), 6)


def rows_with_hauls(place: str, table: Table, rows: np.ndarray, notices: list[str]) -> np.ndarray:
    """Check the counts of hauls, and keep those of `rows` that can be fitted with them.

    Every positive estimate is kept. A zero is kept only if it had hauls and they all caught
    nothing. `rows` and the result are positions in the table.
    """
    if not table.counts:
        raise InputError(
            f'{place}.zeros: "hauls" needs the number of hauls behind each estimate, and the '
            "number of those hauls that had a catch. Add the columns `hauls` and "
            "`hauls_with_catch` to the table. If it has them under other headings, name those in "
            f"`columns` under [{place}]."
        )
    hauls, caught = (column[rows] for column in table.counts.values())
    if (wrong := rows[~((caught >= 0) & (caught <= hauls) & (hauls < np.inf))]).size:
        raise InputError(
            f"{place}: the counts of hauls for {listed_rows(table, wrong)} are missing or "
            "negative, or have more hauls with a catch than hauls in all. Correct the counts, or "
            f"leave those rows out with `exclude` under [{place}]."
        )
    is_zero = table.value[rows] == 0
    for is_left_out, why in (
        (
            is_zero & (caught > 0),
            "had hauls with a catch, so they must be small estimates that were rounded",
        ),
        (is_zero & (hauls == 0), "had no hauls"),
    ):
        if is_left_out.any():
            notices.append(
                f"{place}: the zeros in {listed_rows(table, rows[is_left_out])} {why}. They were "
                "left out of the fit. If you have the true estimates, put them in the table."
            )
    rows = rows[~is_zero | ((caught == 0) & (hauls > 0))]
    first = table.year[rows][table.value[rows] > 0].min()
    if early := sorted({year for year in table.year[rows].tolist() if year < first}):
        notices.append(
            f"{place}: the species was first recorded in {first}, and the zeros of "
            f"{listed(early, 6)} are fitted as real zeros. Such early zeros often mean that nobody "
            "identified the species, and the fit then shows a rise that did not happen. If so, set "
            f"start_year = {first}."
        )
    return rows


def encounter_rates(
    stratum: np.ndarray,
    value: np.ndarray,
    hauls: np.ndarray,
    caught: np.ndarray,
    is_kept: np.ndarray,
    parts_of_sums: Mapping[int, Sequence[int]],
) -> np.ndarray:
    """Find how many groups of fish each row's hauls would meet if its expected estimate were 1.

    A positive estimate is taken to have at least one catch, though a model-based index can have
    none, or no hauls at all. A sum of strata that had no catch takes the size of a group from its
    parts, since that size grows with the ground that a haul stands for.

    Parameters
    ----------
    stratum : (row,)
        The position of each row's stratum.
    value : (row,)
        The survey's estimates.
    hauls, caught : (row,)
        The number of hauls, and the number of those that had a catch.
    is_kept : (row,)
        Whether the row is used to estimate the size of a group in its stratum.
    parts_of_sums
        The position of each sum of strata, with the positions of its parts.

    Returns
    -------
    array (row,)
        The expected number of groups for each unit of the expected estimate.
    """
    is_counted = is_kept & (hauls > 0)
    hauls = np.where(hauls > 0, hauls, _MANY)
    caught = np.minimum(np.maximum(caught, value > 0), np.maximum(hauls - 0.5, hauls / 2))
    groups, biomass = (
        np.bincount(stratum, np.where(is_counted, column, 0), 1 + max(parts_of_sums, default=0))
        for column in (-np.log1p(-caught / hauls), value)
    )
    rates = np.divide(groups, biomass, out=np.ones(len(groups)), where=biomass > 0)
    for at, parts in parts_of_sums.items():
        rates[at] = rates[at] if biomass[at] > 0 else 1 / np.sum(1 / rates[parts])
    return hauls * rates[stratum]


def without_empty_strata(
    settings: Mapping[str, Any], years: range, notices: list[str]
) -> dict[str, Any]:
    """Remove the strata that never had a catch from each survey that sets zeros = "hauls".

    The level of such a stratum cannot be estimated. Its name is also removed from the areas, the
    parameters and `harvest.split`. An index that has no strata left is dropped.
    """
    settings = dict(settings)
    if empty := _empty_strata("biomass", settings["biomass"], years, notices):
        areas = settings["areas"] if isinstance(settings.get("areas"), Mapping) else {}
        gone = {
            *empty,
            *(as_name(a) for a, parts in areas.items() if not _without_names(parts, empty)),
        }
        for key in ("areas", "process_error", "reversion"):
            settings[key] = _without_names(settings.get(key), gone, holds_names=key == "areas")
        if isinstance(harvest := settings.get("harvest"), Mapping) and "split" in harvest:
            by_area = _options.section("split", harvest["split"])
            split = {area: parts for area, parts in by_area.items() if as_name(area) not in gone}
            settings["harvest"] = {**harvest, "split": split}
        settings["biomass"] = _without_strata(settings["biomass"], empty, gone)
        settings["index"] = {
            name: _without_strata(
                index, _covering_only(f"index.{name}", index, gone, notices), gone
            )
            for name, index in settings["index"].items()
        }
    indices = {}
    for name, index in settings["index"].items():
        empty = _empty_strata(f"index.{name}", index, years, notices)
        indices[name] = _without_strata(index, empty, set(empty)) if empty else index
    settings["index"] = {name: index for name, index in indices.items() if index["data"].strata}
    return {key: value for key, value in settings.items() if value is not None}


def _empty_strata(
    place: str, options: Mapping[str, Any], years: range, notices: list[str]
) -> list[str]:
    """List the strata whose estimates are all zero, if the survey counts hauls, with a notice.

    If no stratum had a catch, none is listed.
    """
    table = options["data"]
    if not counts_hauls(options):
        return []
    inside = (table.year >= years[0]) & (table.year <= years[-1])
    caught, surveyed = (
        set(table.stratum[inside & rows]) for rows in (table.value > 0, table.value == 0)
    )
    if place == "biomass":
        surveyed -= names_by_group("biomass.covers", options.get("covers")).keys()
    empty = [name for name in table.strata if name in surveyed - caught] if caught else []
    if empty:
        fate = (
            "they count as having no biomass, and get no share of the catch"
            if place == "biomass"
            else "this index tells the fit nothing about them"
        )
        notices.append(
            f"{place}: no haul ever caught the species in {listed(empty, 6)}. With no catch, the "
            f"level of such strata cannot be estimated, so they are left out: {fate}. To count "
            f"their hauls, add them to a neighbouring stratum with `rename` under [{place}]."
        )
    return empty


def _covering_only(
    place: str, index: Mapping[str, Any], gone: set[str], notices: list[str]
) -> list[str]:
    """List the index's strata that cover only strata or areas in `gone`, with a notice."""
    covers = index["covers"] if isinstance(index.get("covers"), Mapping) else {}
    covers = {as_name(name): parts for name, parts in covers.items()}
    dropped = [
        name for name in index["data"].strata if not _without_names(covers.get(name, name), gone)
    ]
    if dropped:
        notices.append(
            f"{place}: this index's strata {listed(dropped, 6)} were left out too, because they "
            "cover only strata in which the biomass survey never caught the species."
        )
    return dropped


def _without_strata(
    options: Mapping[str, Any], strata: Collection[str], gone: set[str]
) -> dict[str, Any]:
    """Remove `strata` from a survey's table, and both them and `gone` from its other options."""
    table, names = options["data"], {*gone, *strata}
    by_name = {
        key: _without_names(options[key], names, holds_names=key == "covers")
        for key in options.keys() & _NAMING_STRATA
    }
    reduced = {**options, **by_name, "data": table.rows(~np.isin(table.stratum, list(strata)))}
    return {key: value for key, value in reduced.items() if value is not None}


def _without_names(given: Any, gone: Collection[str], holds_names: bool = True) -> Any:
    """Remove these names from an option, at any depth. Return None if they were all that it held.

    Any key may be a name. Values are names only where `holds_names` says so, and under `by`, since
    a numbered stratum looks just like a prior's argument or a fixed value.
    """
    if isinstance(given, Mapping):
        kept = {
            key: _without_names(value, gone, holds_names or key == "by")
            for key, value in given.items()
            if as_name(key) not in gone
        }
        kept = {key: value for key, value in kept.items() if value is not None}
        return None if given and not kept else kept
    if not holds_names or given is None:
        return given
    if isinstance(given, list | tuple):
        return [item for item in given if as_name(item) not in gone] or None
    return None if as_name(given) in gone else given
