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
    """A model's joint density of data and states, as compiled code is given it.

    The states have shape (period, series). The Laplace approximation integrates them out.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The number of periods and the number of series, both with any padding."""

    @property
    def effect_rows(self) -> int:
        """The number of rows after the periods. They hold random effects, also integrated out."""

    @property
    def panels(self) -> Array:
        """The groups of series whose states are linked within a period, as (panel, member)."""

    @property
    def panel_place(self) -> Array:
        """The position of each series in the flattened `panels`, of shape (series,)."""

    @property
    def is_local(self) -> bool:
        """Whether the Hessian is known to be banded, so that it need not be checked.

        It is if each term of the density depends on one panel in one period, or on one series'
        step from a period to the next.
        """

    @property
    def has_correlated_steps(self) -> bool:
        """Whether the steps of different series are correlated, which needs a dense Hessian."""

    def negative_log_joint(self, states: Array, unconstrained: Array) -> Array:
        """Compute the negative log density of the data and the states, with any priors.

        `states` has shape (period and then effect row, series), and `unconstrained` (slot,).
        """

    def with_values(self, value: Array) -> Self:
        """Make the same density with `value` in place of the observed values."""


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """A model and its data, made ready to be fitted by one method.

    Its results are in the terms that inference works in, until `reported` puts them in the user's.
    Parameters are held in slots: one for each parameter, and then constants as padding, so that
    models of like size share compiled code.
    """

    spec: Stock
    method: str
    data: Any  # for compiled code, with the slots of the parameters as `parameters`

    @abstractmethod
    def optimum(self) -> Estimate:
        """Find the Laplace fit: the parameters that minimise the objective, and the states."""

    @abstractmethod
    def target(self, seed: int) -> Target:
        """Make the posterior ready for NUTS."""

    @abstractmethod
    def deviations(self, estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the states' departures from their estimates, with the parameters held fixed.

        The result has shape (draw, period, series), with `count` draws.
        """

    @abstractmethod
    def numbers_per_draw(self) -> int:
        """Count the numbers that NUTS would store for each draw, which limits how many it takes."""

    @abstractmethod
    def checks(self, estimate: Estimate) -> list[Check]:
        """Run the diagnostics of a reported Laplace fit, with remedies in the model's own words."""

    def reported(self, result: AnyResult) -> AnyResult:
        """Put a result in the user's terms. Most models' results already are."""
        return result

    @property
    def count(self) -> int:
        """The number of the model's parameters. They fill the first slots."""
        return len(self.spec.parameters)

    @property
    def free(self) -> np.ndarray:
        """The positions of the slots whose parameters are estimated, and not fixed."""
        return np.flatnonzero(self.data.parameters.free)

    def natural(self, unconstrained: np.ndarray) -> np.ndarray:
        """Turn unconstrained slots, in the last axis, into values on the parameters' own scales."""
        free, fixed, low, high, _ = self.data.parameters
        return np.where(free, to_natural(unconstrained, low, high), fixed)

    def unconstrained(self, values: np.ndarray) -> np.ndarray:
        """Turn the values of the model's parameters, in the last axis, into unconstrained slots."""
        free, _, low, high, _ = self.data.parameters
        slots = np.ones((*values.shape[:-1], len(free)))
        slots[..., : values.shape[-1]] = values
        return np.where(free, to_unconstrained(slots, low, high), 0.0)

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the optimiser's lower and upper limits for each slot, on the unconstrained scale."""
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
        """Make an `Estimate` from the optimiser's best point, and the other `fields` of one."""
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
        """Make the target for NUTS, with the parameters standardised by a Laplace fit.

        Parameters
        ----------
        rough
            The Laplace fit, which gives the parameters' centre and covariance.
        states
            The number of coordinates that the sampler moves besides the slots.
        kernel
            The compiled code that runs a chain.
        collect
            The function that turns the chains' records into `Draws`.
        """
        centre, free = self.unconstrained(rough.value), np.ix_(self.free, self.free)
        root = np.zeros((len(centre), len(centre)))
        root[free] = usable_root(rough.covariance[free])
        return Target(kernel, centre, root, self.free, len(centre) + states, collect)
