"""Translate rate laws into the instructions that the kernels interpret."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_srn.kernels.laws import COUNT, NUMBER, OPERATIONS, RATE, Programs
from pymc_srn.network.expression import Expression, Number, Symbol


def compile_programs(
    expressions: Iterable[Expression], parameters: Sequence[str], species: Sequence[str]
) -> Programs:
    """Compile one program per expression, reading rates and counts in the orders given."""
    loads = {name: (RATE, index) for index, name in enumerate(parameters)}
    loads |= {name: (COUNT, index) for index, name in enumerate(species)}
    code: list[tuple[int, ...]] = []
    numbers: list[float] = []

    def emit(node: Expression) -> int:
        if isinstance(node, Number):
            code.append((NUMBER, len(numbers), 0, 0))
            numbers.append(node.value)
        elif isinstance(node, Symbol):
            code.append((*loads[node.name], 0, 0))
        else:
            slots = [emit(argument) for argument in node.args]
            code.append((OPERATIONS.index(node.op), *(slots * 3)[:3]))
        return len(code) - 1

    start = [0, *(emit(expression) + 1 for expression in expressions)]
    return Programs(
        np.array(code, dtype=np.int64).reshape(-1, 4),
        np.array(numbers, dtype=float),
        np.array(start, dtype=np.int64),
    )
