"""Finding doubts about the surveys themselves, which a fit would not show."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._base.errors import listed
from .._read.doubts import is_placeholder
from .._read.survey import doubts_of_table
from .._results.display import number
from .._results.fitted import Fitted
from .._spec.spec import Spec
from .._spec.surveys import Survey, survey_place

_REAL_PART, _MOST_OF_STOCK = 0.1, 0.5  # shares of the last year's biomass
_STALE_YEARS, _STALE_SHARE = 10, 0.05
_TINY_CV, _TINY_AMONG_OTHERS = 0.02, 0.1
_SLIP_FACTOR = 300
_FEWEST_SURVEYS = 3


class _Series(NamedTuple):
    """The estimates of one stratum of a survey, in the years in which it was surveyed."""

    name: str
    share: float  # the fraction of the last year's biomass in the strata that it covers
    year: np.ndarray
    value: np.ndarray
    cv: np.ndarray

    @property
    def last_seen(self) -> int:
        """The last year with a positive estimate, or the year before the first survey if none.

        A sum of strata may have only zeros.
        """
        return int(self.year[self.value > 0].max(initial=self.year.min(initial=9999) - 1))


def survey_doubts(fit: Fitted) -> Iterator[str]:
    """Yield every doubt about the surveys of a random-walk fit."""
    spec, last = fit.surveyed_stock, np.exp(fit.result.point()[1][-1])
    shares = dict(zip(spec.strata, last / last.sum(), strict=True))
    for survey in spec.surveys:
        yield from said_on_reading(survey)
        series = list(_series(survey, spec.years, shares))
        doubts = [_unit_slip(series), _copied_rows(series)]
        widened = any(p.kind == "extra_cv" and p.fixed != 0 for p in survey.parameters)
        doubts += [] if survey.estimates_dispersion or widened else [_tiny_cv(series)]
        if survey.ignores_zeros and (doubt := _vanished(series) or _often_zero(series)):
            doubts.append(
                f"{doubt} To include the zeros in the fit, give this survey "
                f"{_keeping_zeros(survey)}."
            )
        yield from (f"{survey_place(survey.name)}: {doubt}" for doubt in doubts if doubt)
    yield from filter(None, (_stale(spec, shares), _few_surveys(spec), _same_table_twice(spec)))


def said_on_reading(survey: Survey) -> Iterator[str]:
    """Yield the notices, assumptions and doubts that come from reading a survey's table."""
    source = survey.table.source
    yield from source.notices
    yield from (notice for _, notice in source.assumptions)
    yield from doubts_of_table(survey.table, survey_place(survey.name), survey.sums)


def _series(survey: Survey, years: range, shares: Mapping[str, float]) -> Iterator[_Series]:
    """Yield each stratum's estimates in the model's years, with the zeros that a fit may drop."""
    table = survey.table
    inside = (table.year >= years[0]) & (table.year <= years[-1]) & ~np.isnan(table.value)
    inside &= ~is_placeholder(table)  # which have a caution of their own
    for name, covered in survey.covers.items():
        rows, share = inside & (table.stratum == name), sum(shares[part] for part in covered)
        yield _Series(name, share, table.year[rows], table.value[rows], table.cv[rows])


def _keeping_zeros(survey: Survey) -> str:
    """Spell out the settings with which a survey's zeros would be fitted."""
    if not survey.table.counts:
        return 'likelihood = "tweedie" with dispersion = "estimated"'
    return 'zeros = "hauls"' + ", and remove `likelihood`" * (survey.likelihood != "lognormal")


def _vanished(series: list[_Series]) -> str | None:
    """Describe any strata with much of the stock whose latest surveys caught nothing.

    One zero is common luck in a small stratum, so a single zero counts only if such strata hold
    most of the stock.
    """
    last_seen = {stratum.name: stratum.last_seen for stratum in series}
    for zeros, least in ((2, _REAL_PART), (1, _MOST_OF_STOCK)):
        gone = [each for each in series if (each.year > last_seen[each.name]).sum() >= zeros]
        if (share := sum(stratum.share for stratum in gone)) >= least:
            where = ", ".join(f"{each.name!r} after {last_seen[each.name]}" for each in gone[:6])
            return (
                f"the survey caught nothing in {where}{' and others' * (len(gone) > 6)}. This "
                f"model ignores zeros, so {share:.0%} of the biomass rests on earlier surveys, and "
                "is too high."
            )
    return None


def _often_zero(series: list[_Series]) -> str | None:
    """Describe any strata with much of the stock in which a third or more of surveys are zero."""
    often = [each for each in series if (each.value == 0).sum() >= max(3, len(each.value) / 3)]
    if (share := sum(stratum.share for stratum in often)) < _REAL_PART:
        return None
    return (
        f"a third or more of the surveys of {listed((stratum.name for stratum in often), 6)} are "
        f"zero. This model ignores zeros, so {share:.0%} of the biomass is fitted only to the "
        "years with a catch, and is too high."
    )


def _tiny_cv(series: list[_Series]) -> str | None:
    """Describe any CVs so far below the survey's usual one that they force the fit."""
    rows = [
        (cv, stratum.name, year)
        for stratum in series
        for year, value, cv in zip(stratum.year, stratum.value, stratum.cv, strict=True)
        if value > 0
    ]
    usual = np.median([cv for cv, *_ in rows])
    tiny = sorted(row for row in rows if row[0] < min(_TINY_CV, _TINY_AMONG_OTHERS * usual))
    if not tiny:
        return None
    where = listed((f"{cv:.2g} for {name} in {year}" for cv, name, year in tiny), 4)
    return (
        f"a CV is far below this survey's usual {usual:.2g}: {where}. The fit is forced through "
        "such an estimate. Correct the CV if it is a mistake. If it is right, give this survey "
        "extra_cv = true, to allow for error that its CVs leave out."
    )


def _unit_slip(series: list[_Series]) -> str | None:
    """Describe any jumps between surveys so large that the unit may have changed.

    Patchy stocks swing by a hundredfold, but their CVs show it, so a large CV excuses a jump.
    """
    slips = []
    for stratum in series:
        positive = stratum.value > 0
        logs = np.log(stratum.value[positive])
        years = stratum.year[positive]
        cvs = stratum.cv[positive]
        jumps = np.abs(np.diff(logs)) > np.log(_SLIP_FACTOR)
        for at in np.flatnonzero(jumps & ~(np.fmax(cvs[:-1], cvs[1:]) > 0.7)):
            before, after = (f"{number(np.exp(logs[i]))} in {years[i]}" for i in (at, at + 1))
            slips.append(f"{stratum.name} from {before} to {after}")
    if not slips:
        return None
    return (
        f"an estimate changes more than {_SLIP_FACTOR}-fold between surveys, far more than the CVs "
        f"allow: {listed(slips, 4)}. If the unit changed, as from tonnes to kilograms, convert the "
        "rows to one unit."
    )


def _copied_rows(series: list[_Series]) -> str | None:
    """Describe any rows that seem to have been copied from another.

    Two rows with the same value of four or more digits, and the same CV, do not arise by chance.
    """
    first: dict[tuple[float, float], str] = {}
    copies = []
    for stratum in series:
        for year, value, cv in zip(stratum.year, stratum.value, stratum.cv, strict=True):
            place = f"{stratum.name} {year}"
            if float(f"{value:.3g}") != value and first.setdefault((value, cv), place) != place:
                copies.append(f"{place} is the same as {first[value, cv]}")
    if not copies:
        return None
    return (
        f"some rows have the same estimate and CV as another: {listed(copies, 4)}. The fit counts "
        "each copy as a separate survey. If a row was copied to fill a year with no survey, remove "
        "it: the model estimates such years itself."
    )


def _stale(spec: Spec, shares: Mapping[str, float]) -> str | None:
    """Describe any strata whose biomass is carried forward from long ago, if they hold enough."""
    last = dict.fromkeys(spec.strata, spec.years[0])
    for survey in filter(spec.is_in_density, spec.surveys):
        for at, covered in enumerate(survey.covers.values()):
            year = int(survey.year[survey.stratum == at].max(initial=0))
            last |= {name: max(last[name], year) for name in covered}
    stale = [name for name, year in last.items() if spec.years[-1] - year >= _STALE_YEARS]
    if (share := sum(shares[name] for name in stale)) < _STALE_SHARE:
        return None
    where = listed((f"{name}, last in {last[name]}" for name in stale), 6)
    return (
        f"{share:.0%} of the biomass in {spec.years[-1]} is carried forward from surveys "
        f"{_STALE_YEARS} or more years before: {where}. Add any later surveys. If there are none, "
        "consider an ABC below the maximum. The P* catch from abc(p_star) allows for this "
        "uncertainty, but use it only if it is below max ABC."
    )


def _few_surveys(spec: Spec) -> str | None:
    """Describe the doubt if a process error is estimated from too few years of surveys."""
    years = sorted({year for survey in spec.surveys for year in survey.year.tolist()})
    estimated = any(p.kind == "process_error" and p.fixed is None for p in spec.parameters)
    if len(years) >= _FEWEST_SURVEYS or not estimated:
        return None
    return (
        f"The only surveys are those of {listed(years)}, which are too few to show how fast "
        "biomass changes. Add more surveys, or fix process_error at the value for a similar stock."
    )


def _same_table_twice(spec: Spec) -> str | None:
    """Describe the first survey that has the same estimates as another, if any does."""
    seen: dict[bytes, str] = {}
    for survey in spec.surveys:
        content = np.sort(survey.value).tobytes() + survey.year.tobytes()
        if (first := seen.setdefault(content, survey.name)) != survey.name:
            return (
                f"{survey_place(survey.name)}: has the same estimates as {survey_place(first)}, so "
                "the fit counts them twice, and its intervals are too narrow. Give this survey its "
                "own table, or remove it from the model."
            )
    return None
