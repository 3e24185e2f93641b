"""The headings under which people, and other programs, write each role."""

import functools
import re
from collections.abc import Sequence

# For each role, tiers of usual names. A later tier counts only when no earlier name is present.
Usual = Sequence[Sequence[str]]

YEAR: Usual = (("year", "survey_year", "yr", "years", "yrs"), ("time",))
STRATUM: Usual = (
    ("stratum", "strata", "stratum_name", "strata_name"),
    ("area", "region", "subregion", "subarea", "district", "area_name", "regulatory_area_name",
     "regulatory_area", "management_area", "council_sablefish_management_area"),
    ("survey",),
)  # fmt: skip
VALUE: Usual = (
    ("biomass", "stratum_biomass", "area_biomass", "biomass_t", "biomass_mt", "biomass_tonnes",
     "biomass_kg", "biom", "total_biomass", "estimate", "value", "rpw", "cpue", "rpn"),
    ("est", "index", "abundance"),
    ("obs",),
)  # fmt: skip
# Where several agree, the first is used.
UNCERTAINTY = {
    "cv": ("cv", "c_v", "cv_percent", "cv_pct", "percent_cv", "coefficient_of_variation"),
    "log_sd": ("log_sd", "sd_log", "se_log", "log_se", "sdlog", "selog", "logsd", "logse", "se_ln",
               "sd_ln", "selogb", "std_error_for_ln", "std_error_for_ln_estimate"),
    "se": ("se", "s_e", "sd", "std_error", "stderr", "standard_error"),
    "variance": ("var", "variance", "varbio"),
}  # fmt: skip
NATURAL_SE = ("se_natural", "std_error_for_estimate")  # sdmTMB's and VAST's
RELATIVE_SE = ("re", "rse", "relative_error")  # a CV, where the table has no other spread
LOG_VALUE = ("log_est", "log_estimate")
CAUTION, BETWEEN_CAUTIONS = ("caution",), " | "
INDEX = ("cpue", "rpw", "rpn", "index", "abundance")
COUNTS = {
    "hauls": ("hauls", "haul_count", "haulcount", "n_haul", "n_hauls"),
    "hauls_with_catch": ("hauls_with_catch", "catch_count", "catcount", "n_weight"),
}
BOUNDS = {
    "lower": {"lwr", "lower", "lowerci", "low", "lo", "lci", "lcl", "lb", "l", "min"},
    "upper": {"upr", "upper", "upperci", "high", "hi", "uci", "ucl", "ub", "u", "max"},
}
ROLES = ("stratum", "year", "value", *UNCERTAINTY, *BOUNDS, *COUNTS)

_BESIDE_A_BOUND = {"ci", "cl", "conf", "bound", "limit", "biomass", "est", "estimate", "index"}
_TOTAL_WORDS = {"total", "totals", "subtotal", "overall", "whole", "entire", "coastwide", "sum"}
_WHOLE_NAMES = re.compile(
    r"(all|both|combined|(grand_)?totals?|overall|sum)"
    r"(_(areas?|strata|regions|depths|sizes|species|sexes))?"
)
_SPECIES = ("species", "common_name", "scientific_name", "stock", "sex", "category")


@functools.lru_cache(4096)  # each heading is tried for many roles
def simplified(name: str) -> str:
    """Reduce a heading to lower-case words joined by underscores, without bracketed text.

    So 'Biomass (t)', 'BIOMASS' and R's 'Biomass.' are one name. A bracket that starts with log or
    ln is kept, since 'SE (log)' is not 'SE'.
    """
    name = re.sub(r"\((?!log|ln\b).*?\)|\[(?!log|ln\b).*?\]", "", name.casefold())
    return re.sub(r"[\W_]+", "_", name).strip("_")


def words(name: str) -> set[str]:
    """Split a name into its lower-case words, without digits or punctuation."""
    return set(re.findall(r"[^\W\d_]+", name.casefold()))


def plain(name: str) -> str:
    """Remove a name's case and spacing, so that its spellings can be compared."""
    return "".join(name.casefold().split())


def bound(heading: str, of: str = "") -> str | None:
    """Say which end of an interval a heading names: "lower", "upper" or None.

    Examples are 'lwr' and 'upper_95'. The words of `of`, the estimates' heading, are ignored, so
    'low_SSB' is a bound of 'SSB'.
    """
    own_words = words(simplified(heading)) - _BESIDE_A_BOUND - words(of)
    return next(
        (end for end, names in BOUNDS.items() if len(own_words) == 1 and own_words <= names), None
    )


def is_log_sd(heading: str) -> bool:
    heading_words = words(heading)
    has_both = bool(
        heading_words & {"log", "ln"} and heading_words & {"se", "sd", "error", "stderr"}
    )
    return has_both or simplified(heading) in UNCERTAINTY["log_sd"]


def is_species(heading: str) -> bool:
    """Say whether a heading names a species, stock, sex or other category of animal."""
    return any(word in simplified(heading) for word in _SPECIES)


def is_whole_name(name: str) -> bool:
    """Say whether a name means everything, as 'Total' does. 'Total GOA' may leave areas out."""
    return bool(_WHOLE_NAMES.fullmatch(simplified(name)))


def is_total_name(name: str) -> bool:
    """Say whether a name suggests a sum of any kind, as 'Total GOA' and 'Gulf-wide' do."""
    is_wide = re.fullmatch(r"[a-z]+_?wide", simplified(name))
    return bool(words(name) & _TOTAL_WORDS or is_whole_name(name) or is_wide)


def in_percent(heading: str, cv_unit: str | None) -> bool:
    """Say whether a column is in percent, by `cv_unit` if that is set, or else by its heading."""
    marked = any(mark in heading.casefold() for mark in ("%", "percent", "pct"))
    return marked if cv_unit is None else cv_unit == "percent"
