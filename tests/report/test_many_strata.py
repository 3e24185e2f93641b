"""The cost of a large stock grows with its size, and its report can still be read."""

import tracemalloc

import docx
import numpy as np
import pytest
from stocks import quietly, survey, walks

import rema_bayes as rb
from rema_bayes._advice.assessment import assessment_of
from rema_bayes._results.fitted import record_of
from rema_bayes.plot._many_strata import areas_in_the_last_year, survey_sketches

NAMES = [f"s{at} <&$x$>" for at in range(40)]


@pytest.fixture(scope="module")
def fit():
    random = np.random.default_rng(0)
    table = survey(random, walks(random, NAMES), every=2)
    return rb.Model(table, harvest={"natural_mortality": 0.05}).fit("map")


def test_a_projection_equals_a_refit_and_needs_no_array_of_all_pairs_of_states(fit):
    fit.project(2050)  # so that compiling is not counted
    tracemalloc.start()
    projected = fit.project(2050)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * (30 * len(NAMES)) * (61 * len(NAMES))  # it was ten such arrays
    refit = fit.model.replace(end_year=2050).fit("map")
    np.testing.assert_allclose(projected.biomass(), refit.biomass(), rtol=1e-4)


@pytest.mark.slow
def test_the_word_file_has_few_figures_that_fit_a_page_unshrunk(fit, tmp_path):
    quietly(fit.report, tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    assert len(document.inline_shapes) <= 8
    assert min(shape.width.inches for shape in document.inline_shapes) > 6
    by_area = next(t for t in document.tables if t.cell(0, 1).text == "share")
    assert [row.cells[0].text for row in by_area.rows][1:-1] == NAMES


def test_the_compact_figures_draw_the_tables_numbers(fit):
    dots = areas_in_the_last_year(assessment_of(fit), NAMES).axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(dots, fit.harvest()["biomass"][:-1])
    table = fit.survey_fit()
    (axes,) = survey_sketches(record_of(fit), table, NAMES[:1]).axes
    first, top = table[table["stratum"] == NAMES[0]], axes.texts[0].get_text().split("0 to ")[1]
    drawn = axes.lines[0].get_ydata() / 0.76 * float(top.replace(",", ""))
    np.testing.assert_allclose(drawn, first["observed"].dropna(), rtol=1e-3)
