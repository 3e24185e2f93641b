"""The review of a model of hauls: its predictive checks, and the one change that is tried."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._advice.harvest import last_year_advice
from .._checks.residuals import ALL_STRATA
from .._checks.review.findings import Finding, Hauls, Variant
from .._checks.review.subject import effect_between
from .._results.fitted import Fitted, fit_problem
from ._checks import SKEW, TAIL, predictive_check
from ._parameters import GAMMA, LOGNORMAL
from ._problem import SpatialProblem
from ._report import REPLICATES, findings
from ._stock import stock_of


def review_of_hauls(fit: Fitted, seed: int = 0) -> dict[str, Finding]:
    if (key := f"review of hauls, seed {seed}") not in fit.known:
        fit.known[key] = _with_remedy(fit, findings(fit, seed).tails, seed)
    return {"predictive": fit.known[key]}


def _finding(tails: pd.DataFrame) -> Finding:
    """Among so many checks some tail is small by chance, so each must be smaller to fail."""
    is_of_all = tails["stratum"] == ALL_STRATA
    kinds = len(set(zip(is_of_all, tails["statistic"], strict=True)))
    years = np.where(is_of_all, 1, tails["stratum"].nunique() - 1)
    tail = np.minimum(tails["p_value"], 1 - tails["p_value"])
    failed = list(tails[tail <= TAIL / kinds / years].itertuples())
    return Finding(Hauls(len(tails), failed), len(failed), 0)


def _with_remedy(fit: Fitted, tails: pd.DataFrame, seed: int) -> Finding:
    """Catches of the wrong skew may suit the other family."""
    stock, skew = stock_of(fit), tails[tails["statistic"] == SKEW].iloc[0]
    other = LOGNORMAL if skew["p_value"] < 0.5 else GAMMA
    if (
        _finding(tails).passed
        or skew["passed"]
        or other == stock.forms.catches
        or not fit.can_be_refitted
    ):
        return _finding(tails)
    varied = replace(stock, forms=stock.forms._replace(catches=other))
    trial = replace(fit_problem(SpatialProblem.of(varied, fit.laplace_method)), spatial=fit.spatial)
    if not trial.ok or not _finding(predictive_check(trial, REPLICATES, seed)).passed:
        return _finding(tails)._replace(tried=1)
    effect = effect_between(last_year_advice(fit), last_year_advice(trial))
    return _finding(tails)._replace(tried=1, remedy=Variant({"catches": other}, effect, False))
