"""What happens at the end of a segment: an observed jump, or readings."""

import math
from typing import NamedTuple

from pymc_srn.kernels.jit import inlined, subroutine
from pymc_srn.kernels.memory import Floats2, Pointer, at
from pymc_srn.kernels.structures import Kinetics


class Moves(NamedTuple):
    """The reactions on one sheet; reaction ``j`` begins at ``j * stride`` or ``j * states``."""

    rate: Pointer
    stride: int
    target: Pointer
    face: Pointer
    states: int


@inlined
def jump(
    moves: Moves, first: int, last: int, n: int, rho: Pointer, m: int, out: Pointer, reflect: int
) -> None:
    """Sum propensity times shifted ``rho`` over ``first:last``, the causes of a jump."""
    for y in range(m):
        out[y] = 0.0
    for j in range(first, last):
        rate = at(moves.rate, j * moves.stride)
        target, face = at(moves.target, j * moves.states), at(moves.face, j * moves.states)
        for x in range(n):
            if target[x] >= 0 and (face[x] < 0 or reflect):
                out[target[x]] += rate[x] * rho[x]


@inlined
def unjump(
    moves: Moves,
    first: int,
    last: int,
    n: int,
    rho: Pointer,
    beta: Pointer,
    out: Pointer,
    flow: Pointer,
    weights: tuple[float, float],
    errors: Pointer,
) -> None:
    """Take ``beta`` back through a jump into ``out``.

    ``weights`` holds the jump's repeats, and the least worth to assume for mass that left the box,
    since the nearest state inside may itself be worthless for lying on the edge.
    """
    for x in range(n):
        out[x] = 0.0
    for j in range(first, last):
        rate, rate_bar = at(moves.rate, j * moves.stride), at(flow, j * moves.stride)
        target, face = at(moves.target, j * moves.states), at(moves.face, j * moves.states)
        for x in range(n):
            worth = beta[target[x]] if target[x] >= 0 else 0.0
            if face[x] >= 0:
                errors[face[x]] += rate[x] * rho[x] * max(worth, weights[1])
            else:
                out[x] += rate[x] * worth
                rate_bar[x] += weights[0] * rho[x] * worth


@subroutine
def prune(
    moves: Moves, hidden: int, first: int, last: int, n: int, rho: Pointer, alive: Pointer
) -> None:
    """Empty the states from which none of the reactions ``first:last`` can come to fire.

    Over a long gap such states, an extinct epidemic for one, would outweigh those that matter by
    more than floating point can hold.
    """
    for x in range(n):
        alive[x] = 0.0
        for j in range(first, last):
            alive[x] += moves.rate[j * moves.stride + x]
    changed = True
    while changed:
        changed = False
        for sweep in range(2 * n):
            x = sweep if sweep < n else 2 * n - 1 - sweep
            for j in range(hidden if alive[x] == 0.0 else 0):
                if (
                    moves.rate[j * moves.stride + x] > 0.0
                    and alive[moves.target[j * moves.states + x]]
                ):
                    alive[x], changed = 1.0, True
    for x in range(n):
        if alive[x] == 0.0:
            rho[x] = 0.0


@subroutine
def weigh(
    kinetics: Kinetics,
    reading: Pointer,
    log_weights: Floats2,
    counts: Floats2,
    rho: Pointer,
    out: Pointer,
) -> float:
    """Write the likelihood of readings in each state, divided by exp of the value returned."""
    largest = -math.inf
    for x in range(len(counts)):
        value = 0.0
        for column in range(len(kinetics.measured)):
            if reading[column] >= 0:
                count = int(counts[x, kinetics.measured[column]])
                if not kinetics.noisy[column]:
                    value += 0.0 if count == reading[column] else -math.inf
                elif count < log_weights.shape[1]:
                    value += log_weights[reading[column], count]
                else:
                    value = -math.inf
        out[x] = value
        if rho[x] > 0.0 and value > largest:
            largest = value
    for x in range(len(counts)):
        usable = -math.inf < largest < math.inf and out[x] > -math.inf
        out[x] = math.exp(min(out[x] - largest, 100.0)) if usable else 0.0
    return largest


@subroutine
def credit_readings(
    kinetics: Kinetics, reading: Pointer, counts: Floats2, share: Pointer, weights_bar: Floats2
) -> None:
    """Add each state's share of the likelihood to the gradient of the log weights."""
    for column in range(len(kinetics.measured)):
        if reading[column] >= 0 and kinetics.noisy[column]:
            for x in range(len(counts)):
                count = int(counts[x, kinetics.measured[column]])
                if count < weights_bar.shape[1]:
                    weights_bar[reading[column], count] += share[x]
