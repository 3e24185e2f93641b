"""This checkout beside another, in turns: python -m benchmarks.in_turns FOLDER [NAME ...]

The names are mle, nuts and review. The last needs REMA_BAYES_SHARED.
"""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median

HERE = Path(__file__).parents[1]
START = """
import time, statistics, rema_bayes as rb
def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start
"""
RATES = {
    "mle": """
def tables():
    fit = rb.Model.from_toml("models/goa_thornyhead/22.2.c.toml").fit("mle")
    return fit.parameters(), fit.biomass(), fit.biomass("stratum"), fit.apportionment()
print(1 / statistics.median([timed(tables)[1] for _ in range(41)][1:]))
""",
    "nuts": """
model = rb.example("goa_thornyhead/22.2.c")
runs = [timed(lambda: model.fit(seed=seed + 4 * TURN)) for seed in range(4)][1:]
sizes = [fit.diagnostics().set_index("check")["value"]["ess_bulk"] for fit, _ in runs]
print(sum(sizes) / sum(seconds for _, seconds in runs))
""",
    "review": """
import os, pathlib
folder = pathlib.Path(os.environ["REMA_BAYES_SHARED"], "reference", "goa_shortraker_2023")
model = rb.Model.from_toml(folder / "model.toml")
print(1 / statistics.median([timed(model.fit("map").review)[1] for _ in range(11)][1:]))
""",
}


def rate(folder, method, turn):
    script = START + RATES[method].replace("TURN", str(turn))
    shared = Path(os.environ.get("REMA_BAYES_SHARED", "")).resolve()
    environment = os.environ | {"PYTHONPATH": str(folder), "REMA_BAYES_SHARED": str(shared)}
    return float(
        subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=environment)
    )


if __name__ == "__main__":
    for method in sys.argv[2:] or RATES:
        turns = [[rate(at, method, turn) for at in (HERE, sys.argv[1])] for turn in range(3)]
        ratio = median(ours / theirs for ours, theirs in turns)
        print(f"{method}: {ratio:.2f} times as fast; rates a second, in turns: {turns}", flush=True)
