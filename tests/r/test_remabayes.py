"""The R package, against the answers of R rema and of Sullivan et al. (2022)."""

import numpy as np
import pandas as pd
import pytest
from r_programs import ROOT, blocks_of_the_page, write_surveys
from stocks import TIDY_TOLERANCES

pytestmark = pytest.mark.slow
PUBLISHED = ROOT / "tests" / "published"
THORNYHEAD = """
    library(remabayes)
    options(warn = 1)
    in_repository <- function(...) file.path(Sys.getenv("REPOSITORY"), ...)
    trawl <- read.csv(in_repository("models", "goa_thornyhead", "biomass.csv"))
    longline <- read.csv(in_repository("models", "goa_thornyhead", "rpw.csv"))
    areas <- rep(1:3, each = 3)
    extra <- list(assumption = "extra_cv")
    input_for <- function(name, ..., biomass_dat = trawl, pointer = areas) {
      prepare_rema_input(
        name, multi_survey = 1, biomass_dat = biomass_dat, cpue_dat = longline,
        sum_cpue_index = TRUE, end_year = 2022, PE_options = list(pointer_PE_biomass = pointer),
        q_options = list(pointer_q_cpue = c(1, 1, 1), pointer_biomass_cpue_strata = areas), ...
      )
    }
    both <- input_for("thornyhead", extra_biomass_cv = extra, extra_cpue_cv = extra)
    keep <- function(table, name) write.csv(table, paste0(name, ".csv"), row.names = FALSE)
    says <- function(call, text) {
      said <- tryCatch({call; "nothing"}, error = conditionMessage)
      if (!grepl(text, said, fixed = TRUE)) stop("Expected ", text, ", but got ", said)
    }
"""


def test_a_fit_gives_r_rema_s_tables_in_a_later_process(run_r, tmp_path):
    run_r(THORNYHEAD + 'saveRDS(fit_rema(both), "fit.rds")')
    run_r(
        THORNYHEAD
        + """
        fit <- readRDS("fit.rds")
        output <- tidy_rema(fit, save = TRUE)
        keep(tidy_extra_cv(output)$biomass_by_strata, "widened")
        keep(get_osa_residuals(fit)$residuals$biomass, "residuals")
        stopifnot(check_convergence(fit, TRUE)$convergence == 0)
        stopifnot(!length(check_estimability(fit)$WhichBad))
        figures <- c(plot_rema(output), plot_extra_cv(tidy_extra_cv(output)))
        for (figure in c(figures, get_osa_residuals(fit)$plots)) ggplot2::ggplot_build(figure)
        stopifnot(identical(figures$biomass_by_strata$data, output$biomass_by_strata))
        """
    )
    for file in (PUBLISHED / "tidy_rema").iterdir():
        found, expected = pd.read_csv(tmp_path / file.name), pd.read_csv(file)
        assert list(found.columns) == list(expected.columns)
        for column in expected:
            tolerance = TIDY_TOLERANCES.get(column, 0.001)
            pd.testing.assert_series_equal(found[column], expected[column], False, rtol=tolerance)
    widened = pd.read_csv(tmp_path / "widened.csv").dropna()
    parameters = pd.read_csv(PUBLISHED / "tidy_rema" / "parameter_estimates.csv")
    extra = parameters.set_index("parameter")["estimate"]["extra_biomass_cv"]
    expected = np.sqrt(np.log1p((widened["obs_cv"] + extra) ** 2))
    np.testing.assert_allclose(widened["tot_sd_log_obs"], expected, rtol=0.005)
    assert 0.8 < pd.read_csv(tmp_path / "residuals.csv")["residual"].std() < 1.2


def test_models_compare_as_published_and_pointers_mean_what_they_do_in_r(run_r, tmp_path):
    run_r(
        THORNYHEAD
        + """
        inputs <- list(
          input_for("22.1.b"),
          input_for("22.2.a", extra_biomass_cv = extra),
          input_for("22.2.b", extra_cpue_cv = extra),
          input_for("22.2.c", extra_biomass_cv = extra, extra_cpue_cv = extra)
        )
        fits <- lapply(inputs, fit_rema, extra_cv_form = "quadrature")
        keep(compare_rema_models(fits)$aic, "aic")
        keep(tidy_extra_cv(tidy_rema(fits[[2]]))$biomass_by_strata, "widened")
        shuffled <- transform(trawl[rev(seq_len(nrow(trawl))), ], note = paste("row", year))
        output <- tidy_rema(fit_rema(input_for("", biomass_dat = shuffled, pointer = 4 - areas)))
        keep(output$parameter_estimates, "reversed")
        rows <- output$biomass_by_strata[!is.na(output$biomass_by_strata$obs), ]
        stopifnot(identical(rows$note, paste("row", rows$year)))
        """
    )
    found, expected = pd.read_csv(tmp_path / "aic.csv"), pd.read_csv(PUBLISHED / "aic.csv")
    assert list(found["model_name"]) == list(expected["model"])
    np.testing.assert_allclose(found["delta_aic"], expected["delta_aic"], atol=0.1001)
    estimates = pd.read_csv(PUBLISHED / "parameters.csv").set_index("model")["estimate"]
    found = pd.read_csv(tmp_path / "reversed.csv")["estimate"]
    np.testing.assert_allclose(found, estimates["22.1.b"].iloc[[2, 1, 0, 3]], atol=6e-4)
    widened = pd.read_csv(tmp_path / "widened.csv").dropna()
    expected = np.sqrt(np.log1p(widened["obs_cv"] ** 2 + estimates["22.2.a"].iloc[-1] ** 2))
    np.testing.assert_allclose(widened["tot_sd_log_obs"], expected, atol=6e-4)


@pytest.mark.parametrize("file", ["rema_1.2.0.rds", "rema_2023.rds"])
def test_a_fit_that_r_rema_saved_is_compared_and_is_last_time(run_r, file):
    run_r(
        THORNYHEAD
        + f'old <- readRDS(in_repository("tests", "r", "{file}"))'
        + """
        options(warn = 2)
        new <- fit_rema(both)
        totals <- compare_rema_models(list(old, new))$output$total_predicted_biomass
        theirs <- rowSums(old$rep$biomass_pred)
        ours <- totals$pred[totals$model_name == "Last time"]
        stopifnot(all.equal(ours, theirs, tolerance = 1e-3))
        rule <- list(natural_mortality = 0.03)
        table <- as_python(new, rule)$specifications(previous = as_python(old, rule))
        ofl <- table[table$quantity == "OFL (t)", 2]
        stopifnot(all.equal(ofl, 0.03 * theirs[length(theirs)], tolerance = 1e-3))
        old$rep$biomass_pred <- 1.01 * old$rep$biomass_pred
        says(as_python(old), "could not be reproduced")
        """
    )


def test_what_cannot_be_honoured_is_named_and_a_doubt_is_one_warning(run_r):
    printed = run_r(
        THORNYHEAD
        + """
        says(fit_rema(both, do.fit = FALSE), "do.fit")
        says(fit_rema(both, model = list()), "model:")
        says(fit_rema(both, harvst = list()), "harvst")
        says(input_for("", pointer = 1:3), "pointer_PE_biomass")
        says(input_for("", zeros = list(asumption = "NA")), "asumption")
        says(prepare_rema_input(biomass_dat = trawl, PE_options = list(fix_pars = 1)), "fix_pars")
        says(prepare_rema_input(biomass_dat = trawl[c(1, 1), ]), "row 2 repeats")
        trawl$cv[4] <- 0.001
        fit <- fit_rema(input_for("doubted"))
        says(fit$simulate(), "no TMB object")
        invisible(list(tidy_rema(fit), get_osa_residuals(fit), compare_rema_models(list(fit))))

        file <- system.file("extdata", "rwout.rep", package = "remabayes")
        old <- read_admb_re(file)
        stopifnot(all.equal(old$biomass_dat$biomass, c(read_rep(file)$srv_est)))
        compared <- compare_rema_models(list(fit_rema(prepare_rema_input(admb_re = old))), old)
        stopifnot(length(unique(compared$output$total_predicted_biomass$model_name)) == 2)
        """
    )
    assert printed.count("a CV is far below") == 1


def test_the_manual_s_r_code_runs(run_r, tmp_path):
    write_surveys(tmp_path)
    script, chapter, own_models = blocks_of_the_page()
    last_time = """
        earlier <- subset(read.csv("trawl.csv"), year < 2019)
        saveRDS(fit_rema(prepare_rema_input(biomass_dat = earlier)), "last_time.rds")
    """
    checks = """
        totals <- sapply(list(mle, readRDS("this_year.rds")), function(fit) {
          tail(tidy_rema(fit)$total_predicted_biomass$pred, 1)
        })
        stopifnot(totals[1] != totals[2], abs(totals[1] / totals[2] - 1) < 0.03)
        invisible(ggplot2::ggplot_build(plot_rema(output)$biomass_by_strata))
    """
    printed = run_r("\n".join([script, last_time, chapter, own_models, checks]))
    assert "convergence" in printed
    assert "OFL (t)" in printed
    assert {"chapter.docx", "surveys.png"} <= {file.name for file in tmp_path.iterdir()}


def test_the_sampler_s_settings_in_a_remedy_can_be_given_in_r(run_r):
    run_r(
        THORNYHEAD
        + """
        shared <- list(pointer_PE_biomass = rep(1, 9))
        input <- prepare_rema_input("thornyhead", biomass_dat = trawl, PE_options = shared)
        fit <- suppressWarnings(fit_rema(
          input, method = "nuts", draws = 20, warmup = 120, chains = 2, target_accept = 0.99
        ))
        remedy <- "Fit again with draws=1000, warmup=120, chains=2, target_accept=0.99"
        stopifnot(any(grepl(remedy, fit$cautions, fixed = TRUE)))
        """
    )
