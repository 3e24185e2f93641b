"""Survey biomass, apportionment and catch advice from the REMA model, by NUTS or Laplace."""

import importlib
import sys
import warnings
from typing import TYPE_CHECKING, Any

from ._base import from_r as _from_r
from ._base.errors import FitWarning, InputError, InputWarning
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from . import parts, plot
    from ._api.admb import admb_outside, read_admb
    from ._api.batch import fit_many
    from ._api.compare import compare
    from ._api.complex import Complex, Tier6
    from ._api.fit import Fit
    from ._api.load import load
    from ._api.model import Model, example
    from ._api.write_survey import write_survey
    from ._checks.ranking import compare_forecasts
    from ._read.survey import read_survey

# NumPyro imports this, and in a notebook it warns of widgets that are never used here.
if "ipykernel" in sys.modules:
    with warnings.catch_warnings(action="ignore"):
        import tqdm.auto  # noqa: F401

if _from_r.can_call_r():
    _from_r.return_data_frames()

__all__ = [
    "Complex",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "Model",
    "Tier6",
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
    "Complex": "_api.complex",
    "Fit": "_api.fit",
    "Model": "_api.model",
    "Tier6": "_api.complex",
    "admb_outside": "_api.admb",
    "compare": "_api.compare",
    "compare_forecasts": "_checks.ranking",
    "example": "_api.model",
    "fit_many": "_api.batch",
    "load": "_api.load",
    "read_admb": "_api.admb",
    "read_survey": "_read.survey",
    "write_survey": "_api.write_survey",
}


def __getattr__(name: str) -> Any:
    if name in ("parts", "plot", "spatial"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"rema_bayes has no {name!r}. It has {', '.join(__dir__())}.")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "spatial"])  # not in __all__, or `import *` would load it
