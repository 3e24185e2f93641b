"""Arrays that may be NumPy's or JAX's, and random keys as plain numbers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = Array | float
# JAX's own annotation wants the carry to keep one type, though it may start as NumPy's.
scan: Callable[..., tuple[Any, Any]] = jax.lax.scan


def as_key(numbers: Array) -> Array:
    """Turn two unsigned 32-bit numbers, such as a row of `random_keys`, into a JAX random key."""
    return jax.random.wrap_key_data(jax.numpy.asarray(numbers), impl="threefry2x32")


def random_keys(count: int, random: np.random.Generator) -> np.ndarray:
    """Draw random keys as plain numbers (count, 2), which compiled code can be given."""
    return random.integers(2**32, size=(count, 2), dtype=np.uint32)
