"""Finding every doubt about the input, the fit and the advice, each with its remedy."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import Caution, FitWarning, listed, warn
from .._engine.diagnostics import suggest_refit
from .._engine.draws import Draws
from .._engine.estimate import Estimate
from .._priors.families import Prior
from .._read.units import conversion
from .._results import tables
from .._results.display import number
from .._results.fitted import MOST_MONTE_CARLO_ERROR, Fitted, draws_to_steady
from .._spec.harvest_rule import TIER_5_BUFFER, Season
from .._spec.spec import TOTAL, Spec, Stock
from .._spec.surveys import BIOMASS
from .assessment import ON_NO_SCALE, Assessment
from .catches import doubts_about_catches
from .crab import CrabRule
from .harvest import areas_and_total
from .mortality import Mortality, median_mortality

# This key of a fit's provenance marks a saved fit whose advice was from the median of the total.
EARLIER_RULE = "advised_by_median_of_total"
_WILD_PROCESS_ERROR = 2.5
_VAGUE_RATIO = 1e4  # a process error's 95% interval: its upper end over its lower
_WIDEST_INTERVAL = 1000  # the same ratio, for the last year's total biomass
# These are in tonnes. Few stocks outweigh Bering Sea pollock, and a stock that seems to weigh a
# few tonnes has more often been given in thousands of tonnes.
_HEAVIEST_STOCK, _LIGHTEST_STOCK, _LIGHTEST_IF_ASSUMED = 1.2e7, 1, 10
_LEAST_MORTALITY, _MOST_MORTALITY = 0.005, 1.0
_LEAST_ABC_FRACTION = 0.5  # max ABC over OFL. Less suggests that it was given as the buffer
_USUAL_SEASON = Season(3 / 12, 4 / 12)


def cautions(assessment: Assessment) -> list[Caution]:
    """List every caution about an assessment's input, fits and advice, without repeats."""
    of_fits_and_data = [
        Caution(topic, _labelled(assessment, label, message))
        for label, fit in assessment.fits.items()
        for topic, message in _cautions_on_fit(fit)
    ]
    of_fits_and_data += [Caution("input", message) for message in doubts_about_catches(assessment)]
    of_fits_and_data += [Caution("input", message) for message in _cautions_on_tier_6(assessment)]
    of_fits_and_data += [Caution("input", message) for message in _repeated_members(assessment)]
    on_advice = [*_monte_carlo_error(assessment), *_outside_interval(assessment)]
    on_advice += _idle_mortality(assessment)
    if assessment.has_mortality:
        on_advice += _cautions_on_limits(assessment, assessment.mortality())
        on_advice += _large_buffer(assessment)
    return list(
        dict.fromkeys([*of_fits_and_data, *(Caution("advice", message) for message in on_advice)])
    )


def _labelled(assessment: Assessment, label: str, message: str) -> str:
    """Start a message with the label of its fit, if the assessment is a complex."""
    return f"{label}: {message}" if assessment.is_complex else message


def _cautions_on_fit(fit: Fitted) -> Iterator[Caution]:
    """Yield the cautions that concern one fit alone.

    To add a caution, write a function that yields its message, and list it here.
    """
    finders: list[tuple[str, Callable[[Fitted], Iterable[str]]]] = [
        ("fit", lambda fit: fit.failures),
        ("input", lambda fit: fit.stock.notices),
        ("input", fit.kind.doubts_about_input),
        ("fit", _doubtful_process_errors),
        ("advice", _no_scale),
        ("advice", _hardly_known),
        ("advice", _changed_advice),
    ]
    yield from (Caution(topic, message) for topic, find in finders for message in find(fit))
    yield from fit.kind.cautions(fit)


def _doubtful_process_errors(fit: Fitted) -> Iterator[str]:
    """Yield a caution for each estimated process error that is huge or barely determined.

    Such a one can pass every check, but a reader should not take it at face value.
    """
    parameters, summary = fit.stock.parameters, fit.result.parameters(0.95)
    for parameter, value, _, lower, upper in zip(parameters, *summary, strict=True):
        if parameter.kind != "process_error" or parameter.fixed is not None:
            continue
        if value > _WILD_PROCESS_ERROR:
            yield (
                f"{parameter.label} is {value:.2g}, far above that of real stocks, so the fitted "
                "biomass follows every survey estimate. Look for mistakes in the table, or for "
                "zeros that were replaced by a tiny constant."
            )
        elif upper > _VAGUE_RATIO * lower:
            yield (
                f"{parameter.label} is barely determined by the data, so the intervals of biomass "
                'may be too narrow. Fit with method "nuts", or use one value for all strata by '
                'setting process_error = { by = "shared" }.'
            )


class OddSize(NamedTuple):
    """A stock's implausible size in a typical year, in its own unit, with a sentence about it."""

    size: float
    is_light: bool  # or else too heavy
    sentence: str


def find_odd_size(stock: Stock, log_biomass: np.ndarray, is_unit_assumed: bool) -> OddSize | None:
    """Find whether a stock is too light or too heavy to be in the unit that it is taken to be in.

    `log_biomass` is (year, stratum). If the unit was only assumed, a light stock is doubted sooner.
    """
    size = float(np.median(np.exp(log_biomass).sum(axis=1)))
    tonnes = size * conversion(stock.unit, "t")  # NaN for counts
    is_light = tonnes < (_LIGHTEST_IF_ASSUMED if is_unit_assumed else _LIGHTEST_STOCK)
    if not (is_light or tonnes > _HEAVIEST_STOCK):
        return None
    why = "which is very little to survey" if is_light else "more than almost any in the world"
    return OddSize(
        size, is_light, f"The stock is about {number(size)} {stock.unit} in a typical year, {why}."
    )


def odd_size(stock: Spec, log_biomass: np.ndarray, settings: Mapping[str, Any]) -> Iterator[str]:
    """Yield a caution if the stock's size suggests a wrong unit, and name the likely one.

    `log_biomass` is (year, stratum). Nothing is said if the model's `settings` confirm the unit.
    """
    source = stock.surveys[0].table.source
    odd = find_odd_size(stock, log_biomass, is_unit_assumed=not source.unit)
    if "unit" in settings or source.index_heading or odd is None:
        return
    size, is_light, start = odd
    likely = "kt" if is_light else "kg" if size < 1000 * _HEAVIEST_STOCK else "g"
    factor = conversion(likely, "t")
    mend = (
        "correct the unit in the table"
        if source.unit
        else f"set `scale` to {factor:g} under [biomass]"
    )
    other = (
        'a relative index, set unit = "relative"' if is_light else 'counts, set unit = "numbers"'
    )
    yield (
        f"{start} If the estimates are really in {likely}, the stock is {number(size * factor)} t: "
        f'{mend}. If they are {other}. If that size is right, set unit = "{stock.unit}" to confirm '
        "it."
    )


def mortality_with_warnings(
    assessment: Assessment, given: Any, buffer: Any = None
) -> dict[str, Mortality]:
    """Give each fit's OFL rate, and warn of all that must be said beside an OFL.

    `given` is any natural mortality that the user passed in place of the model's.
    """
    mortality = assessment.mortality(given)
    for caution in _cautions_on_limits(assessment, mortality, buffer):
        warn(f"{assessment.stock.name}: {caution}", FitWarning)
    warn_if_unsound(assessment)
    return mortality


def warn_if_unsound(assessment: Assessment) -> None:
    """Warn of a fit's failed checks, if it failed on its gradient or is not valid for advice."""
    for fit in assessment.fits.values():
        if any(c.check in ("valid_for_advice", "gradient") and not c.passed for c in fit.checks):
            fit.warn_of_failures()


def _cautions_on_limits(
    assessment: Assessment, mortality: Mapping[str, Mortality], buffer: Any = None
) -> list[str]:
    """List the cautions that must be given beside any OFL at these rates and this buffer."""
    fractions = assessment.abc_fractions(buffer)
    return [
        _labelled(assessment, label, message)
        for label, fit in assessment.fits.items()
        for message in (
            fit.stock.caution_on_limits,
            *_cautions_on_mortality(fit, mortality[label]),
            *_cautions_on_crab(fit, median_mortality(mortality[label])),
            *_above_the_maximum(fit.stock, fractions[label]),
        )
        if message
    ]


def _cautions_on_crab(fit: Fitted, mortality: float) -> Iterator[str]:
    """Yield cautions on the crab rule: no season, missing catches, or a catch above the biomass."""
    stock = fit.stock
    if not stock.rule.reference_years:
        return
    rule, totals = CrabRule.of(stock), np.exp(fit.result.point()[1]).sum(axis=1)
    if rule.season is None:
        ours = rule.in_year(totals, -1, mortality)
        theirs = rule._replace(season=_USUAL_SEASON).in_year(totals, -1, mortality)
        gap = ours.caught / theirs.caught - 1 if theirs.caught else math.inf * bool(ours.caught)
        ofl = number(float(totals[-1] * theirs.caught))
        size = (
            f" With that timing, the OFL given here is {abs(gap):.0%} too "
            f"{'high' if gap > 0 else 'low'}."
        )
        yield (
            "No fishing season is set, so the crab rule is applied to biomass at the time of the "
            "survey. The Council applies it to biomass at mating, after the catch. With a fishery "
            f"3 months after the survey and mating 4 months later, the OFL for {stock.years[-1]} "
            f"would be {ofl} {stock.unit}. Biomass would be {theirs.ratio:.2f} times its reference "
            f"level, and not {ours.ratio:.2f} times.{size * math.isfinite(gap)} For the Council's "
            "rule, give this stock's own timing, as in harvest.season = { to_fishery = 0.25, "
            "to_mating = 0.333 }."
        )
    elif gaps := [stock.years[at] for at in rule.reference if np.isnan(rule.catches[at])]:
        yield (
            f"The reference years {listed(gaps, 6)} have no catch on record, so their catch is "
            "taken to be zero. If there was a catch, the reference biomass is too high, and the "
            "OFL may be too low. Give their catches, or zeros, in harvest.catch."
        )
    if rule.season:
        at_fishery = totals * np.exp(-mortality * rule.season.to_fishery)
        if emptied := np.array(stock.years)[rule.catches >= at_fishery].tolist():
            yield (
                f"The catch of {listed(emptied, 6)} is more than the biomass at the time of the "
                "fishery, so no biomass is taken to be left at mating. In a reference year, this "
                "lowers the reference biomass (B_ref), and makes the stock look healthier than it "
                "is. Check the unit of the catch, and that the catch and the survey are of the "
                "same crab."
            )


def _cautions_on_tier_6(assessment: Assessment) -> Iterator[str]:
    """Yield the Tier 6 members' own notices, and a caution if an area of theirs has no survey."""
    for label, member in assessment.tier_6.items():
        yield from (f"{label}: {notice}" for notice in member.notices)
    areas = assessment.catch_areas(assessment.catch_stock) if assessment.tier_6 else None
    if areas and (alone := np.array(areas.names)[~areas.weights.any(axis=1)].tolist()):
        yield (
            f"Tier 6 catches for {listed(alone)} are not in any area that has a survey, so the "
            "advice gives them a row of their own. If they belong in another area, give the "
            "catches a column `area` with its name, or use `rename`."
        )


def _repeated_members(assessment: Assessment) -> Iterator[str]:
    """Yield a caution if a complex has one stock twice, perhaps with another year of data.

    Only the biomass surveys are compared, since two stocks may well share an index.
    """
    estimates = {}
    for label, fit in assessment.fits.items():
        rows = fit.stock.observations()
        estimates[label] = rows[(rows["observed"] > 0) & (rows.get("survey", BIOMASS) == BIOMASS)]
    for (first, mine), (second, theirs) in itertools.combinations(estimates.items(), 2):
        if len(mine.merge(theirs)) > min(len(mine), len(theirs)) / 2:
            yield (
                f"The members {first!r} and {second!r} have the same survey data, so the complex "
                "counts the same fish twice, and its OFL is too high. Remove one of them, or give "
                "each its own rows of the table with `where`."
            )


def _large_buffer(assessment: Assessment) -> Iterator[str]:
    """Yield a caution if a buffer is so large that max ABC over the OFL was probably meant."""
    for label, fraction in assessment.abc_fractions().items():
        if fraction < _LEAST_ABC_FRACTION and not assessment.fits[label].stock.rule.f_ofl:
            yield (
                f"A buffer of {1 - fraction:.3g} makes max ABC only {fraction:.0%} of the OFL. If "
                f"you meant it to be {1 - fraction:.0%} of the OFL, set buffer = {fraction:.3g}."
            )


def _idle_mortality(assessment: Assessment) -> list[str]:
    """List a caution for each Tier 4 member whose OFL ignores the M that its complex gave it."""
    return [
        f"{label}: natural_mortality does not affect the OFL of this Tier 4 member, which comes "
        f"from its f_ofl of {fit.stock.rule.f_ofl:g}. It is only shown in the specifications. "
        "Leave this member out of the complex's natural_mortality. Or, for an OFL based on M, "
        "remove f_ofl and f_abc from the member's model."
        for label, fit in assessment.fits.items()
        if fit.stock.rule.f_ofl and label in assessment.given_mortality
    ]


def warn_of_idle_mortality(assessment: Assessment) -> None:
    """Warn of each Tier 4 member whose OFL ignores the M that its complex gave it."""
    for message in _idle_mortality(assessment):
        warn(message)


def _above_the_maximum(stock: Stock, fraction: float) -> Iterator[str]:
    """Yield a caution if a small buffer puts max ABC above what the groundfish tier allows.

    `fraction` is max ABC over the OFL. The crab rule has no fixed limit on it.
    """
    most = 1 - (stock.buffer if stock.rule.f_ofl else TIER_5_BUFFER)
    if stock.rule.reference_years or fraction <= most + 1e-9:
        return
    limit = f"f_abc (F40%) of {most * stock.rule.f_ofl:.4g}" if stock.rule.f_ofl else "0.75 M"
    yield (
        f"buffer: a buffer of {1 - fraction:.3g} puts max ABC {fraction / most - 1:.1%} above the "
        f"most that Tier {stock.rule.tier} allows for groundfish, which is the catch at {limit}. "
        "Remove `buffer` to get that maximum, unless this stock is managed under another rule."
    )


def _cautions_on_mortality(fit: Fitted, mortality: Mortality) -> Iterator[str]:
    """Yield cautions on an implausible M or F_OFL, or on a prior for M that is approximated."""
    rate, is_tier_4 = median_mortality(mortality), bool(fit.stock.rule.f_ofl)
    setting = "f_ofl" if is_tier_4 else "natural_mortality"
    check_f_abc = " Check `f_abc` too." * is_tier_4
    if rate >= _MOST_MORTALITY:
        yield (
            f"{setting}: at {rate:.3g} a year, the OFL is the whole stock or more. If "
            f"{rate:.3g}% was meant, give {rate / 100:.3g}.{check_f_abc}"
        )
    elif rate < _LEAST_MORTALITY:
        doubt = (
            "is too low a fishing rate even for the longest-lived fish"
            if is_tier_4
            else "would mean that fish live for a thousand years"
        )
        yield (
            f"{setting}: {rate:.3g} a year {doubt}. Give the yearly rate as a fraction, such as "
            f"0.03.{check_f_abc}"
        )
    is_laplace = isinstance(fit.result, Estimate)
    if is_laplace and isinstance(mortality, Prior) and mortality.family.key != "lognormal":
        yield (
            f"natural_mortality: a fit by mle or map approximates {mortality.label} by a lognormal "
            "with the same median and spread, so its intervals and P* are rough. To use the exact "
            'distribution, fit with method "nuts".'
        )


def monte_carlo_errors(assessment: Assessment) -> dict[str, float] | None:
    """Give the relative Monte Carlo error of the last year's advice, or None for a Laplace fit.

    There is one for each area that has a survey, and then one for the total.
    """
    result, stock = assessment.biomass, assessment.stock
    if assessment.has_mortality:
        result, stock = assessment.catch_weights, assessment.catch_stock
    if not isinstance(result, Draws):
        return None
    last = result.medians.in_periods(slice(-1, None))
    names, weights, _ = assessment.catch_areas(stock).with_total()
    is_fitted = weights.any(axis=1)
    errors = last.relative_errors(weights[is_fitted])[0].tolist()
    return dict(zip(np.array(names)[is_fitted].tolist(), errors, strict=True))


def _monte_carlo_error(assessment: Assessment) -> Iterator[str]:
    """Yield a caution if another seed would change the advice for an area or the total too much."""
    errors = monte_carlo_errors(assessment)
    if errors is None or max(errors.values()) <= MOST_MONTE_CARLO_ERROR:
        return
    area = TOTAL if errors[TOTAL] > MOST_MONTE_CARLO_ERROR else max(errors, key=errors.__getitem__)
    draws = max(fit.result.states.shape[1] for fit in assessment.fits.values())
    needed = draws_to_steady(draws, max(errors.values()))
    samplers = filter(None, (fit.provenance.get("sampler") for fit in assessment.fits.values()))
    careful = max(samplers, key=lambda sampler: sampler.target_accept, default=None)
    used = careful.departures() if careful else {}
    remedy = suggest_refit(used, draws=1000 * math.ceil(needed / 1000))
    if any(fit.provenance.get(EARLIER_RULE) for fit in assessment.fits.values()):
        remedy = "Fit the model again"
    yield (
        f"The Monte Carlo error of the advice for {area!r} is {errors[area]:.1%}, so running NUTS "
        f"with another seed would change the advice by about that much. {remedy}."
    )


def _outside_interval(assessment: Assessment) -> Iterator[str]:
    """Yield a caution if the last biomass of an area or the total is below its own 95% interval."""
    stock = assessment.stock
    if not isinstance(assessment.biomass, Draws):
        return
    last = assessment.biomass.in_period(len(stock.years) - 1)
    estimate, _, lower, _ = (part[0] for part in last.sums(areas_and_total(stock), 0.95))
    if len(below := np.flatnonzero(estimate < lower)):
        at = below[-1]
        yield (
            f"The estimate for {[*stock.areas, TOTAL][at]!r}, {number(estimate[at])} {stock.unit}, "
            "is below its own 95% interval. This can happen when many uncertain strata are added "
            "up: the estimate is the sum of their medians, but some of them are almost sure to be "
            "far above their medians. The advice therefore errs on the low side. To narrow the "
            "gap, combine strata, or give them one shared process error."
        )


def _no_scale(fit: Fitted) -> Iterator[str]:
    """Yield a caution if a model sets a rate for the OFL, but has only a relative index."""
    stock = fit.stock
    if stock.is_relative and (stock.natural_mortality is not None or stock.rule.f_ofl):
        yield f"The model has a natural mortality or f_ofl, but gives no OFL. {ON_NO_SCALE}"


def _hardly_known(fit: Fitted) -> Iterator[str]:
    """Yield a caution if the last year's total is so uncertain that advice is nearly a guess."""
    stock = fit.stock
    total = fit.result.in_period(len(stock.years) - 1).sums(areas_and_total(stock)[-1:], 0.95)
    if (upper := total.upper.item()) > _WIDEST_INTERVAL * (lower := total.lower.item()):
        yield (
            f"The 95% interval of the total in {stock.years[-1]} runs from {number(lower)} to "
            f"{number(upper)} {stock.unit}, so the advice is little more than a guess. Give advice "
            "for a year nearer the last survey, or try an extra CV or one process error for all "
            "strata."
        )


def _changed_advice(fit: Fitted) -> Iterator[str]:
    """Yield a caution with both sets of figures, if a saved fit's advice followed another rule.

    An author may have published the figures that the file held.
    """
    stock, draws = fit.stock, fit.result
    if not fit.provenance.get(EARLIER_RULE) or not isinstance(draws, Draws):
        return
    areas = np.exp(draws.pooled()[1][:, -1]) @ tables.membership(stock).T
    totals = areas.sum(axis=1)
    before = np.append((areas / totals[:, None]).mean(axis=0), 1.0) * np.median(totals)
    now = areas_and_total(stock) @ np.exp(draws.medians.states[-1])
    if np.allclose(before, now, rtol=1e-6):
        return

    def both(at: int, factor: float = 1.0) -> str:
        return f"{number(factor * before[at])} {stock.unit} (now {number(factor * now[at])})"

    figures = [f"a total biomass of {both(-1)}"]
    if stock.natural_mortality is not None:
        rate = median_mortality(stock.natural_mortality)
        figures += [f"an OFL of {both(-1, rate)}"]
        figures += [f"a max ABC of {both(-1, rate * (1 - stock.buffer))}"]
    if len(stock.areas) > 1:
        shares = zip(stock.areas, before / before[-1], now / now[-1], strict=False)
        figures += [f"a share for {area} of {old:.1%} (now {new:.1%})" for area, old, new in shares]
    yield (
        f"An earlier version of rema_bayes made this fit. For {stock.years[-1]} it gave "
        f"{', '.join(figures)}. That version used mean shares, and the median of the total, which "
        "rises as strata grow uncertain. Advice is now from the sum of the strata's medians. If "
        "the earlier figures were published, explain this change in your assessment. The earlier "
        "total is the column `median` of biomass()."
    )


# A survey is low at this fraction of the fit, either in its own year or two surveys before.
_LOW = 0.75


def cautions_on_lag(fit: Fitted) -> Iterator[str]:
    """Yield a caution if the last survey is low, and the model smooths more than the default.

    Such a variant lags behind a real decline.
    """
    if not _smooths_more(spec := fit.surveyed_stock):
        return
    survey = spec.surveys[0]
    covered = tables.membership(spec, list(survey.covers.values()))[survey.stratum]
    fitted = np.exp(fit.result.point()[1]) @ covered.T
    years = np.unique(survey.year)
    if len(years) < 3:
        return
    last = survey.year == years[-1]
    observed = survey.value[last].sum()
    now, before = (fitted[year - spec.years[0], last].sum() for year in years[[-1, -3]])
    if observed > min(now, _LOW * max(now, before)):
        return
    yield (
        f"The survey of {years[-1]} found {number(observed)} {spec.unit}. For the same strata, the "
        f"fit gives {number(now)} {spec.unit} in that year, and {number(before)} {spec.unit} in "
        f"{years[-3]}. This variant smooths more than the default model, so it lags behind a real "
        "decline. If other evidence points to a decline, fit the default model too, and use the "
        "lower advice."
    )


def _smooths_more(spec: Spec) -> bool:
    reverts = any(parameter.kind == "reversion" for parameter in spec.parameters)
    return bool(spec.robust) or reverts or spec.surveys[0].likelihood == "student_t"
