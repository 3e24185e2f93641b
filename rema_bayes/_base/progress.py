"""Showing the progress of long work, and running many tasks of which one may fail alone."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

from .errors import InputError


def _is_watched() -> bool:
    """Say whether someone could see a progress bar, in a notebook or a terminal."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(label: str, total: int | None, quiet: bool = False, **style: Any) -> Any:
    """Make a tqdm progress bar, which is hidden if `quiet` or if nobody could see it."""
    from tqdm import tqdm

    hidden = {"disable": True} if quiet or not _is_watched() else {}  # or TQDM_DISABLE decides
    return tqdm(desc=label, total=total, leave=False, delay=0.5, **hidden, **style)


@contextlib.contextmanager
def waiting(label: str) -> Iterator[None]:
    """Show a running clock during work that cannot report its own progress."""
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


# Compiled code runs outside Python's lock, but past a few threads they queue for it.
_MOST_THREADS = 4


class Failure(NamedTuple):
    """The reason why a task raised an error or failed a diagnostic, in place of its result."""

    reason: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(
            str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        )


def as_finished(
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    executor: Executor | None,
    label: str,
    threads: int = _MOST_THREADS,
) -> Iterator[tuple[int, Any]]:
    """Run `work` on each task, and yield its position and its result or Failure as it finishes.

    With no `executor`, up to `threads` threads are used. `label` names the progress bar.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor: expected a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    _refuse_forking(executor)
    with contextlib.ExitStack() as stack:
        threads = min(os.cpu_count() or 1, threads)
        pool = executor or stack.enter_context(ThreadPoolExecutor(threads))
        bar = stack.enter_context(progress_bar(label, len(tasks)))
        futures = {}
        try:
            for at, task in enumerate(tasks):
                futures[pool.submit(work, task)] = at
            for future in as_completed(list(futures)):
                error = future.exception()
                bar.update()
                yield futures.pop(future), future.result() if error is None else Failure.of(error)
        finally:
            for future in futures:
                future.cancel()


def _refuse_forking(executor: Executor | None) -> None:
    """Raise an InputError for an executor that would fork this process after JAX has started.

    Such a copy of the process hangs, since it lacks JAX's threads.
    """
    if not isinstance(executor, ProcessPoolExecutor) or getattr(executor, "_processes", None):
        return
    # Neither is public. If JAX no longer says whether it has started, it is taken to have.
    context, bridge = getattr(executor, "_mp_context", None), sys.modules.get("jax._src.xla_bridge")
    is_started = getattr(bridge, "backends_are_initialized", lambda: "jax" in sys.modules)()
    if is_started and context is not None and context.get_start_method() == "fork":
        raise InputError(
            "executor: this ProcessPoolExecutor starts its workers by forking, and such workers "
            "hang once a model has been fitted in this session. Leave `executor` out to use "
            'threads, or create the executor with mp_context=multiprocessing.get_context("spawn").'
        )


def run_all(
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    executor: Executor | None,
    label: str,
    threads: int = _MOST_THREADS,
) -> list[Any]:
    """Run `work` on each task as `as_finished` does, and list the outcomes in the tasks' order."""
    results_by_task = dict(as_finished(work, tasks, executor, label, threads))
    return [results_by_task[at] for at in range(len(tasks))]
