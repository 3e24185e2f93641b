"""NumPyro's NUTS in parallel chains, which try harder when their diagnostics fail.

A position is a vector (coordinate,) of the whitened posterior: one that has been transformed to be
close to a standard normal. Its energy is its negative log density.
"""

import math
import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
)

from .._base import limits as _limits
from .._base import options as _options
from .._base.arrays import Array, as_key, random_keys, scan
from .._base.errors import InputError
from .._base.progress import progress_bar
from .compiled import Kernel
from .diagnostics import Check
from .draws import Draws

STRETCH = 50  # the number of draws in one call of compiled code
STATISTICS = ("diverging", "energy", "lp", "acceptance_rate", "step_size", "n_steps", "tree_depth")
# Given as a new position's energy. The first transition then leaves it for certain, and the
# compiled code needs no second copy of the gradient to evaluate it.
_UNKNOWN_ENERGY = 1e12


class Chain:
    """One Markov chain over `size` coordinates: its position, step size and random numbers."""

    def __init__(self, seed: np.random.SeedSequence, size: int) -> None:
        self._random = np.random.default_rng(seed)
        self.restart(self._random.uniform(-2, 2, size), step_size=0.25)

    @property
    def position(self) -> np.ndarray:
        return self._place[: len(self._place) // 2]

    @property
    def step_size(self) -> float:
        """The averaged step size, which is the one used when tuning has stopped."""
        return math.exp(self._tuning[1])

    def restart(self, position: np.ndarray, step_size: float) -> None:
        """Move the chain to a position (coordinate,), and start tuning afresh from a step size."""
        # The position, then stand-ins for its gradient and energy.
        self._place = np.concatenate([position, position, [_UNKNOWN_ENERGY]])
        # The state of dual averaging: log step size, its average, mean error, count, and aim.
        self._tuning = np.array([math.log(step_size)] * 2 + [0, 0, math.log(2 * step_size)])

    def examples(self) -> tuple[np.ndarray, ...]:
        """Make arrays of the shapes that `run` gives its kernel, which `transitions` describes."""
        momenta, keys = np.zeros((STRETCH, len(self.position))), np.zeros((STRETCH, 2), np.uint32)
        return self._place, self._tuning, momenta, keys, np.zeros(())

    def run(
        self, kernel: Kernel, count: int, target: float, report: Callable[[int], object]
    ) -> list[np.ndarray]:
        """Advance the chain in whole stretches, and keep the first `count` draws.

        Parameters
        ----------
        kernel
            Compiled code that takes the five arrays of `transitions`, and gives its results.
        count
            The number of draws to keep.
        target
            The acceptance rate to which the step size is tuned, or 0 for no tuning.
        report
            Called after each stretch with its number of draws.

        Returns
        -------
        list of arrays
            The statistics (draw, statistic), and then each of the kernel's records (draw, ...).
        """
        stretches = []
        for _ in range(math.ceil(count / STRETCH)):
            momenta = self._random.standard_normal((STRETCH, len(self.position)))
            keys = random_keys(STRETCH, self._random)
            arguments = (self._place, self._tuning, momenta, keys, np.array(float(target)))
            self._place, self._tuning, *kept = kernel(*arguments)
            stretches.append(kept)
            report(STRETCH)
        return [np.concatenate(parts)[:count] for parts in zip(*stretches, strict=True)]


def named_statistics(statistics: np.ndarray) -> dict[str, np.ndarray]:
    """Split the sampler's statistics (..., statistic) into an array for each of `STATISTICS`."""
    types = {"diverging": bool, "n_steps": int, "tree_depth": int}
    return {
        name: statistics[..., at].astype(types.get(name, float))
        for at, name in enumerate(STATISTICS)
    }


class SamplerSettings(NamedTuple):
    """The settings of one attempt at sampling. `draws` and `warmup` are for each chain."""

    draws: int
    warmup: int
    chains: int
    target_accept: float

    def departures(self) -> dict[str, Any]:
        """Give the settings that differ from the first default attempt's, by name."""
        usual = _ATTEMPTS[0]._asdict()
        return {key: value for key, value in self._asdict().items() if value != usual[key]}


# The default attempts. Each is tried only if the one before it fails a diagnostic.
_ATTEMPTS = (
    SamplerSettings(1000, 200, 4, 0.95),
    SamplerSettings(2000, 400, 4, 0.99),
    SamplerSettings(3000, 500, 4, 0.998),
)
# The least and the most that a user may ask for.
_COUNTS = {"draws": (10, 10**9), "warmup": (100, 10**6), "chains": (1, 1000)}


def plan_attempts(
    method: str, given: Mapping[str, Any], numbers_per_draw: int
) -> list[SamplerSettings]:
    """Check the user's sampler options, and list the settings to try in turn.

    The options in `given` replace those of every default attempt, and `draws` or `target_accept`
    leaves only the first attempt. Attempts that would store too many numbers are dropped. A method
    other than NUTS has none.
    """
    chosen: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    for key, value in chosen.items():
        if key in _COUNTS:
            chosen[key] = _options.whole(key, value, *_COUNTS[key])
        else:
            chosen[key] = _options.number(key, value, 0, 1)
    if method != "nuts":
        if chosen:
            raise InputError(
                f'{next(iter(chosen))}: this option is only for method "nuts". Remove it to fit '
                f'with method "{method}".'
            )
        return []
    attempts = [attempt._replace(**chosen) for attempt in _ATTEMPTS]
    attempts = attempts[:1] if chosen.keys() & {"draws", "target_accept"} else attempts
    most = _limits.STORED_NUMBERS / numbers_per_draw
    allowed = [attempt for attempt in attempts if attempt.draws * attempt.chains <= most]
    if not allowed:
        raise InputError(
            f"draws: {attempts[0].chains} chains of {attempts[0].draws:,} draws, with "
            f"{numbers_per_draw:,} numbers in each draw, would be more than the limit of "
            f"{_limits.STORED_NUMBERS:,} stored numbers. Ask for fewer `draws` or `chains`."
        )
    return allowed


@dataclass
class Target:
    """A whitened posterior, ready for NUTS.

    The first coordinates of a position are `root⁻¹ (parameters - centre)`, one for each slot. The
    kernel's first record must be those unconstrained parameters, (draw, slot). Warm-up uses them to
    replace the centre and root.
    """

    kernel: Kernel  # takes the centre and root, then a chain's arguments
    centre: np.ndarray  # (slot,)
    root: np.ndarray  # (slot, slot): a square root of the parameters' covariance
    free: np.ndarray  # (free parameter,): the slots that are estimated
    size: int  # the number of coordinates in a position
    collect: Callable[..., Draws]  # takes the statistics and records, each (chain, draw, ...)


class _Cancelled(Exception):
    """The signal that ends a chain's thread, after an interrupt or another chain's error."""

    pass


def sample(
    target: Target,
    attempts: list[SamplerSettings],
    seed: int,
    quiet: bool,
    check: Callable[[Draws, SamplerSettings], list[Check]],
    draws_needed: Callable[[Draws], int] = lambda _: 0,
) -> tuple[Draws, list[Check], SamplerSettings]:
    """Run NUTS with each attempt's settings in turn, until the draws pass their diagnostics.

    Parameters
    ----------
    target
        The posterior. Its centre and root are replaced half-way through each warm-up.
    attempts
        The settings to try. Each attempt continues the chains of the one before.
    seed
        The seed of all the chains.
    quiet
        Whether to hide the progress bars.
    check
        Gives the diagnostics of some draws, which were made with the given settings.
    draws_needed
        Gives the number of draws that each chain should have in all. Chains that passed are
        lengthened to that, and the longer draws are kept if they pass too.

    Returns
    -------
    tuple
        The draws, their diagnostics, and the settings that gave them. If no attempt passed, these
        are the last attempt's.
    """
    streams = np.random.SeedSequence(seed).spawn(attempts[0].chains)
    chains = [Chain(stream, target.size) for stream in streams]
    for attempt in attempts:
        label = "Sampling" if attempt is attempts[0] else "Sampling again, with smaller steps"
        with progress_bar(label, attempt.chains * (attempt.warmup + attempt.draws), quiet) as bar:
            run = partial(_run_chains, target, chains, bar.update)
            _rescale(target, chains, run(attempt.warmup // 2, attempt.target_accept)[1])
            run(attempt.warmup - attempt.warmup // 2, attempt.target_accept)
            records = run(attempt.draws, 0.0)
        draws = target.collect(*records)
        checks = check(draws, attempt)
        if all(diagnostic.passed for diagnostic in checks):
            break
    if (more := draws_needed(draws) - attempt.draws) > 0 and all(
        diagnostic.passed for diagnostic in checks
    ):
        with progress_bar(
            "Sampling more, to reduce Monte Carlo error", attempt.chains * more, quiet
        ) as bar:
            later = _run_chains(target, chains, bar.update, more, 0.0)
        longer = target.collect(*map(np.hstack, zip(records, later, strict=True)))
        of_longer = check(longer, attempt)
        if all(diagnostic.passed for diagnostic in of_longer):
            return longer, of_longer, attempt._replace(draws=attempt.draws + more)
    return draws, checks, attempt


def _run_chains(
    target: Target, chains: list[Chain], report: Callable[[int], object], count: int, accept: float
) -> list[np.ndarray]:
    """Run the chains in threads, and stack their statistics and records as (chain, draw, ...).

    `accept` is the acceptance rate to which their steps are tuned, or 0 for no tuning.
    """
    kernel = partial(target.kernel, target.centre, target.root)
    stop, lock = threading.Event(), threading.Lock()

    def report_or_stop(done: int) -> None:
        if stop.is_set():
            raise _Cancelled
        with lock:
            report(done)

    with ThreadPoolExecutor(min(len(chains), os.cpu_count() or 1)) as pool:
        try:
            runs = list(pool.map(lambda c: c.run(kernel, count, accept, report_or_stop), chains))
        finally:
            stop.set()
    return [np.stack(parts) for parts in zip(*runs, strict=True)]


def _rescale(target: Target, chains: list[Chain], unconstrained: np.ndarray) -> None:
    """Whiten the parameters afresh from draws of the warm-up, and restart the chains' tuning.

    `unconstrained` is (chain, draw, slot). Its later draws give the target's new centre, and their
    spread is blended into the one that the target had, which at first is the Laplace fit's. Each
    chain keeps its values of the parameters.
    """
    free, among_free = target.free, np.ix_(target.free, target.free)
    late_draws = unconstrained[:, unconstrained.shape[1] // 3 :, free]
    late_draws = late_draws.reshape(late_draws.shape[0] * late_draws.shape[1], len(free))
    centre, root = target.centre.copy(), target.root.copy()
    if len(free):
        trust = len(late_draws) / (len(late_draws) + 20 * len(free))
        spread = trust * np.cov(late_draws.T) + (1 - trust) * root[among_free] @ root[among_free].T
        centre[free], root[among_free] = late_draws.mean(axis=0), np.linalg.cholesky(spread)
    for chain, last in zip(chains, unconstrained[:, -1], strict=True):
        position = chain.position.copy()
        position[free] = np.linalg.solve(root[among_free], (last - centre)[free])
        chain.restart(position, chain.step_size)
    target.centre, target.root = centre, root


def usable_root(covariance: np.ndarray) -> np.ndarray:
    """Find a Cholesky root of a Laplace fit's covariance, made safe for scaling the sampler.

    An axis with no variance is given a variance of 1, and none is allowed more than 4.
    """
    variance, axes = np.linalg.eigh(covariance)
    variance = np.where(variance > 1e-14, np.minimum(variance, 4.0), 1.0)
    return np.linalg.cholesky(axes * variance @ axes.T)


_MOST_DOUBLINGS = 10
# A path through a standard normal turns back after a length of pi. One that is nearly so long is
# stopped, since another doubling would take it round to where it began.
_LONG_ENOUGH = 2.8


def _longest_step(target: Array) -> Array:
    """Give the largest step size that tuning may reach, for a target acceptance rate.

    A posterior that is nearly normal accepts any step, but may still have corners that need short
    ones.
    """
    return 2.3 * jnp.sqrt(1 - target)


def _split_step(
    energy: Callable[[Array], Array], size: Array, _mass: Array, state: IntegratorState
) -> IntegratorState:
    """Take one step of split HMC (Shahbaba et al. 2014), in place of a leapfrog step.

    It follows a standard normal exactly, with a kick from the rest of the density. A leapfrog step
    has to shrink as the states grow in number, even where they are all normal.
    """
    before, momentum, _, gradient = state
    momentum -= size / 2 * (gradient - before)
    position = jnp.cos(size) * before + jnp.sin(size) * momentum
    momentum = jnp.cos(size) * momentum - jnp.sin(size) * before
    potential, gradient = jax.value_and_grad(energy)(position)
    return IntegratorState(
        position, momentum - size / 2 * (gradient - position), potential, gradient
    )


def transitions(
    energy: Callable[[Array], Array],
    record: Callable[[Array, Array], tuple[Array, ...]],
    place: Array,
    tuning: Array,
    momenta: Array,
    keys: Array,
    target: Array,
) -> tuple[Array, ...]:
    """Make one NUTS transition for each of a stretch of draws, within compiled code.

    Parameters
    ----------
    energy
        Gives the negative log density at a position (coordinate,).
    record
        Gives the arrays to keep of a draw, from its position and the energy's gradient there.
    place : (2 * coordinate + 1,)
        The chain's position, the gradient there and the energy there, end to end.
    tuning : (5,)
        The state of the dual averaging that tunes the step size, as `Chain.restart` lays it out.
    momenta : (draw, coordinate)
        Standard normal momenta.
    keys : (draw, 2)
        Random keys, as plain numbers.
    target : scalar
        The acceptance rate to which the step size is tuned, or 0 to use its average unchanged.

    Returns
    -------
    tuple
        The new `place` and `tuning`, the statistics (draw, statistic) in the order of `STATISTICS`,
        and each of `record`'s arrays (draw, ...).
    """
    _, adapt = dual_averaging()

    def transition(state: tuple[Array, ...], noise: tuple[Array, Array]) -> tuple[tuple, tuple]:
        position, gradient, potential, tuning = state
        step_size = jnp.exp(jnp.where(target > 0, tuning[0], tuning[1]))
        # The doublings that make a path long enough, at the average step, which varies less.
        enough = jnp.ceil(jnp.log2(_LONG_ENOUGH / jnp.exp(tuning[1]) + 1))
        tree = build_tree(
            partial(_split_step, energy),
            euclidean_kinetic_energy,
            IntegratorState(position, noise[0], potential, gradient),
            jnp.ones_like(position),
            step_size,
            as_key(noise[1]),
            max_tree_depth=(jnp.clip(enough, 2, _MOST_DOUBLINGS), _MOST_DOUBLINGS),
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        tuned = jnp.stack(adapt(target - acceptance, tuple(tuning)))
        tuning = jnp.where(target > 0, tuned.at[:2].min(jnp.log(_longest_step(target))), tuning)
        statistics = (
            tree.diverging, tree.z_proposal_energy, -tree.z_proposal_pe, acceptance, step_size,
            tree.num_proposals, tree.depth,
        )  # fmt: skip
        state = (tree.z_proposal, tree.z_proposal_grad, tree.z_proposal_pe, tuning)
        return state, (jnp.stack(statistics), *record(tree.z_proposal, tree.z_proposal_grad))

    start = (*jnp.split(place[:-1], 2), place[-1], tuning)
    (position, gradient, potential, tuning), kept = scan(transition, start, (momenta, keys))
    return jnp.concatenate([position, gradient, potential[None]]), tuning, *kept
