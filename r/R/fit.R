#' Fit a model
#'
#' By default this gives the maximum likelihood estimates of the package rema, with an extra CV
#' that is added to a survey's own. Any doubt about the data or the fit is a warning.
#'
#' @param input The result of [prepare_rema_input()].
#' @param n.newton,do.sdrep,do.check,MakeADFun.silent,save.sdrep These change nothing, since every
#'   fit is polished, checked, and given standard errors.
#' @param model,do.fit These must keep their defaults. There is no TMB object to reuse or return.
#' @param method `"mle"` for maximum likelihood, `"nuts"` for the Bayesian posterior, or `"map"` for
#'   its mode. The last two use default priors.
#' @param seed,draws For `"nuts"`: the random seed, and the number of draws in each of four chains.
#' @param ... Other settings of the Python package's model, such as
#'   `harvest = list(natural_mortality = 0.03)`, `areas`, or `extra_cv_form = "quadrature"`. Those
#'   of the surveys go in `biomass = list(...)` and `index = list(cpue = list(...))`.
#'   The sampler's `warmup`, `chains` and `target_accept` may also be given here.
#' @return A list that `saveRDS()` keeps whole. It has `model_name`, `years`, `input`, `method`,
#'   `diagnostics` and `rep$biomass_pred`. By `"mle"` or `"map"`, `opt` has `par`, `objective` and
#'   `convergence`, and `sdrep` has `par.fixed`, `cov.fixed` and `pdHess`.
#' @seealso [tidy_rema()] for its tables, and [as_python()] for the review and catch advice.
#' @export
#' @examples
#' trawl <- read.csv(system.file("extdata", "thornyhead_biomass.csv", package = "remabayes"))
#' shared <- list(pointer_PE_biomass = rep(1, 9))
#' input <- prepare_rema_input("Thornyhead", biomass_dat = trawl, PE_options = shared)
#' \donttest{
#' fit_rema(input, harvest = list(natural_mortality = 0.03))
#' }
fit_rema <- function(input, n.newton = 0, do.sdrep = TRUE, model = NULL, do.check = FALSE,
                     MakeADFun.silent = TRUE, do.fit = TRUE, save.sdrep = TRUE, method = "mle",
                     seed = 0, draws = NULL, ...) {
  if (!is.null(model)) refuse("model: there is no TMB object to reuse. Leave it out.")
  if (!is_on(do.fit, "do.fit")) {
    refuse("do.fit: there is no TMB object to return. For MCMC, use method = \"nuts\".")
  }
  fitted <- fit_quietly(input, method, seed, draws, list(...))
  for (message in fitted$cautions) caution(message)
  fitted
}

fit_quietly <- function(input, method = "mle", seed = 0, draws = NULL, changes = list()) {
  of_sampler <- intersect(names(changes), c("warmup", "chains", "target_accept"))
  sampler <- c(list(draws = draws), changes[of_sampler])
  changes[of_sampler] <- NULL
  model <- try_python("model", settings_of(input), changes)$value
  file <- tempfile(fileext = ".nc")
  on.exit(unlink(file))
  parts <- try_python("fit", model, method, seed, sampler, file)$value
  log_biomass <- as.matrix(parts$log_biomass)
  if (setequal(colnames(log_biomass), strata_of(input, "biomass"))) {
    log_biomass <- log_biomass[, strata_of(input, "biomass"), drop = FALSE]
  }
  fitted <- list(
    model_name = changes$name %||% input$model_name,
    years = unlist(parts$years),
    input = input,
    method = method,
    diagnostics = parts$diagnostics,
    cautions = as.character(unlist(parts$cautions)),
    rep = list(biomass_pred = exp(log_biomass), log_biomass_pred = log_biomass),
    # The whole fit as a file's bytes, since a pointer into Python would not survive saveRDS.
    saved = readBin(file, "raw", file.size(file))
  )
  session$last <- list(saved = fitted$saved, fit = parts$fit)
  structure(c(fitted, if (method != "nuts") laplace_parts(parts, input)), class = "remabayes_fit")
}

laplace_parts <- function(parts, input) {
  par <- stats::setNames(parts$parameters$value, parts$parameters$name)
  as_matrix <- function(values) {
    matrix(as.numeric(unlist(values)), length(par), dimnames = list(names(par), names(par)))
  }
  passed <- stats::setNames(parts$diagnostics$passed, parts$diagnostics$check)
  # A squared penalty is a lognormal prior without that density's constant.
  constant <- if (input$data$PE_penalty_type == 2) sum(names(par) == "log_PE") * log(pi) / 2 else 0
  list(
    opt = list(
      par = par,
      objective = parts$objective - constant,
      convergence = as.integer(!passed[["gradient"]])
    ),
    final_gradient = parts$parameters$gradient,
    sdrep = list(
      par.fixed = par,
      cov.fixed = as_matrix(parts$covariance),
      pdHess = passed[["hessian"]]
    ),
    hessian = as_matrix(parts$hessian),
    not_estimable = which(as.logical(parts$parameters$is_bad))
  )
}

#' @export
print.remabayes_fit <- function(x, ...) {
  print(as_python(x))
  invisible(x)
}

# TMB's own parts would otherwise be NULL, and a script would go on without them.
#' @export
`$.remabayes_fit` <- function(x, name) {
  if (name %in% c("fn", "gr", "he", "env", "report", "simulate", "retape", "parList", "par")) {
    refuse(name, ": this fit has no TMB object. See ?fit_rema for its parts, and ?as_python.")
  }
  x[[name]]
}

#' The Python fit, for the review, catch advice and the Word chapter
#'
#' @param fit The result of [fit_rema()], or a fit that the package rema made. That is fitted again
#'   here, and is refused unless it gives the biomass that it held.
#' @param harvest A list of harvest settings, such as `list(natural_mortality = 0.03)`. They are
#'   added to any that the fit has, and need no new fit.
#' @return A `Fit` of the Python package. Where its manual has `fit.review()`, type `fit$review()`.
#'   It does not survive `saveRDS()`: keep `fit` itself for that.
#' @export
#' @examples
#' trawl <- read.csv(system.file("extdata", "thornyhead_biomass.csv", package = "remabayes"))
#' input_for <- function(area) {
#'   rows <- trawl[startsWith(trawl$strata, area), ]
#'   prepare_rema_input(area, biomass_dat = rows, PE_options = list(pointer_PE_biomass = rep(1, 3)))
#' }
#' \donttest{
#' west <- as_python(fit_rema(input_for("WGOA")), list(natural_mortality = 0.03))
#' west$review()[c("check", "passed")]
#' west$report(tempfile(fileext = ".docx"))
#'
#' east <- as_python(fit_rema(input_for("EGOA")), list(natural_mortality = 0.05))
#' rema_bayes()$Complex(list(west = west, east = east))$specifications()
#' }
as_python <- function(fit, harvest = NULL) {
  saved <- own_fit(fit)$saved
  if (is.null(harvest) && identical(saved, session$last$saved)) return(session$last$fit)
  file <- tempfile(fileext = ".nc")
  on.exit(unlink(file))
  writeBin(saved, file)
  loaded <- python("load", file, harvest)
  if (is.null(harvest)) session$last <- list(saved = saved, fit = loaded)
  loaded
}

own_fit <- function(fit) {
  if (inherits(fit, "remabayes_fit")) return(fit)
  if (!is.list(fit) || is.null(fit$input) || is.null(fit$rep$biomass_pred)) {
    refuse("Expected a result of fit_rema(), not ", class(fit)[1], ".")
  }
  refit_of_rema(fit)
}

# Which form of extra CV a fit had depends on rema's version, so each is tried. If rema's search
# had stopped elsewhere than ours, its own parameters are kept, since its advice came from those.
refit_of_rema <- function(old) {
  as_estimated <- old$input
  held <- intersect(names(as_estimated$par), names(old$parList))
  as_estimated$par[held] <- old$parList[held]
  as_estimated$map[held] <- lapply(old$parList[held], function(values) factor(NA * values))
  for (input in list(old$input, as_estimated)) {
    for (form in c("additive", "quadrature")) {
      refit <- fit_quietly(input, changes = list(extra_cv_form = form))
      if (max(abs(refit$rep$biomass_pred / old$rep$biomass_pred - 1)) > 1e-3) next
      if (identical(input, as_estimated)) {
        caution(
          old$model_name, ": its estimates are not the optimum that is found here, so they are ",
          "taken as fixed. Its biomass is as it was, but its intervals are too narrow."
        )
      }
      return(refit)
    }
  }
  refuse(old$model_name, ": its biomass could not be reproduced. Use its published figures.")
}
