"""Fitting a problem by its method, with diagnostics and without warnings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .. import _options
from .._core.problem import Problem
from .._results.diagnostics import Check, check_estimate
from .._results.tables import Result
from .laplace import fit_laplace
from .nuts import fit_nuts
from .sampling import plan_efforts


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
    if problem.method != "nuts":
        estimate = fit_laplace(problem)
        return Outcome(estimate, check_estimate(estimate, spec.parameters, problem.method), {})
    draws, checks, effort = fit_nuts(problem, efforts, seed, quiet)
    return Outcome(draws, checks, {"seed": seed, "sampler": effort._asdict()})
