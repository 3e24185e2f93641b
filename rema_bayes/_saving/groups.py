"""A fit's arrays with named dimensions, in ArviZ's groups, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inference.draws import Draws
from .._inference.estimate import Estimate
from .._inference.medians import Medians
from .._inference.sparse_rows import SparseRows
from .._results.tables import membership
from .._spec.parameters import Parameter
from .._spec.spec import Stock
from .writer import Group

OBSERVED = "observed"
_SAMPLE = ("chain", "draw")
_ESTIMATE_DIMENSIONS = {
    "value": ("parameter",),
    "low": ("parameter",),
    "high": ("parameter",),
    "status": ("parameter",),
    "gradient": ("parameter",),
    "covariance": ("parameter", "other_parameter"),
    "objective": (),
    "log_biomass": ("year", "stratum"),
    "conditional_covariance": ("year", "stratum", "other_stratum"),
    "jacobian": ("year", "stratum", "parameter"),
}
_SPARSE = ("conditional_covariance", "jacobian")


def text(values: Sequence[str]) -> np.ndarray:
    return np.array(list(values), dtype=object)


def _variable(name: str) -> str:
    """A slash would read as a path in the tree."""
    return name.replace("/", "∕")


def _slots_by_kind(parameters: Sequence[Parameter]) -> dict[str, list[int]]:
    slots: dict[str, list[int]] = {}
    for slot, parameter in enumerate(parameters):
        slots.setdefault(parameter.kind, []).append(slot)
    return slots


def _sample_coordinates(values: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.arange(size) for name, size in zip(_SAMPLE, values.shape, strict=False)}


def _state_coordinates(stock: Stock) -> dict[str, np.ndarray]:
    return {"year": np.array(stock.years), "stratum": text(stock.strata)}


def sample_group(stock: Stock, values: np.ndarray, log_biomass: np.ndarray) -> Group:
    """The posterior or the prior, from arrays that start with (chain, draw)."""
    coordinates = _sample_coordinates(values) | _state_coordinates(stock)
    variables: dict[str, tuple] = {}
    for kind, slots in _slots_by_kind(stock.parameters).items():
        own, name = [stock.parameters[slot] for slot in slots], _variable(kind)
        labels = text([f"{p.survey}: {p.group}" if p.survey else p.group for p in own])
        shape = (len(own),) if own[0].site_shape is None else own[0].site_shape
        axes = [f"{name}_dim_{at}" for at in range(len(shape))]
        if len(shape) == 1:
            axes, coordinates[f"{name}_group"] = [f"{name}_group"], labels
        variables[name] = ((*_SAMPLE, *axes), values[..., slots].reshape(*values.shape[:2], *shape))
    variables["log_biomass"] = ((*_SAMPLE, "year", "stratum"), log_biomass)
    variables["total_biomass"] = ((*_SAMPLE, "year"), np.exp(log_biomass).sum(axis=-1))
    return Group(variables, coordinates)


def observation_group(observations: pd.DataFrame, values: np.ndarray | None = None) -> Group:
    """The observed values, or others of shape (chain, draw, observation)."""
    labels = {
        name: (
            ("observation",),
            observations[name].to_numpy(dtype=None if name == "year" else object),
        )
        for name in ("survey", "stratum", "year")
        if name in observations
    }
    coordinates = {"observation": np.arange(len(observations)), **labels}
    if values is None:
        return Group({OBSERVED: (("observation",), observations[OBSERVED].to_numpy())}, coordinates)
    variables = {OBSERVED: ((*_SAMPLE, "observation"), values)}
    return Group(variables, {**_sample_coordinates(values), **coordinates})


def with_surveys_apart(group: Group) -> Group:
    """A group of observations with a variable for each survey too, so that units are not pooled."""
    variables, coordinates = dict(group.variables), dict(group.coordinates)
    (*samples, _), values = variables[OBSERVED]
    surveys = coordinates["survey"][1] if "survey" in coordinates else ()
    for survey in dict.fromkeys(surveys):
        own, name = surveys == survey, _variable(survey)
        name += "_survey" if name in (*variables, *coordinates, *_SAMPLE) else ""
        axis = f"{name}_row"
        variables[name], coordinates[axis] = (
            ((*samples, axis), values[..., own]),
            np.arange(own.sum()),
        )
        for label in ("stratum", "year"):
            coordinates[f"{name}_{label}"] = ((axis,), coordinates[label][1][own])
    return Group(variables, coordinates)


def with_areas(group: Group, stock: Stock, limits: np.ndarray | None) -> Group:
    """A posterior with areas and shares, and with advice if `limits` has each area's OFL."""
    members = membership(stock)
    areas = np.exp(group.variables["log_biomass"][1]) @ members.T
    variables: dict[str, tuple] = {
        "area_biomass": ((*_SAMPLE, "year", "area"), areas),
        "share": ((*_SAMPLE, "year", "area"), areas / areas.sum(axis=-1, keepdims=True)),
    }
    if limits is not None:
        ofl = limits.reshape(*areas.shape[:2], -1)
        variables["ofl"] = ((*_SAMPLE, "area"), ofl)
        variables["max_abc"] = ((*_SAMPLE, "area"), (1 - stock.buffer) * ofl)
    return Group(
        {**group.variables, **variables}, {**group.coordinates, "area": text(list(stock.areas))}
    )


def draws_groups(stock: Stock, draws: Draws, observations: pd.DataFrame) -> dict[str, Group]:
    statistics = {name: (_SAMPLE, values) for name, values in draws.statistics.items()}
    return {
        "posterior": sample_group(stock, draws.value, draws.log_biomass),
        "sample_stats": Group(statistics, _sample_coordinates(draws.value)),
        "log_likelihood": observation_group(observations, draws.log_likelihood),
    }


def medians_group(stock: Stock, medians: Medians) -> Group:
    variables = {
        "log_biomass": (("year", "stratum"), medians.log_biomass),
        "errors": (("batch", "year", "stratum"), medians.errors),
    }
    return Group(variables, _state_coordinates(stock))


def draws_from(stock: Stock, tree: Any) -> Draws:
    posterior = tree["posterior"]
    states = posterior["log_biomass"].sel(_state_coordinates(stock)).to_numpy()
    values = np.empty((*states.shape[:2], len(stock.parameters)))
    for kind, slots in _slots_by_kind(stock.parameters).items():
        values[..., slots] = posterior[_variable(kind)].to_numpy().reshape(*states.shape[:2], -1)
    statistics = {
        str(name): array.to_numpy() for name, array in tree["sample_stats"].data_vars.items()
    }
    medians = None
    if "medians" in tree.children:
        saved = (tree["medians"][name].sel(_state_coordinates(stock)) for name in Medians._fields)
        medians = Medians(*(array.to_numpy() for array in saved))
    return Draws(values, states, statistics, tree["log_likelihood"][OBSERVED].to_numpy(), medians)


def estimate_group(stock: Stock, estimate: Estimate) -> Group:
    labels = text([parameter.label for parameter in stock.parameters])
    arrays = vars(estimate) | {name: getattr(estimate, name).dense() for name in _SPARSE}
    variables = {name: (dims, arrays[name]) for name, dims in _ESTIMATE_DIMENSIONS.items()}
    return Group(variables, {"parameter": labels, **_state_coordinates(stock)})


def estimate_from(tree: Any) -> Estimate:
    group = tree["laplace"]
    arrays = {name: group[name].to_numpy() for name in _ESTIMATE_DIMENSIONS if name != "objective"}
    arrays |= {name: SparseRows.of(arrays[name]) for name in _SPARSE}
    return Estimate(objective=float(group["objective"].item()), **arrays)


def table_group(table: pd.DataFrame) -> Group:
    return Group(
        {
            name: (("row",), column.to_numpy() if column.dtype.kind in "fiub" else text(column))
            for name, column in table.items()
        },
        {},
    )


def table_from(group: Any) -> dict[str, np.ndarray]:
    return {
        str(name): array.to_numpy()
        if array.dtype.kind in "fiub"
        else text(array.to_numpy().tolist())
        for name, array in group.data_vars.items()
    }
