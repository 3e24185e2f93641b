"""The base class of the random walk and the spatial model, and access to what a model holds."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, Self, TypeVar

import pandas as pd

from .._base import options as _options
from .._base.errors import Caution, InputError
from .._results import display, tables
from .._results.fitted import ModelKind
from .._spec.spec import Stock

AnyStock = TypeVar("AnyStock", bound=Stock)


class BaseModel(ABC, Generic[AnyStock]):
    """A model of any kind, which holds its settings and the description that is made from them."""

    _KIND: ClassVar[ModelKind]
    _settings: dict[str, Any]
    _stock: AnyStock

    @classmethod
    @abstractmethod
    def _of_settings(cls, settings: dict[str, Any]) -> Self:
        """Make a model from settings whose tables are already read, with no warnings."""

    def _with_parameters(self, purpose: str) -> Stock:
        """Give the model's description with its parameters, running any user's program for them.

        `purpose` names the call that needs them, for an error message.
        """
        return self._stock

    @property
    def name(self) -> str:
        """What tables, figures and reports call this model.

        Returns
        -------
        str
            Its setting `name`.

        See Also
        --------
        replace
        """
        return self._stock.name

    def priors(self, method: str = "nuts") -> pd.DataFrame:
        """List each parameter's prior under a method, and whether it is a default.

        Parameters
        ----------
        method : {"nuts", "map", "mle"}, default "nuts"
            "nuts" and "map" have the same priors. "mle" leaves out the defaults, except in a
            `program` of your own.

        Returns
        -------
        DataFrame
            - `parameter`, `survey`, `group`: the parameter, as in `Fit.parameters`.
            - `prior`: its distribution in words, or "flat", or the value at which it is fixed.
            - `source`: "default", "user" or "program".

        See Also
        --------
        rema_bayes.plot.priors, rema_bayes.Model.prior_sensitivity

        Examples
        --------
        >>> import rema_bayes as rb
        >>> [rb.example().priors(method)["prior"].iloc[-1] for method in ("nuts", "mle")]
        ['halfnormal(0.5)', 'flat']
        """
        return tables.priors(self._with_parameters("priors"), _options.method(method))

    def _doubts(self) -> list[str]:
        """List the doubts about the input that the printed model shows."""
        return self._stock.notices

    def _view(self) -> display.View:
        """Gather what the printed model shows, as text or in a notebook."""
        title = f"{self.name}: {self._stock.years[0]} to {self._stock.years[-1]}"
        stock: Stock = self._stock
        priors = {}
        try:
            stock = self._with_parameters("priors")
        except InputError as error:
            doubts = [str(error)]
        else:
            doubts = self._doubts()
            priors["Priors (mle leaves out the defaults)"] = tables.priors(stock, "nuts")
        cautions = [Caution("input", doubt) for doubt in doubts]
        return display.View(title, cautions, stock.reading, stock.description() | priors)

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


AnyModel = TypeVar("AnyModel", bound=BaseModel)


def settings_of(model: BaseModel) -> dict[str, Any]:
    return model._settings


def stock_of_model(model: BaseModel[AnyStock]) -> AnyStock:
    return model._stock


def kind_of(model: BaseModel | type[BaseModel]) -> ModelKind:
    return model._KIND


def from_settings(model_class: type[AnyModel], settings: dict[str, Any]) -> AnyModel:
    """Make a model from settings whose tables are already read, with no warnings."""
    return model_class._of_settings(settings)
