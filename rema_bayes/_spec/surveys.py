"""One survey of a model: its options, the strata that it covers, and the rows that are fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _options
from .._errors import InputError, listed, unknown
from .._read.cells import as_name
from .._read.options import READING_KEYS
from .._read.table import Table
from .catchability import catchabilities, covariates_of
from .parameters import Parameter, parameter_options, parse_parameters, resolve_names

BIOMASS = "biomass"
BIOMASS_KEYS = (
    "data", "likelihood", "dispersion", "zeros", "zero_value", "zero_cv", "weight",
    "extra_cv", "tweedie_power", "tweedie_cv", *READING_KEYS,
)  # fmt: skip
LIKELIHOODS = ("lognormal", "student_t", "tweedie")
INDEX_KEYS = (*BIOMASS_KEYS, "q", "covers", "summable")


@dataclass(frozen=True, eq=False)
class Survey:
    name: str
    likelihood: str
    estimates_dispersion: bool
    zeros: str  # "missing", "constant" or "kept"
    weight: float
    summable: bool
    covers: dict[str, tuple[str, ...]]  # its strata, each with the biomass strata that it sums
    parameters: list[Parameter]
    table: Table  # as it was read
    # The rows that are fitted, by year and then stratum, with zeros as the likelihood sees them.
    source_row: np.ndarray
    stratum: np.ndarray  # positions in `covers`
    year: np.ndarray
    value: np.ndarray
    cv: np.ndarray
    covariates: dict[str, np.ndarray]  # of log q

    @property
    def stratum_names(self) -> list[str]:
        names = list(self.covers)
        return [names[at] for at in self.stratum]

    @property
    def is_costly(self) -> bool:
        """Whether its likelihood takes many times a lognormal's work for each row."""
        return self.likelihood == "tweedie"

    @property
    def has_changing_q(self) -> bool:
        return bool(self.covariates) or any(p.years.start for p in self.parameters)

    @property
    def ignores_zeros(self) -> bool:
        """Whether a zero says nothing about biomass: dropped, or as likely at any biomass."""
        return self.zeros != "constant" and not (self.zeros == "kept" and self.estimates_dispersion)

    def typical_log_value(self, until: float = np.inf) -> np.ndarray:
        """The mean log of each stratum's positive estimates."""
        real = (self.table.value[self.source_row] > 0) & (self.year <= until)
        strata, size = self.stratum[real], len(self.covers)
        counts = np.bincount(strata, minlength=size)
        return np.bincount(strata, np.log(self.value[real]), size) / np.maximum(counts, 1)


def survey_place(name: str) -> str:
    return name if name == BIOMASS else f"index.{name}"


def parse_survey(
    name: str,
    options: Mapping[str, Any],
    areas: Mapping[str, Sequence[str]],
    years: range,
    notices: list[str],
) -> Survey:
    place, table = survey_place(name), options["data"]
    likelihood = _options.choice(
        f"{place}.likelihood", options.get("likelihood", "lognormal"), LIKELIHOODS
    )
    dispersion = _options.choice(
        f"{place}.dispersion", options.get("dispersion", "cv"), ("cv", "estimated")
    )
    tweedie, estimated = likelihood == "tweedie", dispersion == "estimated"
    if str(options.get("zeros")).casefold() == "tweedie":
        raise InputError(
            f'{place}.zeros: to keep zeros, remove `zeros` and set likelihood = "tweedie".'
        )
    zeros = "kept" if tweedie else "missing"
    if "zeros" in options:
        zeros = _options.choice(f"{place}.zeros", options["zeros"], ("missing", "constant"))
    _refuse_idle_keys(place, options, tweedie, estimated, zeros)

    area_of = {stratum: area for area, strata in areas.items() for stratum in strata}
    covers: dict[str, tuple[str, ...]] = (
        {stratum: (stratum,) for stratum in area_of}
        if name == BIOMASS
        else _covers(place, options, areas)
    )
    kinds = ["extra_cv"] * (options.get("extra_cv", False) is not False)
    kinds += ["tweedie_power"] * tweedie + ["tweedie_cv"] * estimated
    own_area = {
        stratum: area_of[parts[0]] if len({area_of[part] for part in parts}) == 1 else None
        for stratum, parts in covers.items()
    }
    parameters = []
    for kind in kinds:
        settings = parameter_options(f"{place}.{kind}", options.get(kind))
        parameters += parse_parameters(f"{place}.{kind}", kind, name, settings, own_area)

    rows = _fitted_rows(place, table, years, zeros == "missing", "zeros" in options, notices)
    position = {stratum: at for at, stratum in enumerate(covers)}
    stratum = np.array([position[label] for label in table.stratum[rows]], dtype=int)
    order = np.lexsort((stratum, table.year[rows]))
    rows, stratum = rows[order], stratum[order]
    value, cv = table.value[rows], table.cv[rows]
    cv[value == 0] = _options.number(f"{place}.zero_cv", options.get("zero_cv", 1.5), above=0)
    if zeros == "constant":
        value[value == 0] = _options.number(
            f"{place}.zero_value", options.get("zero_value", 1e-4), above=0
        )
    if not estimated and np.isnan(cv).any():
        at = rows[np.isnan(cv)][0]
        raise InputError(
            f"{place}: {table.stratum[at]!r} in {table.year[at]} has no CV. Give one, or keep "
            'likelihood = "tweedie" with dispersion = "estimated".'
        )
    covariates = covariates_of(place, options, rows)
    if name != BIOMASS:
        cells = list(zip(table.stratum[rows], table.year[rows].tolist(), strict=True))
        parameters = catchabilities(place, name, options, own_area, cells) + parameters
    weight = _options.number(f"{place}.weight", options.get("weight", 1.0), above=0)
    summable = _options.flag(f"{place}.summable", options.get("summable", name == BIOMASS))
    return Survey(
        name, likelihood, estimated, zeros, weight, summable, covers, parameters, table,
        rows, stratum, table.year[rows], value, cv, covariates,
    )  # fmt: skip


def _refuse_idle_keys(
    place: str, options: Mapping[str, Any], tweedie: bool, estimated: bool, zeros: str
) -> None:
    """An option that would do nothing means that the model is not the one its author thinks."""
    needs = {
        "dispersion": (tweedie, 'likelihood = "tweedie"'),
        "tweedie_power": (tweedie, 'likelihood = "tweedie"'),
        "tweedie_cv": (estimated, 'dispersion = "estimated"'),
        "extra_cv": (not estimated, 'dispersion = "cv"; an estimated dispersion replaces the CVs'),
        "zero_value": (zeros == "constant", 'zeros = "constant"'),
        "zero_cv": (
            zeros != "missing" and not estimated,
            'zeros = "constant", or a Tweedie with dispersion = "cv"',
        ),
    }
    for key, (applies, condition) in needs.items():
        if options.get(key, False) is not False and not applies:
            raise InputError(
                f"{place}.{key}: has no effect here. Remove it, or use it with {condition}."
            )


def _covers(
    place: str, options: Mapping[str, Any], areas: Mapping[str, Sequence[str]]
) -> dict[str, tuple[str, ...]]:
    own = options["data"].strata
    strata = [stratum for members in areas.values() for stratum in members]
    given = {
        as_name(key): value
        for key, value in _options.section(f"{place}.covers", options.get("covers")).items()
    }
    for name in given:
        if name not in own:
            raise unknown(f"{place}.covers", "index stratum", name, own)
    covers = {}
    for name in own:
        if name not in given and name not in strata and name not in areas:
            raise InputError(
                f"{unknown(place, 'stratum or area', name, [*strata, *areas])} Set `rename`, or "
                f'say what it measures, as in covers = {{ "{name}" = ["{strata[0]}"] }}.'
            )
        parts = resolve_names(f"{place}.covers.{name}", given.get(name, name), strata, areas)
        covers[name] = tuple(sorted(parts, key=strata.index))
    return dict(sorted(covers.items(), key=lambda item: strata.index(item[1][0])))


def _fitted_rows(
    place: str, table: Table, years: range, drop_zeros: bool, chosen: bool, notices: list[str]
) -> np.ndarray:
    present = ~np.isnan(table.value)
    inside = (table.year >= years[0]) & (table.year <= years[-1])
    if outside := sorted(set(table.year[present & ~inside].tolist())):
        notices.append(
            f"{place}: estimates for {listed(outside)} are outside {years[0]} to {years[-1]} and "
            "were left out. Change start_year or end_year to use them."
        )
    positive = set(table.stratum[inside & (table.value > 0)])
    if empty := [stratum for stratum in table.strata if stratum not in positive]:
        raise InputError(
            f"{place}: {listed(empty)} has no positive estimate from {years[0]} to {years[-1]}, so "
            "its level cannot be estimated. Remove it, or add it to another stratum."
        )
    zero = inside & (table.value == 0)
    if drop_zeros and zero.any() and not chosen:
        where = [f"{table.stratum[at]} {table.year[at]}" for at in np.flatnonzero(zero)]
        notices.append(
            f"{place}: the zeros in {listed(where, 6)} were treated as missing. Set zeros = "
            '"missing" to confirm that, or zeros = "constant" or likelihood = "tweedie" to keep '
            "them."
        )
    return np.flatnonzero(present & inside & ~(zero & drop_zeros))
