"""Tidy tables of a fit, whichever method made it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError
from .._engine.draws import Draws
from .._engine.estimate import Estimate, Summary
from .._read.table import ONLY_STRATUM, Table
from .._read.units import DEFAULT_UNIT
from .._spec.joined import Sums
from .._spec.parameters import Parameter
from .._spec.spec import Spec, Stock

Result = Estimate | Draws


def checked_level(level: Any) -> float:
    return _options.number("level (0.95 gives 95% intervals)", level, 0, 1)


def year_position(stock: Stock, year: Any) -> int:
    """Where a year lies among the model's. None is the last."""
    if year is None:
        return len(stock.years) - 1
    if _options.whole("year", year, 0, 9999) not in stock.years:
        stock.explain_missing_year(year)
        raise InputError(
            f"year: {year} is outside the model's years, {stock.years[0]} to {stock.years[-1]}. To "
            f"project further, fit model.replace(end_year={max(year, stock.years[-1] + 1)})."
        )
    return stock.years.index(int(year))


def membership(stock: Stock, groups: Sequence[Sequence[str]] | None = None) -> np.ndarray:
    """Ones and zeros of shape (group, stratum). The groups are the areas unless given."""
    position = {name: at for at, name in enumerate(stock.strata)}
    groups = list(stock.areas.values()) if groups is None else groups
    members = np.zeros((len(groups), len(position)))
    for row, names in zip(members, groups, strict=True):
        row[[position[name] for name in names]] = 1
    return members


def by_year(
    stock: Stock, heading: str | None, names: Sequence[str], summary: Summary, spread: str
) -> dict[str, Any]:
    """The columns of a table with a row for each name and year."""
    labels = {heading: [name for name in names for _ in stock.years]} if heading else {}
    columns = zip(("estimate", spread, "lower", "upper"), summary, strict=True)
    years = np.tile(np.array(stock.years), len(names))
    return {**labels, "year": years, **{name: values.T.ravel() for name, values in columns}}


def parameter_labels(stock: Stock) -> dict[str, list[str]]:
    return {
        "parameter": [parameter.kind for parameter in stock.parameters],
        "survey": [parameter.survey for parameter in stock.parameters],
        "group": [parameter.group for parameter in stock.parameters],
    }


def priors(stock: Stock, method: str) -> pd.DataFrame:
    rows = [_prior_and_source(parameter, method) for parameter in stock.parameters]
    described = pd.DataFrame(rows, columns=["prior", "source"])
    return pd.DataFrame(parameter_labels(stock)).join(described)


def _prior_and_source(parameter: Parameter, method: str) -> tuple[str, str]:
    source = "user" if parameter.prior or parameter.fixed is not None else "default"
    source = source if parameter.site_shape is None else "program"
    if parameter.fixed is not None:
        return f"fixed at {parameter.fixed:g}", source
    if parameter.is_pooled:
        return "lognormal(log centre, spread)", source
    prior = parameter.prior_under(method)
    return prior.label if prior else "flat", source


def parameters(stock: Stock, result: Result, level: float) -> pd.DataFrame:
    summary = map(np.copy, result.parameters(checked_level(level)))
    columns = dict(zip(("estimate", "se", "lower", "upper"), summary, strict=True))
    return pd.DataFrame({**parameter_labels(stock), **columns})


def groups_by(stock: Stock, by: Any) -> tuple[str, dict[str, tuple[str, ...]]]:
    """`by` as it is spelt here, and the strata of each row of such a table."""
    groups: dict[str, dict[str, tuple[str, ...]]] = {
        "total": {"": tuple(stock.strata)},
        "area": stock.areas,
        "stratum": {name: (name,) for name in stock.strata},
    }
    by = _options.choice("by", by, groups)
    return by, groups[by]


def biomass(
    stock: Stock, result: Result, by: str = "total", level: float = 0.95, interval: str = "delta"
) -> pd.DataFrame:
    (by, chosen), level = groups_by(stock, by), checked_level(level)
    members = membership(stock, list(chosen.values()))
    if _options.choice("interval", interval, ("delta", "marlow")) == "delta":
        summary = result.sums(members, level)
    elif by == "total" and isinstance(result, Estimate):
        summary = result.marlow_total(level)
    else:
        raise InputError('interval: "marlow" is for the total of a Laplace fit. Remove `interval`.')
    columns = by_year(stock, None if by == "total" else by, list(chosen), summary, "sd_log")
    if isinstance(result, Draws):
        columns["median"] = result.median_of_sums(members).T.ravel()
        columns["mc_error"] = result.medians.relative_errors(members).T.ravel()
    return pd.DataFrame(columns)


def apportionment(stock: Stock, result: Result, level: float) -> pd.DataFrame:
    summary = result.shares(membership(stock), checked_level(level))
    return pd.DataFrame(by_year(stock, "area", list(stock.areas), summary, "se"))


def survey_table(spec: Spec, name: str, by: str, digits: int | None) -> pd.DataFrame:
    surveys = {survey.name: survey for survey in spec.surveys}
    survey = surveys[_options.choice("survey", name, surveys)]
    columns = {stratum: [stratum] for stratum in survey.covers}
    strata_alone = [name for name in survey.covers if name not in survey.sums]
    if _options.choice("by", by, ("stratum", "area")) == "area":
        columns = {
            area: [name for name in strata_alone if set(survey.covers[name]) <= set(strata)]
            for area, strata in spec.areas.items()
        }
        columns = {area: strata for area, strata in columns.items() if strata}
        is_summed = any(len(column) > 1 for column in columns.values())
        spans_areas = sum(map(len, columns.values())) < len(strata_alone)
        if spans_areas or (is_summed and not survey.summable):
            raise InputError(
                f'by: the strata of {survey.name!r} cannot be added up by area. Use by="stratum". '
                "Or, if they are on one scale, give this index summable = true."
            )
    if survey.summable and len(columns) > 1:
        columns["Total" if "Total" not in columns else "Sum of all"] = strata_alone
    return wide_table(survey.table, columns, digits, survey.sums)


def sum_over(by_year: pd.DataFrame, strata: Sequence[str], sums: Sums) -> pd.Series:
    """Of a survey's columns, in the years in which all these strata were seen, alone or joined."""
    sizes = {name: len(parts) for name, parts in sums.items() if set(parts) <= set(strata)}
    sizes |= dict.fromkeys(strata, 1)
    chosen = by_year.reindex(columns=list(sizes))
    return chosen.sum(axis=1).where(chosen.notna() @ pd.Series(sizes) == len(strata))


def wide_table(
    survey: Table, columns: Mapping[str, Sequence[str]], digits: int | None, sums: Sums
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
        joined = sums if len(strata) > 1 else {}
        total, errors = sum_over(value, strata, joined), np.sqrt(sum_over(variance, strata, joined))
        cvs = cv[strata[0]] if len(strata) == 1 else errors / total.where(total > 0)
        # The mark keeps a stratum named "area" or "year" from being read as a heading.
        wide["biomass (CV)" if list(columns) == [ONLY_STRATUM] else f"{name} (CV)"] = [
            f"{_estimate(total[year], digits)} ({_cv(cvs[year], decimals)})"
            if not math.isnan(total[year])
            else "NA" * (len(strata) == 1 and year in listed_years[strata[0]])
            for year in value.index
        ]
    unit = {} if survey.source.unit in ("", DEFAULT_UNIT) else {"unit": survey.source.unit}
    return pd.DataFrame(wide).assign(**unit)


def _estimate(value: float, digits: int | None) -> str:
    if digits is not None:
        value = round(value) if value >= 10**digits else float(f"{value:.{digits}g}")
    return f"{float(value):,}".removesuffix(".0")


def _cv(value: float, decimals: int | None) -> str:
    if math.isnan(value):
        return "NA"
    return _estimate(value, None) if decimals is None else f"{value:.{decimals}f}"
