"""The spatial model as users hold it."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _options
from .._base_model import BaseModel, Definition
from .._checks.jackknife import jackknife_table, survey_shares
from .._checks.refits import usable
from .._errors import InputError, listed, warn
from .._fit import Fit
from .._inference.estimate import Estimate
from .._inference.sampling import plan_efforts
from .._read.survey import read_table
from .._results.fitted import Fitted, record_of
from .._results.own_methods import OwnMethods
from .._results.tables import Result
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.settings import copied, merged
from .._tasks import Failure, run_all
from ._checks import predictive_check, residuals
from ._collapse import checked
from ._covariates import parse_covariates
from ._doubts import doubts, with_zeros_and_doubts
from ._figures import residual_figure
from ._laplace import Optimum, biomass_deviations, fit_laplace
from ._nuts import fit_nuts
from ._parameters import PREDICTORS
from ._problem import Problem
from ._records import Grid, Hauls, Knots
from ._report import report_parts
from ._stock import KEYS, SpatialStock, parse_stock, stock_of
from ._tables import TABLES, read_tables, with_covariates

_PLACED, _NOTICES = "placed knots", "notices from reading"
_READING = "what was read"


class Model(BaseModel):
    """A Poisson-link delta-gamma model of single hauls, with fields in space and time.

    Args:
        hauls: a table of `year`, `lat` and `lon` (or `x` and `y` in km), and `catch_kg` and
            `area_swept_km2` (or `density` in kg/km²).
        grid: the surveyed region, as a table of the same positions, `area_km2` and maybe
            `subregion`.
        settings: `covariates` (columns of both tables), `temporal`, `spatiotemporal`,
            `zero_years`, `areas` (as `{name: [western, eastern edge]}`), `knots`, `mesh`,
            `name`, `start_year`, `end_year`, `harvest`, and any parameter's `prior` or `fixed`.
            For an index, set `temporal` and `spatiotemporal` to "independent".
    """

    _TABLES = (Hauls, Grid, Knots)
    _stock: SpatialStock

    def __init__(self, hauls: Any, grid: Any, **settings: Any) -> None:
        self._adopt({"hauls": hauls, "grid": grid, **settings}, announce=True)

    def _adopt(
        self, given: dict[str, Any], placed: Knots | None = None, announce: bool = False
    ) -> Self:
        notices = dict(given.get(_NOTICES, {}))
        reading = dict(given.get(_READING, {}))
        given = {**given, _NOTICES: None, _READING: None}
        settings = {
            "name": "spatial model",
            **copied(_options.section("model", _options.section("model", given), KEYS)),
        }
        covariates = parse_covariates(settings.get("covariates"))
        tables, self._opened = read_tables(settings, covariates, notices, reading)
        settings |= {**tables, "covariates": covariates}
        self._stock = parse_stock(settings, placed, list(reading.values()))
        self._settings = {**settings, _PLACED: Knots(*self._stock.knots.T), _NOTICES: notices}
        self._settings[_READING] = reading
        for notice in self._stock.notices if announce else ():
            warn(notice)
        self._stock.notices.extend(notice for own in notices.values() for notice in own)
        return self

    @classmethod
    def _of_settings(cls, settings: dict[str, Any]) -> Self:
        return cls.__new__(cls)._adopt({**settings, _PLACED: None}, settings[_PLACED])

    def replace(self, **changes: Any) -> Self:
        """A variant. Dicts of options are merged into the model's own, and None removes one."""
        own = {**self._settings, _PLACED: None}
        if isinstance(changes.get("temporal"), Mapping):  # so the other predictor keeps its form
            own["temporal"] = dict(zip(PREDICTORS, self._stock.forms.temporal, strict=True))
        settings = merged(own, changes)
        kept = [key for key in TABLES if key not in changes]
        if "covariates" in changes:
            settings["covariates"] = wanted = parse_covariates(changes["covariates"])
            for key in kept:
                settings[key] = self._opened.get(key) or with_covariates(
                    settings[key], self._stock.covariates, wanted
                )
        variant = type(self)(**settings)
        variant._opened |= {key: self._opened[key] for key in kept if key in self._opened}
        return variant

    def fit(self, method: str = "mle", seed: int = 0, **sampler: Any) -> Fit:
        """Fit by "mle" or "map", or a small model by "nuts", with the random walk's options."""
        fit = fit_without_warnings(self, method, seed, **sampler)
        record_of(fit).warn_of_failures()
        return fit

    def jackknife(
        self, survey: Any, method: str = "mle", *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Leave out each year's hauls, and compare the fitted shares with the survey's own.

        `survey` is the design-based biomass table, with this model's areas as its strata.
        """
        stock, table = self._stock, read_table(survey, {}, "survey")
        if stock.forms.needs_hauls:
            raise InputError(
                "jackknife: with independent years, a year that is left out has no estimate. Use "
                'temporal="random_walk", or the jackknife of rb.Model(spatial.index(fit)).'
            )
        if missing := [area for area in stock.areas if area not in table.strata]:
            raise InputError(
                f"survey: has no stratum {listed(missing)}, only {listed(table.strata)}. Give its "
                "strata the names of the model's areas."
            )
        shares = {y: s for y, s in survey_shares(stock, table).items() if y in stock.hauls.year}
        if not shares:
            raise InputError("survey: has no complete year in which there are hauls. Check both.")
        method = _options.choice("method", method, ("mle", "map"))
        problem = Problem.of(stock, method)
        whole = fit_laplace(problem)
        tasks = [(problem.without(year), whole, method) for year in shares]
        refits = run_all(_refit, tasks, executor, "Jackknife", threads=1)  # LAPACK has the cores
        return jackknife_table(
            stock, shares, [usable(checked(whole.estimate, stock, method)), *refits]
        )

    def _definition(self) -> Definition:
        return Definition(self._stock, self._settings, _OWN_METHODS)


def fit_without_warnings(model: Model, method: str, seed: int, **sampler: Any) -> Fit:
    stock, seed, method = model._stock, _options.seed(seed), _options.method(method)
    given = _options.section("fit", sampler, ("draws", "warmup", "chains", "target_accept"))
    efforts = plan_efforts(method, given, len(stock.hauls.year) + len(stock.years))
    problem = Problem.of(stock, method)
    if method == "nuts":
        return Fit(model, method, *fit_nuts(problem, efforts, seed))
    estimate = problem.reported(fit_laplace(problem).estimate)
    return Fit(model, method, *checked(estimate, stock, method))


def _draw_approximately(
    fit: Fitted, estimate: Estimate, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    values, shifts = estimate.draw_parameters(count, random)
    problem = Problem.of(stock_of(fit), GIVEN_PARAMETERS)
    deviations = biomass_deviations(problem, estimate.value, count, random)
    return values, estimate.log_biomass + shifts + deviations


def _refit(task: tuple[Problem, Optimum, str]) -> Result | Failure:
    problem, whole, method = task
    return usable(checked(fit_laplace(problem, whole, quiet=True).estimate, problem.spec, method))


_OWN_METHODS = OwnMethods(
    draw_approximately=_draw_approximately,
    doubts=doubts,
    finish_biomass=with_zeros_and_doubts,
    residuals=residuals,
    residual_figure=residual_figure,
    predictive_check=predictive_check,
    report_parts=report_parts,
)
