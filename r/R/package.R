#' Survey biomass and catch advice from the REMA model
#'
#' A script that was written for the package rema runs with `library(remabayes)` in its place.
#' The fitting is done by the Python package rema_bayes, which is set up on first use. Start with
#' [prepare_rema_input()] and [fit_rema()]. [as_python()] leads to the review, catch advice and the
#' Word chapter.
#'
#' @keywords internal
#' @importFrom ggplot2 .data aes ggplot labs
"_PACKAGE"

#' The pipe of magrittr
#'
#' @name %>%
#' @rdname pipe
#' @usage lhs \%>\% rhs
#' @param lhs A value.
#' @param rhs A call, which gets that value as its first argument.
#' @return The result of that call.
#' @importFrom magrittr %>%
#' @export
#' @examples
#' c(1, 4, 9) %>% sqrt()
NULL

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value

refuse <- function(...) stop(..., call. = FALSE)

caution <- function(...) warning(..., call. = FALSE)

in_quotes <- function(names) paste0("\"", names, "\"", collapse = ", ")

# A misspelt entry would otherwise be passed over, and give another model.
checked_entries <- function(options, place, allowed) {
  if (length(options) && (!is.list(options) || is.null(names(options)))) {
    refuse(place, ": expected a list with names, as in list(", allowed[1], " = ...).")
  }
  unknown <- setdiff(names(options), allowed)
  if (length(unknown)) {
    refuse(place, ": has no entry ", in_quotes(unknown), ". It takes ", in_quotes(allowed), ".")
  }
  as.list(options)
}

one_of <- function(value, place, choices) {
  if (length(value) != 1 || !value %in% choices) {
    refuse(place, ": expected one of ", in_quotes(choices), ", not ", deparse1(value), ".")
  }
  value
}

numbers <- function(values, place, count) {
  if (!is.numeric(values) || length(values) != count || anyNA(values)) {
    refuse(place, ": expected ", count, " number(s), not ", deparse1(values), ".")
  }
  values
}

is_on <- function(value, place) as.logical(one_of(as.numeric(value), place, 0:1))

# Writes each table or figure among `results`, if `save` asks for that.
saved_if <- function(save, results, path, filetype = "png") {
  for (name in names(results)[is_on(save, "save")]) {
    file <- file.path(path %||% ".", name)
    dir.create(dirname(file), showWarnings = FALSE, recursive = TRUE)
    if (is.data.frame(results[[name]])) {
      utils::write.csv(results[[name]], paste0(file, ".csv"), row.names = FALSE)
    } else if (inherits(results[[name]], "ggplot")) {
      ggplot2::ggsave(paste0(file, ".", filetype), results[[name]], width = 6.5, height = 4.5)
    }
  }
  results
}
