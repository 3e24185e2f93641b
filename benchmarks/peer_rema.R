# Times R rema, or tmbstan on its model. Usage: Rscript peer_rema.R TASK FOLDER
# It prints one line of JSON. FOLDER holds the tables that speed.py wrote.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(rema))
table_of <- function(name) read.csv(file.path(arguments[2], paste0(name, ".csv")))
seconds <- function(work) system.time(work)[["elapsed"]]
quietly <- function(work) {
  capture.output(result <- suppressWarnings(suppressMessages(work)))
  result
}

thornyhead <- function(biomass = table_of("biomass"), cpue = table_of("rpw"), extra = TRUE) {
  areas <- rep(1:3, each = 3)
  widening <- if (extra) list(assumption = "extra_cv")
  quietly(fit_rema(prepare_rema_input(
    multi_survey = 1, biomass_dat = biomass, cpue_dat = cpue, end_year = 2022,
    zeros = list(assumption = "NA"), PE_options = list(pointer_PE_biomass = areas),
    q_options = list(pointer_q_cpue = c(1, 1, 1), pointer_biomass_cpue_strata = areas),
    extra_biomass_cv = widening, extra_cpue_cv = widening
  )))
}

refits <- function(then) {
  sapply(list.files(arguments[2], "^replicate_"), function(at) seconds(try(then(thornyhead(
    table_of(file.path(at, "biomass")), table_of(file.path(at, "rpw"))
  )))))
}

result <- switch(arguments[1],
  script = nrow(quietly(tidy_rema(thornyhead()))$total_predicted_biomass),
  tables = refits(function(fit) quietly(tidy_rema(fit))),
  refits = refits(identity),
  batch = length(lapply(split(table_of("stocks")[-1], table_of("stocks")$species), function(own) {
    try(quietly(tidy_rema(fit_rema(prepare_rema_input(biomass_dat = own)))))
  })),
  tmbstan = {
    fit <- thornyhead(extra = FALSE)
    taken <- seconds(quietly(draws <- tmbstan::tmbstan(
      fit, chains = 2, cores = 2, iter = 3000, warmup = 1000, seed = 1,
      init = "last.par.best", refresh = 0
    )))
    sampled <- as.array(draws)
    c(taken, min(apply(sampled[, , -dim(sampled)[3]], 3, rstan::ess_bulk)))
  }
)
cat("[", paste(result, collapse = ","), "]\n")
