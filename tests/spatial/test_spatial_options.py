"""Lognormal catches, fields that are switched off, and the catchability of hauls."""

import numpy as np
import pandas as pd
import pytest
from hauls import INDEX, SLOPES, on_a_shelf
from stocks import following, quietly

import rema_bayes as rb
from rema_bayes import spatial
from rema_bayes._cli import main

HAULS, GRID, TRUTH = on_a_shelf(0, 240, catches="lognormal")
RANDOM = np.random.default_rng(0)
GEAR = HAULS.assign(vessel=RANDOM.choice([94, 143, 176], len(HAULS), p=[0.5, 0.3, 0.2]))
GEAR["day"] = RANDOM.uniform(150, 210, len(GEAR))
GEAR["catch_kg"] *= np.where(GEAR["vessel"] == 143, 2, 1) * np.exp(0.02 * (GEAR["day"] - 180))
OPTIONS = {"catches": "lognormal", "spatiotemporal": ["independent", "off"], "anisotropy": False}


def model_of(hauls=HAULS, **options):
    return spatial.Model(
        hauls, GRID, **({"knots": 30, "covariates": list(SLOPES)} | INDEX | options)
    )


@pytest.fixture(scope="module")
def with_gear():
    return model_of(GEAR, catchability={"vessel": True, "day": 180}, **OPTIONS).fit()


@pytest.mark.slow
def test_the_skew_check_leads_to_a_lognormal_that_aic_prefers_and_that_finds_the_truth():
    gamma = model_of().fit()
    found = gamma.review().set_index("check").loc["predictive"]
    assert not found["passed"]
    lognormal = following(found["advice"], gamma)
    assert lognormal.review()["passed"].all()
    totals = [each.biomass()["estimate"].iloc[-1] for each in (lognormal, gamma)]
    assert found["abc_change"] == pytest.approx(totals[0] / totals[1] - 1)
    assert lognormal.residuals()["residual"].std() == pytest.approx(1, abs=0.07)
    behind = rb.compare([gamma, lognormal])["delta_aic"]
    assert behind[0] > 20
    assert behind[1] == 0
    index = spatial.index(lognormal, "total")
    assert (abs(np.log(index["biomass"] / TRUTH.sum(axis=1).to_numpy())) < 3 * index["cv"]).all()


@pytest.mark.slow
def test_catchability_is_estimated_and_held_at_its_stated_reference(with_gear):
    slopes = with_gear.parameters().groupby("parameter")["estimate"].sum()
    unchanged = with_gear.model.replace(hauls=GEAR.assign(catch_kg=HAULS["catch_kg"])).fit()
    planted = slopes - unchanged.parameters().groupby("parameter")["estimate"].sum()
    expected = [np.log(2), 0, 0.02]
    np.testing.assert_allclose(planted[["vessel: 143", "vessel: 176", "day"]], expected, atol=1e-4)
    assert "The index is for the class '94' of 'vessel', and for 'day' at 180." in repr(with_gear)
    index = with_gear.biomass()["estimate"]
    assert (index / TRUTH.sum(axis=1).to_numpy()).mean() == pytest.approx(1, abs=0.2)
    other = with_gear.model.replace(catchability={"vessel": "143", "day": 190}).fit()
    ratio = np.exp(slopes["vessel: 143"] + 10 * slopes["day"])
    np.testing.assert_allclose(other.biomass()["estimate"] / index, ratio, rtol=2e-3)


def test_what_is_off_has_no_parameter(with_gear):
    table = with_gear.parameters()
    assert table.query("parameter == 'spatiotemporal_sd'")["group"].tolist() == ["numbers"]
    assert not table["parameter"].str.startswith("anisotropy").any()
    with pytest.raises(
        rb.InputError, match="range: has no effect with the part of .* switched off"
    ):
        model_of(spatial="off", spatiotemporal="off", range={"fixed": 50})


@pytest.mark.slow
def test_with_no_fields_it_is_a_regression_whose_index_is_near_the_mean_density():
    fit = spatial.Model(
        HAULS, GRID, knots=4, temporal="independent", spatial="off", spatiotemporal="off"
    ).fit()
    assert fit.parameters()["parameter"].tolist() == ["catch_cv"]
    means = (HAULS["catch_kg"] / HAULS["area_swept_km2"]).groupby(HAULS["year"]).mean()
    np.testing.assert_allclose(
        fit.biomass()["estimate"], means * GRID["area_km2"].sum() / 1000, rtol=0.02
    )
    assert not quietly(spatial.index, fit)["caution"].str.contains("smoothed").any()


def test_a_collapsed_field_s_caution_names_its_switch():
    hauls = on_a_shelf(1, 240, sds=((0.7, 0.4), (0, 0)))[0]
    fit = model_of(hauls).fit()
    (caution,) = [message for message in fit.cautions()["message"] if "collapsed" in message]
    simpler = following(caution[caution.index("Or switch") :], fit)
    assert "collapsed" not in repr(simpler)
    assert simpler.objective == pytest.approx(fit.objective, abs=0.01)


def test_knots_too_far_apart_for_the_range_are_a_caution():
    fixed = {"range": {"fixed": 30}, "spatial_sd": {"fixed": 1}}
    fit = model_of(knots=30, **fixed).fit("map")
    assert "too far for patches of fish whose range is 30 km" in repr(fit)
    assert spatial.index(fit)["caution"].str.contains("knots are too far apart").all()


def test_an_index_that_stays_a_third_too_high_is_a_caution(with_gear):
    total = spatial.index(with_gear, "total")
    day = 180 + np.log(1.35 * total["design_based"].sum() / total["biomass"].sum()) / 0.02
    fit = with_gear.model.replace(catchability={"day": day}).fit()
    assert "design-based estimate from the same hauls" in repr(fit)
    assert spatial.index(fit)["caution"].str.contains("far from the design-based").all()


@pytest.mark.slow
def test_the_command_fits_them_all_and_its_saved_fit_refits(with_gear, tmp_path):
    GEAR.assign(vessel="F/V " + GEAR["vessel"].astype(str)).to_csv(tmp_path / "h.csv", index=False)
    GRID.to_csv(tmp_path / "g.csv", index=False)
    flags = "--knots 30 --covariates depth depth_squared --catches lognormal --no-anisotropy"
    flags += " --spatiotemporal independent,off --catchability vessel day=180 --no-report"
    files = [str(tmp_path / name) for name in ("h.csv", "g.csv")]
    assert main(["index", *files, *flags.split(), "--out", str(tmp_path)]) == 0
    found = pd.read_csv(tmp_path / "index_total.csv")["biomass"]
    np.testing.assert_allclose(found, with_gear.biomass()["estimate"], rtol=1e-3)
    loaded = rb.load(tmp_path / "fit.nc")
    assert set(loaded.residuals()["vessel"]) == {"F/V 94", "F/V 143", "F/V 176"}
    np.testing.assert_allclose(loaded.model.fit().biomass()["estimate"], found, rtol=1e-5)
    assert "day" not in repr(loaded.model.replace(catchability=["vessel"]))


@pytest.mark.slow
def test_by_nuts_they_give_laplace_s_mean():
    model = model_of(
        GEAR.iloc[::3], knots=6, catchability="vessel", spatial=["on", "off"], **OPTIONS
    )
    laplace, sampled = model.fit("map"), quietly(model.fit, "nuts", draws=300)
    totals = sampled.to_arviz()["posterior"]["total_biomass"].mean(["chain", "draw"])
    np.testing.assert_allclose(laplace.biomass()["estimate"], totals, rtol=0.06)


def test_a_vessel_that_follows_the_year_is_refused():
    with pytest.raises(
        rb.InputError,
        match="catchability: 'vessel: old' can be calculated exactly from .* the year",
    ):
        model_of(
            HAULS.assign(vessel=np.where(HAULS["year"] < 2005, "old", "new")), catchability="vessel"
        )


def test_an_empty_last_survey_lowers_the_advice_when_its_hauls_are_counted(with_gear):
    hauls = GEAR.assign(catch_kg=GEAR["catch_kg"] * (GEAR["year"] < 2009))
    index = spatial.index(with_gear.model.replace(hauls=hauls, zero_years=2009).fit(), "total")
    assert 'zeros = "hauls"' in index["caution"].iloc[-1]
    counted, dropped = (
        quietly(rb.Model, {"data": index, "zeros": zeros}).fit("map").biomass()["estimate"].iloc[-1]
        for zeros in ("hauls", "missing")
    )
    assert counted < dropped / 20


def test_a_fault_in_a_catchability_column_gets_a_remedy_that_works():
    with pytest.raises(rb.InputError, match="^catchability: 'range' cannot be used"):
        model_of(GEAR.assign(range=GEAR["day"]), catchability="range")
    vessels = GEAR["vessel"].astype(str).mask(GEAR.index < 3, "Alba")
    with pytest.raises(rb.InputError, match="'Alba' is not a number.*put a letter before each"):
        model_of(GEAR.assign(vessel=vessels), catchability="vessel")
    model = quietly(model_of, GEAR.assign(vessel="V" + vessels), catchability="vessel")
    assert "V94" in repr(model)
