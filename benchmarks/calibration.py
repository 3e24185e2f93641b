"""Simulation-based calibration of NUTS: python -m benchmarks.calibration [REPLICATES]

Truths are drawn from the priors, and data from them, by NumPy alone. If the posterior is right,
the rank of each truth among its draws is uniform. The strata's levels have flat priors, so
cannot be drawn; the trawl survey pins them down well enough that this should not show.
"""

import sys

import numpy as np
from scipy import stats

import rema_bayes as rb
from tests.stocks import quietly, survey, walks

STRATA, BINS = ["shallow", "deep"], 10


def ranks(seed):
    random = np.random.default_rng(seed)
    error, q = random.lognormal(np.log(0.2), 0.5), random.lognormal(0, 0.5)
    extra_cv = abs(random.normal(0, 0.3))
    truth = walks(random, STRATA, range(2006, 2022), error)
    total = truth.sum(axis=1)
    index = {
        "data": survey(random, total.to_frame("both"), 0.15, q=q, extra_cv=extra_cv),
        "covers": {"both": STRATA},
        "q": {"prior": {"lognormal": [0, 0.5]}},
        "extra_cv": {"prior": {"halfnormal": 0.3}},
    }
    walk = {"by": "shared", "prior": {"lognormal": [np.log(0.2), 0.5]}}
    model = rb.Model(survey(random, truth, 0.3, every=3), index=index, process_error=walk)
    fit = quietly(model.fit, seed=seed, draws=500, chains=2)
    posterior = fit.to_arviz()["posterior"]
    deep = np.exp(posterior["log_biomass"].sel(stratum="deep"))
    pairs = {
        "process_error": (posterior["process_error"], error),
        "q": (posterior["q"], q),
        "extra_cv": (posterior["extra_cv"], extra_cv),
        "last total": (posterior["total_biomass"].sel(year=2021), total[2021]),
        "unsurveyed share": (
            (deep / posterior["total_biomass"]).sel(year=2013),
            (truth["deep"] / total)[2013],
        ),
    }
    # 99 thinned draws give 100 possible ranks.
    return {
        name: int((draws.to_numpy().ravel()[:990:10] < true).sum())
        for name, (draws, true) in pairs.items()
    }


if __name__ == "__main__":
    found = [ranks(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 1000)]
    for name in found[0]:
        counts = np.bincount([own[name] * BINS // 100 for own in found], minlength=BINS)
        print(f"{name:17} {counts}  chi-squared p = {stats.chisquare(counts).pvalue:.2f}")
