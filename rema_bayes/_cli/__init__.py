"""The rema-bayes command. Nothing heavy is imported until the arguments are known to be good."""

import gc
import io
import os
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

from .._base.errors import FitWarning, InputError, InputWarning

_BAD_INPUT, _INTERRUPTED = 2, 130
_ON_INTERRUPT = "rema-bayes: interrupted. Any results of earlier runs are intact."
_START_UP = 2.0  # seconds to allow for the imports before `run`, and for coarse file times


def run() -> int:
    """Run the command in a process of its own, and return its exit status.

    Such a process can skip the half second that garbage collection would spend on its imports.
    """
    _on_interrupt(_stop_at_once)
    started = time.time() - _START_UP
    gc.set_threshold(100_000, 100, 100)
    status = main(started=started)
    _on_interrupt(signal.SIG_IGN)  # only the tidying up is left
    gc.freeze()
    return status


def _on_interrupt(handler: Any) -> None:
    """Set the handler of Ctrl-C, unless the process is ignoring that signal."""
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # a job in the background ignores it
        signal.signal(signal.SIGINT, handler)


def _stop_at_once(*_: Any) -> None:
    """End the process on an interrupt, without raising an exception.

    This is the handler while libraries load, since they may swallow a KeyboardInterrupt or turn it
    into another error.
    """
    print(_ON_INTERRUPT, file=sys.stderr, flush=True)
    os._exit(_INTERRUPTED)


def _was_interrupted(error: BaseException | None) -> bool:
    """Say whether an error is a KeyboardInterrupt, or arose from one."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def main(arguments: Sequence[str] | None = None, started: float | None = None) -> int:
    """Parse the arguments, run the command that they name, and return its exit status.

    `started` is a time, as from `time.time`, just before the process began. It is given only where
    the command has a process to itself.
    """
    from .arguments import build_parser

    parser = build_parser()
    options, extra = parser.parse_known_args(arguments)
    if extra:
        wanted = (
            "set an option that has no flag"
            if extra[0].startswith("-")
            else "fit more than one survey"
        )
        hint = f". To {wanted}, give a model file (.toml)" * (options.command != "index")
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
            if started is not None:
                _on_interrupt(signal.default_int_handler)
            return int(getattr(commands, options.command)(options))
        except BaseException as error:
            if _was_interrupted(error):
                print(_ON_INTERRUPT, file=sys.stderr)
                return _INTERRUPTED
            if not isinstance(error, InputError | OSError):
                raise
            print(f"rema-bayes: {getattr(error, 'strerror', None) or error}", file=sys.stderr)
            return _BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
