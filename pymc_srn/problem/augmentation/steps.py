"""Segments of a record that are cut into steps in time, each of which has constant rates.

The exact solver, the moments, the particles and simulations all take these steps.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.problem.augmentation.forcing import CLOCK


class Spans(NamedTuple):
    """The time and the rates of some segments."""

    rates: np.ndarray  # (set, epoch, parameter)
    row: np.ndarray  # (segment) of the rates, counted over their sets and epochs
    start: np.ndarray  # (segment)
    end: np.ndarray  # (segment)
    has_jump: np.ndarray  # (segment) whether it ends in an observed jump, a dose or a reset

    @classmethod
    def of(cls, segments: Any, epoch: np.ndarray, rates: np.ndarray) -> Spans:
        """Describe a timeline, or a solver's runs of segments. Runs take the sets in turn."""
        sets, epochs, _ = rates.shape
        first, end = segments.offsets[:-1], segments.end
        run = np.repeat(np.arange(len(first)), np.diff(segments.offsets))
        start = np.append(end[:1], end[:-1])
        start[first] = end[first] - segments.duration[first]
        return cls(rates, run % sets * epochs + epoch, start, end, segments.jump >= 0)

    def rates_of(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy of some rows of the rates."""
        return self.rates.reshape(-1, self.rates.shape[2])[rows]


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps of some segments, in order. Every segment has at least one."""

    spans: Spans
    segment: np.ndarray  # (step)
    end: np.ndarray  # (step)
    duration: np.ndarray  # (step)
    rates: np.ndarray  # (step, parameter)
    is_varying: np.ndarray  # (step) whether its rates stand for laws that vary smoothly in it
    crossing: np.ndarray  # (step) which of the mesh's crossings of a switch it is, or -1
    weight_gradient: np.ndarray  # (crossing, parameter) as in `Crossings`

    @cached_property
    def last(self) -> np.ndarray:
        """The last step of each segment."""
        return np.bincount(self.segment).cumsum() - 1

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The set and the epoch of each step in the `table`."""
        own = self.spans.row[self.segment] // self.spans.rates.shape[1]
        return own, np.arange(len(own)) - np.searchsorted(own, own)

    def table(self) -> np.ndarray:
        """Return the rates (set, epoch, parameter), with an epoch for each step."""
        values = np.zeros((len(self.spans.rates), self.places[1].max() + 1, self.rates.shape[1]))
        values[self.places] = self.rates
        return values

    def pullback(self, table_bar: np.ndarray) -> np.ndarray:
        """Turn a gradient by the `table` into one by the rates of the spans."""
        bar, crosses = table_bar[self.places], self.crossing >= 0
        weight_bar = bar[crosses, -1:]
        bar[crosses] += weight_bar * self.weight_gradient[self.crossing[crosses]]
        found, row = np.zeros(self.spans.rates.shape), self.spans.row[self.segment]
        flat = found.reshape(-1, found.shape[2])
        for parameter in range(found.shape[2] - len(CLOCK)):
            flat[:, parameter] = np.bincount(row, bar[:, parameter], len(flat))
        return found

    def at_ends(self, values: np.ndarray) -> np.ndarray:
        """Give each segment's value to its last step, and -1 to the others."""
        placed = np.full((len(self.segment), *values.shape[1:]), -1)
        placed[self.last] = values
        return placed

    def take(self, step: np.ndarray, end: np.ndarray, duration: np.ndarray) -> Steps:
        """Return some of the steps, or copies of them, with other times."""
        names = "segment", "rates", "is_varying", "crossing"
        taken = {name: getattr(self, name)[step] for name in names}
        return replace(self, end=end, duration=duration, **taken)


def in_steps(
    segments: Any, steps: Steps, throughout: Iterable[str], at_end: Iterable[str]
) -> dict[str, np.ndarray]:
    """Return the fields of a timeline, or of a solver's runs, once it is cut into steps.

    Every step has its segment's value of the fields ``throughout``. Only its last step has those
    ``at_end``, which are its updates. The epochs are those of ``steps.table()``.
    """
    return {
        "offsets": np.append(0, steps.last[segments.offsets[1:] - 1] + 1),
        "end": steps.end,
        "duration": steps.duration,
        "epoch": steps.places[1],
        **{name: getattr(segments, name)[steps.segment] for name in throughout},
        **{name: steps.at_ends(getattr(segments, name)) for name in at_end},
    }


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each index so many times, and number its copies."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
