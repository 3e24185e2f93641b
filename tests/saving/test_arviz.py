"""What ArviZ's own tools make of a fit."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from stocks import one_stratum

import rema_bayes as rb
from rema_bayes._base.arviz import arviz, container, is_first_series

pytestmark = pytest.mark.quick


def sensitivity(data, name, to):
    if is_first_series():
        return arviz().psens(data, component=to, var_names=[name]).item()
    return arviz().psense(data, group=to, var_names=[name])[name].item()


def test_log_priors_are_the_densities_of_the_parameters_that_have_one(small):
    index = {"longline": {"extra_cv": {"prior": dist.Weibull(0.3, 2.0)}}}
    walk = {"by": "stratum", "fixed": {"East": 0.1}}
    model = small.replace(biomass={"extra_cv": True}, index=index, process_error=walk)
    data = model.fit("map").to_arviz()
    drawn, found = data["posterior"], data["log_prior"]
    assert set(found.data_vars) == {"process_error", "extra_cv"}  # q is flat
    for name, group, density in (
        ("process_error", "West", stats.lognorm(1, scale=0.2).logpdf),
        ("process_error", "East", np.zeros_like),
        ("extra_cv", "biomass: all", stats.halfnorm(scale=0.5).logpdf),
        ("extra_cv", "longline: all", stats.weibull_min(2, scale=0.3).logpdf),
    ):
        chosen = {f"{name}_group": group}
        np.testing.assert_allclose(found[name].sel(chosen), density(drawn[name].sel(chosen)), 1e-6)
    assert "log_prior" not in small.fit("mle").to_arviz()


def with_drift(stock):
    drift = numpyro.sample("drift", dist.Laplace(0, 0.05))
    numpyro.sample("elsewhere", dist.Normal(drift, 0.1), obs=0.02)
    log_biomass = rb.parts.random_walk(stock, dist.Normal(drift, 0.15))
    q = rb.parts.by_survey(stock, "q")
    for name, survey in stock.surveys.items():
        rb.parts.lognormal(survey, jnp.log(q[name]) + survey.log_covered(log_biomass))


def test_a_program_s_log_priors_are_its_sites_and_are_saved(small, tmp_path):
    q = {"by": "stratum", "prior": {"West": {"gamma": [4, 10]}}}
    fit = small.replace(program=with_drift, index={"longline": {"q": q}}).fit("map")
    fit.save(tmp_path / "fit.nc")
    for data in (fit.to_arviz(), rb.load(tmp_path / "fit.nc").to_arviz()):
        drift, found = data["posterior"]["drift"], data["log_prior"]
        west = data["posterior"]["q"].sel(q_group="longline: West")
        assert set(found.data_vars) == {"drift", "elsewhere", "q"}
        np.testing.assert_allclose(found["drift"], stats.laplace.logpdf(drift, 0, 0.05))
        np.testing.assert_allclose(found["elsewhere"], stats.norm.logpdf(0.02, drift, 0.1))
        np.testing.assert_allclose(found["q"], stats.gamma.logpdf(west, 4, scale=0.1), atol=1e-9)


def test_prior_sensitivity_finds_a_firm_prior_and_passes_the_default():
    model = rb.Model(one_stratum())
    firm = model.replace(process_error={"prior": {"lognormal": [np.log(0.4), 0.1]}})
    usual, swayed = (
        sensitivity(m.fit().to_arviz(), "process_error", "prior") for m in (model, firm)
    )
    assert usual < 0.05 < swayed  # ArviZ's own threshold


def test_sensitivity_to_the_likelihood_counts_each_row_once(small_nuts):
    data = small_nuts.to_arviz()
    total = data["log_likelihood"]["observed"].sum("observation").to_numpy()
    by_hand = {"posterior": data["posterior"]["q"].to_numpy()[..., 0], "log_likelihood": total}
    once = container({group: ({"q": (("chain", "draw"), a)}, {}) for group, a in by_hand.items()})
    found, expected = (sensitivity(each, "q", "likelihood") for each in (data, once))
    assert found == pytest.approx(expected)


def test_one_stratum_s_predictive_check_can_be_drawn(small_nuts):
    data = small_nuts.to_arviz(predictive=True)
    west = small_nuts.model.data().query("survey == 'longline' and stratum == 'West'")
    for group in ("observed_data", "posterior_predictive", "log_likelihood"):
        rows = data[group]["longline"]
        rows = rows.isel(longline_row=rows["longline_stratum"] == "West")
        assert list(rows["longline_year"]) == list(west["year"])
    coords = {"longline_row": rows["longline_row"].to_numpy()}
    np.testing.assert_array_equal(data["observed_data"]["longline"].sel(coords), west["value"])
    plot = arviz().plot_ppc if is_first_series() else arviz().plot_ppc_dist
    assert plot(data, var_names=["longline"], coords=coords) is not None


@pytest.mark.filterwarnings("ignore::UserWarning")  # ArviZ's own, on Pareto k
def test_arviz_s_loo_is_ours_less_the_logs_of_the_estimates(small_nuts):
    theirs = arviz().loo(small_nuts.to_arviz())
    logs = np.log(small_nuts.model.data()["value"]).sum()
    elpd = theirs.elpd_loo if is_first_series() else theirs.elpd
    assert elpd == pytest.approx(small_nuts.loo()["elpd"].sum() - logs, abs=5)
