"""The review's questions about the method: convergence, priors, and refits to other data."""

import numpy as np
import pandas as pd
from scipy import special

from ..._advice.harvest import last_year_advice
from ..._base.progress import Failure, run_all
from ..._engine.estimate import BOUNDARY, Estimate
from ..._results.fitted import Fitted, fit_problem
from ..._spec.spec import Spec, parse_spec
from ..forecast import forecast_check
from ..refits import retrospective
from ..self_test import self_test
from ..sensitivity import BASE, advice_under, usual_alternatives
from .findings import (
    AgainstMle,
    Convergence,
    DoesNotApply,
    Finding,
    Forecasts,
    Priors,
    Retrospective,
    SelfTest,
    Unanswered,
)
from .subject import Subject, effect_between, is_stalled

# A change in the advice fails only if it is over this fraction, and also over this many SDs.
_MATTERS = 0.1
_MOST_SDS = 0.75
_MOST_RHO, _MOST_REVISION_SDS = 0.2, 2.0
_FALSE_ALARMS = 0.005  # how often a right model may fail the check of forecasts
_MOST_MISSED = 0.15  # the share of the self-test's 95% intervals that may miss the truth
_SELF_TESTS = 200
_BORDERLINE_SES = 2


def convergence(fit: Fitted) -> Finding:
    """Judge whether a fit passed all its diagnostics."""
    if not fit.checks:
        return Finding(DoesNotApply("admb"))
    failed = [check.check for check in fit.checks if not check.passed]
    values = {check.check: check.value for check in fit.checks}
    return Finding(Convergence(fit.method, values, failed, fit.failures), len(failed), 0)


def mle_beside(posterior: Fitted) -> Fitted | None:
    """Find the maximum likelihood fit of the same model, to compare with a posterior.

    The result is None if that would be the same fit, or if its search does not converge.
    """
    if posterior.method == "mle" or (posterior.method == "map" and _has_no_defaults(posterior)):
        return None
    if posterior.memo.mle is None:
        posterior.memo.mle = fit_problem(posterior.problem("review", "mle"))
    return None if is_stalled(mle := posterior.memo.mle) else mle


def _has_no_defaults(fit: Fitted) -> bool:
    """Say whether map adds no default priors to those of mle, so that both give the same fit.

    That is always so for a program, whose priors count in every method.
    """
    estimated = [parameter for parameter in fit.stock.parameters if parameter.fixed is None]
    return all(p.prior_under("map") == p.prior_under("mle") for p in estimated)


def _most_change(change: float, posterior: Fitted) -> float:
    """Find the largest relative change in the advice that passes, in the direction of `change`.

    It grows with the uncertainty of the last year's total biomass.
    """
    stock = posterior.stock
    last = posterior.result.in_period(len(stock.years) - 1)
    sd = last.sums(np.ones((1, len(stock.strata))), 0.95).spread.item()
    return max(_MATTERS, abs(np.expm1(np.copysign(_MOST_SDS * sd, change))))


class OfMethod:
    """The questions that refits answer. Each is a method with the name of its check."""

    def __init__(self, subject: Subject, thorough: bool) -> None:
        self._subject, self._fit, self._thorough = subject, subject.fit, thorough
        self._under_priors: dict[str, Fitted | Failure] = {}

    def sensitivity(self) -> pd.DataFrame | None:
        """Tabulate the advice under each prior, for the report. It is None until `priors` runs."""
        if not (fits := self._under_priors):
            return None
        return advice_under([BASE, *fits], [self._subject.twin, *fits.values()])

    def priors(self) -> Finding:
        """Judge the largest change in the advice from halving, doubling or widening a prior."""
        estimated = [p for p in self._fit.stock.parameters if p.fixed is None]
        if not any(parameter.prior_under(self._subject.method) for parameter in estimated):
            return Finding(DoesNotApply("no priors"))
        others = dict(usual_alternatives(self._subject.problem))
        fits = run_all(fit_problem, list(others.values()), None, "Priors", threads=1)
        fits_by_prior = {
            name: fit
            for name, fit in zip(others, fits, strict=True)
            if not isinstance(fit, Failure) and not is_stalled(fit)
        }
        if not fits_by_prior:
            return Finding(Unanswered("no refit"))
        self._under_priors = dict(fits_by_prior)
        changes = {name: self._subject.effect_of(fit).total for name, fit in fits_by_prior.items()}
        worst = max(changes, key=lambda name: abs(changes[name]))
        (kind, _, how), change = worst.rpartition(" "), changes[worst]
        limit = _most_change(change, self._subject.twin)
        return Finding(Priors(len(changes), kind, how, change), abs(change), limit)

    def mle(self) -> Finding:
        """Judge how far the advice by maximum likelihood is from the posterior's.

        If that needs a new fit by NUTS, only a thorough review makes one.
        """
        fit, has_same_priors = self._fit, _has_no_defaults(self._fit)
        if fit.method == "nuts" or (fit.method == "map" and not has_same_priors):
            mle, posterior = mle_beside(fit), fit
        elif self._thorough:
            mle, posterior = fit, fit_problem(fit.problem("review", "nuts"))
        else:
            return Finding(DoesNotApply("is the mle" if fit.method == "mle" else "same fit"))
        if mle is None or not (posterior is fit or posterior.ok):
            return Finding(Unanswered("other method"))
        change = effect_between(last_year_advice(posterior), last_year_advice(mle)).total
        assert isinstance(mle.result, Estimate)
        each = zip(mle.stock.parameters, mle.result.status, strict=True)
        at_limits = [parameter for parameter, status in each if status == BOUNDARY]
        limit, error = _most_change(change, posterior), 0.0
        if not isinstance(draws := posterior.result, Estimate):
            last = draws.medians.in_periods(slice(-1, None))
            error = last.relative_errors(np.ones((1, len(fit.stock.strata)))).item()
        is_borderline = abs(abs(change) - limit) < _BORDERLINE_SES * error * (1 + change)
        figures = AgainstMle(change, has_same_priors, at_limits)
        return Finding(figures, abs(change), limit, is_borderline)

    def _spec(self) -> Spec:
        """Describe the model from its settings alone, before a program has added to it."""
        self._fit.problem("review")  # raises an error if a saved fit has lost its program
        return parse_spec(self._fit.settings)

    def retrospective(self) -> Finding:
        """Judge Mohn's rho, allowing for how much later data are expected to revise an estimate."""
        spec = self._spec()
        is_observed = self._subject.problem.spec.is_observed()  # a program may ignore a survey
        peels = min(5, max(spec.observations()["year"][is_observed].nunique() - 3, 1))
        table = retrospective(spec, peels, self._subject.method, None)
        ends = table[(table["peel"] > 0) & (table["year"] == table["last_year"])]
        if ends.empty:
            return Finding(Unanswered("no refit"))
        full, rho = table[table["peel"] == 0].set_index("year"), table["mohns_rho"].iloc[0]
        # The variance of a revision is the amount by which later data reduce the estimate's own.
        revisions = ends["sd_log"].to_numpy() ** 2 - full["sd_log"][ends["year"]].to_numpy() ** 2
        sds = np.log1p(ends["relative_difference"]).mean() / np.sqrt(revisions.clip(1e-4).mean())
        limit = max(_MOST_RHO, _MOST_REVISION_SDS * abs(rho) / max(abs(sds), 1e-12))
        return Finding(Retrospective(len(ends), rho), abs(rho), limit)

    def forecasts(self) -> Finding:
        """Judge how many estimates of the last five surveys fall outside their 95% forecasts."""
        table = forecast_check(self._spec(), 5, self._fit.prior_method, 0, None)
        if (table := table.dropna(subset="quantile")).empty:
            return Finding(Unanswered("no refit"))
        misses = int((~table["quantile"].between(0.025, 0.975)).sum())
        counts = np.arange(len(table) + 1)
        most = counts[special.bdtrc(counts - 1, len(table), 0.05) > _FALSE_ALARMS].max()
        return Finding(Forecasts(len(table), table["year"].nunique(), misses), misses, int(most))

    def self_test(self) -> Finding:
        """Judge how often the last year's 95% interval misses true biomass, in simulated stocks."""
        table = self_test(self._fit, _SELF_TESTS, 0, 0.95, None).set_index("quantity")
        last = table.loc[f"biomass in {self._fit.stock.years[-1]}"]
        if not (count := int(last["replicates"])):
            return Finding(Unanswered("no refit"))
        missed = 1 - last["coverage"]
        error = np.sqrt(_MOST_MISSED * (1 - _MOST_MISSED) / count)
        is_borderline = bool(abs(missed - _MOST_MISSED) < _BORDERLINE_SES * error)
        figures = SelfTest(count, last["bias"], last["coverage"])
        return Finding(figures, round(missed, 12), _MOST_MISSED, is_borderline)
