"""A table of catches by year, and perhaps by area, with the limits that were set for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed, noting_warnings, warn
from . import columns, headings
from .catch_totals import AMOUNTS, LIMITS, WHOLE_STOCK, added_up, with_whole_stock
from .cells import as_number
from .finding_units import read_unit
from .hints import as_option, blank
from .options import reading_options
from .parsing import open_dated_sheet
from .sheet import Sheet
from .units import conversion, scaled_unit, unit_named, unit_of

_KEYS = (
    "columns", "where", "exclude", "rename", "sum_over", "scale", "sheet", "encoding", "decimal",
)  # fmt: skip
_USUAL: dict[str, headings.Usual] = {
    "area": ((*headings.STRATUM[1], "fmp_subarea"), headings.STRATUM[0]),
    "catch": (("catch", "total_catch", "catches"), ("total", "tons", "tonnes", "weight_posted")),
    "ofl": (("ofl", "overfishing_limit", "overfishing_level"),),
    "abc": (("abc",),),
    "tac": (("tac",),),
}
_MORE_CATCH = {"total", "discard", "discards", "discarded", "bycatch"}  # words in other headings
_MOST_RATIO = 50  # of catch to a limit, beyond which their units are taken to differ


class CatchSource(NamedTuple):
    """A catch table's unit, how it was read, and the warnings that reading it raised."""

    unit: str = ""  # if the table names one
    reading: str = ""
    notices: Sequence[str] = ()
    options: Sequence[str] = ()  # the names of the options that it was read with


@dataclass(frozen=True, eq=False)
class Catches:
    """Catches and their limits, with a row for the whole stock in each year and any for areas.

    What is not known is NaN.
    """

    SAVED_AS: ClassVar[str] = "Catches"

    year: np.ndarray
    area: np.ndarray
    catch: np.ndarray
    ofl: np.ndarray
    abc: np.ndarray
    tac: np.ndarray
    source: CatchSource

    @classmethod
    def of(cls, rows: pd.DataFrame, source: CatchSource) -> "Catches":
        ofl, abc, tac = (rows[name].to_numpy(float) for name in LIMITS)
        year, area = rows["year"].to_numpy(int), rows["area"].to_numpy(object)
        return cls(year, area, rows["catch"].to_numpy(float), ofl, abc, tac, source)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: getattr(self, name) for name in ("year", "area", *AMOUNTS)})

    def of_stock(self) -> pd.DataFrame:
        """Return the whole stock's catch and limits, indexed by year."""
        return self.to_frame()[self.area == WHOLE_STOCK].set_index("year")[list(AMOUNTS)]

    def of_areas(self) -> pd.DataFrame:
        return self.to_frame()[self.area != WHOLE_STOCK]

    def require_unit(self, place: str, unit: str) -> None:
        """Raise an error if the table names a unit other than `unit`, that of the biomass."""
        own, wanted = self.source.unit, unit_named(unit) or unit
        if own and own != wanted:
            factor = conversion(own, wanted)
            how = f"set scale = {factor:g} beside their `data`"
            if "scale" in self.source.options:  # `own` is the unit after that scaling
                how = f"multiply their `scale` by {factor:g}"
            remedy = (
                f"To convert the catches, {how}."
                if factor > 0
                else "Convert the catches or the biomass, so that both are in one unit."
            )
            raise InputError(
                f"{place}: the catch table is in {own}, but biomass is in {unit}. {remedy}"
            )


def read_catches(place: str, given: Any, folder: Path | None = None) -> Catches:
    """Read catches from a file or DataFrame, or a dict of that as `data` and reading options.

    `place` names the setting in messages, and a file name given as text is relative to `folder`.
    """
    if isinstance(given, Catches):
        return given
    given = given if isinstance(given, Mapping) else {"data": given}
    given = _options.section(place, given, ("data", *_KEYS))
    if (data := given.pop("data", None)) is None:
        raise InputError(
            f'{place}: no table of catches is given. Add one, as in data = "catch.csv".'
        )
    if folder is not None and isinstance(data, str):
        data = folder / Path(data.replace("\\", "/")).expanduser()
    options = reading_options(given, place, ("year", *_USUAL))
    with noting_warnings() as notices:
        sheet = open_dated_sheet(data, options, place)
        sheet = columns.select_rows(sheet, options["where"], options["columns"])
        sheet = columns.exclude_rows(sheet, options["exclude"], options["columns"])
        rows, used = _rows(sheet, options)
        heading = sheet.header[used["area"]] if "area" in used else "area"
        rows, on_totals = with_whole_stock(sheet.origin, rows, options["rename"], heading)
        _warn_of_other_catches(sheet, used, options)
    scale = options.get("scale", 1)
    rows[list(AMOUNTS)] *= scale
    origin = f" from {sheet.origin}" * (sheet.origin != place)
    taken = "; ".join(f"{role} from {sheet.header[at]!r}" for role, at in used.items())
    sentences = [f"Read the catches{origin}: {taken}.", *sheet.reading, *sheet.changes, *on_totals]
    headed = [sheet.header[used[role]] for role in AMOUNTS if role in used]
    if len(units := list(dict.fromkeys(filter(None, map(unit_of, headed))))) > 1:
        sentences.append(f"Converted every column to {units[0]}.")
    sentences += [f"Multiplied the catches and limits by {scale:g}."] * (scale != 1)
    unit = read_unit(sheet, headed[:1]) or next(iter(units), "")
    unit = scaled_unit(unit, scale)
    return Catches.of(rows, CatchSource(unit, " ".join(sentences), notices, list(given)))


def _rows(sheet: Sheet, options: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, int]]:
    """Read one row for each year and area, and give the column that was used for each role."""
    named = options["columns"]
    year = columns.require_column(sheet, "year", named, headings.YEAR)
    sheet, years = columns.dated_rows(sheet, year)
    summed = [columns.named_column(sheet, name) for name in options["sum_over"]]
    used = {"catch": columns.require_column(sheet, "catch", named, _USUAL["catch"])}
    for role in ("area", *LIMITS):
        at = columns.find_column(sheet, role, named, _USUAL[role])
        if at is not None and at not in summed:
            used[role] = at
    amounts = {role: at for role, at in used.items() if role in AMOUNTS}
    decimal = columns.decimal_of(sheet, list(amounts.values()), options)
    rows = pd.DataFrame({"year": years, "area": WHOLE_STOCK} | dict.fromkeys(AMOUNTS, np.nan))
    for role, at in amounts.items():
        rows[role] = [_amount(cells[at], sheet.place(n, at), decimal) for n, cells in sheet.rows]
    if "area" in used:
        rows["area"] = columns.cells_of(sheet, used["area"])
    _refuse_repeats(sheet, rows, summed, [year, *used.values()])
    rows = _in_one_unit(sheet, rows, amounts)
    return added_up(sheet.origin, rows, ["year", "area"]), used


def _in_one_unit(sheet: Sheet, rows: pd.DataFrame, amounts: Mapping[str, int]) -> pd.DataFrame:
    """Convert the catches and limits to the unit of the first column that names one.

    A column that names none is taken to be in that unit. Sizes that suggest two units are refused.
    """
    units = {role: unit_of(sheet.header[at]) for role, at in amounts.items()}
    first = next(filter(None, units.values()), "")
    for role, unit in units.items():
        rows[role] *= conversion(unit, first) if unit not in ("", first) else 1
        if unit not in ("", first) and np.isnan(conversion(unit, first)):
            raise InputError(
                f"{sheet.origin}: the table has amounts in {first} and in {unit}, and one cannot "
                "be converted to the other. Give the catches and limits in one unit."
            )
        catch, limit = rows["catch"].max(), rows[role].max()
        # A catch may be tiny beside its limit, so that counts only if one of them has no unit.
        is_tiny = bool(unit) != bool(units["catch"]) and 0 < 4 * _MOST_RATIO * catch < limit
        if catch > _MOST_RATIO * limit > 0 or is_tiny:
            raise InputError(
                f"{sheet.origin}: the largest catch is {catch:g} and the largest "
                f"{sheet.header[amounts[role]]!r} is {limit:g}, so the two columns seem to be in "
                "different units. Give each heading its unit, as in 'catch (kg)' and 'OFL (t)'."
            )
    return rows


def _warn_of_other_catches(
    sheet: Sheet, used: Mapping[str, int], options: Mapping[str, Any]
) -> None:
    others = [
        heading
        for at, heading in enumerate(sheet.header)
        if at not in used.values()
        and headings.words(heading) & _MORE_CATCH
        and columns.could_be_estimates(sheet, at)
    ]
    if others and "catch" not in options["columns"]:
        warn(
            f"{sheet.origin}: the catch was taken from column {sheet.header[used['catch']]!r}, "
            f"without {listed(others)}. An OFL applies to the total catch, including discards. To "
            f"name the column that holds the total catch, set {blank('columns', 'catch')} beside "
            "the catch table's `data`."
        )


def _amount(cell: Any, place: str, decimal: str) -> float:
    if (amount := as_number(cell, place, decimal)) < 0 or amount == np.inf:
        raise InputError(
            f"{place}: {amount:g} cannot be a catch or a catch limit. Correct it, or write NA."
        )
    return amount


def _refuse_repeats(sheet: Sheet, rows: pd.DataFrame, summed: list[int], used: list[int]) -> None:
    for at in summed:
        if totals := sorted(filter(headings.is_total_name, set(columns.cells_of(sheet, at)))):
            raise InputError(
                f"{sheet.origin}: `sum_over` would add {listed(totals)} to its own parts, so "
                "catches would be counted twice. To leave out the total, set `exclude` to "
                f"{as_option({sheet.header[at]: totals})} beside the catch table's `data`."
            )
    keys = rows[["year", "area"]].assign(**{str(at): sheet.texts[at] for at in summed})
    if not (is_repeat := keys.duplicated(keep=False)).any():
        return
    first = np.flatnonzero((keys == keys[is_repeat].iloc[0]).all(axis=1))
    labels = [at for at in range(len(sheet.header)) if at not in used and sheet.header[at]]
    causes = [sheet.header[at] for at in labels if len({sheet.texts[at][i] for i in first}) > 1]
    remedy = "Keep one row for each year and area."
    if causes:
        remedy = (
            f"The rows differ in {listed(causes)}. If such a column holds areas, name it as "
            "`area` in `columns`. Otherwise add the rows up with `sum_over`, or, to keep only "
            f"some of them, set {blank('where', causes[0])}. These options go beside the catch "
            "table's `data`."
        )
    numbers = listed((sheet.rows[at][0] for at in first), 6)
    raise InputError(
        f"{sheet.origin}, rows {numbers}: {rows['year'][first[0]]} is repeated. {remedy}"
    )
