"""Named checks on an optimum, and on chains (Vehtari et al. 2021), each with its remedy.

ArviZ's functions give the same figures one quantity at a time, which takes longer than sampling.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._spec.parameters import Parameter
from .draws import Draws
from .estimate import BOUNDARY, ESTIMATED, UNDETERMINED, Estimate

STEEPEST_GRADIENT = 1e-3


class Check(NamedTuple):
    check: str
    value: float
    passed: bool
    advice: str

    @classmethod
    def of(cls, check: str, value: float, passed: bool | np.bool_, advice: str) -> "Check":
        return cls(check, float(value), bool(passed), "" if passed else advice)


class Wording(NamedTuple):
    """What the checks of an optimum say that depends on the model."""

    states: str  # their name, for a search that has no parameter to blame
    if_stalled: str  # what else to try after checking the data, as the end of a sentence
    if_undetermined: str  # this and the next are whole sentences
    if_at_boundary: str
    # Of a parameter at its boundary and its value: a message in place of the usual one, or "".
    explain_boundary: Callable[[Parameter, float], str] = lambda parameter, value: ""


def suggest_more_prior(method: str) -> str:
    """Say how to give a parameter more prior information than it has under this method."""
    return 'fit with method "map" or "nuts"' if method == "mle" else "give it a firmer prior"


def check_estimate(
    estimate: Estimate, parameters: Sequence[Parameter], wording: Wording
) -> list[Check]:
    """Check that the search reached an optimum that is well determined and inside the limits."""

    def with_status(status: int) -> list[int]:
        return np.flatnonzero(estimate.status == status).tolist()

    is_free = np.isin(estimate.status, (ESTIMATED, UNDETERMINED))
    slopes = np.abs(np.where(is_free, estimate.gradient, 0))
    steepest = slopes.max(initial=0) if np.isfinite(estimate.objective) else np.nan
    worst = parameters[int(slopes.argmax())].label if parameters else wording.states
    stalled = (
        f"The search stopped short of an optimum in {worst}, so do not use these estimates. Check "
        f"the data for slips, {wording.if_stalled}"
    )
    flat = [parameters[at].label for at in with_status(UNDETERMINED)]
    unknown = (
        f"The data do not determine {', '.join(flat)}, so the intervals leave out that doubt. "
        + wording.if_undetermined
    )
    bounded = [
        _describe_boundary(parameters[at], estimate.value[at], wording)
        for at in with_status(BOUNDARY)
    ]
    return [
        Check.of("gradient", steepest, steepest < STEEPEST_GRADIENT, stalled),
        Check.of("hessian", len(flat), not flat, unknown),
        Check.of("boundary", len(bounded), not bounded, " ".join(bounded)),
    ]


def _describe_boundary(parameter: Parameter, value: float, wording: Wording) -> str:
    return wording.explain_boundary(parameter, value) or (
        f"{parameter.label} is at its boundary, {value:.3g}, and is treated as known. "
        + wording.if_at_boundary
    )


_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_LEAST_ENERGY_FRACTION = 0.3
_AT_ONCE = 16


def mixing(draws: np.ndarray) -> np.ndarray:
    """R-hat, bulk ESS and tail ESS, as (3, quantity), of draws (chain, draw, quantity)."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    size = split[0].size
    scores = ndtri((np.arange(size) + 5 / 8) / (size + 1 / 4))

    def normalised(values: np.ndarray) -> np.ndarray:
        ranked = np.empty((len(values), size))
        np.put_along_axis(ranked, values.reshape(-1, size).argsort(axis=1), scores, axis=1)
        return ranked.reshape(values.shape)

    @np.errstate(all="ignore")
    def measure(start: int) -> np.ndarray:
        values = split[start : start + _AT_ONCE].copy()
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
        bulk = normalised(values)
        r_hat = np.maximum(_r_hat(bulk), _r_hat(normalised(np.abs(values - middle))))
        return np.stack([r_hat, _ess(bulk), np.minimum(_ess(values <= low), _ess(values <= high))])

    with ThreadPoolExecutor(min(len(draws), os.cpu_count() or 1)) as pool:
        return np.concatenate(list(pool.map(measure, range(0, len(split), _AT_ONCE))), axis=1)


def _variances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and in all, of values (quantity, chain, draw)."""
    within = values.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / values.shape[2]) + values.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(values: np.ndarray) -> np.ndarray:
    within, overall = _variances(values)
    return np.sqrt(overall / within)


def _ess(values: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of paired autocorrelations."""
    _, chains, length = values.shape
    within, overall = _variances(values)
    spectrum = np.fft.rfft(values - values.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1)) / length
    correlation = 1 - (within[:, None] - covariance[:, : length // 2 * 2]) / overall[:, None]
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def check_draws(draws: Draws, name: Callable[[int], str], simpler: str) -> list[Check]:
    """Check that the chains agree, mix well, and reach all of the posterior.

    `name` gives the name of a column: the parameters come first, and then the flattened states.
    `simpler` says how to make the model easier to sample, as the end of a sentence.
    """
    chains, length = draws.value.shape[:2]
    monitored = np.concatenate([draws.value, draws.log_biomass.reshape(chains, length, -1)], axis=2)
    varying = np.ptp(draws.value, axis=(0, 1)) > 0  # fixed parameters have nothing to diagnose
    columns = np.flatnonzero(np.append(varying, np.ones(draws.log_biomass[0, 0].size)))
    r_hat, bulk, tail = mixing(monitored[..., columns])
    more = f"Fit again with draws={2 * max(length, 500)}"
    worst = int(np.nan_to_num(r_hat, nan=np.inf).argmax())
    checks = [
        Check.of(
            "r_hat", r_hat[worst], r_hat[worst] < _MOST_R_HAT,
            f"The chains disagree about {name(columns[worst])} (R-hat {r_hat[worst]:.3f}, above "
            f"{_MOST_R_HAT}). {more}; if that fails, {simpler}.",
        )
    ]  # fmt: skip
    for kind, sizes in (("bulk", np.nan_to_num(bulk)), ("tail", np.nan_to_num(tail))):
        advice = (
            f"The {kind} of {name(columns[sizes.argmin()])} rests on {sizes.min():.0f} effective "
            f"draws, under {_LEAST_ESS}. {more}."
        )
        checks.append(Check.of(f"ess_{kind}", sizes.min(), sizes.min() >= _LEAST_ESS, advice))
    divergences, energy = draws.statistics["diverging"].sum(), draws.statistics["energy"]
    with np.errstate(all="ignore"):
        fraction = ((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min()
    return [
        *checks,
        Check.of(
            "divergences", divergences, divergences == 0,
            f"{divergences} transitions diverged, so part of the posterior may be missed. Fit "
            f"again with target_accept=0.999; if that fails, {simpler}.",
        ),
        Check.of(
            "energy", fraction, fraction > _LEAST_ENERGY_FRACTION,
            f"The chains reach the tails too slowly (E-BFMI {fraction:.2f}, under "
            f"{_LEAST_ENERGY_FRACTION}). {more}, and {simpler}.",
        ),
    ]  # fmt: skip
