"""Refits to fewer data, of which some may fail: the retrospective and the jackknife."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._base import options as _options
from .._base.errors import FitWarning, InputError, listed, warn
from .._base.progress import Failure, run_all
from .._engine.diagnostics import Check
from .._read.table import Table
from .._results import tables
from .._results.fitted import fit_problem
from .._results.tables import Result, membership
from .._spec.joined import Sums
from .._spec.spec import Spec, Stock
from .._walk import problem_of
from .._walk.problem import WalkProblem
from .at_parameters import require_parts


def problem_for_refits(spec: Spec, method: str, purpose: str) -> WalkProblem:
    """Prepare a model for refits by a method, or refuse it if its rows cannot be left out."""
    problem = problem_of(spec, _options.method(method), purpose)
    require_parts(problem.spec, purpose)
    return problem


def result_or_failure(result: Result, checks: Sequence[Check]) -> Result | Failure:
    """Return a refit's result, or a `Failure` if it failed a diagnostic.

    The check on boundaries is ignored, since a parameter at its boundary is an optimum like any
    other.
    """
    failed = [check for check in checks if not check.passed and check.check != "boundary"]
    return Failure(failed[0].advice) if failed else result


def refit_without(task: tuple[WalkProblem, np.ndarray]) -> Result | Failure:
    """Fit a problem without the observations that a mask (observation,) marks."""
    problem, dropped = task
    refit = fit_problem(problem.drop_rows(dropped) if dropped.any() else problem)
    return result_or_failure(refit.result, refit.checks)


def report_failures(place: str, labels: Sequence[Any], results: Sequence[Any]) -> int:
    """Warn of the refits that failed, and return their number.

    `place` is the check to name in the warning, and `labels` names each of the `results`.
    """
    failed = {label: r for label, r in zip(labels, results, strict=True) if isinstance(r, Failure)}
    if failed:
        warn(
            f"{place}: {len(failed)} of {len(results)} refits failed and are left out: "
            f"{listed(failed, 6)}. The first failed for this reason: "
            f"{next(iter(failed.values())).reason}",
            FitWarning,
        )
    return len(failed)


def _peel(task: tuple[WalkProblem, int]) -> Result | Failure:
    """Fit a problem with only the data up to and including a given year."""
    refit = fit_problem(task[0].rewind_to(task[1]))
    return result_or_failure(refit.result, refit.checks)


def retrospective(spec: Spec, peels: int, method: str, executor: Executor | None) -> pd.DataFrame:
    """Refit without the last 1 to `peels` years of data, and compare biomass with the full fit."""
    problem = problem_for_refits(spec, method, "retrospective")
    years = spec.observations()["year"].to_numpy()[problem.spec.is_observed()]
    surveyed = np.unique(years)[::-1].tolist()
    peels = _options.whole("peels (years with data)", peels, 1, max(len(surveyed) - 2, 1))
    ends = surveyed[: peels + 1]
    results = run_all(_peel, [(problem, end) for end in ends], executor, "Retrospective")
    if isinstance(results[0], Failure):
        raise InputError(f"retrospective: the fit to all data failed. {results[0].reason}")
    failures = report_failures("retrospective", ends, results)
    full, parts = tables.biomass(spec, results[0])["estimate"], []
    for peel, (end, result) in enumerate(zip(ends, results, strict=True)):
        if not isinstance(result, Failure):
            total = tables.biomass(spec, result)
            total.insert(0, "peel", peel)
            total.insert(1, "last_year", end)
            total["relative_difference"] = total["estimate"] / full - 1
            parts.append(total[total["year"] <= end])
    table = pd.concat(parts, ignore_index=True)
    last = table[(table["peel"] > 0) & (table["year"] == table["last_year"])]
    table["mohns_rho"] = last["relative_difference"].mean()
    table.attrs = {"failures": failures, "unit": spec.unit, "measure": spec.measure}
    return table


def jackknife_random_walk(spec: Spec, method: str, executor: Executor | None) -> pd.DataFrame:
    """Leave out each complete biomass survey in turn, and see how its area shares are predicted."""
    problem, biomass = problem_for_refits(spec, method, "jackknife"), spec.surveys[0]
    shares = survey_shares(spec, biomass.table, biomass.sums)
    rows = spec.observations()
    of_biomass = rows["year"].where(rows["survey"] == biomass.name).to_numpy()
    tasks = [(problem, of_biomass == year) for year in (None, *shares)]
    return jackknife_table(spec, shares, run_all(refit_without, tasks, executor, "Jackknife"))


def survey_shares(stock: Stock, table: Table, sums: Sums | None = None) -> dict[int, np.ndarray]:
    """Compute each area's share of the survey, in the years in which every stratum was surveyed.

    `sums` gives the parts of any strata that the survey joins. The result is an array (area,) for
    each year.
    """
    if len(stock.areas) < 2:
        raise InputError(
            "jackknife: this check tests each area's share of the stock, but the model has only "
            "one area. Use `areas` to divide its strata into several."
        )
    wide = table.to_frame().pivot(index="year", columns="stratum", values="value")
    by_area = pd.concat(
        [tables.sum_over(wide, s, sums or {}) for s in stock.areas.values()], axis=1
    )
    shares = {
        year: values.to_numpy() / values.sum()
        for year, values in by_area.dropna().iterrows()
        if year in stock.years and values.sum() > 0
    }
    if not shares:
        raise InputError(
            "jackknife: in no year was every stratum surveyed, so there is no share to compare "
            "with."
        )
    return shares


def jackknife_table(
    stock: Stock, shares: Mapping[int, np.ndarray], results: Sequence[Result | Failure]
) -> pd.DataFrame:
    """Tabulate each area's share of a survey against its share in the fit without that survey.

    `shares` is from `survey_shares`. `results` are the fit to all data, then the fit without each
    of those years.
    """
    failures = report_failures("jackknife", ["all data", *shares], results)
    fitted = [
        _share_and_errors(stock, r, year) for r, year in zip(results[1:], shares, strict=True)
    ]
    whole = [_share_and_errors(stock, results[0], year) for year in shares]
    share, se, independent = np.transpose(fitted, (1, 2, 0))
    full, full_se, _ = np.transpose(whole, (1, 2, 0))
    observed = np.transpose(list(shares.values()))
    measures = {
        "survey_share": observed,
        "estimate": share,
        "se": se,
        "abs_diff": np.abs(share - observed),
        "cv": se / share,
        "cv_ratio": se / share / (full_se / full),
        "quantile": ndtr((share - observed) / se),
        "se_independent": independent,
    }
    labels = {
        "area": [area for area in stock.areas for _ in shares],
        "year": list(shares) * len(stock.areas),
    }
    table = pd.DataFrame(labels | {name: values.ravel() for name, values in measures.items()})
    table.attrs["failures"] = failures
    return table


def _share_and_errors(stock: Stock, result: Result | Failure, year: int) -> np.ndarray:
    """Compute each area's share in a year, its SE and Mistry's SE, as an array (3, area).

    Mistry's SE treats the areas as independent lognormals. All is NaN for a failed fit.
    """
    if isinstance(result, Failure):
        return np.full((3, len(stock.areas)), np.nan)
    result, members = result.in_period(stock.years.index(year)), membership(stock)
    (share,), (se,), *_ = result.shares(members, 0.95)
    (biomass,), (sd,), *_ = result.sums(members, 0.95)
    variance, total = np.expm1(sd**2) * biomass**2 * np.exp(sd**2), biomass.sum()
    relative = variance / biomass**2 - 2 * variance / (biomass * total) + variance.sum() / total**2
    return np.stack([share, se, share * np.sqrt(relative)])
