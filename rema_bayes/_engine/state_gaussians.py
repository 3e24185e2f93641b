"""Gaussians of the states given the parameters, in which each period is drawn given the next.

JAX's own derivative of a scan stores and reloads every intermediate value, which costs more than
the arithmetic.

Both take the observations' `precision` and `pull` (precision times mean) on each state, and steps
for which `next = slope * last + offset`, plus noise of `step_precision`. The last period's is zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from .._base.arrays import Array, scan


def previous(periods: Array, reverse: bool = False) -> Array:
    """Each period's predecessor in the recursion's direction, and zero for the first."""
    ends = (-1, 1, 0) if reverse else (1, -1, 0)
    return jax.lax.pad(periods, 0.0, [ends] + [(0, 0, 0)] * (periods.ndim - 1))


def _accumulate(gains: Array, additions: Array, reverse: bool) -> Array:
    def step(before: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = period[1] + period[0] * before
        return total, total

    return scan(step, jnp.zeros(additions.shape[1:]), (gains, additions), reverse=reverse)[1]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def accumulate(gains: Array, additions: Array, reverse: bool = False) -> Array:
    """Each period's total: its addition, plus its gain times the previous period's total."""
    return _accumulate(gains, additions, reverse)


@accumulate.defjvp
def _accumulate_slope(reverse: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    totals = accumulate(*primals, reverse)
    moved = tangents[1] + tangents[0] * previous(totals, reverse)
    return totals, _accumulate(primals[0], moved, reverse)


@jax.custom_jvp
def information(observed: Array, step_precision: Array) -> Array:
    """Each state's precision from its own period and those before, as a Kalman filter finds it."""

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


_FACTORS = 8  # in each product: few enough that variances cannot overflow it


@jax.custom_jvp
def sum_of_logs(values: Array) -> Array:
    """By the logs of products. XLA's log is slow, and one for each state costs 7% of a step."""
    flat = jnp.pad(values.ravel(), (0, -values.size % _FACTORS), constant_values=1.0)
    return jnp.log(flat.reshape(_FACTORS, -1).prod(axis=0)).sum()


sum_of_logs.defjvps(lambda change, _, values: jnp.sum(change / values))


class Steps(NamedTuple):
    slope: Array | None  # None stands for 1
    offset: Array
    precision: Array


class IndependentWalks(NamedTuple):
    mean: Array
    variance: Array  # given the next period
    gains: Array  # on the next period's deviation

    @classmethod
    def of(cls, precision: Array, pull: Array, discount: Array, steps: Steps) -> "IndependentWalks":
        """The spread, but not the mean, takes the observations' precision times `discount`."""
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
        shocks = noise.reshape(self.mean.shape) * jnp.sqrt(self.variance)
        return accumulate(self.gains, shocks, True)

    def log_jacobian(self) -> Array:
        return sum_of_logs(self.variance) / 2

    def sd(self) -> Array:
        return jnp.sqrt(accumulate(self.gains**2, self.variance, True))


class CorrelatedWalks(NamedTuple):
    mean: Array
    roots: Array  # (period, series, series): triangular, of the covariance given the next period
    gains: Array

    @classmethod
    def of(cls, precision: Array, pull: Array, discount: Array, steps: Steps) -> "CorrelatedWalks":
        """Without the discount, which would take a second factorisation.

        The observations' `precision` may be a matrix for each period.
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
        return cls(_backwards(gains, means), roots, gains)

    def deviation(self, noise: Array) -> Array:
        shocks = jnp.sum(self.roots * noise.reshape(self.mean.shape)[:, None], axis=-1)
        return _backwards(self.gains, shocks)

    def log_jacobian(self) -> Array:
        return jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum()

    def sd(self) -> Array:
        def step(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            root, gain = period
            covariance = root @ root.T + gain @ later @ gain.T
            return covariance, jnp.sqrt(jnp.diagonal(covariance))

        return scan(step, 0 * self.roots[0], (self.roots, self.gains), reverse=True)[1]


class WalksInPanels(NamedTuple):
    """`CorrelatedWalks` for each panel, a set of series that no term links to any other."""

    walks: CorrelatedWalks  # with a first axis for the panel
    panels: Array  # (panel, member): series, or one past the last as padding
    place: Array  # (series,) positions in the flattened panels

    @classmethod
    def of(
        cls, precision: Array, pull: Array, steps: Steps, panels: Array, place: Array
    ) -> "WalksInPanels":
        """The observations' `precision` is (period, panel, member, member).

        Padding needs a precision of one.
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
    """From (period, series) to (panel, period, member)."""
    return jnp.pad(by_period, [(0, 0), (0, 1)], constant_values=padding)[:, panels].swapaxes(0, 1)


def by_series(by_panel: Array, place: Array) -> Array:
    """From (panel, period, member) to (period, series)."""
    return by_panel.swapaxes(0, 1).reshape(by_panel.shape[1], -1)[:, place]


def _as_matrix(precision: Array) -> Array:
    return jnp.diag(precision) if precision.ndim == 1 else precision


def _backwards(gains: Array, additions: Array) -> Array:
    def step(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = period[1] + jnp.sum(period[0] * later, axis=-1)
        return total, total

    return scan(step, 0 * additions[0], (gains, additions), reverse=True)[1]
