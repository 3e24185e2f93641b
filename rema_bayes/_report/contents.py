"""What a report says: cautions, the review and the advice, then figures, tables and the model."""

import contextlib
import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.bridge import LastTime
from .._advice.cautions import cautions
from .._advice.harvest import apportionment
from .._advice.summary import view_of_complex, view_of_fit
from .._base.errors import InputError, holding_warnings, noting_warnings
from .._checks.review import Review
from .._checks.review.of_method import mle_beside
from .._results import display, tables
from .._results.derived import briefly
from .._results.display import View
from .._results.fitted import METHOD_NAMES, Fitted, ReportParts
from .._saving.schema import settings_to_saved, versions
from .advice import (
    bridge_blocks,
    mle_blocks,
    p_star_blocks,
    status_blocks,
    trend_blocks,
)
from .blocks import Block, Heading, Paragraph, Report, Table, message, side_by_side
from .catches import catch_blocks
from .figures import pictures, shares_caption, stock_figures
from .public import without_code
from .reviewed import review_blocks, review_cautions
from .specifications import Specified, specification_blocks, specification_table
from .statements import diagnostic, model_statement, rule_statement

_ON_MONTE_CARLO = (
    "The Monte Carlo error is how much the estimate would change if the sampler were run again "
    "with other random numbers."
)


def report_of(
    assessment: Assessment, years: Any, last_time: LastTime, reviews: Mapping[str, Review]
) -> Report:
    """Assemble the report of a fit or a complex. `reviews` has each fit's review, by its label."""
    fit, mle = assessment.only_fit, _mle_beside(assessment)
    view = view_of_fit(fit) if fit else view_of_complex(assessment)
    with noting_warnings() as on_previous:
        specified, why_not = _specified(assessment, years, last_time.figures)
    doubts = [message(doubt.message, is_caution=True) for doubt in view.cautions]
    doubts += review_cautions(assessment, reviews)
    doubts += [message(text, True) for text in (*on_previous, *_cautions_of_steps(last_time))]
    on_monte_carlo = f" {_ON_MONTE_CARLO}" if assessment.method == "nuts" else ""
    parts = fit.kind.report_parts(fit) if fit else ReportParts("", {})
    blocks = [
        Heading("Advice"),
        Paragraph((rule_statement(assessment) + on_monte_carlo).strip()),
        *(specification_blocks(assessment, specified) if specified else [message(why_not)]),
        _last_year(view),
        *p_star_blocks(assessment),
        *mle_blocks(assessment, mle),
        *bridge_blocks(assessment, years, last_time),
        *status_blocks(assessment),
        *trend_blocks(assessment),
        *catch_blocks(assessment, specified),
        Heading("What was read"),
        *(Paragraph(line, for_public=line.replace("`", "")) for line in view.reading),
        Heading("Figures"),
        *pictures(parts.figures_before_biomass),
        *stock_figures(assessment, last_time.steps, mle),
        *pictures(parts.figures_after_biomass),
        Heading("Tables"),
        *(Table(caption, table) for caption, table in parts.tables.items()),
        *_biomass_tables(assessment),
    ]
    if fit:
        blocks += [Heading("Model"), *_model_blocks(fit, parts.statement)]
    for label in () if fit else assessment.fits:
        blocks += _member_blocks(assessment, label, specified, last_time)
    kept = [block for block in blocks if len(block.cells if isinstance(block, Table) else block[0])]
    subtitle = f"{fit.title}. {fit.convergence}".strip() if fit else _members_in_brief(assessment)
    of_review = list(review_blocks(assessment, reviews))
    return Report(
        assessment.stock.name,
        subtitle,
        doubts,
        of_review,
        kept,
        *_settings_and_versions(assessment),
    )


def _specified(assessment: Assessment, years: Any, previous: Any) -> tuple[Specified | None, str]:
    """Compute the harvest specifications, or give None and a message on why there are none.

    The message is empty if the model gives no catch advice at all. If the user asked for
    specifications, an error is raised instead.
    """
    is_asked = years is not None or previous is not None or assessment.stock.rule.abc
    try:
        is_wanted = assessment.has_mortality or is_asked
        return Specified.of(assessment, years, previous) if is_wanted else None, ""
    except InputError as error:
        if is_asked:
            raise
        return None, f"There is no table of specifications. {error}"


def _last_year(view: View) -> Table:
    title, advice = next(iter(view.tables.items()))
    if "OFL" in advice:  # the OFL is set for the whole stock, so only the total shows it
        advice = advice.assign(OFL=advice["OFL"].where(advice.index == advice.index[-1]))
    return Table(f"{title}, in the model's last year.", advice, ends_in_total=True)


def _model_blocks(fit: Fitted, statement: str) -> Iterator[Block]:
    yield Paragraph(model_statement(fit, statement))
    yield from (
        Paragraph(diagnostic(c), for_public=diagnostic(c, without_code)) for c in fit.checks
    )
    parameters = _titled(fit, tables.parameters(fit.stock, fit.result, 0.95))
    yield Table("Parameters, with standard errors and 95% intervals.", parameters)
    yield Table("Derived quantities, with standard errors and 95% intervals.", briefly(fit))
    yield from _structure(fit)


def _member_blocks(
    assessment: Assessment, label: str, specified: Specified | None, last_time: LastTime
) -> Iterator[Block]:
    """Yield the section on one fitted member of a complex."""
    member, fit = assessment.member(label), assessment.fits[label]
    yield Heading(f"Member: {label}")
    yield Paragraph(rule_statement(member))
    if specified:
        before, previous = last_time.steps.get("last time"), None
        if before and label in before.fits:
            previous = before.member(label), before.member(label).mortality()
        years, abc = list(specified.ofl), None
        if assessment.stock.rule.abc is not None:
            abc = [by_member[label].sum() for by_member in specified.abc_by_member.values()]
        with holding_warnings():  # warnings on last time's advice are given for the whole complex
            table = Specified.of(member, years, previous, abc).table
        yield specification_table(member, table, f"Harvest specifications for {label}.")
    parts = fit.kind.report_parts(fit)
    yield from _model_blocks(fit, parts.statement)
    yield from pictures([*parts.figures_before_biomass, *parts.figures_after_biomass])
    yield from (Table(caption, table) for caption, table in parts.tables.items())
    yield from itertools.islice(_biomass_tables(member), 1)


def _members_in_brief(assessment: Assessment) -> str:
    methods = " and ".join(dict.fromkeys(METHOD_NAMES[f.method] for f in assessment.fits.values()))
    return f"A complex of {', '.join([*assessment.fits, *assessment.tier_6])}: {methods}."


def _settings_and_versions(assessment: Assessment) -> tuple[str, str]:
    """Write the model's settings as JSON, and a line on the package versions and any seed."""
    settings_by_fit = {
        label: json.loads(settings_to_saved(fit.settings, quiet=True)[0])
        for label, fit in assessment.fits.items()
    }
    label, fit = next(iter(assessment.fits.items()))
    settings = settings_by_fit if assessment.is_complex else settings_by_fit[label]
    used = fit.provenance.get("versions") or versions()
    seed = f" Seed {fit.provenance['seed']}." if "seed" in fit.provenance else ""
    made_with = f"Made with {', '.join(map(' '.join, used.items()))}.{seed}"
    return json.dumps(settings, indent=2, ensure_ascii=False), made_with


def _mle_beside(assessment: Assessment) -> Assessment | None:
    """Make the same assessment by maximum likelihood, or None unless every fit has such a rival."""
    fits = {}
    for label, fit in assessment.fits.items():
        with contextlib.suppress(InputError):  # as for a model of hauls, or a program not saved
            if fit.method in ("map", "nuts") and (mle := mle_beside(fit)):
                fits[label] = mle
    return replace(assessment, fits=fits) if len(fits) == len(assessment.fits) else None


def _titled(fit: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    """Put the readers' titles in a table of parameters, in place of their names in code."""
    titles = [parameter.kind_title for parameter in fit.stock.parameters]
    return table.assign(parameter=titles).rename(columns={"se": "SE"})


def _cautions_of_steps(last_time: LastTime) -> Iterator[str]:
    """Yield the cautions of the bridge's earlier fits, other than those about their input."""
    for name, step in list(last_time.steps.items())[:-1]:
        for topic, text in cautions(step):
            if topic != "input":
                yield f"In the bridge, {name}: {text}"


def _structure(fit: Fitted) -> Iterator[Block]:
    """Yield the tables of the model's priors and structure, except any that would say nothing."""
    if ((priors := tables.priors(fit.stock, fit.prior_method))["prior"] != "flat").any():
        yield Table("Priors.", _titled(fit, priors))
    for name, table in fit.stock.description().items():
        if name != "Areas" or "strata" not in table or (table["area"] != table["strata"]).any():
            yield Table(f"{name}.", table)


def _biomass_tables(assessment: Assessment) -> Iterator[Block]:
    """Yield the table of yearly biomass and, if there are several areas, that of their shares."""
    stock, measure = assessment.stock, display.lower_first_letter(assessment.stock.measure)
    total = assessment.biomass_table("total")
    columns = [("year", total["year"].tolist())]
    several = len(stock.areas) > 1
    for area, of_area in assessment.biomass_table("area").groupby("area", sort=False):
        each_year = of_area.set_index("year")["estimate"].reindex(total["year"])
        columns += [(area, each_year.tolist())] * several
    columns.append(("Total", display.with_interval(total, "estimate")))
    yield Table(f"Fitted {measure}, with the total's 95% interval.", side_by_side(columns))
    if several:
        shares = apportionment(assessment, 0.95).groupby("area", sort=False)["estimate"]
        each = [(area, display.percentages(of_area)) for area, of_area in shares]
        years = "year", list(stock.years)
        yield Table(f"{shares_caption(assessment)}.", side_by_side([years, *each]))
