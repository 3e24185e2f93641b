"""Correlated strata: a good year for one stratum tends to be a good year for the others."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import rema_bayes as rb
from rema_bayes import parts


def correlated_strata(stock):
    process_error = parts.by_stratum(stock, "process_error")
    correlation = numpyro.sample("correlation", dist.Beta(2, 2))

    # Every pair of strata has the same correlation.
    correlations = correlation + (1 - correlation) * jnp.eye(len(stock.strata))
    covariance = correlations * jnp.outer(process_error, process_error)
    log_biomass = parts.random_walk(stock, dist.MultivariateNormal(0, covariance))

    q, extra_cv = parts.by_survey(stock, "q"), parts.by_survey(stock, "extra_cv")
    for name, survey in stock.surveys.items():
        log_mean = jnp.log(q[name]) + survey.log_covered(log_biomass)
        parts.lognormal(survey, log_mean, extra_cv[name])


if __name__ == "__main__":
    fit = rb.example("goa_thornyhead/22.2.c").replace(program=correlated_strata).fit("map")
    print(fit)
