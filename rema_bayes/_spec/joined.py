"""Rows of the biomass survey that observe a sum of strata, as when its design has changed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, unknown, warn
from .._read.cells import as_name
from .._read.hints import as_option
from .._read.table import Table

Sums = Mapping[str, tuple[str, ...]]  # each sum's name in the table, and the strata that it adds up
_PLACE = "biomass.covers"


def names_by_group(place: str, given: Any) -> dict[str, list[str]]:
    """Read an option that gives each group one or more names, as a list of names for each."""
    return {
        as_name(group): list(map(as_name, _options.one_or_more(f"{place}.{group}", names)))
        for group, names in _options.section(place, given).items()
    }


def parse_sums(options: Mapping[str, Any], areas: Mapping[str, Any]) -> Sums:
    """Find the strata that each sum in the biomass survey's `covers` adds up.

    `options` are the biomass survey's. A sum's parts may be given as strata, areas or other sums.
    """
    table: Table = options["data"]
    if not (given := names_by_group(_PLACE, options.get("covers"))):
        return {}
    for name in given:
        if name not in table.strata:
            raise InputError(
                f"{unknown(_PLACE, 'stratum', name, table.strata)} If you have left the rows of "
                f"{name!r} out of the table, remove it from `covers` too."
            )
    strata = [name for name in table.strata if name not in given]
    of_areas = names_by_group("areas", areas)

    def strata_in(name: str, within: tuple[str, ...]) -> list[str]:
        if name in strata:
            return [name]
        if name not in given and name not in of_areas:
            place = f"{_PLACE}.{within[0]}"
            raise InputError(
                f"{unknown(place, 'stratum', name, strata)} Each part of a sum must have a row of "
                "its own in at least one year, or the model cannot tell how the sum is divided. If "
                f"{name!r} has no such row, remove {within[0]!r} from `covers`, so that it is "
                "fitted as one stratum."
            )
        parts = [] if name in within else [*given.get(name, ())]
        parts += of_areas.get(name, []) if name not in within and parts in ([], [name]) else []
        return [stratum for part in parts for stratum in strata_in(part, (*within, name))]

    sums = {
        name: tuple(dict.fromkeys(strata_in(name, ()))) for name in table.strata if name in given
    }
    if empty := [name for name, parts in sums.items() if not parts]:
        raise InputError(
            f"{_PLACE}: {listed(empty)} covers only itself. In `covers`, list the strata that it "
            "is the sum of."
        )
    _refuse_overlaps(table, sums)
    for name in (name for name in sums if name.casefold() in ("total", "all")):
        if others := [stratum for stratum in strata if stratum not in sums[name]]:
            warn(
                f"{_PLACE}: {name!r} is taken to leave out {listed(others)}, although its name "
                "suggests a total. If it is the total of the whole stock, list every stratum for "
                "it in `covers`. If not, give it another name with `rename` under [biomass]."
            )
    return sums


def _refuse_overlaps(table: Table, sums: Sums) -> None:
    """Refuse two estimates of one year that share a stratum, since its hauls would count twice."""
    holders: dict[tuple[str, int], str] = {}
    clashes: dict[tuple[str, str], list[int]] = {}
    surveyed = ~np.isnan(table.value)
    for name, year in zip(table.stratum[surveyed], table.year[surveyed].tolist(), strict=True):
        others = {holders.setdefault((part, year), name) for part in sums.get(name, [name])}
        for other in sorted(others - {name}):
            part, whole = sorted([name, other], key=lambda each: len(sums.get(each, ())))
            clashes.setdefault((whole, part), []).append(year)
    for (whole, part), years in clashes.items():
        raise InputError(
            f"{_PLACE}: {whole!r} includes {'some of ' * (part in sums)}{part!r}, and both have an "
            f"estimate for {listed(years, 6)}, so the same hauls would count twice. In each year, "
            f"keep either the sum or its parts. {_remedy(table, whole, sums[whole], years)}"
        )


def _remedy(table: Table, whole: str, parts: Sequence[str], years: list[int]) -> str:
    """Say which rows to exclude when the sum `whole` overlaps its parts in these years."""
    of_parts = np.isin(table.stratum, parts) & np.isin(table.year, years)
    if (table.value[of_parts] == 0).all():
        rows = {"stratum": list(dict.fromkeys(table.stratum[of_parts])), "year": years}
        return (
            "If the parts' zeros are only placeholders, leave them out: under [biomass], set "
            f"`exclude` to {as_option(rows)}."
        )
    of_sum = {"stratum": whole, "year": years}
    is_left = (table.stratum == whole) & ~np.isin(table.year, years)
    return (
        f"If every part of {whole!r} has an estimate in those years, leave the sum out: under "
        "[biomass], set `exclude` to "
        f"{as_option(of_sum)}{'' if is_left.any() else ', and remove it from `covers`'}."
    )


def with_parts(place: str, groups: Mapping[str, Any], sums: Sums) -> dict[str, Sequence[str]]:
    """Replace each sum in some named groups of strata with its parts.

    A group is dropped if it holds only sums whose parts are all listed in the groups by their own
    names.
    """
    named = names_by_group(place, groups)
    listed_alone = {name for names in named.values() for name in names}
    return {
        group: [part for name in names for part in sums.get(name, [name])]
        for group, names in named.items()
        if not all(name in sums and set(sums[name]) <= listed_alone for name in names)
    }
