"""Reading tables in which a column labels each row as an estimate or as its uncertainty."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._base.errors import listed
from . import columns, headings
from .headings import UNCERTAINTY, VALUE, in_percent, simplified
from .sheet import Sheet
from .uncertainty import names_a_spread
from .units import unit_of, without_unit

_USUAL = {"mean", *(name for tier in VALUE for name in tier)}


def with_spread_in_a_column(sheet: Sheet, named: Mapping[str, Any]) -> Sheet:
    """Move uncertainties that have rows of their own into a column beside their estimates.

    A sheet of any other kind is returned as it is.
    """
    values = (
        columns.columns_called(sheet, named["value"])
        if "value" in named
        else columns.matching(sheet, VALUE[0])
    )
    spreads = (at for names in UNCERTAINTY.values() for at in columns.matching(sheet, names))
    is_named = named.keys() & {*UNCERTAINTY, *headings.BOUNDS}
    if len(values) != 1 or is_named or not all(columns.holds_text(sheet, at) for at in spreads):
        return sheet
    others = (at for at in range(len(sheet.header)) if at not in values)
    return next(filter(None, (_paired(sheet, at, values[0]) for at in others)), sheet)


def _paired(sheet: Sheet, column: int, value: int) -> Sheet | None:
    """Pair each row of uncertainty with its estimate by the labels in `column`, or return None."""
    labels = columns.cells_of(sheet, column)
    owners = _owners(list(dict.fromkeys(labels)))
    if len(kinds := {heading for _, heading in owners.values()}) != 1:
        return None
    of_spread = [row for row, label in enumerate(labels) if label in owners]
    kept = [row for row, label in enumerate(labels) if label not in owners]
    # An ID, a note or a unit differs between an estimate's two rows, so cannot pair them.
    shared = [
        cells
        for at, cells in enumerate(sheet.texts)
        if at != value and {cells[row] for row in of_spread} <= {cells[row] for row in kept}
    ]
    keys = list(zip((owners.get(label, [label])[0] for label in labels), *shared, strict=True))
    spreads = {keys[row]: sheet.rows[row][1][value] for row in of_spread}
    if len(spreads) < len(of_spread) or spreads.keys() - {keys[row] for row in kept}:
        return None
    rows = [(sheet.rows[row][0], [*sheet.rows[row][1], spreads.get(keys[row])]) for row in kept]
    said = (
        f"The rows where {sheet.header[column]} is {listed(owners)} gave the uncertainty of the "
        "estimates."
    )
    return replace(sheet, header=[*sheet.header, *kinds], rows=rows, reading=(*sheet.reading, said))


def _owners(labels: list[str]) -> dict[str, tuple[str, str]]:
    """Map each label such as 'Biomass SE' to its estimates' label and a heading for its column."""
    spreads = list(filter(names_a_spread, labels))
    estimates = {without_unit(label): label for label in labels if spreads and label not in spreads}
    owner_by_label: dict[str, tuple[str, str]] = {}
    for label in sorted(spreads, key=lambda label: -len(simplified(label))):
        # A bare 'SE' belongs to the one kind of estimate that has no spread of its own.
        taken = {owner for owner, _ in owner_by_label.values()}
        free = [each for stem, each in estimates.items() if stem in _USUAL and each not in taken]
        stems = estimates | ({"": free[0]} if len(free) == 1 else {})
        for kind, names in UNCERTAINTY.items():
            for stem, owner in stems.items():
                forms = {form.strip("_") for n in names for form in (f"{stem}_{n}", f"{n}_{stem}")}
                if without_unit(label) in forms and unit_of(label) in ("", unit_of(owner)):
                    owner_by_label[label] = owner, kind + " (%)" * in_percent(label, None)
    return owner_by_label
