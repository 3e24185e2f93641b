"""Saving and restoring the results that take a run of a user's program to find.

A file holds no code, so it holds what the tables would otherwise run the program for.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._advice.assessment import Assessment
from .._base.errors import InputError
from .._checks.at_parameters import posterior_draws
from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate, Intervals, SparseRows
from .._results.derived import derived_of, reported_draws
from .._results.expectations import columns_of_surveys, expected_of
from .._results.fitted import Fitted
from .._results.log_priors import log_priors_of_sites
from .._results.projection import project_fit
from .._results.stored import Approximation, Expected, StoredProjection, StoredResults
from .._results.tables import Result
from .._spec.spec import Spec
from .groups import Group, medians_variables, site_priors_group, table_from

_YEARS_AHEAD = 3  # past the last survey, which is as far as specifications usually go
_STATES = ("year", "stratum")


def to_saved(fit: Fitted) -> dict[str, Group]:
    """Make the groups that stand in for a user's program, such as its fitted values."""
    approximation = fit.stored.approximation
    if not approximation and fit.stored.expected and isinstance(fit.result, Estimate):
        return {"expected": Group(_expected(fit), {})}  # its file's format held no more
    longer, years = fit, len(fit.stock.years)
    with contextlib.suppress(InputError):  # not every program can be projected
        longer = project_fit(fit, fit.stock.last_surveyed + _YEARS_AHEAD)
    groups = {"expected": _expected(fit)}
    if longer is not fit:
        groups["projection"] = _logs(longer.result.part(slice(years, None)))
    if (assessment := Assessment.of(longer)).basis:
        groups["basis"] = _logs(assessment.catch_weights)
    raw_draws = approximation.draws if approximation else posterior_draws(fit)
    if by_site := log_priors_of_sites(fit, raw_draws):
        groups["log_prior"] = dict(site_priors_group(by_site).variables)
    if isinstance(fit.result, Estimate):
        draws, quantities = approximation or reported_draws(fit, raw_draws)
        states = draws.states.astype(np.float32)
        groups["approximation"] = {
            "root": (
                ("direction", *_STATES),
                longer.covariance_root("save")[:, : len(longer.stock.years)],
            ),
            "values": (("chain", "draw", "parameter"), draws.value),
            "log_biomass": (("chain", "draw", "fitted_year", "stratum"), states),
        }
    if fit.stock.quantities and isinstance(derived := derived_of(fit), Intervals):
        groups["derived"] = {
            "se": (("element",), derived.se),
            "by_score": (("score", "element"), derived.by_score),
            "draws": (("chain", "draw", "element"), quantities.astype(np.float32)),
        }
    elif fit.stock.quantities:
        groups["derived"] = {"draws": (("chain", "draw", "element"), derived)}
    return {name: Group(variables, {}) for name, variables in groups.items()}


def from_saved(tree: Any, spec: Spec, result: Result) -> StoredResults:
    """Read back the results that stand in for a user's program. `result` is the fit's own."""
    if "expectations" in tree.children:
        rows = pd.DataFrame(table_from(tree["expectations"]))
        return StoredResults(expected=_expected_from_rows(spec, rows))
    names = ("expected", "projection", "basis", "approximation", "derived", "log_prior")
    expected, projection, basis, gaussian, derived, log_priors = (
        table_from(tree[name]) if name in tree.children else {} for name in names
    )
    root, weights = gaussian.get("root"), _with_logs(result, basis) if basis else None
    stored = StoredResults(
        root=None if root is None else root[:, : len(spec.years)],
        expected=Expected(_with_logs(result, expected), expected["is_known"], expected["cv"]),
        derived=derived.get("draws"),
        basis=weights,
        log_priors=log_priors,
    )
    if "se" in derived:
        stored = stored._replace(derived=Intervals(derived["se"], derived["by_score"]))
    if gaussian:
        draws = Draws(gaussian["values"], gaussian["log_biomass"].astype(float))
        stored = stored._replace(approximation=Approximation(draws, derived.get("draws")))
    if projection:
        longer = result.followed_by(_with_logs(result, projection))
        stored = stored._replace(projection=StoredProjection(longer, root, weights))
    return stored


def _expected(fit: Fitted) -> dict[str, tuple]:
    """Make the variables that hold each survey's expected values, and the CVs as fitted."""
    result, is_known, cvs = expected_of(fit, "save")
    if isinstance(result, Estimate):  # its parameters are not the file's, so fold them in
        result = Estimate.of_states(result.states, result.state_covariance())
    return _logs(result) | {"is_known": (_STATES, is_known), "cv": (("observation",), cvs)}


def _logs(result: Result) -> dict[str, tuple]:
    """Make the variables that hold a result's states, which are logs, and their uncertainty."""
    if isinstance(result, Draws):
        draws = ("chain", "draw", *_STATES), result.states.astype(np.float32)
        return medians_variables(result.medians) | {"draws": draws}
    variables: dict[str, tuple] = {"log_biomass": (_STATES, result.states)}
    variables["covariance"] = (*_STATES, "other_stratum"), result.conditional_covariance.dense()
    if len(result.value):
        variables["jacobian"] = (*_STATES, "parameter"), result.jacobian.dense()
    return variables


def _with_logs(result: Result, saved: Mapping[str, np.ndarray]) -> Result:
    """Rebuild a result from the variables that `_logs` made.

    It takes the parameters of `result`, the fit's own, if draws or a Jacobian were saved.
    """
    if isinstance(result, Draws) and "draws" in saved:
        medians = Medians(saved["log_biomass"], saved["errors"])
        return replace(result, states=saved["draws"].astype(float), refined_medians=medians)
    states = Estimate.of_states(saved["log_biomass"], saved["covariance"])
    if isinstance(result, Draws) or "jacobian" not in saved:
        return states
    jacobian = SparseRows.of(saved["jacobian"])
    return replace(
        result,
        states=states.states,
        conditional_covariance=states.conditional_covariance,
        jacobian=jacobian,
    )


def _expected_from_rows(spec: Spec, table: pd.DataFrame) -> Expected:
    """Rebuild the surveys' expected values from the table that formats 3 and 4 hold.

    That table has only the SD of each row and total. One correlation between a survey's strata in
    each year gives both back.
    """
    columns, covers = columns_of_surveys(spec), {s.name: list(s.covers) for s in spec.surveys}
    logs = np.zeros((len(spec.years), sum(map(len, columns.values()))))
    is_known, covariance = logs != 0, np.zeros((*logs.shape, logs.shape[1]))
    for (survey, year), survey_year in table.groupby(["survey", "year"]):
        rows, at = survey_year[~survey_year["is_total"]], year - spec.years[0]
        where = columns[survey][[covers[survey].index(name) for name in rows["stratum"]]]
        logs[at, where], is_known[at, where] = np.log(rows["estimate"]), True
        sd, correlation = rows["sd_log"].to_numpy(), 0.0
        parts = sd * rows["estimate"].to_numpy() / rows["estimate"].sum()
        if len(survey_year) > len(rows) > 1:
            total = survey_year.loc[survey_year["is_total"], "sd_log"].item()
            correlation = (total**2 - parts @ parts) / (parts.sum() ** 2 - parts @ parts)
        correlations = correlation + (1 - correlation) * np.eye(len(sd))
        covariance[at, where[:, None], where] = np.outer(sd, sd) * correlations
    cvs = np.full(len(spec.is_observed()), np.nan)
    cvs[spec.is_observed()] = table.loc[~table["is_total"], "total_cv"]
    return Expected(Estimate.of_states(logs, covariance), is_known, cvs)
