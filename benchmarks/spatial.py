"""The spatial model on the hauls of Mistry (2022), and its coverage on simulated surveys.

python -m benchmarks.spatial FOLDER SPECIES [--knots N] [--jackknife]
python -m benchmarks.spatial --coverage REPLICATES
"""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

import rema_bayes as rb
from rema_bayes import spatial
from tests import hauls
from tests.stocks import quietly

AREAS = {"WESTERN": [-180, -159], "CENTRAL": [-159, -147], "EASTERN": [-147, -120]}


def peak_gigabytes():
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(0).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def real(folder, species, knots, jackknife):
    def thesis(name):
        table = pd.read_csv(folder / f"{name}.csv")
        return table[table["species"] == species].rename(columns={"subregion": "area"})

    start, vast = time.perf_counter(), thesis("vast_shares")
    tables = folder / f"{species}_hauls.csv", folder / "goa_grid.csv"
    model = spatial.Model(*tables, areas=AREAS, knots=knots, name=species)
    fit = model.fit()
    print(fit, f"\n\n{time.perf_counter() - start:.0f} s, {peak_gigabytes():.1f} GB\n")
    both = fit.apportionment().merge(vast)
    both["abs_diff"] = (both["estimate"] - both["prop"]).abs()
    print(both.groupby("area")[["estimate", "prop", "abs_diff", "se", "prop_se"]].mean())
    survey = rb.read_survey(folder / f"{species}_biomass.csv")
    shares = survey.assign(
        survey=survey["value"] / survey.groupby("year")["value"].transform("sum")
    )
    both = both.merge(shares.rename(columns={"stratum": "area"})).query("year != 2001")
    errors = both[["estimate", "prop"]].sub(both["survey"], axis=0).groupby(both["area"])
    print(
        "Less the survey's own share:",
        errors.agg([("mean", "mean"), ("absolute", lambda e: e.abs().mean())]),
        sep="\n",
    )
    if not jackknife:
        return
    walk = rb.Model(
        survey[survey["stratum"].isin(vast["area"])],
        process_error={"prior": {"lognormal": [-1.5, 0.70710678]}},
    )
    found = {
        "random walk": walk.jackknife(),
        "random walk, thesis": thesis("random_walk_jackknife"),
        "spatial": model.jackknife(survey),
        "VAST, thesis": thesis("vast_jackknife"),
    }
    scored = pd.concat(
        {name: table.rename(columns={"left_out_year": "year"}) for name, table in found.items()},
        names=["model"],
    ).query("year != 2001")
    print(scored.groupby(["model", "area"])["abs_diff"].mean().unstack().round(4))
    print(
        scored.reset_index()
        .pivot(index=["area", "year"], columns="model", values="abs_diff")
        .round(3)
        .to_string()
    )


def coverage(replicates):
    rows = []
    for seed in range(replicates):
        table, grid, truth = hauls.simulate(seed)
        shares = truth.div(truth.sum(axis=1), axis=0).to_numpy().T.ravel()
        for method in ("mle", "map"):
            fit = quietly(spatial.Model(table, grid, areas=hauls.AREAS, knots=40).fit, method)
            of_shares, total = fit.apportionment(), fit.biomass()
            true_total = truth.sum(axis=1).to_numpy()
            rows.append(
                {
                    "method": method,
                    "shares": (
                        (of_shares["lower"] < shares) & (shares < of_shares["upper"])
                    ).mean(),
                    "totals": (
                        (total["lower"] < true_total) & (true_total < total["upper"])
                    ).mean(),
                    "estimated over true total": (total["estimate"] / true_total).mean(),
                }
            )
    print(pd.DataFrame(rows).groupby("method").agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("species", nargs="?", default="pop")
    parser.add_argument("--knots", type=int, default=200)
    parser.add_argument("--jackknife", action="store_true")
    parser.add_argument("--coverage", type=int, default=100)
    options = parser.parse_args()
    if options.folder:
        real(options.folder, options.species, options.knots, options.jackknife)
    else:
        coverage(options.coverage)
