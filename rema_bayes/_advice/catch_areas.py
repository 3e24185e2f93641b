"""The areas that get a catch: a model's own, split or joined, and those of Tier 6 members."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, listed
from .._read.catch_totals import ANY_AREA
from .._results.tables import membership
from .._spec.harvest_rule import parse_split
from .._spec.parameters import partition
from .._spec.spec import TOTAL, Stock, named_areas
from .._spec.tier_6 import CatchRule


class CatchAreas(NamedTuple):
    """The areas that get a catch, with each one's part of the strata and of the Tier 6 OFLs."""

    names: Sequence[str]
    weights: np.ndarray  # (area, stratum): the fraction of each stratum that lies in the area
    tier_6: np.ndarray  # (area, member): the OFL of each member that has only catches

    @classmethod
    def of(cls, stock: Stock) -> "CatchAreas":
        """Take a stock's own areas, with no split and no Tier 6 members."""
        return cls(list(stock.areas), membership(stock), np.zeros((len(stock.areas), 0)))

    def divided(self, split: Any) -> "CatchAreas":
        """Replace each area that `split` names by its parts, in the fixed fractions given there."""
        parts = parse_split(split, self.names)
        fractions = np.array(
            [np.equal(self.names, area) * part for area in parts for part in parts[area].values()]
        )
        names = [name for of_area in parts.values() for name in of_area]
        return CatchAreas(names, fractions @ self.weights, fractions @ self.tier_6)

    def with_total(self) -> "CatchAreas":
        """Add the total as a last area."""
        weights = np.vstack([self.weights, np.ones(self.weights.shape[1])])
        return CatchAreas(
            [*self.names, TOTAL], weights, np.vstack([self.tier_6, self.tier_6.sum(axis=0)])
        )


def areas_of_complex(
    stocks: Mapping[str, Stock], tier_6: Mapping[str, CatchRule], given: Any
) -> CatchAreas:
    """Find a complex's catch areas, by splitting each member in its own way and then joining them.

    `given` is the complex's setting `areas`. The weights have the strata of each member in turn,
    which may not be the complex's own order.
    """
    own = {label: CatchAreas.of(s).divided(s.rule.split) for label, s in stocks.items()}
    holders = {label: list(areas.names) for label, areas in own.items()}
    holders |= {label: list(rule.ofl) for label, rule in tier_6.items()}
    groups = _join_areas(holders, parts_of_areas(stocks), named_areas(given))
    weights = [
        np.array([np.isin(areas.names, names) for names in groups.values()]) @ areas.weights
        for areas in own.values()
    ]
    ofl = [
        [sum(rule.ofl.get(name, 0.0) for name in names) for rule in tier_6.values()]
        for names in groups.values()
    ]
    return CatchAreas(list(groups), np.hstack(weights), np.array(ofl, float))


def parts_of_areas(stocks: Mapping[str, Stock]) -> dict[str, list[str]]:
    """List the names of the parts of each area that any member splits."""
    parts: dict[str, list[str]] = {}
    for stock in stocks.values():
        for area, of_area in parse_split(stock.rule.split, list(stock.areas)).items():
            if list(of_area) != [area]:
                parts[area] = list(dict.fromkeys([*parts.get(area, ()), *of_area]))
    return parts


def _join_areas(
    holders: Mapping[str, Sequence[str]], parts: Mapping[str, list[str]], given: Mapping[str, Any]
) -> dict[str, tuple[str, ...]]:
    """Group the members' areas into the complex's, and refuse a split that they do not agree on.

    Parameters
    ----------
    holders
        Each member's areas once they are split, by its label.
    parts
        The parts of each area that any member splits.
    given
        The groups that the user asked for, if any.

    Returns
    -------
    dict
        The members' areas that make up each area of the complex.
    """
    names = list(dict.fromkeys(name for areas in holders.values() for name in areas))
    groups: dict[str, Any] = {}
    for group, members in (given or {name: [name] for name in names}).items():
        members = [members] if isinstance(members, str) else list(members)
        if given and len(members) == 1 and members[0] in parts and members[0] not in names:
            groups |= {part: [part] for part in parts[members[0]]}
        else:
            inside = (part for name in members if given for part in parts.get(name, ()))
            groups[group] = [*(n for n in members if n in names or n not in parts), *inside]
    if ANY_AREA in names:  # a catch with no area belongs to the only area, if there is just one
        only = next(iter(groups)) if len(set(groups) - {ANY_AREA}) == 1 else ANY_AREA
        groups.pop(ANY_AREA, None)
        groups[only] = [*groups.get(only, ()), ANY_AREA]
    joined = partition("areas", groups, names, {})
    for area in parts.keys() & {*names}:
        if not any({area, *parts[area]} <= set(members) for members in joined.values()):
            whole = [label for label, areas in holders.items() if area in areas]
            raise InputError(
                f"split: {listed(whole)} treats {area!r} as one area, but another member divides "
                f"it into {listed(parts[area])}. Give every member a `split` of that area, and "
                "give any Tier 6 catches for each part. Or use `areas` to join the parts again."
            )
    return joined
