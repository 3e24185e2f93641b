"""Other people's data, which may not be copied into the project."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(os.environ.get("REMA_BAYES_SHARED", "unset")).resolve()
needs_shared = pytest.mark.skipif(
    "REMA_BAYES_SHARED" not in os.environ,
    reason="needs the folder of reference data, named by REMA_BAYES_SHARED",
)


def cases(kind):
    return sorted(file.parent.name for file in (FOLDER / kind).glob("*/model.toml")) or ["absent"]


def read_json(*parts):
    return json.loads(FOLDER.joinpath(*parts).read_text(encoding="utf-8"))


def forecast_stocks(region):
    """Each species' survey table, by its code or name."""
    table = pd.read_csv(FOLDER / "forecast" / f"{region}.csv")
    table = table.rename(columns={"strata": "stratum", "biomass": "value"})
    return {species: rows.drop(columns="species") for species, rows in table.groupby("species")}


def rare_series():
    """Each species in each area, in units of its own mean."""
    table = pd.read_csv(FOLDER / "zeros" / "gulf_of_alaska.csv")
    table["biomass"] /= table.groupby(["species", "strata"])["biomass"].transform("mean")
    return {key: rows.drop(columns="species") for key, rows in table.groupby(["species", "strata"])}
