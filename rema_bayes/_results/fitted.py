"""A fit as a plain record, which is what advice, checks, figures and files are made from."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import Caution, FitWarning, InputError, listed, warn
from .._engine.diagnostics import Check
from .._engine.draws import Draws
from .._engine.estimate import Estimate, Intervals
from .._engine.problem import Problem
from .._engine.sampling import plan_attempts, sample
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.program import LostProgram, program_name
from .._spec.spec import Spec, Stock
from .._walk import problem_of
from .._walk.problem import WalkProblem
from .chain_checks import check_chains
from .stored import Expected, StoredResults
from .tables import Result

Captioned = tuple[str, Callable[[], Any]]  # a caption, and the function that draws its figure


class ReportParts(NamedTuple):
    """What a report shows of one kind of model, around the biomass that every kind has."""

    statement: str  # of the model
    tables: Mapping[str, pd.DataFrame]  # by caption
    figures_before_biomass: Sequence[Captioned] = ()
    figures_after_biomass: Sequence[Captioned] = ()


class ModelKind:
    """All that one kind of model does in its own way, for the layers below it.

    There are two: `_api/random_walk.py` and `spatial/_kind.py`. A fit gets its kind with its model.
    The refits that checks make have this plain one, and give only tables and advice.
    """

    TABLES: tuple[type, ...] = ()  # the classes of the tables in its settings
    NEEDED_TO_RANK = ""  # what two fits must share, in words
    REPORTS_P_STAR = True
    CAN_LEAVE_ROWS_OUT = True  # and so can be ranked by how well each row is predicted
    HAS_COVARIANCE_OF_YEARS = True  # in a Laplace fit. Otherwise `Fitted.drawn` stands in for it

    def problem(self, fit: "Fitted", purpose: str) -> Problem:
        """What was fitted, ready to be run again at given parameters."""
        return fit.problem(purpose)

    def finish_biomass(self, fit: "Fitted", table: pd.DataFrame, by: str) -> pd.DataFrame:
        """Turn the table of fitted biomass into the one that users get."""
        return table

    def survey_years(self, fit: "Fitted") -> set[int]:
        """The years of the survey that sets the stock's size, even if it caught nothing."""
        raise NotImplementedError

    def doubts_about_input(self, fit: "Fitted") -> Iterable[str]:
        raise NotImplementedError

    def cautions(self, fit: "Fitted") -> Iterable[Caution]:
        """Any beyond those on its input, and those that every kind has."""
        raise NotImplementedError

    def residuals(self, fit: "Fitted", seed: int) -> pd.DataFrame:
        raise NotImplementedError

    def residuals_by_source(self, fit: "Fitted", seed: int) -> Mapping[str, pd.Series]:
        """The residuals that should be standard normal, for each panel of a quantile plot."""
        raise NotImplementedError

    def residual_figure(self, fit: "Fitted", seed: int, ax: Any) -> Any:
        raise NotImplementedError

    def predictive_check(self, fit: "Fitted", draws: int, seed: int) -> pd.DataFrame:
        raise NotImplementedError

    def review(self, fit: "Fitted", thorough: bool) -> Any:
        """Its `Review`, with a finding for every question."""
        raise NotImplementedError

    def why_never_ranked(self, fit: "Fitted") -> str:
        """Why no score can compare this fit with another, or nothing if one can."""
        raise NotImplementedError

    def differences(self, fit: "Fitted", other: "Fitted", by_aic: bool) -> list[str]:
        """All that keeps the scores of two fits of this kind from being on one scale."""
        raise NotImplementedError

    def facts(self, fit: "Fitted", strata: set[str]) -> dict[str, Any]:
        """Its structure in these strata, beyond its parameters, as a bridge names it."""
        return {}

    def changes_to_data(self, before: "Fitted", after: "Fitted") -> Iterable[str] | None:
        """In a bridge's words, for two fits of this kind. None if it has no more than the years."""
        return None

    def report_parts(self, fit: "Fitted") -> ReportParts:
        raise NotImplementedError


@dataclass
class Memo:
    """What has been computed from one fit, so that it is computed once."""

    expected: Expected | None
    derived: np.ndarray | Intervals | None
    mle: "Fitted | None" = None  # of the same model
    reviews: dict[bool, Any] = field(default_factory=dict)  # by whether it is thorough
    predictive_findings: dict[int, Any] = field(default_factory=dict)  # of hauls, by seed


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
    raw_result: Result  # before it is put in users' terms, and with any random effects
    checks: list[Check]
    provenance: dict[str, Any]  # seed, sampler settings, package versions
    settings: dict[str, Any] = field(default_factory=dict)
    fitted_problem: WalkProblem | None = None  # which a later edit of its program cannot change
    stored: StoredResults = field(default_factory=StoredResults)
    kind: ModelKind = field(default_factory=ModelKind)

    @cached_property
    def memo(self) -> Memo:
        return Memo(self.stored.expected, self.stored.derived)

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
        return self.fitted_problem is not None or (is_whole and not is_lost)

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

    @property
    def surveyed_stock(self) -> Spec:
        """For code that only the random walk reaches. Users' calls go through `spec`."""
        return cast(Spec, self.stock)

    def spec(self, purpose: str) -> Spec:
        """Its description, or a refusal of `purpose` unless this package fitted a random walk."""
        if not isinstance(self.stock, Spec) or self.method == "admb":
            raise InputError(
                f"{purpose}: this needs a fit of the random-walk model by this package, which "
                "rb.Model(...).fit() gives. For a spatial model, fit a random walk to its index "
                "with rb.Model(spatial.index(fit)).fit()."
            )
        return self.stock

    def problem(self, purpose: str, method: str = GIVEN_PARAMETERS) -> WalkProblem:
        """What was fitted, ready to be run again."""
        if self.fitted_problem is not None:
            return self.fitted_problem.with_method(method)
        return problem_of(self.spec(purpose), method, purpose)

    def root(self, purpose: str) -> np.ndarray:
        """Of a Laplace fit's states given its parameters: (direction, year, stratum)."""
        if self.stored.root is not None:
            return self.stored.root
        values, states = self.raw_result.point()
        return self.problem(purpose).conditional(values, states).root()[:, : len(states)]

    def directions(self, problem: WalkProblem) -> np.ndarray:
        """As `root`, or fewer that are right among the states that any one row sees."""
        if problem.is_built_in and isinstance(self.raw_result, Estimate):
            return self.raw_result.directions_within_periods()
        return self.root("directions")

    def drawn(self, purpose: str, shape: tuple[int, int], random: np.random.Generator) -> Draws:
        """As inference has them: those of NUTS, or (chain, draw) from a Laplace fit."""
        if isinstance(estimate := self.raw_result, Draws):
            return estimate
        values, shifts = estimate.draw_parameters(math.prod(shape), random)
        if (root := self.stored.root) is None:
            shifts += self.kind.problem(self, purpose).deviations(estimate, len(values), random)
        else:
            shifts += np.tensordot(random.standard_normal((len(values), len(root))), root, 1)
        arrays = values, estimate.states + shifts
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
        estimate = problem.reported(optimum := problem.optimum())
        return Fitted(stock, method, estimate, optimum, problem.checks(estimate), {})

    def check(draws: Draws) -> list[Check]:
        return check_chains(problem.reported(draws), stock)

    def draws_needed(draws: Draws) -> int:
        """To steady the last total. A run of zeros leaves it so vague that this can be many."""
        if not is_for_advice or len(attempts) == 1:
            return 0
        last = draws.medians.in_periods(slice(len(stock.years) - 1, len(stock.years)))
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
        type_names = listed(type(fit).__name__ for fit in given.values()) or "none"
        raise InputError(
            f"fits: expected a list or dict of results of model.fit(), but found {type_names}."
        )
    return given


def by_distinct_names(fits: Any, fits_by_key: Mapping[Any, Any]) -> dict[str, Any]:
    """The keys of `fits` if it has any, or else the models' names, with methods if need be."""
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits_by_key.items()}
    names = [fit.stock.name for fit in fits_by_key.values()]
    if len(set(names)) < len(names) and len({fit.method for fit in fits_by_key.values()}) > 1:
        names = [f"{fit.stock.name} ({fit.method})" for fit in fits_by_key.values()]
    return dict(zip(distinct(names), fits_by_key.values(), strict=True))


def distinct(names: Sequence[str]) -> list[str]:
    labels: list[str] = []
    for name in names:
        label, count = name, 1
        while label in labels:
            label = f"{name} #{(count := count + 1)}"
        labels.append(label)
    return labels
