"""Files as assessment authors saved them."""

import numpy as np
import pandas as pd
import pytest
from shared import FOLDER, needs_shared
from stocks import quietly

import rema_bayes as rb

pytestmark = needs_shared
FILES = FOLDER / "files"


@pytest.mark.parametrize(
    ("name", "options", "strata", "value", "spread"),
    [
        ("survey_database_export", {}, "REGULATORY_AREA_NAME", "AREA_BIOMASS", "BIOMASS_VAR"),
        ("turbot_trawl", {}, "survey", "biomass", "cv"),
        ("king_crab_variance", {}, None, "biomass", "cv_biomass"),
        ("turbot_longline", {"columns": {"value": "rpw"}}, "strata", "rpw", "rpw_cv"),
    ],
)
def test_tables(name, options, strata, value, spread):
    raw = pd.read_csv(FILES / f"{name}.csv").rename(columns={"YEAR": "year", "survey_year": "year"})
    raw = raw.sort_values([strata, "year"] if strata else "year")
    table = rb.read_survey(FILES / f"{name}.csv", **options).sort_values(["stratum", "year"])
    cv = np.sqrt(raw[spread]) / raw[value] if "VAR" in spread else raw[spread]
    assert table["stratum"].tolist() == (raw[strata].tolist() if strata else ["all"] * len(raw))
    np.testing.assert_allclose(table[["year", "value"]], raw[["year", value]])
    np.testing.assert_allclose(table["cv"], cv.where(raw[value] > 0))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("turbot_longline", "'rpn', 'rpw' could each be the value"),
        ("skates_three_species", "because column 'species_group'"),
        ("other_rockfish_by_species", "because column 'common_name'"),
        ("shortraker_report_table", "'WGOA' is the heading of 2 strata"),
    ],
)
def test_ambiguous_tables(name, message):
    with pytest.raises(rb.InputError, match=message):
        quietly(rb.read_survey, FILES / f"{name}.csv")


def test_the_options_that_settle_them():
    with pytest.warns(rb.InputWarning, match="'GOA' have no CVs"):
        wide = rb.read_survey(FILES / "shortraker_report_table.csv", strata=["W", "C", "E"])
    first = wide.query("year == 1990").set_index("stratum")
    assert first.loc[["W", "C", "E"], "value"].tolist() == [284, 4756, 7642]
    assert first.loc[["W", "C", "E"], "cv"].tolist() == [0.6, 0.48, 0.25]
    assert 2001 in wide["year"].tolist()
    file = FILES / "other_rockfish_by_species.csv"
    sums = pd.read_csv(file).groupby(["area", "year"])[["biomass", "var"]].sum()
    table = quietly(rb.read_survey, file, sum_over="common_name").set_index(["stratum", "year"])
    np.testing.assert_allclose(table["value"][sums.index], sums["biomass"])
    np.testing.assert_allclose(table["cv"][sums.index], np.sqrt(sums["var"]) / sums["biomass"])


@pytest.mark.parametrize(
    ("name", "settings"),
    [("aisr", {}), ("bsaisst", {"process_error": {"by": "shared"}})],
)
def test_reports_refit_to_admb_s_own_biomass(name, settings):
    read = quietly(rb.read_admb, FILES / f"{name}_rwout.rep", **settings)
    table = rb.compare([read, read.model.fit("mle")], "biomass", interval="marlow")
    admb, ours = (part[["estimate", "lower", "upper"]] for _, part in table.groupby("method"))
    np.testing.assert_allclose(ours["estimate"], admb["estimate"], rtol=1e-3)
    np.testing.assert_allclose(ours, admb, rtol=5e-3)


@pytest.mark.parametrize(
    ("report", "data"),
    [("sharpchin_rwout.rep", "sharpchin_re.dat"), ("goasst_rwout.rep", "goasst_RE.DAT")],
)
def test_a_report_and_an_input_file_of_one_stock_agree(report, data):
    first, second = (quietly(rb.read_admb, FILES / name).model.data() for name in (report, data))
    both = first.merge(second, on=["survey", "stratum", "year"]).query("value_x > 0")
    assert len(both) > 30
    np.testing.assert_allclose(both[["value_x", "cv_x"]], both[["value_y", "cv_y"]], rtol=1e-3)


def test_the_other_admb_files():
    table = quietly(rb.read_admb, FILES / "AI_SST.dat").model.data().set_index("year")
    assert table["cv"][1980] == pytest.approx(0.182, abs=5e-4)
    shortraker, report = (
        quietly(rb.read_admb, FILES / name).model.data()
        for name in ("AI_Shortraker.dat", "goasr_rwout.rep")
    )
    assert shortraker["cv"].dropna().between(0.05, 1.1).all()
    assert report.groupby("survey")["stratum"].nunique().to_dict() == {"biomass": 3, "longline": 3}
    with pytest.raises(rb.InputError, match="several stocks, choose one with `stock`"):
        rb.read_admb(FILES / "several_stocks.dat")
