"""Compiled functions, made once for each shape of data and kept in memory and on disk."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .compiling import Compilation

_KEPT_IN_MEMORY = 48
_BATCH = 50
_kept: OrderedDict[Any, Any] = OrderedDict()
_building: dict[Any, threading.Lock] = {}
_lock = threading.Lock()

Kernel = Callable[..., tuple[np.ndarray, ...]]


def _on_device(arrays: Any) -> Any:
    return jax.device_put(arrays, jax.devices("cpu")[0])


def _flattened(fixed: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(fixed)
    return [np.array(leaf) for leaf in leaves], structure  # copies, which later edits cannot reach


def start_compiling(name: str, fixed: Any, *arrays: np.ndarray) -> None:
    """In another process, with whole loops, for a later `bind` and a call with these shapes."""
    leaves, structure = _flattened(fixed)
    with jax.enable_x64(True):
        _find(name, structure, (*leaves, *arrays), whole_loops=True, wait=False)


def bind(name: str, fixed: Any, whole_loops: bool = False) -> Kernel:
    """The function "module:function" of this package, with `fixed` as its first argument.

    It takes arrays of the same shapes in every call, and returns a tuple of NumPy arrays. It
    goes by name so that a command that finds it on disk need not import NumPyro.
    """
    leaves, structure = _flattened(fixed)
    executable, is_on_device = None, False

    def call(*arrays: Any) -> tuple[np.ndarray, ...]:
        nonlocal executable, leaves, is_on_device
        with jax.enable_x64(True):
            if executable is None:
                executable = _find(name, structure, (*leaves, *arrays), whole_loops)
            elif not is_on_device:  # which pays only from the second call
                leaves, is_on_device = _on_device(leaves), True
            return tuple(map(np.asarray, executable(*leaves, *arrays)))

    return call


def in_batches(kernel: Kernel, *arrays: np.ndarray) -> list[np.ndarray]:
    """A kernel over the first axis of arrays of any length, which needs only one compilation."""
    count = len(arrays[0])

    def run(start: int) -> tuple[np.ndarray, ...]:
        chosen = np.minimum(np.arange(start, start + _BATCH), count - 1)
        return kernel(*(array[chosen] for array in arrays))

    parts = [run(0)]  # which compiles, where an interrupt can reach it
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        parts += pool.map(run, range(_BATCH, count, _BATCH))
    return [np.concatenate(own)[:count] for own in zip(*parts, strict=True)]


def _find(
    name: str, structure: Any, arrays: tuple[Any, ...], whole_loops: bool, wait: bool = True
) -> Any:
    key = (name, structure, tuple((array.shape, str(array.dtype)) for array in arrays))
    with _lock:
        own_lock = _building.setdefault(key, threading.Lock())
    with own_lock:
        executable = _kept.get(key) or Compilation(name, structure, _on_device(arrays), whole_loops)
        _keep(key, executable)  # so that an interrupt while waiting loses nothing
        if wait and isinstance(executable, Compilation):
            _keep(key, executable := executable.result())
    return executable


def _keep(key: Any, executable: Any) -> None:
    with _lock:
        _kept[key] = executable
        _kept.move_to_end(key)
        while len(_kept) > _KEPT_IN_MEMORY:
            _building.pop(_kept.popitem(last=False)[0], None)
