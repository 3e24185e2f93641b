"""Each check passes a right model and catches a planted fault."""

import numpy as np
import pytest
from exact import on_log_scale, posterior_grid
from stocks import one_stratum, quietly, two_survey_model, two_surveys

import rema_bayes as rb
from rema_bayes._checks import leave_one_out

TRAWL, LONGLINE = two_surveys()
PLANTED = {
    "spread": (TRAWL.assign(cv=TRAWL["cv"] / 2), LONGLINE),
    "trend": (TRAWL, LONGLINE.assign(value=LONGLINE["value"] * 1.03 ** (LONGLINE["year"] - 2005))),
    "extreme": (TRAWL.assign(value=TRAWL["value"] * np.where(TRAWL.index == 20, 4, 1)), LONGLINE),
}


def test_a_right_model_passes(small_nuts):
    table = small_nuts.predictive_check(400)
    assert set(table["states"]) == {"new", "fitted"}
    assert table["passed"].all()
    assert small_nuts.sdnr()["passed"].all()


@pytest.mark.parametrize("statistic", PLANTED)
def test_a_planted_fault_is_caught(statistic):
    table = two_survey_model(tables=PLANTED[statistic]).fit("map").predictive_check(400)
    assert statistic in table.query("states == 'new' and not passed")["statistic"].tolist()


@pytest.mark.slow
def test_too_many_zeros_are_caught():
    table = one_stratum()
    table.loc[::4, "value"] = 0
    fit = rb.Model({"data": table, "likelihood": "tweedie", "zero_cv": 0.3}).fit("map")
    assert not fit.predictive_check(300).query("statistic == 'zeros'")["passed"].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Pareto k over -inf")
@pytest.mark.parametrize("most_pareto_k", [0.7, -np.inf])
def test_leave_one_out_equals_exact_refits(most_pareto_k, monkeypatch):
    monkeypatch.setattr(leave_one_out, "_MOST_PARETO_K", most_pareto_k)
    monkeypatch.setattr(leave_one_out, "_MOST_REFITS", 2)
    table = one_stratum(every=6)
    found = rb.Model(table).fit().loo()
    whole, expected = posterior_grid(*on_log_scale(table))[2], []
    for row in table.index:
        expected.append(whole - posterior_grid(*on_log_scale(table.drop(row)))[2])
    np.testing.assert_allclose(found["elpd"], expected, atol=0.1)
    assert found["refitted"].sum() == min((found["pareto_k"] > most_pareto_k).sum(), 2)


@pytest.mark.slow
def test_the_cross_check_passes_laplace_and_fails_the_admb_fault():
    table = rb.example("goa_thornyhead/18").admb_check()
    verdicts = table.groupby("fit")["verdict"].first().to_dict()
    assert verdicts == {"admb_outside": "fails", "laplace": "passes"}


def test_the_laplace_check_gives_differences_in_tonnes(small, small_nuts):
    table = small.laplace_check().set_index("quantity")
    advice = [fit.harvest()["max_abc"].iloc[-1] for fit in (small.fit("map"), small_nuts)]
    assert table["difference"]["max ABC in 2021, total"] == pytest.approx(advice[0] - advice[1])
    assert set(table["verdict"]) == {"passes"}


def test_the_laplace_check_fails_a_collapsed_mle_and_names_the_priors():
    flat = one_stratum(every=3).assign(value=1000 + np.arange(11) % 2 * 20, cv=0.25)
    model = rb.Model(flat, end_year=2023)
    table = model.laplace_check()
    assert table.groupby("fit")["verdict"].first().to_dict() == {
        "laplace": "passes",
        "mle": "fails",
    }
    row = table.set_index("quantity").loc["process_error, by mle"]
    mle, with_priors = (quietly(model.fit, m).parameters()["estimate"][0] for m in ("mle", "map"))
    assert (row["agrees"], row["cause"]) == (False, "priors")
    assert row["from_priors"] == pytest.approx(mle - with_priors)


def test_the_self_test_shows_no_bias_and_stated_coverage(small_mle):
    table = small_mle.self_test(300)
    assert (table["failures"] == 0).all()
    assert (table["bias"].abs() < 0.04).all()
    assert table["coverage"].between(0.9, 0.99).all()


def test_the_self_test_catches_intervals_that_are_too_narrow(small):
    overweighted = small.replace(biomass={"weight": 6}, index={"longline": {"weight": 6}})
    assert overweighted.fit("mle").self_test(100)["coverage"].max() < 0.8


def test_a_failed_refit_is_counted_and_the_rest_go_on():
    late = TRAWL.query("stratum != 'East' or year == 2020")
    with pytest.warns(rb.FitWarning, match=r"2 of 4 refits failed.*'East'"):
        table = two_survey_model(tables=(late, LONGLINE)).retrospective(3)
    assert table["last_year"].unique().tolist() == [2021, 2020]
    assert table.attrs["failures"] == 2


def test_mohns_rho_equals_that_of_separate_fits(small, small_mle):
    whole = small_mle.biomass().set_index("year")["estimate"]
    peeled = {end: quietly(small.replace, end_year=end).fit("mle") for end in (2020, 2019, 2018)}
    errors = [fit.biomass()["estimate"].iloc[-1] / whole[end] - 1 for end, fit in peeled.items()]
    assert small.retrospective(3)["mohns_rho"][0] == pytest.approx(np.mean(errors), abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"process_error": {"weight": 0.8}},
        {
            "biomass": {
                "likelihood": "tweedie",
                "dispersion": "estimated",
                "tweedie_cv": {"fixed": 0.2},
            }
        },
    ],
)
def test_a_peel_knows_nothing_of_later_years(changes):
    model = rb.Model(one_stratum()).replace(**changes)
    peel = model.retrospective(6, "map").query("peel == 6")[["estimate", "sd_log"]]
    then = quietly(model.replace, end_year=2015).fit("map").biomass()[["estimate", "sd_log"]]
    np.testing.assert_allclose(peel, then, rtol=1e-4)


def test_an_observation_that_sets_its_own_q_is_not_judged():
    index = LONGLINE.query("stratum != 'East' or year == 2000")
    fit = rb.Model(TRAWL, index=index, process_error={"by": "shared"}).fit()
    assert fit.loo().query("elpd.isna()")[["stratum", "year"]].values.tolist() == [["East", 2000]]
    assert fit.predictive_check(100).query("survey == 'index' and stratum == 'East'").empty


def test_the_jackknife_equals_a_separate_fit(small):
    in_2010 = small.jackknife().query("year == 2010").set_index("area")
    without = two_survey_model(tables=(TRAWL.query("year != 2010"), LONGLINE)).fit("mle")
    expected = without.apportionment().query("year == 2010").set_index("area")
    np.testing.assert_allclose(in_2010[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)
    seen = TRAWL.query("year == 2010").set_index("stratum")["value"][in_2010.index]
    np.testing.assert_allclose(
        in_2010["abs_diff"], abs(expected["estimate"] - seen / seen.sum()), 1e-3
    )


def test_prior_sensitivity_shows_a_prior_that_matters(small):
    usual = small.prior_sensitivity(method="map")
    assert usual["priors"].nunique() == 4
    assert 0 < usual["change"].abs().max() < 0.01
    firm = {"process_error": {"prior": {"lognormal": [-5, 0.05]}}}
    table = small.prior_sensitivity({"firm": firm}, "map").query("priors == 'firm'")
    np.testing.assert_allclose(
        table["max_abc"], small.replace(**firm).fit("map").harvest()["max_abc"]
    )
    assert table["change"].abs().max() > 0.1


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"data": one_stratum(every=2)}, "its data"),
        ({"weight": 0.5}, "its weights"),
    ],
)
def test_unlike_fits_are_not_ranked(changes, reason):
    model = rb.Model(one_stratum())
    fits = {
        "base": model.fit("mle"),
        "fixed": model.replace(process_error={"fixed": 0.3}).fit("mle"),
        "unlike": quietly(model.replace(biomass=changes).fit, "mle"),
    }
    table = rb.compare(fits).set_index("fit")
    assert table["delta_aic"].notna().tolist() == [True, True, False]
    assert reason in table["note"]["unlike"]


def test_a_tweedie_is_ranked_against_a_lognormal_whatever_the_unit():
    """With small CVs both are nearly normal, so neither can be far ahead."""
    table, behind = one_stratum(cv=0.05), []
    for scale in (1, 1000):
        model = rb.Model({"data": table, "scale": scale}, unit="t")
        tweedie = model.replace(biomass={"likelihood": "tweedie", "tweedie_power": {"fixed": 1.9}})
        behind.append(rb.compare([model.fit("mle"), tweedie.fit("mle")])["delta_aic"].max())
    assert behind[0] == pytest.approx(behind[1], abs=1e-4)
    assert behind[0] < 1


@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_whether_an_index_helps_is_scored_on_the_trawl_s_rows(small, method):
    fits = {"with": small.fit(method), "without": small.replace(index=None).fit(method)}
    table = rb.compare(fits).set_index("fit")
    assert (table["rows_scored"] == len(TRAWL)).all()
    assert table["delta_elpd"]["without"] < table["delta_elpd"]["with"] == 0
    if method == "nuts":
        each = [fit.loo().query("survey == 'biomass'")["elpd"].sum() for fit in fits.values()]
        assert table["delta_elpd"]["without"] == pytest.approx(each[1] - each[0])


def test_every_difference_is_given():
    model = rb.Model(one_stratum())
    other = model.replace(biomass={"data": one_stratum().iloc[::2], "weight": 0.5})
    note = rb.compare([model.fit("mle"), other.fit("mle")])["note"][1]
    assert note == "not ranked: differs from model in its data; and its weights"


@pytest.mark.parametrize(
    ("change", "reason"), [({"dispersion": "estimated"}, "dispersion"), ({"zero_cv": 3}, "zero_cv")]
)
def test_tweedies_that_are_told_different_things_are_not_ranked(change, reason):
    table = one_stratum()
    table.loc[5, "value"] = 0
    model = rb.Model({"data": table, "likelihood": "tweedie"})
    found = rb.compare(
        [quietly(each.fit, "mle") for each in (model, model.replace(biomass=change))]
    )
    assert found["delta_aic"].isna().all()
    assert reason in found["note"][1]


def test_a_model_as_of_a_year_knows_nothing_later(small):
    tables = [table.query("year <= 2011") for table in (TRAWL, LONGLINE)]
    expected = two_survey_model(tables=tables).replace(end_year=2016).fit("mle").biomass()
    assert small.as_of(2011).fit("mle").biomass()["year"].max() == 2011
    for model in (
        small.as_of(2011).replace(end_year=2016),
        quietly(small.replace, end_year=2016).as_of(2011),
    ):
        np.testing.assert_allclose(model.fit("mle").biomass(), expected)


def test_as_of_drops_an_index_that_had_not_begun_and_names_a_stratum_that_had_not():
    late = LONGLINE.query("year > 2010 or year > 2000 and stratum != 'East'")
    q = {"by": {"near": ["West", "Central"], "far": "East"}, "fixed": {"far": 0.4}}
    model = rb.Model(TRAWL.query("stratum != 'West' or year > 1992"), index={"data": late, "q": q})
    assert model.as_of(2005).groups().query("parameter == 'q'")["group"].tolist() == ["near"] * 2
    assert set(model.as_of(2000).data()["survey"]) == {"biomass"}
    with pytest.raises(rb.InputError, match="'West' has no positive estimate by 1992"):
        model.as_of(1992)


@pytest.mark.quick
def test_posteriors_are_ranked_by_predictive_density(small, small_nuts, small_mle):
    frozen = small.replace(process_error={"fixed": 0.02}).fit()
    table = rb.compare({"right": small_nuts, "frozen": frozen, "mle": small_mle}).set_index("fit")
    assert table["delta_elpd"]["right"] == 0
    assert table["delta_elpd"]["frozen"] < -3 * table["delta_elpd_se"]["frozen"] < 0
    assert table["aic"]["mle"] == small_mle.aic
