"""The built-in model beside a user's program, and beside another checkout of this project.

python -m benchmarks.programs [FOLDER OF THE OTHER CHECKOUT]

Each contestant has its own process and an empty cache. They take turns, so that a busy moment of
the machine falls on all alike.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]
ROUNDS = {
    "first mle": 1,
    "repeated mle": 101,
    "repeated mle with tables": 101,
    "first nuts": 1,
    "effective draws a second": 15,
}


def by_hand(stock):
    """Thornyhead 22.2.c with the default priors, as a user would write it."""
    import numpy as np
    import numpyro
    import numpyro.distributions as dist

    from rema_bayes import parts

    by_area = numpyro.sample("process_error", dist.LogNormal(np.log(0.2), 1).expand([3]))
    log_q = numpyro.sample("log_q", dist.Normal(0, 10))
    extra_cv = numpyro.sample("extra_cv", dist.HalfNormal(0.5).expand([2]))
    log_biomass = parts.random_walk(stock, dist.Normal(0, by_area.repeat(3)))
    trawl, longline = stock.surveys["biomass"], stock.surveys["longline"]
    parts.lognormal(trawl, trawl.log_covered(log_biomass), extra_cv[0])
    parts.lognormal(longline, log_q + longline.log_covered(log_biomass), extra_cv[1])


def serve(kind):
    import rema_bayes as rb

    model = rb.example("goa_thornyhead/22.2.c")
    model = model.replace(program=by_hand) if kind == "program" else model
    for seed, line in enumerate(sys.stdin):
        start = time.perf_counter()
        fit = model.fit("mle") if "mle" in line else model.fit(seed=seed, draws=1000)
        if "tables" in line:
            fit.parameters(), fit.biomass(), fit.biomass("stratum"), fit.apportionment()
        seconds = time.perf_counter() - start
        if "effective" in line:
            seconds = fit.diagnostics().set_index("check")["value"]["ess_bulk"] / seconds
        print(seconds, flush=True)


def contestant(checkout, kind, cache):
    environment = os.environ | {"PYTHONPATH": str(checkout), "REMA_BAYES_CACHE": cache}
    command = [sys.executable, "-P", "-W", "ignore", __file__, "--serve", kind]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def ask(process, work):
    print(work, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def race(others):
    with tempfile.TemporaryDirectory() as cache:
        entries = {"built in": (ROOT, "built in"), "program": (ROOT, "program"), **others}
        processes = {name: contestant(*entry, cache) for name, entry in entries.items()}
        for work, count in ROUNDS.items():
            rounds = [[ask(each, work) for each in processes.values()] for _ in range(count)]
            found = [median(each) for each in zip(*rounds, strict=True)]
            shown = (
                f"{n} {f:.3g} ({f / found[0]:.2f})" for n, f in zip(entries, found, strict=True)
            )
            print(f"{work}: {', '.join(shown)}", flush=True)
        for process in processes.values():
            process.communicate()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(sys.argv[2])
    else:
        race({"other checkout": (sys.argv[1], "built in")} if sys.argv[1:] else {})
