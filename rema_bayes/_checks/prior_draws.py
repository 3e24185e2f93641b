"""Parameters, biomass and surveys drawn from the priors."""

import numpy as np

from .. import _limits, _options
from .._core.prior_quantiles import quantiles
from .._spec.spec import Spec
from .given import Given


def checked_draws(spec: Spec, count: int, least: int = 1, place: str = "draws") -> int:
    numbers = len(spec.years) * len(spec.strata) + sum(len(survey.year) for survey in spec.surveys)
    return _options.whole(place, count, least, min(_limits.STORED_NUMBERS // numbers, 10**6))


def draw_from_priors(
    spec: Spec, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What has a flat prior cannot be drawn: q, and each stratum's average, are the data's."""
    count, random = checked_draws(spec, count), np.random.default_rng(_options.seed(seed))
    given = Given(spec)
    start = given.problem.natural(given.problem.start()[0])[: len(spec.parameters)]
    values = np.tile(start, (count, 1))
    for slot, parameter in enumerate(spec.parameters):
        if parameter.fixed is None and (prior := parameter.prior_under("nuts")):
            values[:, slot] = quantiles(prior, random.random(count))
    states, biomass = given.simulate_walks(values, random), spec.surveys[0]
    for stratum, level in enumerate(biomass.typical_log_value()):
        surveyed = biomass.year[biomass.stratum == stratum] - spec.years[0]
        states[:, :, stratum] += level - states[:, surveyed, stratum].mean(axis=1, keepdims=True)
    return values, states, given.simulate_surveys(values, states, random)
