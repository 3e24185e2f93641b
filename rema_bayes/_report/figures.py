"""The figures that every report has, with their captions."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._advice.assessment import Assessment
from .._base.errors import FitWarning, InputError
from .._results.fitted import Captioned, Fitted
from .._spec.spec import TOTAL
from ..plot._canvas import as_png
from ..plot._many_strata import (
    ROWS_A_PAGE,
    areas_in_the_last_year,
)
from .blocks import Block, Picture, message

_DOTS_AN_INCH = 170
MOST_PANELS = 24  # the most panels in one figure, since it is shrunk to fit its page


def stock_figures(
    assessment: Assessment, steps: Mapping[str, Assessment], mle: Assessment | None
) -> Iterator[Block]:
    """Draw the figures of biomass and of the areas' shares, for one fit or a complex.

    `steps` are the fits of the bridge from last time, and `mle` is any maximum likelihood fit to
    show beside the posterior.
    """
    return pictures([*_figures_of_total(assessment, steps, mle), *_figures_of_areas(assessment)])


def sensitivity_blocks(fit: Fitted, table: pd.DataFrame | None) -> Iterator[Block]:
    """Yield the figure of how other priors would change the advice, if there is such a table."""
    if table is not None:
        shown = table[table["area"] == TOTAL] if len(fit.stock.areas) > MOST_PANELS else table
        caption = "How other priors would change the advice, by Laplace fits."
        yield picture(caption, partial(plot.prior_sensitivity, shown))


def pictures(figures: Iterable[Captioned]) -> Iterator[Block]:
    return (picture(caption, draw) for caption, draw in figures)


def picture(caption: str, draw: Callable[[], Figure]) -> Block:
    """Draw a figure, or give a paragraph on why it cannot be drawn, as for some users' programs."""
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


def pages(names: list[str], size: int) -> Iterator[tuple[str, list[str]]]:
    """Split names into pages of `size`, and yield each page's addition to its caption and names."""
    for first in range(0, len(names), size):
        yield ", continued" * bool(first), names[first : first + size]


def _figures_of_areas(fit: Assessment) -> Iterator[Captioned]:
    if len(areas := list(fit.stock.areas)) > MOST_PANELS:
        for continued, some in pages(areas, ROWS_A_PAGE):
            yield (
                f"Each area's biomass and share of the catch{continued}, with 95% intervals.",
                partial(areas_in_the_last_year, fit, some),
            )
    elif len(areas) > 1:
        yield "Biomass by area, with 95% intervals.", partial(plot.biomass, fit, "area")
        yield f"{shares_caption(fit)}, with 95% intervals.", partial(plot.apportionment, fit)


def shares_caption(assessment: Assessment) -> str:
    return "Each area's share of the catch" + ", without Tier 6" * bool(assessment.tier_6)
