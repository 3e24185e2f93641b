import html
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from stocks import quietly, survey, two_survey_model, walks

import rema_bayes as rb
from rema_bayes import plot

AWKWARD = ["=1+1", "<b>", r"$\x$", "a/b", "NA", "Área 1"]


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text().replace(r"\$", "$") for text in figure.findobj(Text)]


def names_missing_from(figure):
    shown = "".join(texts(figure)).replace("∕", "/").replace("\n", " ")
    return [name for name in AWKWARD if name not in shown]


@pytest.fixture(scope="module")
def awkward():
    model = two_survey_model(strata=AWKWARD)
    return quietly(model.replace(name="<script>$", process_error={"by": "stratum"}).fit, "map")


def test_lines_are_the_table_s_numbers(small_mle):
    figure, table = plot.biomass(small_mle), small_mle.biomass()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), table[["year", "estimate"]])
    assert {"Biomass (t)", "20,000"} <= set(texts(figure))


def test_panels_follow_the_areas_and_go_into_given_axes(thornyhead_mle):
    before, figure = dict(matplotlib.rcParams), Figure()
    assert plot.apportionment(thornyhead_mle, ax=figure.subplots(3)) is figure
    assert [axes.get_title("left") for axes in figure.axes] == ["WGOA", "CGOA", "EGOA"]
    assert dict(matplotlib.rcParams) == before
    with pytest.raises(rb.InputError, match="has 9 panels"):
        plot.surveys(thornyhead_mle, ax=figure.axes)


@pytest.mark.slow
def test_thirty_strata_with_zeros_marked():
    random = np.random.default_rng(0)
    table = survey(random, walks(random, [f"stratum {at}" for at in range(30)]), every=4)
    table.loc[2, "value"] = 0
    fit = quietly(rb.Model, table, process_error={"by": "shared"}).fit("mle")
    figure = plot.surveys(fit)
    assert " zero" in texts(figure)
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[1998, 0]]
    assert min(axes.bbox.height for axes in figure.axes) / figure.dpi > 1.2


def test_figures_fit_a_page_and_legends_cover_nothing(thornyhead_mle):
    assert plot.surveys(thornyhead_mle).get_figwidth() == 6.5
    figure = Figure(figsize=(6.5, 2.5), layout="constrained")
    plot.surveys(thornyhead_mle, "longline", ax=figure.subplots(1, 3))
    figure.draw_without_rendering()
    legend = figure.axes[0].get_legend().get_window_extent()
    assert not any(legend.overlaps(axes.bbox) for axes in figure.axes)
    assert figure.bbox.contains(*legend.max)


def test_projected_years_and_cut_bars_are_marked_on_overlaid_fits(small):
    table = small.data().query("survey == 'biomass'").drop(columns="survey")
    table.loc[table.index[3], "cv"] = 3
    model = rb.Model(table, end_year=2023, process_error={"by": "shared"})
    axes = plot.surveys({"one": model.fit("mle"), "other": model.fit("map")}).axes[0]
    marked = {
        line.get_marker(): line.get_xdata().tolist()
        for line in axes.lines[::-1]
        if hasattr(line.get_xdata(), "tolist")
    }
    assert (marked["o"], marked["^"]) == ([2021, 2022, 2023], [1996])


@pytest.mark.parametrize(
    "draw",
    [
        plot.apportionment,
        plot.surveys,
        plot.predictive,
        plot.residuals,
        plot.parameters,
        plot.priors,
        lambda fit: plot.biomass([fit, fit], "stratum"),
        lambda fit: plot.predictive_check(fit.predictive_check(100)),
        lambda fit: plot.jackknife(fit.model.jackknife("map")),
        lambda fit: plot.self_test(fit.self_test(5)),
        lambda fit: plot.prior_sensitivity(fit.model.prior_sensitivity(method="map")),
    ],
)
def test_names_stay_text_in_figures(awkward, draw):
    assert names_missing_from(draw(awkward)) == []


@pytest.mark.slow
def test_names_stay_text_in_figures_of_draws(awkward):
    fit = quietly(awkward.model.fit, draws=100, warmup=100, chains=2)
    comparison = quietly(fit.model.laplace_check)
    for figure in (
        plot.priors(fit),
        plot.trace(fit),
        plot.pairs(fit),
        plot.cross_check(comparison),
    ):
        assert names_missing_from(figure) == []


@pytest.mark.quick
@pytest.mark.parametrize("draw", [plot.trace, plot.pairs])
def test_the_installed_arviz_draws_the_chains(small_nuts, draw):
    assert {"process_error", "q\nof longline"} <= set(texts(draw(small_nuts)))


def test_figures_state_their_summaries(small, small_mle):
    table, sdnr = small.retrospective(2), small_mle.sdnr()["sdnr"][0]
    assert f"Mohn's rho {table['mohns_rho'][0]:.3f}" in "".join(texts(plot.retrospective(table)))
    assert f"biomass: SDNR {sdnr:.2f}" in texts(plot.qq(small_mle))


def test_names_stay_text_in_pages_and_saved_fits(awkward, tmp_path):
    awkward.save(tmp_path / "fit.nc")
    loaded = rb.load(tmp_path / "fit.nc")
    assert set(loaded.harvest()["area"]) == {*AWKWARD, "total"}
    loaded.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    for page in (report, loaded._repr_html_(), loaded.model._repr_html_()):
        assert "<script>" not in page
        assert all(f"<td>{html.escape(name)}</td>" in page for name in AWKWARD)


def test_the_report_stands_alone_with_cautions_then_advice(small, tmp_path):
    fit = quietly(small.replace(biomass={"extra_cv": True}).fit, draws=20)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    headings = [heading.split(",")[0] for heading in re.findall("<h2>(.*?)</h2>", page)]
    assert headings == [
        "Cautions",
        "Review",
        "Advice",
        "What was read",
        "Figures",
        "Tables",
        "Model",
    ]
    assert f"{fit.harvest(whole_tonnes=True)['max_abc'].iloc[-1]:,.0f} (" in page
    assert "halfnormal(0.5)" in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
