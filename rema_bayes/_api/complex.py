"""Several stocks that are managed as one."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from .._advice.cautions import warn_of_idle_mortality
from .._advice.complex import complex_of
from .._advice.summary import view_of_complex
from .._base import options as _options
from .._base.errors import InputError
from .._base.files import FilePath
from .._read.catches import read_catches
from .._results.display import View, number
from .._results.fitted import distinct, given_fits, named_records, record_of
from .._spec.harvest_rule import meant_harvest_key, refuse_stray_harvest_keys, with_catches_read
from .._spec.model_file import read_model_file
from .._spec.settings import Settings, copy_nested, read_settings
from .._spec.tier_6 import CatchRule
from .fit import Fit
from .gives_advice import GivesAdvice
from .model import Model, fit_without_warnings

_HARVEST_KEYS = ("catch", "abc", "buffer")  # those that a model file can set for a whole complex


class Tier6:
    """A member of a `Complex` that has catches and no survey.

    Its OFL is the mean or the largest catch of chosen years, area by area, and its max ABC is 75%
    of that.

    Parameters
    ----------
    catch : DataFrame, str or dict
        A table with `year`, `catch` and perhaps `area`, in the unit of the complex's biomass. As
        for `harvest.catch`, it may be a file's name, or a dict of `data` and reading options.
    years : str or list
        The years whose catches count, as in `"2013-2016"`.
    statistic : {"mean", "max"}, default "mean"
        Which of their catches is the OFL.

    See Also
    --------
    Complex

    Examples
    --------
    >>> import pandas as pd
    >>> import rema_bayes as rb
    >>> catch = pd.DataFrame({"year": [2019, 2020, 2021], "catch": [80, 120, 100]})
    >>> rb.Tier6(catch, "2019-2021", "max")
    Tier 6: an OFL of 120, the largest catch of 2019 to 2021
    """

    def __init__(self, catch: Any, years: Any, statistic: str = "mean") -> None:
        self._rule = CatchRule.of(catch, years, statistic)

    def __repr__(self) -> str:
        return f"Tier 6: an OFL of {number(sum(self._rule.ofl.values()))}, {self._rule.description}"


class Complex(GivesAdvice):
    """Several stocks that are fitted apart and managed together, in the years that all cover.

    It has the same calls for advice as a `Fit`, and `load` and `compare` take it. Its fits must end
    in one year, and be all by NUTS or all by Laplace. They may be of Tier 5 or of groundfish
    Tier 4. Its ABC adds up each fit's `harvest.abc`, or else its maximum.

    Parameters
    ----------
    fits : list or dict
        The members: fits, which are taken as independent, and any `Tier6`. A dict names them.
    natural_mortality : dict, optional
        A number or distribution for each fit, by name. The default is each model's.
    areas : dict or list, optional
        Management areas, as `{name: [the members' areas, or parts of those]}`. A list only sets
        their order. The default joins areas by name, after each member's own `harvest.split`.
    buffer : float, optional
        For every member. The default is the models', which must then agree.
    name : str, default "complex"
        What tables, figures and reports call it.
    harvest : dict, optional
        The whole complex's `catch`, and an `abc` below its maximum, as in a model's `harvest`.

    See Also
    --------
    Tier6 : A member that has catches and no survey.
    fit_many : Stocks that are managed apart.

    Examples
    --------
    >>> import rema_bayes as rb
    >>> fit = rb.example().fit("mle")
    >>> both = rb.Complex({"slow": fit, "fast": fit}, {"slow": 0.03, "fast": 0.09})
    >>> round(both.harvest()["ofl"].iloc[-1] / fit.harvest(0.03)["ofl"].iloc[-1], 6).item()
    4.0
    """

    def __init__(
        self,
        fits: Sequence[Fit | Tier6] | Mapping[str, Fit | Tier6],
        natural_mortality: Mapping[str, Any] | None = None,
        *,
        areas: Mapping[str, Sequence[str]] | Sequence[str] | None = None,
        buffer: float | None = None,
        name: str = "complex",
        harvest: Mapping[str, Any] | None = None,
    ) -> None:
        harvest = _options.section("harvest", harvest, ("catch", "abc"))
        options = {"natural_mortality": natural_mortality, "areas": areas, "buffer": buffer}
        self._options = copy_nested(
            with_catches_read({**options, "name": name, "harvest": harvest})
        )
        self._members = _by_name(fits)
        self._assessment = complex_of(
            {name: record_of(fit) for name, fit in fits_in(self).items()},
            {name: m._rule for name, m in self._members.items() if isinstance(m, Tier6)},
            self._options,
        )
        warn_of_idle_mortality(self._assessment)

    @property
    def members(self) -> dict[str, Any]:
        """The members of the complex.

        Returns
        -------
        dict
            Each member's `Fit` or `Tier6`, by name.

        See Also
        --------
        Fit, Tier6
        """
        return dict(self._members)

    @property
    def ok(self) -> bool:
        """Whether every member's fit passed every diagnostic.

        Returns
        -------
        bool
            True if the method of fitting worked for all. It does not say that the models fit.

        See Also
        --------
        Fit.cautions : Every doubt about the input, the fits and the advice.
        review : Whether each model fits its data.
        """
        return all(fit.ok for fit in self._assessment.fits.values())

    def review(self, thorough: bool = False) -> pd.DataFrame:
        """Ask a reviewer's questions of each member that has a survey.

        Parameters
        ----------
        thorough : bool, default False
            Add the questions that take many refits.

        Returns
        -------
        DataFrame
            The columns of `Fit.review`, after a first column `member`. Each change and its
            `abc_change` are of that member alone.

        See Also
        --------
        Fit.review : Whether one model fits its data.
        Fit.cautions : Every doubt about the input, the fits and the advice.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> rb.Complex({"thornyhead": rb.example().fit("mle")}).review().iloc[0, :2].tolist()
        ['thornyhead', 'convergence']
        """
        return by_member(self, lambda fit: fit.review(thorough))

    def save(self, path: FilePath) -> None:
        """Write every member's data, model and results to one netCDF file, which `load` reads.

        Parameters
        ----------
        path : str or Path
            The file, usually ending in ".nc".

        See Also
        --------
        load, Fit.report

        Examples
        --------
        >>> import rema_bayes as rb
        >>> rb.Complex({"thornyhead": rb.example().fit("mle")}).save("complex.nc")
        >>> list(rb.load("complex.nc").members)
        ['thornyhead']
        """
        from .._saving.netcdf import save_complex

        members: dict[str, Any] = {**self._assessment.fits, **self._assessment.tier_6}
        save_complex({name: members[name] for name in self._members}, self._options, path)

    def _view(self) -> View:
        return view_of_complex(self._assessment)

    def _with_each_fit(self, change: Callable[[str, Any], Any]) -> "Complex":
        fits = {name: change(name, fit) for name, fit in fits_in(self).items()}
        return Complex(self._members | fits, **self._options)


def _by_name(members: Any) -> dict[str, Any]:
    """Name each member of a complex: by its key in a dict, or else by its model or as "tier 6"."""
    given = given_fits(members, Tier6)
    fits = {key: member for key, member in given.items() if not isinstance(member, Tier6)}
    if not fits:
        raise InputError("fits: has only Tier 6 members. Give a complex at least one fit.")
    if isinstance(members, Mapping):
        return {str(name): member for name, member in given.items()}
    names = dict(zip(fits, named_records(list(fits.values())), strict=True))
    return dict(
        zip(distinct([names.get(key, "tier 6") for key in given]), given.values(), strict=True)
    )


def fits_in(result: GivesAdvice) -> dict[str, Fit]:
    """Give a complex's fits by name. A lone fit is its own only member, with the name ""."""
    if isinstance(result, Complex):
        return {name: fit for name, fit in result.members.items() if isinstance(fit, Fit)}
    assert isinstance(result, Fit)
    return {"": result}


def by_member(result: GivesAdvice, table_of: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """Make a table of a fit, or stack those of a complex's fits with a first column `member`."""
    if isinstance(result, Fit):
        return table_of(result)
    tables = {name: table_of(fit) for name, fit in fits_in(result).items()}
    return pd.concat(tables, names=["member"]).reset_index(0).reset_index(drop=True)


class ComplexModel(NamedTuple):
    """A complex that was read from a model file, with its members ready to be fitted."""

    members: Mapping[str, Model | Tier6]
    options: Settings  # the keywords of `Complex`

    @classmethod
    def from_toml(cls, path: Path, changes: Mapping[str, Any]) -> Self:
        """Read a model file that has `members`, and apply `changes` to every member's model."""
        try:
            keys = "name", "end_year", "areas", "harvest", "members"
            given = read_model_file(path)
            _refuse_members_keys(given)
            refuse_stray_harvest_keys("complex", given)
            given = _options.section("complex", given, keys)
            harvest = _options.section("harvest", given.get("harvest"), _HARVEST_KEYS)
            options = {"name": given["name"], "areas": given.get("areas")}
            options |= {"buffer": harvest.pop("buffer", None), "harvest": harvest}
            changes = {key: given[key] for key in given.keys() & {"end_year"}} | dict(changes)
            members = {
                name: _read_member(name, settings, path.parent, changes)
                for name, settings in _options.section("members", given["members"]).items()
            }
            return cls(members, with_catches_read(options, path.parent))
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None

    def fit(self, method: str, seed: int) -> Complex:
        """Fit every member that has a survey, and join all the members as a complex.

        The fits give no warnings, since their failures are among the complex's cautions.
        """
        fits = {
            name: fit_without_warnings(member, method, seed)
            if isinstance(member, Model)
            else member
            for name, member in self.members.items()
        }
        return Complex(fits, **self.options)


def _refuse_members_keys(given: Mapping[str, Any]) -> None:
    """Refuse harvest settings that are given for a whole complex, but are not its to set."""
    for key in (*given, *_options.section("harvest", given.get("harvest"))):
        meant = meant_harvest_key(key)
        if meant in ("reference_years", "season", "basis"):
            raise InputError(
                f"{meant}: a complex cannot use this setting. Remove it, or give advice for each "
                "stock on its own."
            )
        if meant and meant not in _HARVEST_KEYS:
            raise InputError(
                f"{meant}: each member of a complex has its own. Set harvest.{meant} in each "
                "member's section, or in its own model file."
            )


def _read_member(name: str, given: Any, folder: Path, changes: Mapping[str, Any]) -> Model | Tier6:
    """Make one member from its section of a model file: Tier 6, another file, or a model's keys."""
    settings = _options.section(place := f"members.{name}", given)
    try:
        if "catch" in settings:
            settings = _options.section("Tier 6", settings, ("catch", "years", "statistic"))
            catch = read_catches("catch", settings["catch"], folder)
            return Tier6(catch, settings.get("years"), settings.get("statistic", "mean"))
        if "model" in settings:
            file = _options.text("model", _options.section("member", settings, ["model"])["model"])
            model = Model.from_toml(folder / Path(file.replace("\\", "/")).expanduser())
        elif "biomass" in settings:
            model = Model(**read_settings({"name": name, **settings}, folder))
        else:
            raise InputError(
                'give it model = "its_file.toml", or the keys of a model, or for Tier 6 its '
                "`catch` and `years`."
            )
        return model.replace(**changes) if changes else model
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
