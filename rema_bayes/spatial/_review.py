"""The review of a model of hauls: its predictive checks, and the one change that is tried."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._advice.harvest import last_year_advice
from .._checks.residuals import ALL_STRATA
from .._checks.review import Review, all_but_convergence, review_of
from .._checks.review.findings import DoesNotApply, Finding, Hauls, Unanswered, Variant
from .._checks.review.subject import effect_between, is_stalled
from .._results.fitted import Fitted, fit_problem
from ._checks import SKEW, TAIL, predictive_check
from ._parameters import GAMMA, LOGNORMAL
from ._problem import SpatialProblem
from ._report import REPLICATES, findings
from ._stock import stock_of


def review_of_hauls(fit: Fitted, thorough: bool = False, seed: int = 0) -> Review:
    """Review a spatial fit.

    Of the review's questions on the data, only the predictive check applies to hauls.
    """
    by_seed = fit.memo.predictive_findings
    if seed not in by_seed:
        unanswered = Finding(Unanswered("stalled"))
        by_seed[seed] = unanswered if is_stalled(fit) else _judge_with_remedy(fit, seed)
    others = all_but_convergence(fit, thorough, DoesNotApply("hauls"))
    return review_of(fit, others | {"predictive": by_seed[seed]})


def _judge_tails(tails: pd.DataFrame) -> Finding:
    """Judge the table of a predictive check as a whole.

    Among so many statistics some tail is small by chance, so each must be smaller to fail here than
    in the table.
    """
    is_of_all = tails["stratum"] == ALL_STRATA
    kinds = len(set(zip(is_of_all, tails["statistic"], strict=True)))
    years = np.where(is_of_all, 1, tails["stratum"].nunique() - 1)
    tail = np.minimum(tails["p_value"], 1 - tails["p_value"])
    failed = list(tails[tail <= TAIL / kinds / years].itertuples())
    return Finding(Hauls(len(tails), failed), len(failed), 0)


def _judge_with_remedy(fit: Fitted, seed: int) -> Finding:
    """Judge the predictive check, and try the other family of catches if that might mend it.

    Catches of the wrong skew may suit the other family. It is offered only if its fit is sound and
    passes the check.
    """
    tails = findings(fit, seed).tails
    stock, skew = stock_of(fit), tails[tails["statistic"] == SKEW].iloc[0]
    other = LOGNORMAL if skew["p_value"] < 0.5 else GAMMA
    if (
        _judge_tails(tails).passed
        or skew["passed"]
        or other == stock.forms.catches
        or not fit.can_be_refitted
    ):
        return _judge_tails(tails)
    varied = replace(stock, forms=stock.forms._replace(catches=other))
    trial = replace(fit_problem(SpatialProblem.of(varied, fit.laplace_method)), kind=fit.kind)
    if not trial.ok or not _judge_tails(predictive_check(trial, REPLICATES, seed)).passed:
        return _judge_tails(tails)._replace(tried=1)
    effect = effect_between(last_year_advice(fit), last_year_advice(trial))
    return _judge_tails(tails)._replace(tried=1, remedy=Variant({"catches": other}, effect, False))
