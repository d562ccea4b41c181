"""Go back through the particles' ancestry, for smoothed weights and whole paths.

On a long record all lines of descent meet. But the future depends only on the present state, so at
each output time a line may pass to any particle in the same state, in proportion to its weight.
That keeps the lines apart wherever particles often share a state.
"""

import numpy as np

from pymc_srn.compiled.jit import heapless_kernel
from pymc_srn.compiled.random import uniform
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints, Ints2
from pymc_srn.compiled.structs import Struct
from pymc_srn.solvers.particles.summaries import extend_key, find, new_index


class Ancestry(Struct):
    """What the filter recorded, as in `Results`, and what is found from it."""

    counts: Floats3
    weights: Floats2  # which become the smoothed ones
    origins: Ints2
    mass: Floats  # (particle) that of its descendants, first at the last output
    chosen: Ints2  # (output, draw) with the last given
    samples: Floats  # (output) the effective number of lines that arrive there
    seed: int
    lookup: Ints
    links: Ints2  # (2, particle) the first particle in its state, and the next one or -1
    sums: Floats2  # (2, particle) the weight and the mass of the state in which it is the first


def trace_back(
    counts: np.ndarray,
    weights: np.ndarray,
    origins: np.ndarray,
    mass: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> Ancestry:
    """Smooth the weights and draw some lines, given each particle's mass at the last output."""
    outputs, size = weights.shape
    chosen = np.tile(rng.choice(size, draws, p=mass), (outputs, 1))
    scratch = new_index(size), np.empty((2, size), np.int64), np.empty((2, size))
    seed = int(rng.integers(2**63))
    found = Ancestry(
        counts, weights.copy(), origins, mass, chosen, np.empty(outputs), seed, *scratch
    )
    _trace_back(found)
    return found


@heapless_kernel
def _trace_back(job: Ancestry) -> None:
    (outputs, size, species), counter = job.counts.shape, np.uint64(job.seed)
    weights, mass, links, sums = job.weights, job.mass, job.links, job.sums
    for turn in range(outputs):
        t, squares = outputs - 1 - turn, 0.0
        for p in range(size):
            key = np.int64(0)
            for i in range(species):
                key = extend_key(key, job.counts[t, p, i])
            pair, links[1, p] = find(job.lookup, key, turn * size), -1
            if pair[1] < turn * size:
                pair[0], pair[1], sums[0, p], sums[1, p] = key, turn * size + p, 0.0, 0.0
            first = links[0, p] = pair[1] - turn * size
            if first != p:
                links[1, p], links[1, first] = links[1, first], p
            sums[0, first] += weights[t, p]
            sums[1, first] += mass[p]
            squares, mass[p] = squares + mass[p] * mass[p], 0.0
        job.samples[t] = 1.0 / squares
        for draw in range(job.chosen.shape[1]):
            u, counter = uniform(counter)
            p = links[0, job.chosen[t, draw]]
            u *= sums[0, p]
            while p >= 0 and u >= 0.0:
                if weights[t, p] > 0.0:
                    job.chosen[t, draw] = p
                u, p = u - weights[t, p], links[1, p]
            if t:
                job.chosen[t - 1, draw] = job.origins[t, job.chosen[t, draw]]
        for p in range(size):
            if weights[t, p] > 0.0:
                weights[t, p] = weights[t, p] / sums[0, links[0, p]] * sums[1, links[0, p]]
            mass[job.origins[t, p]] += weights[t, p]
