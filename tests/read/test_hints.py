"""A hint leads to the right numbers, and where the numbers cannot decide there is a blank."""

import pickle
import re
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hints import hinted, hints_in
from hypothesis import given
from hypothesis import strategies as st
from stocks import quietly, two_surveys

import rema_bayes as rb
from rema_bayes._read.hints import Doubt, Hint

FILES = Path(__file__).parents[1] / "awkward"


def read(source, **options):
    return rb.read_survey(FILES / source if isinstance(source, str) else source, **options)


def raw(name):
    return pd.read_csv(FILES / name)


def refusal(source, **options):
    with pytest.raises(rb.InputError) as error:
        read(source, **options)
    return str(error.value)


def warned(source, **options):
    """The table, and its first warning."""
    with pytest.warns(rb.InputWarning) as caught:
        table = read(source, **options)
    return table, str(caught[0].message)


def yearly(table):
    return table.groupby("year")["value"].sum().to_numpy()


def test_every_hint_in_the_suite_is_followed(followed_hints):
    before = len(followed_hints)
    assert hints_in(refusal("sizes_overlap_after_hint.csv")) == followed_hints[before:] != []


def test_each_region_s_depths_are_joined_to_its_own_new_stratum():
    _, message = warned("depths_joined.csv")
    table = read("depths_joined.csv", **hinted(message, "rename")).set_index(["stratum", "year"])
    rows = raw("depths_joined.csv")
    expected = rows.groupby([rows["strata"].str.split("_").str[0] + "_0_700", "year"])["biomass"]
    assert table["value"].to_dict() == expected.sum().to_dict()


@pytest.mark.parametrize(
    "names",
    [
        {"West_0_700": "A", "Central_0_700": "B", "East_0_700": "C"},
        {"West_0_700": "Central_0_700", "Central_0_700": "West_0_700"},  # whose sizes then differ
    ],
)
def test_new_strata_that_cannot_be_paired_are_left_to_the_user(names):
    _, message = warned(raw("depths_joined.csv").replace(names))
    assert not hints_in(message)
    assert '`rename` to {"Central_0_500": ___' in message


def test_versions_of_one_survey_are_listed_and_stay_a_caution():
    rows = raw("three_methods_wide.csv")
    _, message = warned("three_methods_wide.csv")
    size = f"The mean estimate per row, in t, is {rows['biomass_mt_a'].mean():,.0f} for 'a';"
    assert f'{{"stratum": ___}}. {size}' in message
    fit = quietly(lambda: rb.Model(FILES / "three_methods_wide.csv").fit("map"))
    assert message in set(fit.cautions()["message"])
    chosen = read("three_methods_wide.csv", where={"stratum": "b"})
    np.testing.assert_allclose(chosen[["value", "cv"]], rows[["biomass_mt_b", "cv_b"]])


@given(st.integers(0, 9999))
def test_areas_that_move_together_are_not_versions(seed):
    """They share a trend and their CVs, but each has errors of its own."""
    random, years = np.random.default_rng(seed), np.arange(2000, 2008)
    trend, cv = np.exp(random.normal(7, 0.5, 8)), random.uniform(0.1, 0.4, 8)
    areas = {
        name: pd.DataFrame({"year": years, "value": trend * np.exp(random.normal(0, cv)), "cv": cv})
        for name in "AB"
    }
    assert len(read(pd.concat(areas, names=["stratum"]).reset_index(0))) == 16


def test_every_hint_for_overlapping_sizes_gives_their_total():
    name = "sizes_overlap_after_hint.csv"
    total = raw(name).query("size_group == 'MALE_TOTAL'")["biomass"]
    by_hand = {"exclude": {"size_group": ["MALE_TOTAL", "MALE_GE85"]}, "sum_over": "size_group"}
    _, still = warned(name, **by_hand)
    assert "'MALE_GE65', which the total does not need" in still
    for first, message in (({}, refusal(name)), (by_hand, still)):
        assert len(hints_in(message)) == 2
        for hint in hints_in(message):
            np.testing.assert_allclose(yearly(read(name, **first | hint)), total, rtol=1e-4)


def test_dropping_a_total_does_not_silence_its_doubt():
    name = "strata_overlap_after_hint.csv"
    total = raw(name).query("stratum == 'Stratum_1'")["biomass"]
    for first in ({}, {"exclude": {"stratum": ["Stratum_1", "Stratum_5"]}}):
        _, message = warned(name, **first)
        assert "1.19 times 'Stratum_1'" in message
        inside, outside = hints_in(message)
        np.testing.assert_allclose(yearly(read(name, **first | inside)), total, rtol=1e-4)
        assert read(name, **first | outside)["stratum"].nunique() == 5
        for hint in (inside, outside):
            model = quietly(rb.Model, {"data": FILES / name, **first}).replace(biomass=hint)
            assert model.data()["value"].equals(read(name, **first | hint)["value"])
            assert "input" not in set(model.fit("map").cautions()["topic"])


def test_a_total_is_fitted_where_its_parts_fall_short():
    name = "total_and_one_part.csv"
    table, message = warned(name)
    np.testing.assert_allclose(table[["value", "cv"]], raw(name)[["total", "total.cv"]])
    np.testing.assert_allclose(read(name, **hinted(message, "where"))["value"], raw(name)["north"])
    assert "only 27% of 'total'" in warned(name, exclude={"stratum": "total"})[1]


@pytest.mark.parametrize("gone", [["West"], ["West", "East"], ["West", "East", "Central"]])
def test_a_part_that_is_left_out_does_not_make_a_total_short(gone):
    wide = two_surveys()[0].pivot(index="year", columns="stratum", values=["value", "cv"])
    wide["value", "Total"], wide["cv", "Total"] = wide["value"].sum(axis=1), 0.1
    wide.columns = [f"{measure}_{name}" for measure, name in wide.columns]
    table = quietly(read, wide.reset_index(), exclude={"stratum": gone})
    assert set(table["stratum"]) == ({"West", "East", "Central"} - {*gone} or {"Total"})


@pytest.mark.parametrize("named", [None, {"value": "Reef"}])
def test_a_fixed_se_is_that_of_the_log(named):
    table, message = warned("constant_se_is_log.csv", columns=named)
    for each in (table, read("constant_se_is_log.csv", **hinted(message, "columns"))):
        np.testing.assert_allclose(np.log1p(each["cv"] ** 2), 0.2**2)


def test_a_spread_is_offered_only_for_its_own_estimates():
    name = "spread_of_another_series.csv"
    assert re.search(
        '`columns` to {"value": ___}. The mean .* is 24,840 for .spring_total', refusal(name)
    )
    assert not hints_in(refusal(name, columns={"value": "spring_total"}))
    assert set(read(name, columns={"value": "spring_total"}, missing_cv=0.3)["cv"]) == {0.3}
    table = read(name, **hinted(refusal(name, columns={"value": "mean_total"}), "columns"))
    np.testing.assert_allclose(table["cv"], raw(name).eval("mean_sigma / mean_total"))


def test_areas_under_a_survey_s_heading_with_a_relative_error():
    name = "relative_error_by_area.csv"
    table = read(name, **hinted(refusal(name), "columns"))
    expected = raw(name).sort_values(["survey_abbrev", "year"])[["survey_abbrev", "biomass", "re"]]
    assert table[["stratum", "value", "cv"]].to_numpy().tolist() == expected.to_numpy().tolist()


def test_bounds_are_found_by_their_stem_or_named():
    rows = raw("bounds_named_for_value.csv")
    log_sd = np.log(rows["high_SSB"] / rows["SSB"]) / 1.96
    others = rows.rename(columns={"low_SSB": "a", "high_SSB": "b"}).assign(cv=0.9)
    for table, named in ((rows, {}), (others, {"lower": "a", "upper": "b"})):
        cvs = quietly(read, table, columns={"value": "SSB", **named})["cv"]
        np.testing.assert_allclose(np.log1p(cvs**2), log_sd**2, rtol=1e-3)
    assert "no upper column" in refusal(others, columns={"value": "SSB", "lower": "a"})
    assert "do not lie between" in refusal(
        others, columns={"value": "SSB", "lower": "b", "upper": "a"}
    )


def test_unused_columns_do_not_block():
    expected = raw("two_units_two_ci.csv")[["biomass_mt", "biomass_mt_cv"]]
    np.testing.assert_allclose(read("two_units_two_ci.csv")[["value", "cv"]], expected)


def test_standard_errors_in_rows_of_their_own():
    name = "estimate_and_se_in_rows.csv"
    wide = raw(name).pivot_table("Value", ["Zone", "Time"], "Var")
    table = read(name, **hinted(refusal(name), "columns"))
    np.testing.assert_allclose(table["value"], wide["Prey biomass"])
    np.testing.assert_allclose(table["cv"], wide["Prey biomass SE"] / wide["Prey biomass"])


def test_cells_under_no_heading_are_left_out():
    table, message = warned("scratch_cells.xlsx")
    rows = list(openpyxl.load_workbook(FILES / "scratch_cells.xlsx").active.values)[1:]
    assert "row 11: there are cells to the right of the last heading" in message
    np.testing.assert_allclose(table[["year", "value", "cv"]], [row[:3] for row in rows])


def test_a_year_and_a_unit_as_r_writes_them():
    assert read("year_2e3.csv").set_index("year")["value"][2000] == 556.7
    assert "The unit is kg" in repr(rb.Model(FILES / "vast_unsimplified_unit.csv"))


def test_strata_beside_the_columns_of_their_whole_need_no_edit():
    wide = two_surveys()[0].pivot(index="year", columns="stratum", values=["value", "cv"])
    wide.columns = [f"{measure}_{name}" for measure, name in wide.columns]
    wide = wide.assign(value=wide.filter(like="value").sum(axis=1), cv=0.1).reset_index()
    table = read(wide, **hinted(warned(wide)[1], "strata"))
    assert table.equals(read(two_surveys()[0]))


def test_a_hint_that_another_fault_would_defeat_is_not_given():
    table = raw("relative_error_by_area.csv")
    table.loc[3, "biomass"] = -1
    message = refusal(table)
    assert not hints_in(message)
    assert "cannot be negative" in message


def test_a_missing_name_from_r_is_not_a_stratum(monkeypatch):
    table = two_surveys()[0]
    table.loc[2, "stratum"] = "NA"
    monkeypatch.setitem(sys.modules, "rpycall", sys)
    monkeypatch.setattr("rema_bayes._base.from_r.can_call_r", lambda: False)
    assert '`exclude` to list("stratum" = "NA")' in refusal(table)
    assert len(read(table, exclude={"stratum": "NA"})) == len(table) - 1
    assert "NA" in set(read(table, rename={"NA": "NA"})["stratum"])


def stacked(heading, **tables):
    return pd.concat(tables, names=[heading]).reset_index(0).reset_index(drop=True)


ONE = two_surveys()[0].query("stratum == 'West'").drop(columns="stratum")


def test_classes_and_versions_that_overlap_are_not_added_up_in_silence():
    other = two_surveys(1)[0].query("stratum == 'West'").drop(columns="stratum")
    classes = stacked("size", GE65=ONE, GE95=other)
    versions = stacked("trial", old=ONE, new=ONE.assign(value=ONE["value"] * 1.08))
    for table, heading in ((classes, "size"), (versions, "trial")):
        assert not hints_in(refusal(table))
        assert f'`where` to {{"{heading}": ___}}' in warned(table, sum_over=heading)[1]


@pytest.mark.parametrize(("label", "spread"), [("CV (%)", "100 * cv"), ("SE", "cv * value")])
def test_rows_of_spread_keep_their_label_s_meaning_beside_other_columns(label, spread):
    rows = {"Biomass": ONE, label: ONE.assign(value=ONE.eval(spread))}
    table = stacked("statistic", **rows).drop(columns="cv").assign(id=lambda t: t.index)
    np.testing.assert_allclose(read(table)[["value", "cv"]], ONE[["value", "cv"]])


def test_a_fixed_se_that_has_a_unit_or_is_named_is_a_plain_one():
    table = pd.DataFrame({"year": range(2001, 2007), "biomass_kt": [2, 3, 1.5, 2, 3.3, 1.7]})
    for each in (read(table.assign(se_kt=0.4)), read(table.assign(se=0.4), columns={"se": "se"})):
        np.testing.assert_allclose(each["cv"], 0.4 / table["biomass_kt"])


def test_an_area_beside_a_subtotal_is_kept_unless_the_user_says_that_it_lies_inside():
    rows = two_surveys()[0].rename(columns={"stratum": "area"})
    total = rows.groupby("year", as_index=False)["value"].sum().assign(area="Gulf total", cv=0.1)
    north = two_surveys(1)[0].query("stratum == 'West'").rename(columns={"stratum": "area"})
    table = pd.concat([rows, total, north.assign(area="North", value=north["value"] / 20)])
    wide = table.pivot(index="year", columns="area")
    wide.columns = [f"{measure}_{name}" for measure, name in wide.columns]
    expected = {"West", "Central", "East", "North"}
    assert set(quietly(read, wide.reset_index())["stratum"]) == expected
    first = {"exclude": {"area": "Gulf total"}}
    outside, inside = hints_in(warned(table, **first)[1])
    assert set(read(table, **first | outside)["stratum"]) == expected
    assert set(read(table, **first | inside)["stratum"]) == expected - {"North"}


def test_each_area_s_bounds_give_its_cvs():
    wide = (
        two_surveys()[0].eval("lower = value * (1 - 1.96 * cv)").eval("upper = 2 * value - lower")
    )
    wide = wide.drop(columns="cv").pivot(index="year", columns="stratum")
    wide.columns = [f"{name}_{measure}" for measure, name in wide.columns]
    np.testing.assert_allclose(read(wide.reset_index())["cv"], read(two_surveys()[0])["cv"], 1e-4)


def test_one_hint_mends_repeats_and_the_total_behind_them():
    depths = stacked("depth", shallow=two_surveys()[0], deep=two_surveys(1)[0])
    total = depths.groupby(["depth", "year"], as_index=False)["value"].sum()
    table = pd.concat([depths, total.assign(stratum="Gulf", cv=0.1)])
    (hint,) = hints_in(refusal(table))
    assert read(table, **hint).equals(read(depths, sum_over="depth"))
    assert re.search("second problem: .*out 'Gulf', set `exclude` as shown", refusal(table))


def test_an_area_called_se_is_no_standard_error():
    rows = two_surveys()[0].replace({"West": "NW", "Central": "NE", "East": "SE"})
    wide = rows.pivot(index="year", columns="stratum")
    wide.columns = [name + "_cv" * (measure == "cv") for measure, name in wide.columns]
    assert read(wide.reset_index()).equals(read(rows))


def test_a_hint_does_not_make_a_further_choice_for_the_user():
    table = stacked("species", cod=ONE, ling=ONE).assign(area=lambda t: 41_000.5 + t["year"])
    table["area"] += table.index / 1000
    message = refusal(table)
    assert re.search('second problem.*`where` to {"species": ___}.*are parts of one stock', message)
    assert {"columns": {"stratum": "none"}, "sum_over": "species"} in hints_in(message)


def test_a_doubt_cannot_have_hints_without_a_kind():
    hint = Hint("To leave it out, set <>.", {"exclude": [{"year": 2020}]})
    for arguments in ((hint,), (hint, hint), ("", hint)):
        with pytest.raises(TypeError, match="needs a kind"):
            Doubt("2020 is odd.", *arguments)
    copied = pickle.loads(pickle.dumps(Doubt("2020 is odd.", "odd year", hint)))
    assert (copied.kind, copied.hints) == ("odd year", (hint,))


def with_sums(rows, **parts):
    """The rows, and for each name the sum of those strata."""
    sums = (
        rows[rows["stratum"].isin(strata)]
        .groupby("year", as_index=False)["value"]
        .sum()
        .assign(stratum=name, cv=0.1)
        for name, strata in parts.items()
    )
    return pd.concat([rows, *sums], ignore_index=True)


AREAS = ["West", "Central", "East"]


def test_a_total_among_the_strata_is_said_to_double_the_advice():
    table = with_sums(two_surveys()[0], Total=AREAS)
    _, message = warned(table)
    assert "The total will be counted twice" in message
    assert "doubles the biomass and the OFL, until you exclude the rows of 'Total'" in message
    assert "`exclude` goes beside the survey's `data`" in message
    twice, once = (
        quietly(rb.Model, {"data": table, **options}).fit("map").harvest(0.1)["ofl"].iloc[-1]
        for options in ({}, hinted(message, "exclude"))
    )
    assert twice / once == pytest.approx(2, rel=0.1)


def test_only_one_total_of_a_biomass_survey_is_said_to_double_the_advice():
    rows = two_surveys()[0]
    _, message = warned(with_sums(rows, Total=AREAS, Gulf=AREAS))
    assert "multiplies the biomass and the OFL by about 3," in message
    _, message = warned(with_sums(rows, Total=["West", "East"]))
    assert "makes the biomass and the OFL too high" in message
    index = {"data": with_sums(two_surveys(1)[0], Total=AREAS), "covers": {"Total": AREAS}}
    with pytest.warns(rb.InputWarning, match="counted twice as evidence") as caught:
        rb.Model(rows, index={"longline": index})
    assert "OFL" not in str(caught[0].message)


def test_the_sizes_beside_a_blank_have_a_unit_and_do_not_add_a_total_to_its_parts():
    rows = with_sums(two_surveys()[0], Total=AREAS).rename(columns={"value": "biomass_kg"})
    message = refusal(stacked("species", cod=rows, ling=rows))
    assert f"per row, in kg, is {rows['biomass_kg'].mean():,.0f} for 'cod';" in message


def with_two_placeholders():
    table = two_surveys()[0]
    table.loc[[1, len(table) - 2], "value"] = 0.0001
    return table


@pytest.mark.parametrize(
    ("table", "rename"),
    [
        (with_sums(two_surveys()[0], Total=AREAS), {"Total": "Gulf"}),
        (with_two_placeholders(), {"West": "W", "East": "E"}),  # whose hint is a list of rules
    ],
)
def test_a_hint_in_renamed_strata_is_not_sent_to_the_original_model(table, rename):
    _, message = warned(table, rename=rename)
    assert "give the option in `model.replace`" in message
    assert "`read_survey`" not in message
