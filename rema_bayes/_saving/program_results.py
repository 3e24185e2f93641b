"""A file holds no code, so for a user's program it holds what the tables would run it for."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._advice.assessment import Assessment
from .._advice.basis import BASIS
from .._base.errors import InputError
from .._checks.at_parameters import posterior_draws
from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate, Intervals, SparseRows
from .._results.derived import DERIVED, DRAWS, derived_of, reported_draws
from .._results.expectations import EXPECTED, Expected, columns_of_surveys, expected_of
from .._results.fitted import ROOT, Fitted
from .._results.log_priors import LOG_PRIORS, log_priors_of_sites
from .._results.projection import PROJECTION, SavedProjection, projected
from .._results.tables import Result
from .._spec.spec import Spec
from .groups import Group, medians_variables, site_priors_group, table_from

_YEARS_AHEAD = 3  # of the last survey, as far as specifications usually go
_STATES = ("year", "stratum")


def to_saved(fit: Fitted) -> dict[str, Group]:
    if DRAWS not in fit.saved and EXPECTED in fit.saved and isinstance(fit.result, Estimate):
        return {"expected": Group(_expected(fit), {})}  # it came from a format that had no more
    longer, years = fit, len(fit.stock.years)
    with contextlib.suppress(InputError):  # not every program can be projected
        longer = projected(fit, fit.stock.last_surveyed + _YEARS_AHEAD)
    found = {"expected": _expected(fit)}
    if longer is not fit:
        found["projection"] = _logs(longer.result.part(slice(years, None)))
    if (assessment := Assessment.of(longer)).basis:
        found["basis"] = _logs(assessment.catch_weights)
    inferred = fit.saved[DRAWS][0] if DRAWS in fit.saved else posterior_draws(fit)
    if by_site := log_priors_of_sites(fit, inferred):
        found["log_prior"] = dict(site_priors_group(by_site).variables)
    if isinstance(fit.result, Estimate):
        draws, quantities = fit.saved.get(DRAWS) or reported_draws(fit, inferred)
        states = draws.log_biomass.astype(np.float32)
        found["approximation"] = {
            "root": (("direction", *_STATES), longer.root("save")[:, : len(longer.stock.years)]),
            "values": (("chain", "draw", "parameter"), draws.value),
            "log_biomass": (("chain", "draw", "fitted_year", "stratum"), states),
        }
    if fit.stock.quantities and isinstance(derived := derived_of(fit), Intervals):
        found["derived"] = {
            "se": (("element",), derived.se),
            "by_score": (("score", "element"), derived.by_score),
            "draws": (("chain", "draw", "element"), quantities.astype(np.float32)),
        }
    elif fit.stock.quantities:
        found["derived"] = {"draws": (("chain", "draw", "element"), derived)}
    return {name: Group(variables, {}) for name, variables in found.items()}


def from_saved(tree: Any, spec: Spec, result: Result) -> dict[str, Any]:
    if "expectations" in tree.children:
        return {EXPECTED: _from_rows(spec, pd.DataFrame(table_from(tree["expectations"])))}
    names = ("expected", "projection", "basis", "approximation", "derived")
    expected, projection, basis, approximation, derived = (
        table_from(tree[name]) if name in tree.children else {} for name in names
    )
    found: dict[str, Any] = {}
    found[EXPECTED] = Expected(_with_logs(result, expected), expected["is_known"], expected["cv"])
    of_all_years: dict[str, Any] = {BASIS: _with_logs(result, basis)} if basis else {}
    if approximation:
        of_all_years[ROOT] = approximation["root"]
        found[ROOT] = approximation["root"][:, : len(spec.years)]
        draws = Draws(approximation["values"], approximation["log_biomass"].astype(float))
        found[DRAWS] = draws, derived.get("draws")
    if "log_prior" in tree.children:
        found[LOG_PRIORS] = table_from(tree["log_prior"])
    if "se" in derived:
        found[DERIVED] = Intervals(derived["se"], derived["by_score"])
    elif derived:
        found[DERIVED] = derived["draws"]
    if projection:
        longer = result.followed_by(_with_logs(result, projection))
        found[PROJECTION] = SavedProjection(longer, of_all_years)
    return of_all_years | found


def _expected(fit: Fitted) -> dict[str, tuple]:
    result, is_known, cvs = expected_of(fit, "save")
    if isinstance(result, Estimate):  # whose parameters are not those of the file
        result = Estimate.of_states(result.log_biomass, result.state_covariance())
    return _logs(result) | {"is_known": (_STATES, is_known), "cv": (("observation",), cvs)}


def _logs(result: Result) -> dict[str, tuple]:
    if isinstance(result, Draws):
        draws = ("chain", "draw", *_STATES), result.log_biomass.astype(np.float32)
        return medians_variables(result.medians) | {"draws": draws}
    found: dict[str, tuple] = {"log_biomass": (_STATES, result.log_biomass)}
    found["covariance"] = (*_STATES, "other_stratum"), result.conditional_covariance.dense()
    if len(result.value):
        found["jacobian"] = (*_STATES, "parameter"), result.jacobian.dense()
    return found


def _with_logs(result: Result, saved: Mapping[str, np.ndarray]) -> Result:
    if isinstance(result, Draws) and "draws" in saved:
        medians = Medians(saved["log_biomass"], saved["errors"])
        return replace(result, log_biomass=saved["draws"].astype(float), known_medians=medians)
    states = Estimate.of_states(saved["log_biomass"], saved["covariance"])
    if isinstance(result, Draws) or "jacobian" not in saved:
        return states
    jacobian = SparseRows.of(saved["jacobian"])
    return replace(
        result,
        log_biomass=states.log_biomass,
        conditional_covariance=states.conditional_covariance,
        jacobian=jacobian,
    )


def _from_rows(spec: Spec, table: pd.DataFrame) -> Expected:
    """Formats 3 and 4 hold the SD of each row and total. One correlation gives both back."""
    columns, covers = columns_of_surveys(spec), {s.name: list(s.covers) for s in spec.surveys}
    logs = np.zeros((len(spec.years), sum(map(len, columns.values()))))
    is_known, covariance = logs != 0, np.zeros((*logs.shape, logs.shape[1]))
    for (survey, year), found in table.groupby(["survey", "year"]):
        rows, at = found[~found["is_total"]], year - spec.years[0]
        where = columns[survey][[covers[survey].index(name) for name in rows["stratum"]]]
        logs[at, where], is_known[at, where] = np.log(rows["estimate"]), True
        sd, correlation = rows["sd_log"].to_numpy(), 0.0
        parts = sd * rows["estimate"].to_numpy() / rows["estimate"].sum()
        if len(found) > len(rows) > 1:
            total = found.loc[found["is_total"], "sd_log"].item()
            correlation = (total**2 - parts @ parts) / (parts.sum() ** 2 - parts @ parts)
        correlations = correlation + (1 - correlation) * np.eye(len(sd))
        covariance[at, where[:, None], where] = np.outer(sd, sd) * correlations
    cvs = np.full(len(spec.is_observed()), np.nan)
    cvs[spec.is_observed()] = table.loc[~table["is_total"], "total_cv"]
    return Expected(Estimate.of_states(logs, covariance), is_known, cvs)
