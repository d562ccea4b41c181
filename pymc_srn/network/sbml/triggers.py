"""Find the times at which a trigger that reads only the time turns true."""

import math
from collections.abc import Mapping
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


def value_of(formula: Expression, values: Mapping[str, float]) -> float:
    """Evaluate a formula that must be known while the model is read."""
    for name in (name for name in symbols(formula) if name not in values):
        raise InputError(f"it depends on {name!r}, which has no value. Give it one.")
    if not math.isfinite(value := float(evaluate(formula, values))):
        raise InputError(f"{format_law(formula)[:200]} is {value}. Make it finite.")
    return value


def onsets(
    trigger: Expression, clock: str, values: Mapping[str, float], true_before: bool
) -> list[Onset]:
    """List the moments from time 0 on. `true_before` is the trigger's value just before 0."""
    match trigger:
        case Call("lt" | "le" as op, (formula, Symbol(name))) if name == clock:
            if (names := set(symbols(formula))) - values.keys() and clock not in names:
                return [Onset(formula, math.inf, op == "lt", math.inf)]
    thresholds: dict[float, Expression] = {}
    test = _solved(trigger, clock, values, thresholds)
    for name in (name for name in symbols(test) if name != clock):
        value_of(Symbol(name), values)
    # The trigger is constant between thresholds, so look at each and just after it.
    times = np.repeat(sorted({0.0, *(time for time in thresholds if time > 0)}), 2)
    probes = times.copy()
    probes[1::2] = np.nextafter(times[1::2], np.inf)
    holds = np.broadcast_to(evaluate(test, {**values, clock: probes}) != 0, probes.shape)
    return [
        Onset(
            thresholds.get(times[index], ZERO),
            float(times[index]),
            bool(index % 2),
            float(probes[index:][~holds[index:]].min(initial=np.inf)),
        )
        for index in np.flatnonzero(holds & ~np.append(true_before, holds[:-1]))
    ]


def _solved(
    test: Expression, clock: str, values: Mapping[str, float], thresholds: dict[float, Expression]
) -> Expression:
    """Turn each comparison into one of the time with a number, and collect those thresholds."""
    if clock not in symbols(test):
        return test
    if not isinstance(test, Call):
        raise InputError(
            "its trigger is not a comparison of the time with fixed times, as 'time >= 10' is."
            " Write an event for each time."
        )
    left, right = (affine(side, clock) for side in (test.args[0], test.args[-1]))
    if test.op not in ("lt", "le", "eq") or left is None or right is None:
        return call(test.op, *(_solved(part, clock, values, thresholds) for part in test.args))
    rises = value_of(left[0], values) - value_of(right[0], values)
    if not rises:
        return call(test.op, left[1], right[1])
    steep, flat = (left, right) if rises > 0 else (right, left)
    formula = combine("div", combine("sub", flat[1], steep[1]), combine("sub", steep[0], flat[0]))
    thresholds.setdefault(time := value_of(formula, values), formula)
    sides = Symbol(clock), Number(time)
    return call(test.op, *(sides if rises > 0 else sides[::-1]))
