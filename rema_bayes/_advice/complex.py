"""Joining several fits, and any members that have only catches, into one assessment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.catch_totals import LIMITS, WHOLE_STOCK
from .._read.catches import Catches, CatchSource
from .._read.units import unit_named
from .._results.fitted import Fitted
from .._spec.harvest_rule import TIER_5_BUFFER, parse_buffer, parse_harvest
from .._spec.joined import names_by_group
from .._spec.parameters import partition
from .._spec.spec import Stock, named_areas
from .._spec.tier_6 import CatchRule
from .assessment import ON_NO_SCALE, Assessment, mortality_by_fit
from .basis import parse_basis
from .catch_areas import areas_of_complex, parts_of_areas


def complex_of(
    fits: Mapping[str, Fitted], tier_6: Mapping[str, CatchRule], options: Mapping[str, Any]
) -> Assessment:
    """Make the assessment of a complex from its fits and its Tier 6 members, each by its label.

    `options` are the keywords of `Complex`, with any catches already read.
    """
    stocks = {label: fit.stock for label, fit in fits.items()}
    _refuse_unlike(fits, stocks)
    buffer, first = options["buffer"], next(iter(stocks.values()))
    keeps_each_buffer = buffer is None and any(stock.rule.f_ofl for stock in stocks.values())
    if buffer is None and not keeps_each_buffer:
        _require_one("buffer", "buffers", {stock.buffer for stock in stocks.values()})
    for label, member in tier_6.items():
        member.catches.require_unit(f"{label}: catch", first.unit)
    rule = parse_harvest(options["harvest"], first.unit)["rule"]
    reading = [f"{label}: {line}" for label, stock in stocks.items() for line in stock.reading]
    reading += [f"{label}: {member.catches.source.reading}" for label, member in tier_6.items()]
    rule = rule._replace(catches=rule.catches or _catches_of_members(stocks, bool(tier_6)))
    catch_areas = areas_of_complex(stocks, tier_6, options["areas"])
    whole = Stock(
        name=_options.text("name", options["name"]),
        unit=first.unit,
        years=range(max(stock.years[0] for stock in stocks.values()), first.years[-1] + 1),
        areas=_joined_areas(stocks, options["areas"]),
        parameters=[],
        natural_mortality=None,
        buffer=first.buffer if buffer is None else parse_buffer(buffer),
        rule=rule,
        notices=[],
        reading=[*reading, *rule.reading],
    )
    strata = [f"{label}: {name}" for label, stock in stocks.items() for name in stock.strata]
    order = [strata.index(stratum) for stratum in whole.strata]
    return Assessment(
        stock=whole,
        fits=fits,
        order=order,
        given_mortality=mortality_by_fit(options["natural_mortality"], fits),
        keeps_each_buffer=keeps_each_buffer,
        tier_6=tier_6,
        tier_6_buffer=TIER_5_BUFFER if buffer is None else whole.buffer,
        areas_of_complex=catch_areas._replace(weights=catch_areas.weights[:, order]),
    )


def _refuse_unlike(fits: Mapping[str, Fitted], stocks: Mapping[str, Stock]) -> None:
    """Refuse fits that cannot be added up, or that have settings which a complex cannot use."""
    if relative := [label for label, stock in stocks.items() if stock.is_relative]:
        raise InputError(
            f"fits: {listed(relative)} cannot be added to the other members. {ON_NO_SCALE}"
        )
    kinds = {"nuts" if fit.method == "nuts" else "Laplace" for fit in fits.values()}
    _require_one("fits", "kinds of fit", kinds)
    units = {unit_named(stock.unit) or stock.unit for stock in stocks.values()}
    _require_one("fits", "units", units, "Convert their tables to one unit with `scale`.")
    if apart := [
        n for n, s in stocks.items() if s.rule.reference_years or parse_basis(s, s.rule.basis)
    ]:
        raise InputError(
            f"fits: {listed(apart)} sets reference_years or basis, which a complex cannot use. "
            "Remove that setting from the member's model, or give advice for that stock on its "
            "own."
        )
    if gapped := [n for n, s in stocks.items() if s.years[-1] - s.years[0] >= len(s.years)]:
        raise InputError(
            f"fits: {listed(gapped)} has no estimate for the years between its surveys. Fit a "
            "random walk to its index, with rb.Model(spatial.index(fit)), and put that fit in the "
            "complex."
        )
    if len({stock.years[-1] for stock in stocks.values()}) > 1:
        raise InputError(
            "fits: the members end in different years, "
            f"{listed(stock.years[-1] for stock in stocks.values())}, so the advice would be for "
            "an old year. Give their models the same end_year."
        )


def _joined_areas(stocks: Mapping[str, Stock], areas: Any) -> dict[str, tuple[str, ...]]:
    """Find the areas by which a complex's biomass is given, with the strata of each.

    Unlike the areas that get a catch, these include no parts of split areas, and no area that only
    Tier 6 members have. Each stratum's name starts with its member's label.
    """
    areas_of_fits = list(dict.fromkeys(area for stock in stocks.values() for area in stock.areas))
    named = names_by_group("areas", named_areas(areas))
    parent = {part: area for area, parts in parts_of_areas(stocks).items() for part in parts}
    given = {
        group: list(dict.fromkeys(within))
        for group, names in named.items()
        if (within := [parent.get(n, n) for n in names if parent.get(n, n) in areas_of_fits])
    }
    in_order = [area for members in given.values() for area in members]
    if not given or len(set(in_order)) < len(in_order):  # as when an area's parts are kept apart
        given = {area: [area] for area in in_order or areas_of_fits}
    return {
        name: tuple(
            f"{label}: {stratum}"
            for label, stock in stocks.items()
            for area in members
            for stratum in stock.areas.get(area, ())
        )
        for name, members in partition("areas", given, areas_of_fits, {}).items()
    }


def _catches_of_members(stocks: Mapping[str, Stock], has_tier_6: bool) -> Catches | None:
    """Add up the fitted members' catches in the years that all have, or give None if one has none.

    If there are Tier 6 members the summed limits are left blank, since they would not be the whole
    complex's.
    """
    tables = [stock.rule.catches.to_frame() for stock in stocks.values() if stock.rule.catches]
    if len(tables) < len(stocks):
        return None
    rows = pd.concat(tables)
    rows = rows[rows["year"].isin(set.intersection(*(set(table["year"]) for table in tables)))]
    if not all((table["area"] != WHOLE_STOCK).any() for table in tables):
        rows = rows[rows["area"] == WHOLE_STOCK]
    by_area = rows.groupby(["year", "area"], sort=False)
    summed = by_area[["catch", *LIMITS]].agg(lambda each: each.sum(skipna=False))
    is_repeated, notices = (by_area["ofl"].count() > 1) & (by_area["ofl"].nunique() == 1), []
    summed.loc[is_repeated, list(LIMITS)] = np.nan
    if is_repeated.any():
        notices.append(
            "The members' catch tables have the same OFL, which could be either each member's or "
            "the whole complex's. It is therefore not used. Give the complex its own "
            "harvest.catch."
        )
    summed = summed.reset_index()
    if has_tier_6:
        summed[list(LIMITS)] = np.nan
        notices.append(
            "The complex's catches leave out its Tier 6 members, so they cannot show whether "
            "overfishing occurred. Give the complex its own harvest.catch, with each year's OFL."
        )
    return Catches.of(summed, CatchSource("", "The catches are the sum of the members'.", notices))


def _require_one(
    place: str, what: str, choices: set[Any], remedy: str = "Use the same one for every member."
) -> None:
    """Refuse a complex whose fits differ in something, of which `choices` are the values found."""
    if len(choices) > 1:
        raise InputError(
            f"{place}: the fits have different {what}: {listed(sorted(choices))}. {remedy}"
        )
