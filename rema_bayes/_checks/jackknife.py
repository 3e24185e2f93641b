"""The leave-one-survey-year-out test of apportionment (Mistry 2022)."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._errors import InputError
from .._read.table import Table
from .._results.tables import Result, membership
from .._spec.spec import Spec, Stock
from .._tasks import Failure, run_all
from .refits import problem_for_refits, refit_without, report_failures


def jackknife_random_walk(spec: Spec, method: str, executor: Executor | None) -> pd.DataFrame:
    problem, biomass = problem_for_refits(spec, method, "jackknife"), spec.surveys[0]
    shares = survey_shares(spec, biomass.table)
    of_biomass = np.pad(
        biomass.year, (0, len(problem.positions) - len(biomass.year)), constant_values=-1
    )
    tasks = [(problem, of_biomass == year) for year in (-2, *shares)]
    return jackknife_table(spec, shares, run_all(refit_without, tasks, executor, "Jackknife"))


def survey_shares(stock: Stock, table: Table) -> dict[int, np.ndarray]:
    """The survey's own share for each area, in the years in which every stratum was surveyed."""
    if len(stock.areas) < 2:
        raise InputError(
            "jackknife: tests the shares of areas, and this model has one area. Give it more."
        )
    members, shares = membership(stock), {}
    wide = table.to_frame().pivot(index="year", columns="stratum", values="value")
    for year, values in wide.reindex(columns=stock.strata).dropna().iterrows():
        if year in stock.years and values.sum() > 0:
            shares[year] = members @ values.to_numpy() / values.sum()
    if not shares:
        raise InputError(
            "jackknife: in no year was every stratum surveyed, so there is no share to compare "
            "with."
        )
    return shares


def jackknife_table(
    stock: Stock, shares: Mapping[int, np.ndarray], results: Sequence[Result | Failure]
) -> pd.DataFrame:
    """`results` are the fit to all data, then the fit without each year."""
    failures = report_failures("jackknife", ["all data", *shares], results)
    fitted = [
        _share_and_errors(stock, r, year) for r, year in zip(results[1:], shares, strict=True)
    ]
    whole = [_share_and_errors(stock, results[0], year) for year in shares]
    (share, se, independent), (full, full_se, _) = (
        np.transpose(f, (1, 2, 0)) for f in (fitted, whole)
    )
    own = np.transpose(list(shares.values()))
    measures = {
        "survey_share": own,
        "estimate": share,
        "se": se,
        "abs_diff": np.abs(share - own),
        "cv": se / share,
        "cv_ratio": se / share / (full_se / full),
        "quantile": ndtr((share - own) / se),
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
    """Each area's share, its SE, and Mistry's SE, which takes areas as independent lognormals."""
    if isinstance(result, Failure):
        return np.full((3, len(stock.areas)), np.nan)
    result, members = result.in_year(stock.years.index(year)), membership(stock)
    (share,), (se,), *_ = result.shares(members, 0.95)
    (biomass,), (sd,), *_ = result.sums(members, 0.95)
    variance, total = np.expm1(sd**2) * biomass**2 * np.exp(sd**2), biomass.sum()
    relative = variance / biomass**2 - 2 * variance / (biomass * total) + variance.sum() / total**2
    return np.stack([share, se, share * np.sqrt(relative)])
