"""Fitting a problem by its method, with diagnostics and without warnings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .. import _options
from .._core.problem import Problem
from .._results.diagnostics import Check, check_estimate
from .._results.estimate import Estimate
from .._results.tables import Result
from .._spec.spec import Stock
from .laplace import fit_laplace
from .nuts import whitened_target
from .sampling import Effort, Target, plan_efforts, sample


class Outcome(NamedTuple):
    result: Result
    checks: list[Check]
    provenance: dict[str, Any]


def fit_problem(
    problem: Problem, seed: int = 0, sampler: Mapping[str, Any] | None = None, quiet: bool = True
) -> Outcome:
    spec, seed = problem.spec, _options.seed(seed)
    numbers = len(spec.years) * len(spec.strata) + len(problem.positions)
    efforts = plan_efforts(problem.method, sampler or {}, numbers)
    if problem.method == "nuts":
        return sampled(whitened_target(problem), efforts, seed, quiet)
    return optimised(fit_laplace(problem), spec, problem.method)


def optimised(estimate: Estimate, stock: Stock, method: str) -> Outcome:
    return Outcome(estimate, check_estimate(estimate, stock.parameters, method), {})


def sampled(target: Target, efforts: list[Effort], seed: int, quiet: bool) -> Outcome:
    draws, checks, effort = sample(target, efforts, seed, quiet)
    return Outcome(draws, checks, {"seed": seed, "sampler": effort._asdict()})
