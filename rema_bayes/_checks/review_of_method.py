"""The review's questions that refits answer: of the priors, the method and past forecasts."""

import contextlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from .._base.errors import InputError, listed
from .._base.progress import run_all
from .._engine.estimate import BOUNDARY, Estimate
from .._results import tables
from .._results.fitted import Finding, Fitted, fit_problem
from .._spec.parameters import title_of
from .._spec.spec import TOTAL, Spec
from . import remedies
from .forecast import forecast_check
from .refits import retrospective
from .remedies import Variants, as_code, moved
from .self_test import self_test
from .sensitivity import BASE, advice_under, usual_alternatives

_MATTERS = 0.1  # a change in the advice, which must also be large beside the advice's own doubt
_MOST_SDS = 0.75
_MOST_RHO, _MOST_REVISION_SDS = 0.2, 2.0
_FALSE_ALARMS = 0.005  # of the forecasts
_LEAST_COVERAGE = 0.85
_SELF_TESTS = 200


class OfMethod:
    def __init__(self, fit: Fitted, variants: Variants, thorough: bool) -> None:
        self._fit, self._variants, self._thorough = fit, variants, thorough
        self.mle: Fitted | None = None
        self.sensitivity: pd.DataFrame | None = None

    def _matters(self, change: float, posterior: Fitted) -> bool:
        total = tables.biomass(posterior.stock, posterior.result).iloc[-1]
        return abs(change) > _MATTERS and abs(np.log1p(change)) > _MOST_SDS * total["sd_log"]

    def priors(self) -> Finding:
        problem = self._variants.problem
        estimated = [parameter for parameter in problem.spec.parameters if parameter.fixed is None]
        if not any(parameter.prior_under(problem.method) for parameter in estimated):
            return Finding(None, "Does not apply: this fit has no priors.")
        if problem.spec.program is not None and not self._thorough:
            return Finding.not_checked(
                "each other prior of a program is slow, so use thorough=True."
            )
        others = dict(usual_alternatives(problem))
        fits = run_all(fit_problem, list(others.values()), None, "Priors")
        table = advice_under([BASE, *others], [self._variants.base, *fits])
        if (totals := table[(table["area"] == TOTAL) & (table["priors"] != BASE)]).empty:
            return Finding.not_checked("no fit with other priors was found.")
        self.sensitivity, worst = table, totals.loc[totals["change"].abs().idxmax()]
        kind, _, how = worst["priors"].rpartition(" ")
        title = title_of(kind)
        name = title if title == kind else f"the {title[0].lower()}{title[1:]}"
        finding = (
            f"Of {len(totals)} changes to the priors, the one that matters most, that of {name} "
            f"{'made wider' if how == 'wider' else how}, would "
            f"{moved(worst['change'], 'the advice')}."
        )
        if not self._matters(worst["change"], self._fit):
            return Finding(True, finding)
        change = remedies.for_prior(problem.spec, kind, self._fit.settings)
        advice = "The data say little of it, so give the source of its prior with the advice."
        return Finding(
            False, finding, f"Let the data say more: {as_code(change)}" if change else advice
        )

    def agreement_with_mle(self) -> Finding:
        fit = self._fit
        if fit.method == "mle" and not self._thorough:
            return Finding(
                None, "Does not apply: this is the MLE. thorough=True holds it against NUTS."
            )
        if fit.method == "mle":
            mle, posterior = fit, fit_problem(fit.problem("review", "nuts"))
        else:
            mle, posterior = fit_problem(fit.problem("review", "mle")), fit
        is_trusted = posterior is fit or posterior.ok
        if not is_trusted or any(map(remedies.is_stalled, (mle, posterior))):
            return Finding.not_checked("the other method did not converge.")
        self.mle = None if mle is fit else mle
        change = remedies.relative_change(mle, posterior).iloc[-1]
        side = f"{abs(change):.0%} {'above' if change > 0 else 'below'}"
        side = "within 1% of" if abs(change) < 0.005 else side
        finding = f"The MLE's advice is {side} the posterior's."
        assert isinstance(mle.result, Estimate)
        each = zip(mle.stock.parameters, mle.result.status, strict=True)
        if bounded := [parameter for parameter, status in each if status == BOUNDARY]:
            finding += f" It puts {listed((p.title for p in bounded), 3)} at a limit."
        if not self._matters(change, posterior):
            return Finding(True, finding)
        kind = bounded[0].kind if bounded else "process_error"
        if change_of_model := remedies.for_prior(mle.spec("review"), kind, fit.settings):
            return Finding(False, finding, f"Let the data say more: {as_code(change_of_model)}")
        return Finding(False, finding, "Advise from NUTS. For the cause, see model.laplace_check()")

    def _spec(self) -> Spec:
        """As the model has it, which a program has not yet added to."""
        self._fit.problem("review")  # which says if a program is lost
        return self._variants.spec_with({})

    def _first_that_helps(
        self, badness: Callable[[Spec], float], now: float, otherwise: str
    ) -> str:
        """No one change mends these checks, so each likely one is tried."""
        spec = self._spec()
        changes: list[remedies.Change] = [{"robust": not spec.robust}]
        changes += [{"process_error": {"by": by}} for by in ("shared", "stratum")]
        changes += [{"reversion": False}] * any(p.kind == "reversion" for p in spec.parameters)
        for change in changes if spec.program is None else ():
            with contextlib.suppress(InputError):
                if badness(self._variants.spec_with(change)) < 0.9 * now:
                    return f"This does better: {as_code(change)}"
        return otherwise

    def retrospective(self) -> Finding:
        def peeled(spec: Spec) -> pd.DataFrame:
            years = spec.observations()["year"].nunique()
            return retrospective(spec, min(5, max(years - 3, 1)), self._variants.method, None)

        table = peeled(self._spec())
        ends = table[(table["peel"] > 0) & (table["year"] == table["last_year"])]
        if ends.empty:
            return Finding.not_checked("no fit to fewer years was found.")
        full, rho = table[table["peel"] == 0].set_index("year"), table["mohns_rho"].iloc[0]
        # Later data take away the part of an estimate's variance by which they revise it.
        revisions = ends["sd_log"].to_numpy() ** 2 - full["sd_log"][ends["year"]].to_numpy() ** 2
        sds = np.log1p(ends["relative_difference"]).mean() / np.sqrt(revisions.clip(1e-4).mean())
        finding = (
            f"Without its last 1 to {len(ends)} years, the model ended on average {abs(rho):.0%} "
            f"{'above' if rho > 0 else 'below'} what it now says (Mohn's rho {rho:.2f})."
        )
        if abs(rho) < _MOST_RHO or abs(sds) < _MOST_REVISION_SDS:
            return Finding(True, finding)
        advice = self._first_that_helps(
            lambda spec: abs(peeled(spec)["mohns_rho"].iloc[0]),
            abs(rho),
            "The walk lags a steady trend. Allow for that in the buffer, or fit a program with a "
            "trend.",
        )
        return Finding(False, finding, advice)

    def forecasts(self) -> Finding:
        def scored(spec: Spec) -> pd.DataFrame:
            table = forecast_check(spec, 5, self._fit.prior_method, 0, None)
            return table.dropna(subset="quantile")

        def misses(table: pd.DataFrame) -> int:
            return int((~table["quantile"].between(0.025, 0.975)).sum())

        if (table := scored(self._spec())).empty:
            return Finding.not_checked("no forecast could be made.")
        finding = (
            f"Of {len(table)} forecasts of the last {table['year'].nunique()} surveys, "
            f"{misses(table)} missed their 95% intervals, where {len(table) / 20:.1f} should."
        )
        if special.bdtrc(misses(table) - 1, len(table), 0.05) > _FALSE_ALARMS:
            return Finding(True, finding)
        advice = self._first_that_helps(
            lambda spec: misses(scored(spec)),
            misses(table),
            "The intervals are too narrow. Mend any other failure, or use a larger buffer.",
        )
        return Finding(False, finding, advice)

    def self_test(self) -> Finding:
        table = self_test(self._fit, _SELF_TESTS, 0, 0.95, None).set_index("quantity")
        last = table.loc[f"biomass in {self._fit.stock.years[-1]}"]
        if not last["replicates"]:
            return Finding.not_checked("no simulated stock could be fitted.")
        finding = (
            f"In {last['replicates']:.0f} simulated stocks, the last biomass was off by a median "
            f"of {last['bias']:+.0%}, and its 95% interval held the truth in "
            f"{last['coverage']:.0%}."
        )
        if last["coverage"] >= _LEAST_COVERAGE:
            return Finding(True, finding)
        if self._fit.method == "mle":
            return Finding(False, finding, "Allow for doubt about the parameters: model.fit()")
        return Finding(False, finding, "Laplace's intervals are too narrow here. Advise from NUTS.")
