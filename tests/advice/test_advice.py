import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from stocks import two_survey_model

import rema_bayes as rb
from rema_bayes._advice.harvest import whole_numbers


def last_totals(fit):
    return fit.to_arviz()["posterior"]["total_biomass"].to_numpy()[..., -1].ravel()


def test_tier_5_for_any_year_and_buffer(small_mle):
    table = small_mle.harvest(0.1, 2010, buffer=0.4).set_index("area")
    areas = small_mle.biomass("area").query("year == 2010").set_index("area")
    np.testing.assert_allclose(table["ofl"][:-1], 0.1 * areas["estimate"])
    np.testing.assert_allclose(table["max_abc_upper"][:-1], 0.06 * areas["upper"])
    later = small_mle.model.replace(end_year=2030).fit("mle")
    pd.testing.assert_frame_equal(small_mle.harvest(year=2030), later.harvest(), rtol=1e-4)


@given(st.lists(st.floats(0, 1e7), min_size=1, max_size=30))
def test_whole_tonnes_add_up(parts):
    *whole, total = whole_numbers(np.array([*parts, sum(parts)]))
    assert sum(whole) == total
    assert abs(total - sum(parts)) <= 0.5
    assert np.abs(np.array(whole) - parts).max() <= 1


@given(st.lists(st.floats(0, 3), min_size=1, max_size=12), st.floats(0.1, 1))
def test_whole_tonnes_still_add_up_when_each_has_a_least(parts, fraction):
    amounts = np.array([*parts, sum(parts)])
    least = whole_numbers(fraction * amounts)[:-1]
    *whole, total = whole_numbers(amounts, least)
    assert sum(whole) == total and (whole >= least).all()
    if ((alone := whole_numbers(amounts))[:-1] >= least).all():
        assert [*whole, total] == alone.tolist()


def test_a_tiny_area_s_rounded_ofl_is_not_below_its_max_abc():
    sizes = {"A": 229, "B": 4, "C": 136, "D": 150}  # whose OFLs alone round to 23, 0, 14 and 15
    rows = [(name, year, size, 0.1) for name, size in sizes.items() for year in (2018, 2020)]
    table = pd.DataFrame(rows, columns=["stratum", "year", "biomass", "cv"])
    fit = rb.Model(table, process_error={"fixed": 0.1}).fit("mle")
    advice = fit.harvest(0.1, whole_tonnes=True)
    assert advice["max_abc"].tolist() == [17, 1, 10, 11, 39]
    assert advice["ofl"].tolist() == [23, 1, 13, 15, 52]


def test_a_posterior_s_advice_adds_up(small_nuts):
    table = small_nuts.harvest(whole_tonnes=True)[["biomass", "ofl", "max_abc"]]
    assert table[:-1].sum().tolist() == table.iloc[-1].tolist()
    assert table["ofl"].iloc[-1] == round(0.05 * small_nuts.biomass()["estimate"].iloc[-1])


def test_an_outside_total_is_apportioned_and_split(small_mle):
    table = small_mle.apportion(1000, split={"East": {"inside": 0.3, "outside": 0.7}})
    central, east, west = small_mle.apportionment().query("year == 2021")["estimate"]
    assert table["area"].tolist() == ["Central", "inside", "outside", "West", "total"]
    np.testing.assert_allclose(table["catch"] / 1000, [central, 0.3 * east, 0.7 * east, west, 1])
    with pytest.raises(rb.InputError, match="add up to 0.9"):
        small_mle.apportion(1000, split={"East": {"inside": 0.2, "outside": 0.7}})


@pytest.mark.parametrize("mortality", [{"lognormal": [-3, 0.3]}, dist.LogNormal(-3, 0.3)])
def test_uncertain_mortality_widens_the_advice(small_mle, small_nuts, mortality):
    total = small_mle.biomass().iloc[-1]
    exact = stats.lognorm(np.hypot(total["sd_log"], 0.3), scale=total["estimate"] * np.exp(-3))
    columns, chances = ["ofl_lower", "ofl", "ofl_upper"], [0.025, 0.5, 0.975]
    found = small_mle.harvest(mortality)[columns].iloc[-1]
    np.testing.assert_allclose(found, exact.ppf(chances), rtol=1e-3)
    products = np.outer(last_totals(small_nuts), np.random.default_rng(0).lognormal(-3, 0.3, 2000))
    found = small_nuts.harvest(mortality)[columns].iloc[-1]
    expected = np.quantile(products, chances)
    expected[1] = small_nuts.biomass()["estimate"].iloc[-1] * np.exp(-3)
    np.testing.assert_allclose(found, expected, rtol=0.03)


def test_p_star_is_a_buffer_about_the_ofl_with_at_most_that_chance(small_mle, small_nuts):
    chances, ofl = [0.1, 0.4, 0.5, 0.7], small_nuts.harvest()["ofl"].iloc[-1]
    quantiles = np.quantile(0.05 * last_totals(small_nuts), chances)
    expected = np.minimum(quantiles, ofl * quantiles / quantiles[2])
    np.testing.assert_allclose(small_nuts.abc(chances)["abc"], expected)
    assert (small_nuts.overfishing_chance(expected)["chance"] <= np.add(chances, 1e-3)).all()
    found = small_mle.overfishing_chance(small_mle.abc(chances)["abc"])["chance"]
    np.testing.assert_allclose(found, chances, atol=1e-3)


def test_advice_is_given_for_a_year_after_the_fit_s_last(small, small_mle):
    longer = small.replace(end_year=2025).fit("mle")
    both = rb.Complex({"a": small_mle, "b": small_mle}), rb.Complex({"a": longer, "b": longer})
    for short, long in ((small_mle, longer), both):
        calls = {"harvest": [], "abc": [0.3], "apportion": [100], "overfishing_chance": [900]}
        for name, arguments in calls.items():
            found, expected = (getattr(fit, name)(*arguments, year=2025) for fit in (short, long))
            pd.testing.assert_frame_equal(found, expected, rtol=1e-3)


def test_a_complex_adds_limits_and_variances(small_mle):
    other = two_survey_model(seed=1).fit("mle")
    total = rb.Complex({"a": small_mle, "b": other}, {"b": 0.2}).harvest().iloc[-1]
    last = [fit.biomass().iloc[-1] for fit in (small_mle, other)]
    limits = np.array([0.05, 0.2]) * [row["estimate"] for row in last]
    sd_log = np.hypot(*(limits * [row["sd_log"] for row in last])) / limits.sum()
    assert total["ofl"] == pytest.approx(limits.sum())
    assert total["ofl_upper"] == pytest.approx(limits.sum() * np.exp(1.959964 * sd_log))


def test_posteriors_with_one_seed_are_summed_as_independent(small_nuts):
    twice = rb.Complex({"a": small_nuts, "b": small_nuts}).biomass()["sd_log"]
    np.testing.assert_allclose(twice, small_nuts.biomass()["sd_log"] / np.sqrt(2), rtol=0.05)


def test_a_complex_refuses_fits_that_end_in_different_years(small, small_mle):
    with pytest.raises(rb.InputError, match="same end_year"):
        rb.Complex([small_mle, small.replace(end_year=2023).fit("mle")])


def test_doubt_about_mortality_earns_no_catch(small_nuts):
    fits, wide = dict.fromkeys("abcd", small_nuts), {"lognormal": [np.log(0.05), 0.6]}
    known, doubtful = (rb.Complex(fits, dict.fromkeys(fits, m)).harvest() for m in (0.05, wide))
    np.testing.assert_allclose(doubtful["max_abc"], known["max_abc"], rtol=1e-4)
    assert (doubtful["max_abc_upper"] > 1.3 * known["max_abc_upper"]).all()


def test_a_mortality_that_cannot_be_meant_or_carried_is_flagged(small_mle):
    with pytest.raises(rb.InputError, match="median of 1.03.*log of the median"):
        small_mle.harvest({"lognormal": [0.03, 0.3]})
    with pytest.warns(rb.FitWarning, match="by a lognormal"):
        small_mle.abc(0.25, {"uniform": [0.01, 0.05]})
