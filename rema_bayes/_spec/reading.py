"""A model's unit, and the lines that tell its user what was read."""

from typing import Any

from .._base import options as _options
from .._read.table import Source
from .._read.units import DEFAULT_UNIT, conversion, is_count, unit_named
from .surveys import BIOMASS, Survey


def choose_unit(given: Any, source: Source, notices: list[str]) -> tuple[str, str]:
    """The unit of biomass, and a sentence on where that is from."""
    if given is None:
        return _of_table(source, notices)
    named, stated = unit_named(_options.text("unit", given)), unit_named(source.unit) or source.unit
    is_weighed = is_count(stated) and named and not is_count(named)
    if is_weighed and not source.is_scaled:
        notices.append(
            f"unit: is {given!r}, but the biomass table says that it is in {stated}, so that is "
            f"kept. To convert it, set `scale` under biomass to the weight in {given} of one of "
            "that unit."
        )
        return _of_table(source, notices)
    if stated and named and named != stated and not is_weighed:
        factor = conversion(stated, named)
        convert = f", or convert it with scale = {factor:g} under biomass" if factor > 0 else ""
        notices.append(
            f"unit: is {given!r}, but the biomass table says that it is in {stated}, and `unit` "
            f"converts nothing. Remove `unit`{convert}."
        )
    return str(given), f"The unit is {given}, as `unit` says."


def _of_table(source: Source, notices: list[str]) -> tuple[str, str]:
    if source.unit:
        return source.unit, f"The unit is {source.unit}, from the table."
    assumed = "tonnes" if source.assumed_unit == DEFAULT_UNIT else source.assumed_unit
    if source.unit_hints and not source.is_scaled:
        notices.append(
            f"{source.origin}: the estimates are taken as {assumed}, but "
            f"{'; '.join(source.unit_hints[:3])}. Give the model their `unit`, as in unit = "
            '"kg" or unit = "t", or put it in their heading, as in "biomass (kg)".'
        )
    return source.assumed_unit, f"The table names no unit, so {assumed} are assumed."


def what_was_read(survey: Survey, on_unit: str) -> str:
    table, source = survey.table, survey.table.source
    is_biomass = survey.name == BIOMASS
    name = "the biomass survey" if is_biomass else f"the {survey.name} index"
    is_file = source.origin not in ("", "table", BIOMASS, f"index.{survey.name}")
    start = f"Read {name}{f' from {source.origin}' * is_file}"
    sentences = [
        f"{start}: {' '.join(source.reading)}" if source.reading else f"{start}.",
        *source.changes,
    ]
    fitted = f"{len(survey.year)} of {len(table.year)} rows are fitted"
    if is_biomass and len(table.strata) > 1:
        fitted += f", in {len(table.strata)} strata that are added up"
    return " ".join([*sentences, f"{fitted}.", *[on_unit] * is_biomass])
