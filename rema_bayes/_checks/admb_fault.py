"""The fault of the two-survey ADMB program, reproduced so that it can be shown and detected."""

import numpy as np

from .._errors import InputError
from .._inference.diagnostics import Check, check_estimate
from .._inference.laplace import fit_laplace
from .._inference.methods import Outcome
from .._inference.problem import Problem
from .._spec.spec import Spec

_INVALID = Check(
    "valid_for_advice",
    0.0,
    False,
    "INVALID FOR ADVICE. This reproduces a fault of the ADMB program, in which the index never "
    "moves biomass. Use model.fit() for an assessment.",
)


def faulty_outcome(spec: Spec | None, method: str) -> Outcome:
    if spec is None or len(spec.surveys) < 2 or spec.program is not None:
        raise InputError(
            "admb_outside: the fault was in how the built-in model fitted an index. Give a Model "
            "that has one, and no program of your own."
        )
    problem = Problem.of(spec, method)
    is_biomass = np.arange(len(problem.positions)) < len(spec.surveys[0].year)
    inner = problem.with_rows(weight=problem.observed.weight * is_biomass)
    estimate = fit_laplace(problem, inner.data)
    return Outcome(estimate, [_INVALID, *check_estimate(estimate, spec.parameters, method)], {})
