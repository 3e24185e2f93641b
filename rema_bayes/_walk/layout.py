"""From a model's description to the arrays of compiled code, padded so that it is reused."""

import numpy as np

from .._base import limits as _limits
from .._base.errors import InputError
from .._engine.optimise import linked_groups
from .._engine.slots import Parameters, padded
from .._spec.spec import Spec
from .._spec.surveys import Survey
from ..parts._data import survey_data
from .data import Block, CompiledProgram, Data, Rows


def lay_out(
    spec: Spec,
    program: CompiledProgram,
    parameters: Parameters,
    rows: Rows,
    blocks: tuple[Block, ...],
    years: int,
) -> Data:
    """`years` is at least the model's."""
    step_weight = np.ones(years - 1)
    step_weight[: len(spec.years) - 1] = spec.walk_weight
    panels = _panels(spec)
    place = np.argsort(panels.ravel(), kind="stable")[: len(spec.strata)]
    return Data(program, parameters, step_weight, rows, panels, place, blocks)


def rows_of(spec: Spec, slots: np.ndarray) -> Rows:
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


def in_padded_blocks(spec: Spec, rows: Rows) -> tuple[Rows, tuple[Block, ...], np.ndarray]:
    """Surveys with one likelihood are joined, and the program sees each block as one survey.

    Also gives the position of each observation among the padded rows.
    """
    alike: dict[tuple[str, bool], list[Survey]] = {}
    for survey in spec.surveys:
        alike.setdefault((survey.likelihood, survey.estimates_dispersion), []).append(survey)
    positions, order, slices = np.empty(len(rows.value), dtype=int), [], spec.survey_slices()
    blocks: list[Block] = []
    for form, surveys in sorted(alike.items()):
        own = np.concatenate([np.r_[slices[survey.name]] for survey in surveys])
        # Sized by the tables as read, so that dropping years or zeros keeps the shape.
        read = sum(max(len(survey.table.year), len(survey.year)) for survey in surveys)
        size = padded(read, 64 if surveys[0].is_costly else 256)
        start = blocks[-1].stop if blocks else 0
        positions[own] = start + np.arange(len(own))
        order.append(np.pad(own, (0, size - len(own)), mode="edge"))
        blocks.append(Block(f"block {len(blocks)}", *form, start, start + size))
    weight = np.zeros(blocks[-1].stop)
    weight[positions] = rows.weight
    chosen = Rows(*(column[np.concatenate(order)] for column in rows))
    return chosen._replace(weight=weight), tuple(blocks), positions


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
