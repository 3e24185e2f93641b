"""How much the advice depends on the priors."""

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _options
from .._advice.harvest import last_year_advice
from .._errors import InputError
from .._inference.methods import fit_problem, problem_of
from .._results.fitted import Fitted
from .._spec.parameters import Parameter
from .._spec.prior_quantiles import quantiles
from .._spec.prior_settings import parse_prior
from .._spec.spec import Spec
from .._tasks import Failure, run_all
from .refits import report_failures

BASE = "as given"
_CHANGES = {"halved": (0.5, 1), "doubled": (2, 1), "wider": (1, 2)}
_ONLY_WIDER = ("tweedie_power", "reversion", "q_slope")  # which have no scale to halve


def prior_sensitivity(
    spec: Spec,
    alternatives: Mapping[str, Spec] | None,
    method: str,
    seed: int,
    executor: Executor | None,
) -> pd.DataFrame:
    method = _options.choice("method", method, ("nuts", "map"))
    others = _usual_alternatives(spec) if alternatives is None else alternatives.items()
    variants = [(BASE, spec), *others]
    problems = [problem_of(own, method, "prior_sensitivity") for _, own in variants]
    outcomes = run_all(partial(fit_problem, seed=_options.seed(seed)), problems, executor, "Priors")
    if isinstance(outcomes[0], Failure):
        raise InputError(
            f"prior_sensitivity: the model as given could not be fitted. {outcomes[0].reason}"
        )
    report_failures("prior_sensitivity", [name for name, *_ in variants], outcomes)
    parts = []
    for (name, _), problem, outcome in zip(variants, problems, outcomes, strict=True):
        if not isinstance(outcome, Failure):
            fit = Fitted(problem.spec, {}, method, *outcome)
            parts.append(last_year_advice(fit).assign(priors=name, ok=fit.ok))
    base = parts[0].set_index("area")["biomass"]
    table = pd.concat(parts, ignore_index=True)
    table["change"] = table["biomass"] / table["area"].map(base) - 1
    return table[["priors", *table.columns.drop("priors")]]


def _usual_alternatives(spec: Spec) -> Iterator[tuple[str, Spec]]:
    if spec.program is not None:
        raise InputError(
            "prior_sensitivity: a program holds its own priors, so they cannot be varied for you. "
            'Write the variants, and pass alternatives={"wider": {"program": wider_program}}.'
        )
    movable = [p for p in spec.parameters if p.fixed is None and p.prior_under("nuts")]
    for kind in dict.fromkeys(parameter.kind for parameter in movable):
        changes = {"wider": _CHANGES["wider"]} if kind in _ONLY_WIDER else _CHANGES
        for name, change in changes.items():
            parameters = [
                _moved(p, *change) if p.kind == kind and p in movable else p
                for p in spec.parameters
            ]
            yield f"{kind} {name}", replace(spec, parameters=parameters)


def _moved(parameter: Parameter, factor: float, widening: float) -> Parameter:
    """With its prior's median times `factor`, and the SD of its logarithm times `widening`."""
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
