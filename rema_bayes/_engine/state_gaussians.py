"""Gaussians of the states given the parameters, in which each period is drawn given the next.

The sampler uses them to turn standard normal scores into states. Each is built from the
observations' `precision` and `pull` (precision times mean) on each state, and from the `Steps`
between periods.

The recursions for independent series give their own derivatives. JAX's own derivative of a scan
stores and reloads every intermediate value, which costs more than the arithmetic.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._base.arrays import Array, scan


def previous(periods: Array, reverse: bool = False) -> Array:
    """Shift an array (period, ...) so that each period holds the one before, and the first zero.

    With `reverse`, each holds the one after, and the last holds zero.
    """
    ends = (-1, 1, 0) if reverse else (1, -1, 0)
    return jax.lax.pad(periods, 0.0, [ends] + [(0, 0, 0)] * (periods.ndim - 1))


def _accumulate(gains: Array, additions: Array, reverse: bool) -> Array:
    def step(before: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = period[1] + period[0] * before
        return total, total

    return scan(step, jnp.zeros(additions.shape[1:]), (gains, additions), reverse=reverse)[1]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def accumulate(gains: Array, additions: Array, reverse: bool = False) -> Array:
    """Make running totals, each a period's addition plus its gain times the previous total.

    All arrays are (period, series). With `reverse`, the totals run from the last period to the
    first.
    """
    return _accumulate(gains, additions, reverse)


@accumulate.defjvp
def _accumulate_slope(reverse: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    totals = accumulate(*primals, reverse)
    moved = tangents[1] + tangents[0] * previous(totals, reverse)
    return totals, _accumulate(primals[0], moved, reverse)


@jax.custom_jvp
def information(observed: Array, step_precision: Array) -> Array:
    """Find each state's precision given its own period and those before, as a Kalman filter does.

    Parameters
    ----------
    observed : (period, series)
        The precision that each state has from its own period.
    step_precision : (period, series)
        The precision of the step from each state to the next period's.

    Returns
    -------
    array (period, series)
        The filtered precision.
    """

    def step(passed: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = period[0] + passed
        return period[1] * total / (period[1] + total), total

    return scan(step, jnp.zeros(observed.shape[1:]), (observed, step_precision))[1]


@information.defjvp
def _information_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    totals, step_precision = information(*primals), primals[1]
    inverse = 1 / (totals + step_precision)
    moved = tangents[0] + previous((totals * inverse) ** 2 * tangents[1])
    return totals, _accumulate(previous((step_precision * inverse) ** 2), moved, False)


_FACTORS = 8  # how many values are in each product: few enough that variances cannot overflow it


@jax.custom_jvp
def sum_of_logs(values: Array) -> Array:
    """Add up the logarithms of all the values, by taking the logarithms of short products.

    XLA's log is slow, and one for each state costs 7% of a step of the sampler.
    """
    flat = jnp.pad(values.ravel(), (0, -values.size % _FACTORS), constant_values=1.0)
    return jnp.log(flat.reshape(_FACTORS, -1).prod(axis=0)).sum()


sum_of_logs.defjvps(lambda change, _, values: jnp.sum(change / values))


class Steps(NamedTuple):
    """The step from each period's states to the next: `slope * state + offset`, plus noise."""

    slope: Array | None  # (period, series), or None for 1
    offset: Array  # (period, series)
    # Of the Gaussian noise: (period, series), or (period, series, series) if steps are correlated.
    # The last period has no step, so its precision is zero.
    precision: Array


class IndependentWalks(NamedTuple):
    """The Gaussian of states whose series are independent. Each field is (period, series)."""

    mean: Array
    variance: Array  # given the next period's state
    gains: Array  # how much of the next period's deviation from its mean each state takes on

    @classmethod
    def of(cls, precision: Array, pull: Array, discount: Array, steps: Steps) -> "IndependentWalks":
        """Combine the observations and the steps into the Gaussian of the states.

        Parameters
        ----------
        precision, pull : (period, series)
            The observations' precision on each state, and that precision times their mean.
        discount : (period, series)
            A factor on that precision, which applies to the Gaussian's spread but not to its mean.
        steps
            The steps, with a precision (period, series).
        """
        drift = steps.precision * steps.offset
        if steps.slope is None:
            between, within, pull = steps.precision, jnp.zeros(()), pull - drift + previous(drift)
        else:
            between = steps.precision * steps.slope
            within = between * (steps.slope - 1) + previous(steps.precision - between)
            pull = pull - steps.slope * drift + previous(drift)
        inverse = 1 / (information(precision + within, between) + between)
        gains = between * inverse
        mean = accumulate(gains, accumulate(previous(gains), pull, False) * inverse, True)
        variance = 1 / (information(precision * discount + within, between) + between)
        return cls(mean, variance, between * variance)

    def deviation(self, noise: Array) -> Array:
        """Turn period * series standard normal scores into deviations (period, series)."""
        shocks = noise.reshape(self.mean.shape) * jnp.sqrt(self.variance)
        return accumulate(self.gains, shocks, True)

    def log_jacobian(self) -> Array:
        """Compute the log determinant of the map from scores to deviations."""
        return sum_of_logs(self.variance) / 2

    def sd(self) -> Array:
        """Compute each state's marginal SD, as (period, series)."""
        return jnp.sqrt(accumulate(self.gains**2, self.variance, True))


class CorrelatedWalks(NamedTuple):
    """The Gaussian of states whose series may all be correlated with one another."""

    mean: Array  # (period, series)
    roots: Array  # (period, series, series): triangular, of the covariance given the next period
    gains: Array  # (period, series, series): these multiply the next period's deviations

    @classmethod
    def of(cls, precision: Array, pull: Array, discount: Array, steps: Steps) -> "CorrelatedWalks":
        """Combine the observations and the steps into the Gaussian of the states.

        Parameters
        ----------
        precision : (period, series) or (period, series, series)
            The observations' precision on each state, or a matrix of it for each period.
        pull : (period, series)
            That precision times the observations' mean.
        discount
            Ignored, since applying it would take a second factorisation.
        steps
            The steps, with a precision (period, series, series).
        """
        slope = jnp.ones_like(pull) if steps.slope is None else steps.slope
        drift = jnp.sum(steps.precision * steps.offset[:, None], axis=-1)
        identity = jnp.eye(pull.shape[1])

        def forward(passed: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[tuple, tuple]:
            precision, pull, slope, step_precision = period
            link = slope[:, None] * step_precision
            lower = jnp.linalg.cholesky(_as_matrix(precision) + passed[0] + link * slope)
            root = solve_triangular(lower, identity, lower=True).T
            half_gain, half_mean = root.T @ link, root.T @ (pull + passed[1])
            passed = step_precision - half_gain.T @ half_gain, half_gain.T @ half_mean
            return passed, (root, root @ half_gain, root @ half_mean)

        periods = (precision, pull - slope * drift + previous(drift), slope, steps.precision)
        roots, gains, means = scan(forward, (0 * identity, 0 * pull[0]), periods)[1]
        return cls(_accumulate_backwards(gains, means), roots, gains)

    def deviation(self, noise: Array) -> Array:
        """Turn period * series standard normal scores into deviations (period, series)."""
        shocks = jnp.sum(self.roots * noise.reshape(self.mean.shape)[:, None], axis=-1)
        return _accumulate_backwards(self.gains, shocks)

    def log_jacobian(self) -> Array:
        """Compute the log determinant of the map from scores to deviations."""
        return jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum()

    def sd(self) -> Array:
        """Compute each state's marginal SD, as (period, series)."""

        def step(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            root, gain = period
            covariance = root @ root.T + gain @ later @ gain.T
            return covariance, jnp.sqrt(jnp.diagonal(covariance))

        return scan(step, 0 * self.roots[0], (self.roots, self.gains), reverse=True)[1]


class WalksInPanels(NamedTuple):
    """The Gaussian of states that are correlated within panels of series, but not between them.

    Its `mean`, deviations and SDs are (period, series), as those of the other Gaussians are.
    """

    walks: CorrelatedWalks  # with a first axis for the panel
    panels: Array  # (panel, member): series, or one past the last as padding
    place: Array  # (series,) positions in the flattened panels

    @classmethod
    def of(
        cls, precision: Array, pull: Array, steps: Steps, panels: Array, place: Array
    ) -> "WalksInPanels":
        """Combine the observations and the steps into one `CorrelatedWalks` for each panel.

        Parameters
        ----------
        precision : (period, panel, member, member)
            The observations' precision within each panel. Padding needs a precision of one.
        pull : (period, series)
            That precision times the observations' mean.
        steps
            The steps. If they are correlated, all series must be in one panel, in order.
        panels : (panel, member)
            The series in each panel, with one past the last as padding.
        place : (series,)
            The position of each series in the flattened panels.
        """
        if steps.precision.ndim == 3:  # the steps are correlated, so there is one panel
            step_precision = steps.precision[None]
        else:
            step_precision = in_panels(steps.precision, panels)[..., None] * jnp.eye(
                panels.shape[1]
            )
        slope = None if steps.slope is None else in_panels(steps.slope, panels)
        steps = Steps(slope, in_panels(steps.offset, panels), step_precision)
        each = jax.vmap(CorrelatedWalks.of, (1, 0, None, 0))
        return cls(each(precision, in_panels(pull, panels), jnp.ones(()), steps), panels, place)

    @property
    def mean(self) -> Array:
        return by_series(self.walks.mean, self.place)

    def deviation(self, noise: Array) -> Array:
        noise = in_panels(noise.reshape(-1, len(self.place)), self.panels)
        return by_series(jax.vmap(CorrelatedWalks.deviation)(self.walks, noise), self.place)

    def log_jacobian(self) -> Array:
        return jax.vmap(CorrelatedWalks.log_jacobian)(self.walks).sum()

    def sd(self) -> Array:
        return by_series(jax.vmap(CorrelatedWalks.sd)(self.walks), self.place)


def in_panels(by_period: Array, panels: Array, padding: float = 0.0) -> Array:
    """Rearrange (period, series) as (panel, period, member), with `padding` in spare members."""
    return jnp.pad(by_period, [(0, 0), (0, 1)], constant_values=padding)[:, panels].swapaxes(0, 1)


def by_series(by_panel: Array, place: Array) -> Array:
    """Rearrange (panel, period, member) as (period, series), without the padding."""
    return by_panel.swapaxes(0, 1).reshape(by_panel.shape[1], -1)[:, place]


def _as_matrix(precision: Array) -> Array:
    return jnp.diag(precision) if precision.ndim == 1 else precision


def _accumulate_backwards(gains: Array, additions: Array) -> Array:
    """Make running totals from the last period to the first, with a matrix as each period's gain.

    `gains` is (period, series, series). `additions` and the result are (period, series).
    """

    def step(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = period[1] + jnp.sum(period[0] * later, axis=-1)
        return total, total

    return scan(step, 0 * additions[0], (gains, additions), reverse=True)[1]
