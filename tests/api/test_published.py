"""The shipped models against the tables of Sullivan et al. (2022)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rema_bayes as rb

MODELS = ["22.1.a", "22.1.b", "22.2.a", "22.2.b", "22.2.c", "22.3"]
PRINTED_NAMES = {
    "q of longline": "Scaling parameter (q)",
    "extra_cv of biomass": "Extra BTS biomass observation error",
    "extra_cv of longline": "Extra LLS RPW observation error",
}


def printed(table, model):
    rows = pd.read_csv(
        Path(__file__).parents[1] / "published" / f"{table}.csv", dtype={"model": str}
    )
    return rows[rows["model"] == model]


def fitted(model):
    return rb.example(f"goa_thornyhead/{model}").fit("mle")


@pytest.mark.parametrize("model", MODELS)
def test_totals_and_advice(model):
    fit, tolerance = fitted(model), 3e-3 if model == "22.1.a" else 5e-4
    totals, advice = printed("total_biomass", model), printed("harvest", model).iloc[0]
    assert len(totals) > 30
    ours = fit.biomass().set_index("year")["estimate"][totals["year"]]
    np.testing.assert_allclose(ours, totals["total_biomass"], rtol=tolerance)
    harvest = fit.harvest(year=advice["year"]).set_index("area")
    for column in ("biomass", "ofl", "max_abc"):
        assert abs(harvest[column]["total"] - advice[column]) < 0.5 + tolerance * advice[column]
    for area in ("EGOA", "CGOA", "WGOA"):
        assert 100 * harvest["share"][area] == pytest.approx(advice[f"{area}_pct"], abs=0.1)


@pytest.mark.parametrize("model", MODELS)
def test_parameters(model):
    expected = printed("parameters", model).set_index("parameter")
    ours = fitted(model).parameters()
    assert len(ours) == len(expected)
    for row in ours.itertuples():
        name = PRINTED_NAMES.get(f"{row.parameter} of {row.survey}", f"{row.group} process error")
        assert [row.estimate, row.se] == pytest.approx(
            expected.loc[name, ["estimate", "se"]].tolist(), abs=1e-3
        )


@pytest.mark.quick
def test_headline_figures(thornyhead_mle):
    advice = thornyhead_mle.harvest(whole_tonnes=True).set_index("area")
    assert (round(thornyhead_mle.objective, 1), round(thornyhead_mle.aic, 1)) == (52.3, 116.7)
    assert advice["biomass"]["total"] == pytest.approx(71_584, rel=5e-4)
    assert advice.loc["total", ["ofl", "max_abc"]].tolist() == pytest.approx([2148, 1611], abs=1)


def test_ranking_by_aic():
    names = ["22.2.c", "22.2.b", "22.2.a", "22.1.b"]
    table = rb.compare([fitted(name) for name in names])
    expected = pd.concat([printed("aic", name) for name in names])
    np.testing.assert_allclose(table["objective"], expected["objective"], atol=0.05)
    np.testing.assert_allclose(table["delta_aic"], [0, 7.6, 13.5, 28.5], atol=0.1)


def test_the_faulty_objective_gives_model_18():
    with pytest.warns(rb.FitWarning, match="INVALID FOR ADVICE"):
        fit = rb.admb_outside(rb.example("goa_thornyhead/18"))
    totals = printed("total_biomass", "18")
    ours = fit.biomass().set_index("year")["estimate"][totals["year"]]
    np.testing.assert_allclose(ours, totals["total_biomass"], rtol=3e-3)
    assert not fit.ok
    with pytest.warns(rb.FitWarning, match="INVALID FOR ADVICE"):
        fit.harvest()
