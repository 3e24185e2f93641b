import numpy as np
import pytest
from exact import assert_same_mean, kalman, on_log_scale, posterior_grid
from scipy import stats
from stocks import one_stratum

import rema_bayes as rb
from rema_bayes._base.arviz import arviz, is_first_series
from rema_bayes._engine import diagnostics
from rema_bayes._engine.diagnostics import check_draws, measure_mixing
from rema_bayes._engine.draws import Draws


def test_the_posterior_equals_quadrature():
    table = one_stratum(every=4, cv=0.3)
    y, variance = on_log_scale(table, range(1990, 2022))
    errors, weights, _ = posterior_grid(y, variance)
    means, spreads = np.transpose([kalman(y, variance, error)[1:3] for error in errors], (1, 2, 0))
    posterior = rb.Model(table, end_year=2021).fit(draws=5000).to_arviz()["posterior"]
    logs = np.log(posterior["process_error"].to_numpy()[..., 0])
    for power in (1, 2):
        assert_same_mean(logs**power, weights @ np.log(errors) ** power)
    for year in (0, 14, 31):
        states, mean = posterior["log_biomass"].to_numpy()[:, :, year, 0], means[year] @ weights
        assert_same_mean(states, mean)
        exact_variance = (spreads[year] + (means[year] - mean) ** 2) @ weights
        assert_same_mean((states - mean) ** 2, exact_variance)


@pytest.mark.parametrize("seed", range(1, 6))
def test_thornyhead_converges_unaided(thornyhead, seed):
    fit = thornyhead.fit(seed=seed)
    assert "4 chains of 1,000 draws" in repr(fit)  # the first attempt, since a retry takes more
    value = fit.diagnostics().set_index("check")["value"]
    assert value["divergences"] == 0
    assert value["r_hat"] < 1.01
    assert value["ess_bulk"] > 400


@pytest.mark.quick
def test_diagnostics_equal_arviz():
    random = np.random.default_rng(0)
    noise = random.standard_normal((4, 1040, 3))
    draws = np.stack([noise[:, lag : lag + 1000] * 0.8**lag for lag in range(40)]).sum(axis=0)
    draws[0, :, 1] += 0.3
    draws[..., 2] = np.exp(draws[..., 2])
    for at, ours in enumerate(measure_mixing(draws).T):
        chains = draws[..., at]
        assert ours[0] == pytest.approx(arviz().rhat(chains), abs=1e-4)
        assert ours[1] == pytest.approx(arviz().ess(chains, method="bulk"), rel=0.03)
        tail = arviz().ess(chains, method="tail", prob=(0.05, 0.95))
        assert ours[2] == pytest.approx(tail, rel=0.03)


@pytest.mark.parametrize("fault", ["r_hat", "divergences", "energy", None])
def test_each_diagnostic_catches_its_fault(fault):
    random = np.random.default_rng(0)
    states, energy = random.standard_normal((4, 1000, 2, 1)), random.standard_normal((4, 1000))
    states[0, :, 1] += fault == "r_hat"
    statistics = {
        "energy": energy.cumsum(axis=1) if fault == "energy" else energy,
        "diverging": (energy > 3) & (fault == "divergences"),
    }
    checks = check_draws(Draws(np.ones((4, 1000, 1)), states, statistics), str, "simplify it")
    failed = {check.check for check in checks if not check.passed} - {"ess_bulk", "ess_tail"}
    assert failed == {fault} - {None}


def test_too_few_draws_warn_with_the_remedy(small):
    with pytest.warns(rb.FitWarning, match="Fit again with draws=1000"):
        fit = small.fit(draws=30)
    assert not fit.ok
    assert "WARNING" in repr(fit)


def test_a_remedy_keeps_the_settings_of_the_attempt_that_failed(small, monkeypatch):
    monkeypatch.setattr(diagnostics, "_LEAST_ESS", 10**6)  # so that every attempt fails
    with pytest.warns(rb.FitWarning, match="with draws=6000, warmup=500, target_accept=0.998"):
        small.fit()


@pytest.mark.parametrize(
    ("used", "remedy"),
    [
        (
            {"draws": 3000, "target_accept": 0.998},
            "Fit again with target_accept=0.999, draws=3000;",
        ),
        ({"target_accept": 0.999}, "already high, simplify it."),
    ],
)
def test_the_remedy_for_divergences_is_more_careful_than_what_was_tried(used, remedy):
    random = np.random.default_rng(0)
    states, energy = random.standard_normal((4, 1000, 2, 1)), random.standard_normal((4, 1000))
    draws = Draws(np.ones((4, 1000, 1)), states, {"energy": energy, "diverging": energy > 3})
    (failed,) = [c for c in check_draws(draws, str, "simplify it", used) if not c.passed]
    assert remedy in failed.advice


def test_the_seed_alone_sets_the_draws(small, small_nuts, capfd):
    assert small.fit(seed=0).parameters().equals(small_nuts.parameters())
    assert not small.fit(seed=1).parameters().equals(small_nuts.parameters())
    assert capfd.readouterr() == ("", "")


@pytest.mark.quick
def test_arviz_takes_the_result(small_nuts):
    data = small_nuts.to_arviz(predictive=True)
    posterior, observed = data["posterior"], data["observed_data"]["observed"]
    assert posterior["log_biomass"].dims == ("chain", "draw", "year", "stratum")
    summary = arviz().summary(data, var_names=["q"], round_to=6)
    assert float(summary["sd"].iloc[0]) == pytest.approx(small_nuts.parameters()["se"][1], rel=1e-3)
    first = small_nuts.model.data().query("survey == 'biomass' and stratum == 'Central'").iloc[0]
    state = posterior["log_biomass"].sel(year=first["year"], stratum="Central")
    density = stats.lognorm.logpdf(
        first["value"], np.sqrt(np.log1p(first["cv"] ** 2)), 0, np.exp(state)
    )
    assert observed[0] == first["value"]
    np.testing.assert_allclose(data["log_likelihood"]["observed"][..., 0], density, atol=1e-9)
    residuals = np.log(data["posterior_predictive"]["observed"][..., 0]) - state.to_numpy()
    assert float(residuals.std()) == pytest.approx(np.sqrt(np.log1p(first["cv"] ** 2)), rel=0.05)


@pytest.mark.quick
def test_prior_draws_follow_the_priors(small):
    prior = small.prior_predictive(4000)["prior"]
    errors = prior["process_error"].to_numpy().ravel()
    assert stats.kstest(np.log(errors), stats.norm(np.log(0.2), 1).cdf).pvalue > 1e-3
    steps = np.diff(prior["log_biomass"].to_numpy()[0], axis=1) / errors[:, None, None]
    assert steps.std() == pytest.approx(1, abs=0.01)


@pytest.mark.quick
def test_arviz_gets_areas_advice_and_each_survey_apart(thornyhead_nuts):
    data = thornyhead_nuts.to_arviz(predictive=True)
    posterior, advice = data["posterior"], thornyhead_nuts.harvest().set_index("area")[:-1]
    assert (
        posterior["share"].dims
        == posterior["area_biomass"].dims
        == ("chain", "draw", "year", "area")
    )
    np.testing.assert_allclose(
        posterior["share"] * posterior["total_biomass"], posterior["area_biomass"]
    )
    for name in ("ofl", "max_abc"):
        upper = posterior[name].sel(area=list(advice.index)).quantile(0.975, ["chain", "draw"])
        np.testing.assert_allclose(upper, advice[f"{name}_upper"])
    table = thornyhead_nuts.model.data().dropna().query("survey == 'longline'")
    ours = (
        data["observed_data"]["longline"]
        .to_dataframe()
        .set_index(["longline_stratum", "longline_year"])
    )
    assert ours["longline"].to_dict() == table.set_index(["stratum", "year"])["value"].to_dict()
    for group in ("posterior_predictive", "prior_predictive"):
        pooled = data[group]["observed"].to_numpy()[..., -len(table) :]
        np.testing.assert_array_equal(data[group]["longline"], pooled)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::UserWarning")  # ArviZ's own, on Pareto k
@pytest.mark.slow
def test_arviz_s_usual_calls_run(small_nuts):
    az, data = arviz(), small_nuts.to_arviz(predictive=True)
    pit = az.loo_pit(data, y="observed") if is_first_series() else az.loo_pit(data)["biomass"]
    assert 0.4 < float(pit.mean()) < 0.6
    assert az.loo(data, var_name="biomass", pointwise=True).pareto_k.size == 48
    assert az.loo(data, pointwise=True).pareto_k.size == 48 + 96
    assert len(az.compare({"one": data, "other": data})) == 2
    assert float(az.rhat(data, var_names=["q"])["q"].max()) < 1.01
    plot = az.plot_ppc if is_first_series() else az.plot_ppc_dist
    assert plot(data, var_names=["longline"]) is not None
