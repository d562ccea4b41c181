"""Tell the user what a long call is doing."""

import logging
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")

log = logging.getLogger("pymc.srn")  # for the steps of a fit, beside PyMC's own messages
notices = logging.getLogger("pymc_srn")  # for waits, which show without PyMC too

_PATIENCE = 2.0  # seconds for which a call may work in silence
_POLL = 0.1  # seconds between looks at the work in hand


@dataclass(eq=False)
class _Task:
    description: str
    began: float
    is_told: bool = False


_tasks: list[_Task] = []  # those in hand, the innermost last
_watchers: list[threading.Thread] = []


@contextmanager
def working_on(description: str) -> Iterator[None]:
    """Log a description if the work inside takes over two seconds. It is a decorator too."""
    task = _Task(description, time.monotonic())
    _tasks.append(task)
    if not any(watcher.is_alive() for watcher in _watchers):
        _watchers[:] = [threading.Thread(target=_watch, name="pymc-srn progress", daemon=True)]
        _watchers[0].start()
    try:
        yield
    finally:
        _tasks.remove(task)


def _watch() -> None:
    """Name the innermost task after each silence. End when idle, so that forks find no thread."""
    last_word, said = 0.0, ""
    while True:
        time.sleep(_POLL)
        if not (tasks := list(_tasks)):
            return
        now, innermost = time.monotonic(), tasks[-1]
        is_new = not innermost.is_told and innermost.description != said
        if is_new and now - max(tasks[0].began, last_word) > _PATIENCE:
            notices.warning("%s...", innermost.description)
            last_word, said = now, innermost.description
            for task in tasks:
                task.is_told = True


@contextmanager
def silenced(is_quiet: bool) -> Iterator[None]:
    """Log nothing inside if the user has asked for quiet."""
    loggers = [logging.getLogger("pymc"), notices] if is_quiet else []
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def with_progress(
    items: Iterable[Item], description: str, total: int | None, show: bool
) -> Generator[Item, None, None]:
    """Yield the items, and draw a bar in PyMC's style if asked to."""
    from rich import get_console, progress

    # In a notebook, rich needs ipywidgets for its bar.
    if show and not (get_console().is_jupyter and find_spec("ipywidgets") is None):
        with progress.Progress(transient=True) as bars:
            bar = bars.add_task(description, total=total)
            for item in items:
                yield item
                bars.advance(bar)
    else:
        with working_on(description):
            yield from items


def duration(seconds: float) -> str:
    """Return a rough time, to one digit and in a unit that suits it."""
    for unit, size in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= 0.95 * size:
            return f"{float(f'{seconds / size:.1g}'):g} {unit}"
    return "under 1 ms"
