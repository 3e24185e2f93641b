"""Compiles one exported function, in a process of its own: python compiler_process.py FOLDER

It is run by its path and imports nothing of the package, so no other copy can get in.
"""

import os
import sys
import threading
from pathlib import Path
from typing import Any

import jax
from jax import export
from jax.experimental import serialize_executable

# The first halves the time to compile on JAX 0.10, and later versions refuse it. The second takes
# off another quarter. Neither runs slower.
QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
LIGHT: dict[str, Any] = {"xla_backend_optimization_level": 1}


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(QUICK | LIGHT | options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile(LIGHT)


def to_bytes(executable: Any) -> bytes:
    code, _, outputs = serialize_executable.serialize(executable)
    return bytes([outputs.num_leaves]) + code


def _end_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes, however the parent ends
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    folder = Path(sys.argv[1])
    with jax.enable_x64(True):
        sent = export.deserialize(bytearray((folder / "function").read_bytes()))
        shapes = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in sent.in_avals]
        content = to_bytes(compiled(jax.jit(sent.call).lower(*shapes), {}))
    (folder / "code").write_bytes(content)
    os._exit(0)
