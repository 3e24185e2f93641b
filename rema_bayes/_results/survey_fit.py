"""Each survey's observations beside the model's expectation of them."""

import numpy as np
import pandas as pd

from .. import _options
from .._errors import InputError
from .._inference.estimate import lognormal_summary
from .._program_data import fitted_cvs
from .._spec.spec import TOTAL, Spec
from .._spec.surveys import Survey, survey_place
from .expectations import row_expectations
from .fitted import Fitted
from .tables import Result, by_year, checked_level, membership


def survey_fit(fit: Fitted, name: str | None, by: str, level: float) -> pd.DataFrame:
    spec, result = fit.spec("survey_fit"), fit.result
    level, summed = checked_level(level), _options.choice("by", by, ("stratum", "total")) == "total"
    surveys = [survey for survey in spec.surveys if survey.summable or not summed]
    if name is not None:
        name = _options.choice("survey", name, [survey.name for survey in spec.surveys])
        surveys = [survey for survey in surveys if survey.name == name]
        if not surveys:
            raise InputError(
                f"{survey_place(name)}: its strata may be on different scales, so are not summed. "
                "If they can be added up, set summable = true."
            )
    tables, widened = [], np.full(len(spec.is_observed()), np.nan)
    by_row = [survey for survey in surveys if fit.outline or survey.has_changing_q]
    if not by_row:
        widened = fitted_cvs(spec, *result.point())
    else:
        of_rows = row_expectations(fit)
        widened[spec.is_observed()] = of_rows.query("not is_total")["total_cv"]
    for survey in surveys:
        observed = np.full((3, len(survey.covers), len(spec.years)), np.nan)
        cells = (survey.stratum, survey.year - spec.years[0])
        as_read = survey.table.value[survey.source_row], survey.table.cv[survey.source_row]
        observed[:, *cells] = (*as_read, widened[spec.survey_slices()[survey.name]])
        observed[1:, observed[0] == 0] = np.nan
        for at in np.flatnonzero(survey.table.value == 0):  # zeros that were dropped are shown too
            if survey.table.year[at] in spec.years:
                stratum = list(survey.covers).index(survey.table.stratum[at])
                observed[0, stratum, survey.table.year[at] - spec.years[0]] = 0
        if survey in by_row:
            columns = _expected_by_row(spec, of_rows, survey, summed, level)
        else:
            columns = _expected(spec, result, survey, summed, level)
        seen = _observed_columns(_summed(observed) if summed else observed, level)
        tables.append(pd.DataFrame({"survey": survey.name, **columns, **seen}))
    return pd.concat(tables, ignore_index=True)


def _expected(spec: Spec, result: Result, survey: Survey, summed: bool, level: float) -> dict:
    weights = membership(spec, list(survey.covers.values()))
    q_of = {
        stratum: at
        for at, parameter in enumerate(spec.parameters)
        if (parameter.kind, parameter.survey) == ("q", survey.name)
        for stratum in parameter.strata
    }
    scaled_by = np.array([q_of.get(name, -1) for name in survey.covers])
    summary = result.sums(weights, level, scaled_by, add_up=summed)
    return by_year(spec, "stratum", [TOTAL] if summed else list(survey.covers), summary, "sd_log")


def _expected_by_row(
    spec: Spec, table: pd.DataFrame, survey: Survey, summed: bool, level: float
) -> dict:
    names = [TOTAL] if summed else list(survey.covers)
    own = table[(table["survey"] == survey.name) & (table["is_total"] == summed)]
    estimate, sd_log = np.full((2, len(spec.years), len(names)), np.nan)
    cells = own["year"].to_numpy(int) - spec.years[0], [names.index(n) for n in own["stratum"]]
    estimate[cells], sd_log[cells] = own["estimate"], own["sd_log"]
    summary = lognormal_summary(np.log(estimate), sd_log**2, level)
    return by_year(spec, "stratum", names, summary, "sd_log")


def _summed(observed: np.ndarray) -> np.ndarray:
    """Over strata, in the years in which all were surveyed."""
    total = observed[0].sum(axis=0)
    errors = np.where(observed[0] == 0, 0.0, observed[0] * observed[1:])
    with np.errstate(invalid="ignore"):
        return np.vstack([total, np.sqrt((errors**2).sum(axis=1)) / total])[:, None]


def _observed_columns(observed: np.ndarray, level: float) -> dict[str, np.ndarray]:
    value, stated, widened = observed.reshape(3, -1)
    log_value = np.log(np.where(value > 0, value, np.nan))
    columns = {"observed": value, "cv": stated, "total_cv": widened}
    for name, cv in (("observed", stated), ("widened", widened)):
        interval = lognormal_summary(log_value, np.log1p(cv**2), level)
        columns |= {f"{name}_lower": interval.lower, f"{name}_upper": interval.upper}
    return columns
