"""Speed beside R rema, tmbstan and PyMC. Peers that are not installed are skipped.

python -m benchmarks.speed [--pymc PYTHON] [PART ...]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import rema_bayes as rb
from rema_bayes._engine.marginal import Marginal
from rema_bayes._walk import problem_of
from tests.stocks import quietly, survey, walks

HERE = Path(__file__).parent
MODELS = HERE.parent / "models" / "goa_thornyhead"
COMMAND = [sys.executable, "-m", "rema_bayes"]
REPLICATES = 20


def seconds(work, *arguments, **options):
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def run(*command, **environment):
    done = subprocess.run(
        list(map(str, command)), env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def is_installed(*command):
    try:
        run(*command)
    except (OSError, RuntimeError):
        return False
    return True


def with_tables(model):
    fit = quietly(model.fit, "mle")
    return fit.parameters(), fit.biomass(), fit.biomass("stratum"), fit.apportionment()


def report(work, ours, peer, name, unit="s"):
    if peer is None:
        print(f"{work}: {ours:.3g} {unit}; {name} skipped, as it is not installed", flush=True)
    else:
        ratio = peer / ours if unit == "s" else ours / peer
        print(
            f"{work}: {ours:.3g} {unit}; {name} {peer:.3g}; {ratio:.1f} times as fast", flush=True
        )


class Benchmark:
    def __init__(self, folder, pymc):
        self.folder, self.model = folder, rb.example()
        self.has_rema = is_installed("Rscript", "-e", "library(rema)")
        self.has_tmbstan = self.has_rema and is_installed("Rscript", "-e", "library(tmbstan)")
        self.pymc = pymc if is_installed(pymc, "-c", "import pymc, nutpie") else None
        random = np.random.default_rng(0)
        for name, column in (("biomass", "biomass"), ("rpw", "cpue")):
            table = pd.read_csv(shutil.copy(MODELS / f"{name}.csv", folder))
            for at in range(REPLICATES):
                changed = table[column] * random.lognormal(0, 0.05, len(table))
                (of_replicate := folder / f"replicate_{at}").mkdir(exist_ok=True)
                table.assign(**{column: changed}).to_csv(of_replicate / f"{name}.csv", index=False)
                shutil.copy(MODELS / "22.2.c.toml", of_replicate)

    def r(self, task):
        return json.loads(run("Rscript", HERE / "peer_rema.R", task, self.folder).splitlines()[-1])

    def command(self, cache, *arguments):
        out = ["--out", tempfile.mkdtemp(dir=self.folder)]
        return seconds(run, *COMMAND, *arguments, *out, REMA_BAYES_CACHE=str(self.folder / cache))

    def mle(self):
        def refit(file):
            with_tables(rb.Model.from_toml(file))

        ours = median(seconds(refit, file) for file in self.folder.glob("replicate_*/*.toml"))
        peer = median(self.r("tables")) if self.has_rema else None
        report("mle, from files to tables", ours, peer, "R")

    def process(self):
        fit = ["fit", MODELS / "22.2.c.toml", "--method", "mle", "--no-report"]
        peer = median(seconds(self.r, "script") for _ in range(3)) if self.has_rema else None
        for name in ("first ever", "later"):
            ours = median(self.command(f"mle{at}", *fit) for at in range(3))
            report(f"mle, whole process, {name}", ours, peer, "R")
        print(f"--help: {median(seconds(run, *COMMAND, '--help') for _ in range(5)):.2f} s")

    def ess_rate(self, model):
        def rate(seed):
            start = time.perf_counter()
            checks = model.fit(seed=seed).diagnostics().set_index("check")["value"]
            return checks["ess_bulk"] / (time.perf_counter() - start)

        model.fit(seed=9)
        return median(map(rate, range(3)))

    def nuts(self):
        runs, whole = [], []
        for seed in range(3 if self.pymc else 0):
            start, cache = time.perf_counter(), f"base_compiledir={self.folder / f'pymc{seed}'}"
            printed = run(self.pymc, HERE / "peer_pymc.py", self.folder, seed, PYTENSOR_FLAGS=cache)
            whole.append(time.perf_counter() - start)
            runs.append(json.loads(printed.splitlines()[-1]))
            print("nutpie's seconds, ESS, R-hat and divergences:", np.round(runs[-1], 3).tolist())
        peer = median(ess / taken for taken, ess, *_ in runs) if runs else None
        report("NUTS", self.ess_rate(self.model), peer, "nutpie", "ESS/s")
        fit = ["fit", MODELS / "22.2.c.toml", "--no-report", "--seed"]
        ours = median(self.command(f"nuts{seed}", *fit, seed) for seed in range(3))
        report("NUTS, whole process, first ever", ours, median(whole) if whole else None, "PyMC")

    def tmbstan(self):
        taken, ess = self.r("tmbstan") if self.has_tmbstan else (None, None)
        ours = self.ess_rate(rb.example("goa_thornyhead/22.1.b"))
        report("NUTS on 22.1.b", ours, ess and ess / taken, "tmbstan", "ESS/s")

    def tweedie(self):
        both = {
            "biomass": {"likelihood": "tweedie"},
            "index": {"longline": {"likelihood": "tweedie"}},
        }
        for name, changes in (("trawl", {"biomass": both["biomass"]}), ("both surveys", both)):
            ours, plain = (
                median(seconds(quietly, model.fit, "mle") for _ in range(9))
                for model in (self.model.replace(**changes), self.model)
            )
            print(f"Tweedie mle, {name}: {ours:.3g} s, {ours / plain:.1f} times the lognormal's")

    def self_test(self):
        fit = self.model.fit("mle")
        fit.self_test(4)
        peer = 500 * np.mean(self.r("refits")) if self.has_rema else None
        report("self-test of 500", seconds(quietly, fit.self_test, 500), peer, "R, from 20 refits,")

    def batch(self):
        random, stocks = np.random.default_rng(0), {}
        for at in range(100):
            truth = walks(random, years=range(random.integers(1980, 2005), 2024))
            stocks[f"stock {at}"] = survey(random, truth, every=2)
        table = pd.concat(stocks, names=["species"]).reset_index(0)
        table = table.rename(columns={"stratum": "strata", "value": "biomass"})
        table.to_csv(file := self.folder / "stocks.csv", index=False)
        ours = self.command("batch", "batch", file, "--split-by", "species", "--method", "mle")
        peer = seconds(self.r, "batch") if self.has_rema else None
        report("100 stocks, whole process, first ever", ours, peer, "R")

    def scaling(self):
        def costs(strata, years):
            random = np.random.default_rng(0)
            truth = walks(random, [f"s{at}" for at in range(strata)], range(2024 - years, 2024))
            model = quietly(rb.Model, survey(random, truth, every=2))
            problem = problem_of(model._stock, "mle")
            marginal, start = Marginal(problem.data), problem.choose_start()
            fit = median(seconds(with_tables, model) for _ in range(5))
            gradient = median(seconds(marginal, *start) for _ in range(21))
            tracemalloc.start()
            with_tables(model)
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return np.array([fit, gradient, memory])

        base = costs(9, 39)
        print(f"9 strata, 39 years: NumPy's peak memory is {base[2] / 1e6:.2f} MB")
        for name, size in (("strata", (90, 39)), ("years", (9, 390))):
            ratios = np.round(costs(*size) / base, 1).tolist()
            print(f"ten times the {name}: fit, gradient and NumPy's peak memory times {ratios}")


PARTS = ("mle", "process", "nuts", "tmbstan", "tweedie", "self_test", "batch", "scaling")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--pymc", default=sys.executable, help="a Python with PyMC and nutpie")
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(Path(scratch), options.pymc)
        for part in options.parts:
            getattr(benchmark, part)()
