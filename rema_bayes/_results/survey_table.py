"""A survey as the wide table of an assessment report."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError
from .._read.table import ONLY_STRATUM, Table
from .._read.units import DEFAULT_UNIT
from .._spec.spec import Spec


def survey_table(spec: Spec, name: str, by: str, digits: int | None) -> pd.DataFrame:
    surveys = {survey.name: survey for survey in spec.surveys}
    survey = surveys[_options.choice("survey", name, surveys)]
    columns = {stratum: [stratum] for stratum in survey.covers}
    if _options.choice("by", by, ("stratum", "area")) == "area":
        columns = {
            area: [own for own, covered in survey.covers.items() if set(covered) <= set(strata)]
            for area, strata in spec.areas.items()
        }
        columns = {area: own for area, own in columns.items() if own}
        is_summed = any(len(own) > 1 for own in columns.values())
        if sum(map(len, columns.values())) < len(survey.covers) or (
            is_summed and not survey.summable
        ):
            raise InputError(
                f'by: the strata of {survey.name!r} cannot be added up by area. Use "stratum", or '
                "if they can, set summable = true."
            )
    if survey.summable and len(columns) > 1:
        columns["Total" if "Total" not in columns else "Sum of all"] = list(survey.covers)
    return wide_table(survey.table, columns, digits)


def wide_table(
    survey: Table, columns: Mapping[str, Sequence[str]], digits: int | None
) -> pd.DataFrame:
    """Each column sums some strata, in the years in which all of them were surveyed."""
    frame = survey.to_frame()
    frame["variance"] = (frame["value"] * frame["cv"]).where(frame["value"] != 0, 0.0) ** 2
    value, cv, variance = (
        frame.pivot(index="year", columns="stratum", values=name)
        for name in ("value", "cv", "variance")
    )
    listed_years = frame.groupby("stratum")["year"].agg(set)
    decimals = digits
    if digits is not None and (frame["cv"] > 0).any():  # so that no CV rounds to zero
        decimals = max(digits, math.ceil(-math.log10(frame["cv"].min())))
    wide = {"year": value.index.to_numpy()}
    for name, strata in columns.items():
        total = value[list(strata)].sum(axis=1, skipna=False)
        errors = np.sqrt(variance[list(strata)].sum(axis=1, skipna=False))
        cvs = cv[strata[0]] if len(strata) == 1 else errors / total.where(total > 0)
        # The mark keeps a stratum named "area" or "year" from being read as a heading.
        wide["biomass (CV)" if list(columns) == [ONLY_STRATUM] else f"{name} (CV)"] = [
            f"{_estimate(total[year], digits)} ({_cv(cvs[year], decimals)})"
            if not math.isnan(total[year])
            else "NA" * (len(strata) == 1 and year in listed_years[strata[0]])
            for year in value.index
        ]
    table = pd.DataFrame(wide)
    return (
        table if survey.source.unit in ("", DEFAULT_UNIT) else table.assign(unit=survey.source.unit)
    )


def _estimate(value: float, digits: int | None) -> str:
    if digits is not None:
        value = round(value) if value >= 10**digits else float(f"{value:.{digits}g}")
    return f"{float(value):,}".removesuffix(".0")


def _cv(value: float, decimals: int | None) -> str:
    if math.isnan(value):
        return "NA"
    return _estimate(value, None) if decimals is None else f"{value:.{decimals}f}"
