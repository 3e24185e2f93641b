"""Figures of the parameters: their estimates, priors, posteriors and chains."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._base import options as _options
from .._base.arviz import arviz, container, is_first_series
from .._base.errors import InputError
from .._checks.at_parameters import posterior_draws
from .._engine.draws import Draws
from .._priors.density import quantiles
from .._results import tables
from .._results.fitted import AnyFit, Fitted, named_records, record_of
from .._saving.groups import SAMPLE, Group, sample_coordinates, variable_name
from ._canvas import (
    BLUE,
    DARK,
    WIDTH,
    Panels,
    few_ticks,
    line_style,
    literal,
    log_ticks,
    named_rows,
)

_MOST_CHAINED = 8  # the number of parameters that `trace` and `pairs` draw by default


def _estimated_positions(fit: Fitted) -> list[int]:
    """List the positions of the parameters that are not fixed, and refuse a fit that has none."""
    slots = [at for at, parameter in enumerate(fit.stock.parameters) if parameter.fixed is None]
    if not slots:
        raise InputError(f"{fit.stock.name}: every parameter is fixed, so there is none to draw.")
    return slots


def parameters(fits: Any, *, level: float = 0.95, ax: Any = None) -> Figure:
    """Draw the parameters' estimates and intervals, for one fit or several.

    Parameters
    ----------
    fits : Fit, list or dict
        One fit, or several to compare. A dict names them.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each parameter.

    See Also
    --------
    rema_bayes.Fit.parameters : Its numbers.
    """
    named, rows_by_title = named_records(fits), {}  # type: ignore[var-annotated]
    for at, fit in enumerate(named.values()):
        rows = tables.parameters(fit.stock, fit.result, level).itertuples()
        for parameter, row in zip(fit.stock.parameters, rows, strict=True):
            rows_by_title.setdefault(parameter.title, []).append((at, row))
    panels = Panels(
        list(rows_by_title), ax, height=0.9 + 0.2 * len(named) if len(rows_by_title) > 1 else 2
    )
    legend = {}
    for axes, rows in zip(panels.axes, rows_by_title.values(), strict=True):
        for at, row in rows:
            colour = line_style(at)["color"]
            axes.hlines(at, row.lower, row.upper, color=colour)
            (legend[list(named)[at]],) = axes.plot(row.estimate, at, "osD^v"[at % 5], color=colour)
        named_rows(axes, [""] * len(named))
        axes.tick_params(left=False)
        few_ticks(axes.xaxis)
    return panels.finish(f"Estimate and {level:.0%} interval", "", legend)


def priors(fit: AnyFit, *, ax: Any = None) -> Figure:
    """Draw each parameter's prior against its posterior, to show how much the data have said.

    Parameters
    ----------
    fit : Fit
        For a Laplace fit, its Gaussian approximation stands for the posterior.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each estimated parameter. A positive one's densities are on the log scale.

    See Also
    --------
    rema_bayes.Model.priors, prior_sensitivity
    """
    return priors_figure(record_of(fit), _estimated_positions(record_of(fit)), ax)


def priors_figure(fit: Fitted, slots: list[int], ax: Any = None) -> Figure:
    """Draw the figure of `plot.priors` for the parameters at the positions in `slots`."""
    values = posterior_draws(fit, 0, "plot.priors").pooled()[0]
    panels = Panels([fit.stock.parameters[at].title for at in slots], ax)
    legend: dict[str, Any] = {}
    for axes, at in zip(panels.axes, slots, strict=True):
        parameter = fit.stock.parameters[at]
        prior = parameter.prior_under(fit.method)
        logged = parameter.limits.low == 0 and (values[:, at] > 0).all()
        forward, back = (np.log, np.exp) if logged else (np.asarray, np.asarray)
        density, edges = np.histogram(forward(values[:, at]), 40, density=True)
        name = "posterior" if fit.method == "nuts" else "Laplace approximation"
        legend[name] = axes.stairs(density, back(edges), fill=True, color=BLUE, alpha=0.6)
        if prior is not None and prior.is_usable:
            chances = np.linspace(0.01, 0.99, 197)
            points = forward(quantiles(prior, chances))
            (legend["prior"],) = axes.plot(
                back(points), np.gradient(chances, points), color=DARK, linestyle="--"
            )
        elif prior is None and not parameter.is_pooled:
            axes.text(
                0.98, 0.95, "flat prior", transform=axes.transAxes, ha="right", va="top", fontsize=9
            )
        if logged and np.log10(np.divide(*axes.dataLim.intervalx[::-1])) > 1:
            axes.set_xscale("log")
            log_ticks(axes.xaxis)
        else:
            few_ticks(axes.xaxis)
        axes.set_yticks([])
    return panels.finish("Value", "Density", legend)


def _chains(fit: Fitted, names: Any) -> Any:
    """Put the chains of the named parameters, each as a variable, in the form that ArviZ plots.

    If `names` is None, the first few estimated parameters are taken.
    """
    if not isinstance(fit.result, Draws):
        raise InputError(
            'plot: chains come from method "nuts". For a Laplace fit, use plot.parameters.'
        )
    labels = {fit.stock.parameters[at].label: at for at in _estimated_positions(fit)}
    names = list(labels)[:_MOST_CHAINED] if names is None else names
    chosen = [
        _options.choice("parameters", n, labels) for n in _options.one_or_more("parameters", names)
    ]
    values, coordinates = fit.result.value, sample_coordinates(fit.result.value)
    titles = {name: variable_name(literal(name)).replace(" ", "\n", 1) for name in chosen}
    variables = {titles[name]: (SAMPLE, values[..., labels[name]]) for name in chosen}
    diverging = Group({"diverging": (SAMPLE, fit.result.statistics["diverging"])}, coordinates)
    return container({"posterior": Group(variables, coordinates), "sample_stats": diverging})


def _finish_arviz_figure(figure: Figure) -> Figure:
    """Lay out a figure that ArviZ drew, and close it in pyplot."""
    import matplotlib.pyplot as plt

    figure.set_layout_engine("constrained")
    plt.close(figure)  # or a notebook would show it twice
    return figure


def trace(fit: AnyFit, parameters: Any = None) -> Figure:
    """Draw the chains of a NUTS fit, by ArviZ, to show whether they agree.

    Parameters
    ----------
    fit : Fit
        A fit by "nuts".
    parameters : str or list of str, optional
        The names of those to draw. An unknown name lists those that there are. The default is the
        first eight that are estimated.

    Returns
    -------
    Figure
        A row for each parameter, with its density and its draws in order.

    See Also
    --------
    pairs, rema_bayes.Fit.diagnostics
    """
    data = _chains(record_of(fit), parameters)
    size = (WIDTH, 1.4 * len(data["posterior"].data_vars) + 0.4)
    if is_first_series():
        return _finish_arviz_figure(
            arviz().plot_trace(data, figsize=size, compact=False).flat[0].figure
        )
    plots = arviz().plot_trace_dist(
        data, backend="matplotlib", compact=False, figure_kwargs={"figsize": size}
    )
    return _finish_arviz_figure(plots.viz["figure"].item())


def pairs(fit: AnyFit, parameters: Any = None) -> Figure:
    """Draw the parameters of a NUTS fit against one another, by ArviZ.

    Parameters
    ----------
    fit : Fit
        A fit by "nuts".
    parameters : list of str, optional
        The names of two or more. An unknown name lists those that there are. The default is the
        first eight that are estimated.

    Returns
    -------
    Figure
        A panel of draws for each pair, with any divergences marked.

    See Also
    --------
    trace, rema_bayes.Fit.to_arviz
    """
    data = _chains(record_of(fit), parameters)
    count = len(data["posterior"].data_vars)
    if count < 2:
        raise InputError(
            "plot.pairs: needs two or more estimated parameters. Use plot.trace for one."
        )
    size = (min(max(1.9 * count, 5), WIDTH),) * 2
    if is_first_series():
        with arviz().rc_context({"plot.max_subplots": count**2}):
            dots = {"s": 2, "alpha": 0.3, "color": BLUE}
            axes = arviz().plot_pair(
                data, divergences=True, figsize=size, textsize=7, scatter_kwargs=dots
            )
        return _with_small_labels(np.ravel(axes)[0].figure)
    with arviz().rc_context({"plot.max_subplots": count**2}):
        plots = arviz().plot_pair(
            data,
            backend="matplotlib",
            marginal=False,
            visuals={"divergence": True, "scatter": {"size": 3, "alpha": 0.3}},
            figure_kwargs={"figsize": size},
        )
    return _with_small_labels(plots.viz["figure"].item())


def _with_small_labels(figure: Figure) -> Figure:
    """Shrink and wrap the labels of ArviZ's figure of pairs, and finish that figure."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        axis.set_major_locator(MaxNLocator(3))
        axis.set_tick_params(labelsize=6)
        lines = [textwrap.fill(line, 15) for line in axis.get_label_text().splitlines()]
        axis.set_label_text("\n".join(lines), fontsize=7)
    return _finish_arviz_figure(figure)
