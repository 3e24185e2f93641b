"""Reading a model file, and showing how to correct a line that is not TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._read.sheet import decode, read_bytes

_QUOTED_OR_COMMENT = re.compile(r"""("[^"]*"|'[^']*'|#.*)""")
# What users of R or Python may write outside quotes, and its TOML.
_HABITS = (
    (r"\b(TRUE|True)\b", "true"),
    (r"\b(FALSE|False)\b", "false"),
    (r"(?<![\w.])\.(?=\d)", "0."),
    (r"\s*<-\s*", " = "),
    (r"^\s*:\s*", " = "),  # after a quoted key. Elsewhere a colon may be R's 1990:2000
)
_BRACKETS = {"c(": ("[", "]"), "list(": ("{", "}")}
_IN_GENERAL = (
    'Check that text is in straight quotes ("), that numbers have a decimal point and not a '
    "comma, and that paths use forward slashes (/)."
)


def read_model_file(path: Path) -> dict[str, Any]:
    """Read a model file's options, with the file's stem as the default `name`."""
    text = decode(read_bytes(path), path.name, remedy="save it as UTF-8")
    try:
        given = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        remedy = _remedy(text, str(error))
        raise InputError(f"{path.name}: not valid TOML: {error}. {remedy}") from None
    if "program" in given:
        raise InputError(
            f"{path.name}: program: a model file never runs code. Remove `program` from the file, "
            "and in Python use Model.from_toml(...).replace(program=your_function)."
        )
    return {"name": path.stem, **given}


def _remedy(text: str, error: str) -> str:
    """Say how to mend a file that is not TOML, given the text of the parser's error.

    If habits from R or Python are all that is wrong with the faulty line, show that line corrected.
    """
    number = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
    corrected = _as_toml(line)
    if corrected != line and _is_toml(corrected):
        return f"Write that line as: {corrected}"
    return _IN_GENERAL


def _as_toml(line: str) -> str:
    """Translate the habits of R and Python in a line into TOML, outside quotes and comments."""
    parts = _QUOTED_OR_COMMENT.split(line)
    closers: list[str] = []

    def bracket(match: re.Match[str]) -> str:
        if match[0] == ")":
            return closers.pop() if closers else ")"
        opener, closer = _BRACKETS[match[0]]
        closers.append(closer)
        return opener

    for at in range(0, len(parts), 2):  # the others are quoted, or a comment
        for habit, toml in _HABITS:
            parts[at] = re.sub(habit, toml, parts[at])
        parts[at] = re.sub(r"\b(?:c|list)\(|\)", bracket, parts[at])
    return "".join(parts)


def _is_toml(line: str) -> bool:
    try:
        tomllib.loads(line)
    except tomllib.TOMLDecodeError:
        return False
    return True
