"""R rema's tables, and the manual's R code run by R."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stocks import one_stratum, quietly, two_surveys

import rema_bayes as rb

ROOT = Path(__file__).parents[2]
TABLES = [
    "parameter_estimates", "biomass_by_strata", "cpue_by_strata", "biomass_by_cpue_strata",
    "total_predicted_biomass", "total_predicted_cpue", "proportion_biomass_by_strata",
]  # fmt: skip
TOLERANCES = {"estimate": 0.005, "std_err": 0.02, "lci": 0.02, "uci": 0.02, "sd_log_pred": 0.005}
TOLERANCES |= {"pred_lci": 0.005, "pred_uci": 0.005}


def tables_of(fit):
    return [name for name, table in fit.tidy_rema().items() if not isinstance(table, str)]


def test_the_tables_are_r_s(thornyhead):
    model = thornyhead.replace(
        name="thornyhead", extra_cv_form="additive", index={"longline": {"summable": True}}
    )
    found = model.fit("mle").tidy_rema()
    assert list(found) == TABLES
    for name, table in found.items():
        expected = pd.read_csv(ROOT / "tests" / "published" / "tidy_rema" / f"{name}.csv")
        assert list(table.columns) == list(expected.columns)
        for column in expected:
            tolerance = TOLERANCES.get(column, 0.001)
            pd.testing.assert_series_equal(table[column], expected[column], False, rtol=tolerance)


def test_a_sentence_stands_in_where_r_has_one(small_nuts):
    always = [TABLES[at] for at in (0, 1, 4, 6)]
    assert tables_of(rb.Model(one_stratum()).fit("mle")) == always
    assert tables_of(small_nuts) == [*always[:2], "cpue_by_strata", *always[2:]]
    total = small_nuts.tidy_rema(0.9)["total_predicted_biomass"]
    np.testing.assert_allclose(
        total[["pred", "pred_lci"]], small_nuts.biomass(level=0.9)[["estimate", "lower"]]
    )


def test_a_second_index_and_a_saved_program_have_their_rows(small, tmp_path):
    model = small.replace(index={"pots": {"data": two_surveys(1)[1], "summable": True}})
    model.replace(program=model.program).fit("map").save(tmp_path / "fit.nc")
    found, expected = (fit.tidy_rema() for fit in (rb.load(tmp_path / "fit.nc"), model.fit("map")))
    assert {"longline: East", "pots: East"} < set(found["cpue_by_strata"]["strata"])
    for name in ("parameter_estimates", "cpue_by_strata", "total_predicted_cpue"):
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-3)


def test_whole_numbers_may_be_doubles(small, small_mle):
    model = small.replace(end_year=2024.0, index={"longline": {"q": {"breaks": 2005.0}}})
    assert model.as_of(2019.0).retrospective(1.0)["last_year"].max() == 2019
    assert small_mle.harvest(year=2023.0)["year"][0] == 2023
    assert list(small_mle.specifications([2022.0, 2023.0]))[1:] == ["2022", "2023"]
    assert rb.compare([small_mle], year=2023.0)["year"][0] == 2023
    assert rb.compare([small_mle], "bridge", year=2023.0)["year"][0] == 2023
    assert small_mle.status([2000.0, 2001.0, 2002.0]).equals(small_mle.status("2000-2002"))
    assert len(quietly(small_mle.self_test, 2.0, seed=1.0))
    assert rb.plot.predictive(small_mle, seed=1.0).axes


def has_in_r(*packages):
    code = f"for (name in c{(*packages, 'base')}) loadNamespace(name)"
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", code], capture_output=True).returncode
    )


@pytest.fixture
def run_r(tmp_path):
    if not has_in_r("reticulate"):
        pytest.skip("needs R and its package reticulate")
    for name, table, column in zip(
        ("trawl", "longline"), two_surveys(), ("biomass", "cpue"), strict=True
    ):
        table.rename(columns={"stratum": "strata", "value": column}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )

    def run(code):
        (tmp_path / "script.R").write_text(code, encoding="utf-8")
        environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
        done = subprocess.run(
            ["Rscript", "script.R"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run


def from_the_page(language):
    """This Python has the package, and an old reticulate has no py_require."""
    text = (ROOT / "docs" / "from-r.md").read_text(encoding="utf-8")
    return re.sub(
        r"(?m)^py_require.*\n", "", re.search(rf"(?ms)^(```+){language}\n(.*?)^\1$", text)[2]
    )


def test_the_page_s_script_runs(run_r):
    script = from_the_page("r")
    if has_in_r("rema"):
        script += (
            "for (figure in rema::plot_rema(output)) if (!is.character(figure)) print(figure)\n"
        )
    else:
        script = re.sub(r"(?m)^rema::.*", "", script)
    printed = run_r(
        script
        + """
        total <- output$total_predicted_biomass
        stopifnot(identical(class(total), "data.frame"), is.numeric(total$pred))
        stopifnot(is.na(output$biomass_by_strata$obs[2]), is.logical(fit$review()$passed))
        stopifnot(all.equal(fit$harvest()$biomass[4], total$pred[total$year == 2024]))
        """
    )
    assert "The sampler converged" in printed


def test_the_page_s_chapter_renders_with_its_cautions(run_r, tmp_path):
    if not has_in_r("rmarkdown"):
        pytest.skip("needs R's package rmarkdown")
    table = pd.read_csv(tmp_path / "trawl.csv")
    table.loc[3, "cv"] = 0.001
    table.to_csv(tmp_path / "trawl.csv", index=False)
    (tmp_path / "chapter.Rmd").write_text(from_the_page("markdown"), encoding="utf-8")
    run_r('rmarkdown::render("chapter.Rmd", rmarkdown::html_document(mathjax = NULL))')
    page = " ".join(
        (tmp_path / "chapter.html").read_text(encoding="utf-8").replace("##", "").split()
    )
    for part in ("Warning: model: biomass: a CV far below", "data:image/png", "max ABC (t)"):
        assert part in page


def test_arguments_as_r_sends_them_work_or_are_refused_in_r_s_spelling(run_r):
    run_r(
        """
        rb <- reticulate::import("rema_bayes")
        refusal <- function(call) tryCatch(call, error = conditionMessage)
        says <- function(call, text) if (!grepl(text, x <- refusal(call), fixed = TRUE)) stop(x)
        trawl <- read.csv("trawl.csv", stringsAsFactors = TRUE)
        trawl$biomass <- as.integer(round(trawl$biomass))
        trawl$biomass[2] <- NA
        class(trawl) <- c("tbl_df", "tbl", "data.frame")
        walk <- list(fixed = list(West = 0.1))
        model <- rb$Model(trawl, process_error = walk, end_year = c(year = 2024))
        stopifnot(sum(is.na(model$data()$value)) == 1, model$fit("mle")$parameters()$se[3] == 0)
        says(model$replace(process_error = list(fixed = c(East = 0.1))), 'list("East" = 0.1)')
        says(model$replace(process_error = list(fixed = c(East = 0.1, West = 0.2))), "list(a = 1)")
        says(model$replace(harvest = c(natural_mortality = 0.1)), "list(a = 1)")
        says(model$replace(end_year = NA), "If it was NA")
        says(model$replace(biomass = list(extra_cv = 0.2)), "list( fixed = 0.2 )")
        stopifnot(all(model$replace(process_error = list(fixed = 0.1))$priors()$source == "user"))

        trawl$cv <- trawl$cv / 3
        model <- rb$Model(trawl, index = list(longline = read.csv("longline.csv")))
        advice <- with(model$fit("map")$review(), advice[check == "errors"])
        model <- eval(parse(text = sub("^[^:]*: ", "", advice)))
        stopifnot("extra_cv" %in% model$priors()$parameter)
        """
    )
