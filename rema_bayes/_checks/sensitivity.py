"""How much the advice depends on the priors."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._advice.harvest import last_year_advice
from .._base import options as _options
from .._base.errors import InputError
from .._base.progress import Failure, run_all
from .._priors.density import quantiles
from .._priors.reading import parse_prior
from .._results.fitted import Fitted, fit_problem
from .._spec.parameters import Parameter
from .._spec.spec import Spec
from .._walk import problem_of
from .._walk.problem import WalkProblem
from .refits import report_failures

BASE = "as given"
# Each has the factors for a prior's median and for its width.
_CHANGES = {"halved": (0.5, 1), "doubled": (2, 1), "wider": (1, 2)}


def prior_sensitivity(
    spec: Spec,
    alternatives: Mapping[str, Spec] | None,
    method: str,
    seed: int,
    executor: Executor | None,
) -> pd.DataFrame:
    """Refit under other priors, and tabulate the last year's advice under each.

    With no `alternatives`, those of `usual_alternatives` are used.
    """
    method = _options.choice("method", method, ("nuts", "map"))
    base, seed = problem_of(spec, method, "prior_sensitivity"), _options.seed(seed)
    if alternatives is None:
        variants = list(usual_alternatives(base))
    else:
        variants = [
            (n, problem_of(s, method, "prior_sensitivity")) for n, s in alternatives.items()
        ]
    names, problems = zip((BASE, base), *variants, strict=True)
    outcomes = run_all(partial(fit_problem, seed=seed), problems, executor, "Priors")
    if isinstance(outcomes[0], Failure):
        raise InputError(
            f"prior_sensitivity: the model as given could not be fitted. {outcomes[0].reason}"
        )
    return advice_under(names, outcomes)


def advice_under(names: Sequence[str], outcomes: Sequence[Fitted | Failure]) -> pd.DataFrame:
    """Tabulate each fit's advice for the last year, and how its biomass differs from the first's.

    The first of `outcomes` must be the fit of the model as given. Failed fits are left out.
    """
    report_failures("prior_sensitivity", names, outcomes)
    parts = [
        last_year_advice(fit).assign(priors=name, ok=fit.ok)
        for name, fit in zip(names, outcomes, strict=True)
        if not isinstance(fit, Failure)
    ]
    table = pd.concat(parts, ignore_index=True)
    as_given = parts[0].set_index("area")["biomass"]
    table["change"] = table["biomass"] / table["area"].map(as_given) - 1
    return table[["priors", *table.columns.drop("priors")]]


def usual_alternatives(problem: WalkProblem) -> Iterator[tuple[str, WalkProblem]]:
    """Yield named problems in which the prior of one kind of parameter is changed.

    A kind that may be any positive number has its prior halved, doubled and widened. Any other has
    it only widened.
    """
    spec = problem.spec
    movable = [
        p for p in spec.parameters if p.fixed is None and _has_a_prior_to_move(p, problem.method)
    ]
    # The elements of a program's site change together, so all must have such a prior.
    stuck = {p.kind for p in spec.parameters if p.site_shape is not None and p not in movable}
    movable = [p for p in movable if p.kind not in stuck]
    if stuck and not movable:
        raise InputError(
            "prior_sensitivity: none of the program's priors is of a kind that can be varied "
            "automatically. Write a copy of the program with other priors, and pass "
            'alternatives={"wider": {"program": wider_program}}.'
        )
    for kind, first in {parameter.kind: parameter for parameter in movable}.items():
        is_scale = (first.limits.low, first.limits.high) == (0, math.inf)
        for name in _CHANGES if is_scale else ["wider"]:
            parameters = [
                _change_prior(p, *_CHANGES[name]) if p.kind == kind and p in movable else p
                for p in spec.parameters
            ]
            yield f"{kind} {name}", problem.replace_priors(parameters)


def _has_a_prior_to_move(parameter: Parameter, method: str) -> bool:
    """Say whether a parameter has a prior to vary. A program's must be of a named family."""
    prior = parameter.prior_under(method)
    return prior is not None and (prior.is_usable or parameter.site_shape is None)


def _change_prior(parameter: Parameter, factor: float, widening: float) -> Parameter:
    """Copy a parameter with its prior's median times `factor`, and its log's SD times `widening`.

    A parameter with an upper limit gets a uniform prior instead. One with no limits gets a normal
    prior, widened on its own scale.
    """
    prior, kind = parameter.prior_under("nuts"), parameter.limits
    assert prior is not None
    setting: dict[str, Any]
    if kind.high < math.inf:
        setting = {"beta": [1, 1]}
    elif kind.low == -math.inf:
        low, middle, high = quantiles(prior, np.array([0.158655, 0.5, 0.841345]))
        setting = {"normal": [middle, widening * (high - low) / 2]}
    elif prior.family.key == "halfnormal" and widening == 1:
        setting = {"halfnormal": prior.arguments[0] * factor}
    else:
        low, middle, high = np.log(quantiles(prior, np.array([0.158655, 0.5, 0.841345])))
        setting = {"lognormal": [middle + math.log(factor), widening * (high - low) / 2]}
    return replace(parameter, prior=parse_prior("prior", setting, kind.low, kind.high))
