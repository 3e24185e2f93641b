"""The model as users hold it: immutable, checked when made, and cheap to vary."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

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
from .._spec.model_file import read_model_file
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.program import LostProgram
from .._spec.settings import Settings, merge_settings, read_settings, with_notices
from .._spec.spec import Spec, Stock, parse_spec
from .._spec.variants import settings_as_of
from .._walk import problem_of
from ..parts._data import stock_data
from ..parts._program import rema
from .base_model import BaseModel, stock_of_model
from .fit import Fit, as_fit
from .random_walk import RandomWalk


class Model(BaseModel[Spec]):
    """A random walk on log biomass, fitted to a biomass survey and any number of indices.

    The keywords are the keys of the model file. Only `biomass` is needed. A misspelt key, or one
    that would do nothing, is refused. A model never changes: `replace` gives a variant. Print it to
    see how its tables were read.

    Parameters
    ----------
    biomass : DataFrame, str or dict
        The survey of absolute biomass: a table or its file's name, with a row for each stratum and
        year. Or a dict with that as its `data`, beside any survey options (see Notes).
    index : dict, optional
        Surveys of relative abundance by name, each given as `biomass` is, as in
        `{"longline": "longline.csv"}`.
    areas : dict or list, optional
        Management areas, as `{area: [its strata]}`, in the order to show them. Each stratum is in
        one. A list only sets the order. The default is an area for each stratum, in alphabetical
        order.
    process_error : dict, optional
        The SD of the yearly change in log biomass. It takes the parameter options (see Notes), and
        by default each stratum has its own. It also takes a `weight` on the random walk (default
        1), and `pooled` (default False), by which the groups borrow from one another. `prior` is
        then the prior of the value that they scatter about, and `pooled` may be a dict with the
        `prior` or `fixed` of how widely they scatter.
    reversion : bool or dict, optional
        True draws each stratum back to a usual level. It takes the parameter options, and by
        default is one for all strata. Its `level` takes a `prior` or `fixed` for the levels. The
        default is a plain random walk.
    robust : bool, default False
        Use the variant that forecasts best: see `Model.robust`.
    harvest : dict, optional
        The harvest rule. It does not change the estimates of biomass. Its keys are:

        - `natural_mortality`: M, a rate per year, or a distribution written as a prior is.
        - `buffer` (default 0.25): max ABC is `1 - buffer` times the OFL.
        - `abc` (default max ABC): a lower catch to recommend in the specifications.
        - `basis` (default "biomass"): what the areas' shares are of, as in `Fit.apportionment`.
        - `split`: areas to divide again, as in `{"East": {"North": 0.4, "South": 0.6}}`.
        - `catch`: a table of `year` and `catch`, in the unit of biomass, and perhaps `area` and the
          `ofl`, `abc` and `tac` that were set.
        - `f_ofl`, `f_abc`: F35% and F40%, for Tier 4 groundfish, in place of M and `buffer`.
        - `reference_years`: for Tier 4 crab, as in `["1980-1984", "1990-1997"]`.
        - `season`: for crab, the years from the survey to the fishery and from then to mating, as
          in `{"to_fishery": 0.25, "to_mating": 0.333}`. It may have `discards`, the share of
          biomass that is killed even when the fishery is closed.
    name : str, default "model"
        What tables, figures and reports call it. From a model file, the default is the file's name.
    start_year, end_year : int, optional
        The defaults are the first and last years in any table, NA rows included. Later years are
        projected. Estimates outside these years are left out, with a warning.
    extra_cv_form : {"quadrature", "additive", "proportional"}, default "quadrature"
        How an extra CV widens a stated one: `sqrt(cv**2 + extra**2)`; `cv + extra`, as in R rema
        1.2.0; or `cv * (1 + extra)`. With `robust`, the default is "proportional", unless the model
        already has an extra CV.
    unit : str, optional
        A label for biomass. The default is the table's, or "t". It converts nothing: only a
        survey's `scale` does. "relative" is for a stock with no scale, which has no OFL.
    program : function, optional
        A NumPyro function of your own, made from `rema_bayes.parts`, to fit in place of the
        built-in one.

    See Also
    --------
    Model.from_toml, Model.fit, Model.replace, example

    Notes
    -----
    **Survey options.** Beside its `data`, each survey takes the options of `read_survey`, and:

    - `likelihood`: "lognormal" (the default); "student_t", with fat tails; or "tweedie", which
      keeps zeros.
    - `dispersion`: "cv" (the default), or "estimated", for a Tweedie in which zeros count.
    - `zeros`: "missing" leaves them out, as does the default, with a warning. "constant" puts a
      small value in their place. "hauls" counts them by the table's numbers of hauls.
    - `zero_value`, `zero_cv` (defaults 0.0001 and 1.5): what stands in for a zero, and its CV.
    - `cv`: for a table with none, one CV for every row, or "estimated".
    - `weight` (default 1): how much each estimate counts, so 0.5 is half.
    - `extra_cv` (default none): True estimates one for the whole survey. It takes the parameter
      options.
    - `tweedie_power`, `tweedie_cv`: a Tweedie's parameters, by default shared and by stratum.
    - `covers`: for the biomass survey, rows that are the sum of several strata, as in
      `{"Both": ["Shallow", "Deep"]}`. For an index, which biomass each of its strata measures; the
      default is the stratum or area of the same name.
    - `q` (index only): its catchability, by default one for each stratum. Beside the parameter
      options it takes `breaks`, the first years of a new `q`; `covariates`, columns of its table
      that act on log `q`, which you should centre; and `slope`, their `prior` or `fixed`.
    - `summable` (index only, default False): whether its strata can be added up, as relative
      population weights can and catch rates cannot.

    **Parameter options.**

    - `by`: which strata have the same value: "stratum" for one each, "area", "shared" for one in
      all, or your own groups, as in `{"Shallow": ["West", "Central"], "Deep": ["East"]}`.
    - `fixed`: a value that is taken as known, for every group, or by name in a dict.
    - `prior`: one for every group, or by name in a dict. It is one of
      `{"lognormal": [mean of log, SD of log]}`, `{"halfnormal": scale}`, `{"normal": [mean, SD]}`,
      `{"gamma": [shape, rate]}`, `{"exponential": rate}`, `{"uniform": [low, high]}` and
      `{"beta": [a, b]}`, or a continuous NumPyro distribution. `Model.priors` shows the defaults.

    Examples
    --------
    >>> import pandas as pd
    >>> import rema_bayes as rb
    >>> trawl = pd.DataFrame({"year": [2015, 2017, 2019, 2021], "cv": [0.1, 0.12, 0.15, 0.1]})
    >>> trawl["biomass"] = [4200, 6100, 3900, 5200]
    >>> model = rb.Model(trawl, harvest={"natural_mortality": 0.1})
    >>> round(model.fit("mle").harvest()["ofl"].iloc[-1])
    507
    """

    _KIND = RandomWalk()

    def __init__(self, biomass: Any = None, **settings: Any) -> None:
        self._adopt(read_settings({"biomass": biomass, **settings}))
        give_notices(self._stock)

    @classmethod
    def _of_settings(cls, settings: Settings) -> Self:
        model = cls.__new__(cls)
        model._adopt(read_settings(settings))
        return model

    def _adopt(self, settings: Settings) -> None:
        """Check settings whose tables are read, and keep them with the model's description."""
        self._settings, self._stock = settings, parse_spec(settings)
        parse_basis(self._stock, self._stock.rule.basis)  # so that a wrong one is refused at once

    def _with_parameters(self, purpose: str) -> Spec:
        return problem_of(self._stock, GIVEN_PARAMETERS, purpose).spec

    def _until(self, year: int, changes: Settings) -> Self:
        """Make the model of a projection from `year`, in which any later surveys stay unused.

        Each of `changes` replaces a setting whole.
        """
        is_later = any((survey.table.year > year).any() for survey in self._stock.surveys)
        settings = settings_as_of(self._settings, self._stock, year) if is_later else self._settings
        return self._of_settings({**settings, **changes})

    def _doubts(self) -> list[str]:
        stock = self._stock
        on_tables = [doubt for survey in stock.surveys for doubt in said_on_reading(survey)]
        on_size = odd_size(stock, stock.rough_log_biomass(), self._settings)
        return list(dict.fromkeys([*stock.notices, *on_tables, *on_size]))

    def _variant(self, settings: Settings) -> Self:
        """Make a model from other settings, and warn only of notices that this one lacks."""
        model = self._of_settings(settings)
        give_notices(stock_of_model(model), already_given=self._stock.notices)
        return model

    @classmethod
    def from_toml(cls, path: FilePath) -> Self:
        """Read a model file.

        Parameters
        ----------
        path : str or Path
            A TOML file whose keys are the keywords of `Model`. The paths of its tables are relative
            to it.

        Returns
        -------
        Model
            It is named after the file, unless that sets a `name`.

        See Also
        --------
        Model : Every key.

        Examples
        --------
        >>> from pathlib import Path
        >>> import rema_bayes as rb
        >>> trawl = rb.example().data().query("survey == 'biomass'").drop(columns="survey")
        >>> trawl.to_csv("trawl.csv", index=False)
        >>> _ = Path("cod.toml").write_text('biomass.data = "trawl.csv"')
        >>> model = rb.Model.from_toml("cod.toml")
        >>> model.name, len(model.data())
        ('cod', 109)
        """
        path = Path(path).expanduser()
        with noting_warnings() as notices:
            settings = read_model_file(path)
        try:
            settings = with_notices(read_settings(settings, path.parent), notices)
            return cls(**settings)
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None

    def replace(self, **changes: Any) -> Self:
        """Make a variant of the model, with the changes that you name and every other setting kept.

        Parameters
        ----------
        **changes
            Any keywords of `Model`. Dicts of options are merged into the model's own, and None
            removes one. A new `areas`, `by`, `prior`, `fixed`, `covers`, `natural_mortality`,
            `basis`, `split`, `catch`, `where` or `columns` takes the place of the earlier one. A
            survey's new `data` are read with its earlier options, such as `where` and `scale`.

        Returns
        -------
        Model
            A new model. This one is unchanged.

        See Also
        --------
        as_of, robust, compare

        Examples
        --------
        >>> import rema_bayes as rb
        >>> trawl_only = rb.example().replace(index={"longline": None}, name="Trawl only")
        >>> trawl_only.name, set(trawl_only.data()["survey"])
        ('Trawl only', {'biomass'})
        """
        return self._variant(merge_settings(self._settings, changes))

    def as_of(self, year: int) -> Self:
        """Make the model as it would have been in an earlier year, without any later data.

        Parameters
        ----------
        year : int
            The last year whose data are kept.

        Returns
        -------
        Model
            A new model. It ends in that year, unless this one sets an `end_year`. A later
            `end_year` then only projects.

        See Also
        --------
        retrospective, replace

        Examples
        --------
        >>> import rema_bayes as rb
        >>> int(rb.example().as_of(2015).data()["year"].max())
        2015
        """
        return self._variant(settings_as_of(self._settings, self._stock, year))

    def robust(self) -> Self:
        """Make the variant that forecasts real surveys best. What you have set is kept.

        Each survey's CVs may be too small by an estimated factor, and process errors get a firmer
        prior. It smooths more, so it lags a sudden fall a little more.

        Returns
        -------
        Model
            A new model, the same as `replace(robust=True)`.

        See Also
        --------
        forecast_check : Test it on your own stock.
        """
        return self.replace(robust=True)

    @property
    def program(self) -> Callable[..., Any]:
        """The NumPyro function that is fitted: yours, or the built-in one.

        Returns
        -------
        function
            Its one argument is the stock's data. A saved fit does not hold a program of your own,
            so asking its model for that is an error.

        See Also
        --------
        to_numpyro, rema_bayes.parts
        """
        if isinstance(program := self._stock.program, LostProgram):
            raise program.error("program")
        return rema if program is None else program

    def to_numpyro(self) -> Callable[[], Any]:
        """Give the program with its data, for NumPyro's own tools.

        Returns
        -------
        function
            A NumPyro model that takes no arguments.

        See Also
        --------
        program
        """
        program, stock = self.program, stock_data(self._stock)

        def model() -> Any:
            return program(stock)

        return model

    def groups(self) -> pd.DataFrame:
        """List the strata that each parameter applies to.

        Returns
        -------
        DataFrame
            A row for each parameter and `stratum`. `parameter`, `survey` and `group` name the
            parameter, as in `Fit.parameters`.

        See Also
        --------
        priors, Fit.parameters

        Examples
        --------
        >>> import rema_bayes as rb
        >>> rb.example().groups().query("group == 'EGOA'")["stratum"].tolist()
        ['EGOA (0-500 m)', 'EGOA (501-700 m)', 'EGOA (701-1000 m)']
        """
        spec = self._with_parameters("groups")
        strata = [list(parameter.strata) for parameter in spec.parameters]
        table = pd.DataFrame({**parameter_labels(spec), "stratum": strata})
        return table.explode("stratum", ignore_index=True)

    def data(self) -> pd.DataFrame:
        """Give every survey's table as it was read.

        Returns
        -------
        DataFrame
            `survey` ("biomass" or an index's name), `stratum`, `year`, the estimate as `value`, in
            that survey's unit, and its `cv`. Any counts are in `hauls` and `hauls_with_catch`.

        See Also
        --------
        read_survey, write_survey

        Examples
        --------
        >>> import rema_bayes as rb
        >>> rb.example().data()["survey"].value_counts().to_dict()
        {'biomass': 109, 'longline': 90}
        """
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
        """Fit the model to its surveys. A failed diagnostic warns and says what to do.

        NUTS takes 4 chains of 1,000 draws. Unless `draws` or `target_accept` is given, it samples
        again with smaller steps and more draws when a diagnostic fails, and goes on drawing while
        another seed would move the last year's total by over 1%. The last four arguments are
        refused for any other method.

        Parameters
        ----------
        method : {"nuts", "mle", "map"}, default "nuts"
            "nuts" draws from the Bayesian posterior, with your priors and defaults for the rest.
            "mle" is maximum likelihood, as in R rema, with only the priors that you set. "map" is
            as quick as "mle", but has the priors of "nuts". Those two are called Laplace fits. With
            a `program` of your own, every prior that it samples counts in "mle" too.
        seed : int, default 0
            For NUTS. The same seed gives the same draws on the same machine and package versions.
        draws : int, optional
            The draws to keep from each chain. The default is 1,000 at first.
        warmup : int, optional
            The draws with which each chain tunes itself. The default is 200 at first.
        chains : int, optional
            The number of chains. The default is 4.
        target_accept : float, optional
            Between 0 and 1: nearer to 1 gives smaller steps. The default is 0.95 at first.

        Returns
        -------
        Fit
            Print it to see its cautions, advice and parameters.

        See Also
        --------
        Fit.cautions, Fit.review, Fit.harvest, fit_many

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> fit.ok, round(fit.biomass()["estimate"].iloc[-1])
        (True, 71591)
        """
        sampler = {
            "draws": draws,
            "warmup": warmup,
            "chains": chains,
            "target_accept": target_accept,
        }
        fit = fit_without_warnings(self, method, seed, sampler)
        # Running a user's program may have added notices.
        give_notices(record_of(fit).stock, already_given=self._stock.notices)
        record_of(fit).warn_of_failures()
        if is_in_r():  # R scripts go on to tidy_rema(), and may never print the fit
            already_said = {*record_of(fit).failures, *record_of(fit).stock.notices}
            already_said.update(*map(said_on_reading, self._stock.surveys))
            for message in (text for text in fit.cautions()["message"] if text not in already_said):
                warn(f"{self.name}: {message}", FitWarning)
        return fit

    def prior_predictive(self, draws: int = 1000, seed: int = 0) -> Any:
        """Draw parameters, biomass and surveys from the priors, to see what those allow.

        The level of biomass and q have flat priors, so are set from the data's averages.

        Parameters
        ----------
        draws : int, default 1000
            The number of stocks to simulate.
        seed : int, default 0
            Sets the random numbers, so that the result can be repeated.

        Returns
        -------
        InferenceData or DataTree
            For ArviZ. The group `prior` has the parameters, `log_biomass` and `total_biomass`,
            `prior_predictive` the simulated surveys, and `observed_data` the real ones.

        See Also
        --------
        priors, prior_sensitivity, rema_bayes.plot.predictive
        """
        from .._saving.arviz_data import prior_to_arviz

        problem = problem_of(self._stock, GIVEN_PARAMETERS, "prior_predictive")
        return prior_to_arviz(problem, draws, seed)

    def jackknife(self, method: str = "mle", *, executor: Executor | None = None) -> pd.DataFrame:
        """Leave out each year of the biomass survey, and compare the fitted shares with its own.

        It needs at least two areas, and uses the years in which every stratum was surveyed.

        Parameters
        ----------
        method : {"mle", "map", "nuts"}, default "mle"
            How each refit is made.
        executor : concurrent.futures.Executor, optional
            Where to run the fits, such as a Dask client's `get_executor()`. It changes no result.
            The default is threads on this computer.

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
        forecast_check, rema_bayes.plot.jackknife

        Examples
        --------
        >>> import rema_bayes as rb
        >>> round(float(rb.example().jackknife()["abs_diff"].mean()), 2)
        0.05
        """
        from .._checks.refits import jackknife_random_walk

        return jackknife_random_walk(self._stock, method, executor)

    def retrospective(
        self, peels: int = 5, method: str = "mle", *, executor: Executor | None = None
    ) -> pd.DataFrame:
        """Refit without the last 1 to `peels` years that have data, and give Mohn's rho.

        Parameters
        ----------
        peels : int, default 5
            The most years to remove. A year counts if any survey has data in it.
        method : {"mle", "map", "nuts"}, default "mle"
            How each refit is made.
        executor : concurrent.futures.Executor, optional
            Where to run the fits, such as a Dask client's `get_executor()`. It changes no result.
            The default is threads on this computer.

        Returns
        -------
        DataFrame
            A row for each peel and year. A refit that fails is left out, with a warning.

            - `peel`, `last_year`: the years removed (0 for the full fit), and the last that is
              kept.
            - `year`, `estimate`, `sd_log`, `lower`, `upper`: total biomass, as in `Fit.biomass`.
            - `relative_difference`: `estimate` over that of the full fit, less 1.
            - `mohns_rho`: the mean of that in the peels' last years, the same in every row. If it
              is positive, later data have revised biomass downwards.

        See Also
        --------
        as_of, rema_bayes.plot.retrospective

        Examples
        --------
        >>> import rema_bayes as rb
        >>> round(float(rb.example().retrospective(2)["mohns_rho"].iloc[0]), 2)
        0.07
        """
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

        Parameters
        ----------
        surveys : int, default 5
            How many of the biomass survey's last years to forecast. Each takes a refit.
        method : {"nuts", "mle", "map"}, default "nuts"
            How each refit is made.
        seed : int, default 0
            Sets the random numbers, so that the result can be repeated.
        executor : concurrent.futures.Executor, optional
            Where to run the fits, such as a Dask client's `get_executor()`. It changes no result.
            The default is threads on this computer.

        Returns
        -------
        DataFrame
            - `survey`, `stratum`, `year`, `observed`: the estimate that is forecast.
            - `predicted`, `lower`, `upper`: the forecast's median, and the interval that holds 95%.
            - `log_score`: the log density of the log of what was observed. Higher is better.
            - `quantile`: the forecast's chance of less than what was observed.
            - `ok`, `note`: where `ok` is false, `note` says why.

        See Also
        --------
        compare_forecasts : Sets several such tables side by side.
        rema_bayes.plot.forecast_check : The figure.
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
        """Show how the last year's advice moves with other priors.

        Parameters
        ----------
        alternatives : dict, optional
            Your own, by name, each as a dict of the arguments of `replace`. By default each kind of
            parameter has its prior halved, doubled and made wider. One that is not a scale, such as
            a Tweedie's power, is only made wider.
        method : {"nuts", "map"}, default "nuts"
            How each refit is made.
        seed : int, default 0
            Sets the random numbers, so that the result can be repeated.
        executor : concurrent.futures.Executor, optional
            Where to run the fits, such as a Dask client's `get_executor()`. It changes no result.
            The default is threads on this computer.

        Returns
        -------
        DataFrame
            A row for each alternative and area, and for the "total":

            - `priors`: the alternative's name. The first is "as given".
            - The columns of `Fit.harvest`, with no `split`.
            - `ok`: whether that fit passed its diagnostics.
            - `change`: its biomass over that of the model as given, less 1. So 0.05 is 5% more.

        See Also
        --------
        priors, rema_bayes.plot.prior_sensitivity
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
        """Describe the model that `replace` would make with these changes."""
        return parse_spec(read_settings(merge_settings(self._settings, changes)))

    def laplace_check(self, seed: int = 0) -> pd.DataFrame:
        """Test whether the quick `map` and `mle` fits agree with NUTS, with a verdict on each.

        Parameters
        ----------
        seed : int, default 0
            The seed of the NUTS fit.

        Returns
        -------
        DataFrame
            - `fit`: "laplace" for the `map` fit, which has the priors of NUTS, or "mle".
            - `quantity`: a parameter, the last year's advice, or biomass where they differ most.
            - `estimate`, `nuts`, `difference`: the two estimates, and the first less the second.
            - `difference_in_sds`: how far apart they are, in posterior SDs.
            - `sd_ratio`: this fit's SD over that of NUTS.
            - `agrees`: whether they are within 0.75 SDs (1 for the biomass that differs most), and
              their SDs within a factor of 1.5.
            - `verdict`: "passes" if all that fit's rows agree, or else "fails". It is unknown if
              NUTS failed its diagnostics.
            - `from_priors`: the part of the difference that the default priors make, which is the
              `mle` figure less the `map` figure.
            - `cause`: whether the "priors" or the "approximation" are why a quantity disagrees.

        See Also
        --------
        admb_check, rema_bayes.plot.cross_check
        """
        mle, with_priors = (record_of(fit_without_warnings(self, how)) for how in ("mle", "map"))
        return laplace_check(mle, with_priors, record_of(self.fit("nuts", seed)))

    def admb_check(self, seed: int = 0) -> pd.DataFrame:
        """Compare the faulty ADMB objective, and the correct Laplace fit, with NUTS.

        Both have the priors of NUTS. The model must have an index, and no program of your own.

        Parameters
        ----------
        seed : int, default 0
            The seed of the NUTS fit.

        Returns
        -------
        DataFrame
            The columns of `laplace_check`, without `from_priors` and `cause`. Its `fit` is
            "admb_outside" or "laplace".

        See Also
        --------
        admb_outside, laplace_check, rema_bayes.plot.cross_check
        """
        faulty = faulty_fit(self._stock, "map")
        fits = {FAULTY_METHOD: faulty, LAPLACE: fit_without_warnings(self, "map")}
        return against_nuts(named_records(fits), record_of(self.fit("nuts", seed)))


def give_notices(stock: Stock, already_given: Sequence[str] = ()) -> None:
    """Warn of each of a model's notices that is not among those already given."""
    for notice in stock.notices:
        if notice not in already_given:
            warn(notice)


def fit_without_warnings(
    model: Model, method: str, seed: int = 0, sampler: Mapping[str, Any] | None = None
) -> Fit:
    """Fit a model as `Model.fit` does, but without warning of notices or failed diagnostics.

    `sampler` holds any options of NUTS, such as `draws`.
    """
    problem = problem_of(stock_of_model(model), _options.method(method))
    fitted = fit_problem(problem, seed, sampler, quiet=False, is_for_advice=True)
    return as_fit(model, replace(fitted, fitted_problem=problem))


def example(name: str = "goa_thornyhead/22.2.c") -> Model:
    """Give a published model of Gulf of Alaska thornyhead, with its data.

    Parameters
    ----------
    name : str, default "goa_thornyhead/22.2.c"
        "goa_thornyhead/" and then "18", "22.1.a", "22.1.b", "22.2.a", "22.2.b", "22.2.c", "22.3" or
        "joined". An unknown name lists those that there are.

    Returns
    -------
    Model
        It is ready to be fitted.

    See Also
    --------
    Model, Model.from_toml

    Examples
    --------
    >>> import rema_bayes as rb
    >>> rb.example().name
    'GOA thornyhead 22.2.c'
    """
    package = Path(__file__).parents[1]
    # A wheel holds the models inside the package, and a checkout beside it.
    folder = next(filter(Path.is_dir, (package / "_models", package.parent / "models")))
    files = {
        f"{file.parent.name}/{file.stem}": file for file in sorted(folder.glob("goa_*/*.toml"))
    }
    return Model.from_toml(files[_options.choice("example", name, files)])
