"""Ctrl-C stops the kernels, in any thread, and leaves the package usable."""

import signal
import threading
import time

import numba
import pytest
from numba.extending import overload

import pymc_srn as srn
from tests.support.engine import build

BUSY = srn.Network("-> A @ k\nA -> C @ 1\nC -> @ 1\nC -> C + B @ 0.001", rates={"k": 200.0})


class Stop(BaseException):
    pass


def stop(*_):
    raise Stop


def exact(scale):
    path = srn.Trajectory([0, 1e-3 + scale * 1e4], counts={"B": [0, 1]})
    return srn.loglik(BUSY, path, {"k": 40.0}, method="ffsp", max_states=10**8)


def particles(scale, cells=1):
    path = srn.Trajectory([0, 1e-3 + scale * 100], counts={"B": [0, 1]})
    likelihood, rates = build(BUSY, [path] * cells, method="pf", particles=100_000, threads=2)
    return likelihood.evaluate(rates)


def simulation(scale):
    return srn.simulate_counts(BUSY, [scale * 1000], draws=100_000)


@pytest.mark.parametrize("work", [exact, particles, lambda scale: particles(scale, 4), simulation])
@pytest.mark.slow
def test_a_signal_stops_minutes_of_work(work):
    work(0)  # compiles
    before = signal.signal(signal.SIGINT, stop)
    timer = threading.Timer(1.5, signal.raise_signal, [signal.SIGINT])
    try:
        timer.start()
        start = time.monotonic()
        with pytest.raises(Stop):
            work(1)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert time.monotonic() - start < 45  # With empty caches, the signal waits for a compiler pass.
    work(0)


def test_a_signal_during_a_compilation_waits_for_the_next_pass():
    reached = []

    def signalling():
        pass

    @overload(signalling)
    def define():
        if not reached:
            signal.raise_signal(signal.SIGINT)
            reached.append("the line after the signal")
        return lambda: 1

    function = numba.njit(lambda: signalling())
    before = signal.signal(signal.SIGINT, stop)
    try:
        with pytest.raises(Stop):
            function()
        assert signal.getsignal(signal.SIGINT) is stop
    finally:
        signal.signal(signal.SIGINT, before)
    assert reached and not function.signatures
    assert function() == 1
