"""Stocks simulated, by NumPy alone, under the options that go beyond R's model."""

import numpy as np
import pandas as pd
from stocks import survey


def reverting(random, process_error, phi, level, years):
    """True biomass, with a column for each process error."""
    deviations = [random.normal(0, process_error / np.sqrt(1 - phi**2))]
    for _ in years[1:]:
        deviations.append(phi * deviations[-1] + random.normal(0, process_error))
    names = [f"s{at}" for at in range(len(process_error))]
    return pd.DataFrame(level * np.exp(deviations), list(years), names)


def fat_tailed(random, truth, cv=0.2, every=1, extra_cv=0.0):
    table = survey(random, truth, cv, every)
    sd = np.sqrt(np.log1p(table["cv"] ** 2 + extra_cv**2))
    true = truth.iloc[::every].to_numpy().T.ravel()
    return table.assign(value=true * np.exp(sd * random.standard_t(4, len(table))))


def changing_index(random, truth, before, after, first_year_after, slope):
    table = survey(random, truth, cv=0.15)
    table["warmth"] = random.normal(0, 1, len(table))
    q = np.where(table["year"] < first_year_after, before, after) * np.exp(slope * table["warmth"])
    return table.assign(value=table["value"] * q)
