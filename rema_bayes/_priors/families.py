"""Priors as plain data, so that they can be shown, saved and passed to compiled code.

All the named families are cases of one formula, so that another prior needs no compiling. Its log
density is a constant, plus multiples of the value, of its logarithm, and of the logarithms of its
distances from both limits, less half the squared standard scores of the value and of its logarithm.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpyro.distributions as dist

from .._base import options as _options
from .._base.errors import InputError, unknown


class PriorTerms(NamedTuple):
    """The coefficients of the formula for a named prior's log density. All zeros means no prior."""

    applies: Any = 0.0  # 1 if there is a prior
    constant: Any = 0.0
    of_value: Any = 0.0  # this and the next three multiply what they name
    of_log: Any = 0.0
    of_log_above_low: Any = 0.0  # here and in the next, the distance is a fraction of the range
    of_log_below_high: Any = 0.0
    mean: Any = 0.0
    inverse_sd: Any = 0.0
    mean_of_log: Any = 0.0
    inverse_sd_of_log: Any = 0.0


class NamedFamily(NamedTuple):
    """A family of priors that a model file can name. Its quantiles follow from what is here."""

    distribution: Any  # NumPyro's class
    arguments: Mapping[str, str]  # from NumPyro's name for each argument to the user's
    terms: Callable[..., PriorTerms]  # takes the arguments, as `support` does
    signed: int = 0  # how many of the first arguments may be negative
    support: Callable[..., tuple[float, float]] = lambda *_: (0.0, math.inf)
    spans_the_range: bool = False  # whether it is stretched between its parameter's limits


def _normal_constant(sd: float) -> float:
    """Compute the constant term of a normal log density with this SD."""
    return -math.log(sd * math.sqrt(2 * math.pi))


FAMILIES = {
    "lognormal": NamedFamily(
        dist.LogNormal,
        {"loc": "mean of log", "scale": "SD of log"},
        lambda m, sd: PriorTerms(
            1, _normal_constant(sd), of_log=-1, mean_of_log=m, inverse_sd_of_log=1 / sd
        ),
        signed=1,
    ),
    "halfnormal": NamedFamily(
        dist.HalfNormal,
        {"scale": "scale"},
        lambda sd: PriorTerms(1, _normal_constant(sd / 2), inverse_sd=1 / sd),
    ),
    "normal": NamedFamily(
        dist.Normal,
        {"loc": "mean", "scale": "SD"},
        lambda mean, sd: PriorTerms(1, _normal_constant(sd), mean=mean, inverse_sd=1 / sd),
        signed=1,
        support=lambda *_: (-math.inf, math.inf),
    ),
    "gamma": NamedFamily(
        dist.Gamma,
        {"concentration": "shape", "rate": "rate"},
        lambda a, rate: PriorTerms(1, a * math.log(rate) - math.lgamma(a), -rate, of_log=a - 1),
    ),
    "exponential": NamedFamily(
        dist.Exponential, {"rate": "rate"}, lambda rate: PriorTerms(1, math.log(rate), -rate)
    ),
    "beta": NamedFamily(
        dist.Beta,
        {"concentration1": "a", "concentration0": "b"},
        lambda a, b: PriorTerms(
            1,
            math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b),
            of_log_above_low=a - 1,
            of_log_below_high=b - 1,
        ),
        spans_the_range=True,
    ),
    "uniform": NamedFamily(
        dist.Uniform,
        {"low": "low", "high": "high"},
        lambda low, high: PriorTerms(1, -math.log(high - low)),
        signed=2,
        support=lambda low, high: (low, high),
    ),
}
# Starts the key of a prior of the user's own class. Alone, it marks one lost by saving.
UNSAVEABLE = "python object "


@dataclass(frozen=True, order=True)
class Family:
    """The part of a prior that compiled code depends on.

    `key` is a name in FAMILIES, or identifies the NumPyro distribution held in `custom`.
    """

    key: str
    custom: Any = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Prior:
    """One parameter's prior, with the range from `low` to `high` that the parameter may take."""

    family: Family
    arguments: tuple[float, ...]  # empty unless the family is a named one
    low: float
    high: float
    label: str
    setting: Any = field(compare=False)  # what a model file would say

    @property
    def is_usable(self) -> bool:
        """Whether the density is known, which it is not for a user's own class once saved."""
        return self.family.key != UNSAVEABLE


def named_prior(place: str, name: str, given: Any, low: float, high: float) -> Prior:
    """Check the arguments `given` for a named family, and make the prior.

    `low` and `high` are the parameter's limits, which are narrowed to the family's support. A beta
    prior is stretched between them instead, with 0 or 1 for a limit that is absent. `place` names
    the setting in any error.
    """
    if name not in FAMILIES:
        raise unknown(place, "prior", name, FAMILIES)
    family = FAMILIES[name]
    labels, free = list(family.arguments.values()), family.signed
    values = _options.one_or_more(f"{place}.{name}", given)
    if len(values) != len(labels):
        raise InputError(f"{place}: {name} takes [{', '.join(labels)}], not {given!r}.")
    arguments = tuple(
        _options.number(f"{place}.{name} ({label})", value, above=-math.inf if at < free else 0)
        for at, (label, value) in enumerate(zip(labels, values, strict=True))
    )
    label = f"{name}({', '.join(f'{value:.4g}' for value in arguments)})"
    start, end = family.support(*arguments)
    if not family.spans_the_range:
        low, high = max(low, start), min(high, end)
    else:
        low, high = low if low > -math.inf else 0.0, high if high < math.inf else 1.0
        label += f" over {low:g} to {high:g}"
    return Prior(Family(name), arguments, low, high, label, {name: list(arguments)})


def family_of(distribution: object) -> str | None:
    """Find the name that a model file has for a NumPyro distribution, if it has one."""
    return {family.distribution: name for name, family in FAMILIES.items()}.get(type(distribution))


def prior_terms(prior: Prior) -> PriorTerms:
    """Work out a named prior's coefficients, allowing for any stretching over its range."""
    family = FAMILIES[prior.family.key]
    terms = family.terms(*prior.arguments)
    stretch = math.log(prior.high - prior.low) if family.spans_the_range else 0.0
    return terms._replace(constant=terms.constant - stretch)
