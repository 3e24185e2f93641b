"""Choosing the unit of a model's biomass, which a relative index does not have."""

from typing import Any

from .._base import options as _options
from .._read.long import index_as_biomass
from .._read.table import Source
from .._read.units import DEFAULT_UNIT, conversion, is_count, unit_named

INDEX_UNITS = "index units"


def is_relative(unit: Any) -> bool:
    """Say whether the setting `unit` declares a relative index, which has no absolute scale."""
    return str(unit).casefold() == "relative"


def choose_unit(given: Any, source: Source, notices: list[str]) -> tuple[str, str]:
    """Choose the unit of biomass, and return it with a sentence on where it came from.

    `given` is the setting `unit`, and `source` is that of the biomass table. If they disagree, a
    notice is added.
    """
    if is_relative(given):
        return (
            INDEX_UNITS,
            "The estimates are a relative index, as `unit` says, so they give no OFL.",
        )
    if source.index_heading:
        notices.append(index_as_biomass(source.origin or "biomass", source.index_heading))
    if given is None:
        return _unit_of_table(source, notices)
    named, stated = unit_named(_options.text("unit", given)), unit_named(source.unit) or source.unit
    is_weighed = is_count(stated) and named and not is_count(named)
    if is_weighed and not source.is_scaled:
        notices.append(
            f"unit: is {given!r}, but the biomass table says that its estimates are in {stated}, "
            f"so the results stay in {stated}. To convert them, set `scale` under [biomass] to the "
            f"weight in {given} that an estimate of 1 stands for."
        )
        return _unit_of_table(source, notices)
    if stated and named and named != stated and not is_weighed:
        factor = conversion(stated, named)
        convert = (
            f", or convert the estimates with scale = {factor:g} under [biomass]"
            if factor > 0
            else ""
        )
        notices.append(
            f"unit: is {given!r}, but the biomass table says that its estimates are in {stated}. "
            f"The setting `unit` is only a label and converts nothing. Remove `unit`{convert}."
        )
    return str(given), f"The unit is {given}, as `unit` says."


def _unit_of_table(source: Source, notices: list[str]) -> tuple[str, str]:
    """Give the unit that the table names, or else the assumed one, with a sentence on which."""
    if source.unit:
        return (
            source.unit,
            f"The unit is {source.unit}, from the table{' and `scale`' * source.is_scaled}.",
        )
    assumed = "tonnes" if source.assumed_unit == DEFAULT_UNIT else source.assumed_unit
    if source.unit_hints and not source.is_scaled:
        notices.append(
            f"{source.origin}: the estimates are taken as {assumed}, but "
            f"{'; '.join(source.unit_hints[:3])}. State their unit in the model's `unit`, as in "
            'unit = "kg" or unit = "t", or in the heading of their column, as in "biomass (kg)".'
        )
    return source.assumed_unit, f"No unit was read from the table, so {assumed} are assumed."
