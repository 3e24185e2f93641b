"""Each file of tests/awkward, with its right reading. The files are invented."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hints import hinted
from stocks import quietly

import rema_bayes as rb

FILES = Path(__file__).parents[1] / "awkward"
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


def last_biomass(model):
    return last_total(model)["estimate"]


def test_vast_s_years_with_no_survey():
    model = model_of("vast_gap_years.csv")
    assert model.data().dropna()["year"].tolist() == list(range(2011, 2024, 2))
    fit = model.fit("map")
    assert fit.cautions().empty
    assert fit.biomass()["estimate"].iloc[-1] == pytest.approx(9800, rel=0.02)
    assert "2012, 2014, 2016, 2018, 2020, 2022 are left out" in repr(fit)


def test_counts_are_never_tonnes():
    ignored, message = doubts(lambda: model_of("vast_counts.csv").replace(unit="t"))
    assert "set `scale`" in message
    for model in (model_of("vast_counts.csv"), ignored):
        printed = repr(fit := model.fit("map"))
        assert ("biomass (thousand fish)" in printed, "(t)" in printed) == (True, False)
        with pytest.warns(rb.FitWarning, match="OFL and ABC are also in .*, and are not tonnes"):
            assert fit.harvest()["biomass"].iloc[-1] == pytest.approx(51_000, rel=0.03)
    weighed = rb.Model({"data": FILES / "vast_counts.csv", "scale": 0.4}, unit="t").fit("map")
    assert weighed.cautions().empty
    assert weighed.harvest(0.1)["ofl"].iloc[-1] == pytest.approx(0.1 * 0.4 * 51_000, rel=0.03)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("unit_column_u.csv", [40e6, 52e6, 31e6, 61e6, 45e6, 38e6]),
        ("units_under_header.csv", [4e6, 5.2e6, 3.1e6, 6.1e6]),
        ("units_in_kg.rds", [5e6, 5.2e6, 4.1e6, 4.8e6, 1e6, 1.2e6, np.nan, 9e5]),
    ],
)
def test_kilograms_wherever_they_are_said(name, values):
    for model in (model_of(name), model_of(name, columns={"value": "biomass"})):
        np.testing.assert_allclose(model.data()["value"], values)
        assert "The unit is kg, from the table." in repr(model)
    assert "The unit is t," in repr(model_of(name, scale=0.001))


def test_a_total_at_the_foot():
    model, message = doubts(lambda: model_of("total_at_foot.csv"))
    assert "row 6: the table has totals" in message
    assert model.data()["value"].tolist() == [5200, 4800, 1200, 900]


def test_a_size_class_that_overlaps_the_others():
    model, message = doubts(lambda: model_of("nested_sizes.csv"))
    assert "'GE70', which the total does not need" in message
    assert set(model.data()["stratum"]) == {"LT90", "GE90"}
    assert last_biomass(model) == pytest.approx(4200, rel=0.05)


def test_two_surveys_side_by_side():
    _, message = doubts(lambda: model_of("two_surveys_wide.csv"))
    assert "look like surveys of one stock" in message
    first = model_of("two_surveys_wide.csv", **hinted(message, "exclude"))
    assert last_biomass(first) == pytest.approx(6300, rel=0.08)
    assert first.data()["value"].tolist() == [5200, 6900, 4100, 5600, 7400, 6100]


def test_a_column_called_survey_holds_the_estimates():
    model, message = doubts(lambda: model_of("survey_is_the_estimate.csv"))
    assert "'cpue' is about" in message
    for each in (model, model_of("survey_is_the_estimate.csv", **hinted(message, "columns"))):
        assert each.data()["value"].tolist() == [5200, 6900, 4100, 5600, 7400, 6100]
        assert each.data()["cv"].tolist() == [0.12, 0.11, 0.13, 0.12, 0.10, 0.12]


def test_a_variance_that_is_an_se():
    _, message = doubts(lambda: model_of("var_holds_se.csv"))
    assert "log_sd" not in message
    mended = model_of("var_holds_se.csv", **hinted(message, "columns"))
    np.testing.assert_allclose(mended.data()["cv"], 0.15)


def test_symmetric_bounds():
    model = model_of("symmetric_bounds.csv")
    np.testing.assert_allclose(model.data()["cv"], [0.2, 0.35, 0.45, 0.5, 0.3, 0.48], atol=1e-3)
    assert "assumed to be symmetric 95% bounds" in repr(model)


@pytest.mark.parametrize(
    ("name", "values", "log_sd", "words"),
    [
        (
            "ss_report_index.csv",
            [1000, 1200, 900],
            0.2,
            "row 4: the year, fleet or `Use` is negative",
        ),
        ("ss_super_period.csv", [1000, 900], 0.2, "one observation of 2002 to 2004"),
        ("ss_with_comments.txt", [8400, 6100, 7300], 0.3, ""),
    ],
)
def test_stock_synthesis_s_tables(name, values, log_sd, words):
    model, message = doubts(lambda: model_of(name)) if words else (model_of(name), "")
    assert words in message
    assert model.data()["value"].tolist() == values
    np.testing.assert_allclose(np.log1p(model.data()["cv"] ** 2), log_sd**2)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "rows"), [("integer64.rds", 8), ("time_series_column.rds", 4), ("list_column.rds", 8)]
)
def test_r_s_classes_of_column(name, rows):
    table = rb.read_survey(FILES / name)
    assert (len(table), table["value"].tolist()[:4]) == (rows, [5000, 5200, 4100, 4800])


def test_r_s_columns_that_cannot_be_read():
    with pytest.raises(rb.InputError, match="'biomass', 'biomass' could each be the value"):
        rb.read_survey(FILES / "repeated_headings.rds")
    for heading, kind in (("when", "Date"), ("draws", "list"), ("both", "matrix")):
        with pytest.raises(
            rb.InputError, match=f"column '{heading}': in R this column is a {kind}"
        ):
            rb.read_survey(FILES / "odd_classes.rds", columns={"value": heading})
    model = model_of("odd_classes.rds")
    assert model.data()["value"].tolist() == [5000, 5200, 4100]
    assert "The unit is kt" in repr(model)  # from its label


def hauls_of(name, grid="grid.csv", **options):
    data = name if isinstance(name, pd.DataFrame) else FILES / name
    independent = {"temporal": "independent", "spatiotemporal": "independent"}
    return rb.spatial.Model({"data": data, **options}, FILES / grid, knots=8, **independent)


def design_based(model):
    return model._stock.design_based("total")["design_based"].tolist()


def test_densities_under_other_names_and_units():
    with pytest.raises(rb.InputError, match="looks like a density") as error:
        hauls_of("hauls_density_other_name.csv")
    model = hauls_of("hauls_density_other_name.csv", **hinted(error.value, "columns"))
    index = quietly(model.fit, "mle").biomass()["estimate"]
    assert index.tolist() == pytest.approx([836, 1353], rel=0.01)
    for named in (None, {"density": "density_kgpm2"}):
        with pytest.raises(
            rb.InputError, match="kg/m². Multiply its values by 1,000,000 to get kg/km²"
        ):
            hauls_of("hauls_kg_per_m2.csv", columns=named)
    unnamed = pd.read_csv(FILES / "hauls_kg_per_m2.csv").rename(
        columns={"density_kgpm2": "density"}
    )
    model = hauls_of(unnamed)
    assert "assumed to be kg/km²" in repr(model)
    assert "and not in kg/m²" in repr(quietly(model.fit, "map"))


def test_empty_hauls_that_name_no_species():
    for where in (None, {"species_code": 555}):
        model = hauls_of("hauls_code_blank_on_zeros.csv", where=where)
        assert "Read 36 hauls" in repr(model)
        assert design_based(model) == pytest.approx([913.4, 1294])


def test_longitudes_past_the_date_line():
    model = hauls_of("hauls_west_of_180.csv", "grid_dateline.csv")
    assert design_based(model) == pytest.approx([913.4, 1294])
    table = pd.read_csv(FILES / "hauls_west_of_180.csv")
    usual = hauls_of(table.assign(lon=table["lon"] % 360), "grid_dateline.csv")
    np.testing.assert_allclose(*(m.fit("map").biomass()["estimate"] for m in (model, usual)), 1e-4)


@pytest.mark.parametrize("named", [None, {"catch": "catch_count", "area_swept": "hook_count"}])
def test_counts_on_hooks(named):
    with pytest.raises(rb.InputError, match="Counts, and effort in hooks.* are not supported"):
        hauls_of("hauls_hooks.csv", columns=named)


def test_a_stratum_without_hauls_still_leaves_a_check_on_the_index():
    fit = quietly(hauls_of("hauls_crowded.csv", "grid_one_empty_stratum.csv").fit, "map")
    total = quietly(rb.spatial.index, fit, "total")
    assert total["design_based"].tolist() == pytest.approx([5245, 4839], abs=1)
    assert "no hauls for 'Corner in 2020'" in repr(fit)
