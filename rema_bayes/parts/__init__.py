"""The pieces from which a program is made. Each is a plain function that calls `numpyro.sample`.

A program is a NumPyro function of one argument, the stock's data. It samples its parameters, then
log biomass with `random_walk`, and observes each survey with
`lognormal`, `hauls`, `student_t` or `tweedie`.
"""

from ._grouped import by_stratum, by_survey
from ._hauls import hauls
from ._lognormal import lognormal
from ._student_t import student_t
from ._tweedie import tweedie
from ._walk import random_effect, random_walk

__all__ = [
    "by_stratum",
    "by_survey",
    "hauls",
    "lognormal",
    "random_effect",
    "random_walk",
    "student_t",
    "tweedie",
]
