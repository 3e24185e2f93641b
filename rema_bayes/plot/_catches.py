"""The figure of catches against their limits, and against biomass."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._advice.assessment import named_assessments
from .._advice.catches import catches_of, exploitation
from .._base.errors import InputError
from ._canvas import BLUE, DARK, GREY, RED, Panels, amount_axis, band, percent_axis, year_axis


def catch(fit: Any, *, level: float = 0.95, ax: Any = None) -> Figure:
    """Draw each year's catch against its ABC and OFL, and the exploitation rate with its interval.

    Parameters
    ----------
    fit : Fit or Complex
        Its `harvest.catch` has the catches, and any limits that were set.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.
    ax : two axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
        Catches in the upper panel, and catch over biomass in the lower.

    See Also
    --------
    rema_bayes.Fit.exploitation : Its numbers.

    Examples
    --------
    >>> import pandas as pd
    >>> import rema_bayes as rb
    >>> catch = pd.DataFrame({"year": [2020, 2021], "catch": [460, 274], "ofl": [2688, 2604]})
    >>> figure = rb.plot.catch(rb.example().replace(harvest={"catch": catch}).fit("mle"))
    >>> [round(bar.get_height()) for bar in figure.axes[0].patches]
    [460, 274]
    """
    assessment, *others = named_assessments(fit).values()
    if others:
        raise InputError("plot.catch: draws one fit or complex. Give one at a time.")
    stock, years = assessment.stock, catches_of(assessment, "plot.catch").of_stock()
    titles = ["Catch", "Catch over the index"] if stock.is_relative else []
    titles = titles or [f"Catch ({stock.unit})", "Exploitation rate: catch over biomass"]
    panels = Panels(titles, ax, height=1.9, columns=1)
    amounts, rates = panels.axes
    legend: dict[str, Any] = {"catch": amounts.bar(years.index, years["catch"], color=GREY)}
    for limit, colour in (("ofl", RED), ("abc", BLUE), ("tac", DARK)):
        if years[limit].notna().any():
            ends = years.index - 0.5, years.index + 0.5
            legend[limit.upper()] = amounts.hlines(
                years[limit], *ends, colour, ":" if limit == "tac" else "-"
            )
    amount_axis(amounts, *[np.nan_to_num(years).max() or 1] * 2)
    if len(table := exploitation(assessment, "total", level)):
        legend[f"rate, with {level:.0%} interval"] = band(rates, table, 0)
    rates.set(xlim=amounts.get_xlim(), ylim=(0, None))
    year_axis(rates)
    if not stock.is_relative:
        percent_axis(rates.yaxis)
    return panels.finish("Year", "", legend)
