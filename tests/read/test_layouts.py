"""The tables of other programs, and what their measures of spread mean."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hints import hinted
from stocks import quietly

import rema_bayes as rb

pytestmark = pytest.mark.quick
YEAR = np.array([2015, 2017, 2019, 2021])
EST, SD = np.array([1200.5, 1900.5, 1000.5, 2100.5]), np.array([0.3, 0.35, 0.28, 0.4])
CV = np.sqrt(np.expm1(SD**2))
BOUNDS = {"lwr": EST * np.exp(-1.96 * SD), "upr": EST * np.exp(1.96 * SD)}
SDMTMB = {"year": YEAR, "est": EST, **BOUNDS, "log_est": np.log(EST), "se": SD}
LAYOUTS = {
    "sdmTMB": SDMTMB,
    "newer sdmTMB": SDMTMB | {"se_natural": 0.9 * SD * EST, "type": "index"},
    "sdmTMB without bounds": {"year": YEAR, "est": EST, "log_est": np.log(EST), "se": SD},
    "bounds alone as proof": {"year": YEAR, "est": EST, **BOUNDS, "se": SD},
    "an index's name beside est": {"index": "Côte", **SDMTMB},
    "VAST": {
        "Category": "Category_1", "Time": YEAR, "Stratum": "Côte", "Units": "[t]", "Estimate": EST,
        "Std. Error for Estimate": SD * EST, "Std. Error for ln(Estimate)": SD,
    },
    "VAST through read.csv": {
        "Time": YEAR, "Estimate": EST, "Std..Error.for.Estimate": SD * EST,
        "Std..Error.for.ln.Estimate.": SD,
    },
    "VAST for SS3": {
        "Year": YEAR, "Unit": 1, "Fleet": "All_areas", "Estimate_metric_tons": EST, "SD_log": SD,
        "SD_mt": SD * EST,
    },
    "SS3": {"year": YEAR, "seas": 7, "index": 3, "obs": EST, "se_log": SD},
    "SS3 with est": {"year": YEAR, "month": 7, "fleet": 3, "est": EST, "se_log": SD},
    "SS3's own file": {"#_yr": YEAR, "month": 7, "fleet": 3, "obs": EST, "stderr": SD},
    "a log in brackets": {"year": YEAR, "biomass": EST, "SE (log)": SD},
    "a percent that an SE proves": {"year": YEAR, "biomass": EST, "cv": 100 * CV, "se": CV * EST},
    "normal bounds": {
        "year": YEAR, "est": EST, "se": CV * EST, "lower": EST * (1 - 1.96 * CV),
        "upper": EST * (1 + 1.96 * CV),
    },
    "bounds on depth": {"year": YEAR, "biomass": EST, "cv": CV, "lower": 10, "upper": 200},
    "pivoted": {"year": YEAR, "cv_Côte": CV, "biomass_Côte": EST},
    "pivoted, name first": {"year": YEAR, "Côte.Nord_biomass": EST, "côte nord_se": CV * EST},
    "pivoted, a stratum called SE": {"year": YEAR, "biomass_SE": EST, "cv_SE": CV},
    "pivoted, SE Outside": {"year": YEAR, "biomass_SE Outside": EST, "cv_SE Outside": CV},
    "a stratum's name alone": {"year": YEAR, "Côte": EST, "Côte_cv": CV},
    "an SE in percent": {"year": YEAR, "Biomass (t)": EST, "SE (%)": 100 * CV},
    "nwfscSurvey": {"Year": YEAR, "Season": "Summer", "Value": EST, "seLogB": SD},
    "pivoted sdmTMB": {"year": YEAR, **{f"{key}_Côte": SDMTMB[key] for key in list(SDMTMB)[1:]}},
}  # fmt: skip
SAVINGS = {
    "plain": lambda table: table.to_csv(index=False).encode(),
    "decimal commas": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode(),
    "capitals": lambda table: table.rename(columns=str.upper).to_csv(index=False).encode(),
    "title and gaps": lambda table: (
        b"Index by year\n\n" + table.to_csv().encode().replace(b"\n", b"\n\n")
    ),
    "UTF-16": lambda table: table.to_csv(index=False, sep="\t").encode("utf-16"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_unaided_however_it_was_saved(layout, saving, tmp_path):
    (tmp_path / "index.csv").write_bytes(SAVINGS[saving](pd.DataFrame(LAYOUTS[layout])))
    table = rb.read_survey(tmp_path / "index.csv")
    np.testing.assert_allclose(table[["year", "value", "cv"]].T, [YEAR, EST, CV])


@pytest.mark.parametrize("of_log", [True, False])
def test_bounds_settle_the_scale_even_of_an_index_near_one(of_log):
    est = EST / EST.mean()
    upper = est * np.exp(1.96 * SD) if of_log else est + 1.96 * SD
    table = pd.DataFrame({"year": YEAR, "est": est, "se": SD, "lwr": est / 2, "upr": upper})
    np.testing.assert_allclose(rb.read_survey(table)["cv"], CV if of_log else SD / est)


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"year": YEAR, "index": EST / 100, "sd": SD}, None),
        ({"year": YEAR, "est": EST / 1000, "se": SD}, None),
        (SDMTMB, {"se": "se"}),
    ],
)
def test_a_log_sd_taken_as_an_se_is_never_silent(table, named):
    with pytest.warns(rb.InputWarning) as caught:
        rb.read_survey(pd.DataFrame(table), columns=named)
    mended = rb.read_survey(pd.DataFrame(table), **hinted(caught[0].message, "columns"))
    np.testing.assert_allclose(mended["cv"], CV)


def test_a_spread_that_no_reading_reconciles():
    with pytest.warns(rb.InputWarning, match="disagree with the bounds in 'lwr', 'upr'"):
        rb.read_survey(pd.DataFrame({"year": YEAR, "est": EST, **BOUNDS, "cv": 0.05}))
    with pytest.raises(rb.InputError, match="give different CVs"):
        rb.read_survey(pd.DataFrame(SDMTMB | {"se_natural": SD}))


def test_stock_synthesis_s_fleets_and_rows_turned_off():
    one = pd.DataFrame(LAYOUTS["SS3"])
    two = pd.concat([one, one.assign(index=4, year=YEAR + 1)], ignore_index=True)
    with pytest.raises(rb.InputError, match='different surveys.*`where` to {"index": ___}.*for .4'):
        rb.read_survey(two)
    np.testing.assert_allclose(rb.read_survey(two, where={"index": 4})["value"], EST)
    with pytest.raises(rb.InputError, match="holds the fleet's number"):
        rb.read_survey(one, columns={"value": "index"})
    one.loc[4], one.loc[0, "year"], one.loc[1, "index"] = [-9999, 1, 1, 1, 1], -2015, -3
    with pytest.warns(rb.InputWarning, match="rows 0, 1: the year, fleet .* is negative"):
        assert rb.read_survey(one)["year"].tolist() == [2019, 2021]


def test_rows_below_stock_synthesis_s_end_mark_are_not_read_in_silence(tmp_path):
    rows, end = ["2001,7,1,100,0.2", "2003,7,1,120,0.2", "2005,7,1,900,0.2"], "-9999,1,0,1,1"

    def years(*lines, separator=",", **options):
        text = "\n".join(["year,month,fleet,obs,se_log", *lines])
        (tmp_path / "index.csv").write_text(text.replace(",", separator))
        return rb.read_survey(tmp_path / "index.csv", **options)["year"].tolist()

    with pytest.warns(rb.InputWarning, match="row 5: a row above has the year -9999"):
        assert years(*rows[:2], end, rows[2]) == [2001, 2003, 2005]
    assert years(*rows[:2], end) == years(*rows[:2], end, rows[2], separator=" ") == [2001, 2003]
    other_fleet = "2005,7,4,90,0.3"
    with pytest.warns(rb.InputWarning, match="row 6: a row above has the year -9999"):
        years(*rows[:2], other_fleet, end, rows[2], where={"fleet": 1})
    assert years(*rows, end, other_fleet, where={"fleet": 1}) == [2001, 2003, 2005]
    with pytest.warns(rb.InputWarning, match="notes"):
        years(*rows, end, "# the end")
    assert years(*rows) == years(end, *rows) == [2001, 2003, 2005]


def test_rounding_is_no_disagreement():
    table = pd.DataFrame(
        {"year": [2011, 2012], "biomass": [12.3, 1.5], "cv": [0.21, 0.23], "se": [2.6, 0.3]}
    )
    assert rb.read_survey(table)["cv"].tolist() == [0.21, 0.23]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"strata": "N", "survey": ["old", "old", "new", "new"], "cv": CV}, "fitted as one series"),
        ({"abundance": 9 * EST, "cv": CV}, "follows 'abundance'"),
        (
            {"cv": CV, "biomass_W": 1, "biomass_E": 2, "cv_W": 1, "cv_E": 1},
            "only the columns for the whole survey",
        ),
    ],
)
def test_columns_that_cast_doubt_on_the_reading(columns, message):
    with pytest.warns(rb.InputWarning, match=message):
        rb.read_survey(pd.DataFrame({"year": YEAR, "biomass": EST, **columns}))


def test_a_title_gives_the_unit(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Table 3. Biomass (thousands of tonnes)\nYear,Biomass,CV\n2011,4,0.2"
    )
    assert (unit_of(tmp_path / "t.csv"), unit_of(tmp_path / "t.csv", scale=1000)) == ("kt", "t")


def test_a_pivoted_column_without_its_pair_is_refused():
    table = {"year": YEAR, "biomass_West": EST, "cv_West": CV, "biomass_East": EST, "cv_Est": CV}
    with pytest.raises(rb.InputError, match="'biomass_East' has no column of uncertainty"):
        rb.read_survey(pd.DataFrame(table))


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("biomass", "t"), ("Biomass (mt)", "t"), ("Biomass.kg", "kg"), ("Biomass..kg.", "kg"),
        ("biomass_kg", "kg"), ("Estimate [lbs]", "lb"), ("Biomass (1,000 t)", "kt"),
        ("Biomass (million lb)", "million lb"), ("biomass in kg", "kg"), ("Biomass (wet)", "t"),
        ("Biomass (t x 1000)", "kt"), ("Biomass (10^3 t)", "kt"), ("Biomass (Mt)", "Mt"),
    ],
)  # fmt: skip
def test_a_heading_gives_the_unit(heading, unit):
    assert unit_of(pd.DataFrame({"year": YEAR, heading: EST, "cv": CV})) == unit


def unit_of(data, **options):
    return quietly(rb.Model, {"data": data, **options})._stock.unit


def test_a_unit_follows_the_values(tmp_path):
    raw = pd.DataFrame({"year": YEAR, "biomass": EST, "cv": CV, "units": "kg"})
    table = rb.read_survey(raw)
    rb.write_survey(table, tmp_path / "wide.csv")
    assert unit_of(table[1:]) == unit_of(tmp_path / "wide.csv") == unit_of(raw, scale=1.2) == "kg"
    assert unit_of(table.assign(value=EST / 1000)[1:]) == unit_of(raw, scale=1e-3) == "t"
    with pytest.warns(rb.InputWarning, match="`unit` .* converts nothing.*scale = 0.001"):
        rb.Model(raw, unit="tonnes")
    with pytest.raises(rb.InputError, match="different units"):
        rb.read_survey(raw.assign(units=["kg", "kg", "t", "t"]))
    with pytest.raises(rb.InputError, match="is in t, but 'SE \\(kg\\)' is in kg"):
        rb.read_survey(pd.DataFrame({"year": YEAR, "Biomass (t)": EST, "SE (kg)": EST}))
    with pytest.warns(rb.InputWarning, match="looks like a relative index"):
        rb.Model(raw.rename(columns={"biomass": "Biomass (kg/km2)"}).drop(columns="units"))


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"], ids=["nothing", "zero"])
@pytest.mark.parametrize("cell", ["A3", "B3", "C3", "E3"])
def test_a_formula_that_was_never_calculated_matters_only_where_it_is_read(cell, stored, tmp_path):
    book, whole, file = openpyxl.Workbook(), io.BytesIO(), tmp_path / "book.xlsx"
    for row in (["area", "year", "biomass", "cv", "x"], ["W", 2001, 5, 0.2], ["W", 2003, 6, 0.2]):
        book.active.append(row)
    book.active[cell] = "=A1"
    book.save(whole)
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v></v>", stored).replace(b"<v />", stored))
    if cell == "E3":
        assert rb.read_survey(file)["value"].tolist() == [5, 6]
    else:
        with pytest.raises(rb.InputError, match=f"the formula in {cell} has no stored result"):
            rb.read_survey(file)
