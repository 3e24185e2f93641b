import numpy as np
import pandas as pd
import pytest
from exact import kalman, on_log_scale
from scipy import stats
from stocks import one_stratum, survey, tweedie, walks

import rema_bayes as rb


def test_residuals_equal_the_kalman_innovations():
    table = one_stratum(every=2)
    fit = rb.Model(table).fit("mle")
    expected = kalman(*on_log_scale(table), fit.parameters()["estimate"][0])[3]
    np.testing.assert_allclose(fit.residuals()["residual"], expected, atol=1e-7)


def assert_standard_normal(residuals):
    residuals = residuals[residuals != 0]
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    assert abs(residuals.std() - 1) < 3.3 / np.sqrt(2 * len(residuals))


def test_residuals_of_summed_strata_are_standard_normal():
    random, found = np.random.default_rng(0), []
    for _ in range(10):
        truth = walks(random)
        summed = survey(random, truth.sum(axis=1).to_frame("coast"), 0.1, q=2)
        index = {"data": summed, "covers": {"coast": list(truth)}, "q": {"fixed": 2}}
        model = rb.Model(survey(random, truth, every=3), index=index, process_error={"fixed": 0.15})
        found.append(model.fit("mle").residuals().query("survey == 'index'")["residual"])
    assert_standard_normal(pd.concat(found))


def test_tweedie_residuals_are_standard_normal():
    random, found = np.random.default_rng(0), []
    for seed in range(20):
        truth = walks(random, ["all"])["all"]
        values = tweedie(random, truth.to_numpy(), 0.8, 1.3)
        table = pd.DataFrame({"year": truth.index, "biomass": values, "cv": 0.8})
        options = {"likelihood": "tweedie", "zero_cv": 0.8, "tweedie_power": {"fixed": 1.3}}
        model = rb.Model({"data": table, **options}, process_error={"fixed": 0.15})
        found.append(model.fit("mle").residuals(seed)["residual"])
    assert_standard_normal(pd.concat(found))


def test_sdnr_catches_halved_cvs():
    # An estimated process error would absorb much of the fault, so it is given its true value.
    model = rb.Model(one_stratum(cv=0.4), process_error={"fixed": 0.15})
    halved = model.replace(biomass=model.data().assign(cv=model.data()["cv"] / 2))
    assert model.fit("mle").sdnr()["passed"].item()
    assert not halved.fit("mle").sdnr()["passed"].item()


def test_residuals_of_summed_strata_are_near_those_by_importance_sampling(thornyhead_mle):
    fit, random = thornyhead_mle, np.random.default_rng(0)
    rows = fit.survey_fit().dropna(subset="observed").merge(fit.residuals())
    rows = rows.assign(value=rows["observed"], cv=rows["total_cv"])
    estimates = fit.parameters().set_index(["parameter", "group"]).sort_index()["estimate"]
    for area in ("WGOA", "CGOA", "EGOA"):
        error, total, years = estimates["process_error"][area], 0, np.arange(1984, 2023)
        trawl = rows[(rows["survey"] == "biomass") & rows["stratum"].str.startswith(area)]
        for _, of_stratum in trawl.groupby("stratum"):
            y, variance = on_log_scale(of_stratum, range(1984, 2023))
            np.testing.assert_allclose(
                of_stratum["residual"], kalman(y, variance, error)[3], atol=1e-6
            )
            steps = np.diff(np.eye(len(years)), axis=0) / error
            covariance = np.linalg.inv(steps.T @ steps + np.diag(np.nan_to_num(1 / variance)))
            mean = covariance @ np.nan_to_num(y / variance)
            total += np.exp(random.multivariate_normal(mean, covariance, 50_000))
        weights = np.ones(len(total))
        for row in rows[rows["stratum"] == area][:4].itertuples():
            log_mean = np.log(estimates["q"]["all"] * total[:, row.year - 1984])
            index = stats.norm(log_mean, np.sqrt(np.log1p(row.cv**2)))
            below = np.average(index.cdf(np.log(row.value)), weights=weights)
            assert row.residual == pytest.approx(stats.norm.ppf(below), abs=0.05)
            weights *= index.pdf(np.log(row.value))
