"""The commands, each a function of the same name that returns the exit status."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from .._advice.assessment import assessment_of
from .._advice.bridge import bridge
from .._advice.harvest import rounded_harvest
from .._advice.specifications import parse_years, specifications
from .._api.complex import Complex, ComplexModel, by_member
from .._api.fit import Fit
from .._api.last_time import last_time
from .._api.model import fit_without_warnings
from .._base.errors import InputError, warn
from .._results.display import caution_text, text_table
from . import inputs
from .outputs import FILES_OF_ANY_FIT, Folder, folder_for, pictures, report_names, write_review

# Each file that `fit` may write, with text near its start by which it is recognised.
_FIT_FILES = {
    **FILES_OF_ANY_FIT,
    "specifications.csv": "quantity,",
    "bridge.csv": "fit,method,step",
    "biomass.csv": "year,estimate,sd_log",
    "biomass_by_area.csv": "area,year,estimate,sd_log",
    "biomass_by_stratum.csv": "stratum,year,estimate,sd_log",
    "apportionment.csv": "area,year,estimate,se",
    "harvest.csv": "area,year,biomass,ofl",
    "exploitation.csv": "year,catch,estimate",
    "survey_fit.csv": "survey,stratum,year,estimate",
    "priors.csv": "parameter,survey,group,prior",
    "review.csv": "check,passed,finding",
}
_YEARLY = ("biomass", "apportionment")
_COMPARISONS = ("summary", "parameters", "biomass", "apportionment", "bridge")


def fit(options: Namespace) -> int:
    if options.thorough and options.no_review:
        raise InputError(
            "--thorough: adds checks to the review, but --no-review leaves the review out. Remove "
            "one of the two flags."
        )
    model = inputs.model_from(options.inputs[0], options)
    previous = inputs.previous(options, options.out or Path(f"{options.inputs[0].stem}_results"))
    with folder_for(options, options.inputs[0].stem, _FIT_FILES, [model]) as folder:
        result: Fit | Complex
        if isinstance(model, ComplexModel):
            result = model.fit(options.method, options.seed)
        else:
            result = fit_without_warnings(model, options.method, options.seed)
        print(result, flush=True)
        _write_fit(folder, result, previous, options)
    if not result.ok:
        name = assessment_of(result).stock.name
        warn(
            f"{name}: the fit failed a diagnostic. Read the warning above before using these "
            "results."
        )
    return 0


def _write_fit(folder: Folder, result: Fit | Complex, previous: Any, options: Namespace) -> None:
    """Write a fit, its tables, and any review and reports. `previous` is from `inputs.previous`."""
    result.save(folder.file("fit.nc"))
    tables = {
        "parameters": by_member(result, Fit.parameters),
        "biomass": result.biomass(),
        "biomass_by_area": result.biomass("area"),
        "biomass_by_stratum": result.biomass("stratum"),
        "apportionment": result.apportionment(),
        "survey_fit": by_member(result, Fit.survey_fit),
        "diagnostics": by_member(result, Fit.diagnostics),
        "cautions": result.cautions(),
        "priors": by_member(result, lambda fit: fit.model.priors(options.method)),
    }
    if (assessment := assessment_of(result)).has_mortality:
        tables["harvest"] = rounded_harvest(assessment)
    if assessment.stock.rule.catches:
        tables["exploitation"] = result.exploitation()
    before, years = last_time(result, previous), parse_years(assessment, options.first_year)
    is_asked = before.figures is not None or options.first_year is not None
    if is_asked or (assessment.has_mortality and options.word):
        table = specifications(assessment, assessment.mortality(), years, before.figures, None)
        tables["specifications"] = table
        print(f"\nSpecifications\n{text_table(table)}")
    if before.steps:
        tables["bridge"] = bridge(before.steps, years[0])
        print(f"\nBridge\n{text_table(tables['bridge'])}")
    for name, table in tables.items():
        folder.table(name, table)
    if not options.no_review and (options.thorough or report_names(options)):
        write_review(folder, result, options.thorough)
    if paths := [folder.file(name) for name in report_names(options)]:
        from .._report import write_report

        reviewing = options.thorough, not options.no_review
        write_report(assessment, paths, options.first_year, before, *reviewing)


def check(options: Namespace) -> int:
    from .checks import write_checks

    return write_checks(options)


def compare(options: Namespace) -> int:
    sources = [
        inputs.open_model_or_fit(path, options) for path in inputs.expand_wildcards(options.inputs)
    ]
    marks = {f"compare_{what}.csv": "fit,method," for what in _COMPARISONS}
    marks |= pictures("compare_biomass", "compare_apportionment")
    with folder_for(options, "compare", marks, sources) as folder:
        _write_comparison(
            folder, [inputs.fit_if_needed(source, options) for source in sources], options
        )
    return 0


def _write_comparison(folder: Folder, fits: list[Fit | Complex], options: Namespace) -> None:
    from .. import plot
    from .._api.compare import compare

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
        print(f"{name}:", *assessment_of(result).stock.reading, end="\n\n")
    brief = summary.drop(columns=["note", *summary.filter(regex="^share ")])
    print(text_table(brief.dropna(axis=1, how="all")))
    if summary["year"].nunique() > 1:
        print("The fits end in different years. To compare them all in the same year, give --year.")
    for row in summary[summary["note"] != ""].itertuples():
        print(f"{row.fit} is {row.note}.")


def batch(options: Namespace) -> int:
    from .._api.batch import fit_many

    paths, settings = inputs.expand_wildcards(options.inputs), inputs.changes(options)
    if options.split_by is None:
        remedy = (
            "With batch, this flag applies only to a single table that is given with --split-by."
        )
        inputs.refuse_idle(paths[0], inputs.options_from_flags(options), remedy)
        if tables := [path.name for path in paths if path.suffix.lower() != ".toml"]:
            raise InputError(
                f"{tables[0]}: is not a model file (.toml). If it is a table of several stocks, "
                "give --split-by COLUMN, where COLUMN is the heading of the column that names the "
                "stock."
            )
    elif len(paths) > 1:
        raise InputError(
            f"--split-by: divides one table into stocks, but {len(paths)} files were given. Give "
            "one file."
        )
    else:
        settings["biomass"] = settings.get("biomass", {}) | inputs.options_from_flags(options)
    models = paths if options.split_by is None else paths[0]
    with folder_for(options, "batch", {"summary.csv": "stock,status,ok"}, []) as folder:
        # Each fit is named by its model and is kept as it finishes, so that a rerun can skip it.
        table = fit_many(
            models,
            options.method,
            options.seed,
            split_by=options.split_by,
            settings=settings,
            out=folder.path,
        )
        folder.table("summary", table)
        _print_batch(table)
    return int((table["status"] == "failed").any())


def _print_batch(table: pd.DataFrame) -> None:
    """Print each stock's message, how its tables were read, and a table of the stocks' totals."""
    totals = table.drop_duplicates("stock", keep="last")
    for row in totals[totals["message"] != ""].itertuples():
        print(f"{row.stock}: {row.message}", end="\n\n")
    for line, stocks in totals.groupby("read", sort=False)["stock"]:
        print(f"{', '.join(stocks)}: {line}", end="\n\n")
    brief = totals[["stock", "status", "ok", "year", "biomass", "max_abc"]]
    print(text_table(brief.dropna(axis=1, how="all")))


def index(options: Namespace) -> int:
    from .survey_index import write_index

    return write_index(options)
