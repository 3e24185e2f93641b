"""What each option of a model does."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import kalman, on_log_scale
from scipy import stats
from stocks import one_stratum, quietly, survey, two_surveys, walks

import rema_bayes as rb

TRAWL, LONGLINE = two_surveys()


@pytest.mark.slow
def test_three_indices_recover_their_parameters():
    random = np.random.default_rng(0)
    truth = walks(random, years=range(1975, 2022))
    coastwide = truth.sum(axis=1).to_frame("coast")
    model = rb.Model(
        survey(random, truth, every=2),
        process_error={"by": "shared"},
        index={
            "longline": {"data": survey(random, truth, 0.1, 2, q=0.4), "q": {"by": "shared"}},
            "pots": {
                "data": survey(random, truth[["East"]], 0.1, q=1e-5, extra_cv=0.3),
                "extra_cv": True,
            },
            "acoustic": {
                "data": survey(random, coastwide, 0.1, q=3),
                "covers": {"coast": list(truth)},
            },
        },
    )
    table = model.fit("mle").parameters()
    assert table["survey"].tolist() == ["", "longline", "pots", "acoustic", "pots"]
    expected = [0.15, 0.4, 1e-5, 3, 0.3]
    assert (abs(table["estimate"] - expected) < 3 * table["se"]).all()
    assert (table["se"] < 0.2 * table["estimate"]).all()


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ({"lognormal": [-1, 0.3]}, stats.lognorm(0.3, scale=np.exp(-1))),
        ({"halfnormal": 0.1}, stats.halfnorm(scale=0.1)),
        ({"gamma": [4, 10]}, stats.gamma(4, scale=0.1)),
        (dist.InverseGamma(3.0, 1.0), stats.invgamma(3)),
    ],
)
def test_a_prior_is_a_density_of_the_logarithm(prior, density):
    table = one_stratum()
    fit = rb.Model(table, process_error={"prior": prior}).fit("mle")
    error = fit.parameters()["estimate"][0]

    def objective(error):
        return kalman(*on_log_scale(table), error)[0] - density.logpdf(error) - np.log(error)

    assert fit.objective == pytest.approx(objective(error), abs=1e-6)
    assert objective(error) < min(objective(error * 1.01), objective(error / 1.01))


@pytest.mark.parametrize("form", ["quadrature", "additive"])
def test_extra_cv_and_weight(form):
    table = one_stratum()
    fit = rb.Model(
        {"data": table, "extra_cv": {"fixed": 0.3}, "weight": 0.5},
        process_error={"fixed": 0.1},
        extra_cv_form=form,
    ).fit("mle")
    cv = np.hypot(table["cv"], 0.3) if form == "quadrature" else table["cv"] + 0.3
    y, variance = on_log_scale(table.assign(cv=cv))
    _, mean, spread, _ = kalman(y, variance / 0.5, 0.1)
    np.testing.assert_allclose(np.log(fit.biomass()["estimate"]), mean, atol=1e-8)
    np.testing.assert_allclose(fit.biomass()["sd_log"] ** 2, spread, rtol=1e-8)
    shown = fit.survey_fit()
    np.testing.assert_allclose(shown["total_cv"], cv)
    np.testing.assert_allclose(shown["widened_upper"], np.exp(y + 1.959964 * np.sqrt(variance)))
    assert fit.aic == 2 * fit.objective


def test_priors_and_fixed_values_go_by_name():
    model = rb.Model(
        TRAWL, process_error={"fixed": {"East": 0.4}, "prior": {"West": {"lognormal": [0, 1e-3]}}}
    )
    assert model.priors().set_index("group")[["prior", "source"]].to_dict("split")["data"] == [
        ["lognormal(-1.609, 1)", "default"],
        ["fixed at 0.4", "user"],
        ["lognormal(0, 0.001)", "user"],
    ]
    assert model.priors("mle")["prior"][0] == "flat"
    estimates = model.fit("mle").parameters().set_index("group")["estimate"]
    assert estimates[["East", "West"]].tolist() == pytest.approx([0.4, 1], rel=1e-3)


def test_groups_are_shown_by_name(thornyhead):
    groups = thornyhead.groups().query("parameter == 'process_error'")
    assert (groups["group"] == groups["stratum"].str[:4]).all()
    assert len(groups) == 9


def test_an_index_is_summed_only_when_it_can_be(small, small_mle):
    with pytest.raises(rb.InputError, match="summable = true"):
        small_mle.survey_fit("longline", "total")
    fit = small.replace(index={"longline": {"summable": True}}).fit("mle")
    summed, q = fit.survey_fit("longline", "total"), fit.parameters()["estimate"][1]
    np.testing.assert_allclose(summed["estimate"], q * fit.biomass()["estimate"])
    np.testing.assert_allclose(summed["observed"], LONGLINE.groupby("year")["value"].sum())


def test_zeros_and_years_left_out_are_announced():
    table = one_stratum()
    table.loc[5, ["value", "cv"]] = 0, np.nan
    with pytest.warns(rb.InputWarning, match="zeros in 'all 1995' were treated as missing"):
        dropped = rb.Model(table)
    assert dropped.fit("mle").objective == rb.Model(table.drop(5)).fit("mle").objective
    constant = rb.Model({"data": table, "zeros": "constant", "zero_value": 900, "zero_cv": 0.5})
    table.loc[5, ["value", "cv"]] = 900, 0.5
    assert constant.fit("mle").objective == pytest.approx(rb.Model(table).fit("mle").objective)
    with pytest.warns(rb.InputWarning, match="1990, 1991 are outside 1992 to 2021"):
        rb.Model(table, start_year=1992)


def test_an_index_given_as_biomass_is_warned_of():
    with pytest.warns(rb.InputWarning, match="'cpue' looks like a relative index"):
        rb.Model(LONGLINE.rename(columns={"value": "cpue"}))


def test_a_wild_process_error_is_cautioned_against():
    table = one_stratum()
    table.loc[5, "value"] = 0
    assert "far above that of real" in repr(
        rb.Model({"data": table, "zeros": "constant"}).fit("mle")
    )
    assert "WARNING" not in repr(rb.Model({"data": table, "zeros": "missing"}).fit("mle"))


def test_a_model_is_not_changed_by_its_variants_or_its_inputs():
    table, options = one_stratum(), {"fixed": 0.1}
    model = rb.Model(table, process_error=options)
    before = model.data(), model.priors()
    model.replace(process_error={"fixed": None})
    table["value"] *= 2
    options["fixed"] = 0.5
    pd.testing.assert_frame_equal(model.replace().data(), before[0])
    pd.testing.assert_frame_equal(model.replace().priors(), before[1])


def with_cell(column, value):
    table = TRAWL.copy()
    table.loc[3, column] = value
    return table


@pytest.mark.quick
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"biomass": TRAWL.drop(columns="cv")},
            "no uncertainty column.*`cv`.*`log_sd`.*`se`",
        ),
        ({"biomass": TRAWL.drop(columns="value")}, "no value column.*'biomass'"),
        ({"biomass": with_cell("value", -5)}, "row 3.*'West' in 1996.*negative"),
        ({"biomass": with_cell("cv", 0)}, "row 3.*no usable CV"),
        ({"biomass": with_cell("cv", np.nan)}, "row 3.*no usable CV"),
        ({"biomass": with_cell("year", 1990)}, "rows 0, 3: 'West' in 1990 is repeated"),
        ({"process_error": "shared"}, 'process_error = { by = "shared" }'),
        ({"process_error": 0.2}, "write process_error = { fixed = 0.2 }"),
        ({"biomass": with_cell("year", 20210)}, "row 3.*'20210' is not a year"),
        ({"biomass": with_cell("year", 202)}, "row 3.*longer than the limit of 500 years"),
        (
            {"biomass": TRAWL.assign(value=TRAWL["value"] * (TRAWL["stratum"] != "East"))},
            "'East' has no positive estimate",
        ),
        ({"areas": {"all": ["West", "Centrl", "East"]}}, "'Centrl'.*Did you mean 'Central'"),
        ({"areas": {"all": ["West", "East"]}}, "must be listed, but 'Central' is missing"),
        ({"likelihood": "tweedie"}, 'belongs to a survey. Write biomass=."data": ..., "likelihood'),
        ({"proces_error": {}}, "unknown key 'proces_error'.*Valid choices.*'process_error'"),
        ({"process_error": {"by": "areas"}}, "process_error.by.*'stratum', 'area', 'shared'"),
        ({"process_error": {"fixed": {"North": 1}}}, "unknown group 'North'.*'Central', 'East'"),
        ({"process_error": {"prior": {"lognormal": [0, -1]}}}, r"SD of log\): .* above 0"),
        ({"index": {"a": LONGLINE.replace("East", "Est")}}, "index.a: .*'Est'.*covers"),
        ({"biomass": {"data": TRAWL, "zero_value": 1}}, "zero_value: has no effect"),
        ({"biomass": {"data": TRAWL, "extra_cv": 0.1}}, "write extra_cv = { fixed = 0.1 }"),
        ({"biomass": {"data": TRAWL, "end_year": 2030}}, "move it above the first"),
        ({"end_year": 20210}, "end_year: expected a whole number"),
        ({"end_year": 2921}, "1 to 500 years"),
    ],
)
def test_bad_input_names_its_place_and_remedy(settings, message):
    with pytest.raises(rb.InputError, match=message):
        quietly(rb.Model, **{"biomass": TRAWL, **settings})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcmc"}, "'nuts', 'mle', 'map'"),
        ({"method": "mle", "draws": 100}, 'is only for method "nuts"'),
        ({"draws": 10**8}, "more than the limit"),
    ],
)
def test_bad_fitting_options_are_refused_at_once(small, options, message):
    with pytest.raises(rb.InputError, match=message):
        small.fit(**options)
