"""Compiled functions, made once for each shape of data and kept in memory and on disk."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import disk_cache
from .compiling import compile_here

_KEPT_IN_MEMORY = 48
_BATCH = 100
_kept: OrderedDict[Any, Any] = OrderedDict()
_building: dict[Any, threading.Lock] = {}
_lock = threading.Lock()

Kernel = Callable[..., tuple[np.ndarray, ...]]


def bind(name: str, fixed: Any, compiler: Callable[..., Any] = compile_here) -> Kernel:
    """The function "module:function" of this package, with `fixed` as its first argument.

    It takes arrays of the same shapes in every call, and returns a tuple of NumPy arrays. It
    goes by name because code found on disk needs neither its module nor NumPyro imported.
    """
    leaves, structure = jax.tree.flatten(fixed)
    with jax.enable_x64(True):
        leaves = jax.device_put(leaves, jax.devices("cpu")[0])
    executable = None

    def call(*arrays: Any) -> tuple[np.ndarray, ...]:
        nonlocal executable
        with jax.enable_x64(True):
            if executable is None:
                executable = _find(name, structure, (*leaves, *arrays), compiler)
            return tuple(map(np.asarray, executable(*leaves, *arrays)))

    return call


def in_batches(kernel: Kernel, *arrays: np.ndarray) -> list[np.ndarray]:
    """A kernel over the first axis of arrays of any length, which needs only one compilation."""
    count, parts = len(arrays[0]), []
    for start in range(0, count, _BATCH):
        chosen = np.minimum(np.arange(start, start + _BATCH), count - 1)
        parts.append(kernel(*(array[chosen] for array in arrays)))
    return [np.concatenate(own)[:count] for own in zip(*parts, strict=True)]


def _find(name: str, structure: Any, arrays: tuple[Any, ...], compiler: Callable[..., Any]) -> Any:
    key = (name, structure, tuple((array.shape, str(array.dtype)) for array in arrays))
    with _lock:
        own_lock = _building.setdefault(key, threading.Lock())
    with own_lock:
        executable = _kept.get(key) or disk_cache.load(repr(key), arrays)
        if executable is None:
            executable, content = compiler(name, structure, arrays)
            if content:
                disk_cache.store(repr(key), content)
        with _lock:
            _kept[key] = executable
            _kept.move_to_end(key)
            while len(_kept) > _KEPT_IN_MEMORY:
                _building.pop(_kept.popitem(last=False)[0], None)
    return executable
