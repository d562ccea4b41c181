"""From visits, in a table or in arrays, to a record of states for each individual."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.alignment import check_aligned
from pymc_srn.observations.checks import Floats, Place, Source, shown
from pymc_srn.observations.covariates import check_known, checked_covariates, columns_among
from pymc_srn.observations.outcomes import are_labelled, exact_states, new_panel, read_states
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
    markers: tuple[str, ...] = ()  # those among the covariates that are readings
    among_states: str | None = None  # the marker whose column holds the states too


def read_visits(
    times: Any, states: Any, cell: Any, covariates: Any, counts: Any, given: Mapping[str, Any]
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
        markers = {} if counts is None else checks.as_columns(counts)
        known = {} if covariates is None else covariates
        _check_distinct(markers, known.keys() if hasattr(known, "keys") else ())
        visits = _in_arrays(
            times, states, cell, {**known, **counts} if markers else covariates, options
        )
        return visits._replace(markers=tuple(markers))
    if not isinstance(cell, str | None):
        raise InputError(f"With a table, cell= names a column, as in 'id'; got {shown(cell)}.")
    named, read = Covariates.of(covariates), Covariates.of(counts).columns
    _check_distinct(read.values(), [*named.columns.values(), *named.numbers])
    named = named._replace(columns={**named.columns, **read})
    visits = _in_table(table, states, named, replace(options, cell=cell))
    return visits._replace(markers=tuple(read.values()), among_states=read.get(states))


def _check_distinct(markers: Iterable[str], covariates: Iterable[str]) -> None:
    if both := set(markers).intersection([STATE, *covariates]):
        raise InputError(f"The marker {min(both)!r} has the name of another column. Rename it.")


def individuals(
    make: Callable[..., Any],
    visits: Visits,
    labels: Any,
    exact: Any,
    misclassification: Any,
    t_start: Any,
    noise: Any,
) -> Any:
    """Return one record, or one for each individual. All share one panel and one calendar."""
    source = visits.source
    place = source.place if source else checks.by_index
    if visits.among_states:
        is_state, marker = are_labelled(visits.states, labels), visits.among_states
        states = [code if own else None for code, own in zip(visits.states, is_state, strict=True)]
        readings = {marker: np.where(is_state, np.nan, visits.covariates[marker])}
        visits = visits._replace(states=states, covariates=visits.covariates | readings)
    outcomes = read_states(visits.states, labels, place)
    entered = exact_states(exact, outcomes)
    panel = new_panel(outcomes, labels, entered, misclassification)
    laws = {STATE: panel} | _marker_noise(visits, noise, place)
    if not panel.outcomes:
        raise InputError("Every state is missing. Give at least one.")
    numbers = np.arange(len(outcomes), dtype=np.float64)[:, None]
    labelled = [] if visits.cells is None else list(dict.fromkeys(visits.cells))
    stamps, times = cell_starts(visits.stamps, t_start, labelled or 1)
    starts = [None] * len(times) if t_start is None else times.tolist()
    if source is None or visits.cells is None:
        own = stamps.in_order(place), outcomes, visits.covariates
        return make(*own, laws, entered, starts[0], source, stamps)
    rows = Rows(stamps, (STATE,), numbers, source, None, visits.cells, visits.covariates)
    rows, cells = rows.by_cell(carry=False)
    clock = rows.stamps.floats(rows.source.place)
    seen = [outcomes[int(row)] for row in rows.values[:, 0]]

    def record(own: slice, start: float | None) -> Any:
        covariates = {name: values[own] for name, values in rows.covariates.items()}
        lines = rows.source.take(own)
        return make(clock[own], seen[own], covariates, laws, entered, start, lines, stamps)

    return dict(zip(cells, map(record, cells.values(), starts), strict=True))


def _marker_noise(visits: Visits, noise: Any, place: Place) -> dict[str, Any]:
    """Check that every marker has a noise, and that each covariate is there where it is needed."""
    if not visits.markers:
        if noise:
            raise InputError("noise is that of the markers. Name them in counts=.")
        return {}
    counts = {name: visits.covariates[name] for name in visits.markers}
    if missing := [name for name in counts if not hasattr(noise, "keys") or name not in noise]:
        raise InputError(
            f"The marker {missing[0]!r} needs a noise, as in noise={{{missing[0]!r}: lambda Ill: "
            "pm.Normal.dist(100 - 40 * Ill, 15)}."
        )
    names, readings, laws = checks.checked_readings(counts, len(visits.stamps.values), noise, place)
    for name, values in visits.covariates.items():
        if name not in names:
            check_known(name, values, names, readings, laws, place)
    return {name: laws[name] for name in names}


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
