"""The arrays on which the moment filter works.

With ``n`` dropped species, the filter is one vector: the log-likelihood so far, the overall mean
``mu[n]``, and for each kept state its weight ``w``, ``M[n] = w E[z - mu]`` and
``S[n, n] = w E[(z - mu)(z - mu)']``. Moments about the overall mean keep their precision at large
counts, and flow between states linearly, so a state of no weight needs no moments of its own.
"""

import numpy as np

from pymc_srn.compiled.arena import Arena
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints, Ints2
from pymc_srn.compiled.structs import EMPTY, Struct
from pymc_srn.problem.laws.interpreter import Programs

CONSTANT, INTERPRETED = -1, -2  # in `Closure.form`


class Closure(Struct):
    """A block's reactions: the hidden ones first, then the others by the jump that they make.

    A propensity is its coefficient, times its `factor` in the kept state, times a function ``a`` of
    the dropped counts ``z``. The closure gives the mean of ``a``, and slopes ``g`` on the species
    that it reads such that ``Cov(z, a) = C g``. Programs load `Workspace.inputs` as their rates,
    and the kept and the observed counts.
    """

    dropped: int
    coefficients: Programs  # (reaction) of the rates and the observed counts
    laws: Programs  # (reaction)
    form: Ints  # (reaction) the species to which ``a`` is equal, `CONSTANT` or `INTERPRETED`
    mean_slot: Ints  # (reaction) of its program
    pairs_slot: Ints  # (reaction) likewise, or -1 unless it has white noise or is a burst
    trigger: Ints  # (reaction) of a burst, which moves the weight for it; otherwise -1
    first_read: Ints  # (reaction + 1)
    species: Ints  # (entry) the one that is read
    slope_slot: Ints  # (entry)
    taken: Floats  # (entry) how many molecules of it are factors, as in mass action
    tilts: Floats  # (reaction) 1 if it takes any; if not, its third moments are a Poisson law's
    first_change: Ints  # (reaction + 1)
    changed: Ints  # (entry) a species
    change: Floats  # (entry)
    feedback: Floats  # (reaction) how far it moves what it reads, for the bound on the stiffness
    first: Ints  # (kind + 1) the first reaction of each kind of observed jump
    counts: Floats2  # (state, kept)
    factor: Floats2  # (state, reaction), 0 for a hidden reaction that would leave the box
    target: Ints2  # (state, reaction) or -1
    rim: Ints  # the states from which a reaction would leave the box
    maps: Floats3  # (map, 2, dropped) what each dose or reset keeps and adds
    mapped: Ints2  # (map, state) where it leads, or -1
    propagator_stages: float  # that cost as much as to make one; infinite unless one can serve


class Gauges(Struct):
    """The columns of readings. Each sees the dropped species through one sum of them, ``q``."""

    weights: Floats2  # (column, dropped) whole numbers
    level: Floats  # (column) added to a sum that may be negative
    arguments: Programs  # as `Closure.laws`, with ``q`` after the other counts
    first: Ints  # (column + 1) its first argument
    noise: Programs  # whose rates are a row of the noise table, and then the arguments
    program: Ints  # (column) or -1 if it is read exactly
    reads_state: Ints  # (column) whether its arguments differ among the kept states, given ``q``
    width: int  # of such a row


class Runs(Struct):
    """Runs of segments, as in `Timeline`. A probe weighs its readings, and leaves the filter."""

    offsets: Ints  # (run + 1)
    start: Ints  # (run)
    duration: Floats
    epoch: Ints
    counts: Floats2  # (segment, observed)
    jump: Ints
    reading: Ints2  # (segment, column)
    output: Ints
    probe: Ints  # (segment) or -1
    probe_of: Ints  # (cell)
    probes: int
    end: np.ndarray  # (segment) its time
    row: np.ndarray  # (segment) of the records
    row_of: np.ndarray | None = None  # (cell) its one reading, where cells share a run


class Pass(Struct):
    """One evaluation. An empty array is an input not given or a result not wanted."""

    mutable = True
    rates: Floats3  # (1 or run, epoch, parameter)
    noise_table: Floats2
    starts: Floats2  # (start, vector)
    tol: float  # for the error of one step, in standard deviations
    budget: float  # for the stages of one run, beyond `patience` for each segment so far
    patience: float
    cotangent: Floats = EMPTY  # (probe) asks for the backward pass

    loglik: Floats = EMPTY  # (probe)
    outcome: Ints2 = EMPTY  # (probe, 2) what stopped it, and in which segment
    totals: Floats = EMPTY  # (2) the stages taken, and the most weight on the rim in any run
    rates_bar: Floats3 = EMPTY  # added to, as are the next two
    noise_bar: Floats2 = EMPTY
    starts_bar: Floats2 = EMPTY
    terms: Floats2 = EMPTY  # (segment, 2) the log-likelihood so far, before and after the update
    filtered: Floats2 = EMPTY  # (output, vector)
    adjoints: Floats2 = EMPTY  # (output, vector)


class Workspace(Struct):
    """All that the kernels share. A name that ends in ``bar`` is an adjoint."""

    mutable = True
    arena: Arena
    size: int  # of the vector
    # The rates, the coefficients, and of one state: the means made positive, their reciprocals,
    # and the covariance.
    inputs: Floats
    inputs_bar: Floats
    parameters: int
    counts: Floats  # kept, observed, and a reading's sum
    values: Floats  # the interpreter's scratch
    adjoints: Floats
    vectors: Floats  # (6, dropped) scratch
    matrix: Floats  # (dropped, dropped) scratch
    row: Floats  # a reading's row of the noise table, and its arguments
    row_bar: Floats
    nodes: Floats  # (node, 2) a count, and its share of a reading's likelihood
    densities: Floats  # a memo of one reading's log density, by the count
    by_state: Floats  # (state) scratch
    stiffness: float  # a bound on the rates of decay, from the last derivative
    outflow: float  # and the fastest rate at which a kept state loses weight to others
    stages: Floats  # (stage, 2, vector) a step's vectors and their derivatives
    most_stages: int
    bars: Floats  # (7, vector) scratch
    tape: Floats  # (record, 4 + vector) each operation, and the vector before it
    records: int
    slots: Floats  # the propagators that are remembered, and room for one matrix
    slot_uses: float
    step: float  # the length to try next
    spent: float  # stages in this run
