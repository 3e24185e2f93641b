"""A caution for the variants that smooth more than the default, when the last surveys are low."""

import numpy as np

from .._results.display import number
from .._results.fitted import Fitted
from .._spec.spec import Spec

_LOW = 0.75  # of the fit in the last survey's year, or two surveys before


def lagging(fit: Fitted) -> str | None:
    spec = fit.stock
    if not isinstance(spec, Spec) or spec.program is not None or not _smooths_more(spec):
        return None
    survey = spec.surveys[0]
    fitted = np.exp(fit.result.point()[1])[:, survey.stratum]
    years = np.unique(survey.year)
    if len(years) < 3:
        return None
    last = survey.year == years[-1]
    observed = survey.value[last].sum()
    now, before = (fitted[year - spec.years[0], last].sum() for year in years[[-1, -3]])
    if observed > min(now, _LOW * max(now, before)):
        return None
    return (
        f"The survey of {years[-1]} found {number(observed)} {spec.unit}, below the "
        f"{number(now)} fitted for the same strata, and {number(before)} for {years[-3]}. This "
        "variant smooths more than the default, so it lags a real fall. If other signs point to "
        "one, compare with the default model, and advise from the lower."
    )


def _smooths_more(spec: Spec) -> bool:
    reverts = any(parameter.kind == "reversion" for parameter in spec.parameters)
    return bool(spec.robust) or reverts or spec.surveys[0].likelihood == "student_t"
