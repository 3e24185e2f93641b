"""Comparisons of Laplace fits with NUTS, and the ADMB program's fault, which they would reveal."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._advice.harvest import areas_and_total, last_year_advice
from .._base.errors import InputError
from .._engine.diagnostics import Check
from .._engine.draws import Draws
from .._engine.estimate import FIXED, Estimate
from .._priors.density import to_unconstrained
from .._results.derived import derived
from .._results.fitted import FAULTY_METHOD, Fitted
from .._spec.spec import Spec
from .._walk import problem_of

# A mode and a median differ by a fraction of an SD in any skewed posterior, and the largest of
# hundreds of differences by more. A fault shows as several SDs.
_MOST_SDS, _MOST_SDS_OF_WORST = 0.75, 1.0
_MOST_SD_RATIO = 1.5
LAPLACE, MLE = "laplace", "mle"
BY_MLE = ", by mle"


class _Row(NamedTuple):
    quantity: str
    estimate: float
    nuts: float
    difference: float
    difference_in_sds: float
    sd_ratio: float
    agrees: bool


def laplace_check(mle: Fitted, with_priors: Fitted, posterior: Fitted) -> pd.DataFrame:
    """Compare the `map` and `mle` fits with NUTS, and name the cause of each disagreement.

    `with_priors` is the `map` fit. It differs from NUTS by the Laplace approximation alone, and
    from `mle` by the priors alone.
    """
    of_mle = against_nuts({MLE: mle}, posterior)
    between = pd.DataFrame(_rows(with_priors, posterior, _worst_state(mle, posterior)))
    cause = np.where(between["agrees"], "priors", "approximation")
    of_mle = of_mle.assign(
        quantity=of_mle["quantity"] + BY_MLE,
        from_priors=of_mle["estimate"] - between["estimate"],
        cause=np.where(of_mle["agrees"], "", cause),
    )
    shared = against_nuts({LAPLACE: with_priors}, posterior)
    shared = shared.assign(from_priors=0.0, cause=np.where(shared["agrees"], "", "approximation"))
    return pd.concat([shared, of_mle], ignore_index=True)


def against_nuts(fits: Mapping[str, Fitted], posterior: Fitted) -> pd.DataFrame:
    """Tabulate how each named Laplace fit differs from the posterior, with a verdict on each."""
    parts = []
    for name, fit in fits.items():
        table = pd.DataFrame(_rows(fit, posterior, _worst_state(fit, posterior)))
        verdict = "passes" if table["agrees"].all() else "fails"
        table.insert(0, "fit", name)
        table["verdict"] = verdict if posterior.ok else "unknown: NUTS failed its diagnostics"
        parts.append(table)
    return pd.concat(parts, ignore_index=True)


def _row(
    name: str, laplace: float, sampled: float, shift: float, ratio: float, most: float = _MOST_SDS
) -> _Row:
    """Judge whether a quantity's Laplace estimate agrees with its estimate by NUTS.

    `shift` is their difference in posterior SDs, whose size must be under `most`. `ratio` is the
    Laplace SD over the posterior SD.
    """
    agrees = abs(shift) < most and 1 / _MOST_SD_RATIO < ratio < _MOST_SD_RATIO
    return _Row(name, laplace, sampled, laplace - sampled, shift, ratio, bool(agrees))


def _state_shifts(fit: Fitted, posterior: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Compute how far the Laplace states are from the posterior's, in posterior SDs.

    It gives those shifts and the SDs, both (year, stratum).
    """
    spread = posterior.result.states.std(axis=(0, 1))
    return (fit.result.states - posterior.result.point()[1]) / spread, spread


def _worst_state(fit: Fitted, posterior: Fitted) -> tuple[int, int]:
    """Find the positions of the year and stratum where a Laplace fit is furthest from NUTS."""
    shifts = np.abs(_state_shifts(fit, posterior)[0])
    return divmod(int(shifts.argmax()), shifts.shape[1])


def _effects(fit: Fitted, posterior: Fitted) -> Iterator[_Row]:
    """Compare each random effect with NUTS, by the root mean square of its elements."""
    for name in (quantity.name for quantity in fit.stock.quantities if quantity.is_effect):
        both = (derived(each, 0.95).set_index("quantity") for each in (fit, posterior))
        laplace, sampled = (table.loc[[name]] for table in both)
        shifts = (laplace["estimate"] - sampled["estimate"]) / sampled["se"]
        sizes = np.sqrt(np.mean(np.square([laplace["estimate"], sampled["estimate"], shifts]), 1))
        ratio = float(np.median(laplace["se"] / sampled["se"]))
        yield _row(f"the size of the random effect {name}", sizes[0], sizes[1], sizes[2], ratio)


def _rows(fit: Fitted, posterior: Fitted, state: tuple[int, int]) -> Iterator[_Row]:
    """Compare a Laplace fit with NUTS in its parameters, its effects, its advice and one state.

    `state` holds the positions of that state's year and stratum.
    """
    stock, estimate, draws = fit.stock, fit.result, posterior.result
    assert isinstance(estimate, Estimate) and isinstance(draws, Draws)
    values, (medians, middle) = draws.pooled()[0], draws.point()
    for at in np.flatnonzero(estimate.status != FIXED):
        of_laplace, drawn = (
            to_unconstrained(v[..., at], estimate.low[at], estimate.high[at])
            for v in (estimate.value, values)
        )
        shift = (of_laplace - np.median(drawn)) / drawn.std()
        ratio = np.sqrt(estimate.covariance[at, at]) / drawn.std()
        yield _row(stock.parameters[at].label, estimate.value[at], medians[at], shift, ratio)

    yield from _effects(fit, posterior)
    of_laplace, sampled = last_year_advice(fit), last_year_advice(posterior)
    has_catch = of_laplace["max_abc"].notna().any()
    column, label = ("max_abc", "max ABC") if has_catch else ("biomass", "biomass")
    laplace_sd, sampled_sd = (
        result.in_period(len(stock.years) - 1).sums(areas_and_total(stock), 0.95).spread[0]
        for result in (estimate, draws)
    )
    for row in range(len(of_laplace))[-1 if len(of_laplace) == 2 else 0 :]:
        mine, theirs = of_laplace[column][row], sampled[column][row]
        shift, ratio = np.log(mine / theirs) / sampled_sd[row], laplace_sd[row] / sampled_sd[row]
        name = f"{label} in {stock.years[-1]}, {of_laplace['area'][row]}"
        yield _row(name, mine, theirs, shift, ratio)

    (year, stratum), (shifts, spread) = state, _state_shifts(fit, posterior)
    yield _row(
        f"biomass where they differ most: {stock.strata[stratum]} in {stock.years[year]}",
        np.exp(estimate.states[state]),
        np.exp(middle[state]),
        shifts[state],
        np.sqrt(estimate.state_covariance()[year, stratum, stratum]) / spread[state],
        _MOST_SDS_OF_WORST,
    )


_INVALID = Check(
    "valid_for_advice",
    0.0,
    False,
    "INVALID FOR ADVICE. This reproduces a fault of the ADMB program, in which the index never "
    "affects biomass. Use model.fit() for an assessment.",
)


def faulty_fit(spec: Spec | None, method: str) -> Fitted:
    """Fit a model with the ADMB program's fault, in which the states never see the index."""
    if spec is None or len(spec.surveys) < 2 or spec.program is not None:
        raise InputError(
            "admb_outside: the fault was in how the built-in model fitted an index. Use a Model "
            "that has an index, and no program of your own."
        )
    problem = problem_of(spec, method)
    is_biomass = np.arange(len(problem.positions)) < len(spec.surveys[0].year)
    inner = problem.replace_rows(weight=problem.observed.weight * is_biomass)
    estimate = problem.optimum(inner.data)
    checks = [_INVALID, *problem.checks(estimate)]
    return Fitted(spec, FAULTY_METHOD, estimate, estimate, checks, {})
