"""A report's tables of specifications: of the stock, by area, and by member of a complex."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._advice.assessment import Assessment
from .._advice.catches import STATUS
from .._advice.harvest import WHOLE_FROM, whole_numbers
from .._advice.specifications import PREVIOUS, WEIGHTED_M, abc_by_member, specifications
from .._results import display
from .._spec.spec import TOTAL
from .blocks import Block, Table, side_by_side


class Specified(NamedTuple):
    """The harvest specifications, in the forms that the report's tables need."""

    table: pd.DataFrame  # by quantity
    ofl: dict[int, float]  # by year
    abc_by_area: pd.DataFrame  # (area and then the total, year), rounded so that it adds up
    abc_by_member: dict[int, pd.DataFrame]  # by year: (area, member), not rounded

    @classmethod
    def of(cls, assessment: Assessment, years: Any, previous: Any, abc: Any = None) -> "Specified":
        """Compute the specifications. `years`, `previous` and `abc` are as for `specifications`."""
        table = specifications(assessment, assessment.mortality(), years, previous, abc)
        table = table.set_index("quantity")
        this_time = [int(name) for name in table if not name.startswith(PREVIOUS)]
        ofl = {
            year: float(table[str(year)][f"OFL ({assessment.stock.unit})"]) for year in this_time
        }
        by_member = {year: abc_by_member(assessment, year) for year in ofl}
        by_area = {year: _with_total(abc.sum(axis=1)) for year, abc in by_member.items()}
        return cls(table, ofl, pd.DataFrame(by_area), by_member)


def _with_total(catches: pd.Series) -> pd.Series:
    """Append the total to catches by area. Unless it is tiny, round them so that they add up."""
    amounts = np.append(catches, catches.sum())
    amounts = whole_numbers(amounts) if amounts[-1] >= WHOLE_FROM else amounts
    return pd.Series(amounts, [*catches.index, TOTAL])


def specification_blocks(assessment: Assessment, specified: Specified) -> Iterator[Block]:
    yield specification_table(assessment, specified.table, "Harvest specifications.")
    year, unit = min(specified.ofl), assessment.stock.unit
    if assessment.is_complex:
        yield _members(assessment, specified, year)
    by_area = specified.abc_by_area
    if len(by_area) > 2 and by_area.iloc[-1].min() > 0:
        exact = specified.abc_by_member[year]
        shares = display.percentages([*exact.sum(axis=1) / exact.sum(axis=None), 1])
        columns = [("area", list(by_area.index)), ("share", shares)]
        columns += [(f"ABC for {each} ({unit})", by_area[each].tolist()) for each in by_area]
        yield Table("The recommended ABC by area.", side_by_side(columns), ends_in_total=True)
        if assessment.is_complex:
            columns = [(label, _with_total(exact[label]).tolist()) for label in exact]
            yield Table(
                f"Each member's ABC for {year} by area ({unit}). Each is rounded on its own.",
                side_by_side([("area", list(by_area.index)), *columns]),
                ends_in_total=True,
            )


def specification_table(assessment: Assessment, table: pd.DataFrame, caption: str) -> Table:
    """Lay out a table of specifications, indexed by quantity, for the report.

    Rows for single members of a complex are left to their own tables, but their tiers are listed
    together in one row.
    """
    tiers = table[table.index.str.startswith("Tier")]
    table = table[~table.index.str.contains(": ")].astype(object)
    if len(tiers) > 1:
        each = [", ".join(sorted(set(map(_shown, tiers[name])) - {""})) for name in tiers]
        rest = table.drop(index="Tier", errors="ignore")
        table = pd.concat([rest[:1], pd.DataFrame([each], ["Tier"], table.columns), rest[1:]])
    has_previous = table.columns[0].startswith(PREVIOUS)
    columns = [("quantity", [{STATUS: "Status for the year"}.get(q, q) for q in table.index])]
    for name in table:
        is_amount = table.index.str.endswith(f"({assessment.stock.unit})")
        cells = zip(table[name], is_amount, strict=True)
        shown = [display.number(value) if amount else _shown(value) for value, amount in cells]
        columns.append((_whose_year(name) if has_previous else name, shown))
    ends_in_abc = STATUS not in table.index
    return Table(caption, side_by_side(columns), ends_in_total=ends_in_abc, has_symbols=True)


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}".replace("nan", "")


def _whose_year(heading: str) -> str:
    """Head a year's column with whether it is from last time's assessment or this one."""
    whose = "Last" if heading.startswith(PREVIOUS) else "This"
    return f"{whose} time, for {heading.removeprefix(PREVIOUS)}"


def _members(assessment: Assessment, specified: Specified, year: int) -> Table:
    """Tabulate each member's tier, rates, biomass and catch limits for one year, with the total."""
    unit, abc = assessment.stock.unit, specified.abc_by_member[year].sum()
    rates = ["Tier", "M", "F_OFL"]
    amounts = [f"{name} ({unit})" for name in ("Biomass", "OFL", "max ABC", "ABC")]
    rows = {}
    for label in assessment.fits:
        member = assessment.member(label)
        table = specifications(member, member.mortality(), [year], None, None)
        rows[label] = table.set_index("quantity")[str(year)].to_dict()
    for label, rule in assessment.tier_6.items():
        ofl = sum(rule.ofl.values())
        rows[label] = {"Tier": 6, amounts[1]: ofl, amounts[2]: assessment.tier_6_fraction() * ofl}
    whole = specified.table[str(year)].rename({WEIGHTED_M: "M"})[["M", *amounts]].to_dict()
    cells = [*(row | {amounts[-1]: abc[label]} for label, row in rows.items()), whole]
    table = pd.DataFrame(cells).reindex(columns=[*rates, *amounts])
    table[rates] = table[rates].map(_shown)
    table.insert(0, "member", [*rows, TOTAL])
    return Table(
        f"Each member's part in {year}. The total's M is the members' mean, weighted by biomass.",
        table.rename(columns={"F_OFL": "OFL rate"}),
        ends_in_total=True,
    )
