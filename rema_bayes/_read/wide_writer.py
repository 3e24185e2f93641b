"""Writing a survey as the wide table of an assessment report."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .. import _options
from .._files import FilePath, write_csv
from .survey import read_table
from .table import ONLY_STRATUM
from .units import DEFAULT_UNIT


def write_survey(
    table: Any, path: FilePath | None = None, *, digits: int | None = None
) -> pd.DataFrame:
    """A survey with a row for each year and cells such as "4,756 (0.48)", saved as CSV at `path`.

    `read_survey` reads it back. `digits` rounds CVs to that many significant figures, and
    estimates to as many or to whole numbers. By default nothing is rounded.
    """
    survey = read_table(table, {}, "table")
    digits = None if digits is None else _options.whole("digits", digits, 1, 17)
    years = np.unique(survey.year)
    cells = {name: dict.fromkeys(years.tolist(), "") for name in survey.strata}
    for name, year, value, cv in survey.to_frame().itertuples(index=False):
        cells[name][year] = (
            "NA" if math.isnan(value) else f"{_number(value, digits)} ({_number(cv, digits)})"
        )
    # The mark keeps a stratum with a name such as "area" or "year" from being read as a heading.
    headings = [
        "biomass (CV)" if list(cells) == [ONLY_STRATUM] else f"{name} (CV)" for name in cells
    ]
    wide = pd.DataFrame(
        {
            "year": years,
            **{h: list(own.values()) for h, own in zip(headings, cells.values(), strict=True)},
        }
    )
    if survey.source.unit not in ("", DEFAULT_UNIT):
        wide["unit"] = survey.source.unit
    if path is not None:
        write_csv(path, wide)
    return wide


def _number(value: float, digits: int | None) -> str:
    if math.isnan(value):
        return "NA"
    if digits is not None:
        value = float(round(value)) if value >= 10**digits else float(f"{value:.{digits}g}")
    return f"{value:,}".removesuffix(".0")
