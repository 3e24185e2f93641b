"""The parameters, laid out in padded slots for compiled code.

Named priors are held as numbers, so that a model with other priors reuses the same code.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from .._base.arrays import Array
from .._priors.density import on_its_own_scale, prior_log_prob
from .._priors.families import FAMILIES, Family, PriorTerms, prior_terms
from .._spec.parameters import Parameter

NAMED = Family("any named family")
# The last two parameter slots hold constants, for rows that lack a kind of parameter.
ZERO_SLOT, ONE_SLOT = -2, -1


class Parameters(NamedTuple):
    """The parameters as compiled code has them: a slot for each, then constants as padding."""

    free: Array  # whether the slot is estimated; this and the next three are (slot,)
    fixed: Array  # the value of a slot that is not
    low: Array
    high: Array
    # Under `NAMED`, each slot's `PriorTerms` as (term, slot). Under each NumPyro distribution,
    # (1, slot), with a one in the slots that have that prior.
    priors: Mapping[Family, Array]


def padded_size(size: int, least: int) -> int:
    """Round a size up to least * (1, 1.5, 2, 3, 4, 6, ...), so that similar models share code."""
    whole = least * 2 ** max(0, math.floor(math.log2(max(size, 1) / least)))
    return next(step for step in (whole, whole * 3 // 2, whole * 2) if step >= size)


def lay_out_parameters(parameters: Sequence[Parameter], method: str) -> Parameters:
    """Put the parameters in the first slots, with their priors and limits under this method."""
    size = padded_size(len(parameters) + 2, 24)
    free, fixed = np.zeros(size, dtype=bool), np.ones(size)
    low, high = np.zeros(size), np.full(size, math.inf)
    fixed[ZERO_SLOT] = 0.0

    priors = {NAMED: np.zeros((len(PriorTerms._fields), size))}
    for slot, parameter in enumerate(parameters):
        prior = parameter.usable_prior(method) if parameter.fixed is None else None
        limits = prior or parameter.limits
        low[slot], high[slot] = limits.low, limits.high
        free[slot] = parameter.fixed is None
        fixed[slot] = 1.0 if parameter.fixed is None else parameter.fixed
        if prior and prior.family.key in FAMILIES:
            priors[NAMED][:, slot] = prior_terms(prior)
        elif prior:
            priors.setdefault(prior.family, np.zeros((1, size)))[0, slot] = 1
    return Parameters(free, fixed, low, high, priors)


class UnconstrainedPrior(dist.Distribution):
    """All parameters' priors, as one density of the vector (slot,) of their unconstrained values.

    Those are their logarithms, their logits where they have two limits, or their values where they
    have none. The Jacobian is included for each slot that has a prior.
    """

    support = constraints.real_vector
    pytree_data_fields = ("parameters",)

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        super().__init__(event_shape=parameters.free.shape, validate_args=False)

    def log_prob(self, value: Array) -> Array:
        total = self._of_named(value)
        for family, (applies, *_) in self.parameters.priors.items():
            if family == NAMED:
                continue
            # Slots with another prior are moved to a harmless place, or their NaNs would
            # reach the gradient.
            has_it = applies > 0
            example_slot = jnp.argmax(has_it)
            low, high = (jnp.where(has_it, end, end[example_slot]) for end in self.parameters[2:4])
            terms = prior_log_prob(family, (), jnp.where(has_it, value, 0.0), low, high)
            total += jnp.sum(jnp.where(has_it, terms, 0.0))
        return total

    def _of_named(self, unconstrained: Array) -> Array:
        """Add up the log densities of all named priors, by the one formula of `PriorTerms`."""
        terms, low, high = PriorTerms(*self.parameters.priors[NAMED]), *self.parameters[2:4]
        unconstrained = jnp.where(terms.applies > 0, unconstrained, 0.0)
        value, log_slope = on_its_own_scale(unconstrained, low, high)
        log_value = jnp.log(jnp.where(value > 0, value, 1.0))
        log_below_high = -jnp.log1p(jnp.exp(jnp.where(jnp.isfinite(high), unconstrained, 0.0)))
        scores = (
            (value - terms.mean) * terms.inverse_sd,
            (log_value - terms.mean_of_log) * terms.inverse_sd_of_log,
        )
        return jnp.sum(
            terms.constant
            + terms.applies * log_slope
            + terms.of_value * value
            + terms.of_log * log_value
            + terms.of_log_above_low * (unconstrained + log_below_high)
            + terms.of_log_below_high * log_below_high
            - (scores[0] ** 2 + scores[1] ** 2) / 2
        )


def natural_values(parameters: Parameters, unconstrained: Array) -> Array:
    """Turn unconstrained values (slot,) into each slot's own value, which may be a fixed one."""
    free = on_its_own_scale(unconstrained, parameters.low, parameters.high)[0]
    return jnp.where(parameters.free, free, parameters.fixed)
