"""Series that are sums of other series, found by their numbers and by their names."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from .._base.errors import listed
from .headings import is_total_name

_MOST_MISMATCH = 0.02  # totals from a model, or from rounded parts, are not exact
_EXACT = 2e-4
_UNRELATED_MISMATCH = 0.2  # by which even the steadiest unrelated sums differ from year to year
_MOST_CHANCE = 1e-3
_MOST_PARTITIONS = 6
_MOST_SEARCHED = 14  # series, the largest first; each half of the search has 3 ** (n / 2) sums


class Overlap(NamedTuple):
    """Two sets of series that measure the same fish: `coarse` has the sums, `fine` their parts."""

    coarse: list[str]
    fine: list[str]
    by_numbers: bool = True
    times: int = 1  # how often the fine set, which may hold more sums, counts those fish

    def __str__(self) -> str:
        if not self.by_numbers:
            return (
                f"the name and size of {self.coarse[0]!r} suggest that it is a total of the others"
            )
        if self.times > 1:
            return f"the others add up to {self.times} times {listed(self.coarse)}"
        verb = "is the total of" if len(self.coarse) == 1 else "add up to the same as"
        return f"{listed(self.coarse)} {verb} {listed(self.fine, 8)}"


def find_overlaps(cells: Iterable[tuple[str, Hashable, float]]) -> list[Overlap]:
    """Find the series that are sums of others, from cells of (series, year, value).

    Once every `coarse` series is removed, no fish is counted twice.
    """
    return list(_overlaps(tuple(cell for cell in cells if 0 <= cell[2] < 1e100)))


@functools.lru_cache(8)  # a table is judged as it is read, and again whenever its fit is shown
def _overlaps(cells: tuple[tuple[str, Hashable, float], ...]) -> list[Overlap]:
    rows: dict[Hashable, dict[str, float]] = {}
    for name, year, value in cells:
        rows.setdefault(year, {})[name] = value
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    values = np.array([[row.get(name, math.nan) for name in names] for row in rows.values()])
    overlaps = []
    while len(names) > 1 and (overlap := _by_numbers(values, names) or _by_name(values, names)):
        overlaps.append(overlap)
        kept = [at for at, name in enumerate(names) if name not in overlap.coarse]
        names, values = [names[at] for at in kept], values[:, kept]
    return overlaps


def _by_name(values: np.ndarray, names: list[str]) -> Overlap | None:
    """Find a series that is named like a total, and is never clearly smaller than another."""
    for at in (at for at, name in enumerate(names) if is_total_name(name)):
        total, largest = values[:, at], np.nan_to_num(np.delete(values, at, axis=1)).max(axis=1)
        shared = (total > 0) & (largest > 0)
        if shared.any() and (total[shared] >= (1 - _MOST_MISMATCH) * largest[shared]).all():
            return Overlap([names[at]], names[:at] + names[at + 1 :], by_numbers=False)
    return None


def _by_numbers(values: np.ndarray, names: list[str]) -> Overlap | None:
    """Find two sets of series with the same sums. `values` is (year, series), with NaN for gaps."""
    if len(names) < 3 or len(values) < 3:
        return None
    largest_first = np.argsort(-np.nanmean(values, axis=0))
    # Each candidate has a sign for every series: 1 and -1 for the two sides, and 0 if on neither.
    total_of_all = np.where(np.arange(len(names)) == largest_first[0], 1, -1)
    if len(names) > _MOST_SEARCHED and (overlap := _partition(values, names, largest_first)):
        return overlap
    candidates = (total_of_all, *_nearly_balanced(values, largest_first[:_MOST_SEARCHED]))
    balanced = [signs for signs in candidates if _balances(values, signs)]
    if not balanced:
        return None
    # A small stratum fits into any sum within 2%, so one that is exact comes first.
    signs = min(balanced, key=lambda signs: np.median(_mismatch(values, signs)) > _EXACT)
    sides = [[names[at] for at in np.flatnonzero(signs == sign)] for sign in (1, -1)]
    coarse, fine = sorted(sides, key=len)
    return Overlap(coarse, fine)


def _mismatch(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Find each year's gap between the two sides, as a fraction of their combined sum."""
    filled = np.nan_to_num(values)
    return np.abs(filled @ signs) / np.maximum(filled @ np.abs(signs), 1e-300)


def _partition(values: np.ndarray, names: list[str], largest_first: np.ndarray) -> Overlap | None:
    """Find a few large series that add up to the stock, which the rest count again.

    The rest may count it several times, as when a table gives it both by region and by depth.
    """
    searched = largest_first[: _MOST_SEARCHED + 2]
    subsets = (np.arange(1, 2 ** len(searched))[:, None] >> np.arange(len(searched))) & 1
    fullest = np.nan_to_num(values[np.argsort(np.isfinite(values).sum(axis=1))[-6:]])
    parts = subsets @ (fullest[:, searched] / np.maximum(fullest.sum(axis=1), 1e-300)[:, None]).T
    for count in range(2, _MOST_PARTITIONS + 1):
        signs = np.full(len(names), -1)
        misses = np.abs(count * parts - 1).max(axis=1)
        # Of those that are as close, the fewest series: the total before its regions.
        best = np.lexsort((misses, subsets.sum(axis=1), misses > 2 * misses.min() + 1e-3))[0]
        signs[searched[subsets[best] > 0]] = 1
        if _balances(np.where(signs > 0, count - 1, 1) * values, signs, len(subsets) * count):
            coarse, fine = ([names[at] for at in np.flatnonzero(signs == side)] for side in (1, -1))
            return Overlap(coarse, fine, times=count - 1)
    return None


def _nearly_balanced(values: np.ndarray, searched: np.ndarray) -> np.ndarray:
    """Search the `searched` series for two sides with nearly equal sums.

    Every signed sum of half of the series is paired with the one of the other half that best
    cancels it. The result holds signs, with shape (candidate, series).
    """
    present = np.isfinite(values[:, searched]).sum(axis=1)
    fullest = np.flatnonzero(present >= np.sort(present)[-3])[-6:]
    shares = np.nan_to_num(values[fullest][:, searched])
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    halves = [
        np.array(list(itertools.product((0, 1, -1), repeat=len(half))))
        for half in (searched[::2], searched[1::2])
    ]
    first, second = halves[0] @ shares[:, ::2].T, halves[1] @ shares[:, 1::2].T
    distance = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) + 2 * first @ second.T
    distance[0, 0] = math.inf  # two empty sides are not a match
    signs = np.zeros((len(first), values.shape[1]), dtype=int)
    signs[:, searched[::2]] = halves[0]
    signs[:, searched[1::2]] = halves[1][distance.argmin(axis=1)]
    misses, sizes = signs[:, searched] @ shares.T, np.abs(signs[:, searched]) @ shares.T
    signs = signs[(np.abs(misses) <= _MOST_MISMATCH * sizes).all(axis=1)]
    return signs[np.lexsort([np.abs(signs).sum(axis=1), np.abs(signs.sum(axis=1)) == 0])]


def _balances(values: np.ndarray, signs: np.ndarray, ways: int = 0) -> bool:
    """Say whether two sides agree, in nearly every year, more closely than chance allows.

    `signs` puts each series on one side (1), the other (-1) or neither (0). `ways` is the number of
    candidates that could have matched by chance, by default counted from `signs`.
    """
    members = int(np.count_nonzero(signs))
    one, other = (np.nansum(values[:, signs == sign], axis=1) for sign in (1, -1))
    both = (one > 0) & (other > 0)
    larger = np.maximum(one, other)[both]
    rounding = 0.5 if (np.nan_to_num(values) % 1 == 0).all() else 0
    mismatch = np.maximum(np.abs(one - other)[both], rounding) / larger
    is_whole = np.isfinite(values[both][:, signs != 0]).all(axis=1)
    close = mismatch <= _MOST_MISMATCH
    count, misses = int(close.sum()), int((is_whole & ~close).sum())
    if members < 3 or count < 3 or misses > count / 4:
        return False
    is_total = 1 in ((signs == 1).sum(), (signs == -1).sum())
    ways = ways or math.comb(len(signs), members) * (members if is_total else 2 ** (members - 1))
    by_chance = count * math.log(max(mismatch[close].max(), 1e-12) / _UNRELATED_MISMATCH)
    return math.log(ways * math.comb(count + misses, count)) + by_chance < math.log(_MOST_CHANCE)
