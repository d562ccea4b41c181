"""States as users write them: names, codes, sets of either, and the chances of a mistake."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError, suggest
from pymc_srn.observations.checks import Place, shown
from pymc_srn.observations.panels import Outcome, Panel
from pymc_srn.observations.values.numerals import MISSING, as_text

_ROUNDING = 1e-6  # by which the chances in one true state may miss 1
_WHOLE = re.compile(r"(-?\d+)[.,]0{1,2}")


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
        if key in named or _is_missing(key):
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


def _is_missing(text: str) -> bool:
    """Tell whether text stands for no state. "None" may be a grade, and "Na" is sodium."""
    return text.casefold() in MISSING and text not in ("None", "none", "Na")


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


def are_labelled(states: Iterable[Any], labels: Any) -> np.ndarray:
    """Mark the values that are among the labels' codes."""
    named = _read_labels(labels)
    return np.array([_key(value) in named for value in states])


def exact_states(given: Any, outcomes: Iterable[Outcome | None]) -> list[str]:
    """Return, in order, the states whose times of entry are known."""
    if given is True:
        return sorted({state for outcome in outcomes for state in outcome or ()})
    return sorted(species_names("exact", () if given is None or given is False else given))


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
    coded = list(filter(None, _read_labels(labels).values()))
    seen = Panel((), errors).including(filter(None, (*coded, *outcomes)))
    is_coded = any(len(outcome) == 1 for outcome in coded)
    for state in (state for state in exact if is_coded and state not in seen.states):
        raise InputError(
            f"exact names {state!r}, which is neither in labels nor in any row."
            f"{suggest(state, seen.states)} If it is a state, add it to labels."
        )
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
        _check_chances(true, row)
        for seen, p in row.items():
            if seen != true and not (isinstance(p, Real) and p == 0):
                errors[true, seen] = p
    return errors


def _check_chances(true: str, row: Mapping[str, Any]) -> None:
    """Refuse the chances of what is seen in one true state, unless they can add up to 1."""
    numbers = {seen: float(p) for seen, p in row.items() if isinstance(p, Real)}
    variables = {seen for seen, p in row.items() if hasattr(p, "owner") and p.ndim == 0}
    for seen, p in row.items():
        if seen not in variables and not 0 <= numbers.get(seen, np.nan) <= 1:
            raise InputError(
                f"misclassification[{true!r}][{seen!r}] is {shown(p)}. Give the chances of seeing "
                "other states, as numbers from 0 to 1 or scalar variables."
            )
    others = sum(p for seen, p in numbers.items() if seen != true)
    if others > 1 + _ROUNDING:
        raise InputError(
            f"misclassification[{true!r}] must hold the chances of seeing other states, but they "
            f"add up to {others:g}. The rest of 1 is for seeing the true state."
        )
    # msm ignores the diagonal of its ematrix, and its users write 0 there.
    if true not in row or numbers.get(true) == 0:
        return
    if variables - {true}:
        is_rest = true in variables
    else:
        is_rest = true in numbers and abs(numbers[true] + others - 1) <= _ROUNDING
    if not is_rest:
        raise InputError(
            f"misclassification[{true!r}] must hold the chances of what is seen in that state, but "
            f"its diagonal entry, {shown(row[true])}, is not the rest of 1. Leave it out, or write "
            "0. In a matrix, each row is for one true state."
        )
