"""A table of catches by year, and perhaps by area, with the limits that were set for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed, noting_warnings, unknown, warn
from . import columns, headings
from .cells import as_name, as_number
from .finding_units import read_unit
from .hints import as_option, blank
from .options import reading_options
from .overlaps import find_overlaps
from .parsing import open_dated_sheet
from .sheet import Sheet
from .units import conversion, scaled_unit, unit_named, unit_of

LIMITS = ("ofl", "abc", "tac")
AMOUNTS = ("catch", *LIMITS)
WHOLE_STOCK = ""  # in place of an area's name
_KEYS = (
    "columns", "where", "exclude", "rename", "sum_over", "scale", "sheet", "encoding", "decimal",
)  # fmt: skip
_USUAL: dict[str, headings.Usual] = {
    "area": ((*headings.STRATUM[1], "fmp_subarea"), headings.STRATUM[0]),
    "catch": (("catch", "total_catch", "catches"), ("total", "tons", "tonnes", "weight_posted")),
    "ofl": (("ofl", "overfishing_limit"),),
    "abc": (("abc",),),
    "tac": (("tac",),),
}
_CLOSE = 0.02  # between a total and the sum of its rounded parts


class CatchSource(NamedTuple):
    unit: str = ""  # if the table names one
    reading: str = ""
    notices: Sequence[str] = ()
    options: Sequence[str] = ()  # the names of those that it was read with


@dataclass(frozen=True, eq=False)
class Catches:
    """A row for the whole stock in each year, and any for areas. What is not known is NaN."""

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
        """By year."""
        return self.to_frame()[self.area == WHOLE_STOCK].set_index("year")[list(AMOUNTS)]

    def of_areas(self) -> pd.DataFrame:
        return self.to_frame()[self.area != WHOLE_STOCK]

    def require_unit(self, place: str, unit: str) -> None:
        own, wanted = self.source.unit, unit_named(unit) or unit
        if own and own != wanted:
            factor = conversion(own, wanted)
            remedy = f"Give the table scale = {factor:g}." if factor > 0 else "Convert one of them."
            raise InputError(f"{place}: is in {own}, but biomass is in {unit}. {remedy}")


def read_catches(place: str, given: Any, folder: Path | None = None) -> Catches:
    """From a file or DataFrame, or a dict with that as its `data` and any reading options."""
    if isinstance(given, Catches):
        return given
    given = given if isinstance(given, Mapping) else {"data": given}
    given = _options.section(place, given, ("data", *_KEYS))
    if (data := given.pop("data", None)) is None:
        raise InputError(f'{place}: no table. Add data = "catch.csv".')
    if folder is not None and isinstance(data, str):
        data = folder / Path(data.replace("\\", "/")).expanduser()
    options = reading_options(given, place, ("year", *_USUAL))
    with noting_warnings() as notices:
        sheet = open_dated_sheet(data, options, place)
        sheet = columns.select_rows(sheet, options["where"], options["columns"])
        sheet = columns.exclude_rows(sheet, options["exclude"], options["columns"])
        rows, used = _rows(sheet, options)
        rows, on_totals = _with_whole_stock(sheet.origin, _renamed(sheet.origin, rows, options))
    scale = options.get("scale", 1)
    rows[list(AMOUNTS)] *= scale
    origin = f" from {sheet.origin}" * (sheet.origin != place)
    taken = "; ".join(f"{role} from {sheet.header[at]!r}" for role, at in used.items())
    sentences = [f"Read the catches{origin}: {taken}.", *sheet.reading, *sheet.changes, *on_totals]
    sentences += [f"Multiplied them by {scale:g}."] * (scale != 1)
    unit = scaled_unit(read_unit(sheet, [sheet.header[used["catch"]]]), scale)
    return Catches.of(rows, CatchSource(unit, " ".join(sentences), notices, list(given)))


def _rows(sheet: Sheet, options: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, int]]:
    """One for each year and area, and the columns that they are from."""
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
    if len(units := {unit_of(sheet.header[at]) for at in amounts.values()} - {""}) > 1:
        raise InputError(f"{sheet.origin}: has amounts in {listed(sorted(units))}. Use one unit.")
    decimal = columns.decimal_of(sheet, list(amounts.values()), options)
    rows = pd.DataFrame({"year": years, "area": WHOLE_STOCK} | dict.fromkeys(AMOUNTS, np.nan))
    for role, at in amounts.items():
        rows[role] = [_amount(cells[at], sheet.place(n, at), decimal) for n, cells in sheet.rows]
    if "area" in used:
        rows["area"] = columns.cells_of(sheet, used["area"])
    _refuse_repeats(sheet, rows, summed, [year, *used.values()])
    return _added_up(rows, lambda limits: limits.drop_duplicates().sum(min_count=1)), used


def _amount(cell: Any, place: str, decimal: str) -> float:
    if (amount := as_number(cell, place, decimal)) < 0 or amount == np.inf:
        raise InputError(f"{place}: {amount:g} cannot be a catch. Correct it, or write NA.")
    return amount


def _refuse_repeats(sheet: Sheet, rows: pd.DataFrame, summed: list[int], used: list[int]) -> None:
    for at in summed:
        if totals := sorted(filter(headings.is_total_name, set(columns.cells_of(sheet, at)))):
            raise InputError(
                f"{sheet.origin}: `sum_over` would add {listed(totals)} to its own parts. Leave it "
                f"out with `exclude` {as_option({sheet.header[at]: totals})}."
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
            f"They differ in {listed(causes)}. If that holds areas, name it as `area` in "
            "`columns`. Otherwise add the rows up with `sum_over`, or choose with "
            f"{blank('where', causes[0])}."
        )
    numbers = listed((sheet.rows[at][0] for at in first), 6)
    raise InputError(
        f"{sheet.origin}, rows {numbers}: {rows['year'][first[0]]} is repeated. {remedy}"
    )


def _added_up(rows: pd.DataFrame, of_limits: Any) -> pd.DataFrame:
    """By year and area. A sum of catches is not known if one of them is not."""
    how = {"catch": lambda catches: catches.sum(skipna=False)} | dict.fromkeys(LIMITS, of_limits)
    return rows.groupby(["year", "area"], sort=False).agg(how).reset_index()


def _renamed(origin: str, rows: pd.DataFrame, options: Mapping[str, Any]) -> pd.DataFrame:
    for old in options["rename"].keys() - set(rows["area"]):
        raise unknown(f"{origin}: rename", "area", old, rows["area"])
    return rows.assign(new_name=rows["area"].map(lambda name: options["rename"].get(name, name)))


def _with_whole_stock(origin: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Also says, in sentences, what was taken to be of the whole stock."""
    total = _total_among(origin, rows)
    areas = rows[~rows["area"].isin([total, WHOLE_STOCK])].copy()
    given = rows.drop(index=areas.index).groupby("year")[list(AMOUNTS)].first()
    said = [f"{total!r} is the whole stock."] * bool(total)
    by_year = areas.groupby("year")
    summed = by_year[list(LIMITS)].sum(min_count=1)
    summed["catch"] = by_year["catch"].agg(lambda catches: catches.sum(skipna=False))
    # A limit that is repeated in each area's row, or stands in only one, is the whole stock's.
    has_areas = by_year.size().max() > 1
    for limit in [name for name in LIMITS if has_areas and by_year[name].nunique().max() == 1]:
        summed[limit], areas[limit] = by_year[limit].first(), np.nan
        said.append(f"Each year's one {limit.upper()} is that of the whole stock.")
    whole = given.combine_first(summed).rename_axis("year").sort_index()
    if len(apart := whole.index[(whole["catch"] - summed["catch"]).abs() > _slack(whole["catch"])]):
        warn(
            f"{origin}: in {listed(apart, 6)} the areas' catches do not add up to the total, which "
            "is used for the whole stock. Check those years."
        )
    has_some = by_year["catch"].count().reindex(whole.index) > 0
    if len(gaps := whole.index[whole["catch"].isna() & has_some]):
        warn(
            f"{origin}: in {listed(gaps, 6)} an area's catch is missing, so the stock's is not "
            "known. Write 0 if nothing was caught, or add a row for the total."
        )
    areas = _added_up(areas.assign(area=areas["new_name"]), lambda each: each.sum(min_count=1))
    return pd.concat([whole.reset_index().assign(area=WHOLE_STOCK), areas], ignore_index=True), said


def _slack(total: pd.Series) -> pd.Series:
    return _CLOSE * total + 2 * (total % 1 == 0)


def _total_among(origin: str, rows: pd.DataFrame) -> str:
    """The name of the area that is the sum of the others, if there is one."""
    wide = rows[rows["area"] != WHOLE_STOCK].pivot(index="year", columns="area", values="catch")

    def is_total(name: str) -> bool:
        gaps = (2 * wide[name] - wide.sum(axis=1)).abs().dropna()
        rounding = 0.002 * wide[name].dropna() + wide.shape[1] / 2 * (wide.fillna(0) % 1 == 0).all(
            axis=None
        )
        is_sum = wide.shape[1] > 2 and (gaps <= rounding).all()
        # Chance can make a sum of a year or two, but would not give that row alone the OFL.
        has_the_ofl = set(rows["area"][rows["ofl"].notna()]) == {name}
        is_enough = has_the_ofl or headings.is_total_name(name) or len(gaps) > 2
        return (
            headings.is_whole_name(name) or (has_the_ofl and gaps.empty) or (is_sum and is_enough)
        )

    total = next(filter(is_total, map(as_name, wide.columns)), WHOLE_STOCK)
    others = rows[~rows["area"].isin([total, WHOLE_STOCK])]
    cells = zip(others["area"], others["year"], others["catch"], strict=True)
    if overlaps := find_overlaps(cells):
        raise InputError(
            f"{origin}: {overlaps[0]}, so catches would be counted twice. Leave that out with "
            "`exclude`, under the heading of the areas."
        )
    return total
