"""The fault of the two-survey ADMB program, reproduced so that it can be shown and detected."""

import numpy as np

from .._core.problem import Problem
from .._errors import InputError
from .._fit import Fit
from .._inference.laplace import fit_laplace
from .._model import Model
from .._results.diagnostics import Check, check_estimate
from .._results.fitted import FAULTY_METHOD

_INVALID = Check(
    "valid_for_advice",
    0.0,
    False,
    "INVALID FOR ADVICE. This reproduces a fault of the ADMB program, in which the index never "
    "moves biomass. Use model.fit() for an assessment.",
)


def admb_outside(model: Model) -> Fit:
    """The fit that the faulty ADMB program would give. It is invalid for advice.

    That program predicted the index outside its separable function, so found the states from the
    biomass survey alone.
    """
    fit = faulty_fit(model, "mle")
    fit._fitted.warn_of_failures()
    return fit


def faulty_fit(model: Model, method: str) -> Fit:
    if not isinstance(model, Model) or len(model._stock.surveys) < 2:
        raise InputError(
            "admb_outside: the fault was in how an index was fitted. Give a Model that has one."
        )
    spec = model._stock
    problem = Problem.of(spec, method)
    is_biomass = np.arange(len(problem.positions)) < len(spec.surveys[0].year)
    estimate = fit_laplace(
        problem, inner=problem.with_rows(weight=problem.observed.weight * is_biomass).data
    )
    return Fit(
        model,
        FAULTY_METHOD,
        estimate,
        [_INVALID, *check_estimate(estimate, spec.parameters, method)],
    )
