"""What a program is given: a stock's years, strata and surveys, as arrays."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, Numbers
from .._base.errors import InputError, unknown
from .._spec.parameters import Parameter, absent_value
from .._spec.spec import EXTRA_CV_FORMS, Spec
from .._spec.surveys import Survey

_QUADRATURE, _PROPORTIONAL = map(EXTRA_CV_FORMS.index, ("quadrature", "proportional"))


@dataclass(frozen=True, eq=False)
class SurveyData:
    """One survey's observations, as a program is given them.

    Arrays have an element for each fitted row, by year and then stratum.
    """

    name: str
    year: Array
    year_index: Array  # positions in the stock's years
    stratum: Array  # names
    value: Array
    cv: Array
    weight: Numbers  # one number
    likelihood: str  # this and the next repeat the model's settings
    estimates_dispersion: bool
    covariates: Array = field(repr=False)  # (row, covariate): the covariates of log q
    extra_cv_form: Numbers = field(repr=False)  # its position in EXTRA_CV_FORMS
    typical_log_value: Array = field(repr=False)  # the mean of the logs in the row's stratum
    encounter_rate: Array = field(repr=False)  # groups of fish met, per unit of expected value
    states_shape: tuple[int, int] = field(repr=False)
    # (member, row): the strata that each row sums. `is_member` is 0 where a row sums fewer.
    members: Array = field(repr=False)
    is_member: Array = field(repr=False)

    def log_covered(self, log_biomass: Array) -> Array:
        """Compute, for each row, the log of the summed biomass of the strata that it covers.

        `log_biomass` has the shape (year, stratum).
        """
        if jnp.shape(log_biomass) != self.states_shape:
            raise InputError(
                "log_covered: expected log biomass by year and stratum, of shape "
                f"{self.states_shape}, not {jnp.shape(log_biomass)}. Give it the array that "
                "parts.random_walk returns."
            )
        cells = self.year_index * self.states_shape[1] + self.members
        return _log_of_sums(log_biomass, cells.astype(np.uint32), self.is_member)


@jax.jit
def _log_of_sums(log_biomass: Array, cells: Array, is_member: Array) -> Array:
    """Sum biomass over each row's strata, and take the log.

    Parameters
    ----------
    log_biomass : (year, stratum)
        The states.
    cells : (member, row)
        The positions to sum, in the flattened `log_biomass`.
    is_member : (member, row)
        1 for a position that counts, and 0 for padding.
    """
    covered = log_biomass.ravel()[cells]
    if len(covered) == 1:
        return covered[0]
    first = jax.lax.stop_gradient(covered[0])  # taken out so that nothing overflows
    return first + jnp.log(jnp.sum(is_member * jnp.exp(covered - first), axis=0))


def widened_cv(survey: SurveyData, extra_cv: Numbers) -> Array:
    """Combine each row's stated CV with an extra CV, and refuse to leave a row with no CV."""
    is_unstated = isinstance(survey.cv, np.ndarray) and (survey.cv == 0).any()
    if is_unstated and isinstance(extra_cv, int | float) and extra_cv == 0:
        raise InputError(
            f'{survey.name!r} has cv = "estimated", so its whole CV is its extra CV, and the '
            "program gives it none. In the call that observes this survey, such as "
            f'parts.lognormal, add extra_cv=parts.by_survey(stock, "extra_cv")["{survey.name}"].'
        )
    return total_cv(survey.cv, extra_cv, survey.extra_cv_form)


def total_cv(cv: Numbers, extra_cv: Numbers, form: Numbers) -> Array:
    """Combine a stated CV with an extra one. `form` is a position in `EXTRA_CV_FORMS`."""
    in_quadrature = jnp.sqrt(cv**2 + extra_cv**2)
    is_a_factor = (form == _PROPORTIONAL) & (cv > 0)
    added = extra_cv * jnp.where(is_a_factor, cv, 1.0)
    return jnp.where(form == _QUADRATURE, in_quadrature, cv + added)


class Groups(NamedTuple):
    """The parameters of one kind, as the model's settings group them.

    Positions count through the estimated parameters, and then through the constants. The constants
    are the fixed values, followed by the value for whatever has no such parameter.
    """

    constants: Array
    of_strata: Array  # (stratum,) positions
    of_rows: Mapping[str, Array]  # by survey, (row,) positions; for slopes, (covariate,)
    estimated: Sequence[Parameter] = ()
    typical: Sequence[float] = ()  # for each estimated one, in place of a draw from a flat prior


class _ByName(dict[str, SurveyData]):
    """The surveys by name, with a helpful error for a name that is unknown."""

    def __missing__(self, name: str) -> SurveyData:
        raise unknown("stock.surveys", "survey", name, self)


class NotedGroups(dict[str, Groups]):
    """The groups of each kind of parameter, with a record of the kinds that a program asks for.

    The record is kept so that no setting is passed over in silence.
    """

    def __init__(self, groups: Mapping[str, Groups]) -> None:
        super().__init__(groups)
        self.asked: set[object] = set()

    def __contains__(self, kind: object) -> bool:
        self.asked.add(kind)
        return super().__contains__(kind)


@dataclass(frozen=True, eq=False)
class StockData:
    """A stock's data. Log biomass has a row for each year, and a column for each stratum."""

    years: Array
    strata: Sequence[str]
    areas: Mapping[str, Sequence[str]]  # each area's strata
    surveys: Mapping[str, SurveyData]
    walk_weight: Numbers = field(repr=False)
    first_log_biomass: Array = field(repr=False)  # where simulated walks start, if no prior says
    groups: Mapping[str, Groups] = field(repr=False)

    @property
    def reverts(self) -> bool:
        """Whether the model's settings ask for reversion to a level."""
        return "reversion" in self.groups


def stock_data(spec: Spec) -> StockData:
    """Arrange a model's years, strata, surveys and parameters as a program is given them."""
    states = spec.rough_log_biomass()
    surveys = _ByName({survey.name: survey_data(spec, survey) for survey in spec.surveys})
    kinds = dict.fromkeys(parameter.kind for parameter in spec.parameters)
    return StockData(
        years=np.array(spec.years),
        strata=spec.strata,
        areas={area: list(strata) for area, strata in spec.areas.items()},
        surveys=surveys,
        walk_weight=spec.walk_weight,
        first_log_biomass=states[0],
        groups=NotedGroups({kind: _collect_groups(spec, kind, surveys, states) for kind in kinds}),
    )


def survey_data(spec: Spec, survey: Survey, width: int = 1) -> SurveyData:
    """Arrange one survey's rows as a program is given them.

    The strata that each row sums are padded to at least `width` members.
    """
    position = {name: at for at, name in enumerate(spec.strata)}
    covered = [[position[name] for name in names] for names in survey.covers.values()]
    width = max(width, *map(len, covered))
    members = np.array([strata + strata[:1] * (width - len(strata)) for strata in covered])
    is_member = np.arange(width) < np.array([[len(strata)] for strata in covered])
    return SurveyData(
        name=survey.name,
        year=survey.year.copy(),
        year_index=survey.year - spec.years[0],
        stratum=np.array(survey.stratum_names),
        value=survey.value.copy(),
        cv=survey.cv.copy(),
        weight=survey.weight,
        likelihood=survey.likelihood,
        estimates_dispersion=survey.estimates_dispersion,
        covariates=np.reshape([*survey.covariates.values()], (-1, len(survey.year))).T,
        extra_cv_form=EXTRA_CV_FORMS.index(spec.extra_cv_form),
        typical_log_value=survey.typical_log_value()[survey.stratum],
        encounter_rate=survey.encounter_rates(),
        states_shape=(len(spec.years), len(spec.strata)),
        members=members[survey.stratum].T,
        is_member=is_member[survey.stratum].T.astype(float),
    )


def _collect_groups(
    spec: Spec, kind: str, surveys: Mapping[str, SurveyData], states: np.ndarray
) -> Groups:
    """Collect the parameters of one kind, and find a typical value for each that is estimated.

    `states` is a rough log biomass (year, stratum), which gives the typical levels and q.
    """
    of_kind = [parameter for parameter in spec.parameters if parameter.kind == kind]
    estimated = [parameter for parameter in of_kind if parameter.fixed is None]
    fixed = [parameter for parameter in of_kind if parameter.fixed is not None]
    of_strata, of_rows = positions_of(spec, [*estimated, *fixed], kind)

    def typical(at: int, parameter: Parameter) -> float:
        if kind == "level":
            return float(np.exp(states[:, spec.strata.index(parameter.group)].mean()))
        if kind != "q":
            return parameter.limits.start
        survey = surveys[parameter.survey]
        rows = (of_rows[survey.name] == at) & (survey.value > 0)
        return float(
            np.exp(np.log(survey.value[rows] / _sum_covered_biomass(survey, states)[rows]).mean())
        )

    constants = np.array([*(parameter.fixed for parameter in fixed), absent_value(kind)])
    values = [typical(*pair) for pair in enumerate(estimated)]
    return Groups(constants, of_strata, of_rows, estimated, values)


def positions_of(
    spec: Spec, parameters: Sequence[Parameter], kind: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Find which parameter of one kind applies to each stratum, and to each row of each survey.

    Returns
    -------
    of_strata : (stratum,)
        Positions in `parameters`. One past the last means that none applies.
    of_rows
        The same by survey, each of shape (row,). For slopes the shape is (covariate,).
    """
    of_kind = [(at, parameter) for at, parameter in enumerate(parameters) if parameter.kind == kind]

    def of(survey: str, strata: Iterable[str], years: Iterable[int]) -> np.ndarray:
        blocks_by_stratum: dict[str, list[tuple[int, range]]] = {}
        for at, parameter in of_kind:
            for stratum in parameter.strata if parameter.survey == survey else ():
                blocks_by_stratum.setdefault(stratum, []).append((at, parameter.years))

        def position(stratum: str, year: int) -> int:
            """Find the position of the parameter that applies to a stratum in a year.

            In a block of years in which it was not surveyed, a stratum keeps the parameter of the
            block before.
            """
            blocks = blocks_by_stratum.get(stratum, [(len(parameters), range(0))])
            return next((at for at, span in blocks[::-1] if span.start <= year), blocks[0][0])

        return np.array([position(*cell) for cell in zip(strata, years, strict=False)])

    def of_survey(survey: Survey) -> np.ndarray:
        if kind == "q_slope":
            slopes = {p.group: at for at, p in of_kind if p.survey == survey.name}
            return np.array([slopes[name] for name in survey.covariates if slopes], dtype=int)
        if not survey.has_changing_q:
            return of(survey.name, survey.covers, itertools.repeat(0))[survey.stratum]
        return of(survey.name, survey.stratum_names, survey.year.tolist())

    return of("", spec.strata, itertools.repeat(0)), {s.name: of_survey(s) for s in spec.surveys}


def _sum_covered_biomass(survey: SurveyData, log_biomass: np.ndarray) -> np.ndarray:
    """Sum the biomass of the strata that each row covers, in NumPy."""
    return (survey.is_member * np.exp(log_biomass[survey.year_index, survey.members])).sum(axis=0)
