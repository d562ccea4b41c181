"""From visits, in a table or in arrays, to a record of states for each individual."""

import os
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.alignment import check_aligned
from pymc_srn.observations.checks import Floats, Place, Source, shown
from pymc_srn.observations.covariates import checked_covariates, columns_among
from pymc_srn.observations.outcomes import exact_states, new_panel, read_states
from pymc_srn.observations.panels import STATE
from pymc_srn.observations.starts import cell_starts
from pymc_srn.observations.tables import files, headers, layout
from pymc_srn.observations.tables.cell_labels import ABSENT, check_labels
from pymc_srn.observations.tables.columns import Table, file_table, frame_table
from pymc_srn.observations.tables.options import Covariates, Options
from pymc_srn.observations.tables.rows import Rows
from pymc_srn.observations.values.clock import Stamps, read_stamps
from pymc_srn.observations.values.numerals import Numerals

_IDENTIFIER = re.compile(r"((patient|subject|individual|person|animal|pt)?(id|no|num|number)?)")


class Visits(NamedTuple):
    """Each row's time, state as it was given, individual and covariates."""

    stamps: Stamps
    states: Any
    cells: NDArray[Any] | None
    covariates: dict[str, Floats]
    source: Source | None


def read_visits(
    times: Any, states: Any, cell: Any, covariates: Any, given: Mapping[str, Any]
) -> Visits:
    """Return the visits in a data frame, in a file or in arrays."""
    options = Options.of(given)
    if options.species is not None:
        raise InputError("The states are the species. Leave species= out, or give labels=.")
    if hasattr(times, "columns"):
        table = frame_table(times, options)
    elif isinstance(times, str | os.PathLike) or hasattr(times, "read"):
        table = file_table(*files.load(times, options), options)
    else:
        return _in_arrays(times, states, cell, covariates, options)
    if not isinstance(cell, str | None):
        raise InputError(f"With a table, cell= names a column, as in 'id'; got {shown(cell)}.")
    return _in_table(table, states, Covariates.of(covariates), replace(options, cell=cell))


def individuals(
    make: Callable[..., Any],
    visits: Visits,
    labels: Any,
    exact: Any,
    misclassification: Any,
    t_start: Any,
) -> Any:
    """Return one record, or one for each individual. All share one panel and one calendar."""
    source = visits.source
    place = source.place if source else checks.by_index
    outcomes = read_states(visits.states, labels, place)
    entered = exact_states(exact)
    panel = new_panel(outcomes, labels, entered, misclassification)
    if not panel.outcomes:
        raise InputError("Every state is missing. Give at least one.")
    numbers = np.arange(len(outcomes), dtype=np.float64)[:, None]
    labelled = [] if visits.cells is None else list(dict.fromkeys(visits.cells))
    stamps, times = cell_starts(visits.stamps, t_start, labelled or 1)
    starts = [None] * len(times) if t_start is None else times.tolist()
    if source is None or visits.cells is None:
        own = stamps.in_order(place), outcomes, visits.covariates
        return make(*own, panel, entered, starts[0], source, stamps)
    rows = Rows(stamps, (STATE,), numbers, source, None, visits.cells, visits.covariates)
    rows, cells = rows.by_cell(carry=False)
    clock = rows.stamps.floats(rows.source.place)
    seen = [outcomes[int(row)] for row in rows.values[:, 0]]

    def record(own: slice, start: float | None) -> Any:
        covariates = {name: values[own] for name, values in rows.covariates.items()}
        lines = rows.source.take(own)
        return make(clock[own], seen[own], covariates, panel, entered, start, lines, stamps)

    return dict(zip(cells, map(record, cells.values(), starts), strict=True))


def _checked(covariates: Any, rows: int, place: Place) -> dict[str, Floats]:
    return checked_covariates(covariates, (STATE,), np.zeros((rows, 1)), {}, place)


def _in_table(table: Table, states: Any, covariates: Covariates, options: Options) -> Visits:
    names, where = table.headings, table.source.name
    if not isinstance(states, str | None):
        raise InputError(
            f"With a table, states names a column, as in 'stage'; got {shown(states)}."
        )
    [state] = headers.find_named(names, [STATE if states is None else states], where)

    def find(role: str, name: str | None, taken: list[int | None]) -> int | None:
        if name is None:
            return headers.find_role(names, role, [c for c in taken if c is not None], where)
        return headers.find_named(names, [name], where)[0]

    cell = find("cell", options.cell, [state])
    time = find("time", options.time, [state, cell])
    if time is None:
        raise InputError(f"There is no 'time' column in {where}, only {names}. Name it with time=.")
    table, unit = layout.without_units_row(table, time)
    for column in (time, cell, state):
        if column is not None:
            layout.check_results(table, column, may_lack=column == state)
    known = layout.find_covariates(table, covariates.columns, (time, cell, state))
    for column, name in enumerate(names if cell is None else ()):
        key, values = re.sub(r"[\W_]", "", name).casefold(), table.columns[column]
        if key and column != state and _IDENTIFIER.fullmatch(key) and len(set(values)) > 1:
            raise InputError(
                f"In {where}, {name!r} seems to tell individuals apart. Give cell={name!r} or, if "
                "it does not, rename it."
            )
    numeric = [table.columns[column] for column in (time, *known.values())]
    numerals = Numerals(numeric, table.separator, options.decimal)
    stamps = layout.column_stamps(table, time, unit, options, numerals)
    cells = None if cell is None else layout.column_labels(table, cell)
    if cells is not None:
        check_labels(cells, table.source.place)
    beside = covariates.beside(layout.covariate_values(table, known, numerals))
    beside = _checked(beside, len(stamps.values), table.source.place)
    return Visits(stamps, table.columns[state].tolist(), cells, beside, table.source)


def _in_arrays(times: Any, states: Any, cell: Any, covariates: Any, options: Options) -> Visits:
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
    known = _checked(covariates, rows, checks.by_index)
    check_aligned(times, columns | columns_among(covariates))
    if hasattr(states, "__array__"):
        states = states.tolist() if np.ma.isMaskedArray(states) else np.asarray(states).tolist()
    if cell is None:
        return Visits(stamps, states, None, known, None)
    cells = np.empty(rows, dtype=object)
    for row, label in enumerate(np.asarray(cell) if hasattr(cell, "__array__") else cell):
        if label is None or str(label) in ABSENT or not isinstance(label, Hashable):
            raise InputError(f"The cell at row {row} is {shown(label)}. Give a name or a number.")
        if isinstance(label, np.datetime64 | np.timedelta64):
            label = label.astype(f"{label.dtype.kind}8[us]")  # Nanoseconds would become a number.
        cells[row] = label.item() if isinstance(label, np.generic) else label
    return Visits(stamps, states, cells, known, Source("the states", np.arange(rows), "row"))
