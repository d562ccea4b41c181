"""From visits, in a table or in arrays, to a record of states for each individual."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.alignment import check_aligned
from pymc_srn.observations.checks import Source, shown
from pymc_srn.observations.panels import STATE, exact_states, new_panel, read_states
from pymc_srn.observations.tables import files, headers, layout
from pymc_srn.observations.tables.cell_labels import ABSENT
from pymc_srn.observations.tables.columns import Table, file_table, frame_table
from pymc_srn.observations.tables.options import Options
from pymc_srn.observations.tables.rows import Rows
from pymc_srn.observations.values.clock import Stamps, read_stamps
from pymc_srn.observations.values.numerals import Numerals

_IDENTIFIER = re.compile(r"((patient|subject|individual|person|animal|pt)?(id|no|num|number)?)")


class Visits(NamedTuple):
    """Each row's time, state as it was given, and individual."""

    stamps: Stamps
    states: Any
    cells: NDArray[Any] | None
    source: Source | None


def individuals(
    make: Callable[..., Any],
    times: Any,
    states: Any,
    cell: Any,
    labels: Any,
    exact: Any,
    misclassification: Any,
    t_start: Any,
    given: Mapping[str, Any],
) -> Any:
    """Return one record, or one for each individual. All share one panel and one calendar."""
    options = Options.of(given)
    if options.species is not None:
        raise InputError("The states are the species. Leave species= out, or give labels=.")
    if hasattr(times, "columns"):
        visits = _in_table(frame_table(times), states, _with_cell(options, cell))
    elif isinstance(times, str | os.PathLike) or hasattr(times, "read"):
        table = file_table(*files.load(times), options)
        visits = _in_table(table, states, _with_cell(options, cell))
    else:
        visits = _in_arrays(times, states, cell, options)
    source = visits.source
    place = source.place if source else checks.by_index
    outcomes = read_states(visits.states, labels, place)
    entered = exact_states(exact)
    panel = new_panel(outcomes, labels, entered, misclassification)
    if not panel.outcomes:
        raise InputError("Every state is missing. Give at least one.")
    stamps = visits.stamps.started(t_start)
    start = None if t_start is None else stamps.time(t_start, "t_start")
    if source is None or visits.cells is None:
        return make(stamps.floats(place), outcomes, panel, entered, start, source)
    numbers = np.arange(len(outcomes), dtype=np.float64)[:, None]
    rows, cells = Rows(stamps, (STATE,), numbers, source, labels=visits.cells).by_cell(carry=False)
    clock = rows.stamps.floats(rows.source.place)
    seen = [outcomes[int(row)] for row in rows.values[:, 0]]
    return {
        label: make(clock[own], seen[own], panel, entered, start, rows.source.take(own))
        for label, own in cells.items()
    }


def _with_cell(options: Options, cell: Any) -> Options:
    if not isinstance(cell, str | None):
        raise InputError(f"With a table, cell= names a column, as in 'id'; got {shown(cell)}.")
    return replace(options, cell=cell)


def _in_table(table: Table, states: Any, options: Options) -> Visits:
    names, where = table.headings, table.source.name
    if not isinstance(states, str | None):
        raise InputError(
            f"With a table, states names a column, as in 'stage'; got {shown(states)}."
        )
    [state] = headers.find_named(names, [STATE if states is None else states], where)
    time, cell = (
        headers.find_role(names, role, [state], where)
        if name is None
        else headers.find_named(names, [name], where)[0]
        for role, name in (("time", options.time), ("cell", options.cell))
    )
    if time is None:
        raise InputError(f"There is no 'time' column in {where}, only {names}. Name it with time=.")
    table, unit = layout.without_units_row(table, time)
    for column in (time, cell, state):
        if column is not None:
            layout.check_results(table, column, may_lack=column == state)
    for column, name in enumerate(names if cell is None else ()):
        key, values = re.sub(r"[\W_]", "", name).casefold(), table.columns[column]
        if key and column != state and _IDENTIFIER.fullmatch(key) and len(set(values)) > 1:
            raise InputError(
                f"In {where}, {name!r} seems to tell individuals apart. Give cell={name!r} or, if "
                "it does not, rename it."
            )
    numerals = Numerals([table.columns[time]], table.separator, options.decimal)
    stamps = layout.column_stamps(table, time, unit, options, numerals)
    cells = None if cell is None else layout.column_labels(table, cell)
    return Visits(stamps, table.columns[state].tolist(), cells, table.source)


def _in_arrays(times: Any, states: Any, cell: Any, options: Options) -> Visits:
    for name in ("time", "decimal", "encoding", "sheet"):
        if getattr(options, name) is not None:
            raise InputError(f"{name}= is for a table, but the times are an array. Leave it out.")
    stamps = read_stamps(times, checks.by_index, options.time_unit, options.date_format)
    if not (rows := len(stamps.values)):
        raise InputError("Snapshots need at least one time.")
    columns = {"states": states} | ({} if cell is None else {"cell": cell})
    for name, values in columns.items():
        is_list = np.iterable(values) and not isinstance(values, str | Mapping | set)
        if not (is_list and hasattr(values, "__len__") and len(values) == rows):
            raise InputError(f"There are {rows} times, so {name} must be a list of as many.")
    check_aligned(times, columns)
    if hasattr(states, "__array__"):
        states = states.tolist() if np.ma.isMaskedArray(states) else np.asarray(states).tolist()
    if cell is None:
        return Visits(stamps, states, None, None)
    cells = np.empty(rows, dtype=object)
    for row, label in enumerate(np.asarray(cell) if hasattr(cell, "__array__") else cell):
        if label is None or str(label) in ABSENT or isinstance(label, list | set | np.ndarray):
            raise InputError(f"The cell at row {row} is {shown(label)}. Give a name or a number.")
        cells[row] = label.item() if isinstance(label, np.generic) else label
    return Visits(stamps, states, cells, Source("the states", np.arange(rows), "row"))
