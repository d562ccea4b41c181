"""From a network as its user wrote it, to the one that is simulated and solved."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_srn.arguments import CellOrder
from pymc_srn.errors import InputError, user_level
from pymc_srn.network.expression import Number, linear_form, symbols
from pymc_srn.network.fixed_values import warn_of_fixed_values
from pymc_srn.network.members import SplitVariable
from pymc_srn.network.network import Network
from pymc_srn.network.rates import all_rates, in_cell_order, named_rates
from pymc_srn.network.schedules import Schedule
from pymc_srn.network.start import warn_if_forgotten
from pymc_srn.observations.covariates import named_arguments
from pymc_srn.observations.exposures import EXPOSURE
from pymc_srn.observations.increments import period_names
from pymc_srn.observations.matching import match_names
from pymc_srn.observations.panels import STATE
from pymc_srn.observations.populations import INDIVIDUAL
from pymc_srn.observations.records import Columns, Records, as_records
from pymc_srn.observations.resolution import COLUMNS, warn_if_unresolved
from pymc_srn.observations.values.clock import Calendar
from pymc_srn.problem.augmentation.bursts import with_bursts
from pymc_srn.problem.augmentation.calendars import on_calendars
from pymc_srn.problem.augmentation.counters import readable, state_species, with_counters
from pymc_srn.problem.augmentation.forcing import with_time
from pymc_srn.problem.augmentation.stages import with_stages
from pymc_srn.problem.augmentation.start_columns import Tracer, is_symbolic, with_start
from pymc_srn.problem.augmentation.transfers import with_transfers

NOTHING = Columns(())


def augment(
    network: Network,
    rates: Mapping[str, Any] | None,
    columns: Columns = NOTHING,
    *,
    initial: Any = None,
    order: CellOrder | None = None,
    trace: Tracer | None = None,
    calendars: Sequence[Calendar | None] = (),
    split_variable: SplitVariable | None = None,
) -> tuple[Network, dict[str, Any]]:
    """Return the network to run and all its rates, with the cells in order.

    A study that needs no additions gets its own network back. ``calendars`` are the records'.
    """
    order = order or CellOrder()
    own = named_rates(network, rates, split_variable)
    given = all_rates(network, own)
    lists = {name: given[name] for name in given if name in network._transfer_times}
    given = on_calendars(in_cell_order(given | dict.fromkeys(lists, 0.0), order), calendars)
    for event in network._events:
        for name in (*symbols(event.time), *symbols(event.amount)):
            if isinstance(given[name], Schedule) or is_symbolic(given[name]):
                raise InputError(
                    f"{name!r} sets the event '{event}', so it must be a fixed number, or one for "
                    "each cell. To infer a time or an amount, use a law that reads the time."
                )
    numbers = fixed_numbers(given)
    declared = network
    if initial is not None:
        network, given = with_start(network, given, initial, order, trace, split_variable)
    named = network._added.started if hasattr(initial, "keys") else frozenset()
    warn_if_forgotten(network, sorted(named))
    own = {name: given[name] for name in own}
    warn_of_fixed_values(declared, own, network._start, [*named, *columns.observed])
    network, given = with_transfers(network, given, lists, order)
    linear = {n for n, rate in given.items() if getattr(rate, "interpolation", "") == "linear"}
    network = with_bursts(with_stages(network), linear)
    network, given = with_time(network, given)
    network = with_counters(network, columns, numbers)
    return network, dict(zip(network.parameters, given.values(), strict=True))


def fixed_numbers(rates: Mapping[str, Any]) -> dict[str, Number]:
    """Return the rates that are one plain number, which a definition that is read may use."""
    return {n: Number(float(x)) for n, x in rates.items() if isinstance(x, int | float | np.number)}


def records_for(network: Network, observed: Any) -> Records:
    """Return what was observed under the network's names, and warn of likely slips in it."""
    families = {
        name: (own.dims, own.labels, own.members()) for name, own in network._families.items()
    }
    records = match_names(as_records(observed), readable(network), families)
    if panel := records.columns.panel:
        named = {s for state in panel.states for s in state_species(network, [state], False)}
        unseen = [(s,) for s in state_species(network, panel.states) if s not in named]
        wider: Any = panel.including(unseen)  # which draws may reach
        records = replace(records, noise={**records.noise, STATE: wider})
    used = {name for law in records.noise.values() for name in named_arguments(law)}
    if not (records.has_dead_time or records.measured) and len(records.observed) == 1:
        _warn_of_missed_events(records)
    used.update(
        COLUMNS, [INDIVIDUAL, EXPOSURE], period_names(records.increments, records.covariates)
    )
    for name in (name for name in records.covariates if name not in used):
        warnings.warn(
            f"The covariate {name!r} has no effect: no noise law has a parameter of that name "
            "without a default. For a rate that differs by cell or in time, see rates=.",
            stacklevel=user_level(),
        )
    totals = [name for name in records.measured if name not in records.increments]
    for name in () if records.are_populations else totals:
        if _only_rises(network, name) and (row := _fall(records, name)) is not None:
            warnings.warn(
                f"{name!r} can only rise, but its readings fall by {records.where(row)}. If each "
                f"is the number since the reading before, give increments=[{name!r}].",
                stacklevel=user_level(),
            )
    return records


def _warn_of_missed_events(records: Records) -> None:
    levels = records.counts[:, 0]
    if np.ptp(levels) != 1:
        return
    jumps = np.setdiff1d(np.flatnonzero(np.diff(levels)) + 1, records.offsets)
    is_within = np.diff(np.searchsorted(records.offsets, jumps, side="right")) == 0
    durations = np.diff(records.times[jumps])[is_within]
    warn_if_unresolved(records.observed[0], durations, levels[jumps[:-1]][is_within])


def _only_rises(network: Network, name: str) -> bool:
    if name not in (*network.species, *network._derived):
        return any(reaction.label == name for reaction in network.reactions)
    form = ({name: 1.0}, 0.0) if name in network.species else linear_form(network._derived[name])
    if form is None or not form[0].keys() <= set(network.species):
        return False
    steps = network.stoichiometry @ [form[0].get(species, 0.0) for species in network.species]
    is_reset = any(event.species in form[0] and not event.is_dose for event in network._events)
    is_reset |= any(x.source in form[0] for own in network._transfers for x in own.moves)
    return bool(steps.min(initial=0) >= 0 and not is_reset)


def _fall(records: Records, name: str) -> int | None:
    """Return a row by which the readings have fallen more than their noise is likely to explain."""
    readings = records.readings[:, records.measured.index(name)]
    rows = np.flatnonzero(~np.isnan(readings))
    cell = np.searchsorted(records.offsets, rows, side="right")
    falls = rows[1:][(np.diff(readings[rows]) < 0) & (np.diff(cell) == 0)]
    if name not in records.noise or not len(falls):
        return int(falls[0]) if len(falls) else None
    cells = np.split(readings[rows], np.flatnonzero(np.diff(cell)) + 1)
    # Noise may lower some readings, but a running total still ends near its peak.
    peak = np.mean([np.sort(own)[-1 - len(own) // 8] for own in cells])
    end = np.mean([own[-1 - len(own) // 8 :].mean() for own in cells])
    is_clear = peak > 0 and peak - end > max(peak / 2, 2 * peak**0.5)
    return int(falls[-1]) if is_clear else None
