"""Run independent jobs on threads, in a way that survives forked processes."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from pymc_srn.compiled.interrupts import stopping

Item = TypeVar("Item")
Result = TypeVar("Result")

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


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits a pool without its threads.
    return ThreadPoolExecutor(threads, "pymc-srn", lambda: setattr(_local, "is_worker", True))
