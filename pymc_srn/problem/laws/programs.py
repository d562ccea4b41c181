"""Translate rate laws into the instructions that the kernels interpret, and run them."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_srn.compiled.jit import kernel
from pymc_srn.compiled.spans import Floats, Floats2
from pymc_srn.network.expression import Expression, Number, Symbol
from pymc_srn.problem.laws.interpreter import (
    COUNT,
    INCOMPLETE,
    LOOK_UP,
    MIN,
    NUMBER,
    OPERATIONS,
    RATE,
    Programs,
    evaluate,
    pullback,
    scratch_size,
)


def compile_programs(
    expressions: Iterable[Expression], parameters: Sequence[str], species: Sequence[str]
) -> Programs:
    """Compile one program per expression, reading rates and counts in the orders given."""
    return compile_groups(([expression] for expression in expressions), parameters, species)[0]


def compile_groups(
    groups: Iterable[Sequence[Expression]], parameters: Sequence[str], species: Sequence[str]
) -> tuple[Programs, list[list[int]]]:
    """Compile one program per group of expressions, and return the slot of each expression too."""
    loads = {name: (RATE, index) for index, name in enumerate(parameters)}
    loads |= {name: (COUNT, index) for index, name in enumerate(species)}
    code: list[tuple[int, ...]] = []
    numbers: list[float] = []

    def emit(node: Expression, done: dict[int, int]) -> int:
        if id(node) in done:
            return done[id(node)]
        if isinstance(node, Number):
            code.append((NUMBER, len(numbers), 0, 0))
            numbers.append(node.value)
        elif isinstance(node, Symbol):
            code.append((*loads[node.name], 0, 0))
        else:
            own = [emit(argument, done) for argument in node.args]
            code.append((OPERATIONS.index(node.op), *(own * 3)[:3]))
        return done.setdefault(id(node), len(code) - 1)

    start, slots = [0], []
    for group in groups:
        done: dict[int, int] = {}
        slots.append([emit(expression, done) for expression in group])
        start.append(len(code))
    programs = Programs(
        np.array(code, dtype=np.int64).reshape(-1, 4),
        np.array(numbers, dtype=float),
        np.array(start, dtype=np.int64),
    )
    return programs, slots


def join_programs(parts: Sequence[Programs]) -> Programs:
    """Put single programs one after another."""
    code, numbers, start = [np.empty((0, 4), np.int64)], [np.empty(0)], [0]
    for part in parts:
        code.append(part.code.copy())
        code[-1][part.code[:, 0] > COUNT, 1:] += start[-1]
        code[-1][part.code[:, 0] == NUMBER, 1] += sum(map(len, numbers))
        numbers.append(part.numbers)
        start.append(start[-1] + len(part.code))
    return Programs(np.concatenate(code), np.concatenate(numbers), np.array(start))


def look_up(width: int) -> Programs:
    """Return the program that gives the rate whose index is the count, or else the last rate."""
    code = [(RATE, width - 1), (COUNT, 0), (NUMBER, 0), (MIN, 1, 2), (LOOK_UP, 3)]
    instructions = np.array([(*instruction, 0, 0)[:4] for instruction in code])
    return Programs(instructions, np.array([width - 1.0]), np.array([0, len(code)]))


def is_batchable(programs: Programs) -> bool:
    """Say whether the interpreter of batches knows all the operations in some programs."""
    operations = programs.code[:, 0]
    return bool(np.all((operations != LOOK_UP) & (operations < INCOMPLETE)))


def inputs_read(programs: Programs) -> int:
    """Count the rates that programs need. One that looks rates up also loads the last of them."""
    return int(programs.code[programs.code[:, 0] == RATE, 1].max(initial=-1)) + 1


@kernel
def law_gradient(programs: Programs, rates: Floats, counts: Floats2, weights: Floats2) -> Floats:
    """Return the gradient by the rates of the sum of ``weights[j, x]`` times law j at state x."""
    gradient = np.zeros(len(rates))
    values, adjoints = np.empty(scratch_size(programs)), np.empty(scratch_size(programs))
    for j in range(len(weights)):
        for x in range(len(counts)):
            if weights[j, x] != 0.0:
                evaluate(programs, j, rates, counts[x], values)
                pullback(programs, j, weights[j, x], values, adjoints, gradient)
    return gradient


@kernel
def all_law_values(programs: Programs, rates: Floats, counts: Floats2) -> Floats2:
    """Evaluate every program at each of the states."""
    found, values = (
        np.empty((len(programs.start) - 1, len(counts))),
        np.empty(scratch_size(programs)),
    )
    for j in range(len(found)):
        for x in range(len(counts)):
            found[j, x] = evaluate(programs, j, rates, counts[x], values)
    return found


@kernel
def law_values(programs: Programs, program: int, rates: Floats, counts: Floats2) -> Floats:
    """Evaluate one program at each of the states."""
    found, values = np.empty(len(counts)), np.empty(scratch_size(programs))
    for x in range(len(counts)):
        found[x] = evaluate(programs, program, rates, counts[x], values)
    return found
