"""One survey of an ADMB file, with its strata named and its spreads as CVs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import _options
from ..._errors import InputError, listed
from ..cells import as_name
from ..table import ONLY_STRATUM, Record, Source
from ..text import decode, read_bytes
from .contents import Series
from .dat import read_dat

_MISSING = -9
_MEAN_OF_SES = 5  # ADMB's own rule for telling standard errors from CVs


def column_names(origin: str, option: str, given: Any, series: Series, word: str) -> list[str]:
    count = series.values.shape[1]
    if given is None:
        return [ONLY_STRATUM] if count == 1 else [f"{word} {at + 1}" for at in range(count)]
    names = list(map(as_name, _options.one_or_more(option, given)))
    if len(names) != count or len(set(names) - {""}) != count:
        raise InputError(
            f"{origin}: `{option}` is {listed(names)}, but the file has {count} columns. Give each "
            "its own name, from left to right."
        )
    return names


def records_of(
    series: Series, names: list[str], origin: str, spread: str | None, notices: list[str], of: str
) -> tuple[list[Record], Source]:
    """`of` names the survey, in a file that has two."""
    if spread and series.spread:
        raise InputError(f"{origin}: a report holds SDs of the log, so has no use for `spread`.")
    values = np.where(series.values == _MISSING, np.nan, series.values)
    with np.errstate(all="ignore"):
        readings = {"cv": series.spreads, "se": series.spreads / values}
        readings = {key: np.where(values > 0, cvs, np.nan) for key, cvs in readings.items()}
        if (spread := spread or series.spread) is None:
            spread = _guessed(readings, origin, notices, of)
    held = "SDs of the log" if series.spread else f"{spread.upper()}s"
    reading = f"ADMB's estimates, with {held}, for {listed(names, 6)}."
    records = [
        Record(name, int(year), float(values[row, at]), float(readings[spread][row, at]), origin)
        for row, year in enumerate(series.years)
        for at, name in enumerate(names)
    ]
    return records, Source(origin, reading=[reading])


def _guessed(readings: dict[str, np.ndarray], origin: str, notices: list[str], of: str) -> str:
    if not (stated := np.isfinite(readings["cv"])).any():
        return "cv"
    guess, other = ("se", "cv") if readings["cv"][stated].mean() > _MEAN_OF_SES else ("cv", "se")
    usual = {key: np.median(cvs[stated]) for key, cvs in readings.items()}
    # Only a reading that a survey could have is worth offering.
    offered = [key for key in (guess, other) if 0.03 < usual[key] < 2] or [guess, other]
    choices = [f'`spread` to "{key}" for CVs of about {usual[key]:.2g}' for key in offered]
    holder, owner = (f"its {of} survey", "that survey's ") if of else ("it", "")
    notices.append(
        f"{origin}: does not say whether {holder} has SEs or CVs. As ADMB would, they were taken "
        f"as {guess.upper()}s, which makes the usual CV {usual[guess]:.2g}. To settle it, set "
        f"{owner}{', or '.join(choices)}."
    )
    return guess


def is_admb_input(source: Any, options: Mapping[str, Any]) -> bool:
    """Without `spread`, a .dat file could also be a table with headings."""
    if "spread" not in options:
        return False
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".dat":
        return True
    raise InputError(
        f"{options['label']}: `spread` is for ADMB's input files (.dat). For a table, name its "
        "column as `cv` or `se` in `columns`."
    )


def read_admb_input(
    source: Any, options: Mapping[str, Any], notices: list[str]
) -> tuple[list[Record], Source]:
    origin = Path(source).name
    if idle := [
        key
        for key in ("columns", "where", "sum_over", "sheet", "decimal", "cv_unit")
        if options.get(key)
    ]:
        raise InputError(f"{origin}: `{idle[0]}` has no effect on an ADMB file. Remove it.")
    text = decode(read_bytes(Path(source)), origin, options.get("encoding"))
    contents = read_dat(text, origin, None)
    if contents.index is not None:
        raise InputError(f"{origin}: holds two surveys. Read it with read_admb.")
    names = column_names(origin, "strata", options.get("strata"), contents.biomass, "stratum")
    spread = options.get("spread")
    return records_of(contents.biomass, names, origin, spread, notices, "")
