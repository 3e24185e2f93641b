"""Year effects: in some years the trawl survey catches more, or less, in every stratum at once."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import rema_bayes as rb
from rema_bayes import parts


def year_effects(stock):
    process_error = parts.by_stratum(stock, "process_error")
    log_biomass = parts.random_walk(stock, dist.Normal(0, process_error))

    # The effects' SD is estimated, so they are random effects and not parameters.
    year_sd = numpyro.sample("year_sd", dist.LogNormal(-2, 1))
    with numpyro.plate("year", len(stock.years)):
        effect = parts.random_effect("effect", dist.Normal(0, year_sd))

    q, extra_cv = parts.by_survey(stock, "q"), parts.by_survey(stock, "extra_cv")
    for name, survey in stock.surveys.items():
        log_mean = jnp.log(q[name]) + survey.log_covered(log_biomass)
        if name == "biomass":
            log_mean += effect[survey.year_index]
        parts.lognormal(survey, log_mean, extra_cv[name])


if __name__ == "__main__":
    fit = rb.example("goa_thornyhead/22.2.c").replace(program=year_effects).fit("map")
    print(fit)
    print(fit.derived())
