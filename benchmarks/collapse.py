"""How far advice lags a falling stock: python -m benchmarks.collapse [REPLICATES]

Three strata are surveyed every other year for 30 years. Their biomass wanders, and is observed
with more error than its CVs say, as in real surveys.
"""

import sys

import numpy as np
import pandas as pd

import rema_bayes as rb
from tests.stocks import quietly, survey, walks

YEARS = np.arange(1991, 2022)
FALLS = {
    "no fall": np.ones(len(YEARS)),
    "halves within two surveys": 0.5 ** np.clip((YEARS - 2017) / 4, 0, 1),
    "falls 7% a year for 14 years": 0.93 ** np.clip(YEARS - 2007, 0, None),
}


def advice(fall, seed):
    random = np.random.default_rng(seed)
    truth = walks(random, years=YEARS, process_error=0.08).mul(fall, axis=0)
    model = quietly(rb.Model, survey(random, truth, cv=0.25, every=2, extra_cv=0.2))
    short = {"draws": 500, "chains": 2}
    fits = {
        "R's default": quietly(model.fit, "mle"),
        "default": quietly(model.fit, **short),
        "robust": quietly(model.robust().fit, **short),
    }
    for name, fit in fits.items():
        yield {
            "model": name,
            "over the truth": fit.biomass()["estimate"].iloc[-1] / truth.iloc[-1].sum(),
            "cautioned": fit.cautions()["message"].str.contains("lags behind a real").any(),
        }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 100)
    for title, fall in FALLS.items():
        table = pd.DataFrame([row for seed in seeds for row in advice(fall, seed)])
        by_model = table.groupby("model", sort=False)
        summary = by_model["over the truth"].quantile([0.5, 0.9]).unstack()
        print(
            f"{title}\n{summary.assign(cautioned=by_model['cautioned'].mean()).round(2)}\n",
            flush=True,
        )
