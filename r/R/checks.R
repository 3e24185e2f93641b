#' Whether a fit converged
#'
#' @param mod The result of [fit_rema()].
#' @param ret Whether to return a list, in place of printing.
#' @param f A file to print to. The default is the console.
#' @return With `ret`, a list. `convergence` is 0 if the search reached an optimum, or for
#'   `"nuts"` if every diagnostic passed. `maxgr` is the steepest slope there, and `maxgr_par` its
#'   parameter. `na_sdrep` is true if some parameter has no standard error.
#' @export
#' @examples
#' \donttest{
#' old <- read_admb_re(system.file("extdata", "rwout.rep", package = "remabayes"))
#' check_convergence(fit_rema(prepare_rema_input(admb_re = old)))
#' }
check_convergence <- function(mod, ret = FALSE, f = "") {
  mod <- own_fit(mod)
  checks <- mod$diagnostics
  if (!is_on(ret, "ret")) {
    verdicts <- ifelse(checks$passed, "passed", paste("FAILED.", checks$advice))
    lines <- sprintf("%s (%.3g): %s\n", checks$check, checks$value, verdicts)
    return(cat(lines, sep = "", file = f))
  }
  slopes <- abs(mod$final_gradient %||% NA_real_)
  list(
    convergence = mod$opt$convergence %||% as.integer(!all(checks$passed)),
    maxgr = max(slopes, 0),
    maxgr_par = c(names(mod$opt$par)[which.max(slopes)], NA)[1],
    is_sdrep = TRUE,
    na_sdrep = length(mod$not_estimable) > 0
  )
}

#' Whether the data determine every parameter
#'
#' @param obj The result of [fit_rema()], by `"mle"` or `"map"`.
#' @param h This must be left out. The fit has its own Hessian.
#' @return A list of the Hessian `Hess`, its `Eigen` values and vectors, and `WhichBad`: the
#'   positions of any parameters that are undetermined or at a limit. If there are some,
#'   `BadParams` is a table of all the parameters, with a verdict on each.
#' @export
#' @examples
#' \donttest{
#' old <- read_admb_re(system.file("extdata", "rwout.rep", package = "remabayes"))
#' check_estimability(fit_rema(prepare_rema_input(admb_re = old)))$WhichBad
#' }
check_estimability <- function(obj, h) {
  if (!missing(h)) refuse("h: the fit has its own Hessian. Leave it out.")
  obj <- own_fit(obj)
  if (!length(obj$hessian)) {
    refuse("obj: has no Hessian, as it is by NUTS or all is fixed. Use check_convergence().")
  }
  hessian <- unname(obj$hessian)
  result <- list(Hess = hessian, Eigen = eigen(hessian), WhichBad = obj$not_estimable)
  if (!length(obj$not_estimable)) {
    message("The data determine every parameter.")
    return(invisible(result))
  }
  verdicts <- ifelse(seq_along(obj$opt$par) %in% obj$not_estimable, "Bad", "OK")
  result$BadParams <- data.frame(
    Param = names(obj$opt$par), MLE = unname(obj$opt$par), Param_check = verdicts
  )
  print(result$BadParams)
  invisible(result)
}

#' One-step-ahead residuals
#'
#' Each estimate is set against its prediction from those before it. If the model is right, these
#' residuals are standard normal. They are found for every likelihood, the Tweedie too.
#'
#' @param rema_model The result of [fit_rema()].
#' @param options A list of `method` and `parallel`, which change nothing: rema's methods are ways
#'   to approximate the same residuals.
#' @return A list. `residuals` has the tables `biomass` and `cpue`. `plots` has `qq`, and for each
#'   survey its residuals by year, against the fitted values, and as a quantile plot by stratum.
#' @export
#' @examples
#' \donttest{
#' old <- read_admb_re(system.file("extdata", "rwout.rep", package = "remabayes"))
#' get_osa_residuals(fit_rema(prepare_rema_input(admb_re = old)))$plots$biomass_resids
#' }
get_osa_residuals <- function(rema_model,
                              options = list(method = "fullGaussian", parallel = TRUE)) {
  options <- checked_entries(options, "options", c("method", "parallel"))
  methods <- c("fullGaussian", "cdf", "oneStepGeneric", "oneStepGaussianOffMode", "oneStepGaussian")
  one_of(options$method %||% methods[1], "options$method", methods)
  rema_model <- own_fit(rema_model)
  every <- python("residuals", as_python(rema_model))
  names(every)[names(every) == "stratum"] <- "strata"
  output <- tidy_rema(rema_model)
  shown <- c("model_name", "variable", "strata", "year", "log_pred", "log_obs", "residual")
  residuals <- list(biomass = NULL, cpue = NULL)
  plots <- list(qq = quantile_plot(every) + labs(colour = "Stratum"))
  for (survey in names(residuals)) {
    table <- output[[paste0(survey, "_by_strata")]]
    figures <- list(resids = NULL, fitted = NULL, qq = NULL)
    if (is.data.frame(table)) {
      table$residual <- rows_for(table, every[every$survey == survey, ], "residual")$residual
      residuals[[survey]] <- table[shown]
      figures <- residual_plots(table)
    }
    plots[paste0(survey, "_", names(figures))] <- figures
  }
  list(residuals = residuals, plots = plots)
}

quantile_plot <- function(table) {
  ggplot(table, aes(sample = .data$residual, colour = .data$strata)) +
    ggplot2::geom_abline(slope = 1, intercept = 0) +
    ggplot2::stat_qq(na.rm = TRUE) +
    labs(x = "Standard normal quantile", y = "Residual")
}

residual_plots <- function(table) {
  against <- function(column, label, scales) {
    ggplot(table, aes(.data[[column]], .data$residual)) +
      ggplot2::geom_hline(yintercept = 0, colour = "grey50") +
      ggplot2::geom_segment(aes(xend = .data[[column]], yend = 0), na.rm = TRUE) +
      ggplot2::geom_point(na.rm = TRUE) +
      ggplot2::facet_wrap(~strata, scales = scales) +
      labs(x = label, y = "Residual")
  }
  list(
    resids = against("year", "Year", "fixed"),
    fitted = against("log_pred", "Log of the fitted value", "free_x"),
    qq = quantile_plot(table) + ggplot2::facet_wrap(~strata) + ggplot2::guides(colour = "none")
  )
}
