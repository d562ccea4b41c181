"""Carry some vectors through a linear system, to times that double, and go back.

A table has levels of evenly spaced nodes from its origin on, each spaced twice as widely as the
last. So half of a level's nodes are known from the last, and one power gives the others. Vectors
are rows here, and each node has several.
"""

import numpy as np

from pymc_srn.compiled.jit import kernel
from pymc_srn.compiled.spans import Floats3

DOUBLINGS = 4  # that fill half of the first level
NODES, LAST_NODE = (
    2 << DOUBLINGS,
    28,
)  # of a level, and the last that is not for interpolation alone


@kernel
def tabulate(powers: Floats3, nodes: Floats3) -> None:
    """Fill in (power, size, size) and (level, node * vector, size), given the first of each."""
    width = nodes.shape[1] // NODES
    for k in range(len(powers)):
        level, known = nodes[max(k - DOUBLINGS, 0)], width << min(k, DOUBLINGS)
        if k:
            np.dot(powers[k - 1], powers[k - 1], powers[k])
        for row in range(known if k > DOUBLINGS else 0):
            for i in range(level.shape[1]):
                level[row, i] = nodes[k - DOUBLINGS - 1, row + row // width * width, i]
        np.dot(level[:known], powers[k], level[known : 2 * known])


@kernel
def tabulate_adjoint(powers: Floats3, nodes: Floats3, powers_bar: Floats3, bar: Floats3) -> None:
    """Add up the adjoints of the first power and the first node."""
    width, size = nodes.shape[1] // NODES, nodes.shape[2]
    for k in range(len(powers) - 1, -1, -1):
        level, known = max(k - DOUBLINGS, 0), width << min(k, DOUBLINGS)
        later = bar[level][known : 2 * known]
        by_power, by_nodes = np.dot(nodes[level][:known].T, later), np.dot(later, powers[k].T)
        for row in range(known):
            for i in range(size):
                bar[level, row, i] += by_nodes[row, i]
                if level:
                    bar[level - 1, row + row // width * width, i] += bar[level, row, i]
        if k + 1 < len(powers):
            left, right = (
                np.dot(powers_bar[k + 1], powers[k].T),
                np.dot(powers[k].T, powers_bar[k + 1]),
            )
        else:
            left = right = powers_bar[k]
        for row in range(size):
            for i in range(size):
                powers_bar[k, row, i] = by_power[row, i] + left[row, i] + right[row, i]
