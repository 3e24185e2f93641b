"""A user's program among a model's settings, and the record of its sites that a fit keeps.

That record holds names and numbers, and no code.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._base.errors import InputError
from .._priors.families import UNSAVEABLE, Family, Prior, named_prior
from .parameters import SHARED_GROUP, Kind, Parameter

STATES = "log_biomass"  # the name of the site that holds the states
# The names that a fit's own results have in ArviZ.
_AXES = ("chain", "draw", "year", "stratum", "area")
RESERVED = ("total_biomass", "area_biomass", "share", "ofl", "max_abc", *_AXES)


@dataclass(frozen=True)
class LostProgram:
    """A placeholder for the program of a fit that was saved and loaded, since no code is saved."""

    name: str

    def error(self, purpose: str) -> InputError:
        """Make the error which says that the call named `purpose` needs the missing program."""
        return InputError(
            f"{purpose}: needs the program {self.name!r}, but a saved fit never holds code. Define "
            "that function again, give it to the model with "
            "fit.model.replace(program=your_function), and fit that model."
        )


Program = Callable[..., Any] | LostProgram


def parse_program(given: Any) -> Program | None:
    if given is None or isinstance(given, LostProgram) or callable(given):
        return given
    raise InputError(
        f"program: expected a NumPyro function of one argument, not {given!r}. Pass the function "
        "itself, without quotes or brackets."
    )


def program_name(program: Program) -> str:
    """Find the name of a program, which may be a function, a `partial` or a callable object."""
    if isinstance(program, LostProgram):
        return program.name
    return getattr(getattr(program, "func", program), "__name__", type(program).__name__)


class Element(NamedTuple):
    """One number of a latent site in a user's program, as plain data that can be saved."""

    site: str
    shape: Sequence[int]
    survey: str
    group: str
    low: float
    high: float
    prior: str  # as it is shown; empty if flat
    named_prior: Mapping[str, Sequence[float]] | None  # as a model file would give it
    fixed: float | None  # its value if it cannot vary, as with the zeros of a Cholesky factor

    def as_parameter(self) -> Parameter:
        prior = None
        if self.named_prior:
            ((name, arguments),) = self.named_prior.items()
            prior = named_prior(self.site, name, arguments, self.low, self.high)
        elif self.prior:
            prior = Prior(Family(UNSAVEABLE), (), self.low, self.high, self.prior, None)
        limits = Kind(self.low, self.high, "shared", None, math.nan, 0, math.inf)
        shape = tuple(self.shape)
        return Parameter(self.site, self.survey, self.group, (), limits, prior, self.fixed, shape)


class Quantity(NamedTuple):
    """A deterministic site or a random effect in a user's program."""

    name: str
    shape: Sequence[int]
    axes: Sequence[Sequence[str]]  # the labels along each axis
    is_effect: bool

    @property
    def groups(self) -> list[str]:
        """The label of each element, in the order of the flattened array."""
        return [", ".join(labels) or SHARED_GROUP for labels in itertools.product(*self.axes)]


class ProgramSites(NamedTuple):
    """The record of what a program samples and observes, as plain data that is saved with a fit."""

    elements: Sequence[Element]
    estimated: int  # free parameters: fewer than the elements where, say, some add up to one
    # By survey, for those observed through a part: its likelihood, and whether it sets the CVs.
    likelihoods: Mapping[str, Sequence[Any]]
    direct: Sequence[str]  # sites that depend on biomass and are observed without a part
    auxiliary: Sequence[str]  # observed sites that bear on the parameters alone
    penalties: Sequence[str] = ()  # priors that belong to no parameter: factors, and `first`
    unread: Sequence[str] = ()  # the model's settings that the program never asks for
    quantities: Sequence[Quantity] = ()
