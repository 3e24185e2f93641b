"""The built-in model's states in years after its data, where only the walk has a say."""

import numpy as np

from .._program_data import positions_of
from .._spec.spec import Spec


def stratum_slots(spec: Spec, kind: str) -> np.ndarray:
    return positions_of(spec, spec.parameters, kind)[0]


def steps_ahead(spec: Spec, values: np.ndarray, years: int) -> tuple[np.ndarray, ...]:
    """How much is kept of the distance from the level, the log level, and the added variance.

    Each is (..., year ahead, stratum). A walk with no reversion has a phi of 1.
    """
    padded = np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)[..., None, :]
    kinds, ahead = ("process_error", "reversion", "level"), np.arange(1, years + 1)[:, None]
    error, phi, level = (padded[..., stratum_slots(spec, kind)] for kind in kinds)
    return phi**ahead, np.log(level), error**2 * np.cumsum(phi ** (2 * ahead - 2), axis=-2)


def draw_noise(kept: np.ndarray, variance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """What the steps add, as (chain, draw, year ahead, stratum)."""
    noise = random.standard_normal(kept.shape) * np.sqrt(variance[:, :, :1])
    for year in range(1, kept.shape[2]):
        noise[:, :, year] += kept[:, :, 0] * noise[:, :, year - 1]
    return noise
