"""Zeros that are given their hauls."""

import io

import numpy as np
import pandas as pd
import pytest
from exact import chances_with_hauls, median_with_hauls
from scipy import stats
from shared import needs_shared, rare_series
from stocks import haul_by_haul, next_surveys, one_stratum, quietly

import rema_bayes as rb

YEARS = np.arange(1990, 2024, 2)
FALLING = pd.Series(300 * np.exp(-0.3 * np.maximum(YEARS - 2002, 0)), YEARS)
TABLE = haul_by_haul(np.random.default_rng(0), FALLING)


def model_of(table=TABLE, **settings):
    return rb.Model({"data": table, "zeros": "hauls"}, **settings)


def last(fit):
    return fit.biomass()["estimate"].iloc[-1]


@pytest.mark.slow
def test_the_posterior_is_a_grid_filter_s():
    assert (TABLE["biomass"].tail(3) == 0).all()
    fit = model_of().fit()
    assert last(fit) == pytest.approx(median_with_hauls(TABLE), rel=0.03)
    posterior = fit.to_arviz()
    states = posterior["posterior"]["log_biomass"].sel(year=YEARS)[0, 0, :, 0].to_numpy()
    of_values = np.diag(chances_with_hauls(TABLE, states)) / TABLE["biomass"].replace(0, 1)
    np.testing.assert_allclose(posterior["log_likelihood"]["observed"][0, 0], np.log(of_values))
    assert fit.loo()["elpd"].notna().all()


@needs_shared
def test_real_forecasts_are_unbiased_and_better_than_a_tweedie_s():
    forecast, found, ok = next_surveys(rare_series(), {"zeros": "hauls"})
    assert ok.all()
    assert 0.85 < forecast.sum() / found.sum() < 1.15
    assert np.abs(np.sqrt(forecast) - np.sqrt(found)).mean() <= 0.69


def test_for_a_common_species_it_is_the_lognormal():
    table = one_stratum().assign(hauls=300, hauls_with_catch=200)
    plain, counted = rb.Model(table).fit("mle"), model_of(table).fit("mle")
    assert counted.objective == pytest.approx(plain.objective, abs=1e-6)
    np.testing.assert_allclose(
        counted.residuals()["residual"], plain.residuals()["residual"], atol=1e-3
    )


def test_more_empty_hauls_say_more():
    few = TABLE.assign(hauls=np.where(TABLE["biomass"] > 0, 200, 10))
    dropped = rb.Model({"data": TABLE, "zeros": "missing"}).fit("map")
    assert last(model_of().fit("map")) < 0.5 * last(model_of(few).fit("map")) < 0.5 * last(dropped)
    assert (
        'is too high. To include the zeros in the fit, give this survey zeros = "hauls"'
        in dropped.cautions()["message"][0]
    )
    with pytest.warns(
        rb.InputWarning, match='zeros = "hauls" there to count them.*advice is too high'
    ):
        rb.Model(TABLE)


@pytest.mark.parametrize("is_program", [False, True])
def test_refits_use_only_the_hauls_that_they_keep(is_program):
    table = TABLE.copy()
    table.loc[table["year"] == 2022, ["biomass", "cv", "hauls_with_catch"]] = 40.0, 0.3, 150
    model = model_of(table)
    model = model.replace(program=model.program) if is_program else model
    peel = model.retrospective(1, "map").query("peel == 1")["estimate"].iloc[-1]
    earlier = model_of(table.query("year < 2022"))
    assert peel == pytest.approx(last(earlier.fit("map")), rel=1e-4)
    other = model_of(table.assign(hauls_with_catch=table["hauls_with_catch"].replace(150, 1)))
    scores = [m.forecast_check(1, "map")["log_score"][0] for m in (model, other)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)


def test_a_forecast_s_chance_of_zero_is_the_integral():
    model = model_of(process_error={"fixed": 0.5})
    (row,) = model.forecast_check(1, "mle").itertuples()
    earlier = TABLE.query("year < 2022")
    state = (
        model_of(earlier, process_error={"fixed": 0.5}, end_year=2022).fit("mle").biomass().iloc[-1]
    )
    states = stats.norm.ppf(
        np.linspace(0, 1, 4001)[1::2], np.log(state["estimate"]), state["sd_log"]
    )
    assert row.log_score == pytest.approx(
        np.log(chances_with_hauls(earlier, states)[-1].mean()), abs=0.005
    )


@pytest.mark.slow
def test_it_combines_with_the_rest(tmp_path):
    random = np.random.default_rng(1)
    trawl, longline = (
        pd.concat(
            {name: haul_by_haul(random, FALLING * 2) for name in "AB"}, names=["strata"]
        ).reset_index(0)
        for _ in range(2)
    )
    index = {"longline": {"data": longline, "zeros": "hauls"}}
    model = model_of(trawl, index=index, harvest={"natural_mortality": 0.1}).robust()
    fit = model.fit("map")
    dropped = model.replace(biomass={"zeros": "missing"}, index={"longline": {"zeros": "missing"}})
    assert last(fit) < last(dropped.fit("map")) / 2
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    assert loaded.model.fit("map").objective == pytest.approx(fit.objective)
    assert (loaded.review().eval("checked or passed")).all()
    assert "zeros" in set(loaded.predictive_check(100)["statistic"])
    assert quietly(loaded.self_test, 10)["replicates"][0] > 5
    assert model.jackknife("map")["estimate"].notna().all()
    marks = [line for line in rb.plot.surveys(fit).axes[0].lines if line.get_marker() == "x"]
    assert len(marks[0].get_xdata()) == len(trawl.query("strata == 'A' and biomass == 0"))


GAP = """SURVEY_DEFINITION_ID,AREA_ID,SPECIES_CODE,YEAR,CPUE_KGKM2_MEAN,\
CPUE_NOKM2_MEAN,N_HAUL,N_WEIGHT,N_COUNT,N_LENGTH,\
BIOMASS_MT,BIOMASS_VAR,POPULATION_COUNT,POPULATION_VAR,CPUE_KGKM2_VAR,CPUE_NOKM2_VAR
47,803,30100,2017,0.51,0.3,230,4,4,2,82.4,1900.5,48000,6.1e8,0.07,0.02
47,803,30100,2019,0,0,240,0,0,0,0,0,0,0,0,0
47,803,30100,2021,0.2,0.1,250,1,1,1,31.7,,16000,,,
47,804,30100,2017,3.1,1.4,90,9,9,5,240.9,9800.1,110000,2.2e9,1.6,0.4
47,804,30100,2019,1.9,0.9,85,5,5,4,150.2,6100.7,70000,1.1e9,1.0,0.2
47,804,30100,2021,0,0,88,0,0,0,0,0,0,0,0,0
"""


@pytest.mark.parametrize(
    "older", [{}, {"N_HAUL": "HAUL_COUNT", "N_WEIGHT": "CATCH_COUNT", "AREA_ID": "STRATUM"}]
)
def test_the_survey_program_s_tables_are_read_and_their_counts_add_up(older):
    table = pd.read_csv(io.StringIO(GAP)).rename(columns=older)
    with pytest.raises(rb.InputError, match="`missing_cv` to 1"):
        rb.read_survey(table)
    found = rb.read_survey(table, missing_cv=1)
    assert found.iloc[2].tolist() == ["803", 2021, 31.7, 1, 250, 1]
    summed = rb.read_survey(table, missing_cv=1, sum_over=older.get("AREA_ID", "AREA_ID"))
    renamed = model_of(found).replace(biomass={"rename": {"803": "all", "804": "all"}}).data()
    for both in (summed, renamed):
        assert both[["hauls", "hauls_with_catch"]].to_numpy().tolist() == [
            [320, 13],
            [325, 5],
            [338, 1],
        ]


def test_a_zero_with_a_catch_was_rounded_and_is_left_out():
    table = TABLE.assign(hauls_with_catch=TABLE["hauls_with_catch"] + (TABLE["year"] == 2020))
    with pytest.warns(
        rb.InputWarning, match="'all 2020' had hauls with a catch, so .* were rounded"
    ):
        model = model_of(table)
    assert model.fit("map").objective == model_of(TABLE.query("year != 2020")).fit("map").objective


def test_zeros_before_the_first_record_are_a_caution():
    table = TABLE.assign(year=YEARS[::-1])
    with pytest.warns(rb.InputWarning, match="nobody identified the species.*set start_year = "):
        model_of(table)


def test_a_stratum_with_no_catch_is_left_out_with_all_that_names_it(tmp_path):
    empty = TABLE.assign(biomass=0.0, cv=np.nan, hauls_with_catch=0)
    table = pd.concat({"A": TABLE, "B": empty, "C": empty}, names=["strata"]).reset_index(0)
    settings = {
        "areas": {"West": ["A", "B"], "East": ["C"]},
        "process_error": {"by": "area", "fixed": {"East": 0.2}},
    }
    with pytest.warns(
        rb.InputWarning, match="no haul ever caught the species in 'B', 'C'.*no share of the catch"
    ):
        model = model_of(table, **settings)
    model.fit("map").save(tmp_path / "fit.nc")
    fit = rb.load(tmp_path / "fit.nc")
    assert set(fit.biomass("area")["area"]) == {"West"}
    assert last(fit) == pytest.approx(last(model_of().fit("map")))
    assert last(model.as_of(2010).fit("map")) == pytest.approx(
        last(model_of().as_of(2010).fit("map"))
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"process_error": {"prior": {"lognormal": [-1.5, 1]}}},
        {"process_error": {"prior": {"2": {"uniform": [0, 1]}}}},
        {"process_error": {"prior": {"halfnormal": [1]}}},
        {"reversion": {}},
    ],
)
def test_a_stratum_that_is_left_out_takes_no_other_setting_with_it(settings):
    empty = TABLE.assign(biomass=0.0, cv=np.nan, hauls_with_catch=0)
    table = pd.concat({"1": empty, "2": TABLE}, names=["strata"]).reset_index(0)
    with pytest.warns(rb.InputWarning, match="no haul ever caught the species in '1'"):
        model = model_of(table, **settings)
    never_there = model_of(table.query("strata == '2'"), **settings)
    pd.testing.assert_frame_equal(model.priors(), never_there.priors())


def test_an_area_that_is_left_out_may_be_a_bare_number_and_be_split():
    empty = TABLE.assign(biomass=0.0, cv=np.nan, hauls_with_catch=0)
    table = pd.concat({610: TABLE, 620: empty}, names=["strata"]).reset_index(0)
    split = {"West": {"In": 0.25, "Out": 0.75}, "East": {"North": 0.5, "South": 0.5}}
    with pytest.warns(rb.InputWarning, match="no haul ever caught the species in '620'"):
        model = model_of(table, areas={"West": 610, "East": 620}, harvest={"split": split})
    shares = model.fit("map").apportion(100).set_index("area")["catch"]
    assert shares.to_dict() == pytest.approx({"In": 25, "Out": 75, "total": 100})


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        ({"data": TABLE.drop(columns="hauls")}, "Add the columns `hauls`"),
        ({"data": TABLE.assign(hauls=2)}, "more hauls with a catch than hauls"),
        ({"data": TABLE.assign(hauls=np.nan)}, "are missing"),
        ({"data": TABLE, "likelihood": "tweedie"}, "remove either `zeros` or `likelihood`"),
        ({"data": TABLE, "zero_cv": 2}, "has no effect"),
    ],
)
def test_what_cannot_be_counted_is_refused(survey, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Model(survey | {"zeros": "hauls"})
