"""Compiling a function, here or in a process of its own."""

import contextlib
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export

from . import disk_cache

# Halves the time to compile on JAX 0.10 and runs no slower. Later versions refuse it.
_QUICK_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Later versions keep optimisation barriers unasked. JAX 0.10 cannot keep them in whole loops.
_KEEP_BARRIERS: dict[str, Any] = {"xla_disable_hlo_passes": "cse_barrier_expander"}
# Makes whole loops into machine code, which doubles the sampler's speed. XLA takes it only from
# the environment, once for each process, and ends the process if it does not know it.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"


def _flat_function(name: str, structure: Any) -> Any:
    module, function = name.split(":")
    target = getattr(importlib.import_module(f"..{module}", __package__), function)

    def flat(*arrays: Any) -> tuple[Any, ...]:
        count = structure.num_leaves
        return tuple(target(structure.unflatten(arrays[:count]), *arrays[count:]))

    return jax.jit(flat)


def compile_here(name: str, structure: Any, arrays: tuple[Any, ...]) -> tuple[Any, bytes | None]:
    """The executable, and its bytes if another process can load it."""
    return _compile(_flat_function(name, structure), arrays, whole_loops=False)


def _compile(function: Any, arrays: tuple[Any, ...], whole_loops: bool) -> tuple[Any, bytes | None]:
    lowered = function.lower(*arrays)
    try:
        executable = lowered.compile(_QUICK_COMPILE | ({} if whole_loops else _KEEP_BARRIERS))
    except jax.errors.JaxRuntimeError:
        executable = lowered.compile()
    # Calls out to LAPACK or Python are set up by lowering, and crash if loaded without it.
    if "custom_call" not in lowered.as_text():
        with contextlib.suppress(Exception):  # a JAX that cannot serialise
            return executable, disk_cache.to_bytes(executable)
    return executable, None


def compile_apart(name: str, structure: Any, arrays: tuple[Any, ...]) -> tuple[Any, bytes | None]:
    """With whole loops, leaving this process's XLA as it is. Any trouble costs only that speed."""
    environment = os.environ | {
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {_WHOLE_LOOPS}".strip(),
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    function = _flat_function(name, structure)
    with contextlib.suppress(Exception), tempfile.TemporaryDirectory() as folder:
        # Traced here, since a user's program lives in this process alone.
        exported = export.export(function, platforms=["cpu"])(*arrays)
        if "custom_call" in exported.mlir_module():
            return _compile(function, arrays, whole_loops=False)
        subprocess.run(
            [sys.executable, "-P", "-m", __name__, (answer := Path(folder) / "code")],
            input=exported.serialize(),
            env=environment,
            capture_output=True,
            check=True,
        )
        content = answer.read_bytes()  # passed on as it is: loaded code does not serialise whole
        return disk_cache.from_bytes(content, arrays), content
    return _compile(function, arrays, whole_loops=False)


if __name__ == "__main__":
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        sent = export.deserialize(bytearray(sys.stdin.buffer.read()))
        zeros = tuple(np.zeros(own.shape, own.dtype) for own in sent.in_avals)
        _, content = _compile(jax.jit(sent.call), zeros, whole_loops=True)
    if content:
        Path(sys.argv[1]).write_bytes(content)
