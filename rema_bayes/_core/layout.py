"""From a model's description to the padded arrays of the model function."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .. import _limits
from .._errors import InputError
from .._spec.parameters import Parameter
from .._spec.priors import Family
from .._spec.spec import Spec
from .._spec.surveys import Survey
from .data import ONE_SLOT, ZERO_SLOT, Block, Data, Parameters, Rows

# Most default priors are of these families. With both always present, mle and map share code.
_USUAL_FAMILIES = (Family("lognormal"), Family("halfnormal"))


def padded(size: int, least: int) -> int:
    """The next of least * (1, 1.5, 2, 3, 4, 6, ...), so that stocks of like size share code."""
    whole = least * 2 ** max(0, math.floor(math.log2(max(size, 1) / least)))
    return next(step for step in (whole, whole * 3 // 2, whole * 2) if step >= size)


def lay_out(spec: Spec, method: str) -> tuple[Data, np.ndarray]:
    """The model's data, and the position of each observation among its rows."""
    slots = {
        (parameter.kind, parameter.survey, stratum): slot
        for slot, parameter in enumerate(spec.parameters)
        for stratum in parameter.strata
    }
    rows, blocks, positions = _rows(spec, slots)
    step_weight = np.ones(padded(len(spec.years), 48) - 1)
    step_weight[: len(spec.years) - 1] = spec.walk_weight
    panels = _panels(spec)
    data = Data(
        parameters=lay_out_parameters(spec.parameters, method),
        process_error=np.array([slots["process_error", "", name] for name in spec.strata]),
        step_weight=step_weight,
        rows=rows,
        additive_extra_cv=np.array(spec.additive_extra_cv),
        panels=panels,
        panel_place=np.argsort(panels.ravel(), kind="stable")[: len(spec.strata)],
        blocks=blocks,
    )
    return data, positions


def lay_out_parameters(parameters: Sequence[Parameter], method: str) -> Parameters:
    size = padded(len(parameters) + 2, 16)
    free, fixed = np.zeros(size, dtype=bool), np.ones(size)
    low, high = np.zeros(size), np.full(size, math.inf)
    fixed[ZERO_SLOT] = 0.0

    def unused() -> np.ndarray:
        return np.array([[0.0], [1.0], [1.0]]).repeat(size, axis=1)

    priors = {family: unused() for family in _USUAL_FAMILIES}
    for slot, parameter in enumerate(parameters):
        prior = parameter.prior_under(method) if parameter.fixed is None else None
        limits = prior or parameter.limits
        low[slot], high[slot] = limits.low, limits.high
        free[slot] = parameter.fixed is None
        fixed[slot] = 1.0 if parameter.fixed is None else parameter.fixed
        if prior and not prior.is_usable:
            raise InputError(
                f"{parameter.label}: its prior, {prior.label}, is a class of your own, which a "
                "saved fit cannot hold. Give it again with model.replace(...) before refitting."
            )
        if prior:
            column = priors.setdefault(prior.family, unused())[:, slot]
            column[: 1 + len(prior.arguments)] = (1.0, *prior.arguments)
    return Parameters(free, fixed, low, high, priors)


def _rows(
    spec: Spec, slots: dict[tuple[str, str, str], int]
) -> tuple[Rows, tuple[Block, ...], np.ndarray]:
    width = max(len(names) for survey in spec.surveys for names in survey.covers.values())
    tables = [_survey_rows(spec, survey, slots, width) for survey in spec.surveys]
    rows = Rows(*map(np.concatenate, zip(*tables, strict=True)))
    of_rows = np.repeat([survey.likelihood for survey in spec.surveys], [len(t.cv) for t in tables])
    positions, order = np.empty(len(of_rows), dtype=int), []
    blocks: list[Block] = []
    for likelihood in sorted(set(of_rows.tolist())):
        own = np.flatnonzero(of_rows == likelihood)
        # Sized by the tables as read, so that dropping years or zeros keeps the shape.
        read = sum(len(s.table.year) for s in spec.surveys if s.likelihood == likelihood)
        size = padded(read, 64 if likelihood == "tweedie" else 256)
        start = blocks[-1].stop if blocks else 0
        positions[own] = start + np.arange(len(own))
        order.append(np.pad(own, (0, size - len(own)), mode="edge"))
        blocks.append(Block(likelihood, start, start + size))
    weight = np.zeros(blocks[-1].stop)
    weight[positions] = rows.weight
    chosen = np.concatenate(order)
    return (
        Rows(*(column[chosen] for column in rows))._replace(weight=weight),
        tuple(blocks),
        positions,
    )


def _survey_rows(
    spec: Spec, survey: Survey, slots: dict[tuple[str, str, str], int], width: int
) -> Rows:
    position = {name: at for at, name in enumerate(spec.strata)}
    covered = [[position[name] for name in names] for names in survey.covers.values()]
    strata = np.array([members + members[:1] * (width - len(members)) for members in covered])
    is_member = np.arange(width) < np.array([[len(members)] for members in covered])

    def slot(kind: str, otherwise: int) -> np.ndarray:
        found = [slots.get((kind, survey.name, name), otherwise) for name in survey.covers]
        return np.array(found)[survey.stratum] % padded(len(spec.parameters) + 2, 16)

    size = len(survey.year)
    return Rows(
        value=survey.value,
        cv=np.ones(size) if survey.estimates_dispersion else survey.cv,
        weight=np.full(size, survey.weight),
        year=survey.year - spec.years[0],
        strata=strata[survey.stratum],
        is_member=is_member[survey.stratum].astype(float),
        q=slot("q", ONE_SLOT),
        extra_cv=slot("extra_cv", ZERO_SLOT),
        power=slot("tweedie_power", ONE_SLOT),
        dispersion=slot("tweedie_cv", ONE_SLOT),
        estimates_dispersion=np.full(size, survey.estimates_dispersion),
        typical_log_value=survey.typical_log_value()[survey.stratum],
    )


def linked_groups(size: int, links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The groups of 0 to size - 1 that are joined, directly or not, by sharing a link."""
    group_of = [[item] for item in range(size)]
    for link in links:
        joined = list({id(group_of[item]): group_of[item] for item in link}.values())
        for other in joined[1:]:
            joined[0] += other
            for item in other:
                group_of[item] = joined[0]
    return [sorted(group) for group in {id(group): group for group in group_of}.values()]


def linked_strata(spec: Spec) -> list[list[int]]:
    position = {name: at for at, name in enumerate(spec.strata)}
    sums = (names for survey in spec.surveys for names in survey.covers.values())
    return linked_groups(len(position), ([position[name] for name in names] for names in sums))


def _panels(spec: Spec) -> np.ndarray:
    groups = sorted(linked_strata(spec), key=len, reverse=True)
    width = len(groups[0])
    if width > _limits.STRATA_LINKED_BY_AN_INDEX:
        raise InputError(
            f"index: its sums link {width} strata, past the limit of "
            f"{_limits.STRATA_LINKED_BY_AN_INDEX}. Combine biomass strata, or split the index."
        )
    panels: list[list[int]] = []
    for group in groups:
        if panels and len(panels[-1]) + len(group) <= width:
            panels[-1] += group
        else:
            panels.append(group)
    return np.array([panel + [len(spec.strata)] * (width - len(panel)) for panel in panels])
