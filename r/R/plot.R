#' Figures of a fit
#'
#' Each is a ggplot of the table of the same name, so you can add your own facets and scales.
#'
#' @param tidy_rema The result of [tidy_rema()], or for `plot_extra_cv` of [tidy_extra_cv()].
#' @param save Whether to write each figure to a file too.
#' @param filetype The ending of those files.
#' @param path Their folder. The default is the working directory.
#' @param xlab,biomass_ylab,cpue_ylab Labels for the axes.
#' @return A list with a figure for each table but the parameters'. `plot_extra_cv` has
#'   `biomass_by_strata` and `cpue_by_strata`, with thin bars for the CV as it was fitted. A
#'   sentence stands in for a figure that the model does not have.
#' @export
#' @examples
#' trawl <- read.csv(system.file("extdata", "thornyhead_biomass.csv", package = "remabayes"))
#' input <- prepare_rema_input(
#'   biomass_dat = trawl,
#'   PE_options = list(pointer_PE_biomass = rep(1, 9)),
#'   extra_biomass_cv = list(assumption = "extra_cv")
#' )
#' \donttest{
#' output <- tidy_rema(fit_rema(input))
#' plot_rema(output)$biomass_by_strata + ggplot2::facet_wrap(~strata, scales = "free_y")
#' plot_extra_cv(tidy_extra_cv(output))$biomass_by_strata
#' }
plot_rema <- function(tidy_rema, save = FALSE, filetype = "png", path = NULL, xlab = NULL,
                      biomass_ylab = "Biomass", cpue_ylab = "CPUE") {
  labels <- list(x = xlab, biomass = biomass_ylab, cpue = cpue_ylab)
  saved_if(save, figures_of(tidy_rema, labels, is_comparison = FALSE), path, filetype)
}

#' @rdname plot_rema
#' @export
plot_extra_cv <- function(tidy_rema, save = FALSE, filetype = "png", path = NULL, xlab = NULL,
                          biomass_ylab = "Biomass", cpue_ylab = "CPUE") {
  labels <- list(biomass_by_strata = biomass_ylab, cpue_by_strata = cpue_ylab)
  is_widened <- vapply(tidy_rema[names(labels)], function(x) "tot_obs_lci" %in% names(x), TRUE)
  if (!any(is_widened)) refuse("tidy_rema: expected the result of tidy_extra_cv().")
  figures <- Map(function(name, ylab) {
    if (!is_widened[[name]]) return("This survey has no extra CV.")
    series_plot(tidy_rema[[name]], xlab, ylab, is_comparison = FALSE) +
      error_bars("tot_obs", linewidth = 0.25)
  }, names(labels), labels)
  saved_if(save, figures, path, filetype)
}

figures_of <- function(tables, labels, is_comparison) {
  surveys <- c(
    biomass_by_strata = "biomass", cpue_by_strata = "cpue", biomass_by_cpue_strata = "biomass",
    total_predicted_biomass = "biomass", total_predicted_cpue = "cpue"
  )
  if (!is.list(tables) || !all(names(surveys) %in% names(tables))) {
    refuse("tidy_rema: expected the result of tidy_rema().")
  }
  figures <- Map(function(table, survey) {
    if (!is.data.frame(table)) return(table)
    series_plot(table, labels$x, labels[[survey]], is_comparison)
  }, tables[names(surveys)], surveys)
  shares <- shares_plot(tables$proportion_biomass_by_strata, labels$x, is_comparison)
  c(figures, list(proportion_biomass_by_strata = shares))
}

with_commas <- function(values) format(values, big.mark = ",", scientific = FALSE, trim = TRUE)

error_bars <- function(prefix, ...) {
  ends <- aes(ymin = .data[[paste0(prefix, "_lci")]], ymax = .data[[paste0(prefix, "_uci")]])
  ggplot2::geom_errorbar(ends, colour = "grey15", width = 0, na.rm = TRUE, ...)
}

series_plot <- function(table, xlab, ylab, is_comparison) {
  interval <- aes(ymin = .data$pred_lci, ymax = .data$pred_uci)
  figure <- ggplot(table, aes(.data$year, .data$pred))
  figure <- figure + if (is_comparison) {
    list(
      aes(colour = .data$model_name, fill = .data$model_name),
      ggplot2::geom_ribbon(interval, colour = NA, alpha = 0.2, na.rm = TRUE),
      ggplot2::geom_line(),
      labs(colour = NULL, fill = NULL)
    )
  } else {
    list(
      ggplot2::geom_ribbon(interval, fill = "#0072B2", alpha = 0.2),
      ggplot2::geom_line(colour = "#0072B2")
    )
  }
  if ("obs" %in% names(table)) {
    dots <- ggplot2::geom_point(aes(y = .data$obs), colour = "grey15", size = 1, na.rm = TRUE,
                                show.legend = FALSE)
    figure <- figure + dots + error_bars("obs", show.legend = FALSE)
  }
  if ("strata" %in% names(table)) figure <- figure + ggplot2::facet_wrap(~strata)
  figure +
    ggplot2::scale_y_continuous(labels = with_commas, limits = c(0, NA)) +
    labs(x = xlab, y = ylab)
}

shares_plot <- function(table, xlab, is_comparison) {
  if (!is.data.frame(table)) return(table)
  table <- table[table$year > max(table$year) - 10, ]  # as in rema, since advice rests on these
  strata <- table[-(1:2)]
  long <- tibble::tibble(
    model_name = rep(table$model_name, each = ncol(strata)),
    year = rep(table$year, each = ncol(strata)),
    name = rep(names(strata), nrow(strata)),
    value = c(t(strata))
  )
  ggplot(long, aes(.data$year, .data$value, fill = .data$name)) +
    ggplot2::geom_col(width = 1, na.rm = TRUE) +
    ggplot2::scale_x_continuous(breaks = seq(max(table$year), min(table$year), by = -3)) +
    labs(x = xlab, y = "Share of biomass", fill = NULL) +
    if (is_comparison) ggplot2::facet_wrap(~model_name)
}
