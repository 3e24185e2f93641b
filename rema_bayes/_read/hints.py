"""Doubts about a table, and hints that are tried before they are given.

Code that reads a table states a `Doubt`, as a warning or as the message of an `InputError`.
`Trials` applies each of its hints, reads again, and spells only those that work.
"""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.errors import InputError
from .headings import BOUNDS, UNCERTAINTY

Options = Mapping[str, Any]
COUNTED_TWICE = "counted twice"  # a doubt that no hint may leave behind
NO_COLUMN = "none"  # for the stratum: as False, but spelt alike in Python, R and TOML
_MOST_STEPS = 3  # refusals that one hint may mend in turn


class Hint(NamedTuple):
    text: str  # with <> where the options go
    change: Options


class Doubt(str):
    """Its text, with what might settle it. `otherwise` is said if none of that does."""

    kind: str
    hints: Sequence[Hint]
    otherwise: str

    def __new__(cls, text: str, kind: str = "", *hints: Hint, otherwise: str = "") -> Self:
        doubt = super().__new__(cls, text)
        doubt.kind, doubt.hints, doubt.otherwise = kind, hints, otherwise
        return doubt

    def at(self, place: str) -> "Doubt":
        return Doubt(f"{place}: {self}", self.kind, *self.hints, otherwise=self.otherwise)


class Trials(NamedTuple):
    """`read` gives the doubts of a reading with those options, or raises its refusal."""

    read: Callable[[Options], Sequence[str]]
    options: Options

    def told(self, doubt: str) -> str:
        if not isinstance(doubt, Doubt):
            return doubt
        said, obstacle = [], ""
        for hint in doubt.hints:
            try:
                if (options := self._settling(doubt, self.options, hint.change)) is not None:
                    said.append(self._spelt(options).join(hint.text.rsplit("<>", 1)))
            except InputError as error:
                obstacle = f"No option was found that is enough, since this would remain: {error}"
        return " ".join(filter(None, [doubt, *(said or [doubt.otherwise, obstacle])]))

    def _settling(
        self, doubt: Doubt, options: Options, change: Options, steps: int = _MOST_STEPS
    ) -> Options | None:
        """The options with the change, and with any sure cure of the refusal that it uncovers."""
        options = changed(options, change)
        try:
            left = {each.kind for each in self.read(options) if isinstance(each, Doubt)}
        except InputError as error:
            if isinstance(cause := error.args[0], Doubt) and cause.kind == doubt.kind:
                return None
            if not isinstance(cause, Doubt) or len(cause.hints) != 1 or steps == 1:
                raise InputError(
                    Trials(self.read, options).told(cause) if steps > 1 else cause
                ) from None
            return self._settling(doubt, options, cause.hints[0].change, steps - 1)
        # Which rows are kept has no bearing on what a column of spread holds.
        changed_keys = {*change, *change.get("columns", ())}
        chooses_rows = bool(changed_keys & {"where", "exclude", "sum_over", "rename", "stratum"})
        return None if doubt.kind in left or (chooses_rows and COUNTED_TWICE in left) else options

    def _spelt(self, options: Options) -> str:
        """Each changed option is given whole, so that it can take the place of the user's own."""
        words = []
        for key in ("columns", "where", "exclude", "sum_over", "rename", "cv_unit", "strata"):
            if key in options and (value := options[key]) != self.options.get(key):
                value = value[0] if isinstance(value, list) and len(value) == 1 else value
                if key == "columns":
                    value = {role: NO_COLUMN if at is False else at for role, at in value.items()}
                words.append(f"`{key}` {'to ' * (key == 'cv_unit')}{as_option(value)}")
        return " and ".join(words)


def changed(options: Options, change: Options) -> Options:
    after = dict(options)
    for key, value in change.items():
        earlier = options.get(key)
        if key == "columns" and value.keys() & {*UNCERTAINTY, *BOUNDS}:  # in place of any other
            earlier = {k: v for k, v in options[key].items() if k not in (*UNCERTAINTY, *BOUNDS)}
        if key == "where":  # which leaves no rows for a rule on the same heading alone
            same = {"stratum", *map(str.casefold, value)}
            after["exclude"] = [r for r in after["exclude"] if not {*map(str.casefold, r)} <= same]
        if key == "exclude":
            value = [*after[key], *value]
        after[key] = {**(earlier or {}), **value} if isinstance(value, Mapping) else value
    return after


def as_option(value: Any) -> str:
    """As it would be typed in Python."""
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
    """For a choice that the numbers cannot make."""
    return f"`{option}` {{{', '.join(f'{as_option(key)}: ___' for key in keys)}}}"


def typical_sizes(cells: Iterable[tuple[str, Hashable, float]]) -> dict[str, float]:
    """From (name, year, value): each name's mean of its yearly sums."""
    sums: dict[str, dict[Hashable, float]] = {}
    for name, year, value in cells:
        of_name = sums.setdefault(name, {})
        if np.isfinite(value):
            of_name[year] = of_name.get(year, 0) + value
    return {name: float(np.mean([*years.values()] or [0])) for name, years in sums.items()}


def with_sizes(sizes: Mapping[str, float], most: int = 12) -> str:
    """As in 'all: 103,683; GE65: 71,200'."""
    each = [f"{name}: {size:{',.0f' if size >= 100 else '.3g'}}" for name, size in sizes.items()]
    more = f"; and {len(each) - most} more" * (len(each) > most)
    return f"Their mean sizes are {'; '.join(each[:most])}{more}."
