"""The command line's arguments."""

import argparse
import os
from pathlib import Path

from .._version import __version__

_INPUT = "a model file (.toml), a survey table (CSV, TSV, xlsx, rds) or an ADMB file (.rep, .dat)"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rema-bayes",
        description="Biomass, apportionment and catch advice from fish surveys.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, inputs: str, several: bool) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.add_argument(
            "inputs", metavar="FILE", type=_path, nargs="+" if several else 1, help=inputs
        )
        own.add_argument(
            "--method",
            type=str.lower,
            choices=("nuts", "mle", "map"),
            default="nuts",
            help="default: nuts",
        )
        own.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
        own.add_argument(
            "--out", type=_path, metavar="DIR", help="default: NAME_results, in this folder"
        )
        own.add_argument("--overwrite", action="store_true", help="replace another model's results")
        _add_model_options(own)
        return own

    fit = command("fit", "fit a model, and write its tables and report", _INPUT, False)
    fit.add_argument("--no-report", action="store_true", help="do not write report.html")
    fit.add_argument("--word", action="store_true", help="also write report.docx")
    fit.add_argument(
        "--previous",
        type=_path,
        metavar="FILE",
        help="for the report: last time's saved fit (.nc), or its published figures as a table",
    )
    fit.add_argument(
        "--first-year", type=int, metavar="YEAR", help="the first of the two years to specify"
    )
    check = command(
        "check", "check a fit against its data", f"a saved fit (.nc), or {_INPUT}", False
    )
    check.add_argument(
        "--also",
        action="append",
        default=[],
        type=str.lower,
        choices=(
            "forecast",
            "self-test",
            "retrospective",
            "jackknife",
            "priors",
            "laplace",
            "admb",
        ),
        help="a slower check to add to the residuals and predictive checks; may be repeated",
    )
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
    return parser


def _path(text: str) -> Path:
    """No shell expands the ~ of --out=~/results, and Windows' never do."""
    return Path(os.path.expanduser(text))  # noqa: PTH111 (it never raises)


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
    model.add_argument(
        "--zeros", type=str.lower, choices=("missing", "constant"), help="in the biomass survey"
    )
    model.add_argument(
        "--exclude", type=_pair, action="append", metavar="HEADING=VALUE", help="rows to drop"
    )
    model.add_argument(
        "--rename",
        type=_pair,
        action="append",
        metavar="OLD=NEW",
        help="a stratum's new name; those that get one name are added up",
    )
    model.add_argument("--scale", type=float, metavar="FACTOR", help="multiplies the estimates")
    table = parser.add_argument_group("reading a table, needed only when a message asks")
    table.add_argument(
        "--columns", type=_pair, action="append", metavar="ROLE=HEADING", help="such as value=RPW"
    )
    table.add_argument(
        "--where", type=_pair, action="append", metavar="HEADING=VALUE", help="rows to keep"
    )
    table.add_argument("--sum-over", action="append", metavar="HEADING", help="rows to add up")
    table.add_argument(
        "--strata",
        action="append",
        metavar="NAME",
        help="once for each column of a wide or ADMB table",
    )
    table.add_argument("--sheet", metavar="NAME")
    table.add_argument("--encoding", metavar="NAME")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK")
    table.add_argument("--cv-unit", type=str.lower, choices=("fraction", "percent"))
    table.add_argument("--spread", type=str.lower, choices=("cv", "se"), help="in an ADMB file")
