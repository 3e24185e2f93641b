"""What a program is given: a stock's years, strata and surveys, as arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._errors import InputError, unknown
from ._spec.parameters import Parameter, absent_value
from ._spec.spec import Spec
from ._spec.surveys import Survey

Array = Any  # NumPy's or JAX's


@dataclass(frozen=True, eq=False)
class SurveyData:
    """One survey. Arrays have an element for each fitted row, by year and then stratum."""

    name: str
    year: Array
    year_index: Array  # positions in the stock's years
    stratum: Array  # names
    value: Array
    cv: Array
    weight: Array  # one number
    likelihood: str  # this and the next are as the model's settings ask
    estimates_dispersion: bool
    additive_extra_cv: Array = field(repr=False)
    typical_log_value: Array = field(repr=False)  # the mean of the logs in the row's stratum
    states_shape: tuple[int, int] = field(repr=False)
    # (member, row): the strata that each row sums, and 0 or 1 since some rows sum fewer.
    members: Array = field(repr=False)
    is_member: Array = field(repr=False)

    def log_covered(self, log_biomass: Array) -> Array:
        """For each row, the log of the summed biomass of the strata that it covers."""
        if jnp.shape(log_biomass) != self.states_shape:
            raise InputError(
                f"log_covered: takes log biomass by year and stratum, of shape {self.states_shape}"
                f", not {jnp.shape(log_biomass)}. Give it what parts.random_walk returns."
            )
        cells = self.year_index * self.states_shape[1] + self.members
        return _log_of_sums(log_biomass, cells.astype(np.uint32), self.is_member)


@jax.jit
def _log_of_sums(log_biomass: Array, cells: Array, is_member: Array) -> Array:
    covered = log_biomass.ravel()[cells]
    if len(covered) == 1:
        return covered[0]
    first = jax.lax.stop_gradient(covered[0])  # taken out so that nothing overflows
    return first + jnp.log(jnp.sum(is_member * jnp.exp(covered - first), axis=0))


def widened_cv(survey: SurveyData, extra_cv: Array, xp: Any = np) -> Array:
    """`xp` is NumPy or jax.numpy: tables need these two formulas as well as programs."""
    in_quadrature = xp.sqrt(survey.cv**2 + extra_cv**2)
    return xp.where(survey.additive_extra_cv, survey.cv + extra_cv, in_quadrature)


def cv_at_constant_dispersion(cv: Array, power: Array, log_rise: Array, xp: Any = np) -> Array:
    """The CV after the mean has risen, where the variance is a constant times mean ** power."""
    return cv * xp.exp((power / 2 - 1) * log_rise)


class Groups(NamedTuple):
    """The parameters of one kind, as the model's settings group them.

    Positions count through the estimated parameters, then the constants.
    """

    estimated: Sequence[Parameter]
    constants: Array
    of_strata: Array  # (stratum,) positions
    of_rows: Mapping[str, Array]  # by survey, (row,) positions
    typical: Array  # of the estimated, to stand for draws from a flat prior


class _ByName(dict[str, SurveyData]):
    def __missing__(self, name: str) -> SurveyData:
        raise unknown("stock.surveys", "survey", name, self)


@dataclass(frozen=True, eq=False)
class StockData:
    """A stock's data. Log biomass has a row for each year, and a column for each stratum."""

    years: Array
    strata: Sequence[str]
    areas: Mapping[str, Sequence[str]]  # each area's strata
    surveys: Mapping[str, SurveyData]
    walk_weight: Array = field(repr=False)
    first_log_biomass: Array = field(repr=False)  # where drawn walks start, since no prior says
    groups: Mapping[str, Groups] = field(repr=False)


def stock_data(spec: Spec) -> StockData:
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
        groups={kind: _groups(spec, kind, surveys, states) for kind in kinds},
    )


def survey_data(spec: Spec, survey: Survey, width: int = 1) -> SurveyData:
    """`width` is the least number of members."""
    position = {name: at for at, name in enumerate(spec.strata)}
    covered = [[position[name] for name in names] for names in survey.covers.values()]
    width = max(width, *map(len, covered))
    members = np.array([own + own[:1] * (width - len(own)) for own in covered])
    is_member = np.arange(width) < np.array([[len(own)] for own in covered])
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
        additive_extra_cv=spec.additive_extra_cv,
        typical_log_value=survey.typical_log_value()[survey.stratum],
        states_shape=(len(spec.years), len(spec.strata)),
        members=members[survey.stratum].T,
        is_member=is_member[survey.stratum].T.astype(float),
    )


def _groups(spec: Spec, kind: str, surveys: Mapping[str, SurveyData], states: np.ndarray) -> Groups:
    own = [parameter for parameter in spec.parameters if parameter.kind == kind]
    estimated = [parameter for parameter in own if parameter.fixed is None]
    fixed = [parameter for parameter in own if parameter.fixed is not None]
    of_strata, of_rows = positions_of(spec, [*estimated, *fixed], kind)

    def typical(at: int, parameter: Parameter) -> float:
        if kind != "q":
            return parameter.limits.start
        survey = surveys[parameter.survey]
        rows = (of_rows[survey.name] == at) & (survey.value > 0)
        return float(np.exp(np.log(survey.value[rows] / _covered(survey, states)[rows]).mean()))

    constants = np.array([*(parameter.fixed for parameter in fixed), absent_value(kind)])
    values = np.array([typical(*pair) for pair in enumerate(estimated)])
    return Groups(estimated, constants, of_strata, of_rows, values)


def positions_of(
    spec: Spec, parameters: Sequence[Parameter], kind: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which of `parameters` each stratum and each survey's rows take. One past the last is none."""
    found = {
        (parameter.survey, stratum): at
        for at, parameter in enumerate(parameters)
        if parameter.kind == kind
        for stratum in parameter.strata
    }

    def of(survey: str, strata: Iterable[str]) -> np.ndarray:
        return np.array([found.get((survey, name), len(parameters)) for name in strata])

    return of("", spec.strata), {s.name: of(s.name, s.covers)[s.stratum] for s in spec.surveys}


def fitted_cvs(spec: Spec, values: np.ndarray, log_biomass: np.ndarray) -> np.ndarray:
    """The CV that the built-in program gives each observation, without the wait for NumPyro."""

    def of_rows(kind: str, survey: SurveyData) -> np.ndarray:
        positions = positions_of(spec, spec.parameters, kind)[1][survey.name]
        return np.append(values, absent_value(kind))[positions]

    def of_survey(survey: SurveyData) -> np.ndarray:
        if not survey.estimates_dispersion:
            return widened_cv(survey, of_rows("extra_cv", survey))
        log_mean = np.log(of_rows("q", survey) * _covered(survey, log_biomass))
        cv, power = of_rows("tweedie_cv", survey), of_rows("tweedie_power", survey)
        return cv_at_constant_dispersion(cv, power, log_mean - survey.typical_log_value)

    return np.concatenate([of_survey(survey_data(spec, survey)) for survey in spec.surveys])


def _covered(survey: SurveyData, log_biomass: np.ndarray) -> np.ndarray:
    return (survey.is_member * np.exp(log_biomass[survey.year_index, survey.members])).sum(axis=0)
