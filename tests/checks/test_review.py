"""The review passes right models, names planted faults, and its advice mends them."""

import docx
import numpy as np
import pandas as pd
import pytest
from shared import FOLDER, needs_shared
from stocks import faulty_model, following, quietly, survey, two_surveys, walks

import rema_bayes as rb
from rema_bayes._cli import main

USUAL = ["convergence", "errors", "predictive", "surveys", "influence", "priors", "mle"]


def reviewed(model, method="map", **options):
    return quietly(model.fit, method).review(**options).set_index("check")


def failures(review):
    return list(review.index[~review["passed"]])


def model_of(trawl, longline, **settings):
    harvest = {"natural_mortality": 0.05}
    return quietly(rb.Model, trawl, index={"longline": longline}, harvest=harvest, **settings)


def change_in_abc(before, after):
    first, second = (quietly(m.fit, "map").harvest()["max_abc"].iloc[-1] for m in (before, after))
    return second / first - 1


def test_right_models_pass():
    """At 5%, more than 3 of 12 would fail one time in 450."""
    models = (faulty_model(np.random.default_rng(seed), "none", 3) for seed in range(12))
    assert sum(bool(failures(reviewed(model))) for model in models) <= 3


@pytest.mark.quick
def test_a_posterior_is_asked_every_question_and_is_printed_with_no_more_than_was_checked(
    small_nuts,
):
    review = small_nuts.review()
    assert list(review.columns) == ["check", "passed", "finding", "advice"]
    assert list(review["check"]) == USUAL
    assert review["passed"].all()
    assert not review["finding"].str.contains("Not checked|Does not apply").any()
    assert "The sampler converged. To ask whether the model fits" in repr(small_nuts)


def test_cvs_that_are_too_small_are_one_finding_with_their_factor_and_their_cost():
    trawl, longline = two_surveys()
    model = model_of(trawl.assign(cv=trawl["cv"] / 3), longline)
    review = reviewed(model)
    assert failures(review) == ["errors"]
    finding, advice = review.loc["errors", ["finding", "advice"]]
    assert float(finding.split("scatters ")[1].split()[0]) == pytest.approx(3, rel=0.25)
    mended = following(advice, model)
    assert not failures(reviewed(mended))
    assert f"the advice by {abs(change_in_abc(model, mended)):.0%}" in finding


def test_one_noisy_stratum_is_named_and_widened_alone():
    trawl, longline = two_surveys()
    noise = np.random.default_rng(0).lognormal(0, 0.4, len(longline))
    longline["value"] *= np.where(longline["stratum"] == "East", noise, 1)
    model = model_of(trawl, longline, process_error={"by": "shared"})
    review = reviewed(model)
    assert review["finding"]["errors"].startswith("The longline index in East scatters")
    assert reviewed(following(review["advice"]["errors"], model))["passed"]["errors"]


def test_cvs_that_are_too_large_get_a_weight():
    trawl, longline = two_surveys()
    model = model_of(trawl, longline.assign(cv=3 * longline["cv"]))
    finding, advice = reviewed(model).loc["errors", ["finding", "advice"]]
    assert "The longline index scatters only" in finding
    assert reviewed(following(advice, model))["passed"]["errors"]


def test_a_change_in_q_is_dated_and_sized():
    trawl, longline = two_surveys()
    longline.loc[longline["year"] >= 2008, "value"] *= 0.5
    model = model_of(trawl, {"data": longline, "q": {"by": "shared"}})
    review = reviewed(model)
    finding, advice = review.loc["surveys", ["finding", "advice"]]
    assert "from 2008 on" in finding
    assert float(finding.split(" is ")[1].split()[0]) == pytest.approx(0.5, rel=0.3)
    assert not failures(reviewed(following(advice, model)))


def test_a_q_that_is_wrongly_shared_is_found():
    trawl, longline = two_surveys()
    longline.loc[longline["stratum"] == "West", "value"] *= 2
    model = model_of(trawl, {"data": longline, "q": {"by": "shared"}})
    finding, advice = reviewed(model).loc["surveys", ["finding", "advice"]]
    assert "index in West" in finding
    assert not failures(reviewed(following(advice, model)))


@pytest.mark.parametrize(
    ("year", "stratum", "check"), [(2000, "Central", "predictive"), (2021, "East", "influence")]
)
def test_a_wild_estimate_is_one_finding_which_says_if_it_drives_the_advice(year, stratum, check):
    trawl, longline = two_surveys()
    longline.loc[(longline["year"] == year) & (longline["stratum"] == stratum), "value"] *= 8
    model = model_of(trawl, longline, process_error={"fixed": 0.15})
    review = reviewed(model)
    assert failures(review) == [check]
    finding, advice = review.loc[check, ["finding", "advice"]]
    assert finding.startswith(f"The {year} estimate of the longline index in {stratum} is")
    assert reviewed(following(advice, model))["passed"][check]
    if check == "influence":
        without = model.replace(index={"longline": {"exclude": {"stratum": stratum, "year": year}}})
        assert f"lower the advice by {-change_in_abc(model, without):.0%}" in finding


def test_a_prior_that_sets_the_advice_is_found():
    trawl, longline = two_surveys()
    firm = {"by": "shared", "prior": {"lognormal": [np.log(0.4), 0.01]}}
    model = model_of(trawl, {"data": longline, "q": firm})
    review = reviewed(model)
    assert failures(review) == ["priors"]
    assert not failures(reviewed(following(review["advice"]["priors"], model)))


def test_what_does_not_apply_says_so_and_passes():
    review = reviewed(rb.Model(two_surveys()[0]), "mle")
    for check in ("surveys", "priors", "mle"):
        assert review["passed"][check]
        assert review["finding"][check].startswith("Does not apply")


def test_a_thorough_review_finds_a_collapse_that_the_fit_keeps_missing():
    random = np.random.default_rng(0)
    truth = walks(random, years=range(1990, 2022), process_error=0.02)
    truth.loc[2016:] *= np.exp(-0.4 * np.arange(1, 7))[:, None]
    model = rb.Model(survey(random, truth), process_error={"by": "shared", "fixed": 0.05})
    review = reviewed(model, thorough=True)
    assert list(review.index) == [*USUAL, "retrospective", "forecasts", "self_test"]
    assert {"retrospective", "forecasts"} <= set(failures(review))
    assert (
        f"{model.retrospective(method='map')['mohns_rho'][0]:.2f}"
        in review["finding"]["retrospective"]
    )
    free = reviewed(model.replace(process_error={"fixed": None}), thorough=True)
    assert free["passed"]["self_test"]


def test_a_program_is_reviewed_as_the_built_in_model_is_until_it_is_saved(tmp_path):
    trawl, longline = two_surveys()
    model = model_of(trawl.assign(cv=trawl["cv"] / 3), longline)
    model = model.replace(program=model.program)
    fit = model.fit("map")
    review = fit.review().set_index("check")
    assert failures(review) == ["errors"]
    assert "weight" in review["advice"]["errors"]
    assert reviewed(following(review["advice"]["errors"], model))["passed"]["errors"]
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc").review().set_index("check")
    assert loaded["passed"].all()
    assert loaded["finding"]["errors"].startswith("Not checked: needs the program")


def test_a_projection_s_priors_are_not_blamed_for_what_its_later_years_change(small):
    weighted = small.replace(process_error={"weight": 2})
    fits = weighted.fit("map").project(2030), weighted.replace(end_year=2030).fit("map")
    assert fits[0].parameters()["estimate"][0] > 1.1 * fits[1].parameters()["estimate"][0]
    projected, longer = (fit.review().set_index("check")["finding"]["priors"] for fit in fits)
    assert projected == longer


def test_the_report_and_the_command_lead_with_the_same_misfit(tmp_path, capsys):
    trawl, longline = two_surveys()
    fit = model_of(trawl.assign(cv=trawl["cv"] / 3), longline).fit("map")
    finding = fit.review().set_index("check")["finding"]["errors"]
    fit.save(tmp_path / "fit.nc")
    assert main(["check", str(tmp_path / "fit.nc"), "--out", str(tmp_path)]) == 0
    assert f"NO. {finding}" in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "review.csv").fillna(""), fit.review())
    fit.report(tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    texts = [paragraph.text for paragraph in document.paragraphs]
    assert texts[2] == "Cautions"
    assert texts[3].startswith(f"Caution. {finding}")
    assert texts.index("Review") < texts.index("Advice")
    for part in (
        "at most P*",
        "beside the maximum likelihood",
        "Predictive checks",
        "other priors",
    ):
        assert any(part in text for text in texts)
    cells = [cell for table in document.tables for row in table.rows for cell in row.cells]
    assert "Process error" in [cell.text for cell in cells]
    assert "OFL" in [r.text for cell in cells for r in cell.paragraphs[0].runs if r.font.subscript]


@needs_shared
def test_shortraker_converges_and_does_not_fit():
    model = quietly(rb.Model.from_toml, FOLDER / "reference" / "goa_shortraker_2023" / "model.toml")
    review = reviewed(model)
    assert review["passed"]["convergence"]
    assert "errors" in failures(review)
