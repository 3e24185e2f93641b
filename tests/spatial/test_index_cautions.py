"""Every doubt about an index reaches the advice that is made from it."""

import numpy as np
import pytest
from hauls import INDEX, SLOPES, on_a_shelf
from stocks import quietly

import rema_bayes as rb
from rema_bayes import spatial

HAULS, GRID, _ = on_a_shelf(2)
IS_SOUTH, IS_LAST = HAULS["y"] <= 5680, HAULS["year"] == 2009
IS_CAUGHT = HAULS["catch_kg"] > 0
BANDS = np.digitize(GRID["depth"], [70, 190]).astype(str)
IS_MIDDLE = HAULS["depth"].between(70, 190, inclusive="left")


def fitted(hauls=HAULS, grid=GRID, **settings):
    model = quietly(
        spatial.Model, hauls, grid, knots=12, covariates=list(SLOPES), **INDEX, **settings
    )
    return quietly(model.fit, "map")


def emptied(rows):
    return HAULS.assign(catch_kg=HAULS["catch_kg"] * ~rows)


def cautions_on_advice(table):
    return " ".join(quietly(quietly(rb.Model, table).fit, "map").cautions()["message"])


DOUBTS = {
    "empty hauls left out": ({"hauls": HAULS[~IS_LAST | IS_CAUGHT]}, "Every haul of"),
    "an area skipped": ({"hauls": HAULS[~(IS_LAST & IS_SOUTH)]}, "few or no hauls"),
    "an area empty": (
        {"hauls": emptied(IS_LAST & IS_SOUTH)},
        "Few or no hauls caught the species",
    ),
    "few catches": (
        {"hauls": emptied(IS_LAST & (HAULS.index % 20 > 0))},
        "no hauls caught the species",
    ),
    "no catches": ({"hauls": emptied(IS_LAST), "zero_years": [2009]}, 'zeros = "hauls"'),
    "a stratum skipped": (
        {
            "hauls": HAULS[~(IS_LAST & IS_MIDDLE)],
            "grid": GRID.assign(subregion=BANDS),
            "areas": {"shelf": [0, 1000]},
        },
        "fill them in from elsewhere|fill them in from hauls made elsewhere",
    ),
    "cells too small": (
        {"grid": GRID.assign(area_km2=1)},
        "on its tables|in proportion to the cells' areas",
    ),
}


@pytest.mark.parametrize("case", DOUBTS)
@pytest.mark.slow
def test_a_doubt_reaches_the_advice_by_every_route(case, tmp_path):
    settings, phrases = DOUBTS[case]
    fit = fitted(**settings)
    index = spatial.index(fit)
    assert (index.query("year == 2009")["caution"] != "").any()
    assert index.query("year == 2001")["caution"].any() == (case == "cells too small")
    index.to_csv(tmp_path / "index.csv", index=False)
    found = [" ".join(fit.cautions()["message"])]
    found += map(cautions_on_advice, (tmp_path / "index.csv", fit.biomass("area")))
    for each in found:
        assert any(phrase in each for phrase in phrases.split("|"))


@pytest.mark.slow
def test_a_stray_haul_is_no_survey_even_where_that_is_usual():
    is_stray = HAULS[IS_SOUTH].groupby("year").cumcount().reindex(HAULS.index) == 0
    index = spatial.index(fitted(HAULS[~IS_SOUTH | (HAULS["year"] < 2005) | is_stray]))
    south = index.query("area == 'South'")
    assert south["design_based"].isna().tolist() == [False, False, True, True, True]


def test_a_year_of_zeros_gives_none_to_an_area_that_it_skipped():
    fit = fitted(emptied(IS_LAST)[~(IS_LAST & IS_SOUTH)], zero_years=[2009])
    for table in (spatial.index(fit), fit.biomass("area")):
        assert table.query("year == 2009")["area"].tolist() == ["North"]
    assert "no hauls for 'South in 2009'" in repr(fit)


def test_the_bound_for_a_year_of_zeros_is_the_rule_of_three():
    caution = spatial.index(fitted(emptied(IS_LAST), zero_years=[2009]), "total")["caution"][4]
    usual = HAULS["catch_kg"][IS_CAUGHT & ~IS_LAST].mean() / 0.03
    expected = 3 / IS_LAST.sum() * usual * GRID["area_km2"].sum() / 1000
    found = float(caution.split("under about ")[1].split(" t.")[0].replace(",", ""))
    assert found == pytest.approx(expected, rel=0.02)


def test_an_unsampled_stratum_takes_its_area_s_mean_and_a_lone_haul_a_cv_of_one():
    is_lone = HAULS.index == HAULS.index[IS_LAST & IS_CAUGHT & (HAULS["depth"] < 70)][0]
    hauls = HAULS[~IS_LAST | is_lone | (HAULS["depth"] >= 190)]
    fit = fitted(hauls, GRID.assign(subregion=BANDS), areas={"shelf": [0, 1000]})
    density = hauls.query("year == 2009").eval("catch_kg / area_swept_km2 / 1000")
    lone, deep = density[HAULS["depth"] < 70].item(), density[HAULS["depth"] >= 190]
    sizes = np.array([(BANDS == "0").sum(), (BANDS == "2").sum()])
    mean = sizes @ [lone, deep.mean()] / sizes.sum()
    se = np.linalg.norm(sizes * [lone, deep.sem()]) / sizes.sum()
    row = spatial.index(fit).iloc[-1]
    assert row["design_based"] == pytest.approx(mean * GRID["area_km2"].sum())
    assert row["design_based_cv"] == pytest.approx(se / mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"area_km2": 25}, "given as about 25 km² each, but they lie 10 km apart"),
        ({"area_km2": 400}, "given as about 400 km²"),
        ({"depth": GRID["depth"] / 1.829}, "'depth' averages .* the same unit"),
        ({"depth": GRID["depth"].mean() + (GRID["depth"] - 130) / 2.3}, "'depth' averages"),
    ],
)
def test_a_grid_that_disagrees_with_itself_or_the_hauls_is_a_caution(changes, message):
    with pytest.warns(rb.InputWarning, match=message):
        spatial.Model(HAULS, GRID.assign(**changes), knots=12, covariates="depth")
