"""The Python package called from R, with no R package between."""

import pytest
from r_programs import has_in_r, write_surveys

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def surveys(tmp_path):
    write_surveys(tmp_path)


def test_a_document_shows_a_fit_s_cautions(run_r, tmp_path):
    if not has_in_r("rmarkdown"):
        pytest.skip("needs R's package rmarkdown")
    chunk = """
        trawl <- read.csv("trawl.csv")
        trawl$cv[4] <- 0.001
        rb <- reticulate::import("rema_bayes")
        fit <- rb$Model(trawl, harvest = list(natural_mortality = 0.03))$fit("mle")
        knitr::kable(fit$specifications())
    """
    (tmp_path / "chapter.Rmd").write_text(f"---\ntitle: Ours\n---\n```{{r}}{chunk}\n```\n")
    run_r('rmarkdown::render("chapter.Rmd", rmarkdown::html_document(mathjax = NULL))')
    page = (tmp_path / "chapter.html").read_text(encoding="utf-8")
    for part in ("Warning: model: biomass: a CV is far below", "max ABC (t)"):
        assert part in " ".join(page.replace("##", "").split())


def test_tables_that_r_rema_would_misread_come_with_one_warning(run_r):
    printed = run_r(
        """
        options(warn = 1)
        model <- reticulate::import("rema_bayes")$example("goa_thornyhead/22.2.c")
        output <- model$replace(extra_cv_form = "additive")$fit("mle")$tidy_rema()
        stopifnot(identical(class(output$total_predicted_biomass), "data.frame"))
        stopifnot(is.na(output$biomass_by_strata$obs[2]))
        message("In quadrature:")
        output <- model$fit("mle")$tidy_rema()
        """
    )
    assert [part.count("tidy_extra_cv()") for part in printed.split("In quadrature:")] == [0, 1]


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
