"""Doing just what a message says."""

import contextlib
import json
import re
import sys
from unittest import mock

from rema_bayes._base.errors import InputError, holding_warnings, warn
from rema_bayes._read import survey
from rema_bayes._read.options import READING_KEYS
from rema_bayes._read.table import Table

_OPTION = re.compile(rf'`({"|".join(READING_KEYS)})` (?:to )?(?=["\[{{])')


def hinted(message, option):
    """The value that a message gives for an option, as in `exclude` to {"year": [2020]}."""
    return next({option: hint[option]} for hint in hints_in(message) if option in hint)


def hints_in(message):
    """Each set of options that it offers together, but for those with a blank to fill."""
    hints, text, end = [], str(message), None
    for found in _OPTION.finditer(text):
        with contextlib.suppress(json.JSONDecodeError):
            value, stop = json.JSONDecoder().raw_decode(text, found.end())
            if end is None or text[end : found.start()] != " and ":
                hints.append({})
            hints[-1][found[1]], end = value, stop
    return hints


@contextlib.contextmanager
def following_every_hint():
    """Yields the hints that were followed. One that does not load fails the test that met it."""
    read, followed = survey.read_table, []

    def follow(message, source, given, *rest):
        if "give the option in `model.replace`" in message:
            return
        for hint in () if isinstance(source, Table) else hints_in(message):
            try:
                with holding_warnings():
                    read(source, {**given, **hint}, *rest)
            except InputError as error:
                raise AssertionError(f"{hint} from {message!r} gave: {error}") from None
            followed.append(hint)

    def reading(source, given, *rest):
        said = []
        try:
            with holding_warnings() as said:
                return read(source, given, *rest)
        except InputError as error:
            follow(str(error), source, given, *rest)
            raise
        finally:
            for message in said:
                follow(message, source, given, *rest)
                warn(message)

    users = [m for m in list(sys.modules.values()) if vars(m).get("read_table") is read]
    with contextlib.ExitStack() as patches:
        for module in users:
            patches.enter_context(mock.patch.object(module, "read_table", reading))
        yield followed
