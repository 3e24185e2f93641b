"""Checking that series can be added up: those kept must come to any total in the table."""

from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.errors import listed
from .headings import is_total_name, is_whole_name, words
from .hints import COUNTED_TWICE, Doubt, Hint, Options, blank, typical_sizes, with_sizes
from .overlaps import Overlap, find_overlaps

Cell = tuple[str, Hashable, float]  # a series, a year, and its estimate
_CLOSE = 0.1  # relative gap allowed between a total known only by name and the sum of its parts


class Counting(NamedTuple):
    """An account of which series are sums of others, and how the rest compare with the total."""

    overlaps: list[Overlap]
    total: list[str]  # the largest sum, which may be of several series
    sums: list[str]  # every series that is a sum of others
    parts: list[str]  # the series that make up the total, if they are known
    beyond: list[str]  # the remaining series, unless they cannot lie inside the total
    ratio: float  # the sum of `parts` and `beyond`, divided by the total
    is_whole: bool  # whether the total's name says that it is of everything
    inflation: float  # the sum of all series, divided by the same without `sums`

    @property
    def is_short(self) -> bool:
        """Whether the series that are not sums fall well short of the total."""
        return self.ratio < 1 - _CLOSE

    @property
    def is_proven(self) -> bool:
        """Whether every sum was found from the numbers, and none only from its name."""
        return all(overlap.by_numbers for overlap in self.overlaps)

    def __str__(self) -> str:
        text = "; ".join(map(str, self.overlaps[:4]))
        if self.is_short:
            return f"{text}, but the others add up to only {self.ratio:.0%} of {listed(self.total)}"
        if self.beyond and self.is_whole and self.parts:
            return (
                f"{text}. The table also has {listed(self.beyond, 8)}, which the total does not "
                "need and which may therefore overlap the other parts"
            )
        excess = (
            f". With the sums left out, the other rows add up to {self.ratio:.2f} times "
            f"{listed(self.total)}"
        )
        return text + excess * bool(self.beyond)


def find_sums_and_parts(cells: Sequence[Cell]) -> Counting | None:
    """Work out which series are sums and which are their parts, or return None if none is a sum."""
    if not (overlaps := find_overlaps(cells)):
        return None
    sizes = typical_sizes(cells)
    sums = [name for overlap in overlaps for name in overlap.coarse]
    rest = [name for name in sizes if name not in sums]
    for largest in sorted(overlaps, key=lambda each: -sum(map(sizes.__getitem__, each.coarse))):
        ratio = float(np.median(_ratios(cells, rest, largest.coarse)))
        # A proven sum that is well above the rest holds the stock more than once, so try the next.
        if ratio > 1 - _CLOSE or not largest.by_numbers:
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
    inflation = 1 + float(np.median(_ratios(cells, sums, rest)))
    return Counting(overlaps, largest.coarse, sums, parts, beyond, ratio, is_whole, inflation)


def effect_on_advice(tally: Counting) -> str:
    """Describe what a biomass survey's sums do to the advice, if they are fitted as strata."""
    is_total = len(tally.sums) == 1 and not tally.is_short
    fish = "the total" if is_total else "some fish"
    if tally.beyond:  # these may overlap too, so the factor is not known
        harm = "makes the biomass and the OFL too high"
    elif abs(tally.inflation - 2) <= _CLOSE:
        harm = "doubles the biomass and the OFL"
    else:
        harm = f"multiplies the biomass and the OFL by about {tally.inflation:.3g}"
    remedy = "the rows that overlap" if tally.beyond else f"the rows of {listed(tally.sums, 8)}"
    subject = fish.capitalize() if tally.is_proven else f"If so, {fish}"
    return (
        f"{subject} will be counted twice, because a model adds up all the strata of its biomass "
        f"survey. That {harm}, until you exclude {remedy}."
    )


def _ratios(cells: Sequence[Cell], names: Collection[str], total: Collection[str]) -> list[float]:
    """Divide the sum of `names` by that of `total` in each year with both, or else give [1.0]."""
    sums: dict[Hashable, list[float]] = {}
    for name, year, value in (cell for cell in cells if cell[2] > 0):
        of_year = sums.setdefault(year, [0.0, 0.0])
        of_year[0] += value * (name in names)
        of_year[1] += value * (name in total)
    return [one / other for one, other in sums.values() if one and other] or [1.0]


def _lie_outside(
    cells: Sequence[Cell], names: list[str], total: list[str], parts: list[str]
) -> bool:
    """Say whether the series in `names` cannot be part of the total.

    Either each is too large for it, or the total's name says that it covers only its `parts`.
    """
    named = set().union(*map(words, total))
    if "subtotal" in named or all(words(part) & named - words(" ".join(names)) for part in parts):
        return True
    return all(max(_ratios(cells, [name], total)) > 1.02 for name in names)


def counted_twice(
    cells: Sequence[Cell],
    dropped: Sequence[Cell],
    heading: str,
    also: Options | None = None,
    unit: str = "",
    effect: Callable[[Counting], str] | None = None,
) -> Doubt | None:
    """Make a doubt if adding up the series would count fish twice, or miss part of a total.

    `dropped` has the cells of the series that `exclude` took out, and `heading` is that of the
    column which names the series. `also` holds options to add to each hint. `effect` describes what
    a model would do with the sums. By default they would be added to the rest.
    """
    kept = list(dict.fromkeys(name for name, *_ in cells))
    gone = [cell for cell in dropped if cell[0] not in kept]
    own = find_sums_and_parts(cells)
    tally = find_sums_and_parts([*cells, *gone]) if gone else own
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
        hints = [total, listing(f"If the stock is only {listed(rest, 8)}, set <>.", rest)]
    elif not tally.beyond:
        hints = [keeping(f"To leave out {listed(tally.sums, 8)}, set <>.", rest)]
    elif not tally.parts:
        hints = [total, listing(f"If {listed(rest, 8)} do not overlap each other, set <>.", rest)]
    elif tally.is_whole:
        hints = [
            keeping(
                f"To keep only the parts that add up to {listed(tally.total)}, set <>.", tally.parts
            ),
            total,
        ]
    else:
        inside = f"If {listed(tally.total)} already includes {listed(tally.beyond, 8)}, set <>."
        outside = f"If {listed(tally.total)} does not include {listed(tally.beyond, 8)}, set <>."
        hints = [keeping(inside, tally.parts), listing(outside, rest)]
        if _may_be_a_subtotal(tally) and own:
            for_good = listing(
                "To keep the same rows and also stop any further warning about them, set <>.", rest
            )
            hints = [keeping(outside, rest), for_good, listing(inside, tally.parts)]
        elif _may_be_a_subtotal(tally):
            kind, hints = "unconfirmed subtotal", hints[::-1]
    if own:
        harm = effect(own) if effect else "If they were all added up, fish would be counted twice."
        verb = "are" if own.is_proven else "seem to be"
        text = f"some rows {verb} sums of others: {tally}. {harm}"
    elif tally.is_short:
        text = f"part of the stock seems to be missing from the rows that are kept: {tally}."
    else:
        text = f"some fish may be counted twice: {tally}."
    sizes = with_sizes(typical_sizes([*cells, *gone]), unit)
    choice = (
        f"To choose the rows yourself, set {blank('where', heading)}, with a list that covers "
        f"each part of the stock once. {sizes}"
    )
    if len(tally.beyond) > 1 and not tally.is_whole:  # some may lie inside, and some outside
        return Doubt(f"{text} {choice}", kind, *hints)
    return Doubt(text, kind, *hints, otherwise=choice)


def _may_be_a_subtotal(tally: Counting) -> bool:
    """Say whether the total's name suggests that it covers only part of the stock.

    A total of everything tends to say so, unlike 'Gulf total', or to be numbered like its strata.
    """
    name = tally.total[0]
    is_of_an_area = "total" in words(name) and not words(name) & words(tally.beyond[0])
    return is_of_an_area or (not is_total_name(name) and words(name) != words(tally.parts[0]))


def _is_wrong(tally: Counting, kept: list[str]) -> bool:
    """Say whether the `kept` series seem to overlap, or to fall short of the total.

    A user who also leaves out some of the parts has chosen a part of the stock, which is no fault.
    """
    if tally.is_short:
        return set(tally.beyond) <= set(kept) and is_total_name(tally.total[0])
    has_all = set(tally.parts or tally.beyond) <= set(kept) or set(tally.total) <= set(kept)
    is_unproven = not tally.parts and set(tally.total) <= set(kept)
    return has_all and bool(set(tally.beyond) & set(kept)) and not (is_unproven and len(kept) == 1)
