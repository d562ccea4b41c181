"""Panel data: the state of one individual, seen now and then.

A reading is an *outcome*: one state, or several of which it is one. Arrays hold its checksum, so
that a number means the same whichever states the other records name.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any
from zlib import crc32

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import Floats, Ints, Place, first

Outcome = tuple[str, ...]
STATE = "state"  # the name of the column
ENTRIES = " (entries)"  # after an exact state's name, the count of entries into it


@lru_cache(maxsize=1024)
def code_of(outcome: Outcome) -> float:
    """Return the number that stands for an outcome."""
    return float(crc32("|".join(outcome).encode()))


@dataclass(frozen=True, eq=False)
class Panel:
    """Stands as the noise of a column of states."""

    outcomes: tuple[Outcome, ...]
    misclassification: Mapping[tuple[str, str], Any]  # by the true state and the one seen

    def __post_init__(self) -> None:
        if len(self.by_code) < len(self.outcomes):
            raise InputError(f"Two of {self.outcomes} have the same checksum. Rename a state.")

    @cached_property
    def by_code(self) -> dict[float, Outcome]:
        return {code_of(outcome): outcome for outcome in self.outcomes}

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(state for outcome in self.outcomes for state in outcome))

    def including(self, outcomes: Iterable[Outcome]) -> "Panel":
        """Return a panel that has these outcomes too, and each of their states as one."""
        every = dict.fromkeys((*self.outcomes, *outcomes))
        singles = dict.fromkeys((state,) for outcome in every for state in outcome)
        merged = tuple(singles | every)
        return self if merged == self.outcomes else replace(self, outcomes=merged)

    def decode(self, codes: Iterable[float]) -> list[Outcome | None]:
        """Return the outcome of each reading, or None if it is missing."""
        try:
            return [None if np.isnan(code) else self.by_code[code] for code in codes]
        except KeyError:
            raise InputError(
                f"A reading is none of the states {', '.join(map('|'.join, self.outcomes))}. Name "
                "every state, and every set of states, in labels= of Snapshots.from_states."
            ) from None

    def __eq__(self, other: object) -> bool:
        """Say whether two panels can be merged, whatever outcomes each has met."""
        if not isinstance(other, Panel):
            return NotImplemented
        mine, theirs = self.misclassification, other.misclassification
        return mine.keys() == theirs.keys() and all(
            p is theirs[pair] or (isinstance(p, Real) and p == theirs[pair])
            for pair, p in mine.items()
        )

    def __hash__(self) -> int:
        return hash(frozenset(self.misclassification))


def entry_path(
    times: Floats,
    outcomes: Sequence[Outcome | None],
    exact: Sequence[str],
    t_start: float | None,
    place: Place,
) -> tuple[Floats, tuple[str, ...], Ints]:
    """Return the times, names and counts of a trajectory of the entries into exact states."""
    rows, entries = _entry_rows(outcomes, exact, t_start is None, place)
    for row in rows[(rows > 0) & (times[rows] == times[rows - 1])][:1]:
        raise InputError(
            f"The exact state at {place(row)} has the time of the row before it. Leave that "
            "row out, or move it a little earlier."
        )
    moments = np.append(times[0] if t_start is None else t_start, times[rows])
    if times[-1] > moments[-1]:
        moments, entries = np.append(moments, times[-1]), np.vstack([entries, entries[-1]])
    return moments, tuple(state + ENTRIES for state in exact), entries


def _entry_rows(
    outcomes: Sequence[Outcome | None], exact: Sequence[str], is_given: bool, place: Place
) -> tuple[Ints, Ints]:
    """Return the rows at which an exact state is entered, and the entries by then, by state."""
    rows, entries, before = [], [np.zeros(len(exact), dtype=np.int64)], None
    for row, outcome in enumerate(outcomes):
        entered = [state for state in outcome or () if state in exact]
        if entered and len(outcome or ()) > 1:
            raise InputError(
                f"The state at {place(row)} may be {entered[0]!r}, whose entry is exact and so "
                "is never in doubt. Take it out of that row, or out of exact=."
            )
        if entered and outcome != before and (row or not is_given):
            rows.append(row)
            entries.append(entries[-1] + np.equal(exact, entered[0]))
        before = outcome or before
    return np.array(rows, dtype=np.int64), np.array(entries)


def indicators(panel: Panel, codes: Floats) -> dict[str, Floats]:
    """Return for each state 1 where it was seen, 0 where it was not, and NaN where in doubt."""
    outcomes = panel.decode(codes)
    missing = np.array([outcome is None for outcome in outcomes])
    several = np.array([len(outcome or ()) > 1 for outcome in outcomes])
    found = {}
    for state in panel.states:
        seen = np.array([state in (outcome or ()) for outcome in outcomes])
        found[state] = np.where(missing | (seen & several), np.nan, seen)
    return found


def check_first(panel: Panel, codes: Floats, place: Place) -> None:
    """Refuse first rows, which give the start, unless each holds one state."""
    unsure = [len(outcome or ()) != 1 for outcome in panel.decode(codes)]
    if (row := first(np.array(unsure, dtype=bool))) is not None:
        raise InputError(
            f"The first row gives the start, but the state at {place(row)} is not known. Leave "
            "that row out, or give t_start= to start from the network's initial."
        )
