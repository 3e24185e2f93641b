"""What compiled code is given. All of it is an argument, so that compiled code is reused."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax

from .._program_data import Array
from .._spec.priors import Family

# The last two parameter slots hold constants, for rows that lack a kind of parameter.
ZERO_SLOT, ONE_SLOT = -2, -1


class Parameters(NamedTuple):
    """One slot for each parameter, padded with constants. Shapes are (slot,)."""

    free: Array
    fixed: Array
    low: Array
    high: Array
    priors: dict[Family, Array]  # (term, slot) for the named, and (1, slot) for a NumPyro one


class Rows(NamedTuple):
    """Observations of all surveys, padded with rows of no weight. Shapes are (row,)."""

    value: Array
    cv: Array
    weight: Array
    year: Array
    strata: Array  # (row, member): the biomass strata that it sums
    is_member: Array  # (row, member): 0 where `strata` is padding
    typical_log_value: Array
    slots: Array  # (row, kind): of its parameter of each of `Data.kinds`
    covariates: Array  # (row, slope): zero for the slopes of other surveys


class Block(NamedTuple):
    """Adjacent rows that a program observes as one survey."""

    name: str
    likelihood: str
    estimates_dispersion: bool
    start: int
    stop: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    parameters: Parameters
    stratum_slots: Array  # (stratum, kind)
    step_weight: Array  # (year - 1,) with padding years, which only project
    rows: Rows
    extra_cv_form: Array
    slope_slots: Array  # (slope,)
    # Strata that an index sums share a panel. No term of the model links two panels.
    panels: Array  # (panel, member): strata, or one past the last as padding
    panel_place: Array  # (stratum,) positions in the flattened `panels`
    blocks: tuple[Block, ...] = field(metadata={"static": True})
    kinds: tuple[str, ...] = field(metadata={"static": True})  # of the built-in's parameters
    pooled: Array = None  # (slot,): 1 for the process errors that are pooled, if any are
    program: Any = None  # a user's, as a FrozenFunction that gives its Terms first
    has_correlated_steps: bool = field(default=False, metadata={"static": True})
    has_feedback: bool = field(default=False, metadata={"static": True})  # of biomass on its step

    def with_values(self, value: Array) -> "Data":
        return replace(self, rows=self.rows._replace(value=value))

    def of_strata(self, values: Array, kind: str) -> Array:
        """From values by slot, those of each stratum's parameter of one kind."""
        return values[self.stratum_slots[:, self.kinds.index(kind)]]

    @property
    def shape(self) -> tuple[int, int]:
        return self.step_weight.shape[0] + 1, self.panel_place.shape[0]
