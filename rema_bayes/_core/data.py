"""What the model function is given. All of it is an argument, so that compiled code is reused."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from .._spec.priors import Family

Array = Any  # NumPy's outside compiled code, JAX's inside
# The last two parameter slots hold constants, for rows that have no q, extra CV or power.
ZERO_SLOT, ONE_SLOT = -2, -1


class Parameters(NamedTuple):
    """One slot for each parameter, padded with constants. Shapes are (slot,)."""

    free: Array
    fixed: Array
    low: Array
    high: Array
    priors: dict[Family, Array]  # (3, slot): whether it applies, and its two arguments


class Rows(NamedTuple):
    """Observations of all surveys, padded with rows of no weight. Shapes are (row,)."""

    value: Array
    cv: Array
    weight: Array
    year: Array
    strata: Array  # (row, member): the biomass strata that it sums
    is_member: Array  # (row, member): 0 where `strata` is padding
    q: Array  # this and the next three are parameter slots
    extra_cv: Array
    power: Array
    dispersion: Array
    estimates_dispersion: Array
    typical_log_value: Array


class RowParameters(NamedTuple):
    """The values in each row's four parameter slots."""

    q: Array
    extra_cv: Array
    power: Array = None
    dispersion: Array = None


class Block(NamedTuple):
    """Adjacent rows that have one likelihood."""

    likelihood: str
    start: int
    stop: int
    rough: bool = False  # an approximation will do, as it does in a change of variables

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    parameters: Parameters
    process_error: Array  # (stratum,) parameter slots
    step_weight: Array  # (year - 1,) with padding years, which only project
    rows: Rows
    additive_extra_cv: Array
    # Strata that an index sums share a panel. No term of the model links two panels.
    panels: Array  # (panel, member): strata, or one past the last as padding
    panel_place: Array  # (stratum,) positions in the flattened `panels`
    blocks: tuple[Block, ...] = field(metadata={"static": True})

    @property
    def has_tweedie(self) -> bool:
        return any(block.likelihood == "tweedie" for block in self.blocks)

    @property
    def shape(self) -> tuple[int, int]:
        return self.step_weight.shape[0] + 1, self.process_error.shape[0]
