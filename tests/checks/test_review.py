"""The review passes right models, names planted faults, and offers only what mends them."""

import re
import tomllib

import docx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from shared import FOLDER, needs_shared
from stocks import faulty_stock, following, offers, quietly, survey, two_surveys, walks

import rema_bayes as rb
from rema_bayes._checks.misfits import Limit
from rema_bayes._checks.review import review
from rema_bayes._cli import main
from rema_bayes._results.fitted import record_of
from rema_bayes._spec.spelling import as_model_file, as_python

USUAL = ["convergence", "errors", "predictive", "surveys", "influence", "priors", "mle"]
FIGURES = ["passed", "checked", "value", "limit", "abc_change"]


def fitted(trawl, longline=None, method="map", **settings):
    index = None if longline is None else {"longline": longline}
    model = quietly(rb.Model, trawl, index=index, harvest={"natural_mortality": 0.05}, **settings)
    return quietly(model.fit, method)


def findings(fit, thorough=False):
    return review(record_of(fit), thorough).findings


def failures(fit, thorough=False):
    return [check for check, found in findings(fit, thorough).items() if found.failed]


def abc(fit):
    return quietly(fit.harvest)["max_abc"].iloc[-1]


def mended(fit, check, thorough=False):
    """The fit that the advice leads to, which must be all that the review said of it."""
    row = fit.review(thorough).set_index("check").loc[check]
    after = following(row["advice"], fit)
    assert after.ok
    assert findings(after, thorough)[check].passed
    assert row["abc_change"] == pytest.approx(abc(after) / abc(fit) - 1, abs=1e-6)
    return after


def with_small_cvs(**settings):
    trawl, longline = two_surveys()
    return fitted(trawl.assign(cv=trawl["cv"] / 3), longline, **settings)


def test_right_models_pass():
    """At 5%, more than 3 of 12 would fail one time in 450."""
    models = (faulty_stock(np.random.default_rng(seed), "none", 3)[0] for seed in range(12))
    assert sum(not model.fit("map").review()["passed"].all() for model in models) <= 3


@pytest.mark.quick
def test_a_posterior_is_asked_every_question(small_nuts):
    table = small_nuts.review()
    assert list(table.columns) == ["check", "passed", "finding", "advice", *FIGURES[1:]]
    assert list(table["check"]) == USUAL
    assert table.eval("passed and checked and value <= limit").all()
    assert table["abc_change"].isna().all()
    by_map = small_nuts.model.fit("map").review()
    pd.testing.assert_frame_equal(table[FIGURES][1:-1], by_map[FIGURES][1:-1])
    assert "The sampler converged. To ask whether the model fits" in repr(small_nuts)


def test_cvs_that_are_too_small_are_one_failure_with_their_factor():
    fit = with_small_cvs()
    assert failures(fit) == ["errors"]
    assert findings(fit)["errors"].value == pytest.approx(3, rel=0.25)
    assert not failures(mended(fit, "errors"))


def test_a_question_that_is_left_to_another_is_not_answered_yes():
    table = with_small_cvs().review().set_index("check")
    left = table.loc["predictive"]
    assert left["value"] > left["limit"]
    assert (left["checked"], left["passed"], left["advice"]) == (False, False, "")


def test_one_noisy_stratum_is_named_and_widened_alone():
    trawl, longline = two_surveys()
    noise = np.random.default_rng(0).lognormal(0, 0.4, len(longline))
    longline["value"] *= np.where(longline["stratum"] == "East", noise, 1)
    fit = fitted(trawl, longline, process_error={"by": "shared"})
    groups = mended(fit, "errors").model.groups().query("group == 'noisy'")
    assert groups[["survey", "stratum"]].to_numpy().tolist() == [["longline", "East"]]


def test_cvs_that_are_too_large_get_a_weight():
    trawl, longline = two_surveys()
    fit = fitted(trawl, longline.assign(cv=3 * longline["cv"]))
    assert findings(fit)["errors"].figures.worst.size < 0.6
    assert findings(fit)["errors"].remedy.change["index"]["longline"]["weight"] > 3
    mended(fit, "errors")


def with_halved_q(year):
    trawl, longline = two_surveys()
    longline.loc[longline["year"] >= year, "value"] *= 0.5
    return fitted(trawl, {"data": longline, "q": {"by": "shared"}})


def test_a_change_in_q_is_dated_and_sized_and_has_the_advice_under_each_reading():
    found = findings(fit := with_halved_q(2008))["surveys"]
    assert found.figures.worst.year == 2008
    assert found.value == pytest.approx(2, rel=0.3)
    assert not failures(mended(fit, "surveys"))
    assert "outside evidence" in fit.review()["advice"][3]
    trusting_the_index = abc(fit.model.replace(biomass={"weight": 0.1}).fit("map"))
    readings = {name: abc(fit) * (1 + v.effect.total) for name, v in found.readings.items()}
    assert readings["biomass"] == pytest.approx(trusting_the_index)
    assert readings["index"] == pytest.approx(abc(mended(fit, "surveys")))
    for amount in (abc(fit), *readings.values()):
        assert f"{amount:,.0f} t" in fit.review()["finding"][3]


def test_no_break_is_offered_with_under_three_biomass_surveys_on_a_side():
    found = findings(fit := with_halved_q(2018))["surveys"]
    assert (found.failed, found.figures.surveys_beside_break) == (True, 2)
    assert found.readings["index"].effect.total > found.readings["biomass"].effect.total
    assert "breaks" not in " ".join(fit.review()["advice"])


def test_a_q_that_is_wrongly_shared_is_found():
    trawl, longline = two_surveys()
    longline.loc[longline["stratum"] == "West", "value"] *= 2
    fit = fitted(trawl, {"data": longline, "q": {"by": "shared"}})
    assert findings(fit)["surveys"].figures.worst.group.stratum == "West"
    assert not failures(mended(fit, "surveys"))


def with_one_estimate_times(factor, year, stratum, **options):
    trawl, longline = two_surveys()
    longline.loc[(longline["year"] == year) & (longline["stratum"] == stratum), "value"] *= factor
    return fitted(trawl, {"data": longline, **options}, process_error={"fixed": 0.15})


@pytest.mark.parametrize(
    ("year", "stratum", "check"), [(2000, "Central", "predictive"), (2021, "East", "influence")]
)
def test_a_wild_estimate_is_one_failure_and_leaving_it_out_keeps_earlier_rules(
    year, stratum, check
):
    fit = with_one_estimate_times(8, year, stratum, exclude={"year": 1991})
    assert failures(fit) == [check]
    change = findings(fit)[check].remedy.change
    assert change["index"]["longline"]["exclude"][1] == {"stratum": stratum, "year": year}
    assert len(fit.model.replace(**change).data()) == len(fit.model.data()) - 1  # with no warning
    mended(fit, check)


def test_a_low_last_estimate_gets_both_readings_and_no_change_that_raises_the_catch():
    found = findings(fit := with_one_estimate_times(1 / 8, 2021, "East"))["influence"]
    assert (found.failed, found.withheld) == (True, "last years")
    assert found.figures.judged.effect.total > 0.05
    assert offers(fit.review()).empty


@pytest.mark.slow
def test_no_advice_explains_away_a_real_fall_that_only_the_index_has_seen():
    fits = [
        faulty_stock(np.random.default_rng(seed), "real fall", 3)[0].fit("map")
        for seed in range(12)
    ]
    steep = walks(random := np.random.default_rng(0), process_error=0.02)
    steep.loc[2019:] *= np.array([[0.5], [0.6], [0.15]])
    tables = survey(random, steep[:-3], every=2), survey(random, steep, 0.1, q=0.4)
    fits.append(fitted(*tables, process_error={"by": "shared"}))
    assert failures(fits[-1])
    assert not any((fit.review()["abc_change"] > 0.005).any() for fit in fits)


def test_how_far_the_advice_leans_is_the_most_of_any_refit_though_nothing_is_wild():
    trawl = two_surveys(strata=["all"])[0]
    fit = fitted(trawl)
    changes = [
        abc(fitted(trawl.drop(index=row), end_year=2020)) / abc(fit) - 1 for row in trawl.index
    ]
    found = findings(fit)["influence"]
    assert found.passed
    assert found.figures.most.effect.total == pytest.approx(max(changes, key=abs), rel=1e-3)
    assert f"{max(map(abs, changes)):.0%}" in fit.review()["finding"][4]


def test_a_prior_that_sets_the_advice_is_found():
    trawl, longline = two_surveys()
    firm = {"by": "shared", "prior": {"lognormal": [np.log(0.4), 0.01]}}
    fit = fitted(trawl, {"data": longline, "q": firm})
    assert failures(fit) == ["priors"]
    assert not failures(mended(fit, "priors"))


def test_a_collapsed_mle_is_offered_what_was_seen_to_mend_it():
    random = np.random.default_rng(0)
    truth = walks(random, ["flat", "moving"], process_error=np.array([0, 0.3]))
    table = survey(random, truth, every=2)
    table.loc[table["stratum"] == "flat", "value"] = 5000 * np.resize([1.02, 0.98], 16)
    both, alone = (fitted(rows, method="mle") for rows in (table, table.query("stratum == 'flat'")))
    assert mended(both, "convergence").method == "mle"  # with a shared process error
    assert mended(alone, "convergence").method == "map"


def test_nothing_is_offered_where_nothing_that_was_tried_works():
    trawl, longline = two_surveys()
    longline["value"] *= np.where(longline["year"] // 8 % 2, 0.4, 1)
    fit = fitted(trawl, {"data": longline, "q": {"by": "shared"}})
    found = findings(fit)["surveys"]
    assert (found.failed, found.tried > 0, found.remedy) == (True, True, None)
    assert "surveys" not in list(offers(fit.review())["check"])


def test_what_does_not_apply_passes_unchecked():
    table = fitted(two_surveys()[0], method="mle").review().set_index("check")
    assert table.loc[["surveys", "priors", "mle"]].eval("passed and not checked").all()


@pytest.mark.parametrize(
    "settings",
    [{}, {"reversion": True}, {"program": rb.example().program}],
    ids=["plain", "reverting", "program"],
)
@pytest.mark.slow
def test_the_order_and_names_of_strata_and_rows_change_no_figure(settings):
    trawl, longline = two_surveys()
    trawl["cv"] /= 2
    first = fitted(trawl, longline, **settings).review()
    names = {"West": "a", "Central": "c", "East": "b"}
    shuffled = [table.sample(frac=1, random_state=0).replace(names) for table in (trawl, longline)]
    second = fitted(*shuffled, **settings).review()
    assert not first["passed"].all()
    pd.testing.assert_frame_equal(second[FIGURES], first[FIGURES], rtol=1e-3, atol=1e-5)


def test_the_borderline_range_holds_the_true_limit():
    random = np.random.default_rng(0)
    limits = [Limit.of(random.uniform(size=600), "disagreement") for _ in range(400)]
    assert 0.9 < np.mean([limit.is_close_to(1 - 0.016) for limit in limits]) < 0.995


@pytest.mark.parametrize("name", ["goa_thornyhead/22.2.c", "goa_thornyhead/22.1.b"])
def test_a_finding_states_the_value_and_the_limit_that_are_beside_it(name):
    review = rb.example(name).fit("map").review().set_index("check")
    stated = (
        r"([\d.]+)(?: times| SDs|, and its|\. Chance)(?!.*lower by a factor).*? up to (\d+\.\d+)"
    )
    for row in review.loc[["errors", "predictive", "surveys"]].itertuples():
        value, limit = map(float, re.search(stated, row.finding).groups())
        rounding = 0.05 if row.Index == "predictive" else 0.005
        assert (value, limit) == pytest.approx((row.value, row.limit), abs=rounding)
        assert value != limit and (value < limit) == row.passed


def test_beside_an_extra_cv_the_stated_factor_is_the_one_that_fits_best():
    model = rb.example("goa_thornyhead/22.1.b").replace(biomass={"extra_cv": True})
    finding = model.fit("map").review().set_index("check")["finding"]["errors"]
    stated = float(re.search(r"biomass survey, which .* were about (\d\.\d+)", finding)[1])
    table = model.data().query("survey == 'biomass'").drop(columns="survey")

    def objective(factor):
        scaled = model.replace(biomass={"data": table.assign(cv=factor * table["cv"])})
        return scaled.fit("map").objective

    assert stated == pytest.approx(min(np.arange(1, 2.05, 0.1), key=objective), rel=0.1)


def test_a_stratum_that_shares_an_extra_cv_is_measured_against_its_whole_cv():
    random, sds = np.random.default_rng(0), dict.fromkeys("ABCD", 0.25) | {"E": 0.9}
    rows = [
        (s, year, 1000 * random.lognormal(0, sds[s])) for s in sds for year in range(2000, 2020)
    ]
    table = pd.DataFrame(rows, columns=["stratum", "year", "biomass"]).assign(cv=0.1)
    fit = fitted({"data": table, "extra_cv": True}, process_error={"by": "shared"})
    finding = fit.review().set_index("check")["finding"]["errors"]
    stated = re.search(r"in E scatters about ([\d.]+) times .* include its extra CV", finding)[1]
    extra_cv = fit.parameters().query("parameter == 'extra_cv'")["estimate"].item()
    scatter = np.log(table.query("stratum == 'E'")["biomass"]).std()
    expected = scatter / np.sqrt(np.log1p(0.1**2 + extra_cv**2))
    assert float(stated) == pytest.approx(expected, rel=0.15)


def with_a_recent_outlier(seed):
    """A steady stock, whose last survey but one has eight times too much in one area."""
    random = np.random.default_rng(seed)
    rows = [
        (area, year, size * random.lognormal(0, 0.25) * (8 if (area, year) == ("B", 2021) else 1))
        for area, size in {"A": 4000, "B": 10_000, "C": 6000}.items()
        for year in range(1999, 2024, 2)
    ]
    return pd.DataFrame(rows, columns=["stratum", "year", "biomass"]).assign(cv=0.25)


def test_the_neighbour_of_an_outlier_is_not_blamed_for_it():
    excused = 0
    for seed in range(8):
        fit = fitted(with_a_recent_outlier(seed), process_error={"by": "shared"})
        both = [findings(fit)[check] for check in ("predictive", "influence")]
        assert [each.figures[0].year for each in both if each.failed] == [2021]
        excused += any(each.figures[-1].year == 2023 for each in both if each.failed)
    assert excused  # the advice did depend most on the neighbour


@pytest.mark.parametrize("seed", range(4))
def test_an_outlier_is_not_excused_by_a_wilder_one_in_another_stratum(seed):
    """The strata share no parameter, so what is said of one cannot depend on the other."""
    random = np.random.default_rng(seed)
    table = survey(random, walks(random, ["East", "West"], range(2000, 2012), 0.06), cv=0.08)
    table.loc[table.eval("stratum == 'West' and year == 2011"), "value"] *= 3
    alone = findings(fitted(table))["influence"]
    table.loc[table.eval("stratum == 'East' and year == 2004"), "value"] *= 10
    beside = findings(fitted(table))["influence"]
    assert alone.failed and beside.failed
    assert (beside.figures.judged.stratum, beside.figures.judged.year) == ("West", 2011)
    assert beside.value == pytest.approx(alone.value, rel=1e-3)


def test_a_change_to_the_model_is_not_offered_without_a_word_on_an_outlier():
    warned = 0
    for seed in range(8):
        fit = quietly(rb.Model(with_a_recent_outlier(seed)).fit, "mle")
        if (convergence := fit.review().iloc[0])["advice"].count("model."):
            assert "still include an outlier, the 2021 estimate" in convergence["finding"]
            warned += 1
    assert warned


def test_thornyhead_s_late_disagreement_is_borderline_and_gets_no_break(thornyhead_nuts):
    found = findings(thornyhead_nuts)["surveys"]
    assert (found.is_borderline, found.figures.surveys_beside_break) == (True, 1)
    assert "borderline" in thornyhead_nuts.review()["finding"][3]
    assert offers(thornyhead_nuts.review()).empty


@pytest.mark.slow
def test_a_thorough_review_peels_only_the_years_that_a_program_observes():
    def biomass_alone(stock):
        process_error = rb.parts.by_stratum(stock, "process_error")
        log_biomass = rb.parts.random_walk(stock, dist.Normal(0, process_error))
        trawl = stock.surveys["biomass"]
        rb.parts.lognormal(trawl, trawl.log_covered(log_biomass))

    random = np.random.default_rng(0)
    yearly = survey(random, walks(random, years=range(2000, 2013)), every=1)
    fit = fitted(yearly[yearly["year"] % 3 == 2], yearly, program=biomass_alone)
    rho = quietly(fit.model.retrospective, 2, "map")["mohns_rho"][0]
    assert quietly(findings, fit, thorough=True)["retrospective"].value == pytest.approx(abs(rho))


def test_a_thorough_review_finds_a_collapse_that_the_fit_keeps_missing():
    random = np.random.default_rng(0)
    truth = walks(random, years=range(1990, 2022), process_error=0.02)
    truth.loc[2016:] *= np.exp(-0.4 * np.arange(1, 7))[:, None]
    fit = fitted(survey(random, truth), process_error={"by": "shared", "fixed": 0.05})
    found = findings(fit, thorough=True)
    assert list(found) == [*USUAL, "retrospective", "forecasts", "self_test"]
    assert {"retrospective", "forecasts"} <= set(failures(fit, thorough=True))
    assert found["retrospective"].value == fit.model.retrospective(method="map")["mohns_rho"][0]
    assert found["self_test"].passed
    # An extra CV would pass too, and would more than double the catch.
    assert (
        found["errors"].remedy.effect.total > 1 > 0 > found["errors"].readings["walk"].effect.total
    )
    assert offers(fit.review(thorough=True)).empty


@pytest.mark.slow
def test_a_program_is_reviewed_as_the_built_in_model_is_until_it_is_saved(tmp_path):
    fit, built_in = with_small_cvs(program=rb.example().program), with_small_cvs()
    table = fit.review().set_index("check")
    assert failures(fit) == ["errors"]
    assert table["value"]["priors"] == pytest.approx(findings(built_in)["priors"].value, rel=1e-3)
    assert not table["checked"]["mle"]  # which is the same fit
    mended(fit, "errors")
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc").review().set_index("check")
    assert not loaded.loc["errors":"priors", ["passed", "checked"]].any(axis=None)


def test_a_projection_s_priors_are_not_blamed_for_what_its_later_years_change(small):
    weighted = small.replace(process_error={"weight": 2})
    fits = weighted.fit("map").project(2030), weighted.replace(end_year=2030).fit("map")
    assert fits[0].parameters()["estimate"][0] > 1.1 * fits[1].parameters()["estimate"][0]
    projected, longer = (findings(fit)["priors"].value for fit in fits)
    assert projected == pytest.approx(longer)


def text_of(file):
    document = docx.Document(file)
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    return [paragraph.text for paragraph in document.paragraphs], cells


@pytest.mark.slow
def test_word_has_no_code_and_the_review_as_an_appendix_that_can_be_left_out(tmp_path):
    trawl, longline = two_surveys()
    trawl = trawl.assign(cv=trawl["cv"] / 3, value=trawl["value"].mask(trawl.index == 3, 0))
    fit = fitted(trawl, longline, start_year=1991)
    finding, advice = fit.review().loc[1, ["finding", "advice"]]
    for name in ("report.docx", "report.html"):
        fit.report(tmp_path / name)
    page, (texts, cells) = (
        (tmp_path / "report.html").read_text("utf-8"),
        text_of(tmp_path / "report.docx"),
    )
    assert ("model.replace(" in advice, "model.replace(" in page, "zeros = " in page) == (True,) * 3
    assert not re.search(r"[=`{]|\w\(\)|\w\.\w+\(|\w_\w", " ".join([*texts[:-1], *cells]))
    assert any("were treated as missing" in text for text in texts[:8])
    assert finding in cells
    assert texts.index("Model") < texts.index("Appendix: review")
    for part in (
        "at most P*",
        "beside the maximum likelihood",
        "Predictive checks",
        "other priors",
    ):
        assert any(part in text for text in texts)
    fit.report(tmp_path / "report.docx", review=False)
    texts, cells = text_of(tmp_path / "report.docx")
    assert "review" not in " ".join([*texts, *cells]).lower()
    with pytest.raises(rb.InputError, match="thorough: .* the review is turned off"):
        fit.report(tmp_path / "report.docx", thorough=True, review=False)


@pytest.mark.slow
def test_the_command_gives_the_same_review_with_a_change_for_the_model_file(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    data = with_small_cvs().model.data()
    for name, rows in data.groupby("survey"):
        rows.drop(columns="survey").to_csv(f"{name}.csv", index=False)
    lines = '[index.longline]\ndata = "longline.csv"\n[biomass]\ndata = "biomass.csv"\n'
    (tmp_path / "m.toml").write_text(lines)
    assert main(["check", "m.toml", "--method=map"]) == 0
    table = rb.Model.from_toml("m.toml").fit("map").review()
    written = pd.read_csv("m_check_results/review.csv").fillna({"advice": ""})
    pd.testing.assert_frame_equal(written, table)
    printed = capsys.readouterr().out
    assert f"NO. {table['finding'][1]}" in printed
    (tmp_path / "m.toml").write_text(lines + re.search(r"under \[biomass\], set (.*)", printed)[1])
    assert not failures(rb.Model.from_toml("m.toml").fit("map"))
    assert main(["fit", "m.toml", "--method=map", "--no-review"]) == 0
    assert "Review" not in capsys.readouterr().out + (tmp_path / "m_results/report.html").read_text(
        "utf-8"
    )


def test_a_change_for_a_model_file_is_whole_and_is_toml():
    settings = {"biomass": {}, "index": {"long line": {"q": {"by": "shared", "fixed": 1}}}}
    change = {"index": {"long line": {"q": {"fixed": None, "breaks": [2005]}}}}
    place, line = as_model_file(change, settings).split("under ")[1].split(", set ")
    expected = {"index": {"long line": {"q": {"by": "shared", "breaks": [2005]}}}}
    assert tomllib.loads(f"{place}\n{line}") == expected


def test_a_change_is_spelt_so_that_it_can_be_pasted():
    assert '[{"flag": True}]' in as_python({"biomass": {"exclude": [{"flag": True}]}})
    settings = {"biomass": {}, "index": {}, "process_error": {"fixed": 0.1}}
    advice = as_model_file({"process_error": {"fixed": None}}, settings)
    assert advice.endswith("remove [process_error] whole")


@pytest.mark.parametrize(
    "rename", [{"West": "Far"}, {"West": "East", "East": "West"}, {"Old": "West"}]
)
def test_an_estimate_is_left_out_of_a_model_file_by_its_name_in_the_data(rename):
    trawl = two_surveys()[0]
    if "Old" in rename:
        trawl.loc[trawl.eval("stratum == 'West' and year < 2000"), "stratum"] = "Old"
    model = rb.Model({"data": trawl, "rename": rename})
    for row in model.data().groupby("stratum").nth([0, -1]).itertuples():
        change = {"biomass": {"exclude": {"stratum": row.stratum, "year": row.year}}}
        line = tomllib.loads(as_model_file(change, model._settings).split(", set ")[1])
        by_file = quietly(rb.Model, {"data": trawl, "rename": rename, **line}).data()
        assert by_file.equals(model.data().drop(row.Index).reset_index(drop=True))


def test_a_sound_index_is_not_blamed_beside_a_faulty_one():
    trawl, sound = two_surveys(1, ["W", "E"])
    faulty = sound.assign(value=sound["value"] * np.where(sound["year"] >= 2010, 0.4, 1))
    fit = rb.Model(trawl, index={"sound": sound, "faulty": faulty}).fit("map")
    (blamed,) = findings(fit)["surveys"].figures.failed
    assert (blamed.group.survey.name, blamed.year) == ("faulty", 2010)
    assert blamed.size == pytest.approx(0.4, rel=0.25)
    reading = findings(fit)["surveys"].readings["index"]
    assert reading.change == {"index": {"faulty": {"q": {"breaks": [2010]}}}}


@needs_shared
def test_shortraker_converges_and_is_given_both_of_its_remedies():
    file = FOLDER / "reference" / "goa_shortraker_2023" / "model.toml"
    fit = quietly(rb.Model.from_toml, file).replace(harvest={"natural_mortality": 0.03}).fit("map")
    assert failures(fit) == ["errors", "surveys"]
    assert findings(fit)["surveys"].also_mended_by == [findings(fit)["errors"].remedy]
    for check in failures(fit):
        assert f"{abc(mended(fit, check)):,.0f} t" in fit.review()["finding"][3]


@needs_shared
def test_sharpchin_gets_one_review_whichever_area_is_first():
    table = pd.read_csv(FOLDER / "complex" / "gulf_survey.csv").query("group == 'sharpchin'")
    fits = [
        fitted(table, method="mle", process_error={"by": "shared"}, areas=areas)
        for areas in (["West", "Central", "East"], ["Central", "East", "West"])
    ]
    pd.testing.assert_frame_equal(*(fit.review()[FIGURES] for fit in fits), rtol=1e-3)
    for check in offers(fits[0].review())["check"]:
        mended(fits[0], check)
