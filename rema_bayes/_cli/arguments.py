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
    summary = "for the report: last time's saved fit (.nc), or its published figures as a table"
    fit.add_argument("--previous", type=_path, metavar="FILE", help=summary)
    fit.add_argument(
        "--first-year", type=int, metavar="YEAR", help="the first of the two years to specify"
    )
    check = command(
        "check", "review a fit against its data", f"a saved fit (.nc), or {_INPUT}", False
    )
    _add_thorough(check)
    summary = "a slower check whose table and figure to add; may be repeated"
    check.add_argument("--also", action="append", default=[], **_one_of(*_SLOWER), help=summary)
    compare = command(
        "compare", "set several fits side by side", f"each a saved fit (.nc), or {_INPUT}", True
    )
    compare.add_argument("--year", type=int, help="compare them all in this year")
    batch = command(
        "batch", "fit many stocks; a rerun skips those finished", "model files, or one table", True
    )
    batch.add_argument(
        "--split-by", metavar="COLUMN", help="the table's column that names the stock"
    )
    summary = "make a survey index, maps and a report from single hauls"
    _add_index_options(
        commands.add_parser("index", help=summary, description=summary, allow_abbrev=False)
    )
    return parser


def _add_run_options(parser: argparse.ArgumentParser, method: str, folder: str) -> None:
    methods = _one_of("nuts", "mle", "map")
    parser.add_argument("--method", **methods, default=method, help=f"default: {method}")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    parser.add_argument(
        "--out", type=_path, metavar="DIR", help=f"default: {folder}, in this folder"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace another model's results")


def _add_thorough(parser: argparse.ArgumentParser) -> None:
    summary = "add a retrospective, forecasts and a self-test to the review"
    parser.add_argument("--thorough", action="store_true", help=summary)


def _add_report_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")
    parser.add_argument("--word", action="store_true", help="also write report.docx")
    parser.add_argument("--no-review", action="store_true", help="leave the review out")


def _add_index_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("hauls", metavar="HAULS", type=_path, help="a table with a row a haul")
    parser.add_argument("grid", metavar="GRID", type=_path, help="a table of the region's cells")
    _add_run_options(parser, "mle", "HAULS_index_results")
    _add_report_options(parser)
    model = parser.add_argument_group("the model")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    model.add_argument("--covariates", metavar="HEADING", help="of both tables", **several)
    model.add_argument("--knots", type=int, metavar="N", help="default: 200")
    summary = "default: the grid's subregion"
    model.add_argument("--areas", type=_pair, metavar="NAME=WEST:EAST", help=summary, **several)
    model.add_argument(
        "--zero-years", type=int, metavar="YEAR", help="in which no haul caught any", **several
    )
    model.add_argument(
        "--catchability", metavar="HEADING[=REFERENCE]", help="of the hauls alone", **several
    )
    model.add_argument("--catches", **_one_of("gamma", "lognormal"), help="default: gamma")
    for flag, forms in (
        ("--temporal", ("independent", "random_walk", "constant")),
        ("--spatiotemporal", ("independent", "random_walk", "off")),
        ("--spatial", ("on", "off")),
    ):
        model.add_argument(
            flag,
            type=lambda text: text.split(",") if "," in text else text.lower(),
            default=None if flag == "--spatial" else forms[0],
            metavar="FORM",
            help=f"{', '.join(forms)} (the first is the default); or NUMBERS,WEIGHT",
        )
    model.add_argument(
        "--no-anisotropy",
        dest="anisotropy",
        action="store_false",
        default=None,
        help="round patches",
    )
    tables = parser.add_argument_group("reading the tables, needed only when a message asks")
    for flag, metavar, summary in (
        ("--columns", "ROLE=HEADING", "such as density=CPUE, for each table that has the role"),
        ("--grid-columns", "ROLE=HEADING", "where the grid's heading differs"),
        ("--where", "HEADING=VALUE", "hauls to keep"),
        ("--grid-where", "HEADING=VALUE", "cells to keep"),
    ):
        tables.add_argument(flag, **_pairs(metavar), help=summary)
    for flag in ("--sheet", "--grid-sheet", "--encoding"):
        tables.add_argument(flag, metavar="NAME")
    tables.add_argument("--decimal", choices=(".", ","), metavar="MARK")


def _one_of(*choices: str) -> dict[str, Any]:
    return {"type": str.lower, "choices": choices}


def _pairs(form: str) -> dict[str, Any]:
    """For a flag that may be repeated."""
    return {"type": _pair, "action": "append", "metavar": form}


def _path(text: str) -> Path:
    """No shell expands the ~ of --out=~/results, and Windows' never do."""
    return Path(os.path.expanduser(text))  # noqa: PTH111 (it never raises)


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
    model.add_argument("--natural-mortality", type=float, metavar="M", help="gives catch advice")
    model.add_argument("--robust", action="store_true", help="the variant that forecasts best")
    model.add_argument("--end-year", type=int, metavar="YEAR", help="the year of the advice")
    zeros = _one_of("missing", "constant", "hauls")
    model.add_argument("--zeros", **zeros, help="in the biomass survey")
    summary = "for a table with none: one CV for every row, or estimated"
    model.add_argument("--cv", type=_number_or_word, metavar="CV", help=summary)
    model.add_argument("--unit", metavar="NAME", help="of biomass, or relative if it has no scale")
    model.add_argument("--exclude", **_pairs("HEADING=VALUE"), help="rows to drop")
    summary = "a stratum's new name; those that get one name are added up"
    model.add_argument("--rename", **_pairs("OLD=NEW"), help=summary)
    model.add_argument("--scale", type=float, metavar="FACTOR", help="multiplies the estimates")
    model.add_argument("--missing-cv", type=float, metavar="CV", help="for estimates with none")
    table = parser.add_argument_group("reading a table, needed only when a message asks")
    table.add_argument("--columns", **_pairs("ROLE=HEADING"), help="such as value=RPW")
    table.add_argument("--where", **_pairs("HEADING=VALUE"), help="rows to keep")
    table.add_argument("--sum-over", action="append", metavar="HEADING", help="rows to add up")
    summary = "once for each column of a wide or ADMB table"
    table.add_argument("--strata", action="append", metavar="NAME", help=summary)
    table.add_argument("--sheet", metavar="NAME")
    table.add_argument("--encoding", metavar="NAME")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK")
    table.add_argument("--cv-unit", **_one_of("fraction", "percent"))
    table.add_argument("--spread", **_one_of("cv", "se"), help="in an ADMB file")
