"""Thornyhead 22.2.c in PyMC, non-centred, with rema_bayes's default priors, sampled by nutpie.

Prints JSON: the seconds of sampling, the smallest bulk ESS, the largest R-hat and the divergences.
"""

import json
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

folder, seed = Path(sys.argv[1]), int(sys.argv[2])
trawl, longline = (pd.read_csv(folder / f"{name}.csv").dropna() for name in ("biomass", "rpw"))
stratum, area = (pd.factorize(table["strata"], sort=True)[0] for table in (trawl, longline))
levels = np.log(trawl["biomass"]).groupby(stratum).mean().to_numpy()


def observe(name, log_mean, table, column):
    variance = np.log1p(table["cv"].to_numpy() ** 2 + pm.HalfNormal(f"extra_{name}", 0.5) ** 2)
    pm.Normal(name, log_mean, pm.math.sqrt(variance), observed=np.log(table[column].to_numpy()))


with pm.Model() as model:
    error = pm.LogNormal("process_error", np.log(0.2), 1, shape=3)[np.arange(9) // 3]
    steps = pm.Normal("steps", shape=(38, 9)) * error
    walk = pm.math.concatenate([np.zeros((1, 9)), steps.cumsum(axis=0)])
    # Sampling each walk's mean, not its start, mixes better and is the same model.
    level = pm.Flat("level", shape=9) + levels
    states = pm.Deterministic("states", level + walk - walk.mean(axis=0))
    by_area = pm.math.log(pm.math.exp(states).reshape((39, 3, 3)).sum(axis=2))
    observe("trawl", states[trawl["year"].to_numpy() - 1984, stratum], trawl, "biomass")
    index = pm.Flat("log_q") + by_area[longline["year"].to_numpy() - 1984, area]
    observe("longline", index, longline, "cpue")

compiled = nutpie.compile_pymc_model(model)
start = time.perf_counter()
trace = nutpie.sample(compiled, draws=1000, chains=4, seed=seed, progress_bar=False)
taken = time.perf_counter() - start
names = ["process_error", "log_q", "extra_trawl", "extra_longline", "states"]
ess, r_hat = (measure(trace, var_names=names) for measure in (az.ess, az.rhat))
smallest = min(float(ess[name].min()) for name in names)
largest = max(float(r_hat[name].max()) for name in names)
print(json.dumps([taken, smallest, largest, int(trace.sample_stats["diverging"].sum())]))
