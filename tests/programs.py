"""Programs as a user would write them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from rema_bayes import parts

WARMTH = np.sin(np.arange(32) / 3)


def flat(name, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(constraints.real, (), shape))


def thornyhead_by_hand(stock):
    """Model 22.2.c, by maximum likelihood."""
    area_of = [at for at, strata in enumerate(stock.areas.values()) for _ in strata]
    process_error = jnp.exp(flat("log_process_error", (3,)))[np.array(area_of)]
    log_q, extra_cv = flat("log_q"), jnp.exp(flat("log_extra_cv", (2,)))
    log_biomass = parts.random_walk(stock, dist.Normal(0, process_error))
    trawl, longline = stock.surveys["biomass"], stock.surveys["longline"]
    parts.lognormal(trawl, trawl.log_covered(log_biomass), extra_cv[0])
    parts.lognormal(longline, log_q + longline.log_covered(log_biomass), extra_cv[1])


def process_error():
    return numpyro.sample("process_error", dist.LogNormal(np.log(0.2), 1))


def observe(stock, log_biomass, effect=0.0):
    for name, survey in stock.surveys.items():
        log_q = 0.0 if name == "biomass" else numpyro.sample("log_q", dist.Normal(0, 10)) + effect
        parts.lognormal(survey, log_q + survey.log_covered(log_biomass))


def plain(stock):
    observe(stock, parts.random_walk(stock, dist.Normal(0, process_error())))


def warm_water(stock):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    log_biomass = parts.random_walk(stock, dist.Normal(0, process_error()))
    observe(stock, log_biomass, slope * WARMTH[stock.surveys["longline"].year_index])


def fat_tails(stock):
    observe(stock, parts.random_walk(stock, dist.StudentT(4, 0, process_error())))


def lagged(stock):
    """The longline catches more after a year of growth two years before."""
    lag, longline = numpyro.sample("lag", dist.Normal(0, 0.5)), stock.surveys["longline"]
    log_biomass = parts.random_walk(stock, dist.Normal(0, process_error()))
    earlier = log_biomass[np.maximum(np.arange(len(stock.years)) - 2, 0)]
    observe(stock, log_biomass, lag * longline.log_covered(log_biomass - earlier))


def correlated(stock):
    """Steps with one correlation between every pair of strata, and a drift."""
    error, count = process_error(), len(stock.strata)
    correlation = numpyro.sample("correlation", dist.Uniform(0, 0.95))
    drift = numpyro.sample("drift", dist.Normal(0, 0.1))
    covariance = error**2 * (correlation + (1 - correlation) * jnp.eye(count))
    step = dist.MultivariateNormal(drift * jnp.ones(count), covariance)
    observe(stock, parts.random_walk(stock, step))


def reverting(stock):
    error, pull = process_error(), numpyro.sample("pull", dist.Beta(1, 4))
    with numpyro.plate("stratum", len(stock.strata)):
        level = numpyro.sample("level", dist.Normal(9, 2))
    observe(stock, parts.random_walk(stock, lambda last: dist.Normal(pull * (level - last), error)))


def own_errors(stock):
    log_biomass, trawl = (
        parts.random_walk(stock, dist.Normal(0, process_error())),
        stock.surveys["biomass"],
    )
    errors = dist.Normal(trawl.log_covered(log_biomass), np.sqrt(np.log1p(trawl.cv**2)))
    numpyro.sample("my_trawl", errors, obs=np.log(trawl.value))
