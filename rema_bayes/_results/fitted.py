"""A fit as a plain record, which is what advice, checks, figures and files are made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import FitWarning, InputError, warn
from .._spec.spec import Spec, Stock
from .diagnostics import Check
from .estimate import FIXED, Estimate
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
    stock: Stock
    method: str
    result: Result
    checks: list[Check]
    provenance: dict[str, Any]  # seed, sampler settings, package versions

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
        return 2 * self.objective + 2 * int(np.sum(self.result.status != FIXED))

    @property
    def title(self) -> str:
        title = f"{self.stock.name}: {METHOD_NAMES[self.method]}"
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


class HoldsFitted:
    """What users hold: an object with methods, around a record that they do not see."""

    _fitted: Fitted


def record_of(fit: HoldsFitted) -> Fitted:
    return fit._fitted
