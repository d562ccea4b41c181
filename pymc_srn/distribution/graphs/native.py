"""The bridge between compiled graphs and the engine.

A graph holds only a small function, the *stub*, which is the same for every model so that numba
caches it once. The stub looks in a linked list of *handlers* for the one with its likelihood's
token, and has that one answer its `Call`. If there is none, or it cannot answer (on the first call,
with new data, for a box yet to be built, with threads or particles), the last handler calls back
into Python. That answers, and prepares a handler for next time.
"""

from __future__ import annotations

import ctypes
import threading
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary, finalize

import numpy as np

from pymc_srn.compiled.interrupts import raise_pending
from pymc_srn.compiled.linking import call, link, named_words
from pymc_srn.compiled.spans import address_of, at, floats_at
from pymc_srn.compiled.structs import Struct, on_stack, reference_to
from pymc_srn.distribution.graphs.compiled_calls import answer_in_threads, compile_call, suits
from pymc_srn.distribution.graphs.dispatch import Compiled, dispatch
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.distribution.graphs.visits import Visits
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.planning.diagnosis import is_inaccurate
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.plan import blocks_in
from pymc_srn.problem.calls import Call
from pymc_srn.problem.requests import Evaluation, Outcome

_ANSWERED, _FAILED, _INTERRUPTED = 1, 2, 3
# Warm-up visits absurd rates some tens of times. More often than this, kept draws are affected.
_PATIENCE = 200
NO_ROWS = "The records have no rows. Give the array that pymc_srn.pack(records) returns."
WRONG_COTANGENT = "The cotangent of a log-likelihood must have one entry for each cell."

_evaluators: WeakValueDictionary[int, Evaluator] = WeakValueDictionary()
_lock, _failure = threading.Lock(), threading.local()


class Handler(Struct):
    """An entry of the list. A graph may be reading it, so it is used again and never freed."""

    mutable = True
    token: int  # or 0 if it is vacant
    function: int
    compiled: int
    next: int


class Evaluator:
    """Answers the calls for some blocks of one planned likelihood."""

    def __init__(self, planned: PlannedLikelihood, part: str) -> None:
        self._planned, self._part, self.troubles = planned, part, 0
        self.token = planned.token * 4 + ("all", "noise-free", "noisy").index(part)
        # The newest is in use. Older ones are kept, since another thread may be running one.
        self._compiled: deque[Compiled] = deque(maxlen=8)
        self._chunks: list[Compiled] = []  # used instead where threads share the work
        is_biased = any(not own.is_exact for own in blocks_in(planned.plan, "noise-free").values())
        self._visits = Visits(is_wanted=is_biased and not planned.is_corrected)

    @classmethod
    def of(cls, planned: PlannedLikelihood, part: str) -> Evaluator:
        """Return the one evaluator of these blocks in this process."""
        new = cls(planned, part)
        return _evaluators.setdefault(new.token, new)

    def __call__(self, asked: Call) -> None:
        """Fill in a call's outputs, from Python."""
        if self._compiled:
            compiled = self._compiled[-1]
            if link(dispatch).ctypes(compiled.address, asked.address):
                return
        self.answer(asked)

    def answer(self, asked: Call) -> None:
        """Fill in a call's outputs by the general way, and prepare the quick one."""
        raise_pending()
        asked.loglik[:], asked.rates_bar[:], asked.noise_bar[:] = -np.inf, 0.0, 0.0
        is_lost = ~np.isfinite(asked.rates).all(axis=(1, 2))
        if len(is_lost) and is_lost.all():
            return
        value = asked.value if asked.value.shape[1] else self._planned.value
        self._planned.choose_particles()
        likelihood = self._planned.of(value, asked.noise_table)
        if (chunks := self._chunks) and answer_in_threads(chunks, likelihood, asked):
            self._visits.note(likelihood, asked, is_usable=True)
            return
        cotangent = asked.cotangent if len(asked.cotangent) else None
        # A cell whose rates are undefined must not take the likelihoods of the others with it.
        rates = asked.rates
        if is_lost.any():
            rates = np.where(is_lost[:, None, None], rates[np.argmin(is_lost)], rates)
        found = likelihood.evaluate(rates, asked.noise_table, self._part, cotangent=cotangent)
        asked.loglik[:] = np.where(is_lost, -np.inf, found.loglik)
        if cotangent is not None:
            asked.rates_bar[:], asked.noise_bar[:] = found.rates_bar, found.noise_bar
        cut_off = found.outcome.max() > Outcome.IMPOSSIBLE or Outcome.UNREACHED in found.outcome
        if cut_off or is_inaccurate(likelihood.problem, found, likelihood.is_noisy):
            self.troubles += 1
            if self.troubles == _PATIENCE:
                _warn_of(likelihood, found)
        self._prepare(likelihood, asked)
        self._visits.note(likelihood, asked, is_usable=not found.outcome.any())

    def _prepare(self, likelihood: Likelihood, asked: Call) -> None:
        with _lock:
            if self._compiled and suits(self._compiled[-1], likelihood, asked):
                return
            if self._chunks and suits(self._chunks[0], likelihood, asked):
                return
            compiled, chunks = compile_call(likelihood, asked, self._part, self._planned.value)
            self._chunks = chunks
            if compiled is None:
                return
            compiled = compiled.replace(calls=self._visits.calls)
            if not self._compiled:
                self._handler = _vacant_handler().words
                finalize(self, self._handler.put, 0, 0)
            self._compiled.append(compiled)
            # Compiled code reads the list without the lock, so the token goes in last.
            self._handler[1], self._handler[2] = link(dispatch).address, compiled.address
            self._handler[0] = self.token


def _vacant_handler() -> Handler:
    for handler in _handlers[1:]:
        if handler.words[0] == 0:
            return handler
    _handlers.append(Handler(0, 0, 0, _handlers[-1].address))
    _first[0] = _handlers[-1].address
    return _handlers[-1]


def _warn_of(likelihood: Likelihood, found: Evaluation) -> None:
    """Report an evaluation that failed or was inaccurate, without stopping the sampler."""
    try:
        likelihood.check(found)
    except InputError as error:
        warnings.warn(
            f"The log-likelihood was taken as -inf at {_PATIENCE} points, which cuts them out of "
            f"the posterior. At the last: {error}",
            AccuracyWarning,
            stacklevel=user_level(),
        )


class EngineError(InputError):
    """Raised by compiled code, with the message of the error that its callback met."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*(arguments or [getattr(_failure, "message", "The likelihood failed.")]))


class Interrupted(KeyboardInterrupt, Exception):
    """An interrupt in the form that numba can raise."""


@ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)
def _callback(_: int, address: int) -> int:
    try:
        asked = Call.read(address)
        if (evaluator := _evaluators.get(asked.token)) is None:
            raise InputError("This function has outlived its model. Compile it again.")
        evaluator.answer(asked)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BaseException as error:  # nothing can be raised through a C function
        _failure.message = str(error) if isinstance(error, InputError) else repr(error)
        return _FAILED
    return _ANSWERED


_handlers = [Handler(0, ctypes.cast(_callback, ctypes.c_void_p).value or 0, 0, 0)]
_first = np.array([_handlers[0].address])
_find_first = named_words("pymc_srn_handlers", _first)
_handler_at, _new_call = reference_to(Handler), on_stack(Call)


def stub(njit: Callable, gradient: bool, planned: bool) -> Callable:
    """Compile, with PyTensor's ``njit``, the function that stands for the Op in a graph."""

    @njit
    def run(token: Any, rates: Any, value: Any, noise_table: Any, cotangent: Any) -> tuple:
        if not planned and value.shape[1] == 0:
            raise InputError(NO_ROWS)
        if gradient and len(cotangent) != len(value):
            raise InputError(WRONG_COTANGENT)
        rates, value = np.ascontiguousarray(rates), np.ascontiguousarray(value)
        noise_table, cotangent = np.ascontiguousarray(noise_table), np.ascontiguousarray(cotangent)
        outputs = np.zeros(len(value)), np.zeros(rates.shape), np.zeros(noise_table.shape)
        asked, handler, status = _new_call(), _handler_at(_find_first()[0]), 0
        asked.token, asked.cotangent = token.item(), at(cotangent, 0)
        asked.rates = floats_at(address_of(rates), rates.shape)
        asked.value = floats_at(address_of(value), value.shape)
        asked.noise_table = floats_at(address_of(noise_table), noise_table.shape)
        asked.loglik, asked.rates_bar, asked.noise_bar = outputs
        while status == 0:
            if handler.token == asked.token or handler.next == 0:
                status = call(handler.function, handler.compiled, address_of(asked))
            handler = _handler_at(handler.next)
        # The call holds only addresses, so what it points to must be seen to live this long.
        asked.token = len(rates) + len(value) + len(noise_table) + len(cotangent)
        if status == _INTERRUPTED:
            raise Interrupted
        if status != _ANSWERED:
            raise EngineError
        return outputs

    if gradient:
        return run

    @njit
    def value_only(token: Any, rates: Any, value: Any, noise_table: Any) -> np.ndarray:
        return run(token, rates, value, noise_table, np.empty(0))[0]

    return value_only
