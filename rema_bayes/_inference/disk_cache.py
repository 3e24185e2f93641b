"""Compiled code kept between runs. Any trouble with it costs a compilation and nothing else."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from .._files import replacing
from .._spec.priors import UNSAVEABLE

_MOST_FILES = 200
_DIGEST = hashlib.sha256().digest_size


def _path(key: str) -> Path | None:
    setting = os.environ.get("REMA_BAYES_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no") or UNSAVEABLE in key:
        return None
    folder = Path(setting) if setting else platformdirs.user_cache_path("rema_bayes", False)
    return folder / f"{hashlib.sha256(_surroundings() + key.encode()).hexdigest()}.xla"


@functools.cache
def _surroundings() -> bytes:
    """Everything besides the data's shape that compiled code depends on."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpyro")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    processor = np.show_config(mode="dicts").get("SIMD Extensions")
    digest.update(repr((versions, settings, sys.version, platform.uname()[:5], processor)).encode())
    return digest.digest()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def to_bytes(executable: Any) -> bytes:
    code, _, outputs = serialize_executable.serialize(executable)
    return bytes([outputs.num_leaves]) + code


def from_bytes(content: bytes, arrays: tuple[Any, ...]) -> Any:
    return serialize_executable.deserialize_and_load(
        content[1:],
        jax.tree.structure((arrays, {})),
        jax.tree.structure((0,) * content[0]),
        backend="cpu",
        execution_devices=jax.devices("cpu")[:1],
    )


def load(key: str, arrays: tuple[Any, ...]) -> Any:
    try:
        path = _path(key)
        if path is None or not _is_private(path):
            return None
        stored = path.read_bytes()
        if stored[:_DIGEST] != _checksum(path, stored[_DIGEST:]):
            return None
        executable = from_bytes(stored[_DIGEST:], arrays)
    except Exception:  # absent, unreadable, or refused by JAX in a way that it does not document
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return executable


def _is_private(path: Path) -> bool:
    """The file is a program, so one that another account wrote is not run."""
    return not hasattr(os, "getuid") or path.stat().st_uid == os.getuid()


def store(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):  # a read-only or full disk
        if (path := _path(key)) is None:
            return
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with replacing(path) as temporary:
            temporary.write_bytes(_checksum(path, content) + content)
            temporary.chmod(0o600)
        own = [file for file in path.parent.glob("*.xla") if len(file.name) == len(path.name)]
        for stale in sorted(own, key=lambda file: file.stat().st_mtime)[:-_MOST_FILES]:
            stale.unlink()
