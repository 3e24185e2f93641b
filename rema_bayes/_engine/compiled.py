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
_kept: OrderedDict[Any, Any] = OrderedDict()  # compiled code, with the most recently used last
_building: dict[Any, threading.Lock] = {}  # so that two threads do not compile the same code
_lock = threading.Lock()

Traceable = Callable[..., Any]  # a function of JAX arrays, that returns a tuple of them
Kernel = Callable[..., tuple[np.ndarray, ...]]  # compiled code, as `bind` gives it


def _on_device(arrays: Any) -> Any:
    return jax.device_put(arrays, jax.devices("cpu")[0])


def _flattened(fixed: Any) -> tuple[list[Any], Any]:
    """Split a JAX tree into NumPy copies of its arrays, and its structure."""
    leaves, structure = jax.tree.flatten(fixed)
    return [np.array(leaf) for leaf in leaves], structure  # copies, which later edits cannot reach


def start_compiling(function: Traceable, fixed: Any, *arrays: np.ndarray) -> None:
    """Start compiling a function in another process, and return without waiting for it.

    The code has whole loops (see `bind`). It is found by a later `bind` of the same function, when
    that is called with arrays of the same shapes and types as `fixed` and `arrays`.
    """
    leaves, structure = _flattened(fixed)
    with jax.enable_x64(True):
        _find_executable(function, structure, (*leaves, *arrays), whole_loops=True, wait=False)


def bind(function: Traceable, fixed: Any, whole_loops: bool = False) -> Kernel:
    """Make a compiled form of a function, with its first argument fixed.

    The code is found or compiled at the first call, and runs in double precision.

    Parameters
    ----------
    function
        A function of `fixed` and then of arrays, which returns a tuple of arrays.
    fixed
        The first argument, as any JAX tree. Its arrays are copied. Other values of the same
        structure, shapes and types share the compiled code.
    whole_loops
        Whether to make whole loops into machine code. That doubles the sampler's speed, but has to
        be done in another process.

    Returns
    -------
    Kernel
        A function of the other arguments, which must have the same shapes in every call. It returns
        a tuple of NumPy arrays.
    """
    leaves, structure = _flattened(fixed)
    executable, is_on_device = None, False

    def call(*arrays: Any) -> tuple[np.ndarray, ...]:
        nonlocal executable, leaves, is_on_device
        with jax.enable_x64(True):
            if executable is None:
                executable = _find_executable(function, structure, (*leaves, *arrays), whole_loops)
            elif not is_on_device:  # moving them there saves time only from the second call
                leaves, is_on_device = _on_device(leaves), True
            return tuple(map(np.asarray, executable(*leaves, *arrays)))

    return call


def in_batches(kernel: Kernel, *arrays: np.ndarray, is_light: bool = False) -> list[np.ndarray]:
    """Run a kernel on batches of one size, so that arrays of any length need one compilation.

    Parameters
    ----------
    kernel
        Compiled code whose arguments and results all have the batch as their first axis.
    *arrays : (item, ...)
        Its arguments for all items. The last item is repeated to fill the last batch.
    is_light
        Whether calling the kernel costs more than its work does, as when it only draws random
        numbers. The batches are then larger.

    Returns
    -------
    list of arrays (item, ...)
        Each of the kernel's results, for all items.
    """
    count, size = len(arrays[0]), _BATCH * (4 if is_light else 1)

    def run(start: int) -> tuple[np.ndarray, ...]:
        chosen = np.minimum(np.arange(start, start + size), count - 1)
        return kernel(*(array[chosen] for array in arrays))

    parts = [run(0)]  # this compiles, so it runs in the thread that an interrupt can reach
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        parts += pool.map(run, range(size, count, size))
    return [np.concatenate(batches)[:count] for batches in zip(*parts, strict=True)]


def _find_executable(
    function: Traceable,
    structure: Any,
    arrays: tuple[Any, ...],
    whole_loops: bool,
    wait: bool = True,
) -> Any:
    """Find the code for a function and these shapes in memory, or else load or compile it.

    `arrays` holds the leaves of the fixed argument, whose tree is `structure`, and then the other
    arguments. Without `wait`, the result may be a `Compilation` that has not finished.
    """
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
    """Keep code in memory, and drop the least recently used if there is too much."""
    with _lock:
        _kept[key] = executable
        _kept.move_to_end(key)
        while len(_kept) > _KEPT_IN_MEMORY:
            _building.pop(_kept.popitem(last=False)[0], None)


# JAX 0.10 keeps optimisation barriers only if asked, and cannot keep them in whole loops. Later
# versions keep them unasked.
_KEEP_BARRIERS: dict[str, Any] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# Makes whole loops into machine code, which doubles the sampler's speed. XLA takes it only from
# the environment, once for each process, and ends the process if it does not know it.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
_SECONDS_TO_WAIT = 30  # for the child process, before this process compiles too
_SECONDS_TO_LIVE = 600  # after which a child ends itself, in case its parent was killed
_LABEL = "Compiling the model"


class Compilation:
    """The work of getting one function's compiled code, from disk or by compiling it.

    With `whole_loops`, compiling starts at once in another process, and this one is free meanwhile.
    Otherwise it starts when `result` is called.
    """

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
        """Give up on the other process, and warn that sampling will be slower.

        The slower code is not stored, or it would be found in place of the faster for good.
        """
        self._key = self._child = None
        logging.getLogger("rema_bayes").warning(
            "rema_bayes: could not compile the sampler in a second process, so sampling will run "
            "at about half speed. The results are just as accurate. The cause: %s",
            error,
        )

    def result(self) -> Any:
        """Give the compiled code. If it is not ready, finish compiling it and store it on disk."""
        if self._executable is None:
            with waiting(_LABEL):
                self._executable, content = self._compiled()
            if self._key and content:
                disk_cache.store(self._key, content)
                disk_cache.link_source(self._call, self._key)
        return self._executable

    def _compiled(self) -> tuple[Any, bytes | None]:
        """Take the child's code or compile here, and give it with its bytes if it can be stored."""
        executable = None
        if self._child is not None:
            if not self._child.ends_within(_SECONDS_TO_WAIT):
                # A child that is only slow will finish while this compiles. A stuck one will not.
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
    """Wrap a function for compiling, so that it takes its first argument's leaves one by one."""

    def flat(*arrays: Any) -> tuple[Any, ...]:
        count = structure.num_leaves
        return tuple(function(structure.unflatten(arrays[:count]), *arrays[count:]))

    # With every argument kept, the traced text alone says which is used for what.
    return jax.jit(flat, keep_unused=True)


class _Child:
    """A second process that compiles one exported function, through files in a temporary folder."""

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
        """Wait up to `seconds` and say whether the process ended. Restart it first if it failed."""
        if self._processes[-1].poll():  # perhaps ended by a Ctrl-C during an earlier fit
            self._start()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._processes[-1].wait(seconds)
        return self._processes[-1].poll() is not None

    def result(self) -> bytes:
        """Read the compiled code. Raise an error if the process failed or is still running."""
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
