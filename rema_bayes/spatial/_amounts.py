"""What the headings of catches, densities and areas say of their units."""

import re
from collections.abc import Mapping

from .._errors import InputError
from .._read import columns
from .._read.finding_units import units_column
from .._read.headings import words
from .._read.sheet import Sheet

# Each unit's spellings, and its size in kg or km².
_WEIGHTS = {
    "kg": ("kgs?|kilograms?", 1),
    "t": ("m?t|tonnes|tons", 1000),
    "g": ("gr?|grams?", 0.001),
    "lb": ("lbs?|pounds", 0.45359237),
}
_AREAS = {
    "km²": ("km_?[2²]|sq_?km|km_?sq", 1),
    "m²": ("m_?[2²]|sq_?m", 1e-6),
    "ha": ("ha|hectares?", 0.01),
    "nmi²": ("nmi?_?[2²]?|sq_?nmi?", 1.852**2),
}
_WANTED = {"catch": "kg", "density": "kg/km²", "area_swept": "km²", "cell_area": "km²"}
_COUNTS = re.compile(
    r"(?<![a-z])(counts?|numbers?|num|no|n|ind|abundance)(?![a-z])|(no|num)p?(km|ha)"
)
_OTHER_EFFORT = {
    "hook",
    "hooks",
    "skates",
    "pots",
    "traps",
    "hr",
    "hour",
    "hours",
    "duration",
    "minutes",
}
_NOT_SUPPORTED = (
    "Counts, and effort in hooks, pots or hours, are not supported: the model needs the weight "
    "caught on a known area."
)


def _units(text: str) -> tuple[str, str]:
    """The weight and the area that it names, either of which may be empty."""
    key = re.sub(r"[^a-z0-9²]+", "_", text.casefold())
    key = re.sub(
        r"(?<![a-z])(kg|g|m?t|lbs?)(?:per|p)?(?=k?m[2²]|ha(?![a-z])|nm)", r"\1_", key
    )  # kgpm2

    def first(units: Mapping[str, tuple[str, float]]) -> str:
        patterns = {
            name: rf"(?<![a-z])({spellings})(?![a-z])" for name, (spellings, _) in units.items()
        }
        return next((name for name, pattern in patterns.items() if re.search(pattern, key)), "")

    return first(_WEIGHTS), first(_AREAS)


def refuse_other_units(sheet: Sheet, column: int, role: str) -> str:
    """Returns what the column was taken as, for the user to see."""
    heading, wanted = sheet.header[column], _WANTED[role]
    start, text = f"{sheet.origin}: column {heading!r}", heading
    is_area = wanted == "km²"
    if not is_area and (at := units_column(sheet, [heading])) is not None:
        text = " ".join([*sorted(set(columns.cells_of(sheet, at)), key="kg".__eq__)[:1], heading])
    weight, area = _units(text)
    is_count = not is_area and not weight and _COUNTS.search(text.casefold())
    if is_count or words(text) & _OTHER_EFFORT:
        raise InputError(f"{start} cannot be the {role}. {_NOT_SUPPORTED}")
    if role == "catch" and area:
        raise InputError(
            f"{start} is a density. Set `columns` {columns.example('density', heading)}."
        )
    weight, area = "" if is_area else weight, "" if role == "catch" else area
    by_area = _AREAS[area or "km²"][1]
    factor = by_area if is_area else _WEIGHTS[weight or "kg"][1] / by_area
    if factor != 1:
        unit = f"{weight or 'kg'}/{area or 'km²'}" if role == "density" else weight or area
        raise InputError(
            f"{start} seems to be in another unit, {unit}. Multiply it by {factor:,.7g} to get "
            f"{wanted}, and put that unit in its name."
        )
    known = "in" if (area if is_area else weight) else "assumed to be"
    return f"{role.replace('_', ' ')} from {heading!r}, {known} {wanted}"


def refuse_without_amounts(sheet: Sheet, has_catch: bool) -> None:
    """With the remedy that the table's own headings point to, if they point to one."""
    start = f"{sheet.origin}: has neither `catch` with `area_swept`, nor `density`."
    for at, heading in enumerate(sheet.header):
        if all(_units(heading)) or (not has_catch and words(heading) & {"density", "cpue"}):
            refuse_other_units(sheet, at, "density")
            raise InputError(
                f"{start} Column {heading!r} looks like a density: if so, set `columns` "
                f"{columns.example('density', heading)}."
            )
    if any(words(heading) & _OTHER_EFFORT for heading in sheet.header) and not any(
        _units(heading)[1] or words(heading) & {"area", "swept"} for heading in sheet.header
    ):
        raise InputError(f"{start} {_NOT_SUPPORTED}")
