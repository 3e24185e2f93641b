#' The tables of a fit
#'
#' From a posterior, they hold medians and credible intervals.
#'
#' @param rema_model The result of [fit_rema()], or a fit that the package rema made.
#' @param save Whether to write each table as CSV too.
#' @param path The folder for those files. The default is the working directory.
#' @param alpha_ci One minus the width of the intervals, so 0.05 for 95%.
#' @return A list of `parameter_estimates`, `biomass_by_strata`, `cpue_by_strata`,
#'   `biomass_by_cpue_strata`, `total_predicted_biomass`, `total_predicted_cpue` and
#'   `proportion_biomass_by_strata`. A sentence stands in for a table that the model does not have.
#'   Estimates are in `pred`, between `pred_lci` and `pred_uci`, and the survey's are in `obs`.
#' @export
#' @examples
#' \donttest{
#' old <- read_admb_re(system.file("extdata", "rwout.rep", package = "remabayes"))
#' tidy_rema(fit_rema(prepare_rema_input(admb_re = old)))$total_predicted_biomass
#' }
tidy_rema <- function(rema_model, save = FALSE, path = NULL, alpha_ci = 0.05) {
  fit <- own_fit(rema_model)
  parts <- python("tables", as_python(fit), level_of(alpha_ci))
  output <- parts$tables
  output$parameter_estimates <- as.data.frame(output$parameter_estimates)
  output$biomass_by_strata <- as_given(output$biomass_by_strata, fit$input$biomass_dat, "biomass")
  for (name in c("cpue_by_strata", "biomass_by_cpue_strata")) {
    output[[name]] <- as_given(output[[name]], fit$input$cpue_dat, "cpue")
  }
  strata <- as.character(unique(output$biomass_by_strata$strata))
  shares <- output$proportion_biomass_by_strata
  in_order <- match(trimws(strata), names(shares)[-(1:2)])
  output$proportion_biomass_by_strata <- shares[c(1, 2, 2 + in_order)]
  attr(output, "extra_cv") <- list(form = parts$form, by_table = lapply(parts$extra_cvs, unlist))
  saved_if(save, output, path)
}

level_of <- function(alpha_ci) {
  if (numbers(alpha_ci, "alpha_ci", 1) <= 0 || alpha_ci >= 1) {
    refuse("alpha_ci: must lie between 0 and 1, as 0.05 does for 95% intervals.")
  }
  1 - alpha_ci
}

# With the strata in the order and type of the input, and with the input's other columns.
as_given <- function(table, given, survey) {
  if (!is.data.frame(table) || is.null(given)) return(table)
  strata <- unique(given$strata)
  position <- match(table$strata, trimws(strata))
  if (!anyNA(position)) {  # unless a setting of the Python model has renamed them
    table$strata <- as.vector(strata)[position]
    table <- table[order(position, table$year), ]
  }
  if (!"obs_cv" %in% names(table)) return(table)
  others <- rows_for(table, given, setdiff(names(given), c(names(table), survey, "cv")))
  is_before <- seq_along(table) <= match("obs_cv", names(table))
  tibble::as_tibble(cbind(table[is_before], others, table[!is_before]))
}

#' Add the extra CV to a fit's tables
#'
#' @param tidy_rema The result of [tidy_rema()], for a model with an extra CV.
#' @inheritParams tidy_rema
#' @return The same list. The table of each survey that has an extra CV gains `extra_cv`, and from
#'   the CV as it was fitted `tot_sd_log_obs`, `tot_obs_lci` and `tot_obs_uci`.
#' @export
#' @examples
#' trawl <- read.csv(system.file("extdata", "thornyhead_biomass.csv", package = "remabayes"))
#' input <- prepare_rema_input(
#'   biomass_dat = trawl,
#'   PE_options = list(pointer_PE_biomass = rep(1, 9)),
#'   extra_biomass_cv = list(assumption = "extra_cv")
#' )
#' \donttest{
#' tidy_extra_cv(tidy_rema(fit_rema(input)))$biomass_by_strata[c("obs", "obs_uci", "tot_obs_uci")]
#' }
tidy_extra_cv <- function(tidy_rema, save = FALSE, path = NULL, alpha_ci = 0.05) {
  extra <- attr(tidy_rema, "extra_cv")
  if (is.null(extra)) refuse("tidy_rema: expected the whole result of this package's tidy_rema().")
  if (!length(extra$by_table)) {
    refuse("tidy_rema: this model has no extra CV. Set extra_biomass_cv or extra_cpue_cv.")
  }
  for (name in names(extra$by_table)) {
    table <- tidy_rema[[name]]
    values <- extra$by_table[[name]]
    is_shared <- length(unique(values)) == 1
    table$extra_cv <- unname(values[if (is_shared) 1 else trimws(table$strata)])
    if (anyNA(table$extra_cv)) {
      refuse("tidy_rema: the strata of ", name, " were renamed. Do that after tidy_extra_cv().")
    }
    rows <- lapply(table[c("obs", "obs_cv", "extra_cv")], as.numeric)
    widened <- python("widened", rows, extra$form, level_of(alpha_ci))
    table[names(widened)] <- widened
    tidy_rema[[name]] <- table
  }
  saved_if(save, tidy_rema, path)
}
