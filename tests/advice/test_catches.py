"""Tables of catches, the exploitation rate, and the status of a stock."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stocks import AREAS

import rema_bayes as rb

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
