"""A model's harvest settings: its tier, its rates, and how catch is shared between areas."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, unknown, warn
from .._priors.density import quantiles
from .._priors.families import Prior
from .._priors.reading import parse_prior
from .._read.catches import Catches, read_catches
from .._read.cells import as_name

TIER_5_BUFFER = 0.25
_KEYS = (
    "natural_mortality", "buffer", "f_ofl", "f_abc", "reference_years", "season", "basis", "split",
    "abc", "catch",
)  # fmt: skip


class Season(NamedTuple):
    """The timing of the survey, fishery and mating in a crab's year, and the loss to discards."""

    to_fishery: float  # years from the survey
    to_mating: float  # years from the fishery
    discards: float = 0.0  # the share of biomass that discards kill


class Rule(NamedTuple):
    """The harvest settings other than natural mortality and the buffer.

    Those two are all that plain Tier 5 needs, in which the OFL is natural mortality times biomass.
    """

    f_ofl: float | None = None  # Tier 4 for groundfish; F_ABC is held as the stock's buffer
    reference_years: tuple[int, ...] = ()  # Tier 4 for crab
    basis: Any = None
    abc: float | None = None
    season: Season | None = None
    split: Any = None
    catches: Catches | None = None

    @property
    def reading(self) -> list[str]:
        """The description of how the table of catches was read, in a list that may be empty."""
        return [self.catches.source.reading] if self.catches else []

    @property
    def tier(self) -> int:
        return 4 if self.f_ofl or self.reference_years else 5


def with_catches_read(settings: Mapping[str, Any], folder: Path | None = None) -> dict[str, Any]:
    """Give the settings with any `harvest.catch` read. A file's name is relative to `folder`."""
    harvest = settings.get("harvest")
    if not isinstance(harvest, Mapping) or harvest.get("catch") is None:
        return dict(settings)
    catches = read_catches("harvest.catch", harvest["catch"], folder)
    return {**settings, "harvest": {**harvest, "catch": catches}}


def warn_of_dropped_catch_options(before: Any, after: Any) -> None:
    """Warn if a new table of catches is given without the reading options of the earlier one.

    `before` is the setting `harvest` of a model, and `after` is that of a change to it.
    """
    old, new = (
        each.get("catch") if isinstance(each, Mapping) else None for each in (before, after)
    )
    if isinstance(old, Catches) and new is not None and not isinstance(new, Catches):
        kept = new if isinstance(new, Mapping) else ()
        if lost := [f"`{key}`" for key in old.source.options if key not in kept]:
            warn(
                f"harvest.catch: the new table is read without the earlier {' and '.join(lost)}. "
                "To keep an option, give it again beside `data` in harvest.catch. To confirm that "
                "it is not wanted, give it there as None."
            )


def meant_harvest_key(key: str) -> str | None:
    """Find the harvest setting that a key names or is short for, or None if there is none."""
    meant = "natural_mortality" if key in ("M", "m") else key
    return meant if meant in _KEYS else None


def refuse_stray_harvest_keys(place: str, given: Mapping[str, Any]) -> None:
    """Refuse a harvest setting that was put among a model's or a complex's own keys."""
    for key in given:
        if meant := meant_harvest_key(key):
            # A file cannot have both a dotted key and a section of the same name.
            in_a_file = (
                f"move it to the other harvest settings, as `{meant}`"
                if "harvest" in given
                else f"write harvest.{meant} in its place"
            )
            raise InputError(
                f"{place}: unknown key {key!r}, which belongs to the harvest rule. In a model "
                f'file, {in_a_file}. In a call, write harvest={{"{meant}": ...}}.'
            )


def parse_harvest(given: Any, unit: str | None) -> dict[str, Any]:
    """Check the setting `harvest`, and return the fields of a `Stock` that it sets.

    `unit` is that of biomass, which any catches must share. It is None for a relative index.
    """
    options = _options.section("harvest", given, _KEYS)
    mortality, f_ofl = options.get("natural_mortality"), None
    buffer = options.get("buffer", TIER_5_BUFFER)
    if "f_ofl" in options or "f_abc" in options:
        if clash := [key for key in ("buffer", "reference_years") if key in options]:
            raise InputError(
                f"harvest.{clash[0]}: cannot be used together with f_ofl and f_abc, which already "
                f"set the OFL and the maximum ABC. Under [harvest], remove either `{clash[0]}` or "
                "those two rates."
            )
        f_ofl = _options.number("harvest.f_ofl (F35%, such as 0.08)", options.get("f_ofl"), 0, 3)
        f_abc = _options.number("harvest.f_abc (F40%, below f_ofl)", options.get("f_abc"), 0, f_ofl)
        buffer = 1 - f_abc / f_ofl
    rule = Rule(
        f_ofl, basis=options.get("basis"), split=options.get("split"), catches=options.get("catch")
    )
    if rule.catches and unit:
        rule.catches.require_unit("harvest.catch", unit)
    if "season" in options:
        rule = rule._replace(season=_parse_season(options))
    if "reference_years" in options:
        years = parse_reference_years("harvest.reference_years", options["reference_years"])
        rule = rule._replace(reference_years=years)
    if "abc" in options:
        rule = rule._replace(abc=_options.number("harvest.abc (a catch)", options["abc"], above=0))
    return {
        "natural_mortality": None if mortality is None else parse_mortality(mortality),
        "buffer": parse_buffer(buffer),
        "rule": rule,
    }


def _parse_season(harvest: Mapping[str, Any]) -> Season:
    if lacking := [key for key in ("reference_years", "natural_mortality") if key not in harvest]:
        raise InputError(
            "harvest.season: a season is used only in the Tier 4 rule for crab, which needs "
            f"{lacking[0]} too. Under [harvest], add `{lacking[0]}` or remove `season`."
        )
    given = {"discards": 0} | _options.section("harvest.season", harvest["season"], Season._fields)

    def fraction(key: str, meaning: str, most: float) -> float:
        if given.get(key) == 0:
            return 0.0
        return _options.number(f"harvest.season.{key} ({meaning})", given.get(key), 0, most)

    return Season(
        fraction(
            "to_fishery",
            "the time from the survey to the fishery, in years, so 0.25 for three months",
            1,
        ),
        fraction("to_mating", "the time from the fishery to mating, in years", 1),
        fraction("discards", "the share of biomass that discards kill, such as 0.001", 0.5),
    )


def parse_split(split: Any, areas: Sequence[str]) -> dict[str, dict[str, float]]:
    """Find the parts into which each area is split, with their fractions.

    An area that is not split is its own only part.
    """
    given = {as_name(area): parts for area, parts in _options.section("split", split).items()}
    for area in given:
        if area not in areas:
            raise unknown("split", "area", area, areas)
    fractions_by_area = {}
    for area in areas:
        parts = _options.section(f"split.{area}", given.get(area, {area: 1.0}))
        parts = {n: _options.number(f"split.{area}.{n}", f, 0, 1 + 1e-9) for n, f in parts.items()}
        if not math.isclose(total := sum(parts.values()), 1, abs_tol=1e-6):
            raise InputError(
                f"split.{area}: the fractions of this area's parts add up to {total:g}. Make them "
                "add up to 1."
            )
        fractions_by_area[area] = {name: fraction / total for name, fraction in parts.items()}
    names = [*(name for parts in fractions_by_area.values() for name in parts), "total"]
    if given and len(set(names)) < len(names):
        raise InputError(
            f"split: the rows of the advice would be {listed(names)}, in which a name is repeated. "
            "Give each part a name that no other part or area has, and that is not 'total'."
        )
    return fractions_by_area


def parse_reference_years(place: str, given: Any) -> tuple[int, ...]:
    """Read years, and spans such as "1990-1997", as a sorted tuple of years."""
    items, years = _options.one_or_more(place, given), set[int]()
    for item in items:
        span = re.fullmatch(r"(\d{4})(?:\s*(?:[-–:]|to)\s*(\d{4}))?", str(item).strip())
        if span and int(span[2] or span[1]) >= int(span[1]):
            years.update(range(int(span[1]), int(span[2] or span[1]) + 1))
        else:
            years.add(
                _options.whole(f'{place} (years, or spans such as "1990-1997")', item, 0, 9999)
            )
    first, last = min(years), max(years)
    if len(years) == 2 < last - first and not any(isinstance(item, str) for item in items):
        warn(
            f"{place}: this means just the two years {first} and {last}, and not the years between "
            f'them. For the whole period, write "{first}-{last}". To confirm that you mean only '
            "those two years, put each in quotes."
        )
    return tuple(sorted(years))


def parse_mortality(given: Any) -> float | Prior:
    """Check natural mortality, which is a rate per year or a distribution of that rate."""
    if isinstance(given, Prior):
        return given
    if isinstance(given, Mapping) or hasattr(given, "log_prob"):
        prior = parse_prior("natural_mortality", given, 0, math.inf)
        if (median := quantiles(prior, np.array([0.5]))[0]) >= 1:
            raise InputError(
                f"natural_mortality: the prior {prior.label} has a median of {median:.3g} a year, "
                "so the OFL would exceed the biomass. Check the prior's numbers. The first number "
                "of a lognormal is the log of the median, so write -3.5 for a median of 0.03 a "
                "year."
            )
        return prior
    return _options.number("natural_mortality (a rate per year, such as 0.03)", given, 0, 3)


def parse_buffer(given: Any) -> float:
    if given == 0:
        return 0.0
    return _options.number("buffer (0.25 makes max ABC 75% of the OFL)", given, 0, 1)
