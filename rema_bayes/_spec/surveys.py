"""One survey of a model: its options, strata, catchability and unit, and its fitted rows."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, unknown
from .._read.cells import as_name
from .._read.options import READING_KEYS
from .._read.table import Source, Table
from .._read.units import DEFAULT_UNIT, conversion, is_count, unit_named
from .parameters import (
    PARAMETER_KEYS,
    SHARED_GROUP,
    Parameter,
    parameter_options,
    parse_parameters,
    resolve_names,
)
from .zeros import HAULS, encounter_rates, listed_rows, rows_with_hauls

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
    zeros: str  # "missing", "constant", "hauls", or "kept" by a Tweedie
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
        return self.zeros == "missing" or (self.zeros == "kept" and not self.estimates_dispersion)

    @property
    def is_positive(self) -> np.ndarray:
        """For each row. Zeros replaced by a constant say little about a stratum's level."""
        return (self.table.value[self.source_row] > 0) & (self.value > 0)

    def encounter_rates(self, is_kept: np.ndarray | bool = True) -> np.ndarray:
        if self.zeros != HAULS:
            return np.ones(len(self.year))
        hauls, caught = (column[self.source_row] for column in self.table.counts.values())
        is_kept = is_kept & ~np.isnan(self.value)
        return encounter_rates(self.stratum, self.value, hauls, caught, is_kept)

    def in_every_year(self, years: range) -> "Survey":
        """With a row for each year and stratum, NaN if unsurveyed, unless it has covariates."""
        if self.covariates:
            return self
        year, stratum = np.divmod(np.arange(len(years) * len(self.covers)), len(self.covers))
        fitted = (self.year - years[0]) * len(self.covers) + self.stratum
        (value, cv), source_row = np.full((2, len(year)), np.nan), np.zeros_like(year)
        value[fitted], cv[fitted], source_row[fitted] = self.value, self.cv, self.source_row
        return replace(
            self, value=value, cv=cv, year=year + years[0], stratum=stratum, source_row=source_row
        )

    def typical_log_value(self, until: float = np.inf) -> np.ndarray:
        """The mean log of each stratum's positive estimates."""
        real = self.is_positive & (self.year <= until)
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
    likelihood = options.get("likelihood", "lognormal")
    likelihood = _options.choice(f"{place}.likelihood", likelihood, LIKELIHOODS)
    dispersion = options.get("dispersion", "cv")
    dispersion = _options.choice(f"{place}.dispersion", dispersion, ("cv", "estimated"))
    tweedie, estimated = likelihood == "tweedie", dispersion == "estimated"
    if str(options.get("zeros")).casefold() == "tweedie":
        raise InputError(
            f'{place}.zeros: to keep zeros, remove `zeros` and set likelihood = "tweedie".'
        )
    zeros = "kept" if tweedie else "missing"
    if "zeros" in options:
        zeros = _options.choice(f"{place}.zeros", options["zeros"], ("missing", "constant", HAULS))
    if zeros == HAULS and likelihood != "lognormal":
        raise InputError(
            f'{place}.zeros: "hauls" takes positive estimates as lognormal, so cannot go with '
            f'likelihood = "{likelihood}". Remove one of the two.'
        )
    _refuse_idle_keys(place, options, tweedie, estimated, zeros)

    area_of = {stratum: area for area, strata in areas.items() for stratum in strata}
    covers: dict[str, tuple[str, ...]] = {stratum: (stratum,) for stratum in area_of}
    if name != BIOMASS:
        covers = _covers(place, options, areas)
    kinds = ["extra_cv"] * (options.get("extra_cv", False) is not False)
    kinds += ["tweedie_power"] * tweedie + ["tweedie_cv"] * estimated
    area_of_stratum = {
        stratum: area_of[parts[0]] if len({area_of[part] for part in parts}) == 1 else None
        for stratum, parts in covers.items()
    }
    parameters = []
    for kind in kinds:
        settings = parameter_options(f"{place}.{kind}", options.get(kind))
        parameters += parse_parameters(f"{place}.{kind}", kind, name, settings, area_of_stratum)

    rows = _fitted_rows(place, table, years, zeros == "missing", "zeros" in options, notices)
    if zeros == HAULS:
        likelihood, rows = HAULS, rows_with_hauls(place, table, rows, notices)
    position = {stratum: at for at, stratum in enumerate(covers)}
    stratum = np.array([position[label] for label in table.stratum[rows]], dtype=int)
    order = np.lexsort((stratum, table.year[rows]))
    rows, stratum = rows[order], stratum[order]
    value, cv = table.value[rows], table.cv[rows]
    cv[value == 0] = _options.number(f"{place}.zero_cv", options.get("zero_cv", 1.5), above=0)
    if zeros == "constant":
        constant = options.get("zero_value", 1e-4)
        value[value == 0] = _options.number(f"{place}.zero_value", constant, above=0)
    if not estimated and np.isnan(cv).any():
        at = rows[np.isnan(cv)][0]
        raise InputError(
            f"{place}: {table.stratum[at]!r} in {table.year[at]} has no CV. Give one, or keep "
            'likelihood = "tweedie" with dispersion = "estimated".'
        )
    covariates = covariates_of(place, options, rows)
    if name != BIOMASS:
        cells = list(zip(table.stratum[rows], table.year[rows].tolist(), strict=True))
        parameters = catchabilities(place, name, options, area_of_stratum, cells) + parameters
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
            zeros in ("constant", "kept") and not estimated,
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
    of_index = options["data"].strata
    strata = [stratum for members in areas.values() for stratum in members]
    given = _options.section(f"{place}.covers", options.get("covers"))
    given = {as_name(key): value for key, value in given.items()}
    for name in given:
        if name not in of_index:
            raise unknown(f"{place}.covers", "index stratum", name, of_index)
    covers = {}
    for name in of_index:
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
        other = f' With zeros = "{HAULS}" it is left out.' if table.counts and positive else ""
        raise InputError(
            f"{place}: {listed(empty)} has no positive estimate from {years[0]} to {years[-1]}, so "
            f"its level cannot be estimated. Remove it, or add it to another stratum.{other}"
        )
    zero = inside & (table.value == 0)
    if drop_zeros and zero.any() and not chosen:
        where = listed_rows(table, np.flatnonzero(zero))
        remedy = 'zeros = "constant" or likelihood = "tweedie" to keep them'
        if table.counts:
            remedy = f'zeros = "{HAULS}" to count them, without which the advice is too high'
        notices.append(
            f"{place}: the zeros in {where} were treated as missing. Set zeros = "
            f'"missing" to confirm that, or {remedy}.'
        )
    return np.flatnonzero(present & inside & ~(zero & drop_zeros))


Q_KEYS = (*PARAMETER_KEYS, "breaks", "covariates", "slope")


def covariate_names(place: str, options: Mapping[str, Any]) -> list[str]:
    given = options["q"].get("covariates") if isinstance(options.get("q"), Mapping) else None
    names = [] if given is None else _options.one_or_more(f"{place}.q.covariates", given)
    return list(dict.fromkeys(map(as_name, names)))


def covariates_of(
    place: str, options: Mapping[str, Any], rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Each one's value in the fitted rows."""
    table: Table = options["data"]
    read, found = dict(zip(table.source.covariates, table.covariates, strict=True)), {}
    for name in covariate_names(place, options):
        if name not in read:
            raise InputError(
                f"{place}.q.covariates: {name!r} was not read with the table. Give `data` again, "
                "with a row for each estimate and that column."
            )
        found[name] = column = read[name][rows]
        if (gaps := rows[~np.isfinite(column)]).size:
            where = listed_rows(table, gaps)
            raise InputError(
                f"{place}.q.covariates: {name!r} has no single value for {where}. Fill it in, or "
                "drop those rows with `exclude`."
            )
        if np.ptp(column) == 0:
            raise InputError(
                f"{place}.q.covariates: {name!r} is the same in every row, so its effect cannot be "
                "told from q. Remove it."
            )
    return found


def catchabilities(
    place: str,
    survey: str,
    options: Mapping[str, Any],
    area_of: Mapping[str, str | None],
    rows: Sequence[tuple[str, int]],
) -> list[Parameter]:
    """`rows` has the stratum and year of each fitted row."""
    q = parameter_options(f"{place}.q", options.get("q"), Q_KEYS)
    names = covariate_names(place, options)
    parameters = parse_parameters(f"{place}.q", "q", survey, q, area_of)
    if "breaks" in q:
        parameters = _in_blocks(f"{place}.q.breaks", parameters, q["breaks"], rows)
    if not names:
        if "slope" in q:
            raise InputError(f"{place}.q.slope: has no effect without `covariates`. Remove it.")
        return parameters
    slope = parameter_options(f"{place}.q.slope", q.get("slope"), ("prior", "fixed"))
    slopes = parse_parameters(
        f"{place}.q.slope", "q_slope", survey, slope | {"by": "stratum"}, dict.fromkeys(names)
    )
    return parameters + [replace(parameter, strata=tuple(area_of)) for parameter in slopes]


def _in_blocks(
    place: str, parameters: list[Parameter], given: Any, rows: Sequence[tuple[str, int]]
) -> list[Parameter]:
    """A break is the first year of a new q."""
    breaks = sorted({_options.whole(place, y, 0, 9999) for y in _options.one_or_more(place, given)})
    if any(parameter.fixed is not None for parameter in parameters):
        raise InputError(f"{place}: a fixed q cannot change. Remove `fixed`, or `breaks`.")
    found = []
    for start, stop in itertools.pairwise([0, *breaks, 10_000]):
        years = range(start, stop)
        span = f"from {start}" if start else f"before {stop}"
        span += f" to {stop - 1}" if start and stop < 10_000 else ""
        seen = {stratum for stratum, year in rows if year in years}
        if not seen:
            raise InputError(f"{place}: the index has no estimate {span}. Remove that break.")
        found += [
            replace(p, group=span if p.group == SHARED_GROUP else f"{p.group}, {span}", years=years)
            for p in parameters
            if seen & set(p.strata)
        ]
    return found


def choose_unit(given: Any, source: Source, notices: list[str]) -> tuple[str, str]:
    """The unit of biomass, and a sentence on where that is from."""
    if given is None:
        return _of_table(source, notices)
    named, stated = unit_named(_options.text("unit", given)), unit_named(source.unit) or source.unit
    is_weighed = is_count(stated) and named and not is_count(named)
    if is_weighed and not source.is_scaled:
        notices.append(
            f"unit: is {given!r}, but the biomass table says that it is in {stated}, so that is "
            f"kept. To convert it, set `scale` under biomass to the weight in {given} of one of "
            "that unit."
        )
        return _of_table(source, notices)
    if stated and named and named != stated and not is_weighed:
        factor = conversion(stated, named)
        convert = f", or convert it with scale = {factor:g} under biomass" if factor > 0 else ""
        notices.append(
            f"unit: is {given!r}, but the biomass table says that it is in {stated}, and `unit` "
            f"converts nothing. Remove `unit`{convert}."
        )
    return str(given), f"The unit is {given}, as `unit` says."


def _of_table(source: Source, notices: list[str]) -> tuple[str, str]:
    if source.unit:
        return source.unit, f"The unit is {source.unit}, from the table."
    assumed = "tonnes" if source.assumed_unit == DEFAULT_UNIT else source.assumed_unit
    if source.unit_hints and not source.is_scaled:
        notices.append(
            f"{source.origin}: the estimates are taken as {assumed}, but "
            f"{'; '.join(source.unit_hints[:3])}. Give the model their `unit`, as in unit = "
            '"kg" or unit = "t", or put it in their heading, as in "biomass (kg)".'
        )
    return source.assumed_unit, f"The table names no unit, so {assumed} are assumed."


def what_was_read(survey: Survey, on_unit: str) -> str:
    table, source = survey.table, survey.table.source
    is_biomass = survey.name == BIOMASS
    name = "the biomass survey" if is_biomass else f"the {survey.name} index"
    is_file = source.origin not in ("", "table", BIOMASS, f"index.{survey.name}")
    start = f"Read {name}{f' from {source.origin}' * is_file}"
    sentences = [
        f"{start}: {' '.join(source.reading)}" if source.reading else f"{start}.",
        *source.changes,
    ]
    fitted = f"{len(survey.year)} of {len(table.year)} rows are fitted"
    if is_biomass and len(table.strata) > 1:
        fitted += f", in {len(table.strata)} strata that are added up"
    return " ".join([*sentences, f"{fitted}.", *[on_unit] * is_biomass])
