"""The treatments of zeros: python -m benchmarks.zeros [forecasts] [simulated] [exact]"""

import sys

import numpy as np
import pandas as pd

import rema_bayes as rb
from tests.exact import median_with_hauls
from tests.shared import rare_series
from tests.stocks import haul_by_haul, next_surveys, quietly

TREATMENTS = {
    "dropped": {"zeros": "missing"},
    "a constant": {"zeros": "constant"},
    "Tweedie": {"likelihood": "tweedie", "dispersion": "estimated"},
    "hauls": {"zeros": "hauls"},
}
YEARS = np.arange(1990, 2024, 2)
STOCKS = {
    "rare and steady": np.full(len(YEARS), 30.0),
    "a collapse": 1000 * np.exp(-0.3 * np.maximum(YEARS - 2002, 0)),
    "a sudden collapse": np.where(YEARS < 2020, 1000.0, 10),
    "a recovery": 10 * np.exp(0.3 * np.maximum(YEARS - 2008, 0)),
}


def model(table, options):
    return quietly(rb.Model, {"data": table, **options})


def forecasts():
    for name, options in TREATMENTS.items():
        forecast, found, ok = next_surveys(rare_series(), options)
        error = np.abs(np.sqrt(forecast) - np.sqrt(found)).mean()
        ratio = forecast.sum() / found.sum()
        print(
            f"{name}: {ok.sum():.0f} of {len(ok)} ok, ratio {ratio:.2f}, error {error:.3f}",
            flush=True,
        )


def simulated(count=100):
    """The last year's estimate over the truth, as a median, and how often its interval holds it."""
    for stock, truth in STOCKS.items():
        random = np.random.default_rng(0)
        tables = [haul_by_haul(random, pd.Series(truth, YEARS)) for _ in range(count)]
        for name, options in TREATMENTS.items():
            fits = (quietly(model(table, options).fit, "map") for table in tables)
            last = pd.DataFrame([fit.biomass().iloc[-1] for fit in fits])
            covered = ((last["lower"] < truth[-1]) & (truth[-1] < last["upper"])).mean()
            ratio = last["estimate"].median() / truth[-1]
            print(f"{stock}, {name}: {ratio:.2g} times, covered {covered:.0%}", flush=True)


def exact():
    errors, passed = [], 0
    for key, table in rare_series().items():
        fit = quietly(model(table, TREATMENTS["hauls"]).fit)
        last = fit.biomass().iloc[-1]
        errors.append(last["estimate"] / median_with_hauls(table) - 1)
        passed += fit.ok
        draws = fit._fitted.provenance["sampler"].draws
        print(
            key, fit.ok, draws, f"{errors[-1]:+.1%}, Monte Carlo {last['mc_error']:.1%}", flush=True
        )
    print(f"{passed} of {len(errors)} passed; the largest error is {np.abs(errors).max():.1%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("forecasts", "simulated", "exact"):
        globals()[part]()
