"""The functions that the R package in the folder `r` calls.

Tables go to R as dicts of plain lists.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._base.errors import InputError, holding_warnings
from .._base.from_r import spelt
from .._checks.ranking import ranking
from .._engine.estimate import BOUNDARY, FIXED, UNDETERMINED, Estimate, lognormal_summary
from .._priors.density import to_unconstrained
from .._read.admb import read_blocks, read_report
from .._read.sheet import decode, read_bytes
from .._results.fitted import record_of
from .._results.tidy_rema import parameters_in_r, tidy_rema
from .._spec.parameters import Parameter
from .._spec.spec import EXTRA_CV_FORMS
from ..parts._data import total_cv
from .base_model import stock_of_model
from .fit import Fit
from .load import load_with
from .model import Model, fit_without_warnings

# R rema's objective has a Normal(10, 1000) on each stratum's first log biomass.
_FIRST_YEAR = math.log(1000 * math.sqrt(2 * math.pi))
_PAR_NAMES = {"process_error": "log_PE", "q": "log_q", "tweedie_power": "logit_tweedie_p"}


def call(name: str, arguments: Sequence[Any]) -> dict[str, Any]:
    """Call the function of this module with this name, and return its outcome as plain data.

    The result has the function's `value`, or else the `refusal` that an InputError gave, and its
    `warnings`. R gives those warnings and any refusal itself, once.
    """
    function: Callable[..., Any] = globals()[name]
    with holding_warnings() as said:
        try:
            outcome = {"value": _as_plain_data(function(*arguments))}
        except InputError as error:
            outcome = {"refusal": str(error)}
    return {**outcome, "warnings": [spelt(message) for message in dict.fromkeys(said)]}


def _as_plain_data(value: Any) -> Any:
    """Turn tables and arrays into dicts and lists.

    Some versions of reticulate cannot convert NumPy's and pandas' objects.
    """
    if isinstance(value, pd.DataFrame):
        return {"columns": {str(name): column.tolist() for name, column in value.items()}}
    if isinstance(value, Mapping):
        return {key: _as_plain_data(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def model(settings: dict[str, Any], changes: Mapping[str, Any]) -> Model:
    """Make a model from settings in which each survey's `data` is a dict of columns.

    `changes` are then applied, as by `Model.replace`.
    """
    for survey in (settings["biomass"], *(settings.get("index") or {}).values()):
        survey["data"] = pd.DataFrame({k: np.atleast_1d(v) for k, v in survey["data"].items()})
    return Model(**settings).replace(**changes) if changes else Model(**settings)


def fit(model: Model, method: str, seed: int, sampler: Any, path: str) -> dict[str, Any]:
    """Fit a model, save the fit at `path`, and return the parts of it that R scripts read."""
    fitted = fit_without_warnings(model, method, seed, sampler or {})
    fitted.save(path)
    record, spec = record_of(fitted), stock_of_model(model)
    states = record.result.point()[1]
    return {
        "fit": fitted,
        "cautions": [spelt(message) for message in fitted.cautions()["message"]],
        "years": list(spec.years),
        "log_biomass": pd.DataFrame(states, columns=spec.strata),
        "diagnostics": fitted.diagnostics().assign(advice=lambda rows: rows["advice"].map(spelt)),
        **(_laplace_results(fitted, record.result) if isinstance(record.result, Estimate) else {}),
    }


def _name_in_rema(parameter: Parameter) -> str:
    """Give R rema's name for a parameter on the scale on which it is optimised."""
    if parameter.kind == "extra_cv":
        return "log_tau_biomass" if parameter.survey == "biomass" else "log_tau_cpue"
    return _PAR_NAMES.get(parameter.kind, parameter.kind)


def _laplace_results(fitted: Fit, estimate: Estimate) -> dict[str, Any]:
    """Give a Laplace fit's objective as R rema has it, and its estimated parameters.

    The parameters are on the unconstrained scale. Their covariance and its inverse, the Hessian,
    are flattened.
    """
    spec, is_free = record_of(fitted).spec("fit"), estimate.status != FIXED
    parameters = pd.DataFrame(
        {
            "name": list(map(_name_in_rema, spec.parameters)),
            "value": to_unconstrained(estimate.value, estimate.low, estimate.high),
            "gradient": estimate.gradient,
            "is_bad": np.isin(estimate.status, (BOUNDARY, UNDETERMINED)),
        }
    )
    covariance = estimate.covariance[np.ix_(is_free, is_free)]
    return {
        "objective": estimate.objective + _FIRST_YEAR * len(spec.strata) * spec.walk_weight,
        "parameters": parameters[is_free],
        "covariance": covariance.ravel(),
        "hessian": np.linalg.pinv(covariance, hermitian=True).ravel(),
    }


def load(path: str, harvest: Any) -> Any:
    """Load a saved fit, with any changes to its `harvest` settings."""
    return load_with(path, {"harvest": harvest} if harvest else {})


def tables(fitted: Fit, level: float) -> dict[str, Any]:
    """Give the tables of R rema's `tidy_rema()`, with the extra CVs and their `extra_cv_form`."""
    record = record_of(fitted)
    spec, rema_tables = record.spec("tidy_rema"), tidy_rema(record, level)
    in_order = parameters_in_r(record, level).assign(model_name=spec.name)
    is_fixed = [parameter.fixed is not None for parameter in spec.parameters]
    in_order.loc[np.array(is_fixed)[in_order.index], ["std_err", "lci", "uci"]] = np.nan
    rema_tables["parameter_estimates"] = in_order[
        ["model_name", *in_order.columns.drop("model_name")]
    ]
    extra_cvs: dict[str, dict[str, float]] = {}
    for parameter, value in zip(spec.parameters, record.result.point()[0], strict=True):
        if parameter.kind == "extra_cv":
            table = "biomass_by_strata" if parameter.survey == "biomass" else "cpue_by_strata"
            prefix = f"{parameter.survey}: " * (len(spec.surveys) > 2 and table[0] == "c")
            extra_cvs.setdefault(table, {}).update({prefix + s: value for s in parameter.strata})
    return {"tables": rema_tables, "extra_cvs": extra_cvs, "form": spec.extra_cv_form}


def widened(rows: Mapping[str, Any], form: str, level: float) -> pd.DataFrame:
    """Find the SD of the log and the interval of observations whose CVs have an extra CV added.

    `rows` has the columns `obs`, `obs_cv` and `extra_cv`, and `form` is the model's
    `extra_cv_form`.
    """
    columns = (np.atleast_1d(rows[name]) for name in ("obs", "obs_cv", "extra_cv"))
    # R's NA is a NaN that makes NumPy warn.
    value, cv, extra = (np.where(np.isnan(column), np.nan, column) for column in columns)
    with jax.enable_x64(True):
        total = np.asarray(total_cv(cv, extra, EXTRA_CV_FORMS.index(form)))
    logs = np.log(np.where(value > 0, value, np.nan))
    _, sd, lower, upper = lognormal_summary(logs, np.log1p(total**2), level)
    return pd.DataFrame({"tot_sd_log_obs": sd, "tot_obs_lci": lower, "tot_obs_uci": upper})


def residuals(fitted: Fit) -> pd.DataFrame:
    return fitted.residuals()


def delta_aic(fits: Sequence[Fit], names: Sequence[str]) -> Any:
    """Give each fit's AIC less the lowest, or else a sentence on why AIC cannot rank them."""
    if any(each.method != "mle" for each in fits):
        return "AIC ranks only fits by maximum likelihood. For others, see rema_bayes()$compare."
    if len(fits) == 1:
        return [0.0]
    table = ranking(dict(zip(names, map(record_of, fits), strict=True)))
    if table["delta_aic"].notna().all():
        return table["delta_aic"].tolist()
    return "AIC cannot rank these models, since they differ in their data, weights or priors."


def admb_blocks(path: str) -> dict[str, list[list[float]]]:
    """Read the rows of numbers in each named block of an ADMB file."""
    blocks = read_blocks(decode(read_bytes(Path(path)), Path(path).name), Path(path).name)
    return {name: rows for name, rows in blocks.items() if name}


def admb_surveys(path: str) -> dict[str, pd.DataFrame]:
    """Read the surveys of an ADMB report as long tables, under "biomass" and "cpue".

    Each stratum is given as the number of its column, from 1. A year in which it had no survey has
    NaN.
    """
    contents = read_report(decode(read_bytes(Path(path)), Path(path).name), Path(path).name)
    tables_by_survey = {}
    for name, series in (("biomass", contents.biomass), ("cpue", contents.index)):
        if series is not None:
            years, count = series.values.shape
            value, cv = series.values.T.ravel(), series.uncertainties.T.ravel()
            value, cv = np.where(value < 0, np.nan, value), np.where(value < 0, np.nan, cv)
            logs = np.log(np.where(value > 0, value, np.nan))
            _, sd, lower, upper = lognormal_summary(logs, np.log1p(cv**2), 0.95)
            tables_by_survey[name] = pd.DataFrame(
                {
                    "column": np.repeat(np.arange(count) + 1, years),
                    "year": np.tile(series.years, count),
                    **{"obs": value, "obs_cv": cv, "log_obs": logs, "sd_log_obs": sd},
                    **{"obs_lci": lower, "obs_uci": upper},
                }
            )
    return tables_by_survey
