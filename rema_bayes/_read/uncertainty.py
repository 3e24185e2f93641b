"""Finding a table's CVs from its columns of uncertainty, each checked against the others.

A spread is any such measure: a CV, an SD of the log, a standard error or a variance. The argument
`value` is the position of the column of estimates.
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, listed, warn
from . import columns, headings
from .bounds import Bounds
from .cells import Percent, as_number
from .hints import Doubt, Hint
from .sheet import Sheet
from .units import unit_of, without_unit

_MEANINGS = {
    "cv": "a CV",
    "log_sd": "the SD of the log",
    "se": "a standard error in the estimates' unit",
    "variance": "a variance",
}
# A bias-corrected estimate moves the ratio of the two scales' SDs, but not by this factor.
_MOST_BETWEEN_SCALES = 2.0
# A design-based CV of catches, which cannot be negative, is at most about 1.
LOWEST_USUAL_CV, _HIGHEST_USUAL_CV, HIGHEST_CV = 0.03, 1.5, 5
_SPREAD_WORDS = {
    "cv", "se", "sd", "var", "variance", "std", "stdev", "stderr", "err", "error", "sigma",
    "rse", "re", "uncertainty",
}  # fmt: skip

# A spread with one of these in its heading is not that of the estimates, unless theirs has it too.
_OTHER_QUANTITIES = {
    "pop", "population", "abundance", "num", "numbers", "cpue", "depth", "temp", "length", "catch",
}  # fmt: skip


class Uncertainty(NamedTuple):
    """A column's position, and what it is taken to hold: "cv", "log_sd", "se" or "variance"."""

    column: int
    kind: str
    percent: bool = False


def as_cv(kind: str, spread: float, estimate: float, percent: bool) -> float:
    """Convert one uncertainty of the given kind to a CV, as a fraction."""
    if kind == "log_sd":
        return math.sqrt(math.expm1(min(spread, 26) ** 2)) if spread > 0 else spread
    if kind == "cv" or isinstance(spread, Percent):
        return spread / 100 if percent and not isinstance(spread, Percent) else float(spread)
    if not estimate > 0:
        return math.nan
    return (math.sqrt(spread) if kind == "variance" and spread > 0 else spread) / estimate


def is_plausible(cvs: np.ndarray) -> bool:
    """Say whether CVs are believable, which they are not if most are too small or too large."""
    cvs = cvs[cvs > 0]
    if not cvs.size:
        return True
    return bool(np.median(cvs) >= LOWEST_USUAL_CV and np.mean(cvs > HIGHEST_CV) <= 0.5)


def names_a_spread(heading: str) -> bool:
    return bool(headings.words(heading) & _SPREAD_WORDS)


def spreads_of(sheet: Sheet, value: int) -> list[int]:
    """Find the columns whose headings name an uncertainty, except those of another quantity."""
    others = (headings.words(name) for name in sheet.header if not names_a_spread(name))
    of_others = _OTHER_QUANTITIES.union(*others) - headings.words(sheet.header[value])
    return [
        at
        for at, heading in enumerate(sheet.header)
        if at != value and names_a_spread(heading) and not headings.words(heading) & of_others
    ]


def uncertainty_columns(
    sheet: Sheet, options: Mapping[str, Any], value: int, known: Mapping[str, int]
) -> list[Uncertainty]:
    """Find the columns that give the estimates' uncertainty, and what each seems to hold.

    `known` has the columns, by kind, that the table's layout gives. The user's `columns` overrides
    it.
    """
    named = options["columns"]
    column_by_kind = {
        k: columns.named_column(sheet, named[k]) for k in headings.UNCERTAINTY if k in named
    }
    if not column_by_kind and not named.keys() & headings.BOUNDS.keys():
        column_by_kind = dict(known) or _usual_columns(sheet, named, value)
    for at in (at for kind, at in column_by_kind.items() if kind == "se"):
        units = [unit_of(sheet.header[column]) for column in (value, at)]
        if all(units) and units[0] != units[1]:
            raise InputError(
                f"{sheet.origin}: column {sheet.header[value]!r} is in {units[0]}, but "
                f"{sheet.header[at]!r} is in {units[1]}. Give the estimates and their standard "
                "errors in the same unit."
            )
    measures = []
    for kind, at in column_by_kind.items():
        is_relative = kind == "se" and headings.in_percent(sheet.header[at], None)  # as in SE (%)
        percent = kind == "cv" and headings.in_percent(sheet.header[at], options["cv_unit"])
        measures.append(Uncertainty(at, "cv" if is_relative else kind, percent or is_relative))
    return measures


def _usual_columns(sheet: Sheet, named: Mapping[str, Any], value: int) -> dict[str, int]:
    """Find the column of each kind of uncertainty by its usual headings."""
    heading = sheet.header[value]
    stems = {headings.simplified(heading), without_unit(heading)}
    stems |= {stem.removesuffix("_mean") for stem in stems}
    stems |= {re.sub(r"^bio(m|mass)?_|_bio(m|mass)?$", "", stem) for stem in stems}  # total_cv
    stems |= {"biomass"} if "biomass" in heading.casefold() else set()
    # Beside two kinds of estimate, a bare 'cv' could belong to either.
    has_rival = set(columns.matching(sheet, headings.VALUE[0])) - {value}
    column_by_kind = {}
    for kind, words in headings.UNCERTAINTY.items():
        tied = [name for s in sorted(stems) for w in words for name in (f"{s}_{w}", f"{w}_{s}")]
        tiers = [tied] if has_rival else [tied, words]
        column_by_kind[kind] = columns.find_column(sheet, kind, named, tiers)
    natural = columns.find_column(sheet, "se", named, [headings.NATURAL_SE])
    # What sdmTMB calls an SE is that of the log.
    is_log = natural is not None or columns.matching(sheet, headings.LOG_VALUE)
    if is_log and column_by_kind["log_sd"] is None:
        column_by_kind["log_sd"], column_by_kind["se"] = column_by_kind["se"], natural
    elif column_by_kind["se"] is None:
        column_by_kind["se"] = natural
    if all(at is None for at in column_by_kind.values()) and not has_rival:
        column_by_kind["cv"] = columns.find_column(sheet, "cv", named, [headings.RELATIVE_SE])
    return {kind: at for kind, at in column_by_kind.items() if at is not None}


def read_cvs(
    sheet: Sheet,
    value: int,
    measures: list[Uncertainty],
    estimates: np.ndarray,
    strata: Sequence[str],
    options: Mapping[str, Any],
    decimal: str,
) -> tuple[np.ndarray, Uncertainty | None, str]:
    """Read each row's CV from the columns in `measures`, or else from an interval's bounds.

    Also return the column that was used, if any, as it was understood, and the CVs' source in
    words. `estimates` and `strata` have an entry for each row.
    """
    bounds = Bounds.of(sheet, value, estimates, options["columns"], decimal)
    if not measures and bounds is None:
        if "missing_cv" in options:
            return np.full(len(estimates), np.nan), None, "`missing_cv`"
        raise _no_uncertainty(sheet, value, estimates, decimal)
    if bounds is not None and not measures:
        return bounds.as_cvs(sheet, is_named="lower" in options["columns"])
    numbers = {
        at: [as_number(cells[at], sheet.place(row, at), decimal) for row, cells in sheet.rows]
        for at, *_ in measures
    }

    def cvs(reading: list[Uncertainty]) -> np.ndarray:
        """Convert each column of a reading to CVs, with shape (column, row)."""
        return np.array(
            [
                [as_cv(kind, *pair, percent) for pair in zip(numbers[at], estimates, strict=True)]
                for at, kind, percent in reading
            ]
        )

    is_named = any(kind in options["columns"] for kind in headings.UNCERTAINTY)
    has_witness = len(measures) > 1 or bounds is not None
    column, kind, _ = measures[0]
    is_open = kind == "se" and not (is_named or has_witness or unit_of(sheet.header[column]))
    if is_open and _stays_fixed(numbers[column], estimates, strata):
        warn(_of_fixed_spread(sheet.header[column]).at(sheet.origin))
        used = Uncertainty(column, "log_sd")
        return cvs([used])[0], used, _described(sheet, used)
    readings = list(_readings(sheet, measures, options)) if has_witness else [measures]
    allowed = [measures] if is_named else readings
    slack = _rounding_slack(measures, numbers, estimates)
    sound = [reading for reading in allowed if _first_clash(reading, cvs(reading), slack) is None]
    if not sound:
        raise _clash(sheet, measures, cvs(measures), slack)
    chosen = sound[0]
    if bounds is not None:
        chosen = bounds.best([(reading, _first_given(cvs(reading))) for reading in sound])
        if not bounds.allow(_first_given(cvs(chosen))):
            better = [reading for reading in readings if bounds.allow(_first_given(cvs(reading)))]
            warn(_against_bounds(sheet, chosen[0], bounds, better))
    used, chosen_cvs = chosen[0], _first_given(cvs(chosen))
    is_in_doubt = not is_plausible(chosen_cvs[estimates > 0])
    if bounds is None and len(measures) == 1 and used.kind == "se":
        is_in_doubt |= _may_be_of_the_log(sheet, used, numbers[used.column], chosen_cvs, is_named)
    if is_in_doubt:
        warn(_doubt_of_meaning(sheet, used, chosen_cvs, estimates, decimal, is_named))
    return chosen_cvs, used, _described(sheet, used)


def _stays_fixed(spreads: Sequence[float], estimates: np.ndarray, strata: Sequence[str]) -> bool:
    """Say whether a spread is constant in every stratum although the estimates change.

    It must also be of a size that the SD of a log can have.
    """
    is_positive, moves = (np.array(spreads) > 0) & (estimates > 0), []
    for rows in (is_positive & (np.array(strata) == name) for name in set(strata)):
        if len(own := set(np.array(spreads)[rows])) > 1 or not all(0.03 <= sd <= 1.5 for sd in own):
            return False
        moves.append(rows.sum() > 3 and estimates[rows].max() > 1.5 * estimates[rows].min())
    return any(moves)


def _of_fixed_spread(heading: str) -> Doubt:
    return Doubt(
        f"column {heading!r} is the same in every year although the estimates change, so it is "
        "read as the SD of the log of the estimate.",
        "spread",
        Hint("To confirm that, set <>.", {"columns": {"log_sd": heading}}),
        Hint(
            "If the column is a standard error in the same unit as the estimates, set <>.",
            {"columns": {"se": heading}},
        ),
    )


def _no_uncertainty(sheet: Sheet, value: int, estimates: np.ndarray, decimal: str) -> InputError:
    spreads = [Uncertainty(at, "") for at in spreads_of(sheet, value)]
    offers = [
        offer for each in spreads for offer in _other_meanings(sheet, each, estimates, decimal)
    ]
    roles = ", ".join(f"`{kind}` for {meaning}" for kind, meaning in _MEANINGS.items())
    doubt = Doubt(
        f"{sheet.origin}: no uncertainty column was found for {sheet.header[value]!r}. The "
        f"columns are {listed(filter(None, sheet.header))}. If the survey has no CVs, set `cv` "
        'beside its `data` in the model, either to "estimated" or to one CV for every row. If '
        "no survey in the model measures absolute biomass, also set the model's unit = "
        '"relative".',
        "spread",
        *offers[:4],
        otherwise=(
            "If the table does have an uncertainty column, name it in `columns` under what it "
            f"holds: {roles}, or `lower` and `upper` for the bounds of an interval."
        ),
    )
    return InputError(doubt)


def cvs_by_meaning(
    sheet: Sheet, column: int, estimates: np.ndarray, decimal: str
) -> dict[Uncertainty, np.ndarray]:
    """Calculate the CVs of the positive estimates, for each thing that a column might hold."""
    pairs = np.c_[columns.numbers_in(sheet, column, decimal), estimates]
    pairs = pairs[(pairs > 0).all(axis=1) & np.isfinite(pairs).all(axis=1)].tolist()
    kinds = ("cv", "log_sd") if "cv" in headings.words(sheet.header[column]) else ("log_sd", "cv")
    meanings = [Uncertainty(column, kind) for kind in (*kinds, "se", "variance")]
    return {
        meaning: np.array([as_cv(meaning.kind, a, b, meaning.percent) for a, b in pairs])
        for meaning in (Uncertainty(column, "cv", True), *meanings)
        if pairs
    }


def _other_meanings(
    sheet: Sheet, used: Uncertainty, estimates: np.ndarray, decimal: str
) -> Iterator[Hint]:
    """Yield a hint for each other meaning of a column that gives CVs a survey could have."""
    heading = sheet.header[used.column]
    for meaning, cvs in cvs_by_meaning(sheet, used.column, estimates, decimal).items():
        usual = np.median(cvs)
        if meaning == used or not LOWEST_USUAL_CV <= usual <= _HIGHEST_USUAL_CV:
            continue
        what = _MEANINGS[meaning.kind]
        change: dict[str, Any] = (
            {"columns": {meaning.kind: heading}} if meaning.kind != used.kind else {}
        )
        if meaning.kind == "cv" and meaning.percent != used.percent:
            what = "CVs as percentages" if meaning.percent else "CVs as fractions"
            change["cv_unit"] = "percent" if meaning.percent else "fraction"
        yield Hint(
            f"If {heading!r} holds {what}, set <>, which gives CVs of about {usual:.2g}.", change
        )


def _doubt_of_meaning(
    sheet: Sheet,
    used: Uncertainty,
    cvs: np.ndarray,
    estimates: np.ndarray,
    decimal: str,
    is_named: bool,
) -> str:
    """Make the doubt that a column may not hold the kind of uncertainty that it was read as."""
    usual = np.median(cvs[(cvs > 0) & (estimates > 0)])
    verdict = (
        "Few surveys are that precise"
        if usual < LOWEST_USUAL_CV
        else "No survey has CVs that large"
    )
    heading, hints = (
        sheet.header[used.column],
        list(_other_meanings(sheet, used, estimates, decimal)),
    )
    if is_plausible(cvs[estimates > 0]):
        verdict = "The column may instead hold the SD of the log"
        hints += [
            Hint("If the column really is a standard error, set <>.", {"columns": {"se": heading}})
        ] * (not is_named)
    return Doubt(
        f"{sheet.origin}: column {heading!r} is read as {_MEANINGS[used.kind]}, which gives CVs "
        f"of about {float(format(usual, '.2g')):g}. {verdict}.",
        "spread",
        *hints,
        otherwise=(
            "Check that the column holds what its heading says, and that any SE is in the same "
            "unit as the estimates."
        ),
    )


def _readings(
    sheet: Sheet, measures: list[Uncertainty], options: Mapping[str, Any]
) -> Iterator[list[Uncertainty]]:
    """List the ways to understand the columns of uncertainty, the likeliest first.

    A bare 'se' may be on the natural or the log scale, and a bare 'cv' may be in percent.
    """

    def meanings(spread: Uncertainty) -> list[Uncertainty]:
        heading = sheet.header[spread.column]
        if spread.kind == "cv" and not spread.percent and options["cv_unit"] is None:
            return [spread, spread._replace(percent=True)]
        is_bare = not unit_of(heading) and headings.simplified(heading) not in headings.NATURAL_SE
        if spread.kind == "se" and is_bare:
            return [spread, spread._replace(kind="log_sd")]
        has_se = any(other.kind == "se" for other in measures)
        if spread.kind == "log_sd" and not headings.is_log_sd(heading) and not has_se:
            return [spread, spread._replace(kind="se")]
        return [spread]

    return map(list, itertools.product(*map(meanings, measures)))


def _first_given(cvs: np.ndarray) -> np.ndarray:
    """Take each row's first CV that is not NaN, from an array of shape (column, row)."""
    return cvs[(~np.isnan(cvs)).argmax(axis=0), np.arange(cvs.shape[1])]


def _rounding_slack(
    measures: list[Uncertainty], numbers: Mapping[int, list[float]], estimates: np.ndarray
) -> np.ndarray:
    """Find how far rounding may have moved each row's CV, or NaN with no positive estimate."""
    slack = np.where(estimates > 0, 0.006, math.nan)
    for errors in (numbers[at] for at, kind, _ in measures if kind == "se"):
        finite = np.nan_to_num(errors, posinf=0)
        decimals = (n for n in range(4) if np.allclose(finite.round(n), finite, 0, 1e-9))
        digit = 10.0 ** -next(decimals, math.inf)
        slack += np.minimum(digit / 2 / np.where(estimates > 1e-100, estimates, 1), 0.1)
    return slack


def _first_clash(reading: list[Uncertainty], cvs: np.ndarray, slack: np.ndarray) -> int | None:
    """Find a row whose columns give different CVs, or return None.

    `cvs` has shape (column, row), and `slack` is each row's allowance for rounding.
    """
    for (first, one), (second, other) in itertools.combinations(zip(reading, cvs, strict=True), 2):
        rows = np.flatnonzero(np.isfinite(slack) & np.isfinite(one) & np.isfinite(other))
        one, other = one[rows], other[rows]
        close = np.abs(one - other) <= slack[rows] + 0.05 * one
        if "log_sd" in (first.kind, second.kind):
            close |= np.maximum(one, other) < _MOST_BETWEEN_SCALES * np.minimum(one, other)
            close |= 2 * close.sum() > len(close)  # the two scales rightly differ for large SDs
        if not close.all():
            return int(rows[close.argmin()])
    return None


def _clash(
    sheet: Sheet, measures: list[Uncertainty], cvs: np.ndarray, slack: np.ndarray
) -> InputError:
    row = _first_clash(measures, cvs, slack) or 0
    names = [sheet.header[spread.column] for spread in measures]
    hints = [
        Hint(
            f"To use {name!r}, which gives a CV of {cv:.3g} in this row, set <>.",
            {"columns": {spread.kind: name}},
        )
        for spread, name, cv in zip(measures, names, cvs[:, row], strict=True)
    ]
    text = (
        f"columns {listed(names)} give different CVs. Find out which column is right, and name it "
        "in `columns`."
    )
    return InputError(Doubt(text, "clash", *hints).at(sheet.place(sheet.rows[row][0])))


def _against_bounds(
    sheet: Sheet, used: Uncertainty, bounds: Bounds, better: list[list[Uncertainty]]
) -> str:
    """Make the doubt that CVs disagree with the bounds. `better` has the readings that agree."""
    heading, hints = sheet.header[used.column], []
    if better and better[0][0].percent:
        hints = [
            Hint(
                "The bounds agree if the column holds percentages. If it does, set <>.",
                {"cv_unit": "percent"},
            )
        ]
    elif better:
        kind = better[0][0].kind
        hints = [
            Hint(
                f"The bounds agree if the column holds {_MEANINGS[kind]}. If it does, set <>.",
                {"columns": {kind: heading}},
            )
        ]
    return Doubt(
        f"{sheet.origin}: column {heading!r} is read as {_MEANINGS[used.kind]}, but the CVs that "
        f"this gives disagree with the bounds in {listed(bounds.headings)}.",
        "spread",
        *hints,
        otherwise=(
            f"Find out what column {heading!r} holds, and name it in `columns` as `cv`, `se`, "
            "`log_sd` or `variance`."
        ),
    )


def _may_be_of_the_log(
    sheet: Sheet, se: Uncertainty, numbers: list[float], cvs: np.ndarray, is_named: bool
) -> bool:
    """Say whether a column that was read as a standard error may hold the SD of the log."""
    heading, rows = sheet.header[se.column], cvs > 0
    if not rows.any():
        return False
    if headings.is_log_sd(heading) or columns.matching(sheet, headings.LOG_VALUE):
        return True
    is_like_sdmtmb = columns.matching(sheet, ("est",)) and headings.simplified(heading) == "se"
    is_small = np.array(numbers)[rows].max() < 2
    return bool(not is_named and is_small and (is_like_sdmtmb or np.median(cvs[rows]) < 0.07))


def _described(sheet: Sheet, spread: Uncertainty) -> str:
    meaning = _MEANINGS[spread.kind].removesuffix(" in the estimates' unit")
    meaning = "percentages" if spread.percent else "" if spread.kind == "cv" else meaning
    return f"{sheet.header[spread.column]!r}{f', as {meaning}' if meaning else ''}"
