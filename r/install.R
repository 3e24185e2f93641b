# Installs remabayes with a copy of the Python package. Run source("r/install.R", chdir = TRUE).
local({
  needed <- c("ggplot2", "magrittr", "reticulate", "tibble")
  absent <- needed[!vapply(needed, requireNamespace, TRUE, quietly = TRUE)]
  if (length(absent)) utils::install.packages(absent)

  staged <- tempfile()
  python <- file.path(staged, "inst", "python")
  dir.create(python, recursive = TRUE)
  on.exit(unlink(staged, recursive = TRUE))
  of_python <- file.path("..", c("rema_bayes", "models", "pyproject.toml", "README.md"))
  of_r <- c("DESCRIPTION", "LICENSE", "NAMESPACE", "R", "man", "inst")
  if (!all(file.exists(of_python, of_r))) {
    stop("This needs the whole repository, and chdir = TRUE in the call to source().")
  }
  file.copy(of_python, python, recursive = TRUE)
  file.copy(of_r, staged, recursive = TRUE)
  unlink(grep("__pycache__$", list.dirs(python), value = TRUE), recursive = TRUE)
  utils::install.packages(staged, repos = NULL, type = "source")
})
