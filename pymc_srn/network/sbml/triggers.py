"""Find the times at which a trigger that reads only the time turns true."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.expression import Call, Expression, Number, Symbol, evaluate, symbols
from pymc_srn.network.formula import call, format_law
from pymc_srn.network.sbml.affine import ZERO, affine, combine


class Onset(NamedTuple):
    """A moment at which a trigger turns true."""

    formula: Expression
    time: float  # at the model's own values; infinite if it lacks one
    is_after: bool  # ``time > 5`` turns true just after ``time >= 5``
    until: float  # when it is next false
    end: Expression | None  # the formula of that time, if there is one


def value_of(formula: Expression, values: Mapping[str, float]) -> float:
    """Evaluate a formula that must be known while the model is read."""
    for name in (name for name in symbols(formula) if name not in values):
        raise InputError(f"it depends on {name!r}, which has no value. Give it one.")
    if not math.isfinite(value := float(evaluate(formula, values))):
        raise InputError(f"{format_law(formula)[:200]} is {value}. Make it finite.")
    return value


def unchanged(formula: Expression, values: Mapping[str, float]) -> Expression:
    """Return the condition that a formula has the value that it has now."""
    return call("eq", formula, Number(value_of(formula, values)))


def same_order(left: Expression, right: Expression, values: Mapping[str, float]) -> Expression:
    """Return the condition that two formulas compare as they do now."""
    gap = value_of(right, values) - value_of(left, values)
    if gap == 0:
        return call("eq", left, right)
    return call("lt", left, right) if gap > 0 else call("lt", right, left)


class Trigger:
    """A trigger that reads only the time, solved at the model's own values.

    Attributes
    ----------
    onsets : list of Onset
        The moments at which it turns true, from time 0 on.
    conditions : list of Expression
        Tests of the parameters. At any values that pass them, the onsets have the same formulas.
    """

    def __init__(
        self, test: Expression, clock: str, values: Mapping[str, float], true_before: bool
    ) -> None:
        """Solve ``test``, whose value just before time 0 is ``true_before``."""
        self._clock, self._values, self._true_before = clock, values, true_before
        self._thresholds: list[tuple[float, Expression]] = []
        self.conditions: list[Expression] = []
        match test:
            case Call("lt" | "le" as op, (formula, Symbol(name))) if name == clock:
                if (names := set(symbols(formula))) - values.keys() and clock not in names:
                    self.onsets = [Onset(formula, math.inf, op == "lt", math.inf, None)]
                    self.conditions.append(self._is_reached(self.onsets[0]))
                    return
        solved = self._solved(test)
        self._thresholds.sort(key=lambda threshold: threshold[0])
        self.onsets = self._onsets(solved)
        self._keep_in_order(solved)

    def _solved(self, test: Expression) -> Expression:
        """Turn each comparison into one of the time with a number, and note those thresholds."""
        if self._clock not in symbols(test):
            if symbols(test):
                self.conditions.append(unchanged(test, self._values))
            return test
        if not isinstance(test, Call):
            raise InputError(
                "its trigger is not a comparison of the time with fixed times, as 'time >= 10' is."
                " Write an event for each time."
            )
        left, right = (affine(side, self._clock) for side in (test.args[0], test.args[-1]))
        if test.op not in ("lt", "le", "eq") or left is None or right is None:
            return call(test.op, *map(self._solved, test.args))
        self.conditions.append(same_order(left[0], right[0], self._values))
        rises = value_of(left[0], self._values) - value_of(right[0], self._values)
        if not rises:
            return self._solved(call(test.op, left[1], right[1]))
        steep, flat = (left, right) if rises > 0 else (right, left)
        gap, slope = combine("sub", flat[1], steep[1]), combine("sub", steep[0], flat[0])
        formula = combine("div", gap, slope)
        self._thresholds.append((time := value_of(formula, self._values), formula))
        sides = Symbol(self._clock), Number(time)
        return call(test.op, *(sides if rises > 0 else sides[::-1]))

    def _holds(self, solved: Expression, times: np.ndarray) -> np.ndarray:
        values = {**self._values, self._clock: times}
        return np.broadcast_to(evaluate(solved, values) != 0, times.shape)

    def _onsets(self, solved: Expression) -> list[Onset]:
        formulas = {0.0: ZERO} | dict(reversed(self._thresholds))
        # The trigger is constant between thresholds, so look at each and just after it.
        times = np.repeat(sorted(time for time in formulas if time >= 0), 2)
        probes = times.copy()
        probes[1::2] = np.nextafter(times[1::2], np.inf)
        holds = self._holds(solved, probes)
        onsets = []
        for index in np.flatnonzero(holds & ~np.append(self._true_before, holds[:-1])):
            until, end = math.inf, None
            if not holds[index:].all():
                false = index + np.argmin(holds[index:])
                until, end = float(probes[false]), formulas[times[false]]
            time = float(times[index])
            onsets.append(Onset(formulas[time], time, bool(index % 2), until, end))
        return onsets

    def _keep_in_order(self, solved: Expression) -> None:
        """Add the conditions that no threshold passes another one, or time 0."""
        formulas = [formula for _, formula in self._thresholds]
        is_false_at_first = not self._holds(solved, np.array(-np.inf))
        if self.onsets and formulas[:1] == [self.onsets[0].formula] and is_false_at_first:
            self.conditions.append(self._is_reached(self.onsets[0]))
        else:
            formulas.insert(sum(time < 0 for time, _ in self._thresholds), ZERO)
        self.conditions += [same_order(*pair, self._values) for pair in pairwise(formulas)]

    def _is_reached(self, onset: Onset) -> Expression:
        """Return the condition that a trigger which is false until an onset turns true at it."""
        fires_at_zero = onset.is_after or not self._true_before
        return call("le" if fires_at_zero else "lt", ZERO, onset.formula)
