"""A drifting q: the longline survey's catchability is a random walk about its first year's."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import rema_bayes as rb
from rema_bayes import parts


def drifting_q(stock):
    process_error = parts.by_stratum(stock, "process_error")
    log_biomass = parts.random_walk(stock, dist.Normal(0, process_error))

    drift_sd = numpyro.sample("drift_sd", dist.LogNormal(-3.5, 1))
    changes = parts.random_effect("change", dist.Normal(0, drift_sd).expand([len(stock.years) - 1]))
    drift = numpyro.deterministic("drift", jnp.append(0, jnp.cumsum(changes)))

    q, extra_cv = parts.by_survey(stock, "q"), parts.by_survey(stock, "extra_cv")
    for name, survey in stock.surveys.items():
        log_mean = jnp.log(q[name]) + survey.log_covered(log_biomass)
        if name == "longline":
            log_mean += drift[survey.year_index]
        parts.lognormal(survey, log_mean, extra_cv[name])


if __name__ == "__main__":
    fit = rb.example("goa_thornyhead/22.2.c").replace(program=drifting_q).fit("map")
    print(fit)
