"""A report's figures, with their captions."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._advice.assessment import Assessment
from .._base.errors import FitWarning, InputError
from .._checks.predictive import predictive_check
from .._checks.residuals import ALL_STRATA
from .._results.expectations import survey_fit
from .._results.fitted import Fitted
from .._spec.spec import TOTAL, Spec
from ..plot._canvas import as_png
from ..plot._checks import informative_residuals
from ..plot._many_strata import (
    ROWS_A_PAGE,
    SKETCHES_A_PAGE,
    areas_in_the_last_year,
    residual_bubbles,
    survey_sketches,
)
from ..plot._posterior import priors_figure
from ..plot._series import surveys_figure
from .blocks import Block, Picture, message

_DOTS_AN_INCH = 170
_REPLICATES, _PANELS_A_PAGE = 1000, 12
_MOST_PANELS = 24  # of one figure, which is shrunk to fit its page
Captioned = tuple[str, Callable[[], Figure]]


def stock_figures(
    assessment: Assessment, steps: Mapping[str, Assessment], mle: Assessment | None
) -> Iterator[Block]:
    """Of biomass and shares, which a complex has as a fit does."""
    for caption, draw in (
        *_figures_of_total(assessment, steps, mle),
        *_figures_of_areas(assessment),
    ):
        yield drawn(caption, draw)


def fit_figures(fit: Fitted) -> Iterator[Block]:
    """Of a random walk beside its surveys."""
    if not fit.stock.surveys or fit.method == "admb":
        return
    stock = fit.surveyed_stock
    figures = [f for s in stock.surveys for f in _figures_of_survey(fit, s.name, list(s.covers))]
    figures += _figures_of_residuals(fit, stock)
    figures += _figure_of_predictive_checks(fit, stock)
    figures += _figure_of_priors(fit) if fit.method == "nuts" else ()
    yield from (drawn(caption, draw) for caption, draw in figures)


def sensitivity_blocks(fit: Fitted, table: pd.DataFrame | None) -> Iterator[Block]:
    if table is not None:
        shown = table[table["area"] == TOTAL] if len(fit.stock.areas) > _MOST_PANELS else table
        caption = "How other priors would change the advice, by Laplace fits."
        yield drawn(caption, partial(plot.prior_sensitivity, shown))


def drawn(caption: str, draw: Callable[[], Figure]) -> Block:
    """A figure, or else why a user's program cannot have it."""
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            figure = draw()
    except InputError as error:
        return message(f"Not drawn. {error}")
    width, height = figure.get_size_inches()
    return Picture(caption, as_png(figure, _DOTS_AN_INCH), (float(width), float(height)))


def _figures_of_total(
    fit: Assessment, steps: Mapping[str, Assessment], mle: Assessment | None
) -> Iterator[Captioned]:
    total = "The index" if fit.stock.is_relative else "Total biomass"
    if mle is None:
        yield f"{total}, with its 95% interval.", partial(plot.biomass, fit)
    else:
        yield (
            f"{total} from the posterior and by maximum likelihood, with 95% intervals.",
            partial(plot.biomass, {"posterior": fit, "MLE": mle}),
        )
    if steps:
        yield (
            f"{total} at each step of the bridge. The band is last time's 95% interval.",
            partial(plot.biomass, steps),
        )


def _figure_of_predictive_checks(fit: Fitted, spec: Spec) -> Iterator[Captioned]:
    has_many = sum(len(survey.covers) for survey in spec.surveys) > _MOST_PANELS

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
    if len(slots) > _MOST_PANELS:
        caption = f"Priors and posteriors of the first few of each kind, among {len(slots)}."
        kinds = pd.Series([parameters[at].kind for at in slots], slots)
        slots = list(kinds.groupby(kinds).head(max(_PANELS_A_PAGE // kinds.nunique(), 1)).index)
    if slots:
        yield caption, partial(priors_figure, fit, slots)


def _pages(names: list[str], size: int) -> Iterator[tuple[str, list[str]]]:
    """Each page's addition to its caption, and its names."""
    for first in range(0, len(names), size):
        yield ", continued" * bool(first), names[first : first + size]


def _figures_of_areas(fit: Assessment) -> Iterator[Captioned]:
    if len(areas := list(fit.stock.areas)) > _MOST_PANELS:
        for continued, some in _pages(areas, ROWS_A_PAGE):
            yield (
                f"Each area's biomass and share of the catch{continued}, with 95% intervals.",
                partial(areas_in_the_last_year, fit, some),
            )
    elif len(areas) > 1:
        yield "Biomass by area, with 95% intervals.", partial(plot.biomass, fit, "area")
        yield f"{shares_caption(fit)}, with 95% intervals.", partial(plot.apportionment, fit)


def shares_caption(assessment: Assessment) -> str:
    return "Each area's share of the catch" + ", without Tier 6" * bool(assessment.tier_6)


def _figures_of_survey(fit: Fitted, survey: str, strata: list[str]) -> Iterator[Captioned]:
    is_sketched = len(strata) > _MOST_PANELS
    table = cache(partial(survey_fit, fit, survey, "stratum", 0.95))

    def draw(some: list[str]) -> Figure:
        if is_sketched:
            return survey_sketches(fit, table(), some)
        return surveys_figure(fit, survey, only=some)

    for continued, some in _pages(strata, SKETCHES_A_PAGE if is_sketched else _PANELS_A_PAGE):
        caption = f"Fit to the {survey} survey{continued}. Bars are 95% intervals of the survey's "
        caption += "estimates" + ", cut at the top of each stratum's scale" * is_sketched
        yield f"{caption}.", partial(draw, some)


def _figures_of_residuals(fit: Fitted, spec: Spec) -> Iterator[Captioned]:
    caption = "Residuals of each estimate from its prediction by those before it{}. About 95% "
    caption += "should {}, with no long runs on one side."
    surveys = [survey for survey in spec.surveys if survey.likelihood]
    if sum(len(survey.covers) for survey in surveys) <= _MOST_PANELS:
        yield caption.format("", "lie in the grey band"), partial(plot.residuals, fit)
        return
    table = cache(partial(informative_residuals, fit, 0))

    def draw(survey: str, strata: list[str]) -> Figure:
        return residual_bubbles(table(), survey, strata)

    for survey in surveys:
        for continued, strata in _pages(list(survey.covers), ROWS_A_PAGE):
            yield caption.format(continued, "be open circles"), partial(draw, survey.name, strata)
