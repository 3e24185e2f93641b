"""ADMB's input files: a stream of numbers in one of three layouts, told apart by which fits."""

import numpy as np

from ..._errors import InputError, listed
from .contents import Contents, Series, are_years, as_float


class _Mismatch(Exception):
    pass


class _Stream:
    def __init__(self, numbers: np.ndarray, at: int) -> None:
        self._numbers, self.at = numbers, at

    def take(self, count: int, what: str) -> np.ndarray:
        if self.at + count > len(self._numbers):
            self.at = len(self._numbers)
            raise _Mismatch(f"the file ends before {what} do")
        self.at += count
        return self._numbers[self.at - count : self.at]

    def whole(self, count: int, what: str, most: int = 9999) -> np.ndarray:
        found = self.take(count, what)
        if not ((found >= 1) & (found <= most) & (found == np.round(found))).all():
            raise _Mismatch(f"{what} should be whole, from 1 to {most}")
        return found.astype(int)

    def count(self, what: str) -> int:
        return int(self.whole(1, f"the number of {what}")[0])

    def series(self, years: int, strata: int) -> Series:
        own = self.take(years, "the survey years")
        if not are_years(own):
            raise _Mismatch(f"there should be {years} rising survey years")
        values = self.take(years * strata, "the estimates").reshape(years, strata)
        spread = self.take(years * strata, "the SEs or CVs").reshape(years, strata)
        return Series(own.astype(int), values, spread, None)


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
    numbers, lines = _numbers(text, origin)
    stocks, starts, at = [], [], 0
    while at < len(numbers):
        starts.append(lines[at])
        contents, at = _one_stock(numbers, lines, at, origin)
        stocks.append(contents)
    if (len(stocks) > 1 and stock is None) or (stock or 1) > len(stocks):
        raise InputError(
            f"{origin}: holds {len(stocks)} stock{'s' * (len(stocks) > 1)}, starting on lines "
            f"{listed(starts)}. Where a file has several stocks, choose one with `stock`, from 1 "
            f"to {len(stocks)}, or give each its own file."
        )
    return stocks[(stock or 1) - 1]


def _one_stock(numbers: np.ndarray, lines: list[int], at: int, origin: str) -> tuple[Contents, int]:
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
        f"{origin}, line {lines[reached - 1]}: fits none of ADMB's three input layouts from line "
        f"{lines[at]} on. In the closest, {reason}. Check each count against the numbers after it, "
        "and remove anything past the last SE."
    )


def _numbers(text: str, origin: str) -> tuple[np.ndarray, list[int]]:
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
        raise InputError(f"{origin}: holds no numbers. Give an ADMB report or input file.")
    return np.array(numbers), lines
