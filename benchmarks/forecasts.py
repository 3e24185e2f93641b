"""Forecasts of the last five surveys of real stocks: python -m benchmarks.forecasts [MODEL ...]

R's default is our mle. The robust variant was chosen on every other species, from the first.
"""

import sys
import time

import pandas as pd

import rema_bayes as rb
from tests.shared import forecast_stocks
from tests.stocks import quietly

MODELS = {
    "R's default": lambda model: model.forecast_check(method="mle"),
    "default": lambda model: model.forecast_check(),
    "robust": lambda model: model.robust().forecast_check(),
}


def forecasts(name, stocks):
    start = time.perf_counter()
    tables = [
        quietly(MODELS[name], quietly(rb.Model, table)).assign(stock=stock, chosen_on=at % 2 == 0)
        for at, (stock, table) in enumerate(stocks.items())
    ]
    table = pd.concat(tables, ignore_index=True)
    fits = table.dropna(subset="log_score").groupby(["stock", "year"])["ok"].all()
    print(
        f"{name}: {fits.sum()} of {len(fits)} fits passed their diagnostics, and "
        f"{table['log_score'].isna().sum()} forecasts could not be made, in "
        f"{time.perf_counter() - start:.0f} s",
        flush=True,
    )
    return table


def show(title, tables):
    scores = quietly(rb.compare_forecasts, tables)
    for column in ("delta_error", "delta_error_se"):
        scores[column] /= scores["error"][0]
    print(f"\n{title}\n{scores.round(3).to_string(index=False)}\n", flush=True)


if __name__ == "__main__":
    for region in ("gulf_of_alaska", "west_coast"):
        stocks = forecast_stocks(region)
        names = dict.fromkeys(["R's default", *(sys.argv[1:] or MODELS)])
        tables = {name: forecasts(name, stocks) for name in names}
        show(f"{region}: delta_error is relative to R's", tables)
        for title, chosen_on in (("chosen on", True), ("the others", False)):
            show(
                title,
                {name: scores[scores["chosen_on"] == chosen_on] for name, scores in tables.items()},
            )
