"""Leave-one-out densities: how well the other observations predict each one.

Each observation has its own state, which defeats plain importance sampling. So the states are
integrated out for each draw of the parameters, by Laplace and quadrature, and only the parameters
are importance sampled. If leaving out an observation moves even the parameters too much, the model
is refitted without it.
"""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._base.arviz import smoothed_log_weights
from .._base.errors import FitWarning, InputError, listed, warn
from .._base.progress import Failure, run_all
from .._engine.draws import Draws
from .._results.fitted import Fitted, fit_problem
from .._results.tables import Result
from .._walk.problem import WalkProblem
from ..parts._likelihood import log_jacobians
from . import kernels
from .at_parameters import ModelAtParameters

_DRAWS = 1000
_MOST_PARETO_K = 0.7
_MOST_REFITS = 6


def leave_one_out(fit: Fitted) -> pd.DataFrame:
    """Tabulate each observation's log density given all the others, from a fit by NUTS."""
    spec, result = fit.spec("loo"), fit.raw_result
    if not isinstance(result, Draws):
        raise InputError(
            'loo: needs a posterior. Fit with method "nuts", or compare Laplace fits by AIC.'
        )
    model = ModelAtParameters.for_check(fit, "loo")
    plain, weighted = _densities(model, result)
    # The only estimate of a stratum, or the only one that sets a q, cannot be predicted.
    usable = np.isfinite(plain).all(axis=1) & ~spec.sets_its_own_q() & spec.is_observed()
    elpd, pareto_k = np.full((2, len(plain)), np.nan)
    log_weights = np.full(plain.shape, -np.log(plain.shape[1]))
    varying = usable & (np.ptp(weighted, axis=1) > 1e-6)
    if varying.any():
        log_weights[varying], pareto_k[varying] = smoothed_log_weights(-weighted[varying])
    elpd[usable] = logsumexp(log_weights + plain, axis=1)[usable]

    rough, refitted = pareto_k > _MOST_PARETO_K, np.zeros(len(elpd), dtype=bool)
    worst = [row for row in np.argsort(-pareto_k)[:_MOST_REFITS] if rough[row]]
    if worst and fit.can_be_refitted:
        tasks = [(fit.problem("loo", "nuts"), np.arange(len(elpd)) == row) for row in worst]
        for row, refit in zip(worst, run_all(_refit, tasks, None, "Refits"), strict=True):
            if isinstance(refit, Draws):
                densities = _densities(model, refit)[0][row]
                elpd[row], refitted[row] = logsumexp(densities) - np.log(len(densities)), True
    table = spec.observations()[["survey", "stratum", "year"]]
    if len(doubtful := table[rough & ~refitted]):
        where = [f"{row.survey} {row.stratum} {row.year}" for row in doubtful.itertuples()]
        warn(
            f"{spec.name}: the leave-one-out scores of {listed(where, 6)} are rough, because those "
            f"estimates strongly affect the parameters (Pareto k over {_MOST_PARETO_K}). Check "
            "whether they are outliers.",
            FitWarning,
        )
    table = table.assign(elpd=elpd, pareto_k=pareto_k, refitted=refitted)
    return table[spec.is_observed()].reset_index(drop=True)


def densities_of_values(fit: Fitted) -> np.ndarray:
    """Compute the leave-one-out log density of each observation's value, not of its logarithm.

    The result is (observation,), with NaN where there is no score. For a Laplace fit, the
    parameters are held at their estimates.
    """
    spec, log_densities = fit.spec("loo"), np.full(len(fit.spec("loo").is_observed()), np.nan)
    if isinstance(fit.raw_result, Draws):
        log_densities[spec.is_observed()] = leave_one_out(fit)["elpd"]
    else:
        values, states = fit.raw_result.point()
        model = ModelAtParameters.for_check(fit, "loo")
        plain = model.judge_one(kernels.predictive_densities, values, states)[1][0]
        log_densities = np.where(spec.is_observed() & ~spec.sets_its_own_q(), plain, np.nan)
    return log_densities + log_jacobians(spec)


def _refit(task: tuple[WalkProblem, np.ndarray]) -> Result | Failure:
    """Fit a problem without the rows that a mask marks. Any failed diagnostic is a failure."""
    refit = fit_problem(task[0].drop_rows(task[1]))
    return refit.raw_result if refit.ok else Failure(refit.failures[0])


def _densities(model: ModelAtParameters, draws: Draws) -> np.ndarray:
    """Compute each observation's log density given the others, at draws of the parameters.

    The result is (2, observation, draw): first without the survey's weight, then with it. Draws for
    which the states' mode was not found are left out.
    """
    values, states = draws.thinned(min(_DRAWS, draws.states[..., 0, 0].size))
    densities = np.array(
        model.judge_rows(kernels.predictive_densities, values, states.mean(axis=0))
    )
    return densities[:, np.isfinite(densities[0]).any(axis=1)].transpose(0, 2, 1)
