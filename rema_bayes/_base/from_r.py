"""What changes when Python runs inside R, by reticulate: warnings, spelling, and tables."""

import contextlib
import functools
import re
import sys
import threading
from typing import Any

R_NA = -(2**31)  # as a missing whole number arrives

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
# The names never reach Python, so they are sought in the call that R is making.
_NAMED_VECTOR = """function(key) {
  find <- function(x, name) {
    keys <- if (is.null(names(x))) rep("", length(x)) else names(x)
    if (is.list(x) && !is.object(x)) return(unlist(Map(find, x, keys)))
    if (name == key && is.atomic(x) && !is.null(names(x))) names(x)[1]
  }
  calls <- which(vapply(sys.calls(), function(call) identical(call[[1]], quote(py_call_impl)), NA))
  unname(find(mget(c("args", "keywords"), sys.frame(max(calls))), ""))[1]
}"""
_TEXT = r'"(?:[^"\\]|\\.)*"'
_WORDS = {"true": "TRUE", "false": "FALSE", "none": "NULL", "{": "list(", "[": "c(", ":": " ="}


def is_in_r() -> bool:
    return "rpycall" in sys.modules


def can_call_r() -> bool:
    return is_in_r() and threading.current_thread() is threading.main_thread()


@functools.cache
def _function(code: str) -> Any:
    return eval("r", vars(sys.modules["__main__"]))[code]  # where reticulate puts its way into R


def warn_in_r(message: str) -> None:
    _function("function(message) invisible(warning(message, call. = FALSE))")(spelt(message))


def lost_name(key: str) -> str | None:
    """That of a named vector which R has just passed under this key."""
    if can_call_r():
        with contextlib.suppress(Exception):  # as when Python's own code is run from R
            return _function(_NAMED_VECTOR)(key)
    return None


def return_data_frames() -> None:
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
    _function(_CONVERT_TABLES)(trial, as_columns)


def spelt(message: str) -> str:
    """In R, with its options as R would type them: {"year": [2020]} is list("year" = c(2020))."""
    if not is_in_r():
        return message
    while (start := re.search(r'\[?\{(?=\s*"|\s\w+ = )', message)) and (
        end := _closing(message, start.start())
    ):
        code = re.sub(rf"{_TEXT}|\[(?=\{{)|\w+|.", _token, message[start.start() : end])
        message = message[: start.start()] + code + message[end:]
    message = re.sub(r"(?:(?<==)|(?<== ))(true|false|True|False|None)\b", _token, message)
    message = message.replace("` []", "` list()")
    return re.sub(r"\b(model|fit|rb)\.(?=\w+\()", r"\1$", message)


def _token(match: re.Match[str]) -> str:
    if match.string[match.start() :].startswith("[{"):
        return "list("
    return ")" if match[0] in "}]" else _WORDS.get(match[0].lower(), match[0])


def _closing(text: str, start: int) -> int | None:
    depth = 0
    for token in re.finditer(rf"{_TEXT}|[][{{}}]", text[start:]):
        depth += (token[0] in "{[") - (token[0] in "}]")
        if depth == 0:
            return start + token.end()
    return None
