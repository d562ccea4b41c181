"""The bridge between compiled graphs and the engine.

A graph holds only a small stub, the same for every model, so numba caches it once. The stub offers
its `Call` along a chain of handlers. If the one with its token cannot answer (the first call, new
data, a box yet to be built, threads, particles), the last calls back into Python, which answers
and prepares that handler for next time.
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
from pymc_srn.distribution.graphs.dispatch import Call, Compiled, dispatch
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.planning.comparison import Arguments, warn_if_particles_disagree
from pymc_srn.planning.diagnosis import is_inaccurate
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.requests import Evaluation, Outcome

_ANSWERED, _FAILED, _INTERRUPTED = 1, 2, 3
# Warm-up visits absurd rates some tens of times. More often than this, kept draws are affected.
_PATIENCE = 200
# Moments are checked at so many points, so many calls apart, once a sampler is past its first ones.
_CHECKED_POINTS, _CALLS_APART, _FIRST_CALLS = 24, 37, 900
NO_ROWS = "The records have no rows. Give the array that pymc_srn.pack(records) returns."
WRONG_COTANGENT = "The cotangent of a log-likelihood must have one entry for each cell."

_evaluators: WeakValueDictionary[int, Evaluator] = WeakValueDictionary()
_lock, _failure = threading.Lock(), threading.local()


class Handler(Struct):
    """A link in the chain. It is never freed, since a graph may be reading it, but used again."""

    mutable = True
    token: int  # or 0 if it is vacant
    function: int
    compiled: int
    next: int


class Evaluator:
    """Answers the calls for some blocks of one planned likelihood."""

    def __init__(self, planned: PlannedLikelihood, part: str) -> None:
        self._planned, self._part, self._troubles = planned, part, 0
        self.token = planned.token * 4 + ("all", "noise-free", "noisy").index(part)
        # The last is in use. Another thread may still be running one that it has replaced.
        self._compiled: deque[Compiled] = deque(maxlen=8)
        self._chunks: list[Compiled] = []  # in its place, where threads share the work
        is_biased = any(block.method == "moments" for block in planned.plan.blocks)
        is_watched = is_biased and not planned.is_corrected
        self._countdown, self._visited = (
            np.array([_FIRST_CALLS if is_watched else -1]),
            list[Arguments](),
        )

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
        if not np.isfinite(asked.rates).all():
            return
        value = asked.value if asked.value.shape[1] else self._planned.value
        self._planned.choose_particles()
        likelihood = self._planned.of(value, asked.noise_table)
        chunks, is_watched = self._chunks, self._countdown[0] >= 0
        if chunks and not is_watched and answer_in_threads(chunks, likelihood, asked):
            return
        cotangent = asked.cotangent if len(asked.cotangent) else None
        found = likelihood.evaluate(asked.rates, asked.noise_table, self._part, cotangent=cotangent)
        asked.loglik[:] = found.loglik
        if cotangent is not None:
            asked.rates_bar[:], asked.noise_bar[:] = found.rates_bar, found.noise_bar
        cut_off = found.outcome.max() > Outcome.IMPOSSIBLE or Outcome.UNREACHED in found.outcome
        if cut_off or is_inaccurate(likelihood.problem, found, likelihood.is_noisy):
            self._troubles += 1
            if self._troubles == _PATIENCE:
                _warn_of(likelihood, found)
        self._prepare(likelihood, asked)
        if self._countdown[0] >= 0:
            self._watch(likelihood, asked, is_usable=not found.outcome.any())

    def _watch(self, likelihood: Likelihood, asked: Call, is_usable: bool) -> None:
        """Note the sampler's point now and then, and at last compare moments with particles."""
        with _lock:
            self._countdown[0] = max(self._countdown[0] - 1, 0 if is_usable else 1)
            if self._countdown[0] or len(self._visited) == _CHECKED_POINTS:
                return
            self._visited = [
                x
                for x in self._visited
                if x[1].shape == asked.noise_table.shape and len(x[0]) == len(asked.rates)
            ]
            self._visited.append((asked.rates.copy(), asked.noise_table.copy()))
            is_due = len(self._visited) == _CHECKED_POINTS
            self._countdown[0] = -1 if is_due else _CALLS_APART
        if is_due:
            warn_if_particles_disagree(likelihood, self._visited)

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
            compiled = compiled.replace(countdown=self._countdown)
            if not self._compiled:
                self._handler = _vacant_handler().words
                finalize(self, self._handler.put, 0, 0)
            self._compiled.append(compiled)
            # Compiled code reads the chain without the lock, so the token goes in last.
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
            stacklevel=2,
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
