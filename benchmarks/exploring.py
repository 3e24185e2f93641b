"""The wait between ideas, from an empty cache: python -m benchmarks.exploring [OTHER CHECKOUT]

Each checkout runs the same steps in a new process. Two of the stocks are from ../shared.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
OTHER_STOCKS = ("goa_shortraker_2023", "bsai_shortraker_22")


def steps(folder):
    import rema_bayes as rb

    model, shared = rb.example("goa_thornyhead/22.2.c"), Path(os.environ["REMA_BAYES_SHARED"])
    fit = model.fit()
    yield "thornyhead by NUTS"
    fit.predictive_check()
    yield "its predictive check"
    fit.loo()
    yield "its LOO"
    fit.report(Path(folder) / "report.html")
    yield "its report"
    for title, changes in {
        "without its index": {"index": {"longline": None}},
        "with a gamma prior": {"process_error": {"prior": {"gamma": [4, 20]}}},
        "with a later end_year": {"end_year": 2026},
    }.items():
        model.replace(**changes).fit()
        yield title
    for name in OTHER_STOCKS:
        rb.Model.from_toml(shared / "reference" / name / "model.toml").fit()
        yield name


def timed(checkout):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"REMA_BAYES_CACHE": folder, "PYTHONPATH": str(checkout)}
        command = [sys.executable, "-P", __file__, "--steps", folder]
        return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__" and sys.argv[1:2] == ["--steps"]:
    warnings.simplefilter("ignore")
    seconds, last = {}, time.perf_counter()
    for title in steps(sys.argv[2]):
        seconds[title] = time.perf_counter() - last
        last += seconds[title]
    print(json.dumps(seconds))
elif __name__ == "__main__":
    import pandas as pd

    table = pd.DataFrame({"here": timed(ROOT)})
    if sys.argv[1:]:
        table["other"] = pd.Series(timed(sys.argv[1]))
    table.loc["all"] = table.sum()
    print(table.assign(ratio=table.iloc[:, -1] / table["here"]).round(1))
