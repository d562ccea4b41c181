"""One step of the stochastic simulation algorithm: choose a reaction, fire it, update the rest.

A realisation is one ``row`` of floats: the value of each law, the counts, a constant 1, and the
nodes of two trees that add up the laws four at a time. One tree holds the reactions that fire by
themselves and the other those that are observed. Choosing and updating take logarithmic time, and
since a node is always summed afresh from its children, no total drifts.

A propensity that is negative or not finite makes its tree's total NaN or infinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np

from pymc_srn.kernels.jit import OPTIONS, inlined, subroutine
from pymc_srn.kernels.laws import Programs, evaluate
from pymc_srn.kernels.random import uniform

Function = TypeVar("Function", bound=Callable[..., Any])

CHANGES, MONOMIALS, INTERPRETED, NODES, END = range(5)


def hot(function: Function) -> Function:
    """Compile a subroutine without reference counts, which would cost more than its own work.

    It cannot allocate arrays.
    """
    return numba.extending.register_jitable(_nrt=False, **{**OPTIONS, "cache": False})(function)


class Mechanism(NamedTuple):
    """Reactions compiled for simulation. Indices are unsigned, which spares a test on each use.

    Law ``j`` is ``coefficient[j] * row[a] * (row[b] - lag)``, as mass action is up to second order,
    and then program ``j`` gives the coefficient. Otherwise the program gives the whole law.
    """

    programs: Programs
    monomials: np.ndarray  # (law, 4) a, b, lag, and whether the law is interpreted instead
    tasks: np.ndarray  # (task, 2) a slot of the row, and its change or its first child
    # (law + 1, 5) where the tasks of each kind begin when a reaction fires; the last updates all.
    recipes: np.ndarray
    levels: np.ndarray  # the first slot of each level under the root of the firing reactions
    total: int  # the slot of that root
    hazard: int  # the slot of the root of the observed reactions
    first_count: int
    width: int


class Setting(NamedTuple):
    """The rates in force, and what follows from them."""

    rates: np.ndarray  # (parameter)
    coefficients: np.ndarray  # (law)
    values: np.ndarray  # the interpreter's scratch


@subroutine
def new_setting(mechanism: Mechanism, parameters: int) -> Setting:
    """Allocate a setting, for `set_rates` to fill."""
    laws, instructions = len(mechanism.monomials), len(mechanism.programs.code)
    return Setting(np.empty(parameters), np.empty(laws), np.empty(instructions))


@hot
def set_rates(mechanism: Mechanism, setting: Setting, rates: np.ndarray) -> None:
    """Put new rates in force. Each row then needs a `refresh`."""
    for i in range(len(rates)):
        setting.rates[i] = rates[i]
    for j in range(len(mechanism.monomials)):
        if not mechanism.monomials[j, 3]:
            # A coefficient reads no count, so any array will do for the row.
            setting.coefficients[j] = _interpret(mechanism, setting, setting.values, np.uint32(j))


@inlined
def _interpret(mechanism: Mechanism, setting: Setting, row: np.ndarray, j: np.uint32) -> float:
    value = evaluate(mechanism.programs, int(j), setting.rates, row, setting.values)
    return value if value >= 0.0 else np.nan


@inlined
def _monomial(mechanism: Mechanism, setting: Setting, row: np.ndarray, j: np.uint32) -> float:
    terms = mechanism.monomials
    return setting.coefficients[j] * row[terms[j, 0]] * (row[terms[j, 1]] - terms[j, 2])


@inlined
def law(mechanism: Mechanism, setting: Setting, row: np.ndarray, j: np.uint32) -> float:
    """Evaluate one law afresh."""
    if mechanism.monomials[j, 3]:
        return _interpret(mechanism, setting, row, j)
    return _monomial(mechanism, setting, row, j)


@inlined
def fire(mechanism: Mechanism, setting: Setting, row: np.ndarray, j: np.uint64) -> None:
    """Apply reaction ``j`` to the counts, and update the laws and totals that read them."""
    tasks, recipes = mechanism.tasks, mechanism.recipes
    # One running index and `while` keep the compiler from unrolling loops that are this short.
    i, one = np.uint64(recipes[j, CHANGES]), np.uint64(1)
    monomials, interpreted = recipes[j, MONOMIALS], recipes[j, INTERPRETED]
    nodes, end = recipes[j, NODES], recipes[j, END]
    while i < monomials:
        row[tasks[i, 0]] += np.int32(tasks[i, 1])
        i += one
    while i < interpreted:
        row[tasks[i, 0]] = _monomial(mechanism, setting, row, tasks[i, 0])
        i += one
    while i < nodes:
        row[tasks[i, 0]] = _interpret(mechanism, setting, row, tasks[i, 0])
        i += one
    while i < end:
        child = tasks[i, 1]
        row[tasks[i, 0]] = (row[child] + row[child + 1]) + (row[child + 2] + row[child + 3])
        i += one


@hot
def fire_rarely(mechanism: Mechanism, setting: Setting, row: np.ndarray, j: int) -> None:
    """Call `fire` from outside the inner loops, where another copy is not worth compiling."""
    fire(mechanism, setting, row, np.uint64(j))


@inlined
def refresh(mechanism: Mechanism, setting: Setting, row: np.ndarray) -> None:
    """Compute every law and total from the counts."""
    fire_rarely(mechanism, setting, row, len(mechanism.monomials))


@hot
def place(mechanism: Mechanism, row: np.ndarray, counts: np.ndarray) -> None:
    """Start a row at these counts. It then needs a `refresh`."""
    for slot in range(len(row)):
        row[slot] = 0.0
    for i in range(len(counts)):
        row[mechanism.first_count + i] = counts[i]
    row[mechanism.first_count + len(counts)] = 1.0


@inlined
def choose(
    mechanism: Mechanism, row: np.ndarray, counter: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """Draw a reaction in proportion to its propensity. The total must be positive and finite."""
    while True:
        u, counter = uniform(counter)
        u *= row[np.uint64(mechanism.total)]
        j = np.uint64(0)
        for level in mechanism.levels:
            # No branch, since none could be predicted.
            child = np.uint32(level + np.uint64(4) * j)
            a, b, c = row[child], row[child + 1], row[child + 2]
            past_a, past_b, past_c = u >= a, u >= a + b, u >= a + b + c
            j = np.uint64(4) * j + np.uint64(past_a) + np.uint64(past_b) + np.uint64(past_c)
            u -= a * past_a + b * past_b + c * past_c
        # Rounding can step past the last reaction that is possible.
        if j < np.uint64(mechanism.first_count) and row[j] > 0.0:
            return j, counter
