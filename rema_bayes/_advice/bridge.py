"""Comparing several fits in one year, to show what each step between them does to the advice."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed
from .assessment import Assessment
from .changes import what_changed
from .harvest import advice_in


class LastTime(NamedTuple):
    """What a report shows of the previous assessment."""

    figures: Any = None  # the argument `previous` of `specifications`
    steps: Mapping[str, Assessment] = {}  # of the bridge, if there is a fit to start from
    why_skipped: str = ""  # the error, if last time's model could not be fitted to the new data


def bridge(steps: Mapping[str, Assessment], year: int | None) -> pd.DataFrame:
    """Tabulate each step's total advice in one year, and what changed from the step before.

    The default year is the latest in which any step ends. Steps that end earlier are projected.
    """
    if len(units := {step.stock.unit for step in steps.values()}) > 1:
        raise InputError(
            f"fits: the fits are in different units, {listed(sorted(units))}. Convert their tables "
            "to one unit with `scale`."
        )
    year = max(step.stock.years[-1] for step in steps.values()) if year is None else year
    totals = [advice_in(step.until(year), year).iloc[-1] for step in steps.values()]
    table = pd.DataFrame(totals)[["year", "biomass", "ofl", "max_abc"]].reset_index(drop=True)
    changes = (what_changed(*pair) for pair in itertools.pairwise(steps.values()))
    kinds = [" and ".join(f"new {what}" for what in step) or "the same" for step in changes]
    methods = [step.method for step in steps.values()]
    labels = pd.DataFrame({"fit": list(steps), "method": methods, "step": ["", *kinds]})
    return with_changes(labels.join(table))


def with_changes(table: pd.DataFrame) -> pd.DataFrame:
    """Add each row's change from the row above: in max ABC if all have one, or else in biomass."""
    advice = table["max_abc" if table["max_abc"].notna().all() else "biomass"].astype(float)
    change, before = advice.diff(), advice.shift().replace(0, np.nan)
    return table.assign(change=change, relative_change=change / before)
