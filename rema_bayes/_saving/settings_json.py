"""A model's settings as JSON, with its tables set aside to be saved as arrays."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._read.cells import as_name
from .._spec.priors import UNSAVEABLE, parse_prior

_TABLE = "saved table"


def to_json(
    settings: Mapping[str, Any], quiet: bool = False
) -> tuple[str, dict[str, pd.DataFrame]]:
    tables: dict[str, pd.DataFrame] = {}

    def plain(value: Any) -> Any:
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            group = f"table_{len(tables)}"
            tables[group] = pd.DataFrame(dataclasses.asdict(value))
            return {_TABLE: group, "kind": type(value).__name__}
        if hasattr(value, "log_prob"):
            prior = parse_prior("prior", value, 0, math.inf)
            if prior.family.key.startswith(UNSAVEABLE) and not quiet:
                warn(
                    f"prior: {prior.label} is a class of your own, so only its name is saved. The "
                    "results are whole, but give the prior again before refitting."
                )
            return prior.setting
        if isinstance(value, Mapping):
            return {
                key if isinstance(key, str) else as_name(key): plain(v) for key, v in value.items()
            }
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Iterable) and not isinstance(value, str):
            return [plain(item) for item in value]
        return value

    return json.dumps(plain(settings), default=float), tables


def from_json(
    text: str, tables: Mapping[str, Mapping[str, np.ndarray]], kinds: Iterable[type]
) -> Any:
    """`kinds` are the classes of table that the model holds."""
    by_name = {kind.__name__: kind for kind in kinds}

    def restored(value: dict[str, Any]) -> Any:
        is_table = isinstance(value.get(_TABLE), str) and value[_TABLE] in tables
        return by_name[value["kind"]](**tables[value[_TABLE]]) if is_table else value

    return json.loads(text, object_hook=restored)
