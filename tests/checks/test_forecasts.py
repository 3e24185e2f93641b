"""Forecast checks, against a Kalman filter and quadrature over it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import kalman, on_log_scale, posterior_grid
from scipy import optimize, stats
from stocks import one_stratum, quietly, survey, tweedie, two_survey_model, two_surveys, walks

import rema_bayes as rb
from rema_bayes import parts
from rema_bayes._cli import main

TABLE = one_stratum(every=2)
PREDICTIONS = ["predicted", "lower", "upper"]


def exact(year, errors, weights):
    """The log score and quantile of a year's estimate, and the distribution function."""
    y, variance = on_log_scale(TABLE[TABLE["year"] < year], range(1990, year + 1))
    row = TABLE.set_index("year").loc[year]
    means, spreads = np.array([kalman(y, variance, error)[1:3] for error in errors])[..., -1].T
    each = stats.norm(means, np.sqrt(spreads + np.log1p(row["cv"] ** 2)))
    value = np.log(row["value"])
    return np.log(each.pdf(value) @ weights), lambda at: each.cdf(np.log(at)) @ weights


@pytest.mark.parametrize(("method", "tolerance"), [("mle", 1e-3), ("nuts", 0.03)])
def test_scores_agree_with_a_kalman_filter(method, tolerance):
    found = rb.Model(TABLE).forecast_check(3, method)
    assert found["year"].tolist() == [2016, 2018, 2020]
    for row in found.itertuples():
        data = on_log_scale(TABLE[TABLE["year"] < row.year])
        best = optimize.minimize_scalar(lambda e, data=data: kalman(*data, e)[0], bounds=(0, 2))
        grid = posterior_grid(*data)[:2] if method == "nuts" else ([best.x], np.ones(1))
        log_score, below = exact(row.year, *grid)
        assert row.log_score == pytest.approx(log_score, abs=tolerance)
        chances = [below(at) for at in (row.lower, row.predicted, row.upper, row.observed)]
        assert chances == pytest.approx([0.025, 0.5, 0.975, row.quantile], abs=tolerance / 3)


def scaled_by_its_data(stock):
    trawl, longline = stock.surveys.values()
    log_q = numpyro.sample(
        "log_q", dist.Normal(np.log(longline.value.max() / trawl.value.max()), 0.1)
    )
    log_biomass = parts.random_walk(stock, dist.Normal(0, 0.2))
    parts.lognormal(trawl, trawl.log_covered(log_biomass))
    parts.lognormal(longline, log_q + longline.log_covered(log_biomass))


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, "nuts"),
        ({"reversion": True, "robust": True}, "map"),
        ({"biomass": {"likelihood": "tweedie", "dispersion": "estimated"}}, "map"),
        ({"program": scaled_by_its_data}, "mle"),
    ],
)
@pytest.mark.slow
def test_nothing_from_the_scored_year_or_later_reaches_the_fit(settings, method):
    tables = two_surveys()
    changed = [
        data.assign(value=data["value"] * np.where(data["year"] >= 2020, 7, 1)) for data in tables
    ]
    first, second = (
        two_survey_model(tables=data).replace(**settings).forecast_check(1, method)
        for data in (tables, changed)
    )
    assert first[PREDICTIONS].equals(second[PREDICTIONS])
    assert (first["log_score"] > second["log_score"]).all()


def test_it_is_the_model_as_of_the_year_before(small):
    with ThreadPoolExecutor(2) as executor:
        found = small.forecast_check(2, "mle", executor=executor).query("year == 2018")
    earlier = small.as_of(2017).replace(end_year=2018).fit("mle").biomass("stratum")
    np.testing.assert_allclose(found["predicted"], earlier.query("year == 2018")["estimate"], 1e-4)


def test_what_cannot_be_forecast_is_reported():
    table = two_surveys()[0].query("stratum != 'East' or year >= 2018")
    table = table.assign(
        value=table["value"].mask((table["year"] == 2020) & (table["stratum"] == "West"), 0)
    )
    model = rb.Model({"data": table, "zeros": "missing"})
    with pytest.warns(rb.FitWarning, match="2 of 6 forecasts.*'East 2018', 'West 2020'"):
        found = model.forecast_check(2, "map")
    assert found["log_score"].isna().tolist() == (~found["ok"]).tolist()
    assert "no earlier positive estimate" in found["note"][1]
    without = rb.Model(table.query("stratum == 'Central'")).forecast_check(2, "map")
    assert found["log_score"][0] == pytest.approx(without["log_score"][0], abs=1e-5)


def test_a_tweedie_forecast_agrees_with_simulation():
    options = {"likelihood": "tweedie", "tweedie_power": {"fixed": 1.5}}
    model = rb.Model({"data": TABLE.assign(cv=0.6), **options}, process_error={"fixed": 0.2})
    row = model.forecast_check(1, "mle").iloc[0]
    state = model.as_of(2019).replace(end_year=2020).fit("mle").biomass().iloc[-1]
    random = np.random.default_rng(0)
    means = state["estimate"] * random.lognormal(0, state["sd_log"], 10**6)
    drawn = tweedie(random, means, 0.6, 1.5)
    np.testing.assert_allclose(
        row[PREDICTIONS].astype(float), np.quantile(drawn, [0.5, 0.025, 0.975]), rtol=0.02
    )
    near = np.mean(np.abs(drawn / row["observed"] - 1) < 0.05) / 0.1
    assert row["log_score"] == pytest.approx(np.log(near), abs=0.03)


def test_the_model_that_made_the_data_is_ranked_first():
    random = np.random.default_rng(0)
    model = rb.Model(
        survey(random, walks(random, process_error=0.05), cv=0.1, extra_cv=0.5),
        process_error={"fixed": 0.05},
    )
    models = {"stated CVs": model, "extra CV": model.replace(biomass={"extra_cv": True})}
    tables = {name: variant.forecast_check(10, "mle") for name, variant in models.items()}
    found = rb.compare_forecasts(tables).iloc[1]
    difference = tables["extra CV"]["log_score"] - tables["stated CVs"]["log_score"]
    assert found["delta_log_score"] == pytest.approx(difference.mean())
    assert difference.sem() <= found["delta_log_score_se"] < found["delta_log_score"] / 2
    assert found["coverage"] > 0.85
    with pytest.warns(rb.FitWarning, match="3 of 30 forecasts are left out"):
        assert (
            rb.compare_forecasts(tables | {"fewer": tables["extra CV"][3:]})["forecasts"][0] == 27
        )
    points = rb.plot.forecast_check(tables).axes[0].lines[1].get_ydata()
    assert points.tolist() == tables["extra CV"].query("stratum == 'Central'")["predicted"].tolist()


def test_the_command(tmp_path):
    TABLE.to_csv(tmp_path / "trawl.csv")
    flags = ["--robust", "--method", "map", "--also", "forecast", "--out", str(tmp_path)]
    assert main(["check", str(tmp_path / "trawl.csv"), *flags]) == 0
    expected = quietly(rb.Model(TABLE).robust().forecast_check, method="map")["log_score"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "forecast_check.csv")["log_score"], expected)
