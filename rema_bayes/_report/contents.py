"""What a report says: cautions, the review and the advice, then figures, tables and the model."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.cautions import cautions
from .._advice.harvest import apportionment
from .._advice.summary import view_of_fit
from .._base.errors import InputError, noting_warnings
from .._checks.review import Review
from .._checks.review.of_method import mle_beside
from .._results import display, tables
from .._results.fitted import Fitted, ReportParts
from .._results.tables import survey_table
from .._saving.schema import settings_to_saved, versions
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS
from .advice import (
    bridge_blocks,
    mle_blocks,
    p_star_blocks,
    specification_blocks,
    status_blocks,
    steps_in_words,
    trend_blocks,
)
from .blocks import Block, Heading, Paragraph, Report, Table, message, side_by_side
from .figures import figure_blocks
from .public import without_code
from .reviewed import review_blocks, review_cautions
from .statements import diagnostic, model_statement, rule_statement

_ON_MONTE_CARLO = "The Monte Carlo error is how far another seed would move the estimate."


def report_of(
    fit: Fitted, years: Any, previous: Any, steps: Mapping[str, Fitted], reviewed: Review | None
) -> Report:
    view, assessment, mle = view_of_fit(fit), Assessment.of(fit), _mle_beside(fit)
    with noting_warnings() as on_previous:
        specified = list(specification_blocks(assessment, years, previous))
    extra = fit.spatial.report_parts(fit) if fit.spatial else ReportParts("", {}, {})
    doubts = [message(doubt.message, is_caution=True) for doubt in view.cautions]
    doubts += review_cautions(reviewed) if reviewed else ()
    doubts += [message(text, True) for text in (*on_previous, *_cautions_of_steps(fit, steps))]
    on_monte_carlo = f" {_ON_MONTE_CARLO}" if fit.method == "nuts" else ""
    parameters = _titled(fit, view.tables["Parameters"])
    title, advice = next(iter(view.tables.items()))
    blocks = [
        Heading("Advice"),
        Paragraph((rule_statement(assessment) + on_monte_carlo).strip()),
        *specified,
        Table(f"{title}, in the model's last year.", advice, ends_in_total=True),
        *p_star_blocks(assessment, fit),
        *mle_blocks(fit, mle),
        *bridge_blocks(assessment, years, steps),
        *steps_in_words(steps),
        *status_blocks(fit),
        *trend_blocks(assessment),
        Heading("What was read"),
        *(Paragraph(line, for_public=line.replace("`", "")) for line in view.reading),
        Heading("Figures"),
        *figure_blocks(fit, steps, mle, extra.figures),
        Heading("Tables"),
        *(Table(caption, table) for caption, table in extra.tables.items()),
        *_tables(assessment, fit),
        Heading("Model"),
        Paragraph(model_statement(fit, extra.statement)),
        *(Paragraph(diagnostic(c), for_public=diagnostic(c, without_code)) for c in fit.checks),
        Table("Parameters, with standard errors and 95% intervals.", parameters),
        Table("Derived quantities, likewise.", view.tables["Derived quantities"]),
        *_structure(fit),
    ]
    saved, _ = settings_to_saved(fit.settings, quiet=True)
    settings = json.dumps(json.loads(saved), indent=2, ensure_ascii=False)
    used = fit.provenance.get("versions") or versions()
    seed = f" Seed {fit.provenance['seed']}." if "seed" in fit.provenance else ""
    made_with = f"Made with {', '.join(map(' '.join, used.items()))}.{seed}"
    kept = [block for block in blocks if len(block.cells if isinstance(block, Table) else block[0])]
    subtitle = f"{fit.title}. {fit.convergence}".strip()
    of_review = review_blocks(fit, reviewed) if reviewed else []
    return Report(fit.stock.name, subtitle, doubts, of_review, kept, settings, made_with)


def _mle_beside(fit: Fitted) -> Fitted | None:
    try:
        return mle_beside(fit) if fit.method in ("map", "nuts") else None
    except InputError:  # as for a model of hauls, or a program that was not saved
        return None


def _titled(fit: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    titles = [parameter.kind_title for parameter in fit.stock.parameters]
    return table.assign(parameter=titles).rename(columns={"se": "SE"})


def _cautions_of_steps(fit: Fitted, steps: Mapping[str, Fitted]) -> Iterator[str]:
    for name, step in steps.items():
        for topic, text in cautions(Assessment.of(step)) if step is not fit else ():
            if topic != "input":
                yield f"In the bridge, {name}: {text}"


def _structure(fit: Fitted) -> Iterator[Block]:
    """Without the tables that would say nothing."""
    if ((priors := tables.priors(fit.stock, fit.prior_method))["prior"] != "flat").any():
        yield Table("Priors.", _titled(fit, priors))
    for name, table in fit.stock.description().items():
        if name != "Areas" or "strata" not in table or (table["area"] != table["strata"]).any():
            yield Table(f"{name}.", table)


def _tables(assessment: Assessment, fit: Fitted) -> Iterator[Block]:
    stock, measure = fit.stock, display.lowered(fit.stock.measure)
    for survey in stock.surveys if isinstance(stock, Spec) else ():
        assert isinstance(stock, Spec)
        table = survey_table(stock, survey.name, "stratum", 2).drop(columns="unit", errors="ignore")
        table.columns = [name.removesuffix(" (CV)") for name in table.columns]
        what = f"Survey {measure}" if survey.name == BIOMASS else f"The {survey.name} index"
        if survey.estimates_cv:
            yield Table(f"{what}.", table.replace(r" \(NA\)$", "", regex=True))
        else:
            yield Table(f"{what}, with CVs in brackets.", table)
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
        yield Table("Each area's share of the catch.", side_by_side([years, *each]))
