"""Simulate a network: by Gillespie's exact algorithm or, on request, with leaps."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.arguments import (
    check_names,
    check_size,
    increasing_times,
    leap_size,
    species_names,
    whole_number,
    within_memory,
)
from pymc_srn.errors import InputError, user_level
from pymc_srn.network.base import columns
from pymc_srn.network.expression import evaluate
from pymc_srn.network.network import Network, check_network
from pymc_srn.network.rates import RateTable, rate_table
from pymc_srn.observations.records import Columns, Records, as_records
from pymc_srn.observations.resolution import Resolution
from pymc_srn.observations.trajectory import Trajectory
from pymc_srn.problem.augmentation.augmented import augmented
from pymc_srn.problem.augmentation.counters import check_readable, readable_members
from pymc_srn.problem.augmentation.studies import augment
from pymc_srn.problem.definitions import definition_values
from pymc_srn.problem.indexed_results import with_indices
from pymc_srn.problem.states.initial import draw_cell_starts
from pymc_srn.progress import working_on
from pymc_srn.simulation.exposures import arguments_of, exposure_means, species_read
from pymc_srn.simulation.labelled import Cases
from pymc_srn.simulation.leap_error import settle_leap
from pymc_srn.simulation.reading_stops import reading_stops
from pymc_srn.simulation.sample_paths import SMALLER, Stops, merge, run, stops_with_events

if TYPE_CHECKING:
    import xarray as xr

# From a column's name, its arguments and the covariates of some readings, to those readings.
DrawNoise = Callable[[str, list[np.ndarray], np.ndarray], np.ndarray]


@within_memory(SMALLER)
@working_on("Simulating")
def simulate(
    network: Network,
    t_end: float,
    *,
    rates: Mapping[str, Any] | None = None,
    initial: Any = None,
    observe: str | Iterable[str] | None = None,
    cells: int | None = None,
    max_events: int | None = None,
    dead_time: float | None = None,
    t_crit: float | None = None,
    chs: bool = True,
    leap: bool | float = False,
    rng: Any = None,
) -> Trajectory | list[Trajectory]:
    """Simulate every jump of some species from time 0.

    This is exact, except that a law that reads the time is held constant over short steps.

    Parameters
    ----------
    network : Network
        The reactions and their start.
    t_end : float
        When to stop.
    rates : mapping, optional
        Values that add to or replace the network's own. Each is a number, one number per cell,
        or a `Schedule`.
    initial : optional
        As for `loglik`.
    observe : str or list of str, optional
        The species, sums of species or reactions' labels to record; by default all species.
    cells : int, optional
        How many independent trajectories to return, in a list.
    max_events : int, optional
        Raise an error if a trajectory has more jumps. By default, as many as fit in 240 MB.
    dead_time, t_crit, chs : optional
        Resolve a record of two levels, as `Trajectory.from_dwell_times` does.
    leap : bool or float, default False
        Fire abundant reactions in batches, unless they change what is observed.
        A number is the share of an abundant species that may turn over in one step; ``True``
        halves it from 0.3 until that changes nothing that these runs could show.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Trajectory, or a list of them if ``cells`` is given

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("A -> B @ 1.0", initial={"A": 3})
    >>> srn.simulate(net, 100.0, observe="B", rng=1).counts["B"]
    array([0, 1, 2, 3, 3])
    """
    check_network(network)
    if isinstance(t_end, bool) or not isinstance(t_end, Real) or not 0 <= t_end < np.inf:
        raise InputError(f"t_end must be a finite number, 0 or more; got {t_end!r}.")
    size = 1 if cells is None else whole_number("cells", cells, 1)
    limit = None if max_events is None else whole_number("max_events", max_events, 1)
    names = network.species if observe is None else species_names("observe", observe)
    names = readable_members(network, names)
    check_readable(network, "observe", names)
    resolution = Resolution.of(dead_time, t_crit, chs)
    if not chs and t_crit is None:
        warnings.warn(
            "chs=False has no effect without t_crit. Leave it out.", stacklevel=user_level()
        )
    network, rates = augment(network, rates, Columns(names), initial=initial)
    # Even a trajectory without jumps is several Python objects.
    check_size(size * (80 + 4 * len(network.species)), f"{size:,} cells", SMALLER)
    table, generator = rate_table(network, rates, size), np.random.default_rng(rng)
    stops = np.array([0.0, t_end] if t_end else [0.0])
    offsets, stops = np.arange(size + 1) * len(stops), np.tile(stops, size)
    starts = draw_cell_starts(network, table, np.zeros(size), None, generator)
    schedule = stops_with_events(network, table, offsets, stops)
    step, _ = settle_leap(network, table, starts, schedule, leap_size(leap))
    paths = run(network, table, starts, schedule, names, limit, generator, step)
    times, counts, rows = merge(network, paths, schedule, names)
    cuts = rows[offsets[1:-1]]
    found = [
        Trajectory._unchecked(own_times, names, own_counts)
        for own_times, own_counts in zip(np.split(times, cuts), np.split(counts, cuts), strict=True)
    ]
    if dead_time is not None or t_crit is not None:
        found = [path._with_resolution(resolution) for path in found]
    return found[0] if cells is None else found


@within_memory(SMALLER)
@working_on("Simulating")
def simulate_counts(
    network: Network,
    times: ArrayLike,
    *,
    rates: Mapping[str, Any] | None = None,
    initial: Any = None,
    draws: int = 1,
    leap: bool | float = False,
    rng: Any = None,
) -> xr.Dataset:
    """Simulate a network from time 0 as `simulate` does, and read every species at set times.

    Parameters
    ----------
    network : Network
        The reactions and their start.
    times : array_like
        When to read the counts, in increasing order.
    rates : mapping, optional
        Values that add to or replace the network's own. Each is a number, one number per draw,
        a labelled array such as ``idata.posterior["k"]``, or a `Schedule` of those. A whole
        posterior serves too.
    initial : optional
        As for `loglik`, with draws for cells. A count may be a labelled array.
    draws : int, default 1
        The number of independent runs, for each case of any labelled arrays. But if those have one
        dimension of just this length, each draw has its own entry.
    leap : bool or float, default False
        Fire abundant reactions in batches.
        A number is the share of an abundant species that may turn over in one step; ``True``
        halves it from 0.3 until that changes nothing that these runs could show.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    xarray.Dataset
        One variable for each species and derived quantity, with dimensions ``(draw, time)``
        after those of any labelled arrays. If those have a ``draw`` already, further runs lie along
        ``run``. With leaps, the attribute ``leap`` is their size, and ``leap_error`` the most by
        which the last halving moved a mean or an sd, in sds, sampling noise included.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("A -> @ 1.0", initial={"A": 3})
    >>> srn.simulate_counts(net, [0, 100], draws=2, rng=1)["A"].values
    array([[3, 0],
           [3, 0]])
    """
    import xarray as xr

    check_network(network)
    moments, size = increasing_times(times, 0), whole_number("draws", draws, 1)
    names, cases = [*network.species, *network._derived], Cases.of(network, rates, initial, size)
    sizes, coords = {"draw": size}, dict[str, Any]()
    if cases.sizes and [*cases.sizes.values()] != [size]:
        rates, initial, sizes, coords = cases
        if size > 1 or "draw" not in sizes:
            sizes = sizes | {"run" if "draw" in sizes else "draw": size}
        size *= cases.size
    elif hasattr(rates, "data_vars"):
        rates = Cases.of(network, rates).rates
    check_names([*sizes, "time", *names], "Rename that species or dimension.")
    check_size(size * (len(moments) + 2) * (len(names) + 2), f"{size:,} draws", SMALLER)
    network, rates = augment(network, rates, initial=initial)
    table, generator = rate_table(network, rates, size), np.random.default_rng(rng)
    starts = draw_cell_starts(network, table, np.zeros(size), None, generator)
    offsets, stops = np.arange(size + 1) * (len(moments) + 1), np.tile(np.append(0, moments), size)
    schedule = stops_with_events(network, table, offsets, stops)
    step, error = settle_leap(network, table, starts, schedule, leap_size(leap))
    counts = run(network, table, starts, schedule, (), None, generator, step).counts
    counts = counts[schedule.resets < 0] if network._events else counts
    counts = counts.reshape(size, len(moments) + 1, -1)[:, 1:]
    found = {name: counts[..., i] for i, name in enumerate(network.species)}
    runs, shape = np.arange(size)[:, None], (*sizes.values(), len(moments))
    found |= definition_values(network, table, names, runs, moments, found)
    dataset = xr.Dataset(
        {name: ((*sizes, "time"), found[name].reshape(shape)) for name in names},
        coords={dim: np.arange(n) for dim, n in sizes.items()} | coords | {"time": moments},
        attrs={"leap": step, "leap_error": error} if step else {},
    )
    return with_indices(dataset, network)


@within_memory(SMALLER)
def simulate_records(
    network: Network,
    table: RateTable,
    template: Records,
    rng: np.random.Generator,
    *,
    max_events: int | None = None,
    starts: np.ndarray | None = None,
    resumed: bool = False,
    noise: DrawNoise | None = None,
    leap: Callable[[np.ndarray, Stops], float] | None = None,
) -> Records:
    """Simulate fresh cells with the template's first rows and its start, reading and end times.

    Without ``noise``, readings hold true values. With ``starts[cell, species]``, the cells start
    from those states; if ``resumed``, these come after any events at that time. ``leap`` gives
    its size from the starts and the stops.
    """
    first, observed = template.offsets[:-1], template.observed
    if template.has_dead_time:
        return _resolved_records(network, table, template, rng)
    if starts is None:
        starts = draw_cell_starts(network, table, template.times[first], template, rng)
    is_stop = template.is_reading.copy()
    is_stop[first] = is_stop[template.offsets[1:] - 1] = True
    stops = reading_stops(template, is_stop)
    schedule = stops_with_events(network, table, stops.offsets, stops.times, resumed)
    step = leap(starts, schedule) if leap else 0.0
    means = {}
    if template.has_exposures:
        kept = species_read(network, template.measured)
        paths = run(network, table, starts, schedule, kept, None, rng, step)
        exposures = np.where(template.is_reading, template.exposures, 0.0)[is_stop]
        means = exposure_means(network, paths, schedule, template.measured, exposures)
        paths = paths.replace(
            events_before=0 * paths.events_before,
            event_times=paths.event_times[:0],
            event_reactions=paths.event_reactions[:0],
        )
    else:
        paths = run(network, table, starts, schedule, observed, max_events, rng, step)
    times, counts, rows = merge(network, paths, schedule, observed)

    every, counters = paths.counts[schedule.resets < 0], network._added.increments
    states = every[stops.own]
    for name, (counter, level) in zip(template.increments, counters.items(), strict=True):
        [column] = columns(network, [counter])
        states[:, column] += level - every[stops.since[name], column]
    added = np.delete(rows, stops.own)
    times, counts = np.delete(times, added), np.delete(counts, added, axis=0)
    rows = rows[stops.own] - np.searchsorted(added, rows[stops.own])
    offsets = np.append(0, np.cumsum(is_stop))[template.offsets]
    readings = np.full((len(times), len(template.measured)), np.nan)
    conditions = np.full((len(times), len(template.covariates)), np.nan)
    readings[rows], conditions[rows] = template.readings[is_stop], template.conditions[is_stop]
    for column, name in enumerate(template.measured):
        read = ~np.isnan(readings[rows, column]) & template.is_reading[is_stop]
        values = dict(zip(network.species, states[read].T, strict=True))
        true = [
            np.broadcast_to(evaluate(x, values), read.sum()) for x in arguments_of(network, name)
        ]
        true = [mean[read] for mean in means[name]] if means else true
        if noise and name in template.noise:
            true[0] = noise(name, true, conditions[rows[read]])
        readings[rows[read], column] = true[0]
    return replace(
        template,
        times=times,
        counts=counts,
        readings=readings,
        offsets=np.append(rows[offsets[:-1]], len(times)),
        sources=(),
        conditions=conditions,
    )


def _resolved_records(
    network: Network, table: RateTable, template: Records, rng: np.random.Generator
) -> Records:
    """Simulate channels, and miss what the template's cells missed."""
    plain, first = replace(template, covariates=()), template.offsets[:-1]
    try:
        starts = draw_cell_starts(network, table, template.times[first], plain, rng)
    except InputError:  # the network does not start in that class, so it is taken at equilibrium
        settled = augmented(network, stationary=True)
        starts = draw_cell_starts(settled, table, template.times[first], plain, rng)
    paths: Any = simulate_records(network, table, plain, rng, starts=starts).to_objects()
    resolutions = (Resolution.read(template.conditions[row:]) for row in first)
    found = as_records([*map(Trajectory._with_resolution, paths, resolutions)])
    return replace(found, labels=template.labels, single=template.single)
