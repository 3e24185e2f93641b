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
from .._engine.sampling import SamplerSettings, plan_attempts, sample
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

    There are two kinds: `_api/random_walk.py` and `spatial/_kind.py`. A third must supply each
    method that raises here. A fit gets its kind when it is handed to the user with its model. The
    refits that checks make keep this plain one, since only their tables and advice are used.
    """

    TABLES: tuple[type, ...] = ()  # the classes of the tables in its settings
    NEEDED_TO_RANK = ""  # what two fits must share, in words
    REPORTS_P_STAR = True
    CAN_LEAVE_ROWS_OUT = True  # and so can be ranked by how well each row is predicted
    # Whether a Laplace fit has one. Otherwise `Fitted.raw_draws` stands in for it.
    HAS_COVARIANCE_OF_YEARS = True

    def problem(self, fit: "Fitted", purpose: str) -> Problem:
        """Give what was fitted, ready to be run again at given parameters.

        `purpose` names the user's call, for any error.
        """
        return fit.problem(purpose)

    def finish_biomass(self, fit: "Fitted", table: pd.DataFrame, by: str) -> pd.DataFrame:
        """Turn the table of fitted biomass into the one that users get."""
        return table

    def survey_years(self, fit: "Fitted") -> set[int]:
        """List the years of the survey that sets the stock's size, even those with no catch."""
        raise NotImplementedError

    def doubts_about_input(self, fit: "Fitted") -> Iterable[str]:
        """Yield a message for each doubt about the data that the fit was given."""
        raise NotImplementedError

    def cautions(self, fit: "Fitted") -> Iterable[Caution]:
        """Yield the cautions that only this kind has, apart from its doubts about input."""
        raise NotImplementedError

    def residuals(self, fit: "Fitted", seed: int) -> pd.DataFrame:
        """Make the table that `Fit.residuals` returns."""
        raise NotImplementedError

    def residuals_by_source(self, fit: "Fitted", seed: int) -> Mapping[str, pd.Series]:
        """Give the residuals that should be standard normal, for each panel of a quantile plot."""
        raise NotImplementedError

    def residual_figure(self, fit: "Fitted", seed: int, ax: Any) -> Any:
        """Draw the figure that `plot.residuals` returns, on `ax` if that is given."""
        raise NotImplementedError

    def predictive_check(self, fit: "Fitted", draws: int, seed: int) -> pd.DataFrame:
        """Make the table of the posterior predictive check, from `draws` simulated data sets."""
        raise NotImplementedError

    def review(self, fit: "Fitted", thorough: bool) -> Any:
        """Review the fit, and return a `Review` with a finding for every question."""
        raise NotImplementedError

    def why_never_ranked(self, fit: "Fitted") -> str:
        """Say why no score can compare this fit with another, or return "" if one can."""
        raise NotImplementedError

    def differences(self, fit: "Fitted", other: "Fitted", by_aic: bool) -> list[str]:
        """List the differences that keep two fits of this kind from being ranked by one score."""
        raise NotImplementedError

    def facts(self, fit: "Fitted", strata: set[str]) -> dict[str, Any]:
        """Describe the model's structure in these strata, so that a bridge can say what changed."""
        return {}

    def changes_to_data(self, before: "Fitted", after: "Fitted") -> Iterable[str] | None:
        """Say, for a bridge, how the data changed between two fits of this kind.

        None means that this kind cannot tell, so that only the fits' tables of data are compared.
        """
        return None

    def report_parts(self, fit: "Fitted") -> ReportParts:
        """Gather the statement, tables and figures that a report shows of this kind."""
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
_MOST_NUMBERS = 5e6  # that NUTS may store when it takes more draws of its own accord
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
    """A finished fit: its model's description, its estimates or draws, and its diagnostics.

    Several methods take a `purpose`, which is the name of the user's call, for any error.
    """

    stock: Stock  # for a user's program, with the program's parameters
    method: str
    result: Result
    raw_result: Result  # before it is put in users' terms, and with any random effects
    checks: list[Check]
    provenance: dict[str, Any]  # seed, sampler settings, package versions
    settings: dict[str, Any] = field(default_factory=dict)
    # Kept, so that a later edit of a user's program cannot change this fit.
    fitted_problem: WalkProblem | None = None
    stored: StoredResults = field(default_factory=StoredResults)
    kind: ModelKind = field(default_factory=ModelKind)

    @cached_property
    def memo(self) -> Memo:
        return Memo(self.stored.expected, self.stored.derived)

    @property
    def prior_method(self) -> str:
        """The method whose priors this fit has. ADMB's methods count as "mle"."""
        return self.method if self.method in ("map", "nuts") else "mle"

    @property
    def laplace_method(self) -> str:
        """The Laplace method, "mle" or "map", that has the same priors as this fit."""
        return "mle" if self.prior_method == "mle" else "map"

    @property
    def ok(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def can_be_refitted(self) -> bool:
        """Whether the model can be run again.

        A loaded fit cannot be if it had a program, or a prior of the user's own class, since a
        saved file holds no code.
        """
        is_lost = isinstance(self.settings.get("program"), LostProgram)
        is_whole = all(not p.prior or p.prior.is_usable for p in self.stock.parameters)
        return self.fitted_problem is not None or (is_whole and not is_lost)

    @property
    def failures(self) -> list[str]:
        """The message of each diagnostic that failed, with its remedy."""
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
        """A sentence that says the fit converged, or "" if it failed or had no diagnostics."""
        if not self.checks or not self.ok:
            return ""
        return f"The {'sampler' if self.method == 'nuts' else 'search'} converged."

    def warn_of_failures(self) -> None:
        for advice in self.failures:
            warn(f"{self.stock.name}: {advice}", FitWarning)

    @property
    def surveyed_stock(self) -> Spec:
        """The random walk's description, with no check that the fit is of one.

        It is for code that only the random walk reaches. Users' calls go through `spec`.
        """
        return cast(Spec, self.stock)

    def spec(self, purpose: str) -> Spec:
        """Give the random walk's description. Refuse a spatial fit, and ADMB's own estimates."""
        if not isinstance(self.stock, Spec) or self.method == "admb":
            raise InputError(
                f"{purpose}: this needs a fit of the random-walk model by this package, which "
                "rb.Model(...).fit() gives. For a spatial model, fit a random walk to its index "
                "with rb.Model(spatial.index(fit)).fit()."
            )
        return self.stock

    def problem(self, purpose: str, method: str = GIVEN_PARAMETERS) -> WalkProblem:
        """Give the random walk that was fitted, ready to be run again by `method`."""
        if self.fitted_problem is not None:
            return self.fitted_problem.with_method(method)
        return problem_of(self.spec(purpose), method, purpose)

    def covariance_root(self, purpose: str) -> np.ndarray:
        """Give a square root of the covariance of a Laplace fit's states, given its parameters.

        Its shape is (direction, year and then effect row, stratum). The directions' outer products
        add up to the covariance.
        """
        if self.stored.root is not None:
            return self.stored.root
        values, states = self.raw_result.point()
        return self.problem(purpose).conditional(values, states).root()[:, : len(states)]

    def directions(self, problem: WalkProblem) -> np.ndarray:
        """Give `covariance_root`, or for the built-in program a smaller one, right within a year.

        That is enough there, since each survey estimate depends on the biomass of one year.
        """
        if problem.is_built_in and isinstance(self.raw_result, Estimate):
            return self.raw_result.directions_within_periods()
        return self.covariance_root("directions")

    def raw_draws(self, purpose: str, shape: tuple[int, int], random: np.random.Generator) -> Draws:
        """Give draws of the parameters and states, in the terms of `raw_result`.

        A NUTS fit gives its own. A Laplace fit gives new draws from its Gaussian, whose numbers of
        chains and draws are `shape`.
        """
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
    """Work out how many draws would bring a relative Monte Carlo `error` under its limit.

    It aims a quarter below the limit, since the error is itself an estimate.
    """
    return draws * (error / (0.75 * MOST_MONTE_CARLO_ERROR)) ** 2


def fit_problem(
    problem: Problem,
    seed: int = 0,
    sampler: Mapping[str, Any] | None = None,
    quiet: bool = True,
    is_for_advice: bool = False,
) -> Fitted:
    """Fit a problem by its method and run its diagnostics, without raising warnings.

    Parameters
    ----------
    problem
        The model and data, with the method.
    seed, sampler
        The seed and the user's settings for NUTS.
    quiet
        Whether to hide the progress bar.
    is_for_advice
        Whether NUTS may take more draws than planned, to steady the last year's total biomass.
    """
    stock, method, seed = problem.spec, problem.method, _options.seed(seed)
    attempts = plan_attempts(method, sampler or {}, problem.numbers_per_draw())
    if method != "nuts":
        estimate = problem.reported(optimum := problem.optimum())
        return Fitted(stock, method, estimate, optimum, problem.checks(estimate), {})

    def check(draws: Draws, used: SamplerSettings) -> list[Check]:
        return check_chains(problem.reported(draws), used, stock)

    def draws_needed(draws: Draws) -> int:
        """Count the draws per chain that would steady the last total, or 0 if none are wanted.

        A run of zeros in the survey leaves that total so vague that this can be many.
        """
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
    """The base of what users hold: an object with methods, around a record that they do not see."""

    _fitted: Fitted


AnyFit = HoldsFitted | Fitted


def record_of(fit: AnyFit) -> Fitted:
    """Give the record inside a user's fit, and refuse anything that is not a fit."""
    if not isinstance(fit, AnyFit):
        raise InputError(f"fit: expected a result of model.fit(), not {type(fit).__name__}.")
    return fit if isinstance(fit, Fitted) else fit._fitted


def named_records(fits: Any) -> dict[str, Fitted]:
    """Give the records of one fit, or of a list or dict of them, under distinct names."""
    return by_distinct_names(fits, {key: record_of(fit) for key, fit in given_fits(fits).items()})


def given_fits(fits: Any, *other_kinds: type) -> dict[Any, Any]:
    """Turn one fit, or a list or dict of them, into a dict by key or by position.

    Anything is refused that is neither a fit nor of one of the `other_kinds`.
    """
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
    """Name each of `fits_by_key`, which `given_fits` made from the user's `fits`.

    The names are the user's keys, if `fits` is a dict. Otherwise they are the models' names, with
    the method or a number added where two are the same.
    """
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits_by_key.items()}
    names = [fit.stock.name for fit in fits_by_key.values()]
    if len(set(names)) < len(names) and len({fit.method for fit in fits_by_key.values()}) > 1:
        names = [f"{fit.stock.name} ({fit.method})" for fit in fits_by_key.values()]
    return dict(zip(distinct(names), fits_by_key.values(), strict=True))


def distinct(names: Sequence[str]) -> list[str]:
    """Add " #2", " #3" and so on to repeated names."""
    labels: list[str] = []
    for name in names:
        label, count = name, 1
        while label in labels:
            label = f"{name} #{(count := count + 1)}"
        labels.append(label)
    return labels
