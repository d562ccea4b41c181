"""What a reading is, for every solver: a function of the counts, seen through some noise.

A solver works out the true value in its own states, and `log_density` does the rest. A reading
without noise is given as its value, and one with noise as its row of the noise table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.spans import Floats2, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.laws.interpreter import Programs, evaluate
from pymc_srn.laws.programs import join_programs
from pymc_srn.network.expression import Expression, symbols


@dataclass(frozen=True, eq=False)
class Reading:
    """One column of readings."""

    name: str
    value: Expression  # of the counts
    noise: Programs | None  # the log density, from a row of the table and the true value

    @property
    def species(self) -> frozenset[str]:
        """Those that the value depends on, which one solver must hold together."""
        return frozenset(symbols(self.value))


class Noise(Struct):
    """The noise of some columns."""

    programs: Programs
    program: Ints  # (column) or -1 if it is read exactly


def compile_noise(readings: Sequence[Reading]) -> Noise:
    """Gather the noise of some columns for the kernels."""
    noisy = np.array([reading.noise is not None for reading in readings], dtype=bool)
    programs = join_programs([reading.noise for reading in readings if reading.noise is not None])
    return Noise(programs, np.where(noisy, np.cumsum(noisy) - 1, -1))


@inlined
def log_density(
    noise: Noise, column: int, reading: int, table: Floats2, true: Span, scratch: Span
) -> float:
    """Return the log density of a reading whose true value is ``true[0]``."""
    if noise.program[column] < 0:
        return 0.0 if true[0] == reading else -math.inf
    inputs = at(table, reading * table.shape[1])
    value = evaluate(noise.programs, noise.program[column], inputs, true, scratch)
    return value if value < math.inf else -math.inf
