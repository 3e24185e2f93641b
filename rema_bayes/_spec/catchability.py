"""An index's q: by groups of strata, by blocks of years, and with covariates on its logarithm."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _options
from .._errors import InputError, listed
from .._read.cells import as_name
from .._read.table import Table
from .parameters import PARAMETER_KEYS, SHARED_GROUP, Parameter, parameter_options, parse_parameters

Q_KEYS = (*PARAMETER_KEYS, "breaks", "covariates", "slope")


def covariate_names(place: str, options: Mapping[str, Any]) -> list[str]:
    given = options["q"].get("covariates") if isinstance(options.get("q"), Mapping) else None
    names = [] if given is None else _options.one_or_more(f"{place}.q.covariates", given)
    return list(dict.fromkeys(map(as_name, names)))


def covariates_of(
    place: str, options: Mapping[str, Any], rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Each one's value in the fitted rows."""
    table: Table = options["data"]
    read, found = dict(zip(table.source.covariates, table.covariates, strict=True)), {}
    for name in covariate_names(place, options):
        if name not in read:
            raise InputError(
                f"{place}.q.covariates: {name!r} was not read with the table. Give `data` again, "
                "with a row for each estimate and that column."
            )
        found[name] = own = read[name][rows]
        if (gaps := rows[~np.isfinite(own)]).size:
            where = listed((f"{table.stratum[at]} {table.year[at]}" for at in gaps), 6)
            raise InputError(
                f"{place}.q.covariates: {name!r} has no single value for {where}. Fill it in, or "
                "drop those rows with `exclude`."
            )
        if np.ptp(own) == 0:
            raise InputError(
                f"{place}.q.covariates: {name!r} is the same in every row, so its effect cannot be "
                "told from q. Remove it."
            )
    return found


def catchabilities(
    place: str,
    survey: str,
    options: Mapping[str, Any],
    area_of: Mapping[str, str | None],
    rows: Sequence[tuple[str, int]],
) -> list[Parameter]:
    """`rows` has the stratum and year of each fitted row."""
    own, names = (
        parameter_options(f"{place}.q", options.get("q"), Q_KEYS),
        covariate_names(place, options),
    )
    parameters = parse_parameters(f"{place}.q", "q", survey, own, area_of)
    if "breaks" in own:
        parameters = _in_blocks(f"{place}.q.breaks", parameters, own["breaks"], rows)
    if not names:
        if "slope" in own:
            raise InputError(f"{place}.q.slope: has no effect without `covariates`. Remove it.")
        return parameters
    slope = parameter_options(f"{place}.q.slope", own.get("slope"), ("prior", "fixed"))
    slopes = parse_parameters(
        f"{place}.q.slope", "q_slope", survey, slope | {"by": "stratum"}, dict.fromkeys(names)
    )
    return parameters + [replace(parameter, strata=tuple(area_of)) for parameter in slopes]


def _in_blocks(
    place: str, parameters: list[Parameter], given: Any, rows: Sequence[tuple[str, int]]
) -> list[Parameter]:
    """A break is the first year of a new q."""
    breaks = sorted({_options.whole(place, y, 0, 9999) for y in _options.one_or_more(place, given)})
    if any(parameter.fixed is not None for parameter in parameters):
        raise InputError(f"{place}: a fixed q cannot change. Remove `fixed`, or `breaks`.")
    found = []
    for start, stop in itertools.pairwise([0, *breaks, 10_000]):
        years = range(start, stop)
        span = f"from {start}" if start else f"before {stop}"
        span += f" to {stop - 1}" if start and stop < 10_000 else ""
        seen = {stratum for stratum, year in rows if year in years}
        if not seen:
            raise InputError(f"{place}: the index has no estimate {span}. Remove that break.")
        found += [
            replace(p, group=span if p.group == SHARED_GROUP else f"{p.group}, {span}", years=years)
            for p in parameters
            if seen & set(p.strata)
        ]
    return found
