"""A report's tables and sentences of advice: on P*, the MLE, the bridge, status and trend."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.bridge import LastTime, bridge
from .._advice.changes import what_changed
from .._advice.harvest import WHOLE_FROM, abc, advice_in
from .._advice.specifications import parse_years
from .._advice.status import status
from .._advice.trend import trend
from .._base.errors import InputError
from .._results import display
from .blocks import Block, Paragraph, Table, side_by_side

_P_STARS = (0.1, 0.2, 0.3, 0.4, 0.45)


def p_star_blocks(assessment: Assessment) -> Iterator[Block]:
    """Yield any table of catches at several P*, the chance of exceeding the true OFL."""
    fits, unit = assessment.fits.values(), assessment.stock.unit
    is_offered = all(fit.kind.REPORTS_P_STAR and fit.method != "admb" for fit in fits)
    if not (assessment.has_mortality and is_offered):
        return
    mortality = assessment.mortality()
    table = abc(assessment, mortality, _P_STARS, None)
    columns = {
        "P*": [f"{chance:g}" for chance in _P_STARS],
        f"catch ({unit})": table["abc"],
        "below the OFL by": [f"{buffer:.0%}".replace("nan%", "") for buffer in table["buffer"]],
    }
    caption = (
        f"Catches for {table['year'][0]} whose chance of exceeding the true OFL is at most P*."
    )
    if all(isinstance(rate, float) for rate in mortality.values()):
        caption += " The fishing rate is taken as known."
    caption += (
        " The OFL of Tier 6 members is also taken as known."
        if assessment.tier_6 and caption.endswith("known.")
        else ""
    )
    max_abc = advice_in(assessment)["max_abc"].iloc[-1]
    if is_over := [
        chance for chance, catch in zip(_P_STARS, table["abc"], strict=True) if catch > max_abc
    ]:
        caption += (
            f" From a P* of {is_over[0]:g} on they are above max ABC, {display.number(max_abc)} "
            f"{unit}, which an ABC may not exceed."
        )
    yield Table(caption, pd.DataFrame(columns))


def mle_blocks(assessment: Assessment, mle: Assessment | None) -> Iterator[Block]:
    """Yield the table of the posterior beside the maximum likelihood fit, if there is one."""
    if mle is None:
        return
    measure, columns = display.lower_first_letter(assessment.stock.measure), []
    for name, each in (("posterior", assessment), ("MLE", mle)):
        table = advice_in(each)
        biomass = display.with_interval(table, "biomass")
        columns += [(f"{measure}, {name}", biomass)]
        if table["max_abc"].notna().all():
            columns += [(f"max ABC, {name}", table["max_abc"].tolist())]
    cells = side_by_side([("area", table["area"].tolist()), *columns])
    yield Table(
        "The posterior beside the maximum likelihood estimate (MLE), in the model's last year.",
        cells.iloc[-1 if len(cells) == 2 else 0 :],
        ends_in_total=True,
    )


def bridge_blocks(assessment: Assessment, years: Any, last_time: LastTime) -> Iterator[Block]:
    """Yield the table of steps from last time's advice to this, and say what each step changed."""
    if not (steps := last_time.steps):
        return
    year, measure = (
        parse_years(assessment, years)[0],
        display.lower_first_letter(assessment.stock.measure),
    )
    table = bridge(steps, year)
    if table["max_abc"].min() >= 5 * WHOLE_FROM:  # so changes match the rounded figures
        table["change"] = table["max_abc"].round().diff()
    table["change"] = [
        "" if pd.isna(change) else f"{'+' * (change > 0)}{display.number(change)} ({relative:+.1%})"
        for change, relative in zip(table["change"], table["relative_change"], strict=True)
    ]
    names = {"fit": "fit", "step": "step", "biomass": measure}
    if table["max_abc"].notna().all():
        names |= {"ofl": "OFL", "max_abc": "max ABC", "change": "change in max ABC"}
    cells = table[list({**names, "change": ""})].rename(columns=names)
    yield Table(f"From last time's advice to this, all for {year}.", cells)
    if last_time.why_skipped:
        text = (
            "Last time's model could not be fitted to the new data, so the bridge cannot say how "
            "much of the change is from the data and how much from the model."
        )
        yield Paragraph(f"{text} {last_time.why_skipped}", for_public=text)
    for (_, before), (name, after) in itertools.pairwise(steps.items()):
        if phrases := [phrase for each in what_changed(before, after).values() for phrase in each]:
            yield Paragraph(f"The step to “{name}” {'; '.join(phrases)}.")


def status_blocks(assessment: Assessment) -> Iterator[Block]:
    """Yield a paragraph on biomass against its reference, for one fit with reference years."""
    if (fit := assessment.only_fit) and (years := fit.stock.rule.reference_years):
        when = " at mating, after the catch," * bool(fit.stock.rule.season)
        last = status(fit, years, 0.95).iloc[-1]
        chance = _as_chance(last["chance_overfished"])
        yield Paragraph(
            f"Biomass{when} in {last['year']:.0f} is {last['estimate']:.2f} times its reference "
            f"(95% interval {last['lower']:.2f} to {last['upper']:.2f}). The chance that the stock "
            f"is overfished, below half of that reference, is {chance}."
        )


def trend_blocks(assessment: Assessment) -> Iterator[Block]:
    """Yield a paragraph on the change in biomass up to the last year with data.

    It is measured since the biomass survey before last, and over ten years.
    """
    stock, end = assessment.stock, assessment.last_surveyed
    of_any_fit = {year for fit in assessment.fits.values() for year in fit.kind.survey_years(fit)}
    surveyed = [year for year in stock.years if year in of_any_fit]
    starts = {end - 10: "Over the ten years from {}"}
    starts = dict.fromkeys(surveyed[-2:-1], "From the survey before last, in {},") | starts
    subject, sentences = "the index" if stock.is_relative else "biomass", []
    for start, opening in starts.items():
        with contextlib.suppress(InputError):  # too few years, or ADMB's own estimates
            change = trend(assessment, start, end, "total", 1.0, 0.95).iloc[0]
            size, lower, upper = change[["estimate", "lower", "upper"]] - 1
            sentences.append(
                f"{opening.format(start)} to {end}, {subject} {'fell' if size < 0 else 'rose'} by "
                f"{abs(size):.1%} (95% interval of the change: {lower:+.0%} to {upper:+.0%}). The "
                f"chance that it declined is {_as_chance(change['chance_below'])}."
            )
    yield Paragraph(" ".join(sentences).replace(" -", " −"))


def _as_chance(chance: float) -> str:
    return {"0%": "under 1%", "100%": "over 99%"}.get(f"{chance:.0%}", f"{chance:.0%}")
