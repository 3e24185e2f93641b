"""Columns of the hauls alone, such as the vessel: they are fitted, and held fixed in the index."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, unknown
from .._read.cells import as_name
from .._read.headings import words
from .._read.table import natural_order
from ._geometry import Hauls

_CODES = {"vessel", "boat", "ship", "gear", "net", "skipper", "code", "id"}
_FEW_VALUES, _MOST_CLASSES = 6, 50


class Catchability(NamedTuple):
    """The catchability columns as they are fitted, and the conditions that the index is for."""

    columns: dict[str, np.ndarray]  # each (haul,), by its slopes' name, and zero at the reference
    references: list[str]  # each column's reference, in words


def parse_catchability(given: Any) -> dict[str, Any]:
    """Read the `catchability` setting as each column's reference value, or None for the default.

    The reference is the number or class that the index is calculated for.
    """
    if isinstance(given, Mapping):
        return {
            as_name(name): None if value is True else value
            for name, value in given.items()
            if value is not None
        }
    return dict.fromkeys(map(as_name, _options.none_or_more("catchability", given)))


def catchability_of(hauls: Hauls, references: Mapping[str, Any]) -> Catchability:
    """Turn the hauls' catchability columns into columns that are zero at their reference.

    A measurement is centred on its reference. Classes become a column of 0s and 1s for each class
    but the reference. `references` is from `parse_catchability`.
    """
    effects = Catchability({}, [])
    for (name, reference), values in zip(references.items(), hauls.catchability, strict=True):
        if len(set(values.tolist())) == 1:
            raise InputError(
                f"catchability: {name!r} is the same in every haul, so its effect cannot be "
                "estimated. Remove it from `catchability`."
            )
        if _holds_classes(name, values, reference):
            labels = np.array([as_name(value) for value in values.tolist()])
            usual, *others = _list_classes(name, labels, reference)
            effects.columns.update(
                {f"{name}: {other}": 1.0 * (labels == other) for other in others}
            )
            effects.references.append(f"the class {usual!r} of {name!r}")
        else:
            at = values.mean() if reference is None else reference
            at = _options.number(f"catchability.{name}", at)
            effects.columns[name] = values - at
            effects.references.append(f"{name!r} at {at:.4g}{', its mean' * (reference is None)}")
    return effects


def _holds_classes(name: str, values: np.ndarray, reference: Any) -> bool:
    """Say whether a column holds classes, and not measurements.

    Whole numbers may be classes: a vessel's code is a number, but a straight line through the codes
    would mean nothing.
    """
    if values.dtype == object or isinstance(reference, str):
        return True
    is_whole = bool((values == values.round()).all())
    has_few = reference is None and len(set(values.tolist())) <= _FEW_VALUES
    return is_whole and (has_few or bool(words(name) & _CODES))


def _list_classes(name: str, labels: np.ndarray, reference: Any) -> list[str]:
    """List a column's classes with the reference first, which by default has the most hauls."""
    classes = sorted(set(labels.tolist()), key=natural_order)
    if len(classes) > _MOST_CLASSES:
        raise InputError(
            f"catchability: {name!r} has {len(classes)} classes, which is more than the limit of "
            f"{_MOST_CLASSES}. Combine some classes. If the column is a measurement, give it as "
            "numbers."
        )
    first = max(classes, key=labels.tolist().count) if reference is None else as_name(reference)
    if first not in classes:
        raise unknown(f"catchability.{name}", "class", first, classes)
    return [first, *(other for other in classes if other != first)]
