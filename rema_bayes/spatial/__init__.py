"""A spatio-temporal model of single hauls, to hold against the random walk's apportionment."""

from ._maps import density, plot_density
from ._model import Model

__all__ = ["Model", "density", "plot_density"]
