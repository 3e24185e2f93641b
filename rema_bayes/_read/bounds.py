"""The bounds of an interval, as a source of CVs and as a check on a column of spread."""

import math
import re
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.errors import InputError, listed
from . import columns, headings
from .cells import is_number
from .hints import Doubt, Hint
from .sheet import Sheet

Reading = TypeVar("Reading")
# How many SDs lie between an estimate and its upper bound: from a 50% to a t interval.
_FEWEST_SDS, _MOST_SDS = 0.5, 5.0
_USUAL_SDS = (1.96, 1.645)
_MOST_LOPSIDED = 0.1  # the difference between an interval's two arms, over the upper one


class Bounds(NamedTuple):
    """The lower and upper bounds of each row's estimate, as ratios to that estimate."""

    headings: list[str]
    ratio: np.ndarray  # of the upper bound to the estimate, or NaN
    lower_ratio: np.ndarray

    @classmethod
    def of(
        cls, sheet: Sheet, value: int, estimates: np.ndarray, named: Mapping[str, Any], decimal: str
    ) -> "Bounds | None":
        """Find the columns that bound the estimates in column `value`, or return None."""
        if is_named := bool(named.keys() & headings.BOUNDS.keys()):
            ends = [columns.require_column(sheet, end, named, [[end]]) for end in headings.BOUNDS]
        else:  # bounds that are named after the estimates sort last, and so override others
            own = sheet.header[value]
            each = sorted(enumerate(sheet.header), key=lambda pair: not headings.bound(pair[1]))
            column_by_end = {headings.bound(name, own): at for at, name in each}
            if not column_by_end.keys() >= headings.BOUNDS.keys():
                return None
            ends = [column_by_end[end] for end in headings.BOUNDS]
        lower, upper = (columns.numbers_in(sheet, at, decimal) for at in ends)
        inside = (estimates > 0) & (lower < estimates) & (estimates < upper)
        if inside.sum() <= 0.8 * ((estimates > 0) & np.isfinite(upper)).sum():
            if is_named:
                raise InputError(
                    f"{sheet.origin}: the estimates do not lie between columns "
                    f"{listed(sheet.header[at] for at in ends)}, which `columns` names as `lower` "
                    "and `upper`. Name the columns that hold the lower and upper bounds of these "
                    "estimates."
                )
            return None  # they bound something else, such as depth
        centre = np.where(inside, estimates, math.nan)
        return cls([sheet.header[at] for at in ends], upper / centre, lower / centre)

    def as_cvs(self, sheet: Sheet, is_named: bool) -> tuple[np.ndarray, None, str]:
        """Calculate CVs from the bounds, whose shape shows whether they are normal or lognormal.

        The result has the form of `read_cvs`'s. Bounds of neither shape are refused unless
        `is_named`, which says that the user named them in `columns`.
        """
        level = self._level() or _level_in(sheet)
        sds = NormalDist().inv_cdf(0.5 + (level or 95) / 200)
        upper, lower = self.ratio, np.where(self.lower_ratio > 0, self.lower_ratio, math.nan)
        arms = {"symmetric": (upper - 1, 1 - lower), "lognormal": (np.log(upper), -np.log(lower))}
        lopsided = {
            form: np.nanmedian(np.abs(1 - down / up)) if np.isfinite(lower).any() else math.inf
            for form, (up, down) in arms.items()
        }
        # Rounding spoils a small lower bound, and some are cut off at zero.
        log_sd = np.minimum(np.log(upper) / sds, 26)
        cvs = {"symmetric": (upper - 1) / sds, "lognormal": np.sqrt(np.expm1(log_sd**2))}
        form = min(lopsided, key=lopsided.__getitem__)
        is_range = not level and not is_named and headings.words(self.headings[0]) & {"min"}
        if lopsided[form] > _MOST_LOPSIDED or is_range:  # a bootstrap's bounds may be lopsided
            form = "lopsided"
            cvs[form] = np.sqrt(np.expm1(np.minimum(np.log(upper / lower) / 2 / sds, 26) ** 2))
            if not is_named:
                text = (
                    f"{sheet.origin}: the table has no column of CVs or SEs, and it is not clear "
                    f"what kind of interval columns {listed(self.headings)} hold."
                )
                remedy = (
                    f"If they are {level or 95:g}% bounds, set <>. The CVs are then calculated "
                    "from the width of the interval on the log scale, and are about "
                    f"{np.nanmedian(cvs[form]):.2g}."
                )
                change = {"columns": dict(zip(headings.BOUNDS, self.headings, strict=True))}
                raise InputError(Doubt(text, "bounds", Hint(remedy, change)))
        taken_as = "as" if level else "assumed to be"
        return (
            cvs[form],
            None,
            f"{listed(self.headings)}, {taken_as} {form} {level or 95:g}% bounds",
        )

    def _level(self) -> float | None:
        """Read the confidence level in percent from lower_90, or lower_2.5 with upper_97.5."""
        numbers = [re.search(r"\d+(\.\d+)?", heading) for heading in self.headings]
        low, high = (float(matches[0]) if matches else math.nan for matches in numbers)
        if low == high and 50 <= high < 100:
            return high
        are_tails = low < high and low + high in (1, 100, 1000)
        return 100 * (high - low) / (high + low) if are_tails else None

    def _sds(self, cvs: np.ndarray) -> np.ndarray:
        """Find how many SDs each upper bound lies above its estimate, given these CVs.

        The shape is (2, usable row): first for a normal interval, and then for a lognormal one.
        """
        rows = np.isfinite(self.ratio) & (cvs > 1e-12) & (cvs < 1e100)
        ratio, cvs = self.ratio[rows], cvs[rows]
        return np.array([(ratio - 1) / cvs, np.log(ratio) / np.sqrt(np.log1p(cvs**2))])

    def allow(self, cvs: np.ndarray) -> bool:
        """Say whether these CVs put the upper bounds a believable number of SDs away."""
        sds = self._sds(cvs)
        return not sds.size or any(_FEWEST_SDS < z < _MOST_SDS for z in np.median(sds, axis=1))

    def _misfit(self, cvs: np.ndarray) -> float:
        """Measure how far the upper bounds are from those of a 90% or 95% interval."""
        if not (sds := self._sds(cvs)).size:
            return math.inf
        return min(np.median(np.abs(np.log(sds / z)), axis=1).min() for z in _USUAL_SDS)

    def best(self, readings: list[tuple[Reading, np.ndarray]]) -> Reading:
        """Choose the first reading that the bounds allow, unless they clearly favour another.

        `readings` pairs each way to read the columns with its CVs, the likeliest first.
        """
        allowed = [reading for reading in readings if self.allow(reading[1])] or readings[:1]
        closest = min(allowed, key=lambda reading: self._misfit(reading[1]))
        is_clear = 0.02 + 3 * self._misfit(closest[1]) < self._misfit(allowed[0][1])
        return (closest if is_clear else allowed[0])[0]


def _level_in(sheet: Sheet) -> float | None:
    """Find the bounds' confidence level in percent, from a note or a column such as conf_level."""
    texts = [percent for note in sheet.notes for percent in re.findall(r"\b(\d\d) ?%", note)]
    for at, heading in enumerate(sheet.header):
        is_level = headings.words(heading) & {"conf", "confidence", "level", "ci"}
        if is_level and not headings.bound(heading):
            texts += {cell.rstrip("% ") for cell in columns.cells_of(sheet, at) if is_number(cell)}
    levels = {
        float(text.replace(",", ".")) for text in texts if re.fullmatch(r"[\d]*[.,]?\d+", text)
    }
    levels = {100 * level if level < 1 else level for level in levels}
    return levels.pop() if len(levels) == 1 and 50 <= min(levels) < 100 else None
