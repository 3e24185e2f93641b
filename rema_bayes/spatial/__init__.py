"""A spatio-temporal model of single hauls, which gives a survey index, shares and maps."""

from ._figures import density, plot_density, plot_index
from ._index import index
from ._model import Model

__all__ = ["Model", "density", "index", "plot_density", "plot_index"]
