"""The spatial model as users hold it."""

from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _options
from .._base_model import BaseModel, Definition
from .._checks.jackknife import jackknife_table, survey_shares
from .._checks.refits import usable
from .._errors import InputError, listed, noting_warnings, warn
from .._fit import Fit
from .._inference.estimate import Estimate
from .._inference.methods import Outcome, optimised
from .._inference.sampling import plan_efforts
from .._read.survey import read_table
from .._results.fitted import record_of
from .._results.tables import Result
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.settings import copied, merged
from .._tasks import Failure, run_all
from ._laplace import Optimum, biomass_deviations, fit_laplace
from ._nuts import fit_nuts
from ._problem import Problem
from ._reading import Grid, Hauls, read_grid, read_hauls
from ._stock import KEYS, Knots, SpatialStock, parse_stock

_PLACED, _NOTICES = "placed knots", "notices from reading"


class Model(BaseModel):
    """A Poisson-link delta-gamma model of single hauls, with fields that walk through time.

    Args:
        hauls: a table of `year`, `lat`, `lon`, `catch_kg` and `area_swept_km2`.
        grid: the surveyed region, as a table of `lat`, `lon`, `area_km2` and maybe `subregion`.
        settings: `areas` (as `{name: [western, eastern longitude]}`), `knots`, `temporal`,
            `name`, `start_year`, `end_year`, `harvest`, and any parameter's `prior` or `fixed`.
    """

    _TABLES = (Hauls, Grid, Knots)
    _stock: SpatialStock

    def __init__(self, hauls: Any, grid: Any, **settings: Any) -> None:
        self._adopt({"hauls": hauls, "grid": grid, **settings}, announce=True)

    def _adopt(
        self, given: dict[str, Any], placed: Knots | None = None, announce: bool = False
    ) -> Self:
        notices = dict(given.get(_NOTICES, {}))
        given = {**given, _NOTICES: None}
        settings = {
            "name": "spatial model",
            **copied(_options.section("model", _options.section("model", given), KEYS)),
        }
        for key, kind, read in (("hauls", Hauls, read_hauls), ("grid", Grid, read_grid)):
            if not isinstance(settings.get(key), kind):
                with noting_warnings() as notices[key]:
                    settings[key] = read(settings.get(key))
        self._stock = parse_stock(settings, placed)
        self._settings = {**settings, _PLACED: Knots(*self._stock.knots.T), _NOTICES: notices}
        for notice in self._stock.notices if announce else ():
            warn(notice)
        self._stock.notices.extend(notice for own in notices.values() for notice in own)
        return self

    @classmethod
    def _of_settings(cls, settings: dict[str, Any]) -> Self:
        return cls.__new__(cls)._adopt({**settings, _PLACED: None}, settings[_PLACED])

    def replace(self, **changes: Any) -> Self:
        """A variant. Dicts of options are merged into the model's own, and None removes one."""
        return type(self)(**merged({**self._settings, _PLACED: None}, changes))

    def fit(self, method: str = "mle", seed: int = 0, **sampler: Any) -> Fit:
        """Fit by "mle" or "map", or a small model by "nuts", with the random walk's options."""
        stock, seed = self._stock, _options.seed(seed)
        given = _options.section("fit", sampler, ("draws", "warmup", "chains", "target_accept"))
        method = _options.method(method)
        efforts = plan_efforts(method, given, len(stock.hauls.year) + len(stock.years))
        problem = Problem.of(stock, method)
        if method == "nuts":
            outcome = fit_nuts(problem, efforts, seed)
        else:
            outcome = optimised(fit_laplace(problem).estimate, stock, method)
        fit = Fit(self, method, *outcome)
        record_of(fit).warn_of_failures()
        return fit

    def jackknife(
        self, survey: Any, method: str = "mle", *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Leave out each year's hauls, and compare the fitted shares with the survey's own.

        `survey` is the design-based biomass table, with this model's areas as its strata.
        """
        stock, table = self._stock, read_table(survey, {}, "survey")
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
            stock, shares, [usable(optimised(whole.estimate, stock, method)), *refits]
        )

    def _definition(self) -> Definition:
        return Definition(self._stock, self._settings, self._approximate_draws)

    def _approximate_draws(
        self, estimate: Estimate, count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        values, shifts = estimate.draw_parameters(count, random)
        deviations = biomass_deviations(
            Problem.of(self._stock, GIVEN_PARAMETERS), estimate.value, count, random
        )
        return values, estimate.log_biomass + shifts + deviations


def _refit(task: tuple[Problem, Optimum, str]) -> Result | Failure:
    problem, whole, method = task
    outcome: Outcome = optimised(
        fit_laplace(problem, whole, quiet=True).estimate, problem.spec, method
    )
    return usable(outcome)
