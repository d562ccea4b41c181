"""Carry out each transfer by a pulse of ordinary reactions.

A molecule that reacts at the rate ``-log(1 - p) / w`` for the time ``w`` has reacted with the
chance ``p``, whatever ``w`` is. So every solver, gradient and simulation follows a transfer as it
follows a `Schedule`. Here ``w`` is about 1e-11 of the time itself, and the pulse lies just before
the time, or for ``after`` just past it. The only error is in the order of what else happens within
it.

The moves of one line must take no molecule twice. So a species is emptied in an earlier pulse than
the one that fills it, and in a cycle the molecules wait in a species of their own in between.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.arguments import CellOrder
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.network.expression import Expression, Number, Symbol, evaluate, product, symbols
from pymc_srn.network.formula import call, substitute
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.reaction import (
    ALMOST_ONE,
    Event,
    Reaction,
    Transfer,
    TransferMove,
    in_written_order,
    mass_action,
)
from pymc_srn.network.schedules import Schedule
from pymc_srn.network.transfer_times import is_by_cell
from pymc_srn.problem.augmentation.augmented import augmented, with_rates
from pymc_srn.problem.augmentation.start_columns import is_symbolic
from pymc_srn.rounding import extent_of, merged

PULSE = "transfers (pulse)"  # the rate that holds the number of the pulse under way, or 0
_WIDTH = 2.0**-36  # of a pulse, over the largest time. Rounding joins times 100 times closer.
_CERTAIN = 40.0  # the integrated rate for the chance 1; the rest of 1 is lost in rounding
_SMALL_CHANCE = 1e-6  # below which the log of the rest of 1 is taken from its series
_LONG_PULSES = 1e-7  # of a record's length. Past this, the order within them may show.


class _Step(NamedTuple):
    """One line that acts at set times, and the pulses that are its own."""

    line: Event | Transfer
    times: list[np.ndarray]  # for all cells, or for each
    first: int  # the number of its first pulse
    pulses: Sequence[list[Reaction]] = ()  # whose constants are integrated rates; none for an event


def with_transfers(
    network: Network, rates: Mapping[str, Any], lists: Mapping[str, Any], order: CellOrder
) -> tuple[Network, dict[str, Any]]:
    """Return a network whose transfers are reactions, and its rates.

    ``lists`` holds the values of the names that only give times of transfers.
    """
    if not network._transfers:
        return network, dict(rates)
    steps = _steps(network, _time_values(network, rates, lists, order))
    stated = np.unique(np.concatenate([own for step in steps for own in step.times]))
    width = _WIDTH * 2.0 ** np.ceil(np.log2(max(extent_of(stated), 1.0)))
    slots = steps[-1].first + len(steps[-1].pulses) + 1
    added: dict[str, Any] = {PULSE: _schedule_of_pulses(steps, width, slots)}

    reactions, written = list(network.reactions), list(network._written)
    for step in (step for step in steps if isinstance(step.line, Transfer)):
        # A value that holds from the transfer's own time on must hold in the pulse before it.
        lead = 0.0 if step.line.is_after else (slots + 2) * width
        for number, pulse in enumerate(step.pulses, start=step.first):
            is_on = product([call("eq", Symbol(PULSE), Number(number)), Number(1 / width)])
            for own in pulse:
                assert own.constant is not None
                constant = product([is_on, _ahead_of_time(own.constant, rates, lead, added)])
                reactions.append(
                    replace(own, law=mass_action(constant, own.reactants), constant=constant)
                )
                written.append(step.line)

    events = _events_in_turn(network, steps, width, slots, added)
    waiting = {n: 0 for own in reactions for n in own.reactants if n not in network.species}
    shared = {n: len(x) for n, x in lists.items() if isinstance(x, tuple) and not is_by_cell(x)}
    network = augmented(
        with_rates(network, added),
        species=(*network.species, *waiting),
        reactions=tuple(reactions),
        written=tuple(written),
        _events=events,
        _start=tuple(
            (weight, FrozenDict({**state, **waiting})) for weight, state in network._start
        ),
        transfer_times=tuple(stated.tolist()),
        transfer_width=(slots + 2) * width,
        shared_times=FrozenDict(shared),
    )
    return network, {**rates, **added}


def _time_values(
    network: Network, rates: Mapping[str, Any], lists: Mapping[str, Any], order: CellOrder
) -> dict[str, list[np.ndarray]]:
    """Return the values, for all cells or for each, of the names in any event's times."""
    found = {}
    for line in in_written_order(network._events, network._transfers):
        for name in (name for time in _times_of(line) for name in symbols(time)):
            if name in lists:
                given = lists[name]
                cells = order(f"the times {name!r}", given) if is_by_cell(given) else [given]
            elif isinstance(rates[name], Schedule) or is_symbolic(rates[name]):
                raise InputError(
                    f"{name!r} sets the time of '{line}', so it must be a fixed number, or one for "
                    "each cell. To infer a time, use a law that reads the time."
                )
            else:
                cells = np.atleast_1d(rates[name])
            found[name] = [np.array(own, dtype=float, ndmin=1) for own in cells]
    if len(lengths := {len(cells) for cells in found.values()} - {1}) > 1:
        raise InputError(
            f"The times of the events are given for {min(lengths)} cells and for {max(lengths)}. "
            "Give one list for all cells, or one for each."
        )
    return found


def _times_of(line: Event | Transfer) -> tuple[Expression, ...]:
    return line.times if isinstance(line, Transfer) else (line.time,)


def _steps(network: Network, values: Mapping[str, list[np.ndarray]]) -> list[_Step]:
    """Give numbers to the transfers' pulses, and leave a place for each event that bears on one."""
    moved = {n for own in network._transfers for x in own.moves for n in (x.source, *x.products)}
    cells, steps, number = max(map(len, values.values()), default=1), [], 1
    for line in in_written_order(network._events, network._transfers):
        if isinstance(line, Event) and line.species not in moved:
            continue
        times = []
        for cell in range(cells):
            own = {name: lists[cell % len(lists)] for name, lists in values.items()}
            try:
                times.append(np.hstack([evaluate(time, own) for time in _times_of(line)]))
            except ValueError:
                raise InputError(f"A time of '{line}' joins lists of unequal lengths.") from None
        if any(np.isnan(own).any() for own in times):
            raise InputError(f"A time of '{line}' is undefined. Check the rates that it reads.")
        pulses = [*_pulses(line)] if isinstance(line, Transfer) else []
        steps.append(_Step(line, times, number, pulses))
        number += len(pulses) + 1

    # Times that differ by rounding must share their pulses.
    for cell in range(cells):
        together = np.concatenate([step.times[cell] for step in steps])
        ends = np.cumsum([len(step.times[cell]) for step in steps])
        parts = np.split(merged(together, extent_of(together)), ends[:-1])
        for step, part in zip(steps, parts, strict=True):
            step.times[cell] = part
    return steps


def _pulses(transfer: Transfer) -> Iterator[list[Reaction]]:
    """Yield the reactions of each pulse in turn."""
    moves = [move for move in transfer.moves if move.products != {move.source: 1}]
    totals = replace(transfer, moves=tuple(moves)).total_chances()

    def reaction(move: TransferMove, products: Mapping[str, int]) -> Reaction:
        rate = product([move.chance, _rate_for_each_chance(totals[move.source])])
        return Reaction("", {move.source: 1}, products, rate, rate)

    while moves:
        sources = {move.source for move in moves}
        blocked = {move.source for move in moves if not sources.isdisjoint(move.products)}
        if blocked == sources:
            waiting = {
                n: f"{n} (arriving)" for move in moves for n in move.products if n in sources
            }
            yield [
                reaction(x, {waiting.get(n, n): k for n, k in x.products.items()}) for x in moves
            ]
            certain = Number(_CERTAIN)
            yield [Reaction("", {own: 1}, {n: 1}, certain, certain) for n, own in waiting.items()]
            return
        yield [reaction(move, move.products) for move in moves if move.source not in blocked]
        moves = [move for move in moves if move.source in blocked]


def _rate_for_each_chance(total: Expression) -> Expression:
    """Return ``-log(1 - total) / total``. Past 1 it is negative, which the solvers report."""
    rest = call("max", call("sub", Number(1.0), total), Number(np.exp(-_CERTAIN)))
    exact = call("div", call("neg", call("log", rest)), call("max", total, Number(_SMALL_CHANCE)))
    series = call("add", Number(1.0), call("div", total, Number(2.0)))
    found = call("where", call("lt", total, Number(_SMALL_CHANCE)), series, exact)
    return call("where", call("le", total, Number(ALMOST_ONE)), found, Number(-1.0))


def _ahead_of_time(
    law: Expression, rates: Mapping[str, Any], lead: float, added: dict[str, Any]
) -> Expression:
    """Let a law read copies of its schedules that change a little early, and add those."""
    copies = {}
    for name in symbols(law) if lead else ():
        if isinstance(rate := rates[name], Schedule) and rate.interpolation == "constant":
            copies[name] = Symbol(copy := f"{name} (in a transfer)")
            added[copy] = Schedule([np.subtract(time, lead) for time in rate.times], rate.values)
    return substitute(law, copies)


def _beginnings(step: _Step, times: np.ndarray, width: float, slots: int) -> np.ndarray:
    """Return when a step's first pulse begins, in whole widths so that each is exact."""
    if step.line.is_after:
        return (np.ceil(times / width + 0.5) + step.first) * width
    return (np.floor(times / width - 0.5) - slots + step.first) * width


def _schedule_of_pulses(steps: Sequence[_Step], width: float, slots: int) -> Schedule:
    rows = []
    for cell in range(len(steps[0].times)):
        times, numbers = [-np.inf], [0]
        knots = [
            (begin, step)
            for step in steps
            for begin in _beginnings(step, step.times[cell], width, slots)
            if step.pulses and np.isfinite(begin)
        ]
        for begin, step in sorted(knots, key=lambda knot: knot[0]):
            if begin <= times[-1]:
                raise InputError(
                    f"'{step.line}' comes twice at the time {begin:.9g}, or too soon after another "
                    "transfer to be told from it. Give each time once, and equal times alike."
                )
            times += [begin + pulse * width for pulse in range(len(step.pulses) + 1)]
            numbers += [*range(step.first, step.first + len(step.pulses)), 0]
        rows.append((times, numbers))
    longest = max(rows, key=lambda row: len(row[0]))
    if all(row == longest for row in rows):
        return Schedule(longest[0], [float(number) for number in longest[1]])
    padding = [len(longest[0]) - len(times) for times, _ in rows]
    knot_times = np.array([x + [np.inf] * n for (x, _), n in zip(rows, padding, strict=True)]).T
    values = np.array([x + longest[1][len(x) :] for _, x in rows], dtype=float).T
    return Schedule(knot_times, [own if np.ptp(own) else float(own[0]) for own in values])


def _events_in_turn(
    network: Network, steps: Sequence[_Step], width: float, slots: int, added: dict[str, Any]
) -> tuple[Event, ...]:
    """Move the doses and resets that share a transfer's time to their place among its pulses."""
    moved: dict[int, Event] = {}
    for step in steps:
        if not isinstance(step.line, Event):
            continue
        is_after = step.line.is_after
        # Left alone, it would follow every transfer at its time and precede every one after it.
        rivals = [
            other
            for other in steps
            if other.pulses and other.line.is_after == is_after
            if (other.first < step.first) == is_after
        ]
        times = np.concatenate(step.times)
        is_shared = [any(t in own.times[cell] for own in rivals) for cell, t in enumerate(times)]
        if any(is_shared):
            times = np.where(is_shared, _beginnings(step, times + 0.0, width, slots), times)
            name = f"{step.line.species} (time of event {step.first})"
            added[name] = times if np.ptp(times) else float(times[0])
            moved[id(step.line)] = replace(step.line, time=Symbol(name))
    return tuple(moved.get(id(event), event) for event in network._events)


def is_transfer(network: Network, reaction: int) -> bool:
    """Say whether a reaction of an augmented network is part of a transfer."""
    return isinstance(network._written[reaction], Transfer)


def between_transfers(network: Network, rates: np.ndarray) -> np.ndarray:
    """Return some rates ``[..., parameter]`` with no pulse under way."""
    if not network._transfers:
        return rates
    return np.where(np.equal(network.parameters, PULSE), 0.0, rates)


def check_transfers(
    network: Network, table: RateTable, starts: np.ndarray, ends: np.ndarray
) -> None:
    """Warn of a transfer that misses every record that it is meant for, or is not brief in one."""
    if not (network._transfers and table.changes.size):
        return
    is_on = table.values[:, :-1, network.parameters.index(PULSE)] > 0
    is_past = is_on & (
        table.changes <= (starts[:, None] if table.changes.ndim > 1 else starts.min())
    )
    if is_past.any():
        cell, epoch = np.argwhere(is_past)[0]
        time, whose = table.changes_of(cell)[epoch], f" of cell {cell}" * (table.changes.ndim > 1)
        warnings.warn(
            f"The transfer at time {round(time, 7):g} has no effect, since the start{whose} comes "
            "after it, even at the same time. Start earlier, write 'after' in place of 'at', or "
            "put its outcome in initial and remove it.",
            stacklevel=user_level(),
        )
    length, width = np.max(ends - starts), network._added.transfer_width
    if 0 < length < width / _LONG_PULSES:
        warnings.warn(
            f"A transfer takes the time {width:.1g}, which is not negligible in records of the "
            f"length {length:.1g}. Count the time from their start, in a unit that suits them.",
            AccuracyWarning,
            stacklevel=user_level(),
        )


def at_stated_times(network: Network, times: np.ndarray) -> np.ndarray:
    """Move the times that lie within the pulses of a transfer to the transfer's own time."""
    stated, width = np.array(network._added.transfer_times), network._added.transfer_width
    nearest = np.append(stated, np.inf)[np.searchsorted(stated, times - width)]
    return np.where(nearest <= times + width, nearest, times)
