"""Panel data: the state of one individual, seen now and then.

A reading is an *outcome*: one state, or several of which it is one. Arrays hold its checksum, so
that a number means the same whichever states the other records name.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from numbers import Real
from typing import Any
from zlib import crc32

import numpy as np

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError, suggest
from pymc_srn.observations.checks import Floats, Ints, Place, first, shown
from pymc_srn.observations.values.numerals import MISSING, as_text

Outcome = tuple[str, ...]
STATE = "state"  # the name of the column
ENTRIES = " (entries)"  # after an exact state's name, the count of entries into it

_MISSING = MISSING - {"none", "null"}  # "None" is as likely the mildest of some grades
_WHOLE = re.compile(r"(-?\d+)[.,]0{1,2}")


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


def read_states(
    states: Iterable[Any],
    labels: Mapping[Hashable, Any] | None,
    place: Place,
) -> list[Outcome | None]:
    """Return each row's outcome, or None if it is missing. A code may be a number or its text."""
    named = _read_labels(labels)

    @cache
    def read(key: str) -> Outcome | None:
        """Return no states if the text is not understood."""
        if key in named or key.casefold() in _MISSING:
            return named.get(key)
        return either(key.split("|")) if "|" in key else _outcome(key) or ()

    def either(values: Iterable[Any]) -> Outcome:
        parts = [None if _is_several(value) else read(_key(value)) for value in values]
        return tuple(sorted({s for part in parts for s in part or ()})) if all(parts) else ()

    outcomes = []
    for row, value in enumerate(states):
        outcomes.append(either(value) if _is_several(value) else read(_key(value)))
        if outcomes[-1] == ():
            raise InputError(
                f"The state at {place(row)} is {shown(value)}, which names no species. Say what "
                "each code stands for, as in labels={1: 'Well', 8: ['Well', 'Ill'], 9: None}."
            )
    return outcomes


def _is_several(value: Any) -> bool:
    return not isinstance(value, str) and np.iterable(value)


def _key(code: Any) -> str:
    """Return a code as text, the same for 2, 2.0 and "2"."""
    text = as_text(code)
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def _read_labels(labels: Any) -> dict[str, Outcome | None]:
    if not isinstance(labels, Mapping | None):
        raise InputError(f"labels maps codes to states, as in {{1: 'Well'}}; got {shown(labels)}.")
    named: dict[str, Outcome | None] = {}
    for code, value in (labels or {}).items():
        if (outcome := _outcome(value)) is None and value is not None:
            raise InputError(
                f"labels[{shown(code)}] is {shown(value)}. Give a state's name, a list of names, "
                "or None for a missing state."
            )
        if named.setdefault(_key(code), outcome) != outcome:
            raise InputError(f"labels gives the code {_key(code)} two meanings. Keep one.")
    return named


def _is_name(text: str) -> bool:
    return f"_{text}".isidentifier() and text != "" and not text.isdigit()


def _outcome(value: Any) -> Outcome | None:
    names = value.split("|") if isinstance(value, str) else value
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        return None
    names = sorted({str(name).strip() for name in names})
    return tuple(names) if names and all(map(_is_name, names)) else None


def exact_states(given: Any) -> list[str]:
    """Return, in order, the states whose times of entry are known."""
    return sorted(species_names("exact", () if given is None else given))


def new_panel(
    outcomes: Iterable[Outcome | None],
    labels: Mapping[Hashable, Any] | None,
    exact: Sequence[str],
    misclassification: Any,
) -> Panel:
    """Return the panel of all the states that are named in any way."""
    errors = _read_misclassification(misclassification)
    for state in (state for pair in errors for state in pair if state in exact):
        raise InputError(f"{state!r} is exact, so it cannot be in misclassification.")
    seen = Panel((), errors).including(filter(None, (*_read_labels(labels).values(), *outcomes)))
    alike = {state.casefold() for state in seen.states}
    others = {"exact": exact, "misclassification": [state for pair in errors for state in pair]}
    for keyword, states in others.items():
        for state in states:
            if not _is_name(state) or (state not in seen.states and state.casefold() in alike):
                raise InputError(
                    f"{keyword} names {state!r}, which is not a state.{suggest(state, seen.states)}"
                )
    return seen.including((state,) for states in others.values() for state in states)


def _read_misclassification(given: Any) -> dict[tuple[str, str], Any]:
    rows = given.to_dict("index") if hasattr(given, "columns") else {} if given is None else given
    if not isinstance(rows, Mapping) or not all(
        isinstance(row, Mapping) and all(isinstance(name, str) for name in (true, *row))
        for true, row in rows.items()
    ):
        raise InputError(
            "misclassification maps each true state to the chances of seeing others, as in "
            "{'Well': {'Ill': 0.1}, 'Ill': {'Well': 0.05}}."
        )
    errors = {}
    for true, row in rows.items():
        numbers = [float(p) for p in row.values() if isinstance(p, Real)]
        variables = [s for s, p in row.items() if hasattr(p, "owner") and p.ndim == 0]
        is_whole = true in row and not variables
        if (
            len(numbers) + len(variables) < len(row)
            or not all(0 <= p <= 1 for p in numbers)
            or not is_whole - 1e-6 <= sum(numbers) <= 1 + 1e-6
            # The true state's own chance is the rest, so it varies only with the others.
            or (true in row and (true in variables) != any(s != true for s in variables))
        ):
            raise InputError(
                f"misclassification[{true!r}] must hold the chances of seeing other states, as "
                "numbers or scalar variables. The rest of 1 is for seeing the true state."
            )
        for seen, p in row.items():
            if seen != true and not (isinstance(p, Real) and p == 0):
                errors[true, seen] = p
    return errors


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
