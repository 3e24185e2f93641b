"""The rema-bayes command. Nothing heavy is imported until the arguments are known to be good."""

import gc
import io
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

from .._base.errors import FitWarning, InputError, InputWarning
from .arguments import build_parser

_BAD_INPUT, _INTERRUPTED = 2, 130
_START_UP = 2.0  # seconds, for the imports before this and for coarse file times


def run() -> int:
    """As a process of its own, which can skip the half second of collecting its imports."""
    started = time.time() - _START_UP
    gc.set_threshold(100_000, 100, 100)
    status = main(started=started)
    gc.freeze()
    return status


def main(arguments: Sequence[str] | None = None, started: float | None = None) -> int:
    """`started` is given where the command has a process to itself."""
    parser = build_parser()
    options, extra = parser.parse_known_args(arguments)
    if extra:
        wanted = "an option that has no flag" if extra[0].startswith("-") else "a second survey"
        hint = f". For {wanted}, give a model file (.toml)" * (options.command != "index")
        parser.error(f"unrecognized arguments: {' '.join(extra)}{hint}")
    from .._engine import disk_cache
    from . import commands

    disk_cache.command_started = started
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows pipe cannot show every name
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        for category in (InputWarning, FitWarning):
            warnings.simplefilter("always", category)
        try:
            return int(getattr(commands, options.command)(options))
        except (InputError, OSError) as error:
            print(f"rema-bayes: {getattr(error, 'strerror', None) or error}", file=sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            print("rema-bayes: interrupted. Files already written are whole.", file=sys.stderr)
            return _INTERRUPTED


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
