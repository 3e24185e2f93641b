"""NumPyro's NUTS in parallel chains, which try harder when their diagnostics fail."""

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

STRETCH = 50
STATISTICS = ("diverging", "energy", "lp", "acceptance_rate", "step_size", "n_steps", "tree_depth")
# Given as a new position's energy. The first transition then leaves it for certain, and the
# compiled code needs no second copy of the gradient to evaluate it.
_UNKNOWN_ENERGY = 1e12


class Chain:
    def __init__(self, seed: np.random.SeedSequence, size: int) -> None:
        self._random = np.random.default_rng(seed)
        self.restart(self._random.uniform(-2, 2, size), step_size=0.25)

    @property
    def position(self) -> np.ndarray:
        return self._place[: len(self._place) // 2]

    @property
    def step_size(self) -> float:
        return math.exp(self._tuning[1])

    def restart(self, position: np.ndarray, step_size: float) -> None:
        self._place = np.concatenate([position, position, [_UNKNOWN_ENERGY]])
        # The state of dual averaging: log step size, its average, mean error, count, and aim.
        self._tuning = np.array([math.log(step_size)] * 2 + [0, 0, math.log(2 * step_size)])

    def examples(self) -> tuple[np.ndarray, ...]:
        """Arrays of the shapes that `run` gives its kernel."""
        momenta, keys = np.zeros((STRETCH, len(self.position))), np.zeros((STRETCH, 2), np.uint32)
        return self._place, self._tuning, momenta, keys, np.zeros(())

    def run(
        self, kernel: Kernel, count: int, target: float, report: Callable[[int], object]
    ) -> list[np.ndarray]:
        """Statistics and records of `count` draws. A `target` acceptance above 0 tunes the step."""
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
    types = {"diverging": bool, "n_steps": int, "tree_depth": int}
    return {
        name: statistics[..., at].astype(types.get(name, float))
        for at, name in enumerate(STATISTICS)
    }


class SamplerSettings(NamedTuple):
    draws: int
    warmup: int
    chains: int
    target_accept: float


# The default. Each is tried only if the one before it fails a diagnostic.
_ATTEMPTS = (
    SamplerSettings(1000, 200, 4, 0.95),
    SamplerSettings(2000, 400, 4, 0.99),
    SamplerSettings(3000, 500, 4, 0.998),
)
_COUNTS = {"draws": (10, 10**9), "warmup": (100, 10**6), "chains": (1, 1000)}


def plan_attempts(
    method: str, given: Mapping[str, Any], numbers_per_draw: int
) -> list[SamplerSettings]:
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
    """A whitened posterior. Its first coordinates are `root⁻¹ (parameters - centre)`."""

    kernel: Kernel  # takes the centre and root, then a chain's arguments
    centre: np.ndarray
    root: np.ndarray
    free: np.ndarray
    size: int
    collect: Callable[..., Draws]  # from the kernel's records, each (chain, draw, ...)


class _Cancelled(Exception):
    pass


def sample(
    target: Target,
    attempts: list[SamplerSettings],
    seed: int,
    quiet: bool,
    check: Callable[[Draws], list[Check]],
    draws_needed: Callable[[Draws], int] = lambda _: 0,
) -> tuple[Draws, list[Check], SamplerSettings]:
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
        checks = check(draws)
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
        of_longer = check(longer)
        if all(diagnostic.passed for diagnostic in of_longer):
            return longer, of_longer, attempt._replace(draws=attempt.draws + more)
    return draws, checks, attempt


def _run_chains(
    target: Target, chains: list[Chain], report: Callable[[int], object], count: int, accept: float
) -> list[np.ndarray]:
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
    """Blend the spread that the chains have found into the Laplace fit's, and restart them."""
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
    """Of a Laplace covariance, with a unit variance where it has none and no axis very wide."""
    variance, axes = np.linalg.eigh(covariance)
    variance = np.where(variance > 1e-14, np.minimum(variance, 4.0), 1.0)
    return np.linalg.cholesky(axes * variance @ axes.T)


_MOST_DOUBLINGS = 10
# A path through a standard normal turns back after a length of pi. One that is nearly so long is
# stopped, since another doubling would take it round to where it began.
_LONG_ENOUGH = 2.8


def _longest_step(target: Array) -> Array:
    """A posterior that is nearly normal accepts any step, but has odd corners all the same."""
    return 2.3 * jnp.sqrt(1 - target)


def _split_step(
    energy: Callable[[Array], Array], size: Array, _mass: Array, state: IntegratorState
) -> IntegratorState:
    """Exact for a standard normal, with a kick for the rest (Shahbaba et al. 2014, split HMC).

    A leapfrog step has to shrink as the states grow in number, even where they are all normal.
    """
    before, momentum, _, gradient = state
    momentum -= size / 2 * (gradient - before)
    position = jnp.cos(size) * before + jnp.sin(size) * momentum
    momentum = jnp.cos(size) * momentum - jnp.sin(size) * before
    height, gradient = jax.value_and_grad(energy)(position)
    return IntegratorState(position, momentum - size / 2 * (gradient - position), height, gradient)


def transitions(
    energy: Callable[[Array], Array],
    record: Callable[[Array, Array], tuple[Array, ...]],
    place: Array,
    tuning: Array,
    momenta: Array,
    keys: Array,
    target: Array,
) -> tuple[Array, ...]:
    _, adapt = dual_averaging()

    def transition(state: tuple[Array, ...], noise: tuple[Array, Array]) -> tuple[tuple, tuple]:
        position, gradient, height, tuning = state
        step_size = jnp.exp(jnp.where(target > 0, tuning[0], tuning[1]))
        # By the average step, which tuning throws about less.
        enough = jnp.ceil(jnp.log2(_LONG_ENOUGH / jnp.exp(tuning[1]) + 1))
        tree = build_tree(
            partial(_split_step, energy),
            euclidean_kinetic_energy,
            IntegratorState(position, noise[0], height, gradient),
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
    (position, gradient, height, tuning), kept = scan(transition, start, (momenta, keys))
    return jnp.concatenate([position, gradient, height[None]]), tuning, *kept
