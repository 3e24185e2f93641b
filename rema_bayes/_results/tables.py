"""Making tidy tables of a fit, whichever method made it."""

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
    """Find a year's position among the model's, or refuse the year. None stands for the last."""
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
    """Mark the strata of each group with ones, in an array of shape (group, stratum).

    `groups` lists the names of each group's strata. The default is the stock's areas.
    """
    position = {name: at for at, name in enumerate(stock.strata)}
    groups = list(stock.areas.values()) if groups is None else groups
    members = np.zeros((len(groups), len(position)))
    for row, names in zip(members, groups, strict=True):
        row[[position[name] for name in names]] = 1
    return members


def by_year(
    stock: Stock, heading: str | None, names: Sequence[str], summary: Summary, spread: str
) -> dict[str, Any]:
    """Lay out a summary as the columns of a table with a row for each name and year.

    Parameters
    ----------
    stock
        The stock, for its years.
    heading
        The heading of the column of names, or None to leave that column out.
    names
        What is summarised, such as the areas.
    summary
        The estimates, spreads and ends of intervals, each as (year, name).
    spread
        The heading of the column of spreads, such as "se".

    Returns
    -------
    dict
        The columns by heading. All the years of one name come before those of the next.
    """
    labels = {heading: [name for name in names for _ in stock.years]} if heading else {}
    columns = zip(("estimate", spread, "lower", "upper"), summary, strict=True)
    years = np.tile(np.array(stock.years), len(names))
    return {**labels, "year": years, **{name: values.T.ravel() for name, values in columns}}


def parameter_labels(stock: Stock) -> dict[str, list[str]]:
    """Make the columns that name each parameter in a table: its kind, survey and group."""
    return {
        "parameter": [parameter.kind for parameter in stock.parameters],
        "survey": [parameter.survey for parameter in stock.parameters],
        "group": [parameter.group for parameter in stock.parameters],
    }


def priors(stock: Stock, method: str) -> pd.DataFrame:
    """Tabulate each parameter's prior under a method of fitting, and where that prior came from."""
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
    """Tabulate each parameter's estimate, standard error and interval."""
    summary = map(np.copy, result.parameters(checked_level(level)))
    columns = dict(zip(("estimate", "se", "lower", "upper"), summary, strict=True))
    return pd.DataFrame({**parameter_labels(stock), **columns})


def groups_by(stock: Stock, by: Any) -> tuple[str, dict[str, tuple[str, ...]]]:
    """Check the option `by`, and give its standard spelling and the strata of each group."""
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
    """Tabulate biomass in each year with its interval, in total or by area or stratum."""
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
    """Tabulate each area's share of the total in each year, with its interval."""
    summary = result.shares(membership(stock), checked_level(level))
    return pd.DataFrame(by_year(stock, "area", list(stock.areas), summary, "se"))


def survey_table(spec: Spec, name: str, by: str, digits: int | None) -> pd.DataFrame:
    """Tabulate the named survey's estimates and CVs as text, with a column per stratum or area.

    A last column gives the total, if there are several columns and they can be added up.
    """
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
    """Add up some strata of a survey, in the years in which all were surveyed, alone or joined.

    Parameters
    ----------
    by_year
        A row for each year and a column for each stratum of the table, with NaN if not surveyed.
    strata
        The strata to add up.
    sums
        The parts of each column that joins several strata.

    Returns
    -------
    Series
        Each year's sum, or NaN if the strata were not all surveyed.
    """
    sizes = {name: len(parts) for name, parts in sums.items() if set(parts) <= set(strata)}
    sizes |= dict.fromkeys(strata, 1)
    chosen = by_year.reindex(columns=list(sizes))
    return chosen.sum(axis=1).where(chosen.notna() @ pd.Series(sizes) == len(strata))


def wide_table(
    survey: Table, columns: Mapping[str, Sequence[str]], digits: int | None, sums: Sums
) -> pd.DataFrame:
    """Write a survey as a table with a row for each year, and cells such as "1,234 (0.25)".

    Parameters
    ----------
    survey
        The table as it was read.
    columns
        The strata that each column adds up, in the years in which all of them were surveyed.
    digits
        The significant digits of estimates and the decimals of CVs, or None for no rounding.
    sums
        The parts of each of the table's strata that joins several others.

    Returns
    -------
    DataFrame
        The years, the columns of text, and any unit that is not the default.
    """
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
        # The "(CV)" keeps a stratum named "area" or "year" from being read as a heading.
        wide["biomass (CV)" if list(columns) == [ONLY_STRATUM] else f"{name} (CV)"] = [
            f"{_estimate(total[year], digits)} ({_cv(cvs[year], decimals)})"
            if not math.isnan(total[year])
            else "NA" * (len(strata) == 1 and year in listed_years[strata[0]])
            for year in value.index
        ]
    unit = {} if survey.source.unit in ("", DEFAULT_UNIT) else {"unit": survey.source.unit}
    return pd.DataFrame(wide).assign(**unit)


def _estimate(value: float, digits: int | None) -> str:
    """Write a number to `digits` significant digits, but never round beyond a whole number."""
    if digits is not None:
        value = round(value) if value >= 10**digits else float(f"{value:.{digits}g}")
    return f"{float(value):,}".removesuffix(".0")


def _cv(value: float, decimals: int | None) -> str:
    if math.isnan(value):
        return "NA"
    return _estimate(value, None) if decimals is None else f"{value:.{decimals}f}"
