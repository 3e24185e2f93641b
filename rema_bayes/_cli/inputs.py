"""From the files and flags on the command line to models and fits."""

import glob
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._fit import Fit
from .._model import Model
from .._read.survey import READING_KEYS


def expanded(paths: list[Path]) -> list[Path]:
    """Windows' shells leave wildcards to the program."""
    matches = ([] if path.exists() else sorted(glob.glob(str(path))) for path in paths)  # noqa: PTH207
    return [
        Path(name)
        for path, found in zip(paths, matches, strict=True)
        for name in found or [str(path)]
    ]


def reading(options: Namespace) -> dict[str, Any]:
    given = {
        key: getattr(options, key) for key in READING_KEYS if getattr(options, key) is not None
    }
    if "columns" in given:
        given["columns"] = {
            role: False if name == "false" else name for role, name in given["columns"]
        }
    if "where" in given:
        given["where"] = {
            key: [v for k, v in given["where"] if k == key] for key, _ in given["where"]
        }
    return given


def changes(options: Namespace) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if options.natural_mortality is not None:
        found["harvest"] = {"natural_mortality": options.natural_mortality}
    if options.end_year is not None:
        found["end_year"] = options.end_year
    if options.zeros is not None:
        found["biomass"] = {"zeros": options.zeros}
    return found


def refuse_idle(path: Path, given: dict[str, Any], remedy: str) -> None:
    if given:
        flag = {"harvest": "natural-mortality", "biomass": "zeros"}.get(
            key := next(iter(given)), key
        )
        raise InputError(f"{path}: --{flag.replace('_', '-')} has no effect on this file. {remedy}")


def model_from(path: Path, options: Namespace) -> Model:
    table_options, settings, suffix = reading(options), changes(options), path.suffix.lower()
    if suffix == ".toml":
        refuse_idle(path, table_options, "Set it under [biomass] in the file.")
        model = Model.from_toml(path)
        return model.replace(**settings) if settings else model
    if suffix == ".nc":
        raise InputError(
            f"{path.name}: is a saved fit. Give it to check or compare, or fit its model file."
        )
    if suffix in (".rep", ".dat"):
        from .._read_admb import read_admb

        strata = table_options.pop("strata", None)
        refuse_idle(path, table_options, "Remove it.")
        return read_admb(path, strata, **settings).model
    survey = {"data": path, **table_options, **settings.pop("biomass", {})}
    return Model(survey, name=path.stem, **settings)


def opened(path: Path, options: Namespace) -> Model | Fit:
    if path.suffix.lower() != ".nc":
        return model_from(path, options)
    from .._load import load_with

    settings = changes(options)
    harvest = settings.pop("harvest", None)
    refuse_idle(path, reading(options) | settings, "Give the model file instead.")
    return load_with(path, {"harvest": harvest} if harvest else {})


def fitted(source: Model | Fit, options: Namespace) -> Fit:
    return source if isinstance(source, Fit) else source.fit(options.method, options.seed)
