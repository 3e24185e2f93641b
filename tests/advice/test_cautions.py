"""Each doubt reaches the reader wherever the fit goes, and its remedy works."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from stocks import one_stratum, quietly, survey, two_surveys, walks

import rema_bayes as rb
from rema_bayes._cli import main

TRAWL, LONGLINE = two_surveys()
VANISHED = TRAWL.assign(value=TRAWL["value"].where(TRAWL["year"] < 2014, 0))
COUNT_ZEROS = {"likelihood": "tweedie", "dispersion": "estimated"}
SHARED = {"process_error": {"by": "shared"}}
RATE = {"harvest": {"natural_mortality": 0.05}}


def changed(column, rows, value):
    table = TRAWL.copy()
    table.loc[rows, column] = value
    return table


# The model's settings, and the topic and words of its caution.
CASES = {
    "index": ({"biomass": TRAWL.rename(columns={"value": "cpue"})}, "input", "relative index"),
    "index read first": (
        {"biomass": rb.read_survey(TRAWL.rename(columns={"value": "rpw"}))},
        "input",
        "'rpw' looks like a relative index",
    ),
    "percent": ({"harvest": {"natural_mortality": 2.0}}, "advice", "If 2% was meant, give 0.02"),
    "divided twice": ({"harvest": {"natural_mortality": 3e-4}}, "advice", "a thousand years"),
    "F in percent": (
        {"harvest": {"f_ofl": 2.0, "f_abc": 1.5}},
        "advice",
        "f_ofl: at 2 a year.*give 0.02. Check `f_abc` too",
    ),
    "F divided twice": (
        {"harvest": {"f_ofl": 8e-4, "f_abc": 6e-4}},
        "advice",
        "f_ofl: 0.0008 a year is too low a fishing rate",
    ),
    "zeros dropped": (
        {"biomass": {"data": VANISHED, "zeros": "missing"}},
        "input",
        "'East' after 2012.*estimated",
    ),
    "zeros kept": (
        {"biomass": {"data": VANISHED, "likelihood": "tweedie"}},
        "input",
        "'East' after 2012.*estimated",
    ),
    "often zero": (
        {"biomass": {"data": changed("value", TRAWL["year"] % 4 == 2, 0), "zeros": "missing"}},
        "input",
        "only to the years with a catch",
    ),
    "stale": (
        {"biomass": TRAWL.query("stratum != 'East' or year < 2006")},
        "input",
        "East, last in 2004",
    ),
    "tiny CV": ({"biomass": changed("cv", 15, 0.002)}, "input", "0.002 for West in 2020"),
    "kilograms": (
        {"biomass": changed("value", 15, 5e6)},
        "input",
        "West from .* to 5,000,000 in 2020",
    ),
    "copied": (
        {"biomass": changed(["value", "cv"], [14, 15], [4321, 0.2])},
        "input",
        "West 2020 is the same as West 2018",
    ),
    "twice": ({"index": TRAWL}, "input", "same estimates as biomass"),
    "two surveys": (
        {"biomass": TRAWL.query("year > 2016")},
        "input",
        "only surveys are those of 2018, 2020",
    ),
    "percent CVs": ({"biomass": TRAWL.assign(cv=100 * TRAWL["cv"])}, "input", "cv_unit"),
    "hardly known": (
        {"process_error": {"fixed": 1.5}, "end_year": 2026},
        "advice",
        "interval of the total in 2026 runs from",
    ),
    "years left out": ({"start_year": 1992}, "input", "1990 are outside"),
    "unused column": (
        {"biomass": TRAWL.assign(species=np.where(TRAWL["year"] < 2000, "cod", "ling"))},
        "input",
        "'species' holds",
    ),
}


def fitted(method="map", **settings):
    return quietly(
        quietly(rb.Model, **{"biomass": TRAWL, **SHARED, **RATE, **settings}).fit, method
    )


def test_sound_stocks_have_no_caution(small_nuts, thornyhead_mle, thornyhead_nuts):
    for fit in (fitted(), small_nuts, thornyhead_mle, thornyhead_nuts):
        assert list(fit.cautions().columns) == ["topic", "message"]
        assert fit.cautions().empty
        assert "converged. To ask whether the model fits" in repr(fit)


@pytest.mark.parametrize("case", CASES)
def test_a_doubt_leads_the_report_of_a_saved_fit(case, tmp_path, monkeypatch):
    for figures in ("stock_figures", "pictures"):
        monkeypatch.setattr(f"rema_bayes._report.contents.{figures}", lambda *_: ())
    settings, topic, words = CASES[case]
    fitted(**settings).save(tmp_path / "fit.nc")
    fit = rb.load(tmp_path / "fit.nc")
    (found,) = [row for row in fit.cautions().itertuples() if re.search(words, row.message)]
    assert found.topic == topic
    fit.report(tmp_path / "report.html", review=False)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    both = rb.Complex({"sound": fitted(end_year=fit.biomass()["year"].max()), "doubtful": fit})
    for page in (report, repr(fit), fit._repr_html_(), repr(both)):
        assert found.message in html.unescape(page).split("Advice")[0]
    assert f"doubtful: {found.message}" in both.cautions()["message"].tolist()


def test_the_remedies_clear_their_cautions():
    confirmed = {"data": TRAWL.rename(columns={"value": "cpue"}), "columns": {"value": "cpue"}}
    assert fitted(biomass=confirmed).cautions().empty
    ignoring, counting = (
        fitted(biomass={"data": VANISHED, **zeros}) for zeros in ({"zeros": "missing"}, COUNT_ZEROS)
    )
    assert "ignores zeros" not in repr(counting)
    assert counting.harvest()["ofl"].iloc[-1] < ignoring.harvest()["ofl"].iloc[-1] / 2
    tiny = {"data": changed("cv", 15, 0.002), "extra_cv": True}
    assert "forced through" not in repr(fitted(biomass=tiny))


def test_a_mortality_passed_to_a_call_is_judged_too(small_mle):
    with pytest.warns(rb.FitWarning, match="If 2% was meant"):
        small_mle.harvest(2.0)
    doubtful = fitted(harvest={"natural_mortality": 2.0})
    assert rb.Complex({"a": doubtful}, {"a": 0.02}).cautions().empty
    assert "2% was meant" in repr(rb.Complex({"a": small_mle}, {"a": 2.0}))


def test_a_noisy_estimate_is_a_caution_whose_remedy_works():
    random = np.random.default_rng(0)
    table = survey(random, walks(random, process_error=1.0), cv=1.0, every=8)
    model = rb.Model(table, end_year=2020)
    few = quietly(model.fit, draws=20, chains=2)
    (draws,) = re.findall(r"Monte Carlo error of the advice.*draws=(\d+)", repr(few))
    enough = quietly(model.fit, draws=int(draws), chains=2)
    assert "Monte Carlo error of the advice" not in repr(enough)
    assert enough.biomass()["mc_error"].iloc[-1] < 0.01


@pytest.mark.slow
def test_an_estimate_outside_its_interval_is_explained():
    random = np.random.default_rng(0)
    table = survey(random, walks(random, [f"s{at}" for at in range(48)], range(2015, 2021)))
    fit = quietly(rb.Model(table, end_year=2028, process_error={"fixed": 0.5}).fit, draws=200)
    assert fit.biomass().iloc[-1]["estimate"] < fit.biomass().iloc[-1]["lower"]
    assert "below its own 95% interval" in repr(fit)


def test_what_an_admb_file_left_unsaid_is_a_caution_until_it_is_set(tmp_path):
    blocks = {
        "yrs_srv": "2001 2002 2003",
        "srv_est": "10 20\n15 30\n12 18",
        "srv_sd": "0.1 0.1\n" * 3,
        "yrs": "2001 2002 2003",
        "biomsd": "2.5 3\n" * 3,
        "biomsd.sd": "0.1 0.1\n" * 3,
    }
    file = tmp_path / "rwout.rep"
    file.write_text("".join(f"{name}\n{rows.strip()}\n" for name, rows in blocks.items()))
    with pytest.warns(rb.InputWarning, match="one process error for each stratum"):
        model = rb.read_admb(file).model
    assert "one process error for each stratum" in repr(model.replace(name="x").fit("map"))
    assert model.replace(**SHARED).fit("map").cautions().empty
    assert rb.read_admb(file, **SHARED).model.fit("map").cautions().empty


def test_commands_and_batches_lead_with_cautions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = one_stratum()
    table.loc[31, "cv"] = 0.002
    table.assign(species="cod").to_csv("cod.csv", index=False)
    for command, first_table in (
        ("fit cod.csv --no-report", "Parameters"),
        ("check cod_results/fit.nc", "Diagnostics"),
        ("compare cod_results/fit.nc", "cautions"),
        ("batch cod.csv --split-by species", "fitted"),
        ("batch cod.csv --split-by species", "kept"),
    ):
        assert main([*command.split(), "--method", "mle"]) == 0
        assert "forced through" in capsys.readouterr().out.split(first_table)[0]
    assert "forced through" in pd.read_csv("cod_results/cautions.csv")["message"][0]
    assert "forced through" in pd.read_csv("batch_results/summary.csv")["message"][0]


@pytest.mark.parametrize(
    ("rule", "buffer", "over"),
    [({}, 0.1, "20.0%"), ({"f_ofl": 0.08, "f_abc": 0.06}, 0.05, "26.7%")],
)
def test_a_buffer_that_passes_the_tier_s_maximum_is_a_caution(small, rule, buffer, over):
    fit = small.replace(harvest=rule).fit("mle")
    for advised in (fit, rb.Complex([fit])):
        with pytest.warns(rb.FitWarning, match=f"a buffer of {buffer} puts max ABC {over} above"):
            advised.harvest(buffer=buffer)
        for within in (None, 0.25, 0.4):
            total = advised.harvest(buffer=within).iloc[-1]
            assert total["max_abc"] == pytest.approx((1 - (within or 0.25)) * total["ofl"])
    assert over in repr(rb.Complex([fit], buffer=buffer))


def test_a_model_s_small_buffer_is_a_caution_unless_it_is_crab(small):
    model = small.replace(harvest={"buffer": 0.1})
    assert "the catch at 0.75 M" in repr(model.fit("mle"))
    assert "buffer:" not in repr(model.replace(harvest={"reference_years": "1990-2005"}).fit("mle"))


def test_a_printed_model_shows_a_doubt_about_its_table_until_the_hint_is_followed():
    total = TRAWL.groupby("year", as_index=False).agg(value=("value", "sum"), cv=("cv", "min"))
    table = pd.concat([TRAWL, total.assign(stratum="Total")])
    with pytest.warns(rb.InputWarning, match="Total") as caught:
        model = rb.Model(table)
    assert str(caught[0].message) in " ".join(repr(model).split())
    assert "WARNING" not in repr(rb.Model({"data": table, "exclude": {"stratum": "Total"}}))


def test_a_buffer_that_may_be_the_share_to_keep_is_a_caution_whose_remedy_gives_that_share():
    fit = fitted(harvest={"natural_mortality": 0.05, "buffer": 0.75})
    buffer = re.search(r"only 25% of the OFL.*buffer = (.*)\.", fit.cautions()["message"].item())[1]
    mended = fit.model.replace(harvest={"buffer": float(buffer)}).fit("map")
    total = mended.harvest().iloc[-1]
    assert total["max_abc"] == pytest.approx(0.75 * total["ofl"])
    assert mended.cautions().empty


def test_one_stock_twice_in_a_complex_is_a_caution_but_a_shared_index_is_not():
    fit = fitted(index=LONGLINE)
    earlier = fitted(biomass=TRAWL.query("year < 2020"), end_year=fit.biomass()["year"].max())
    (message,) = rb.Complex({"now": fit, "before": earlier}).cautions()["message"]
    assert "'now' and 'before' have the same survey data" in message
    other = fitted(biomass=TRAWL.assign(value=TRAWL["value"] / 2), index=LONGLINE)
    assert rb.Complex({"now": fit, "other": other}).cautions().empty
