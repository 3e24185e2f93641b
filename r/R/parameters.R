# The options of prepare_rema_input for parameters. As in rema, input$data has pointers that count
# from 0, input$par has the values, and input$map is NA for those that are fixed.

fixing <- c("initial_pars", "fix_pars")
penalising <- c("penalty_options", "penalty_values")
penalties_of_walk <- c("none", "wt", "squared_penalty", "normal_prior")
penalties_of_q <- c("none", "normal_prior")

with_process_errors <- function(input, options) {
  options <- checked_entries(options, "PE_options", c("pointer_PE_biomass", fixing, penalising))
  strata <- colnames(input$data$biomass_obs)
  place <- "PE_options$pointer_PE_biomass"
  pointer <- checked_pointer(options$pointer_PE_biomass, place, strata, seq_along(strata))
  count <- max(pointer)
  penalty <- checked_penalty(options, "PE_options", penalties_of_walk, count)
  input$data <- c(input$data, list(
    pointer_PE_biomass = pointer - 1,
    PE_penalty_type = match(penalty$name, penalties_of_walk) - 1,
    wt_PE = if (penalty$name == "wt") penalty$values else 1,
    squared_penalty_PE = if (penalty$name == "squared_penalty") penalty$values else NA,
    pmu_log_PE = penalty$means,
    psig_log_PE = penalty$sds
  ))
  with_parameters(input, "log_PE", options, "PE_options", rep(NA, count))
}

with_q <- function(input, options) {
  entries <- c("pointer_q_cpue", "pointer_biomass_cpue_strata", fixing, penalising)
  options <- checked_entries(options, "q_options", entries)
  strata <- colnames(input$data$cpue_obs)
  place <- "q_options$pointer_q_cpue"
  pointer <- checked_pointer(options$pointer_q_cpue, place, strata, seq_along(strata))
  penalty <- checked_penalty(options, "q_options", penalties_of_q, max(pointer))
  covering <- checked_covering(options$pointer_biomass_cpue_strata, input$data)
  input$data <- c(input$data, list(
    pointer_q_cpue = pointer - 1,
    pointer_biomass_cpue_strata = covering - 1,
    q_penalty_type = match(penalty$name, penalties_of_q) - 1,
    pmu_log_q = penalty$means,
    psig_log_q = penalty$sds
  ))
  with_parameters(input, "log_q", options, "q_options", rep(NA, max(pointer)))
}

checked_covering <- function(pointer, data) {
  place <- "q_options$pointer_biomass_cpue_strata"
  strata <- colnames(data$biomass_obs)
  of_index <- colnames(data$cpue_obs)
  if (is.null(pointer) && length(strata) != length(of_index)) {
    refuse(place, ": is needed, since the surveys have different numbers of strata.")
  }
  are_alike <- identical(sub("^biomass", "", strata), sub("^cpue", "", of_index))
  if (is.null(pointer) && !are_alike && length(strata) > 1) {
    pairs <- toString(paste(of_index, "with", strata))
    caution(place, ": is not given, so strata are paired in order: ", pairs, ".")
  }
  covering <- checked_pointer(pointer, place, strata, seq_along(strata), allows_na = TRUE)
  if (max(covering, na.rm = TRUE) != length(of_index)) {
    refuse(place, ": must point to each CPUE stratum, from 1 to ", length(of_index), ".")
  }
  covering
}

with_extra_cv <- function(input, survey, options) {
  place <- paste0("extra_", survey, "_cv")
  entry <- paste0("pointer_", place)
  options <- checked_entries(options, place, c("assumption", entry, fixing))
  assumption <- if (length(options)) options$assumption else "none"
  if (one_of(assumption, paste0(place, "$assumption"), c("none", "extra_cv")) == "none") {
    return(input)
  }
  strata <- colnames(input$data[[paste0(survey, "_obs")]])
  shared <- rep(1, length(strata))
  pointer <- checked_pointer(options[[entry]], paste0(place, "$", entry), strata, shared)
  input$data[[entry]] <- pointer - 1
  with_parameters(input, paste0("log_tau_", survey), options, place, rep(NA, max(pointer)))
}

checked_pointer <- function(pointer, place, strata, default, allows_na = FALSE) {
  if (is.null(pointer)) return(default)
  used <- sort(unique(pointer), na.last = if (allows_na) NA else TRUE)
  is_whole <- is.numeric(pointer) && length(used) && isTRUE(all(used == seq_along(used)))
  if (!is_whole || length(pointer) != length(strata)) {
    refuse(
      place, ": expected a number for each of ", in_quotes(strata), ", counting from 1 with none ",
      "skipped, not ", deparse1(pointer), "."
    )
  }
  # Versions of R's own packages sort such names in different ways.
  in_ascii <- order(strata, method = "radix")
  is_disputed <- !identical(in_ascii, order(strata)) && identical(strata, sort(strata))
  if (is_disputed && !identical(pointer[in_ascii], pointer)) {
    caution(place, ": is taken to be in this order of strata: ", in_quotes(strata), ".")
  }
  pointer
}

checked_penalty <- function(options, place, choices, count) {
  name <- one_of(options$penalty_options %||% "none", paste0(place, "$penalty_options"), choices)
  needed <- c(none = 0, wt = 1, squared_penalty = count, normal_prior = 2 * count)[[name]]
  values <- numbers(options$penalty_values %||% numeric(), paste0(place, "$penalty_values"), needed)
  pairs <- if (name == "normal_prior") matrix(values, 2) else matrix(NA, 2)
  list(name = name, values = values, means = pairs[1, ], sds = pairs[2, ])
}

# `usual` has the values at which each is fixed if initial_pars does not say, or NA.
with_parameters <- function(input, name, options, place, usual) {
  count <- length(usual)
  values <- options$initial_pars
  values <- if (is.null(values)) usual else numbers(values, paste0(place, "$initial_pars"), count)
  fixed <- options$fix_pars
  if (!all(fixed %in% seq_len(count))) {
    refuse(place, "$fix_pars: expected positions from 1 to ", count, ", not ", deparse1(fixed), ".")
  }
  if (anyNA(values[fixed])) {
    refuse(place, "$fix_pars: needs initial_pars too, with the logarithm at which to hold each.")
  }
  input$par[[name]] <- as.numeric(values)
  input$map[[name]] <- factor(replace(seq_len(count), fixed, NA))
  input
}
