"""Named checks on an optimum, and on chains (Vehtari et al. 2021), each with its remedy.

R-hat and the effective sample size (ESS) are computed here. ArviZ's functions give the same
figures, but one quantity at a time, which takes longer than sampling.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._spec.parameters import Parameter
from .draws import Draws
from .estimate import BOUNDARY, ESTIMATED, UNDETERMINED, Estimate

STEEPEST_GRADIENT = 1e-3
_MOST_CAREFUL = 0.999  # the highest target_accept that is suggested


class Check(NamedTuple):
    """The outcome of one diagnostic: its name, its figure, and advice if it failed."""

    check: str
    value: float
    passed: bool
    advice: str

    @classmethod
    def of(cls, check: str, value: float, passed: bool | np.bool_, advice: str) -> "Check":
        """Record an outcome in plain Python types, and drop the advice if the check passed."""
        return cls(check, float(value), bool(passed), "" if passed else advice)


class Wording(NamedTuple):
    """The parts of the advice about an optimum that depend on the model."""

    states: str  # what the states are called, for a search that has no parameter to blame
    # What to try for a parameter that fails a check: sentences, of which the first is lower case.
    suggest_remedy: Callable[[Parameter], str]
    # Takes a parameter at its boundary and its value. Gives a problem and a remedy to say in place
    # of the usual ones, or None.
    explain_boundary: Callable[[Parameter, float], tuple[str, str] | None] = lambda *_: None


def suggest_more_prior(method: str) -> str:
    """Say how to give a parameter more prior information than it has under this method."""
    return (
        'fit with method "map" or "nuts"'
        if method == "mle"
        else "give the parameter a firmer prior"
    )


def check_estimate(
    estimate: Estimate, parameters: Sequence[Parameter], wording: Wording
) -> list[Check]:
    """Check that the search reached an optimum that is well determined and inside the limits."""

    def with_status(status: int) -> list[int]:
        return np.flatnonzero(estimate.status == status).tolist()

    is_free = np.isin(estimate.status, (ESTIMATED, UNDETERMINED))
    slopes = np.abs(np.where(is_free, estimate.gradient, 0))
    steepest = slopes.max(initial=0) if np.isfinite(estimate.objective) else np.nan
    worst = parameters[int(slopes.argmax())] if parameters else None
    stalled = (
        "The search for the best fit stopped short of an optimum in "
        f"{worst.label if worst else wording.states}, so do not use these estimates. Check the "
        "data for errors."
    )
    if worst:
        stalled += f" If the data are right, {wording.suggest_remedy(worst)}"
    flat = [parameters[at] for at in with_status(UNDETERMINED)]
    unknown = (
        f"The data do not determine {', '.join(parameter.label for parameter in flat)}. The "
        "intervals leave out that uncertainty, so they may be too narrow. "
        + _remedy_for_first(flat, wording)
    )
    bounded = [(parameters[at], estimate.value[at]) for at in with_status(BOUNDARY)]
    return [
        Check.of("gradient", steepest, steepest < STEEPEST_GRADIENT, stalled),
        Check.of("hessian", len(flat), not flat, unknown),
        Check.of("boundary", len(bounded), not bounded, _describe_boundaries(bounded, wording)),
    ]


def _remedy_for_first(failed: Sequence[Parameter], wording: Wording) -> str:
    """Suggest a remedy for the first parameter that failed, starting with a capital letter.

    One parameter serves as the example, since those of every series may have failed alike.
    """
    remedy = wording.suggest_remedy(failed[0]) if failed else ""
    return remedy[:1].upper() + remedy[1:]


def _describe_boundaries(bounded: Sequence[tuple[Parameter, float]], wording: Wording) -> str:
    """Describe each parameter at its boundary, and give each remedy once."""
    problems_by_remedy: dict[str, list[str]] = {}
    unexplained = [pair[0] for pair in bounded if not wording.explain_boundary(*pair)]
    usual_remedy = _remedy_for_first(unexplained, wording)
    for parameter, value in bounded:
        problem, remedy = wording.explain_boundary(parameter, value) or (
            f"{parameter.label} is at its boundary, {value:.3g}, and is treated as known exactly, "
            "so the intervals leave out its uncertainty.",
            usual_remedy,
        )
        problems_by_remedy.setdefault(remedy, []).append(problem)
    return " ".join(" ".join([*each, remedy]) for remedy, each in problems_by_remedy.items())


_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_LEAST_ENERGY_FRACTION = 0.3
_AT_ONCE = 16  # quantities


def measure_mixing(draws: np.ndarray) -> np.ndarray:
    """Measure how well chains have mixed, after splitting each into halves.

    Parameters
    ----------
    draws : (chain, draw, quantity)
        The draws of each quantity.

    Returns
    -------
    array (3, quantity)
        The rank-normalised R-hat, the bulk ESS and the tail ESS.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1)
    size = split[0].size
    scores = ndtri((np.arange(size) + 5 / 8) / (size + 1 / 4))

    def normalised(values: np.ndarray) -> np.ndarray:
        """Replace values (quantity, chain, draw) by the normal scores of their pooled ranks."""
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
    """Estimate each quantity's variance within chains and overall, from (quantity, chain, draw)."""
    within = values.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / values.shape[2]) + values.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(values: np.ndarray) -> np.ndarray:
    """Compute each quantity's R-hat from values (quantity, chain, draw)."""
    within, overall = _variances(values)
    return np.sqrt(overall / within)


def _ess(values: np.ndarray) -> np.ndarray:
    """Estimate each quantity's effective sample size from values (quantity, chain, draw).

    It uses Geyer's initial monotone sequence of paired autocorrelations.
    """
    _, chains, length = values.shape
    within, overall = _variances(values)
    spectrum = np.fft.rfft(values - values.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1)) / length
    correlation = 1 - (within[:, None] - covariance[:, : length // 2 * 2]) / overall[:, None]
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    correlation_time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    return chains * length / np.maximum(correlation_time, 1 / np.log10(chains * length))


def suggest_refit(used: Mapping[str, Any], **changes: Any) -> str:
    """Say how to fit again with `changes` to the sampler's settings, keeping the others in `used`.

    A fit that is given one setting takes the defaults for the rest. Those would undo what a careful
    attempt had gained, so they are all spelt out.
    """
    settings = changes | {key: value for key, value in used.items() if key not in changes}
    return f"Fit again with {', '.join(f'{key}={value}' for key, value in settings.items())}"


def check_draws(
    draws: Draws, name: Callable[[int], str], simpler: str, used: Mapping[str, Any] | None = None
) -> list[Check]:
    """Check that the chains agree, mix well, and reach all of the posterior.

    `name` gives the name of a column: the parameters come first, and then the flattened states.
    `simpler` says how to make the model easier to sample, as the end of a sentence. `used` has the
    sampler's settings that were not the usual ones.
    """
    used = used or {}
    chains, length = draws.value.shape[:2]
    monitored = np.concatenate([draws.value, draws.states.reshape(chains, length, -1)], axis=2)
    varying = np.ptp(draws.value, axis=(0, 1)) > 0  # fixed parameters have nothing to diagnose
    columns = np.flatnonzero(np.append(varying, np.ones(draws.states[0, 0].size)))
    r_hat, bulk, tail = measure_mixing(monitored[..., columns])
    more = suggest_refit(used, draws=2 * max(length, 500))
    on_diverging = (
        f"{suggest_refit(used, target_accept=_MOST_CAREFUL)}; if some transitions still diverge"
        if used.get("target_accept", 0) < _MOST_CAREFUL
        else "Since target_accept is already high"
    )
    worst = int(np.nan_to_num(r_hat, nan=np.inf).argmax())
    checks = [
        Check.of(
            "r_hat", r_hat[worst], r_hat[worst] < _MOST_R_HAT,
            f"The chains disagree about {name(columns[worst])} (R-hat is {r_hat[worst]:.3f}, and "
            f"should be under {_MOST_R_HAT}). {more}; if the chains still disagree, {simpler}.",
        )
    ]  # fmt: skip
    for kind, of_kind, sizes in (
        ("bulk", "estimate", np.nan_to_num(bulk)),
        ("tail", "interval", np.nan_to_num(tail)),
    ):
        advice = (
            f"The {of_kind} of {name(columns[sizes.argmin()])} rests on only {sizes.min():.0f} "
            f"effective draws, and needs at least {_LEAST_ESS} to be reliable. {more}."
        )
        checks.append(Check.of(f"ess_{kind}", sizes.min(), sizes.min() >= _LEAST_ESS, advice))
    divergences, energy = draws.statistics["diverging"].sum(), draws.statistics["energy"]
    with np.errstate(all="ignore"):
        fraction = ((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min()
    return [
        *checks,
        Check.of(
            "divergences", divergences, divergences == 0,
            f"{divergences} of the sampler's transitions diverged, so the draws may miss part of "
            f"the posterior. {on_diverging}, {simpler}.",
        ),
        Check.of(
            "energy", fraction, fraction > _LEAST_ENERGY_FRACTION,
            f"The chains reach the tails of the posterior too slowly (E-BFMI is {fraction:.2f}, "
            f"and should be over {_LEAST_ENERGY_FRACTION}), so the intervals may be unreliable. "
            f"{more}, and {simpler}.",
        ),
    ]  # fmt: skip
