"""One table, saved in the ways that people save it."""

import contextlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stocks import ADMB_REPORT, quietly

import rema_bayes as rb
from rema_bayes._base import limits as _limits

pytestmark = pytest.mark.quick
CLEAN = "strata,year,biomass,cv\nÁrea,2001,4756.5,0.48\nÁrea,2003,NA,NA\nWest,2001,284,0.6\n"
EXPECTED = pd.DataFrame(
    {
        "stratum": ["West", "Área", "Área"],
        "year": [2001, 2001, 2003],
        "value": [284, 4756.5, np.nan],
        "cv": [0.6, 0.48, np.nan],
    }
)
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "thousands": CLEAN.replace("4756.5", '"4,756.5"').encode(),
    "percent signs": CLEAN.replace("0.48", "48%").replace("0.6", "60 %").encode(),
    "percent heading": CLEAN.replace("cv", "CV (%)").replace("0.48", "48").replace("0.6", "60"),
    "case and spaces": CLEAN.replace("year", "YEAR").replace(",", " , "),
    "title and gaps": "Survey by year,,,\n\n" + CLEAN.replace("West", ",,,\nWest") + "\n\n",
    "R's row names": '"","strata","year","biomass","cv"\n"1","Área",2001,4756.5,0.48\n'
    '"2","Área",2003,NA,Inf\n"3","West",2001,284,0.6\n',
    "minus nine": CLEAN.replace("NA", "-9"),
    "SE": CLEAN.replace("cv", "se").replace("0.48", "2283.12").replace("0.6", "170.4"),
    "variance": CLEAN.replace("cv", "var").replace("0.48", "5212636.9").replace("0.6", "29036.16"),
    "wide": 'Year,Área,West\n2001*,"4,756.5 (0.48)",284 (0.6)\n2003,NA,\n',
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def assert_expected(table):
    pd.testing.assert_frame_equal(table, EXPECTED, check_dtype=False)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(saved, form):
    assert_expected(rb.read_survey(saved(FORMS[form])))


def test_a_code_page_is_announced_or_named(saved):
    with pytest.warns(rb.InputWarning, match="Windows code page.*Área"):
        assert_expected(rb.read_survey(saved(CLEAN.encode("cp1252"))))
    assert_expected(rb.read_survey(saved(CLEAN.encode("cp850")), encoding="cp850"))


def test_a_workbook_with_a_title_merged_names_and_percentages(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    page = book.create_sheet("data")
    rows = [["Área", 2001, 4756.5, 0.48], [None, 2003, "NA", None], ["West", "2001", 284, 0.6]]
    for row in (["Trawl survey"], [], ["Area", "Year", "Biomass (t)", "CV %"], *rows):
        page.append(row)
    page.merge_cells("A4:A5")
    page["D4"].number_format = page["D6"].number_format = "0%"
    book.save(tmp_path / "book.xlsx")
    assert_expected(rb.read_survey(tmp_path / "book.xlsx"))
    book.copy_worksheet(page)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(rb.InputError, match="Set `sheet`"):
        rb.read_survey(tmp_path / "book.xlsx")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_from_notepad(saved, encoding):
    saved(CLEAN)
    text = "name = \"Área\"\r\n[biomass]\r\ndata = '.\\table.csv'\r\n"
    model = rb.Model.from_toml(saved(text.encode(encoding), "model.toml"))
    assert model.name == "Área"
    assert_expected(model.data().drop(columns="survey"))


def test_species_are_chosen_or_summed_and_never_averaged(saved):
    file = saved("species,year,biomass,se\ncod,2001,100,30\nling,2001,300,40\n")
    with pytest.raises(rb.InputError, match="because column 'species'.*where.*sum_over"):
        rb.read_survey(file)
    assert rb.read_survey(file, where={"species": "cod"}).iloc[0].tolist() == [
        "all",
        2001,
        100,
        0.3,
    ]
    assert rb.read_survey(file, sum_over="species").iloc[0].tolist() == ["all", 2001, 400, 0.125]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year;biomass;cv\n2001;4,756;1\n", "could be 4756 or 4.756.*`decimal`"),
        ("year,biomass,cv\n2001,4,756,0.3\n", "row 2: the row has 4 cells"),
        ("year,biomass,cv\n2001,12O,0.3\n", "row 2, column 'biomass': '12O' is not a number"),
        ("year,biomass,cv,se\n2001,100,0.3,90\n", "give different CVs"),
        ("", "is empty"),
    ],
)
def test_doubt_is_an_error(saved, content, message):
    with pytest.raises(rb.InputError, match=message):
        rb.read_survey(saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.48", "48"), "percentages.*standard errors"),
        (CLEAN + "west,2003,5,0.2\n", "differ only by case or spacing"),
        (CLEAN + "West.,2003,5,0.2\n", "or punctuation"),
        (CLEAN.replace("200", "9"), "two-digit or mistyped years"),
        (CLEAN.replace("2001", "2301"), "2301 look like mistyped years, since they are in"),
    ],
)
def test_slips_are_warned_of(saved, content, message):
    with pytest.warns(rb.InputWarning, match=message):
        rb.read_survey(saved(content))


def test_a_file_past_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(_limits, "FILE_BYTES", 20)
    with pytest.raises(rb.InputError, match="larger than the limit"):
        rb.read_survey(saved(CLEAN))


def assert_valid(table):
    positive = table[table["value"] > 0]
    assert not table.duplicated(["stratum", "year"]).any()
    assert not (table["value"] < 0).any()
    assert np.isfinite(positive[["value", "cv"]]).all(axis=None)
    assert (positive["cv"] > 0).all()


def damaged(text):
    scraps = st.sampled_from([*',;"\n\t .-%()#e019', "NA", "Inf", "1e999", "year", "\0", "é"])
    edit = st.tuples(st.integers(0, len(text)), st.integers(0, 6), scraps | st.just(""))

    def apply(edits):
        changed = text
        for at, removed, added in edits:
            changed = changed[:at] + added + changed[at + removed :]
        return changed.encode()

    return st.lists(edit, max_size=4).map(apply)


@given(st.binary(max_size=200) | damaged(CLEAN) | damaged(FORMS["wide"]))
def test_any_file_gives_a_valid_table_or_an_input_error(saved, content):
    with contextlib.suppress(rb.InputError):
        assert_valid(quietly(rb.read_survey, saved(content)))


NAMES = st.sampled_from(["=1+1", "<b>", "$x$", "a/b", "NA", "Área 1", "year", "610", 'a,"b"', "cv"])
ESTIMATES = st.tuples(st.floats(1e-6, 1e12), st.floats(1e-4, 1e3))


@given(st.dictionaries(st.tuples(NAMES, st.integers(1960, 2020)), ESTIMATES, min_size=1))
def test_what_is_written_is_read_back(tmp_path, cells):
    rows = [(*key, *estimate) for key, estimate in cells.items()]
    table = pd.DataFrame(rows, columns=EXPECTED.columns)
    quietly(rb.write_survey, table, tmp_path / "wide.csv")
    table.to_csv(tmp_path / "long.csv", index=False)
    for name in ("wide.csv", "long.csv"):
        found = quietly(rb.read_survey, tmp_path / name)
        assert sorted(found.itertuples(index=False, name=None)) == sorted(rows)


DAT = "# years\n2000 2005\n2 1\n1 1\n3\n2000 2002 2004\n10 20\n30 -9\n50 60\n.1 .2\n.3 -9\n.5 .6\n"


def test_a_report_holds_log_scale_errors(saved):
    read = rb.read_admb(saved(ADMB_REPORT, "rwout.rep"), ["Gulf"])
    np.testing.assert_allclose(np.log1p(read.model.data()["cv"] ** 2), [0.01, 0.04])
    np.testing.assert_allclose(read.estimates.biomass()["estimate"], np.exp([2.3, 2.6, 2.9]))


@given(st.binary(max_size=100) | damaged(DAT) | damaged(ADMB_REPORT))
def test_any_admb_file_gives_a_valid_model_or_an_input_error(saved, content):
    with contextlib.suppress(rb.InputError):
        assert_valid(quietly(rb.read_admb, saved(content)).model.data())


@given(st.integers(1, 4), st.lists(st.floats(100, 1e6), min_size=12, max_size=12), st.booleans())
def test_an_admb_input_file_is_read_back(saved, strata, numbers, as_errors):
    values = np.reshape(numbers[: 3 * strata], (3, strata))
    cvs = 0.1 + values % 1
    header = [2000, 2005, *([strata, 1, *[1] * strata] if strata > 1 else []), 3, 2000, 2002, 2004]
    stream = [*header, *values.flat, *(cvs * values if as_errors else cvs).flat]
    table = quietly(rb.read_admb, saved(" ".join(map(str, stream)), "re.dat")).model.data()
    np.testing.assert_allclose(table[["value", "cv"]].T, [values.T.ravel(), cvs.T.ravel()])
