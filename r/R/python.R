session <- new.env()

#' The Python package
#'
#' On first use this takes the Python that reticulate already runs, or that the environment
#' variable `RETICULATE_PYTHON` names. Failing those, it installs rema_bayes in a folder of its own,
#' which takes a few minutes and needs the internet.
#'
#' @return The module `rema_bayes`. Where its manual has `rb.Complex`, type `rb$Complex`.
#' @export
#' @examples
#' \donttest{
#' rb <- rema_bayes()
#' rb$example("goa_thornyhead/22.2.c")$fit("mle")$trend(2011)
#' }
rema_bayes <- function() {
  if (is.null(session$package)) {
    is_chosen <- reticulate::py_available() || nzchar(Sys.getenv("RETICULATE_PYTHON"))
    if (!is_chosen) set_up_python()
    session$bridge <- tryCatch(
      reticulate::import("rema_bayes._api.for_r"),
      error = function(error) {
        refuse(
          "This Python lacks rema_bayes, or has an older one (", conditionMessage(error), "). ",
          "Install it there. Or unset RETICULATE_PYTHON, restart R, and use remabayes before any ",
          "other Python: it then sets up its own."
        )
      }
    )
    session$package <- reticulate::import("rema_bayes")
  }
  session$package
}

set_up_python <- function() {
  source <- system.file("python", package = "remabayes")
  if (!nzchar(source)) {
    refuse(
      "remabayes was installed without its Python code. In the repository's folder, run ",
      "source(\"r/install.R\", chdir = TRUE)."
    )
  }
  folder <- environment_for(source)
  if (!file.exists(file.path(folder, "complete"))) {
    base <- find_python()
    if (is.null(base)) return(let_reticulate_fetch(source))
    install_environment(base, folder, source)
  }
  reticulate::use_virtualenv(folder, required = TRUE)
}

# One for each version of the code, so that an upgrade never runs on the old one.
environment_for <- function(source) {
  sums <- tempfile()
  on.exit(unlink(sums))
  writeLines(tools::md5sum(list.files(source, recursive = TRUE, full.names = TRUE)), sums)
  file.path(tools::R_user_dir("remabayes", "cache"), substr(tools::md5sum(sums), 1, 8))
}

# Whether it ran. On Linux, R's own library path can make one Python load the library of another.
run_python <- function(python, arguments, ...) {
  without_r <- if (.Platform$OS.type == "unix") "LD_LIBRARY_PATH=" else character()
  suppressWarnings(system2(python, arguments, env = without_r, ...)) == 0
}

find_python <- function() {
  names <- c("python3.13", "python3.12", "python3.11", "python3", "python", "py")
  trial <- "import ensurepip, ssl, sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))"
  works <- function(python) {
    nzchar(python) && run_python(python, c("-c", shQuote(trial)), stdout = FALSE, stderr = FALSE)
  }
  Find(works, Sys.which(names))
}

install_environment <- function(base, folder, source) {
  message("Setting up Python for remabayes in ", folder, ". This is done once, and takes minutes.")
  program <- if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python"
  installing <- c("-m", "pip", "install", "--quiet", "--disable-pip-version-check", shQuote(source))
  if (!run_python(base, c("-m", "venv", "--clear", shQuote(folder))) ||
        !run_python(file.path(folder, program), installing)) {
    refuse("Python's packages could not be installed. Check the connection, and try again.")
  }
  file.create(file.path(folder, "complete"))
}

let_reticulate_fetch <- function(source) {
  if (utils::packageVersion("reticulate") < "1.41") {
    refuse(
      "No Python from 3.11 to 3.13 was found. Run install.packages(\"reticulate\") and restart R, ",
      "since a newer reticulate fetches Python by itself."
    )
  }
  py_require <- getExportedValue("reticulate", "py_require")
  py_require(paste0("rema_bayes@", normalizePath(source)), python_version = ">=3.11,<3.14")
}

# Calls a function of rema_bayes/_api/for_r.py. Its warnings are among the result.
try_python <- function(name, ...) {
  rema_bayes()
  outcome <- session$bridge$call(name, unname(list(...)))
  if (!is.null(outcome$refusal)) refuse(outcome$refusal)
  list(value = with_tables(outcome$value), warnings = as.character(unlist(outcome$warnings)))
}

python <- function(name, ...) {
  outcome <- try_python(name, ...)
  for (message in outcome$warnings) caution(message)
  outcome$value
}

with_tables <- function(value) {
  if (!is.list(value) || is.object(value)) return(value)
  if (!identical(names(value), "columns")) return(lapply(value, with_tables))
  columns <- lapply(value$columns, function(column) {
    column <- unlist(column) %||% numeric()
    if (is.double(column)) column[is.nan(column)] <- NA
    column
  })
  tibble::as_tibble(columns, .name_repair = "minimal")
}
