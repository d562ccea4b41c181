"""The density of a segment's readings in each state of a sheet."""

import math

from pymc_srn.kernels.generator import Generators
from pymc_srn.kernels.jit import subroutine
from pymc_srn.kernels.laws import evaluate, pullback
from pymc_srn.kernels.memory import Pointer, at
from pymc_srn.kernels.references import address_of, floats_at, linked
from pymc_srn.kernels.structures import Job, Node, Track


@linked
def log_density(
    node: Node, track: Track, job: Job, cache: Generators, segment: int, address: int
) -> None:
    """Write the log density in each state to an address."""
    kinetics, out, sheet = node.kinetics, floats_at(address), track.sheet[track.context[segment]]
    first, n = node.lattice.first[sheet], node.lattice.first[sheet + 1] - node.lattice.first[sheet]
    species = node.lattice.counts.shape[1]
    for x in range(n):
        out[x] = 0.0
    for column in range(len(kinetics.measured)):
        reading, program = track.reading[segment, column], kinetics.noisy[column]
        counts = at(node.lattice.counts, first * species + kinetics.measured[column])
        known, values = at(cache.known, 0), at(cache.known, len(cache.known) // 2)
        for x in range(n if reading >= 0 else 0):
            known[x] = -1.0
        for x in range(n if reading >= 0 else 0):
            count = counts[x * species]
            if program < 0:
                out[x] += 0.0 if count == reading else -math.inf
                continue
            # Many states share a count, and nearby counts never share a place.
            place = int(count) % n
            if known[place] != count:
                inputs = job.log_weights[reading]
                value = evaluate(
                    kinetics.noise, program, inputs, at(counts, x * species), cache.values
                )
                known[place], values[place] = count, value if value < math.inf else -math.inf
            out[x] += values[place]


@subroutine
def weigh(
    node: Node, track: Track, job: Job, cache: Generators, segment: int, n: int, out: Pointer
) -> float:
    """Write the density in each state, divided by exp of the value returned."""
    log_density(node, track, job, cache, segment, address_of(out))
    largest = -1e300
    for x in range(n):
        largest = max(largest, out[x])
    for x in range(n):
        out[x] = math.exp(out[x] - largest) if out[x] > largest - 700.0 else 0.0
    return largest


@linked
def credit_readings(
    node: Node, track: Track, job: Job, cache: Generators, segment: int, address: int
) -> None:
    """Add to the gradient of the noise table, given each state's share of the likelihood."""
    kinetics, share, sheet = node.kinetics, floats_at(address), track.sheet[track.context[segment]]
    first, n = node.lattice.first[sheet], node.lattice.first[sheet + 1] - node.lattice.first[sheet]
    species = node.lattice.counts.shape[1]
    for column in range(len(kinetics.measured)):
        reading, program = track.reading[segment, column], kinetics.noisy[column]
        if reading < 0 or program < 0:
            continue
        counts = at(node.lattice.counts, first * species + kinetics.measured[column])
        known, shares = at(cache.known, 0), at(cache.known, len(cache.known) // 2)
        for x in range(n):
            shares[x] = 0.0
        for x in range(2 * n):
            # A place is emptied when another count needs it, and all of them at the end.
            count = counts[x * species] if x < n else -1.0
            place = int(count) % n if x < n else x - n
            if shares[place] != 0.0 and known[place] != count:
                inputs, inputs_bar = job.log_weights[reading], job.weights_bar[reading]
                evaluate(kinetics.noise, program, inputs, at(known, place), cache.values)
                pullback(
                    kinetics.noise, program, shares[place], cache.values, cache.adjoints, inputs_bar
                )
                shares[place] = 0.0
            if x < n:
                known[place], shares[place] = count, shares[place] + share[x]
