"""One step of the stochastic simulation algorithm: choose a reaction, fire it, update the rest.

A realisation is one ``row`` of floats: the value of each law, the counts, a constant 1, and the
nodes of two trees that add up the laws four at a time. One tree holds the reactions that fire by
themselves and the other those that are observed. Choosing and updating take logarithmic time, and
since a node is always summed afresh from its children, no total drifts.

A propensity that is negative or not finite makes its tree's total NaN or infinite.
"""

from typing import Any

import numpy as np

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.random import uniform
from pymc_srn.compiled.spans import Floats, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.problem.laws.interpreter import Programs, evaluate, scratch_size

POLL = 10**6  # reactions between looks for an interrupt
# Whether child i lies before child j. A comparison in its place would compile to a branch, which
# no processor could predict.
_PASSED = np.triu(np.ones((3, 4)), 1)


class Mechanism(Struct):
    """Reactions compiled for simulation.

    Law ``j`` is ``coefficient[j] * row[a] * (row[b] - lag)``, as mass action is up to second order,
    or else the coefficient times what a program gives.
    """

    # (4, law) the coefficient, the rest if interpreted, any white noise, and any burst's mean.
    programs: Programs
    monomials: Ints  # (law, 4) a, b, lag, and whether the law is interpreted instead
    tasks: Ints  # (task, 2) a slot of the row, and its change or its first child
    # (law + 1, 4) and an end: where a reaction's changes, monomials, interpreted laws and nodes
    # begin among the tasks. The last recipe changes nothing and updates everything.
    recipes: Ints
    levels: Ints  # (depth) the first slot of each level under the root of the firing reactions
    # (entry, 4) for the firing reactions: a slot, its change, the least that a reactant which is
    # used up must keep or else -1, and whether any law reads it.
    changes: Ints
    first_change: Ints  # (firing + 1)
    # (law, 2) for the trigger of a burst, the law whose changes each molecule makes, and whether
    # the size is geometric. Otherwise -1. That law is 0 itself.
    bursts: Ints
    depth: int
    firing: int  # the reactions that fire by themselves
    trees: int  # the laws in both trees
    laws: int  # their number, which is also the slot of the first count
    species: int
    total: int  # the slot of the root of the firing reactions
    hazard: int  # the slot of the root of the observed reactions
    width: int


class Setting(Struct):
    """The rates in force, and what follows from them."""

    rates: Floats  # (parameter)
    coefficients: Floats  # (law)
    variances: Floats  # (law) the square of its white noise's intensity
    means: Floats  # (law) of the burst that it triggers
    values: Floats  # the interpreter's scratch


def new_setting(mechanism: Mechanism, parameters: int) -> Setting:
    """Allocate a setting, for `set_rates` to fill."""
    sizes = parameters, *[mechanism.laws] * 3, scratch_size(mechanism.programs)
    return Setting(*map(np.empty, sizes))


@subroutine
def set_rates(mechanism: Mechanism, setting: Setting, rates: Span) -> None:
    """Put new rates in force. Each row's laws then need updating."""
    for i in range(len(setting.rates)):
        setting.rates[i] = rates[i]
    programs, laws, values = mechanism.programs, mechanism.laws, setting.values
    for j in range(laws):
        # These read no count, so anything will do for the row.
        value = evaluate(programs, j, setting.rates, values, values)
        noise = evaluate(programs, 2 * laws + j, setting.rates, values, values)
        is_usable = (value >= 0.0 or mechanism.monomials[4 * j + 3]) and 0.0 <= noise < 1e100
        setting.means[j] = evaluate(programs, 3 * laws + j, setting.rates, values, values)
        is_usable = is_usable and 0.0 <= setting.means[j] < 1e15
        setting.coefficients[j], setting.variances[j] = value if is_usable else np.nan, noise**2


@subroutine
def interpret(mechanism: Mechanism, setting: Setting, row: Span, j: int) -> float:
    """Evaluate a law that is no monomial."""
    value = evaluate(mechanism.programs, mechanism.laws + j, setting.rates, row, setting.values)
    value = value * setting.coefficients[j] if value != 0.0 else 0.0
    return value if value >= 0.0 else np.nan


@inlined
def monomial(mechanism: Mechanism, setting: Setting, row: Span, j: int) -> float:
    """Evaluate a law that is not interpreted."""
    terms = at(mechanism.monomials, 4 * j)
    return setting.coefficients[j] * row[terms[0]] * (row[terms[1]] - terms[2])


@inlined
def fire(mechanism: Mechanism, setting: Setting, row: Span, j: int) -> None:
    """Apply reaction ``j`` to the counts, and update the laws and totals that read them."""
    tasks, recipe = mechanism.tasks, at(mechanism.recipes, 4 * j)
    # Reading each bound from memory keeps the compiler from unrolling loops that are this short.
    i = recipe[0]
    while i < recipe[1]:
        row[tasks[2 * i]] += tasks[2 * i + 1]
        i += 1
    while i < recipe[2]:
        row[tasks[2 * i]] = monomial(mechanism, setting, row, tasks[2 * i])
        i += 1
    while i < recipe[3]:
        row[tasks[2 * i]] = interpret(mechanism, setting, row, tasks[2 * i])
        i += 1
    while i < recipe[4]:
        child = at(row, tasks[2 * i + 1])
        row[tasks[2 * i]] = (child[0] + child[1]) + (child[2] + child[3])
        i += 1


@subroutine
def place(mechanism: Mechanism, row: Span, counts: Span) -> None:
    """Start a row of zeros, or a used one, at these counts. Its laws then need updating."""
    for i in range(mechanism.species):
        row[mechanism.laws + i] = counts[i]
    row[mechanism.laws + mechanism.species] = 1.0


@subroutine
def reset(mechanism: Mechanism, row: Span, maps: Span, which: int) -> None:
    """Apply one of ``maps[map, keeps or adds, species]``. The row's laws then need updating."""
    counts, keeps = at(row, mechanism.laws), at(maps, 2 * which * mechanism.species)
    for i in range(mechanism.species):
        counts[i] = counts[i] * keeps[i] + keeps[mechanism.species + i]


@inlined
def choose(mechanism: Mechanism, row: Span, counter: np.uint64) -> tuple[int, np.uint64]:
    """Draw a reaction in proportion to its propensity. The total must be positive and finite."""
    while True:
        u, counter = uniform(counter)
        u *= row[mechanism.total]
        j: Any = 0
        for level in range(mechanism.depth):
            child = at(row, mechanism.levels[level] + 4 * j)
            a, b, c = child[0], child[1], child[2]
            past = np.uint64((u >= a) + (u >= a + b) + (u >= a + b + c))
            if child[past] <= 0.0:
                break  # only rounding leads here
            u -= a * _PASSED[0, past] + b * _PASSED[1, past] + c * _PASSED[2, past]
            j = 4 * j + np.int64(past)
        else:
            return j, counter
