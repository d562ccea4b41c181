"""One cell's start, jumps and readings as a single run of rows."""

from dataclasses import replace

import numpy as np

from pymc_srn.observations.checks import Floats, Ints, Source

CellRows = tuple[Floats, Ints, Floats, Source | None]
"""Times, watched counts, readings, and where they came from."""


def after_start(
    times: Floats, readings: Floats, source: Source | None, t_start: float, is_given: bool
) -> CellRows:
    """Return readings after a row for the start, unless the first of them is the start."""
    if not is_given:
        times = np.append(min(t_start, times[0]), times)  # the start may be later by rounding
        readings = np.vstack([np.full(readings.shape[1], np.nan), readings])
        source = source and replace(source, numbers=np.append(-1, source.numbers))
    return times, np.empty((len(times), 0), np.int64), readings, source


def among_jumps(
    times: Floats,
    readings: Floats,
    source: Source | None,
    path: CellRows,
    is_given: bool,
    only_jumps: bool,
) -> CellRows:
    """Return a path's rows with each reading after the jumps of its time.

    With `only_jumps`, the path's rows without a jump are left out, but for its start and its
    end, since they would be taken for times of reading.
    """
    moments, counts, blanks, path_source = path
    times = times.clip(moments[0], moments[-1])  # they may lie outside by rounding
    numbers, path_numbers = np.full(len(times), -1), np.full(len(moments), -1)
    if path_source is not None:
        path_numbers[: len(path_source.numbers)] = path_source.numbers
    elif source is not None:
        numbers = source.numbers
    kept = np.ones(len(moments), dtype=bool)
    if only_jumps:
        kept[1:] = (counts[1:] != counts[:-1]).any(axis=1)
        kept[-1] |= moments[-1] > max(times[-1], moments[kept][-1])
    moments, counts, blanks = moments[kept], counts[kept], blanks[kept]
    path_numbers = path_numbers[kept]
    if is_given:
        blanks[0], path_numbers[0] = readings[0], numbers[0]
        times, readings, numbers = times[1:], readings[1:], numbers[1:]
    after = np.searchsorted(moments, times, side="right")
    if (source := path_source or source) is not None:
        source = replace(source, numbers=np.insert(path_numbers, after, numbers))
    return (
        np.insert(moments, after, times),
        np.insert(counts, after, counts[after - 1], axis=0),
        np.insert(blanks, after, readings, axis=0),
        source,
    )
