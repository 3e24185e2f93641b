"""Refits of a model to fewer or other data, of which some may fail."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _options
from .._errors import FitWarning, listed, warn
from .._inference.methods import Outcome, fit_problem, problem_of
from .._inference.problem import Problem
from .._results.tables import Result
from .._spec.spec import Spec
from .._tasks import Failure
from .at_parameters import require_parts


def problem_for_refits(spec: Spec, method: str, purpose: str) -> Problem:
    problem = problem_of(spec, _options.method(method), purpose)
    require_parts(problem.spec, purpose)
    return problem


def usable(outcome: Outcome) -> Result | Failure:
    """A parameter at its boundary is an optimum like any other. Other failed checks are not."""
    failed = [check for check in outcome.checks if not check.passed and check.check != "boundary"]
    return Failure(failed[0].advice) if failed else outcome.result


def refit_without(task: tuple[Problem, np.ndarray]) -> Result | Failure:
    problem, dropped = task
    return usable(fit_problem(problem.without(dropped) if dropped.any() else problem))


def report_failures(place: str, labels: Sequence[Any], results: Sequence[Any]) -> int:
    failed = {label: r for label, r in zip(labels, results, strict=True) if isinstance(r, Failure)}
    if failed:
        warn(
            f"{place}: {len(failed)} of {len(results)} refits failed and are left out: "
            f"{listed(failed, 6)}. The first because: {next(iter(failed.values())).reason}",
            FitWarning,
        )
    return len(failed)
