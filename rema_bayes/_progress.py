"""Progress bars, shown in terminals and notebooks and nowhere else."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(label: str, total: int | None, quiet: bool = False, **style: Any) -> Any:
    from tqdm import tqdm

    hidden = {"disable": True} if quiet or not _is_watched() else {}  # or TQDM_DISABLE decides
    return tqdm(desc=label, total=total, leave=False, delay=0.5, **hidden, **style)


@contextlib.contextmanager
def waiting(label: str) -> Iterator[None]:
    """A clock that runs through work that cannot report its own progress."""
    if not _is_watched():
        yield
        return
    done = threading.Event()

    def tick() -> None:
        with progress_bar(label, None, bar_format="{desc}: {elapsed}") as bar:
            while not done.wait(1):
                bar.update()

    (clock := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        clock.join()
