"""Simulate from a fit and refit, to see whether the method recovers the truth."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.progress import Failure, run_all
from .._engine.estimate import BOUNDARY, Estimate
from .._results.fitted import Fitted, fit_problem
from .._results.tables import checked_level, membership
from .._walk.problem import WalkProblem
from .at_parameters import ModelAtParameters, checked_draws
from .refits import report_failures, result_or_failure


def _refit(task: tuple[WalkProblem, np.ndarray, float]) -> np.ndarray | Failure:
    """Fit one set of simulated surveys, and summarise the estimates as an array (4, quantity).

    The task is the problem, the simulated values (observation,) and the level of the intervals. The
    four rows are the estimate, its interval's lower and upper ends, and whether it is at a
    boundary. The quantities are the parameters, then the last year's total biomass and each area's
    share.
    """
    problem, simulated, level = task
    simulated = np.where(problem.spec.is_observed(), simulated, problem.observed.value)
    refit = fit_problem(problem.replace_rows(value=simulated))
    if isinstance(result := result_or_failure(refit.result, refit.checks), Failure):
        return result
    assert isinstance(result, Estimate)
    last, members = result.in_period(len(problem.spec.years) - 1), membership(problem.spec)
    summaries = (
        result.parameters(level),
        last.sums(members.sum(axis=0)[None], level),
        last.shares(members, level),
    )
    estimates = np.hstack([np.reshape(summary, (4, -1))[[0, 2, 3]] for summary in summaries])
    return np.vstack([estimates, np.pad(result.status == BOUNDARY, (0, 1 + len(members)))])


def self_test(
    fit: Fitted, count: int, seed: int, level: float, executor: Executor | None
) -> pd.DataFrame:
    """Refit `count` stocks simulated at the estimates, and tabulate the bias and the coverage."""
    model, spec = ModelAtParameters.for_check(fit, "self_test"), fit.spec("self_test")
    count, level = checked_draws(spec, count, 2, "replicates"), checked_level(level)
    random = np.random.default_rng(_options.seed(seed))
    estimates, fitted_states = fit.raw_result.point()
    values = np.tile(estimates, (count, 1))
    states = model.simulate_walks(values, fitted_states[0], random)
    problem = fit.problem("self_test", fit.laplace_method)
    surveys = model.simulate_surveys(values, states, random)
    tasks = [(problem, simulated, level) for simulated in surveys]
    outcomes = run_all(_refit, tasks, executor, "Self-test")
    failures = report_failures("self_test", range(1, count + 1), outcomes)

    areas = np.exp(states[:, len(spec.years) - 1]) @ membership(spec).T
    total = areas.sum(axis=1, keepdims=True)
    truth = np.hstack([problem.report_values(values, states), total, areas / total])
    kept = [at for at, refit in enumerate(outcomes) if not isinstance(refit, Failure)]
    refits = np.array([outcomes[at] for at in kept] or [np.full((4, truth.shape[1]), np.nan)])
    (estimate, lower, upper, bounded), truth = refits.swapaxes(0, 1), truth[kept or [0]]
    with np.errstate(invalid="ignore"):  # a fixed extra CV may be zero
        errors = np.quantile(estimate / truth - 1, [0.5, 0.25, 0.75], axis=0)
    table = pd.DataFrame(
        {
            "quantity": [
                *(parameter.label for parameter in spec.parameters),
                f"biomass in {spec.years[-1]}",
                *(f"share of {area} in {spec.years[-1]}" for area in spec.areas),
            ],
            "true": np.median(truth, axis=0),
            **dict(zip(("bias", "error_25", "error_75"), errors, strict=True)),
            "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0) if kept else np.nan,
            "nominal": level,
            "at_boundary": bounded.mean(axis=0),
            "replicates": len(kept),
            "failures": failures,
        }
    )
    is_estimated = [parameter.fixed is None for parameter in spec.parameters]
    shown = [*is_estimated, True, *[len(spec.areas) > 1] * len(spec.areas)]
    return table[shown].reset_index(drop=True)
