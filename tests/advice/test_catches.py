"""Tables of catches, the exploitation rate, and the status of a stock."""

import ast
import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stocks import AREAS, two_surveys

import rema_bayes as rb
from rema_bayes._read.catches import read_catches

pytestmark = pytest.mark.quick
PASTED = Path(__file__).parents[1] / "awkward" / "pasted_specifications.csv"
BY_AREA = pd.DataFrame({"year": np.repeat([2019, 2020, 2021], 3), "area": AREAS * 3})
BY_AREA["catch"] = [100, 150, 350, 90, 140, 373, 130, 60, 416]
TOTALS = [600, 603, 606]


@pytest.fixture
def with_catch(small):
    return lambda catch, **harvest: small.replace(harvest={"catch": catch, **harvest}).fit("mle")


def status_of(fit, *arguments):
    return fit.specifications(*arguments).set_index("quantity").loc[["Status", "Overfishing"]]


def test_exploitation_is_catch_over_biomass(with_catch):
    parts = BY_AREA[BY_AREA["area"] == "East"].assign(catch=lambda rows: rows["catch"] / 2)
    table = pd.concat([BY_AREA.query("area != 'East'"), *(parts.assign(area=a) for a in "NS")])
    fit = with_catch(table, split={"East": {"N": 0.3, "S": 0.7}})
    for by, catches in (
        ("total", pd.DataFrame({"year": [2019, 2020, 2021], "catch": TOTALS})),
        ("area", BY_AREA),
    ):
        expected = fit.biomass(by, 0.8).merge(catches)
        rates = expected[["catch"]].to_numpy() / expected[["estimate", "upper", "lower"]]
        np.testing.assert_allclose(fit.exploitation(by, 0.8).iloc[:, -3:], rates)
    with pytest.raises(rb.InputError, match="'N', 'S' are not among the model's"):
        with_catch(table).exploitation("area")
    renamed = with_catch({"data": table, "rename": {"N": "East", "S": "East"}})
    assert renamed.exploitation("area").equals(fit.exploitation("area"))


def with_total(name, ofl):
    total = pd.DataFrame({"year": [2019, 2020, 2021], "area": name, "catch": TOTALS, "OFL": ofl})
    return pd.concat([BY_AREA, total])


@pytest.mark.parametrize(
    ("ofl", "said"), [(602, ["Yes", "Yes"]), (603, ["No", "Yes"]), (700, ["No", "n/a"])]
)
@pytest.mark.parametrize(
    "layout",
    [
        lambda ofl: BY_AREA.assign(OFL=ofl),
        lambda ofl: BY_AREA.assign(OFL=np.where(BY_AREA["area"] == "West", ofl, np.nan)),
        lambda ofl: BY_AREA.assign(OFL=[100, 200, ofl - 300] * 3),
        lambda ofl: with_total("Total", ofl),
        lambda ofl: with_total("Gulf", ofl),
        lambda ofl: with_total("Gulf", ofl).assign(
            catch=lambda t: t["catch"].where(t["OFL"].isna())
        ),
    ],
    ids=["repeated", "merged cell", "by area", "total", "named total", "row of limits"],
)
def test_overfishing_is_judged_on_the_whole_stock(with_catch, layout, ofl, said):
    fit = with_catch(layout(ofl))
    assert fit.exploitation()["catch"].tolist() == TOTALS
    assert status_of(fit).to_numpy().tolist() == [[2020, 2021], said]


def test_a_year_with_no_ofl_or_catch_is_never_a_no(with_catch):
    assert set(status_of(with_catch(BY_AREA)).loc["Overfishing"]) == {"n/a"}
    hidden = BY_AREA.assign(ofl=9999, catch=BY_AREA["catch"].mask(BY_AREA.index == 4))
    with pytest.warns(rb.InputWarning, match="in 2020 an area's catch is missing"):
        assert set(status_of(with_catch(hidden)).loc["Overfishing"]) == {"n/a"}


def test_repeats_and_units_are_refused_with_a_remedy_that_works(with_catch):
    by_gear = pd.concat(BY_AREA.assign(gear=gear, abc=[7, 8, 9] * 3) for gear in ("pot", "trawl"))
    with pytest.raises(rb.InputError, match="differ in 'gear'.*`sum_over`"):
        with_catch(by_gear)
    fit = with_catch({"data": by_gear, "sum_over": "gear"})
    assert fit.exploitation()["catch"].tolist() == [2 * total for total in TOTALS]
    with pytest.warns(rb.InputWarning, match="without the earlier `sum_over`"):
        fit.model.replace(harvest={"catch": BY_AREA})
    in_kg = BY_AREA.assign(catch=1000 * BY_AREA["catch"])
    assert "more than the whole biomass" in repr(with_catch(in_kg))
    in_kg = in_kg.rename(columns={"catch": "Catch (kg)"})
    with pytest.raises(rb.InputError, match="is in kg, but biomass is in t.* scale = 0.001"):
        with_catch(in_kg)
    found = with_catch({"data": in_kg, "scale": 0.001}).exploitation()["catch"]
    assert list(found) == pytest.approx(TOTALS)


def test_catches_change_no_fit_and_are_saved(with_catch, small_mle, tmp_path):
    fit = with_catch(BY_AREA.assign(ofl=700))
    assert fit.harvest().equals(small_mle.harvest())
    fit.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    assert loaded.exploitation("area").equals(fit.exploitation("area"))
    assert loaded.specifications().equals(fit.specifications())
    assert repr(loaded) == repr(fit)


def test_last_time_s_table_as_authors_paste_it(with_catch, small_mle):
    table = small_mle.specifications(2023, PASTED).set_index("quantity")
    expected = [0.04, 5, 19_850, 0.04, 0.03, 0.03, 794, 596, 596]
    assert table["previous 2022"].tolist() == table["previous 2023"].tolist() == expected
    status = status_of(with_catch(BY_AREA.assign(ofl=605)), 2023, PASTED)
    assert status.to_numpy().tolist() == [[2020, 2021, 2021, 2022], ["No", "n/a", "Yes", "n/a"]]


def table(rows, header="year,area,catch,OFL"):
    return pd.read_csv(io.StringIO("\n".join([header, *rows.split()])))


def whole_stock(given, year=2020):
    """Its catch and OFL."""
    return read_catches("catch", given).of_stock().loc[year, ["catch", "ofl"]].tolist()


def test_limits_are_added_or_shared_year_by_year():
    mixed = table(
        "2019,W,100,200 2019,C,410,600 2019,E,200,400 2020,W,310,1200 2020,C,650,1200 "
        "2020,E,400,1200"
    )
    assert [whole_stock(mixed, year) for year in (2019, 2020)] == [[710, 1200], [1360, 1200]]
    with pytest.warns(rb.InputWarning, match="ABC is above the OFL"):
        swapped = table("2020,800,750,1000", "year,catch,OFL,ABC")
        assert np.isnan(whole_stock(swapped)[1])
    assert whole_stock(table("2020,W,650,1000 2020,E,400,1000 2020,,3,")) == [1053, 1000]


@pytest.mark.parametrize(
    "ofl", [(800, 800, 400), (800, np.nan, 400)], ids=["repeated", "merged cell"]
)
def test_a_limit_of_only_some_areas_is_unknown_until_they_are_joined(ofl):
    rows = table("2020,W,410,0 2020,C,650,0 2020,E,300,0").assign(OFL=ofl)
    for given in (rows, {"data": rows, "sum_over": "area"}):
        with pytest.warns(rb.InputWarning, match="not clear which rows share a limit"):
            assert np.isnan(whole_stock(given)[1])
    assert whole_stock({"data": rows, "rename": {"W": "W/C", "C": "W/C"}}) == [1360, 1200]


@pytest.mark.parametrize("years", [1, 2, 4])
def test_a_subtotal_s_hint_keeps_its_limit(years):
    rows = table(
        " ".join(
            f"{2020 - at},W,{150 + 41 * at}, {2020 - at},C,{450 - 97 * at}, "
            f"{2020 - at},W/C,{600 - 56 * at},800 {2020 - at},E,{270 + 63 * at},400"
            for at in range(years)
        )
    )
    with warnings.catch_warnings(action="error"), pytest.raises(Exception, match="W/C") as said:
        whole_stock(rows)
    exclude = ast.literal_eval(re.search(r"`exclude` to (\{.*?\})", str(said.value))[1])
    assert whole_stock({"data": rows, "exclude": exclude}) == [870, 1200]


def test_one_year_s_total_is_known_by_its_limits_too():
    rows = table("2020,W,150,200 2020,C,450,600 2020,E,310,400 2020,GOA,910,1200")
    assert whole_stock(rows) == [910, 1200]


def test_catches_and_limits_are_in_one_unit():
    for header, row in (("Catch,OFL (kt)", "600,1.0"), ("Catch (kg),OFL", "600000,1000")):
        with pytest.raises(rb.InputError, match="seem to be in different units"):
            whole_stock(table(f"2020,{row}", f"year,{header}"))
    named = table("2020,600000,1.0", "year,Catch (kg),Overfishing level (kt)")
    assert whole_stock({"data": named, "scale": 0.001}) == pytest.approx([600, 1000])


def test_catch_that_may_be_left_out_is_named(with_catch):
    rows = table("2020,800,400,1200,1000", "year,catch,discard,total,OFL")
    with pytest.warns(rb.InputWarning, match="'catch', without 'discard', 'total'"):
        whole_stock(rows)
    assert whole_stock({"data": rows, "columns": {"catch": "total"}}) == [1200, 1000]
    with pytest.warns(rb.InputWarning, match="no row for 2020"):
        whole_stock(BY_AREA.drop(index=5))
    over = with_catch(BY_AREA.assign(ofl=[110, 500, 600] * 3))
    assert "2021 the catch in West, 130 t, exceeded that area's own" in " ".join(repr(over).split())


@pytest.mark.parametrize(("heading", "amount"), [("catch", "130,"), ("catch (t)", "130 t,")])
def test_a_catch_is_never_given_the_unit_of_a_relative_index(heading, amount):
    catches = BY_AREA.assign(ofl=[110, 500, 600] * 3).rename(columns={"catch": heading})
    fit = rb.Model(two_surveys()[0], unit="relative", harvest={"catch": catches}).fit("map")
    assert f"the catch in West, {amount} exceeded" in " ".join(repr(fit).split())


def test_tier_6_is_told_of_areas_that_change_or_fall_short():
    rows = table("2019,W,10, 2019,E,100, 2020,W,10, 2020,N,55, 2020,S,35,")
    with pytest.warns(rb.InputWarning, match="'E' ends before"):
        rb.Tier6(rows, "2019-2020", "max")
    joined = rb.Tier6({"data": rows, "rename": {"N": "E", "S": "E"}}, "2019-2020", "max")
    assert "an OFL of 110," in repr(joined)
    rows = table("2019,W,10, 2019,E,100, 2019,Total,110, 2020,Total,90,")
    with pytest.raises(
        rb.InputError, match="in 2020 the areas' catches do not add up to the total"
    ):
        rb.Tier6(rows, "2019-2020")
    assert "an OFL of 100," in repr(
        rb.Tier6({"data": rows, "where": {"area": "Total"}}, "2019-2020")
    )


def test_a_complex_s_abc_leaves_a_member_its_own(small, small_mle):
    members = {"a": small.replace(harvest={"abc": 100}).fit("mle"), "b": small_mle}
    most = small_mle.harvest()["max_abc"].iloc[-1]
    both = rb.Complex(members, harvest={"abc": 100 + most / 2})
    rates = both.specifications().set_index("quantity").iloc[:, -1]
    fractions = rates[["F_ABC: a", "F_ABC: b"]] / rates["max F_ABC"]
    assert list(fractions) == pytest.approx([100 / most, 0.5])
    with pytest.raises(rb.InputError, match="'a' has its own `abc`"):
        both.specifications(abc=110 + most)


def test_a_complex_s_catches_by_its_management_areas(with_catch):
    fit = with_catch(BY_AREA.assign(ofl=700), split={"East": {"N": 0.25, "S": 0.75}})
    areas = {"north": [*(area for area in AREAS if area != "East"), "N"], "south": ["S"]}
    catch = table("2021,North,300, 2021,South,90,")
    rates = rb.Complex([fit], areas=areas, harvest={"catch": catch}).exploitation("area")
    biomass = fit.biomass("area").query("year == 2021").set_index("area")["estimate"]
    south = 0.75 * biomass["East"]
    assert list(rates["estimate"]) == pytest.approx([300 / (biomass.sum() - south), 90 / south])
    twice = rb.Complex({"a": fit, "b": fit})
    assert set(status_of(twice).loc["Overfishing"]) == {"n/a"}
    assert "have the same OFL" in " ".join(repr(twice).split())
