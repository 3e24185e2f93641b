"""Each file of tests/awkward, with its right reading. The files are invented."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hints import hinted
from stocks import quietly

import rema_bayes as rb

FILES = Path(__file__).parent / "awkward"
HARVEST = {"natural_mortality": 0.1}


def model_of(name, **options):
    return rb.Model({"data": FILES / name, **options}, harvest=HARVEST)


def last_total(model):
    return quietly(model.fit, "mle").biomass().iloc[-1]


def doubts(make):
    """The model, and its warnings, each of which must reach its fit's cautions."""
    with pytest.warns(rb.InputWarning) as caught:
        model = make()
    messages = [str(warning.message) for warning in caught]
    assert set(messages) <= set(quietly(model.fit, "map").cautions()["message"])
    return model, " ".join(messages)


@pytest.mark.parametrize("name", ["log_se_with_bounds.csv", "stock_synthesis_index.csv"])
def test_the_sd_of_the_log(name):
    model, raw = model_of(name), pd.read_csv(FILES / "log_se_with_bounds.csv")
    np.testing.assert_allclose(model.data()["value"], raw["est"])
    np.testing.assert_allclose(np.log1p(model.data()["cv"] ** 2), raw["se"] ** 2)
    total = last_total(model)[["estimate", "lower", "upper"]].tolist()
    assert total == pytest.approx([31, 18, 53], abs=1.5)  # and not 41, from 40 to 42


def test_vast_s_kilograms_and_placeholder():
    model, message = doubts(lambda: model_of("vast_index.csv"))
    assert "0.002 for Bank in 2020" in message
    for mended in (
        model_of("vast_index.csv", **hinted(message, "exclude")),
        model.replace(biomass=hinted(message, "exclude")),
    ):
        assert mended.data()["value"].tolist() == [4e5, 7e5, 3e5, 6e5]
        np.testing.assert_allclose(np.log1p(mended.data()["cv"] ** 2), 0.15**2)
        assert "(kg)" in repr(mended.fit("mle"))


def test_kilograms():
    fit, tonnes = (model_of("kilograms.csv", scale=scale).fit("mle") for scale in (None, 0.001))
    assert fit.biomass()["estimate"].iloc[-1] == pytest.approx(580_395, abs=1)
    assert tonnes.biomass()["estimate"].iloc[-1] == pytest.approx(580.395, abs=1e-3)
    assert ("(kg)" in repr(fit), "(t)" in repr(fit), "(t)" in repr(tonnes)) == (True, False, True)
    with pytest.raises(rb.InputError, match="different units: 'kg', 't'.*`scale`"):
        rb.Complex({"one": fit, "other": tonnes})


def test_tidyr_s_columns_are_paired_by_name():
    model, message = doubts(lambda: model_of("pivoted_wider.csv", cv_unit="percent"))
    table = model.data().set_index(["stratum", "year"])
    assert "'total' is the total" in message
    assert len(table) == 9
    assert table.loc[("inner_bay", 2011), ["value", "cv"]].tolist() == [310, 0.34]
    assert table.loc[("Outer Shelf", 2011), ["value", "cv"]].tolist() == [820, 0.22]


def test_a_total_is_never_summed_with_its_parts():
    with pytest.raises(rb.InputError, match="rows 4, 7, 10, 13.*'Whole bay' is the total") as error:
        model_of("total_among_regions.csv", sum_over="region")
    model = model_of("total_among_regions.csv", sum_over="region", **hinted(error.value, "exclude"))
    assert model.data()["value"].tolist() == [400, 700, 300, 600]
    assert last_total(model)["estimate"] == pytest.approx(575, abs=1)


def test_two_partitions():
    model, message = doubts(lambda: model_of("two_partitions.csv"))
    assert "sums of others" in message
    mended = model.replace(biomass=hinted(message, "exclude"))
    assert set(mended.data()["stratum"]) == {"North", "Middle", "South"}
    assert last_total(mended)["estimate"] == pytest.approx(854, rel=0.01)


def test_two_seasons():
    _, message = doubts(lambda: model_of("two_seasons.csv"))
    assert "looks like a relative index" in message
    assert "'Autumn trawl', 'Spring trawl' look like surveys of one stock" in message
    index = json.JSONDecoder().raw_decode(message, message.index('{"where"'))[0]
    file = {"data": FILES / "two_seasons.csv", "columns": {"value": "INDEX"}}
    model = rb.Model(file | hinted(message, "exclude"), index={"spring": file | index})
    last = model.data().query("year == 2021")
    assert last[["survey", "value"]].to_numpy().tolist() == [["biomass", 6], ["spring", 8]]
    assert last_total(model)["estimate"] == pytest.approx(6.4, rel=0.05)


def test_restratified():
    _, message = doubts(lambda: model_of("restratified.csv"))
    assert "a stratum starts as another ends" in message
    model = model_of("restratified.csv", **hinted(message, "rename"))
    assert model.data()["value"].tolist() == [1000, 1150, 1000, 1100, 1000, 1000]
    assert model.data()["cv"][0] == pytest.approx(np.hypot(90, 60) / 1000)
    assert last_total(model)["estimate"] == pytest.approx(1000, rel=0.05)


def test_admb_s_guess():
    file = FILES / "small_stock_se.dat"
    model, message = doubts(lambda: rb.read_admb(file).model)
    assert "taken as CVs" in message
    assert model.data()["cv"][0] == 3
    assert hinted(message, "spread") == {"spread": "se"}
    for settled in (
        rb.read_admb(file, spread="SE").model,
        rb.read_admb(file, biomass={"spread": "se"}).model,
        model_of(file.name, spread="se"),
    ):
        np.testing.assert_allclose(settled.data()["cv"], [0.5, 0.4, 0.5, 0.5, 0.3, 0.5])


def test_the_column_that_tells_rows_apart_is_blamed():
    with pytest.raises(rb.InputError, match="because column 'Depth Zone'") as error:
        model_of("repeats_by_depth.csv")
    assert "Catch Count" not in str(error.value)
    table = rb.read_survey(FILES / "repeats_by_depth.csv", **hinted(error.value, "sum_over"))
    np.testing.assert_allclose(table[["value", "cv"]], [[810, np.sqrt(14025) / 810]])


@pytest.mark.quick
def test_workbooks():
    table = rb.read_survey(FILES / "from_openxlsx.xlsx")
    assert (len(table), *table.iloc[-1][["year", "value"]]) == (8, 2015, 2100)
    assert rb.read_survey(FILES / "pivot_cache.xlsx")["value"].tolist() == [400, 700, 300]
    for unit in (None, "percent"):
        assert rb.read_survey(FILES / "literal_percent.xlsx", cv_unit=unit)["cv"][0] == 0.1
    with pytest.raises(rb.InputError, match="the formula in B9 has no stored result"):
        rb.read_survey(FILES / "uncalculated_formulas.xlsx")


@pytest.mark.quick
@pytest.mark.parametrize("name", ["data_frame.rds", "tibble.rds"])
def test_r_s_data_frames(name):
    table = rb.read_survey(FILES / name)
    assert table["stratum"].tolist() == ["West", "West", "Área", "Área"]
    expected = [[2001, 284, 0.6], [2003, 300, 0.5], [2001, 4756, 0.48], [2003, np.nan, np.nan]]
    np.testing.assert_allclose(table[["year", "value", "cv"]], expected)


def test_an_rds_file_of_something_else(tmp_path):
    (tmp_path / "cut.rds").write_bytes((FILES / "tibble.rds").read_bytes()[:60])
    for file in (FILES / "list.rds", tmp_path / "cut.rds"):
        with pytest.raises(rb.InputError, match="save one data frame with saveRDS"):
            rb.read_survey(file)


def test_cells_in_square_metres_and_hauls_in_hectares():
    hauls, grid = (pd.read_csv(FILES / name) for name in ("hauls.csv", "grid_in_m2.csv"))
    named = {"columns": {"cell_area": "Shape_Area"}}
    with pytest.raises(rb.InputError, match="far larger than their spacing.*by 1,000,000"):
        rb.spatial.Model(hauls, {"data": FILES / "grid_in_m2.csv", **named})
    grid["Shape_Area"] /= 1e4
    with pytest.raises(rb.InputError, match="in hectares, divide them by 100"):
        rb.spatial.Model(hauls, {"data": grid, **named})
    grid["Shape_Area"] /= 100
    assert "342" in repr(rb.spatial.Model(hauls, {"data": grid, **named}))  # 25 cells of 13.7 km²
    hauls["area_swept_km2"] *= 100
    with pytest.raises(rb.InputError, match="in hectares, divide them by 100"):
        rb.spatial.Model(hauls, {"data": grid, **named})
