"""A fit as a plain record, which is what advice, checks, figures and files are made from."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import Caution, FitWarning, InputError, listed, warn
from .._engine.diagnostics import Check
from .._engine.draws import Draws
from .._engine.estimate import Estimate
from .._engine.problem import Problem
from .._engine.sampling import plan_attempts, sample
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.program import LostProgram, program_name
from .._spec.spec import Spec, Stock
from .._walk import problem_of
from .._walk.problem import WalkProblem
from .chain_checks import check_chains
from .tables import Result


class ReportParts(NamedTuple):
    statement: str  # of the model
    figures: Mapping[str, Callable[[], Any]]  # by caption
    tables: dict[str, pd.DataFrame]


class SpatialMethods(NamedTuple):
    """What the spatial model does in its own way, for the layers below it. Most take the fit."""

    problem: Callable[..., Problem]  # of the stock and a method
    cautions: Callable[..., Iterable[Caution]]
    finish_biomass: Callable[..., pd.DataFrame]  # the table that users get
    residuals: Callable[..., pd.DataFrame]
    residual_figure: Callable[..., Any]
    predictive_check: Callable[..., pd.DataFrame]
    review: Callable[..., dict[str, Any]]  # the `Finding` of each check that applies to it
    report_parts: Callable[..., ReportParts]


ROOT = "root"
MOST_MONTE_CARLO_ERROR = 0.01
_MOST_NUMBERS = 5e6  # to which a fit may grow unasked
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
    method: str
    result: Result
    inferred: Result  # the same, in the terms of its problem
    checks: list[Check]
    provenance: dict[str, Any]  # seed, sampler settings, package versions
    settings: dict[str, Any] = field(default_factory=dict)
    as_fitted: WalkProblem | None = None  # which a program that is edited later cannot change
    # What is already known: from a projection, or from a file in place of its program.
    saved: Mapping[str, Any] = field(default_factory=dict)
    spatial: SpatialMethods | None = None

    @cached_property
    def known(self) -> dict[str, Any]:
        """Results that come from running the program again, once they have been found."""
        return dict(self.saved)

    @property
    def prior_method(self) -> str:
        """The method whose priors this fit has."""
        return self.method if self.method in ("map", "nuts") else "mle"

    @property
    def laplace_method(self) -> str:
        """The quick method that has them."""
        return "mle" if self.prior_method == "mle" else "map"

    @property
    def ok(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def can_be_refitted(self) -> bool:
        """A file holds no code: no program, and no prior of the user's own class."""
        is_lost = isinstance(self.settings.get("program"), LostProgram)
        is_whole = all(not p.prior or p.prior.is_usable for p in self.stock.parameters)
        return self.as_fitted is not None or (is_whole and not is_lost)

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
        return None if self.objective is None else 2 * (self.objective + self.stock.estimated)

    @property
    def title(self) -> str:
        title = f"{self.stock.name}: {METHOD_NAMES[self.method]}"
        if program := self.settings.get("program"):
            title += f" of the program {program_name(program)}"
        if self.objective is not None:
            title += f", objective {self.objective:.2f}"
            return f"{title}, AIC {self.aic:.1f}" if self.method == "mle" else title
        if sampler := self.provenance.get("sampler"):
            return f"{title}, {sampler.chains} chains of {sampler.draws:,} draws"
        return title

    @property
    def convergence(self) -> str:
        """All that passing the diagnostics says."""
        if not self.checks or not self.ok:
            return ""
        return f"The {'sampler' if self.method == 'nuts' else 'search'} converged."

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

    def problem(self, purpose: str, method: str = GIVEN_PARAMETERS) -> WalkProblem:
        """What was fitted, ready to be run again."""
        if self.as_fitted is not None:
            return self.as_fitted.with_method(method)
        return problem_of(self.spec(purpose), method, purpose)

    def any_problem(self, purpose: str) -> Problem:
        if self.spatial:
            return self.spatial.problem(self.stock, GIVEN_PARAMETERS)
        return self.problem(purpose)

    def root(self, purpose: str) -> np.ndarray:
        """Of a Laplace fit's states given its parameters: (direction, year, stratum)."""
        if ROOT in self.known:
            return self.known[ROOT]
        values, states = self.inferred.point()
        return self.problem(purpose).conditional(values, states).root()[:, : len(states)]

    def directions(self, problem: WalkProblem) -> np.ndarray:
        """As `root`, or fewer that are right among the states that any one row sees."""
        if problem.data.is_local and isinstance(self.inferred, Estimate):
            return self.inferred.directions_within_years()
        return self.root("directions")

    def drawn(self, purpose: str, shape: tuple[int, int], random: np.random.Generator) -> Draws:
        """As inference has them: those of NUTS, or (chain, draw) from a Laplace fit."""
        if isinstance(estimate := self.inferred, Draws):
            return estimate
        values, shifts = estimate.draw_parameters(math.prod(shape), random)
        if (root := self.known.get(ROOT)) is None:
            shifts += self.any_problem(purpose).deviations(estimate, len(values), random)
        else:
            shifts += np.tensordot(random.standard_normal((len(values), len(root))), root, 1)
        arrays = values, estimate.log_biomass + shifts
        values, states = (array.reshape(*shape, *array.shape[1:]) for array in arrays)
        return Draws(values, states)


def draws_to_steady(draws: int, error: float) -> float:
    """Enough to bring the error a quarter below the limit, since it is itself an estimate."""
    return draws * (error / (0.75 * MOST_MONTE_CARLO_ERROR)) ** 2


def fit_problem(
    problem: Problem,
    seed: int = 0,
    sampler: Mapping[str, Any] | None = None,
    quiet: bool = True,
    is_for_advice: bool = False,
) -> Fitted:
    """By its method, with diagnostics and without warnings."""
    stock, method, seed = problem.spec, problem.method, _options.seed(seed)
    attempts = plan_attempts(method, sampler or {}, problem.numbers_per_draw())
    if method != "nuts":
        estimate = problem.reported(inferred := problem.optimum())
        return Fitted(stock, method, estimate, inferred, problem.checks(estimate), {})

    def check(draws: Draws) -> list[Check]:
        return check_chains(problem.reported(draws), stock)

    def draws_needed(draws: Draws) -> int:
        """To steady the last total. A run of zeros leaves it so vague that this can be many."""
        if not is_for_advice or len(attempts) == 1:
            return 0
        last = draws.medians.in_years(slice(len(stock.years) - 1, len(stock.years)))
        error = last.relative_errors(np.ones((1, len(stock.strata)))).item()
        if not error > MOST_MONTE_CARLO_ERROR:
            return 0
        chains, length = draws.value.shape[:2]
        most = _MOST_NUMBERS / chains / problem.numbers_per_draw()
        return int(min(draws_to_steady(length, error), most) // 100 * 100)

    draws, checks, used = sample(problem.target(seed), attempts, seed, quiet, check, draws_needed)
    provenance = {"seed": seed, "sampler": used}
    return Fitted(stock, method, problem.reported(draws), draws, checks, provenance)


class HoldsFitted:
    """What users hold: an object with methods, around a record that they do not see."""

    _fitted: Fitted


AnyFit = HoldsFitted | Fitted


def record_of(fit: AnyFit) -> Fitted:
    if not isinstance(fit, AnyFit):
        raise InputError(f"fit: expected a result of model.fit(), not {type(fit).__name__}.")
    return fit if isinstance(fit, Fitted) else fit._fitted


def named_records(fits: Any) -> dict[str, Fitted]:
    return by_distinct_names(fits, {key: record_of(fit) for key, fit in given_fits(fits).items()})


def given_fits(fits: Any, *other_kinds: type) -> dict[Any, Any]:
    """By key or position, from one fit, or a list or dict of them."""
    each = fits if isinstance(fits, Iterable) and not isinstance(fits, str) else [fits]
    given = dict(fits.items() if isinstance(fits, Mapping) else enumerate(each))
    # What read_admb returns for a report stands for ADMB's own estimates.
    given = {key: getattr(fit, "estimates", None) or fit for key, fit in given.items()}
    kinds = HoldsFitted, Fitted, *other_kinds
    if not given or not all(isinstance(fit, kinds) for fit in given.values()):
        found = listed(type(fit).__name__ for fit in given.values()) or "none"
        raise InputError(
            f"fits: expected a list or dict of results of model.fit(), but found {found}."
        )
    return given


def by_distinct_names(fits: Any, found: Mapping[Any, Any]) -> dict[str, Any]:
    """The keys of `fits` if it has any, or else the models' names, with methods if need be."""
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in found.items()}
    names = [fit.stock.name for fit in found.values()]
    if len(set(names)) < len(names) and len({fit.method for fit in found.values()}) > 1:
        names = [f"{fit.stock.name} ({fit.method})" for fit in found.values()]
    return dict(zip(distinct(names), found.values(), strict=True))


def distinct(names: Sequence[str]) -> list[str]:
    found: list[str] = []
    for name in names:
        label, count = name, 1
        while label in found:
            label = f"{name} #{(count := count + 1)}"
        found.append(label)
    return found
