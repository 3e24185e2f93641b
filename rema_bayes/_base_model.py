"""What fits, saved files, reports and the jackknife need of any kind of model."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from . import _options
from ._results import display
from ._results.tables import parameter_labels
from ._spec.spec import Stock

if TYPE_CHECKING:
    from ._results.estimate import Estimate


METHODS = ("nuts", "mle", "map")


class BaseModel(ABC):
    _KIND: ClassVar[str]  # names the class in saved files
    _TABLES: ClassVar[tuple[type, ...]]  # the classes of the tables in its settings
    _settings: dict[str, Any]
    _stock: Stock

    @classmethod
    @abstractmethod
    def _of_settings(cls, settings: dict[str, Any]) -> Self:
        """From settings whose tables are already read, with no warnings."""

    @abstractmethod
    def _observations(self) -> pd.DataFrame:
        """The fitted rows, with their values in the column `observed`."""

    @abstractmethod
    def _description(self) -> dict[str, pd.DataFrame]:
        """Tables, by title, that describe the data and the model's structure."""

    @abstractmethod
    def _approximate_draws(
        self, estimate: "Estimate", count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the parameters and of log biomass from a Laplace fit's Gaussian."""

    @property
    def name(self) -> str:
        return self._stock.name

    def priors(self, method: str = "nuts") -> pd.DataFrame:
        """Each parameter's prior under a method, and whether it is a default."""
        _options.choice("method", method, METHODS)
        rows = []
        for parameter in self._stock.parameters:
            prior = parameter.prior_under(method)
            if parameter.fixed is not None:
                rows.append((f"fixed at {parameter.fixed:g}", "user"))
            else:
                rows.append(
                    (prior.label if prior else "flat", "user" if parameter.prior else "default")
                )
        return pd.DataFrame(parameter_labels(self._stock)).join(
            pd.DataFrame(rows, columns=["prior", "source"])
        )

    def _view(self) -> display.View:
        years = self._stock.years
        tables = {**self._description(), "Priors (mle uses only the user's)": self.priors()}
        return display.View(f"{self.name}: {years[0]} to {years[-1]}", [], tables)

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()
