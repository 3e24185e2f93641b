"""Dividing a total between areas: further splits, and whole numbers that still add up."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _options
from .._errors import InputError, listed, unknown
from .._read.cells import as_name
from .._spec.spec import TOTAL

Split = Mapping[str, Mapping[str, float]]


def split_areas(areas: Sequence[str], split: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each row's name, area (a position, -1 for the total) and fraction of that area."""
    given = {as_name(area): parts for area, parts in _options.section("split", split).items()}
    for area in given:
        if area not in areas:
            raise unknown("split", "area", area, areas)
    rows = []
    for at, area in enumerate(areas):
        parts = _options.section(f"split.{area}", given.get(area, {area: 1.0}))
        fractions = [_options.number(f"split.{area}.{n}", f, 0, 1 + 1e-9) for n, f in parts.items()]
        if not math.isclose(sum(fractions), 1, abs_tol=1e-6):
            raise InputError(
                f"split.{area}: its fractions add up to {sum(fractions):g}. Make them add up to 1."
            )
        rows += [(name, at, f / sum(fractions)) for name, f in zip(parts, fractions, strict=True)]
    names, positions, shares = zip(*rows, (TOTAL, -1, 1.0), strict=True)
    if given and len(set(names)) < len(names):
        raise InputError(f"split: the rows would be {listed(names)}. Give each part its own name.")
    return list(names), np.array(positions), np.array(shares)


def whole_numbers(parts_then_total: np.ndarray) -> np.ndarray:
    """The total rounded, and the parts rounded to add up to it, largest remainders upwards."""
    parts, total = parts_then_total[:-1], math.floor(parts_then_total[-1] + 0.5)
    whole = np.floor(parts)
    whole[np.argsort(whole - parts, kind="stable")[: total - int(whole.sum())]] += 1
    return np.append(whole, total)
