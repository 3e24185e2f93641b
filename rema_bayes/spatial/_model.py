"""The spatial model as users hold it."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Self, cast

import pandas as pd

from .._api.base_model import BaseModel, description_of
from .._api.fit import Fit, as_fit
from .._base import options as _options
from .._base.errors import InputError, listed, warn
from .._base.progress import Failure, run_all
from .._checks.refits import jackknife_table, survey_shares, usable
from .._engine.estimate import Estimate
from .._read.columns import CHOSE_ROWS
from .._read.survey import read_table
from .._results.fitted import fit_problem, record_of
from .._results.tables import Result
from .._spec.as_read import AS_READ, AsRead
from .._spec.harvest_rule import warn_of_dropped_catch_options, with_catches_read
from .._spec.settings import copied, merged
from ._catchability import parse_catchability
from ._geometry import Knots
from ._kind import SpatialKind
from ._parameters import PREDICTORS
from ._problem import Optimum, SpatialProblem, fit_laplace
from ._reading import READING_KEYS, TABLES, read_tables, with_columns
from ._stock import KEYS, SpatialStock, parse_stock
from ._table_doubts import parse_covariates


class Model(BaseModel):
    """A Poisson-link delta model of single hauls, with fields in space and time.

    Args:
        hauls: a table of `year`, `lat` and `lon` (or `x` and `y` in km), and `catch_kg` and
            `area_swept_km2` (or `density` in kg/km²).
        grid: the surveyed region, as a table of the same positions, `area_km2` and maybe
            `subregion`.
        settings: `covariates` (columns of both tables), `catchability` (of the hauls alone),
            `catches`, `temporal`, `spatial`, `spatiotemporal`, `anisotropy`,
            `zero_years`, `areas` (as `{name: [western, eastern edge]}`), `knots`, `mesh`,
            `name`, `start_year`, `end_year`, `harvest`, and any parameter's `prior` or `fixed`.
            For an index, set `temporal` and `spatiotemporal` to "independent".
    """

    _KIND = SpatialKind()
    _stock: SpatialStock

    def __init__(self, hauls: Any, grid: Any, **settings: Any) -> None:
        self._adopt({"hauls": hauls, "grid": grid, **settings}, announce=True)

    def _adopt(self, given: dict[str, Any], announce: bool = False) -> Self:
        as_read = given.get(AS_READ, AsRead())
        notices, reading = dict(as_read.notices), dict(as_read.reading)
        given = {**given, AS_READ: None}
        settings = {
            "name": "spatial model",
            **copied(_options.section("model", _options.section("model", given), KEYS)),
        }
        covariates = parse_covariates(settings.get("covariates"))
        catchability = parse_covariates(list(parse_catchability(settings.get("catchability"))))
        tables, self._opened = read_tables(settings, covariates, catchability, notices, reading)
        settings = with_catches_read({**settings, **tables, "covariates": covariates})
        self._stock = parse_stock(settings, as_read.knots, list(reading.values()))
        self._settings = {
            **settings,
            AS_READ: AsRead(Knots(*self._stock.knots.T), notices, reading),
        }
        for notice in self._stock.notices if announce else ():
            warn(notice)
        self._stock.notices.extend(notice for of_table in notices.values() for notice in of_table)
        return self

    @classmethod
    def _of_settings(cls, settings: dict[str, Any]) -> Self:
        return cls.__new__(cls)._adopt(settings)

    def replace(self, **changes: Any) -> Self:
        """A variant. Dicts of options are merged into the model's own, and None removes one."""
        current = {**self._settings, AS_READ: self._settings[AS_READ]._replace(knots=None)}
        for key in ("temporal", "spatial", "spatiotemporal"):
            if isinstance(changes.get(key), Mapping):  # so the other predictor keeps its form
                current[key] = dict(zip(PREDICTORS, getattr(self._stock.forms, key), strict=True))
        settings = merged(current, changes)
        warn_of_dropped_catch_options(current.get("harvest"), changes.get("harvest"))
        kept = [key for key in TABLES if key not in changes]
        for key in TABLES.keys() & changes.keys():
            self._warn_of_dropped_options(key, changes[key])
        if "covariates" in changes:
            settings["covariates"] = wanted = parse_covariates(changes["covariates"])
            for key in kept:
                settings[key] = self._opened.get(key) or with_columns(
                    settings[key], "covariates", self._stock.covariates, wanted
                )
        if "catchability" in changes and "hauls" in kept:
            held, wanted = (
                list(parse_catchability(s.get("catchability"))) for s in (current, settings)
            )
            settings["hauls"] = self._opened.get("hauls") or with_columns(
                settings["hauls"], "catchability", held, wanted
            )
        variant = type(self)(**settings)
        variant._opened |= {key: self._opened[key] for key in kept if key in self._opened}
        return variant

    def _warn_of_dropped_options(self, key: str, given: Any) -> None:
        """A new table takes only the options that come with it."""
        options = self._opened[key].options if key in self._opened else {}
        dropped = [name for name in READING_KEYS if options.get(name)]
        if key not in self._opened and CHOSE_ROWS in self._settings[AS_READ].reading.get(key, ""):
            dropped = ["where"]  # all that a saved fit tells of them
        if dropped := [n for n in dropped if not isinstance(given, Mapping) or n not in given]:
            warn(
                f"{key}: the new table is read without the model's {listed(dropped)}. Give each "
                "again beside `data`, or None to confirm that it is not needed."
            )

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
        problem = SpatialProblem.of(stock, method)
        whole = fit_laplace(problem)
        tasks = [(problem.without(year), whole) for year in shares]
        refits = run_all(_refit, tasks, executor, "Jackknife", threads=1)  # LAPACK has the cores
        return jackknife_table(stock, shares, [_usable(problem, whole.estimate), *refits])


def fit_without_warnings(model: Model, method: str, seed: int, **sampler: Any) -> Fit:
    given = _options.section("fit", sampler, ("draws", "warmup", "chains", "target_accept"))
    problem = SpatialProblem.of(cast(SpatialStock, description_of(model)), _options.method(method))
    return as_fit(model, fit_problem(problem, seed, given, quiet=False))


def _refit(task: tuple[SpatialProblem, Optimum]) -> Result | Failure:
    problem, whole = task
    return _usable(problem, fit_laplace(problem, whole, quiet=True).estimate)


def _usable(problem: SpatialProblem, estimate: Estimate) -> Result | Failure:
    return usable(estimate, problem.checks(estimate))
