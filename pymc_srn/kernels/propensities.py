"""Evaluate whole rate laws over a list of states, with their gradient."""

import numpy as np

from pymc_srn.kernels.jit import kernel
from pymc_srn.kernels.laws import Programs, evaluate, pullback
from pymc_srn.kernels.memory import Floats, Floats2


@kernel
def law_gradient(programs: Programs, rates: Floats, counts: Floats2, weights: Floats2) -> Floats:
    """Return the gradient by the rates of the sum of ``weights[j, x]`` times law j at state x."""
    gradient = np.zeros(len(rates))
    values, adjoints = np.empty(len(programs.code)), np.empty(len(programs.code))
    for j in range(len(weights)):
        for x in range(len(counts)):
            if weights[j, x] != 0.0:
                evaluate(programs, j, rates, counts[x], values)
                pullback(programs, j, weights[j, x], values, adjoints, gradient)
    return gradient


@kernel
def law_values(programs: Programs, program: int, rates: Floats, counts: Floats2) -> Floats:
    """Evaluate one program at each of the states."""
    found, values = np.empty(len(counts)), np.empty(len(programs.code))
    for x in range(len(counts)):
        found[x] = evaluate(programs, program, rates, counts[x], values)
    return found
