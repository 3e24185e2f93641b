"""Leave-one-out densities. Each row has its own state, which defeats plain importance sampling.

So the states are integrated out for each draw of the parameters, by Laplace and quadrature, and
only the parameters, which no one row moves much, are importance sampled.
"""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._errors import FitWarning, InputError, listed, warn
from .._inference.compiled import bind
from .._inference.conditional import Marginal
from .._progress import progress_bar
from .._results.draws import Draws
from .._results.tables import Result
from .._saving.arviz_data import smoothed_log_weights
from .._spec.spec import Spec
from .given import Given, thinned

_DRAWS = 1000
_MOST_PARETO_K = 0.7


def leave_one_out(spec: Spec, result: Result) -> pd.DataFrame:
    if not isinstance(result, Draws):
        raise InputError(
            'loo: needs a posterior. Fit with method "nuts", or compare Laplace fits by AIC.'
        )
    given = Given(spec)
    problem = given.problem
    marginal, densities = (
        Marginal(problem.data),
        bind("_checks.kernels:predictive_densities", problem.data),
    )
    all_values, all_states = thinned(result, min(_DRAWS, result.log_biomass[..., 0, 0].size))
    found, states = [], problem.padded_states(all_states.mean(axis=0))
    with progress_bar("Leaving out each observation", len(all_values)) as bar:
        for values in all_values:
            unconstrained = problem.unconstrained(values)
            fitted = marginal(unconstrained, states)
            if np.isfinite(fitted.objective):
                found.append(densities(unconstrained, *given.moments(values, fitted)))
                states = fitted.mode
            bar.update()
    plain, weighted = np.array(found)[..., problem.positions].transpose(1, 2, 0)
    # A stratum's only estimate cannot be predicted from the rest.
    usable = np.isfinite(plain).all(axis=1)
    elpd, pareto_k = np.full((2, len(plain)), np.nan)
    log_weights = np.full(plain.shape, -np.log(plain.shape[1]))
    varying = usable & (np.ptp(weighted, axis=1) > 1e-6)
    if varying.any():
        log_weights[varying], pareto_k[varying] = smoothed_log_weights(-weighted[varying])
    elpd[usable] = logsumexp(log_weights + plain, axis=1)[usable]
    table = spec.observations()[["survey", "stratum", "year"]].assign(elpd=elpd, pareto_k=pareto_k)
    if len(doubtful := table[table["pareto_k"] > _MOST_PARETO_K]):
        where = [f"{row.survey} {row.stratum} {row.year}" for row in doubtful.itertuples()]
        warn(
            f"{spec.name}: {listed(where, 6)} move the parameters so much (Pareto k over "
            f"{_MOST_PARETO_K}) that their leave-one-out densities are rough. Look for outliers.",
            FitWarning,
        )
    return table
