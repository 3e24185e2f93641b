"""The check command: a fit's review, residuals and predictive check, and any slower checks."""

from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._api.complex import Complex, ComplexModel
from .._api.fit import Fit
from .._base.errors import InputError
from .._results.display import caution_text, text_table
from .._results.fitted import record_of
from . import inputs
from .outputs import Folder, folder_for, pictures, write_review


class _SlowerCheck(NamedTuple):
    """A check that --also can ask for, with how to run, draw and print it."""

    name: str  # of its files
    heading: str  # the start of its CSV file, by which that is recognised
    caption: str
    run: Callable[[Fit, int], pd.DataFrame]  # takes the fit and a seed
    draw: Callable[[pd.DataFrame], Figure]
    shorten: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table  # for printing


# By the value of --also.
_SLOWER = {
    "forecast": _SlowerCheck(
        "forecast_check",
        "survey,stratum,year,observed",
        "Forecasts: about 95% of the observed estimates should lie between the columns lower and "
        "upper",
        lambda fit, seed: fit.model.forecast_check(5, record_of(fit).prior_method, seed),
        plot.forecast_check,
        lambda table: table.drop(columns=["survey", "note"]),
    ),
    "self-test": _SlowerCheck(
        "self_test",
        "quantity,true,bias",
        "Self-test: bias should be near 0, and coverage should be near the column nominal",
        lambda fit, seed: fit.self_test(seed=seed),
        plot.self_test,
    ),
    "retrospective": _SlowerCheck(
        "retrospective",
        "peel,last_year",
        "Retrospective: Mohn's rho is near 0 unless new data keep revising past estimates in the "
        "same direction",
        lambda fit, _: fit.model.retrospective(method=record_of(fit).laplace_method),
        plot.retrospective,
        lambda table: table[table["year"] == table["last_year"]],
    ),
    "jackknife": _SlowerCheck(
        "jackknife",
        "area,year,survey_share",
        "Jackknife: abs_diff is the mean gap between an area's share in a survey that was left out "
        "and its predicted share, and cv is the mean CV of the predicted share",
        lambda fit, _: fit.model.jackknife(record_of(fit).laplace_method),
        plot.jackknife,
        lambda table: table.groupby("area", sort=False)[["abs_diff", "cv"]].mean().reset_index(),
    ),
    "priors": _SlowerCheck(
        "prior_sensitivity",
        "priors,area,year",
        "Prior sensitivity: the relative change in total biomass when each prior is changed",
        lambda fit, seed: fit.model.prior_sensitivity(
            None, "nuts" if fit.method == "nuts" else "map", seed
        ),
        plot.prior_sensitivity,
        lambda table: table.loc[table["area"] == "total", ["priors", "biomass", "change", "ok"]],
    ),
    "laplace": _SlowerCheck(
        "laplace_check",
        "fit,quantity,estimate",
        "The Laplace approximation, compared with NUTS",
        lambda fit, seed: fit.model.laplace_check(seed),
        plot.cross_check,
    ),
    "admb": _SlowerCheck(
        "admb_check",
        "fit,quantity,estimate",
        "The faulty ADMB objective and the correct Laplace approximation, each compared with NUTS",
        lambda fit, seed: fit.model.admb_check(seed),
        plot.cross_check,
    ),
}
_HEADINGS = {
    "review": "check,passed,finding",
    "residuals": "survey,stratum,year,residual",
    "sdnr": "survey,stratum,count",
    "predictive_check": "states,survey,stratum",
    **{check.name: check.heading for check in _SLOWER.values()},
}
_FILES = {f"{name}.csv": start for name, start in _HEADINGS.items()} | pictures("qq", *_HEADINGS)


def write_checks(options: Namespace) -> int:
    """Run the check command, and return its exit status."""
    path = options.inputs[0]
    source = inputs.open_model_or_fit(path, options)
    if isinstance(source, Complex | ComplexModel):
        raise InputError(
            f"{path}: is a complex, and `rema-bayes check` takes a single stock. Give it one "
            "member's model file. To review every member at once, use `rema-bayes fit`."
        )
    if isinstance(source, Fit) and record_of(source).stock.KIND == "spatial":
        raise InputError(
            f"{path}: is a spatial fit, which `rema-bayes check` does not take. Its checks are in "
            "the results that `rema-bayes index` wrote to the same folder."
        )
    stem = path.stem
    if path.name == "fit.nc":  # commands give their fits this one name, so use its folder's
        stem = path.resolve().parent.name.removesuffix("_results")
    with folder_for(options, f"{stem}_check", _FILES, [source]) as folder:
        _write_each(folder, inputs.fit_if_needed(source, options), options)
    return 0


def _write_each(folder: Folder, fit: Fit, options: Namespace) -> None:
    seed = options.seed
    folder.table("residuals", fit.residuals(seed))
    folder.table("sdnr", fit.sdnr(seed))
    folder.figure("residuals", plot.residuals(fit, seed=seed))
    folder.figure("qq", plot.qq(fit, seed=seed))
    folder.table("predictive_check", tails := fit.predictive_check(seed=seed))
    if len(tails):
        folder.figure("predictive_check", plot.predictive_check(tails))
    record, cautions = record_of(fit), map(caution_text, fit.cautions()["message"])
    print(record.title, *cautions, *record.stock.reading, sep="\n\n")
    write_review(folder, fit, options.thorough)
    for check in (_SLOWER[key] for key in dict.fromkeys(options.also)):
        folder.table(check.name, table := check.run(fit, seed))
        folder.figure(check.name, check.draw(table))
        print(f"\n{check.caption}\n{text_table(check.shorten(table))}", flush=True)
