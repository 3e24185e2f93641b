"""The model at given values of its parameters: simulation, and the states' Gaussian."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _options
from .._errors import FitWarning, InputError, listed, warn
from .._inference.compiled import Kernel, bind, in_batches
from .._inference.conditional import Conditional, Marginal, root_within_years
from .._inference.draws import Draws
from .._inference.estimate import Estimate
from .._inference.problem import Problem
from .._progress import waiting
from .._results.fitted import Fitted
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.spec import Spec

_APPROXIMATE_DRAWS = (4, 1000)


class RowMoments(NamedTuple):
    """Of each padded row's log mean."""

    at_mode: np.ndarray
    variance: np.ndarray
    # The log of a sum of uncertain strata is larger on average than at their mode.
    offset: np.ndarray
    arguments: np.ndarray  # (argument, row), of the row's likelihood at the mode


def require_parts(spec: Spec, purpose: str) -> None:
    """Checks drop, predict and simulate rows, which they can do only for the package's parts."""
    if spec.outline is None:
        return
    if spec.outline.direct:
        raise InputError(
            f"{purpose}: cannot handle {listed(spec.outline.direct)}, which the program adds to "
            "the density directly and which depends on biomass. The fit does count it. To run this "
            "check, observe surveys with parts.lognormal or parts.tweedie, and nothing else."
        )
    if not spec.surveys[0].likelihood:
        raise InputError(f"{purpose}: needs the survey 'biomass'. Observe it in the program.")
    if spec.outline.auxiliary:
        warn(
            f"{purpose}: takes {listed(spec.outline.auxiliary)}, which the program observes "
            "directly, as part of the prior. It is not checked, simulated or left out.",
            FitWarning,
        )


class ModelAtParameters:
    """Parameters are as inference has them (`as_inferred`), and states are (..., year, stratum)."""

    def __init__(self, problem: Problem, purpose: str) -> None:
        self.problem, self._purpose = problem, purpose

    @classmethod
    def for_check(cls, fit: Fitted, purpose: str) -> "ModelAtParameters":
        require_parts(fit.spec(purpose), purpose)
        return cls(fit.problem(purpose, GIVEN_PARAMETERS), purpose)

    def conditional(
        self, values: np.ndarray, start: np.ndarray, problem: Problem | None = None
    ) -> Conditional:
        problem = problem or self.problem
        return Marginal(problem.data)(problem.unconstrained(values), problem.padded_states(start))

    def draw_states(
        self, estimate: Estimate, count: int, random: np.random.Generator
    ) -> np.ndarray:
        deviations = self.conditional(*estimate.point()).deviations(count, random)
        return estimate.log_biomass + deviations[:, : len(estimate.log_biomass)]

    def about_mode(self, values: np.ndarray, found: Conditional) -> tuple[np.ndarray, ...]:
        """The arguments of the kernels that judge rows."""
        return self.problem.unconstrained(values), found.mode, found.root_for_rows()

    def judge_rows(
        self, kernel: str, values: np.ndarray, starts: np.ndarray, surveys: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """One of `kernels`, for each row of `values`, as arrays (row of values, ..., observation).

        `surveys` takes the place of the observed values. Where no mode is found, all is NaN.
        """
        problem, count = self.problem, len(values)
        observed = np.tile(problem.data.rows.value, (count, 1))
        observed[:, problem.positions] = problem.observed.value if surveys is None else surveys
        starts = problem.padded_states(np.broadcast_to(starts, (count, *starts.shape[-2:])))
        arrays = problem.unconstrained(values), starts, observed
        with waiting("Checking each draw"):
            if problem.data.program is None:
                is_found, *found = in_batches(self._judge_batch(kernel), *arrays)
            else:
                each = [self._judge_one(kernel, *own) for own in zip(*arrays, strict=True)]
                is_found, *found = map(np.array, zip(*each, strict=True))
        return [np.where(is_found, own[..., problem.positions].T, np.nan).T for own in found]

    def _judge_batch(self, kernel: str) -> Kernel:
        data = self.problem.data
        find = bind("_inference.marginal:conditionals", data)
        judge = bind(f"_checks.kernels:{kernel}_for_each", data)

        def both(
            unconstrained: np.ndarray, starts: np.ndarray, observed: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            is_found, modes, panels = find(unconstrained, starts, observed)
            usable = np.where(is_found[:, None, None, None, None], panels, np.eye(panels.shape[-1]))
            return is_found, *judge(observed, unconstrained, modes, root_within_years(data, usable))

        return both

    def _judge_one(
        self, kernel: str, unconstrained: np.ndarray, start: np.ndarray, observed: np.ndarray
    ) -> tuple[Any, ...]:
        """A user's program may need the dense Hessian, which is too large to batch."""
        data = self.problem.data.with_values(observed)
        found = Marginal(data)(unconstrained, start)
        if not (is_found := np.isfinite(found.objective)):
            found = replace(found, packed=np.nan * found.packed)
        judge = bind(f"_checks.kernels:{kernel}", data)
        return is_found, *judge(unconstrained, found.mode, found.root_for_rows())

    def moments(self, values: np.ndarray, found: Conditional) -> RowMoments:
        kernel = bind("_checks.kernels:row_moments", self.problem.data)
        return RowMoments(*kernel(*self.about_mode(values, found)))

    def expectations(self, values: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        """Each observation's log mean and CV, for each row of `values` and `states`."""
        arrays = self.problem.unconstrained(values), self.problem.padded_states(states)
        found = in_batches(bind("_inference.density:describe", self.problem.data), *arrays)
        return [array[:, self.problem.positions] for array in found[1:]]

    def simulate_walks(
        self, values: np.ndarray, first: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """One set of walks for each row of `values`, from log biomass `first` in the first year."""
        first = np.broadcast_to(first, (len(values), first.shape[-1]))
        arrays = random_keys(len(values), random), self.problem.unconstrained(values), first
        (walks,) = in_batches(self.problem.walk_kernel(self._purpose), *arrays)
        return walks[:, : len(self.problem.spec.years)]

    def simulate_surveys(
        self, values: np.ndarray, states: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """One value of every observation for each row of `values` and `states`."""
        arrays = self.problem.unconstrained(values), self.problem.padded_states(states)
        kernel = bind("_checks.kernels:surveys", self.problem.data)
        (surveys,) = in_batches(kernel, random_keys(len(values), random), *arrays)
        return surveys[:, self.problem.positions]


def random_keys(count: int, random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=(count, 2), dtype=np.uint32)


def posterior_draws(fit: Fitted, seed: int = 0, purpose: str = "to_arviz") -> Draws:
    """Those of NUTS, or draws from a Laplace fit's Gaussian."""
    if isinstance(fit.result, Draws):
        return fit.result
    count, random = int(np.prod(_APPROXIMATE_DRAWS)), np.random.default_rng(_options.seed(seed))

    def in_chains(*arrays: np.ndarray) -> list[np.ndarray]:
        return [array.reshape(*_APPROXIMATE_DRAWS, *array.shape[1:]) for array in arrays]

    if fit.own is not None:
        values, states = in_chains(*fit.own.draw_approximately(fit, fit.result, count, random))
        return Draws(values, states)
    problem, estimate = fit.problem(purpose, GIVEN_PARAMETERS), fit.result.as_inferred()
    values, shifts = estimate.draw_parameters(count, random)
    states = ModelAtParameters(problem, purpose).draw_states(estimate, count, random) + shifts
    values, states = in_chains(values, states)
    return problem.reported(Draws(values, states))
