"""Let Ctrl-C stop a kernel.

Python handles a signal only between its own instructions, so a long kernel asks now and then
whether one has come. It then returns `INTERRUPTED`, and its caller calls `resume` to raise what the
handler raised. Kernels in other threads stop while `stopping` is in force.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import numpy as np
from numba import types

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.linking import named_words
from pymc_srn.compiled.spans import address_of

INTERRUPTED = 6  # as an outcome, above all others
POLL_WORK = 5e7  # multiplications between questions, each of which takes the GIL

# The main thread, whether to stop, and the type, value and traceback of the exception.
_state = np.zeros(5, dtype=np.int64)
_find_state = named_words("pymc_srn_interrupts", _state)

_this_thread = types.ExternalFunction("PyThread_get_thread_ident", types.int64())
_take_gil = types.ExternalFunction("PyGILState_Ensure", types.int32())
_release_gil = types.ExternalFunction("PyGILState_Release", types.void(types.int32))
_check_signals = types.ExternalFunction("PyErr_CheckSignals", types.int32())
_fetch_error = types.ExternalFunction("PyErr_Fetch", types.void(*[types.int64] * 3))
_restore_error = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(
    ("PyErr_Restore", ctypes.pythonapi)
)


def _note_main_thread() -> None:
    _state[0] = np.uint64(threading.main_thread().ident or 0).astype(np.int64)


_note_main_thread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_main_thread)


@subroutine
def interrupted() -> bool:
    """Say whether the kernel should stop."""
    state = _find_state()
    if _this_thread() != state[0]:
        return state[1] != 0
    if state[2] == 0:
        gil = _take_gil()
        if _check_signals():
            _fetch_error(address_of(state) + 16, address_of(state) + 24, address_of(state) + 32)
        _release_gil(gil)
    return state[2] != 0


def resume() -> NoReturn:
    """Raise the exception that stopped a kernel."""
    raise_pending()
    raise KeyboardInterrupt


def raise_pending() -> None:
    """Raise the exception that stopped a kernel of this thread, if one has yet to be raised."""
    if _state[2] and threading.current_thread() is threading.main_thread():
        error, _state[2:] = _state[2:].tolist(), 0
        _restore_error(*error)


@contextmanager
def stopping() -> Iterator[None]:
    """Stop the kernels of all other threads."""
    _state[1] = 1
    try:
        yield
    finally:
        _state[1] = 0
