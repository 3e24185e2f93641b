"""A model made ready for one method: its arrays, where to start, and cheap variants for refits."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._errors import InputError, listed
from .._program_data import fitted_cvs
from .._spec.scales import to_unconstrained
from .._spec.spec import Spec
from .compiled import Kernel, bind
from .data import Data, Rows
from .draws import Draws
from .estimate import Estimate
from .layout import lay_out, linked_strata
from .slots import ParameterSlots

Result = TypeVar("Result", Estimate, Draws)


@dataclass(frozen=True, eq=False)
class Problem(ParameterSlots):
    """Of the built-in program. `ProgramProblem` is that of a user's."""

    spec: Spec
    method: str
    data: Data
    positions: np.ndarray  # of the observations among the padded rows

    @classmethod
    def of(cls, spec: Spec, method: str) -> "Problem":
        return cls(spec, method, *lay_out(spec, method))

    @property
    def observed(self) -> Rows:
        """The rows without padding, in the order of `spec.observations()`."""
        return Rows(*(column[self.positions] for column in self.data.rows))

    def under(self, method: str) -> "Problem":
        return Problem.of(self.spec, method)

    def reported(self, result: Result) -> Result:
        """With the parameters as users know them, from those that inference moves."""
        return result

    def reported_values(self, values: np.ndarray) -> np.ndarray:
        return values

    def row_cvs(self, values: np.ndarray, log_biomass: np.ndarray) -> np.ndarray:
        """With which each observation is fitted."""
        return fitted_cvs(self.spec, values, log_biomass)

    def walk_kernel(self, purpose: str) -> Kernel:
        """Draws log biomass, from batches of keys, unconstrained parameters and first years."""
        return bind("_inference.padded_program:walks", self.data)

    def with_years(self, count: int) -> "Problem":
        """With less padding: `count` years, which is at least the model's."""
        return replace(
            self, data=replace(self.data, step_weight=self.data.step_weight[: count - 1])
        )

    def padded_states(self, log_biomass: np.ndarray) -> np.ndarray:
        """States of shape (..., year, stratum), with the last year repeated as padding."""
        years = np.minimum(np.arange(self.data.shape[0]), log_biomass.shape[-2] - 1)
        return log_biomass[..., years, :]

    def with_rows(self, **columns: np.ndarray) -> "Problem":
        changed = {name: getattr(self.data.rows, name).copy() for name in columns}
        for name, column in columns.items():
            changed[name][self.positions] = column
        return replace(self, data=replace(self.data, rows=self.data.rows._replace(**changed)))

    def without(self, dropped: np.ndarray) -> "Problem":
        """The model without some observations. Survey parameters left with none are held."""
        rows, parameters = self.observed, self.data.parameters
        kept = ~dropped & (rows.weight > 0)
        used = np.zeros_like(parameters.free)
        used[self.data.stratum_slots] = used[rows.slots[kept]] = True
        used[self.data.slope_slots] = rows.covariates[kept].any(axis=0)
        held = parameters._replace(
            free=parameters.free & used,
            fixed=self.natural(self.start()[0]),
            priors={family: table * used for family, table in parameters.priors.items()},
        )
        fewer = replace(self, data=replace(self.data, parameters=held))
        return fewer.with_rows(weight=np.where(kept, rows.weight, 0.0))

    def until(self, year: int) -> "Problem":
        """The model as it stood in a year: no later row or step has any say."""
        rows, last = self.observed, year - self.spec.years[0]
        typical = [s.typical_log_value(year)[s.stratum] for s in self.spec.surveys]
        fewer = self.without(rows.year > last).with_rows(typical_log_value=np.concatenate(typical))
        steps = np.where(np.arange(self.data.shape[0] - 1) < last, self.data.step_weight, 1.0)
        return replace(fewer, data=replace(fewer.data, step_weight=steps))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Unconstrained parameters and states. They come from the data, so have its unit."""
        rows, states = self.observed, self.rough_states()
        usable, (free, _, low, high, _) = self._usable(rows), self.data.parameters
        covered = (rows.is_member * np.exp(states[rows.year[:, None], rows.strata])).sum(axis=1)
        log_ratio = np.log(np.where(usable, rows.value / covered, 1.0))
        q_slots = rows.slots[:, self.data.kinds.index("q")]
        counts = np.maximum(np.bincount(q_slots, usable, len(free)), 1)
        values = np.exp(np.bincount(q_slots, log_ratio, len(free)) / counts)
        for slot, parameter in enumerate(self.spec.parameters):
            if parameter.kind == "level":
                stratum = self.spec.strata.index(parameter.group)
                surveyed = rows.year[usable & (rows.strata[:, 0] == stratum)]
                values[slot] = np.exp(states[surveyed, stratum].mean())
            elif parameter.kind != "q":
                values[slot] = parameter.limits.start
        unconstrained = to_unconstrained(values, low, high)
        return np.where(free & np.isfinite(unconstrained), unconstrained, 0.0), states

    def units(self) -> np.ndarray:
        """By slot, the factor that brings a parameter to a size of about one for the optimiser."""
        rows, units = self.observed, np.ones(len(self.data.parameters.free))
        for slot, column in zip(self.data.slope_slots, rows.covariates.T, strict=False):
            if np.isinf(self.data.parameters.low[slot]):
                units[slot] = np.abs(column[rows.weight > 0]).max(initial=0) or 1.0
        return units

    def explain_failed_start(self) -> None:
        """The built-in program's density is finite for any data that can be read."""

    def rough_states(self) -> np.ndarray:
        """Straight lines through those of the biomass survey's rows that this problem has."""
        rows, (years, strata) = self.observed, self.data.shape
        usable = self._usable(rows)
        direct = usable & (np.arange(len(usable)) < len(self.spec.surveys[0].year))
        log_value = np.log(np.where(usable, rows.value, 1.0))
        states = np.empty((years, strata))
        for stratum in range(strata):
            own = np.flatnonzero(direct & (rows.strata[:, 0] == stratum))
            if not own.size:
                raise InputError(
                    f"biomass: {listed([self.spec.strata[stratum]])} is left with no positive "
                    "estimate, so its level cannot be estimated."
                )
            states[:, stratum] = np.interp(np.arange(years), rows.year[own], log_value[own])
        return states

    def _usable(self, rows: Rows) -> np.ndarray:
        """Zeros replaced by a constant say little about a stratum's level."""
        real = np.concatenate([s.table.value[s.source_row] > 0 for s in self.spec.surveys])
        return real & (rows.value > 0) & (rows.weight > 0)

    def reach(self) -> list[set[int]]:
        """For each free parameter, the strata whose states it moves."""
        group_of = {at: set(group) for group in linked_strata(self.spec) for at in group}
        position = {name: at for at, name in enumerate(self.spec.strata)}
        covers = {survey.name: survey.covers for survey in self.spec.surveys}
        reached = []
        for slot in self.free:
            parameter = self.spec.parameters[slot]
            own = covers.get(parameter.survey, {})
            names = [own.get(name, [name])[0] for name in parameter.strata]
            reached.append(set().union(*(group_of[position[name]] for name in names)))
        return reached
