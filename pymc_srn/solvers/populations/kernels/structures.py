"""What the kernels of populations are given.

States are sorted by their *level*, the total of their counts. So every reaction stays within a
band of the generator, and the states up to any level are a box whose top face reflects.
"""

import numpy as np

from pymc_srn.compiled.spans import Floats, Floats2, Ints, Ints2
from pymc_srn.compiled.structs import EMPTY, Struct
from pymc_srn.problem.laws.interpreter import Programs, scratch_size
from pymc_srn.problem.laws.readings import Noise, scratch_for


class Ladder(Struct):
    """The states up to a great level, and what is read of each."""

    constants: Programs  # (reaction) of mass action, from the rates
    factor: Floats2  # (state, reaction) the count of its reactant, or 1
    shift: Ints2  # (state, reaction) from the state to its target, in the order of the states
    band: int  # the longest shift
    states_below: Ints  # (level + 1)
    is_whole: bool  # no reaction leads past the last level
    noise: Noise  # of the one column
    # States are of one *kind* if the noise reads the same in them. Kinds are numbered as they
    # first appear, so a box has the first so many.
    kind: Ints  # (state)
    kinds_below: Ints  # (level + 1)
    arguments: Floats2  # (kind, argument)
    is_noisy: bool


class Histograms(Struct):
    """The distinct readings of each population."""

    offsets: Ints  # (population + 1)
    reading: Ints  # a row of the noise table, or if there is no noise, a kind of state or -1
    multiplicity: Floats
    first_level: Ints  # (population) the top of its first box


class Emissions(Struct):
    """The densities of the noisy readings, found for a range of kinds when a box first has one.

    Two threads may fill in the same entries at once, since they write the same numbers.
    """

    table: Floats2  # the noise table
    edges: Ints  # (range + 1) its first kind
    peaks: Floats2  # (reading, range) above 0 and no less than any density, or 0 if not yet known
    densities: Floats2  # (reading, kind) in as many of the first kinds as there is room for


class Workspace(Struct):
    """The law in the present box, and room for one thread to find it and to weigh readings."""

    mutable = True
    states: int  # in the box
    kinds: int
    log_total: float  # of the masses
    constants: Floats  # (reaction)
    flows: Floats  # the banded generator
    flows_bar: Floats
    exits: Floats  # (state) one over its rate of leaving, once those above it are eliminated
    mass: Floats  # (state) which is this times the exponential of its scale
    scale: Floats
    law: Floats  # (state)
    shares: Floats  # (state) the derivative of the log-likelihood by the log of its mass
    kind_law: Floats  # (kind)
    kind_bar: Floats  # (kind) the derivative by that
    range_law: Floats  # (range of kinds)
    densities: Floats  # (kind) of a reading for which the emissions have no room
    values: Floats  # the interpreter's slots
    adjoints: Floats
    noise_bar: Floats2  # empty unless it is wanted

    @classmethod
    def for_ladder(cls, ladder: Ladder) -> "Workspace":
        """Return room for its widest box."""
        states, reactions = ladder.factor.shape
        slots = max(scratch_size(ladder.constants), scratch_for(ladder.noise))
        sizes = {"constants": reactions, "values": slots, "adjoints": slots}
        sizes |= dict.fromkeys(["flows", "flows_bar"], states * (2 * ladder.band + 1))
        sizes |= dict.fromkeys(["exits", "mass", "scale", "law", "shares"], states)
        by_kind = ["kind_law", "kind_bar", "range_law", "densities"]
        sizes |= dict.fromkeys(by_kind, len(ladder.arguments))
        arrays = {name: np.empty(size) for name, size in sizes.items()}
        return cls(0, 0, 0.0, noise_bar=EMPTY, **arrays)
