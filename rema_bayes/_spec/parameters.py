"""The parameters of a model: their kinds, groups, priors and fixed values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .._base import options as _options
from .._base.errors import InputError, listed, unknown
from .._base.from_r import lost_name
from .._priors.families import Prior
from .._priors.reading import is_prior, parse_prior
from .._read.cells import as_name

SHARED_GROUP = "all"
# Passed as the method for work on the states at given parameters, where priors play no part.
GIVEN_PARAMETERS = "given"
PARAMETER_KEYS = ("by", "prior", "fixed")


class Kind(NamedTuple):
    """The range and defaults of one kind of parameter, such as process error or catchability."""

    low: float
    high: float
    default_by: str
    default_prior: Mapping[str, Any] | None  # None is flat in the logarithm
    start: float
    # The optimiser's limits. Below its floor, a process error leaves too few digits in the Hessian.
    floor: float
    ceiling: float


_USUAL_PROCESS_ERROR = {"lognormal": [math.log(0.2), 1]}
KINDS = {
    "process_error": Kind(0, math.inf, "stratum", _USUAL_PROCESS_ERROR, 0.3, 1e-4, 1e2),
    "process_error_centre": Kind(0, math.inf, "shared", _USUAL_PROCESS_ERROR, 0.3, 1e-4, 1e2),
    "process_error_spread": Kind(0, math.inf, "shared", {"halfnormal": 0.5}, 0.5, 1e-4, 1e2),
    "reversion": Kind(0, 1, "shared", {"beta": [4, 1]}, 0.8, 0, 1),
    "level": Kind(0, math.inf, "stratum", None, 1, 1e-100, 1e100),
    "q_slope": Kind(-math.inf, math.inf, "shared", None, 0, 1e-8, 1e8),
    "q": Kind(0, math.inf, "stratum", None, 1, 1e-100, 1e100),
    "extra_cv": Kind(0, math.inf, "shared", {"halfnormal": 0.5}, 0.2, 1e-6, 1e4),
    "tweedie_power": Kind(1.05, 2, "shared", {"beta": [2, 2]}, 1.6, 1.05, 2),
    "tweedie_cv": Kind(0, math.inf, "stratum", {"lognormal": [math.log(0.5), 1]}, 0.5, 1e-3, 1e3),
}
# An extra CV that is a survey's whole CV needs a higher floor, to keep digits in the Hessian.
WHOLE_CV = KINDS["extra_cv"]._replace(floor=1e-4)
# What stands for a parameter in a survey that does not have it. For other kinds it is 1.
_ABSENT = {"extra_cv": 0.0}


# The names of the kinds in reports and figures.
_TITLES = {
    kind: kind.replace("_", " ").capitalize()
    for kind in (*KINDS, "range", "anisotropy_ratio", "anisotropy_skew")
} | {
    "q": "Catchability",
    "q_slope": "Effect on catchability",
    "extra_cv": "Extra CV",
    "tweedie_cv": "Tweedie CV",
    "catch_cv": "CV of a catch",
    "spatial_sd": "Spatial SD",
    "spatiotemporal_sd": "Spatiotemporal SD",
    "temporal_sd": "Temporal SD",
}


def title_of(kind: str) -> str:
    """Name a kind of parameter for a report or figure. A name that a user chose stays as it is."""
    return _TITLES.get(kind, kind)


def absent_value(kind: str) -> float:
    """Give the value that stands for a kind of parameter in a survey that does not have it."""
    return _ABSENT.get(kind, 1.0)


@dataclass(frozen=True)
class Parameter:
    """One number that a model estimates or fixes, with the group of strata that it applies to."""

    kind: str
    survey: str
    group: str
    strata: tuple[str, ...]
    limits: Kind = field(compare=False)
    prior: Prior | None = None  # the user's own
    fixed: float | None = None
    site_shape: tuple[int, ...] | None = None  # if it is an element of a user's program's site
    is_pooled: bool = False  # if so, process_error_centre and _spread set its prior
    years: range = range(10_000)  # those in which it applies
    is_whole_cv: bool = False  # true for the extra CV of a survey that states no CVs

    @property
    def label(self) -> str:
        """The name that messages use, such as "q of longline (WGOA)"."""
        survey = f" of {self.survey}" if self.survey else ""
        return self.kind + survey + ("" if self.group == SHARED_GROUP else f" ({self.group})")

    @property
    def kind_title(self) -> str:
        return "CV" if self.is_whole_cv else title_of(self.kind)

    @property
    def title(self) -> str:
        """The name that reports and figures use, such as "Catchability of longline (WGOA)"."""
        return self.kind_title + self.label.removeprefix(self.kind)

    def prior_under(self, method: str) -> Prior | None:
        """Find the prior that a method of fitting uses: the user's, or else any default.

        Only "map" and "nuts" use defaults. None means that the prior is flat, is set by pooling, or
        plays no part because the parameters are given.
        """
        kind = self.limits
        if method == GIVEN_PARAMETERS or self.is_pooled:
            return None
        if self.prior or method not in ("map", "nuts") or kind.default_prior is None:
            return self.prior
        return parse_prior(self.kind, kind.default_prior, kind.low, kind.high)

    def usable_prior(self, method: str) -> Prior | None:
        """Find the prior that a method uses, and refuse one that was lost when a fit was saved."""
        prior = self.prior_under(method)
        if prior and not prior.is_usable:
            raise InputError(
                f"{self.label}: its prior, {prior.label}, is a Python class of your own, which a "
                "saved fit cannot hold. Give the prior again with model.replace(...) before "
                "refitting."
            )
        return prior


def parse_parameters(
    place: str,
    kind: str,
    survey: str,
    options: Mapping[str, Any],
    area_of: Mapping[str, str | None],
    limits: Kind | None = None,
) -> list[Parameter]:
    """Make the parameters of one kind from their options, one for each group of strata.

    Parameters
    ----------
    place
        The setting's name, with which any message starts.
    kind
        A key of `KINDS`, or any name if `limits` is given.
    survey
        The name of the survey that they belong to, or "" for none.
    options
        Any of `by`, `prior` and `fixed`.
    area_of
        The area of each stratum to be grouped, or None for one that covers several areas.
    limits
        The range and defaults to use in place of those in `KINDS`.
    """
    limits = limits or KINDS[kind]
    groups = _groups(f"{place}.by", options.get("by", limits.default_by), area_of)
    prior, fixed = options.get("prior"), options.get("fixed")
    is_for_all = isinstance(fixed, int | float) and len(groups) > 1
    if is_for_all and (name := lost_name("fixed")) in groups:
        raise InputError(
            f"{place}.fixed: a vector loses its names on the way from R, so this would fix every "
            f'group. To fix only {name!r}, write fixed = list("{name}" = {fixed:g}). To fix every '
            "group, give the number without a name."
        )
    priors = by_group(f"{place}.prior", prior, is_prior(prior), groups)
    values = by_group(f"{place}.fixed", fixed, not isinstance(fixed, Mapping), groups)
    parsed = {
        id(given): parse_prior(f"{place}.prior", given, limits.low, limits.high)
        for given in {id(given): given for given in priors.values()}.values()
    }
    parameters = []
    for group, strata in groups.items():
        of_group, value = parsed.get(id(priors.get(group))), values.get(group)
        # An extra CV of zero is a model with none; the other limits have no density.
        if value is not None and not (kind == "extra_cv" and value == 0 and value is not False):
            value = _options.number(f"{place}.fixed", value, limits.low, limits.high)
        parameters.append(Parameter(kind, survey, group, strata, limits, of_group, value))
    return parameters


def parameter_options(
    place: str, given: Any, keys: Sequence[str] = PARAMETER_KEYS
) -> dict[str, Any]:
    """Check the keys of a parameter's options. `true` asks for the parameter with its defaults."""
    refuse_bare_value(place, given, keys)
    return _options.section(place, None if given is True else given, keys)


def refuse_bare_value(place: str, given: Any, keys: Sequence[str]) -> None:
    """Refuse a number or a way of grouping that is given without its key, `fixed` or `by`."""
    key = place.rpartition(".")[2]
    if "by" in keys and isinstance(given, str) and given in ("shared", "stratum", "area"):
        raise InputError(f'{place}: write this as {key} = {{ by = "{given}" }}.')
    if type(given) in (int, float):
        raise InputError(
            f"{place}: a plain number is not accepted here. To fix this parameter at {given}, "
            f"write {key} = {{ fixed = {given} }}. To estimate it, write {key} = "
            + ('{ by = "shared" }.' if "by" in keys else "true.")
        )


def by_group(place: str, given: Any, for_all: bool, groups: Mapping[str, Any]) -> dict[str, Any]:
    """Give an option's value for each group that has one.

    If `for_all` is true, `given` is one value for every group. Otherwise it is a table by group.
    """
    if given is None:
        return {}
    if for_all:
        return dict.fromkeys(groups, given)
    named = {as_name(name): value for name, value in _options.section(place, given).items()}
    for name in named:
        if name not in groups:
            raise unknown(place, "group", name, groups)
    return named


def _groups(place: str, by: Any, area_of: Mapping[str, str | None]) -> dict[str, tuple[str, ...]]:
    """Find the strata in each group, from the option `by`."""
    areas: dict[str, list[str]] = {}
    for stratum, area in area_of.items():
        if area is not None:
            areas.setdefault(area, []).append(stratum)
    if isinstance(by, Mapping):
        return partition(place, by, list(area_of), areas)
    by = _options.choice(place, by, ("stratum", "area", "shared"))
    if by == "shared":
        return {SHARED_GROUP: tuple(area_of)}
    if by == "stratum":
        return {stratum: (stratum,) for stratum in area_of}
    if spanning := [stratum for stratum, area in area_of.items() if area is None]:
        raise InputError(
            f"{place}: {listed(spanning)} cover more than one area, so they cannot be grouped by "
            f'area. Set {place} to "stratum" or "shared", or name your own groups.'
        )
    return {area: tuple(strata) for area, strata in areas.items()}


def resolve_names(
    place: str, names: Any, strata: Sequence[str], areas: Mapping[str, Sequence[str]]
) -> list[str]:
    """List the strata that some names of strata and areas stand for, each once."""
    members: list[str] = []
    for name in map(as_name, _options.one_or_more(place, names)):
        if name in strata and list(areas.get(name, [name])) != [name]:
            raise InputError(
                f"{place}: {name!r} is both a stratum and an area of {listed(areas[name])}. "
                "Give the area another name."
            )
        if name not in strata and name not in areas:
            raise unknown(place, "stratum or area" if areas else "stratum", name, [*strata, *areas])
        members += areas.get(name, [name])
    return list(dict.fromkeys(members))


def partition(
    place: str, given: Mapping[str, Any], strata: Sequence[str], areas: Mapping[str, Sequence[str]]
) -> dict[str, tuple[str, ...]]:
    """Find the strata of each named group, and check that every stratum is in exactly one."""
    groups = {
        as_name(label): tuple(resolve_names(f"{place}.{label}", names, strata, areas))
        for label, names in given.items()
    }
    owner: dict[str, str] = {}
    for label, members in groups.items():
        for stratum in members:
            if owner.setdefault(stratum, label) != label:
                raise InputError(
                    f"{place}: the stratum {stratum!r} is in both {owner[stratum]!r} and "
                    f"{label!r}. A stratum can be in only one of them, so remove it from the "
                    "other."
                )
    if left := [stratum for stratum in strata if stratum not in owner]:
        raise InputError(
            f"{place}: every stratum must be listed, but {listed(left)} "
            f"{'is' if len(left) == 1 else 'are'} missing. If a missing stratum belongs in one of "
            f"{listed(groups)}, add it there. Otherwise list it under a name of its own."
        )
    return groups


WALK_KEYS = (*PARAMETER_KEYS, "weight", "pooled")
_ONE_VALUE = ("prior", "fixed")


def walk_parameters(
    walk: Mapping[str, Any], reversion: Any, area_of: Mapping[str, str]
) -> list[Parameter]:
    """Make the random walk's parameters: process errors, and any reversion and its levels.

    `walk` and `reversion` are the settings `process_error` and `reversion`.
    """
    parameters = _process_errors(walk, area_of)
    if reversion is None or reversion is False:
        return parameters
    options = parameter_options("reversion", reversion, (*PARAMETER_KEYS, "level"))
    level = parameter_options("reversion.level", options.get("level"), _ONE_VALUE)
    return [
        *parameters,
        *parse_parameters("reversion", "reversion", "", options, area_of),
        *parse_parameters("reversion.level", "level", "", level, area_of),
    ]


def _process_errors(walk: Mapping[str, Any], area_of: Mapping[str, str]) -> list[Parameter]:
    """Make the process errors, and if they are pooled, the centre and spread of the pool.

    When they are pooled, the prior that the user gave is the centre's.
    """
    errors = parse_parameters("process_error", "process_error", "", walk, area_of)
    if (pooled := walk.get("pooled", False)) is False:
        return errors
    place = "process_error.pooled"
    if not is_prior(walk.get("prior")):
        raise InputError(
            f"{place}: pooled process errors share one prior, which is for the value that they "
            "scatter about. Under [process_error], give one `prior` and not one for each group."
        )
    if all(p.fixed is not None for p in errors) or len(errors) == 1 < len(area_of):
        raise InputError(
            f"{place}: has no effect when there is one shared process error, or when all are "
            'fixed. Under [process_error], either remove `pooled`, or set by = "stratum" with no '
            "`fixed`."
        )
    spread = parameter_options(place, pooled, _ONE_VALUE)
    pooling = [
        *parse_parameters(place, "process_error_centre", "", {"prior": walk.get("prior")}, area_of),
        *parse_parameters(place, "process_error_spread", "", spread, area_of),
    ]
    # Pooling is itself a prior, which mle must not leave out.
    return [
        *(replace(p, prior=None, is_pooled=p.fixed is None) for p in errors),
        *(replace(p, prior=p.prior_under("nuts")) for p in pooling),
    ]
