"""A fit as a plain record, which is what advice, checks, figures and files are made from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FitWarning, InputError, listed, warn
from .._inference.diagnostics import Check
from .._inference.estimate import FIXED, Estimate
from .._inference.problem import Problem
from .._spec.program import LostProgram, Outline, program_name
from .._spec.spec import Spec, Stock
from .own_methods import OwnMethods
from .tables import Result

FAULTY_METHOD = "admb_outside"
METHOD_NAMES = {
    "nuts": "posterior by NUTS",
    "mle": "maximum likelihood",
    "map": "maximum a posteriori",
    "admb": "ADMB's own estimates",
    FAULTY_METHOD: "the faulty ADMB objective",
}


@dataclass(frozen=True, eq=False)
class Fitted:
    stock: Stock  # for a user's program, with the program's parameters
    settings: dict[str, Any]
    method: str
    result: Result
    checks: list[Check]
    provenance: dict[str, Any]  # seed, sampler settings, package versions
    # Of a user's program: as it was when fitted, or once saved, what it expected of each row.
    program_problem: Problem | None = None
    saved_expectations: pd.DataFrame | None = None
    own: OwnMethods | None = None  # of a model other than the random walk

    @property
    def outline(self) -> Outline | None:
        """Of the user's program, if that is what was fitted."""
        return self.stock.outline if isinstance(self.stock, Spec) else None

    @property
    def prior_method(self) -> str:
        """The method whose priors this fit has."""
        return self.method if self.method in ("map", "nuts") else "mle"

    @property
    def ok(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def failures(self) -> list[str]:
        return [check.advice for check in self.checks if not check.passed]

    @property
    def objective(self) -> float | None:
        if isinstance(self.result, Estimate) and self.method != "admb":
            return self.result.objective
        return None

    @property
    def aic(self) -> float | None:
        if self.objective is None or not isinstance(self.result, Estimate):
            return None
        count = self.outline.estimated if self.outline else int(np.sum(self.result.status != FIXED))
        return 2 * self.objective + 2 * count

    @property
    def title(self) -> str:
        title = f"{self.stock.name}: {METHOD_NAMES[self.method]}"
        if program := self.settings.get("program"):
            title += f" of the program {program_name(program)}"
        if self.aic is not None:
            return f"{title}, objective {self.objective:.2f}, AIC {self.aic:.1f}"
        if sampler := self.provenance.get("sampler"):
            return f"{title}, {sampler['chains']} chains of {sampler['draws']:,} draws"
        return title

    def warn_of_failures(self) -> None:
        for advice in self.failures:
            warn(f"{self.stock.name}: {advice}", FitWarning)

    def spec(self, purpose: str) -> Spec:
        if not isinstance(self.stock, Spec) or self.method == "admb":
            raise InputError(
                f"{purpose}: needs a fit of the random-walk model by this package. "
                "Call it on the result of Model(...).fit()."
            )
        return self.stock

    def problem(self, purpose: str, method: str) -> Problem:
        """What was fitted, ready to be run again."""
        spec = self.spec(purpose)
        if self.program_problem is not None:
            return self.program_problem.under(method)
        if spec.program is not None:
            raise LostProgram(program_name(spec.program)).error(purpose)
        return Problem.of(spec, method)


def as_fitted(stock: Stock, provenance: Mapping[str, Any]) -> Stock:
    """A model's description, with the parameters and likelihoods of its program if it has one."""
    if "program" not in provenance or not isinstance(stock, Spec):
        return stock
    return stock.with_outline(Outline.from_json(provenance["program"]))


class HoldsFitted:
    """What users hold: an object with methods, around a record that they do not see."""

    _fitted: Fitted


AnyFit = HoldsFitted | Fitted


def record_of(fit: AnyFit) -> Fitted:
    if not isinstance(fit, AnyFit):
        raise InputError(f"fit: expected a result of model.fit(), not {type(fit).__name__}.")
    return fit if isinstance(fit, Fitted) else fit._fitted


def named_records(fits: Any) -> dict[str, Fitted]:
    """Fits by distinct names: their keys, or else their models' names, with methods if need be."""
    each = fits if isinstance(fits, Iterable) and not isinstance(fits, str) else [fits]
    given = dict(fits.items() if isinstance(fits, Mapping) else enumerate(each))
    # What read_admb returns for a report stands for ADMB's own estimates.
    given = {key: getattr(fit, "estimates", None) or fit for key, fit in given.items()}
    if not given or not all(isinstance(fit, AnyFit) for fit in given.values()):
        found = listed(type(fit).__name__ for fit in given.values()) or "none"
        raise InputError(
            f"fits: expected a list or dict of results of model.fit(), but found {found}."
        )
    given = {key: record_of(fit) for key, fit in given.items()}
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in given.items()}
    names = [fit.stock.name for fit in given.values()]
    if len(set(names)) < len(names) and len({fit.method for fit in given.values()}) > 1:
        names = [f"{fit.stock.name} ({fit.method})" for fit in given.values()]
    return dict(zip(distinct(names), given.values(), strict=True))


def distinct(names: Sequence[str]) -> list[str]:
    found: list[str] = []
    for name in names:
        own, count = name, 1
        while own in found:
            own = f"{name} #{(count := count + 1)}"
        found.append(own)
    return found
