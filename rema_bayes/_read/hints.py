"""Doubts about a table, and hints that are tried before they are given.

Code that reads a table states a `Doubt`, as a warning or as the message of an `InputError`.
`Trials` applies each of its hints, reads again, and spells only those that work.
"""

import json
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.errors import InputError
from .._base.from_r import is_in_r
from .headings import BOUNDS, UNCERTAINTY

Options = Mapping[str, Any]
COUNTED_TWICE = "counted twice"  # a kind of doubt that no hint which chooses rows may leave
NO_COLUMN = "none"  # means no stratum column, as False does, but alike in Python, R and TOML
_MOST_STEPS = 3  # faults that one hint may mend in turn
_HINTED = ("columns", "where", "exclude", "sum_over", "rename", "cv_unit", "strata")
_SPELT_OUT = re.compile(rf'`({"|".join(_HINTED)})` to (?:["\[{{]|list\()')
OWN_UNIT = "the table's own unit"


class Hint(NamedTuple):
    """A change of reading options that may settle a doubt, and the words that offer it."""

    text: str  # with <> where the options go
    change: Options


class Doubt(str):
    """The text of a warning or error about a table, with hints that might settle it.

    A hint works if reading with it leaves no doubt of the same `kind`, so hints need a `kind`.
    `otherwise` is said if no hint works.
    """

    kind: str
    hints: Sequence[Hint]
    otherwise: str

    def __new__(cls, text: str, kind: str = "", *hints: Hint, otherwise: str = "") -> Self:
        if not isinstance(kind, str) or (hints and not kind):
            raise TypeError("A Doubt with hints needs a kind, as in Doubt(text, kind, *hints).")
        doubt = super().__new__(cls, text)
        doubt.kind, doubt.hints, doubt.otherwise = kind, hints, otherwise
        return doubt

    def at(self, place: str) -> "Doubt":
        """Copy the doubt, with a place such as a file's name put before its text."""
        return Doubt(f"{place}: {self}", self.kind, *self.hints, otherwise=self.otherwise)


class Trials(NamedTuple):
    """The means to test hints, by reading a table again with each one applied.

    `read` takes options and returns the doubts of that reading, or raises its `InputError`.
    `options` are the user's own.
    """

    read: Callable[[Options], Sequence[str]]
    options: Options

    def write_message(
        self, doubt: str, start: Options | None = None, steps: int = _MOST_STEPS
    ) -> str:
        """Write a doubt's full message, with those of its hints that work.

        `start` has the options that gave the doubt, if they are not the user's own. `steps` is the
        most faults that may be followed in turn.
        """
        if not isinstance(doubt, Doubt) or not steps:
            return doubt
        said, obstacle = [], ""
        for hint in doubt.hints:
            try:
                if settled := self._try_hint(doubt, start or self.options, hint, steps):
                    said.append(self._spell_out(settled.change).join(settled.text.split("<>", 1)))
            except InputError as error:
                obstacle = obstacle or (
                    f"Setting {_named(hint.change)} would not be enough, because there is a second "
                    f"problem: {error}"
                )
        return " ".join(filter(None, [doubt, *(said or [doubt.otherwise, obstacle])]))

    def _try_hint(self, doubt: Doubt, options: Options, hint: Hint, steps: int) -> Hint | None:
        """Try a hint, and return it with the full options that settle the doubt, or else None.

        If the hint uncovers a second fault that has just one cure, that cure is added. An error
        that has no such cure may be raised instead.
        """
        options = apply_change(options, hint.change)
        # Which rows are kept has no bearing on what a column of spread holds.
        keys = {*hint.change, *hint.change.get("columns", ())}
        chooses_rows = bool(keys & {"where", "exclude", "sum_over", "rename", "stratum", "covers"})
        faults = {doubt.kind, COUNTED_TWICE} if chooses_rows else {doubt.kind}
        try:
            left = [d for d in self.read(options) if isinstance(d, Doubt) and d.kind in faults]
        except InputError as error:
            left = [cause := error.args[0]]
            is_curable = isinstance(cause, Doubt) and len(cause.hints) == 1 and "___" not in cause
            if not is_curable and getattr(cause, "kind", "") not in faults:
                raise InputError(self.write_message(cause, options, steps - 1)) from None
        if not left:
            return Hint(hint.text, options)
        if left[0].kind == doubt.kind or len(left[0].hints) != 1 or steps <= 1:
            return None
        (cure,) = left[0].hints
        remedy = cure.text.replace("<>", f"{_named(cure.change)} as shown")
        problem = f"{left[0].lstrip(': ')} {remedy}"
        text = f"{hint.text} That last choice also deals with a second problem: {problem}"
        return self._try_hint(doubt, options, Hint(text, cure.change), steps - 1)

    def _spell_out(self, options: Options) -> str:
        """Write out each changed option in full, so that it can replace the user's own."""
        words = []
        for key in (*_HINTED, "covers"):
            if key in options and (value := options[key]) != self.options.get(key):
                value = value[0] if isinstance(value, list) and len(value) == 1 else value
                if key == "columns":
                    value = {role: NO_COLUMN if at is False else at for role, at in value.items()}
                words.append(f"`{key}` to {as_option(value)}")
        return " and ".join(words)


def _named(options: Options) -> str:
    return " and ".join(f"`{key}`" for key in options)


def spells_out_a_mapping(message: str) -> bool:
    """Say whether a message gives an option whose value is a mapping, or a list of them."""
    return bool(re.search(r"` to \[?\{", message))


def with_directions(message: str, directions: str = "") -> str:
    """End a message that spells out options with where they go: by default, beside `data`."""
    if ": ___" in message:
        message += " Replace ___ with your choice."
    if keys := dict.fromkeys(_SPELT_OUT.findall(message)):
        start = f"The option `{next(iter(keys))}` goes" if len(keys) == 1 else "These options go"
        usual = f"{start} beside the survey's `data` in the model, or in the call to `read_survey`."
        if spells_out_a_mapping(message) and not is_in_r():
            usual += " In a model file, write = in place of each colon."
        message += f" {directions or usual}"
    return message


def apply_change(options: Options, change: Options) -> Options:
    """Apply a hint's change to the options, merging mappings and adding to `exclude`."""
    after = dict(options)
    for key, value in change.items():
        earlier = options.get(key)
        # A newly named uncertainty column replaces any that was named before.
        if key == "columns" and value.keys() & {*UNCERTAINTY, *BOUNDS}:
            earlier = {k: v for k, v in options[key].items() if k not in (*UNCERTAINTY, *BOUNDS)}
        if key == "where":  # it leaves no rows for an `exclude` rule on the same heading alone
            same = {"stratum", *map(str.casefold, value)}
            after["exclude"] = [r for r in after["exclude"] if not {*map(str.casefold, r)} <= same]
        if key == "exclude":
            value = [*after[key], *value]
        after[key] = {**(earlier or {}), **value} if isinstance(value, Mapping) else value
    return after


def as_option(value: Any) -> str:
    """Write an option's value as it would be typed in Python."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{as_option(k)}: {as_option(v)}' for k, v in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_option, value))}]"
    return (
        repr(value)
        if isinstance(value, bool)
        else json.dumps(value, ensure_ascii=False, default=str)
    )


def blank(option: str, *keys: str) -> str:
    """Write an option with ___ for each key's value, for a choice that only the user can make.

    The text is worded to follow "set".
    """
    return f"`{option}` to {{{', '.join(f'{as_option(key)}: ___' for key in keys)}}}"


def typical_sizes(cells: Iterable[tuple[str, Hashable, float]]) -> dict[str, float]:
    """Find each name's mean yearly sum, from cells of (name, year, value)."""
    sums: dict[str, dict[Hashable, float]] = {}
    for name, year, value in cells:
        of_name = sums.setdefault(name, {})
        if np.isfinite(value):
            of_name[year] = of_name.get(year, 0) + value
    return {name: float(np.mean([*years.values()] or [0])) for name, years in sums.items()}


def row_means(names: Iterable[str], estimates: Iterable[float]) -> dict[str, float]:
    """Find each name's mean over its rows, since a sum by year would count totals twice."""
    rows = enumerate(zip(names, estimates, strict=True))
    return typical_sizes((name, row, estimate) for row, (name, estimate) in rows)


def with_sizes(
    sizes: Mapping[str, float], unit: str = "", what: str = "mean estimate per row", most: int = 12
) -> str:
    """Write a sentence that gives each candidate's size, to help the user fill in a blank."""
    each = [
        f"{size:{',.0f' if size >= 100 else '.3g'}} for {str(name)!r}"
        for name, size in sizes.items()
    ]
    more = f" ({len(each) - most} more are not shown)" * (len(each) > most)
    return f"The {what}, in {unit or OWN_UNIT}, is {'; '.join(each[:most])}{more}."
