"""Compiling one exported function in its own process: python compiler_process.py FOLDER SECONDS

It reads the file `function` in the folder, writes `code` there, and gives up after that many
seconds. It is run by its path and imports nothing of the package, so that it cannot load some other
installed copy.
"""

import contextlib
import faulthandler
import os
import sys
from pathlib import Path
from typing import Any

import jax
from jax import export

# QUICK halves the time to compile on JAX 0.10, and later versions refuse it. LIGHT takes off
# another quarter. Neither makes the code run slower.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
LIGHT: dict[str, Any] = {"xla_backend_optimization_level": 1}


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile a lowered function with `options` and those that make compiling quicker.

    If this version of XLA refuses any of them, try `LIGHT` alone, and then no options.
    """
    for chosen in (QUICK | LIGHT | options, LIGHT):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(chosen)
    return lowered.compile()


def to_bytes(executable: Any) -> bytes:
    """Serialise compiled code, after a first byte that holds its number of outputs."""
    from jax.experimental import serialize_executable  # here, as fits can do without it

    code, _, outputs = serialize_executable.serialize(executable)
    return bytes([outputs.num_leaves]) + code


if __name__ == "__main__":
    # So that it ends even if it is stuck and its parent was killed. It must not watch a pipe for
    # that: on Windows, a library that loads while a thread reads standard input waits for ever.
    faulthandler.dump_traceback_later(float(sys.argv[2]), exit=True)
    folder = Path(sys.argv[1])
    with jax.enable_x64(True):
        sent = export.deserialize(bytearray((folder / "function").read_bytes()))
        shapes = [jax.ShapeDtypeStruct(in_aval.shape, in_aval.dtype) for in_aval in sent.in_avals]
        content = to_bytes(compiled(jax.jit(sent.call).lower(*shapes), {}))
    (folder / "code").write_bytes(content)
    os._exit(0)
