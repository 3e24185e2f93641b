#' Set several fits side by side
#'
#' @param rema_models A list of results of [fit_rema()]. Fits that the package rema made, in this
#'   year or an earlier one, may be among them.
#' @param admb_re The result of [read_admb_re()], to show ADMB's own estimates too.
#' @inheritParams plot_rema
#' @return A list. `output` has the tables of [tidy_rema()] with every model's rows, and `plots`
#'   their figures. `aic` has each model's `objective_function`, `n_parameters`, `aic` and
#'   `delta_aic`. A sentence stands in for a table that some model lacks, and for `aic` unless the
#'   models are by maximum likelihood, with the same data, weights and priors.
#' @export
#' @examples
#' \donttest{
#' old <- read_admb_re(system.file("extdata", "rwout.rep", package = "remabayes"), "ADMB")
#' new <- fit_rema(prepare_rema_input("New", admb_re = old))
#' compare_rema_models(list(new), admb_re = old)$plots$total_predicted_biomass
#' }
compare_rema_models <- function(rema_models, admb_re = NULL, save = FALSE, filetype = "png",
                                path = NULL, xlab = NULL, biomass_ylab = "Biomass",
                                cpue_ylab = "CPUE") {
  if (!is.list(rema_models) || !length(rema_models) || !is.null(rema_models[["input"]])) {
    refuse("rema_models: expected a list of fits, as in list(first, second).")
  }
  fits <- unname(lapply(rema_models, own_fit))
  each <- c(lapply(fits, tidy_rema), if (!is.null(admb_re)) list(admb_re$admb_re_results))
  titles <- vapply(each, function(tables) tables$total_predicted_biomass$model_name[1], "")
  titles <- make.unique(titles, sep = " #")
  output <- sapply(names(each[[1]]), stacked, each = each, titles = titles, simplify = FALSE)
  labels <- list(x = xlab, biomass = biomass_ylab, cpue = cpue_ylab)
  list(
    output = output,
    plots = saved_if(save, figures_of(output, labels, is_comparison = TRUE), path, filetype),
    aic = if (is.null(admb_re)) aic_of(fits, titles) else "ADMB's report has no AIC to compare."
  )
}

# One table of every model, with the columns that all have.
stacked <- function(table_name, each, titles) {
  tables <- lapply(each, `[[`, table_name)
  if (!all(vapply(tables, is.data.frame, TRUE))) return("Not every model has this table.")
  columns <- Reduce(intersect, lapply(tables, names))
  if ("obs" %in% columns) {
    columns <- c("model_name", "strata", "variable", "year", "pred", "pred_lci", "pred_uci")
    columns <- c(columns, "obs", "obs_cv", "obs_lci", "obs_uci")
  } else if (table_name == "proportion_biomass_by_strata") {
    columns <- Reduce(union, lapply(tables, names))
  }
  do.call(rbind, Map(function(table, name) {
    table[setdiff(columns, names(table))] <- NA_real_
    table$model_name <- name
    table[columns]
  }, tables, titles))
}

aic_of <- function(fits, titles) {
  differences <- python("delta_aic", lapply(fits, as_python), as.list(titles))
  if (is.character(differences)) return(differences)
  objective <- vapply(fits, function(fit) fit$opt$objective, 0)
  count <- vapply(fits, function(fit) length(fit$opt$par), 0L)
  table <- data.frame(
    model_name = titles,
    objective_function = objective,
    n_parameters = count,
    aic = round(2 * (objective + count), 1),
    delta_aic = round(unlist(differences), 1)
  )
  table <- table[order(table$delta_aic), ]
  rownames(table) <- NULL
  table
}
