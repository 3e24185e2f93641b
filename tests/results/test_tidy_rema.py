"""R rema's tables, and arguments in the types that R sends."""

from pathlib import Path

import numpy as np
import pandas as pd
from stocks import TIDY_TOLERANCES, one_stratum, quietly, two_surveys

import rema_bayes as rb

ROOT = Path(__file__).parents[2]
TABLES = [
    "parameter_estimates", "biomass_by_strata", "cpue_by_strata", "biomass_by_cpue_strata",
    "total_predicted_biomass", "total_predicted_cpue", "proportion_biomass_by_strata",
]  # fmt: skip


def tables_of(fit):
    return [name for name, table in fit.tidy_rema().items() if not isinstance(table, str)]


def test_the_tables_are_r_s(thornyhead):
    model = thornyhead.replace(
        name="thornyhead", extra_cv_form="additive", index={"longline": {"summable": True}}
    )
    found = model.fit("mle").tidy_rema()
    assert list(found) == TABLES
    for name, table in found.items():
        expected = pd.read_csv(ROOT / "tests" / "published" / "tidy_rema" / f"{name}.csv")
        assert list(table.columns) == list(expected.columns)
        for column in expected:
            tolerance = TIDY_TOLERANCES.get(column, 0.001)
            pd.testing.assert_series_equal(table[column], expected[column], False, rtol=tolerance)


def test_a_sentence_stands_in_where_r_has_one(small_nuts):
    always = [TABLES[at] for at in (0, 1, 4, 6)]
    assert tables_of(rb.Model(one_stratum()).fit("mle")) == always
    assert tables_of(small_nuts) == [*always[:2], "cpue_by_strata", *always[2:]]
    total = small_nuts.tidy_rema(0.9)["total_predicted_biomass"]
    np.testing.assert_allclose(
        total[["pred", "pred_lci"]], small_nuts.biomass(level=0.9)[["estimate", "lower"]]
    )


def test_a_second_index_and_a_saved_program_have_their_rows(small, tmp_path):
    model = small.replace(index={"pots": {"data": two_surveys(1)[1], "summable": True}})
    model.replace(program=model.program).fit("map").save(tmp_path / "fit.nc")
    found, expected = (fit.tidy_rema() for fit in (rb.load(tmp_path / "fit.nc"), model.fit("map")))
    assert {"longline: East", "pots: East"} < set(found["cpue_by_strata"]["strata"])
    for name in ("parameter_estimates", "cpue_by_strata", "total_predicted_cpue"):
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-3)


def test_whole_numbers_may_be_doubles(small, small_mle):
    model = small.replace(end_year=2024.0, index={"longline": {"q": {"breaks": 2005.0}}})
    assert model.as_of(2019.0).retrospective(1.0)["last_year"].max() == 2019
    assert small_mle.harvest(year=2023.0)["year"][0] == 2023
    assert list(small_mle.specifications([2022.0, 2023.0]))[1:] == ["2022", "2023"]
    assert rb.compare([small_mle], year=2023.0)["year"][0] == 2023
    assert rb.compare([small_mle], "bridge", year=2023.0)["year"][0] == 2023
    assert small_mle.status([2000.0, 2001.0, 2002.0]).equals(small_mle.status("2000-2002"))
    assert len(quietly(small_mle.self_test, 2.0, seed=1.0))
    assert rb.plot.predictive(small_mle, seed=1.0).axes
