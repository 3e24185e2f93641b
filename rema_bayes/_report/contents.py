"""What a report says: any caution, then the advice, then figures, tables and the model."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._advice.assessment import Assessment
from .._advice.cautions import cautions
from .._advice.harvest import apportionment
from .._advice.summary import view_of_fit
from .._errors import FitWarning, InputError, noting_warnings
from .._results import display, tables
from .._results.fitted import Fitted
from .._results.own_methods import ReportParts
from .._results.survey_table import survey_table
from .._saving.netcdf import versions
from .._saving.settings_json import to_json
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS
from ..plot._canvas import as_png
from .advice import bridge_blocks, specification_blocks, status_blocks, steps_in_words
from .blocks import Block, Heading, Paragraph, Picture, Report, Table
from .statement import diagnostic, model_statement, rule_statement

_DOTS_AN_INCH = 170
_ON_MONTE_CARLO = "The Monte Carlo error is how far another seed would move the estimate."


def describe(fit: Fitted, years: Any, previous: Any, steps: Mapping[str, Fitted]) -> Report:
    view, assessment = view_of_fit(fit), Assessment.of(fit)
    with noting_warnings() as on_previous:
        specified = list(specification_blocks(assessment, years, previous))
    own = fit.own.report_parts(fit) if fit.own else ReportParts("", [], {}, {})
    doubts = [*view.doubts, *own.doubts, *on_previous, *_doubts_of_steps(fit, steps)]
    title, advice = next(iter(view.tables.items()))
    blocks = [
        *[Heading("Cautions")] * bool(doubts),
        *(Paragraph(doubt, is_caution=True) for doubt in doubts),
        Heading("Advice"),
        Paragraph(
            f"{rule_statement(assessment)} {_ON_MONTE_CARLO * (fit.method == 'nuts')}".strip()
        ),
        *specified,
        Table(f"{title}, in the model's last year.", advice, ends_in_total=True),
        *bridge_blocks(assessment, years, steps),
        *steps_in_words(steps),
        *status_blocks(fit),
        Heading("What was read"),
        *map(Paragraph, view.reading),
        Heading("Figures"),
        *(_drawn(*figure) for figure in (*own.figures.items(), *_figures(fit, steps))),
        Heading("Tables"),
        *(Table(caption, table) for caption, table in own.tables.items()),
        *_tables(assessment, fit),
        Heading("Model"),
        Paragraph(model_statement(fit, own.statement)),
        *(Paragraph(diagnostic(check)) for check in fit.checks),
        Table("Parameters, with standard errors and 95% intervals.", view.tables["Parameters"]),
        *_structure(fit),
    ]
    settings = json.dumps(
        json.loads(to_json(fit.settings, quiet=True)[0]), indent=2, ensure_ascii=False
    )
    used = fit.provenance.get("versions") or versions()
    seed = f" Seed {fit.provenance['seed']}." if "seed" in fit.provenance else ""
    made_with = f"Made with {', '.join(map(' '.join, used.items()))}.{seed}"
    kept = [block for block in blocks if len(block.cells if isinstance(block, Table) else block[0])]
    return Report(fit.stock.name, view.title, kept, settings, made_with)


def _doubts_of_steps(fit: Fitted, steps: Mapping[str, Fitted]) -> Iterator[str]:
    for name, own in steps.items():
        for topic, message in cautions(Assessment.of(own)) if own is not fit else ():
            if topic != "input":
                yield f"In the bridge, {name}: {message}"


def _structure(fit: Fitted) -> Iterator[Block]:
    """Without the tables that would say nothing."""
    if ((priors := tables.priors(fit.stock, fit.prior_method))["prior"] != "flat").any():
        yield Table("Priors.", priors)
    for name, table in fit.stock.description().items():
        if name != "Areas" or "strata" not in table or (table["area"] != table["strata"]).any():
            yield Table(f"{name}.", table)


def _drawn(caption: str, draw: Callable[[], Figure]) -> Block:
    """A figure, or else why a user's program cannot have it."""
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            figure = draw()
    except InputError as error:
        return Paragraph(f"Not drawn. {error}")
    width, height = figure.get_size_inches()
    return Picture(caption, as_png(figure, _DOTS_AN_INCH), (float(width), float(height)))


def _figures(
    fit: Fitted, steps: Mapping[str, Fitted]
) -> Iterator[tuple[str, Callable[[], Figure]]]:
    stock = fit.stock
    yield "Total biomass, with its 95% interval.", partial(plot.biomass, fit)
    if steps:
        yield (
            "Total biomass at each step of the bridge. The band is last time's 95% interval.",
            partial(plot.biomass, steps),
        )
    if len(stock.areas) > 1:
        yield "Biomass by area, with 95% intervals.", partial(plot.biomass, fit, "area")
        yield (
            "Each area's share of the catch, with 95% intervals.",
            partial(plot.apportionment, fit),
        )
    if not isinstance(stock, Spec) or fit.method == "admb":
        return
    for survey in stock.surveys:
        yield (
            f"Fit to the {survey.name} survey. Bars are 95% intervals of the survey's estimates.",
            partial(plot.surveys, fit, survey.name),
        )
    yield (
        "Residuals of each estimate from its prediction by those before it. About 95% should lie "
        "in the grey band, with no long runs on one side.",
        partial(plot.residuals, fit),
    )
    if fit.method == "nuts" and any(parameter.fixed is None for parameter in stock.parameters):
        yield "Priors and posteriors.", partial(plot.priors, fit)


def _tables(assessment: Assessment, fit: Fitted) -> Iterator[Block]:
    stock, unit = fit.stock, fit.stock.unit
    for survey in stock.surveys if isinstance(stock, Spec) else ():
        assert isinstance(stock, Spec)
        table = survey_table(stock, survey.name, "stratum", 2).drop(columns="unit", errors="ignore")
        table.columns = [name.removesuffix(" (CV)") for name in table.columns]
        what = f"Survey biomass ({unit})" if survey.name == BIOMASS else f"The {survey.name} index"
        yield Table(f"{what}, with CVs in brackets.", table)
    total = assessment.biomass_table("total")
    columns = [("year", total["year"].tolist())]
    several = len(stock.areas) > 1
    for area, own in assessment.biomass_table("area").groupby("area", sort=False):
        each_year = own.set_index("year")["estimate"].reindex(total["year"])
        columns += [(area, each_year.tolist())] * several
    columns.append(("Total", display.with_interval(total, "estimate", "lower", "upper")))
    yield Table(f"Fitted biomass ({unit}), with the total's 95% interval.", _side_by_side(columns))
    if several:
        shares = apportionment(assessment, 0.95).groupby("area", sort=False)["estimate"]
        each = [(area, [f"{share:.1%}" for share in own]) for area, own in shares]
        years = "year", list(stock.years)
        yield Table("Each area's share of the catch.", _side_by_side([years, *each]))


def _side_by_side(columns: list[tuple[Any, list[Any]]]) -> pd.DataFrame:
    """Unlike a dict's, their names may repeat, as when an area is called "year"."""
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
