"""Other ways to write down a trajectory: event times, dwell times, several events to a row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_srn.errors import InputError, suggest
from pymc_srn.observations import checks
from pymc_srn.observations.alignment import check_aligned
from pymc_srn.observations.checks import (
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_VALUES,
    Floats,
    Ints,
    Place,
    Selection,
    first,
    shown,
)
from pymc_srn.observations.values.clock import Stamps, read_stamps
from pymc_srn.rounding import extent_of, precedes


def event_times(
    times: Any, t_start: Any, t_end: Any, time_unit: str | None
) -> tuple[Floats, float | None, Stamps]:
    """Return the start followed by the events' times, then the end, and the times as given."""
    if not len(checks.as_vector(times, "times")) and time_unit and t_start is not None:
        stamps = read_stamps([t_start], time_unit=time_unit).started().take(slice(0))
    else:
        stamps = read_stamps(times, time_unit=time_unit).started(t_start)
    events = stamps.in_order(checks.by_index)
    start = 0.0 if t_start is None else stamps.time(t_start, "t_start")
    if len(events) and precedes(events[0], start, extent_of(events)):
        raise InputError(
            f"The first event, at time {shown(events[0])}, comes before the start, at "
            f"{shown(start)}. Set t_start= to when the observation began."
        )
    if t_start is None and len(events) >= 10 and events[0] > 2 * (events[-1] - events[0]):
        # Calendar years or a clock that ran before the record: the wait would swamp the data.
        raise InputError(
            f"The events run from {shown(events[0])} to {shown(events[-1])}, far from time 0. Say "
            "when the observation began: t_start=0 if it did then, or the time of the first event."
        )
    end = None if t_end is None else stamps.time(t_end, "t_end")
    return np.append(events[:1].min(initial=start), events), end, stamps


def event_counts(
    times: Any, kinds: Any, species: Selection, initial: Mapping[str, int] | None
) -> dict[str, Any]:
    """Return each species' count at the start and after each event."""
    names, events = checks.as_selection(species), len(times)
    if kinds is None or isinstance(kinds, str):
        names = names or dict.fromkeys([kinds or "events"], kinds or "events")
        if kinds is None and len(names) > 1:
            raise InputError("There are several species, so give kinds=, one for each event.")
        kinds = [kinds or next(iter(names))] * events
    given, kinds = kinds, checks.as_vector(kinds, "kinds").tolist()
    if len(kinds) != events:
        raise InputError(f"There are {events} times but {len(kinds)} kinds. Give one for each.")
    check_aligned(times, {"kinds": given})
    names = names or {kind: kind for kind in kinds if isinstance(kind, str)}
    columns = {name: k for k, name in enumerate(dict.fromkeys(names.values()))}
    if len(columns) > MAX_COLUMNS:
        raise InputError(f"There are {len(columns):,} kinds; the limit is {MAX_COLUMNS:,}.")
    checks.check_spread(events, len(columns), events, "Count fewer kinds, or fewer events.")
    index = {kind: columns[name] for kind, name in names.items()}
    codes = np.array([index.get(kind, -1) if kind.__hash__ else -1 for kind in kinds])
    if (row := first(codes < 0)) is not None:
        raise InputError(
            f"The kind at row {row} is {shown(kinds[row])}, which stands for no species. Map "
            f"every kind to one, as in species={{{shown(kinds[row])}: 'A', ...}}."
        )
    if not isinstance(initial, Mapping | None):
        raise InputError(f"initial must map species to counts, not {shown(initial)}.")
    starts = dict.fromkeys(columns, 0)
    for name, count in (initial or {}).items():
        if name not in columns:
            raise InputError(f"initial names {name!r}, which is no kind.{suggest(name, columns)}")
        starts[name] = checks.as_counts([count], name, lambda _: "the start")[0]
    return {name: np.cumsum(np.append(starts[name], codes == k)) for name, k in columns.items()}


def dwell_rows(
    durations: Any, levels: Mapping[str, Any], t_start: float, time_unit: str | None
) -> tuple[Floats, Floats, dict[str, Ints]]:
    """Return the intervals' lengths, their edges and their levels."""
    stamps = read_stamps(durations, time_unit=time_unit)
    if stamps.dated or not len(stamps.values):
        raise InputError("durations must hold at least one length of time, and no dates.")
    lengths = stamps.floats(checks.by_index)
    if (row := first(lengths < 0)) is not None:
        raise InputError(f"The duration at row {row} is negative: {shown(lengths[row])}.")
    columns = checks.as_columns(levels, len(lengths))
    check_aligned(durations, levels, "the durations")
    counts = {name: checks.as_counts(values, name) for name, values in columns.items()}
    edges = checks.as_time(t_start, "t_start") + np.append(0.0, np.cumsum(lengths))
    remedy = "Give a t_start nearer to 0, or split the record."
    usual = np.quantile(lengths, 0.5, method="lower")
    checks.check_gaps(np.diff(edges), lengths, checks.by_index, remedy, slack=usual)
    return lengths, edges, counts


def unusable_marks(unusable: Any, durations: Any, count: int) -> np.ndarray:
    """Check which intervals are unusable."""
    marks = np.zeros(count, bool) if unusable is None else np.asarray(unusable)
    if marks.shape != (count,) or not np.isin(marks, [0, 1]).all():
        raise InputError(
            f"unusable must be True or False for each of the {count:,} intervals, as in "
            "unusable=flags >= 8."
        )
    check_aligned(durations, {"unusable": unusable}, "the durations")
    return marks.astype(bool)


def split_rows(counts: Ints, place: Place) -> tuple[Ints, Ints]:
    """Split each jump into as many equal ones as it can be; return their old rows and counts."""
    jumps = np.diff(counts, axis=0, prepend=counts[:1])
    parts = _parts(jumps, place, MAX_ROWS)
    rows = np.repeat(np.arange(len(counts)), parts)
    return rows, counts[0] + np.cumsum((jumps // parts[:, None])[rows], axis=0)


def check_splits(counts: Ints, starts: list[int], place: Place) -> None:
    """Refuse cells, one after another from these rows, whose split jumps are too many together."""
    jumps = np.diff(counts, axis=0, prepend=counts[:1])
    jumps[starts] = 0
    _parts(jumps, place, MAX_VALUES)


def _parts(jumps: Ints, place: Place, limit: int) -> Ints:
    parts = np.maximum(np.abs(np.gcd.reduce(jumps, axis=1)), 1)
    if (parts - 1).sum(dtype=float) * jumps.shape[1] > limit:
        raise InputError(
            f"Splitting the jumps would add more than {limit:,} counts, which is the limit. "
            f"The largest jump is at {place(int(parts.argmax()))}; check it, or use Snapshots."
        )
    return parts
