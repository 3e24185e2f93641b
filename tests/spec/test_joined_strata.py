"""Rows of the biomass survey that observe a sum of strata."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stocks import quietly, survey, walks

import rema_bayes as rb

FOLDER = Path(__file__).parents[1] / "restratified"
REGIONS = ("WGOA", "CGOA", "EGOA")
COVERS = {f"{a} (0-700 m)": [f"{a} (0-500 m)", f"{a} (501-700 m)"] for a in REGIONS}
BOTH = {"Both": ["Shallow", "Deep"]}


def joined_thornyhead(year):
    model = rb.example("goa_thornyhead/joined")
    return model if year == 2021 else model.replace(biomass=FOLDER / f"joined_from_{year}.csv")


def long_joined(**options):
    return rb.Model(
        {"data": FOLDER / "long_joined.csv", "covers": BOTH},
        process_error={"by": "shared", "fixed": 0.25},
        **options,
    )


def redesigned(kind="joined", seed=0):
    """Three strata, of which the first two are given as `Both` in some years."""
    random = np.random.default_rng(seed)
    truth = walks(random, ["Shallow", "Deep", "Bay"], range(1995, 2022))
    table = survey(random, truth.assign(Both=truth["Shallow"] + truth["Deep"]), every=2)
    years = {"joined": range(2013, 2022), "split": range(1995, 2004), "once": [2009]}[kind]
    is_joined = table["year"].isin(years)
    is_part = table["stratum"].isin(BOTH["Both"])
    return table[np.where(is_joined, ~is_part, table["stratum"] != "Both")]


def model_of(table, **options):
    return rb.Model(
        {"data": table, "covers": BOTH, **options},
        process_error={"by": "shared"},
        areas={"Open": ["Shallow", "Deep"], "Bay": ["Bay"]},
        harvest={"natural_mortality": 0.05},
    )


def last_total(fit):
    return fit.biomass()["estimate"].iloc[-1]


@pytest.mark.parametrize(
    ("year", "objective", "biomass"),
    [(2021, 34.7496, [15_904, 31_903, 23_557]), (2013, 28.4794, [16_032, 31_741, 23_238])],
)
def test_mle_matches_a_dense_laplace_calculation(year, objective, biomass):
    fit = joined_thornyhead(year).fit("mle")
    assert fit.objective == pytest.approx(objective, abs=0.002)
    assert list(fit.harvest()["biomass"][:3]) == pytest.approx(biomass, rel=1e-3)
    assert fit.cautions().empty


@pytest.mark.parametrize("year", [2021, 2013])
@pytest.mark.slow
def test_nuts_converges_on_the_joined_thornyhead(year):
    nuts, mode = (joined_thornyhead(year).fit(method) for method in ("nuts", "map"))
    assert nuts.ok
    assert list(nuts.harvest()["ofl"]) == pytest.approx(list(mode.harvest()["ofl"]), rel=0.03)


def filtered_by_particles(table, sd, count=400_000):
    """The last year's log biomass, by a bootstrap filter that starts at the first survey."""
    random = np.random.default_rng(0)
    table = table.assign(y=np.log(table["biomass"]), sd=np.sqrt(np.log1p(table["cv"] ** 2)))
    (before, first), *later = table.groupby("year")
    states = random.normal(first["y"], first["sd"], (count, 2))
    for year, rows in later:
        states += random.normal(0, sd * np.sqrt(year - before), states.shape)
        means = states if len(rows) == 2 else np.logaddexp(*states.T)[:, None]
        weights = stats.norm.pdf(rows["y"], means, rows["sd"]).prod(axis=1)
        states, before = states[random.choice(count, count, p=weights / weights.sum())], year
    return states


@pytest.mark.slow
def test_nuts_follows_a_long_ridge_as_a_particle_filter_does():
    fit = long_joined().fit()
    assert fit.ok
    assert last_total(fit) == pytest.approx(10_280, rel=0.01)
    drawn = fit.to_arviz().posterior["log_biomass"].sel(year=2024, stratum=BOTH["Both"])
    drawn = drawn.to_numpy().reshape(-1, 2)
    exact = filtered_by_particles(pd.read_csv(FOLDER / "long_joined.csv"), 0.25)
    for function, within in ((np.logaddexp, 0.01), (np.subtract, 0.15)):
        ours, theirs = (np.quantile(function(*x.T), [0.1, 0.5, 0.9]) for x in (drawn, exact))
        assert ours == pytest.approx(theirs, abs=within)


@pytest.mark.slow
def test_advice_neither_sinks_with_a_vague_split_nor_rises_without_surveys():
    parts = {"A": 2150, "B": 2380, "C": 2490, "D": 2980}
    early = [(part, 1996, size, 0.1) for part, size in parts.items()]
    late = [("All", year, 10_000, 0.05) for year in range(1998, 2024, 2)]
    table = pd.DataFrame(early + late, columns=["stratum", "year", "biomass", "cv"])
    walk = {"by": "shared", "fixed": 0.25}
    fit = rb.Model(
        {"data": table, "covers": {"All": [*parts]}}, process_error=walk, end_year=2027
    ).fit()
    total = fit.biomass().set_index("year")
    assert fit.ok
    assert total["estimate"].loc[2022:].to_numpy() == pytest.approx(10_000, rel=0.015)
    drawn = np.exp(fit.to_arviz().posterior["log_biomass"].sel(year=2022))
    assert drawn.median(("chain", "draw")).sum() < 9_000  # which plain medians would give
    assert total["median"][2027] > 10_400  # as would the median of the sum


OTHER_LIKELIHOODS = [
    pytest.param({"likelihood": "student_t"}, id="student_t"),
    pytest.param({"likelihood": "tweedie", "tweedie_power": {"fixed": 1.6}}, id="tweedie"),
    pytest.param({"zeros": "hauls"}, id="hauls"),
]


@pytest.mark.slow
@pytest.mark.parametrize("options", [pytest.param({}, marks=pytest.mark.quick), *OTHER_LIKELIHOODS])
def test_a_sum_is_the_same_as_an_index_with_a_q_of_one(options):
    table = redesigned().assign(hauls=100, hauls_with_catch=4)
    model = model_of(table, **options)
    is_sum = table["stratum"] == "Both"
    index = {"data": table[is_sum], "covers": BOTH, "q": {"fixed": 1}, **options}
    other = model.replace(biomass={"data": table[~is_sum], "covers": None}, index=index)
    ours, theirs = model.fit("mle"), other.fit("mle")
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-6)
    pd.testing.assert_frame_equal(ours.harvest(), theirs.harvest(), rtol=1e-4)
    first_joined = model.forecast_check(5, "map").query("year == 2013 and stratum == 'Both'")
    assert 0.01 < first_joined["quantile"].item() < 0.99


@pytest.mark.parametrize("kind", ["joined", "split", "once"])
def test_every_table_and_check_counts_a_sum_once(kind, tmp_path):
    table = redesigned(kind)
    fit = (model := model_of(table)).fit("map")
    observed = table.groupby("year")["value"].sum()
    total = fit.biomass().set_index("year")["estimate"]
    assert set(fit.biomass("stratum")["stratum"]) == {"Shallow", "Deep", "Bay"}
    summed = fit.survey_fit(by="total").set_index("year")
    assert summed["estimate"].to_numpy() == pytest.approx(total.to_numpy())
    assert summed["observed"].dropna().to_numpy() == pytest.approx(observed.to_numpy())
    expected = fit.survey_fit().pivot(index="year", columns="stratum", values="estimate")
    assert list(expected["Both"]) == pytest.approx(list(expected["Shallow"] + expected["Deep"]))
    tidy = fit.tidy_rema()
    assert list(tidy["biomass_by_strata"].groupby("year")["pred"].sum()) == pytest.approx([*total])
    assert tidy["biomass_by_joined_strata"]["obs"].count() == (table["stratum"] == "Both").sum()
    by_area = rb.write_survey(model, by="area")
    shown = by_area["Total (CV)"].str.extract(r"([\d,]+)")[0].str.replace(",", "").astype(float)
    assert list(shown) == list(observed.round())
    assert (by_area["Open (CV)"] != "").all()
    assert fit.residuals().shape[0] == len(table)
    assert set(model.jackknife()["year"]) == set(observed.index)
    forecasts = model.forecast_check(6, "map")
    assert forecasts["ok"].all()
    assert (forecasts["observed"] / forecasts["predicted"]).between(0.3, 3).all()
    assert len(quietly(model.retrospective, 6).groupby("peel")) == 7
    assert last_total(model.as_of(2011).fit("map")) == pytest.approx(total[2011], rel=0.3)
    assert fit.review()["passed"].all()
    fit.save(tmp_path / "fit.nc")
    assert rb.load(tmp_path / "fit.nc").model.fit("map").objective == pytest.approx(fit.objective)
    assert model.prior_predictive(20).prior["log_biomass"].shape[-1] == 3


def test_a_joined_row_s_residuals_are_standard_normal():
    found = [model_of(redesigned(kind, seed)) for seed in range(15) for kind in ("joined", "split")]
    residuals = pd.concat(model.fit("map").residuals() for model in found)
    assert stats.kstest(residuals.query("stratum == 'Both'")["residual"], "norm").pvalue > 0.01


def test_a_sum_that_only_caught_nothing_pulls_its_parts_down():
    table = redesigned("once").query("year <= 2009").assign(hauls=20, hauls_with_catch=2)
    table.loc[table["stratum"] == "Both", ["value", "hauls_with_catch"]] = 0
    counted, dropped = (model_of(table, zeros=how).fit("map") for how in ("hauls", "missing"))
    assert last_total(counted) < 0.97 * last_total(dropped)
    assert quietly(dropped.review)["checked"].any()


@pytest.mark.slow
def test_a_program_takes_sums_by_nuts(tmp_path):
    model = model_of(redesigned())
    built_in, fit = model.fit("map"), model.replace(program=model.program).fit()
    assert fit.ok
    assert last_total(fit) == pytest.approx(last_total(built_in), rel=0.03)
    fit.report(tmp_path / "report.html", review=False)
    assert "Not drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t.head(1).assign(year=2015)]), "'Both' includes 'Shallow'.* 2015"),
        (lambda t: t[t["stratum"] != "Deep"], "'Deep'.* must have a row of its own"),
        (
            lambda t: t.assign(value=t["value"] * (t["stratum"] != "Deep")),
            "share of the sum 'Both'",
        ),
    ],
)
def test_refusals_name_the_sum_and_its_part(change, message):
    with pytest.raises(rb.InputError, match=message):
        quietly(rb.Model, {"data": change(redesigned()), "covers": BOTH})


def offered_covers(table, **options):
    with pytest.warns(rb.InputWarning) as caught:
        rb.Model(table, **options)
    found = re.search(r"`covers` to (\{.*?\})", " ".join(str(each.message) for each in caught))
    return None if "___" in found[1] else json.loads(found[1])


@pytest.mark.quick
def test_the_caution_offers_covers_and_is_then_silent():
    thornyhead = pd.read_csv(FOLDER.parents[1] / "models" / "goa_thornyhead" / "biomass_joined.csv")
    assert offered_covers(thornyhead) == COVERS
    # Deeper strata that end with the others are no part of the sum, and one that ended earlier is.
    deep = thornyhead[thornyhead["strata"].str.contains("701") & (thornyhead["year"] == 2015)]
    assert offered_covers(pd.concat([thornyhead, deep.assign(year=2019)])) == COVERS
    is_missed = thornyhead["strata"].str.contains("501") & (thornyhead["year"] == 2019)
    assert offered_covers(thornyhead[~is_missed]) == COVERS
    for kind in ("joined", "split"):
        table, areas = redesigned(kind), {"Open": ["Shallow", "Deep", "Both"], "Bay": ["Bay"]}
        covers = offered_covers(table, areas=areas)
        assert covers == {"Both": ["Deep", "Shallow"]}
        model = rb.Model(
            {"data": table, "covers": covers}, areas=areas, process_error={"by": areas}
        )
        assert model.fit("map").cautions().empty


@pytest.mark.quick
def test_a_year_with_only_a_total_is_noticed():
    table = redesigned("once").query("stratum != 'Bay'").replace("Both", "Total")
    covers = offered_covers(table)
    assert covers == {"Total": ["Deep", "Shallow"]}
    by_area = rb.Model(
        {"data": table, "covers": {"Total": "Sea"}}, areas={"Sea": ["Deep", "Shallow"]}
    )
    assert last_total(by_area.fit("map")) == pytest.approx(
        last_total(rb.Model({"data": table, "covers": covers}).fit("map"))
    )


def test_the_bridge_gives_last_time_s_model_the_new_design(tmp_path):
    table = redesigned()
    before = rb.Model(table[table["year"] < 2013], harvest={"natural_mortality": 0.05}).fit("map")
    model_of(table).fit("map").report(tmp_path / "report.html", previous=before, review=False)
    same = rb.Model({"data": table, "covers": BOTH}).fit("map")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{last_total(same):,.0f}" in page
    assert "for Both are of the sum of Shallow and Deep" in page


def test_placeholder_zeros_give_way_to_their_sum_and_a_short_total_is_doubted():
    table = redesigned("once")
    zeros = pd.DataFrame({"stratum": BOTH["Both"], "year": 2009, "value": 0, "cv": np.nan})
    with pytest.raises(rb.InputError, match="only placeholders") as refusal:
        quietly(model_of, pd.concat([table, zeros]))
    exclude = json.loads(re.search(r"`exclude` to (\{.*\})", str(refusal.value))[1])
    mended = model_of(pd.concat([table, zeros]), exclude=exclude)
    assert last_total(mended.fit("mle")) == pytest.approx(last_total(model_of(table).fit("mle")))
    named = table.replace({"stratum": {"Both": "Total"}})
    with pytest.warns(rb.InputWarning, match="'Total' is taken to leave out 'Bay'"):
        rb.Model({"data": named, "covers": {"Total": BOTH["Both"]}})


def test_a_wide_table_s_year_of_only_a_total_can_be_kept(tmp_path):
    table = redesigned("once").query("stratum != 'Bay'").replace({"stratum": {"Both": "Total"}})
    covers = {"Total": BOTH["Both"]}
    long = rb.Model({"data": table, "covers": covers})
    rb.write_survey(long, tmp_path / "survey.csv", by="area")
    with pytest.warns(rb.InputWarning) as said:
        rb.Model(tmp_path / "survey.csv")
    hint = next(str(w.message) for w in said if "loses the survey of" in str(w.message))
    strata, exclude = map(
        json.loads, re.search(r"`strata` to (.*) and `exclude` to (.*\})", hint).groups()
    )
    options = {"strata": strata, "exclude": exclude, "covers": covers}
    wide = rb.Model({"data": tmp_path / "survey.csv", **options})
    found, expected = (m.data().set_index(["stratum", "year"])["value"] for m in (wide, long))
    assert found.to_dict() == pytest.approx(expected.to_dict(), abs=0.5)
