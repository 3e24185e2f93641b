"""One survey of a model: its options, strata and catchability, and its fitted rows."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, unknown
from .._read.cells import as_name
from .._read.options import READING_KEYS
from .._read.table import Table
from .joined import Sums
from .parameters import (
    PARAMETER_KEYS,
    SHARED_GROUP,
    WHOLE_CV,
    Parameter,
    parameter_options,
    parse_parameters,
    resolve_names,
)
from .zeros import HAULS, encounter_rates, listed_rows, rows_with_hauls

BIOMASS = "biomass"
BIOMASS_KEYS = (
    "data", "likelihood", "dispersion", "zeros", "zero_value", "zero_cv", "weight",
    "cv", "extra_cv", "tweedie_power", "tweedie_cv", "covers", *READING_KEYS,
)  # fmt: skip
LIKELIHOODS = ("lognormal", "student_t", "tweedie")
INDEX_KEYS = (*BIOMASS_KEYS, "q", "summable")
ESTIMATED_CV = "estimated"


@dataclass(frozen=True, eq=False)
class Survey:
    """The biomass survey or an index, with its options checked and its rows ready to fit."""

    name: str
    likelihood: str
    estimates_dispersion: bool
    zeros: str  # "missing", "constant", "hauls", or "kept" by a Tweedie
    weight: float
    summable: bool
    # Each of its strata, with the model's strata that it adds up. The biomass survey lists the
    # model's own strata first, and then any sums.
    covers: dict[str, tuple[str, ...]]
    parameters: list[Parameter]
    table: Table  # as it was read, but with any option `cv` in place of its own CVs
    # The rows that are fitted, by year and then stratum, with zeros as the likelihood sees them.
    source_row: np.ndarray  # positions in `table`
    stratum: np.ndarray  # positions in `covers`
    year: np.ndarray
    value: np.ndarray
    cv: np.ndarray
    covariates: dict[str, np.ndarray]  # of log q

    @property
    def stratum_names(self) -> list[str]:
        """The name of each fitted row's stratum."""
        names = list(self.covers)
        return [names[at] for at in self.stratum]

    @property
    def sums(self) -> Sums:
        """The biomass survey's sums of strata, each with its parts. An index has none.

        They are the entries of `covers` that are not strata of the model.
        """
        joined = {name: parts for name, parts in self.covers.items() if parts != (name,)}
        return joined if self.name == BIOMASS else {}

    @property
    def is_sum(self) -> np.ndarray:
        """Whether each fitted row observes one of `sums`."""
        return self.stratum >= len(self.covers) - len(self.sums)

    @property
    def parts_of_sums(self) -> dict[int, list[int]]:
        """The sums of strata and their parts, as positions in `covers`."""
        position = {name: at for at, name in enumerate(self.covers)}
        return {position[name]: [position[p] for p in parts] for name, parts in self.sums.items()}

    @property
    def estimates_cv(self) -> bool:
        """Whether the survey's whole CV is a parameter, as cv = "estimated" asks."""
        return any(parameter.is_whole_cv for parameter in self.parameters)

    @property
    def is_costly(self) -> bool:
        """Whether its likelihood takes many times a lognormal's work for each row."""
        return self.likelihood == "tweedie"

    @property
    def has_changing_q(self) -> bool:
        """Whether catchability changes with time, through covariates or breaks."""
        return bool(self.covariates) or any(p.years.start for p in self.parameters)

    @property
    def ignores_zeros(self) -> bool:
        """Whether a zero says nothing about biomass: dropped, or as likely at any biomass."""
        return self.zeros == "missing" or (self.zeros == "kept" and not self.estimates_dispersion)

    @property
    def is_positive(self) -> np.ndarray:
        """Whether each fitted row's estimate is above zero in the table itself.

        A zero that was replaced by a constant does not count, since it says little about a
        stratum's level.
        """
        return (self.table.value[self.source_row] > 0) & (self.value > 0)

    def encounter_rates(self, is_kept: np.ndarray | bool = True) -> np.ndarray:
        """Find each fitted row's encounter rate, which is 1 unless zeros = "hauls".

        `is_kept` says which rows the rates may be estimated from. `zeros.encounter_rates` defines
        them.
        """
        if self.zeros != HAULS:
            return np.ones(len(self.year))
        hauls, caught = (column[self.source_row] for column in self.table.counts.values())
        is_kept = is_kept & ~np.isnan(self.value)
        return encounter_rates(self.stratum, self.value, hauls, caught, is_kept, self.parts_of_sums)

    def in_every_year(self, years: range) -> "Survey":
        """Give the survey a row for each year and stratum, with NaN where it has no estimate.

        A survey with covariates is returned as it is.
        """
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
        """Find the mean log of each stratum's positive estimates, up to the year `until`.

        The result is in the order of `covers`. A sum with no positive estimate takes the total of
        its parts' typical values.
        """
        real = self.is_positive & (self.year <= until)
        strata, size = self.stratum[real], len(self.covers)
        counts = np.bincount(strata, minlength=size)
        typical = np.bincount(strata, np.log(self.value[real]), size) / np.maximum(counts, 1)
        for at, parts in self.parts_of_sums.items():
            typical[at] = typical[at] if counts[at] else np.logaddexp.reduce(typical[parts])
        return typical


def survey_place(name: str) -> str:
    """Give the name of a survey's section in the settings, with which messages about it start."""
    return name if name == BIOMASS else f"index.{name}"


def parse_survey(
    name: str,
    options: Mapping[str, Any],
    areas: Mapping[str, Sequence[str]],
    sums: Sums,
    years: range,
    notices: list[str],
) -> Survey:
    """Check a survey's options, make its parameters, and choose the rows to fit.

    `sums` are the biomass survey's sums of strata. Any doubts are appended to `notices`.
    """
    place = survey_place(name)
    likelihood = options.get("likelihood", "lognormal")
    likelihood = _options.choice(f"{place}.likelihood", likelihood, LIKELIHOODS)
    dispersion = options.get("dispersion", "cv")
    dispersion = _options.choice(f"{place}.dispersion", dispersion, ("cv", "estimated"))
    tweedie, estimated = likelihood == "tweedie", dispersion == "estimated"
    if str(options.get("zeros")).casefold() == "tweedie":
        raise InputError(
            f'{place}.zeros: "tweedie" is a likelihood, and not a value of `zeros`. To keep the '
            f'zeros with a Tweedie, remove `zeros` and set likelihood = "tweedie" under [{place}].'
        )
    zeros = "kept" if tweedie else "missing"
    if "zeros" in options:
        zeros = _options.choice(f"{place}.zeros", options["zeros"], ("missing", "constant", HAULS))
    if zeros == HAULS and likelihood != "lognormal":
        raise InputError(
            f'{place}.zeros: zeros = "hauls" treats positive estimates as lognormal, so it cannot '
            f'go with likelihood = "{likelihood}". Under [{place}], remove either `zeros` or '
            "`likelihood`."
        )
    _refuse_idle_keys(place, options, tweedie, estimated, zeros)
    table = _with_given_cv(place, options, notices)

    area_of = {stratum: area for area, strata in areas.items() for stratum in strata}
    covers: dict[str, tuple[str, ...]] = {stratum: (stratum,) for stratum in area_of}
    covers |= sorted(sums.items(), key=lambda item: [*area_of].index(item[1][0]))
    if name != BIOMASS:
        covers = _covers_of_index(place, options, areas, sums)
    kinds = ["extra_cv"] * (options.get("extra_cv", False) is not False or estimates_cv(options))
    kinds += ["tweedie_power"] * tweedie + ["tweedie_cv"] * estimated
    area_of_stratum = {
        stratum: area_of[parts[0]] if len({area_of[part] for part in parts}) == 1 else None
        for stratum, parts in covers.items()
    }
    parameters = []
    for kind in kinds:
        given = None if options.get(kind) is False else options.get(kind)
        settings = parameter_options(f"{place}.{kind}", given)
        parameters += parse_parameters(f"{place}.{kind}", kind, name, settings, area_of_stratum)
    if estimates_cv(options):
        parameters = [_as_whole_cv(place, p) if p.kind == "extra_cv" else p for p in parameters]

    _refuse_strata_without_a_level(place, table, years, sums if name == BIOMASS else {})
    rows = _fitted_rows(place, table, years, zeros == "missing", "zeros" in options, notices)
    if zeros == HAULS:
        likelihood, rows = HAULS, rows_with_hauls(place, table, rows, notices)
    position = {stratum: at for at, stratum in enumerate(covers)}
    stratum = np.array([position[label] for label in table.stratum[rows]], dtype=int)
    order = np.lexsort((stratum, table.year[rows]))
    rows, stratum = rows[order], stratum[order]
    value, cv = table.value[rows], np.zeros(len(rows)) if estimates_cv(options) else table.cv[rows]
    cv[value == 0] = _options.number(f"{place}.zero_cv", options.get("zero_cv", 1.5), above=0)
    if zeros == "constant":
        constant = options.get("zero_value", 1e-4)
        value[value == 0] = _options.number(f"{place}.zero_value", constant, above=0)
    if not estimated and np.isnan(cv).any():
        at = rows[np.isnan(cv)][0]
        raise InputError(
            f"{place}: {table.stratum[at]!r} in {table.year[at]} has no CV. Add its CV to the "
            f"table. Or, under [{place}], either set `cv` to one CV for every row, or use "
            'likelihood = "tweedie" with dispersion = "estimated", which needs no CVs.'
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


def estimates_cv(options: Mapping[str, Any]) -> bool:
    """Say whether a survey's options ask for its CV to be estimated."""
    return str(options.get("cv")).casefold() == ESTIMATED_CV


def _with_given_cv(place: str, options: Mapping[str, Any], notices: list[str]) -> Table:
    """Give the survey's table, with the option `cv`, if it is set, in place of its own CVs."""
    table: Table = options["data"]
    if "cv" not in options:
        return table
    cv = np.nan
    if not estimates_cv(options):
        cv = _options.number(f'{place}.cv (such as 0.2, or "estimated")', options["cv"], 0, 5)
    if (own := table.cv[(table.value > 0) & (table.cv > 0)]).size and (own != cv).any():
        notices.append(
            f"{place}: `cv` takes the place of the table's own CVs, which are about "
            f"{np.median(own):.2g}. To use the table's CVs, remove `cv` from [{place}]. You can "
            "then widen them with `extra_cv`, and fill in any that are missing with `missing_cv`."
        )
    return replace(table, cv=np.where(table.value > 0, cv, np.nan))


def _as_whole_cv(place: str, extra_cv: Parameter) -> Parameter:
    """Mark an extra CV as the survey's whole CV.

    An estimated CV is fitted as an extra CV on stated CVs of zero.
    """
    if extra_cv.fixed == 0:
        raise InputError(
            f'{place}.extra_cv.fixed: with cv = "estimated", the extra CV is the survey\'s whole '
            "CV, so it cannot be 0. Give `fixed` a value above zero, or remove `fixed` to estimate "
            "the CV."
        )
    return replace(extra_cv, limits=WHOLE_CV, is_whole_cv=True)


def _refuse_idle_keys(
    place: str, options: Mapping[str, Any], tweedie: bool, estimated: bool, zeros: str
) -> None:
    """Refuse any option that would have no effect with the survey's other settings.

    Such an option means that the model is not the one its author thinks. `estimated` says whether
    the dispersion is estimated.
    """
    needs = {
        "dispersion": (tweedie, 'likelihood = "tweedie"'),
        "tweedie_power": (tweedie, 'likelihood = "tweedie"'),
        "tweedie_cv": (estimated, 'dispersion = "estimated"'),
        "cv": (not estimated, 'dispersion = "cv"; an estimated dispersion replaces the CVs'),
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
                f"{place}.{key}: has no effect with this survey's other settings. Under [{place}], "
                f"remove `{key}`, or use it with {condition}."
            )


def _covers_of_index(
    place: str, options: Mapping[str, Any], areas: Mapping[str, Sequence[str]], sums: Sums
) -> dict[str, tuple[str, ...]]:
    """Find the biomass strata that each stratum of an index measures, in the model's order."""
    of_index = options["data"].strata
    strata = [stratum for members in areas.values() for stratum in members]
    areas = {**sums, **areas}
    given = _options.section(f"{place}.covers", options.get("covers"))
    given = {as_name(key): value for key, value in given.items()}
    for name in given:
        if name not in of_index:
            raise unknown(f"{place}.covers", "index stratum", name, of_index)
    covers = {}
    for name in of_index:
        if name not in given and name not in strata and name not in areas:
            raise InputError(
                f"{unknown(place, 'stratum or area', name, [*strata, *areas])} If {name!r} is "
                f"another name for one of these, change it with `rename` under [{place}]. "
                "Otherwise, list there the biomass strata that it measures, as in covers = { "
                f'"{name}" = ["{strata[0]}"] }}.'
            )
        parts = resolve_names(f"{place}.covers.{name}", given.get(name, name), strata, areas)
        covers[name] = tuple(sorted(parts, key=strata.index))
    return dict(sorted(covers.items(), key=lambda item: strata.index(item[1][0])))


def _refuse_strata_without_a_level(place: str, table: Table, years: range, sums: Sums) -> None:
    """Refuse any stratum that has no positive estimate in the model's years, unless it is a sum."""
    inside = (table.year >= years[0]) & (table.year <= years[-1])
    positive = set(table.stratum[inside & (table.value > 0)])
    if not (empty := [name for name in table.strata if name not in (*positive, *sums)]):
        return
    start = f"{place}: {listed(empty)} has no positive estimate from {years[0]} to {years[-1]}, so"
    if wholes := [name for name, parts in sums.items() if set(parts) & set(empty)]:
        raise InputError(
            f"{start} its share of the sum {wholes[0]!r} cannot be estimated. Under [{place}], "
            f"remove {wholes[0]!r} from `covers`, and use `rename` to give that sum and its parts "
            "one name, so that they are fitted as one stratum."
        )
    other = (
        f' Or set zeros = "{HAULS}" there, which leaves out a stratum whose estimates are all zero.'
        if table.counts and positive
        else ""
    )
    raise InputError(
        f"{start} its level cannot be estimated. Under [{place}], leave it out with `exclude`, or "
        f"add it to another stratum with `rename`.{other}"
    )


def _fitted_rows(
    place: str, table: Table, years: range, drop_zeros: bool, chosen: bool, notices: list[str]
) -> np.ndarray:
    """Find the positions of the table's rows to fit, with notices of those that are left out.

    `chosen` says that the user set `zeros`, so that dropping zeros needs no notice.
    """
    present = ~np.isnan(table.value)
    inside = (table.year >= years[0]) & (table.year <= years[-1])
    if outside := sorted(set(table.year[present & ~inside].tolist())):
        notices.append(
            f"{place}: estimates for {listed(outside)} are outside {years[0]} to {years[-1]} and "
            "were left out. Change start_year or end_year to use them."
        )
    zero = inside & (table.value == 0)
    if drop_zeros and zero.any() and not chosen:
        where = listed_rows(table, np.flatnonzero(zero))
        remedy = (
            'To keep them, set likelihood = "tweedie" there. You can also set zeros = "constant", '
            "but its tiny values can make the process error far too large."
        )
        if table.counts:
            remedy = (
                f'Set zeros = "{HAULS}" there to count them. If they are not counted, the advice '
                "is too high."
            )
        notices.append(
            f"{place}: the zeros in {where} were treated as missing. To confirm that, set zeros = "
            f'"missing" under [{place}]. {remedy}'
        )
    return np.flatnonzero(present & inside & ~(zero & drop_zeros))


Q_KEYS = (*PARAMETER_KEYS, "breaks", "covariates", "slope")


def covariate_names(place: str, options: Mapping[str, Any]) -> list[str]:
    """List the columns that a survey's options name as covariates of catchability."""
    given = options["q"].get("covariates") if isinstance(options.get("q"), Mapping) else None
    names = [] if given is None else _options.one_or_more(f"{place}.q.covariates", given)
    return list(dict.fromkeys(map(as_name, names)))


def covariates_of(
    place: str, options: Mapping[str, Any], rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Find the values of each covariate of catchability in these rows of the survey's table."""
    table: Table = options["data"]
    read, values_by_name = dict(zip(table.source.covariates, table.covariates, strict=True)), {}
    for name in covariate_names(place, options):
        if name not in read:
            raise InputError(
                f"{place}.q.covariates: the column {name!r} was not read with the table. Give this "
                "index's `data` again, as a table that has a row for each estimate and includes "
                "that column."
            )
        values_by_name[name] = column = read[name][rows]
        if (gaps := rows[~np.isfinite(column)]).size:
            where = listed_rows(table, gaps)
            raise InputError(
                f"{place}.q.covariates: {name!r} has no single value for {where}. Give each of "
                "those estimates one value in that column, or leave them out with `exclude` under "
                f"[{place}]."
            )
        if np.ptp(column) == 0:
            raise InputError(
                f"{place}.q.covariates: {name!r} is the same in every row, so its effect cannot be "
                "separated from q itself. Remove it from `covariates`."
            )
    return values_by_name


def catchabilities(
    place: str,
    survey: str,
    options: Mapping[str, Any],
    area_of: Mapping[str, str | None],
    rows: Sequence[tuple[str, int]],
) -> list[Parameter]:
    """Make an index's catchabilities, and a slope for each of their covariates.

    `rows` has the stratum and year of each fitted row.
    """
    q = parameter_options(f"{place}.q", options.get("q"), Q_KEYS)
    names = covariate_names(place, options)
    parameters = parse_parameters(f"{place}.q", "q", survey, q, area_of)
    if "breaks" in q:
        parameters = _split_at_breaks(f"{place}.q.breaks", parameters, q["breaks"], rows)
    if not names:
        if "slope" in q:
            raise InputError(
                f"{place}.q.slope: has no effect without `covariates`. In {place}.q, either add "
                "`covariates` or remove `slope`."
            )
        return parameters
    slope = parameter_options(f"{place}.q.slope", q.get("slope"), ("prior", "fixed"))
    slopes = parse_parameters(
        f"{place}.q.slope", "q_slope", survey, slope | {"by": "stratum"}, dict.fromkeys(names)
    )
    return parameters + [replace(parameter, strata=tuple(area_of)) for parameter in slopes]


def _split_at_breaks(
    place: str, parameters: list[Parameter], given: Any, rows: Sequence[tuple[str, int]]
) -> list[Parameter]:
    """Divide each catchability into one for each block of years in which it has an estimate.

    `given` holds the breaks, each of which is the first year of a new q.
    """
    breaks = sorted({_options.whole(place, y, 0, 9999) for y in _options.one_or_more(place, given)})
    if any(parameter.fixed is not None for parameter in parameters):
        raise InputError(
            f"{place}: a fixed q cannot change between years. Remove either `fixed` or `breaks` "
            "from this index's `q`."
        )
    by_block = []
    for start, stop in itertools.pairwise([0, *breaks, 10_000]):
        years = range(start, stop)
        span = f"from {start}" if start else f"before {stop}"
        span += f" to {stop - 1}" if start and stop < 10_000 else ""
        seen = {stratum for stratum, year in rows if year in years}
        if not seen:
            raise InputError(
                f"{place}: the index has no estimate {span}, so no q can be estimated for those "
                "years. Remove the break that starts or ends them."
            )
        by_block += [
            replace(p, group=span if p.group == SHARED_GROUP else f"{p.group}, {span}", years=years)
            for p in parameters
            if seen & set(p.strata)
        ]
    return by_block


def what_was_read(survey: Survey, on_unit: str) -> str:
    """Describe how a survey's table was read, and how many of its rows are fitted.

    `on_unit` is a sentence about the unit, which is added for the biomass survey only.
    """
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
    if is_biomass and (count := len(table.strata) - len(survey.sums)) > 1:
        fitted += f", in {count} strata that are added up"
    sums = [f"{name!r} observes the sum of {listed(parts)}." for name, parts in survey.sums.items()]
    return " ".join([*sentences, f"{fitted}.", *sums, *[on_unit] * is_biomass])
