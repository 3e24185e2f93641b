"""A reviewer's questions about a fit, each with its figures and any change that mends a failure."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandas as pd

from ..._advice.harvest import last_year_advice
from ..._base import options as _options
from ..._base.errors import Caution, FitWarning, InputWarning, noting_warnings
from ..._base.from_r import spelt
from ..._results.fitted import FAULTY_METHOD, Fitted
from .findings import Finding, Leaning, Oddest, Unanswered
from .of_method import convergence
from .subject import Subject, choose_advice_column, is_stalled
from .trials import OF_DATA, Examined, Trials
from .wording import QUESTIONS, Advised, advice_on, sentences_on

_THOROUGH = ("retrospective", "forecasts", "self_test")


class Review(NamedTuple):
    """The answers to a reviewer's questions about one fit."""

    findings: dict[str, Finding]  # by check
    advised: Advised
    sensitivity: Callable[[], pd.DataFrame | None] = lambda: None  # of the advice to the priors

    def sentences(self, check: str) -> str:
        """Put one check's finding into words, without the advice on what to do."""
        return sentences_on(self.findings[check], self.advised)

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "check": check,
                "passed": finding.passed,
                "finding": self.sentences(check),
                "advice": spelt(advice_on(finding)),
                "checked": finding.checked,
                "value": float(finding.value),
                "limit": float(finding.limit),
                "abc_change": finding.offered.effect.total if finding.offered else math.nan,
            }
            for check, finding in self.findings.items()
        ]
        return pd.DataFrame(rows)

    def cautions(self) -> list[Caution]:
        """Make a caution of each failed check but convergence, which the fit already warns of."""
        return [
            Caution("fit", f"{self.sentences(check)} {advice_on(finding)}")
            for check, finding in self.findings.items()
            if finding.failed and check != "convergence"
        ]


def review(fit: Fitted, thorough: bool) -> Review:
    """Review a fit of any kind, or return the review that was already made of it."""
    if (thorough := _options.flag("thorough", thorough)) not in fit.memo.reviews:
        with quietly():
            if fit.method in ("admb", FAULTY_METHOD):
                reviewed = review_of(fit, all_but_convergence(fit, thorough, Unanswered("admb")))
            else:
                reviewed = fit.kind.review(fit, thorough)
        fit.memo.reviews[thorough] = reviewed
    return fit.memo.reviews[thorough]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence warnings, which here are about variants and simulated stocks, not the user's."""
    with noting_warnings(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("ignore", InputWarning)
        yield


def review_of(fit: Fitted, findings: dict[str, Finding]) -> Review:
    """Make a review from a fit's findings, by adding the fit's total advice for its last year."""
    advice = last_year_advice(fit)
    column = choose_advice_column(advice)
    amount = float(advice[column].iloc[-1])
    return Review(findings, Advised(column, amount, fit.stock.unit, fit.stock.is_relative))


def _checks_asked(thorough: bool) -> list[str]:
    return [check for check in QUESTIONS if thorough or check not in _THOROUGH]


def all_but_convergence(fit: Fitted, thorough: bool, figures: object) -> dict[str, Finding]:
    """Judge convergence, and give every other check the same finding, where none can be run.

    `figures` is the record that says why not, such as an `Unanswered`.
    """
    findings = dict.fromkeys(_checks_asked(thorough), Finding(figures))
    return findings | {"convergence": convergence(fit)}


def review_of_surveys(fit: Fitted, thorough: bool) -> Review:
    """Review a fit of the random walk, and seek a remedy for each check that it fails."""
    examined = Examined(Subject(fit), thorough)
    trials = Trials(examined, thorough)
    if is_stalled(fit):
        findings = all_but_convergence(fit, thorough, Unanswered("stalled"))
    else:
        findings = {check: examined.finding(check) for check in _checks_asked(thorough)}
    for check in [check for check, finding in findings.items() if finding.failed]:
        findings[check] = trials.with_remedy(check)
    reviewed = review_of(fit, _with_outlier(_with_rivals(findings, trials)))
    return reviewed._replace(sensitivity=examined.of_method.sensitivity)


def _with_rivals(findings: dict[str, Finding], trials: Trials) -> dict[str, Finding]:
    """Add to each failed check of the data the remedies of other checks that also mend it.

    Where two changes each mend a failure, the reader must see the advice under both.
    """
    failed = {check: findings[check] for check in OF_DATA if findings[check].failed}
    for check, finding in failed.items():
        others = [each.offered for each in failed.values() if each.offered and each is not finding]
        rivals = [
            other for other in others if other != finding.remedy and trials.mends(other, check)
        ]
        findings[check] = finding._replace(also_mended_by=rivals)
    return findings


def _with_outlier(findings: dict[str, Finding]) -> dict[str, Finding]:
    """Add a warning of any outlier to the other findings that offer a remedy.

    A change to the model can give an outlier more say, so the reader must settle that first.
    """
    on_outliers = {
        check: finding.figures[0]
        for check, finding in findings.items()
        if finding.failed and isinstance(finding.figures, Oddest | Leaning)
    }
    outlier = next(iter(on_outliers.values()), None)
    return {
        check: finding._replace(outlier=outlier)
        if finding.offered and check not in on_outliers
        else finding
        for check, finding in findings.items()
    }
