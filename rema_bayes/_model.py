"""The model as users hold it: immutable, checked when made, and cheap to vary."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from . import _options
from ._base_model import METHODS, BaseModel
from ._errors import InputError, noting_warnings, warn
from ._files import FilePath
from ._fit import Fit
from ._read.table import Table
from ._results.estimate import Estimate
from ._results.fitted import FAULTY_METHOD, record_of
from ._results.tables import parameter_labels
from ._spec.as_of import settings_as_of
from ._spec.settings import Settings, merge_settings, read_model_file, read_settings, with_notices
from ._spec.spec import Spec, parse_spec


class Model(BaseModel):
    """A random walk on log biomass, fitted to a biomass survey and any number of indices.

    The keywords are those of the model file: `biomass`, `index`, `areas`, `process_error`,
    `harvest`, `name`, `start_year`, `end_year`, `extra_cv_form` and `unit`. A survey is a
    DataFrame or file name, or a dict with that as its `data`.
    """

    _KIND = "random_walk"
    _TABLES = (Table,)
    _stock: Spec

    def __init__(self, biomass: Any = None, **settings: Any) -> None:
        self._adopt(read_settings({"biomass": biomass, **settings}))
        self._give_notices()

    def _adopt(self, settings: Settings) -> None:
        self._settings, self._stock = settings, parse_spec(settings)

    def _give_notices(self, known: Sequence[str] = ()) -> Self:
        for notice in self._stock.notices:
            if notice not in known:
                warn(notice)
        return self

    @classmethod
    def _of_settings(cls, settings: Settings) -> Self:
        model = cls.__new__(cls)
        model._adopt(read_settings(settings))
        return model

    @classmethod
    def from_toml(cls, path: FilePath) -> Self:
        """Read a model file. The paths of its tables are relative to it."""
        path = Path(path).expanduser()
        with noting_warnings() as notices:
            settings = read_model_file(path)
        try:
            settings = with_notices(read_settings(settings, path.parent), notices)
            return cls._of_settings(settings)._give_notices()
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None

    def replace(self, **changes: Any) -> Self:
        """A variant. Dicts of options are merged into the model's own, and None removes one."""
        return self._changed(changes)._give_notices(self._stock.notices)

    def _changed(self, changes: Mapping[str, Any]) -> Self:
        return self._of_settings(merge_settings(self._settings, changes))

    def as_of(self, year: int) -> Self:
        """The model without any data after `year`. A later `end_year` then only projects."""
        settings = settings_as_of(self._settings, self._stock, year)
        return self._of_settings(settings)._give_notices(self._stock.notices)

    def groups(self) -> pd.DataFrame:
        """Which strata each parameter applies to."""
        strata = [list(parameter.strata) for parameter in self._stock.parameters]
        table = pd.DataFrame({**parameter_labels(self._stock), "stratum": strata})
        return table.explode("stratum", ignore_index=True)

    def data(self) -> pd.DataFrame:
        """Every survey's table as it was read."""
        tables = [s.table.to_frame().assign(survey=s.name) for s in self._stock.surveys]
        return pd.concat(tables, ignore_index=True)[["survey", "stratum", "year", "value", "cv"]]

    def fit(
        self,
        method: str = "nuts",
        seed: int = 0,
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
    ) -> Fit:
        """Fit by "nuts", "mle" or "map". A failed diagnostic warns and says what to do.

        NUTS takes 4 chains of 1,000 draws. Unless `draws` or `target_accept` is given, it samples
        again with smaller steps and more draws when a diagnostic fails.
        """
        sampler = {
            "draws": draws,
            "warmup": warmup,
            "chains": chains,
            "target_accept": target_accept,
        }
        fit = self._fit(method, seed, sampler)
        fit._fitted.warn_of_failures()
        return fit

    def _fit(
        self,
        method: str,
        seed: int = 0,
        sampler: Mapping[str, Any] | None = None,
        quiet: bool = False,
    ) -> Fit:
        from ._core.problem import Problem
        from ._inference.methods import fit_problem

        problem = Problem.of(self._stock, _options.choice("method", method, METHODS))
        return Fit(self, method, *fit_problem(problem, seed, sampler, quiet))

    def prior_predictive(self, draws: int = 1000, seed: int = 0) -> Any:
        """Parameters, biomass and surveys drawn from the priors, in ArviZ's groups.

        The level of biomass and q have flat priors, so are set from the data's averages.
        """
        from ._saving.arviz_data import prior_to_arviz

        return prior_to_arviz(self._stock, draws, seed)

    def jackknife(self, method: str = "mle", *, executor: Executor | None = None) -> pd.DataFrame:
        """Leave out each year of the biomass survey, and compare the fitted shares with its own."""
        from ._checks.jackknife import jackknife_random_walk

        return jackknife_random_walk(self._stock, method, executor)

    def retrospective(
        self, peels: int = 5, method: str = "mle", *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Refit without the last 1 to `peels` years that have data, and give Mohn's rho."""
        from ._checks.retrospective import retrospective

        return retrospective(self._stock, peels, method, executor)

    def prior_sensitivity(
        self,
        alternatives: Mapping[str, Mapping[str, Any]] | None = None,
        method: str = "nuts",
        seed: int = 0,
        *,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """How the advice moves with other priors: by default each kind's halved, doubled and wider.

        `alternatives` names your own, each as the arguments of `replace`.
        """
        from ._checks.sensitivity import prior_sensitivity

        return prior_sensitivity(self, alternatives, method, seed, executor)

    def laplace_check(self, seed: int = 0) -> pd.DataFrame:
        """The `map` fit (called "laplace") and the `mle` fit against NUTS, with a verdict on each.

        `from_priors` is the part of a difference that the default priors make, and `cause` says
        whether they or the approximation are why a quantity disagrees.
        """
        from ._checks.cross_check import laplace_check

        fits = self._fit("mle"), self._fit("map"), self.fit("nuts", seed)
        return laplace_check(*map(record_of, fits))

    def admb_check(self, seed: int = 0) -> pd.DataFrame:
        """The faulty ADMB objective and the correct Laplace fit, each held against NUTS."""
        from ._admb.fault import faulty_fit
        from ._checks.cross_check import LAPLACE, against_nuts

        fits = {FAULTY_METHOD: faulty_fit(self, "map"), LAPLACE: self._fit("map")}
        records = {name: record_of(fit) for name, fit in fits.items()}
        return against_nuts(records, record_of(self.fit("nuts", seed)))

    def _observations(self) -> pd.DataFrame:
        return self._stock.observations()

    def _description(self) -> dict[str, pd.DataFrame]:
        surveys = [
            {
                "survey": survey.name,
                "strata": len(survey.covers),
                "estimates": len(survey.year),
                "years": f"{survey.year.min()} to {survey.year.max()}",
                "likelihood": survey.likelihood,
                "weight": f"{survey.weight:g}",
            }
            for survey in self._stock.surveys
        ]
        areas = [
            {"area": area, "strata": ", ".join(own)} for area, own in self._stock.areas.items()
        ]
        return {"Surveys": pd.DataFrame(surveys), "Areas": pd.DataFrame(areas)}

    def _approximate_draws(
        self, estimate: Estimate, count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        from ._checks.given import Given

        values, shifts = estimate.draw_parameters(count, random)
        return values, Given(self._stock).draw_states(estimate, count, random) + shifts
