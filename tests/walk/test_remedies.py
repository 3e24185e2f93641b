"""The remedy for a failed diagnostic changes the parameter that failed, and no other."""

import dataclasses
import re
import tomllib

import numpy as np
import pytest
from stocks import quietly, two_surveys

import rema_bayes as rb
from rema_bayes._engine.diagnostics import check_estimate
from rema_bayes._engine.estimate import BOUNDARY, ESTIMATED, UNDETERMINED
from rema_bayes._results.fitted import record_of
from rema_bayes._spec.parameters import KINDS
from rema_bayes._spec.settings import merge_settings, read_settings
from rema_bayes._spec.spec import parse_spec
from rema_bayes._walk.remedies import word_remedies

TRAWL, LONGLINE = two_surveys()
WARMTH = np.random.default_rng(0).normal(size=len(LONGLINE))
EVERY_KIND = {
    "biomass": {"data": TRAWL, "extra_cv": {"by": "stratum"}},
    "index": {
        "longline": {
            "data": LONGLINE.assign(warmth=WARMTH),
            "likelihood": "tweedie",
            "dispersion": "estimated",
            "q": {"covariates": "warmth"},
        },
        "broken": {"data": LONGLINE, "q": {"breaks": 2005}},
    },
    "process_error": {"pooled": True},
    "reversion": {"by": "stratum"},
}


def changes_in(remedy):
    """Each example, as the settings that its line of a model file gives."""
    for line, section in re.findall(r"as in (.*? \})(?: under (\[.*?\]))?\.", remedy):
        yield tomllib.loads(f"{section}\n{line}")


@pytest.mark.parametrize("settings", [EVERY_KIND, {"biomass": TRAWL}], ids=["every kind", "plain"])
def test_each_example_is_accepted_and_changes_only_its_own_parameter(settings):
    settings = read_settings(settings)
    parameters, fixable = parse_spec(settings).parameters, set()
    for parameter in parameters:
        value = 1.5 if parameter.kind == "tweedie_power" else 0.5
        remedy = word_remedies("mle").suggest_remedy(parameter).replace("___", str(value))
        for change in changes_in(remedy):
            after = parse_spec(read_settings(merge_settings(settings, change))).parameters
            changed = [each for each in after if each not in parameters]
            if "fixed" in str(change):
                assert [(each.label, each.fixed) for each in changed] == [(parameter.label, value)]
                fixable.add(parameter.kind)
            else:
                shared = (parameter.kind, parameter.survey, "all")
                assert [(each.kind, each.survey, each.group) for each in changed] == [shared]
    assert fixable == {each.kind for each in parameters} - {"process_error_centre"}
    assert fixable in ({"process_error"}, KINDS.keys() - {"process_error_centre"})


@pytest.mark.parametrize(("status", "check"), [(UNDETERMINED, "hessian"), (BOUNDARY, "boundary")])
def test_a_check_gives_the_remedy_for_the_parameter_that_failed_it(status, check):
    fit = record_of(quietly(rb.Model(TRAWL, index={"longline": LONGLINE}).fit, "map"))
    parameters, estimate = fit.stock.parameters, fit.raw_result
    is_failing = [each.label == "q of longline (East)" for each in parameters]
    estimate = dataclasses.replace(estimate, status=np.where(is_failing, status, ESTIMATED))
    (failed,) = (
        each
        for each in check_estimate(estimate, parameters, word_remedies("map"))
        if not each.passed
    )
    assert failed.check == check
    assert 'q = { fixed = { "East" = ___ } } under [index.longline]' in failed.advice
    assert "process_error" not in failed.advice
