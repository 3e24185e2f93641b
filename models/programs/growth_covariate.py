"""A covariate on growth: biomass grows faster, or slower, into a warm year."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import rema_bayes as rb
from rema_bayes import parts


def growth_covariate(warmth):
    """The program for a covariate, given as a dict from each year to its value.

    Centre it on a fixed period: zero is the value at which biomass is not expected to change.
    """

    def warm_growth(stock):
        slope = numpyro.sample("slope", dist.Normal(0, 0.1))
        growth = slope * np.array([warmth[year] for year in stock.years[1:]])
        process_error = parts.by_stratum(stock, "process_error")
        log_biomass = parts.random_walk(stock, dist.Normal(growth[:, None], process_error))

        q, extra_cv = parts.by_survey(stock, "q"), parts.by_survey(stock, "extra_cv")
        for name, survey in stock.surveys.items():
            log_mean = jnp.log(q[name]) + survey.log_covered(log_biomass)
            parts.lognormal(survey, log_mean, extra_cv[name])

    return warm_growth


if __name__ == "__main__":
    made_up = {year: np.sin(year / 3) for year in range(1984, 2023)}
    fit = rb.example("goa_thornyhead/22.2.c").replace(program=growth_covariate(made_up)).fit("map")
    print(fit)
    warm = made_up | dict.fromkeys(range(2023, 2028), 1.0)
    print(fit.project(2027, growth_covariate(warm)).biomass().tail(6))
