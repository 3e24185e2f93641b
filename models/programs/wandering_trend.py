"""A wandering trend: the strata share a rate of growth, which is itself a random walk."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import rema_bayes as rb
from rema_bayes import parts


def wandering_trend(stock):
    trend_sd = numpyro.sample("trend_sd", dist.LogNormal(-4.5, 1))
    with numpyro.plate("year", len(stock.years)):
        turn = parts.random_effect("turn", dist.Normal(0, 1))
    # The first year's trend has an SD of 0.05, and each later year turns it a little.
    trend = 0.05 * turn[0] + trend_sd * (jnp.cumsum(turn) - turn[0])
    numpyro.deterministic("trend", trend)

    # There is one step into each year after the first.
    process_error = parts.by_stratum(stock, "process_error")
    log_biomass = parts.random_walk(stock, dist.Normal(trend[1:, None], process_error))

    q, extra_cv = parts.by_survey(stock, "q"), parts.by_survey(stock, "extra_cv")
    for name, survey in stock.surveys.items():
        log_mean = jnp.log(q[name]) + survey.log_covered(log_biomass)
        parts.lognormal(survey, log_mean, extra_cv[name])


if __name__ == "__main__":
    fit = rb.example("goa_thornyhead/22.2.c").replace(program=wandering_trend).fit("map")
    print(fit)
    print(fit.project(2027).biomass().tail(6))
