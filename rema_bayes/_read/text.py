"""Bytes and text from users' files."""

import codecs
import os
from pathlib import Path

from .. import _limits
from .._errors import InputError, warn

# UTF-32's mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    if os.path.isdir(path.expanduser()):  # noqa: PTH112 (it never raises)
        raise InputError(f"{path}: is a folder. Give a file in it.")
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(_limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be opened ({error}). Give a file that no other program has locked."
        ) from None
    if len(content) > _limits.FILE_BYTES:
        raise InputError(
            f"{path}: larger than the limit of {_limits.FILE_BYTES // 10**6} MB. "
            "Export only the rows and columns that you need."
        )
    return content


def decode(
    content: bytes,
    origin: str,
    encoding: str | None = None,
    remedy: str = 'save it as UTF-8 or set `encoding` (such as "cp1250")',
) -> str:
    """Text with Unix line ends. Warns when the code page has to be assumed."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    assumed = not (marked or encoding) and _unmarked_encoding(content)
    name = str(marked or encoding or assumed)
    try:
        text = content.decode(name)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{origin}: cannot be read as {name} text ({error}); {remedy}.") from None
    if "\0" in text:
        raise InputError(f"{origin}: is not a text file; {remedy}.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if assumed == "cp1252":
        example = next(line for line in text.split("\n") if not line.isascii())
        warn(
            f"{origin}: not UTF-8, so read in the Western European Windows code page, which "
            f"gives {example[:80]!r}. If that is garbled, {remedy}."
        )
    return text


def _unmarked_encoding(content: bytes) -> str:
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > min(len(content), 400) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
