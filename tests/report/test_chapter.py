"""The Word report, the survey's table, and the command that makes a chapter."""

import re
import shutil
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.stats import norm
from shared import FOLDER, needs_shared
from stocks import quietly, two_survey_model, two_surveys

import rema_bayes as rb
from rema_bayes._cli import main
from rema_bayes._report.advice import p_star_blocks

NAMES = ["<b>", "R&D", "=1+1"]


def tables_of(file):
    return [
        [[cell.text for cell in row.cells] for row in each.rows]
        for each in docx.Document(file).tables
    ]


def test_word_has_what_the_page_has(tmp_path):
    model = two_survey_model(strata=NAMES).replace(name="<i>&", areas=NAMES)
    fit, before = model.fit("mle"), model.as_of(2018).replace(biomass={"extra_cv": True}).fit("map")
    for name in ("report.docx", "report.html"):
        fit.report(tmp_path / name, previous=before)
    document, page = (
        docx.Document(tmp_path / "report.docx"),
        (tmp_path / "report.html").read_text("utf-8"),
    )

    def styled(name):
        return [each.text for each in document.paragraphs if each.style.name == name]

    assert styled("Title") == ["<i>&"]
    assert styled("Heading 1") == [
        "Advice",
        "What was read",
        "Figures",
        "Tables",
        "Model",
        "Appendix: review",
    ]
    for kind, count in (("Table", len(document.tables)), ("Figure", len(document.inline_shapes))):
        numbers = [each.split(".")[0] for each in styled("Caption") if each.startswith(kind)]
        assert numbers == [f"{kind} {at + 1}" for at in range(count)]
        assert page.count(f"<figcaption>{kind} ") == count
    assert max(shape.width.inches for shape in document.inline_shapes) <= 6.5
    specifications, by_area, advice, _, bridge, *_, review = tables_of(tmp_path / "report.docx")
    assert [row[-1] for row in review[1:]] == fit.review()["finding"].tolist()
    assert specifications[-1][-1] == f"{fit.harvest()['max_abc'].iloc[-1]:,.0f}"
    assert [row[2] for row in by_area[1:]] == [
        f"{each:,.0f}" for each in fit.harvest(whole_tonnes=True)["max_abc"]
    ]
    assert "The step to “this time” drops the parameters extra CV of biomass; " in " ".join(
        styled("Normal")
    )
    assert [row[0] for row in advice[1:]] == [*NAMES, "total"]
    assert [row[1] for row in bridge[1:]] == ["", "new data", "new model and new method"]
    assert "Passed. The data determine every parameter." in styled("Normal")


@pytest.mark.parametrize(
    ("crossing", "said"), [(0.05, "0.1"), (0.25, "0.3"), (0.42, "0.45"), (0.48, None)]
)
def test_the_p_star_table_says_which_catches_are_above_max_abc(small, small_mle, crossing, said):
    last = small_mle.biomass().iloc[-1]
    log_sd = np.log(last["upper"] / last["estimate"]) / norm.ppf(0.975)
    fit = small.replace(harvest={"buffer": -np.expm1(norm.ppf(crossing) * log_sd)}).fit("mle")
    (table,) = quietly(p_star_blocks, fit._assessment)  # of a buffer under 0.25
    max_abc = quietly(fit.harvest)["max_abc"].iloc[-1]
    expected = [(said, f"{max_abc:,.0f}")] if said else []
    assert re.findall(r"P\* of (\S+) on they are above max ABC, (\S+) t", table.caption) == expected


def test_a_model_s_data_table(tmp_path):
    trawl = two_surveys(strata=NAMES)[0].drop(index=1)
    table = rb.write_survey(rb.Model(trawl, areas=NAMES), file := tmp_path / "data.xlsx")
    assert list(table) == ["year", *(f"{name} (CV)" for name in (*NAMES, "Total"))]
    first = trawl.query("year == 1990")
    total, se = first["value"].sum(), np.linalg.norm(first["value"] * first["cv"])
    assert table["Total (CV)"].tolist()[:2] == [f"{total:,.0f} ({se / total:.2f})", ""]
    assert table.iloc[2:, 1:].stack().str.fullmatch(r"[\d,]+ \(\d\.\d\d\)").all()
    assert openpyxl.load_workbook(file).active["D1"].data_type == "s"
    again = quietly(rb.read_survey, file).merge(trawl, on=["stratum", "year"], how="outer")
    np.testing.assert_allclose(again["value_x"], again["value_y"], atol=0.5)


def test_the_table_by_area(thornyhead):
    last = thornyhead.data().query("survey == 'biomass' and year == 1999")
    west = last[last["stratum"].str.startswith("WGOA")]["value"].sum()
    table = rb.write_survey(thornyhead, by="area").set_index("year")
    assert table["WGOA (CV)"][1999].startswith(f"{west:,.0f} (")


@needs_shared
@pytest.mark.filterwarnings("ignore::rema_bayes.InputWarning")
@pytest.mark.slow
def test_one_command_makes_the_shortraker_chapter(tmp_path):
    old, new = (
        FOLDER / "reference" / f"goa_shortraker_{n}" / "model.toml"
        for n in ("weight_0.5", "2023_extra_cv")
    )
    rb.Model.from_toml(old).fit("mle").save(tmp_path / "last.nc")
    flags = ["--method=mle", "--natural-mortality=0.03", "--word", "--out", str(tmp_path)]
    assert main(["fit", str(new), "--previous", str(tmp_path / "last.nc"), *flags]) == 0
    specifications, _, _, _, bridge, *_ = tables_of(tmp_path / "report.docx")
    assert specifications[-1] == ["ABC (t)", "702", "702", "647", "647"]
    assert [row[4] for row in bridge[1:]] == ["702", "646", "647"]


def test_another_model_s_results_are_never_replaced_unasked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed, folder in enumerate(map(Path, ("new", "old"))):
        folder.mkdir()
        two_surveys(seed)[0].to_csv(folder / "trawl.csv")
        (folder / "model.toml").write_text('[biomass]\ndata = "trawl.csv"\n')

    def fit(folder, *flags):
        status = main(["fit", f"{folder}/model.toml", "--method=map", "--no-report", *flags])
        return status, pd.read_csv("model_results/biomass.csv")["estimate"][0]

    first = fit("new")[1]
    assert (fit("old"), fit("new")) == ((2, first), (0, first))
    assert "--overwrite" in capsys.readouterr().err
    shutil.copy("old/trawl.csv", "new")
    assert fit("new") == fit("old") != (0, first)
    assert pd.read_csv("model_results/earlier_1/biomass.csv")["estimate"][0] == first
    assert fit("new", "--robust", "--overwrite")[0] == 0
    assert len(list(Path("model_results").glob("earlier*"))) == 1


def test_last_time_s_fit_is_never_replaced_by_this_time_s(small_mle, tmp_path):
    two_surveys()[0].to_csv(tmp_path / "trawl.csv")
    small_mle.save(last := tmp_path / "fit.nc")
    before, flags = (
        last.read_bytes(),
        ["--overwrite", "--out", str(tmp_path), "--previous", str(last)],
    )
    assert main(["fit", str(tmp_path / "trawl.csv"), *flags]) == 2
    assert last.read_bytes() == before


def test_a_home_folder_is_guarded_too(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    two_surveys()[0].to_csv(users_file := tmp_path / "biomass.csv")
    before = users_file.read_bytes()
    assert main(["fit", str(users_file), "--method=map", "--out=~"]) == 2
    assert users_file.read_bytes() == before
