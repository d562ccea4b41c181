"""The stationary law in a box, and its adjoint.

The law comes from the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts.
The gradient retraces that elimination, by the logs of the masses.
"""

import math

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Span, at
from pymc_srn.solvers.populations.kernels.structures import Ladder, Workspace

_RANGE = 1e60  # A mass beyond this, or below its inverse, gets a scale of its own.


@inlined
def _entry(band: int, source: int, target: int) -> int:
    """Return the place of a flow in the banded generator."""
    return 2 * band * source + band + target


@subroutine
def fill(ladder: Ladder, box: Workspace) -> None:
    """Write the generator."""
    n, band, reactions = box.states, ladder.band, ladder.factor.shape[1]
    constants, flows = box.constants, box.flows
    factor, shift = at(ladder.factor, 0), at(ladder.shift, 0)
    for i in range(n * (2 * band + 1)):
        flows[i] = 0.0
    # A flow out of the box has its place too, which the elimination never reads.
    for x in range(n):
        row = at(flows, _entry(band, x, x))
        for j in range(reactions):
            row[shift[x * reactions + j]] += constants[j] * factor[x * reactions + j]


@subroutine
def eliminate(band: int, box: Workspace) -> bool:
    """Take out the states from the top down, unless one cannot be left."""
    n, flows, exits = box.states, box.flows, box.exits
    for k in range(n - 1, 0, -1):
        low, row, total = max(k - band, 0), at(flows, _entry(band, k, 0)), 0.0
        for j in range(low, k):
            total += row[j]
        if not 1e-200 < total < 1e200:
            return False
        exits[k] = 1.0 / total
        for i in range(low, k):
            other = at(flows, _entry(band, i, 0))
            share = other[k] * exits[k]
            for j in range(low, k if share != 0.0 else low):
                other[j] += share * row[j]
    return True


@inlined
def _mass_at_scale(mass: Span, scale: Span, state: int, wanted: float) -> float:
    """Return a state's mass, which is ``mass * exp(scale)``, over ``exp(wanted)``."""
    if scale[state] == wanted:
        return mass[state]
    return mass[state] * math.exp(min(scale[state] - wanted, 600.0))


@subroutine
def substitute(band: int, box: Workspace) -> None:
    """Find the masses from the bottom up, and the law."""
    n, flows, exits = box.states, box.flows, box.exits
    mass, scale, law = box.mass, box.scale, box.law
    mass[0], scale[0], largest = 1.0, 0.0, 0.0
    for k in range(1, n):
        own, inflow = scale[k - 1], 0.0
        for i in range(max(k - band, 0), k):
            inflow += _mass_at_scale(mass, scale, i, own) * flows[_entry(band, i, k)]
        inflow *= exits[k]
        if inflow > _RANGE or 0.0 < inflow < 1 / _RANGE:
            own, inflow = own + math.log(inflow), 1.0
            largest = max(largest, own)
        mass[k], scale[k] = inflow, own
    total, last, factor = 0.0, math.nan, 0.0
    for k in range(n):
        if scale[k] != last:
            last, factor = scale[k], math.exp(scale[k] - largest)
        law[k] = mass[k] * factor
        total += law[k]
    for k in range(n):
        law[k] *= 1.0 / total
    box.log_total = largest + math.log(total)


@subroutine
def retrace(band: int, box: Workspace) -> None:
    """Take the derivatives by the logs of the masses back to the flows. It overwrites the law."""
    n, flows, exits, mass, scale = box.states, box.flows, box.exits, box.mass, box.scale
    shares, flows_bar, total_bar = box.shares, box.flows_bar, box.law
    for i in range(n * (2 * band + 1)):
        flows_bar[i] = 0.0
    for k in range(n - 1, 0, -1):
        total_bar[k] = -shares[k] * exits[k]
        weight = shares[k] * exits[k] / mass[k] if mass[k] > 0.0 else 0.0
        for i in range(max(k - band, 0), k):
            bar = weight * _mass_at_scale(mass, scale, i, scale[k])
            flows_bar[_entry(band, i, k)] += bar
            shares[i] += bar * flows[_entry(band, i, k)]
    for k in range(1, n):
        low, bar = max(k - band, 0), total_bar[k]
        row, row_bar = at(flows, _entry(band, k, 0)), at(flows_bar, _entry(band, k, 0))
        for i in range(low, k):
            other_bar = at(flows_bar, _entry(band, i, 0))
            share, share_bar = flows[_entry(band, i, k)] * exits[k], 0.0
            for j in range(low, k):
                share_bar += other_bar[j] * row[j]
                row_bar[j] += other_bar[j] * share
            other_bar[k] += share_bar * exits[k]
            bar -= share_bar * share * exits[k]
        for j in range(low, k):
            row_bar[j] += bar


@subroutine
def constant_bar(ladder: Ladder, j: int, box: Workspace) -> float:
    """Take the derivatives by the flows back to one reaction's constant."""
    total, flows_bar = 0.0, box.flows_bar
    for x in range(box.states):
        total += ladder.factor[x, j] * flows_bar[_entry(ladder.band, x, x + ladder.shift[x, j])]
    return total
