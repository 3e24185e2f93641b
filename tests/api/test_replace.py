"""A model that `replace` reaches is the one that is built directly, or the option is named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stocks import quietly, two_surveys

import rema_bayes as rb
from rema_bayes._read.options import READING_KEYS
from rema_bayes._saving.schema import settings_to_saved
from rema_bayes._spec.settings import MODEL_KEYS
from rema_bayes._spec.surveys import INDEX_KEYS

pytestmark = pytest.mark.quick


def table_of(seed):
    """Two species, each in two sexes, with a second column of estimates and one gap in the CVs."""
    parts = {
        (species, sex): two_surveys(seed + 2 * at + also)[0].query("year > 2008")
        for at, species in enumerate(("cod", "ling"))
        for also, sex in enumerate("FM")
    }
    table = pd.concat(parts, names=["species", "sex"]).reset_index(["species", "sex"])
    table = table.reset_index(drop=True).assign(warmth=lambda t: t["year"] % 3)
    table.loc[1, "cv"] = np.nan
    return table.assign(other=table["value"] * 1.5)


TABLES = table_of(0), table_of(10)
USUAL = {"where": {"species": "cod", "sex": "F"}, "missing_cv": 0.5, "columns": {"value": "value"}}
OF_A_SURVEY = {
    "data": TABLES,
    "columns": ({"value": "value"}, {"value": "other", "cv": "cv"}),
    "where": ({"species": "ling", "sex": "M"}, {"species": "cod"}, None),
    "sum_over": ("sex", None),
    "cv_unit": ("fraction", "percent", None),
    "decimal": (".", None),
    "exclude": ({"year": 2012}, [{"year": 2012}, {"year": 2014}], {"stratum": "East"}, [], None),
    "rename": ({"West": "East"}, {"East": "Far"}, {"West": "East", "East": "West"}, None),
    "scale": (0.001, 2, 1, None),
    "missing_cv": (0.5, 0.9, None),
    "likelihood": ("student_t", "tweedie", None),
    "dispersion": ("estimated", None),
    "zeros": ("constant", "missing", None),
    "zero_value": (0.1, None),
    "zero_cv": (2, None),
    "cv": (0.3, "estimated", None),
    "weight": (0.5, 2, None),
    "extra_cv": (True, False, {"by": "stratum"}, None),
    "tweedie_power": ({"fixed": 1.5}, None),
    "tweedie_cv": ({"by": "shared"}, None),
}
OF_AN_INDEX = OF_A_SURVEY | {
    "q": ({"covariates": ["warmth"]}, {"covariates": None}, None),
    "covers": ({"West": ["West", "East"]}, {"East": ["Central"]}, None),
    "summable": (True, None),
}
OF_FILES = ("strata", "sheet", "encoding", "spread")
OF_THE_MODEL = {
    "name": ("other", None),
    "start_year": (2012, None),
    "end_year": (2025, 2018, None),
    "extra_cv_form": ("additive", None),
    "unit": ("kg", None),
    "areas": ({"All": ["West", "Central", "East"]}, ["West", "East", "Central"], None),
    "process_error": ({"by": "shared"}, {"by": "area"}, None),
    "reversion": (True, False, None),
    "robust": (True, None),
    "harvest": ({"natural_mortality": 0.1}, {"natural_mortality": {"gamma": [9, 99]}}, None),
    "program": (rb.example().program, None),
}


def options_from(values):
    keys = st.lists(st.sampled_from(list(values)), max_size=3, unique=True)
    return keys.flatmap(
        lambda chosen: st.fixed_dictionaries({k: st.sampled_from(values[k]) for k in chosen})
    )


def described(model):
    """Its tables, and every other setting."""
    saved, _ = settings_to_saved(
        {key: value for key, value in model._settings.items() if key not in ("biomass", "index")}
    )
    surveys = [
        (s.likelihood, s.zeros, s.weight, s.summable, s.covers, list(s.covariates), s.cv.tolist())
        for s in model._stock.surveys
    ]
    rule = model._stock.years, model._stock.areas, model._stock.unit, model._stock.parameters
    return model.data().to_csv(), repr(surveys), rule, sorted(saved)


def outcome(make):
    """The model or None, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model, said = make(), ""
        except rb.InputError as error:
            model, said = None, str(error)
    return model, " ".join([said, *(str(warning.message) for warning in caught)])


def assert_same_or_named(build, first, changes, change):
    model, _ = outcome(lambda: build(first))
    if model is None:
        return
    direct, _ = outcome(lambda: build(first | changes))
    reached, said = outcome(lambda: change(model))
    if reached is None and direct is None:
        return
    if reached is None or direct is None or described(reached) != described(direct):
        is_stacked = direct is None and changes.keys() & {"exclude", "rename"}  # on the new names
        named = [key for key in first | changes if f"`{key}`" in said or f".{key}:" in said]
        assert named or is_stacked, said


def test_every_option_is_tried():
    assert {*OF_AN_INDEX, *OF_FILES} == {*INDEX_KEYS} >= {*READING_KEYS}
    assert {*OF_THE_MODEL, "biomass", "index"} == {*MODEL_KEYS}


@settings(max_examples=300)
@given(options_from(OF_A_SURVEY), options_from(OF_A_SURVEY))
def test_options_of_the_biomass_survey(first, changes):
    first = {"data": TABLES[0], **USUAL, **first}
    assert_same_or_named(rb.Model, first, changes, lambda model: model.replace(biomass=changes))


@given(options_from(OF_AN_INDEX), options_from(OF_AN_INDEX))
def test_options_of_an_index(first, changes):
    def build(options):
        return rb.Model({"data": TABLES[1], **USUAL}, index={"pots": options})

    first = {"data": TABLES[0], **USUAL, **first}
    assert_same_or_named(build, first, changes, lambda m: m.replace(index={"pots": changes}))


@given(options_from(OF_THE_MODEL), options_from(OF_THE_MODEL))
def test_options_of_the_model(first, changes):
    def build(options):
        return rb.Model({"data": TABLES[0], **USUAL}, **options)

    assert_same_or_named(build, first, changes, lambda model: model.replace(**changes))


CHOSEN = USUAL | {"exclude": {"year": 2020}, "scale": 0.1}


@pytest.fixture
def model():
    return rb.Model({"data": TABLES[0], **CHOSEN})


@pytest.fixture
def loaded(model, tmp_path):
    model.fit("map").save(tmp_path / "fit.nc")
    return rb.load(tmp_path / "fit.nc").model


def test_new_data_keep_the_options_even_after_saving(model, loaded):
    rows = TABLES[1].query("species == 'cod' and sex == 'F' and year != 2020")
    for each in (model, loaded, model.as_of(2018)):
        found = each.replace(biomass={"data": TABLES[1]}).data()
        assert found["value"].sum() == pytest.approx(0.1 * rows["value"].sum())


@pytest.mark.parametrize("change", [{"exclude": None}, {"missing_cv": 0.9}, {"scale": 2}])
def test_a_removed_or_second_option_takes_effect_or_asks_for_the_data(model, loaded, change):
    direct = rb.Model({"data": TABLES[0], **CHOSEN, **change}).data()
    assert model.replace(biomass=change).data().equals(direct)
    for other in (loaded, model.as_of(2016)):
        with pytest.raises(rb.InputError, match=f"biomass.{next(iter(change))}: .* `data` again"):
            other.replace(biomass=change)
    assert loaded.replace(biomass={"data": TABLES[0], **change}).data().equals(direct)


def test_a_second_exclude_adds_to_the_first_and_says_so_unless_it_repeats_it(model, loaded):
    both = [{"year": 2020}, {"year": 2018}]
    for each in (model, loaded):
        with pytest.warns(rb.InputWarning, match="`exclude` acted on .* year is 2020"):
            added = each.replace(biomass={"exclude": both[1]}).data()
        assert added["year"].max() == 2016
        assert each.replace(biomass={"exclude": both}).data().equals(added)


def test_an_earlier_rule_holds_where_the_source_must_be_read_again(model):
    with pytest.warns(rb.InputWarning, match="`exclude` acted on .* year is 2020"):
        found = model.replace(biomass={"exclude": {"warmth": 2}}).data()
    rows = TABLES[0].query("year != 2020 and warmth != 2")
    assert set(found["year"]) == set(rows["year"])


def test_a_heading_that_a_new_option_drops_is_named(model):
    change = {"where": {"species": "cod"}, "sum_over": "sex"}
    with pytest.warns(rb.InputWarning, match='`where` replaces .* {"sex": "F"} no longer'):
        found = model.replace(biomass=change).data()
    change["where"]["sex"] = None
    assert model.replace(biomass=change).data().equals(found)


@pytest.mark.parametrize(
    ("option", "spelling"),
    [({"scale": 0.001}, str.upper), ({"rename": {"West": "East", "East": "West"}}, str)],
)
def test_a_models_own_data_are_not_changed_again(option, spelling):
    model = rb.Model({"data": two_surveys()[0], **option})
    own = model.data()[["stratum", "year", "value", "cv"]]
    own["stratum"] = own["stratum"].map(spelling)
    with pytest.warns(rb.InputWarning, match=f"without the model's `{next(iter(option))}`"):
        assert model.replace(biomass=own).data()[own.columns].equals(own)


def test_the_options_of_a_file_take_effect_until_it_is_edited(tmp_path):
    with pd.ExcelWriter(file := tmp_path / "book.xlsx") as book:
        for name, table in zip("ab", TABLES, strict=True):
            table.to_excel(book, sheet_name=name, index=False)
    model = rb.Model({"data": file, "sheet": "a", **USUAL})
    other = rb.Model({"data": file, "sheet": "b", **USUAL})
    assert model.replace(biomass={"sheet": "b"}).data().equals(other.data())
    TABLES[1].to_excel(file, sheet_name="b", index=False)
    with pytest.raises(rb.InputError, match="biomass.sheet: .* file has changed"):
        model.replace(biomass={"sheet": "b"})


def test_a_table_that_is_edited_later_does_not_reach_the_model():
    table = TABLES[0].copy()
    model = rb.Model({"data": table, **CHOSEN})
    table["value"] *= 2
    expected = rb.Model({"data": TABLES[0], **CHOSEN, "exclude": None}).data()
    assert model.replace(biomass={"exclude": None}).data().equals(expected)


def test_data_that_are_already_reshaped_are_not_reshaped_twice(model):
    edited = model.data().assign(cv=0.3)
    with pytest.warns(
        rb.InputWarning, match="without the model's `where` and `exclude` and `scale"
    ):
        other = model.replace(biomass=edited)
    np.testing.assert_array_equal(other.data()["value"], edited["value"])
    confirmed = {"data": edited, "where": None, "exclude": None, "scale": None}
    assert model.replace(biomass=confirmed).data().equals(other.data())


def test_a_where_that_new_data_still_need_is_not_dropped():
    trawl = two_surveys()[0]
    model = rb.Model({"data": trawl, "where": {"stratum": "West"}})
    with pytest.raises(rb.InputError, match="unknown value 'West'.*model's earlier `where`"):
        model.replace(biomass=trawl.replace({"West": "Western"}))


def test_a_stock_of_a_batch_keeps_its_choice_of_rows(tmp_path):
    options = {"biomass": {"where": {"sex": "F"}, "missing_cv": 0.5, "columns": {"value": "value"}}}
    quietly(rb.fit_many, TABLES[0], "map", split_by="species", settings=options, out=tmp_path)
    model = rb.load(next(tmp_path.glob("cod*"))).model.replace(biomass=TABLES[1])
    assert model.data().equals(rb.Model({"data": TABLES[1], **USUAL}).data())


def test_an_earlier_file_says_that_it_cannot_carry_its_options_over(request):
    model = rb.load(request.config.rootpath / "tests" / "saved_fits" / "format3_map.nc").model
    with pytest.warns(rb.InputWarning, match="`scale`, so .* not applied.*from kg to kt"):
        model.replace(biomass=model.data().query("survey == 'biomass'").assign(unit="kt"))
    with pytest.raises(rb.InputError, match="biomass.scale: .* `data` again"):
        model.replace(biomass={"scale": None})
