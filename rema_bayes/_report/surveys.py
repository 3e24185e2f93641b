"""What a report shows of a random walk beside its surveys: their tables, the fit, and checks."""

from collections.abc import Iterator
from functools import cache, partial

import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._checks.predictive import predictive_check
from .._checks.residuals import ALL_STRATA
from .._results import display
from .._results.expectations import survey_fit
from .._results.fitted import Captioned, Fitted, ReportParts
from .._results.tables import survey_table
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS
from ..plot._checks import informative_residuals
from ..plot._many_strata import (
    ROWS_A_PAGE,
    SKETCHES_A_PAGE,
    residual_bubbles,
    survey_sketches,
)
from ..plot._posterior import priors_figure
from ..plot._series import surveys_figure
from .figures import MOST_PANELS, pages
from .statements import walk_statement

_REPLICATES, _PANELS_A_PAGE = 1000, 12


def report_parts(fit: Fitted) -> ReportParts:
    """Gather what a report shows of a random walk: its statement, survey tables and figures."""
    spec = fit.surveyed_stock
    figures = [] if fit.method == "admb" else list(_figures(fit, spec))
    return ReportParts(walk_statement(spec), dict(_tables(spec)), figures_after_biomass=figures)


def _tables(spec: Spec) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield a caption and a table of estimates for each survey."""
    measure = display.lower_first_letter(spec.measure)
    for survey in spec.surveys:
        table = survey_table(spec, survey.name, "stratum", 2).drop(columns="unit", errors="ignore")
        table.columns = [name.removesuffix(" (CV)") for name in table.columns]
        what = f"Survey {measure}" if survey.name == BIOMASS else f"The {survey.name} index"
        if survey.estimates_cv:
            yield f"{what}.", table.replace(r" \(NA\)$", "", regex=True)
        else:
            yield f"{what}, with CVs in brackets.", table


def _figures(fit: Fitted, spec: Spec) -> Iterator[Captioned]:
    for survey in spec.surveys:
        yield from _figures_of_survey(fit, survey.name, list(survey.covers))
    yield from _figures_of_residuals(fit, spec)
    yield from _figure_of_predictive_checks(fit, spec)
    if fit.method == "nuts":
        yield from _figure_of_priors(fit)


def _figures_of_survey(fit: Fitted, survey: str, strata: list[str]) -> Iterator[Captioned]:
    is_sketched = len(strata) > MOST_PANELS
    table = cache(partial(survey_fit, fit, survey, "stratum", 0.95))

    def draw(some: list[str]) -> Figure:
        if is_sketched:
            return survey_sketches(fit, table(), some)
        return surveys_figure(fit, survey, only=some)

    for continued, some in pages(strata, SKETCHES_A_PAGE if is_sketched else _PANELS_A_PAGE):
        caption = f"Fit to the {survey} survey{continued}. Bars are 95% intervals of the survey's "
        caption += "estimates" + ", cut at the top of each stratum's scale" * is_sketched
        yield f"{caption}.", partial(draw, some)


def _figures_of_residuals(fit: Fitted, spec: Spec) -> Iterator[Captioned]:
    caption = "Residuals of each estimate from its prediction by those before it{}. About 95% "
    caption += "should {}, with no long runs on one side."
    surveys = [survey for survey in spec.surveys if survey.likelihood]
    if sum(len(survey.covers) for survey in surveys) <= MOST_PANELS:
        yield caption.format("", "lie in the grey band"), partial(plot.residuals, fit)
        return
    table = cache(partial(informative_residuals, fit, 0))

    def draw(survey: str, strata: list[str]) -> Figure:
        return residual_bubbles(table(), survey, strata)

    for survey in surveys:
        for continued, strata in pages(list(survey.covers), ROWS_A_PAGE):
            yield caption.format(continued, "be open circles"), partial(draw, survey.name, strata)


def _figure_of_predictive_checks(fit: Fitted, spec: Spec) -> Iterator[Captioned]:
    has_many = sum(len(survey.covers) for survey in spec.surveys) > MOST_PANELS

    def draw() -> Figure:
        table = predictive_check(fit, _REPLICATES, 0)
        if has_many:
            failed = table["stratum"][~table["passed"] & (table["states"] == "new")]
            table = table[table["stratum"].isin([ALL_STRATA, *failed])]
        return plot.predictive_check(table)

    caption = (
        "Predictive checks, of the data against new stocks simulated from the fit. Each is judged "
        "alone, so among many a few fail by chance."
    )
    yield caption + " Only strata that fail are shown." * has_many, draw


def _figure_of_priors(fit: Fitted) -> Iterator[Captioned]:
    parameters, caption = fit.stock.parameters, "Priors and posteriors."
    slots = [at for at, parameter in enumerate(parameters) if parameter.fixed is None]
    if len(slots) > MOST_PANELS:
        caption = f"Priors and posteriors of the first few of each kind, among {len(slots)}."
        kinds = pd.Series([parameters[at].kind for at in slots], slots)
        slots = list(kinds.groupby(kinds).head(max(_PANELS_A_PAGE // kinds.nunique(), 1)).index)
    if slots:
        yield caption, partial(priors_figure, fit, slots)
