"""The command line's arguments."""

import argparse
import os
from pathlib import Path
from typing import Any

from .._version import __version__

_INPUT = "a model file (.toml), a survey table (CSV, TSV, xlsx, rds) or an ADMB file (.rep, .dat)"
_SLOWER = ("forecast", "self-test", "retrospective", "jackknife", "priors", "laplace", "admb")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rema-bayes",
        description="Biomass, apportionment and catch advice from fish surveys.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, inputs: str, several: bool) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument(
            "inputs", metavar="FILE", type=_path, nargs="+" if several else 1, help=inputs
        )
        _add_run_options(command, "nuts", "NAME_results")
        _add_model_options(command)
        return command

    fit = command("fit", "fit a model, and write its tables and report", _INPUT, False)
    _add_report_options(fit)
    _add_thorough(fit)
    summary = (
        "the previous assessment, to compare with this one: its saved fit (.nc), or a table of its "
        "published figures"
    )
    fit.add_argument("--previous", type=_path, metavar="FILE", help=summary)
    fit.add_argument(
        "--first-year",
        type=int,
        metavar="YEAR",
        help="the first of the two years for which the specifications give an OFL and ABC",
    )
    check = command(
        "check", "check how well a model fits its data", f"a saved fit (.nc), or {_INPUT}", False
    )
    _add_thorough(check)
    summary = (
        "also run this slower check, and write its table and figure; repeat the flag for more than "
        "one"
    )
    check.add_argument("--also", action="append", default=[], **_one_of(*_SLOWER), help=summary)
    compare = command(
        "compare",
        "compare the biomass, apportionment and advice of several fits",
        f"the fits to compare; each is a saved fit (.nc), {_INPUT}",
        True,
    )
    compare.add_argument(
        "--year",
        type=int,
        help="the year in which to compare the fits (default: each fit's last year)",
    )
    batch = command(
        "batch",
        "fit many stocks; if run again, it skips the stocks that are already fitted",
        "a model file (.toml) for each stock, or one table of all stocks with --split-by",
        True,
    )
    batch.add_argument(
        "--split-by",
        metavar="COLUMN",
        help="the heading of the column that names the stock, in a table of several stocks",
    )
    summary = "make a survey index, maps and a report from the catches of individual hauls"
    _add_index_options(
        commands.add_parser("index", help=summary, description=summary, allow_abbrev=False)
    )
    return parser


def _add_run_options(parser: argparse.ArgumentParser, method: str, folder: str) -> None:
    """Add the flags that every command has.

    `method` is the default of --method, and `folder` is how the help names the default of --out.
    """
    methods = _one_of("nuts", "mle", "map")
    parser.add_argument(
        "--method",
        **methods,
        default=method,
        help=(
            "how to fit: nuts samples the posterior, mle is maximum likelihood, and map finds the "
            f"best values under the priors (default: {method})"
        ),
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="the seed of the random numbers (default: 0)",
    )
    parser.add_argument(
        "--out",
        type=_path,
        metavar="DIR",
        help=f"the folder for the results (default: {folder}, in the current folder)",
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace the results in the folder even if they are of another model",
    )


def _add_thorough(parser: argparse.ArgumentParser) -> None:
    summary = "add a retrospective, forecasts and a self-test to the review"
    parser.add_argument("--thorough", action="store_true", help=summary)


def _add_report_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")
    parser.add_argument("--word", action="store_true", help="also write report.docx")
    parser.add_argument(
        "--no-review",
        action="store_true",
        help="skip the review of how well the model fits its data",
    )


def _add_index_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "hauls",
        metavar="HAULS",
        type=_path,
        help="a table with one row for each haul, including the empty hauls",
    )
    parser.add_argument(
        "grid",
        metavar="GRID",
        type=_path,
        help="a table with one row for each cell of a grid that covers the survey region",
    )
    _add_run_options(parser, "mle", "HAULS_index_results")
    _add_report_options(parser)
    model = parser.add_argument_group("the model")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    model.add_argument(
        "--covariates",
        metavar="HEADING",
        help="columns that affect density, such as depth; each must be in both tables",
        **several,
    )
    model.add_argument(
        "--knots",
        type=int,
        metavar="N",
        help="the number of places at which the spatial patterns are estimated (default: 200)",
    )
    summary = (
        "each area's name, and its western and eastern longitude or x, as in West=-170:-159 "
        "(default: the grid's subregion column)"
    )
    model.add_argument("--areas", type=_pair, metavar="NAME=WEST:EAST", help=summary, **several)
    model.add_argument(
        "--zero-years",
        type=int,
        metavar="YEAR",
        help="years in which the survey really caught none of the species",
        **several,
    )
    model.add_argument(
        "--catchability",
        metavar="HEADING[=REFERENCE]",
        help=(
            "columns of the hauls that affect the catch but not density, such as vessel; the index "
            "is calculated for the REFERENCE value, by default the mean or the most common class"
        ),
        **several,
    )
    model.add_argument(
        "--catches",
        **_one_of("gamma", "lognormal"),
        help="the distribution of catches above zero (default: gamma)",
    )
    for flag, meaning, forms in (
        (
            "--temporal",
            "how the overall level changes between years",
            ("independent", "random_walk", "constant"),
        ),
        (
            "--spatiotemporal",
            "how the spatial pattern changes between years",
            ("independent", "random_walk", "off"),
        ),
        (
            "--spatial",
            "whether there is a spatial pattern that is the same in all years",
            ("on", "off"),
        ),
    ):
        model.add_argument(
            flag,
            type=lambda text: text.split(",") if "," in text else text.lower(),
            default=None if flag == "--spatial" else forms[0],
            metavar="FORM",
            help=(
                f"{meaning}: {', '.join(forms)} (default: {forms[0]}); to set numbers of fish and "
                "their weight separately, give two forms with a comma between them"
            ),
        )
    model.add_argument(
        "--no-anisotropy",
        dest="anisotropy",
        action="store_false",
        default=None,
        help="assume that patches of fish are round, and not longer in one direction",
    )
    tables = parser.add_argument_group("reading the tables, needed only when a message asks")
    for flag, metavar, summary in (
        (
            "--columns",
            "ROLE=HEADING",
            "the heading of the column that has this role, as in density=CPUE; it applies to each "
            "table that has the role",
        ),
        (
            "--grid-columns",
            "ROLE=HEADING",
            "the same for the grid alone, if its heading differs from that of the hauls",
        ),
        ("--where", "HEADING=VALUE", "keep only the hauls that have this value in this column"),
        (
            "--grid-where",
            "HEADING=VALUE",
            "keep only the grid's cells that have this value in this column",
        ),
    ):
        tables.add_argument(flag, **_pairs(metavar), help=summary)
    for flag, table in (("--sheet", "hauls"), ("--grid-sheet", "grid")):
        tables.add_argument(flag, metavar="NAME", help=f"the workbook's sheet with the {table}")
    _add_text_options(tables)


def _add_text_options(group: Any) -> None:
    group.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1252")
    summary = "the decimal mark: a point or a comma"
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=summary)


def _one_of(*choices: str) -> dict[str, Any]:
    """Give the keywords of `add_argument` for a flag that takes one of these words, in any case."""
    return {"type": str.lower, "choices": choices}


def _pairs(form: str) -> dict[str, Any]:
    """Give the keywords of `add_argument` for a flag that takes NAME=VALUE and may be repeated.

    `form` is how the help shows the pair.
    """
    return {"type": _pair, "action": "append", "metavar": form}


def _path(text: str) -> Path:
    """Read a path, and expand any ~ at its start.

    No shell expands the ~ of --out=~/results, and the shells of Windows never expand one.
    """
    return Path(os.path.expanduser(text))  # noqa: PTH111 (unlike Path's, it never raises)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _pair(text: str) -> tuple[str, str]:
    key, mark, value = text.partition("=")
    if not mark:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return key, value


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("changes to the model")
    model.add_argument(
        "--natural-mortality",
        type=float,
        metavar="M",
        help="the rate of natural mortality per year, which is needed for an OFL and ABC",
    )
    model.add_argument(
        "--robust",
        action="store_true",
        help=(
            "use the variant that forecast best in tests: it estimates extra survey error, and has "
            "a firmer prior on process error"
        ),
    )
    model.add_argument(
        "--end-year",
        type=int,
        metavar="YEAR",
        help="the last year to estimate; years after the last survey are projected",
    )
    zeros = _one_of("missing", "constant", "hauls")
    model.add_argument(
        "--zeros",
        **zeros,
        help=(
            "how to treat estimates of zero in the biomass survey: leave them out (missing), "
            "replace them with a small value (constant), or fit them using their numbers of hauls "
            "(hauls)"
        ),
    )
    summary = "for a table with no CVs: one CV for every row, such as 0.2, or the word estimated"
    model.add_argument("--cv", type=_number_or_word, metavar="CV", help=summary)
    model.add_argument(
        "--unit",
        metavar="NAME",
        help=(
            "the unit of biomass, such as t or kg, which is only a label and converts nothing; or "
            "the word relative, for an index that does not measure absolute biomass"
        ),
    )
    model.add_argument(
        "--exclude",
        **_pairs("HEADING=VALUE"),
        help="leave out the rows that have this value in this column, as in year=1984",
    )
    summary = "give a stratum a new name; strata that get the same name are added up"
    model.add_argument("--rename", **_pairs("OLD=NEW"), help=summary)
    model.add_argument(
        "--scale",
        type=float,
        metavar="FACTOR",
        help="multiply the estimates by this factor, such as 0.001 to convert kg to t",
    )
    model.add_argument(
        "--missing-cv",
        type=float,
        metavar="CV",
        help="the CV to use for any positive estimate that has no CV",
    )
    table = parser.add_argument_group("reading a table, needed only when a message asks")
    table.add_argument(
        "--columns",
        **_pairs("ROLE=HEADING"),
        help="the heading of the column that has this role, as in value=RPW",
    )
    table.add_argument(
        "--where",
        **_pairs("HEADING=VALUE"),
        help="keep only the rows that have this value in this column, as in species=dusky",
    )
    table.add_argument(
        "--sum-over",
        action="append",
        metavar="HEADING",
        help="add up the estimates, and their variances, over this column, such as depth",
    )
    summary = (
        "the name of a stratum in a wide table or an ADMB file; repeat the flag for each stratum, "
        "from left to right"
    )
    table.add_argument("--strata", action="append", metavar="NAME", help=summary)
    table.add_argument("--sheet", metavar="NAME", help="the sheet of the workbook to read")
    _add_text_options(table)
    summary = "whether the table's CVs are fractions (0.2) or percentages (20)"
    table.add_argument("--cv-unit", **_one_of("fraction", "percent"), help=summary)
    table.add_argument(
        "--spread",
        **_one_of("cv", "se"),
        help="whether an ADMB file gives the estimates' CVs or their standard errors",
    )
