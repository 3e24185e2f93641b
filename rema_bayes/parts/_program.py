"""The built-in model. Every method of fitting, simulating and checking runs this function."""

import jax.numpy as jnp
import numpyro.distributions as dist

from .. import parts
from ._data import StockData


def rema(stock: StockData) -> None:
    # Parameters, with the groups, pooling and priors of the model's settings.
    process_error = parts.by_stratum(stock, "process_error")
    q = parts.by_survey(stock, "q")  # 1 for the biomass survey
    q_slope = parts.by_survey(stock, "q_slope")  # one for each covariate, if there are any
    extra_cv = parts.by_survey(stock, "extra_cv")  # 0 for a survey that has none
    power = parts.by_survey(stock, "tweedie_power")
    tweedie_cv = parts.by_survey(stock, "tweedie_cv")

    # State: each stratum's log biomass walks from year to year, freely or drawn to its level.
    if stock.reverts:
        phi = parts.by_stratum(stock, "reversion")
        level = jnp.log(parts.by_stratum(stock, "level"))
        log_biomass = parts.random_walk(
            stock,
            lambda last: dist.Normal((1 - phi) * (level - last), process_error),
            first=dist.Normal(level, process_error / jnp.sqrt(1 - phi**2)),
        )
    else:
        log_biomass = parts.random_walk(stock, dist.Normal(0, process_error))

    # Observations: a survey expects q times the biomass that it covers.
    for name, survey in stock.surveys.items():
        log_q = jnp.log(q[name]) + jnp.sum(q_slope[name] * survey.covariates, axis=1)
        log_mean = log_q + survey.log_covered(log_biomass)
        if survey.likelihood == "lognormal":
            parts.lognormal(survey, log_mean, extra_cv[name])
        elif survey.likelihood == "hauls":
            parts.hauls(survey, log_mean, extra_cv[name])
        elif survey.likelihood == "student_t":
            parts.student_t(survey, log_mean, extra_cv[name])
        elif survey.estimates_dispersion:
            parts.tweedie(survey, log_mean, power[name], tweedie_cv=tweedie_cv[name])
        else:
            parts.tweedie(survey, log_mean, power[name], extra_cv[name])
