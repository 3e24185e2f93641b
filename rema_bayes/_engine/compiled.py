"""Compiled functions, made once for each shape of data and kept in memory and on disk."""

import contextlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export

from .._base.progress import waiting
from . import compiler_process, disk_cache

_KEPT_IN_MEMORY = 128
_BATCH = 50
_kept: OrderedDict[Any, Any] = OrderedDict()
_building: dict[Any, threading.Lock] = {}
_lock = threading.Lock()

Traceable = Callable[..., Any]  # a function of JAX arrays, that returns a tuple of them
Kernel = Callable[..., tuple[np.ndarray, ...]]


def _on_device(arrays: Any) -> Any:
    return jax.device_put(arrays, jax.devices("cpu")[0])


def _flattened(fixed: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(fixed)
    return [np.array(leaf) for leaf in leaves], structure  # copies, which later edits cannot reach


def start_compiling(function: Traceable, fixed: Any, *arrays: np.ndarray) -> None:
    """In another process, with whole loops, for a later `bind` and a call with these shapes."""
    leaves, structure = _flattened(fixed)
    with jax.enable_x64(True):
        _find(function, structure, (*leaves, *arrays), whole_loops=True, wait=False)


def bind(function: Traceable, fixed: Any, whole_loops: bool = False) -> Kernel:
    """`function` compiled, with `fixed` as its first argument.

    It takes arrays of the same shapes in every call, and returns a tuple of NumPy arrays.
    """
    leaves, structure = _flattened(fixed)
    executable, is_on_device = None, False

    def call(*arrays: Any) -> tuple[np.ndarray, ...]:
        nonlocal executable, leaves, is_on_device
        with jax.enable_x64(True):
            if executable is None:
                executable = _find(function, structure, (*leaves, *arrays), whole_loops)
            elif not is_on_device:  # which pays only from the second call
                leaves, is_on_device = _on_device(leaves), True
            return tuple(map(np.asarray, executable(*leaves, *arrays)))

    return call


def in_batches(kernel: Kernel, *arrays: np.ndarray, is_light: bool = False) -> list[np.ndarray]:
    """A kernel over the first axis of arrays of any length, which needs only one compilation.

    One that only draws random numbers `is_light`: calling it costs more than its work does.
    """
    count, size = len(arrays[0]), _BATCH * (4 if is_light else 1)

    def run(start: int) -> tuple[np.ndarray, ...]:
        chosen = np.minimum(np.arange(start, start + size), count - 1)
        return kernel(*(array[chosen] for array in arrays))

    parts = [run(0)]  # which compiles, where an interrupt can reach it
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        parts += pool.map(run, range(size, count, size))
    return [np.concatenate(batches)[:count] for batches in zip(*parts, strict=True)]


def _find(
    function: Traceable,
    structure: Any,
    arrays: tuple[Any, ...],
    whole_loops: bool,
    wait: bool = True,
) -> Any:
    key = (function, structure, tuple((array.shape, array.dtype) for array in arrays))
    with _lock:
        lock_of_key = _building.setdefault(key, threading.Lock())
    with lock_of_key:
        if (executable := _kept.get(key)) is None:
            executable = Compilation(function, structure, _on_device(arrays), whole_loops)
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


# Later versions keep optimisation barriers unasked. JAX 0.10 cannot keep them in whole loops.
_KEEP_BARRIERS: dict[str, Any] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# Makes whole loops into machine code, which doubles the sampler's speed. XLA takes it only from
# the environment, once for each process, and ends the process if it does not know it.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
_SECONDS_TO_WAIT = 30  # for the child, before this process compiles too
_SECONDS_TO_LIVE = 600  # for a child whose parent was killed
_LABEL = "Compiling the model"


class Compilation:
    """With `whole_loops` it starts at once in another process, and this one is free meanwhile."""

    def __init__(
        self, function: Traceable, structure: Any, arrays: tuple[Any, ...], whole_loops: bool
    ) -> None:
        self._arrays = arrays
        self._child: _Child | None = None
        name = function.__module__, function.__qualname__
        call = repr((name, structure, [(array.shape, str(array.dtype)) for array in arrays]))
        self._executable = disk_cache.load_by_source(call, arrays)
        if self._executable is not None:
            return
        flat = _flat_function(function, structure)
        with waiting("Preparing the model"):
            self._lowered = flat.lower(*arrays)
        text = self._lowered.as_text()
        # A callback points at one of Python's own objects, which no other process has.
        self._key = None if "callback" in text else f"{whole_loops} {text}"
        # LAPACK is set up by lowering, so code that calls it must not be found without that.
        self._call = None if "custom_call" in text else call
        if self._key is not None:
            self._executable = disk_cache.load(self._key, arrays)
            if self._executable is not None:
                disk_cache.link_source(self._call, self._key)
            elif whole_loops:
                self._start_child(flat)

    def _start_child(self, function: Any) -> None:
        try:
            exported = export.export(function, platforms=["cpu"])(*self._arrays)
            self._child = _Child(exported.serialize())
        except Exception as error:  # JAX cannot export everything, and says so in many ways
            self._fall_back(error)

    def _fall_back(self, error: Exception) -> None:
        """The slower code is not stored, or it would be found in place of the faster for good."""
        self._key = self._child = None
        logging.getLogger("rema_bayes").warning(
            "rema_bayes: could not compile the sampler in a second process, so sampling will run "
            "at about half speed. The results are just as accurate. The cause: %s",
            error,
        )

    def result(self) -> Any:
        if self._executable is None:
            with waiting(_LABEL):
                self._executable, content = self._compiled()
            if self._key and content:
                disk_cache.store(self._key, content)
                disk_cache.link_source(self._call, self._key)
        return self._executable

    def _compiled(self) -> tuple[Any, bytes | None]:
        executable = None
        if self._child is not None:
            if not self._child.ends_within(_SECONDS_TO_WAIT):
                # A child that is only slow will be done before this, and one that is stuck not.
                executable = compiler_process.compiled(self._lowered, _KEEP_BARRIERS)
            try:
                content = self._child.result()
                return disk_cache.from_bytes(content, self._arrays), content
            except Exception as error:
                self._fall_back(error)
        executable = executable or compiler_process.compiled(self._lowered, _KEEP_BARRIERS)
        # Code from JAX's own cache does not serialise whole, and that cache keeps it anyway.
        if self._key and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            with contextlib.suppress(Exception):  # a JAX that cannot serialise
                return executable, compiler_process.to_bytes(executable)
        return executable, None


def _flat_function(function: Traceable, structure: Any) -> Any:
    def flat(*arrays: Any) -> tuple[Any, ...]:
        count = structure.num_leaves
        return tuple(function(structure.unflatten(arrays[:count]), *arrays[count:]))

    # With every argument kept, the traced text alone says which is used for what.
    return jax.jit(flat, keep_unused=True)


class _Child:
    def __init__(self, function: bytes | bytearray) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="rema_bayes"))
        self._processes: list[subprocess.Popen[bytes]] = []
        weakref.finalize(self, _clean_up, self._processes, self._folder)
        (self._folder / "function").write_bytes(function)
        self._start()

    def _start(self) -> None:
        environment = os.environ | {
            "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {_WHOLE_LOOPS}".strip(),
            "PYTHONPATH": os.pathsep.join(
                folder for folder in sys.path if folder and isinstance(folder, str)
            ),
            "JAX_ENABLE_COMPILATION_CACHE": "false",
            "JAX_PLATFORMS": "cpu",
        }
        script = [compiler_process.__file__, str(self._folder), str(_SECONDS_TO_LIVE)]
        with (self._folder / "log").open("wb") as log:
            process = subprocess.Popen(
                [sys.executable, "-P", *script],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),  # as under RStudio
            )
        self._processes.append(process)

    def ends_within(self, seconds: float) -> bool:
        if self._processes[-1].poll():  # perhaps ended by a Ctrl-C during an earlier fit
            self._start()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._processes[-1].wait(seconds)
        return self._processes[-1].poll() is not None

    def result(self) -> bytes:
        if (status := self._processes[-1].poll()) is None:
            self._processes[-1].kill()
            raise RuntimeError("the second process seemed to be stuck, and was ended")
        if status != 0:
            lines = (self._folder / "log").read_text(errors="replace").strip().splitlines()
            raise RuntimeError(lines[-1] if lines else "the second process ended with no message")
        return (self._folder / "code").read_bytes()


def _clean_up(processes: list[subprocess.Popen[bytes]], folder: Path) -> None:
    for process in processes:
        process.kill()
        process.wait()
    shutil.rmtree(folder, ignore_errors=True)
