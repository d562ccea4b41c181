"""Multiply by all the sizes of a geometric burst at once, in one sweep over the states.

The flow that ends in a state is that of the bursts of the size 1, plus the ratio ``q`` of the
sizes' probabilities times the flow that ends one molecule lower. The gradient by ``q`` is credited
to the propensities of the sizes 1 and 2, whose quotient it is.
"""

from typing import NamedTuple

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.spans import Span, at


class Bursts(NamedTuple):
    """The geometric bursts on one subspace."""

    number: int
    rows: Span  # (burst) the reaction of its size 1, which that of the size 2 follows
    ratios: Span  # (burst)
    links: Span  # as in `Lattice`, from this subspace's first state on
    states: int  # of all subspaces
    size: int  # of this one
    rate: Span
    stride: int


@subroutine
def add_bursts(
    bursts: Bursts, scale: float, mass: Span, ends: Span, term: Span, total: Span
) -> None:
    """Add ``scale`` times the inflow from some mass to two vectors; ``ends`` is scratch."""
    for burst in range(bursts.number):
        source = at(bursts.links, 3 * burst * bursts.states)
        behind, ratio = at(source, bursts.states), bursts.ratios[burst]
        rate, flow = at(bursts.rate, bursts.rows[burst] * bursts.stride), 0.0
        for x in range(bursts.size):
            # The state behind is mostly the last one, whose flow is still in a register.
            if behind[x] != x - 1:
                flow = ends[behind[x]] if behind[x] >= 0 else 0.0
            flow = ratio * flow + (rate[source[x]] * mass[source[x]] if source[x] >= 0 else 0.0)
            ends[x] = flow
        for x in range(bursts.size):
            term[x] += scale * ends[x]
            total[x] += scale * ends[x]


@subroutine
def retrace_bursts(
    bursts: Bursts, scale: float, mass: Span, later: Span, earlier: Span, flow: Span, sums: Span
) -> None:
    """Add what the adjoint ``later`` of the inflow gives; ``sums`` is scratch for two vectors."""
    for burst in range(bursts.number):
        source = at(bursts.links, 3 * burst * bursts.states)
        ahead, ratio = at(source, 2 * bursts.states), bursts.ratios[burst]
        place = bursts.rows[burst] * bursts.stride
        rate, first_bar, second_bar = (
            at(bursts.rate, place),
            at(flow, place),
            at(flow, place + bursts.stride),
        )
        # The worth of a burst that has got as far as a state, and its derivative by the ratio.
        worth, slope = 0.0, 0.0
        for x in range(bursts.size - 1, -1, -1):
            if ahead[x] != x + 1:
                worth = sums[2 * ahead[x]] if ahead[x] >= 0 else 0.0
                slope = sums[2 * ahead[x] + 1] if ahead[x] >= 0 else 0.0
            worth, slope = later[x] + ratio * worth, worth + ratio * slope
            sums[2 * x], sums[2 * x + 1], origin = worth, slope, source[x]
            if origin >= 0:
                earlier[origin] += scale * rate[origin] * worth
                first_bar[origin] += scale * mass[origin] * (worth - ratio * slope)
                second_bar[origin] += scale * mass[origin] * slope
