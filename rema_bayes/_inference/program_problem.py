"""A user's program made ready to fit. Its parameters are moved on NumPyro's unconstrained scale."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._spec.scales import to_unconstrained
from .._spec.spec import Spec
from .compiled import Kernel, bind, in_batches
from .data import Data
from .draws import Draws
from .estimate import ESTIMATED, FIXED, Estimate
from .frozen import depends_on
from .layout import lay_out_unpadded
from .problem import Problem, Result
from .sparse_rows import SparseRows
from .user_program import UserProgram, user_program

_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class ProgramProblem(Problem):
    program: UserProgram = field(repr=False)

    @classmethod
    def of(cls, spec: Spec, method: str) -> "ProgramProblem":
        program = user_program(spec)
        outlined = spec.with_outline(program.outline)
        data = replace(
            lay_out_unpadded(outlined, program.outline.estimated),
            program=program.terms,
            has_correlated_steps=program.terms.shapes()[0].step_precision.ndim == 3,
            has_feedback=depends_on(program.terms, 1)[0].step_mean,
        )
        return cls(outlined, method, data, np.arange(len(data.rows.value)), program)

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX's record of a program cannot be sent to another process, so is made again there."""
        digest = self.program.terms.operations.digest
        data = replace(self.data, program=None)
        return _remade, (self.program.spec, self.method, data, digest, self.program.terms.arrays)

    @property
    def count(self) -> int:
        return self.program.outline.estimated

    def under(self, method: str) -> Problem:
        return replace(self, method=method)

    def walk_kernel(self, purpose: str) -> Kernel:
        return bind("_inference.frozen:for_each", self.program.frozen_walk(purpose))

    def draw_parameters(self, keys: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """From their priors. Those that are flat take their values from `otherwise`."""
        kernel = bind("_inference.frozen:for_each", self.program.frozen_priors("prior_predictive"))
        (drawn,) = in_batches(kernel, keys, np.tile(self.unconstrained(otherwise), (len(keys), 1)))
        return drawn[:, : self.count]

    def with_years(self, count: int) -> Problem:
        return self

    def without(self, dropped: np.ndarray) -> Problem:
        return self.with_rows(weight=np.where(dropped, 0.0, self.observed.weight))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return self.program.start, self.rough_states()

    def explain_failed_start(self) -> None:
        self.program.explain_failed_start()

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        unbounded = np.full(len(self.data.parameters.free), math.inf)
        return -unbounded, unbounded

    def reach(self) -> list[set[int]]:
        return [set(range(len(self.spec.strata)))] * self.count

    def _described(self, values: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        flat = self.unconstrained(values.reshape(math.prod(values.shape[:-1]), self.count))
        every = np.broadcast_to(states, (len(flat), *states.shape))
        found = in_batches(bind("_inference.density:describe", self.data), flat, every)
        return [array.reshape(*values.shape[:-1], array.shape[-1]) for array in found]

    def row_cvs(self, values: np.ndarray, log_biomass: np.ndarray) -> np.ndarray:
        cvs = self._described(values, log_biomass)[2]
        return np.where(self.spec.is_observed(), cvs, np.inf)

    def reported_values(self, values: np.ndarray) -> np.ndarray:
        found = self._described(values, self.spec.rough_log_biomass())[0]
        fixed = np.array([parameter.fixed for parameter in self.spec.parameters], dtype=float)
        return np.where(np.isnan(fixed), found, fixed)

    def reported(self, result: Result) -> Result:
        if isinstance(result, Draws):
            return replace(
                result, value=self.reported_values(result.value), unconstrained=result.value
            )
        return self._reported_estimate(result)

    def _reported_estimate(self, own: Estimate) -> Estimate:
        """By the delta method, which changes nothing for a site whose elements are free."""
        low, high = (
            np.array([getattr(parameter.limits, end) for parameter in self.spec.parameters])
            for end in ("low", "high")
        )
        moves = _STEP * np.eye(self.count)
        values = self.reported_values(own.value + np.vstack([np.zeros(self.count), moves, -moves]))
        ahead, behind = np.split(to_unconstrained(values[1:], low, high), 2)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num((ahead - behind).T / (2 * _STEP), posinf=0, neginf=0)
        back = np.linalg.pinv(slopes)
        status = np.where(np.abs(slopes) > 1e-8, own.status, ESTIMATED).max(
            axis=1, initial=ESTIMATED
        )
        is_fixed = [parameter.fixed is not None for parameter in self.spec.parameters]
        return replace(
            own,
            value=values[0],
            low=low,
            high=high,
            status=np.where(is_fixed, FIXED, status),
            gradient=own.gradient @ back,
            covariance=slopes @ own.covariance @ slopes.T,
            jacobian=SparseRows.of(own.jacobian.dense() @ back),
            unconstrained=own,
        )


def _remade(spec: Spec, method: str, data: Data, digest: str, arrays: Any) -> ProgramProblem:
    problem = ProgramProblem.of(spec, method)
    terms = problem.program.terms
    sent = replace(terms, arrays=arrays, operations=replace(terms.operations, digest=digest))
    problem.program.require_unchanged("executor", sent)
    return replace(problem, data=replace(data, program=terms))
