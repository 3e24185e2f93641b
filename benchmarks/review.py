"""The review and its advice: python -m benchmarks.review [STOCKS [METHOD [FAULT ...]]]

The stocks have 1 to 5 strata, a trawl survey every second or third year, and most a yearly index.
With the fault "real", it reviews the real stocks of ../shared, and follows every piece of advice.
"""

import sys
from collections import Counter

import numpy as np

import rema_bayes as rb
from tests.shared import FOLDER, cases, forecast_stocks
from tests.stocks import FAULTS, faulty_stock, following, offers, quietly


def failed_checks(review):
    return list(review["check"][review["checked"] & ~review["passed"]])


def simulated(fault, count, method):
    failures, failed, errors = Counter(), 0, []
    for seed in range(count):
        model, truth = faulty_stock(np.random.default_rng([seed, FAULTS.index(fault)]), fault)
        review = (fit := quietly(model.fit, method, seed)).review()
        failures.update(failed_checks(review))
        failed += not review["passed"].all()
        if len(offered := offers(review)):  # the ABC is a fixed share of biomass
            both = fit, following(offered["advice"].iloc[0], fit)
            errors.append([each.biomass()["estimate"].iloc[-1] / truth - 1 for each in both])
    print(f"{fault}: {failed} of {count} fail: {dict(failures)}")
    if errors:
        before, after = np.transpose(errors)
        moved = (1 + after) / (1 + before) - 1
        print(
            f"    A change is offered for {len(errors)}. Following it moves their ABC by "
            f"{moved.mean():+.1%} on average, and its mean error from {np.abs(before).mean():.1%} "
            f"to {np.abs(after).mean():.1%}.",
            flush=True,
        )


def real_models():
    yield (
        "assessments",
        {
            case: quietly(rb.Model.from_toml, FOLDER / "reference" / case / "model.toml")
            for case in cases("reference")
        },
    )
    species = forecast_stocks("gulf_of_alaska") | forecast_stocks("west_coast")
    yield "species", {name: quietly(rb.Model, table) for name, table in species.items()}


def real(method):
    for kind, models in real_models():
        failures, failed, mended = Counter(), 0, Counter()
        for name, model in models.items():
            review = (fit := quietly(model.fit, method)).review()
            failures.update(failed_checks(review))
            failed += not review["passed"].all()
            for row in review[~review["passed"]].itertuples():
                print(f"{name}, {row.check}: {row.finding} {row.advice}", flush=True)
            for row in offers(review).itertuples():
                after = following(row.advice, fit)
                is_mended = after.ok and after.review().set_index("check")["passed"][row.check]
                mended[bool(is_mended)] += 1
                print(f"{name}, {row.check}: following it {'works' if is_mended else 'FAILS'}.")
        print(f"{kind}: {failed} of {len(models)} fail: {dict(failures)}")
        print(f"{kind}: {mended[True]} of {mended.total()} changes give a sound fit that passes")


if __name__ == "__main__":
    count, method = int((sys.argv[1:] or [200])[0]), (sys.argv[2:] or ["nuts"])[0]
    for fault in sys.argv[3:] or FAULTS:
        real(method) if fault == "real" else simulated(fault, count, method)
