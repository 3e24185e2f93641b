"""Reading a table again with changed options or from new data, as `Model.replace` needs.

A table remembers its options in steps: those of its first reading, then each later reshaping. Every
change gives the table that a new model would have, or else a message names the option.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._base.errors import InputError, holding_warnings, warn
from .columns import CHOSE_ROWS
from .headings import plain
from .hints import as_option
from .options import recorded_options
from .reshaping import RESHAPING_KEYS
from .survey import read_table
from .table import GAVE_CVS, SCALED, Covers, Table

Options = Mapping[str, Any]
_BY_HEADING = ("where", "columns")  # a new value replaces the earlier one
_CUMULATIVE = ("exclude", "rename")  # a new value acts on the table that the earlier one left


@dataclass(frozen=True)
class Rereader:
    """A survey's table, with the arguments of `read_table` that are needed to read it again."""

    table: Table
    label: str
    need_cv: bool
    covariates: Sequence[str]
    covers: Covers | None = None

    @property
    def _steps(self) -> Sequence[Options]:
        return self.table.source.options or [{}]

    @property
    def _keys(self) -> list[str]:
        return list(dict.fromkeys(key for step in self._steps for key in step))

    def of_new_data(self, data: Any, changes: Options) -> Table:
        """Read new data with `changes`, and with those earlier options that still suit them."""
        self._warn_of_dropped_entries(changes)
        if self.table.source.options is None and (done := self._what_was_done()):
            return _with_notice(
                self._read(data, [changes]),
                f"{self.label}: this model was saved in an older format that does not record "
                "`where`, `exclude`, `rename` or `scale`, so those options were not applied to "
                f"the new data. This is what was done to the old data: {done} Give those options "
                "again, or build a new Model.",
            )
        steps, kept = self._steps_with(changes), [k for k in self._keys if k not in changes]
        if not kept:
            return self._read(data, steps)
        causes = []
        for count in range(len(kept) + 1):  # drop as few options as possible
            for dropped in itertools.combinations(kept, count):
                table = self._try_reading(
                    data, self._steps_with({**changes, **dict.fromkeys(dropped)})
                )
                if isinstance(table, InputError):
                    causes.append(str(table))
                elif "scale" in {*kept} - {*dropped} and self._is_scaled_twice(table):
                    causes.append("The new estimates seem to be already scaled.")
                elif "rename" in {*kept} - {*dropped} and self._is_renamed_twice(table):
                    causes.append("The new strata seem to be already renamed.")
                elif not dropped:
                    return self._read(data, steps)
                elif not self._has_grown(table, dropped):
                    return self._read_without(dropped, data, changes, causes[0])
        raise InputError(
            f"{causes[0]} The new data were read with the model's earlier {_named(kept)}. To drop "
            "an earlier option, set it to None."
        )

    def with_options(self, changes: Options) -> Table:
        """Apply changed options to the same data, reading the original again if need be."""
        is_unknown = self.table.source.options is None and bool(self._what_was_done())
        changes = {
            key: value
            for key, value in changes.items()
            if value is not None or key in self._keys or is_unknown
        }
        is_whole = set(self.covariates) <= set(self.table.source.covariates)
        if is_whole and not changes:
            return self.table
        data = self.table.original and self.table.original.unchanged()
        if data is not None and not (is_whole and self._only_reshapes(changes)):
            self._warn_of_dropped_entries(changes)
            if is_whole or isinstance(
                error := self._try_reading(data, self._steps_with(changes)), Table
            ):
                return self._read_further(data, changes)
            raise InputError(f"{error} Give `data` again, with a column for each covariate.")
        for key, value in changes.items():
            if not self._only_reshapes({key: value}):
                raise InputError(
                    f"{self.label}.{key}: to change this option the table must be read again, but "
                    "its file has changed or is no longer available. Give `data` again, together "
                    f"with `{key}`."
                )
        return self._reshaped_further(data, changes) if changes else self.table

    def _only_reshapes(self, changes: Options) -> bool:
        """Say whether the changes can act on the table as it stands, without its original."""
        source = self.table.source
        is_done = {"scale": source.is_scaled, "missing_cv": source.has_given_cvs}
        return all(
            key in RESHAPING_KEYS and value not in (None, [], {}) and not is_done.get(key)
            for key, value in changes.items()
        )

    def _reshaped_further(self, data: Any, changes: Options) -> Table:
        """Apply changes that only reshape, and warn if earlier options affect the result.

        `data` is the table's original file or DataFrame, or None if that is not at hand.
        """
        step = recorded_options(changes, self.label)
        earlier_rules = [rule for each in self._steps for rule in each.get("exclude", ())]
        repeats_them = all(rule in step.get("exclude", ()) for rule in earlier_rules)
        step["exclude"] = [rule for rule in step.get("exclude", ()) if rule not in earlier_rules]
        afresh = None
        if data is not None and any(self._steps):
            afresh = self._try_reading(data, self._steps_with(changes))
        if isinstance(further := self._try_reading(self.table, [step]), InputError):
            if isinstance(afresh, Table) or (data is not None and not any(self._steps)):
                return self._read_further(data, changes)
            raise further
        if isinstance(afresh, Table):
            if not (is_other := not afresh.to_frame().equals(further.to_frame())):
                return self._read_again(data, changes)  # without notices that no longer hold
        else:
            chose_rows = (
                c for c in self.table.source.changes if not c.startswith((SCALED, GAVE_CVS))
            )
            is_other = any(chose_rows) and bool(changes.keys() & _CUMULATIVE)
            is_other &= not (repeats_them and set(self._keys) & {*_CUMULATIVE} == {"exclude"})
        if is_other:
            self._warn_that_earlier_stand(list(changes))
        return self._read(self.table, [step])

    def _read_further(self, data: Any, changes: Options) -> Table:
        """Read the original again, adding a new `exclude` or `rename` to any earlier one."""
        given = recorded_options(changes, self.label)
        further = [key for key in _CUMULATIVE if key in given]
        first, *later = self._steps_with({k: v for k, v in changes.items() if k not in further})
        first = dict(first)
        if "exclude" in further:
            earlier = [rule for rule in first.get("exclude", ()) if rule not in given["exclude"]]
            first["exclude"] = [*earlier, *given["exclude"]]
        if "rename" in further:
            first["rename"] = {**first.get("rename", {}), **given["rename"]}
        if standing := [k for k in further if first[k] != given[k] or any(k in s for s in later)]:
            self._warn_that_earlier_stand(standing)
        return self._read(data, [first, *later])

    def _warn_that_earlier_stand(self, keys: Sequence[str]) -> None:
        warn(
            f"{self.label}: the new {_named(keys)} acted on the table as earlier options had left "
            f"it, so these earlier changes still apply: {self._what_was_done()} To start again "
            "from the original table, give `data` again too."
        )

    def _warn_of_dropped_entries(self, changes: Options) -> None:
        for key in _BY_HEADING:
            new, old = changes.get(key), self._steps[0].get(key, {})
            if isinstance(new, Mapping) and (lost := {k: old[k] for k in old if k not in new}):
                warn(
                    f"{self.label}: the new `{key}` replaces the earlier one, so "
                    f"{as_option(lost)} no longer applies. To keep that choice, include it in the "
                    f"new `{key}`. To drop it without this warning, include its key with the "
                    "value None."
                )

    def _steps_with(self, changes: Options) -> list[Options]:
        """List the steps of options, with `changes` put in the first and taken from the rest."""
        first, *later = ({k: v for k, v in s.items() if k not in changes} for s in self._steps)
        return [{**first, **changes}, *filter(None, later)]

    def _read(self, data: Any, steps: Sequence[Options]) -> Table:
        for step in steps:
            data = read_table(data, step, self.label, self.need_cv, self.covariates, self.covers)
        return data

    def _read_again(self, data: Any, changes: Options) -> Table:
        return self._read(data, self._steps_with(changes))

    def _try_reading(self, data: Any, steps: Sequence[Options]) -> Table | InputError:
        """Read a table that may not be used, without warnings, and return any error unraised."""
        with holding_warnings():
            try:
                return self._read(data, steps)
            except InputError as error:
                return error

    def _read_without(
        self, dropped: Sequence[str], data: Any, changes: Options, cause: str
    ) -> Table:
        """Read new data without the `dropped` options, and warn that `cause` was the reason."""
        table = self._read_again(data, {**changes, **dict.fromkeys(dropped)})
        values = {key: step[key] for step in self._steps for key in dropped if key in step}
        return _with_notice(
            table,
            f"{self.label}: the new data were read without the model's {_named(dropped)}, "
            f"{as_option(values)}, for this reason: {cause} Set {_named(dropped)} to suit the new "
            "table, or to None to stop this warning.",
        )

    def _is_scaled_twice(self, table: Table) -> bool:
        """Say whether new data seem already scaled, as an edited copy of `model.data()` is."""
        scale = math.prod(step.get("scale", 1) for step in self._steps)
        new, old = (each.to_frame().query("value > 0") for each in (table, self.table))
        if new.empty or old.empty or scale == 1:
            return False
        both = new.merge(old, on=["stratum", "year"])
        ratios = both["value_x"] / both["value_y"]
        ratio = ratios.median() if len(both) else new["value"].median() / old["value"].median()
        return abs(math.log(ratio / scale)) < abs(math.log(scale)) / 4

    def _is_renamed_twice(self, table: Table) -> bool:
        """Say whether the model's own estimates have come back under other strata's names."""
        both = (
            table.to_frame().query("value > 0").merge(self.table.to_frame(), on=["year", "value"])
        )
        return bool((both["stratum_x"] != both["stratum_y"]).mean() > 0.5)

    def _has_grown(self, table: Table, dropped: Sequence[str]) -> bool:
        """Say whether dropping `where` let in more strata, which shows that it is still needed.

        The new table may only spell its values differently.
        """
        return "where" in dropped and len(table.strata) > len(self.table.strata)

    def _what_was_done(self) -> str:
        source = self.table.source
        choices = [line for line in source.reading if line.startswith((CHOSE_ROWS, "Added up"))]
        return " ".join([*choices, *source.changes])


def names_before_renaming(table: Table, stratum: str, year: int) -> list[str]:
    """Find the original names of the strata behind an estimate, since `exclude` needs those."""
    first = (table.source.options or [{}])[0]
    renamed = {plain(old): new for old, new in first.get("rename", {}).items()}
    names = [old for old, new in first.get("rename", {}).items() if new == stratum]
    if names and (data := table.original and table.original.unchanged()) is not None:
        whole = Rereader(table, "table", False, ())._try_reading(data, [{**first, "rename": None}])
        if isinstance(whole, Table):
            rows = zip(whole.stratum, whole.year, strict=True)
            names = [s for s, y in rows if y == year and renamed.get(plain(s), s) == stratum]
    return names or [stratum]


def _named(keys: Sequence[str]) -> str:
    return " and ".join(f"`{key}`" for key in keys)


def _with_notice(table: Table, notice: str) -> Table:
    warn(notice)
    return table.with_source(notices=(*table.source.notices, notice))
