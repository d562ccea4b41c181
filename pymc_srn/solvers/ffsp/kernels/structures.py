"""The arrays on which the filtered finite state projection works.

The hidden states of a block lie in a *box* of counts, whose *faces* are numbered: ``2 i`` below
species ``i`` and ``2 i + 1`` above it. Where observed jumps change a total that the hidden
reactions conserve, the data fix that total at each moment, and the states with one value of it
form a *subspace*. A *context* is all that a generator depends on besides the rates: the subspace,
the epoch of the schedule, and the observed counts that the block reads. Where the box moves with
the data, each *window* of time has subspaces and faces of its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Floats4, Ints, Ints2
from pymc_srn.compiled.structs import EMPTY, Struct
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.readings import Noise

NEGLIGIBLE = 1e-250
PAST_THE_DATA = -2  # in place of a face: no way leads from there to the next exact reading


class Kinetics(Struct):
    """A block's reactions: the hidden ones first, then the others by the jump that they make.

    Last come the doses and resets, each a kind of jump with a propensity of 1 that is no hazard.

    Propensity ``j`` is program ``j`` (of rates and observed counts), times `Lattice.factor` (of
    hidden counts), times program ``reactions + j`` (of both) if it is coupled, times a table if it
    has one. Programs read the hidden counts followed by the observed ones.
    """

    programs: Programs
    coupled: Ints  # (reaction)
    table: Ints  # (reaction) an index into `Job.tables`, or -1
    first: Ints  # (kind + 1) the first reaction of each kind of jump
    hazards: int  # the reactions before the doses and resets
    noise: Noise  # of each column of `Segments.reading`
    is_simple: Ints  # (column) its noise takes the true value alone, and `Lattice.measured` has it
    # (burst) the reaction of the size 1 of each geometric one. Program ``2 * reactions + burst`` is
    # the ratio of its sizes' probabilities.
    bursts: Ints = EMPTY


class Lattice(Struct):
    """The states in a box that can be reached, subspace after subspace.

    Indices of states count from the start of their subspace, except along the ``state`` axis.
    """

    first: Ints  # (subspace + 1)
    counts: Floats2  # (state, species)
    measured: Floats2  # (measured, state) the true value of each simple column of readings
    levels: Floats2  # (measured, state) in each subspace's places, its distinct values in order
    level_count: Ints2  # (measured, subspace)
    level: Ints2  # (measured, state) an index into those
    factor: Floats2  # (reaction, state)
    like: Ints2  # (reaction, state) the first state in which its coupled program has the same value
    target: Ints2  # (reaction, state) where it leads, or the nearest state if it leaves the box
    face: Ints2  # (reaction, state) the face through which it leaves, or -1
    # The hidden moves into each tile of `LANES` states, and those out of it. A move is a word of a
    # mask of the lanes, the reaction times 2^8, and times 2^24 the distance from source to target.
    first_tile: Ints  # (subspace + 1)
    first_move: Ints2  # (2, tile + 1) inward, and outward
    moves: Ints
    links: Ints  # (burst, 3, state) which stand in for the moves of a geometric burst
    # (2, start, index) the log laws of the first state: cut off at the box, and with the mass that
    # lies beyond it put on the rim.
    start: Floats3
    rim: Ints  # (state) a face past which those laws go on, if the state lies on it, or -1
    faces: int  # a bit for each face that anything crosses, in whichever window
    face_count: int  # of all windows

    def states(self, subspaces: np.ndarray) -> np.ndarray:
        """Return the states (subspace, index); past the end of a subspace they mean nothing."""
        states = self.first[subspaces, None] + np.arange(self.start.shape[2])
        return np.minimum(states, len(self.counts) - 1)


class Node(Struct):
    """One box, in a tree of ever wider ones."""

    kinetics: Kinetics
    lattice: Lattice
    children: Ints2  # (child, 2) a verdict on this box, and the address of the box that answers it


class Segments(Struct):
    """Runs of segments, each from a starting law, and the probes that read likelihoods off them.

    A run is usually one cell with a probe at its end. Cells that are each read once share a run:
    a segment with a probe weighs its readings without changing the filter.
    """

    offsets: Ints  # (run + 1)
    start: Ints  # (run)
    duration: Floats  # (segment)
    context: Ints  # (segment)
    jump: Ints  # (segment) its kind, or -1
    jumps: Floats  # (segment) how many such jumps; above 1 only in a block without species
    reading: Ints2  # (segment, measured)
    probe: Ints  # (segment) or -1
    output: Ints  # (segment) or -1
    multiplicity: Floats  # (probe) the number of cells that it stands for
    subspace: Ints  # (context)
    epoch: Ints  # (context)
    counts: Floats2  # (context, observed)
    end: np.ndarray  # (segment) its time
    probe_of: np.ndarray  # (cell) the probe that gives its likelihood
    row: np.ndarray  # (segment) the row of the records to blame if it fails
    pooled: Ints = EMPTY  # (segment) the one simple column that its probe reads at once, or -1
    # (measured, 2) each column's rows of the noise table, if all are to be weighed at once.
    tabulated: Ints2 = EMPTY
    row_of: np.ndarray | None = None  # (cell) its one reading, where cells share a run

    @property
    def subspaces(self) -> np.ndarray:
        """The subspace of each segment."""
        return self.subspace[self.context]


class Job(Struct):
    """One evaluation. An empty array is an input not given or a result not wanted."""

    mutable = True
    # What a solver asks.
    rates: Floats3  # (1 or run, epoch, parameter)
    noise_table: Floats2  # (reading, input) for `Kinetics.noise`
    tol: float  # for the error of all the runs
    cotangent: Floats = EMPTY  # (probe) asks for the backward pass
    uniforms: Floats = EMPTY  # (output) asks the backward pass to draw a path
    outputs: int = 0
    with_terms: bool = False
    judged: bool = True  # if not, the faces absorb and the truncation error is left unknown
    in_logs: bool = False  # underflow is known to matter
    is_bare: Any = False  # `start` is given, and a likelihood that underflows may stay 0
    negligible: float = NEGLIGIBLE  # states with less of the mass need no relative accuracy
    tabulate: Callable | None = None  # gives the tables, from a lattice and its `StateIndex`
    implicit: int = 0  # the address of an `Implicit`, to cross each segment in one implicit step
    step_work: float = 0.0  # of such a step, for each state
    owned: object = None  # what that address points to

    # What a box adds.
    budget: float = 0.0  # for the work, in multiplications
    tables: Floats4 = EMPTY  # (segment, 2, table, index) during each segment, and at its jump
    start: Floats3 = EMPTY  # replaces `Lattice.start`

    # The results.
    loglik: Floats = EMPTY  # (probe)
    outcome: Ints2 = EMPTY  # (probe, 2) what made the likelihood 0, and in which segment
    errors: Floats = EMPTY  # (face) the truncation error
    work: Floats = EMPTY  # (1) the estimated cost of one pass
    rates_bar: Floats3 = EMPTY
    noise_bar: Floats2 = EMPTY
    start_bar: Floats2 = EMPTY  # (start, index) by the log of its mass
    terms: Floats2 = EMPTY  # (segment, 2) the log-likelihood so far, before and after each update
    filtered: Floats2 = EMPTY  # (output, index)
    smoothed: Floats2 = EMPTY  # (output, index)
    drawn: Ints = EMPTY  # (output)
