"""A model made ready for one method: its arrays, where to start, and cheap variants for refits."""

from dataclasses import dataclass, replace

import numpy as np

from .._errors import InputError, listed
from .._spec.spec import Spec
from .data import Data, RowParameters, Rows
from .layout import lay_out, linked_strata
from .scales import to_unconstrained
from .slots import Slotted


@dataclass(frozen=True, eq=False)
class Problem(Slotted):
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

    def row_parameters(self, values: np.ndarray) -> RowParameters:
        """For each padded row, from the values of the model's parameters in the last axis."""
        slots = self.natural(self.unconstrained(values))
        return RowParameters(
            *(slots[..., getattr(self.data.rows, name)] for name in RowParameters._fields)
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
        used[self.data.process_error] = True
        for slots in (rows.q, rows.extra_cv, rows.power, rows.dispersion):
            used[slots[kept]] = True
        held = parameters._replace(
            free=parameters.free & used,
            fixed=self.natural(self.start()[0]),
            priors={
                family: table * np.where(used, 1, [[0], [1], [1]])
                for family, table in parameters.priors.items()
            },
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
        rows, (years, strata) = self.observed, self.data.shape
        usable = (rows.weight > 0) & self._are_positive(rows)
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
        free, _, low, high, _ = self.data.parameters
        covered = (rows.is_member * np.exp(states[rows.year[:, None], rows.strata])).sum(axis=1)
        log_q = np.bincount(rows.q, usable * (log_value - np.log(covered)), len(free))
        values = np.exp(log_q / np.maximum(np.bincount(rows.q, usable, len(free)), 1))
        for slot, parameter in enumerate(self.spec.parameters):
            if parameter.kind != "q":
                values[slot] = parameter.limits.start
        unconstrained = to_unconstrained(values, low, high)
        return np.where(free & np.isfinite(unconstrained), unconstrained, 0.0), states

    def _are_positive(self, rows: Rows) -> np.ndarray:
        """Zeros replaced by a constant say little about a stratum's level."""
        real = np.concatenate([s.table.value[s.source_row] > 0 for s in self.spec.surveys])
        return real & (rows.value > 0)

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
