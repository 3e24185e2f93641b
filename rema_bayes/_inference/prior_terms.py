"""Every named prior as the numbers of one formula, so that another prior needs no compiling.

Its log density is a constant, plus multiples of the value, of its logarithm, and of the logarithms
of its distances from both limits, less half the squared scores of the value and of its logarithm.
"""

import math
from typing import Any, NamedTuple

from .._spec.priors import Family, Prior

NAMED = Family("any named family")


class PriorTerms(NamedTuple):
    """All zeros is no prior."""

    applies: Any = 0.0
    constant: Any = 0.0
    of_value: Any = 0.0
    of_log: Any = 0.0
    of_log_above_low: Any = 0.0  # this and the next as fractions of the range
    of_log_below_high: Any = 0.0
    mean: Any = 0.0
    inverse_sd: Any = 0.0
    mean_of_log: Any = 0.0
    inverse_sd_of_log: Any = 0.0


def prior_terms(prior: Prior) -> PriorTerms:
    first, second = (*prior.arguments, 0.0)[:2]

    def normal(sd: float) -> float:
        return -math.log(sd * math.sqrt(2 * math.pi))

    match prior.family.key:
        case "lognormal":
            return PriorTerms(
                1, normal(second), of_log=-1, mean_of_log=first, inverse_sd_of_log=1 / second
            )
        case "halfnormal":
            return PriorTerms(1, normal(first / 2), inverse_sd=1 / first)
        case "normal":
            return PriorTerms(1, normal(second), mean=first, inverse_sd=1 / second)
        case "gamma":
            constant = first * math.log(second) - math.lgamma(first)
            return PriorTerms(1, constant, of_value=-second, of_log=first - 1)
        case "exponential":
            return PriorTerms(1, math.log(first), of_value=-first)
        case "beta":
            constant = math.lgamma(first + second) - math.lgamma(first) - math.lgamma(second)
            constant -= math.log(prior.high - prior.low)
            return PriorTerms(1, constant, of_log_above_low=first - 1, of_log_below_high=second - 1)
    assert prior.family.key == "uniform"
    return PriorTerms(1, -math.log(second - first))
