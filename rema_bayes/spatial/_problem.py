"""A spatial model made ready for one method, and fitted with the engine's optimiser."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from .._base import limits as _limits
from .._base.errors import InputError
from .._base.progress import progress_bar
from .._engine.diagnostics import STEEPEST_GRADIENT, Check
from .._engine.estimate import Estimate, SparseRows
from .._engine.optimise import Minimiser, Point, curvature_at, find_optimum, plan_moves
from .._engine.problem import Problem
from .._engine.sampling import Target
from .._engine.slots import ONE_SLOT, ZERO_SLOT, lay_out_parameters
from ._biomass import Biomass
from ._collapse import spatial_checks
from ._factors import Factor
from ._geometry import Interpolation
from ._glmm import CatchFamily, Data, Slots, Timing, by_block
from ._marginal import Conditional, Marginal
from ._nuts import collect_draws, whitened_kernel
from ._parameters import CONSTANT, INDEPENDENT, KINDS, PREDICTORS, RANDOM_WALK
from ._stock import SpatialStock

# Where every haul of a year caught the species, more and lighter fish fit better without end.
# A penalty stops that year's numbers where about this many empty hauls would be expected.
_EMPTY_HAULS = 0.5
_LONG_RANGE = 3  # widths of the region


@dataclass(frozen=True, eq=False)
class SpatialProblem(Problem):
    """A spatial model laid out as arrays, ready for one method of fitting.

    Its covariates are standardised, so its slopes are the user's times `units`.
    """

    spec: SpatialStock
    data: Data
    block_years: np.ndarray
    cells: Interpolation
    cell_covariates: np.ndarray
    units: np.ndarray  # (parameter,)

    @classmethod
    def of(cls, stock: SpatialStock, method: str) -> "SpatialProblem":
        hauls, slots = stock.hauls, _find_slots(stock)
        is_walk = stock.forms.fields_walk  # a walk needs no blocks for the years between surveys
        years = np.union1d(hauls.year, stock.years[0] if is_walk else stock.years)
        near = stock.interpolation(hauls)
        at_hauls, at_cells = stock.designs()
        centre, spread = at_hauls.mean(axis=0), at_hauls.std(axis=0)
        data = Data(
            parameters=lay_out_parameters(stock.parameters, method),
            slots=slots,
            knots=stock.knots,
            timing=_build_timing(stock, years),
            block=np.searchsorted(years, hauls.year),
            neighbours=near.knots,
            interpolation=near.weights,
            covariates=(at_hauls - centre) / spread,
            log_area=np.log(hauls.area_swept),
            catch=hauls.catch,
            weight=np.ones(len(hauls.year)),
            restraint=_compute_restraint(stock),
            family=CatchFamily(stock.forms.catches),
        )
        units = np.ones(len(stock.parameters))
        units[slots.slopes] = spread[:, None]
        cells = stock.interpolation(stock.grid)
        return cls(stock, method, data, years, cells, (at_cells - centre) / spread, units)

    @property
    def log_of_long_range(self) -> float:
        """The log of the range in km past which a field is little but a trend.

        Past it, rounding also spoils the precision of a faint field.
        """
        return float(np.log(_LONG_RANGE * np.ptp(self.data.knots, axis=0).max()))

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Find where the optimiser stops, for each slot, on the unconstrained scale.

        With `mle` and knots among the hauls, a range stops at `log_of_long_range`. On the grid's
        mesh the limit is farther, since published fits may rest on it.
        """
        lower, upper = super().limits()
        if self.method == "mle" and self.spec.forms.mesh == "hauls":
            upper[self.data.slots.range] = self.log_of_long_range
        return lower, upper

    def without(self, year: int) -> "SpatialProblem":
        """Make the same problem with no weight on one year's hauls."""
        weight = self.data.weight * (self.spec.hauls.year != year)
        return replace(self, data=self.data._replace(weight=weight))

    def numbers_per_draw(self) -> int:
        return len(self.spec.hauls.year) + len(self.spec.years)

    def checks(self, estimate: Estimate) -> list[Check]:
        return spatial_checks(estimate, self.spec, self.method)

    def target(self, seed: int) -> Target:
        knots, blocks = len(self.spec.knots), len(self.block_years)
        if knots * blocks > _limits.KNOT_YEARS_FOR_NUTS:
            raise InputError(
                f"method: NUTS would take hours on {knots} knots in {blocks} years. Its limit is "
                f"{_limits.KNOT_YEARS_FOR_NUTS} knot-years (knots times years). Use fewer knots, "
                'or fit with method "map".'
            )
        rough = fit_laplace(self)

        def reported_values(unconstrained: np.ndarray) -> np.ndarray:
            return self.natural(unconstrained)[..., : self.count] / self.units

        kernel = whitened_kernel(self.data, rough.unconstrained, rough.mode)
        collect = partial(collect_draws, self.biomass(), reported_values, seed)
        return self.target_around(rough.estimate, rough.mode.size, kernel, collect)

    def biomass(self) -> Biomass:
        """Make the conversion of the fields into each area's biomass."""
        return Biomass(self.spec, self.data, self.block_years, self.cells, self.cell_covariates)

    def deviations(self, estimate: Estimate, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw deviations of log biomass from its estimate, as (draw, year, area).

        The parameters stay at their estimates, and log biomass is taken as linear in the states.
        """
        (conditional, factor), biomass = conditional_at(self, estimate.value), self.biomass()
        states = factor.deviations(count, random)
        log_densities = by_block(states, self.data.timing, len(self.data.knots)).sum(axis=2)
        root = np.linalg.cholesky(conditional.of_new_year)
        slopes = np.array([biomass.slopes(density) for density in biomass.densities(conditional)])
        draws = (biomass.fill_years(field, root, random) for field in log_densities)
        return np.array([np.einsum("tak,tk->ta", slopes, draw) for draw in draws])

    def optimum(self) -> Estimate:
        """Find the Laplace fit, with the slopes on the scale of the user's own covariates."""
        estimate = fit_laplace(self).estimate
        return replace(
            estimate,
            value=estimate.value / self.units,
            covariance=estimate.covariance / np.outer(self.units, self.units),
            jacobian=SparseRows.of(estimate.jacobian.dense() * self.units),
        )

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """Choose the unconstrained parameters and the states from which a fit starts.

        The states are the same at all knots and in all years, and are set from the mean catch and
        the share of hauls with a catch.
        """
        data, parameters = self.data, self.spec.parameters
        values = np.array([parameter.limits.start for parameter in parameters], dtype=float)
        is_range = [parameter.kind == "range" for parameter in parameters]
        values[is_range] = np.ptp(data.knots, axis=0).max() / 8
        unconstrained = self.unconstrained(values)
        count = -np.log1p(-min(float(np.mean(data.catch > 0)), 1 - _EMPTY_HAULS / len(data.catch)))
        levels = [np.log(count) - data.log_area.mean(), np.log(data.catch.mean() / count)]
        blocks = np.zeros((len(self.block_years), 2, len(data.knots))) + np.c_[levels]
        shared = []
        if data.timing.levels is not None:
            shared = [*np.zeros(blocks[0].size), *np.array(levels) @ data.timing.levels.max(axis=0)]
        return np.where(np.isfinite(unconstrained), unconstrained, 0.0), np.append(blocks, shared)


def _find_slots(stock: SpatialStock) -> Slots:
    """Find each parameter's slot. One that the model lacks gets a slot that holds 0 or 1."""
    slot_by_key = {(p.kind, p.group): slot for slot, p in enumerate(stock.parameters)}

    def of(kind: str) -> int | list[int]:
        absent = ONE_SLOT if kind in ("range", "anisotropy_ratio") else ZERO_SLOT
        if kind in KINDS and KINDS[kind].default_by == "shared":
            return slot_by_key.get((kind, "all"), absent)
        return [slot_by_key.get((kind, name), absent) for name in PREDICTORS]

    slopes = np.array([of(name) for name in stock.slopes], dtype=int).reshape(-1, 2)
    return Slots._make([*(np.array(of(kind)) for kind in Slots._fields[:-1]), slopes])


def _build_timing(stock: SpatialStock, years: np.ndarray) -> Timing:
    """Describe the links between the blocks, whose years are `years`."""
    forms = np.array(stock.forms.temporal)
    levels: Any = None  # JAX takes None as an absent array
    if not stock.forms.fields_walk:
        labels = np.arange(2) + 2 * np.outer(np.arange(len(years)), forms != CONSTANT)
        levels = 1.0 * (labels[..., None] == np.unique(labels))
    walks, is_free = (1.0 * (forms == form) for form in (RANDOM_WALK, INDEPENDENT))
    return Timing(np.diff(years).astype(float), walks, is_free, levels)


def _compute_restraint(stock: SpatialStock) -> np.ndarray:
    """Compute each haul's penalty on log numbers, which is 0 unless it is needed to bound them.

    It is needed in the stock's `years_without_zeros`. It is spread evenly over a year's hauls, so
    that it moves the year's level and not its fields.
    """
    _, year, counts = np.unique(stock.hauls.year, return_inverse=True, return_counts=True)
    is_unbounded = np.isin(stock.hauls.year, stock.years_without_zeros)
    return is_unbounded * _EMPTY_HAULS / counts[year]


# On smaller matrices threads gain nothing, and on a busy machine they cost severalfold.
_KNOTS_FOR_THREADS = 300


class Optimum(NamedTuple):
    """A Laplace fit, with what NUTS or a refit needs to start from it."""

    estimate: Estimate  # with the slopes of the standardised covariates
    unconstrained: np.ndarray
    mode: np.ndarray
    # These two shorten a refit to similar data.
    hessian: np.ndarray | None
    jacobian: SparseRows | None


def _limit_threads(problem: SpatialProblem) -> threadpool_limits:
    """Limit BLAS to one thread if the model has few knots, for use in a `with` statement."""
    return threadpool_limits(1 if len(problem.spec.knots) < _KNOTS_FOR_THREADS else None, "blas")


def fit_laplace(
    problem: SpatialProblem, near: Optimum | None = None, quiet: bool = False
) -> Optimum:
    """Maximise the Laplace approximation to the marginal likelihood, with any priors.

    `near` is a fit to similar data from which to start, and `quiet` hides the progress bar.
    """
    marginal, biomass, free = Marginal(problem.data), problem.biomass(), problem.free
    unconstrained, first = (near.unconstrained.copy(), near.mode) if near else problem.start()
    shape = len(problem.spec.years), len(problem.spec.areas)

    # Log biomass is appended to the knots' states, so that the optimiser finds how both change
    # with the parameters.
    def objective(position: np.ndarray, states: np.ndarray) -> Point:
        unconstrained[free] = position
        guess = states.ravel()[: first.size]
        conditional = marginal(unconstrained, guess) or marginal(unconstrained, first)
        bar.update()
        if conditional is None:
            return Point(position, np.nan, np.nan * position, np.zeros_like(states), None)
        states = np.append(
            conditional.mode, np.nan_to_num(biomass.log_means(conditional), posinf=0, neginf=0)
        )
        return Point(
            position,
            conditional.objective,
            conditional.gradient[free],
            states[:, None],
            conditional,
        )

    lower, upper = (ends[free] for ends in problem.limits())
    minimiser = Minimiser(objective, plan_moves([{0}] * len(free), 1), lower, upper)
    if near:
        minimiser.hessian, minimiser.jacobian = near.hessian, near.jacobian
    with _limit_threads(problem), progress_bar("Fitting (about 100 steps)", None, quiet) as bar:
        start = objective(unconstrained[free], np.append(first, np.zeros(shape))[:, None])
        if start.detail is None:
            raise InputError(
                f"{problem.spec.name}: the hauls do not determine the spatial patterns (the "
                "fields), so no fit was found. Check the catches, the areas swept and any fixed "
                "parameters, or use fewer knots."
            )
        best = find_optimum(minimiser, start, margins=(1, 1))
        best = _retry_with_shorter_ranges(problem, minimiser, best)
        status, covariance, jacobian = curvature_at(minimiser, best, central=True)
    assert isinstance(best.detail, Conditional)
    unconstrained[free] = best.position
    estimate = problem.estimate_at(
        best,
        status=status,
        covariance=covariance,
        states=biomass.log_means(best.detail),
        conditional_covariance=SparseRows.of(biomass.covariances(best.detail)),
        jacobian=SparseRows.of(jacobian[first.size :].dense().reshape(*shape, len(free))),
    )
    return Optimum(estimate, unconstrained, best.detail.mode, minimiser.hessian, jacobian)


def _retry_with_shorter_ranges(problem: SpatialProblem, minimiser: Minimiser, best: Point) -> Point:
    """Repeat a search that stalled at a very long range, this time with the ranges capped.

    Any other optimum is returned as it is.
    """
    is_range = np.isin(problem.free, problem.data.slots.range)
    cap = problem.log_of_long_range
    steepest = np.abs(best.gradient[~minimiser.is_held(best)]).max(initial=0)
    if steepest < STEEPEST_GRADIENT / 10 or (best.position[is_range] <= cap).all():
        return best
    minimiser.upper[is_range], minimiser.hessian = cap, None
    start = minimiser.objective(np.minimum(best.position, minimiser.upper), best.states)
    return best if start.detail is None else find_optimum(minimiser, start, margins=(1, 1))


def conditional_at(problem: SpatialProblem, values: np.ndarray) -> tuple[Conditional, Factor]:
    """Find the states' Gaussian and its factorised Hessian, at a fit's parameters.

    `values` (parameter,) are on the user's scale. Fits do not keep the result, because of its size.
    """
    marginal = Marginal(problem.data)
    with _limit_threads(problem):
        conditional = marginal(problem.unconstrained(values * problem.units), problem.start()[1])
    if conditional is None or marginal.factor is None:
        raise InputError(
            f"{problem.spec.name}: the spatial patterns (the fields) could not be recalculated "
            "from this fit's parameters. Fit the model again."
        )
    return conditional, marginal.factor
