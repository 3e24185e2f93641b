import numpy as np
import pytest
from scipy import stats
from stocks import one_stratum, quietly, survey, walks

import rema_bayes as rb

YEARS = range(1990, 2022)


def exact_states(table, process_error):
    """The mean and covariance of log biomass, from the dense precision."""
    steps, seen = np.diff(np.eye(len(YEARS)), axis=0), np.eye(len(YEARS))[table["year"] - 1990]
    weighted = seen.T / np.log1p(table["cv"].to_numpy() ** 2)
    covariance = np.linalg.inv(steps.T @ steps / process_error**2 + weighted @ seen)
    return covariance @ weighted @ np.log(table["value"]), covariance


def fitted(table, method="mle", **options):
    return rb.Model(table, process_error={"fixed": 0.1}, end_year=2021, **options).fit(method)


@pytest.mark.parametrize(
    ("method", "within"), [pytest.param("mle", 1e-6, marks=pytest.mark.quick), ("nuts", 0.02)]
)
def test_a_trend_uses_the_covariance_of_its_two_years(method, within):
    table = one_stratum(every=2)
    mean, covariance = exact_states(table, 0.1)
    contrast = np.eye(len(YEARS))[-1] - np.eye(len(YEARS))[-5]
    exact = stats.lognorm(np.sqrt(contrast @ covariance @ contrast), scale=np.exp(contrast @ mean))
    found = fitted(table, method).trend(2017, below=0.9, level=0.8).iloc[0]
    assert list(found[["estimate", "lower", "upper"]]) == pytest.approx(
        exact.ppf([0.5, 0.1, 0.9]), rel=within
    )
    assert found["chance_below"] == pytest.approx(exact.cdf(0.9), abs=within)
    assert (1 + found["per_year"]) ** 4 == pytest.approx(found["estimate"])


@pytest.mark.quick
def test_a_complex_has_the_trend_of_one_model_of_all_its_strata():
    random = np.random.default_rng(0)
    table = survey(random, walks(random, ["a", "b", "c", "d"]), every=2)
    members = {
        "one": fitted(table.query("stratum < 'c'"), areas={"East": "a", "West": "b"}),
        "two": fitted(table.query("stratum >= 'c'"), areas={"West": "c", "East": "d"}),
    }
    whole = fitted(table, areas={"East": ["a", "d"], "West": ["b", "c"]})
    for by in ("total", "area"):
        ours, theirs = (each.trend(2005, 2024, by) for each in (rb.Complex(members), whole))
        assert ours.iloc[:, -7:].to_numpy() == pytest.approx(theirs.iloc[:, -7:].to_numpy(), 1e-5)


def test_intervals_cover_the_truth_with_an_estimated_cv():
    random, is_covered = np.random.default_rng(0), []
    for _ in range(200):
        truth = walks(random, ["all"], process_error=random.lognormal(np.log(0.15), 0.5))
        table = survey(random, truth, random.uniform(0.1, 0.5)).drop(columns="cv")
        found = quietly(rb.Model({"data": table, "cv": "estimated"}).fit, "map").trend(2011)
        ratio = truth["all"][2021] / truth["all"][2011]
        is_covered.append(found["lower"].item() < ratio < found["upper"].item())
    assert stats.binomtest(sum(is_covered), len(is_covered), 0.95).pvalue > 0.01


@pytest.mark.parametrize("start", [1980, 2021, 2030])
def test_a_start_must_be_an_earlier_year_of_the_model(small_mle, start):
    with pytest.raises(rb.InputError, match=f"start: {start} must be a year of the model"):
        small_mle.trend(start)


def test_the_report_states_both_changes(thornyhead_mle, tmp_path):
    thornyhead_mle.report(tmp_path / "report.html", review=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    total = thornyhead_mle.biomass().set_index("year")["estimate"]
    for opening, year in (("before last, in 2019,", 2019), ("ten years from 2011", 2011)):
        assert f"{opening} to 2021, biomass fell by {1 - total[2021] / total[year]:.1%}" in page
