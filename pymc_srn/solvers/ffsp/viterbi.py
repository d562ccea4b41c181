"""The most likely states of an exact block at some times, by Viterbi's algorithm.

The chance of passing from one state to another between two of those times, together with the data
in between, comes from the forward pass itself: one short run starts in each state. So jumps, doses,
readings, moving boxes and laws that read the time need nothing of their own here.
"""

from itertools import pairwise

import numpy as np

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.stepping import SteppedSpace
from pymc_srn.solvers.ffsp.truncation import Answer, Truncation

_MOST_NUMBERS = 2e6  # in the matrices of one pass


def most_likely_states(
    space: SteppedSpace, segments: Segments, job: Job, answer: Answer
) -> np.ndarray | None:
    """Return the counts (output, species), or None if every path is too unlikely to be found.

    ``answer`` is the smoothed solution of a job on one cell, whose last output ends its data.
    """
    outputs, size = np.flatnonzero(segments.output >= 0), answer.truncation.size
    choices = np.zeros((len(outputs), size), np.min_scalar_type(size))
    with np.errstate(divide="ignore"):
        scores = np.log(answer.job.filtered[0])
    # A state that the smoother rules out is on no path, and needs no run.
    is_possible = answer.job.smoothed > 0
    batch = max(int(_MOST_NUMBERS / size / is_possible.sum(axis=1).max()), 1)
    for first in range(0, len(outputs) - 1, batch):
        step, source = np.nonzero(is_possible[:-1][first : first + batch])
        runs = _runs(segments, outputs[first + step], outputs[first + step + 1], source)
        logs = _log_matrices(space, answer.truncation, runs, job)
        edges = np.flatnonzero(np.diff(step, prepend=-1, append=-1))
        for output, (low, high) in enumerate(pairwise(edges), first + 1):
            sums = scores[source[low:high], None] + logs[low:high]
            scores, choices[output] = sums.max(axis=0), source[low + sums.argmax(axis=0)]
    if scores.max() == -np.inf:
        return None
    path = np.full(len(outputs), np.argmax(scores))
    for output in range(len(outputs) - 1, 0, -1):
        path[output - 1] = choices[output, path[output]]
    lattice = answer.truncation.lattice
    return lattice.counts[lattice.first[segments.subspaces[outputs]] + path].astype(np.int64)


def _runs(segments: Segments, first: np.ndarray, last: np.ndarray, state: np.ndarray) -> Segments:
    """Return a run from each state, at the end of one segment, to the end of a later one."""
    lengths = last - first + 1
    offsets = np.append(0, np.cumsum(lengths))
    taken = np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], lengths)
    names = "duration", "context", "jump", "jumps", "reading", "end", "row"
    fields = {name: getattr(segments, name)[taken] for name in names}
    fields["duration"][offsets[:-1]] = 0.0
    ends = np.full(len(taken), -1)
    ends[offsets[1:] - 1] = np.arange(len(state))
    return segments.replace(
        **fields,
        offsets=offsets,
        start=np.ascontiguousarray(state),
        probe=ends,
        output=ends,
        multiplicity=np.ones(len(state)),
        probe_of=np.arange(len(state)),
    )


def _log_matrices(space: SteppedSpace, box: Truncation, runs: Segments, job: Job) -> np.ndarray:
    """Return the log chance (run, state) of the run's data and of ending in that state."""
    sources, start = np.unique(runs.start, return_inverse=True)
    laws = np.where(sources[:, None] == np.arange(box.size), 0.0, -np.inf)
    job = job.replace(
        start=np.stack([laws, laws]),
        cotangent=EMPTY,
        outputs=len(start),
        judged=False,
        is_bare=True,
    )
    done = space.run_explicitly(box, runs.replace(start=start), job).job
    with np.errstate(divide="ignore"):
        return np.log(done.filtered) + done.loglik[:, None]
