"""Hold Ctrl-C back while numba compiles, until the next of its passes begins.

An exception at any other moment can be swallowed by a callback of llvmlite, or can end one of the
generators behind numba's registries, after which nothing compiles or loads in that process.
"""

import signal
import threading
from collections.abc import Callable
from typing import Any

from numba.core import event


class _HeldSignal:
    """Stands in for the handler of Ctrl-C while the main thread has the compiler's lock."""

    def __init__(self) -> None:
        self._depth = 0  # The lock is taken again for each function that another calls.
        self._handler: Any = None
        self._pending: tuple[Any, ...] = ()

    def __call__(self, *arguments: Any) -> None:
        self._pending = arguments

    def hold(self) -> None:
        if self._depth == 0:
            self._handler = signal.getsignal(signal.SIGINT)
            if callable(self._handler):
                signal.signal(signal.SIGINT, self)
        self._depth += 1

    def deliver(self) -> None:
        pending, self._pending = self._pending, ()
        if pending:
            self._handler(*pending)

    def release(self) -> None:
        self._depth = max(self._depth - 1, 0)
        is_in_place = signal.getsignal(signal.SIGINT) is self
        if self._depth == 0 and is_in_place:
            signal.signal(signal.SIGINT, self._handler)
            self.deliver()


class _MainThreadListener(event.Listener):
    def __init__(self, start: Callable[[], None], end: Callable[[], None] = lambda: None) -> None:
        self._start, self._end = start, end

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            self._start()

    def on_end(self, _: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            self._end()


def hold_signals_while_compiling() -> None:
    """Make Ctrl-C safe in every compilation of this process."""
    held = _HeldSignal()
    event.register("numba:compiler_lock", _MainThreadListener(held.hold, held.release))
    event.register("numba:run_pass", _MainThreadListener(held.deliver))
