"""The arrays on which the filtered finite state projection works.

The hidden states of a block lie in a *box* of counts, whose *faces* are numbered: ``2 i`` below
species ``i`` and ``2 i + 1`` above it. Where observed jumps change a total that the hidden
reactions conserve, the data fix that total at each moment, and the states with one value of it
form a *sheet*. A *context* is all that a generator depends on besides the rates: the sheet, the
epoch of the schedule, and the observed counts that the block reads.
"""

from typing import NamedTuple

from pymc_srn.kernels.laws import Programs
from pymc_srn.kernels.memory import Floats, Floats2, Floats3, Floats4, Ints, Ints2

FINE, PARTICLES_DIED, UNREACHED, IMPOSSIBLE, TOO_COSTLY, BAD_PROPENSITY = range(6)


class Kinetics(NamedTuple):
    """A block's reactions: the hidden ones first, then the others by the jump that they make.

    Propensity ``j`` is program ``j`` (of rates and observed counts), times `Lattice.factor` (of
    hidden counts), times program ``reactions + j`` (of both) if it is coupled, times a table if it
    has one. Programs read the hidden counts followed by the observed ones.
    """

    programs: Programs
    coupled: Ints  # (reaction)
    table: Ints  # (reaction) an index into `Job.tables`, or -1
    first: Ints  # (kind + 1) the first reaction of each kind of jump
    measured: Ints  # (measured) the species of each column of `Track.reading`
    noisy: Ints  # (measured) its program in `noise`, or -1 if it is read exactly
    noise: Programs


class Lattice(NamedTuple):
    """The states in a box that can be reached, sheet after sheet.

    Indices of states count from the start of their sheet, except along the ``state`` axis.
    """

    first: Ints  # (sheet + 1)
    counts: Floats2  # (state, species)
    factor: Floats2  # (reaction, state)
    target: Ints2  # (reaction, state) where it leads, or the nearest state if it leaves the box
    face: Ints2  # (reaction, state) the face through which it leaves, or -1
    bands: Ints2  # (band, 4) hidden reaction, start, stop, step: state i leads to i + step
    first_band: Ints  # (sheet + 1)
    # (2, start, index) the log laws of the first state: cut off at the box, and with the mass that
    # lies beyond it put on the rim.
    start: Floats3
    rim: Ints  # (state) a face past which those laws go on, if the state lies on it, or -1
    faces: int  # a bit for each face that anything crosses


class Node(NamedTuple):
    """One box, in a tree of ever wider ones."""

    kinetics: Kinetics
    lattice: Lattice
    children: Ints2  # (child, 2) a verdict on this box, and the address of the box that answers it


class Track(NamedTuple):
    """Runs of segments, each from a starting law, and the probes that read likelihoods off them.

    A run is usually one cell with a probe at its end. Cells that are each read once share a run:
    a segment with a probe weighs its readings without changing the filter.
    """

    offsets: Ints  # (run + 1)
    start: Ints  # (run)
    duration: Floats  # (segment)
    context: Ints  # (segment)
    jump: Ints  # (segment) its kind, or -1
    repeats: Floats  # (segment) how many such jumps; above 1 only in a block without species
    reading: Ints2  # (segment, measured)
    probe: Ints  # (segment) or -1
    output: Ints  # (segment) or -1
    multiplicity: Floats  # (probe) the number of cells that it stands for
    sheet: Ints  # (context)
    epoch: Ints  # (context)
    counts: Floats2  # (context, observed)


class Job(NamedTuple):
    """One evaluation of a track. An empty array is an input not given or a result not wanted."""

    rates: Floats3  # (1 or run, epoch, parameter)
    log_weights: Floats2  # (reading, input) for `Kinetics.noise`
    tables: Floats4  # (segment, 2, table, index) during each segment, and at its jump
    start: Floats3  # replaces `Lattice.start`
    cotangent: Floats  # (probe) asks for the backward pass
    uniforms: Floats  # (output) asks the backward pass to draw a path
    tol: float  # for the error of the whole track
    judged: int  # if not, the faces absorb and the truncation error is left unknown
    negligible: float  # states with less of the filter's mass need no relative accuracy
    budget: float  # for the work, in multiplications
    loglik: Floats  # (probe)
    outcome: Ints2  # (probe, 2) what made the likelihood 0, and in which segment
    errors: Floats  # (face) the truncation error
    work: Floats  # (1) the estimated cost of one pass
    rates_bar: Floats3
    weights_bar: Floats2
    start_bar: Floats2  # (start, index) by the log of the law
    terms: Floats2  # (segment, 2) the log-likelihood so far, before and after each update
    filtered: Floats2  # (output, index)
    smoothed: Floats2  # (output, index)
    drawn: Ints  # (output)
