"""The spatial model's public class, which reads the tables, and fits and refits the model."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, Self

import pandas as pd

from .._api.base_model import BaseModel, stock_of_model
from .._api.fit import Fit, as_fit
from .._base import options as _options
from .._base.errors import InputError, listed, warn
from .._base.progress import Failure, run_all
from .._checks.refits import jackknife_table, result_or_failure, survey_shares
from .._engine.estimate import Estimate
from .._read.columns import CHOSE_ROWS
from .._read.survey import read_table
from .._results.fitted import fit_problem, record_of
from .._results.tables import Result
from .._spec.as_read import AS_READ, AsRead
from .._spec.harvest_rule import warn_of_dropped_catch_options, with_catches_read
from .._spec.settings import copy_nested, merge_nested
from ._catchability import parse_catchability
from ._geometry import Knots
from ._kind import SpatialKind
from ._parameters import PREDICTORS
from ._problem import Optimum, SpatialProblem, fit_laplace
from ._reading import READING_KEYS, TABLES, read_tables, with_columns
from ._stock import KEYS, SpatialStock, parse_stock
from ._table_doubts import parse_covariates


class Model(BaseModel[SpatialStock]):
    """A model of single hauls in space and time, which gives a survey index and maps.

    It is a Poisson-link delta model, with one predictor for numbers and one for weight. Each has
    fields, which are random surfaces on which nearby places are alike. For an index, set `temporal`
    and `spatiotemporal` to "independent". Those two and `spatial` also take a pair, for numbers and
    weight.

    Parameters
    ----------
    hauls : DataFrame, str or dict
        A table of `year`, `lat` and `lon` in degrees (or `x` and `y` in km), and `catch_kg` and
        `area_swept_km2` (or `density` in kg/km²). Empty hauls must be there, as 0. A dict has the
        table as `data`, beside the reading options `columns`, `where`, `sheet`, `encoding` and
        `decimal`.
    grid : DataFrame, str or dict
        The surveyed region, as a table of cells with the same kind of positions, `area_km2` and
        maybe `subregion`. It takes the same options.
    covariates : list of str, optional
        Numeric columns of both tables. Each has a straight-line effect on log numbers and on log
        weight.
    catchability : list of str or dict, optional
        Columns of the hauls alone, such as vessel or day. The index is calculated for the mean of a
        number, and for the commonest class. Or say for which, as in
        `{"vessel": "Ocean", "day": 180}`.
    catches : {"gamma", "lognormal"}, default "gamma"
        The distribution of a catch that is not zero.
    temporal : {"random_walk", "independent", "constant"}, default "random_walk"
        How the overall level changes between years.
    spatial : {"on", "off"}, default "on"
        Whether there is a lasting pattern in space.
    spatiotemporal : {"random_walk", "independent", "off"}, default "random_walk"
        How the pattern changes between years.
    anisotropy : bool, default True
        Whether patches may be longer one way than another.
    zero_years : list of int, optional
        Years in which the species really was not caught. Such a year is otherwise refused.
    areas : dict, optional
        Each area's edges in longitude or `x`, as `{name: [western, eastern edge]}`. The default is
        the grid's `subregion`, or else one area.
    knots : int, default 200
        The number of places at which a field is held, from 4 to 1,500. Twice as many take up to
        eight times as long.
    mesh : {"hauls", "grid"}, optional
        What the knots are spread over. The default is "hauls" if anything is independent, and
        otherwise "grid".
    name : str, default "spatial model"
        What tables, figures and reports call it.
    start_year, end_year, harvest : optional
        As for `rema_bayes.Model`. Take an OFL from the random walk of its `index`, though: spatial
        biomass is a mean, which grows with uncertainty.
    range : dict, optional
        The distance in km at which a field's correlation is 0.14. This and each parameter below is
        estimated, and takes a `prior` or `fixed`, as in `{"fixed": {"numbers": 100}}`.
    spatial_sd : dict, optional
        The SD of the lasting pattern, on the log scale.
    spatiotemporal_sd : dict, optional
        The SD of each year's pattern, or of its yearly steps, on the log scale.
    temporal_sd : dict, optional
        The SD of the overall level's yearly steps, on the log scale.
    catch_cv : dict, optional
        The CV of a catch that is not zero.
    anisotropy_ratio, anisotropy_skew : dict, optional
        How patches are stretched and turned. Round ones have a ratio of 1 and a skew of 0.

    See Also
    --------
    index, plot_density, rema_bayes.Model
    """

    _KIND = SpatialKind()

    def __init__(self, hauls: Any, grid: Any, **settings: Any) -> None:
        self._adopt({"hauls": hauls, "grid": grid, **settings}, announce=True)

    def _adopt(self, given: dict[str, Any], announce: bool = False) -> Self:
        """Read and check the settings, and make them this model's own.

        With `announce`, each notice about the model is also given as a warning.
        """
        as_read = given.get(AS_READ, AsRead())
        notices, reading = dict(as_read.notices), dict(as_read.reading)
        given = {**given, AS_READ: None}
        settings = {
            "name": "spatial model",
            **copy_nested(_options.section("model", _options.section("model", given), KEYS)),
        }
        covariates = parse_covariates(settings.get("covariates"))
        references = parse_catchability(settings.get("catchability"))
        catchability = parse_covariates(list(references), "catchability")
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
        """Make a variant of the model, with the changes that you name and every other setting kept.

        Parameters
        ----------
        **changes
            Any keywords of `spatial.Model`. Dicts of options are merged into the model's own, and
            None removes one. A new table is read with only the options that come with it.

        Returns
        -------
        Model
            A new spatial model. This one is unchanged.

        See Also
        --------
        rema_bayes.compare
        """
        current = {**self._settings, AS_READ: self._settings[AS_READ]._replace(knots=None)}
        for key in ("temporal", "spatial", "spatiotemporal"):
            if isinstance(changes.get(key), Mapping):  # so the other predictor keeps its form
                current[key] = dict(zip(PREDICTORS, getattr(self._stock.forms, key), strict=True))
        settings = merge_nested(current, changes)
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
        """Warn if a new table lacks reading options that the old one had.

        A new table is read with only the options that come with it.
        """
        options = self._opened[key].options if key in self._opened else {}
        dropped = [name for name in READING_KEYS if options.get(name)]
        if key not in self._opened and CHOSE_ROWS in self._settings[AS_READ].reading.get(key, ""):
            dropped = ["where"]  # the only reading option of which a saved fit keeps a sign
        if dropped := [n for n in dropped if not isinstance(given, Mapping) or n not in given]:
            warn(
                f"{key}: the new table is read without the model's {listed(dropped)}. Give each "
                "again beside `data`, or None to confirm that it is not needed."
            )

    def fit(self, method: str = "mle", seed: int = 0, **sampler: Any) -> Fit:
        """Fit the model to its hauls. A failed diagnostic warns and says what to do.

        Parameters
        ----------
        method : {"mle", "map", "nuts"}, default "mle"
            "mle" is maximum likelihood. "map" adds default priors, and suits small surveys better.
            "nuts" is for a small model, of at most 600 knots times years.
        seed : int, default 0
            The seed for NUTS.
        **sampler
            For NUTS: `draws`, `warmup`, `chains` and `target_accept`, as in `rema_bayes.Model.fit`.

        Returns
        -------
        Fit
            Its biomass is in tonnes. Each method that refuses a spatial fit says so.

        See Also
        --------
        index, rema_bayes.Fit.predictive_check
        """
        fit = fit_without_warnings(self, method, seed, **sampler)
        record_of(fit).warn_of_failures()
        return fit

    def jackknife(
        self, survey: Any, method: str = "mle", *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Leave out each year's hauls, and compare the fitted shares with the survey's own.

        A model with independent years is refused, since a year that is left out has no estimate.

        Parameters
        ----------
        survey : DataFrame or str
            The design-based biomass table, with this model's areas as its strata.
        method : {"mle", "map"}, default "mle"
            How each refit is made.
        executor : concurrent.futures.Executor, optional
            Where to run the fits. It changes no result. By default they run one after another.

        Returns
        -------
        DataFrame
            A row for each area and year that was left out:

            - `area`, `year`: which share it is.
            - `survey_share`: the area's share of that year's survey, from 0 to 1.
            - `estimate`, `se`, `cv`: its share from the fit without that year, with its SE and CV.
            - `abs_diff`: the distance between the two shares. Smaller is better.
            - `cv_ratio`: `cv` over the same CV from the fit to all data.
            - `quantile`: the normal probability of `(estimate - survey_share) / se`.
            - `se_independent`: the SE if the areas were independent lognormals.

            A refit that fails gives a warning, and its year has no estimate.

        See Also
        --------
        rema_bayes.Model.jackknife, rema_bayes.plot.jackknife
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
            raise InputError(
                "survey: there is no year with both hauls and an estimate for every stratum. Check "
                "the years in both tables."
            )
        method = _options.choice("method", method, ("mle", "map"))
        problem = SpatialProblem.of(stock, method)
        whole = fit_laplace(problem)
        tasks = [(problem.without(year), whole) for year in shares]
        refits = run_all(_refit, tasks, executor, "Jackknife", threads=1)  # LAPACK uses the cores
        return jackknife_table(stock, shares, [_usable(problem, whole.estimate), *refits])


def fit_without_warnings(model: Model, method: str, seed: int, **sampler: Any) -> Fit:
    """Fit the model as `Model.fit` does, but without warning of failed diagnostics."""
    given = _options.section("fit", sampler, ("draws", "warmup", "chains", "target_accept"))
    problem = SpatialProblem.of(stock_of_model(model), _options.method(method))
    return as_fit(model, fit_problem(problem, seed, given, quiet=False))


def _refit(task: tuple[SpatialProblem, Optimum]) -> Result | Failure:
    """Refit without some hauls, starting from the fit to all of them."""
    problem, whole = task
    return _usable(problem, fit_laplace(problem, whole, quiet=True).estimate)


def _usable(problem: SpatialProblem, estimate: Estimate) -> Result | Failure:
    """Return the estimate, or a `Failure` if its diagnostics rule it out."""
    return result_or_failure(estimate, problem.checks(estimate))
