"""Running chains in parallel, tuning them, and trying harder when their diagnostics fail."""

import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _limits, _options
from .._errors import InputError
from .._progress import progress_bar
from .chain import Chain
from .compiled import Kernel
from .convergence import check_draws
from .diagnostics import Check
from .draws import Draws
from .estimate import Estimate
from .slots import ParameterSlots


class Effort(NamedTuple):
    draws: int
    warmup: int
    chains: int
    target_accept: float


# The default. Each is tried only if the one before it fails a diagnostic.
_EFFORTS = (Effort(1000, 300, 4, 0.85), Effort(2000, 400, 4, 0.95), Effort(3000, 500, 4, 0.99))


def plan_efforts(method: str, given: Mapping[str, Any], numbers_per_draw: int) -> list[Effort]:
    limits = {"draws": (10, 10**9), "warmup": (100, 10**6), "chains": (1, 1000)}
    chosen: dict[str, Any] = {
        key: _options.whole(key, value, *limits[key])
        if key in limits
        else _options.number(key, value, 0, 1)
        for key, value in given.items()
        if value is not None
    }
    if method != "nuts":
        if chosen:
            raise InputError(
                f'{next(iter(chosen))}: is for method "nuts". Remove it for {method!r}.'
            )
        return []
    efforts = [effort._replace(**chosen) for effort in _EFFORTS]
    efforts = efforts[:1] if chosen.keys() & {"draws", "target_accept"} else efforts
    allowed = [
        e for e in efforts if e.draws * e.chains * numbers_per_draw <= _limits.STORED_NUMBERS
    ]
    if not allowed:
        raise InputError(
            f"draws: {efforts[0].chains} chains of {efforts[0].draws:,} draws of "
            f"{numbers_per_draw:,} numbers each are past the limit of {_limits.STORED_NUMBERS:,} "
            "numbers. Ask for fewer."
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
    names: Callable[[int], str]  # of the parameters, then of the states by year and stratum

    @classmethod
    def around(
        cls,
        problem: ParameterSlots,
        rough: Estimate,
        states: int,
        kernel: Kernel,
        collect: Callable[..., Draws],
        names: Callable[[int], str],
    ) -> "Target":
        centre, own = problem.unconstrained(rough.value), np.ix_(problem.free, problem.free)
        root = np.zeros((len(centre), len(centre)))
        root[own] = _square_root(rough.covariance[own])
        return cls(kernel, centre, root, problem.free, len(centre) + states, collect, names)


class _Cancelled(Exception):
    pass


def sample(
    target: Target, efforts: list[Effort], seed: int, quiet: bool
) -> tuple[Draws, list[Check], Effort]:
    chains = [
        Chain(own, target.size) for own in np.random.SeedSequence(seed).spawn(efforts[0].chains)
    ]
    for effort in efforts:
        label = "Sampling" if effort is efforts[0] else "Sampling again, with smaller steps"
        with progress_bar(label, effort.chains * (effort.warmup + effort.draws), quiet) as bar:
            run = partial(_run_chains, target, chains, bar.update)
            _rescale(target, chains, run(effort.warmup // 2, effort.target_accept)[1])
            run(effort.warmup - effort.warmup // 2, effort.target_accept)
            records = run(effort.draws, 0.0)
        draws = target.collect(*records)
        checks = check_draws(draws, target.names)
        if all(check.passed for check in checks):
            break
    return draws, checks, effort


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
            found = list(pool.map(lambda c: c.run(kernel, count, accept, report_or_stop), chains))
        finally:
            stop.set()
    return [np.stack(parts) for parts in zip(*found, strict=True)]


def _rescale(target: Target, chains: list[Chain], unconstrained: np.ndarray) -> None:
    """Blend the spread that the chains have found into the Laplace fit's, and restart them."""
    free, own = target.free, np.ix_(target.free, target.free)
    found = unconstrained[:, unconstrained.shape[1] // 3 :, free]
    found = found.reshape(found.shape[0] * found.shape[1], len(free))
    centre, root = target.centre.copy(), target.root.copy()
    if len(free):
        trust = len(found) / (len(found) + 20 * len(free))
        spread = trust * np.cov(found.T) + (1 - trust) * root[own] @ root[own].T
        centre[free], root[own] = found.mean(axis=0), np.linalg.cholesky(spread)
    for chain, last in zip(chains, unconstrained[:, -1], strict=True):
        position = chain.position.copy()
        position[free] = np.linalg.solve(root[own], (last - centre)[free])
        chain.restart(position, chain.step_size)
    target.centre, target.root = centre, root


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """Of a Laplace covariance, with a unit variance where it has none and no axis very wide."""
    variance, axes = np.linalg.eigh(covariance)
    variance = np.where(variance > 1e-14, np.minimum(variance, 4.0), 1.0)
    return np.linalg.cholesky(axes * variance @ axes.T)
