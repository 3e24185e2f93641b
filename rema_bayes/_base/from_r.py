"""What changes when Python runs inside R, by reticulate: warnings, spelling, and tables."""

import contextlib
import functools
import re
import sys
import threading
from typing import Any

R_NA = -(2**31)  # what R's missing whole number becomes in Python

# Reticulate makes data frames only where it knows the installed NumPy and pandas. Where a trial
# fails, it is given a way that goes through plain lists.
_CONVERT_TABLES = """function(trial, as_columns) {
  table <- try(reticulate::py_to_r(trial()), silent = TRUE)
  is_right <- is.data.frame(table) && identical(c(table$name), c("a", "b")) && is.numeric(table$x)
  if (is_right) return(NULL)
  convert <- function(x) {
    columns <- lapply(as_columns(x), function(column) {
      values <- unlist(lapply(column$values, function(value) if (is.null(value)) NA else value))
      as.vector(if (is.null(values)) logical() else values, column$mode)
    })
    data.frame(columns, check.names = FALSE, stringsAsFactors = FALSE)
  }
  for (class in c("pandas.DataFrame", "pandas.core.frame.DataFrame")) {
    registerS3method("py_to_r", class, convert, envir = asNamespace("reticulate"))
  }
}"""
# A vector's names never reach Python, so they are sought in the call that R is making.
_NAMED_VECTOR = """function(key) {
  find <- function(x, name) {
    keys <- if (is.null(names(x))) rep("", length(x)) else names(x)
    if (is.list(x) && !is.object(x)) return(unlist(Map(find, x, keys)))
    if (name == key && is.atomic(x) && !is.null(names(x))) names(x)[1]
  }
  calls <- which(vapply(sys.calls(), function(call) identical(call[[1]], quote(py_call_impl)), NA))
  unname(find(mget(c("args", "keywords"), sys.frame(max(calls))), ""))[1]
}"""
_QUOTED_TEXT = r'"(?:[^"\\]|\\.)*"'
_R_SPELLINGS = {
    "true": "TRUE",
    "false": "FALSE",
    "none": "NULL",
    "{": "list(",
    "[": "c(",
    ":": " =",
}


def is_in_r() -> bool:
    return "rpycall" in sys.modules


def can_call_r() -> bool:
    """Say whether R can be called from here, which needs the main thread of a Python inside R."""
    return is_in_r() and threading.current_thread() is threading.main_thread()


@functools.cache
def _make_r_function(code: str) -> Any:
    """Evaluate the R source of a function, and give that function for Python to call."""
    return eval("r", vars(sys.modules["__main__"]))[code]  # where reticulate puts its way into R


def warn_in_r(message: str) -> None:
    _make_r_function("function(message) invisible(warning(message, call. = FALSE))")(spelt(message))


def lost_name(key: str) -> str | None:
    """Recover the first name of a named vector that R has just passed under this key, if any."""
    if can_call_r():
        with contextlib.suppress(Exception):  # as when Python's own code is run from R
            return _make_r_function(_NAMED_VECTOR)(key)
    return None


def return_data_frames() -> None:
    """Make sure that pandas tables reach R as data frames, even where reticulate alone fails to."""
    import pandas as pd

    def as_columns(table: pd.DataFrame) -> dict[str, Any]:
        modes = {"b": "logical", "i": "integer", "f": "double"}
        return {
            str(name): {
                "values": [None if pd.isna(value) else value for value in column.tolist()],
                "mode": modes.get(column.dtype.kind, "character"),
            }
            for name, column in table.items()
        }

    trial = functools.partial(pd.DataFrame, {"name": ["a", "b"], "x": [1.5, 2.5]})
    _make_r_function(_CONVERT_TABLES)(trial, as_columns)


def spelt(message: str) -> str:
    """Respell the code in a message as R would type it, if Python is running inside R.

    For example, {"year": [2020]} becomes list("year" = c(2020)), and fit.save() becomes fit$save().
    """
    if not is_in_r():
        return message
    while (start := re.search(r'\[?\{(?=\s*"|\s\w+ = )', message)) and (
        end := _find_closing_bracket(message, start.start())
    ):
        code = re.sub(
            rf"{_QUOTED_TEXT}|\[(?=\{{)|\w+|.", _translate_token, message[start.start() : end]
        )
        message = message[: start.start()] + code + message[end:]
    message = re.sub(r"(?:(?<==)|(?<== ))(true|false|True|False|None)\b", _translate_token, message)
    message = message.replace("` []", "` list()")
    return re.sub(r"\b(model|fit|rb)\.(?=\w+\()", r"\1$", message)


def _translate_token(match: re.Match[str]) -> str:
    """Give R's spelling of one matched word or bracket, or the match itself if that is the same."""
    if match.string[match.start() :].startswith("[{"):
        return "list("
    return ")" if match[0] in "}]" else _R_SPELLINGS.get(match[0].lower(), match[0])


def _find_closing_bracket(text: str, start: int) -> int | None:
    """Find the position just after the bracket that closes the one at `start`, or give None."""
    depth = 0
    for token in re.finditer(rf"{_QUOTED_TEXT}|[][{{}}]", text[start:]):
        depth += (token[0] in "{[") - (token[0] in "}]")
        if depth == 0:
            return start + token.end()
    return None
