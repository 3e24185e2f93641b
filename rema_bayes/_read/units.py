"""Recognising units of weight, number and area in text, and converting between them."""

import functools
import math
import re
from collections.abc import Mapping

from .headings import simplified, words

_TONNES = "t|mt|tonnes?|tons?|metric_ton(?:ne)?s?"
_POUNDS = "lbs?|pounds"
_COUNTS = "numbers?|counts?|fish|individuals|animals|crabs?"
_THOUSAND = "(?:thousands?(?:_of)?|x?_?1_?000s?|000s?|(?:x_?)?(?:10_?[3³]|1e_?0?3))"
_MILLION = "(?:millions?(?:_of)?|x?_?1_?000_?000s?|(?:x_?)?(?:10_?[6⁶]|1e_?0?6))"
_BILLION = "(?:billions?(?:_of)?|(?:x_?)?(?:10_?[9⁹]|1e_?0?9))"
_POUND = 0.45359237e-3


def _times(factor: str, spellings: str) -> str:
    """Make a pattern for a unit's multiple, as in '1000 t', 't x 1000' or VAST's 'number/1000'."""
    return f"{factor}_?(?:{spellings})|(?:{spellings})_(?:in_)?{factor}"


# Each unit's spellings, and its size in tonnes or in fish.
_WEIGHTS = {
    "kt": (f"kt|kmt|kilotonnes|{_times(_THOUSAND, _TONNES)}|{_times(_MILLION, 'kg')}", 1e3),
    "million t": (f"mmt|{_times(_MILLION, _TONNES)}", 1e6),
    "thousand lb": (_times(_THOUSAND, _POUNDS), 1e3 * _POUND),
    "million lb": (f"mlbs?|{_times(_MILLION, _POUNDS)}", 1e6 * _POUND),
    "short tons": ("short_tons?", 2000 * _POUND),
    "t": (f"{_times(_THOUSAND, 'kg')}|{_TONNES}", 1.0),
    "kg": ("kgs?|kilos|kilograms?|kilogrammes?", 1e-3),
    "g": ("gr?|grams?", 1e-6),
    "lb": (_POUNDS, _POUND),
}
_NUMBERS = {
    "billion fish": (_times(_BILLION, _COUNTS), 1e9),
    "million fish": (_times(_MILLION, _COUNTS), 1e6),
    "thousand fish": (_times(_THOUSAND, _COUNTS), 1e3),
    "billions": (_BILLION, 1e9),
    "millions": (_MILLION, 1e6),
    "thousands": (_THOUSAND, 1e3),
    "numbers": (_COUNTS, 1.0),
}
_AREAS = {  # in km²
    "km²": ("km_?[2²]|sq_?km|km_?sq", 1.0),
    "m²": ("m_?[2²]|sq_?m", 1e-6),
    "ha": ("ha|hectares?", 0.01),
    "nmi²": ("nmi?_?[2²]?|sq_?nmi?", 1.852**2),
}
_UNITS = _WEIGHTS | _NUMBERS
_ANY = "|".join(spellings for spellings, _ in _UNITS.values())
_EFFORT = "km2?|m2|nmi?2|ha|tow|haul|set|hr|hour|hooks?"
_AT_THE_END = re.compile(rf"(.+?)_(?:in_)?((?:{_ANY})(?:_?(?:per_)?(?:{_EFFORT}))?)")
_IN_A_SENTENCE = re.compile(
    rf"(?<![a-z0-9])(?!(?:g|{_COUNTS}|x?_?1?_?000)(?![a-z]))({_ANY})(?![a-z0-9])"
)
_CANCELLING = re.compile(r" ?(?:\* ?([\w^]+) ?/ ?\1|/ ?([\w^]+) ?\* ?\2)(?![\w^])")  # kg*km2/km2
_COUNTED = {"abundance", "population", "pop", "number", "numbers", "num", "count", "n", "rpn"}
DEFAULT_UNIT = "t"


def _key(text: str) -> str:
    """Normalise text to the lower-case, underscored form that the patterns of units match."""
    key = re.sub(r"[\W_]+", "_", text.casefold().replace("×", "x")).strip("_").removeprefix("in_")
    return re.sub(r"^(?:numbers?|n|nos?|num|ind)(?:_of_fish|_fish)?(?=_|$)", "numbers", key)


@functools.lru_cache(4096)
def unit_named(text: str) -> str:
    """Give the usual name of the unit that a text spells, or "" if it has none."""
    text = _CANCELLING.sub("", text)
    key, text = _key(text), text.strip(" []()")
    if text == "Mt":  # metric tons to some, and a million of them to others
        return "Mt"
    for name, (spellings, _) in _UNITS.items():
        if re.fullmatch(spellings, key):
            return name
    if joined := re.fullmatch(rf"({_ANY})_?(?:per_)?({_EFFORT})", key):
        return "/".join(joined.groups())
    has_unit = re.search(rf"(?<![a-z])(?:{_TONNES}|{_POUNDS}|kg|kt)(?![a-z])", key)
    return text.replace("_per_", "_").replace("_", "/") if has_unit else ""


def is_unit(text: str) -> bool:
    """Say whether a text is a unit and nothing more. A capital alone is a code, such as R's T."""
    is_short = len(text) < 25 and not re.fullmatch(
        r"[A-Z]|[Nn]o?|NO|[\d,.]+|[Ff]ish|[Cc]rabs?", text
    )
    return is_short and bool(re.fullmatch(rf"(?:{_ANY})(?:_?(?:per_)?(?:{_EFFORT}))?", _key(text)))


def unit_mentioned(text: str) -> str:
    """Find the first unit in a title, a note or a name, or return ""."""
    match = _IN_A_SENTENCE.search(_key(text))
    return unit_named(match[1]) if match else ""


def assumed_unit(heading: str) -> str:
    """Choose a unit for estimates that have none: numbers if the heading says so, or tonnes."""
    heading_words = words(heading)
    return (
        "numbers"
        if heading_words & _COUNTED and not heading_words & {"biomass", "weight"}
        else DEFAULT_UNIT
    )


def is_count(unit: str) -> bool:
    return unit_named(unit) in _NUMBERS


@functools.lru_cache(4096)
def without_unit(heading: str) -> str:
    """Simplify a heading and drop any unit at its end, so that 'Biomass.kg' is 'biomass'."""
    match = _AT_THE_END.fullmatch(simple := simplified(heading))
    return match[1] if match else simple


def in_brackets(text: str) -> list[str]:
    return re.findall(r"[(\[](.*?)[)\]]", text)


def unit_of(heading: str) -> str:
    """Find the unit in a heading's brackets or at its end, or return ""."""
    match = _AT_THE_END.fullmatch(simplified(heading))
    texts = [*in_brackets(heading), *([match[2]] if match else [])]
    return next(filter(None, map(unit_named, texts)), "")


def weight_and_area(text: str) -> tuple[str, str]:
    """Find the units of weight and of area in text such as kg_km2 or kgpm2. Either may be ""."""
    key = re.sub(
        r"(?<![a-z])(kg|g|m?t|lbs?)(?:per|p)?(?=k?m[2²]|ha(?![a-z])|nm)", r"\1_", _key(text)
    )

    def first(units: Mapping[str, tuple[str, float]]) -> str:
        patterns = {name: rf"(?<![a-z])({form})(?![a-z])" for name, (form, _) in units.items()}
        return next((name for name, form in patterns.items() if re.search(form, key)), "")

    return first(_WEIGHTS), first(_AREAS)


def is_density(unit: str) -> bool:
    return bool(re.search(r"/|\bper\b|-[12]\b", unit))


def conversion(unit: str, into: str) -> float:
    """Find the factor from one unit of weight, number or area to another, or NaN if none exists."""
    for units in (_WEIGHTS, _NUMBERS, _AREAS):
        if unit in units and into in units:
            return units[unit][1] / units[into][1]
    return math.nan


def scaled_unit(unit: str, scale: float) -> str:
    """Name the unit that estimates have once they are multiplied by `scale`.

    A factor such as 0.001 changes the unit. One such as 1.2 only corrects the estimates.
    """
    for name in (unit, *_UNITS):
        if math.isclose(conversion(unit, name), scale, rel_tol=2e-3):
            return name
    power = math.log10(scale)
    is_conversion = abs(power) > 2.5 and abs(power - round(power)) < 1e-6
    return f"{1 / scale:g} {unit}" if unit and is_conversion else unit
