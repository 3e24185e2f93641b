"""The steps from last time's assessment to this one, by way of the old model on the new data."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from .._advice.assessment import Assessment, HoldsAssessment, assessment_of
from .._advice.bridge import LastTime
from .._advice.changes import what_changed
from .._base.errors import InputError, InputWarning, warn
from .._results.fitted import Fitted, record_of


class Refittable(HoldsAssessment, ABC):
    """A fit or a complex, which can stand for last time's assessment."""

    @abstractmethod
    def _with_each_fit(self, change: Callable[[str, Any], Any]) -> "Refittable":
        """Make a copy with `change(name, fit)` in place of each `Fit`. A lone fit's name is ""."""


def last_time(result: HoldsAssessment, previous: Any) -> LastTime:
    """Gather last time's figures, and the steps of the bridge from them to `result`.

    `previous` is a fit or a complex, or else published figures or None, which give no bridge. If
    the data have changed as well as the model, members or harvest rule, last time's model is fitted
    to the new data as a middle step.
    """
    if not isinstance(previous, Refittable):
        return LastTime(previous)
    before, now = assessment_of(previous), assessment_of(result)
    steps, why_skipped = {"last time": before}, ""
    changes = what_changed(before, now).keys()
    if "data" in changes and changes & {"model", "members", "harvest rule"}:
        try:
            steps["last time's model, new data"] = assessment_of(_on_new_data(previous, now))
        except InputError as error:
            why_skipped = str(error)
            warn(
                "bridge: last time's model cannot be fitted to the new data, so that step is left "
                f"out of the bridge. {error}"
            )
    has_advice = before.has_mortality or now.has_mortality
    figures = (before, before.mortality()) if has_advice else None
    return LastTime(figures, steps | {"this time": now}, why_skipped)


def _on_new_data(previous: Refittable, now: Assessment) -> Refittable:
    """Refit last time's model, or each member of last time's complex, to this time's data."""
    old, new = (
        {"": each.only_fit} if each.only_fit else each.fits
        for each in (assessment_of(previous), now)
    )
    if lost := [name for name in old if name not in new]:
        raise InputError(f"There are no new data for {' and '.join(lost) or 'it alone'}.")
    # This time's fit has the same warnings about the data.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return previous._with_each_fit(lambda name, fit: _refitted(fit, new[name]))


def _refitted(previous: Any, now: Fitted) -> Any:
    """Fit the model of last time's `Fit` to this time's tables, by the same method and seed."""
    names = [survey.name for survey in record_of(previous).spec("bridge").surveys]
    sums = now.spec("bridge").surveys[0].sums
    surveys = {"biomass": now.settings["biomass"], **now.settings["index"]}
    # `cv`, and the biomass survey's `covers`, say what a table holds, so go with it.
    tables = {
        name: {"data": options["data"], "cv": options.get("cv")}
        for name, options in surveys.items()
        if name in names
    }
    biomass = tables.pop("biomass") | {"covers": sums or None}
    years = {"start_year": now.stock.years[0], "end_year": now.stock.years[-1]}
    model = previous.model.replace(biomass=biomass, index=tables, **years)
    return model.fit(previous.method, previous.seed or 0)
