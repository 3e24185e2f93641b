#' Read any ADMB report
#'
#' @param fn The file's name.
#' @return A list with each block by its name: a vector, or a matrix if it has several rows and
#'   columns.
#' @export
#' @examples
#' \donttest{
#' read_rep(system.file("extdata", "rwout.rep", package = "remabayes"))$srv_est
#' }
read_rep <- function(fn) {
  lapply(python("admb_blocks", path.expand(fn)), function(rows) {
    rows <- lapply(rows, unlist)
    is_matrix <- length(rows) > 1 && all(lengths(rows) == max(lengths(rows), 2))
    if (is_matrix) do.call(rbind, rows) else unlist(rows)
  })
}

#' Read the data and estimates of the ADMB random effects model
#'
#' @param filename The report, usually `rwout.rep`.
#' @param model_name What tables and figures call ADMB's estimates.
#' @param biomass_strata_names,cpue_strata_names Names for each survey's columns, from left to
#'   right.
#' @return A list for [prepare_rema_input()] and [compare_rema_models()]: `biomass_dat`, `cpue_dat`,
#'   `model_yrs`, `init_log_biomass_pred`, and ADMB's own estimates as `admb_re_results`.
#' @export
#' @examples
#' \donttest{
#' file <- system.file("extdata", "rwout.rep", package = "remabayes")
#' read_admb_re(file, "Last time", "Gulf")$biomass_dat
#' }
read_admb_re <- function(filename, model_name = "Unnamed ADMB RE model",
                         biomass_strata_names = NULL, cpue_strata_names = NULL) {
  surveys <- python("admb_surveys", path.expand(filename))
  blocks <- read_rep(filename)
  given <- list(biomass = biomass_strata_names, cpue = cpue_strata_names)
  tables <- list(biomass_dat = NULL, cpue_dat = NULL)
  for (survey in names(surveys)) {
    rows <- with_strata(surveys[[survey]], survey, given[[survey]])
    table <- rows[order(rows$strata, rows$year), c("strata", "year", "obs", "obs_cv")]
    tables[[paste0(survey, "_dat")]] <- stats::setNames(table, c("strata", "year", survey, "cv"))
    surveys[[survey]] <- rows
  }
  c(tables, list(
    model_yrs = blocks[["yrs"]],
    init_log_biomass_pred = as.matrix(blocks[["biomsd"]]),
    admb_re_results = admb_results(blocks, surveys$biomass, model_name)
  ))
}

with_strata <- function(rows, survey, names) {
  count <- max(rows$column)
  names <- names %||% paste0(survey, "_strata_", seq_len(count))
  if (length(names) != count || anyDuplicated(names)) {
    refuse(survey, "_strata_names: expected ", count, " different names, one for each column.")
  }
  rows$strata <- names[rows$column]
  rows
}

# As the report has them, in the form of tidy_rema's tables.
admb_results <- function(blocks, observed, model_name) {
  years <- blocks[["yrs"]]
  strata <- unique(observed$strata)
  estimates <- function(variable, names) {
    block <- function(at) c(blocks[[names[at]]] %||% NA_real_)
    tibble::tibble(
      model_name = model_name, variable = variable, year = rep_len(years, length(block(1))),
      pred = block(1), pred_sd = NA, pred_lci = block(2), pred_uci = block(3)
    )
  }
  blocks$biomA <- blocks[["biomA"]] %||% exp(blocks[["biomsd"]])
  biomass <- matrix(blocks$biomA, length(years), dimnames = list(NULL, strata))
  blocks$biom_TOT <- blocks[["biom_TOT"]] %||% rowSums(biomass)
  of_strata <- c("biomA", "LCI", "UCI")
  of_total <- if (length(strata) == 1) of_strata else c("biom_TOT", "biom_TOT_LCI", "biom_TOT_UCI")
  table <- estimates("biomass_pred", of_strata)
  table <- tibble::add_column(table, strata = rep(strata, each = length(years)), .after = 1)
  columns <- c("obs", "obs_cv", "log_obs", "sd_log_obs", "obs_lci", "obs_uci")
  table[columns] <- rows_for(table, observed, columns)
  absent <- "ADMB's report does not have this table."
  list(
    parameter_estimates = absent,
    biomass_by_strata = table[order(table$strata, table$year), ],
    cpue_by_strata = absent,
    biomass_by_cpue_strata = absent,
    total_predicted_biomass = estimates("tot_biomass_pred", of_total),
    total_predicted_cpue = if (is.null(blocks[["biom_TOT_LL"]])) {
      absent
    } else {
      estimates("tot_cpue_pred", c("biom_TOT_LL", "biom_TOT_LCI_LL", "biom_TOT_UCI_LL"))
    },
    proportion_biomass_by_strata = tibble::as_tibble(cbind(
      data.frame(model_name = model_name, year = years),
      (biomass / rowSums(biomass))[, sort(strata), drop = FALSE]
    ))
  )
}
