"""The input files and reports of the ADMB programs."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, warn
from .cells import as_name
from .sheet import decode, read_bytes
from .table import ONLY_STRATUM, Record, Source


class Series(NamedTuple):
    """One survey's estimates and uncertainties, as an ADMB file holds them."""

    years: np.ndarray
    values: np.ndarray  # (year, stratum), negative where there was no survey
    uncertainties: np.ndarray
    spread: str | None = "cv"  # what they are: "cv", "se", or None where the file does not say


@dataclass(frozen=True)
class Contents:
    """What an ADMB input file or report holds for one stock."""

    start_year: int
    end_year: int
    biomass: Series
    index: Series | None = None
    # Only input files have these.
    process_error_groups: np.ndarray | None = None
    index_groups: np.ndarray | None = None
    index_weight: float | None = None
    # Only reports have these.
    q_count: int | None = None
    log_biomass: np.ndarray | None = None
    sd_log_biomass: np.ndarray | None = None


def are_years(values: np.ndarray) -> bool:
    """Say whether there are values, and all are whole years in increasing order."""
    whole = (values == np.round(values)) & (values > 0) & (values <= 9999)
    return bool(len(values) and whole.all() and (np.diff(values) > 0).all())


def as_float(word: str) -> float:
    """Read a number in any of the ways that C++ prints one, or raise ValueError."""
    if word.lower().lstrip("+-").startswith(("1.#", "nan")):
        return np.nan
    if "_" in word or not word.isascii():
        raise ValueError(word)
    return float(word)


class _Mismatch(Exception):
    """A sign that a file's numbers do not follow the layout that is being tried."""

    pass


class _Stream:
    """An input file's numbers, read in order from `at`. `what` names them in a mismatch."""

    def __init__(self, numbers: np.ndarray, at: int) -> None:
        self._numbers, self.at = numbers, at

    def take(self, count: int, what: str) -> np.ndarray:
        if self.at + count > len(self._numbers):
            self.at = len(self._numbers)
            raise _Mismatch(f"the file ends before all of {what} are given")
        self.at += count
        return self._numbers[self.at - count : self.at]

    def whole(self, count: int, what: str, most: int = 9999) -> np.ndarray:
        numbers = self.take(count, what)
        if not ((numbers >= 1) & (numbers <= most) & (numbers == np.round(numbers))).all():
            raise _Mismatch(f"{what} should be whole numbers from 1 to {most}")
        return numbers.astype(int)

    def count(self, what: str) -> int:
        return int(self.whole(1, f"the number of {what}")[0])

    def series(self, years: int, strata: int) -> Series:
        surveyed = self.take(years, "the survey years")
        if not are_years(surveyed):
            raise _Mismatch(f"there should be {years} survey years, in increasing order")
        values = self.take(years * strata, "the estimates").reshape(years, strata)
        spread = self.take(years * strata, "the SEs or CVs").reshape(years, strata)
        return Series(surveyed.astype(int), values, spread, None)


def _one_stratum(stream: _Stream, start: int, end: int) -> Contents:
    return Contents(start, end, stream.series(stream.count("surveys"), 1))


def _several_strata(stream: _Stream, start: int, end: int) -> Contents:
    strata, errors = stream.count("strata"), stream.count("process errors")
    groups = stream.whole(strata, "the process error numbers", errors)
    return Contents(start, end, stream.series(stream.count("surveys"), strata), None, groups)


def _two_surveys(stream: _Stream, start: int, end: int) -> Contents:
    errors, strata = stream.count("process errors"), stream.count("strata")
    groups = stream.whole(strata, "the process error numbers", errors)
    biomass = stream.series(stream.count("surveys"), strata)
    index_groups = stream.whole(stream.count("index strata"), "the index's process error numbers")
    years, weight = stream.count("index years"), float(stream.take(1, "the index's settings")[0])
    return Contents(
        start, end, biomass, stream.series(years, len(index_groups)), groups, index_groups, weight
    )


def read_dat(text: str, origin: str, stock: int | None) -> Contents:
    """Read an ADMB input file. `stock` counts from 1, and is needed if it holds several."""
    numbers, lines = _numbers(text, origin)
    stocks, starts, at = [], [], 0
    while at < len(numbers):
        starts.append(lines[at])
        contents, at = _one_stock(numbers, lines, at, origin)
        stocks.append(contents)
    if (len(stocks) > 1 and stock is None) or (stock or 1) > len(stocks):
        raise InputError(
            f"{origin}: the file holds {len(stocks)} stock{'s' * (len(stocks) > 1)}, starting on "
            f"lines {listed(starts)}. Where a file has several stocks, choose one with `stock`, a "
            f"number from 1 to {len(stocks)}, or give each stock its own file."
        )
    return stocks[(stock or 1) - 1]


def _one_stock(numbers: np.ndarray, lines: list[int], at: int, origin: str) -> tuple[Contents, int]:
    """Read the stock that starts at position `at`, and give the position after it.

    Of the three layouts, the one that fits and uses the most numbers is taken.
    """
    fits, misfits = [], []
    for layout in (_one_stratum, _several_strata, _two_surveys):
        stream = _Stream(numbers, at)
        try:
            start, end = stream.whole(2, "the start and end years").tolist()
            fits.append((layout(stream, start, end), stream.at))
        except _Mismatch as mismatch:
            misfits.append((stream.at, str(mismatch)))
    if fits:
        return max(fits, key=lambda fit: fit[1])
    reached, reason = max(misfits)
    raise InputError(
        f"{origin}, line {lines[reached - 1]}: the numbers from line {lines[at]} on match none of "
        f"ADMB's three input layouts. In the layout that comes closest, {reason}. Check that each "
        "count, such as the number of surveys, agrees with the numbers that follow it, and "
        "remove anything after the last SE or CV."
    )


def _numbers(text: str, origin: str) -> tuple[np.ndarray, list[int]]:
    """Read all the numbers outside comments, with the line that each is on."""
    numbers, lines = [], []
    for number, line in enumerate(text.split("\n"), 1):
        for word in line.partition("#")[0].split():
            try:
                numbers.append(as_float(word))
            except ValueError:
                raise InputError(
                    f"{origin}, line {number}: {word[:40]!r} is not a number. Start a comment with "
                    "#. If this is a table with headings, read it with read_survey."
                ) from None
            lines.append(number)
    if not numbers:
        raise InputError(f"{origin}: the file holds no numbers. Give an ADMB report or input file.")
    return np.array(numbers), lines


_CUT = "The file may have been cut short or edited. Run ADMB again to make a new report."


def is_report(text: str) -> bool:
    return re.search(r"(?m)^\s*(yrs_srv|srv_est)\s*$", text) is not None


def read_report(text: str, origin: str) -> Contents:
    """Read the surveys and the fitted log biomass from an ADMB report."""
    blocks = read_blocks(text, origin)

    def block(name: str) -> list[list[float]]:
        if not blocks.get(name):
            raise InputError(f"{origin}: the report has no block {name!r}. {_CUT}")
        return blocks[name]

    def years(name: str) -> np.ndarray:
        numbers = np.concatenate(block(name))
        if not are_years(numbers):
            raise InputError(
                f"{origin}, block {name!r}: this should be a list of years in increasing order. "
                f"{_CUT}"
            )
        return numbers.astype(int)

    def matrix(name: str, count: int, width: int | None = None) -> np.ndarray:
        rows = block(name)
        rows = [[value] for value in rows[0]] if len(rows) == 1 and count > 1 else rows
        if len(rows) != count or {len(row) for row in rows} != {width or len(rows[0])}:
            raise InputError(
                f"{origin}, block {name!r}: this should have {count} years for every stratum. "
                f"{_CUT}"
            )
        return np.array(rows)

    def series(suffix: str) -> Series:
        surveyed = years(f"yrs_srv{suffix}")
        values = matrix(f"srv_est{suffix}", len(surveyed))
        sd_log = matrix(f"srv_sd{suffix}", len(surveyed), values.shape[1])
        with np.errstate(over="ignore"):
            return Series(surveyed, values, np.sign(sd_log) * np.sqrt(np.expm1(sd_log**2)))

    biomass, fitted = series(""), years("yrs")
    has_index = any(name.endswith("_LL") for name in blocks)
    states = [
        matrix(name, fitted[-1] - fitted[0] + 1, biomass.values.shape[1])
        for name in ("biomsd", "biomsd.sd")
    ]
    if not (np.abs(states) < 300).all():
        raise InputError(
            f"{origin}, block 'biomsd': ADMB's estimates are not finite, so its fit seems to have "
            "failed. Read the input (.dat) file instead of this report."
        )
    return Contents(
        int(fitted[0]),
        int(fitted[-1]),
        biomass,
        series("_LL") if has_index else None,
        q_count=sum(map(len, blocks.get("log_q_LL", []))) or None,
        log_biomass=states[0],
        sd_log_biomass=states[1],
    )


def read_blocks(text: str, origin: str) -> dict[str, list[list[float]]]:
    """Split a report into rows of numbers by block name. Rows before any name go under ""."""
    named_blocks: list[tuple[str, list[list[float]]]] = [("", [])]
    for number, line in enumerate(text.split("\n"), 1):
        words = line.partition("#")[0].split() if line.lstrip().startswith("#") else line.split()
        try:
            named_blocks[-1][1].extend([list(map(as_float, words))] if words else [])
        except ValueError:
            if len(words) > 1 or not words[0][0].isalpha():
                raise InputError(
                    f"{origin}, line {number}: this line is neither the name of a block nor a row "
                    f"of numbers. {_CUT}"
                ) from None
            named_blocks.append((words[0], []))
    blocks: dict[str, list[list[float]]] = {}
    for name, rows in named_blocks:
        if repr(blocks.setdefault(name, rows)) != repr(rows):
            raise InputError(
                f"{origin}: the report has two different blocks named {name!r}, so it may hold "
                "several stocks or runs. Give each stock or run its own file."
            )
    return blocks


_MISSING = -9
_MEAN_OF_SES = 5  # ADMB's own rule for telling standard errors from CVs


def column_names(origin: str, option: str, given: Any, series: Series, word: str) -> list[str]:
    """Name a series' columns as `given` in the user's `option`, or else number them after `word`.

    By default a single column is called "all".
    """
    count = series.values.shape[1]
    if given is None:
        return [ONLY_STRATUM] if count == 1 else [f"{word} {at + 1}" for at in range(count)]
    names = list(map(as_name, _options.one_or_more(option, given)))
    if len(names) != count or len(set(names) - {""}) != count:
        raise InputError(
            f"{origin}: `{option}` is {listed(names)}, but the file has {count} columns of "
            "estimates. Give each column its own name, from left to right."
        )
    return names


def records_of(
    series: Series, names: list[str], origin: str, spread: str | None, of: str
) -> tuple[list[Record], Source]:
    """Convert an ADMB series to records with CVs, and describe their source.

    `spread` is the user's "cv" or "se", or None. `of` names the survey, in a file that has two.
    """
    if spread and series.spread:
        raise InputError(
            f"{origin}: `spread` does not apply to an ADMB report, whose uncertainties are always "
            "SDs of the log. Remove `spread`."
        )
    values = np.where(series.values == _MISSING, np.nan, series.values)
    with np.errstate(all="ignore"):
        readings = {"cv": series.uncertainties, "se": series.uncertainties / values}
        readings = {key: np.where(values > 0, cvs, np.nan) for key, cvs in readings.items()}
        if (spread := spread or series.spread) is None:
            spread = _guess_spread(readings, origin, of)
    held = "SDs of the log" if series.spread else f"{spread.upper()}s"
    reading = f"ADMB's estimates, with {held}, for {listed(names, 6)}."
    records = [
        Record(name, int(year), float(values[row, at]), float(readings[spread][row, at]), origin)
        for row, year in enumerate(series.years)
        for at, name in enumerate(names)
    ]
    return records, Source(origin, reading=[reading])


def _guess_spread(readings: dict[str, np.ndarray], origin: str, of: str) -> str:
    """Guess by ADMB's rule whether a file holds SEs or CVs, and warn of the guess.

    `readings` has the CVs that each of "cv" and "se" would give.
    """
    if not (stated := np.isfinite(readings["cv"])).any():
        return "cv"
    guess, other = ("se", "cv") if readings["cv"][stated].mean() > _MEAN_OF_SES else ("cv", "se")
    usual = {key: np.median(cvs[stated]) for key, cvs in readings.items()}
    # Only a reading that a survey could have is worth offering.
    offered = [key for key in (guess, other) if 0.03 < usual[key] < 2] or [guess, other]
    choices = [
        f'`spread` to "{key}" (which gives CVs of about {usual[key]:.2g})' for key in offered
    ]
    holder, owner = (f"its {of} survey", "that survey's ") if of else ("it", "")
    warn(
        f"{origin}: the file does not say whether {holder} has SEs or CVs. Following ADMB's own "
        f"rule, the numbers were taken as {guess.upper()}s, which gives a median CV of "
        f"{usual[guess]:.2g}. To say which they are, set {owner}{', or '.join(choices)}."
    )
    return guess


def is_admb_input(source: Any, options: Mapping[str, Any]) -> bool:
    """Say whether a source is to be read as an ADMB input file, which needs `spread` to be set.

    Without `spread`, a .dat file could also be a table with headings.
    """
    if "spread" not in options:
        return False
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".dat":
        return True
    raise InputError(
        f"{options['label']}: `spread` is for ADMB's input files (.dat) only. For a table, remove "
        "`spread`, and name the uncertainty column as `cv` or `se` in `columns`."
    )


def read_admb_input(source: Any, options: Mapping[str, Any]) -> tuple[list[Record], Source]:
    """Read an ADMB input file that holds one survey of one stock, as a survey's `data`."""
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
        raise InputError(
            f"{origin}: the file holds two surveys, so it cannot be the `data` of one survey. "
            "Read it with `read_admb`."
        )
    names = column_names(origin, "strata", options.get("strata"), contents.biomass, "stratum")
    spread = options.get("spread")
    return records_of(contents.biomass, names, origin, spread, "")
