"""Continue records past their ends."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_srn.arguments import CellOrder, check_size, species_names, within_memory
from pymc_srn.distribution.experiment import Experiment
from pymc_srn.distribution.observed import one_process
from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.expression import symbols
from pymc_srn.network.start import with_sums
from pymc_srn.observations.records import Records
from pymc_srn.planning.hidden_species import refuse_without_states
from pymc_srn.posterior.each_draw import FEWER
from pymc_srn.posterior.ends import states_at_the_ends
from pymc_srn.posterior.groups import posterior_of
from pymc_srn.problem.augmentation.counters import (
    can_watch,
    check_readable,
    readable_members,
    with_counters,
)
from pymc_srn.progress import working_on
from pymc_srn.simulation.ssa import simulate_records


@within_memory(f"{FEWER}.")
@working_on("Forecasting")
def forecast(
    idata: Any,
    t_end: ArrayLike,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    species: str | Sequence[str] | None = None,
    rng: Any = None,
    progressbar: bool = True,
) -> list[Any]:
    """Simulate every jump that follows the records, once for each posterior draw.

    Each forecast starts from hidden counts drawn jointly with its rates, given the record. For
    values and noisy readings at set times, use `predict`.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of sampling, or just its posterior.
    t_end : float, or one per cell
        When the forecasts end. A dict, Series or DataArray is matched to the cells by label.
    model : pymc.Model, optional
        By default the current one. Its rates may differ from those that were fitted after the
        records end, as with a `Schedule` for an intervention.
    var_name : str, optional
        The `ReactionProcess`, if the model has several.
    species : str or list of str, optional
        The species, sums of species or reactions' labels whose true counts to return, hidden ones
        too. By default those in the data. Firings are counted from the record's end, unless the
        data hold their running total.
    rng : int or numpy.random.Generator, optional
        The seed.
    progressbar : bool, default True

    Returns
    -------
    list
        For each draw, a `Trajectory` from the record's end on, or a dict of them by cell.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn, xarray as xr
    >>> net = srn.Network("A -> B @ k", initial={"A": 3})
    >>> path = srn.Trajectory([0, 1], counts={"B": [0, 1]}, t_end=2)
    >>> with pm.Model():
    ...     y = srn.ReactionProcess("y", net, rates={"k": pm.Gamma("k", 2, 1)}, observed=path)
    ...     posterior = xr.Dataset({"k": (("chain", "draw"), [[0.5, 0.7]])})
    ...     futures = srn.forecast(posterior, 100, rng=1, progressbar=False)
    >>> futures[0].t_start, futures[0].counts["B"]
    (2.0, array([1, 2, 3, 3]))
    """
    process, posterior = one_process(model, var_name), posterior_of(idata)
    experiment, records = process.experiment, process.records
    refuse_without_states(records)
    fitted, generator = experiment.network, np.random.default_rng(rng)
    names = _in_the_data(experiment) if species is None else species_names("species", species)
    check_readable(fitted, "species", names := readable_members(fitted, names))
    last = records.offsets[1:] - 1
    template = _template(records.times[last], CellOrder(process.labels)("t_end", t_end), names)

    network = with_counters(fitted._added.uncounted or fitted, template.columns, experiment.numbers)
    # Firings are counted afresh, unless the data hold their running total.
    known = [name for name in network.species if name in fitted.species]
    labels = [
        label for values in process.cells.values() for label in CellOrder(values).labels or ()
    ]
    futures: list[Any] = []
    total, numbers = posterior.sizes["chain"] * posterior.sizes["draw"], 0
    for table, counts in states_at_the_ends(process, posterior, generator, progressbar):
        starts = np.zeros((len(records), len(network.species)), dtype=np.int64)
        starts[:, columns(network, known)] = counts[:, columns(fitted, known)]
        with_sums(network, starts)
        leap = partial(experiment.leap, network, table)
        drawn = simulate_records(
            network, table, template, generator, starts=starts, resumed=True, leap=leap
        )
        numbers += drawn.times.size + drawn.counts.size + 80 * len(records)
        check_size(numbers * total / (len(futures) + 1), "The forecasts", f"{FEWER}.")
        cells = drawn.to_objects()
        futures.append(dict(zip(labels, cells, strict=True)) if labels else cells[0])
    return futures


def _in_the_data(experiment: Experiment) -> tuple[str, ...]:
    """Return what was observed, with its species in place of anything that cannot be watched."""
    network, held = experiment.network, experiment.columns
    if held.panel:
        return network._added.states
    plain, names = network._added.uncounted or network, []
    stand_ins = {model.species: model.stands_for for model in experiment.noise}
    for name in (*held.observed, *(stand_ins.get(own) or own for own in held.measured)):
        is_whole = can_watch(plain, name, experiment.numbers)
        names += (
            [name] if is_whole else [n for n in symbols(plain._derived[name]) if n in plain.species]
        )
    return tuple(dict.fromkeys(names))


def _template(starts: np.ndarray, t_end: ArrayLike, names: Sequence[str]) -> Records:
    ends = np.asarray(t_end)
    if ends.dtype.kind not in "iuf" or ends.shape not in ((), starts.shape):
        raise InputError(f"t_end must be a time, or one for each cell; got {t_end!r}.")
    if not np.all((ends > starts) & np.isfinite(ends)):
        raise InputError(
            f"t_end must be finite and later than the records, the last of which ends at "
            f"{starts.max():g}. For earlier times, use hidden_states."
        )
    value = np.zeros((len(starts), 2, 1 + len(names)))
    value[:, 0, 0], value[:, 1, 0] = starts, ends
    return Records.from_array(value, sorted(names))
