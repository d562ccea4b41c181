"""Doses and resets as maps of the counts, each of which takes x to ``keeps * x + adds``."""

import warnings
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError, user_level
from pymc_srn.network.expression import evaluate
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.start import whole_count
from pymc_srn.rounding import extent_of, just_after, merged, precedes, snapped


class Resets(NamedTuple):
    """The distinct maps and their times. With increments, the first clears their counters."""

    keeps: np.ndarray  # (map, species) 1 or 0
    adds: np.ndarray  # (map, species)
    times: list[np.ndarray]  # for each set of rates, in order
    maps: list[np.ndarray]  # and the map at each
    stated: list[np.ndarray]  # the same, but an event "after" a time has that time itself
    extent: float  # of the times beside which these are judged, as `pymc_srn.rounding` has it

    def within(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the cell, time and map of each event from the cells' starts to their ends."""
        found = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))]
        for own, (times, maps) in enumerate(zip(self.times, self.maps, strict=True)):
            cells = np.arange(len(starts)) if len(self.times) == 1 else np.array([own])
            cell, event = np.nonzero((times >= starts[cells, None]) & (times <= ends[cells, None]))
            found.append((cells[cell], times[event], maps[event]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def warn_if_past(self, starts: np.ndarray) -> None:
        """Warn of an event that comes before the start of every cell that it is meant for."""
        for own, times in enumerate(self.times):
            start = starts.min() if len(self.times) == 1 else starts[own]
            if len(faulty := times[precedes(times, start, self.extent)]):
                time = faulty[0]
                warnings.warn(
                    f"The event at time {time:g} has no effect, since it comes before the start"
                    f"{f' of cell {own}' * (len(self.times) > 1)} at {start:g}. Start no later "
                    "than it, or put its counts in initial and remove it.",
                    stacklevel=user_level(),
                )
                return

    def warn_if_single_precision(self, times: np.ndarray) -> None:
        """Warn of an event that misses one of these times since either was held as a float32."""
        if not self.stated:
            return
        stated = np.unique(np.concatenate(self.stated))
        with np.errstate(over="ignore"):
            singles = stated.astype(np.float32)
        decimals = singles.astype(str).astype(float)
        # One of the two is a short decimal, and the other the float32 that is nearest to it.
        others = np.where(singles == stated, decimals, singles)
        is_near = (others != stated) & ((singles == stated) | (decimals == stated))
        if len(missed := np.flatnonzero(is_near & np.isin(others, times))):
            warnings.warn(
                f"The dose or reset at time {stated[missed[0]]:.12g} is not taken to be at the "
                f"time {others[missed[0]]:.12g}, though they are one number in single precision. "
                "If they are the same, give times as float64, or round them with numpy.round.",
                stacklevel=user_level(),
            )


def resets_of(network: Network, table: RateTable, times: np.ndarray) -> Resets:
    """Work out the events, to go among some times. Those that coincide are joined as written."""
    size, events, counters = len(network.species), network._events, network._added.increments
    values = dict(zip(network.parameters, table.values[:, 0].T, strict=True))
    numbers = np.zeros((len(table.values) if events else 0, len(events), 2))
    for index, event in enumerate(events):
        for place, law in enumerate((event.time, event.amount)):
            numbers[:, index, place] = evaluate(law, values)
    cleared = np.array(
        [(n not in counters, counters.get(n, 0)) for n in network.species], np.int64
    ).T
    distinct = {cleared.tobytes(): 0} if counters else {}
    extent, is_after = extent_of(times), [event.is_after for event in events]
    actual, maps, stated = [], [], []
    for own in numbers[:1] if (numbers == numbers[:1]).all() else numbers:
        joined: dict[float, np.ndarray] = {}
        written = merged(snapped(own[:, 0], np.zeros(1), extent), extent)
        moments = np.where(is_after, just_after(written, extent), written).tolist()
        for event, time, amount in zip(events, moments, own[:, 1].tolist(), strict=True):
            count = whole_count(abs(amount) if event.species in counters else amount)
            if count is None or np.isnan(time):
                raise InputError(
                    f"'{event}' has the time {time:g} and the amount {amount:g}. Give rates that "
                    "make the amount a whole number, 0 or more."
                )
            both = joined.setdefault(time, np.array([[1] * size, [0] * size], dtype=np.int64))
            both[:, index := network.species.index(event.species)] *= event.is_dose
            both[1, index] += count if amount > 0 else -count
        distinct_moments, examples = np.unique(moments, return_index=True)
        actual.append(distinct_moments)
        stated.append(written[examples])
        keys = (joined[time].tobytes() for time in sorted(joined))
        maps.append(np.array([distinct.setdefault(key, len(distinct)) for key in keys], int))
    stacked = np.frombuffer(b"".join(distinct), dtype=np.int64).reshape(-1, 2, size)
    return Resets(stacked[:, 0].copy(), stacked[:, 1].copy(), actual, maps, stated, extent)
