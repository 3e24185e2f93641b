"""The model as users hold it: immutable, checked when made, and cheap to vary."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

import pandas as pd

from .._advice.basis import parse_basis
from .._advice.cautions import odd_size
from .._advice.survey_doubts import said_on_reading
from .._base import options as _options
from .._base.errors import FitWarning, InputError, noting_warnings, warn
from .._base.files import FilePath
from .._base.from_r import is_in_r
from .._checks.cross_check import LAPLACE, against_nuts, faulty_fit, laplace_check
from .._results.fitted import FAULTY_METHOD, fit_problem, named_records, record_of
from .._results.tables import parameter_labels
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.program import LostProgram
from .._spec.settings import Settings, merge_settings, read_model_file, read_settings, with_notices
from .._spec.spec import Spec, Stock, parse_spec
from .._spec.variants import settings_as_of
from .._walk import problem_of
from ..parts._data import stock_data
from ..parts._program import rema
from .base_model import BaseModel, description_of
from .fit import Fit, as_fit
from .random_walk import RandomWalk


class Model(BaseModel):
    """A random walk on log biomass, fitted to a biomass survey and any number of indices.

    The keywords are those of the model file: `biomass`, `index`, `areas`, `process_error`,
    `reversion`, `robust`, `harvest`, `name`, `start_year`, `end_year`, `extra_cv_form` and `unit`.
    A survey is a DataFrame or file name, or a dict with that as its `data`. `program` is a NumPyro
    function of your own, made from `rema_bayes.parts`, to fit in place of the built-in one.
    """

    _KIND = RandomWalk()
    _stock: Spec

    def __init__(self, biomass: Any = None, **settings: Any) -> None:
        self._adopt(read_settings({"biomass": biomass, **settings}))
        give_notices(self._stock)

    @classmethod
    def _of_settings(cls, settings: Settings) -> Self:
        model = cls.__new__(cls)
        model._adopt(read_settings(settings))
        return model

    def _adopt(self, settings: Settings) -> None:
        self._settings, self._stock = settings, parse_spec(settings)
        parse_basis(self._stock, self._stock.rule.basis)  # so that a wrong one is refused at once

    def _with_parameters(self, purpose: str) -> Spec:
        return problem_of(self._stock, GIVEN_PARAMETERS, purpose).spec

    def _until(self, year: int, changes: Settings) -> Self:
        """For a projection, in which any surveys after `year` stay unused."""
        is_later = any((survey.table.year > year).any() for survey in self._stock.surveys)
        settings = settings_as_of(self._settings, self._stock, year) if is_later else self._settings
        return self._of_settings({**settings, **changes})

    def _doubts(self) -> list[str]:
        stock = self._stock
        return [*stock.notices, *odd_size(stock, stock.rough_log_biomass(), self._settings)]

    def _variant(self, settings: Settings) -> Self:
        model = self._of_settings(settings)
        give_notices(spec_of(model), known=self._stock.notices)
        return model

    @classmethod
    def from_toml(cls, path: FilePath) -> Self:
        """Read a model file. The paths of its tables are relative to it."""
        path = Path(path).expanduser()
        with noting_warnings() as notices:
            settings = read_model_file(path)
        try:
            settings = with_notices(read_settings(settings, path.parent), notices)
            return cls(**settings)
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None

    def replace(self, **changes: Any) -> Self:
        """A variant. Dicts of options are merged into the model's own, and None removes one.

        A survey's new `data` are read with its earlier options, such as `where` and `scale`.
        A new `where` or `columns` takes the place of the earlier one.
        """
        return self._variant(merge_settings(self._settings, changes))

    def as_of(self, year: int) -> Self:
        """The model without any data after `year`. A later `end_year` then only projects."""
        return self._variant(settings_as_of(self._settings, self._stock, year))

    def robust(self) -> Self:
        """The variant that forecasts real surveys best. What you have set is kept.

        Each survey's CVs may be too small by an estimated factor, and process errors get a firmer
        prior. It smooths more, so it lags a sudden fall a little more.
        """
        return self.replace(robust=True)

    @property
    def program(self) -> Callable[..., Any]:
        """The NumPyro function that is fitted: yours, or the built-in one."""
        if isinstance(program := self._stock.program, LostProgram):
            raise program.error("program")
        return rema if program is None else program

    def to_numpyro(self) -> Callable[[], Any]:
        """The program with its data, as a function of no arguments for NumPyro's own tools."""
        program, stock = self.program, stock_data(self._stock)

        def model() -> Any:
            return program(stock)

        return model

    def groups(self) -> pd.DataFrame:
        """Which strata each parameter applies to."""
        spec = self._with_parameters("groups")
        strata = [list(parameter.strata) for parameter in spec.parameters]
        table = pd.DataFrame({**parameter_labels(spec), "stratum": strata})
        return table.explode("stratum", ignore_index=True)

    def data(self) -> pd.DataFrame:
        """Every survey's table as it was read."""
        tables = [
            survey.table.to_frame().assign(**survey.table.counts, survey=survey.name)
            for survey in self._stock.surveys
        ]
        table = pd.concat(tables, ignore_index=True)
        return table[["survey", *table.columns.drop("survey")]]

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
        again with smaller steps and more draws when a diagnostic fails, and goes on drawing while
        another seed would move the last year's total by over 1%.
        """
        sampler = {
            "draws": draws,
            "warmup": warmup,
            "chains": chains,
            "target_accept": target_accept,
        }
        fit = fit_without_warnings(self, method, seed, sampler)
        give_notices(record_of(fit).stock, known=self._stock.notices)  # those on its program
        record_of(fit).warn_of_failures()
        if is_in_r():  # whose scripts go on to tidy_rema(), and may never print the fit
            already_said = {*record_of(fit).failures, *record_of(fit).stock.notices}
            already_said.update(*map(said_on_reading, self._stock.surveys))
            for message in (text for text in fit.cautions()["message"] if text not in already_said):
                warn(f"{self.name}: {message}", FitWarning)
        return fit

    def prior_predictive(self, draws: int = 1000, seed: int = 0) -> Any:
        """Parameters, biomass and surveys drawn from the priors, in ArviZ's groups.

        The level of biomass and q have flat priors, so are set from the data's averages.
        """
        from .._saving.arviz_data import prior_to_arviz

        problem = problem_of(self._stock, GIVEN_PARAMETERS, "prior_predictive")
        return prior_to_arviz(problem, draws, seed)

    def jackknife(self, method: str = "mle", *, executor: Executor | None = None) -> pd.DataFrame:
        """Leave out each year of the biomass survey, and compare the fitted shares with its own."""
        from .._checks.refits import jackknife_random_walk

        return jackknife_random_walk(self._stock, method, executor)

    def retrospective(
        self, peels: int = 5, method: str = "mle", *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Refit without the last 1 to `peels` years that have data, and give Mohn's rho."""
        from .._checks.refits import retrospective

        return retrospective(self._stock, peels, method, executor)

    def forecast_check(
        self,
        surveys: int = 5,
        method: str = "nuts",
        seed: int = 0,
        *,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Forecast each of the last biomass surveys from the data before its year, and score it.

        `predicted` is the median, `lower` and `upper` hold 95%, `log_score` is the log density of
        the log of what was observed, and `quantile` the chance of less. Where `ok` is false, `note`
        says why. `compare_forecasts` sets several such tables side by side.
        """
        from .._checks.forecast import forecast_check

        return forecast_check(self._stock, surveys, method, seed, executor)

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
        from .._checks.sensitivity import prior_sensitivity

        specs = None
        if alternatives is not None:
            specs = {
                name: self._spec_with(_options.section(f"alternatives.{name}", changes))
                for name, changes in _options.section("alternatives", alternatives).items()
            }
        return prior_sensitivity(self._stock, specs, method, seed, executor)

    def _spec_with(self, changes: Mapping[str, Any]) -> Spec:
        return parse_spec(read_settings(merge_settings(self._settings, changes)))

    def laplace_check(self, seed: int = 0) -> pd.DataFrame:
        """The `map` fit (called "laplace") and the `mle` fit against NUTS, with a verdict on each.

        `from_priors` is the part of a difference that the default priors make, and `cause` says
        whether they or the approximation are why a quantity disagrees.
        """
        mle, with_priors = (record_of(fit_without_warnings(self, how)) for how in ("mle", "map"))
        return laplace_check(mle, with_priors, record_of(self.fit("nuts", seed)))

    def admb_check(self, seed: int = 0) -> pd.DataFrame:
        """The faulty ADMB objective and the correct Laplace fit, each held against NUTS."""
        faulty = faulty_fit(self._stock, "map")
        fits = {FAULTY_METHOD: faulty, LAPLACE: fit_without_warnings(self, "map")}
        return against_nuts(named_records(fits), record_of(self.fit("nuts", seed)))


def spec_of(model: Model) -> Spec:
    return cast(Spec, description_of(model))


def give_notices(stock: Stock, known: Sequence[str] = ()) -> None:
    for notice in stock.notices:
        if notice not in known:
            warn(notice)


def fit_without_warnings(
    model: Model, method: str, seed: int = 0, sampler: Mapping[str, Any] | None = None
) -> Fit:
    problem = problem_of(spec_of(model), _options.method(method))
    fitted = fit_problem(problem, seed, sampler, quiet=False, is_for_advice=True)
    return as_fit(model, replace(fitted, fitted_problem=problem))


def example(name: str = "goa_thornyhead/22.2.c") -> Model:
    """A published model with its data. An unknown name lists those that there are."""
    package = Path(__file__).parents[1]
    # A wheel holds the models inside the package, and a checkout beside it.
    folder = next(filter(Path.is_dir, (package / "_models", package.parent / "models")))
    files = {
        f"{file.parent.name}/{file.stem}": file for file in sorted(folder.glob("goa_*/*.toml"))
    }
    return Model.from_toml(files[_options.choice("example", name, files)])
