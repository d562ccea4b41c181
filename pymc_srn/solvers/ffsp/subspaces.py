"""Number the subspaces of a block, and say which one each segment lies in."""

from __future__ import annotations

import numpy as np

from pymc_srn.problem.states.boxes import row_keys
from pymc_srn.problem.timeline import Timeline
from pymc_srn.solvers.ffsp.kinetics import Scheme
from pymc_srn.solvers.ffsp.starts import Starts
from pymc_srn.solvers.ffsp.windows import Windows


class Subspaces:
    """The windows, and the values in each of the totals which the hidden reactions conserve.

    A start is laid once in each window that begins with it: ``origin`` says which start each of
    those is, and ``of_start`` in which subspace it lies.
    """

    def __init__(
        self,
        scheme: Scheme,
        starts: Starts,
        windows: Windows,
        timeline: Timeline,
        start_of: np.ndarray,
    ) -> None:
        self._own_kind, self._windows = scheme.own_kind, windows
        causes, timeline = scheme.kinetics.first[:-1], windows.with_passages(timeline, scheme)
        totals = np.column_stack([scheme.steps[causes] @ starts.totals.T, np.zeros_like(causes)])
        self._shift = np.append(row_keys(totals), 0)
        self._first = row_keys(np.pad(starts.first_totals, [(0, 0), (0, 1)]))
        self._next_window = row_keys(np.eye(totals.shape[1], dtype=np.int64))[-1]
        self._distinct, example, subspace = np.unique(self._keys(timeline, start_of), True, True)
        self.window = windows.of_row[timeline.row[example]]
        self._laid, cells = np.unique(self._pairs(timeline, start_of), return_index=True)
        self.origin, self.of_start = start_of[cells], subspace[timeline.offsets[cells]]

        # Where each reaction leads from each subspace; a jump that no record makes leads nowhere.
        kind = scheme.own_kind[timeline.jump]
        jumps = np.flatnonzero(kind >= 0)
        after = np.full((len(self._distinct), len(causes) + 1), -1)
        after[subspace[jumps], kind[jumps]] = subspace[jumps + 1]
        after[:, -1] = np.arange(len(after))
        self.after = after  # (subspace, kind), with the hidden reactions last

    def __len__(self) -> int:
        return len(self._distinct)

    def along(self, timeline: Timeline, start_of: np.ndarray) -> np.ndarray:
        """Return the subspace of each segment."""
        return np.searchsorted(self._distinct, self._keys(timeline, start_of))

    def laid(self, timeline: Timeline, start_of: np.ndarray) -> np.ndarray:
        """Return each cell's index into `Lattice.start`."""
        return np.searchsorted(self._laid, self._pairs(timeline, start_of))

    def _pairs(self, timeline: Timeline, start_of: np.ndarray) -> np.ndarray:
        windows = self._windows.of_row[timeline.row[timeline.offsets[:-1]]]
        return windows * len(self._first) + start_of

    def _keys(self, timeline: Timeline, start_of: np.ndarray) -> np.ndarray:
        shift = self._shift[self._own_kind[timeline.jump]]
        before = np.cumsum(shift) - shift
        base = self._first[start_of] - before[timeline.offsets[:-1]]
        windows = self._windows.of_row[timeline.row] * self._next_window
        return before + np.repeat(base, np.diff(timeline.offsets)) + windows
