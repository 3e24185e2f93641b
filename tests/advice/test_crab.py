"""The Council's rule for crab, on biomass at mating."""

import numpy as np
import pandas as pd
import pytest
from stocks import quietly

import rema_bayes as rb

SEASON = {"to_fishery": 3 / 12, "to_mating": 4 / 12}
NO_CATCH = pd.DataFrame({"year": range(2000, 2005), "catch": 0})


def crab(last, method="mle", **harvest):
    """Surveys so precise, and a walk so free, that biomass is what they found."""
    table = pd.DataFrame({"year": range(2000, 2006), "biomass": [1000] * 5 + [last]})
    rule = {"natural_mortality": 0.18, "reference_years": "2000-2004", "season": SEASON}
    harvest = rule | {"catch": NO_CATCH} | harvest
    survey = {"data": table, "cv": 0.001}
    return quietly(rb.Model, survey, process_error={"fixed": 2}, harvest=harvest).fit(method)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("biomass", "ofl", "ratio"),
    [
        (2000, 314.96, 1.671),
        (1000, 134.65, 0.859),
        (700, 67.26, 0.630),
        (510, 35.07, 0.473),
        (400, 20.70, 0.378),
    ],
)
def test_the_rule_gives_the_figures_of_rpibkc(biomass, ofl, ratio):
    fit = crab(biomass)
    assert fit.harvest()["ofl"].iloc[-1] == pytest.approx(ofl, rel=1e-3)
    status = fit.status().iloc[-1]
    assert status["estimate"] == pytest.approx(ratio, abs=6e-4)
    assert status["chance_overfished"] == (ratio < 0.5)
    table = fit.specifications([2005]).set_index("quantity")["2005"]
    before = biomass * np.exp(-0.18 / 4)
    for rate, catch in (("F_OFL", "OFL (t)"), ("max F_ABC", "max ABC (t)")):
        assert -before * np.expm1(-table[rate]) == pytest.approx(table[catch], rel=1e-4)


def test_no_rate_takes_the_stock_below_a_quarter():
    assert crab(255).status()["estimate"].iloc[-1] == pytest.approx(0.25)
    assert crab(240).harvest()["ofl"].iloc[-1] == 0
    closed = crab(240, season=SEASON | {"discards": 0.01})
    assert closed.harvest()["ofl"].iloc[-1] == pytest.approx(2.4 * np.exp(-0.18 / 4), rel=1e-4)


def test_the_reference_is_after_its_own_years_catches():
    status = crab(1000, catch=NO_CATCH.assign(catch=100)).status()
    expected = (1000 * np.exp(-0.18 / 4) - 100) * np.exp(-0.18 / 3)
    assert status["reference"].iloc[-1] == pytest.approx(expected, rel=1e-4)
    assert status["estimate"][:5].to_numpy() == pytest.approx(1, rel=1e-4)
    with pytest.warns(rb.FitWarning, match="2003, 2004 have no catch on record"):
        crab(1000, catch=NO_CATCH[:3]).harvest()


def test_without_a_season_a_caution_gives_the_gap_and_its_remedy_closes_it():
    fit = crab(1000, season=None)
    with pytest.warns(rb.FitWarning, match=r"would be 135 t.* 0.86 .* here is 34% too high"):
        assert fit.harvest()["ofl"].iloc[-1] == pytest.approx(180, rel=1e-4)
    mended = fit.model.replace(harvest={"season": {"to_fishery": 0.25, "to_mating": 0.333}})
    assert mended.fit("mle").harvest()["ofl"].iloc[-1] == pytest.approx(134.65, rel=1e-3)


@pytest.mark.slow
def test_an_uncertain_m_passes_through_the_rule_and_a_file(tmp_path):
    crab(2000, "nuts", natural_mortality={"lognormal": [np.log(0.18), 0.2]}).save(tmp_path / "a.nc")
    total = (loaded := rb.load(tmp_path / "a.nc")).harvest().iloc[-1]
    rates = 0.18 * np.exp(0.2 * np.array([0, -1.96, 1.96]))
    expected = -2000 * np.exp(-rates / 4) * np.expm1(-rates)
    assert list(total[["ofl", "ofl_lower", "ofl_upper"]]) == pytest.approx(expected, rel=0.005)
    loaded.report(tmp_path / "report.html", review=False)
    assert "Biomass at mating, after the catch," in (tmp_path / "report.html").read_text("utf-8")


def test_a_season_needs_the_crab_rule():
    with pytest.raises(rb.InputError, match="season: .* for crab, which needs reference_years"):
        crab(1000, reference_years=None)


def test_a_catch_that_leaves_no_crab_is_doubted():
    said = crab(400, catch=NO_CATCH.assign(catch=980)).cautions()["message"]
    assert said.str.contains("more than the biomass at the time of the fishery").any()
