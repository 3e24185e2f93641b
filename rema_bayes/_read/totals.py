"""Whether series can be added up: what is kept must come to any total that the table has."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.errors import listed
from .headings import is_total_name, is_whole_name, words
from .hints import COUNTED_TWICE, Doubt, Hint, Options, blank, typical_sizes, with_sizes
from .overlaps import Overlap, find_overlaps

Cell = tuple[str, Hashable, float]  # a series, a year, and its estimate
_CLOSE = 0.1  # between a total that is known only by its name, and the sum of its parts


class Counting(NamedTuple):
    overlaps: list[Overlap]
    total: list[str]  # the largest sum, which may be of several series
    sums: list[str]  # every series that is a sum of others
    parts: list[str]  # those that make up the total, if that is known
    beyond: list[str]  # the others, unless they cannot lie inside the total
    ratio: float  # of the parts and those beyond, to the total
    is_whole: bool  # whether the total's name says that it is of everything

    @property
    def is_short(self) -> bool:
        return self.ratio < 1 - _CLOSE

    def __str__(self) -> str:
        text = "; ".join(map(str, self.overlaps[:4]))
        if self.is_short:
            return f"{text}, but they come to only {self.ratio:.0%} of it"
        if self.beyond and self.is_whole and self.parts:
            return f"{text}, which leaves no room for {listed(self.beyond, 8)}"
        excess = f". Without the sums, the rest come to {self.ratio:.2f} times {listed(self.total)}"
        return text + excess * bool(self.beyond)


def counting(cells: Sequence[Cell]) -> Counting | None:
    """None if no series is a sum of others."""
    if not (overlaps := find_overlaps(cells)):
        return None
    sizes = typical_sizes(cells)
    sums = [name for overlap in overlaps for name in overlap.coarse]
    rest = [name for name in sizes if name not in sums]
    for largest in sorted(overlaps, key=lambda each: -sum(map(sizes.__getitem__, each.coarse))):
        ratio = float(np.median(_ratios(cells, rest, largest.coarse)))
        if ratio > 1 - _CLOSE or not largest.by_numbers:  # or it holds the stock more than once
            break
    inside = set(largest.fine)
    for overlap in overlaps * 2:  # a part may itself be a sum
        inside |= {*overlap.fine} if inside >= {*overlap.coarse} else set()
    parts = [name for name in rest if name in inside]
    if (not largest.by_numbers or largest.times > 1) and abs(ratio - 1) > _CLOSE:
        parts = []
    shared = set.intersection(*map(words, sizes))  # as MALE is, in MALE_TOTAL and MALE_GE85
    is_whole = all(is_whole_name("_".join(sorted(words(n) - shared))) for n in largest.coarse)
    is_whole |= all(map(is_whole_name, largest.coarse))
    beyond = [name for name in rest if name not in parts]
    if parts and not is_whole and _lie_outside(cells, beyond, largest.coarse, parts):
        parts, beyond = rest, []
    return Counting(overlaps, largest.coarse, sums, parts, beyond, ratio, is_whole)


def _ratios(cells: Sequence[Cell], names: Collection[str], total: Collection[str]) -> list[float]:
    sums: dict[Hashable, list[float]] = {}
    for name, year, value in (cell for cell in cells if cell[2] > 0):
        of_year = sums.setdefault(year, [0.0, 0.0])
        of_year[0] += value * (name in names)
        of_year[1] += value * (name in total)
    return [one / other for one, other in sums.values() if one and other] or [1.0]


def _lie_outside(
    cells: Sequence[Cell], names: list[str], total: list[str], parts: list[str]
) -> bool:
    """Each is too large for the total, or the total's name says that it is only of its parts."""
    named = set().union(*map(words, total))
    if "subtotal" in named or all(words(part) & named - words(" ".join(names)) for part in parts):
        return True
    return all(max(_ratios(cells, [name], total)) > 1.02 for name in names)


def counted_twice(
    cells: Sequence[Cell],
    dropped: Sequence[Cell],
    heading: str,
    also: Options | None = None,
) -> Doubt | None:
    """`dropped` are of the series that `exclude` took out, and `also` is added to each hint."""
    kept = list(dict.fromkeys(name for name, *_ in cells))
    gone = [cell for cell in dropped if cell[0] not in kept]
    own = counting(cells)
    tally = counting([*cells, *gone]) if gone else own
    if tally is None or not _is_wrong(tally, kept):
        tally = own
    if tally is None:
        return None

    def keeping(text: str, names: list[str]) -> Hint:
        return Hint(
            text, {"exclude": [{heading: [n for n in kept if n not in names]}], **(also or {})}
        )

    def listing(text: str, names: list[str]) -> Hint:
        return Hint(text, {"where": {heading: names}, **(also or {})})

    rest = [name for name in kept if name not in tally.sums]
    total = listing(f"To fit {listed(tally.total)} alone, set <>.", tally.total)
    kind = COUNTED_TWICE
    if tally.is_short:
        hints = [total, listing("If the rest is no part of the stock, set <>.", rest)]
    elif not tally.beyond:
        hints = [keeping("Leave the sums out with <>.", rest)]
    elif not tally.parts:
        hints = [total, listing("If the rest do not overlap each other, set <>.", rest)]
    elif tally.is_whole:
        hints = [keeping("To keep those that add up to it, set <>.", tally.parts), total]
    else:
        inside = f"If {listed(tally.beyond, 8)} lie inside it, set <>."
        outside = f"If {listed(tally.beyond, 8)} lie outside it, set <>."
        hints = [keeping(inside, tally.parts), listing(outside, rest)]
        if _may_be_a_subtotal(tally) and own:
            for_good = listing("Or, so as not to be asked again, set <>.", rest)
            hints = [keeping(outside, rest), for_good, listing(inside, tally.parts)]
        elif _may_be_a_subtotal(tally):
            kind, hints = "unconfirmed subtotal", hints[::-1]
    fault = "fish are missing" if tally.is_short else "some fish may be counted twice"
    fault = "some series are sums of others, so fish would be counted twice" if own else fault
    sizes = with_sizes(typical_sizes([*cells, *gone]))
    choice = f"List those that make up the stock in {blank('where', heading)}. {sizes}"
    if len(tally.beyond) > 1 and not tally.is_whole:  # some may lie inside, and some outside
        return Doubt(f"{fault}: {tally}. {choice}", kind, *hints)
    return Doubt(f"{fault}: {tally}.", kind, *hints, otherwise=choice)


def _may_be_a_subtotal(tally: Counting) -> bool:
    """A whole tends to say so, unlike 'Gulf total', or to be numbered like its strata."""
    name = tally.total[0]
    is_of_an_area = "total" in words(name) and not words(name) & words(tally.beyond[0])
    return is_of_an_area or (not is_total_name(name) and words(name) != words(tally.parts[0]))


def _is_wrong(tally: Counting, kept: list[str]) -> bool:
    """A user who also leaves out some of the parts has chosen a part of the stock."""
    if tally.is_short:
        return set(tally.beyond) <= set(kept) and is_total_name(tally.total[0])
    has_all = set(tally.parts or tally.beyond) <= set(kept) or set(tally.total) <= set(kept)
    is_unproven = not tally.parts and set(tally.total) <= set(kept)
    return has_all and bool(set(tally.beyond) & set(kept)) and not (is_unproven and len(kept) == 1)
