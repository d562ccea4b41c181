"""The bridge between compiled graphs and the engine.

A graph holds only a small stub, the same for every model, so numba caches it once. The stub finds
a table through a named symbol, and offers its `Call` to each `Program` listed there. If none can
answer (the first call, new data, a box yet to be built, threads, particles), it calls back into
Python, which answers and lists a program for next time.
"""

from __future__ import annotations

import ctypes
import math
import threading
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.filtering.exact import ExactBlock
from pymc_srn.filtering.ffsp import NEGLIGIBLE
from pymc_srn.filtering.likelihood import Likelihood
from pymc_srn.filtering.outcomes import is_inaccurate
from pymc_srn.filtering.results import Evaluation, Outcome
from pymc_srn.inference.spec import Spec
from pymc_srn.kernels.dispatch import Call, Program, dispatcher
from pymc_srn.kernels.interrupts import raise_pending
from pymc_srn.kernels.memory import Parcel, call, named_words, numba_type, pack
from pymc_srn.kernels.truncation import entry_point
from pymc_srn.parallel import available_cores

_SYMBOL, _PROGRAMS = "pymc_srn_table", 16
_ANSWERED, _FAILED, _INTERRUPTED = 1, 2, 3
# Warm-up visits absurd rates some tens of times. More often than this, kept draws are affected.
_PATIENCE = 200
NO_ROWS = "The records have no rows. Give the array that pymc_srn.pack(records) returns."
WRONG_COTANGENT = "The cotangent of a log-likelihood must have one entry for each cell."

# The addresses of the callback and of the dispatcher, then a token and a program for each entry.
_table = np.zeros(2 + 2 * _PROGRAMS, dtype=np.int64)
_listed: dict[int, tuple[Parcel, Likelihood]] = {}
# Another thread may still be running a program that has just been replaced.
_replaced: deque[tuple[Parcel, Likelihood]] = deque(maxlen=_PROGRAMS)
_evaluators: WeakValueDictionary[int, Evaluator] = WeakValueDictionary()
_lock, _failure = threading.Lock(), threading.local()


class Evaluator:
    """Answers the calls for some blocks of one planned likelihood."""

    def __init__(self, spec: Spec, part: str) -> None:
        self._spec, self._part, self._troubles = spec, part, 0
        self.token = spec.settled.token * 4 + ("all", "exact", "projected").index(part)
        self._program: tuple[Parcel, Likelihood] | None = None

    @classmethod
    def of(cls, spec: Spec, part: str) -> Evaluator:
        """Return the one evaluator of these blocks in this process."""
        new = cls(spec, part)
        return _evaluators.setdefault(new.token, new)

    def __call__(self, asked: Call) -> None:
        """Fill in a call's outputs, from Python."""
        if (program := self._program) is not None:
            parcel = Parcel(asked)
            if dispatcher().ctypes(program[0].address, parcel.address, 0):
                return
        self.answer(asked)

    def answer(self, asked: Call) -> None:
        """Fill in a call's outputs by the general route, and prepare the quick one."""
        raise_pending()
        asked.loglik[:], asked.rates_bar[:], asked.weights_bar[:] = -np.inf, 0.0, 0.0
        if not np.isfinite(asked.rates).all():
            return
        value = asked.value if asked.value.shape[1] else self._spec.settled.value
        likelihood = self._spec.likelihood(value, asked.rates, asked.log_weights)
        cotangent = asked.cotangent if len(asked.cotangent) else None
        found = likelihood.evaluate(
            asked.rates, asked.log_weights, cotangent=cotangent, part=self._part
        )
        asked.loglik[:] = found.loglik
        if cotangent is not None:
            asked.rates_bar[:], asked.weights_bar[:] = found.rates_bar, found.weights_bar
        cut_off = found.outcome.max() > Outcome.IMPOSSIBLE or Outcome.UNREACHED in found.outcome
        if cut_off or is_inaccurate(likelihood.problem, found, likelihood.plan.exact):
            self._troubles += 1
            if self._troubles == _PATIENCE:
                _warn_of(likelihood, found)
        self._list(likelihood, asked)

    def _list(self, likelihood: Likelihood, asked: Call) -> None:
        shapes = np.array([*asked.rates.shape, *asked.log_weights.shape])
        with _lock:
            known = self._program
            if not (
                known and known[1] is likelihood and (known[0].contents.shapes == shapes).all()
            ):
                if (program := self._compile(likelihood, asked, shapes)) is None:
                    return
                known = self._program = Parcel(program), likelihood
            if known[0].address not in _table[3::2]:
                # Take this token's entry, else an empty one, else the one that was listed first.
                own, empty = (np.flatnonzero(_table[2::2] == token) for token in (self.token, 0))
                row = int([*own, *empty, *_listed][0])
                _replaced.extend([_listed.pop(row)] if row in _listed else [])
                _listed[row], _table[1] = known, dispatcher().address
                _table[3 + 2 * row], _table[2 + 2 * row] = known[0].address, self.token

    def _compile(self, likelihood: Likelihood, asked: Call, shapes: np.ndarray) -> Program | None:
        solver, shared = likelihood.problem.solver, len(asked.rates) == 1
        blocks = [likelihood.solvers[index] for index in likelihood.part(self._part)]
        exact = [b for b in blocks if isinstance(b, ExactBlock) and not b.stationary]
        if len(exact) < len(blocks) or solver.client:
            return None
        chunks = [(b, cells, b.route(cells, shared)) for b in exact for cells in b.chunks(shared)]
        several = sum(block.is_heavy for block, _, _ in chunks) > 1
        if several and (solver.threads or available_cores()) > 1:
            return None
        offsets = np.cumsum([0, *(len(cells) for _, cells, _ in chunks)])
        rows = [
            (block.space.root.parcel.address, route.parcel.address, cells.start, cells.stop, offset)
            for (block, cells, route), offset in zip(chunks, offsets, strict=False)
        ]
        planned = self._spec.settled.value
        is_planned = not asked.value.shape[1] or np.array_equal(asked.value, planned)
        return Program(
            token=self.token,
            value=planned if is_planned else asked.value.copy(),
            is_planned=int(is_planned),
            shapes=shapes,
            solve=entry_point().address,
            chunks=np.array(rows, dtype=np.int64).reshape(-1, 5),
            budgets=np.array([block.space.budget for block, _, _ in chunks], dtype=float),
            probe_of=np.concatenate([np.zeros(0, np.int64), *(r.probe_of for _, _, r in chunks)]),
            tol=solver.tol,
            negligible=NEGLIGIBLE,
        )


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


def _read_call(address: int) -> Call:
    """View the arrays of a call that compiled code has packed."""
    words, arrays = (ctypes.c_int64 * 32).from_address(address), []
    place = 1
    for kind in numba_type(Call).types[1:]:
        shape = words[place + 1 : place + 1 + kind.ndim]
        memory = (ctypes.c_double * math.prod(shape)).from_address(words[place])
        arrays.append(np.frombuffer(memory).reshape(shape) if len(memory) else np.empty(shape))
        place += 1 + kind.ndim
    return Call(words[0], *arrays)


@ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)
def _callback(address: int, *_: int) -> int:
    try:
        asked = _read_call(address)
        if (evaluator := _evaluators.get(asked.token)) is None:
            raise InputError("This function has outlived its model. Compile it again.")
        evaluator.answer(asked)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BaseException as error:  # nothing can be raised through a C function
        _failure.message = str(error) if isinstance(error, InputError) else repr(error)
        return _FAILED
    return _ANSWERED


_table[0] = ctypes.cast(_callback, ctypes.c_void_p).value or 0
_find_table = named_words(_SYMBOL, _table)


def stub(njit: Callable, gradient: bool, planned: bool) -> Callable:
    """Compile, with PyTensor's ``njit``, the function that stands for the Op in a graph."""

    @njit
    def run(token: Any, rates: Any, value: Any, log_weights: Any, cotangent: Any) -> tuple:
        if not planned and value.shape[1] == 0:
            raise InputError(NO_ROWS)
        if gradient and len(cotangent) != len(value):
            raise InputError(WRONG_COTANGENT)
        inputs = (
            np.ascontiguousarray(rates),
            np.ascontiguousarray(value),
            np.ascontiguousarray(log_weights),
            np.ascontiguousarray(cotangent),
        )
        outputs = np.zeros(len(value)), np.zeros(rates.shape), np.zeros(log_weights.shape)
        buffer, table, status = np.empty(32, np.int64), _find_table(), 0
        address = pack((token.item(), inputs, outputs), np.int64(buffer.ctypes.data))
        for row in range(1, _PROGRAMS + 1):
            if table[2 * row] == buffer[0]:
                status = call(table[1], table[2 * row + 1], address, 0)
                break
        if status != _ANSWERED:
            status = call(table[0], address, 0, 0)
        # The parcel holds bare addresses, so what it points to must be seen to live this long.
        buffer[0] = len(inputs)
        if status == _INTERRUPTED:
            raise Interrupted
        if status != _ANSWERED:
            raise EngineError
        return outputs

    if gradient:
        return run

    @njit
    def value_only(token: Any, rates: Any, value: Any, log_weights: Any) -> np.ndarray:
        return run(token, rates, value, log_weights, np.empty(0))[0]

    return value_only
