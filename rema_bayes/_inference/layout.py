"""From a model's description to the arrays of compiled code, padded so that it is reused."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .. import _limits
from .._errors import InputError
from .._program_data import positions_of, survey_data
from .._spec.parameters import GIVEN_PARAMETERS, Parameter, absent_value
from .._spec.priors import FAMILIES
from .._spec.spec import EXTRA_CV_FORMS, Spec
from .._spec.surveys import Survey
from .data import ONE_SLOT, ZERO_SLOT, Block, Data, Parameters, Rows
from .prior_terms import NAMED, PriorTerms, prior_terms

# Stocks with and without an index or an extra CV share code.
_USUAL_KINDS = ("process_error", "q", "extra_cv")


def padded(size: int, least: int) -> int:
    """The next of least * (1, 1.5, 2, 3, 4, 6, ...), so that stocks of like size share code."""
    whole = least * 2 ** max(0, math.floor(math.log2(max(size, 1) / least)))
    return next(step for step in (whole, whole * 3 // 2, whole * 2) if step >= size)


def lay_out(spec: Spec, method: str) -> tuple[Data, np.ndarray]:
    """For the built-in program: its data, and the position of each observation among its rows.

    Surveys with one likelihood are joined, so the program sees each block of rows as one survey.
    """
    by_row = sorted(p.kind for p in spec.parameters if p.kind != "q_slope")
    kinds = tuple(dict.fromkeys([*_USUAL_KINDS, *by_row]))
    parameters = lay_out_parameters(spec.parameters, method)
    of_strata, of_rows = zip(*(_slots(spec, kind, parameters) for kind in kinds), strict=True)
    rows, blocks, positions = _in_blocks(spec, _rows(spec, np.transpose(of_rows)))
    step_weight = np.ones(padded(len(spec.years), 48) - 1)
    step_weight[: len(spec.years) - 1] = spec.walk_weight
    data = _data(spec, parameters, np.transpose(of_strata), step_weight, rows, blocks, kinds)
    pooled = np.zeros(len(parameters.free))
    pooled[: len(spec.parameters)] = [parameter.is_pooled for parameter in spec.parameters]
    is_pooled, reverts = pooled.any() and method != GIVEN_PARAMETERS, "reversion" in kinds
    return replace(data, pooled=pooled if is_pooled else None, has_feedback=reverts), positions


def lay_out_unpadded(spec: Spec, count: int) -> Data:
    """For a user's program of `count` free parameters, which it constrains itself."""
    free, unbounded = np.arange(max(count, 1)) < count, np.full(max(count, 1), math.inf)
    parameters = Parameters(free, np.zeros(len(free)), -unbounded, unbounded, {})
    blocks = tuple(
        Block(survey.name, survey.likelihood, survey.estimates_dispersion, own.start, own.stop)
        for survey, own in zip(spec.surveys, spec.survey_slices().values(), strict=True)
    )
    rows = _rows(spec, np.zeros((blocks[-1].stop, 0), dtype=int))
    step_weight = np.full(len(spec.years) - 1, spec.walk_weight)
    return _data(spec, parameters, np.zeros((len(spec.strata), 0)), step_weight, rows, blocks, ())


def _data(
    spec: Spec,
    parameters: Parameters,
    stratum_slots: np.ndarray,
    step_weight: np.ndarray,
    rows: Rows,
    blocks: tuple[Block, ...],
    kinds: tuple[str, ...],
) -> Data:
    panels = _panels(spec)
    return Data(
        parameters=parameters,
        stratum_slots=stratum_slots,
        step_weight=step_weight,
        rows=rows,
        extra_cv_form=np.array(EXTRA_CV_FORMS.index(spec.extra_cv_form)),
        slope_slots=np.flatnonzero([p.kind == "q_slope" for p in spec.parameters if kinds]),
        panels=panels,
        panel_place=np.argsort(panels.ravel(), kind="stable")[: len(spec.strata)],
        blocks=blocks,
        kinds=kinds,
    )


def lay_out_parameters(parameters: Sequence[Parameter], method: str) -> Parameters:
    size = padded(len(parameters) + 2, 24)
    free, fixed = np.zeros(size, dtype=bool), np.ones(size)
    low, high = np.zeros(size), np.full(size, math.inf)
    fixed[ZERO_SLOT] = 0.0

    priors = {NAMED: np.zeros((len(PriorTerms._fields), size))}
    for slot, parameter in enumerate(parameters):
        prior = parameter.usable_prior(method) if parameter.fixed is None else None
        limits = prior or parameter.limits
        low[slot], high[slot] = limits.low, limits.high
        free[slot] = parameter.fixed is None
        fixed[slot] = 1.0 if parameter.fixed is None else parameter.fixed
        if prior and prior.family.key in FAMILIES:
            priors[NAMED][:, slot] = prior_terms(prior)
        elif prior:
            priors.setdefault(prior.family, np.zeros((1, size)))[0, slot] = 1
    return Parameters(free, fixed, low, high, priors)


def _slots(spec: Spec, kind: str, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Of each stratum's and each observation's parameter of one kind."""
    absent = (ONE_SLOT if absent_value(kind) else ZERO_SLOT) % len(parameters.free)
    # Unsigned, so that compiled code need not allow for negative positions.
    slots = np.append(np.arange(len(spec.parameters)), absent).astype(np.uint32)
    of_strata, of_rows = positions_of(spec, spec.parameters, kind)
    return slots[of_strata], slots[np.concatenate(list(of_rows.values()))]


def _rows(spec: Spec, slots: np.ndarray) -> Rows:
    width = max(len(names) for survey in spec.surveys for names in survey.covers.values())
    surveys = [survey_data(spec, survey, width) for survey in spec.surveys]
    return Rows(
        value=np.concatenate([survey.value for survey in surveys]),
        cv=np.nan_to_num(np.concatenate([survey.cv for survey in surveys]), nan=1.0),
        weight=np.concatenate([np.full(len(survey.value), survey.weight) for survey in surveys]),
        year=np.concatenate([survey.year_index for survey in surveys]),
        strata=np.concatenate([survey.members.T for survey in surveys]),
        is_member=np.concatenate([survey.is_member.T for survey in surveys]),
        typical_log_value=np.concatenate([survey.typical_log_value for survey in surveys]),
        slots=slots,
        covariates=_covariates(spec),
    )


def _covariates(spec: Spec) -> np.ndarray:
    columns = [(s.name, values) for s in spec.surveys for values in s.covariates.values()]
    slices = spec.survey_slices()
    found = np.zeros((sum(len(survey.year) for survey in spec.surveys), len(columns)))
    for at, (name, values) in enumerate(columns):
        found[slices[name], at] = values
    return found


def _in_blocks(spec: Spec, rows: Rows) -> tuple[Rows, tuple[Block, ...], np.ndarray]:
    alike: dict[tuple[str, bool], list[Survey]] = {}
    for survey in spec.surveys:
        alike.setdefault((survey.likelihood, survey.estimates_dispersion), []).append(survey)
    positions, order, slices = np.empty(len(rows.value), dtype=int), [], spec.survey_slices()
    blocks: list[Block] = []
    for form, surveys in sorted(alike.items()):
        own = np.concatenate([np.r_[slices[survey.name]] for survey in surveys])
        # Sized by the tables as read, so that dropping years or zeros keeps the shape.
        read = sum(len(survey.table.year) for survey in surveys)
        size = padded(read, 64 if surveys[0].is_costly else 256)
        start = blocks[-1].stop if blocks else 0
        positions[own] = start + np.arange(len(own))
        order.append(np.pad(own, (0, size - len(own)), mode="edge"))
        blocks.append(Block(f"block {len(blocks)}", *form, start, start + size))
    weight = np.zeros(blocks[-1].stop)
    weight[positions] = rows.weight
    chosen = Rows(*(column[np.concatenate(order)] for column in rows))
    return chosen._replace(weight=weight), tuple(blocks), positions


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
