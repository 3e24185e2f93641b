"""Laying out a model's surveys and strata as the padded arrays that compiled code is given."""

from dataclasses import replace

import numpy as np

from .._base import limits as _limits
from .._base.errors import InputError
from .._engine.optimise import (
    linked_groups,
)
from .._engine.slots import Parameters, padded_size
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
    """Assemble all that compiled code is given for one fit.

    Parameters
    ----------
    spec
        The model.
    program
        The program, as compiled code has it.
    parameters
        The slots of the parameters.
    rows
        The observations, with any padding.
    blocks
        The runs of `rows` that the program observes as surveys.
    years
        The number of years with padding, which is at least the model's.

    Returns
    -------
    Data
        The data, with no random effects, correlated steps or feedback. The caller sets those.
    """
    step_weight = np.ones(years - 1)
    step_weight[: len(spec.years) - 1] = spec.walk_weight
    panels = _pack_panels(spec)
    place = np.argsort(panels.ravel(), kind="stable")[: len(spec.strata)]
    data = Data(program, parameters, step_weight, rows, panels, place, blocks)
    return replace(data, has_joined_strata=bool(spec.surveys[0].sums))


def stack_rows(spec: Spec, slots: np.ndarray) -> Rows:
    """Stack the observations of all surveys into one set of columns.

    Parameters
    ----------
    spec
        The model.
    slots : (observation, kind)
        The slot of each observation's parameter of each kind.

    Returns
    -------
    Rows
        The rows without padding. A missing CV is given as 1.
    """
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
        encounter_rate=np.concatenate([survey.encounter_rate for survey in surveys]),
        slots=slots,
        covariates=_stack_covariates(spec),
    )


def _stack_covariates(spec: Spec) -> np.ndarray:
    """Stack all covariates as (observation, slope), with zeros in other surveys' rows."""
    columns = [
        (span, values) for s, span in spec.spans().items() for values in s.covariates.values()
    ]
    covariates = np.zeros((len(spec.is_observed()), len(columns)))
    for at, (span, values) in enumerate(columns):
        covariates[span, at] = values
    return covariates


def pad_into_blocks(spec: Spec, rows: Rows) -> tuple[Rows, tuple[Block, ...], np.ndarray]:
    """Join the surveys that have the same likelihood into blocks, and pad each block.

    The program sees each block as one survey, so the number of surveys does not change its code.

    Parameters
    ----------
    spec
        The model.
    rows
        The observations without padding, from `stack_rows`.

    Returns
    -------
    rows
        The rows in the order of the blocks. Padding has no weight.
    blocks
        Each block's likelihood and extent.
    positions : (observation,)
        The position of each observation among the padded rows.
    """
    alike: dict[tuple[str, bool], list[Survey]] = {}
    for survey in spec.surveys:
        alike.setdefault((survey.likelihood, survey.estimates_dispersion), []).append(survey)
    positions, order, spans = np.empty(len(rows.value), dtype=int), [], spec.spans()
    blocks: list[Block] = []
    for form, surveys in sorted(alike.items()):
        of_block = np.concatenate([np.r_[spans[survey]] for survey in surveys])
        # Sized by the tables as read, so that dropping years or zeros keeps the shape.
        read = sum(max(len(survey.table.year), len(survey.year)) for survey in surveys)
        size = padded_size(read, 64 if surveys[0].is_costly else 256)
        start = blocks[-1].stop if blocks else 0
        positions[of_block] = start + np.arange(len(of_block))
        order.append(np.pad(of_block, (0, size - len(of_block)), mode="edge"))
        blocks.append(Block(f"block {len(blocks)}", *form, start, start + size))
    weight = np.zeros(blocks[-1].stop)
    weight[positions] = rows.weight
    chosen = Rows(*(column[np.concatenate(order)] for column in rows))
    return chosen._replace(weight=weight), tuple(blocks), positions


def group_linked_strata(spec: Spec) -> list[list[int]]:
    """Group the positions of the strata that surveys' sums link, directly or through others."""
    position = {name: at for at, name in enumerate(spec.strata)}
    sums = (names for survey in spec.surveys for names in survey.covers.values())
    return linked_groups(len(position), ([position[name] for name in names] for names in sums))


def _pack_panels(spec: Spec) -> np.ndarray:
    """Pack the groups of linked strata into panels as wide as the largest group.

    Parameters
    ----------
    spec
        The model.

    Returns
    -------
    array (panel, member)
        Positions of strata, with one past the last as padding.
    """
    groups = sorted(group_linked_strata(spec), key=len, reverse=True)
    width = len(groups[0])
    if width > _limits.STRATA_LINKED_BY_AN_INDEX:
        raise InputError(
            f"covers: the surveys' sums link {width} strata to one another, which is more than the "
            f"limit of {_limits.STRATA_LINKED_BY_AN_INDEX}. Combine some strata of the biomass "
            "survey, or divide the sums in `covers` into smaller ones."
        )
    panels: list[list[int]] = []
    for group in groups:
        if panels and len(panels[-1]) + len(group) <= width:
            panels[-1] += group
        else:
            panels.append(group)
    return np.array([panel + [len(spec.strata)] * (width - len(panel)) for panel in panels])
