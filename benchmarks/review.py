"""How often the review fails: python -m benchmarks.review [STOCKS [METHOD [FAULT ...]]]

The stocks have 1 to 5 strata, a trawl survey every second or third year, and most a yearly index.
With the fault "real", it reviews the reference assessments, and follows each piece of advice.
"""

import sys
from collections import Counter

import numpy as np

import rema_bayes as rb
from tests.shared import FOLDER, cases
from tests.stocks import FAULTS, faulty_model, following, quietly


def simulated(fault, count, method):
    failures, failed = Counter(), 0
    for seed in range(count):
        model = faulty_model(np.random.default_rng([seed, FAULTS.index(fault)]), fault)
        review = quietly(model.fit, method, seed).review()
        failures.update(review["check"][~review["passed"]])
        failed += not review["passed"].all()
    print(f"{fault}: {failed} of {count} fail: {dict(failures)}", flush=True)


def real(method):
    failures, failed, mended = Counter(), 0, Counter()
    for case in (names := cases("reference")):
        model = quietly(rb.Model.from_toml, FOLDER / "reference" / case / "model.toml")
        review = quietly(model.fit, method).review().query("not passed")
        failures.update(review["check"])
        failed += len(review) > 0
        for row in review.itertuples():
            print(f"{case}: {row.finding} {row.advice}", flush=True)
            if "model.replace" in row.advice:
                after = quietly(following(row.advice, model).fit, "map").review().set_index("check")
                mended[bool(after["passed"][row.check])] += 1
                print(f"    then: {after['passed'][row.check]}. {after['finding'][row.check]}")
    print(f"{failed} of {len(names)} fail: {dict(failures)}")
    print(f"Following the advice once passes the check in {mended[True]} of {mended.total()}")


if __name__ == "__main__":
    count, method = int((sys.argv[1:] or [200])[0]), (sys.argv[2:] or ["nuts"])[0]
    for fault in sys.argv[3:] or FAULTS:
        real(method) if fault == "real" else simulated(fault, count, method)
