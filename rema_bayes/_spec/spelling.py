"""Making changes to a model's settings, and writing them out as users would type them."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from .._read.rereading import names_before_renaming
from .._read.table import Table
from .parameters import SHARED_GROUP
from .settings import merge_nested
from .surveys import BIOMASS

Change = dict[str, Any]  # the arguments of `Model.replace`


def of_survey(survey: str, **options: Any) -> Change:
    """Make a change that sets these options of a survey, or of the model if `survey` is ""."""
    if not survey:
        return options
    return {BIOMASS: options} if survey == BIOMASS else {"index": {survey: options}}


def join_changes(changes: Sequence[Change]) -> Change:
    """Combine several changes into one that does what each does, in turn."""
    whole: Change = {}
    for change in changes:
        whole = merge_nested(whole, change)
    return whole


def by_survey(change: Change) -> dict[str, Mapping[str, Any]]:
    """Group a change's options by the name of their survey, with the model's own under ""."""
    of_model = {key: value for key, value in change.items() if key not in (BIOMASS, "index")}
    parts = {"": of_model, BIOMASS: change.get(BIOMASS), **change.get("index", {})}
    return {name: options for name, options in parts.items() if options}


def as_python(change: Change) -> str:
    """Write a change as a call of `model.replace`. `from_r.spelt` turns that into R."""

    def typed(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{typed(key)}: {typed(v)}' for key, v in value.items())}}}"
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(typed, value))}]"
        is_word = value is None or isinstance(value, bool)
        return repr(value) if is_word else json.dumps(value, ensure_ascii=False)

    return f"model.replace({', '.join(f'{key}={typed(value)}' for key, value in change.items())})"


def as_model_file(change: Change, settings: Mapping[str, Any]) -> str:
    """Write a change as instructions on which lines of a model file to set or remove.

    Each option is given whole, with what `settings` already has, since a file merges nothing.
    """
    edits, after = [], by_survey(merge_nested(settings, change))
    for survey, options in by_survey(change).items():
        heading = {"": "at the top", BIOMASS: "under [biomass]"}.get(survey)
        heading = heading or f"under [index.{_toml_key(survey)}]"
        for key in options:
            if (value := after[survey][key]) is None:
                edits.append(f"{heading}, remove any {key}")
            elif key == "process_error":
                kept = _toml(value)[2:-2]
                edits.append(f"under [{key}], set only {kept}" if kept else f"remove [{key}] whole")
            elif key == "exclude":
                rules = _ahead_of_renaming(value, after[survey]["data"])
                edits.append(f"{heading}, set {key} = {_toml(rules)}")
            else:
                edits.append(f"{heading}, set {key} = {_toml(value)}")
    return f"In a model file: {'; '.join(edits)}"


def spell_fixing(keys: Sequence[str], group: str) -> str:
    """Write the option that fixes one group's parameter, with a blank for its value.

    `keys` are those that the option is nested under, outermost first.
    """
    option = "fixed = ___" if group == SHARED_GROUP else f"fixed = {{ {_toml(group)} = ___ }}"
    for key in reversed(keys):
        option = f"{key} = {{ {option} }}"
    return option


def _ahead_of_renaming(rules: Any, table: Table) -> Any:
    """Rewrite the last rule of `exclude` with the names that its stratum has before `rename`.

    That rule names a stratum of the model, but a model file's rules name those of the data file.
    """
    *earlier, last = rules if isinstance(rules, list) else [rules]
    first, *others = names_before_renaming(table, last["stratum"], last["year"])
    last = {**last, "stratum": [first, *others] if others else first}
    return [*earlier, last] if earlier else last


def _toml(value: Any) -> str:
    """Write a value as inline TOML, leaving out any keys whose value is None."""
    if isinstance(value, Mapping):
        pairs = (f"{_toml_key(key)} = {_toml(v)}" for key, v in value.items() if v is not None)
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)


def _toml_key(key: Any) -> str:
    is_bare = re.fullmatch(r"[A-Za-z0-9_-]+", str(key))
    return str(key) if is_bare else json.dumps(str(key), ensure_ascii=False)
