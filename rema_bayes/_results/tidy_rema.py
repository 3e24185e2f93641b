"""Giving a fit as the tables of R rema's tidy_rema(), so that R code written for them runs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._engine.estimate import lognormal_summary
from .._spec.parameters import Parameter
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS, Survey
from . import tables
from .expectations import survey_fit
from .fitted import Fitted

_NO_INDEX = "This model has no index."
_NOT_SUMMED = "The index is not summed. If its strata can be added up, set summable = TRUE."
_SAME_STRATA = "No index has fewer strata than the biomass survey: see biomass_by_strata."
_NAMES = {"q": "scaling_parameter_q", "tweedie_power": "tweedie_p"}
_ORDER = ("process_error", "q", "tweedie_power", "extra_cv")
_ENDS = {"estimate": "pred", "lower": "pred_lci", "upper": "pred_uci"}


def tidy_rema(fit: Fitted, level: float) -> dict[str, pd.DataFrame | str]:
    """Make R rema's tables by their names. A sentence stands in for one that does not apply."""
    spec, level = fit.spec("tidy_rema"), tables.checked_level(level)
    biomass, *indices = spec.surveys
    indices = [index for index in indices if index.likelihood]

    def named(index: Survey, table: pd.DataFrame) -> pd.DataFrame:
        prefix = f"{index.name}: " * (len(indices) > 1)
        return table.assign(strata=prefix + table["strata"])

    def sums(groups: Mapping[str, Sequence[str]]) -> pd.DataFrame:
        summary = fit.result.sums(tables.membership(spec, list(groups.values())), level)
        return pd.DataFrame(tables.by_year(spec, "stratum", list(groups), summary, "sd_log"))

    def of_index(index: Survey) -> pd.DataFrame:
        predicted = _as_r_predictions(survey_fit(fit, index.name, "stratum", level), "cpue_pred")
        return named(index, _with_observed(predicted, index, level))

    by_strata = _as_r_predictions(sums({name: [name] for name in spec.strata}), "biomass_pred")
    covered = [
        named(index, _as_r_predictions(sums(index.covers), "biomass_pred_cpue_strata"))
        for index in indices
        if len(index.covers) < len(spec.strata)
    ]
    total_index: pd.DataFrame | str = _NOT_SUMMED if indices else _NO_INDEX
    if summable := [index.name for index in indices if index.summable]:
        total_index = _total(survey_fit(fit, summable[0], "total", level), "tot_cpue_pred")
    rema_tables: dict[str, pd.DataFrame | str] = {
        "parameter_estimates": _parameter_estimates(spec, fit, level),
        "biomass_by_strata": _with_observed(by_strata, biomass, level),
        "cpue_by_strata": pd.concat(map(of_index, indices)) if indices else _NO_INDEX,
        "biomass_by_cpue_strata": pd.concat(covered) if covered else _SAME_STRATA,
        "total_predicted_biomass": _total(sums({"": spec.strata}), "tot_biomass_pred"),
        "total_predicted_cpue": total_index,
        "proportion_biomass_by_strata": _shares(by_strata),
    }
    if biomass.sums:  # in a table of their own, since scripts add up the rows of biomass_by_strata
        joined = _as_r_predictions(sums(biomass.sums), "biomass_pred")
        rema_tables["biomass_by_joined_strata"] = _with_observed(joined, biomass, level)
    for table in rema_tables.values():
        if isinstance(table, pd.DataFrame):
            table.insert(0, "model_name", spec.name, allow_duplicates=True)
            table.index = pd.RangeIndex(len(table))
    return rema_tables


def _as_r_predictions(table: pd.DataFrame, variable: str) -> pd.DataFrame:
    """Give a table of predictions R's columns, and put its strata in R's alphabetical order."""
    table = table.sort_values("stratum", key=lambda names: names.str.casefold(), kind="stable")
    labels = {"strata": table["stratum"], "variable": variable, "year": table["year"]}
    logs = {"log_pred": np.log(table["estimate"]), "sd_log_pred": table["sd_log"]}
    return pd.DataFrame(labels | logs | {new: table[old] for old, new in _ENDS.items()})


def _shares(by_strata: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each stratum's share of predicted biomass, with a column for each stratum."""
    wide = by_strata.pivot(index="year", columns="strata", values="pred")
    shares = wide[by_strata["strata"].unique()].div(wide.sum(axis=1), axis=0)
    return shares.rename_axis(columns=None).reset_index(allow_duplicates=True)


def _total(table: pd.DataFrame, variable: str) -> pd.DataFrame:
    return _as_r_predictions(table, variable)[["variable", "year", *_ENDS.values()]]


def _with_observed(predicted: pd.DataFrame, survey: Survey, level: float) -> pd.DataFrame:
    """Add to the predictions a survey's rows as they were fitted, with the survey's own CVs."""
    log_value = np.log(np.where(survey.value > 0, survey.value, np.nan))
    _, sd, lower, upper = lognormal_summary(log_value, np.log1p(survey.cv**2), level)
    labels = {"strata": survey.stratum_names, "year": survey.year}
    columns = {"obs": survey.value, "obs_cv": survey.cv, "log_obs": log_value, "sd_log_obs": sd}
    observed = pd.DataFrame(labels | columns | {"obs_lci": lower, "obs_uci": upper})
    return predicted.merge(observed, "left", ["strata", "year"])


def _name_in_r(parameter: Parameter) -> str:
    if parameter.kind == "extra_cv" and parameter.survey:
        return "extra_biomass_cv" if parameter.survey == BIOMASS else "extra_cpue_cv"
    return _NAMES.get(parameter.kind, parameter.kind)


def parameters_in_r(fit: Fitted, level: float) -> pd.DataFrame:
    """Tabulate the parameters by R's names, and in its order of kinds.

    The table's index is each parameter's position in the model.
    """
    spec = fit.spec("tidy_rema")
    summary = dict(
        zip(("estimate", "std_err", "lci", "uci"), fit.result.parameters(level), strict=True)
    )
    table = pd.DataFrame({"parameter": list(map(_name_in_r, spec.parameters)), **summary})
    return table.iloc[sorted(table.index, key=lambda at: _rank_kind(spec, at))].copy()


def _rank_kind(spec: Spec, at: int) -> tuple[int, int]:
    """Rank the parameter at a position by R's order of kinds, and then by its survey."""
    parameter, surveys = spec.parameters[at], ["", *(survey.name for survey in spec.surveys)]
    if parameter.kind not in _ORDER:
        return len(_ORDER), 0
    return _ORDER.index(parameter.kind), surveys.index(parameter.survey)


def _parameter_estimates(spec: Spec, fit: Fitted, level: float) -> pd.DataFrame:
    """Tabulate the parameters in R's order, and within a kind by their first stratum.

    That is the order that R's usual pointers give them.
    """

    def place(at: int) -> tuple[tuple[int, int], str]:
        strata = spec.parameters[at].strata if spec.parameters[at].kind in _ORDER else ()
        return _rank_kind(spec, at), min(map(str.casefold, strata), default="")

    table = parameters_in_r(fit, level)
    return table.loc[sorted(table.index, key=place)]


def misread_by_r(spec: Spec) -> str:
    """Say why R rema's tidy_extra_cv() would get these tables wrong, or give "" if it would not."""
    extra = [p for p in spec.parameters if p.kind == "extra_cv" and not p.is_whole_cv]
    if not extra or spec.extra_cv_form == "additive":
        return ""
    return (
        "tidy_rema: do not give these tables to rema::tidy_extra_cv(). It adds the extra CV, but "
        f'this model\'s extra_cv_form is "{spec.extra_cv_form}", so its CVs would be too large. '
        "Use `total_cv` of fit.survey_fit(), or the R package remabayes."
    )
