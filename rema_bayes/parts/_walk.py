"""The parts of a program that are integrated out: log biomass's random walk, and random effects."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints

from .._base.arrays import Array, Numbers
from .._base.errors import InputError
from .._spec.program import STATES
from ._data import StockData

Step: TypeAlias = dist.Distribution | Callable[[Array], dist.Distribution]
_USUAL_STEP = 0.2
IS_EFFECT = "is_random_effect"  # the key in a site's `infer` that marks a random effect


class Onward(NamedTuple):
    """Log biomass simulated forward from a known year, as arrays (year, stratum).

    The rows of earlier years repeat that of the known year.
    """

    drawn: Array  # a walk with random steps
    path: Array  # the walk that takes each step's mean, plus the shocks given
    slope: Array  # the derivative of `path` by the known year's log biomass
    variance: Array  # what the steps would add about `path` if they were Gaussian


def random_walk(stock: StockData, step: Step, first: dist.Distribution | None = None) -> Array:
    """Sample log biomass as a random walk, in the site `log_biomass`.

    Parameters
    ----------
    stock : StockData
        The stock's data, which the program was given.
    step : distribution or function
        The distribution of a year's change in log biomass. It may be scalar, by stratum, by year
        and stratum (with one row fewer than the years), or multivariate over strata. It may also be
        a function from last year's log biomass, by stratum, to such a distribution.
    first : distribution, optional
        The distribution of the first year's log biomass, scalar or by stratum. The default is flat.

    Returns
    -------
    array
        Log biomass, of shape (year, stratum).

    See Also
    --------
    by_stratum, lognormal

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> import rema_bayes as rb
    >>> def program(stock):
    ...     step = dist.Normal(0, rb.parts.by_stratum(stock, "process_error"))
    ...     log_biomass = rb.parts.random_walk(stock, step)
    ...     trawl = stock.surveys["biomass"]
    ...     rb.parts.lognormal(trawl, trawl.log_covered(log_biomass))
    >>> model = rb.example("goa_thornyhead/22.3").replace(program=program)
    >>> round(model.fit("mle").biomass()["estimate"].iloc[-1])
    81056
    """
    if not isinstance(stock, StockData):
        raise InputError(
            "random_walk: the first argument must be the program's stock, and the second the step, "
            "as in parts.random_walk(stock, dist.Normal(0, process_error))."
        )
    shapes = (), (1,), (len(stock.strata),)
    fits = isinstance(first, dist.Distribution) and first.shape() in shapes
    if first is not None and not fits:
        raise InputError(
            "random_walk: `first` must be a NumPyro distribution, either of one number or of one "
            "for each stratum, such as dist.Normal(level, 1)."
        )
    walk = RandomWalk(step, stock.first_log_biomass, len(stock.years), first)
    with handlers.scale(scale=stock.walk_weight):
        return numpyro.sample(STATES, walk)


def random_effect(name: str, distribution: dist.Distribution) -> Array:
    """Sample a site as `numpyro.sample` does, in plates too, but as a random effect.

    `mle` and `map` integrate it out with log biomass, and it does not count in AIC. Use it for many
    values whose spread is estimated, such as an effect of each year.

    Parameters
    ----------
    name : str
        The name of the site.
    distribution : distribution
        Its NumPyro distribution, such as `dist.Normal(0, sd)`.

    Returns
    -------
    array
        Its values, in the shape of the distribution and of any plates.

    See Also
    --------
    rema_bayes.Fit.derived : Their estimates.
    """
    if not isinstance(name, str) or not isinstance(distribution, dist.Distribution):
        raise InputError(
            "random_effect: expected a name and a NumPyro distribution, as in "
            'random_effect("effect", dist.Normal(0, sd)).'
        )
    return numpyro.sample(name, distribution, infer={IS_EFFECT: True})


class RandomWalk(dist.Distribution):
    """The distribution of log biomass (year, stratum): a first year, then a step into each year.

    `start` is the distribution of the first year, and None makes it flat. A flat start cannot be
    drawn, so samples then begin at the log biomass `first` (stratum,), which plays no part in the
    density.
    """

    support = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("first", "step", "start")
    pytree_aux_fields = ("step_after",)
    step: Any
    step_after: Any

    def __init__(self, step: Step, first: Array, years: int, start: Any = None) -> None:
        is_function = callable(step) and not isinstance(step, dist.Distribution)
        self.step, self.step_after = (None, step) if is_function else (step, None)
        self.first, self.start = first, start
        super().__init__(event_shape=(years, len(first)), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        if value.ndim > 2:
            return jax.vmap(self.log_prob)(value)
        return self.log_prob_of_start(value) + self.log_prob_by_year(value).sum()

    def log_prob_of_start(self, states: Array) -> Numbers:
        return 0.0 if self.start is None else self.start.log_prob(states[0]).sum()

    def log_prob_by_year(self, states: Array) -> Array:
        """Compute the log density of the change into each year after the first, over all strata."""

        def of_change(step: dist.Distribution, change: Array) -> Array:
            log_density = step.log_prob(change)
            return log_density if step.event_shape else log_density.sum(axis=-1)

        return self.by_year(states, of_change)

    def by_year(self, states: Array, measure: Callable[[dist.Distribution, Array], Any]) -> Any:
        """Apply a function to each year's step distribution and change in log biomass.

        Parameters
        ----------
        states : (year, stratum)
            Log biomass.
        measure
            Called as `measure(step, change)`, for one year or for all years at once.

        Returns
        -------
        array or tuple of arrays
            What `measure` returns, with a first axis for the years after the first.
        """
        changes = states[1:] - states[:-1]
        if self.step_after is None:
            return measure(self._checked(self.step), changes)

        def of_year(year: Array, last: Array, change: Array) -> Any:
            step = self._checked(self.step_after(last))
            if not _varies_by_year(step):
                return measure(step, change)
            in_every_year = measure(step, jnp.broadcast_to(change, changes.shape))
            return jax.tree.map(lambda array: array[year], in_every_year)

        return jax.vmap(of_year)(jnp.arange(len(changes)), states[:-1], changes)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            keys = jax.random.split(key, sample_shape[0])
            return jax.vmap(lambda fresh: self.sample(fresh, sample_shape[1:]))(keys)
        return self.simulate_forward(
            key, jnp.asarray(self.first), -1, jnp.zeros(self.event_shape)
        ).drawn

    def simulate_forward(
        self, key: Array, last: Array, last_position: Array | int, shocks: Array
    ) -> Onward:
        """Simulate log biomass after a given year.

        Parameters
        ----------
        key
            The key of the random steps.
        last : array (stratum,)
            Log biomass in the given year.
        last_position
            That year's position among the years. With -1 the whole walk is new, and its first
            year is drawn if the walk has a `start`.
        shocks : array (year, stratum)
            How far the step into each year of `Onward.path` is from its mean, in SDs.
        """
        count, strata = self.event_shape[0] - 1, self.event_shape[1]
        if self.start is not None:
            start = self.start if self.start.event_shape else self.start.expand((strata,))
            last = jnp.where(last_position < 0, start.sample(jax.random.fold_in(key, count)), last)

        def in_year(year: Array, before: Array, measure: Callable[..., Any]) -> Any:
            step = self._checked(self.step if self.step_after is None else self.step_after(before))
            rows = count if _varies_by_year(step) else 1
            measured = measure(step, jnp.zeros((rows, strata)))
            return jax.tree.map(lambda array: array[year % rows], measured)

        def advance(before: Onward, year: Array) -> tuple[Onward, Onward]:
            def draw(step: dist.Distribution, like: Array) -> Array:
                shape = like.shape[:1] if step.event_shape else like.shape
                return step.expand(shape).sample(jax.random.fold_in(key, year))

            (mean, precision), (feedback, _) = jax.jvp(
                lambda path: in_year(year, path, nearest_gaussian),
                (before.path,),
                (jnp.ones(strata),),
            )
            if precision.ndim == 1:
                shock, variance = shocks[year + 1] / jnp.sqrt(precision), 1 / precision
            else:
                covariance = jnp.linalg.inv(precision)
                shock = jnp.linalg.cholesky(covariance) @ shocks[year + 1]
                variance = covariance.diagonal()
            after = Onward(
                before.drawn + in_year(year, before.drawn, draw),
                before.path + mean + shock,
                before.slope * (1 + feedback),
                before.variance * (1 + feedback) ** 2 + variance,
            )
            after = jax.tree.map(partial(jnp.where, year >= last_position), after, before)
            return after, after

        first = Onward(last, last, jnp.ones(strata), jnp.zeros(strata))
        later = jax.lax.scan(advance, first, jnp.arange(count))[1]
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)

    def _checked(self, step: Any) -> dist.Distribution:
        """Return the step, or refuse it unless it is a distribution that suits this walk."""
        if not isinstance(step, dist.Distribution):
            raise InputError(
                "random_walk: the step must be a NumPyro distribution, such as dist.Normal(0, "
                f"process_error), or a function that returns one, not {type(step).__name__}."
            )
        years, strata = self.event_shape
        full = (years - 1, strata)
        sizes = zip(step.shape()[::-1], full[::-1], strict=False)
        fits = len(step.shape()) <= 2 and step.event_shape in ((), (strata,))
        if not fits or any(size not in (1, needed) for size, needed in sizes):
            raise InputError(
                f"random_walk: the step has the shape {step.shape()}, but {years} years and "
                f"{strata} strata need (), ({strata},), ({years - 1}, 1) or {full}. There is one "
                "step into each year after the first, so write series[1:, None] for a series that "
                "has a value for every year."
            )
        support = getattr(step.support, "base_constraint", step.support)
        if not isinstance(support, type(constraints.real)):
            raise InputError(
                f"random_walk: a step of {type(step).__name__} rules out some changes in log "
                "biomass. Use a distribution that allows a rise or fall of any size, such as "
                "Normal or StudentT."
            )
        return step


def _varies_by_year(step: dist.Distribution) -> bool:
    return len(step.shape()) == 2


def nearest_gaussian(step: dist.Distribution, change: Array) -> tuple[Array, Array]:
    """Find the mean and precision of a Gaussian that resembles a step's distribution.

    They guide the sampler, where a poor guess costs only speed. Both take the shape of `change`,
    except that a multivariate step's precision matrix has one more axis of strata.
    """
    while isinstance(step, dist.Independent | dist.ExpandedDistribution):
        step = step.base_dist
    mean = jnp.broadcast_to(jnp.asarray(_first_of(step, ("loc", "mean"), 0), float), change.shape)
    if step.event_shape and (matrix := _first_of(step, ("precision_matrix",), None)) is not None:
        return mean, jnp.broadcast_to(matrix, (*change.shape, change.shape[-1]))
    if isinstance(step, dist.Normal):
        variance = step.scale**2
    elif isinstance(step, dist.StudentT):  # one over its Fisher information
        variance = step.scale**2 * (step.df + 3) / (step.df + 1)
    elif isinstance(step, dist.Cauchy):
        variance = 2 * step.scale**2
    else:
        variance = _first_of(step, ("variance",), _USUAL_STEP**2)
    return mean, jnp.broadcast_to(1 / jnp.asarray(variance, float), change.shape)


def _first_of(distribution: dist.Distribution, names: tuple[str, ...], otherwise: Any) -> Any:
    """Get the first of the named attributes that a distribution has, or else `otherwise`."""
    for name in names:
        try:
            return getattr(distribution, name)
        except (AttributeError, NotImplementedError):
            continue
    return otherwise
