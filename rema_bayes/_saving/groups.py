"""Naming the dimensions of a fit's arrays, as the groups of ArviZ and of a netCDF-4 file."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.draws import Draws, Medians
from .._results.tables import membership
from .._spec.parameters import Parameter
from .._spec.program import RESERVED
from .._spec.spec import Stock


class Group(NamedTuple):
    """One group of labelled arrays, held as the arguments of an `xarray.Dataset`.

    Each entry is a pair of dimensions and values, or else a bare array of one axis's labels.
    """

    variables: Mapping[str, Any]
    coordinates: Mapping[str, Any]


OBSERVED = "observed"
SAMPLE = ("chain", "draw")


def text(values: Sequence[str]) -> np.ndarray:
    """Make an array of strings, held as Python objects so that they have no fixed width."""
    return np.array(list(values), dtype=object)


def variable_name(name: str) -> str:
    """Replace each slash in a name with a look-alike, since a slash would read as a path."""
    return name.replace("/", "∕")


def slots_by_kind(parameters: Sequence[Parameter]) -> dict[str, list[int]]:
    """List the positions of the parameters of each kind."""
    slots: dict[str, list[int]] = {}
    for slot, parameter in enumerate(parameters):
        slots.setdefault(parameter.kind, []).append(slot)
    return slots


def sample_coordinates(values: np.ndarray) -> dict[str, np.ndarray]:
    """Number the chains and draws of an array that starts with (chain, draw)."""
    return {name: np.arange(size) for name, size in zip(SAMPLE, values.shape, strict=False)}


def state_coordinates(stock: Stock) -> dict[str, np.ndarray]:
    """Give the labels of the years and strata."""
    return {"year": np.array(stock.years), "stratum": text(stock.strata)}


def _group_labels(parameters: Sequence[Parameter]) -> np.ndarray:
    return text([f"{p.survey}: {p.group}" if p.survey else p.group for p in parameters])


def sample_group(stock: Stock, values: np.ndarray, log_biomass: np.ndarray) -> Group:
    """Make the group of the posterior or the prior, with parameters by kind, and biomass.

    `values` is (chain, draw, parameter), and `log_biomass` is (chain, draw, year, stratum).
    """
    coordinates = sample_coordinates(values) | state_coordinates(stock)
    variables: dict[str, tuple] = {}
    for kind, slots in slots_by_kind(stock.parameters).items():
        of_kind, name = [stock.parameters[slot] for slot in slots], variable_name(kind)
        labels = _group_labels(of_kind)
        shape = (len(of_kind),) if of_kind[0].site_shape is None else of_kind[0].site_shape
        axes = [f"{name}_dim_{at}" for at in range(len(shape))]
        if len(shape) == 1:
            axes, coordinates[f"{name}_group"] = [f"{name}_group"], labels
        variables[name] = ((*SAMPLE, *axes), values[..., slots].reshape(*values.shape[:2], *shape))
    variables["log_biomass"] = ((*SAMPLE, "year", "stratum"), log_biomass)
    variables["total_biomass"] = ((*SAMPLE, "year"), np.exp(log_biomass).sum(axis=-1))
    return Group(variables, coordinates)


def parameter_priors_group(stock: Stock, densities: Mapping[int, np.ndarray]) -> Group:
    """Make the group of a built-in model's log priors, with a variable for each kind of parameter.

    `densities` holds an array (chain, draw) by each parameter's position. Where only some
    parameters of a kind have a prior, the others count as zero.
    """
    blank = np.zeros_like(next(iter(densities.values())))
    variables, coordinates = {}, sample_coordinates(blank)
    for kind, slots in slots_by_kind(stock.parameters).items():
        if densities.keys() & slots:
            name = variable_name(kind)
            coordinates[f"{name}_group"] = _group_labels([stock.parameters[at] for at in slots])
            by_group = np.stack([densities.get(slot, blank) for slot in slots], axis=-1)
            variables[name] = (*SAMPLE, f"{name}_group"), by_group
    return Group(variables, coordinates)


def site_priors_group(densities: Mapping[str, np.ndarray]) -> Group:
    """Make the group of a program's log priors, from an array (chain, draw) by each site's name."""
    variables = {variable_name(site): (SAMPLE, each) for site, each in densities.items()}
    return Group(variables, sample_coordinates(next(iter(densities.values()))))


def with_derived(group: Group, stock: Stock, draws: np.ndarray) -> Group:
    """Add a program's derived quantities to a posterior, from `draws` (chain, draw, element)."""
    variables, coordinates, start = dict(group.variables), dict(group.coordinates), 0
    known = {tuple(map(str, labels)): name for name, labels in state_coordinates(stock).items()}
    for quantity in stock.quantities:
        name, axes = variable_name(quantity.name), []
        if name in (*variables, *coordinates, *RESERVED):
            name += "_derived"
        for at, labels in enumerate(quantity.axes):
            axes.append(known.get(tuple(labels), ""))
            if not axes[-1] or axes[-1] in axes[:-1]:
                axes[-1], coordinates[f"{name}_dim_{at}"] = f"{name}_dim_{at}", text(labels)
        values = draws[..., start : (start := start + len(quantity.groups))]
        variables[name] = ((*SAMPLE, *axes), values.reshape(*draws.shape[:2], *quantity.shape))
    return Group(variables, coordinates)


def observation_group(observations: pd.DataFrame, values: np.ndarray | None = None) -> Group:
    """Make a group of the observed values, or of other `values` (chain, draw, observation)."""
    labels = {
        name: (("observation",), column.to_numpy(dtype=None if name == "year" else object))
        for name, column in observations.filter(["survey", "stratum", "year"]).items()
    }
    coordinates = {"observation": np.arange(len(observations)), **labels}
    if values is None:
        return Group({OBSERVED: (("observation",), observations[OBSERVED].to_numpy())}, coordinates)
    variables = {OBSERVED: ((*SAMPLE, "observation"), values)}
    return Group(variables, {**sample_coordinates(values), **coordinates})


def with_surveys_apart(group: Group) -> Group:
    """Add a variable for each survey to a group of observations, so that units are not pooled."""
    variables, coordinates = dict(group.variables), dict(group.coordinates)
    (*samples, _), values = variables[OBSERVED]
    surveys = coordinates["survey"][1] if "survey" in coordinates else ()
    for survey in dict.fromkeys(surveys):
        in_survey, name = surveys == survey, variable_name(survey)
        name += "_survey" if name in (*variables, *coordinates, *SAMPLE) else ""
        axis = f"{name}_row"
        variables[name] = (*samples, axis), values[..., in_survey]
        coordinates[axis] = np.arange(in_survey.sum())
        for label in ("stratum", "year"):
            coordinates[f"{name}_{label}"] = ((axis,), coordinates[label][1][in_survey])
    return Group(variables, coordinates)


def with_surveys_as_coordinates(group: Group) -> Group:
    """Add each survey's log likelihoods to their group as coordinates, and not as variables.

    ArviZ's `loo` wants one variable of log likelihoods, and `loo_pit` wants an array for each
    survey. Its prior sensitivity adds up all variables, so a second would count every row twice.
    """
    variables, coordinates = map(dict, with_surveys_apart(group))
    return Group({OBSERVED: variables.pop(OBSERVED)}, coordinates | variables)


def with_areas(group: Group, stock: Stock, limits: np.ndarray | None) -> Group:
    """Add each area's biomass and share to a posterior, and its OFL and max ABC if there are any.

    `limits` holds each area's OFL in one year for every draw, with areas as its last axis.
    """
    members = membership(stock)
    areas = np.exp(group.variables["log_biomass"][1]) @ members.T
    variables: dict[str, tuple] = {
        "area_biomass": ((*SAMPLE, "year", "area"), areas),
        "share": ((*SAMPLE, "year", "area"), areas / areas.sum(axis=-1, keepdims=True)),
    }
    if limits is not None:
        ofl = limits.reshape(*areas.shape[:2], -1)
        variables["ofl"] = ((*SAMPLE, "area"), ofl)
        variables["max_abc"] = ((*SAMPLE, "area"), (1 - stock.buffer) * ofl)
    coordinates = {**group.coordinates, "area": text(list(stock.areas))}
    return Group({**group.variables, **variables}, coordinates)


def draws_groups(stock: Stock, draws: Draws, observations: pd.DataFrame) -> dict[str, Group]:
    """Make the groups of a fit by NUTS: its posterior, sampler statistics and log likelihoods."""
    statistics = {name: (SAMPLE, values) for name, values in draws.statistics.items()}
    return {
        "posterior": sample_group(stock, draws.value, draws.states),
        "sample_stats": Group(statistics, sample_coordinates(draws.value)),
        "log_likelihood": observation_group(observations, draws.log_likelihood),
    }


def medians_variables(medians: Medians) -> dict[str, tuple]:
    """Name the dimensions of the posterior medians of the states and their Monte Carlo errors."""
    return {
        "log_biomass": (("year", "stratum"), medians.states),
        "errors": (("batch", "year", "stratum"), medians.errors),
    }


def table_from(group: Any) -> dict[str, np.ndarray]:
    """Read the variables of a saved group as NumPy arrays, by name."""
    arrays = {str(name): array.to_numpy() for name, array in group.data_vars.items()}
    return {name: a if a.dtype.kind in "fiub" else text(a.tolist()) for name, a in arrays.items()}
