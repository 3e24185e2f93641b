"""A report's tables and sentences of advice: specifications, P*, the MLE, bridge, status, trend."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.bridge import bridge, in_detail
from .._advice.harvest import WHOLE_FROM, abc, apportion, last_year_advice
from .._advice.specifications import PREVIOUS, parse_years, specifications
from .._advice.status import status
from .._advice.trend import trend
from .._base.errors import InputError
from .._results import display
from .._results.fitted import Fitted
from .._spec.spec import Spec
from .blocks import Block, Paragraph, Table, message, side_by_side

_P_STARS = (0.1, 0.2, 0.3, 0.4, 0.45)


def p_star_blocks(assessment: Assessment, fit: Fitted) -> Iterator[Block]:
    if not assessment.has_mortality or fit.spatial or fit.method == "admb":
        return
    (rate,) = (mortality := assessment.mortality()).values()
    table = abc(assessment, mortality, _P_STARS, None)
    columns = {
        "P*": [f"{chance:g}" for chance in _P_STARS],
        f"catch ({fit.stock.unit})": table["abc"],
        "below the OFL by": [f"{buffer:.0%}".replace("nan%", "") for buffer in table["buffer"]],
    }
    caption = (
        f"Catches for {table['year'][0]} whose chance of exceeding the true OFL is at most P*."
    )
    if isinstance(rate, float):
        caption += " The fishing rate is taken as known."
    max_abc = last_year_advice(fit)["max_abc"].iloc[-1]
    if is_over := [
        chance for chance, catch in zip(_P_STARS, table["abc"], strict=True) if catch > max_abc
    ]:
        caption += (
            f" From a P* of {is_over[0]:g} on they are above max ABC, {display.number(max_abc)} "
            f"{fit.stock.unit}, which an ABC may not exceed."
        )
    yield Table(caption, pd.DataFrame(columns))


def mle_blocks(fit: Fitted, mle: Fitted | None) -> Iterator[Block]:
    if mle is None:
        return
    measure, columns = display.lowered(fit.stock.measure), []
    for name, each in (("posterior", fit), ("MLE", mle)):
        table = last_year_advice(each)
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


def specification_blocks(assessment: Assessment, years: Any, previous: Any) -> Iterator[Block]:
    is_asked = years is not None or previous is not None or assessment.stock.rule.abc
    if not (assessment.has_mortality or is_asked):
        return
    try:
        table = specifications(assessment, assessment.mortality(), years, previous, None)
    except InputError as error:
        if is_asked:
            raise
        yield message(f"There is no table of specifications. {error}")
        return
    this_time = [name for name in table.columns[1:] if not name.startswith(PREVIOUS)]
    catches = table.set_index("quantity").loc[f"ABC ({assessment.stock.unit})", this_time]
    is_catch = table["quantity"].str.endswith(f"({assessment.stock.unit})")
    for name in table.columns[1:]:
        table[name] = [
            display.number(value)
            if catch or not isinstance(value, float)
            else f"{value:.4g}".replace("nan", "")
            for value, catch in zip(table[name], is_catch, strict=True)
        ]
    if previous is not None:
        table = table.rename(columns={name: _whose_year(name) for name in table.columns[1:]})
    yield Table("Harvest specifications.", table, ends_in_total=True, has_symbols=True)
    if len(assessment.stock.areas) > 1 and catches.min() > 0:
        by_area = _by_area(assessment, catches)
        yield Table("The recommended ABC by area.", by_area, ends_in_total=True)


def _whose_year(heading: str) -> str:
    whose = "Last" if heading.startswith(PREVIOUS) else "This"
    return f"{whose} time, for {heading.removeprefix(PREVIOUS)}"


def _by_area(assessment: Assessment, catches: pd.Series) -> pd.DataFrame:
    longer, unit = assessment.until(int(catches.index[-1])), assessment.stock.unit
    parts = {
        year: apportion(longer, catch, int(year), None, bool(catch >= WHOLE_FROM), 0.95)
        for year, catch in catches.items()
    }
    first = next(iter(parts.values()))
    columns = {"area": first["area"], "share": display.percentages(first["share"])}
    columns |= {f"ABC for {year} ({unit})": part["catch"] for year, part in parts.items()}
    return pd.DataFrame(columns)


def bridge_blocks(
    assessment: Assessment, years: Any, steps: Mapping[str, Fitted]
) -> Iterator[Block]:
    if not steps:
        return
    year, measure = parse_years(assessment, years)[0], display.lowered(assessment.stock.measure)
    table = bridge(steps, year)
    if table["max_abc"].min() >= 5 * WHOLE_FROM:  # so that the changes are those of what is shown
        table["change"] = table["max_abc"].round().diff()
    table["change"] = [
        "" if pd.isna(change) else f"{'+' * (change > 0)}{display.number(change)} ({relative:+.1%})"
        for change, relative in zip(table["change"], table["relative_change"], strict=True)
    ]
    names = {"fit": "fit", "step": "step", "biomass": measure, "ofl": "OFL"}
    names |= {"max_abc": "max ABC", "change": "change in max ABC"}
    cells = table[list(names)].rename(columns=names)
    yield Table(f"From last time's advice to this, all for {year}.", cells)


def steps_in_words(steps: Mapping[str, Fitted]) -> Iterator[Block]:
    for (_, before), (name, after) in itertools.pairwise(steps.items()):
        if details := in_detail(before, after):
            yield Paragraph(f"The step to “{name}” {'; '.join(details)}.")


def status_blocks(fit: Fitted) -> Iterator[Block]:
    if years := fit.stock.rule.reference_years:
        last = status(fit, years, 0.95).iloc[-1]
        chance = _as_chance(last["chance_overfished"])
        yield Paragraph(
            f"Biomass in {last['year']:.0f} is {last['estimate']:.2f} times its reference (95% "
            f"interval {last['lower']:.2f} to {last['upper']:.2f}). The chance that the stock is "
            f"overfished, below half of that reference, is {chance}."
        )


def trend_blocks(assessment: Assessment) -> Iterator[Block]:
    """To the last year with data: since the biomass survey before last, and over ten years."""
    stock, end = assessment.stock, assessment.last_surveyed
    specs = [fit.stock for fit in assessment.fits.values() if isinstance(fit.stock, Spec)]
    surveyed = [year for year in stock.years if any(_has_estimate(spec, year) for spec in specs)]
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


def _has_estimate(spec: Spec, year: int) -> bool:
    table = spec.surveys[0].table
    return bool((table.value[table.year == year] >= 0).any())


def _as_chance(chance: float) -> str:
    return {"0%": "under 1%", "100%": "over 99%"}.get(f"{chance:.0%}", f"{chance:.0%}")
