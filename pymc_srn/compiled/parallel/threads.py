"""Run independent jobs on threads, in a way that survives forked processes."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from multiprocessing import parent_process
from typing import TypeVar

from pymc_srn.compiled.interrupts import stopping

Item = TypeVar("Item")
Result = TypeVar("Result")

_PATIENCE = 0.01  # seconds of work before any helper joins in
_local = threading.local()


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None
) -> list[Result]:
    """Apply a function to each item, in order of the items. A nested call runs serially."""
    threads = threads or available_cores()
    if threads == 1 or len(items) < 2 or getattr(_local, "is_worker", False):
        return [function(item) for item in items]
    futures = []
    try:
        for item in items:
            futures.append(_pool(os.getpid(), threads).submit(function, item))
        # A signal that another thread receives would not end a wait without a limit.
        while wait(futures, 0.2).not_done:
            pass
        return [future.result() for future in futures]
    except BaseException as error:
        running = [future for future in futures if not future.cancel()]
        if not isinstance(error, Exception):
            with stopping():
                wait(running)
        raise


@contextmanager
def helped(helper: Callable[[], object], most: int, threads: int | None) -> Iterator[None]:
    """Run a helper in up to so many idle threads, once the work inside has proved long.

    That work must not need them, and must tell them when to return. They keep their cores busy, so
    by default a process that has siblings, such as a chain, gets none.
    """
    threads = threads or (1 if parent_process() else available_cores())
    count = 0 if getattr(_local, "is_worker", False) else min(most, threads - 1)
    if count < 1:
        yield
        return
    done = threading.Event()
    for _ in range(count):
        _pool(os.getpid(), threads).submit(lambda: done.wait(_PATIENCE) or helper())
    try:
        yield
    finally:
        done.set()


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits a pool without its threads.
    return ThreadPoolExecutor(threads, "pymc-srn", lambda: setattr(_local, "is_worker", True))
