"""Figures. Each function returns its matplotlib figure, and draws in `ax` if that is given.

`ax` is one axes, or a list or array of them with at least one for each panel. Only `trace` and
`pairs`, which ArviZ draws, do not take it. To keep a figure, use `figure.savefig("name.png")`.

Figures are 6.5 inches wide, to fit a page. Open circles mark projected years, and a triangle an
error bar that runs off the top.
"""

from ._catches import catch
from ._checks import (
    cross_check,
    forecast_check,
    jackknife,
    predictive_check,
    prior_sensitivity,
    qq,
    residuals,
    retrospective,
    self_test,
)
from ._posterior import pairs, parameters, priors, trace
from ._series import apportionment, biomass, predictive, surveys

__all__ = [
    "apportionment",
    "biomass",
    "catch",
    "cross_check",
    "forecast_check",
    "jackknife",
    "pairs",
    "parameters",
    "predictive",
    "predictive_check",
    "prior_sensitivity",
    "priors",
    "qq",
    "residuals",
    "retrospective",
    "self_test",
    "surveys",
    "trace",
]
