"""A model's settings as JSON, with its tables set aside to be saved as arrays."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._read.cells import as_name
from .._read.table import Source, Table
from .._spec.priors import UNSAVEABLE
from .._spec.program import LostProgram, program_name

_TABLE, _PROGRAM, _COVARIATE = "saved table", "name of the program", "covariate_"


def to_json(
    settings: Mapping[str, Any], quiet: bool = False
) -> tuple[str, dict[str, pd.DataFrame]]:
    tables: dict[str, pd.DataFrame] = {}

    def plain(value: Any) -> Any:
        if value is not None and value is settings.get("program"):
            return {_PROGRAM: program_name(settings["program"])}
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            group = f"table_{len(tables)}"
            columns = {name: own for name, own in vars(value).items() if own is not None}
            source = {"source": columns.pop("source")._asdict()} if isinstance(value, Table) else {}
            columns |= {
                f"{_COVARIATE}{at}": a for at, a in enumerate(columns.pop("covariates", ()))
            }
            tables[group] = pd.DataFrame(columns)
            return {_TABLE: group, "kind": type(value).__name__, **source}
        if hasattr(value, "log_prob"):
            from .._spec.custom_priors import parse_custom

            prior = parse_custom("prior", value, -math.inf, math.inf)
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
        if not isinstance(value.get(_TABLE), str) or value[_TABLE] not in tables:
            return value
        source = {"source": Source(**value["source"])} if "source" in value else {}
        columns: dict[str, Any] = dict(tables[value[_TABLE]])
        if count := sum(name.startswith(_COVARIATE) for name in columns):
            columns["covariates"] = tuple(columns.pop(f"{_COVARIATE}{at}") for at in range(count))
        return by_name[value["kind"]](**columns, **source)

    settings = json.loads(text, object_hook=restored)
    if "program" in settings:
        settings["program"] = LostProgram(str(settings["program"][_PROGRAM]))
    return settings


def model_digest(settings: Mapping[str, Any]) -> str:
    """The same for two models whose fits would be, whatever their names and harvest rules."""
    fitted = {
        key: own for key, own in settings.items() if key not in ("name", "harvest", "what was read")
    }
    text, tables = to_json(fitted, quiet=True)
    plain = json.loads(text, object_hook=lambda own: own.get(_TABLE, own))
    content = [table.to_numpy().tolist() for table in tables.values()]
    return hashlib.sha256(json.dumps([plain, content], sort_keys=True).encode()).hexdigest()
