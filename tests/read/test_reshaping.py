"""Spelling, double counting, and the options exclude, rename and scale."""

import numpy as np
import pandas as pd
import pytest
from hints import hinted
from hypothesis import given
from hypothesis import strategies as st
from shared import FOLDER, needs_shared
from stocks import quietly, survey, two_surveys, walks

import rema_bayes as rb
from rema_bayes._cli import main

TRAWL = two_surveys()[0]
CHANGES = {
    "exclude": {"year": [1990, 1992]},
    "rename": {"West": "Rest", "central": "Rest"},
    "scale": 2,
}


def by_hand():
    kept = TRAWL.query("year > 1992").replace({"West": "Rest", "Central": "Rest"})
    kept = kept.assign(variance=(kept["value"] * kept["cv"]) ** 2)
    sums = kept.groupby(["stratum", "year"], as_index=False)[["value", "variance"]].sum()
    return sums.assign(value=2 * sums["value"], cv=sums.pop("variance") ** 0.5 / sums["value"])


def assert_same(table, expected):
    columns = ["stratum", "year", "value", "cv"]
    pd.testing.assert_frame_equal(table[columns], expected[columns], check_dtype=False)


def test_every_way_in_reshapes_alike(tmp_path):
    TRAWL.to_csv(file := tmp_path / "trawl.csv", index=False)
    rb.write_survey(TRAWL, tmp_path / "wide.csv")
    (toml := tmp_path / "model.toml").write_text(
        '[biomass]\ndata = "trawl.csv"\nexclude = { year = [1990, 1992] }\nscale = 2\n'
        'rename = { West = "Rest", Central = "Rest" }\n'
    )
    (plain := tmp_path / "plain.toml").write_text('[biomass]\ndata = "trawl.csv"\n')
    flags = "--exclude year=1990 --exclude year=1992 --rename West=Rest --rename Central=Rest"
    models = [
        rb.Model(rb.read_survey(file, **CHANGES)),
        rb.Model({"data": tmp_path / "wide.csv", **CHANGES}),
        rb.Model(TRAWL).replace(biomass=CHANGES),
        rb.Model.from_toml(toml),
    ]
    for source in (file, plain):
        more = ["--scale", "2", "--method", "MLE", "--out", str(out := tmp_path / source.stem)]
        assert main(["fit", str(source), *flags.split(), *more]) == 0
        models.append(rb.load(out / "fit.nc").model)
        assert "Left out 6 rows where year is 1990 or 1992" in (out / "report.html").read_text(
            "utf-8"
        )
    for model in models:
        assert_same(model.data(), by_hand())
        assert all(words in repr(model) for words in ("Left out", "to 'Rest', adding", "by 2."))


def test_a_batch_reshapes_each_stock():
    stocks = pd.concat({"a": TRAWL, "b": TRAWL.query("stratum != 'West'")}, names=["stock"])
    settings = {"biomass": CHANGES}
    table = rb.fit_many(stocks.reset_index(0), "mle", split_by="stock", settings=settings)
    assert table["area"].tolist() == ["East", "Rest", "total"] * 2
    assert table["biomass"][2] == pytest.approx(
        rb.Model(by_hand()).fit("mle").biomass()["estimate"].iloc[-1]
    )


def test_a_rule_drops_the_rows_that_where_would_keep(tmp_path):
    rb.write_survey(TRAWL, wide := tmp_path / "wide.csv")
    for source in (TRAWL, wide):
        assert len(rb.read_survey(source, exclude={"year": 1990, "stratum": "west"})) == 47
        assert len(rb.read_survey(source, exclude=[{"year": 1990}, {"stratum": "West"}])) == 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": {"year": 1991}}, "unknown value '1991'"),
        ({"exclude": [1990]}, "expected headings and values"),
        ({"exclude": {"stratum": ["West", "Central", "East"]}}, "drops every row"),
        ({"rename": {"Wset": "W"}}, "Did you mean 'West'"),
        ({"rename": {"W": ["West", "East"]}}, "each old name with its new one"),
        ({"scale": 0}, "above 0"),
        ({"spread": "se"}, "is for ADMB"),
    ],
)
def test_an_option_that_cannot_be_meant_is_refused(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.read_survey(TRAWL, **options)


@pytest.mark.parametrize("as_na", [True, False])
def test_a_year_with_only_some_parts_is_not_summed(as_na):
    gap = (TRAWL["year"] == 2000) & (TRAWL["stratum"] == "East")
    table = TRAWL.assign(value=TRAWL["value"].mask(gap)) if as_na else TRAWL[~gap]
    with pytest.warns(rb.InputWarning, match="2000 without East"):
        merged = rb.read_survey(table, rename={"East": "West"}).query("stratum == 'West'")
    assert merged["year"][merged["value"].isna()].tolist() == [2000]


def test_strata_that_take_turns_are_not_merged_in_silence():
    turns = TRAWL[(TRAWL["year"] % 4 == 0) == (TRAWL["stratum"] == "East")]
    with pytest.warns(rb.InputWarning, match="never surveyed in the same year"):
        rb.read_survey(turns, rename={"East": "West"})


@pytest.mark.parametrize("typed", ["east", "E ast"])
def test_a_misspelt_row_joins_its_stratum(typed):
    table = TRAWL.copy()
    table.loc[47, "stratum"] = typed
    with pytest.warns(rb.InputWarning, match="read as one stratum, 'East'"):
        assert_same(rb.read_survey(table), rb.read_survey(TRAWL))
    assert_same(rb.read_survey(table, rename={typed: "East"}), rb.read_survey(TRAWL))
    assert len(quietly(rb.read_survey, table, where={"stratum": "EAST"})) == 16


def test_spellings_that_share_a_year_stay_apart():
    table = TRAWL.replace({"West": "east"})
    with pytest.warns(rb.InputWarning, match="share the years 1990.*`rename`"):
        assert rb.read_survey(table)["stratum"].nunique() == 3
    with pytest.raises(rb.InputError, match="could be 'east', 'East'"):
        rb.read_survey(table, where={"stratum": "EAST"})


@needs_shared
def test_a_real_misspelt_row_does_not_lift_the_advice():
    table = rb.read_survey(FOLDER / "reference" / "goa_shortraker_trawl_only" / "biomass.csv")
    table.loc[table.query("stratum == 'EGOA'").index[-1], "stratum"] = "Egoa"
    fit = quietly(rb.Model, table, harvest={"natural_mortality": 0.03}).fit("map")
    assert fit.harvest()["max_abc"].iloc[-1] == pytest.approx(740, abs=1)
    assert "'Egoa'" in " ".join(fit.cautions()["message"])


def test_options_match_in_any_case(small, small_mle):
    model = small.replace(process_error={"by": "Shared"}, biomass={"likelihood": "LogNormal"})
    fit = model.fit("MLE")
    assert (fit.method, fit.objective) == ("mle", small_mle.objective)
    assert fit.biomass("Area").equals(small_mle.biomass("area"))
    assert fit.survey_fit("Longline").equals(small_mle.survey_fit("longline"))
    assert rb.compare([fit], "Summary").equals(rb.compare([small_mle]))


def simulated(seed, strata, years):
    random = np.random.default_rng(seed)
    truth = walks(random, [f"s{at}" for at in range(strata)], range(2000, 2000 + years))
    return survey(random, truth).round({"value": 0})


@given(st.integers(0, 999), st.integers(3, 20), st.integers(1, 12))
def test_unrelated_strata_are_not_taken_for_sums(seed, strata, years):
    assert len(rb.read_survey(simulated(seed, strata, years))) == strata * years


@given(st.integers(0, 999), st.integers(2, 4), st.integers(0, 8), st.integers(5, 12))
def test_a_subtotal_is_found_whatever_its_name(seed, parts, others, years):
    table = simulated(seed, parts + others, years)
    sums = table[: parts * years].groupby("year", as_index=False)["value"].sum()
    both = pd.concat([table, sums.assign(stratum="x", cv=0.1)])
    with pytest.warns(rb.InputWarning, match="'x' is the total") as caught:
        rb.read_survey(both)
    assert hinted(caught[0].message, "exclude") == {"exclude": {"stratum": ["x"]}}
    for options in ({"sum_over": "stratum"}, {"rename": dict.fromkeys(both["stratum"], "x")}):
        with pytest.raises(rb.InputError, match="'x' is (already )?the total"):
            rb.read_survey(both, **options)


@pytest.mark.parametrize("partitions", [[1, 3], [3], [1, 3, 5]])
def test_subtotals_among_many_strata(partitions):
    table = simulated(0, 59, 10)
    number = table["stratum"].str[1:].astype(int)
    sums = [
        table.assign(stratum=f"{count}:" + (number % count).astype(str))
        .groupby(["stratum", "year"], as_index=False)["value"]
        .sum()
        .assign(cv=0.1)
        for count in partitions
    ]
    with pytest.warns(rb.InputWarning, match="sums of others") as caught:
        rb.read_survey(both := pd.concat([table, *sums]))
    assert_same(rb.read_survey(both, **hinted(caught[0].message, "exclude")), rb.read_survey(table))


def test_the_hint_for_repeats_leaves_out_their_subtotals():
    depths = pd.concat({"1": TRAWL, "2": two_surveys(1)[0]}, names=["depth"]).reset_index(0)
    sums = depths.groupby(["stratum", "year"], as_index=False)["value"].sum()
    table = pd.concat([depths, sums.assign(depth="9", cv=0.1)], ignore_index=True)
    with pytest.raises(rb.InputError, match="because column 'depth'.*'9' is the total") as error:
        rb.read_survey(table)
    options = hinted(error.value, "exclude") | hinted(error.value, "sum_over")
    np.testing.assert_allclose(rb.read_survey(table, **options)["value"], sums["value"])


def test_repeats_that_need_two_columns_name_both_and_seasons_are_not_summed():
    parts = {(sex, zone): TRAWL for sex in "FM" for zone in ("in", "out")}
    table = pd.concat(parts, names=["sex", "zone"]).reset_index([0, 1])
    with pytest.raises(rb.InputError, match="column 'sex' holds.* and column 'zone' holds"):
        rb.read_survey(table)
    with pytest.raises(rb.InputError, match="same fish again") as error:
        rb.read_survey(table.rename(columns={"zone": "season"}))
    assert "sum_over" not in str(error.value)
