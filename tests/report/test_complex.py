"""A complex, from its model file to its chapter."""

import datetime
import shutil
import zipfile
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from shared import FOLDER, needs_shared
from stocks import AREAS, quietly, two_surveys

import rema_bayes as rb
from rema_bayes._advice.assessment import assessment_of
from rema_bayes._advice.changes import what_changed
from rema_bayes._cli import main

ROOT = Path(__file__).parents[2]
REEF = ROOT / "models" / "reef_complex"
GULF = """
areas = ["West", "Central", "East"]
[members.sharpchin]
model = "sharpchin.toml"
[members."tier 5"]
biomass = { data = "gulf_survey.csv", where = { group = "tier 5" }, zeros = "missing" }
process_error = { by = "shared" }
harvest.natural_mortality = 0.055
harvest.split.East = { "West Yakutat" = 0.08072, Southeast = 0.91928 }
[members."tier 6"]
catch = "gulf_tier_6_catch.csv"
years = "2013-2016"
statistic = "max"
"""
SHARPCHIN = """
biomass = { data = "gulf_survey.csv", where = { group = "sharpchin" }, zeros = "missing" }
process_error = { by = "shared" }
[harvest]
f_ofl = 0.079
f_abc = 0.065
split.East = { "West Yakutat" = 0.19751, Southeast = 0.80249 }
"""
MINOR = pd.DataFrame(
    {"year": [2019, 2019, 2020, 2020], "area": ["West", "N"] * 2, "catch": [10, 40, 30, 20]}
)


def tables_by_caption(file):
    document = docx.Document(file)
    captions = [p.text for p in document.paragraphs if p.text.startswith("Table ")]
    cells = ([[cell.text for cell in row.cells] for row in each.rows] for each in document.tables)
    return {text.split(". ", 1)[1]: rows for text, rows in zip(captions, cells, strict=False)}


def starting(tables, words):
    return next(rows for caption, rows in tables.items() if caption.startswith(words))


@needs_shared
@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_one_command_gives_the_gulf_s_other_rockfish(method, tmp_path):
    shutil.copytree(FOLDER / "complex", tmp_path, dirs_exist_ok=True)
    (tmp_path / "gulf.toml").write_text(GULF)
    (tmp_path / "sharpchin.toml").write_text(SHARPCHIN)
    flags = ["--method", method, "--no-report", "--out", str(out := tmp_path / "out")]
    assert main(["fit", str(tmp_path / "gulf.toml"), *flags]) == 0
    loaded, advice = rb.load(out / "fit.nc"), pd.read_csv(out / "harvest.csv")
    assert loaded.ok
    np.testing.assert_allclose(loaded.harvest(whole_tonnes=True).iloc[:, 1:], advice.iloc[:, 1:])
    assert advice["area"].tolist() == ["West", "Central", "West Yakutat", "Southeast", "total"]
    # The published figures are by maximum likelihood, and the posterior has priors too.
    total, each = (0.003, 3) if method == "mle" else (0.03, 75)
    assert list(advice[["ofl", "max_abc"]].iloc[-1]) == pytest.approx([4146, 3162], rel=total)
    assert list(advice["max_abc"][:-1]) == pytest.approx([53, 343, 312, 2454], abs=each)


@pytest.fixture(scope="module")
def members(small):
    splits = ({"East": {"N": north, "S": 1 - north}} for north in (0.2, 0.6))
    first, second = (small.replace(areas=AREAS, harvest={"split": split}) for split in splits)
    second = second.replace(biomass=two_surveys(1)[0], index=None, end_year=2021)
    second = second.replace(harvest={"natural_mortality": 0.1})
    return {"a": first.fit("mle"), "b": second.fit("mle"), "c": rb.Tier6(MINOR, "2019-2020", "max")}


@pytest.mark.quick
def test_each_member_is_split_in_its_own_way_and_tier_6_is_added(members):
    whole = rb.Complex(members)
    fitted = sum(members[name].harvest().set_index("area")[["ofl", "max_abc"]] for name in "ab")
    expected = fitted + np.outer([30, 0, 40, 0, 70], [1, 0.75])
    advice = whole.harvest().set_index("area")
    pd.testing.assert_frame_equal(advice[["ofl", "max_abc"]], expected)
    np.testing.assert_allclose(whole.apportion(1)["share"], advice["share"])
    surveyed = rb.Complex({name: members[name] for name in "ab"})
    assert whole.abc(0.3)["abc"].item() == pytest.approx(surveyed.abc(0.3)["abc"].item() + 70)
    assert whole.overfishing_chance(4070)["chance"].equals(
        surveyed.overfishing_chance(4000)["chance"]
    )
    joined = rb.Complex(members, areas={"Rest": ["West", "Central", "N"], "S": ["S"]})
    rest = advice["max_abc"][["West", "Central", "N"]].sum()
    assert list(joined.harvest()["max_abc"][:2]) == pytest.approx([rest, advice["max_abc"]["S"]])
    table = whole.specifications().set_index("quantity")["2022"]
    weighted = fitted["ofl"]["total"] / advice["biomass"]["total"]
    assert table[["M (biomass-weighted)", "Tier: c"]].tolist() == pytest.approx([weighted, 6])


@pytest.mark.quick
def test_what_does_not_add_up_is_named(members, small_mle):
    with pytest.raises(rb.InputError, match="'b' treats 'East' as one area"):
        rb.Complex({"a": members["a"], "b": small_mle})
    with pytest.raises(rb.InputError, match="no catch of the whole stock for 2018"):
        rb.Tier6(MINOR, "2018-2020")
    stray = rb.Complex([small_mle, rb.Tier6(MINOR, "2019-2020")])
    assert stray.harvest().set_index("area")["ofl"]["N"] == 30
    assert "Tier 6 catches for 'N' are not in any area that has a survey" in repr(stray)


def test_a_saved_complex_is_whole(members, tmp_path):
    catch = pd.DataFrame({"year": [2020, 2021], "catch": [900, 800], "ofl": 850})
    mortality = {"b": {"lognormal": [np.log(0.2), 0.3]}}
    whole = rb.Complex(members, mortality, name="both", harvest={"catch": catch, "abc": 2000})
    whole.save(tmp_path / "complex.nc")
    loaded = rb.load(tmp_path / "complex.nc")
    for table in ("harvest", "biomass", "specifications", "exploitation", "cautions", "review"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(whole, table)())
    assert repr(loaded) == repr(whole)
    assert loaded.review().columns[0] == "member"
    assert rb.compare([whole, loaded], "bridge")["step"].tolist() == ["", "the same"]
    for what in ("summary", "parameters", "biomass", "apportionment", "harvest"):
        assert set(rb.compare({"x": loaded, "y": members["a"]}, what)["fit"]) == {"x", "y"}


def test_the_chapter_of_a_complex(tmp_path):
    command = ["fit", str(REEF / "complex.toml"), "--method=mle", "--no-report"]
    assert main([*command, "--end-year=2023", "--out", str(tmp_path / "old")]) == 0
    last_time = ["--previous", str(tmp_path / "old" / "fit.nc")]
    assert main([*command, *last_time, "--word", "--out", str(tmp_path)]) == 0
    tables, whole = tables_by_caption(tmp_path / "report.docx"), rb.load(tmp_path / "fit.nc")
    advice = whole.harvest(whole_tonnes=True)
    ofl, *abcs = (f"{each:,.0f}" for each in (advice["ofl"].iloc[-1], *advice["max_abc"]))
    rows = {row[0]: row[1:] for row in tables["Harvest specifications."]}
    assert rows["Tier"] == ["4, 5, 6"] * 4
    assert (rows["OFL (t)"][2:], rows["Overfishing"]) == ([ofl] * 2, ["No", "n/a"] * 2)
    assert [row[2] for row in tables["The recommended ABC by area."][1:]] == abcs
    assert [row[4] for row in starting(tables, "Advice, with")[1:]] == [""] * 4 + [ofl]
    by_member = starting(tables, "Each member's part")
    assert [row[0] for row in by_member[1:]] == [*whole.members, "total"]
    set_then = pd.read_csv(REEF / "catch.csv").query("year == 2024 and area == 'Total'").iloc[0]
    expected = [f"{set_then[name]:,.0f}" for name in ("OFL", "ABC", "TAC", "catch")]
    assert starting(tables, "Summary for the Plan Team (t)")[1][2:] == expected
    assert [row[1] for row in starting(tables, "From last time's")[1:]] == ["", "new data"]
    created = docx.Document(tmp_path / "report.docx").core_properties.created
    assert abs(datetime.datetime.now(datetime.UTC) - created.replace(tzinfo=datetime.UTC)).days < 1
    settings = zipfile.ZipFile(tmp_path / "report.docx").read("word/settings.xml").decode()
    assert 'w:val="15"' in settings.partition('w:name="compatibilityMode"')[2][:90]


@pytest.mark.slow
def test_the_bridge_names_joined_strata_and_a_step_that_it_skipped(thornyhead, tmp_path):
    regions = ("WGOA", "CGOA", "EGOA")
    names = {f"{a} ({d} m)": f"{a} (0-700 m)" for a in regions for d in ("0-500", "501-700")}
    areas = {a: [f"{a} (0-700 m)", f"{a} (701-1000 m)"] for a in regions}
    changes = {"process_error": {"by": "shared"}, "harvest": {"natural_mortality": 0.04}}
    joined = quietly(thornyhead.replace, biomass={"rename": names}, areas=areas, **changes)
    with pytest.warns(rb.InputWarning) as caught:
        joined.fit("mle").report(tmp_path / "a.docx", previous=thornyhead.fit("mle"), review=False)
    assert any("that step is left out" in str(each.message) for each in caught)
    text = " ".join(each.text for each in docx.Document(tmp_path / "a.docx").paragraphs)
    for phrase in (
        "Last time's model could not be fitted to the new data",
        "drops the biomass survey's data of 1990, 1993, 1996, 2001",
        "adds the biomass survey's strata CGOA (0-700 m), EGOA (0-700 m), WGOA (0-700 m)",
        "adds the parameters process error;",
        "changes natural mortality from 0.03 to 0.04",
    ):
        assert phrase in text


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"biomass": {"scale": 1.1}}, "revises 48 of the biomass survey's estimates"),
        ({"biomass": {"exclude": {"stratum": "East", "year": 2000}}}, "estimates for East in 2000"),
        ({"index": {"longline": None}}, "drops the index longline"),
        ({"index": {"longline": {"weight": 0.5}}}, "weight of the longline index from 1 to 0.5"),
        ({"process_error": {"fixed": 0.1}}, "value of the process error from none to 0.1"),
        ({"biomass": {"likelihood": "student_t"}}, "from lognormal to student-t"),
        ({"harvest": {"buffer": 0.3}}, "the buffer from 0.25 to 0.3"),
    ],
)
def test_every_change_has_its_words(small, small_mle, change, said):
    after = small.replace(**change).fit("mle")
    assert said in str(what_changed(assessment_of(small_mle), assessment_of(after)))
