"""`predict`: the true values and the readings that are to come, at given times."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_srn.arguments import CellOrder, check_names, increasing_times, within_memory
from pymc_srn.distribution.observed import ObservedProcess, one_process
from pymc_srn.errors import InputError, suggest
from pymc_srn.network.base import columns
from pymc_srn.network.expression import evaluate
from pymc_srn.network.rates import RateTable
from pymc_srn.observations.increments import leeway
from pymc_srn.observations.panels import ENTRIES, STATE
from pymc_srn.posterior.each_draw import FEWER, check_draws
from pymc_srn.posterior.ends import states_at_the_ends
from pymc_srn.posterior.groups import posterior_of
from pymc_srn.problem.definitions import definition_values
from pymc_srn.problem.indexed_results import with_indices
from pymc_srn.progress import working_on
from pymc_srn.simulation.exposures import arguments_of, exposure_means, species_read
from pymc_srn.simulation.leap_error import settle_leap
from pymc_srn.simulation.sample_paths import run, stops_with_events

READING, OBSERVED = "_reading", "_observed"  # after a column's name
_MANY_MOLECULES = 1000  # of one species at the end of a record, from which simulations leap
_RUNS_AT_ONCE = 2000  # draws times cells


@within_memory(f"{FEWER}.")
@working_on("Predicting")
def predict(
    idata: Any,
    times: ArrayLike,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    covariates: Mapping[str, Any] | None = None,
    rng: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the future readings, and the true values behind them, once for each posterior draw.

    Each draw starts from hidden counts drawn jointly with its rates, given the record. It leaps
    where a count is 1,000 or more, unless the process has ``leap=False``.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of sampling, or just its posterior.
    times : array_like
        In increasing order, and after the records.
    model : pymc.Model, optional
        By default the current one. Its rates may differ from those that were fitted after the
        records end, as with a `Schedule` or a dose for an intervention.
    var_name : str, optional
        The `ReactionProcess`, if the model has several.
    covariates : mapping, optional
        The future values of each covariate that the noise reads: one number, one for each time, or
        an array (cell, time). A dict or a DataArray is matched to the cells by label.
    rng : int or numpy.random.Generator, optional
        The seed.
    progressbar : bool, default True

    Returns
    -------
    xarray.Dataset
        Over ``(chain, draw, time)``, with the cells before ``time`` if there are several: the true
        value of each species, definition and column of the data, and ``<column>_reading`` for each
        column that has noise. An increment runs from the time before, and the first from the
        record's end. A time that is not after a cell's record holds NaN. ``<column>_observed`` and
        ``observed_time`` hold the data, which `plot_predictive` draws before the bands.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn, xarray as xr
    >>> net = srn.Network("ill: S -> I @ k", initial={"S": 5})
    >>> cases = srn.Snapshots([1, 2], {"ill": [1, 2]}, increments="ill")
    >>> with pm.Model():
    ...     y = srn.ReactionProcess("y", net, rates={"k": pm.Gamma("k", 2, 1)}, observed=cases)
    ...     posterior = xr.Dataset({"k": (("chain", "draw"), [[0.5, 0.7]])})
    ...     future = srn.predict(posterior, [100, 200], rng=1, progressbar=False)
    >>> future["ill"].values
    array([[[2, 0],
            [2, 0]]])
    """
    process, posterior = one_process(model, var_name), posterior_of(idata)
    records, network, cells = process.records, process.experiment.network, process.cells
    moments, generator = increasing_times(times), np.random.default_rng(rng)
    _, ends = records.spans
    if moments[0] <= ends.min():
        raise InputError(
            f"times must be later than the records, the first of which ends at {ends.min():g}; got "
            f"{moments[0]:g}. For earlier times, use hidden_states or predictive draws."
        )
    read = [name for name in records.measured if name != STATE or not records.columns.panel]
    noisy = [name for name in read if name in records.noise]
    declared = network._declared
    own_names = [own.species for own in process.experiment.noise if own.stands_for]
    true = [name for name in read if name not in own_names]
    names = list(dict.fromkeys([*declared.species, *declared._derived, *true]))
    names += [name for name in records.observed if name not in names and not name.endswith(ENTRIES)]
    taken = ["chain", "draw", "time", *cells, *names, *(name + READING for name in noisy)]
    check_names(taken, "Rename that species or dimension.")
    samples = posterior.sizes["chain"], posterior.sizes["draw"]
    check_draws(
        samples[0] * samples[1] * len(records) * len(moments) * len(taken), "The predictions"
    )
    known = _future_covariates(process, covariates, len(moments))

    parts: dict[str, list[np.ndarray]] = {}
    parameters = process.noise_values(posterior)
    stops = np.maximum(np.append(-np.inf, moments), ends[:, None])
    exposures = _future_exposures(process, stops)
    for table, counts, means in _simulated(
        process, posterior, stops, exposures, generator, progressbar
    ):
        found = _true_values(process, table, counts, stops)
        arguments = {name: found.pop(name + READING) for name in read}
        for draw in range(len(counts) // len(records) if noisy else 0):
            own, values = slice(draw * len(records), (draw + 1) * len(records)), next(parameters)
            for name in noisy:
                given = [x[own].ravel() for x in (means or arguments)[name]]
                drawn = process.experiment.draw_noise(name, given, known, values, generator)
                parts.setdefault(name + READING, []).append(drawn)
        for name in names:
            value = arguments[name][0] if name in true else found[name]
            parts.setdefault(name, []).append(value.ravel())

    is_future, variables = moments > ends[:, None], {}
    for name, batches in parts.items():
        array = np.concatenate(batches).reshape(*samples, *is_future.shape)
        is_count = name not in declared._derived and not name.endswith(READING)
        array = array.astype(np.int64) if is_count else array
        array = array if is_future.all() else np.where(is_future, array, np.nan)
        variables[name] = ("chain", "draw", *cells, "time"), array if cells else array[:, :, 0]
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")} | cells | {"time": moments}
    return with_indices(xr.Dataset(variables | _observed(process, read), coords), network)


def _simulated(
    process: ObservedProcess,
    posterior: xr.Dataset,
    stops: np.ndarray,
    exposures: np.ndarray | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> Iterator[tuple[RateTable, np.ndarray, dict[str, list[np.ndarray]]]]:
    """Yield the rates and counts (run, stop, species) of some draws; a run is a draw's cell.

    With exposures, each column's means (run, time) come last.
    """
    network, cells, asked = process.experiment.network, len(stops), process.experiment.options.leap
    draws, leap = states_at_the_ends(process, posterior, rng, progressbar), None
    while batch := list(islice(draws, max(_RUNS_AT_ONCE // cells, 1))):
        tables, starts = zip(*batch, strict=True)
        table, starts = RateTable.stacked(tables, cells), np.concatenate(starts)
        offsets, times = (
            np.arange(len(starts) + 1) * stops.shape[1],
            np.tile(stops.ravel(), len(batch)),
        )
        schedule = stops_with_events(network, table, offsets, times, resumed=True)
        if leap is None:
            counted = starts[:, : len(network._declared.species)]
            wanted = bool(counted.max() >= _MANY_MOLECULES) if asked is None else asked
            leap = settle_leap(network, table, starts, schedule, wanted)[0]
        exposed = () if exposures is None else process.records.measured
        paths = run(
            network, table, starts, schedule, species_read(network, exposed), None, rng, leap
        )
        means, shape = {}, (len(starts), stops.shape[1])
        if exposures is not None:
            lengths = np.tile(exposures.ravel(), len(batch))
            for name, own in exposure_means(network, paths, schedule, exposed, lengths).items():
                means[name] = [mean.reshape(shape)[:, 1:] for mean in own]
        yield table, paths.counts[schedule.resets < 0].reshape(*shape, -1), means


def _future_exposures(process: ObservedProcess, stops: np.ndarray) -> np.ndarray | None:
    """Return the exposure (cell, stop) of each future reading, which is that of the last one."""
    records = process.records
    if not records.has_exposures:
        return None
    read = np.flatnonzero(records.is_reading)
    last = read[np.searchsorted(read, records.offsets[1:]) - 1]
    exposures = np.where(stops > stops[:, :1], records.exposures[last, None], 0.0)
    gaps = np.diff(stops, prepend=stops[:, :1])
    for cell, stop in np.argwhere(gaps + leeway(stops, exposures) < exposures)[:1]:
        raise InputError(
            f"The exposure of {exposures[cell, stop]:g} before time {stops[cell, stop]:g} overlaps "
            "the record or the time before. Give times that are at least that far apart."
        )
    return exposures


def _true_values(
    process: ObservedProcess, table: RateTable, counts: np.ndarray, stops: np.ndarray
) -> dict[str, Any]:
    """Return every value (run, time), and for each column the arguments of its noise."""
    network, later = process.experiment.network, counts[:, 1:].copy()
    for counter, level in network._added.increments.items():
        [column] = columns(network, [counter])
        later[..., column] = level + np.diff(counts[..., column], axis=1)
    found: dict[str, Any] = dict(zip(network.species, np.moveaxis(later, 2, 0), strict=True))
    runs = np.arange(len(counts))[:, None]
    times = np.resize(stops, counts.shape[:2])[:, 1:]
    found |= definition_values(network, table, [*network._derived], runs, times, found)
    for name in process.records.measured:
        laws = arguments_of(network, name)
        found[name + READING] = [np.broadcast_to(evaluate(law, found), times.shape) for law in laws]
    return found


def _future_covariates(process: ObservedProcess, given: Any, times: int) -> np.ndarray:
    """Return the covariates (cell and time, covariate), with 0 for those that no noise reads."""
    records, given = process.records, {} if given is None else dict(given.items())
    used = {name for model in process.experiment.noise for name in model.covariates_read}
    for name in given.keys() - used:
        raise InputError(f"No noise law reads a covariate {name!r}.{suggest(name, sorted(used))}")
    for name in sorted(used - given.keys()):
        raise InputError(f"The noise reads {name!r}. Give its future values in covariates=.")
    found, order = (
        np.zeros((len(records), times, len(records.covariates))),
        CellOrder(process.labels),
    )
    for name, value in given.items():
        what = f"the covariate {name!r}"
        if hasattr(value, "indexes") and set(value.dims) & set(process.cells):
            [dim] = process.cells
            value = value.transpose(dim, ...).values[order.order(what, value[dim].values)]
            value = value.reshape(len(records), -1)
        elif isinstance(value, Mapping):
            value = [x if np.ndim(x) else np.repeat(x, times) for x in order(what, value)]
        try:
            found[..., records.covariates.index(name)] = value
        except (TypeError, ValueError):
            found[:] = np.nan
        if not np.isfinite(found).all():
            raise InputError(
                f"The covariate {name!r} must be a finite number, one for each of the {times} "
                f"times, or an array of the shape {found.shape[:2]} for the cells and the times."
            )
    return found.reshape(len(records) * times, -1)


def _observed(process: ObservedProcess, read: list[str]) -> dict[str, Any]:
    """Return the data as variables over the rows."""
    records, cells = process.records, process.cells
    data = np.where(process.data > -np.inf, process.data, np.nan)
    data, held = data if cells else data[0], [*records.observed, *records.measured]
    found = {"observed_time": data[..., 0]}
    found |= {
        name + OBSERVED: data[..., 1 + held.index(name)] for name in (*records.observed, *read)
    }
    return {name: ((*cells, "observed_row"), values) for name, values in found.items()}
