"""The survey index beside sdmTMB's, its time as years grow, and its record on simulated surveys.

python -m benchmarks.survey_index --cod FOLDER
python -m benchmarks.survey_index --years
python -m benchmarks.survey_index --simulate REPLICATES [--method map] [--catches lognormal]
python -m benchmarks.survey_index --options FOLDER
python -m benchmarks.survey_index --doubt REPLICATES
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
    ours, peer = spatial.index(fit), pd.read_csv(folder / "cod_sdmtmb_index.csv")
    print(fit, f"\n\n{time.perf_counter() - start:.0f} s, {peak_gigabytes():.2f} GB\n")
    ratios = {
        "biomass": ours["biomass"] / peer["biomass"],
        "sd_log": fit.biomass()["sd_log"] / peer["log_sd"],
    }
    print(
        "Difference from sdmTMB's:", (pd.DataFrame(ratios) - 1).abs().agg(["mean", "max"]), sep="\n"
    )


OPTIONS = {
    "the default": {},
    "lognormal": {"catches": "lognormal"},
    "no yearly fields": {"spatiotemporal": "off"},
    "no lasting fields": {"spatial": "off"},
    "fields for numbers only": {"spatial": ["on", "off"], "spatiotemporal": ["independent", "off"]},
    "no anisotropy": {"anisotropy": False},
    "catchability": {"catchability": {"vessel": "a", "day": 0}},
}


def options_on_cod(folder):
    """The catchability is planted: every third haul catches double, and catches rise by the day."""
    table = pd.read_csv(folder / "cod_hauls.csv")
    count = table.index + 1
    table = table.assign(vessel=np.where(count % 3, "a", "b"), day=count * 37 % 60 - 30)
    planted = table["density"] * np.where(count % 3, 1, 2) * np.exp(0.01 * table["day"])
    for name, changes in OPTIONS.items():
        data = table.assign(density=planted) if "catchability" in changes else table
        settings = {"knots": 100, "covariates": ["log_depth", "log_depth_squared"]}
        model = spatial.Model(data, folder / "cod_grid.csv", **settings | hauls.INDEX | changes)
        quietly(model.fit)  # which compiles
        start = time.process_time()
        fit = quietly(model.fit)
        seconds, tails = time.process_time() - start, fit.predictive_check()
        failed = tails["statistic"][~tails["passed"]].tolist()
        print(
            f"{name}: {seconds:.1f} s of CPU, AIC {fit.aic:.1f}, ok {fit.ok}, fails {failed}",
            flush=True,
        )


def doubt(count):
    """What narrows the intervals: estimating the fields' parameters, or holding them at knots."""
    true = {"range": 100, "catch_cv": 0.8, "spatial_sd": {"numbers": 0.7, "weight": 0.3}}
    true |= {"spatiotemporal_sd": {"numbers": 0.4, "weight": 0.3}}
    known = {name: {"fixed": value} for name, value in true.items()} | {"anisotropy": False}
    for name, knots, changes in (
        ("estimated", 40, {}),
        ("known", 40, known),
        ("known", 120, known),
    ):
        scores = []
        for seed in range(count):
            table, grid, truth = hauls.on_a_shelf(seed)
            total = quietly(shelf_model(table, grid, knots, **changes).fit).biomass()
            scores += list(
                np.log(total["estimate"] / truth.sum(axis=1).to_numpy()) / total["sd_log"]
            )
        covered = np.mean(np.abs(scores) < 1.96)
        print(
            f"{name}, {knots} knots: {covered:.1%} covered; errors are {np.std(scores):.2f} SDs",
            flush=True,
        )


def shelf_model(table, grid, knots=40, **changes):
    settings = {"knots": knots, "covariates": list(hauls.SLOPES)}
    return spatial.Model(table, grid, **settings | hauls.INDEX | changes)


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


def record(seed, method, catches):
    table, grid, truth = hauls.on_a_shelf(seed, catches=catches)
    model, true_slopes = (
        shelf_model(table, grid, catches=catches),
        np.ravel(list(hauls.SLOPES.values())),
    )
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
        "knots too far apart": "knots lie" in messages,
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
    parser.add_argument("--catches", default="gamma")
    parser.add_argument("--options", type=Path)
    parser.add_argument("--doubt", type=int)
    options = parser.parse_args()
    if options.options:
        options_on_cod(options.options)
    if options.doubt:
        doubt(options.doubt)
    if options.cod:
        cod(options.cod)
    if options.years:
        years()
    if options.simulate:
        records = [
            record(seed, options.method, options.catches) for seed in range(options.simulate)
        ]
        found = pd.DataFrame(records).astype(float)
        print(found.agg(["mean", "sem", "count"]).T.round(3))
