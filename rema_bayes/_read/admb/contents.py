"""What an ADMB file holds, by position, before anything has a name."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    years: np.ndarray
    values: np.ndarray  # (year, stratum), negative where there was no survey
    spreads: np.ndarray
    spread: str | None = "cv"  # what they are: "cv", "se", or None where the file does not say


@dataclass(frozen=True)
class Contents:
    start_year: int
    end_year: int
    biomass: Series
    index: Series | None = None
    # Only input files have these.
    process_error_groups: np.ndarray | None = None
    index_groups: np.ndarray | None = None
    index_weight: float | None = None
    # Only reports have these.
    q_count: int | None = None
    log_biomass: np.ndarray | None = None
    sd_log_biomass: np.ndarray | None = None


def are_years(values: np.ndarray) -> bool:
    whole = (values == np.round(values)) & (values > 0) & (values <= 9999)
    return bool(len(values) and whole.all() and (np.diff(values) > 0).all())


def as_float(word: str) -> float:
    """Raises ValueError unless the word is a number, in any of the ways that C++ prints one."""
    if word.lower().lstrip("+-").startswith(("1.#", "nan")):
        return np.nan
    if "_" in word or not word.isascii():
        raise ValueError(word)
    return float(word)
