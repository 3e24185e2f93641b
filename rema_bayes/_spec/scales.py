"""Between a parameter's own scale and the unconstrained one on which it is estimated.

That is its logit when it has two limits, its logarithm when it has one, and itself otherwise.
"""

import numpy as np


def to_natural(unconstrained: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        between = low + (high - low) / (1 + np.exp(-unconstrained))
        above = np.where(np.isfinite(low), low + np.exp(unconstrained), unconstrained)
    return np.where(np.isfinite(high), between, above)


def to_unconstrained(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        above = np.where(np.isfinite(low), np.log(value - low), value)
        return np.where(np.isfinite(high), above - np.log(high - value), above)


def slope(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How fast the value changes with its unconstrained form."""
    with np.errstate(all="ignore"):
        above = np.where(np.isfinite(low), value - low, 1.0)
        return np.where(np.isfinite(high), above * (high - value) / (high - low), above)
