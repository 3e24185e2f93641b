"""Parameters with the groups, priors and fixed values that a model's settings give them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints, transforms

from .._base import options as _options
from .._base.arrays import Array
from .._base.errors import InputError
from .._priors.density import prior_log_prob, quantiles
from .._priors.families import Prior
from .._spec.parameters import absent_value
from ._data import Groups, StockData

_OF_STRATA = ("process_error", "reversion", "level")
_OF_SURVEYS = ("q", "q_slope", "extra_cv", "tweedie_power", "tweedie_cv")
POOLED_SCORES = "process_error_score"
_CHANCES = np.linspace(0, 1, 2001)[1::2]


def by_stratum(stock: StockData, name: str) -> Array:
    """Sample a parameter of the strata, with the groups and priors of the model's settings.

    In a program of your own these priors count in every method, so `mle` has the defaults too.

    Parameters
    ----------
    stock : StockData
        The stock's data, which the program was given.
    name : {"process_error", "reversion", "level"}
        Which parameter. The last two need a model that sets `reversion`. A level is in the unit of
        biomass, and is not its log.

    Returns
    -------
    array
        Its value for each stratum, in the order of `stock.strata`.

    See Also
    --------
    by_survey, random_walk
    """
    name = _options.choice("by_stratum", name, _OF_STRATA)
    if name not in stock.groups:
        raise InputError(
            f"by_stratum: the model has no {name}, because it does not set `reversion`. Add it "
            "with model.replace(reversion=True)."
        )
    groups = stock.groups[name]
    if any(parameter.is_pooled for parameter in groups.estimated):
        return jnp.concatenate([_sample_pooled(stock), groups.constants])[groups.of_strata]
    return _sample_groups(name, groups)[groups.of_strata]


class Pooling(NamedTuple):
    """Process errors whose logarithms scatter about one centre, by standard normal scores."""

    centre: Array
    spread: Array

    def scores(self) -> dist.Distribution:
        """Make the distribution of one pooled process error's score."""
        return dist.Normal()

    def to_log_errors(self) -> transforms.Transform:
        """Make the transform from scores to the logs of the process errors."""
        return transforms.AffineTransform(jnp.log(self.centre), self.spread)


def _sample_pooled(stock: StockData) -> Array:
    """Sample the pooled process errors, from their centre, their spread and a score for each."""
    kinds = ("process_error_centre", "process_error_spread")
    pooling = Pooling(*(_sample_groups(kind, stock.groups[kind])[0] for kind in kinds))
    count = len(stock.groups["process_error"].estimated)
    score = numpyro.sample(POOLED_SCORES, pooling.scores().expand([count]).to_event(1))
    return numpyro.deterministic("process_error", jnp.exp(pooling.to_log_errors()(score)))


def by_survey(stock: StockData, name: str) -> dict[str, Array]:
    """Sample a parameter of the surveys, with the groups and priors of the model's settings.

    In a program of your own these priors count in every method, so `mle` has the defaults too.

    Parameters
    ----------
    stock : StockData
        The stock's data, which the program was given.
    name : {"q", "q_slope", "extra_cv", "tweedie_power", "tweedie_cv"}
        Which parameter.

    Returns
    -------
    dict
        By the survey's name, its value for each row of that survey. Where a survey has no such
        parameter, the extra CV is 0 and the others are 1. "q_slope" has one value for each column
        of the survey's `covariates`.

    See Also
    --------
    by_stratum, lognormal
    """
    name = _options.choice("by_survey", name, _OF_SURVEYS)
    if name == "q_slope" and name not in stock.groups:
        return {survey: np.zeros(0) for survey in stock.surveys}
    if name not in stock.groups:
        absent = absent_value(name)
        return {key: np.full(survey.value.shape, absent) for key, survey in stock.surveys.items()}
    values = _sample_groups(name, groups := stock.groups[name])
    return {survey: values[positions] for survey, positions in groups.of_rows.items()}


def _sample_groups(name: str, groups: Groups) -> Array:
    """Sample the estimated groups in one site, and return their values and then the constants."""
    if not groups.estimated:
        return jnp.asarray(groups.constants)
    return jnp.concatenate([numpyro.sample(name, GroupPriors(groups)), groups.constants])


class GroupPriors(dist.Distribution):
    """The joint prior of the estimated groups of one kind of parameter.

    Each group's prior is cut to its parameter's range. With no prior, it is flat in the logarithm.
    """

    pytree_aux_fields = ("groups", "priors", "_support")

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.priors = [parameter.usable_prior("nuts") for parameter in groups.estimated]
        ranges = [prior or p.limits for prior, p in zip(self.priors, groups.estimated, strict=True)]
        each = [_make_constraint(range.low, range.high) for range in ranges]
        is_one_range = len({(range.low, range.high) for range in ranges}) == 1
        joined = each[0] if is_one_range else constraints.cat(each, dim=-1)
        self._support = constraints.independent(joined, 1)
        super().__init__(event_shape=(len(ranges),), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        transform = biject_to(self.support)
        unconstrained = transform.inv(value)
        total = -transform.log_abs_det_jacobian(unconstrained, value)
        for prior, positions in self._positions_by_prior().items():
            arguments = (prior.arguments, unconstrained[..., positions], prior.low, prior.high)
            total += prior_log_prob(prior.family, *arguments).sum(axis=-1)
        return total

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw from each prior by a table of its quantiles. A flat one gives its typical value."""
        chances = jax.random.uniform(key, sample_shape + self.event_shape)
        drawn = jnp.broadcast_to(jnp.array(self.groups.typical), chances.shape)
        for prior, positions in self._positions_by_prior().items():
            with jax.ensure_compile_time_eval():
                table = quantiles(prior, _CHANCES)
            values = jnp.interp(chances[..., positions], _CHANCES.astype(chances.dtype), table)
            drawn = drawn.at[..., positions].set(values)
        return drawn

    def _positions_by_prior(self) -> dict[Prior, np.ndarray]:
        distinct = dict.fromkeys(filter(None, self.priors))
        return {
            shared: np.flatnonzero([prior == shared for prior in self.priors])
            for shared in distinct
        }


def _make_constraint(low: float, high: float) -> constraints.Constraint:
    if low == -np.inf:
        return constraints.real
    return constraints.interval(low, high) if high < np.inf else constraints.greater_than(low)
