"""An observed jump, and the smoothed law."""

from typing import NamedTuple

from pymc_srn.kernels.jit import inlined, subroutine
from pymc_srn.kernels.memory import Pointer, at
from pymc_srn.kernels.structures import Job
from pymc_srn.kernels.vectors import add_up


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

    ``weights`` holds the jump's repeats, and the least worth to assume for mass that was reflected,
    since the nearest state inside may be worthless for lying on the edge; or 0 if faces absorb.
    """
    for x in range(n):
        out[x] = 0.0
    for j in range(first, last):
        rate, rate_bar = at(moves.rate, j * moves.stride), at(flow, j * moves.stride)
        target, face = at(moves.target, j * moves.states), at(moves.face, j * moves.states)
        for x in range(n):
            worth = beta[target[x]] if target[x] >= 0 else 0.0
            if face[x] >= 0:
                if not weights[1]:
                    continue
                errors[face[x]] += rate[x] * rho[x] * max(worth, weights[1])
            out[x] += rate[x] * worth
            rate_bar[x] += weights[0] * rho[x] * worth


@inlined
def rescale(beta: Pointer, n: int, factor: float, out: Pointer) -> bool:
    """Scale ``beta`` into ``out``, and say whether a state could matter even after underflow."""
    faint = False
    for x in range(n):
        faint |= abs(beta[x]) > 1e230
        # Beta is unbounded where rho is 0, and infinity times 0 would poison every sum.
        out[x] = max(-1e250, min(1e250, beta[x] * factor))
    return faint


@subroutine
def choose_state(job: Job, output: int, n: int, mass: Pointer) -> int:
    """Record the smoothed law. If a path is being drawn, return a state from that law, else -1."""
    total, chosen = add_up(mass, n), -1
    left = job.uniforms[output] if len(job.uniforms) else -1.0
    for x in range(n):
        job.smoothed[output, x] = mass[x] / total
        if left >= 0.0 and mass[x] > 0.0:
            left, chosen = left - mass[x] / total, x
    job.drawn[output] = chosen
    return chosen
