"""What a reading is, for every solver: functions of the counts, seen through some noise.

The first function is the true value, and any others are further arguments of the noise. A reading
without noise is given as its value, and one with noise as its row of the noise table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.spans import Floats2, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.network.expression import Expression, symbols
from pymc_srn.problem.laws.interpreter import Programs, evaluate, scratch_size
from pymc_srn.problem.laws.programs import compile_programs, join_programs


@dataclass(frozen=True, eq=False)
class Reading:
    """One column of readings."""

    name: str
    value: Expression  # of the counts
    noise: Programs | None  # the log density, from a row of the table and the arguments
    others: tuple[Expression, ...] = ()  # the arguments after the true value

    @property
    def species(self) -> frozenset[str]:
        """Those that the arguments depend on, which one solver must hold together."""
        return frozenset(name for law in (self.value, *self.others) for name in symbols(law))


class Noise(Struct):
    """The noise of some columns."""

    programs: Programs
    program: Ints  # (column) or -1 if it is read exactly
    arguments: Programs  # of the counts
    first: Ints  # (column + 1) its first argument


def compile_noise(readings: Sequence[Reading], species: Sequence[str]) -> Noise:
    """Gather some columns for kernels that hold the counts in the order of ``species``."""
    noisy = np.array([reading.noise is not None for reading in readings], dtype=bool)
    programs = join_programs([reading.noise for reading in readings if reading.noise is not None])
    laws = [law for reading in readings for law in (reading.value, *reading.others)]
    first = np.cumsum([0, *(1 + len(reading.others) for reading in readings)])
    arguments = compile_programs(laws, (), species)
    return Noise(programs, np.where(noisy, np.cumsum(noisy) - 1, -1), arguments, first)


@inlined
def scratch_for(noise: Noise) -> int:
    """Count the slots that will do for the interpreter, or for any column's arguments."""
    return max(scratch_size(noise.programs), scratch_size(noise.arguments), 1)


@inlined
def find_arguments(noise: Noise, column: int, counts: Span, true: Span, scratch: Span) -> None:
    """Write a column's true value, and then its other arguments, to ``true``."""
    first = noise.first[column]
    for index in range(noise.first[column + 1] - first):
        true[index] = evaluate(noise.arguments, first + index, counts, counts, scratch)


@inlined
def log_density(
    noise: Noise, column: int, reading: int, table: Floats2, true: Span, scratch: Span
) -> float:
    """Return the log density of a reading whose arguments are in ``true``."""
    if noise.program[column] < 0:
        return 0.0 if true[0] == reading else -math.inf
    inputs = at(table, reading * table.shape[1])
    value = evaluate(noise.programs, noise.program[column], inputs, true, scratch)
    return value if value < math.inf else -math.inf
