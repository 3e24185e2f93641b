"""The engine's one interface. The built-in program, a user's and the spatial model supply it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from .._base.arrays import Array
from .._priors.density import to_natural, to_unconstrained
from .._spec.spec import Stock
from .compiled import Kernel
from .diagnostics import Check
from .draws import Draws
from .estimate import Estimate, SparseRows
from .optimise import Point
from .sampling import Target, usable_root

_LOGIT_LIMIT = 10.0
AnyResult = TypeVar("AnyResult", Estimate, Draws)


class Density(Protocol):
    """What compiled code is given, to integrate out states of shape (period, series)."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def effect_rows(self) -> int:
        """Rows after the periods, which hold random effects and are integrated out with them."""

    @property
    def panels(self) -> Array:
        """(panel, member): series whose states are linked within a period."""

    @property
    def panel_place(self) -> Array:
        """(series,) positions in the flattened `panels`."""

    @property
    def is_local(self) -> bool:
        """Whether each term is known to be of one period's panel, or of one series' step."""

    @property
    def has_correlated_steps(self) -> bool: ...

    def negative_log_joint(self, states: Array, unconstrained: Array) -> Array: ...

    def with_values(self, value: Array) -> Self:
        """Of other observations."""


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """A model made ready for one method.

    Its results are in the terms that inference moves, until `reported` puts them in the user's.
    """

    spec: Stock
    method: str
    data: Any  # for compiled code, with the slots of the parameters as `parameters`

    @abstractmethod
    def optimum(self) -> Estimate:
        """The Laplace fit."""

    @abstractmethod
    def target(self, seed: int) -> Target:
        """The posterior, ready for NUTS."""

    @abstractmethod
    def deviations(self, estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
        """Draws of the states less their estimates, given the parameters."""

    @abstractmethod
    def numbers_per_draw(self) -> int:
        """That NUTS would store."""

    @abstractmethod
    def checks(self, estimate: Estimate) -> list[Check]:
        """Of a reported Laplace fit, with remedies in the model's own words."""

    def reported(self, result: AnyResult) -> AnyResult:
        return result

    @property
    def count(self) -> int:
        """Of the slots that are not padding."""
        return len(self.spec.parameters)

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.data.parameters.free)

    def natural(self, unconstrained: np.ndarray) -> np.ndarray:
        free, fixed, low, high, _ = self.data.parameters
        return np.where(free, to_natural(unconstrained, low, high), fixed)

    def unconstrained(self, values: np.ndarray) -> np.ndarray:
        """Padded slots from the values of the model's parameters, in the last axis."""
        free, _, low, high, _ = self.data.parameters
        slots = np.ones((*values.shape[:-1], len(free)))
        slots[..., : values.shape[-1]] = values
        return np.where(free, to_unconstrained(slots, low, high), 0.0)

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the optimiser stops, for each slot, on the unconstrained scale."""
        bounded = np.isfinite(self.data.parameters.high)
        ends = np.zeros((2, len(bounded)))
        for slot, parameter in enumerate(self.spec.parameters):
            if np.isinf(self.data.parameters.low[slot]):
                ends[:, slot] = -np.inf, np.inf
            elif not bounded[slot]:
                ends[:, slot] = np.log([parameter.limits.floor, parameter.limits.ceiling])
        ends[:, bounded] = [[-_LOGIT_LIMIT], [_LOGIT_LIMIT]]
        return ends[0], ends[1]

    def estimate_at(self, best: Point, **fields: np.ndarray | SparseRows) -> Estimate:
        count, slots = self.count, self.data.parameters
        unconstrained = np.zeros(len(slots.free))
        unconstrained[self.free] = best.position
        return Estimate.of_free_parameters(
            free=self.free,
            value=self.natural(unconstrained)[:count],
            low=slots.low[:count],
            high=slots.high[:count],
            gradient=best.gradient,
            objective=best.value,
            **fields,
        )

    def target_around(
        self, rough: Estimate, states: int, kernel: Kernel, collect: Callable[..., Draws]
    ) -> Target:
        """With the parameters standardised by a Laplace fit."""
        centre, free = self.unconstrained(rough.value), np.ix_(self.free, self.free)
        root = np.zeros((len(centre), len(centre)))
        root[free] = usable_root(rough.covariance[free])
        return Target(kernel, centre, root, self.free, len(centre) + states, collect)
