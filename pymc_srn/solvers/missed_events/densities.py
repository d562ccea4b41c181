"""The densities of apparent intervals (Hawkes, Jalali and Colquhoun, 1990, 1992), as tables.

An apparent interval is one dead time in its class, and then a rest ``u``. Its matrix leads from the
state by which that class was entered to the state by which the other is. Until then the law obeys
a linear equation with one delay: what entered the other class a dead time ago, and has stayed, is
taken out. The first dead times of the rest are solved exactly, each from the one before. Later the
flux of the last dead time is smooth, and a few Legendre coefficients carry it. The asymptotic form
keeps one mode of that system for each state of the class. It needs no eigenvectors, so equal roots
do no harm; and where those modes do not stand apart, all are kept.

Every matrix is padded to one size, and has a last row for an interval that begins the record, and a
last column for the chance that the interval goes on.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from pymc_srn.observations.resolution import EXACT_WINDOWS
from pymc_srn.solvers.missed_events.matrices import Matrix, joined
from pymc_srn.solvers.missed_events.tables import (
    DOUBLINGS,
    LAST_NODE,
    NODES,
    tabulate,
    tabulate_adjoint,
)

_ORDER = 8  # Legendre coefficients
_TURN, _GAP = 2.5, 0.1  # times the dead time: a kept root's frequency, and its way to any other
_BRIEF = 1e-4  # a dead time, times the fastest rate, at which missed intervals take no time


class Class(NamedTuple):
    """The open or the shut states."""

    states: np.ndarray
    entered: np.ndarray  # the places among those to which the other class leads


class Piece(NamedTuple):
    """A table, as `chain` reads it."""

    nodes: Matrix
    origin: float  # the rest at its first node
    step: float  # between the nodes of its first level
    decay: float  # a rate of growth that is left out of the nodes


@cache
def _legendre(width: int) -> tuple[np.ndarray, ...]:
    """Return, for so many fluxes: the polynomials' slopes, their delay line, and its input."""
    i, j = np.indices((_ORDER, _ORDER))
    slopes = -2.0 * (2 * j + 1) * ((j < i) & ((i - j) % 2 == 1))
    # The delay line of Voelker, Kajić and Eliasmith (2019).
    line = (2 * i + 1) * np.where(i < j, -1.0, -((-1.0) ** (i - j)))
    feed = ((2 * j + 1) * (-1.0) ** j)[:1]
    return tuple(np.kron(own, np.eye(width)) for own in (slopes, line.T, feed))


@cache
def _zeros(rows: int, columns: int) -> Matrix:
    return Matrix(np.zeros((rows, columns)))


class Sojourns:
    """Stays in a class that are shorter than the dead time, from each state that is entered."""

    def __init__(self, generator: Matrix, own: Class, dead_time: float) -> None:
        width, size = len(own.entered), len(own.states)
        self.rates = generator[own.states[:, None], own.states]
        top = np.hstack([_legendre(width)[0], np.tile(np.eye(size)[own.entered], (_ORDER, 1))])
        bottom = joined([_zeros(size, len(top)), self.rates * dead_time], 1)
        whole = joined([Matrix(top), bottom], 0).exponential()
        self.moments = whole[
            : len(top), len(top) :
        ]  # (order * entered, state) of the law's history
        self.lasting = whole[len(top) + own.entered, len(top) :]  # (entered, state) after it


class Intervals:
    """The apparent intervals of one class."""

    def __init__(
        self,
        generator: Matrix,
        classes: tuple[Class, Class],
        sojourns: tuple[Sojourns, Sojourns],
        dead_time: float,
        first: Matrix,
        is_asymptotic: bool,
    ) -> None:
        """Take this class and then the other, and the law (1, state) at the record's start."""
        (own, other), self._dead_time = classes, dead_time
        self._generator, self._classes, self._missed = generator, classes, sojourns[1]
        self._is_asymptotic = is_asymptotic
        self.size = 1 + max(len(own.entered), len(other.entered))
        self._fastest = -2 * generator.value.diagonal().min()
        self._is_brief = self._fastest * dead_time < _BRIEF
        states, width = len(own.states), len(other.entered)
        self._rates, self._back = sojourns[0].rates, generator[other.states[:, None], own.states]
        self._flux = generator[own.states[:, None], other.states[other.entered]]
        padding = _zeros(self.size - 1 - len(own.entered), states)
        self._rows = joined([sojourns[0].lasting, padding, first], 0)
        self._columns = joined(
            [
                self._flux,
                Matrix(np.eye(1, self.size - width, self.size - width - 1).repeat(states, 0)),
            ],
            1,
        )
        # (row, 1) the chance that an entry begins an apparent interval
        self.confirmed = joined([sojourns[0].lasting, padding, first * 0.0], 0) @ Matrix(
            np.ones((states, 1))
        )
        self._returns = self._missed.moments @ self._back
        self._instant = self._rates + self._flux @ self._returns[:width] * dead_time

    @cached_property
    def _late(self) -> tuple[Matrix, Matrix, Matrix, float]:
        """The rows, the generator less its slowest decay, the columns, and that decay."""
        rows, system, columns = self._rows, self._instant, self._columns
        if not self._is_brief:
            _, line, feed = _legendre(self._flux.value.shape[1])
            top = joined([self._rates, self._flux @ Matrix(feed)], 1)
            system = joined([top, joined([self._returns, Matrix(line / self._dead_time)], 1)], 0)
            rows = joined([rows, _zeros(self.size, len(line))], 1)
            columns = joined([columns, self._missed.moments @ self._survival(self._back)], 0)
            if self._is_asymptotic:
                count = len(self._rates.value)
                rows, system, columns = _slow_modes(rows, system, columns, count, self._dead_time)
        decay = min(np.linalg.eigvals(system.value).real.max(), 0.0)
        return rows, system + Matrix(-decay * np.eye(len(system.value))), columns, decay

    def _survival(self, like: Matrix) -> Matrix:
        return Matrix(np.eye(1, self.size, self.size - 1).repeat(len(like.value), 0))

    def total(self) -> Matrix:
        """Return the integral of the density, without the last row and column."""
        whole = self._rows @ (self._instant * -1.0).inverse() @ self._columns
        return whole[:-1, :-1]

    def tail(self, rest: float) -> tuple[Matrix, float]:
        """Return its integral over longer rests, and the log of a factor taken from that."""
        rows, system, columns, decay = self._late
        inverse = (system * -1.0 + Matrix(-decay * np.eye(len(system.value)))).inverse()
        return (rows @ (system * rest).exponential() @ (inverse @ columns))[:-1, :-1], decay * rest

    def pieces(self, longest: float) -> list[Piece]:
        """Tabulate each exact window, and then all later rests up to the longest."""
        rows, system, columns, decay = self._late
        step = (
            0.1 / (self._fastest or 1 / (longest or 1.0)) if self._is_brief else self._dead_time / 8
        )
        nodes = _table(rows, system, columns, step, longest)
        late = Piece(nodes.rearranged((self.size, -1, self.size), (1, 0, 2)), 0.0, step, decay)
        return [late] * (EXACT_WINDOWS + 1) if self._is_brief else [*self._early(), late]

    def _early(self) -> list[Piece]:
        (own, other), dead_time = self._classes, self._dead_time
        order = np.append(own.states, other.states)
        states, size, windows = len(own.states), len(order), range(EXACT_WINDOWS)
        rates, nothing = self._generator[order[:, None], order], _zeros(size, size)
        leaving = joined([_zeros(states, states), self._flux @ self._missed.lasting * -1.0], 1)
        leaving = joined([leaving, _zeros(size - states, size)], 0)
        system = joined(
            [
                joined([{0: rates, 1: leaving}.get(k - i, nothing) for k in windows], 1)
                for i in windows
            ],
            0,
        )
        across, starts = (
            (system * dead_time).exponential(),
            [joined([self._rows, _zeros(self.size, size - states)], 1)],
        )
        for window in windows[1:]:
            starts.append(
                joined(starts, 1) @ across[: window * size, (window - 1) * size : window * size]
            )
        own_columns, blank = (
            joined([self._columns, self._survival(self._back)], 0),
            _zeros(size, self.size),
        )
        columns = joined(
            [joined([own_columns if i == k else blank for k in windows], 1) for i in windows], 0
        )
        step = dead_time / 16 / 2 ** max(np.ceil(np.log2(self._fastest * dead_time / 2.5)), 0)
        nodes = _table(joined(starts, 1), system, columns, step, dead_time)
        flat = nodes.rearranged((self.size, -1, EXACT_WINDOWS, self.size), (2, 1, 0, 3))
        length = len(flat.value) // EXACT_WINDOWS
        return [
            Piece(flat[k * length : (k + 1) * length], k * dead_time, step, 0.0) for k in windows
        ]


def _slow_modes(
    rows: Matrix, system: Matrix, columns: Matrix, count: int, dead_time: float
) -> tuple[Matrix, Matrix, Matrix]:
    """Restrict a system to so many modes that hardly oscillate, if they stand apart."""
    form, basis = linalg.schur(system.value, check_finite=False)
    turns = np.sqrt(np.abs(form.diagonal(1) * form.diagonal(-1)))  # of each 2 by 2 block
    roots = dead_time * (form.diagonal() + 1j * (np.append(turns, 0) - np.append(0, turns)))
    is_kept = np.zeros(len(roots), bool)
    is_kept[np.argsort(np.where(np.abs(roots.imag) < _TURN, -roots.real, np.inf))[:count]] = True
    if np.abs(roots[is_kept, None] - roots[~is_kept]).min() < _GAP:
        return rows, system, columns
    form, basis, _, _, found, _, _, failed = lapack.dtrsen(is_kept, form, basis, job="N")
    if failed or found != count:
        return rows, system, columns
    slow, fast = form[:count, :count], form[count:, count:]
    coupling = _sylvester(slow, fast, form[:count, count:])
    right = Matrix(basis[:, :count]), Matrix(basis[:, count:] - basis[:, :count] @ coupling)
    left = Matrix(basis[:, :count].T + coupling @ basis[:, count:].T), Matrix(basis[:, count:].T)

    def turn(one: np.ndarray, other: np.ndarray, mixing: Matrix) -> Matrix:
        """Return how a basis turns as the modes mix, which is by nothing at these very rates."""
        return Matrix(0 * mixing.value, (mixing,), lambda bar: (_sylvester(one, other, bar, "T"),))

    moved = system @ right[0]
    rows = rows @ (right[0] + right[1] @ turn(fast, slow, left[1] @ moved * -1.0))
    columns = (left[0] + turn(slow, fast, left[0] @ system @ right[1]) @ left[1]) @ columns
    return rows, left[0] @ moved, columns


def _sylvester(one: np.ndarray, other: np.ndarray, given: np.ndarray, how: str = "N") -> np.ndarray:
    """Solve ``one X - X other = given`` for Schur forms, or with ``"T"`` for their transposes."""
    found, scale, _ = lapack.dtrsyl(one, other, given, how, how, -1)
    return found / scale


def _table(rows: Matrix, system: Matrix, columns: Matrix, step: float, end: float) -> Matrix:
    """Return ``rows exp(system u) columns`` at the nodes of each level, side by side."""
    levels = 1 + int(max(np.ceil(np.log2(1.001 * max(end, step) / (LAST_NODE * step))), 0))
    power, (size, width) = (system * step).exponential(), columns.value.shape
    powers, nodes = (
        np.empty((DOUBLINGS + levels, size, size)),
        np.empty((levels, NODES, width, size)),
    )
    powers[0], nodes[0, 0] = power.value.T, columns.value.T
    tabulate(powers, nodes.reshape(levels, NODES * width, size))

    def pullback(bar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = levels, NODES * width, size
        powers_bar, nodes_bar = np.zeros(powers.shape), bar.T.reshape(shape).copy()
        tabulate_adjoint(powers, nodes.reshape(shape), powers_bar, nodes_bar)
        return powers_bar[0].T, nodes_bar[0, :width].T

    return rows @ Matrix(nodes.reshape(-1, size).T, (power, columns), pullback)
