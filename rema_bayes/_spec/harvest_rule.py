"""A model's harvest settings: its tier, its rates, and how catch is shared between areas."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, warn
from .._priors.density import quantiles
from .._priors.families import Prior
from .._priors.reading import parse_prior

TIER_5_BUFFER = 0.25
_KEYS = ("natural_mortality", "buffer", "f_ofl", "f_abc", "reference_years", "basis", "abc")


class Rule(NamedTuple):
    """What goes beyond Tier 5, in which the OFL is natural mortality times biomass."""

    f_ofl: float | None = None  # Tier 4 for groundfish, whose F_ABC is held as the buffer
    reference_years: tuple[int, ...] = ()  # Tier 4 for crab and scallops
    basis: Any = None
    abc: float | None = None

    @property
    def tier(self) -> int:
        return 4 if self.f_ofl or self.reference_years else 5


def parse_harvest(given: Any) -> dict[str, Any]:
    """The fields of a `Stock`."""
    options = _options.section("harvest", given, _KEYS)
    mortality, f_ofl = options.get("natural_mortality"), None
    buffer = options.get("buffer", TIER_5_BUFFER)
    if "f_ofl" in options or "f_abc" in options:
        if clash := [key for key in ("buffer", "reference_years") if key in options]:
            raise InputError(f"harvest.{clash[0]}: has no place beside f_ofl and f_abc. Remove it.")
        f_ofl = _options.number("harvest.f_ofl (F35%, such as 0.08)", options.get("f_ofl"), 0, 3)
        f_abc = _options.number("harvest.f_abc (F40%, below f_ofl)", options.get("f_abc"), 0, f_ofl)
        buffer = 1 - f_abc / f_ofl
    rule = Rule(f_ofl, basis=options.get("basis"))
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


def parse_reference_years(place: str, given: Any) -> tuple[int, ...]:
    """From years, and spans such as "1990-1997"."""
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
            f"{place}: is just the two years {first} and {last}. For all from one to the other, "
            f'write "{first}-{last}". For just those two, put each in quotes.'
        )
    return tuple(sorted(years))


def parse_mortality(given: Any) -> float | Prior:
    if isinstance(given, Prior):
        return given
    if isinstance(given, Mapping) or hasattr(given, "log_prob"):
        prior = parse_prior("natural_mortality", given, 0, math.inf)
        if (median := quantiles(prior, np.array([0.5]))[0]) >= 1:
            raise InputError(
                f"natural_mortality: {prior.label} has a median of {median:.3g} a year, so the OFL "
                "would exceed the biomass. A lognormal takes the log of the median: -3.5 for 0.03."
            )
        return prior
    return _options.number("natural_mortality (a rate per year, such as 0.03)", given, 0, 3)


def parse_buffer(given: Any) -> float:
    if given == 0:
        return 0.0
    return _options.number("buffer (0.25 makes max ABC 75% of the OFL)", given, 0, 1)
