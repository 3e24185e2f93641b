"""Compiled code kept on disk between runs. Any trouble with it costs only a compilation.

Code is found by a key that holds the text of the traced program, so what is loaded is always what
would have been compiled.
"""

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
import platformdirs

from .._base.files import replacing
from .._priors.families import UNSAVEABLE
from .._version import __version__

# When the rema-bayes command started, if this process is that command and so runs no user's code.
command_started: float | None = None
_MOST_FILES = 800
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _path(key: str) -> Path | None:
    """Name the file for a key, or give None if the cache is turned off."""
    setting = os.environ.get("REMA_BAYES_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    folder = (
        Path(setting).expanduser() if setting else platformdirs.user_cache_path("rema_bayes", False)
    )
    return folder / f"{hashlib.sha256(_surroundings() + key.encode()).hexdigest()}.xla"


@functools.cache
def _surroundings() -> bytes:
    """Describe everything besides the program that compiled code depends on."""
    versions = [metadata.version(name) for name in ("jax", "jaxlib")]
    flags = [os.environ.get("XLA_FLAGS"), __version__]
    system = sys.platform, platform.machine(), sys.version_info[:2]
    return repr((versions, flags, system, _processor())).encode()


def _processor() -> object:
    """Identify the instructions that XLA may use on this processor, as JAX's own cache does."""
    try:
        from jaxlib import xla_client

        return xla_client.get_topology_for_devices(jax.devices("cpu")[:1]).fingerprint()
    except Exception:  # that call is not public, and may change
        # Code for another processor would crash, so none is shared between machines.
        return platform.node()


def from_bytes(content: bytes, arrays: tuple[Any, ...]) -> Any:
    """Load the code that `compiler_process.to_bytes` wrote, for arguments like `arrays`."""
    from jax.experimental import serialize_executable  # here, as fits can do without it

    return serialize_executable.deserialize_and_load(
        content[1:],
        jax.tree.structure((arrays, {})),
        jax.tree.structure((0,) * content[0]),
        backend="cpu",
        execution_devices=jax.devices("cpu")[:1],
    )


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path | None) -> bytes:
    """Read a stored file without its checksum, and mark it as recently used.

    The file is a program, so one that is damaged, or that another account wrote, raises an OSError.
    """
    if path is None or (hasattr(os, "getuid") and path.stat().st_uid != os.getuid()):
        raise OSError("not ours")
    stored = path.read_bytes()
    if stored[:_CHECKSUM_BYTES] != _checksum(path, stored[_CHECKSUM_BYTES:]):
        raise OSError("damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return stored[_CHECKSUM_BYTES:]


def load(key: str, arrays: tuple[Any, ...]) -> Any:
    """Load the code stored under a key, for arguments like `arrays`, or give None on any fault."""
    with contextlib.suppress(Exception):  # absent, or refused by JAX in a way it does not document
        return from_bytes(_read(_path(key)), arrays)
    return None


def store(key: str, content: bytes) -> None:
    """Store bytes under a key if possible, and delete the least recently used of too many files."""
    with contextlib.suppress(OSError, RuntimeError):  # a read-only or full disk, or no home folder
        if (path := _path(key)) is None:
            return
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with replacing(path) as temporary:
            temporary.write_bytes(_checksum(path, content) + content)
            temporary.chmod(0o600)
        stored = [file for file in path.parent.glob("*.xla") if len(file.name) == len(path.name)]
        for stale in sorted(stored, key=lambda file: file.stat().st_mtime)[:-_MOST_FILES]:
            stale.unlink()


def _source_key(call: str) -> str | None:
    """Make a key for a call from the package's source, or give None where that would be unsound.

    Tracing would double the time of a command, so a command may find its code by this key instead.
    That is sound only where no code but the package's runs, and its files are as they were at the
    start. In a user's own Python neither can be known.

    `call` is text that names the function, and the structure, shapes and types of its arguments.
    """
    if command_started is None or UNSAVEABLE in call:
        return None
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
        if max(source.stat().st_mtime, source.stat().st_ctime) > command_started:
            return None
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return f"{digest.hexdigest()} {metadata.version('numpyro')} {settings} {call}"


def load_by_source(call: str, arrays: tuple[Any, ...]) -> Any:
    """Load a call's code without tracing it, by the link that `link_source` left, or give None."""
    with contextlib.suppress(Exception):
        if (key := _source_key(call)) and (link := _path(key)):
            return from_bytes(_read(link.with_name(_read(link).decode())), arrays)
    return None


def link_source(call: str | None, key: str) -> None:
    """Record that the code for `call` is stored under `key`, for `load_by_source` to find."""
    with contextlib.suppress(OSError, RuntimeError):
        if call and (by_source := _source_key(call)) and (path := _path(key)):
            store(by_source, path.name.encode())
