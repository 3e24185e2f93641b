"""The complete description of a model, made by checking its settings."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._base import limits as _limits
from .._base import options as _options
from .._base.errors import InputError
from .._priors.families import Prior
from .._read.cells import as_name
from .._read.units import DEFAULT_UNIT, is_count
from .harvest_rule import Rule, parse_harvest, parse_split
from .joined import Sums, parse_sums, with_parts
from .parameters import WALK_KEYS, Parameter, partition, refuse_bare_value, walk_parameters
from .program import Program, ProgramSites, Quantity, parse_program
from .robust import robust_settings
from .settings import Settings
from .surveys import BIOMASS, Survey, parse_survey, survey_place, what_was_read
from .unit import INDEX_UNITS, choose_unit, is_relative
from .zeros import without_empty_strata

TOTAL = "total"
EXTRA_CV_FORMS = ("quadrature", "additive", "proportional")


@dataclass(frozen=True, eq=False)
class Stock:
    """The description that every kind of model has, which is all that a fit's tables need."""

    name: str
    unit: str
    years: Sequence[int]  # those with an estimate
    areas: dict[str, tuple[str, ...]]
    parameters: list[Parameter]
    natural_mortality: float | Prior | None
    buffer: float
    rule: Rule
    notices: list[str]  # warnings, given when the model was made, of what was left out or looks odd
    reading: list[str]  # for each table: its columns, what was summed or left out, and its unit
    is_relative: bool = field(default=False, kw_only=True)  # if so, it has no scale and no OFL
    # The surveys that are tables of estimates, and not of hauls.
    surveys: list[Survey] = field(default_factory=list, kw_only=True)
    sites: ProgramSites | None = field(default=None, kw_only=True)  # of a user's program, once run

    KIND: ClassVar[str] = ""  # names the kind of model in saved files

    @property
    def caution_on_limits(self) -> str:
        """The caution that must be given beside any OFL, or "" if there is none."""
        return ""

    @property
    def measure(self) -> str:
        """The name of what is estimated, for a heading or an axis, such as "Biomass (t)"."""
        return "Index" if self.is_relative else f"Biomass ({self.unit})"

    @property
    def strata(self) -> list[str]:
        """The names of all strata, area by area."""
        return [stratum for members in self.areas.values() for stratum in members]

    @property
    def quantities(self) -> Sequence[Quantity]:
        """The deterministic sites and random effects of a user's program."""
        return ()

    @property
    def estimated(self) -> int:
        """The number of parameters that count in AIC."""
        return sum(parameter.fixed is None for parameter in self.parameters)

    @property
    def user_priors(self) -> frozenset[tuple[str, str]]:
        """The estimated parameters' own priors: the user's, and any set by pooling or `robust`.

        Each is a pair of labels: the parameter's and the prior's. These priors are part of the
        objective of `mle`.
        """
        return frozenset(
            (p.label, p.prior.label) for p in self.parameters if p.prior and p.fixed is None
        )

    @property
    def last_surveyed(self) -> int:
        """The last year with a fitted observation. Later years are projected."""
        return int(self.observations()["year"].max())

    def explain_missing_year(self, year: int) -> None:
        """Raise an error if this year would have no estimate even with another `end_year`."""

    def check_projection(self, year: int) -> None:
        """Raise an error if a fit cannot be projected to this year without a refit."""

    def observations(self) -> pd.DataFrame:
        """List the fitted rows, with their values in the column `observed`."""
        raise NotImplementedError

    def description(self) -> dict[str, pd.DataFrame]:
        """Make the tables that describe the data and the model's structure, by title."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Spec(Stock):
    """The description of a model that is fitted to tables of survey estimates.

    The model is the built-in random walk or a user's program. The first of `surveys` is the biomass
    survey, and the others are indices.
    """

    years: range
    walk_weight: float
    extra_cv_form: str
    program: Program | None = None  # the user's, in place of the built-in one
    robust: Sequence[str] = ()  # sentences on what the robust variant added

    KIND = "random_walk"

    @property
    def caution_on_limits(self) -> str:
        if not is_count(self.unit):
            return ""
        return (
            f"The survey's estimates are in {self.unit}, so the OFL and ABC are also in "
            f"{self.unit}, and are not tonnes. To get tonnes, set `scale` under [biomass] to the "
            'weight in tonnes that an estimate of 1 stands for, and set the model\'s unit = "t".'
        )

    @property
    def direct_sites(self) -> Sequence[str]:
        """The sites of a user's program that depend on biomass and are observed without a part."""
        return self.sites.direct if self.sites else ()

    @property
    def auxiliary_sites(self) -> Sequence[str]:
        """The observed sites of a user's program that bear on the parameters alone."""
        return self.sites.auxiliary if self.sites else ()

    @property
    def penalties(self) -> Sequence[str]:
        """The priors in a user's program that belong to no parameter."""
        return self.sites.penalties if self.sites else ()

    @property
    def quantities(self) -> Sequence[Quantity]:
        return self.sites.quantities if self.sites else ()

    @property
    def estimated(self) -> int:
        return self.sites.estimated if self.sites else super().estimated

    def with_sites(self, sites: ProgramSites) -> "Spec":
        """Describe the model as a user's program has it, once that program has been run.

        The program's sites become the parameters, and each survey takes the likelihood that the
        program gives it. Settings and surveys that the program does not use get a notice.
        """
        surveys, notices = [], list(self.notices)
        parameters = [element.as_parameter() for element in sites.elements]
        if sites.unread:
            notices.append(
                f"program: the model sets {', '.join(sites.unread)}, but the program never reads "
                "that setting, so it has no effect on the fit. Either remove the setting from the "
                "model, or use it in the program: a parameter through parts.by_stratum or "
                "parts.by_survey, and a likelihood through the part of the same name."
            )
        for survey in self.surveys:
            likelihood, estimates_dispersion = sites.likelihoods.get(survey.name, ("", False))
            observed = replace(
                survey, likelihood=likelihood, estimates_dispersion=estimates_dispersion
            )
            of_survey = [parameter for parameter in parameters if parameter.survey == survey.name]
            surveys.append(replace(observed, parameters=of_survey))
            if not likelihood and survey.name not in (*sites.direct, *sites.auxiliary):
                notices.append(
                    f"{survey_place(survey.name)}: the program observes no site called "
                    f"{survey.name!r}, so this survey has no effect on the fit unless another site "
                    "uses its data. Observe the survey with parts.lognormal or parts.tweedie, or "
                    f"name your own site {survey.name!r}, or remove the survey from the model."
                )
        return replace(self, parameters=parameters, surveys=surveys, notices=notices, sites=sites)

    def description(self) -> dict[str, pd.DataFrame]:
        surveys = [
            {
                "survey": survey.name,
                "strata": len(survey.covers) - len(survey.sums),
                "estimates": len(survey.year),
                "years": f"{survey.year.min()} to {survey.year.max()}",
                "likelihood": survey.likelihood or "none of the package's",
                "weight": f"{survey.weight:g}",
            }
            for survey in self.surveys
        ]
        areas = [{"area": area, "strata": ", ".join(strata)} for area, strata in self.areas.items()]
        tables = {"Surveys": surveys, "Areas": areas}
        tables["The robust variant"] = [{"what it adds": sentence} for sentence in self.robust]
        return {title: pd.DataFrame(rows) for title, rows in tables.items() if rows}

    def observations(self) -> pd.DataFrame:
        """List the fitted rows: the biomass survey by year and stratum, then each index too."""
        return pd.DataFrame(
            {
                "survey": [survey.name for survey in self.surveys for _ in survey.year],
                "stratum": [name for survey in self.surveys for name in survey.stratum_names],
                "year": np.concatenate([survey.year for survey in self.surveys]),
                "observed": np.concatenate([survey.value for survey in self.surveys]),
                "cv": np.concatenate([survey.cv for survey in self.surveys]),
            }
        )

    def rough_log_biomass(self) -> np.ndarray:
        """Guess log biomass, as (year, stratum), without fitting the model.

        It joins the logs of the biomass survey's positive estimates with straight lines.
        """
        survey = self.surveys[0]
        real = survey.is_positive
        rows = (real & (survey.stratum == at) for at in range(len(self.strata)))
        lines = [np.interp(self.years, survey.year[row], np.log(survey.value[row])) for row in rows]
        return np.transpose(lines)

    def is_in_density(self, survey: Survey) -> bool:
        """Say whether a survey's data enter the model's likelihood.

        They do if a part observes them. If the program has a site of its own that depends on
        biomass, any survey may enter through that, so all are taken to.
        """
        return bool(survey.likelihood or self.direct_sites)

    def is_observed(self) -> np.ndarray:
        """Say, for each observation, whether it has one of the package's likelihoods."""
        return np.array([bool(survey.likelihood) for survey in self.surveys for _ in survey.year])

    def sets_its_own_q(self) -> np.ndarray:
        """Say, for each observation, whether it is the only one for its catchability.

        Only a q that is estimated with a flat prior counts. Such an observation is fitted
        perfectly.
        """
        alone = np.zeros_like(self.is_observed())
        for survey, span in self.spans().items():
            for q in survey.parameters:
                if q.kind == "q" and q.fixed is None and q.prior is None:
                    in_years = (q.years.start <= survey.year) & (survey.year < q.years.stop)
                    in_group = in_years & np.isin(survey.stratum_names, q.strata)
                    alone[span] |= in_group & (in_group.sum() == 1)
        return alone

    def encounter_rates(self, is_kept: np.ndarray) -> np.ndarray:
        """Find the encounter rate of each observation, as `zeros.encounter_rates` defines it.

        `is_kept` says, for each observation, whether the rates may be estimated from it.
        """
        return np.concatenate(
            [s.encounter_rates(is_kept[span]) for s, span in self.spans().items()]
        )

    def spans(self) -> dict[Survey, slice]:
        """Find the slice of the observations that holds each survey's rows."""
        ends = itertools.accumulate((len(survey.year) for survey in self.surveys), initial=0)
        return dict(
            zip(self.surveys, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )


def parse_spec(settings: Settings) -> Spec:
    """Check settings whose tables are read, and describe the model or its robust variant."""
    spec = _parse_ignoring_robust(settings)
    if not _options.flag("robust", settings.get("robust", False)):
        return spec
    settings, added = robust_settings(settings, spec.parameters)
    return replace(_parse_ignoring_robust(settings), robust=added)


def _parse_ignoring_robust(settings: Settings) -> Spec:
    """Check the settings and describe the model, without what `robust` would add."""
    given = {BIOMASS: settings[BIOMASS], **settings["index"]}
    surveyed = np.concatenate([options["data"].year for options in given.values()])
    years = parse_years(settings, int(surveyed.min()), int(surveyed.max()))
    notices: list[str] = []
    settings = without_empty_strata(settings, years, notices)
    given = {BIOMASS: settings[BIOMASS], **settings["index"]}
    sums = parse_sums(settings[BIOMASS], named_areas(settings.get("areas")))
    strata = [name for name in settings[BIOMASS]["data"].strata if name not in sums]
    if len(years) * len(strata) > _limits.STATES:
        raise InputError(
            f"model: {len(strata)} strata over {len(years)} years is more than the limit of "
            f"{_limits.STATES:,} stratum-years (strata times years). Check start_year, end_year "
            "and the years in the tables, or combine strata."
        )
    areas = parse_areas(settings.get("areas"), strata, sums)
    surveys = [
        parse_survey(name, options, areas, sums, years, notices) for name, options in given.items()
    ]
    refuse_bare_value("process_error", settings.get("process_error"), WALK_KEYS)
    walk = _options.section("process_error", settings.get("process_error"), WALK_KEYS)
    if isinstance(walk.get("by"), Mapping):
        walk["by"] = with_parts("process_error.by", walk["by"], sums)
    area_of = {stratum: area for area, members in areas.items() for stratum in members}
    parameters = walk_parameters(walk, settings.get("reversion"), area_of)
    of_surveys = [parameter for survey in surveys for parameter in survey.parameters]
    parameters += sorted(of_surveys, key=lambda parameter: parameter.kind != "q")
    form = _options.choice(
        "extra_cv_form", settings.get("extra_cv_form", "quadrature"), EXTRA_CV_FORMS
    )
    unit, on_unit = choose_unit(settings.get("unit"), surveys[0].table.source, notices)
    labelled = parse_labels_and_harvest({**settings, "unit": unit})
    parse_split(labelled["rule"].split, list(areas))  # so that a wrong one is refused at once
    return Spec(
        **labelled,
        is_relative=is_relative(settings.get("unit")),
        years=years,
        areas=areas,
        parameters=parameters,
        surveys=surveys,
        walk_weight=_options.number("process_error.weight", walk.get("weight", 1.0), above=0),
        extra_cv_form=form,
        notices=notices,
        reading=[what_was_read(survey, on_unit) for survey in surveys] + labelled["rule"].reading,
        program=parse_program(settings.get("program")),
    )


def parse_labels_and_harvest(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Check the model's name, unit and harvest settings, and return them as fields of a `Stock`."""
    unit = _options.text("unit", settings.get("unit", DEFAULT_UNIT))
    harvest = parse_harvest(settings.get("harvest"), None if unit == INDEX_UNITS else unit)
    return {"name": _options.text("name", settings.get("name", "model")), "unit": unit, **harvest}


def parse_years(settings: Mapping[str, Any], first: int, last: int) -> range:
    """Find the model's years, which run from `first` to `last` unless the settings give others."""
    start = _options.whole("start_year", settings.get("start_year", first), 0, 9999)
    end = _options.whole("end_year", settings.get("end_year", last), 0, 9999)
    if not 0 <= end - start < _limits.YEARS:
        raise InputError(
            f"model: the years would run from {start} to {end}, but a model must span 1 to "
            f"{_limits.YEARS} years. Check start_year, end_year and the years in the tables."
        )
    return range(start, end + 1)


def named_areas(given: Any) -> dict[str, Any]:
    """Read the setting `areas` as a dict of each area's strata.

    A plain list of names gives only their order, so each name becomes an area of its own.
    """
    if isinstance(given, list | tuple | str):
        return {as_name(name): [name] for name in _options.none_or_more("areas", given)}
    return _options.section("areas", given)


def parse_areas(given: Any, strata: list[str], sums: Sums) -> dict[str, tuple[str, ...]]:
    """Find the strata of each area. By default each stratum is an area of its own."""
    named = with_parts("areas", named_areas(given), sums)
    areas = partition("areas", named or {name: [name] for name in strata}, strata, {})
    if TOTAL in areas and len(areas) > 1:
        raise InputError(
            f"areas: no area can be called {TOTAL!r}, because the results use that name for the "
            "sum of all areas. Rename that area or stratum. If its rows are the sum of the other "
            "strata, leave them out with `exclude` under [biomass]."
        )
    return areas
