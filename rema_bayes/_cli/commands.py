"""What each command does. Each returns the exit status."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.bridge import bridge
from .._advice.harvest import rounded_harvest
from .._advice.specifications import parse_years, specifications
from .._api.fit import Fit, previous_and_steps
from .._api.model import Model, fit_without_warnings
from .._base.errors import InputError, warn
from .._results.display import caution_text, text_table
from .._results.fitted import record_of
from . import inputs
from .outputs import FILES_OF_ANY_FIT, Folder, folder_for, pictures, report_names

_FIT_FILES = {
    **FILES_OF_ANY_FIT,
    "specifications.csv": "quantity,",
    "bridge.csv": "fit,method,step",
    "biomass.csv": "year,estimate,sd_log",
    "biomass_by_area.csv": "area,year,estimate,sd_log",
    "biomass_by_stratum.csv": "stratum,year,estimate,sd_log",
    "apportionment.csv": "area,year,estimate,se",
    "harvest.csv": "area,year,biomass,ofl",
    "survey_fit.csv": "survey,stratum,year,estimate",
    "priors.csv": "parameter,survey,group,prior",
    "review.csv": "check,passed,finding",
}
_CHECK_HEADINGS = {
    "review": "check,passed,finding",
    "residuals": "survey,stratum,year,residual",
    "sdnr": "survey,stratum,count",
    "predictive_check": "states,survey,stratum",
    "forecast_check": "survey,stratum,year,observed",
    "self_test": "quantity,true,bias",
    "retrospective": "peel,last_year",
    "jackknife": "area,year,survey_share",
    "prior_sensitivity": "priors,area,year",
    "laplace_check": "fit,quantity,estimate",
    "admb_check": "fit,quantity,estimate",
}
_CAPTIONS = {
    "forecast_check": "Forecasts: about 95% of what was observed should lie from lower to upper",
    "self_test": "Self-test: bias should be near 0, and coverage near nominal",
    "retrospective": "Retrospective: Mohn's rho is near 0 unless new data keep revising one way",
    "jackknife": "Jackknife: the mean miss of a left-out survey's share, and the share's mean CV",
    "prior_sensitivity": "Prior sensitivity: the relative change in total biomass",
    "laplace_check": "Laplace against NUTS",
    "admb_check": "The faulty ADMB objective and Laplace, against NUTS",
}
_VERDICTS = {True: "Yes. ", False: "NO. ", None: ""}
_YEARLY = ("biomass", "apportionment")
_COMPARISONS = ("summary", "parameters", "biomass", "apportionment", "bridge")


def fit(options: Namespace) -> int:
    model = inputs.model_from(options.inputs[0], options)
    previous = inputs.previous(options, options.out or Path(f"{options.inputs[0].stem}_results"))
    folder = folder_for(options, options.inputs[0].stem, _FIT_FILES, [model])
    result = fit_without_warnings(model, options.method, options.seed)
    print(result, flush=True)
    result.save(folder.file("fit.nc"))
    tables = {
        "parameters": result.parameters(),
        "biomass": result.biomass(),
        "biomass_by_area": result.biomass("area"),
        "biomass_by_stratum": result.biomass("stratum"),
        "apportionment": result.apportionment(),
        "survey_fit": result.survey_fit(),
        "diagnostics": result.diagnostics(),
        "cautions": result.cautions(),
        "priors": model.priors(options.method),
    }
    if (assessment := Assessment.of(record_of(result))).has_mortality:
        tables["harvest"] = rounded_harvest(assessment)
    previous, steps = previous_and_steps(result, previous)
    years = parse_years(assessment, options.first_year)
    is_asked = previous is not None or options.first_year is not None
    if is_asked or (assessment.has_mortality and options.word):
        tables["specifications"] = specifications(
            assessment, assessment.mortality(), years, previous, None
        )
        print(f"\nSpecifications\n{text_table(tables['specifications'])}")
    if steps:
        tables["bridge"] = bridge(steps, years[0])
        print(f"\nBridge\n{text_table(tables['bridge'])}")
    for name, table in tables.items():
        folder.table(name, table)
    if options.thorough or report_names(options):
        _write_review(folder, result, options.thorough)
    if paths := [folder.file(name) for name in report_names(options)]:
        from .._report import write_report

        write_report(
            record_of(result), paths, options.first_year, previous, steps, options.thorough
        )
    folder.finish()
    if not result.ok:
        warn(
            f"{model.name}: failed a diagnostic. See the warning above before using these results."
        )
    return 0


def check(options: Namespace) -> int:
    from .. import plot

    path, seed = options.inputs[0], options.seed
    source = inputs.opened(path, options)
    if not isinstance(source, Model) and record_of(source).spatial:
        raise InputError(
            f"{path}: is a spatial fit. Its checks are in the report that `index` wrote beside it."
        )
    marks = {f"{name}.csv": heading for name, heading in _CHECK_HEADINGS.items()}
    # Every fit that the command saves has this name, so its folder tells it from the others.
    stem = (
        path.resolve().parent.name.removesuffix("_results") if path.name == "fit.nc" else path.stem
    )
    folder = folder_for(
        options, f"{stem}_check", marks | pictures("qq", *_CHECK_HEADINGS), [source]
    )
    result = inputs.fitted(source, options)
    model, laplace = result.model, "map" if result.method in ("map", "nuts") else "mle"
    folder.table("residuals", result.residuals(seed))
    folder.table("sdnr", result.sdnr(seed))
    folder.figure("residuals", plot.residuals(result, seed=seed))
    folder.figure("qq", plot.qq(result, seed=seed))
    folder.table("predictive_check", tails := result.predictive_check(seed=seed))
    if len(tails):
        folder.figure("predictive_check", plot.predictive_check(tails))
    record, cautions = record_of(result), map(caution_text, result.cautions()["message"])
    print(record.title, *cautions, *record.stock.reading, sep="\n\n")
    _write_review(folder, result, options.thorough)
    slower: dict[
        str, tuple[str, Callable[[], pd.DataFrame], Any, Callable[[pd.DataFrame], pd.DataFrame]]
    ] = {
        "forecast": (
            "forecast_check",
            lambda: model.forecast_check(5, "nuts" if result.method == "nuts" else laplace, seed),
            plot.forecast_check,
            lambda t: t.drop(columns=["survey", "note"]),
        ),
        "self-test": (
            "self_test",
            lambda: result.self_test(seed=seed),
            plot.self_test,
            lambda t: t,
        ),
        "retrospective": (
            "retrospective",
            lambda: model.retrospective(method=laplace),
            plot.retrospective,
            lambda t: t[t["year"] == t["last_year"]],
        ),
        "jackknife": (
            "jackknife",
            lambda: model.jackknife(laplace),
            plot.jackknife,
            lambda t: t.groupby("area", sort=False)[["abs_diff", "cv"]].mean().reset_index(),
        ),
        "priors": (
            "prior_sensitivity",
            lambda: model.prior_sensitivity(
                method="nuts" if result.method == "nuts" else "map", seed=seed
            ),
            plot.prior_sensitivity,
            lambda t: t.loc[t["area"] == "total", ["priors", "biomass", "change", "ok"]],
        ),
        "laplace": (
            "laplace_check",
            lambda: model.laplace_check(seed),
            plot.cross_check,
            lambda t: t,
        ),
        "admb": ("admb_check", lambda: model.admb_check(seed), plot.cross_check, lambda t: t),
    }
    for name, run, draw, shorten in (slower[key] for key in dict.fromkeys(options.also)):
        folder.table(name, table := run())
        folder.figure(name, draw(table))
        print(f"\n{_CAPTIONS[name]}\n{text_table(shorten(table))}", flush=True)
    folder.finish()
    return 0


def _write_review(folder: Folder, result: Fit, thorough: bool) -> None:
    from .._checks.review import QUESTIONS, review

    reviewed = review(record_of(result), thorough)
    folder.table("review", reviewed.table())
    print("\nReview")
    for name, (passed, finding, advice) in reviewed.findings.items():
        print(f"{QUESTIONS[name]} {_VERDICTS[passed]}{finding} {advice}".strip(), flush=True)


def compare(options: Namespace) -> int:
    from .. import plot
    from .._api.compare import compare

    sources = [inputs.opened(path, options) for path in inputs.expanded(options.inputs)]
    marks = {f"compare_{what}.csv": "fit,method," for what in _COMPARISONS}
    folder = folder_for(
        options, "compare", marks | pictures("compare_biomass", "compare_apportionment"), sources
    )
    fits = [inputs.fitted(source, options) for source in sources]
    shown = [what for what in _COMPARISONS if what != "bridge" or options.year is not None]
    tables = {
        what: compare(fits, what, year=None if what in _YEARLY else options.year) for what in shown
    }
    for what, table in tables.items():
        folder.table(f"compare_{what}", table)
    folder.figure("compare_biomass", plot.biomass(fits))
    folder.figure("compare_apportionment", plot.apportionment(fits))
    summary = tables["summary"]
    for name, result in zip(summary["fit"], fits, strict=True):
        for message in result.cautions()["message"]:
            print(caution_text(f"{name}: {message}"), end="\n\n")
        print(f"{name}:", *record_of(result).stock.reading, end="\n\n")
    brief = summary.drop(columns=["note", *summary.filter(regex="^share ")]).dropna(
        axis=1, how="all"
    )
    print(text_table(brief))
    if summary["year"].nunique() > 1:
        print("The fits end in different years. To compare them in one, give --year.")
    for row in summary[summary["note"] != ""].itertuples():
        print(f"{row.fit} is {row.note}.")
    folder.finish()
    return 0


def batch(options: Namespace) -> int:
    from .._api.batch import fit_many

    paths, settings = inputs.expanded(options.inputs), inputs.changes(options)
    if options.split_by is None:
        inputs.refuse_idle(
            paths[0], inputs.reading(options), "It is for one table with --split-by."
        )
        if tables := [path.name for path in paths if path.suffix.lower() != ".toml"]:
            raise InputError(
                f"{tables[0]}: is not a model file. For a table of several stocks, give --split-by "
                "COLUMN."
            )
    elif len(paths) > 1:
        raise InputError("--split-by: takes one table. Give one file.")
    else:
        settings["biomass"] = settings.get("biomass", {}) | inputs.reading(options)
    folder = folder_for(options, "batch", {"summary.csv": "stock,status,ok"}, [])
    models = paths if options.split_by is None else paths[0]
    table = fit_many(
        models,
        options.method,
        options.seed,
        split_by=options.split_by,
        settings=settings,
        out=folder.path,
    )
    folder.table("summary", table)
    totals = table.drop_duplicates("stock", keep="last")
    for row in totals[totals["message"] != ""].itertuples():
        print(f"{row.stock}: {row.message}", end="\n\n")
    for line, stocks in totals.groupby("read", sort=False)["stock"]:
        print(f"{', '.join(stocks)}: {line}", end="\n\n")
    print(
        text_table(
            totals[["stock", "status", "ok", "year", "biomass", "max_abc"]].dropna(
                axis=1, how="all"
            )
        )
    )
    folder.finish()
    return int((table["status"] == "failed").any())


def index(options: Namespace) -> int:
    from .survey_index import write_index

    return write_index(options)
