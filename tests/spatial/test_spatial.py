import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hauls import AREAS, FIXED, simulate
from stocks import quietly

import rema_bayes as rb
from rema_bayes import spatial
from rema_bayes._results.fitted import record_of
from rema_bayes.spatial._geometry import Projection

HAULS, GRID, TRUTH = simulate(0, 60, [2001, 2003, 2006])


@pytest.fixture(scope="module")
def model():
    return spatial.Model(HAULS, GRID, areas=AREAS, knots=6, end_year=2007)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit("map")


@pytest.mark.slow
def test_laplace_agrees_with_nuts(model, fit):
    sampled = quietly(model.fit, "nuts", draws=500, chains=2)
    laplace, drawn = fit.apportionment(), sampled.apportionment()
    assert (abs(laplace["estimate"] - drawn["estimate"]) < drawn["se"] / 2).all()
    np.testing.assert_allclose(laplace["se"], drawn["se"], rtol=0.2)
    assert (
        fit.parameters()["estimate"]
        .between(*sampled.parameters(0.5)[["lower", "upper"]].T.values)
        .all()
    )


@pytest.mark.slow
def test_corrected_biomass_is_the_posterior_mean(model):
    fixed = FIXED | {"temporal_sd": {"numbers": 0.1, "weight": 0.15}}
    known = model.replace(**{name: {"fixed": value} for name, value in fixed.items()})
    totals = quietly(known.fit, "nuts", draws=1000).to_arviz()["posterior"]["total_biomass"]
    ours = known.fit().biomass()
    np.testing.assert_allclose(ours["estimate"], totals.mean(["chain", "draw"]), rtol=0.025)
    np.testing.assert_allclose(ours["sd_log"], np.log(totals).std(["chain", "draw"]), rtol=0.07)


@pytest.mark.slow
def test_true_shares_are_covered():
    covered = []
    for seed in range(8):
        hauls, grid, truth = simulate(seed)
        found = spatial.Model(hauls, grid, areas=AREAS, knots=40).fit("map").apportionment()
        shares = truth.div(truth.sum(axis=1), axis=0).to_numpy().T.ravel()
        covered.append(np.mean((found["lower"] < shares) & (shares < found["upper"])))
    # 200 surveys give 92% to 93%. Eight surveys' shares count as about 100 separate trials.
    assert 0.86 < np.mean(covered) < 0.995


def test_the_date_line_and_row_order_change_nothing(fit):
    def moved(table):
        return table.assign(lon=table["lon"] % 360 - 100)[::-1]

    areas = {name: [end % 360 - 100 for end in span] for name, span in AREAS.items()}
    other = spatial.Model(moved(HAULS), moved(GRID), areas=areas, knots=6, end_year=2007).fit("map")
    np.testing.assert_allclose(other.biomass()["estimate"], fit.biomass()["estimate"], rtol=1e-4)
    ends = Projection(52, 180).project(np.array([52, 52]), np.array([179.5, -179.5]))
    assert np.linalg.norm(ends[0] - ends[1]) == pytest.approx(111.19 * np.cos(np.radians(52)), 1e-3)


def test_a_constant_temporal_effect_is_a_walk_that_stays_put(model):
    constant = model.replace(temporal="constant").fit("map")
    still = model.replace(temporal_sd={"fixed": 1e-6}).fit("map")
    assert constant.objective == pytest.approx(still.objective, abs=1e-6)


@pytest.mark.slow
def test_it_stands_beside_a_random_walk(model, fit):
    survey = TRUTH.loc[[2001, 2003, 2006]].rename_axis("year").reset_index()
    survey = survey.melt("year", var_name="stratum").assign(cv=0.2)
    walk = rb.Model(survey, end_year=2007)
    table = rb.compare([fit, walk.fit("map")])
    assert table["share West"][0] == pytest.approx(fit.apportion(500)["catch"][0] / 500)
    with pytest.warns(rb.FitWarning, match="its OFL may be too high"):
        fit.harvest(0.05)
    both = rb.Complex({"hauls": fit, "walk": walk.fit("map")}, {"hauls": 0.05, "walk": 0.05})
    assert "its OFL may be too high" in repr(both)
    with pytest.warns(rb.FitWarning, match="hauls: .*its OFL may be too high"):
        both.harvest()
    ours = model.jackknife(survey, "map")
    assert ours.columns.equals(walk.jackknife("map").columns)
    without = model.replace(hauls=HAULS.query("year != 2003")).fit("map").apportionment()
    np.testing.assert_allclose(
        ours.query("year == 2003")[["estimate", "se"]],
        without.query("year == 2003")[["estimate", "se"]],
        rtol=1e-3,
    )


@pytest.mark.slow
def test_a_saved_fit_gives_its_map_report_and_draws(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.biomass("area"), fit.biomass("area"))
    cells = spatial.density(loaded, [2002, 2007])
    tonnes = (cells["density"] * cells["area_km2"] / 1000).groupby(cells["year"]).sum()
    np.testing.assert_allclose(tonnes, fit.biomass()["estimate"][[1, 6]], rtol=1e-6)
    assert np.ptp(spatial.plot_density(loaded).axes[0].get_xlim()) < 11
    loaded.report(tmp_path / "report.html")
    assert "Spatiotemporal SD" in (tmp_path / "report.html").read_text(encoding="utf-8")
    spread = loaded.to_arviz()["posterior"]["log_biomass"].std(["chain", "draw"])
    np.testing.assert_allclose(spread.T.values.ravel(), fit.biomass("area")["sd_log"], rtol=0.05)


def test_a_map_needs_no_prior_that_a_file_cannot_hold(model, fit, tmp_path):
    class Own(dist.LogNormal):
        pass

    with_class = rb.Fit(model.replace(catch_cv={"prior": Own()}), "map", record_of(fit).result, [])
    with pytest.warns(UserWarning, match="only its name is saved"):
        with_class.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(spatial.density(loaded), spatial.density(fit))
    assert "posterior" in loaded.to_arviz()


def test_hauls_are_read_as_people_save_them(model, tmp_path):
    named = HAULS.rename(columns={"lat": "Latitude", "catch_kg": "Catch (kg)", "year": "YEAR"})
    named.to_csv(tmp_path / "hauls.csv", sep=";", decimal=",", encoding="utf-16")
    assert (
        model.replace(hauls=tmp_path / "hauls.csv")
        ._stock.observations()
        .equals(model._stock.observations())
    )


def with_cell(column, value):
    return HAULS.assign(**{column: HAULS[column].where(HAULS.index != 3, value)})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hauls": with_cell("lat", 152)}, "row 3, column 'lat'.*not a latitude"),
        ({"hauls": with_cell("lon", np.nan)}, "row 3, column 'lon'.*not a longitude"),
        ({"hauls": with_cell("area_swept_km2", 0)}, "row 3.*not an area above 0"),
        ({"hauls": with_cell("catch_kg", -1)}, "row 3.*not a catch of 0 kg or more"),
        (
            {"hauls": HAULS.assign(catch_kg=HAULS["catch_kg"] * (HAULS["year"] != 2003))},
            "no haul caught the species in 2003",
        ),
        ({"hauls": HAULS.query("catch_kg > 0")}, "every catch is positive"),
        ({"hauls": HAULS.assign(lat=-HAULS["lat"])}, "far from the grid"),
        ({"hauls": HAULS.rename(columns={"area_swept_km2": "Area swept (ha)"})}, "another unit"),
        ({"hauls": HAULS.assign(species=HAULS.index % 2)}, "Choose one species"),
        ({"grid": pd.concat([GRID, GRID])}, "more than once"),
        ({"areas": {"West": [177, 180]}}, "in no area or in more than one"),
        ({"knots": 1000}, "from 4 to 150"),
        ({"knotts": 10}, "Did you mean 'knots'"),
    ],
)
def test_bad_input_names_its_place_and_remedy(model, changes, message):
    with pytest.raises(rb.InputError, match=message):
        model.replace(**changes)


def test_the_core_does_not_import_it():
    script = "import rema_bayes as rb, sys; rb.example().fit('mle'); print(list(sys.modules))"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "rema_bayes._engine" in done.stdout
    assert "rema_bayes.spatial" not in done.stdout


def test_a_laplace_fit_has_a_status_against_reference_years(fit):
    biomass = fit.biomass().set_index("year")["estimate"]
    status = fit.status("2001-2003").set_index("year")
    np.testing.assert_allclose(status["estimate"], biomass / biomass.loc[2001:2003].mean())
    assert status["estimate"].between(status["lower"], status["upper"]).all()
