"""What is done to the estimates once they are read: spelling, `exclude`, `rename` and `scale`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from .._errors import InputError, listed, unknown
from .choosing import Rule, exclude_rows
from .headings import plain
from .sheet import Sheet
from .summing import merged, summed_over
from .table import SCALED, Record, Source, Table, build_table, check_record
from .units import DEFAULT_UNIT, scaled_unit

RESHAPING_KEYS = ("exclude", "rename", "scale")


def reshaped(
    records: list[Record],
    source: Source,
    options: Mapping[str, Any],
    need_cv: bool,
    notices: list[str],
) -> Table:
    """The table, with what was done to it in its source. New doubts are added to `notices`."""
    origin, changes = source.origin, list(source.changes)
    records = _one_spelling(records, options["rename"], origin, notices)
    if options["sum_over"]:
        records = summed_over(records, options["sum_over"], origin, need_cv, notices)
        summed = f"Added up the estimates, and their variances, over {listed(options['sum_over'])}."
        source = source._replace(reading=(*source.reading, summed))
    if names := _new_names(records, options["rename"], origin):
        for record in records:
            check_record(record, need_cv)
        records = merged(records, names, origin, notices)
        for new in dict.fromkeys(names.values()):
            old = [name for name in names if names[name] == new]
            added = ", adding estimates and their variances" if len(old) > 1 else ""
            changes.append(f"Renamed {listed(old)} to {new!r}{added}.")
    unit = source.unit
    if (scale := options.get("scale", 1)) != 1:
        records = [record._replace(value=record.value * scale) for record in records]
        unit = scaled_unit(unit, scale)
        if source.assumed_unit != DEFAULT_UNIT:
            source = source._replace(assumed_unit=scaled_unit(source.assumed_unit, scale))
        between = f", from {source.unit} to {unit}" if unit != source.unit else ""
        changes.append(f"{SCALED} {scale:g}{between}.")
    source = source._replace(notices=(*source.notices, *notices), unit=unit, changes=changes)
    return build_table(records, need_cv).with_source(**source._asdict())


def records_of(table: Table, options: Mapping[str, Any], place: str) -> tuple[list[Record], Source]:
    """A table that is already read, to be reshaped again."""
    if "scale" in options and table.source.is_scaled:
        raise InputError(f"{place}.scale: the table is already scaled. Give `data` again too.")
    source = table.source._replace(origin=table.source.origin or place)
    rows = zip(
        table.stratum, table.year.tolist(), table.value, table.cv, *table.covariates, strict=True
    )
    records = [
        Record(name, year, value, cv, source.origin, (), (*own,))
        for name, year, value, cv, *own in rows
    ]
    return excluded(records, source, options["exclude"])


def excluded(
    records: list[Record], source: Source, rules: Sequence[Rule]
) -> tuple[list[Record], Source]:
    """By stratum and year, where no column of the file holds them."""
    own = {"stratum": source.stratum_heading, "year": source.year_heading}
    rows = [(at, [record.stratum, record.year]) for at, record in enumerate(records)]
    sheet = Sheet(source.origin, [own["stratum"], own["year"]], rows, changes=source.changes)
    sheet = exclude_rows(sheet, rules, own)
    return [records[at] for at, _ in sheet.rows], source._replace(changes=sheet.changes)


def _one_spelling(
    records: list[Record], renamed: Mapping[str, str], origin: str, notices: list[str]
) -> list[Record]:
    """Names that differ only by case or spacing, and share no year, are one stratum."""
    spellings: dict[str, list[Record]] = {}
    for record in records:
        spellings.setdefault(plain(record.stratum), []).append(record)
    usual: dict[str, str] = {}
    for own in spellings.values():
        name, *others = (name for name, _ in Counter(r.stratum for r in own).most_common())
        is_settled = any(other in renamed for other in others) or (
            name in renamed and renamed[name] in others
        )
        if others and not is_settled and len({(r.year, r.parts) for r in own}) == len(own):
            usual |= dict.fromkeys(others, name)
            notices.append(
                f"{origin}: {listed([name, *others])} differ only by case or spacing, and share no "
                f"year, so were read as one stratum, {name!r}. Spell them alike, or give each its "
                "own name with `rename`."
            )
    return [
        record._replace(stratum=usual.get(record.stratum, record.stratum)) for record in records
    ]


def _new_names(records: list[Record], given: Mapping[str, str], origin: str) -> dict[str, str]:
    """For each stratum that is renamed, or that another joins."""
    present = list(dict.fromkeys(record.stratum for record in records))
    names = {}
    for old, new in given.items():
        alike = [old] if old in present else [n for n in present if plain(n) == plain(old)]
        if len(alike) != 1:
            raise unknown(f"{origin}: rename", "stratum", old, present)
        names[alike[0]] = new
    return names | {name: name for name in present if name in names.values() and name not in names}
