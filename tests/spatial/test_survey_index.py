"""From hauls to an index, and on to the random walk."""

import re

import numpy as np
import pandas as pd
import pytest
from hauls import FAULTS, INDEX, SLOPES, on_a_shelf
from scipy import stats
from shared import FOLDER, needs_shared
from stocks import quietly

import rema_bayes as rb
from rema_bayes import spatial
from rema_bayes._cli import main

HAULS, GRID, TRUTH = on_a_shelf(2)
SETTINGS = {"knots": 25, "covariates": list(SLOPES), **INDEX}


@pytest.fixture(scope="module")
def model():
    return spatial.Model(HAULS, GRID, **SETTINGS)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit("map")


def messages(fit):
    return " ".join(fit.cautions()["message"])


@needs_shared
@pytest.mark.slow
def test_cod_agrees_with_sdmtmb():
    folder, depth = FOLDER / "subregions", ["log_depth", "log_depth_squared"]
    tables = folder / "cod_hauls.csv", folder / "cod_grid.csv"
    fit = spatial.Model(*tables, knots=100, covariates=depth, **INDEX).fit()
    ours, peer = fit.biomass(), pd.read_csv(folder / "cod_sdmtmb_index.csv")
    assert ours["year"].tolist() == peer["year"].tolist()
    assert (ours["estimate"] / peer["biomass"] - 1).abs().mean() < 0.1
    np.testing.assert_allclose(ours["sd_log"], peer["log_sd"], rtol=0.25)
    slopes = fit.parameters().tail(4)["estimate"]
    assert (abs(slopes - [-1.76, -0.20, -5.87, -0.22]) < [0.25, 0.20, 0.45, 0.35]).all()
    assert fit.cautions().empty


@pytest.mark.slow
def test_simulated_surveys_give_back_their_index_and_depth_effect():
    covered, errors, passed = [], [], []
    for seed in range(12):
        hauls, grid, truth = on_a_shelf(seed)
        fit = spatial.Model(hauls, grid, **SETTINGS).fit()
        total, true = spatial.index(fit, "total"), truth.sum(axis=1).to_numpy()
        covered.append(np.mean((total["lower"] < true) & (true < total["upper"])))
        slopes = fit.parameters().tail(4)
        errors.append((slopes["estimate"] - np.ravel(list(SLOPES.values()))) / slopes["se"])
        passed.append(fit.predictive_check(300)["passed"].all())
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)
    assert np.abs(np.mean(errors, axis=0)).max() < 3 / np.sqrt(12)
    assert 0.6 < np.std(errors) < 1.5
    assert sum(passed) >= 11


def test_slopes_are_on_the_user_s_scale(model, fit):
    def in_feet(table):
        return table.assign(depth=table["depth"] / 0.3048 + 1000)

    other = model.replace(hauls=in_feet(HAULS), grid=in_feet(GRID)).fit("map")
    as_given, found = (
        each.parameters().query("parameter == 'depth'")[["estimate", "se", "lower", "upper"]]
        for each in (fit, other)
    )
    np.testing.assert_allclose(found, as_given * 0.3048, rtol=1e-3)
    np.testing.assert_allclose(other.biomass(), fit.biomass(), rtol=1e-4)
    cells = spatial.density(other, 2005)
    tonnes = (cells["density"] * cells["area_km2"]).sum() / 1000
    assert tonnes == pytest.approx(fit.biomass()["estimate"][2], 1e-4)


@pytest.mark.slow
def test_densities_give_the_index_that_catches_do(model):
    """With one area swept it only moves the levels."""
    table = HAULS.assign(density=HAULS["catch_kg"] / HAULS["area_swept_km2"])
    one_area = model.replace(grid=GRID.drop(columns="subregion"))
    of_densities = one_area.replace(hauls=table.drop(columns=["catch_kg", "area_swept_km2"]))
    found, expected = (spatial.index(variant.fit("map")) for variant in (of_densities, one_area))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)
    assert found["area"].nunique() == 1


def test_a_year_with_no_survey_has_no_estimate(model, fit):
    assert fit.biomass()["year"].tolist() == TRUTH.index.tolist()
    assert fit.apportion(100, 2005)["share"][0] == fit.apportionment()["estimate"][2]
    for ask in (
        lambda: fit.apportion(100, 2004),
        lambda: spatial.density(fit, 2004),
        lambda: quietly(fit.specifications, natural_mortality=0.1),
        lambda: quietly(fit.specifications, [2004], natural_mortality=0.1),
    ):
        with pytest.raises(rb.InputError, match="has no estimate"):
            ask()
    walk = rb.Model(spatial.index(fit)).fit("map")
    with pytest.raises(rb.InputError, match="no estimate for the years between its surveys"):
        rb.Complex({"hauls": fit, "walk": walk}, {"hauls": 0.1, "walk": 0.1})
    with pytest.raises(rb.InputError, match=r"give spatial.index\(fit\)"):
        rb.write_survey(fit)
    assert len(rb.compare([fit, walk], "biomass")) == 5 + 9
    assert rb.plot.biomass(fit).axes[0].lines[0].get_marker() == "o"
    with pytest.warns(rb.InputWarning, match="no estimate after the last survey"):
        model.replace(end_year=2012)


def test_the_random_walk_takes_the_index_as_it_is(fit, tmp_path):
    index, by_area = spatial.index(fit), fit.biomass("area")
    plain = by_area[["area", "year", "estimate"]].assign(
        cv=np.sqrt(np.exp(by_area["sd_log"] ** 2) - 1)
    )
    expected = rb.Model(plain).fit("map")
    index.to_csv(tmp_path / "index.csv")
    for table in (index, by_area, tmp_path / "index.csv"):
        walk = rb.Model(table).fit("map")
        assert walk.objective == pytest.approx(expected.objective)
        assert walk.cautions().empty


@pytest.mark.slow
def test_a_smoothed_index_carries_its_caution_to_the_advice(model, tmp_path):
    fit = model.replace(spatiotemporal="random_walk").fit("map")
    with pytest.warns(rb.FitWarning, match="smoothed over time"):
        spatial.index(fit).to_csv(tmp_path / "index.csv", index=False)
    with pytest.warns(rb.InputWarning, match="on every row. This index is smoothed over time"):
        from_file = rb.Model(tmp_path / "index.csv")
    for each in (fit, from_file.fit("map"), rb.Model(fit.biomass("area")).fit("map")):
        assert "smoothed over time" in messages(each)


def test_the_design_based_estimate_is_each_stratum_s_mean_times_its_size(model, fit):
    hauls = HAULS.merge(GRID[["x", "y", "subregion"]])
    sizes = GRID.groupby("subregion")["area_km2"].sum()
    tonnes = hauls["catch_kg"] / 0.03 * hauls["subregion"].map(sizes) / 1000
    expected = tonnes.groupby([hauls["subregion"], hauls["year"]]).agg(["mean", "sem"])
    found = spatial.index(fit)
    np.testing.assert_allclose(found["design_based"], expected["mean"])
    np.testing.assert_allclose(found["design_based_cv"], expected["sem"] / expected["mean"])
    total = expected["mean"].groupby("year").sum()
    cv = np.sqrt((expected["sem"] ** 2).groupby("year").sum()) / total
    as_one_area = model.replace(areas={"shelf": [0, 1000]}).fit("map")
    for table in (spatial.index(fit, "total"), spatial.index(as_one_area)):
        np.testing.assert_allclose(table[["design_based", "design_based_cv"]], np.c_[total, cv])
    drawn = [line.get_ydata() for line in spatial.plot_index(fit).axes[0].lines]
    np.testing.assert_allclose(drawn, [fit.biomass()["estimate"], total])


@pytest.mark.slow
def test_an_index_far_from_the_design_based_estimate_is_a_caution(model, fit):
    assert fit.cautions().empty
    hauls = HAULS.assign(catch_kg=HAULS["catch_kg"] * np.where(HAULS["year"] == 2005, 6, 1))
    flattened = model.replace(hauls=hauls, temporal="constant", spatiotemporal_sd={"fixed": 0.02})
    flattened = flattened.fit("map")
    assert re.search(r"to that estimate is .*\d for the total in 2005", messages(flattened))
    assert "far from the design-based" in quietly(spatial.index, flattened, "total")["caution"][2]


def test_an_area_that_was_not_surveyed_is_marked(model):
    moved = HAULS["y"].where((HAULS["year"] != 2005) | (HAULS["y"] > 5680), HAULS["y"] + 80)
    fit = model.replace(hauls=HAULS.assign(y=moved)).fit("map")
    (row,) = spatial.index(fit).query("design_based.isna()").itertuples()
    assert (row.area, row.year, row.hauls) == ("South", 2005, 0)
    assert np.isnan(spatial.index(fit, "total")["design_based"][2])
    assert "no hauls for 'South in 2005'" in messages(fit)
    with pytest.warns(rb.InputWarning, match="caution on 'South 2005'. An area had few or no"):
        rb.Model(spatial.index(fit))


@pytest.mark.slow
def test_a_year_in_which_every_haul_caught_some_has_a_finite_index():
    hauls, grid, truth = on_a_shelf(2, log_numbers=[2.5, 2.5, 7, 2.5, 2.5])
    assert hauls.query("year == 2005")["catch_kg"].all()
    fit = spatial.Model(hauls, grid, **SETTINGS).fit()
    row = spatial.index(fit, "total").iloc[2]
    assert fit.ok
    assert 0.5 < row["cv"] / row["design_based_cv"] < 1.5  # as the same hauls are behind both
    assert abs(np.log(row["biomass"] / truth.loc[2005].sum())) < 3 * row["cv"]
    assert "Every haul of 2005 caught the species" in messages(fit)


@pytest.mark.slow
def test_real_zeros_reach_the_index_and_change_no_other_year(model):
    hauls = HAULS.assign(catch_kg=HAULS["catch_kg"] * (HAULS["year"] != 2009))
    with pytest.raises(rb.InputError, match=r"say so with zero_years=\[2009\]"):
        model.replace(hauls=hauls)
    fit = model.replace(hauls=hauls, zero_years=[2009]).fit("map")
    index, without = spatial.index(fit), model.replace(hauls=HAULS.query("year != 2009"))
    assert index.query("year == 2009")["biomass"].tolist() == [0, 0]
    for by, same in (("area", "area"), ("stratum", "area"), ("total", "total")):
        np.testing.assert_array_equal(
            fit.biomass(by)["estimate"], spatial.index(fit, same)["biomass"]
        )
    np.testing.assert_allclose(
        index.query("year != 2009")["biomass"], spatial.index(without.fit("map"))["biomass"]
    )
    with pytest.warns(
        rb.FitWarning, match="2009 caught nothing, but this OFL is for an earlier"
    ) as said:
        fit.harvest(0.1)
    remedy = 'rb.Model({"data": spatial.index(fit), "zeros": "hauls"})'
    assert any(remedy in str(each.message) for each in said)
    ignoring = quietly(rb.Model, index).fit("map")
    assert "the survey caught nothing" in messages(ignoring)
    assert 'zeros = "hauls"' in messages(ignoring)
    counting = quietly(rb.Model, {"data": index, "zeros": "hauls"}).fit("map")
    assert counting.biomass()["estimate"][8] < ignoring.biomass()["estimate"][8] / 5


@pytest.mark.slow
@pytest.mark.parametrize("empty", [2005, 2009])
def test_a_year_of_zeros_is_shown_wherever_biomass_is(model, empty, tmp_path):
    hauls = HAULS.assign(catch_kg=HAULS["catch_kg"] * (HAULS["year"] != empty))
    fit = model.replace(hauls=hauls, zero_years=[empty]).fit("map")
    expected = spatial.index(fit, "total").set_index("year")["biomass"]
    np.testing.assert_array_equal(rb.compare([fit], "biomass")["estimate"], expected)
    summary = quietly(rb.compare, [fit]).iloc[0]
    assert summary["biomass"] == expected[summary["year"]]
    (line,) = rb.plot.biomass(fit).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), expected)
    quietly(fit.report, tmp_path / "report.html")
    page = re.sub(r"(<[^>]*>|\s)+", " ", (tmp_path / "report.html").read_text(encoding="utf-8"))
    biomass, shares = page.split("Fitted biomass")[1].split("Each area")[:2]
    assert f" {empty} 0 0 0 " in biomass
    for year, of_year in quietly(fit.apportionment).groupby("year")["estimate"]:
        assert f" {year} {of_year.iloc[0]:.1%} {of_year.iloc[1]:.1%} " in shares


@pytest.mark.slow
@pytest.mark.parametrize("forms", [INDEX, {}])
def test_fields_that_collapse_give_a_usable_fit_that_says_so(forms):
    hauls, grid, truth = on_a_shelf(1, sds=((0, 0), (0, 0)))
    fit = spatial.Model(hauls, grid, knots=25, covariates=list(SLOPES), **forms).fit()
    assert fit.ok
    assert "has collapsed to zero" in repr(fit)
    total = quietly(spatial.index, fit, "total")
    assert (abs(np.log(total["biomass"] / truth.sum(axis=1).to_numpy())) < 3 * total["cv"]).all()


def test_a_right_model_s_residuals_are_standard_normal(fit):
    table = fit.residuals()
    assert stats.kstest(table["residual"], "norm").pvalue > 0.01
    assert abs(stats.pearsonr(table["residual"], table["depth"]).statistic) < 3 / len(table) ** 0.5
    assert table.equals(fit.residuals())
    assert not table.equals(fit.residuals(seed=1))
    np.testing.assert_array_equal(
        rb.plot.qq(fit).axes[0].lines[-1].get_ydata(), table["residual"].sort_values()
    )
    on_map = rb.plot.residuals(fit).axes[1].collections[-1]
    in_2003 = table.query("year == 2003").sort_values("residual", key=abs)
    np.testing.assert_array_equal(
        np.c_[on_map.get_offsets(), on_map.get_array()], in_2003[["x", "y", "residual"]]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "statistic", "side"),
    [
        ("giant catches", "mean of the largest catches", 1),
        ("failed hauls", "zeros in the best places", -1),
    ],
)
def test_the_checks_catch_a_planted_fault(model, fault, statistic, side, tmp_path):
    hauls = FAULTS[fault](HAULS)
    faulty = quietly(model.replace(hauls=hauls).fit, "map")
    table = faulty.predictive_check()
    assert statistic in table.query("not passed")["statistic"].tolist()
    planted = hauls[(hauls != HAULS).any(axis=1)].rename(columns={"catch_kg": "observed"})
    of_planted = faulty.residuals().merge(planted[["year", "x", "y", "observed"]])["residual"]
    assert side * of_planted.mean() > 4 / np.sqrt(len(of_planted))
    faulty.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("differ from hauls simulated") < page.index("design-based (CV)")


def test_a_saved_fit_is_whole_and_can_be_changed(model, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    for table in (spatial.index, spatial.density, rb.Fit.residuals, rb.Fit.parameters):
        pd.testing.assert_frame_equal(table(loaded), table(fit))
    expected = spatial.Model(HAULS, GRID, **SETTINGS | {"covariates": "depth_squared"})
    for variant in (loaded.model, model.replace(covariates=None).replace(name="plain")):
        changed = variant.replace(covariates=["depth_squared"])._stock
        np.testing.assert_array_equal(changed.grid.matrix, expected._stock.grid.matrix)
        np.testing.assert_array_equal(changed.hauls.matrix, expected._stock.hauls.matrix)
    with pytest.raises(rb.InputError, match="not 'x'. Give `hauls` and `grid` again"):
        loaded.model.replace(covariates=["x"])


@pytest.mark.slow
def test_the_command_goes_from_hauls_to_advice(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    HAULS.rename(columns={"catch_kg": "Cod"}).to_csv("hauls.csv", index=False)
    GRID.to_csv("grid.csv", index=False)
    command = ["index", "hauls.csv", "grid.csv", "--knots", "25", "--covariates", *SLOPES]
    assert main(command) == 2
    assert "no catch column" in capsys.readouterr().err
    assert main([*command, "--method", "map", "--columns", "catch=Cod", "--out", "out"]) == 0
    assert "Fitting" in capsys.readouterr().err
    written = pd.read_csv("out/index.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(written, spatial.index(fit), check_dtype=False, rtol=1e-6)
    assert {"density.png", "residuals.png", "report.html"} < {
        f.name for f in tmp_path.glob("out/*")
    }
    assert main(["fit", "out/index.csv", "--method", "map", "--no-report"]) == 0
    walk = rb.Model(spatial.index(fit)).fit("map")
    assert rb.load("index_results/fit.nc").objective == pytest.approx(walk.objective, abs=1e-4)


def in_metres(table):
    return table.assign(x=table["x"] * 1000, y=table["y"] * 1000)


def in_degrees(table):
    return table.assign(x=table["x"] / 70 - 137, y=table["y"] / 111)


def in_local_metres(table):
    return table.assign(x=(table["x"] - 400) * 100, y=(table["y"] - 5600) * 100)


def with_column(**columns):
    return {"hauls": HAULS.assign(**columns), "grid": GRID.assign(**columns)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hauls": in_metres(HAULS)}, "hauls: .*in metres, divide them by 1,000"),
        ({"grid": in_metres(GRID)}, "grid: .*in metres, divide them by 1,000"),
        ({"grid": in_local_metres(GRID).assign(area_km2=1)}, "grid: .*in metres"),
        (
            {
                "hauls": in_local_metres(HAULS),
                "grid": in_local_metres(GRID).assign(area_km2=1e6 * 2),
            },
            "in metres",
        ),
        ({"hauls": in_degrees(HAULS), "grid": in_degrees(GRID)}, "name them as `lon` and `lat`"),
        ({"hauls": in_degrees(HAULS)}, "look like degrees"),
        ({"hauls": HAULS.rename(columns={"x": "y", "y": "x"})}, "far from the grid"),
        ({"hauls": HAULS.rename(columns={"x": "lon", "y": "lat"})}, "the grid's are x and y"),
        ({"grid": GRID.assign(area_km2=1e8)}, "in m², divide"),
        (
            {"hauls": {"data": HAULS.assign(cpue_kgha=1), "columns": {"density": "cpue_kgha"}}},
            "another unit",
        ),
        ({"covariates": ["dept"]}, "hauls: unknown column 'dept'. Did you mean 'depth'"),
        ({"grid": GRID.drop(columns="depth")}, "grid: unknown column 'depth'"),
        (
            {"hauls": HAULS.assign(depth=HAULS["depth"].mask(HAULS.index == 3))},
            "row 3, column 'depth'",
        ),
        (with_column(depth=100), "'depth' is constant"),
        ({"grid": GRID.assign(depth=100)}, "'depth' is constant"),
        (
            with_column(depth_squared=lambda t: 2 * t["depth"] + 1),
            "'depth_squared' can be calculated exactly from 'depth'",
        ),
        (
            {"hauls": HAULS.assign(depth=HAULS["year"] % 7)},
            "'depth' can be calculated exactly from the year",
        ),
        (with_column(range=lambda t: t["x"]) | {"covariates": "range"}, "Rename the column"),
        ({"hauls": HAULS.assign(depth="mud")}, "'mud' is not a number.*column of 0s and 1s"),
        ({"areas": {"West": [-131, -129]}}, "whose x runs from 405 to 635"),
        ({"zero_years": [2003]}, "2003 has a haul that caught the species"),
        ({"spatiotemporal": "iid"}, "Valid choices: 'random_walk', 'independent'"),
        ({"temporal_sd": {"fixed": 0.1}}, "has no effect"),
    ],
)
def test_bad_input_names_its_place_and_remedy(model, changes, message):
    with pytest.raises(rb.InputError, match=message):
        model.replace(**changes)


def test_a_change_to_one_predictor_s_form_keeps_the_other_s(model):
    assert "independent and constant" in repr(model.replace(temporal={"weight": "constant"}))


def test_the_hint_for_degrees_leads_to_the_right_region(model):
    named = {"columns": {"lon": "x", "lat": "y"}}
    tables = {"hauls": in_degrees(HAULS), "grid": in_degrees(GRID)}
    other = model.replace(**{key: {"data": table, **named} for key, table in tables.items()})
    widths = (np.ptp(each._stock.in_km(each._stock.grid), axis=0) for each in (other, model))
    np.testing.assert_allclose(*widths, rtol=0.03)


@pytest.mark.slow
def test_a_grid_beyond_the_hauls_is_a_caution(model):
    with pytest.warns(rb.InputWarning, match="'depth' runs from .* far beyond the hauls' range"):
        model.replace(grid=GRID.assign(depth=GRID["depth"] * 3.28))
    with pytest.warns(rb.InputWarning, match="of its area is far from the hauls"):
        model.replace(hauls=HAULS.query("x < 500"), covariates=[])
    # Too little beyond them for a warning, but where most of the fish are put.
    favoured = {"hauls": HAULS.assign(depth=np.minimum(HAULS["depth"], 190)), "covariates": "depth"}
    fit = model.replace(**favoured, grid=GRID.assign(depth=np.minimum(GRID["depth"], 200))).fit(
        "map"
    )
    assert "of the biomass in cells whose 'depth' is beyond" in messages(fit)


def test_a_new_table_names_the_options_that_it_does_not_keep(model):
    hauls = HAULS.assign(gear="trawl")
    chosen = model.replace(hauls={"data": hauls, "where": {"gear": "trawl"}})
    with pytest.warns(rb.InputWarning, match="hauls: the new table is read without .*'where'"):
        chosen.replace(hauls=hauls)
    chosen.replace(hauls={"data": hauls, "where": None})
