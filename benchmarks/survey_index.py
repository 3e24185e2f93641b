"""The survey index beside sdmTMB's, its time as years grow, and its record on simulated surveys.

python -m benchmarks.survey_index --cod FOLDER
python -m benchmarks.survey_index --years
python -m benchmarks.survey_index --simulate REPLICATES [--method map]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.spatial import peak_gigabytes
from rema_bayes import spatial
from tests import hauls
from tests.stocks import quietly


def cod(folder):
    start, depth = time.perf_counter(), ["log_depth", "log_depth_squared"]
    tables = folder / "cod_hauls.csv", folder / "cod_grid.csv"
    fit = spatial.Model(*tables, knots=100, covariates=depth, **hauls.INDEX).fit()
    own, peer = spatial.index(fit), pd.read_csv(folder / "cod_sdmtmb_index.csv")
    print(fit, f"\n\n{time.perf_counter() - start:.0f} s, {peak_gigabytes():.2f} GB\n")
    ratios = {
        "biomass": own["biomass"] / peer["biomass"],
        "sd_log": fit.biomass()["sd_log"] / peer["log_sd"],
    }
    print(
        "Difference from sdmTMB's:", (pd.DataFrame(ratios) - 1).abs().agg(["mean", "max"]), sep="\n"
    )


def shelf_model(table, grid, knots=40):
    return spatial.Model(table, grid, knots=knots, covariates=list(hauls.SLOPES), **hauls.INDEX)


def years():
    for count in (5, 10, 20, 40):
        model = shelf_model(*hauls.on_a_shelf(0, 200, range(2001, 2001 + count))[:2], knots=100)
        quietly(model.fit)  # which compiles
        start = time.perf_counter()
        quietly(model.fit)
        print(f"{count} years: {time.perf_counter() - start:.1f} s", flush=True)


def covered(table, truth):
    return ((table["lower"] < truth) & (truth < table["upper"])).mean()


def is_noticed(fit):
    return not fit.predictive_check()["passed"].all()


def record(seed, method):
    table, grid, truth = hauls.on_a_shelf(seed)
    model, true_slopes = shelf_model(table, grid), np.ravel(list(hauls.SLOPES.values()))
    fit = quietly(model.fit, method)
    total, by_area = (quietly(spatial.index, fit, by) for by in ("total", "area"))
    slopes, true_total = fit.parameters().tail(4), truth.sum(axis=1).to_numpy()
    as_if_apart = np.sqrt(
        ((by_area["biomass"] * by_area["cv"]) ** 2).groupby(by_area["year"]).sum()
    )
    messages = " ".join(fit.cautions()["message"])
    return {
        "passed its diagnostics": fit.ok,
        "a collapse": "collapsed" in messages,
        "far from design-based": "design-based" in messages,
        "a caution on the index": (by_area["caution"] != "").any(),
        "totals covered": covered(total, true_total),
        "areas covered": covered(by_area, truth.to_numpy().T.ravel()),
        "slopes covered": covered(slopes, true_slopes),
        "slopes' error, in SEs": ((slopes["estimate"] - true_slopes) / slopes["se"]).mean(),
        "index over truth": (total["biomass"] / true_total).mean(),
        "SE of total if areas are apart": np.mean(
            as_if_apart.values / (total["biomass"] * total["cv"])
        ),
        "residuals fail (5% test)": stats.kstest(fit.residuals()["residual"], "norm").pvalue < 0.05,
        "check fails": is_noticed(fit),
    } | {
        f"check fails with {name}": is_noticed(
            quietly(model.replace(hauls=plant(table)).fit, method)
        )
        for name, plant in (hauls.FAULTS.items() if seed % 5 == 0 else ())
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cod", type=Path)
    parser.add_argument("--years", action="store_true")
    parser.add_argument("--simulate", type=int)
    parser.add_argument("--method", default="mle")
    options = parser.parse_args()
    if options.cod:
        cod(options.cod)
    if options.years:
        years()
    if options.simulate:
        records = [record(seed, options.method) for seed in range(options.simulate)]
        found = pd.DataFrame(records).astype(float)
        print(found.agg(["mean", "sem", "count"]).T.round(3))
