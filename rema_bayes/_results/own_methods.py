"""What a model other than the random walk does in its own way, for the layers that lie below it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class ReportParts(NamedTuple):
    statement: str  # of the model
    doubts: list[str]  # beyond the fit's cautions
    figures: Mapping[str, Callable[[], Any]]  # by caption
    tables: dict[str, pd.DataFrame]


class OwnMethods(NamedTuple):
    """Each takes the fit's record first."""

    draw_approximately: Callable[..., tuple[np.ndarray, np.ndarray]]  # parameters and log biomass
    doubts: Callable[..., Iterable[tuple[str, str]]]  # topics and messages
    finish_biomass: Callable[..., pd.DataFrame]  # the table that users get
    residuals: Callable[..., pd.DataFrame]
    residual_figure: Callable[..., Any]
    predictive_check: Callable[..., pd.DataFrame]
    report_parts: Callable[..., ReportParts]
