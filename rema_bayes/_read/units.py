"""The unit of a table's estimates, as its headings give it."""

import math
import re

from .headings import simplified

_TONNES = "t|mt|tonnes?|tons?|metric_ton(?:ne)?s?"
_POUNDS = "lbs?|pounds"
_THOUSAND = "(?:thousands?(?:_of)?|x?_?1_?000s?|000s?|(?:x_?)?10_?[3³])"
_MILLION = "millions?(?:_of)?"
_POUND = 0.45359237e-3
# Each unit's spellings, and its weight in tonnes. Those that end in another's name come first.
_UNITS = {
    "kt": (f"kt|kmt|kilotonnes|{_THOUSAND}_?(?:{_TONNES})|(?:{_TONNES})_{_THOUSAND}", 1e3),
    "million t": (f"mmt|{_MILLION}_(?:{_TONNES})", 1e6),
    "thousand lb": (f"{_THOUSAND}_?(?:{_POUNDS})", 1e3 * _POUND),
    "million lb": (f"mlbs?|{_MILLION}_(?:{_POUNDS})", 1e6 * _POUND),
    "short tons": ("short_tons?", 2000 * _POUND),
    "t": (f"{_THOUSAND}_?kg|{_TONNES}", 1.0),
    "kg": ("kgs?|kilos|kilograms?|kilogrammes?", 1e-3),
    "g": ("g|grams?", 1e-6),
    "lb": (_POUNDS, _POUND),
    "thousands": (_THOUSAND, math.nan),
    "millions": (_MILLION, math.nan),
    "numbers": ("numbers?|count|fish|individuals", math.nan),
}
_ANY = "|".join(spellings for spellings, _ in _UNITS.values())
_AT_THE_END = re.compile(rf"(.+?)_(?:in_)?((?:{_ANY})(?:_(?:per_)?(?:km2?|ha|tow|haul|hr|hour))?)")
DEFAULT_UNIT = "t"


def unit_named(text: str) -> str:
    """The usual name of a unit, or nothing if the text has none."""
    key = re.sub(r"[\W_]+", "_", text.casefold().replace("×", "x")).strip("_").removeprefix("in_")
    if text.strip(" []()") == "Mt":  # metric tons to some, and a million of them to others
        return "Mt"
    for name, (spellings, _) in _UNITS.items():
        if re.fullmatch(spellings, key):
            return name
    has_unit = re.search(rf"(?<![a-z])(?:{_TONNES}|{_POUNDS}|kg|kt)(?![a-z])", key)
    return text.strip(" []()").replace("_per_", "_").replace("_", "/") if has_unit else ""


def without_unit(heading: str) -> str:
    """As `simplified`, and 'Biomass.kg' is 'biomass' too."""
    match = _AT_THE_END.fullmatch(simple := simplified(heading))
    return match[1] if match else simple


def unit_of(heading: str) -> str:
    match = _AT_THE_END.fullmatch(simplified(heading))
    texts = [*re.findall(r"[(\[](.*?)[)\]]", heading), *([match[2]] if match else [])]
    return next(filter(None, map(unit_named, texts)), "")


def is_density(unit: str) -> bool:
    return bool(re.search(r"/|\bper\b|-[12]\b", unit))


def conversion(unit: str, into: str) -> float:
    """The factor from one unit of weight to another, or NaN."""
    first, second = (_UNITS.get(name, ("", math.nan))[1] for name in (unit, into))
    return first / second


def scaled_unit(unit: str, scale: float) -> str:
    """A factor such as 0.001 changes the unit. One such as 1.2 corrects the estimates."""
    for name in _UNITS:
        if math.isclose(conversion(unit, name), scale, rel_tol=2e-3):
            return name
    power = math.log10(scale)
    is_conversion = abs(power) > 2.5 and abs(power - round(power)) < 1e-6
    return f"{1 / scale:g} {unit}" if unit and is_conversion else unit
