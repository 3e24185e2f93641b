"""Converting fits to and from the saved format, which docs/saved-fits.md describes.

Every name that reaches a file is written out in this folder, so code may be renamed freely.
"""

import functools
import hashlib
import json
import math
import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any, cast

import numpy as np
import pandas as pd

from .._advice.assessment import Assessment
from .._advice.cautions import EARLIER_RULE, cautions
from .._base.errors import warn
from .._engine.diagnostics import Check
from .._engine.draws import Draws, Medians
from .._engine.estimate import Estimate, Intervals, SparseRows
from .._engine.sampling import SamplerSettings
from .._priors.families import UNSAVEABLE
from .._priors.reading import parse_custom
from .._read.catches import Catches, CatchSource
from .._read.cells import as_name
from .._read.table import Source
from .._results.fitted import Fitted
from .._results.stored import StoredResults
from .._results.tables import priors
from .._spec.as_read import AS_READ, AsRead
from .._spec.program import Element, LostProgram, ProgramSites, Quantity, program_name
from .._spec.spec import Spec, Stock
from .._spec.tier_6 import CatchRule
from .._version import __version__
from ..parts._likelihood import log_jacobians
from . import program_results
from .groups import (
    OBSERVED,
    Group,
    draws_groups,
    medians_variables,
    observation_group,
    slots_by_kind,
    state_coordinates,
    table_from,
    text,
    variable_name,
)

FORMAT_VERSION = 8
MODEL_KINDS = ("random_walk", "spatial", "complex")
_TABLE, _PROGRAM = "saved table", "name of the program"
# For the prefix of numbered columns in the file, this gives the attribute that holds them all.
_NUMBERED = {"covariate_": "covariates", "catchability_": "catchability"}
_POSITIONS = {"lat": "lat", "lon": "lon", "x": "x", "y": "y"}
# Each of these gives, for a name in the file, the attribute that holds it.
_COLUMNS = {
    "Table": {
        "stratum": "stratum",
        "year": "year",
        "value": "value",
        "cv": "cv",
        "hauls": "hauls",
        "hauls_with_catch": "hauls_with_catch",
    },
    "Hauls": _POSITIONS | {"year": "year", "catch": "catch", "area_swept": "area_swept"},
    "Grid": _POSITIONS | {"cell_area": "cell_area", "subregion": "subregion"},
    "Knots": {"east": "east", "north": "north"},
    "Catches": {
        "year": "year", "area": "area", "catch": "catch", "ofl": "ofl", "abc": "abc", "tac": "tac",
    },
}  # fmt: skip
_SOURCE = {
    "origin": "origin", "notices": "notices", "index_heading": "index_heading",
    "assumptions": "assumptions", "unit": "unit", "changes": "changes",
    "year_heading": "year_heading", "stratum_heading": "stratum_heading",
    "covariates": "covariates", "reading": "reading", "spread_heading": "spread_heading",
    "assumed_unit": "assumed_unit", "unit_hints": "unit_hints", "options": "options",
}  # fmt: skip
_CATCH_SOURCE = {"unit": "unit", "reading": "reading", "notices": "notices", "options": "options"}
_SOURCES = {"Table": _SOURCE, "Catches": _CATCH_SOURCE}
_AS_READ = {"placed knots": "knots", "notices from reading": "notices", "what was read": "reading"}
_TIER_6 = {"catch": "catches", "years": "years", "statistic": "statistic"}
_DIAGNOSTICS = {"check": "check", "value": "value", "passed": "passed", "advice": "advice"}
_SAMPLER = {
    "draws": "draws",
    "warmup": "warmup",
    "chains": "chains",
    "target_accept": "target_accept",
}
# These are saved as lists, in this order.
_SITES = ("elements", "estimated", "likelihoods", "direct", "auxiliary", "penalties", "unread")
_QUANTITY = ("name", "shape", "axes", "is_effect")
_ELEMENT = ("site", "shape", "survey", "group", "low", "high", "prior", "named_prior", "fixed")


def _saved(record: Any, names: Mapping[str, str]) -> dict[str, Any]:
    """Collect a record's attributes under the names that they have in the file."""
    return {name: getattr(record, attribute) for name, attribute in names.items()}


def _as_list(record: Any, attributes: Iterable[str]) -> list[Any]:
    return [getattr(record, attribute) for attribute in attributes]


def _restored(saved: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    """Collect saved values under their attributes' names, except any that an old format lacks."""
    return {attribute: saved[name] for name, attribute in names.items() if name in saved}


@functools.cache
def versions() -> dict[str, str]:
    """Give the versions of this package, Python and the main libraries, for a fit's provenance."""
    others = {name: metadata.version(name) for name in ("jax", "numpyro", "numpy", "xarray")}
    return {"rema_bayes": __version__, "python": platform.python_version(), **others}


def fit_to_saved(fit: Fitted) -> tuple[dict[str, Any], dict[str, Group]]:
    """Convert a fit to the attributes and groups of its file."""
    settings, tables = settings_to_saved(fit.settings)
    checks = [_saved(check, _DIAGNOSTICS) for check in fit.checks]
    tables["diagnostics"] = pd.DataFrame(checks, columns=[*_DIAGNOSTICS])
    tables["cautions"] = pd.DataFrame(cautions(Assessment.of(fit)), columns=["topic", "message"])
    tables["priors"] = priors(fit.stock, fit.prior_method)
    datasets = result_groups(fit) | {name: _table_group(table) for name, table in tables.items()}
    provenance = {"versions": versions(), **fit.provenance}
    if isinstance(fit.result, Draws):
        medians = medians_variables(fit.result.medians)
        datasets["medians"] = Group(medians, state_coordinates(fit.stock))
    if "sampler" in provenance:
        provenance["sampler"] = _saved(provenance["sampler"], _SAMPLER)
    if sites := fit.stock.sites:
        elements = [_as_list(element, _ELEMENT) for element in sites.elements]
        quantities = [_as_list(quantity, _QUANTITY) for quantity in sites.quantities]
        provenance["program"] = [elements, *_as_list(sites, _SITES[1:]), quantities]
        datasets |= program_results.to_saved(fit)
    attributes = {
        "rema_bayes_format": FORMAT_VERSION,
        "model_kind": fit.stock.KIND,
        "method": fit.method,
        "model": settings,
        "provenance": json.dumps(provenance),
    }
    return attributes, datasets


def complex_to_saved(
    members: Mapping[str, Fitted | CatchRule], options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Convert a complex to the attributes and groups of its file.

    Each fit is a group that holds what its own file would, as `fit_to_saved` gives it.
    """
    listed: list[dict[str, Any]] = []
    groups: dict[str, Any] = {}
    for at, (name, member) in enumerate(members.items()):
        if isinstance(member, CatchRule):
            listed.append({"name": name, **_saved(member, _TIER_6)})
        else:
            listed.append({"name": name, "group": f"member_{at}"})
            groups[f"member_{at}"] = fit_to_saved(member)
    settings, tables = settings_to_saved({**options, "members": listed})
    attributes = {"rema_bayes_format": FORMAT_VERSION, "model_kind": "complex", "model": settings}
    return attributes, groups | {name: _table_group(table) for name, table in tables.items()}


def fit_from_saved(tree: Any, stock: Stock) -> Fitted:
    """Rebuild a fit from its file's tree. `stock` is the model that the saved settings describe."""
    provenance, stored = json.loads(tree.attrs["provenance"]), StoredResults()
    if "posterior" in tree.children and "medians" not in tree.children:  # format 1
        provenance[EARLIER_RULE] = True
    if "sampler" in provenance:
        provenance["sampler"] = SamplerSettings(**_restored(provenance["sampler"], _SAMPLER))
    if program := provenance.pop("program", None):
        sites = dict(zip(_SITES, program, strict=False))
        sites["elements"] = [Element(**dict(zip(_ELEMENT, e, strict=True))) for e in program[0]]
        quantities = program[len(_SITES)] if len(program) > len(_SITES) else []
        sites["quantities"] = [Quantity(**dict(zip(_QUANTITY, q, strict=True))) for q in quantities]
        stock = spec = cast(Spec, stock).with_sites(ProgramSites(**sites))
    result = _draws_from(stock, tree) if "posterior" in tree.children else _estimate_from(tree)
    if program:
        stored = program_results.from_saved(tree, spec, result)
    rows = pd.DataFrame(table_from(tree["diagnostics"])).to_dict("records")
    checks = [Check(**_restored(row, _DIAGNOSTICS)) for row in rows]
    return Fitted(stock, tree.attrs["method"], result, result, checks, provenance, stored=stored)


def settings_to_saved(
    settings: Mapping[str, Any], quiet: bool = False
) -> tuple[str, dict[str, pd.DataFrame]]:
    """Convert settings to JSON with the keys of a model file, and the tables that it refers to.

    A prior of the user's own class is saved by name only, with a warning unless `quiet`.
    """
    tables: dict[str, pd.DataFrame] = {}

    def plain(value: Any) -> Any:
        if value is not None and value is settings.get("program"):
            return {_PROGRAM: program_name(settings["program"])}
        if kind := getattr(value, "SAVED_AS", None):
            tables[group := f"table_{len(tables)}"] = _columns_of(value, kind)
            source = {"source": _saved(value.source, _SOURCES[kind])} if kind in _SOURCES else {}
            return {_TABLE: group, "kind": kind, **source}
        if hasattr(value, "log_prob"):
            prior = parse_custom("prior", value, -math.inf, math.inf)
            if prior.family.key.startswith(UNSAVEABLE) and not quiet:
                warn(
                    f"prior: {prior.label} is a class of your own, so only its name is saved. All "
                    "results are saved, but give the prior again before refitting."
                )
            return prior.setting
        if isinstance(value, Mapping):
            return {
                key if isinstance(key, str) else as_name(key): plain(v) for key, v in value.items()
            }
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Iterable) and not isinstance(value, str):
            return [plain(item) for item in value]
        return value

    flat = {key: value for key, value in settings.items() if key != AS_READ}
    flat |= _saved(settings[AS_READ], _AS_READ) if AS_READ in settings else {}
    return json.dumps(plain(flat), default=float), tables


def _columns_of(table: Any, kind: str) -> pd.DataFrame:
    columns = {name: a for name, a in _saved(table, _COLUMNS[kind]).items() if a is not None}
    for prefix, attribute in _NUMBERED.items():
        columns |= {f"{prefix}{at}": a for at, a in enumerate(getattr(table, attribute, ()))}
    return pd.DataFrame(columns)


def settings_from_saved(tree: Any, classes: Iterable[Any]) -> dict[str, Any]:
    """Rebuild a model's settings, with their tables, from its file's tree.

    `classes` are those of the tables that this kind of model holds. A user's program comes back as
    a `LostProgram`, which has only its name.
    """
    by_kind = {table.SAVED_AS: table for table in (*classes, Catches)}

    def restored(value: dict[str, Any]) -> Any:
        if not isinstance(value.get(_TABLE), str) or value[_TABLE] not in tree.children:
            return value
        columns = table_from(tree[value[_TABLE]])
        fields = _restored(columns, _COLUMNS[value["kind"]])
        for prefix, attribute in _NUMBERED.items():
            if count := sum(name.startswith(prefix) for name in columns):
                fields[attribute] = tuple(columns[f"{prefix}{at}"] for at in range(count))
        if value["kind"] == "Catches":
            fields["source"] = CatchSource(**_restored(value["source"], _CATCH_SOURCE))
        elif "source" in value:
            fields["source"] = Source(**_restored({"options": None} | value["source"], _SOURCE))
        return by_kind[value["kind"]](**fields)

    settings = json.loads(tree.attrs["model"], object_hook=restored)
    if "program" in settings:
        settings["program"] = LostProgram(str(settings["program"][_PROGRAM]))
    if as_read := {name: settings.pop(name) for name in _AS_READ if name in settings}:
        settings[AS_READ] = AsRead(**_restored(as_read, _AS_READ))
    return settings


def model_digest(settings: Mapping[str, Any]) -> str:
    """Hash a model's settings and data, to tell whether the model has changed.

    Its name and harvest rule are left out. A default that is written out counts as a change.
    """
    fitted = {key: value for key, value in settings.items() if key not in ("name", "harvest")}
    if AS_READ in fitted:
        fitted[AS_READ] = fitted[AS_READ]._replace(reading={})
    text, tables = settings_to_saved(fitted, quiet=True)
    plain = json.loads(text, object_hook=lambda value: value.get(_TABLE, value))
    content = [table.to_numpy().tolist() for table in tables.values()]
    return hashlib.sha256(json.dumps([plain, content], sort_keys=True).encode()).hexdigest()


def result_groups(fit: Fitted) -> dict[str, Group]:
    """Make the groups of a fit's draws or Laplace estimate, and of its observed data."""
    observations = fit.stock.observations()
    observed = {"observed_data": observation_group(observations)}
    if isinstance(fit.result, Draws):
        return draws_groups(fit.stock, fit.result, observations) | observed
    return {"laplace": _estimate_group(fit.stock, fit.result)} | observed


def _estimate_group(stock: Stock, estimate: Estimate) -> Group:
    each, states = ("parameter",), ("year", "stratum")
    given_parameters = estimate.conditional_covariance.dense()
    variables = {
        "value": (each, estimate.value),
        "low": (each, estimate.low),
        "high": (each, estimate.high),
        "status": (each, estimate.status),
        "gradient": (each, estimate.gradient),
        "covariance": ((*each, "other_parameter"), estimate.covariance),
        "objective": ((), estimate.objective),
        "log_biomass": (states, estimate.states),
        "conditional_covariance": ((*states, "other_stratum"), given_parameters),
        "jacobian": ((*states, *each), estimate.jacobian.dense()),
    }
    if (intervals := estimate.intervals) is not None:
        variables["se"] = each, intervals.se
        variables["by_score"] = ("score", *each), intervals.by_score
    labels = text([parameter.label for parameter in stock.parameters])
    return Group(variables, {"parameter": labels, **state_coordinates(stock)})


def _estimate_from(tree: Any) -> Estimate:
    saved = table_from(tree["laplace"])
    return Estimate(
        value=saved["value"],
        low=saved["low"],
        high=saved["high"],
        status=saved["status"],
        gradient=saved["gradient"],
        covariance=saved["covariance"],
        objective=float(saved["objective"].item()),
        states=saved["log_biomass"],
        conditional_covariance=SparseRows.of(saved["conditional_covariance"]),
        jacobian=SparseRows.of(saved["jacobian"]),
        intervals=Intervals(saved["se"], saved["by_score"]) if "se" in saved else None,
    )


def _draws_from(stock: Stock, tree: Any) -> Draws:
    posterior, medians = tree["posterior"], None
    states = posterior["log_biomass"].sel(state_coordinates(stock)).to_numpy()
    values = np.empty((*states.shape[:2], len(stock.parameters)))
    for kind, slots in slots_by_kind(stock.parameters).items():
        drawn = posterior[variable_name(kind)].to_numpy()
        values[..., slots] = drawn.reshape(*states.shape[:2], -1)
    if "medians" in tree.children:
        saved = table_from(tree["medians"].to_dataset().sel(state_coordinates(stock)))
        medians = Medians(saved["log_biomass"], saved["errors"])
    pointwise = tree["log_likelihood"][OBSERVED].to_numpy()
    # Before format 6, a lognormal's or Student-t's log likelihood is of the value's log.
    if int(tree.attrs["rema_bayes_format"]) < 6 and stock.surveys:
        pointwise = pointwise + log_jacobians(stock)
    return Draws(values, states, table_from(tree["sample_stats"]), pointwise, medians)


def _table_group(table: pd.DataFrame) -> Group:
    columns = {
        name: c.to_numpy() if c.dtype.kind in "fiub" else text(c) for name, c in table.items()
    }
    return Group({name: (("row",), column) for name, column in columns.items()}, {})
