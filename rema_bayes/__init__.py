"""Survey biomass, apportionment and catch advice from the REMA model, by NUTS or Laplace."""

import importlib
import sys
import warnings
from typing import TYPE_CHECKING, Any

from ._errors import FitWarning, InputError, InputWarning
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import parts, plot
    from ._admb_fault import admb_outside
    from ._batch import fit_many
    from ._checks.forecast_ranking import compare_forecasts
    from ._compare import compare
    from ._complex import Complex
    from ._examples import example
    from ._fit import Fit
    from ._load import load
    from ._model import Model
    from ._read.survey import read_survey
    from ._read_admb import read_admb
    from ._write_survey import write_survey

# NumPyro imports this, and in a notebook it warns of widgets that are never used here.
if "ipykernel" in sys.modules:
    with warnings.catch_warnings(action="ignore"):
        import tqdm.auto  # noqa: F401

__all__ = [
    "Complex",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "Model",
    "admb_outside",
    "compare",
    "compare_forecasts",
    "example",
    "fit_many",
    "load",
    "parts",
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
    "admb_outside": "_admb_fault",
    "compare": "_compare",
    "compare_forecasts": "_checks.forecast_ranking",
    "example": "_examples",
    "fit_many": "_batch",
    "load": "_load",
    "read_admb": "_read_admb",
    "read_survey": "_read.survey",
    "write_survey": "_write_survey",
}


def __getattr__(name: str) -> Any:
    if name in ("parts", "plot", "spatial"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"rema_bayes has no {name!r}. It has {', '.join(__all__)}.")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
