"""Fitting many stocks, where one bad stock or an interrupt loses nothing else."""

import hashlib
import os
import re
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from .._advice.harvest import last_year_advice
from .._base import options as _options
from .._base.errors import FitWarning, InputError, InputWarning, listed, noting_warnings, warn
from .._base.files import FilePath
from .._base.progress import Failure, as_finished
from .._read import columns
from .._read.cells import as_name
from .._read.headings import ROLES, YEAR, plain
from .._read.options import READING_KEYS, reading_options, recorded_options
from .._read.parsing import chosen_rows, open_dated_sheet
from .._read.sheet import Sheet
from .._read.survey import table_of_rows, warn_of_doubts
from .._results.fitted import distinct, fit_problem, record_of
from .._saving.schema import settings_to_saved
from .._spec.joined import names_by_group
from .._spec.settings import needs_cv
from .._spec.spec import TOTAL
from .._version import __version__
from .._walk import problem_of
from .._walk.problem import WalkProblem
from .base_model import settings_of, stock_of_model
from .fit import Fit, as_fit
from .load import load
from .model import Model

Maker = Callable[[], Model]
_COLUMNS = [
    "stock", "status", "ok", "area", "year", "biomass", "ofl", "max_abc", "biomass_lower",
    "biomass_upper", "ofl_lower", "ofl_upper", "max_abc_lower", "max_abc_upper", "share", "file",
    "message", "read",
]  # fmt: skip


def fit_many(
    models: Any,
    method: str = "nuts",
    seed: int = 0,
    *,
    split_by: str | None = None,
    settings: Mapping[str, Any] | None = None,
    out: FilePath | None = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Fit many stocks, and give each one's last year by area, or the reason that it failed.

    Parameters
    ----------
    models : list, dict, DataFrame or str
        A list or dict of models or model files, or with `split_by` one survey table.
    method : {"nuts", "mle", "map"}, default "nuts"
        As for `Model.fit`.
    seed : int, default 0
        Sets the random numbers, so that the result can be repeated.
    split_by : str, optional
        The table's column that tells the stocks apart.
    settings : dict, optional
        Changes to every model, as for `Model.replace`.
    out : str or Path, optional
        A folder in which each fit is saved as it finishes. A rerun skips those whose model, data,
        method and seed are unchanged. By default nothing is saved.
    executor : concurrent.futures.Executor, optional
        Where to run the fits, such as a Dask client's `get_executor()`. It changes no result. The
        default is threads on this computer.

    Returns
    -------
    DataFrame
        A row for each area of each stock, and one for its "total":

        - `stock`: its name.
        - `status`: "fitted", "kept" from an earlier run, or "failed".
        - `ok`: whether it was fitted and passed every diagnostic.
        - `area`, `year`, `biomass`, `ofl`, `max_abc`, their intervals, and `share`: as in
          `Fit.harvest`, but with no `split`. The limits are NaN with no natural mortality.
        - `file`: the name of its saved fit in `out`.
        - `message`: its cautions, or why it failed.
        - `read`: how its tables were read.

    See Also
    --------
    Complex : Stocks that are managed as one.
    compare : Several fits of one stock.

    Examples
    --------
    >>> import rema_bayes as rb
    >>> table = rb.fit_many({"thornyhead": rb.example()}, "mle")
    >>> total = table.iloc[-1]
    >>> total["stock"], total["status"], round(total["max_abc"])
    ('thornyhead', 'fitted', 1611)
    """
    method, seed = _options.method(method), _options.seed(seed)
    settings = _options.section("settings", settings)
    makers = (
        _makers_from_list(models, settings)
        if split_by is None
        else _makers_from_table(models, split_by, settings)
    )
    rows: dict[str, pd.DataFrame] = {}
    waiting: list[tuple[str, Model, Path | None, WalkProblem]] = []
    for name, make in makers.items():
        try:
            # Each stock's warnings are among its cautions, and so in its message.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                model = make()
            problem = problem_of(stock_of_model(model), method)
            file = None
            if out is not None:
                file = Path(out).expanduser() / _file_name(name, model, problem, seed)
            if (kept := _load_kept(file)) is not None:
                rows[name] = _summary(kept, "kept", file)
            else:
                waiting.append((name, model, file, problem))
        except InputError as error:
            rows[name] = _failure_row(str(error))
    work = partial(fit_problem, seed=seed, is_for_advice=True)
    for at, outcome in as_finished(work, [stock[-1] for stock in waiting], executor, "Stocks"):
        name, model, file, problem = waiting[at]
        if isinstance(outcome, Failure):
            rows[name] = _failure_row(outcome.reason)
            continue
        fit = as_fit(model, replace(outcome, stock=problem.spec, fitted_problem=problem))
        try:
            if file is not None:
                fit.save(file)
            rows[name] = _summary(fit, "fitted", file)
        except OSError as error:  # its advice is still good
            rows[name] = _summary(fit, "fitted", None)
            rows[name]["message"] = f"Not saved. {error.strerror or error} " + rows[name]["message"]
    table = pd.concat([rows[name].assign(stock=name) for name in makers], ignore_index=True)
    table = table.reindex(columns=_COLUMNS).astype({"year": "Int64"})
    for chosen, what, category in (
        (~table["ok"], "failed, or failed a diagnostic", FitWarning),
        (table["ok"] & (table["message"] != ""), "have cautions", InputWarning),
    ):
        if names := list(table["stock"][chosen].unique()):
            warn(
                f"{len(names)} of {len(makers)} stocks {what}: {listed(names, 6)}. See the column "
                "`message`.",
                category,
            )
    return table


def _makers_from_list(models: Any, settings: dict[str, Any]) -> dict[str, Maker]:
    """Give a function that makes each stock's model, by name, from models or model files.

    Each is made later, so that one bad stock does not stop the others.
    """
    is_one = isinstance(models, str | os.PathLike | pd.DataFrame | Model)
    if is_one or not hasattr(models, "__iter__"):
        raise InputError(
            "models: expected a list or dict of models or model files. To fit each stock in one "
            "table, set `split_by` to the column of stock names."
        )
    given = list(models.values() if isinstance(models, Mapping) else models)
    if not given:
        raise InputError("models: is empty. Give at least one model or model file.")
    names = distinct(list(map(str, models) if isinstance(models, Mapping) else map(_name, given)))

    def make(model: Any) -> Model:
        if not isinstance(model, Model | str | os.PathLike):
            raise InputError(
                f"models: expected a Model or a model file, not {type(model).__name__}."
            )
        made = model if isinstance(model, Model) else Model.from_toml(model)
        return made.replace(**settings) if settings else made

    return {name: partial(make, model) for name, model in zip(names, given, strict=True)}


def _name(model: Any) -> str:
    if isinstance(model, str | os.PathLike):
        return Path(model).stem
    return model.name if isinstance(model, Model) else "model"


def _makers_from_table(source: Any, heading: str, settings: dict[str, Any]) -> dict[str, Maker]:
    """Give a function that makes each stock's model, by name, from one table of all stocks.

    `heading` is that of the column that names the stock.
    """
    survey = _options.section("settings.biomass", settings.get("biomass"))
    given = {key: survey.pop(key, None) for key in READING_KEYS}
    options = reading_options(given, "biomass", ROLES)
    with noting_warnings() as on_opening:
        sheet = chosen_rows(open_dated_sheet(source, options, "table"), options, needs_cv(survey))
        column = columns.named_column(sheet, heading)
        year = columns.require_column(sheet, "year", options["columns"], YEAR)
        sheet, _ = columns.dated_rows(sheet, year)
    stocks: dict[str, list[Any]] = {}
    for number, cells in sheet.rows:
        if not (name := as_name(cells[column])):
            raise InputError(
                f"{sheet.place(number, column)}: the stock's name is missing. Fill it in on every "
                "row."
            )
        stocks.setdefault(name, []).append((number, cells))

    def make(name: str) -> Model:
        of_stock = replace(sheet, rows=stocks[name])
        # A stock need not have every stratum, but a name that none has is a slip.
        absent = _labels(sheet) - _labels(of_stock) if options["rename"] else set()
        rename = {old: new for old, new in options["rename"].items() if plain(old) not in absent}
        renamed = options | {"rename": rename}
        table = table_of_rows(of_stock, renamed, needs_cv(survey), on_opening)
        chosen = given | {"rename": rename, "where": {**options["where"], heading: name}}
        table = table.with_source(options=[recorded_options(chosen, "biomass")])
        warn_of_doubts(table, "biomass", names_by_group("biomass.covers", survey.get("covers")))
        return Model(**{**settings, "name": name, "biomass": {**survey, "data": table}})

    return {name: partial(make, name) for name in stocks}


def _labels(sheet: Sheet) -> set[str]:
    """Collect the text of every cell in a sheet, in the plain form in which names are matched."""
    return {plain(as_name(cell)) for _, cells in sheet.rows for cell in cells}


def _file_name(name: str, model: Model, problem: WalkProblem, seed: int) -> str:
    """Make a name for a stock's saved fit that is safe on every system.

    The name is different whenever the fit would be.
    """
    settings, tables = settings_to_saved(settings_of(model), quiet=True)
    families = [p.prior and p.prior.family.key for p in stock_of_model(model).parameters]
    content = [table.to_numpy().tolist() for table in tables.values()]
    about = (name, settings, content, families, problem.method, seed, __version__)
    digest = hashlib.sha256(repr(about).encode() + problem.compute_digest())
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60] or "stock"
    return f"{stem}-{digest.hexdigest()[:12]}.nc"


def _load_kept(file: Path | None) -> Fit | None:
    """Load the fit that an earlier run saved, or give None if it is missing or cannot be read."""
    try:
        return load(file) if file is not None and file.exists() else None
    except (InputError, OSError):
        return None


def _summary(fit: Fit, status: str, file: Path | None) -> pd.DataFrame:
    """Make a fitted stock's rows of the table of `fit_many`."""
    message = " ".join(fit.cautions()["message"])
    return last_year_advice(record_of(fit)).assign(
        status=status,
        ok=fit.ok,
        file=file.name if file else "",
        message=message,
        read=" ".join(record_of(fit).stock.reading),
    )


def _failure_row(reason: str) -> pd.DataFrame:
    """Make the row of the table of `fit_many` for a stock that could not be fitted."""
    row = {"status": "failed", "ok": False, "area": TOTAL, "file": "", "message": reason}
    return pd.DataFrame([row])
