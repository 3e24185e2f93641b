"""The reader says what it took, and doubts what it left, whatever the layout."""

import html

import numpy as np
import pandas as pd
import pytest
from hints import hinted
from stocks import quietly, survey, walks

import rema_bayes as rb
from rema_bayes._cli import main
from rema_bayes._read.catches import read_catches

pytestmark = pytest.mark.quick
YEAR = np.arange(2015, 2021)
EST, CV = np.array([1200.0, 1900, 1000, 2100, 1600, 1400]), np.array([3, 3.5, 2.8, 4, 2, 3]) / 10
TABLE = pd.DataFrame({"year": YEAR, "biomass": EST, "cv": CV})
ROWS = TABLE.to_csv(index=False, lineterminator="\n")


def warned(make, words):
    with pytest.warns(rb.InputWarning, match=words) as caught:
        make()
    return " ".join(str(warning.message) for warning in caught)


def test_it_is_said_wherever_a_fit_is_shown(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for figures in ("stock_figures", "pictures"):
        monkeypatch.setattr(f"rema_bayes._report.contents.{figures}", lambda *_: ())
    parts = {(name, depth): TABLE for name in ("<cod>", "ling") for depth in ("in", "out")}
    table = pd.concat(parts, names=["species", "depth"]).reset_index([0, 1])
    table.assign(se=table.pop("cv") * table["biomass"]).to_csv("trawl.csv", index=False)
    options = {"where": {"species": "<cod>"}, "sum_over": "depth", "exclude": {"year": 2016}}
    line = (
        "Read the biomass survey from trawl.csv: estimates from 'biomass'; CVs from 'se', as a "
        "standard error. Kept the rows where species is <cod>. Added up the estimates, and their "
        "variances, over 'depth'. Left out 2 rows where year is 2016. 5 of 5 rows are fitted. No "
        "unit was read from the table, so tonnes are assumed."
    )
    flags = "--where species=<cod> --sum-over depth --exclude year=2016 --method map"
    assert main(["fit", "trawl.csv", *flags.split()]) == 0
    assert line in capsys.readouterr().out
    assert main(["compare", "trawl_results/fit.nc"]) == 0
    assert line in capsys.readouterr().out
    assert main(["batch", "trawl.csv", "--split-by", "species", *flags.split()]) == 0
    assert line in capsys.readouterr().out
    fit = rb.load("trawl_results/fit.nc")
    read_first = rb.Model(rb.read_survey("trawl.csv", **options))
    for shown in (fit, fit.model, read_first, rb.Complex([fit])):
        assert line in repr(shown)
    for page in (fit._repr_html_(), (tmp_path / "trawl_results/report.html").read_text("utf-8")):
        assert (line in html.unescape(page), "<cod>" in page) == (True, False)


@pytest.mark.parametrize(
    ("columns", "unit"),
    [
        ({"measured_in": "kilograms"}, "kg"),
        ({"biomass_units": "1000 t"}, "kt"),
        ({"Units": "number/1e6"}, "million fish"),
        ({"se_kg": EST * CV}, "kg"),
        ({"catch": 5, "catch_unit": "kg"}, "t"),
        ({"complete": "T"}, "t"),
    ],
)
def test_a_unit_in_another_column_is_used_if_it_is_the_estimates(columns, unit):
    named = {"se": "se_kg"} if "se_kg" in columns else None
    model = rb.Model({"data": TABLE.assign(**columns), "columns": named})
    assert model._stock.unit == unit


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "Biomass in thousands of tonnes\nSpring survey\n" + ROWS),
        ("t.csv", ROWS + "All weights are in kg\n"),
        ("t.csv", ROWS.replace("biomass", "biomass (cwt)")),
        ("t.csv", TABLE.assign(unit="bushels").to_csv(index=False)),
        ("t.txt", ROWS.replace(",", " ").replace("0.3\n", "0.3 # lbs\n")),
        ("biomass_kg.csv", ROWS),
    ],
    ids=["title", "footnote", "unknown in heading", "unknown in column", "comment", "file's name"],
)
def test_a_unit_that_is_only_mentioned_is_asked_about(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    warned(lambda: rb.Model(tmp_path / name), "taken as tonnes|has notes here")
    for unit, is_asked in ((None, True), ("kg", False)):
        fit = quietly(rb.Model, tmp_path / name, unit=unit).fit("map")
        assert ("taken as tonnes, but" in repr(fit)) == is_asked


def test_a_row_of_units_serves_every_layout(tmp_path):
    wide = pd.DataFrame(
        {"year": YEAR, "biomass_W": EST, "cv_W": 100 * CV, "biomass_E": EST[::-1], "cv_E": 20}
    )
    header, body = wide.to_csv(index=False, lineterminator="\n").split("\n", 1)
    (tmp_path / "t.csv").write_text(f"{header}\n,kg,%,kg,%\n{body}")
    model = rb.Model(tmp_path / "t.csv")
    assert (model._stock.unit, model._stock.strata) == ("kg", ["E", "W"])
    np.testing.assert_allclose(model.data()["cv"], [*[0.2] * 6, *CV])


def test_a_heading_that_counts_fish_is_not_taken_as_tonnes():
    counted = {
        "data": TABLE.rename(columns={"biomass": "AREA_POP"}),
        "columns": {"value": "AREA_POP"},
    }
    assert "biomass (numbers)" in repr(rb.Model(counted).fit("map"))


@pytest.mark.parametrize(("factor", "likely"), [(3e4, "kg"), (3e7, "g"), (3e-3, "kt")])
def test_an_unlikely_size_names_the_likely_unit(factor, likely):
    model = rb.Model(TABLE.assign(biomass=EST * factor))
    (message,) = model.fit("map").cautions()["message"]
    assert f"If the estimates are really in {likely}," in message
    assert f"If the estimates are really in {likely}," in repr(model)
    scale = float(message.split("`scale` to ")[1].split()[0])
    assert scale == {"kg": 1e-3, "g": 1e-6, "kt": 1e3}[likely]
    for settled in (model.replace(biomass={"scale": scale}), model.replace(unit="t")):
        assert settled.fit("map").cautions().empty


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"biomass_corrected": EST * (1.2 + CV)}, "'biomass_corrected' is about 1.5 times"),
        ({"cv_total": CV + 0.2}, "'cv_total' also looks like the uncertainty.*about 0.5"),
    ],
)
def test_an_unused_column_that_could_be_meant_is_doubted(columns, words):
    message = warned(lambda: rb.read_survey(TABLE.assign(**columns)), words)
    kept = rb.read_survey(TABLE.assign(**columns), **hinted(message, "columns"))
    np.testing.assert_allclose(kept[["value", "cv"]].T, [EST, CV])


def test_columns_of_other_things_are_not_doubted():
    others = {
        "depth": 90 + YEAR % 7,
        "depth_sd": 11,
        "pop_var": EST**2,
        "min_biomass": EST[::-1] / 9,
    }
    assert rb.read_survey(TABLE.assign(**others))["value"].tolist() == EST.tolist()


def test_measurements_are_not_strata():
    with pytest.raises(rb.InputError, match="look like measurements") as error:
        rb.read_survey(table := TABLE.assign(area=41_000 + YEAR % 11))
    assert set(rb.read_survey(table, **hinted(error.value, "columns"))["stratum"]) == {"all"}
    outputs = pd.DataFrame(
        {"year": YEAR, "ssb": EST, "ssb_cv": CV, "recruits": 7, "recruits_cv": 1}
    )
    warned(lambda: rb.read_survey(outputs), "look like quantities and not places")


@pytest.mark.parametrize(
    ("heading", "values"),
    [("cv", 100 * CV), ("cv", CV * EST), ("se", (CV * EST) ** 2), ("var", CV * EST)],
)
def test_the_hint_for_odd_cvs_leads_to_the_right_ones(heading, values):
    table = TABLE.drop(columns="cv").assign(**{heading: values})
    message = warned(lambda: rb.read_survey(table), f"column '{heading}' is read as")
    options = hinted(message, "cv_unit" if "`cv_unit`" in message else "columns")
    np.testing.assert_allclose(rb.read_survey(table, **options)["cv"], CV)


def test_bounds_alone_give_cvs_by_their_shape_and_level():
    sd, bare = np.sqrt(np.log1p(CV**2)), TABLE.drop(columns="cv")
    for bounds in (
        {"lower": EST * np.exp(-1.96 * sd), "upper": EST * np.exp(1.96 * sd)},
        {"lower_90": EST * (1 - 1.645 * CV), "upper_90": EST * (1 + 1.645 * CV)},
        {"lower_10": EST * (1 - 1.2816 * CV), "upper_90": EST * (1 + 1.2816 * CV)},
    ):
        np.testing.assert_allclose(rb.read_survey(bare.assign(**bounds))["cv"], CV, rtol=1e-3)
    with pytest.raises(rb.InputError, match="not clear what kind of interval") as error:
        rb.read_survey(lopsided := bare.assign(lower=0.9 * EST, upper=2 * EST))
    cvs = rb.read_survey(lopsided, **hinted(error.value, "columns"))["cv"]
    np.testing.assert_allclose(np.log1p(cvs**2), (np.log(2 / 0.9) / 3.92) ** 2, rtol=1e-3)


def test_an_overlap_is_found_after_its_total_is_left_out():
    random = np.random.default_rng(0)
    table = survey(random, walks(random, ["a", "b", "c"], YEAR))
    total = table.query("stratum != 'c'").groupby("year", as_index=False)["value"].sum()
    both = pd.concat([table, total.assign(stratum="Total", cv=0.1)])
    without = {"exclude": {"stratum": "Total"}}
    for make in (
        lambda: rb.Model(both),
        lambda: rb.Model({"data": both, **without}),
        lambda: quietly(rb.Model, both).replace(biomass=without),
    ):
        message = warned(make, "'c', which the total does not need")
        assert set(rb.read_survey(both, **hinted(message, "exclude"))["stratum"]) == {"a", "b"}
    warned(lambda: rb.read_survey(table.replace({"a": "GE70", "c": "GE90"})), "includes another")


def test_a_title_or_a_column_says_what_the_uncertainty_is(tmp_path):
    cells = [f"{year},{value:g} ({value * cv:g})" for year, value, cv in TABLE.to_numpy()]
    (tmp_path / "t.csv").write_text(
        "\n".join(["Standard errors in brackets,", "Year,West", *cells])
    )
    np.testing.assert_allclose(rb.read_survey(tmp_path / "t.csv")["cv"], CV)
    bounds = {"lower": EST * (1 - 1.2816 * CV), "upper": EST * (1 + 1.2816 * CV), "conf_level": 0.8}
    found = rb.read_survey(TABLE.drop(columns="cv").assign(**bounds))
    np.testing.assert_allclose(found["cv"], CV, rtol=1e-3)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"cv": CV, "multiplier": 1000}, "not multiplied"),
        ({"cv": CV, "variable": "biomass_kg"}, "mentions kg"),
        ({"sd": 5 * EST * CV, "n_tows": 25}, "SD among hauls"),
    ],
)
def test_a_column_that_would_change_the_meaning_is_asked_about(columns, words):
    warned(lambda: rb.Model(TABLE.drop(columns="cv").assign(**columns)), words)


@pytest.mark.parametrize(
    ("columns", "unit"),
    [
        ({"total_biomass": EST, "total_cv": CV}, "t"),
        ({"BIOMASS_LBS": 2204.6 * EST, "BIOMASS_LBS_CV": CV,
          "BIOMASS_MT": EST, "BIOMASS_MT_CV": CV}, "t"),
        ({"Abundance (millions)": EST, "cv": CV}, "millions"),
        ({"metric": "abundance", "estimate": EST, "cv": CV}, "numbers"),
        ({"biomass": EST, "cv": CV, "notes": ["", "storm", "", "", "", ""]}, "t"),
    ],
)  # fmt: skip
def test_tables_with_one_clear_reading(columns, unit):
    model = rb.Model(pd.DataFrame({"year": YEAR, **columns}))
    np.testing.assert_allclose(model.data()[["value", "cv"]].T, [EST, CV])
    assert model._stock.unit == unit


def test_the_hint_leaves_one_partition_even_with_a_tiny_stratum():
    parts = {
        "WA": EST,
        "CA": EST[::-1] / 4,
        "South": 6 + YEAR % 3,
        "Coastwide": EST + EST[::-1] / 4,
    }
    parts["North"] = parts["Coastwide"] - parts["South"]
    rows = {name: TABLE.assign(biomass=values) for name, values in parts.items()}
    table = pd.concat(rows, names=["Fleet"]).reset_index(0)
    table = table.rename(columns={"biomass": "Estimate_metric_tons"})
    message = warned(lambda: rb.read_survey(table), "sums of others")
    kept = rb.read_survey(table, **hinted(message, "exclude"))
    np.testing.assert_allclose(kept.groupby("year")["value"].sum(), parts["Coastwide"])


def test_classes_that_overlap_are_not_offered_to_be_added_up():
    table = pd.concat({"male_legal": TABLE[:2], "male_mature": TABLE}, names=["group"])
    with pytest.raises(rb.InputError, match="same fish again") as error:
        rb.read_survey(table.reset_index(0))
    assert str(error.value).endswith(
        '`where` to {"group": ___}. The mean estimate per row, in the table\'s own unit, is 1,550 '
        "for 'male_legal'; 1,533 for 'male_mature'. Replace ___ with your choice. The option "
        "`where` goes beside the survey's `data` in the model, or in the call to `read_survey`. "
        "In a model file, write = in place of each colon."
    )


@pytest.mark.parametrize("file", ["wide.csv", "wide.xlsx"])
@pytest.mark.parametrize("strata", [None, ["Shallow", "Deep"]])
def test_brackets_in_a_stratum_s_name_are_not_taken_for_a_unit(file, strata, tmp_path):
    parts = {"CGOA (0-500 m)": TABLE, "CGOA (701-1000 m)": TABLE.assign(biomass=EST[::-1])}
    rb.write_survey(pd.concat(parts, names=["stratum"]).reset_index(0), tmp_path / file)
    model = rb.Model({"data": tmp_path / file, "strata": strata})  # a warning fails the test
    assert (model._stock.unit, set(model._stock.strata)) == ("t", set(strata or parts))


def test_an_unknown_unit_over_estimates_with_their_cvs_is_still_asked_about():
    cells = [f"{value:g} ({cv:g})" for value, cv in zip(EST, CV, strict=True)]
    table = pd.DataFrame({"year": YEAR, "Biomass (cwt) (CV)": cells})
    warned(lambda: rb.Model(table), "'cwt' in brackets, which is not a known unit")


@pytest.mark.parametrize(
    ("scale", "remedy"), [(None, "set scale = 0.001 "), (1000, "multiply their `scale` by 1e-06")]
)
def test_the_factor_for_catches_allows_for_an_earlier_scale(scale, remedy):
    table = pd.DataFrame({"year": YEAR, "catch (kg)": EST})
    catches = read_catches("catch", {"data": table} | ({"scale": scale} if scale else {}))
    with pytest.raises(rb.InputError, match=remedy):
        catches.require_unit("catch", "t")
