"""Simulation-based calibration of NUTS: python -m benchmarks.calibration [REPLICATES [MODEL ...]]

Truths are drawn from the priors, and data from them, by NumPy alone. If the posterior is right,
the rank of each truth among its draws is uniform. The strata's levels have flat priors, so
cannot be drawn; the trawl survey pins them down well enough that this should not show.
"""

import sys

import numpy as np
from scipy import stats

import rema_bayes as rb
from tests.stocks import changing_index, fat_tailed, quietly, reverting, survey, walks

STRATA, BINS = ["shallow", "deep"], 10


def posterior_of(model, seed):
    return quietly(model.fit, seed=seed, draws=500, chains=2).to_arviz()["posterior"]


def default(random, seed):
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
    posterior = posterior_of(model, seed)
    deep = np.exp(posterior["log_biomass"].sel(stratum="deep"))
    return {
        "process_error": (posterior["process_error"], error),
        "q": (posterior["q"], q),
        "extra_cv": (posterior["extra_cv"], extra_cv),
        "last total": (posterior["total_biomass"].sel(year=2021), total[2021]),
        "unsurveyed share": (
            (deep / posterior["total_biomass"]).sel(year=2013),
            (truth["deep"] / total)[2013],
        ),
    }


def pooled_reverting(random, seed):
    centre, spread = random.lognormal(np.log(0.2), 1), abs(random.normal(0, 0.5))
    errors, phi = centre * random.lognormal(0, spread, 3), random.beta(4, 1)
    level = random.lognormal(8, 1, 3)
    truth = reverting(random, errors, phi, level, range(1998, 2022))
    settings = {
        "process_error": {"pooled": True},
        "reversion": {"level": {"prior": {"lognormal": [8, 1]}}},
    }
    model = quietly(rb.Model, survey(random, truth, every=2), end_year=2021, **settings)
    posterior = posterior_of(model, seed)
    return {
        "process_error": (posterior["process_error"][..., 0], errors[0]),
        "centre": (posterior["process_error_centre"], centre),
        "spread": (posterior["process_error_spread"], spread),
        "reversion": (posterior["reversion"], phi),
        "level": (posterior["level"][..., 0], level[0]),
        "last total": (posterior["total_biomass"].sel(year=2021), truth.loc[2021].sum()),
    }


def fat_tails_changing_q(random, seed):
    error, (before, after) = random.lognormal(np.log(0.2), 0.5), random.lognormal(0, 0.5, 2)
    extra_cv, slope = abs(random.normal(0, 0.3)), random.normal(0, 0.3)
    truth = walks(random, STRATA, range(2006, 2022), error)
    trawl = {
        "data": fat_tailed(random, truth, 0.3, 2, extra_cv),
        "likelihood": "student_t",
        "extra_cv": {"prior": {"halfnormal": 0.3}},
    }
    q = {"by": "shared", "breaks": 2014, "covariates": "warmth"}
    q |= {"prior": {"lognormal": [0, 0.5]}, "slope": {"prior": {"normal": [0, 0.3]}}}
    index = {"data": changing_index(random, truth, before, after, 2014, slope), "q": q}
    walk = {"by": "shared", "prior": {"lognormal": [np.log(0.2), 0.5]}}
    posterior = posterior_of(quietly(rb.Model, trawl, index=index, process_error=walk), seed)
    return {
        "process_error": (posterior["process_error"], error),
        "extra_cv": (posterior["extra_cv"], extra_cv),
        "later q": (posterior["q"][..., 1], after),
        "q_slope": (posterior["q_slope"], slope),
        "last total": (posterior["total_biomass"].sel(year=2021), truth.loc[2021].sum()),
    }


def robust(random, seed):
    errors, extra_cv = random.lognormal(np.log(0.2), 0.5, 2), abs(random.normal(0, 1))
    truth = walks(random, STRATA, range(1998, 2022), errors)
    table = survey(random, truth, 0.2 * (1 + extra_cv), every=2)
    table["cv"] /= 1 + extra_cv
    posterior = posterior_of(quietly(rb.Model, table, end_year=2021, robust=True), seed)
    return {
        "process_error": (posterior["process_error"].sel(process_error_group="deep"), errors[1]),
        "extra_cv": (posterior["extra_cv"], extra_cv),
        "last total": (posterior["total_biomass"].sel(year=2021), truth.loc[2021].sum()),
    }


def ranks(model, seed):
    """99 thinned draws give 100 possible ranks."""
    pairs = model(np.random.default_rng(seed), seed)
    return {
        name: int((draws.to_numpy().ravel()[:990:10] < true).sum())
        for name, (draws, true) in pairs.items()
    }


FIRST_SEED = 10_000
MODELS = {make.__name__: make for make in (default, pooled_reverting, fat_tails_changing_q, robust)}

if __name__ == "__main__":
    for title in sys.argv[2:] or MODELS:
        seeds = range(FIRST_SEED, FIRST_SEED + (int(sys.argv[1]) if sys.argv[1:] else 1000))
        found = [ranks(MODELS[title], seed) for seed in seeds]
        print(title)
        for name in found[0]:
            counts = np.bincount(
                [of_stock[name] * BINS // 100 for of_stock in found], minlength=BINS
            )
            print(f"{name:17} {counts}  p = {stats.chisquare(counts).pvalue:.3f}", flush=True)
