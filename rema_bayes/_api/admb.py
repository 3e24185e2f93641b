"""Reading ADMB's files as models and fits, and reproducing the fit of its faulty objective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, noting_warnings, warn
from .._base.files import FilePath
from .._checks.cross_check import faulty_fit
from .._engine.diagnostics import Check
from .._engine.estimate import Estimate
from .._read.admb import (
    Contents,
    Series,
    column_names,
    is_report,
    read_dat,
    read_report,
    records_of,
)
from .._read.reshaping import RESHAPING_KEYS
from .._read.sheet import decode, read_bytes
from .._read.survey import read_table, warn_of_doubts
from .._read.table import Table, build_table
from .._results.fitted import record_of
from .._spec.settings import copy_nested, merge_settings
from .._spec.surveys import survey_place
from .base_model import from_settings, settings_of, stock_of_model
from .fit import Fit, as_fit
from .model import Model

_INDEX = "longline"
_TWO_SURVEY_FAULT = Check(
    "valid_for_advice",
    0.0,
    False,
    "These estimates come from the two-survey ADMB program, which until 2022 had a fault that kept "
    "the index from affecting biomass. Refit the model before giving advice.",
)


@dataclass(frozen=True)
class AdmbFile:
    """What `read_admb` found in a file.

    Attributes
    ----------
    model : Model
        The file's data and settings, ready to be fitted.
    estimates : Fit or None
        ADMB's own estimates of biomass, which `compare` takes. They give biomass and catch advice,
        but refuse `trend` and the checks, such as `residuals`. It is None for an input file, or if
        you changed the data with an option such as `exclude` or `scale`.

    See Also
    --------
    read_admb
    """

    model: Model
    estimates: Fit | None  # ADMB's own, if the file was a report


def read_admb(
    path: FilePath,
    strata: Sequence[str] | None = None,
    index_strata: Sequence[str] | None = None,
    *,
    stock: int | None = None,
    spread: str | None = None,
    **settings: Any,
) -> AdmbFile:
    """Read an ADMB report (rwout.rep) or input file (.dat) as a model.

    What the file does not say is assumed, with a warning.

    Parameters
    ----------
    path : str or Path
        The file.
    strata, index_strata : list of str, optional
        Names for the columns of the biomass survey and of the index, from left to right. The index
        is called "longline".
    stock : int, optional
        Which stock of a file that holds several, counting from 1.
    spread : {"cv", "se"}, optional
        What an input file holds. By default they are taken as SEs if their mean is over 5, as ADMB
        does, with a warning. Where its two surveys differ, give each its own, as in
        `biomass={"spread": "se"}`.
    **settings
        What the file does not say, as for `Model.replace`. `exclude`, `rename` and `scale` are for
        the biomass survey.

    Returns
    -------
    AdmbFile
        Its `model` is a `Model`. For a report, its `estimates` are ADMB's own, as a `Fit` that
        `compare` takes. They are None for an input file, or if you changed the data.

    See Also
    --------
    read_survey, compare, admb_outside
    """
    origin = Path(path).name
    with noting_warnings() as notices:
        text = decode(read_bytes(Path(path)), origin, remedy="save it as UTF-8")
    stock = None if stock is None else _options.whole("stock", stock, 1, 10**6)
    contents = read_report(text, origin) if is_report(text) else read_dat(text, origin, stock)
    names = column_names(origin, "strata", strata, contents.biomass, "stratum")
    settings = copy_nested(settings)
    if reshaping := {key: settings.pop(key) for key in RESHAPING_KEYS if key in settings}:
        settings["biomass"] = _options.section("biomass", settings.get("biomass")) | reshaping
    label = "" if contents.index is None else "biomass"
    biomass = _read_series(contents.biomass, names, origin, spread, settings.get("biomass"), label)
    if set(biomass.strata) != set(names):
        raise InputError(
            f"{origin}: an ADMB file identifies its strata by position, so `exclude` and `rename` "
            "cannot change them. To name them, use `strata`. For other changes, edit the table "
            "that model.data() gives, and make a model from that."
        )
    of_file: dict[str, Any] = {
        "name": Path(path).stem,
        "start_year": contents.start_year,
        "end_year": contents.end_year,
        "biomass": {"data": biomass},
        "areas": {name: [name] for name in names},
        "index": {},
    }
    if contents.process_error_groups is not None:
        of_file["process_error"] = {"by": _grouped(names, contents.process_error_groups)}
    assumptions = list(_assumptions(contents, origin))
    if contents.index is not None and contents.index_weight != 0:
        of_file |= _index_settings(
            contents, names, index_strata, origin, spread, settings, assumptions
        )
    elif contents.index is not None:
        notices.append(f"{origin}: the index has a weight of 0, so it was left out.")
        warn(notices[-1])
    notices += biomass.source.notices
    table = biomass.with_source(notices=notices, assumptions=assumptions)
    combined = merge_settings(of_file | {"biomass": {"data": table}}, settings)
    model = Model(**combined)
    for _, notice in stock_of_model(model).surveys[0].table.source.assumptions:
        warn(notice)
    # ADMB's own estimates are of the data as they stood.
    return AdmbFile(model, None if biomass.source.changes else _estimates(contents, model, names))


def _read_series(
    series: Series, names: list[str], origin: str, spread: Any, settings: Any, label: str
) -> Table:
    """Make a survey's table from its series in an ADMB file, with `names` for its strata.

    `settings` are the user's for that survey. Their `spread` and reshaping options are used here,
    and are removed from them. `label` names the survey, in a file that has two.
    """
    settings = settings if isinstance(settings, dict) and "data" not in settings else {}
    if (spread := settings.pop("spread", spread)) is not None:
        spread = _options.choice("spread", spread, ("cv", "se"))
    with noting_warnings() as notices:
        records, source = records_of(series, names, origin, spread, label)
    table = build_table(records).with_source(**source._replace(notices=notices)._asdict())
    warn_of_doubts(table, survey_place(_INDEX if label == _INDEX else "biomass"), {})
    reshaping = {key: settings.pop(key) for key in RESHAPING_KEYS if key in settings}
    return read_table(table, reshaping, label or "biomass") if reshaping else table


def _grouped(names: list[str], groups: np.ndarray) -> Any:
    """Turn ADMB's group number for each stratum into the option `by` of process error."""
    numbers = sorted(set(groups.tolist()))
    if len(numbers) in (1, len(names)):
        return "shared" if len(numbers) == 1 else "stratum"
    return {
        f"group {n}": [name for name, g in zip(names, groups, strict=True) if g == n]
        for n in numbers
    }


def _index_settings(
    contents: Contents,
    names: list[str],
    given: Any,
    origin: str,
    spread: str | None,
    settings: dict[str, Any],
    assumptions: list[tuple[str, str]],
) -> dict[str, Any]:
    """Make the settings of the file's index, with any areas that its strata imply.

    `names` are the biomass strata, `given` is the argument `index_strata`, and `settings` are the
    user's. If the strata that the index covers are guessed, that is appended to `assumptions`.
    """
    index = contents.index
    assert index is not None
    count = index.values.shape[1]
    given = names if given is None and count == len(names) else given
    index_names = column_names(origin, "index_strata", given, index, "area")
    of_user = _options.section("index", settings.get("index")).get(_INDEX)
    options: dict[str, Any] = {
        "data": _read_series(index, index_names, origin, spread, of_user, _INDEX)
    }
    options |= {"q": {"by": "shared"}} if contents.q_count == 1 else {}
    options |= {} if contents.index_weight is None else {"weight": contents.index_weight}
    index_settings = {"index": {_INDEX: options}}
    if "covers" in _options.section(f"index.{_INDEX}", of_user) or set(index_names) <= set(names):
        return index_settings
    size, remainder = divmod(len(names), count)
    if remainder:
        raise InputError(
            f"{origin}: the file does not say which of its {len(names)} strata the {count} index "
            f'strata cover. Pass index={{"{_INDEX}": {{"covers": {{"{index_names[0]}": '
            f'["{names[0]}"], ...}}}}}}.'
        )
    options["covers"] = {
        name: names[at * size : (at + 1) * size] for at, name in enumerate(index_names)
    }
    notice = (
        f"{origin}: the index strata were taken to cover the biomass strata in order, so "
        f"{index_names[0]!r} covers {listed(names[:size])}. To confirm or change that, give the "
        "index `covers`."
    )
    assumptions.append((f"index.{_INDEX}.covers", notice))
    return index_settings | ({"areas": options["covers"]} if size > 1 else {})


def _assumptions(contents: Contents, origin: str) -> Iterator[tuple[str, str]]:
    """Yield each setting that the file does not record, with a notice of what is assumed."""

    def notice(assumed: str, example: str) -> str:
        return (
            f"{origin}: the file does not record all of the model's settings, so this model "
            f"assumes {assumed}. To confirm or change that, pass the setting, as in {example}."
        )

    if contents.process_error_groups is None and contents.biomass.values.shape[1] > 1:
        example = 'process_error={"by": "shared"}'
        yield "process_error", notice("one process error for each stratum", example)
    if contents.index is None or contents.index_weight == 0:
        return
    if contents.index_weight is None:
        example = f"index={ {_INDEX: {'weight': 1}} }"
        yield f"index.{_INDEX}.weight", notice("an index weight of 1", example)
    if contents.index.values.shape[1] > 1 and not contents.q_count:
        example = f"index={ {_INDEX: {'q': {'by': 'shared'}}} }"
        yield f"index.{_INDEX}.q", notice("one q for each index stratum", example)


def _estimates(contents: Contents, model: Model, names: list[str]) -> Fit | None:
    """Make a `Fit` of ADMB's own estimates, or None if there are none for the model's strata."""
    if contents.log_biomass is None or contents.sd_log_biomass is None:
        return None
    if set(stock_of_model(model).strata) != set(names):
        return None
    changes = {"start_year": contents.start_year, "end_year": contents.end_year}
    renamed = {"name": f"{model.name} (ADMB)", "program": None}
    model = from_settings(Model, merge_settings(settings_of(model), changes | renamed))
    order = [names.index(name) for name in stock_of_model(model).strata]
    covariance = contents.sd_log_biomass[:, order, None] ** 2 * np.eye(len(order))
    count = len(stock_of_model(model).parameters)
    estimate = Estimate.of_states(contents.log_biomass[:, order], covariance, count)
    return Fit(model, "admb", estimate, [_TWO_SURVEY_FAULT] * (contents.index is not None))


def admb_outside(model: Model) -> Fit:
    """Give the fit that the faulty ADMB program would give. It is invalid for advice.

    That program predicted the index outside its separable function, so found the states from the
    biomass survey alone.

    Parameters
    ----------
    model : Model
        It must have an index, and no program of your own.

    Returns
    -------
    Fit
        It comes with a warning, and its `ok` is always false.

    See Also
    --------
    Model.admb_check, read_admb
    """
    spec = stock_of_model(model) if isinstance(model, Model) else None
    fit = as_fit(model, faulty_fit(spec, "mle"))
    record_of(fit).warn_of_failures()
    return fit
