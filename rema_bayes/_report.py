"""One self-contained page: any caution, then the advice, then figures, tables and the model."""

import base64
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from . import plot
from ._advice.summary import view_of_fit
from ._errors import FitWarning, InputError
from ._files import FilePath, write_text
from ._inference.diagnostics import Check
from ._results import display, tables
from ._results.fitted import Fitted
from ._saving.netcdf import versions
from ._saving.settings_json import to_json
from ._spec.spec import Spec
from .plot._canvas import as_png


def write_report(fit: Fitted, path: FilePath) -> None:
    view, stock = view_of_fit(fit), fit.stock
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    mortality = stock.natural_mortality
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        name=stock.name,
        title=view.title,
        advice=next(iter(view.tables.items())),
        mortality=getattr(mortality, "label", mortality),
        kept=f"{100 * (1 - stock.buffer):g}%",
        doubts=view.doubts,
        sampled=fit.method == "nuts",
        figures=[(name, *_drawn(draw)) for name, draw in _figures(fit)],
        tables=_tables(fit),
        model={**stock.description(), "Priors": tables.priors(stock, fit.prior_method)},
        settings=json.dumps(
            json.loads(to_json(fit.settings, quiet=True)[0]), indent=2, ensure_ascii=False
        ),
        seed=fit.provenance.get("seed"),
        versions=fit.provenance.get("versions") or versions(),
        as_html=display.html_table,
    )
    write_text(path, page)


def _drawn(draw: Callable[[], Figure]) -> tuple[str, str]:
    """A figure as text, or else why a user's program cannot have it."""
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return base64.b64encode(as_png(draw(), 110)).decode(), ""
    except InputError as error:
        return "", str(error)


def _figures(fit: Fitted) -> Iterator[tuple[str, Callable[[], Figure]]]:
    stock = fit.stock
    yield "Total biomass, with its 95% interval", partial(plot.biomass, fit)
    if len(stock.areas) > 1:
        yield "Apportionment, with 95% intervals", partial(plot.apportionment, fit)
    if not isinstance(stock, Spec) or fit.method == "admb":
        yield "Biomass by area, with 95% intervals", partial(plot.biomass, fit, "area")
        return
    for survey in stock.surveys:
        yield f"Fit to the {survey.name} survey", partial(plot.surveys, fit, survey.name)
    yield (
        "Residuals: about 95% should lie in the grey band, with no runs",
        partial(plot.residuals, fit),
    )
    if fit.method == "nuts" and any(parameter.fixed is None for parameter in stock.parameters):
        yield "Priors and posteriors", partial(plot.priors, fit)


def _tables(fit: Fitted) -> dict[str, pd.DataFrame]:
    total = tables.biomass(fit.stock, fit.result, "total", 0.95, "delta")
    yearly = {
        "year": total["year"],
        f"total ({fit.stock.unit})": display.with_interval(total, "estimate", "lower", "upper"),
    }
    if len(fit.stock.areas) > 1:
        for area, part in tables.apportionment(fit.stock, fit.result, 0.95).groupby(
            "area", sort=False
        ):
            yearly[f"share of {area}"] = [f"{share:.1%}" for share in part["estimate"]]
    return {
        "Parameters": tables.parameters(fit.stock, fit.result, 0.95),
        "Diagnostics": pd.DataFrame(fit.checks, columns=list(Check._fields)).drop(columns="advice"),
        "Biomass and shares by year": pd.DataFrame(yearly),
    }
