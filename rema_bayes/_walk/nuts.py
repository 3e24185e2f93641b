"""Sampling a program under a change of variables that brings it close to a standard normal.

Given the parameters, the states are nearly Gaussian with a precision that is tridiagonal in time.
The sampler moves their standardised form. The Jacobian is included, so the posterior is exact
however rough the approximation.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._engine.compiled import bind, in_batches, start_compiling
from .._engine.draws import Draws, Medians, StateGaussians, end_to_end, precise_medians
from .._engine.estimate import Estimate
from .._engine.sampling import Chain, Target, named_statistics, transitions
from .._engine.slots import padded_size
from .._engine.state_gaussians import (
    CorrelatedWalks,
    IndependentWalks,
    Steps,
    WalksInPanels,
    by_series,
    in_panels,
)
from .._engine.traced import for_each
from ..parts._likelihood import log_jacobians
from .data import Data, build_likelihoods, compute_row_log_likelihood
from .effect_scores import make_blank_table, tabulate_effects, unwhiten_effects
from .joined_strata import (
    Ridge,
    build_ridge,
    choose_panels,
    make_blank_ridge,
    scale_medians_to_sums,
)
from .problem import WalkProblem

_DRAWS_FOR_DRIFT = 50
_MOST_SKEW = 8  # standard errors, of the share of steps that rise about a half
Gaussian = IndependentWalks | CorrelatedWalks | WalksInPanels


class Whitening(NamedTuple):
    """This says where the density is expanded, and how the parameters are standardised."""

    centre: Array  # (slot,) unconstrained parameters
    root: Array  # (slot, slot): a square root of their covariance, zero for constants
    reference: Array  # (year, stratum): the states about which the density is expanded
    discount: Array  # (year, stratum): how much of a summed index's information each state keeps
    mode: Array  # (slot,): the unconstrained parameters that go with the reference
    links: Array  # (link, stratum): slots of the parameters that move each stratum
    drift: Array  # (link, year, stratum): how they move a state apart from those summed with it
    coupling: Array  # this and the next four are a `Ridge`
    members: Array
    shares: Array
    neighbours: Array
    nearness: Array
    effect_basis: Array  # this and the next two are as `make_blank_table` has them
    ses: Array
    effect_table: Array

    @property
    def ridge(self) -> Ridge:
        return Ridge(self.coupling, self.members, self.shares, self.neighbours, self.nearness)


def _build_density_without_walk(
    data: Data, unconstrained: Array, reference: Array
) -> Callable[[Array], Array]:
    """Build the log density of all but the walk's steps, as a function of the states.

    Each survey's likelihood is replaced by its quicker or tamer approximation.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    unconstrained : (slot,)
        The parameters on the unconstrained scale.
    reference : (year + effect row, stratum)
        The states and effects about which to expand.

    Returns
    -------
    callable
        A function from states (year + effect row, stratum) to one number.
    """

    def find_reference_log_mean(block: int) -> Array:
        return data.compute_terms(unconstrained, reference).surveys[block][0]

    def compute_log_density(states: Array) -> Array:
        terms = data.compute_terms(unconstrained, states)
        numbered = enumerate(build_likelihoods(data, terms))
        approximations = [
            of_block.approximation(partial(find_reference_log_mean, at))
            for at, of_block in numbered
        ]
        return terms.other + jnp.sum(
            data.rows.weight * compute_row_log_likelihood(data, approximations)
        )

    return compute_log_density


def _make_common_move(data: Data) -> Array:
    """Make the direction (year + effect row, stratum) that moves every state and no effect."""
    return jnp.pad(jnp.ones(data.shape), [(0, data.effect_rows), (0, 0)])


def _expand_surveys(data: Data, unconstrained: Array, reference: Array) -> tuple[Array, Array]:
    """Expand the log density of all but the walk's steps to second order in the states.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    unconstrained : (slot,)
        The parameters on the unconstrained scale.
    reference : (year + effect row, stratum)
        The states and effects about which to expand.

    Returns
    -------
    slope : (year, stratum)
        The gradient at the reference.
    precision : (year, stratum)
        How fast each slope falls when all states move as one. It is kept positive.
    """
    log_density = _build_density_without_walk(data, unconstrained, reference)
    slope, bend = jax.jvp(jax.grad(log_density), (reference,), (_make_common_move(data),))
    return slope[: data.shape[0]], jnp.maximum(-bend[: data.shape[0]], 1e-12)


def _prepare_gaussian(
    data: Data, whitening: Whitening, unconstrained: Array, reference: Array
) -> Callable[[Steps], Gaussian]:
    """Work out the surveys' part of the states' Gaussian, which the walk's steps complete.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    whitening
        How the posterior is standardised.
    unconstrained : (slot,)
        The parameters on the unconstrained scale.
    reference : (year + effect row, stratum)
        The states and effects about which to expand.

    Returns
    -------
    callable
        A function from `Steps` to the Gaussian of log biomass (year, stratum).
    """
    slope, precision = _expand_surveys(data, unconstrained, reference)
    if not data.has_joined_strata:
        pull = slope + precision * _shift_reference(whitening, unconstrained)
        form = CorrelatedWalks if data.has_correlated_steps else IndependentWalks
        return partial(form.of, precision, pull, whitening.discount)
    panels, place = choose_panels(data)
    scale = jnp.sqrt(in_panels(precision, panels, 1.0)).swapaxes(0, 1)
    coupled = whitening.coupling * scale[..., None] * scale[..., None, :]
    centres = in_panels(reference[: data.shape[0]], panels)
    pull = slope + by_series(jnp.einsum("ypij,pyj->pyi", coupled, centres), place)
    return partial(WalksInPanels.of, coupled, pull, panels=panels, place=place)


def _linearise_steps(data: Data, unconstrained: Array, reference: Array) -> Steps:
    """Approximate each step of the walk by a Gaussian whose mean is linear in the state.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    unconstrained : (slot,)
        The parameters on the unconstrained scale.
    reference : (year + effect row, stratum)
        The states and effects about which to expand.

    Returns
    -------
    Steps
        Arrays (year, stratum), or for correlated steps a precision (year, stratum, stratum). Next
        year's mean is `slope * state + offset`. The last year has no step, so zero precision.
    """

    def pad_last_year(array: Array) -> Array:
        return jnp.concatenate([array, jnp.zeros((1, *array.shape[1:]))])

    terms = data.compute_terms(unconstrained, reference)
    offset = terms.step_mean
    precision = pad_last_year((terms.step_precision.T * data.step_weight).T)
    if not data.has_feedback:
        return Steps(None, pad_last_year(offset), precision)

    def compute_step_mean(states: Array) -> Array:
        return data.compute_terms(unconstrained, states).step_mean

    _, feedback = jax.jvp(compute_step_mean, (reference,), (_make_common_move(data),))
    offset -= feedback * reference[: data.shape[0] - 1]
    return Steps(1 + pad_last_year(feedback), pad_last_year(offset), precision)


def _shift_reference(whitening: Whitening, unconstrained: Array) -> Array:
    """Add to the reference states the movement that is lost by splitting a summed index.

    Parameters
    ----------
    whitening
        How the posterior is standardised.
    unconstrained : (slot,)
        The parameters on the unconstrained scale.

    Returns
    -------
    array (year, stratum)
        The log biomass about which the surveys' pull is taken.
    """
    moved = unconstrained - whitening.mode
    # The drift is a slope at the mode, and states level off as a variance nears zero.
    moved *= jax.lax.rsqrt(1 + moved**2)
    drift = jnp.sum(moved[whitening.links][:, None] * whitening.drift, axis=0)
    return whitening.reference[: len(drift)] + drift


def unwhiten_parameters(whitening: Whitening, position: Array) -> Array:
    """Undo the scaling of the parameters by their centre and the root of their covariance.

    Parameters
    ----------
    whitening
        How the posterior is standardised.
    position : (coordinate,)
        The scores of the parameters, then of the states, then of any effects.

    Returns
    -------
    array (slot,)
        The parameters as NUTS moves them, before `CompiledProgram.map_from_sampler`.
    """
    return whitening.centre + jnp.sum(whitening.root * position[: len(whitening.centre)], axis=1)


def approximate_states(
    data: Data, whitening: Whitening, position: Array
) -> tuple[Array, Array, Array, Gaussian]:
    """Find the parameters and effects at a position, and the states' Gaussian given both.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    whitening
        How the posterior is standardised.
    position : (coordinate,)
        The scores of the parameters, then of the states, then of any effects.

    Returns
    -------
    unconstrained : (slot,)
        The parameters on the unconstrained scale.
    effects : (effect row, stratum)
        The random effects.
    log_jacobian : scalar
        The log Jacobian of those two, up to a constant.
    gaussian
        The Gaussian that approximates log biomass (year, stratum).
    """
    moved = unwhiten_parameters(whitening, position)
    reference, years = whitening.reference, data.shape[0]
    unconstrained, log_jacobian = data.program.map_from_sampler(data, whitening.mode, moved)
    if data.effect_rows:
        scores = position[-reference[years:].size :]
        centres = data.compute_terms(unconstrained, reference).effect_centres
        effects, of_effects = unwhiten_effects(
            scores, unconstrained - whitening.mode, *whitening[-3:]
        )
        reference = jnp.vstack([reference[:years], (centres + effects).reshape(-1, data.shape[1])])
        log_jacobian += of_effects
    given_steps, about = _prepare_gaussian(data, whitening, unconstrained, reference), reference
    # A user's step may curve, and the parameters may have taken the states far from the reference.
    for _ in range(2 if data.has_feedback and not data.is_local else 1):
        gaussian = given_steps(_linearise_steps(data, unconstrained, about))
        about = jnp.vstack([gaussian.mean, reference[years:]])
    return unconstrained, reference[years:], log_jacobian, gaussian


def _select_state_scores(whitening: Whitening, position: Array) -> Array:
    """Select the scores of log biomass from a position, as a vector of year * stratum."""
    return position[len(whitening.centre) :][: whitening.discount.size]


def _bend_onto_ridge(data: Data, whitening: Whitening, states: Array) -> Array:
    """Bend log biomass (year, stratum) onto the ridge of the joined strata, if there are any."""
    if not data.has_joined_strata:
        return states
    return states - whitening.ridge.measure_bend(states - whitening.reference[: len(states)])


def unwhiten(data: Data, whitening: Whitening, position: Array) -> tuple[Array, Array, Array]:
    """Turn a position of the sampler into the model's parameters and states.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    whitening
        How the posterior is standardised.
    position : (coordinate,)
        The scores of the parameters, then of the states, then of any effects.

    Returns
    -------
    unconstrained : (slot,)
        The parameters on the unconstrained scale.
    states : (year + effect row, stratum)
        Log biomass, then any random effects.
    log_jacobian : scalar
        The log Jacobian of the whole map, up to a constant.
    """
    unconstrained, effects, log_jacobian, gaussian = approximate_states(data, whitening, position)
    states = gaussian.mean + gaussian.deviation(_select_state_scores(whitening, position))
    states = _bend_onto_ridge(data, whitening, states)
    return unconstrained, jnp.vstack([states, effects]), log_jacobian + gaussian.log_jacobian()


def compute_potential(data: Data, whitening: Whitening, position: Array) -> Array:
    """Compute the negative log density of the posterior that NUTS samples.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    whitening
        How the posterior is standardised.
    position : (coordinate,)
        The scores of the parameters, then of the states, then of any effects.

    Returns
    -------
    scalar
        The potential energy. Slots that hold constants are given a standard normal.
    """
    unconstrained, states, log_jacobian = unwhiten(data, whitening, position)
    idle = jnp.where(data.parameters.free, 0.0, position[: len(whitening.centre)])
    return data.negative_log_joint(states, unconstrained) - log_jacobian + jnp.sum(idle**2) / 2


def advance(data: Data, *arrays: Array) -> tuple[Array, ...]:
    """Run one chain for a stretch of draws.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.
    *arrays
        The fields of a `Whitening`, and then the arrays that `Chain.examples` shows.

    Returns
    -------
    tuple
        The chain's new place and tuning. Then, for each draw: its statistics, its moved parameters
        (draw, slot), its position (draw, coordinate), and that position less the potential's
        gradient.
    """
    whitening = Whitening(*arrays[: len(Whitening._fields)])
    chain = arrays[len(Whitening._fields) :]

    def record(position: Array, gradient: Array) -> tuple[Array, ...]:
        return unwhiten_parameters(whitening, position), position, position - gradient

    return transitions(partial(compute_potential, data, whitening), record, *chain)


def record_draws(
    data_and_whitening: tuple[Data, tuple], positions: Array, misfits: Array
) -> tuple[Array, ...]:
    """Turn a batch of positions into what a fit keeps of each draw.

    This is apart from `advance` so that it compiles while the sampler does, and skips warm-up.

    Parameters
    ----------
    data_and_whitening
        The data, and the fields of a `Whitening`.
    positions : (draw, coordinate)
        The sampler's positions.
    misfits : (draw, coordinate)
        Each position less the potential's gradient, which is zero for a standard normal.

    Returns
    -------
    unconstrained : (draw, slot)
        The parameters on the unconstrained scale.
    states : (draw, year + effect row, stratum)
        Log biomass, then any random effects.
    log_likelihood : (draw, row)
        Each padded row's log density.
    sd, deviation, misfit : (draw, year, stratum)
        The fields of `StateGaussians`, in single precision.
    """
    data, whitening = data_and_whitening[0], Whitening(*data_and_whitening[1])

    def record_one(position: Array, misfit: Array) -> tuple[Array, ...]:
        unconstrained, effects, _, gaussian = approximate_states(data, whitening, position)
        deviation, misfit = (
            gaussian.deviation(_select_state_scores(whitening, vector))
            for vector in (position, misfit)
        )
        states = jnp.vstack([_bend_onto_ridge(data, whitening, gaussian.mean + deviation), effects])
        for_medians = (a.astype(jnp.float32) for a in (gaussian.sd(), deviation, misfit))
        rows = build_likelihoods(data, data.compute_terms(unconstrained, states))
        return unconstrained, states, compute_row_log_likelihood(data, rows), *for_medians

    return for_each(record_one, positions, misfits)


def _count_links(problem: WalkProblem) -> int:
    """Count the most parameters that move one stratum, padded; zero if no row is a sum."""
    if problem.data.rows.strata.shape[1] == 1:
        return 0
    moved = Counter(stratum for strata in problem.list_strata_moved() for stratum in strata)
    return padded_size(max(moved.values(), default=0), 6)


def make_blank_whitening(problem: WalkProblem) -> tuple[Any, ...]:
    """Make arrays of the shapes that `build_whitening` gives, so that compiling can start."""
    states, count = np.zeros(problem.data.shape), _count_links(problem)
    links = np.zeros((count, states.shape[1]), np.uint32)
    mode = np.zeros(len(problem.data.parameters.free))
    reference, drift = np.zeros(problem.data.latent_shape), np.zeros((count, *states.shape))
    return (
        reference,
        states,
        mode,
        links,
        drift,
        *make_blank_ridge(problem.data),
        *make_blank_table(problem.data),
    )


def build_whitening(problem: WalkProblem, rough: Estimate, cvs: np.ndarray) -> tuple[Array, ...]:
    """Work out from a Laplace fit how the states and effects are to be standardised.

    Parameters
    ----------
    problem
        The problem that NUTS samples.
    rough
        Its Laplace fit, as inference has it.
    cvs : (observation,)
        The CVs with which the observations are fitted.

    Returns
    -------
    tuple
        The fields of a `Whitening`, from `reference` on.
    """
    rows, years = problem.data.rows, problem.data.shape[0]
    states = problem.pad_states(rough.states)[:years]
    # At their centre the effects' density curves downwards, whatever their tails.
    reference = np.vstack([states, problem.choose_start()[1][years:]])
    cells = rows.year[:, None], rows.strata
    covered = rows.is_member * np.exp(states[cells])
    total, information = covered.sum(axis=1), np.zeros(len(covered))
    variances = np.where(problem.spec.is_observed(), np.log1p(cvs**2), np.inf)
    information[problem.positions] = problem.observed.weight / variances
    shares = covered / total[:, None]

    def sum_onto_states(factors: np.ndarray | float) -> np.ndarray:
        """Share out the rows' information, times factors (row, member), as (year, stratum)."""
        summed = np.zeros(states.shape)
        np.add.at(summed, cells, information[:, None] * shares * factors)
        return summed

    # Strata that move together feel an index as their share of it, but one alone as its square.
    # Without that discount a small stratum looks better known than it is, and mixes slowly.
    together = sum_onto_states(1.0) + 1e-12
    discount = (sum_onto_states(shares) + 1e-12) / together

    # Strata in one sum are moved by the same parameters, so their links match.
    slopes, columns = rough.jacobian.values, rough.jacobian.columns
    count = _count_links(problem)
    links, drift = np.zeros((count, len(columns)), dtype=int), np.zeros((count, *states.shape))
    for link in range(min(count, columns.shape[1])):
        of_rows = slopes[..., link][cells]
        apart = of_rows - (shares * of_rows).sum(axis=1, keepdims=True)
        links[link], drift[link] = columns[:, link], sum_onto_states(apart) / together
    mode = problem.unconstrained(rough.value)
    of_effects = tabulate_effects(problem, rough, reference)
    ridge = build_ridge(problem.spec, problem.data, states, information, shares)
    return reference, discount, mode, links.astype(np.uint32), drift, *ridge, *of_effects


def build_target(whole: WalkProblem, seed: int) -> Target:
    """Make a problem's posterior ready for NUTS, standardised about its Laplace fit.

    Parameters
    ----------
    whole
        The problem with all its years. Those that NUTS leaves out are simulated afterwards.
    seed
        The seed for simulating those years.

    Returns
    -------
    Target
        The compiled sampler, with the function that turns its records into `Draws`.
    """
    spec, years = whole.spec, len(whole.spec.years)
    problem = whole.trim_for_sampling()
    slots, sampled_years = len(problem.data.parameters.free), problem.data.shape[0]
    blank = np.zeros(slots), np.zeros((slots, slots)), *make_blank_whitening(problem)
    chain = Chain(np.random.SeedSequence(0), slots + math.prod(problem.data.latent_shape))
    start_compiling(advance, problem.data, *blank, *chain.examples())

    rough = whole.optimum()
    if not np.isfinite(rough.objective):  # no mode was found, so the data will have to do
        rough = replace(rough, states=whole.choose_start()[1][: whole.length])
    cvs = whole.describe(rough.value[None], rough.states).cvs[0]
    expansion = build_whitening(problem, rough, cvs)
    stretch = bind(advance, problem.data, whole_loops=True)

    def run_stretch(
        centre: np.ndarray, root: np.ndarray, *chain: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return stretch(centre, root, *expansion, *chain)

    def unwhiten_records(
        centre: np.ndarray, root: np.ndarray, *records: np.ndarray
    ) -> list[np.ndarray]:
        """Apply `record_draws` to positions and misfits of shape (chain, draw, coordinate)."""
        of_batch = bind(record_draws, (problem.data, (centre, root, *expansion)))
        of_draws = in_batches(of_batch, *(array.reshape(-1, array.shape[-1]) for array in records))
        return [array.reshape(*records[0].shape[:2], *array.shape[1:]) for array in of_draws]

    def collect(statistics: np.ndarray, _: np.ndarray, *records: np.ndarray) -> Draws:
        """Turn what `advance` recorded, each (chain, draw, ...), into the draws of all years."""
        unconstrained, states, pointwise, *of_gaussians = unwhiten_records(
            target.centre, target.root, *records
        )
        values = problem.natural(unconstrained)[..., : problem.count]
        effects = states[:, :, sampled_years:]
        states = np.ascontiguousarray(states[:, :, : min(years, sampled_years)])
        gaussians = StateGaussians(*(array[:, :, :years] for array in of_gaussians))
        if sampled_years < years:
            states, gaussians = _simulate_to_last_year(whole, values, states, gaussians, seed)
        pointwise = pointwise[..., problem.positions] + log_jacobians(spec)
        draws = Draws(
            value=values,
            states=states,
            statistics=named_statistics(statistics),
            log_likelihood=np.where(spec.is_observed(), pointwise, np.nan),
            refined_medians=scale_medians_to_sums(spec, states, precise_medians(states, gaussians)),
        )
        draws = draws.followed_by(Draws(values, effects)) if effects.size else draws
        return _hold_medians_after_surveys(whole, draws)

    target = problem.target_around(
        rough, math.prod(problem.data.latent_shape), run_stretch, collect
    )
    # Both are compiled before the chains' threads start, which an interrupt cannot reach.
    unwhiten_records(target.centre, target.root, *np.zeros((2, 1, 1, target.size)))
    run_stretch(target.centre, target.root, *chain.examples())
    return target


def _hold_medians_after_surveys(problem: WalkProblem, draws: Draws) -> Draws:
    """Keep the last surveyed median in later years, for each stratum whose walk has no drift.

    A projection does the same. Monte Carlo error would otherwise give each later year advice of its
    own.

    Parameters
    ----------
    problem
        The problem with all its years.
    draws
        Its draws, with states (chain, draw, year + effect row, stratum).

    Returns
    -------
    Draws
        The same draws, with those medians and their errors replaced.
    """
    spec = problem.spec
    last, years = spec.last_surveyed - spec.years[0], len(spec.years)
    if last + 1 == years or spec.direct_sites:  # which may observe the later years
        return draws
    step_means = problem.describe(*draws.thinned(_DRAWS_FOR_DRIFT)).steps[:, last:]
    has_no_drift = (step_means[..., : len(spec.strata)] == 0).all(axis=(0, 1))
    rises = np.diff(draws.pooled()[1][:, last:years], axis=1).reshape(-1, len(spec.strata)) > 0
    is_even = np.abs(2 * rises.mean(axis=0) - 1) * math.sqrt(len(rises)) < _MOST_SKEW
    median, errors = (array.copy() for array in draws.medians)
    later, level = slice(last + 1, years), has_no_drift & is_even
    median[later, level], errors[:, later, level] = (
        median[last, level],
        errors[:, None, last, level],
    )
    return replace(draws, refined_medians=Medians(median, errors))


def _simulate_to_last_year(
    problem: WalkProblem,
    values: np.ndarray,
    states: np.ndarray,
    gaussians: StateGaussians,
    seed: int,
) -> tuple[np.ndarray, StateGaussians]:
    """Continue each draw through the last years, which NUTS did not sample.

    Parameters
    ----------
    problem
        The problem with all its years.
    values : (chain, draw, parameter)
        The parameters as inference has them.
    states : (chain, draw, sampled year, stratum)
        The draws of log biomass.
    gaussians
        The Gaussians behind those draws, in the same shape.
    seed
        The seed of the fit.

    Returns
    -------
    states : (chain, draw, year, stratum)
        Log biomass in all the model's years.
    gaussians
        The Gaussians, continued likewise.
    """
    last, random = end_to_end(states)[:, -1:], np.random.default_rng([seed, 1])
    onward = problem.simulate_forward("fit", end_to_end(values), last, states.shape[2] - 1, random)
    drawn, path, slope, variance = (a.reshape(*states.shape[:2], *a.shape[1:]) for a in onward)
    sd, deviation, misfit = (slope * array[:, :, -1:] for array in gaussians)
    later = drawn, np.sqrt(sd**2 + variance), deviation + drawn - path, misfit
    states, *of_gaussians = (
        np.concatenate([a, b.astype(a.dtype)], axis=2)
        for a, b in zip((states, *gaussians), later, strict=True)
    )
    return states, StateGaussians(*of_gaussians)
