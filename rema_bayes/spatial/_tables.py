"""From the hauls and grid in a model's settings, however they are given, to their records."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._errors import InputError, listed, noting_warnings
from ._reading import Opened, open_grid, open_hauls, read_grid, read_hauls, shared_axes
from ._records import Places

TABLES = {"hauls": (open_hauls, read_hauls), "grid": (open_grid, read_grid)}


def read_tables(
    settings: Mapping[str, Any],
    covariates: Sequence[str],
    notices: dict[str, list[str]],
    reading: dict[str, str],
) -> tuple[dict[str, Any], dict[str, Opened]]:
    """The records, and the tables that were opened for them. Records are taken as they are."""
    tables: dict[str, Any] = {key: settings.get(key) for key in TABLES}
    for key, (open_table, _) in TABLES.items():
        if not isinstance(tables[key], Places | Opened):
            with noting_warnings() as notices[key]:
                tables[key] = open_table(tables[key])
    opened = {key: table for key, table in tables.items() if isinstance(table, Opened)}
    axes = shared_axes(**tables)
    for key, table in opened.items():
        tables[key], reading[key] = TABLES[key][1](table, axes, covariates)
    return tables, opened


def with_covariates(table: Places, held: Sequence[str], wanted: Sequence[str]) -> Places:
    if missing := [name for name in wanted if name not in held]:
        raise InputError(
            f"covariates: a saved fit holds only the columns that it used, and not "
            f"{listed(missing)}. Give `hauls` and `grid` again too."
        )
    return replace(table, covariates=tuple(table.covariates[held.index(name)] for name in wanted))
