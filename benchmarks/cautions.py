"""How often each caution fires on real stocks: python -m benchmarks.cautions [METHOD]"""

import re
import sys
from collections import Counter

import rema_bayes as rb
from tests.shared import FOLDER, cases, forecast_stocks
from tests.stocks import quietly


def models():
    for case in cases("reference"):
        file = FOLDER / "reference" / case / "model.toml"
        yield "reference", case, quietly(rb.Model.from_toml, file)
    for region in ("gulf_of_alaska", "west_coast"):
        for species, table in forecast_stocks(region).items():
            yield "forecast", species, quietly(rb.Model, table)


def kind(message):
    """Its last words, which are the remedy, and the same for every stock."""
    return " ".join(re.sub(r"\d+", "N", message).split()[-14:])


if __name__ == "__main__":
    counts = Counter()
    for group, name, model in models():
        fit = quietly(model.fit, sys.argv[1] if sys.argv[1:] else "nuts")
        messages = fit.cautions()["message"].tolist()
        for message in messages:
            print(f"{name}: {message}", flush=True)
        counts.update((caution, group) for caution in {"(stocks)", *map(kind, messages)})
        counts["(stocks with none)", group] += not messages
    for caution in sorted({caution for caution, _ in counts}):
        print(
            f"{counts[caution, 'reference']:3} reference, {counts[caution, 'forecast']:3} "
            f"forecast: {caution}"
        )
