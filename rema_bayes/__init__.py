"""Survey biomass, apportionment and catch advice from the REMA model, by NUTS or Laplace."""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from . import plot
    from ._admb.fault import admb_outside
    from ._admb.reading import read_admb
    from ._batch import fit_many
    from ._checks.comparison import compare
    from ._complex import Complex
    from ._examples import example
    from ._fit import Fit
    from ._model import Model
    from ._read.survey import read_survey
    from ._read.wide_writer import write_survey
    from ._saving.netcdf import load

__version__ = "0.2.0"
__all__ = [
    "Complex",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "Model",
    "admb_outside",
    "compare",
    "example",
    "fit_many",
    "load",
    "plot",
    "read_admb",
    "read_survey",
    "write_survey",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Complex": "_complex",
    "Fit": "_fit",
    "Model": "_model",
    "admb_outside": "_admb.fault",
    "compare": "_checks.comparison",
    "example": "_examples",
    "fit_many": "_batch",
    "load": "_saving.netcdf",
    "read_admb": "_admb.reading",
    "read_survey": "_read.survey",
    "write_survey": "_read.wide_writer",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "spatial"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"rema_bayes has no {name!r}. It has {', '.join(__all__)}.")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
