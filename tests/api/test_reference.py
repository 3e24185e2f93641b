"""Real assessments, against the answers of R rema."""

import functools

import numpy as np
import pytest
from shared import FOLDER, cases, needs_shared, read_json
from stocks import quietly

import rema_bayes as rb

pytestmark = needs_shared


@functools.cache
def fitted(case):
    model = quietly(rb.Model.from_toml, FOLDER / "reference" / case / "model.toml")
    return quietly(model.fit, "mle")


def assert_ordinary_agreement(fit, expected):
    assert fit.ok
    assert fit.objective == pytest.approx(expected["objective"], abs=1e-3)
    total, strata = fit.biomass(), fit.biomass("stratum")
    assert total["year"].tolist() == expected["years"]
    for column, tolerance in (("estimate", 1e-3), ("lower", 5e-3), ("upper", 5e-3)):
        np.testing.assert_allclose(total[column], expected["total"][column], rtol=tolerance)
    for name, series in expected["strata"].items():
        ours = strata[strata["stratum"] == name]
        np.testing.assert_allclose(ours["estimate"], series["estimate"], rtol=1e-3)
        np.testing.assert_allclose(ours["sd_log"], series["sd_log"], rtol=5e-3)
    parameters = fit.parameters().set_index(["parameter", "survey", "group"])
    for row in expected["parameters"]:
        ours = parameters.loc[row["parameter"], row["survey"], row["group"]]
        assert ours["estimate"] == pytest.approx(row["estimate"], rel=5e-3)
        assert ours["se"] == pytest.approx(row["se"], rel=2e-2)


@pytest.mark.parametrize("case", cases("reference"))
def test_agreement_with_r(case):
    fit, expected = fitted(case), read_json("reference", case, "expected.json")
    passed = fit.diagnostics().set_index("check")["passed"]
    assert np.isfinite(fit.objective)
    assert np.isfinite(fit.biomass("stratum").drop(columns="stratum")).all(axis=None)
    assert passed["gradient"]
    if expected["converged"] and expected["at_boundary"]:
        assert fit.objective < expected["objective"] + 0.01
        np.testing.assert_allclose(fit.biomass()["estimate"], expected["total"]["estimate"], 1e-2)
        assert not passed["boundary"]
    elif expected["converged"]:
        assert_ordinary_agreement(fit, expected)


@pytest.mark.parametrize("case", cases("reference"))
def test_residuals_agree_with_r(case):
    expected, ours = read_json("reference", case, "expected.json"), fitted(case).residuals()
    assert np.isfinite(ours["residual"]).all()
    # R's are not the exact residuals where an index sums strata. See test_residuals.py.
    sums = any(
        len(parts) > 1 for s in fitted(case).model._stock.surveys for parts in s.covers.values()
    )
    if expected.get("at_boundary") or not expected.get("osa_residuals") or sums:
        return
    ours = ours.set_index(["survey", "stratum", "year"])["residual"]
    rows = [row for row in expected["osa_residuals"] if row["residual"] is not None]
    found = np.array([ours[row["survey"], row["strata"], row["year"]] for row in rows])
    differences = np.abs(found - [row["residual"] for row in rows])
    assert differences[found != 0].max() < 0.01


@pytest.mark.parametrize(("model", "tonnes"), [("18.b", 24_055), ("22", 23_968)])
def test_bering_sea_shortraker(model, tonnes):
    total = fitted(f"bsai_shortraker_{model}").biomass().set_index("year")
    assert total["estimate"][2018] == pytest.approx(tonnes, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "advice", "aleutian_share"),
    [("20.a", [53_364, 1758, 1318], 0.298), ("22", [55_793, 1831, 1373], 0.280)],
)
def test_bering_sea_other_rockfish_complex(model, advice, aleutian_share):
    fits = {"sst": fitted(f"bsai_thornyhead_{model}"), "rest": fitted("bsai_other_rockfish_20.a")}
    names = {name for fit in fits.values() for name in fit.apportionment()["area"]}
    bering = {"EBS Shelf", "EBS Slope", "SBS"}
    both = rb.Complex(
        fits, {"sst": 0.03, "rest": 0.09}, areas={"AI": names - bering, "EBS": names & bering}
    )
    table = both.harvest(year=2020, whole_tonnes=True)
    assert table[["biomass", "ofl", "max_abc"]].iloc[-1].tolist() == pytest.approx(advice, rel=1e-3)
    assert table["share"][0] == pytest.approx(aleutian_share, abs=1e-3)


@pytest.mark.parametrize("case", cases("admb"))
def test_the_admb_fault_is_reproduced(case):
    model = quietly(rb.Model.from_toml, FOLDER / "admb" / case / "model.toml")
    faulty, expected = quietly(rb.admb_outside, model), read_json("admb", case, "admb_outside.json")
    if "objective" in expected:
        assert faulty.objective == pytest.approx(expected["objective"], abs=1e-3)
    if "total" in expected:
        np.testing.assert_allclose(faulty.biomass()["estimate"], expected["total"], rtol=1e-3)
    correct = read_json("admb", case, "expected.json")
    assert model.fit("mle").objective == pytest.approx(correct["objective"], abs=1e-3)


@pytest.mark.parametrize(
    ("species", "differences", "cvs"),
    [
        ("pop", [0.0667, 0.1085, 0.0700], [0.6468, 0.2155, 0.3841]),
        ("northern", [0.1497, 0.1497], [0.9067, 0.4173]),
    ],
)
def test_the_jackknife_of_mistry(species, differences, cvs):
    areas = ["WESTERN", "CENTRAL", "EASTERN"][: len(cvs)]
    model = rb.Model(
        {"data": FOLDER / "subregions" / f"{species}_biomass.csv", "where": {"strata": areas}},
        process_error={"prior": {"lognormal": [-1.5, 0.70710678]}},
    )
    table = model.jackknife().query("year != 2001")
    means = table.assign(cv=table["se_independent"] / table["estimate"]).groupby("area").mean()
    np.testing.assert_allclose(means["abs_diff"][areas], differences, atol=1e-3)
    np.testing.assert_allclose(means["cv"][areas], cvs, rtol=1e-2)
