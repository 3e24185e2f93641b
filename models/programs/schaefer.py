"""A Schaefer production model, with catches, MSY and catch scenarios.

The data are the catch (thousand t) and CPUE of South Atlantic albacore, from Polacheck, Hilborn and
Punt (1993), Fitting surplus production models: comparing methods and measuring uncertainty,
Canadian Journal of Fisheries and Aquatic Sciences 50. The priors are for that stock, in its units.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import rema_bayes as rb
from rema_bayes import parts

ALBACORE = pd.read_csv(Path(__file__).with_name("albacore.csv"))
CATCHES = dict(zip(ALBACORE["year"], ALBACORE["catch"], strict=True))


def schaefer(catches):
    """The program for catches, given as a dict from each year to its catch."""

    def production(stock):
        capacity = numpyro.sample("K", dist.LogNormal(5.04, 0.52))
        r = numpyro.sample("r", dist.LogNormal(-1.38, 0.51))
        q = numpyro.sample("q", dist.LogNormal(-1.4, 1))
        process_error = numpyro.sample("process_error", dist.LogNormal(-2.8, 0.3))

        # A year's catch is taken in the step out of it.
        catch = np.array([[catches[year]] for year in stock.years[:-1]])

        def step(last):
            biomass = jnp.exp(last)
            after = biomass + r * biomass * (1 - biomass / capacity) - catch
            # The floor keeps a stock that is fished out above zero, where it has a log.
            return dist.Normal(jnp.log(jnp.maximum(after, capacity / 1000)) - last, process_error)

        unfished = dist.Normal(jnp.log(capacity), process_error)
        log_biomass = parts.random_walk(stock, step, first=unfished)

        cpue = stock.surveys["biomass"]
        parts.lognormal(cpue, jnp.log(q) + cpue.log_covered(log_biomass))

        numpyro.deterministic("msy", r * capacity / 4)
        numpyro.deterministic("B_over_Bmsy", jnp.exp(log_biomass[:, 0]) / (capacity / 2))

    return production


def albacore():
    cpue = pd.DataFrame({"year": ALBACORE["year"], "value": ALBACORE["cpue"], "cv": 0.11})
    return rb.Model(biomass=cpue, program=schaefer(CATCHES), name="albacore")


if __name__ == "__main__":
    fit = albacore().fit()
    print(fit)
    print(fit.derived().query("quantity == 'msy'"))
    for catch in (15, 25):
        scenario = schaefer(CATCHES | dict.fromkeys(range(1990, 1994), catch))
        print(f"Biomass at a catch of {catch}:", fit.project(1994, scenario).biomass().tail(1))
