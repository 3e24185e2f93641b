"""Fitting a problem by its method, with diagnostics and without warnings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .. import _options
from .._spec.program import LostProgram
from .._spec.spec import Spec, Stock
from .diagnostics import Check, check_estimate
from .draws import Draws
from .estimate import Estimate
from .laplace import fit_laplace
from .nuts import whitened_target
from .problem import Problem
from .sampling import Effort, Target, plan_efforts, sample


class Outcome(NamedTuple):
    result: Estimate | Draws
    checks: list[Check]
    provenance: dict[str, Any]


def problem_of(spec: Spec, method: str, purpose: str = "fit") -> Problem:
    if spec.program is None:
        return Problem.of(spec, method)
    if isinstance(spec.program, LostProgram):
        raise spec.program.error(purpose)
    from .program_problem import ProgramProblem  # which the built-in program need not wait for

    return ProgramProblem.of(spec, method)


def fit_problem(
    problem: Problem, seed: int = 0, sampler: Mapping[str, Any] | None = None, quiet: bool = True
) -> Outcome:
    spec, seed = problem.spec, _options.seed(seed)
    numbers = len(spec.years) * len(spec.strata) + len(problem.positions)
    efforts = plan_efforts(problem.method, sampler or {}, numbers)
    if problem.method == "nuts":
        outcome = sampled(whitened_target(problem, seed), efforts, seed, quiet)
    else:
        outcome = optimised(problem.reported(fit_laplace(problem)), spec, problem.method)
    outcome.provenance.update({"program": spec.outline} if spec.outline else {})
    return outcome


def optimised(estimate: Estimate, stock: Stock, method: str) -> Outcome:
    return Outcome(estimate, check_estimate(estimate, stock.parameters, method), {})


def sampled(target: Target, efforts: list[Effort], seed: int, quiet: bool) -> Outcome:
    draws, checks, effort = sample(target, efforts, seed, quiet)
    return Outcome(draws, checks, {"seed": seed, "sampler": effort._asdict()})
