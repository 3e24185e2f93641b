"""Writing a folder of results with one writer at a time, so that all files arrive or none do."""

import contextlib
import json
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from .._base.errors import InputError
from .._base.files import write_text

_LOCK, _STAGE = ".rema_bayes.lock", ".rema_bayes.partial"


class Stage:
    """A hidden folder in which new files wait until all of them are written.

    It is inside the folder of results, so that moving a file is only a renaming.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._root = folder, folder / _STAGE
        self.new, self._old = self._root / "new", self._root / "old"
        self._journal = self._root / "incoming.json"  # exists only while files are moving

    def swap(self, outgoing: Sequence[str], keep_in: Path | None) -> None:
        """Move the files named in `outgoing` out of the folder of results, and the new files in.

        All old files leave before any new one comes, so even a power cut mixes no runs. If
        `keep_in` is given, the old files are kept in a new folder at that path.
        """
        incoming = sorted(file.name for file in self.new.iterdir())
        self._old.mkdir()
        write_text(self._journal, json.dumps(incoming))
        moves = [(self._folder / name, self._old / name) for name in outgoing]
        moves += [(self.new / name, self._folder / name) for name in incoming]
        for source, target in moves + ([(self._old, keep_in)] if keep_in else []):
            try:
                source.rename(target)
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"{self._folder / source.name}: could not be replaced ({error.strerror}). The "
                    "folder is unchanged. Close that file in other programs, or choose another "
                    "folder with --out.",
                ) from None
        self._journal.unlink()

    def clear(self) -> None:
        """Remove the hidden folder, after undoing any swap that did not finish.

        That swap may be of this command, or of an earlier one that was killed.
        """
        if self._journal.exists() and self._old.exists():
            for name in json.loads(self._journal.read_text(encoding="utf-8")):
                placed = self._folder / Path(name).name
                if placed.is_file() and not (self.new / placed.name).exists():
                    placed.rename(self.new / placed.name)
            for file in self._old.iterdir():
                file.rename(self._folder / file.name)
        self._journal.unlink(missing_ok=True)
        shutil.rmtree(self._root, ignore_errors=True)


@contextlib.contextmanager
def staging(folder: Path) -> Iterator[Stage]:
    """Lock a folder of results, and yield an empty `Stage` in it that is cleared afterwards.

    The system frees the lock however the command ends, so users never have one to remove.
    """
    lock, stage = FileLock(folder / _LOCK), Stage(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"{folder}: another rema-bayes command is writing there. Wait for it to end, or choose "
            "another folder with --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be used as the folder for results ({error.strerror}). Choose "
            "another folder with --out."
        ) from None
    try:
        stage.clear()
        stage.new.mkdir(parents=True, exist_ok=True)
        yield stage
    except OSError as error:  # users know a staged file by the path that it would end up at
        if str(stage.new) not in str(error.strerror):
            raise
        raise OSError(
            error.errno, str(error.strerror).replace(str(stage.new), str(folder))
        ) from None
    finally:
        try:
            stage.clear()
        finally:
            lock.release()
