# From an input, this package's or one that rema made, to the keywords of the Python Model.

settings_of <- function(input) {
  if (!is.list(input) || !is.matrix(input$data$biomass_obs)) {
    refuse("input: expected the result of prepare_rema_input().")
  }
  data <- input$data
  strata <- strata_of(input, "biomass")
  settings <- list(
    name = input$model_name,
    start_year = min(data$model_yrs),
    end_year = max(data$model_yrs),
    extra_cv_form = "additive",
    areas = as.list(strata),
    process_error = process_error_settings(input, strata),
    biomass = survey_settings(input, "biomass", 1)
  )
  if (data$multi_survey == 1) settings$index <- list(cpue = index_settings(input, strata))
  settings
}

strata_of <- function(input, survey) trimws(colnames(input$data[[paste0(survey, "_obs")]]))

process_error_settings <- function(input, strata) {
  data <- input$data
  priors <- switch(penalties_of_walk[data$PE_penalty_type + 1],
    squared_penalty = cbind(-data$squared_penalty_PE, sqrt(0.5)),
    normal_prior = cbind(data$pmu_log_PE, data$psig_log_PE)
  )
  settings <- parameter_settings(input, "log_PE", data$pointer_PE_biomass, strata, priors)
  c(settings, if (data$PE_penalty_type == 1) list(weight = data$wt_PE))
}

index_settings <- function(input, strata) {
  data <- input$data
  of_index <- strata_of(input, "cpue")
  covers <- lapply(seq_along(of_index) - 1, function(at) {
    as.list(strata[data$pointer_biomass_cpue_strata %in% at])
  })
  priors <- if (data$q_penalty_type != 0) cbind(data$pmu_log_q, data$psig_log_q)
  c(survey_settings(input, "cpue", 2), list(
    covers = stats::setNames(covers, of_index),
    summable = data$sum_cpue_index == 1,
    q = parameter_settings(input, "log_q", data$pointer_q_cpue, of_index, priors)
  ))
}

# `position` is the survey's among the Tweedie's powers.
survey_settings <- function(input, survey, position) {
  strata <- strata_of(input, survey)
  years <- input$data$model_yrs
  value <- c(input$data[[paste0(survey, "_obs")]])
  cv <- c(input$data[[paste0(survey, "_cv")]])
  # Python is told of the zeros, so that it can warn where leaving them out misleads.
  is_zero <- value %in% 0 | c(input$zeros[[survey]] %||% FALSE)
  zero_cv <- unique(cv[is_zero])
  settings <- list(weight = input$data[[paste0("wt_", survey)]])
  if (input$data$obs_error_type == 1) {
    settings <- c(settings, list(likelihood = "tweedie"), tweedie_settings(input, position))
    settings$zero_cv <- if (any(is_zero)) zero_cv[1]
  } else if (all(value[is_zero] %in% c(0, NA))) {
    settings$zeros <- "missing"
  } else if (length(zero_cv) == 1) {
    constant <- list(zeros = "constant", zero_value = value[is_zero][1], zero_cv = zero_cv)
    settings <- c(settings, constant)
  } else {
    is_zero <- FALSE  # Python's constant has one CV, so these stand as estimates
  }
  value[is_zero] <- 0
  cells <- list(stratum = rep(strata, each = length(years)), year = rep(years, length(strata)))
  columns <- lapply(c(cells, list(value = value, cv = cv)), `[`, !is.na(value))
  settings$extra_cv <- extra_cv_settings(input, survey, strata)
  c(settings, list(data = columns))
}

tweedie_settings <- function(input, position) {
  if (!is.na(input$map$logit_tweedie_p[position])) return(NULL)
  power <- 1.05 + 0.95 * stats::plogis(input$par$logit_tweedie_p[position])
  list(tweedie_power = list(fixed = power))
}

# Before 2025, rema estimated an extra CV as a logit, up to a limit.
extra_cv_settings <- function(input, survey, strata) {
  name <- grep(paste0("^log(it)?_tau_", survey), names(input$par), value = TRUE)
  if (!length(name)) return(NULL)
  natural <- exp
  if (startsWith(name, "logit")) {
    natural <- function(logit) stats::plogis(logit) * input$data[[paste0("tau_", survey, "_upper")]]
  }
  if (all(is.na(input$map[[name]]) & natural(input$par[[name]]) < 1e-6)) return(NULL)
  pointer <- input$data[[paste0("pointer_extra_", survey, "_cv")]]
  parameter_settings(input, name, pointer, strata, natural = natural)
}

# `priors` has the mean and SD of the log of each parameter, as rows.
parameter_settings <- function(input, name, pointer, strata, priors = NULL, natural = exp) {
  map <- as.integer(input$map[[name]] %||% seq_along(input$par[[name]]))
  owner <- ifelse(is.na(map), seq_along(map), match(map, map))  # a map may share parameters too
  groups <- split(strata, owner[pointer + 1])
  at <- as.integer(names(groups))
  labels <- ifelse(lengths(groups) == 1, vapply(groups, `[`, "", 1), paste("group", at))
  if (length(groups) == 1) labels <- "all"
  by_group <- function(values, kept) if (any(kept)) stats::setNames(values, labels)[kept]
  settings <- list(by = if (length(at) == 1) "shared" else by_group(lapply(groups, as.list), TRUE))
  settings$fixed <- by_group(as.list(natural(input$par[[name]])[at]), is.na(map[at]))
  if (!is.null(priors)) {
    settings$prior <- by_group(lapply(at, function(row) list(lognormal = priors[row, ])), TRUE)
  }
  settings
}
