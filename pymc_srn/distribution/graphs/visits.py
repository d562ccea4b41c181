"""Check moments that nothing corrects, at some of the points that a sampler visits."""

import threading

import numpy as np

from pymc_srn.distribution.graphs.dispatch import NEVER
from pymc_srn.planning.accuracy import warn_if_posterior_shifts
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.calls import Call

_POINTS = 24  # at which the moments are compared with particles
_FIRST_CALLS = 900  # are passed over, since a sampler is still looking for the posterior
_CALLS_APART = 37  # between two of the points, so that they lie on different trajectories


class Visits:
    """Counts the calls of a likelihood, from all threads, and keeps a point now and then."""

    def __init__(self, is_wanted: bool) -> None:
        # Compiled code adds to the first number, and leaves a call to Python once it has reached
        # the second. Only `note` changes that one.
        self.calls = np.array([0, _FIRST_CALLS if is_wanted else NEVER])
        self._points: list[tuple[np.ndarray, np.ndarray]] = []
        self._lock = threading.Lock()

    @property
    def is_due(self) -> bool:
        """Whether the next usable point is to be kept."""
        return bool(self.calls[0] >= self.calls[1])

    def note(self, likelihood: Likelihood, asked: Call, is_usable: bool) -> None:
        """Count a call that Python has answered. After the last point, run the check."""
        with self._lock:
            self.calls[0] += 1
            if not (self.is_due and is_usable):
                return
            # New data may have changed the shapes of the inputs.
            point = asked.rates.copy(), asked.noise_table.copy()
            shapes = [array.shape for array in point]
            self._points = [own for own in self._points if [x.shape for x in own] == shapes]
            self._points.append(point)
            is_last = len(self._points) == _POINTS
            self.calls[1] = NEVER if is_last else self.calls[0] + _CALLS_APART
        if is_last:
            requests = [likelihood.request(*point, seed=0) for point in self._points]
            warn_if_posterior_shifts(likelihood, requests)
