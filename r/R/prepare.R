#' Describe a model and its data
#'
#' The arguments are those of the package rema, and mean the same.
#'
#' @details
#' **Pointers** have one whole number for each stratum, in the order of `sort(unique(strata))`.
#' That is alphabetical, or for a factor the order of its levels. Strata with the same number share
#' a parameter, and the numbers start at 1.
#'
#' **`initial_pars`** are logarithms, or for the Tweedie's power a logit. Those that `fix_pars`
#' picks by position are held at that value. The others change nothing, since the search finds its
#' own start.
#'
#' | Argument | Its entries |
#' |---|---|
#' | `PE_options` | `pointer_PE_biomass`, `initial_pars`, `fix_pars`, and a penalty |
#' | `q_options` | `pointer_q_cpue`, `initial_pars`, `fix_pars`, and a penalty |
#' | | `pointer_biomass_cpue_strata`: each biomass stratum's CPUE stratum, or `NA` |
#' | `extra_biomass_cv` | `assumption = "extra_cv"`, `initial_pars`, `fix_pars` |
#' | | `pointer_extra_biomass_cv` |
#' | `extra_cpue_cv` | the same, with `pointer_extra_cpue_cv` |
#' | `zeros` | `assumption`: `"NA"`, `"small_constant"` or `"tweedie"` |
#' | | `options_small_constant`: the constant, and its CV or `NA` for the table's |
#' | | `options_tweedie`: a list of `zeros_cv`, `initial_pars` and `fix_pars` |
#'
#' A penalty is `penalty_options` with its `penalty_values`. `"normal_prior"` takes a mean and an SD
#' for the log of each parameter in turn. For process error, `"squared_penalty"` takes a value for
#' each parameter, and `"wt"` one weight on the random walk.
#'
#' @param model_name What tables and figures call the model.
#' @param multi_survey 1 to fit `cpue_dat` too, and 0 to fit only the biomass survey.
#' @param admb_re The result of [read_admb_re()], in place of the tables and years.
#' @param biomass_dat A data frame of `strata`, `year`, `biomass` and `cv`. Other columns are
#'   carried through to [tidy_rema()].
#' @param cpue_dat The same for a relative index, with `cpue` in place of `biomass`.
#' @param sum_cpue_index Whether the index's strata can be added up.
#' @param start_year,end_year The model's years. The default is the first and last in either table.
#' @param wt_biomass,wt_cpue Multipliers on each survey's log likelihood. The default is 1.
#' @param PE_options,q_options Lists that share, fix or penalise the process errors and the
#'   catchabilities. The default is one of each for every stratum.
#' @param zeros A list that says how zeros are fitted. By default they are left out, with a warning.
#' @param extra_biomass_cv,extra_cpue_cv Lists that add an estimated CV to a survey's own.
#' @return A list for [fit_rema()]. `biomass_dat` and `cpue_dat` have a row for every stratum and
#'   year. `data`, `par` and `map` describe the model as they do in rema.
#' @export
#' @examples
#' trawl <- read.csv(system.file("extdata", "thornyhead_biomass.csv", package = "remabayes"))
#' input <- prepare_rema_input(
#'   model_name = "Thornyhead",
#'   biomass_dat = trawl,
#'   PE_options = list(pointer_PE_biomass = rep(1:3, each = 3))
#' )
#' head(input$biomass_dat)
prepare_rema_input <- function(model_name = "REMA for unnamed stock", multi_survey = 0,
                               admb_re = NULL, biomass_dat = NULL, cpue_dat = NULL,
                               sum_cpue_index = FALSE, start_year = NULL, end_year = NULL,
                               wt_biomass = NULL, wt_cpue = NULL, PE_options = NULL,
                               q_options = NULL, zeros = NULL, extra_biomass_cv = NULL,
                               extra_cpue_cv = NULL) {
  has_index <- is_on(multi_survey, "multi_survey")
  tables <- list(
    biomass = checked_survey(biomass_dat %||% admb_re$biomass_dat, "biomass", TRUE),
    cpue = checked_survey(cpue_dat %||% admb_re$cpue_dat, "cpue", has_index)
  )
  surveyed <- admb_re$model_yrs %||% c(tables$biomass$year, tables$cpue$year)
  years <- seq(
    numbers(start_year %||% min(surveyed), "start_year", 1),
    numbers(end_year %||% max(surveyed), "end_year", 1)
  )
  if (!has_index) {
    of_index <- list(cpue_dat = cpue_dat, wt_cpue = wt_cpue, extra_cpue_cv = extra_cpue_cv)
    warn_of_idle(c(of_index, list(q_options = q_options)))
    tables$cpue <- NULL
  }
  input <- list(
    data = list(
      multi_survey = as.numeric(has_index),
      model_yrs = years,
      sum_cpue_index = as.numeric(is_on(sum_cpue_index, "sum_cpue_index")),
      wt_biomass = checked_weight(wt_biomass, "wt_biomass"),
      wt_cpue = checked_weight(if (has_index) wt_cpue, "wt_cpue")
    ),
    par = list(), map = list(), model_name = model_name
  )
  input <- with_surveys(input, tables, zeros)
  input <- with_process_errors(input, PE_options)
  input <- with_extra_cv(input, "biomass", extra_biomass_cv)
  if (has_index) with_extra_cv(with_q(input, q_options), "cpue", extra_cpue_cv) else input
}

warn_of_idle <- function(arguments) {
  given <- names(Filter(length, arguments))
  if (length(given)) {
    caution(toString(given), ": has no effect, as multi_survey is 0. Set it to 1 to fit the index.")
  }
}

checked_weight <- function(weight, place) {
  if (numbers(weight %||% 1, place, 1) <= 0) {
    refuse(place, ": must be above 0. To leave the index out, set multi_survey = 0.")
  }
  weight %||% 1
}

checked_survey <- function(table, survey, is_needed) {
  if (is.null(table) && !is_needed) return(NULL)
  place <- paste0(survey, "_dat")
  absent <- setdiff(c("strata", "year", survey, "cv"), names(table))
  if (!is.data.frame(table) || length(absent)) {
    refuse(place, ": expected a data frame with the column(s) ", in_quotes(absent), ".")
  }
  table <- as.data.frame(table)
  for (name in c("year", survey, "cv")) {
    if (!is.numeric(table[[name]])) refuse(place, ": its column ", name, " must hold numbers.")
  }
  faults <- list(
    "has no stratum or year" = is.na(table$strata) | is.na(table$year) | table$year %% 1 != 0,
    "repeats an earlier stratum and year" = duplicated(table[c("strata", "year")])
  )
  for (fault in names(Filter(any, faults))) {
    refuse(place, ": row ", which(faults[[fault]])[1], " ", fault, ". Correct or remove it.")
  }
  table
}

# Each table gets a row for every stratum and year, and is held as matrices (year, stratum) too.
with_surveys <- function(input, tables, zeros) {
  zeros <- checked_zeros(zeros, tables)
  input$data$obs_error_type <- as.numeric(zeros$assumption == "tweedie")
  input$zeros <- list(assumption = zeros$assumption)
  years <- input$data$model_yrs
  for (survey in names(tables)) {
    table <- tables[[survey]]
    outside <- sort(unique(table$year[!table$year %in% years & !is.na(table[[survey]])]))
    if (length(outside)) {
      caution(survey, "_dat: ", toString(outside), " lie outside the model's years, so are unused.")
    }
    strata <- sort(unique(table$strata))
    cells <- data.frame(year = years, strata = rep(strata, each = length(years)))
    full <- cbind(cells, rows_for(cells, table, setdiff(names(table), names(cells))))
    is_zero <- full[[survey]] %in% 0
    full[is_zero, survey] <- zeros$value
    own_cv <- ifelse(is.finite(full$cv) & full$cv > 0, full$cv, 1.5)[is_zero]
    if (!is.na(zeros$value)) full$cv[is_zero] <- if (is.na(zeros$cv)) own_cv else zeros$cv
    as_matrix <- function(values) matrix(values, length(years), dimnames = list(NULL, strata))
    input$data[[paste0(survey, "_obs")]] <- as_matrix(full[[survey]])
    input$data[[paste0(survey, "_cv")]] <- as_matrix(full$cv)
    input$zeros[[survey]] <- as_matrix(is_zero)
    input[[paste0(survey, "_dat")]] <- tibble::as_tibble(full)
  }
  if (zeros$assumption != "tweedie") return(input)
  usual <- rep(stats::qlogis(0.6), length(tables))
  with_parameters(input, "logit_tweedie_p", zeros$options_tweedie, "zeros$options_tweedie", usual)
}

# Some columns of `table`, for each row of `cells` by its stratum and year.
rows_for <- function(cells, table, columns) {
  key <- function(rows) paste(trimws(rows$strata), rows$year)
  found <- as.data.frame(table)[match(key(cells), key(table)), columns, drop = FALSE]
  rownames(found) <- NULL
  found
}

# With the `value` and `cv` that a zero takes. A CV of NA is the table's own.
checked_zeros <- function(zeros, tables) {
  entries <- c("assumption", "options_small_constant", "options_tweedie")
  zeros <- checked_entries(zeros, "zeros", entries)
  has_zeros <- any(unlist(Map(`[[`, tables, names(tables))) %in% 0)
  if (has_zeros && is.null(zeros$assumption)) {
    caution(
      "zeros: some estimates are 0, and were left out, which can make biomass too high. Confirm ",
      "that with zeros = list(assumption = \"NA\"), or see ?prepare_rema_input for other choices."
    )
  }
  choices <- c("NA", "small_constant", "tweedie")
  zeros$assumption <- one_of(zeros$assumption %||% "NA", "zeros$assumption", choices)
  for (idle in setdiff(names(zeros), c("assumption", paste0("options_", zeros$assumption)))) {
    caution("zeros$", idle, ": has no effect with the assumption \"", zeros$assumption, "\".")
  }
  constant <- c(zeros$options_small_constant %||% 1e-4, NA)
  entries <- c("zeros_cv", "initial_pars", "fix_pars")
  tweedie <- checked_entries(zeros$options_tweedie, "zeros$options_tweedie", entries)
  c(zeros, switch(zeros$assumption,
    "NA" = list(value = NA, cv = NA),
    small_constant = list(value = constant[1], cv = constant[2]),
    tweedie = list(value = 0, cv = tweedie$zeros_cv %||% 1.5)
  ))
}
