"""The log density of a fit's priors at its draws, which ArviZ's prior sensitivity reweights by.

Flat priors, the random walk, random effects and pooled process errors are left out. Only the
priors at the top of the model are a matter of choice.
"""

import numpy as np

from .._engine.draws import Draws
from .._priors.density import log_density
from .._walk.user_problem import UserProblem
from .fitted import Fitted

LOG_PRIORS = "log priors"


def log_priors_of_parameters(fit: Fitted, values: np.ndarray) -> dict[int, np.ndarray]:
    """Compute the log prior of each parameter of a built-in model, at each of its `values`.

    The keys are the parameters' positions in the last axis of `values`. Fixed parameters are left
    out, and there are none at all if any prior was lost in saving.
    """
    densities = {}
    for slot, parameter in enumerate(fit.stock.parameters):
        prior = parameter.prior_under(fit.prior_method)
        if prior is None or parameter.fixed is not None:
            continue
        if not prior.is_usable:  # a file could not hold its class, and the rest would mislead
            return {}
        densities[slot] = log_density(prior, values[..., slot])
    return densities


def log_priors_of_sites(fit: Fitted, raw_draws: Draws) -> dict[str, np.ndarray]:
    """Compute the log prior of each site of a user's program, as (chain, draw).

    A fit that cannot be run again gives those that its file held. A file before format 7 has none.
    """
    if not fit.can_be_refitted:
        return dict(fit.stored.log_priors or {})
    problem = fit.problem(LOG_PRIORS)
    assert isinstance(problem, UserProblem)
    densities = problem.compute_log_priors(*raw_draws.pooled())
    return {site: each.reshape(raw_draws.value.shape[:2]) for site, each in densities.items()}
