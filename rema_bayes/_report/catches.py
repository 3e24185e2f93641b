"""A report's part on catches: the stock's status, and the summary that a Plan Team asks for."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from .._advice.assessment import Assessment
from .._advice.catches import areas_over_their_ofl, exploitation, judge_overfishing, with_unit
from .._read.catch_totals import AMOUNTS
from .._read.catches import Catches
from .._results import display
from ..plot._catches import catch
from .blocks import Block, Heading, Paragraph, Table
from .figures import picture
from .specifications import Specified

_HEADINGS = {"ofl": "OFL", "abc": "ABC", "tac": "TAC", "catch": "catch"}


def catch_blocks(assessment: Assessment, specified: Specified | None) -> Iterator[Block]:
    """Yield the section on catches and overfishing, if the harvest rule has a table of catches."""
    if (catches := assessment.stock.rule.catches) is None:
        return
    yield Heading("Catches")
    if specified:
        year = min(specified.ofl) - 2
        of_areas = areas_over_their_ofl(catches, [year], assessment.stock)
        yield Paragraph(" ".join([_on_overfishing(assessment, catches, year), *of_areas]))
        yield _summary_by_year(assessment, catches, specified)
        if len(specified.abc_by_area.index) > 2:
            yield _summary_by_area(assessment, catches, specified)
    caption = "Catches with the limits that were set for them, and the exploitation rate."
    if assessment.tier_6:
        caption += (
            " Tier 6 members have no biomass, so any catch of theirs makes that rate too high."
        )
    yield picture(caption, partial(catch, assessment))
    rates = exploitation(assessment, "total", 0.95)
    factor, name = (1, "over the index") if assessment.stock.is_relative else (100, "% of biomass")
    rates[["estimate", "lower", "upper"]] *= factor
    columns = {name: display.with_interval(rates, "estimate")}
    yield Table(
        "Catch, and the exploitation rate with its 95% interval.",
        rates[["year", "catch"]].assign(**columns),
    )


def _on_overfishing(assessment: Assessment, catches: Catches, year: int) -> str:
    amounts = catches.of_stock().reindex([year]).iloc[0]
    catch, ofl = (with_unit(amounts[name], catches, assessment.stock) for name in ("catch", "ofl"))
    lacking = "catch" if np.isnan(amounts["catch"]) else "OFL"
    return {
        "Yes": f"Overfishing occurred in {year}: the catch of {catch} exceeded the OFL of {ofl}.",
        "No": f"Overfishing did not occur in {year}: the catch was {catch}, and the OFL {ofl}.",
        "n/a": f"Whether overfishing occurred in {year} cannot be said: no {lacking} is on record.",
    }[judge_overfishing(catches, year)]


def _summary_by_year(assessment: Assessment, catches: Catches, specified: Specified) -> Table:
    first, last = min(specified.ofl), max(specified.ofl)
    years = [first - 2, first - 1, *specified.ofl]
    table = catches.of_stock().reindex(years)[list(_HEADINGS)]
    table.loc[list(specified.ofl), "ofl"] = list(specified.ofl.values())
    table.loc[list(specified.ofl), "abc"] = specified.abc_by_area.iloc[-1].to_numpy()
    biomass = assessment.until(last).biomass_table("total").set_index("year")["estimate"]
    table.insert(0, "biomass", biomass.reindex(years))
    return Table(
        f"Summary for the Plan Team ({assessment.stock.unit}). Limits before {first} are those "
        f"that were set, and the catch of {first - 1} may be incomplete. Biomass is from this "
        "assessment.",
        table.rename(columns=_HEADINGS).rename_axis("year").reset_index(),
    )


def _summary_by_area(assessment: Assessment, catches: Catches, specified: Specified) -> Table:
    *areas, total = specified.abc_by_area.index
    year, rows = min(specified.ofl) - 1, catches.to_frame()
    rows = rows[rows["year"] == year].set_index("area")[list(AMOUNTS)].rename({"": total})
    names = list(dict.fromkeys([*areas, *rows.index.drop(total, errors="ignore"), total]))
    columns: dict[str, Mapping[str, float]] = {
        f"{year} {heading}": rows[name] for name, heading in _HEADINGS.items()
    }
    for later, ofl in specified.ofl.items():
        columns |= {f"{later} OFL": {total: ofl}, f"{later} ABC": specified.abc_by_area[later]}
    table = pd.DataFrame({name: pd.Series(cells).reindex(names) for name, cells in columns.items()})
    return Table(
        f"Summary for the Plan Team, by area ({assessment.stock.unit}).",
        table.rename_axis("area").reset_index(),
        ends_in_total=True,
    )
