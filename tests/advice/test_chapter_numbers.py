"""Specifications, bridges, bases and Tier 4, against calculations by hand."""

import numpy as np
import pandas as pd
import pytest
from exact import kalman, on_log_scale
from scipy import stats
from stocks import one_stratum, quietly, two_survey_model, two_surveys

import rema_bayes as rb

BLEND = {"biomass": 0.5, "longline": 0.5}


def last_total(fit):
    return fit.biomass()["estimate"].iloc[-1]


def specified(fit, *arguments, **options):
    return fit.specifications(*arguments, **options).set_index("quantity")


def test_specifications(small, small_mle):
    before = small.as_of(2019).replace(harvest={"natural_mortality": 0.04, "abc": 500}).fit("mle")
    table, now, then = (
        specified(small_mle, [2022, 2023], before, abc=700),
        last_total(small_mle),
        last_total(before),
    )
    assert list(table) == ["previous 2021", "previous 2022", "2022", "2023"]
    assert list(table.index) == [
        "M",
        "Tier",
        "Biomass (t)",
        "F_OFL",
        "max F_ABC",
        "F_ABC",
        "OFL (t)",
        "max ABC (t)",
        "ABC (t)",
    ]
    np.testing.assert_allclose(
        table["2023"], [0.05, 5, now, 0.05, 0.0375, 700 / now, 0.05 * now, 0.0375 * now, 700]
    )
    np.testing.assert_allclose(
        table["previous 2021"],
        [0.04, 5, then, 0.04, 0.03, 500 / then, 0.04 * then, 0.03 * then, 500],
    )
    assert list(specified(small_mle)) == list(specified(small_mle, 2022)) == ["2022", "2023"]
    with pytest.raises(rb.InputError, match="above the max ABC for 2022"):
        small_mle.specifications(abc=10_000)


PUBLISHED = (
    "Summary of results\nQuantity,2020,2021,2021,2022\n"
    "M (natural mortality rate),0.1,0.1,0.03,0.03\n"
    'Tier,5,5,5,5\nBiomass (t),1,1,"31,331","31,331"\n'
    "FOFL,1,1,0.03,0.03\nmaxFABC,1,1,0.0225,0.0225\n"
    "OFL (t),1,1,940,940\nmaxABC (t),1,1,705,705\nABC (t),1,1,700,690\nOverfishing,No,n/a,No,n/a\n"
)


def test_last_time_s_published_figures(small_mle, tmp_path):
    (file := tmp_path / "last.csv").write_text(PUBLISHED)
    table = specified(small_mle, 2022, file)
    np.testing.assert_allclose(
        table["previous 2022"], [0.03, 5, 31331, 0.03, 0.0225, np.nan, 940, 705, 690]
    )
    by_year = pd.DataFrame({"year": [2021, 2022], "OFL": [940, 941]})
    for given in (by_year, {2021: {"OFL": 940}, 2022: {"OFL": 941}}):
        assert specified(small_mle, 2022, given).loc["OFL (t)"].tolist()[:2] == [940, 941]
    again = specified(small_mle, 2024, table.reset_index())
    assert again["previous 2023"].equals(table["2023"])
    with pytest.raises(rb.InputError, match="unknown quantity 'OLF"):
        small_mle.specifications(2022, by_year.rename(columns={"OFL": "OLF"}))


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"reversion": True}])
@pytest.mark.parametrize(("method", "tolerance"), [("map", 1e-3), ("nuts", 0.04)])
def test_a_projection_is_what_a_longer_model_gives(small, settings, method, tolerance):
    # At the default draws, the Monte Carlo error of an interval's end is about 2%.
    model, draws = small.replace(**settings), 10_000 if method == "nuts" else None
    found = rb.compare([quietly(model.fit, method, draws=draws)], "biomass", year=2026)
    expected = quietly(model.replace(end_year=2026).fit, method, draws=draws).biomass().tail(1)
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=tolerance)


def test_a_bridge(small, small_mle):
    fits = [
        small.as_of(2017).fit("mle"),
        small_mle,
        small.replace(index={"longline": None}).fit("mle"),
    ]
    fits.append(small.replace(index={"longline": None}, process_error={"fixed": 0.1}).fit("mle"))
    table, expected = (
        rb.compare(fits, "bridge", year=2022),
        0.0375 * np.array([*map(last_total, fits)]),
    )
    assert table["step"].tolist() == ["", "new data", "new data and new model", "new model"]
    np.testing.assert_allclose(table["max_abc"], expected)
    np.testing.assert_allclose(table["relative_change"][1:], expected[1:] / expected[:-1] - 1)
    np.testing.assert_allclose(rb.compare(fits, year=2022)["change"][1:], np.diff(expected))
    in_2015 = [fit.biomass().set_index("year")["estimate"][2015] for fit in fits]
    np.testing.assert_allclose(rb.compare(fits, year=2015)["biomass"], in_2015)


@pytest.fixture(scope="module")
def by_area():
    trawl, longline = two_surveys()
    longline["value"] *= longline["stratum"].map({"West": 3, "Central": 1, "East": 0.5})
    index = {"longline": {"summable": True, "q": {"by": "stratum"}}}
    return two_survey_model(tables=(trawl, longline)).replace(index=index)


@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_a_basis(by_area, method):
    fit = by_area.fit(method)
    index = fit.survey_fit("longline").query("year == 2021")["estimate"].to_numpy()
    on_biomass = fit.harvest()["share"][:-1].to_numpy()
    shares = (on_biomass + index / index.sum()) / 2
    np.testing.assert_allclose(
        fit.apportion(1, basis="longline")["share"][:-1], index / index.sum(), 1e-6
    )
    blended = fit.harvest(basis=BLEND)
    np.testing.assert_allclose(
        blended["max_abc"][:-1], shares * fit.harvest()["max_abc"].iloc[-1], 1e-6
    )
    np.testing.assert_allclose(
        blended.iloc[-1, 2:].astype(float), fit.harvest().iloc[-1, 2:].astype(float), 1e-5
    )

    posterior = fit.to_arviz()["posterior"]
    biomass = np.exp(posterior["log_biomass"].sel(year=2021)).to_numpy()
    drawn = (
        sum(
            amounts / amounts.sum(axis=-1, keepdims=True)
            for amounts in (biomass, biomass * posterior["q"].to_numpy())
        )
        / 2
    )
    found = fit.apportionment(basis=BLEND).query("year == 2021")
    np.testing.assert_allclose(
        found[["lower", "upper"]].T, np.quantile(drawn, [0.025, 0.975], axis=(0, 1)), atol=0.005
    )
    in_model = by_area.replace(harvest={"basis": BLEND}).fit(method)
    assert in_model.harvest().equals(blended)
    assert in_model.harvest(basis="biomass").equals(fit.harvest())


def test_a_basis_that_cannot_divide_the_catch_is_refused(by_area, small_mle):
    partial = by_area.replace(index={"longline": {"exclude": {"stratum": "East"}}})
    with pytest.raises(rb.InputError, match="index.longline has no stratum in 'East'"):
        partial.fit("mle").harvest(basis="longline")
    with pytest.raises(rb.InputError, match="set summable = true"):
        small_mle.apportionment(basis=BLEND)
    with pytest.raises(rb.InputError, match="add up to 0.9"):
        by_area.replace(harvest={"basis": {"biomass": 0.5, "longline": 0.4}})


def test_tier_4_rates_alone_and_in_a_complex(small, small_mle):
    fit, biomass = (
        small.replace(harvest={"f_ofl": 0.08, "f_abc": 0.07}).fit("mle"),
        last_total(small_mle),
    )
    np.testing.assert_allclose(
        specified(fit)["2022"],
        [0.05, 4, biomass, 0.08, 0.07, 0.07, *np.array([0.08, 0.07, 0.07]) * biomass],
    )
    both = rb.Complex({"four": fit, "five": small_mle})
    table = specified(both)["2023"]
    assert table[["M", "Tier: four", "F_OFL: five"]].tolist() == [0.05, 4, 0.05]
    np.testing.assert_allclose(
        table[["OFL (t)", "max ABC (t)"]], [0.13 * biomass, 0.1075 * biomass]
    )
    assert both.harvest()["max_abc"].iloc[-1] == pytest.approx(0.1075 * biomass)
    with pytest.raises(rb.InputError, match="natural_mortality has no effect"):
        fit.harvest(0.1)


without_a_season = pytest.mark.filterwarnings("ignore:.*No fishing season is set")


def falling(to):
    table = one_stratum(cv=0.1)
    return table.assign(value=np.interp(table["year"], [2000, 2015], [1000, 1000 * to]))


@without_a_season
@pytest.mark.parametrize("method", ["mle", "nuts"])
@pytest.mark.parametrize("to", [1.3, 0.55, 0.2])
def test_the_sloping_rule(to, method):
    harvest = {"natural_mortality": 0.18, "reference_years": "1990-1999"}
    fit = rb.Model(falling(to), process_error={"fixed": 0.1}, harvest=harvest).fit(method)
    biomass = fit.biomass().set_index("year")["estimate"]
    ratio = biomass[2021] / biomass.loc[1990:1999].mean()
    rate = {1.3: 0.18, 0.55: 0.18 * (ratio - 0.1) / 0.9, 0.2: 0}[to]
    total, status = fit.harvest().iloc[-1], fit.status().iloc[-1]
    assert status["estimate"] == pytest.approx(ratio) == pytest.approx(to, rel=0.02)
    assert total["ofl"] == pytest.approx(rate * biomass[2021], rel=1e-9, abs=0)
    assert specified(fit)["2022"]["F_OFL"] == pytest.approx(rate)

    # The states' exact Gaussian, by dense algebra.
    y, variance = on_log_scale(falling(to))
    steps = np.diff(np.eye(len(y)), axis=0)
    covariance = np.linalg.inv(steps.T @ steps / 0.1**2 + np.diag(1 / variance))
    drawn = np.exp(
        stats.multivariate_normal(kalman(y, variance, 0.1)[1], covariance, seed=0).rvs(10**5)
    )
    ratios = drawn[:, -1] / drawn[:, :10].mean(axis=1)
    np.testing.assert_allclose(
        status[["lower", "upper"]], np.quantile(ratios, [0.025, 0.975]), 0.02
    )
    assert status["chance_overfished"] == pytest.approx(np.mean(ratios < 0.5), abs=0.02)
    limits = 0.18 * drawn[:, -1] * np.where(ratios > 0.25, np.minimum((ratios - 0.1) / 0.9, 1), 0)
    ends = total[["ofl_lower", "ofl_upper"]].astype(float)
    np.testing.assert_allclose(ends, np.quantile(limits, [0.025, 0.975]), 0.03)


@without_a_season
def test_the_sloping_rule_does_not_move_the_shares(by_area):
    fit = by_area.replace(harvest={"basis": BLEND, "reference_years": "1990-1999"}).fit("mle")
    np.testing.assert_allclose(fit.harvest()["share"], fit.apportion(1)["share"])


def test_what_cannot_be_last_time_s_is_a_caution(small_mle, tmp_path):
    slipped = {
        2021: {"Tier": 5, "M": 0.03, "Biomass": 31331, "OFL": 9400, "ABC": 750, "max ABC": 705}
    }
    with pytest.warns(rb.InputWarning, match="far from 940.*its biomass.*above its max ABC"):
        small_mle.specifications(2022, slipped)
    with pytest.warns(rb.InputWarning, match="not a draft"):
        small_mle.report(tmp_path / "report.html", previous=small_mle)
    assert "not a draft" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_reference_years(small_mle):
    assert small_mle.status(range(1990, 1993)).equals(small_mle.status(["1990-1991", 1992]))
    with pytest.warns(rb.InputWarning, match='write "1990-2000"'):
        small_mle.status([1990, 2000])
    with pytest.raises(rb.InputError, match="1989 are outside"):
        small_mle.status("1989-1995")


def test_a_complex_recommends_each_member_s_own_abc(small, small_mle):
    lowered = small.replace(harvest={"abc": 500}).fit("mle")
    both = rb.Complex({"low": lowered, "full": small_mle}, {"full": 0.1})
    table, biomass = both.specifications().set_index("quantity"), small_mle.biomass()["estimate"]
    expected = {"ABC (t)": 500 + 0.075 * biomass.iloc[-1], "F_ABC: full": 0.075}
    expected["F_ABC: low"] = 500 / biomass.iloc[-1]
    assert table["2022"][list(expected)].to_dict() == pytest.approx(expected)
    assert both.specifications(abc=900).iloc[-1, 1] == 900
    with pytest.raises(rb.InputError, match="low: abc: 500 is above the max ABC"):
        rb.Complex({"low": lowered}, {"low": 0.006}).specifications()


def test_a_tier_4_member_s_natural_mortality_is_shown_and_said_to_set_no_catch(small):
    fit = small.replace(harvest={"f_ofl": 0.08, "f_abc": 0.06}).fit("mle")
    with pytest.warns(rb.InputWarning, match="four: natural_mortality does not affect"):
        alone = rb.Complex({"four": fit}, {"four": 0.2})
    table = alone.specifications().set_index("quantity")["2022"]
    assert table[["M", "F_OFL"]].tolist() == [0.2, 0.08]
    assert "is only shown" in repr(alone)
