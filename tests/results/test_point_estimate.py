"""From NUTS, an estimate is the sum of its strata's medians, in every place and on every seed."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exact import sum_of_medians
from scipy import stats
from shared import forecast_stocks, needs_shared
from stocks import quietly, survey, walks

import rema_bayes as rb
from rema_bayes._engine.draws import StateGaussians, medians_of_draws, precise_medians

SAVED = Path(__file__).parents[1] / "saved_fits"
RANDOM = np.random.default_rng(0)
SPARSE = survey(RANDOM, walks(RANDOM, process_error=0.7), cv=0.6, every=5)
# Strata of one size at the last survey, where the median of their sum is furthest from the rule.
SPARSE["value"] *= 1000 / SPARSE.groupby("stratum")["value"].transform("last")


@pytest.fixture(scope="module")
def sparse():
    return rb.Model(SPARSE, end_year=2025, harvest={"natural_mortality": 0.1}).fit()


def assert_exact_on_every_seed(table, year):
    model = rb.Model(table, end_year=year)
    found = pd.DataFrame([quietly(model.fit, seed=seed).biomass().iloc[-1] for seed in range(8)])
    relative = found["estimate"] / sum_of_medians(table, year)
    np.testing.assert_allclose(relative, 1, atol=0.03)
    assert relative.std() < 0.01
    assert 1 / 3 < relative.std() / found["mc_error"].mean() < 3


def test_a_sparse_total_equals_the_exact_sum_of_medians():
    assert_exact_on_every_seed(SPARSE, 2025)


@needs_shared
@pytest.mark.parametrize("species", [30330, 21110])
@pytest.mark.slow
def test_so_do_those_of_real_stocks(species):
    assert_exact_on_every_seed(forecast_stocks("gulf_of_alaska")[species], 2024)


def test_skipping_surveys_earns_no_catch(sparse):
    total = sparse.biomass().set_index("year")
    assert total["estimate"][2025] == pytest.approx(total["estimate"][2020], rel=0.02)
    assert total["median"][2025] > 1.2 * total["median"][2020]
    draws = sparse.to_arviz()["posterior"]["total_biomass"]
    np.testing.assert_allclose(total["median"], draws.median(["chain", "draw"]))


def test_every_table_gives_the_same_sums(sparse, tmp_path):
    strata = sparse.biomass("stratum").query("year == 2025")["estimate"].to_numpy()
    expected = np.append(strata, strata.sum())
    sparse.save(tmp_path / "fit.nc")
    for fit in (sparse, rb.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(fit.harvest()["biomass"], expected)
        np.testing.assert_allclose(fit.harvest()["ofl"], 0.1 * expected)
    np.testing.assert_allclose(sparse.apportion(expected[-1])["catch"], expected)
    shares = sparse.apportionment().query("year == 2025")["estimate"]
    np.testing.assert_allclose(shares, strata / strata.sum())
    totals = [
        sparse.biomass()["estimate"].iloc[-1],
        sparse.survey_fit(by="total")["estimate"].iloc[-1],
        sparse.abc(0.1)["ofl"][0] / 0.1,
        rb.fit_many([sparse.model])["biomass"].iloc[-1],
        rb.compare([sparse], "harvest")["biomass"].iloc[-1],
        rb.plot.biomass(sparse).axes[0].lines[0].get_ydata()[-1],
    ]
    np.testing.assert_allclose(totals, expected[-1])


def test_a_complex_is_the_sum_of_its_parts(sparse):
    other = rb.Model(SPARSE.query("year > 1990"), end_year=2025).fit()
    both = rb.Complex({"a": sparse, "b": other}, {"b": {"lognormal": [np.log(0.2), 0.4]}})
    columns = ["biomass", "ofl", "max_abc"]
    parts = sparse.harvest()[columns] + other.harvest(0.2)[columns]
    np.testing.assert_allclose(both.harvest()[columns], parts, rtol=1e-5)
    of_complex, *others = (fit.biomass().iloc[-1] for fit in (both, sparse, other))
    errors = [part["estimate"] * part["mc_error"] for part in others]
    assert of_complex["estimate"] * of_complex["mc_error"] == pytest.approx(np.hypot(*errors))


def test_doubt_lowers_a_p_star_catch_and_never_lifts_it_over_the_ofl(sparse):
    for advice in (sparse, rb.Complex({"a": sparse, "b": sparse})):
        then, later = (advice.abc([0.4, 0.499], year=year) for year in (2020, 2025))
        assert (later["abc"] < later["ofl"]).all()
        assert later["abc"][0] < then["abc"][0]


@needs_shared
def test_nor_does_it_for_a_real_stock_that_is_seven_years_unsurveyed():
    model = rb.Model(forecast_stocks("gulf_of_alaska")[30330], harvest={"natural_mortality": 0.1})
    fit = model.fit()
    then, later = (fit.abc(0.4, year=year).iloc[0] for year in (2019, 2026))
    assert later["abc"] < then["abc"] < then["ofl"]


def test_medians_and_their_errors_are_right_when_the_gaussian_is_wrong():
    """The logs of gamma variables, taken for Gaussians of another mean and spread."""
    states = np.log(np.random.default_rng(0).gamma(2, size=(4, 1000, 400, 1)))
    sd, deviation = np.full(states.shape, 0.9), states - 0.6
    misfit = deviation + sd**2 * (2 - np.exp(states))
    precise = precise_medians(states, StateGaussians(sd, deviation, misfit))
    plain, misses = medians_of_draws(states), []
    for found in (precise, plain):
        misses.append(miss := found.states - np.log(stats.gamma(2).median()))
        assert abs(miss.mean()) < 4 * miss.std() / np.sqrt(miss.size)
        assert found.relative_errors(np.ones((1, 1))).mean() == pytest.approx(miss.std(), rel=0.15)
    assert misses[0].std() < misses[1].std() / 2


def test_an_old_file_keeps_its_medians_and_says_what_it_gave(tmp_path):
    fit = rb.load(SAVED / "format1_nuts.nc")
    earlier = pd.read_csv(SAVED / "format1_nuts.csv", keep_default_na=False)
    draws = np.exp(fit.to_arviz()["posterior"]["log_biomass"].isel(year=-1))
    medians = draws.median(["chain", "draw"]).to_numpy()
    strata = fit.biomass("stratum").query("year == year.max()")
    np.testing.assert_allclose(strata["estimate"], medians, rtol=1e-12)
    assert fit.harvest()["biomass"].iloc[-1] == pytest.approx(medians.sum())
    assert fit.biomass()["median"].iloc[-1] == pytest.approx(earlier["biomass"].iloc[-1])
    fit.save(tmp_path / "again.nc")
    for version in (fit, rb.load(tmp_path / "again.nc")):
        said = " ".join(version.cautions().query("topic == 'advice'")["message"])
        assert f"total biomass of {earlier['biomass'].iloc[-1]:,.0f} t" in said
        assert f"{earlier['area'][0]} of {earlier['share'][0]:.1%}" in said


@pytest.mark.parametrize("is_a_program", [False, True])
@pytest.mark.slow
def test_a_plain_walk_gives_every_year_after_the_surveys_the_same_advice(small, is_a_program):
    model = small.replace(end_year=2026, program=small.program if is_a_program else None)
    fit = model.fit(seed=1)
    later = fit.project(2028).biomass("stratum").query("year >= 2021").groupby("stratum")
    assert (later["estimate"].nunique() == 1).all()
    assert later["sd_log"].is_monotonic_increasing.all()
    assert fit.specifications()["2025"].equals(fit.specifications()["2026"])


def test_a_reverting_walk_still_moves_after_the_surveys(small):
    model = small.replace(end_year=2026, reversion={"fixed": 0.7})
    moves = [np.log(model.fit(m).biomass()["estimate"]).diff().iloc[-5:] for m in ("nuts", "map")]
    np.testing.assert_allclose(*moves, rtol=0.3)
