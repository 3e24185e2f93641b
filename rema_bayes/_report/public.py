"""Messages as the public should read them, without the settings and calls meant for the author."""

import re

from .._spec.parameters import KINDS, title_of

_SENTENCE_ENDS = re.compile(r"(?<=[.?])\s+(?=[A-Z])")
# A call, a setting with its value, a method in quotes, or a setting that one is told to use.
_CODE = re.compile(r"""\w\([)\w"'{]|\w ?= ?[\w"'{\[]|\bparts\.\w|"(?:map|nuts|mle)"|`|\w_year\b""")
_NAMES = {kind: title_of(kind) for kind in KINDS if "_" in kind}
_NAMES["natural_mortality"] = "Natural mortality"
_NAME = re.compile(rf"\b(?:{'|'.join(_NAMES)})\b")


def without_code(message: str) -> str:
    """Drop a message's sentences that hold code, and put the names of settings into words.

    The first sentence, which states the doubt, always stays.
    """
    first, *later = _SENTENCE_ENDS.split(message)
    kept = [first, *(sentence for sentence in later if not _CODE.search(sentence))]
    return " ".join(_NAME.sub(_in_words, sentence.replace("`", "")) for sentence in kept)


def _in_words(name: re.Match[str]) -> str:
    title = _NAMES[name[0]]
    return (
        title if name.start() == 0 or title.startswith("Tweedie") else title[0].lower() + title[1:]
    )
