"""The hidden species, averaged over a posterior of the rates."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_srn.arguments import check_names, check_size, whole_number, within_memory
from pymc_srn.distribution.observed import (
    ObservedMixture,
    ObservedProcess,
    find_observed,
    one_process,
)
from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.planning.hidden_species import has_states, refuse_without_states
from pymc_srn.posterior.cell_types import NAMES, CellTypes, cell_types, types_dataset
from pymc_srn.posterior.each_draw import (
    FEWER,
    check_draws,
    enough_particles,
    states_at_each_draw,
    uses_particles,
)
from pymc_srn.posterior.groups import posterior_of
from pymc_srn.problem.definitions import add_definitions, hidden_quantities, species_behind
from pymc_srn.problem.histograms import Bins, Histogram
from pymc_srn.problem.indexed_results import by_family, with_indices
from pymc_srn.progress import working_on
from pymc_srn.queries.datasets import output_times, species_variables, states_size

_KINDS = ("smoothed", "filtered")
_OR_LESS = ", or fewer times or species"
_USUAL_SIZE = 2 * 10**7  # numbers in the paths, past which the default times grow sparser


@within_memory(f"{FEWER}{_OR_LESS}.")
@working_on("Drawing the hidden states")
def hidden_states(
    idata: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    times: ArrayLike | None = None,
    kind: str = "smoothed",
    species: str | Sequence[str] | None = None,
    particles: int | None = None,
    rng: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the hidden species jointly with the rates, and average their laws over the posterior.

    Every draw's likelihood is checked on the way, with a warning if one was inaccurate.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of sampling, or just its posterior.
    model : pymc.Model, optional
        By default the current one.
    var_name : str, optional
        The `ReactionProcess` or mixture. If the model has several and none is named, all are used,
        and each name in the result starts with its process's, as in ``y_On`` and ``y_time``.
    times : array_like, optional
        In increasing order. By default up to 101 times that span the records.
    kind : {"smoothed", "filtered"}
        Condition on the whole record, or only on what came up to each time. The rates are given
        the whole record either way. Filtered draws are independent from time to time.
    species : str or list of str, optional
        By default all that are not watched, and the definitions that read a count or the time,
        such as ``Rt := R * S / N``. For a mixture, those that every type has; an empty
        list gives the cells' types alone.
    particles : int, optional
        For projected plans. By default as many as the likelihood used, or more if those would
        bias the paths.
    rng : int or numpy.random.Generator, optional
        The seed.
    progressbar : bool, default True

    Returns
    -------
    xarray.Dataset
        For each species, a path for each draw, ``<species> (chain, draw, time)``, and its law,
        ``<species>_pmf (time, <species>_count)``. A definition has the paths alone.
        With many cells, their dimension comes before
        ``time``, and times outside a cell's record hold NaN. The attribute ``particle_noise`` is 0
        for exact states, and otherwise the sd of the particles' log-likelihood in the worst cell.
        Where counts are too large for particles, conditional moments give the laws; draws are then
        independent from time to time. Past 16,384, counts are put in bins.

        A `pm.Mixture` of processes also has ``type (chain, draw, cell)``, the index of the
        component that each path follows, and its law, ``type_pmf (cell, component)``. Like the
        rates, types are given the whole record.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn, xarray as xr
    >>> net = srn.Network("A -> B @ k", initial={"A": 2})
    >>> path = srn.Trajectory([0, 1], counts={"B": [0, 1]}, t_end=2)
    >>> with pm.Model():
    ...     y = srn.ReactionProcess("y", net, rates={"k": pm.Gamma("k", 2, 1)}, observed=path)
    ...     posterior = xr.Dataset({"k": (("chain", "draw"), [[0.5, 0.7]])})
    ...     hidden = srn.hidden_states(posterior, times=[0.5, 1.5], progressbar=False)
    >>> hidden["A"].values
    array([[[2, 1],
            [2, 1]]])
    """
    if kind not in _KINDS:
        raise InputError(f"Unknown kind {kind!r}.{suggest(kind, _KINDS)}")
    particles = None if particles is None else whole_number("particles", particles, 2)
    posterior, generator = posterior_of(idata), np.random.default_rng(rng)
    processes = find_observed(model, var_name) or [one_process(model, var_name)]
    chosen = [_names(process, species) for process in processes]
    taken = ["chain", "draw"]
    for process, names in zip(processes, chosen, strict=True):
        prefix = f"{process.name}_" if len(processes) > 1 else ""
        own = ["time", *process.cells, *species_variables(names)]
        taken += [prefix + name for name in (*own, *NAMES * isinstance(process, ObservedMixture))]
    check_names(taken, "Rename that species or dimension, or choose with species= or var_name=.")
    parts = []
    for process, names in zip(processes, chosen, strict=True):
        types = cell_types(process, posterior, generator, progressbar)
        part = _states(
            process, types, posterior, times, kind, names, particles, generator, progressbar
        )
        if isinstance(process, ObservedMixture):
            part = part.merge(types_dataset(types, posterior, process.cells), compat="equals")
        if len(processes) > 1:
            own = [str(name) for name in part.variables if name not in ("chain", "draw")]
            part = part.rename({name: f"{process.name}_{name}" for name in own})
        parts.append(part)
    noise = max(part.attrs.get("particle_noise", 0.0) for part in parts)
    if particles is not None and not any(map(_needs_particles, processes, chosen)):
        warnings.warn(
            "particles has no effect: these hidden states need none.", stacklevel=user_level()
        )
    merged = xr.merge(parts, join="exact", compat="equals")
    return merged.assign_attrs(kind=kind, particle_noise=noise)


def _names(observed: ObservedProcess | ObservedMixture, species: Any) -> tuple[str, ...]:
    if isinstance(observed, ObservedMixture) and (
        not has_states(observed.records) if species is None else not np.size(species)
    ):
        return ()
    refuse_without_states(observed.records)
    each = [
        hidden_quantities(own.experiment.network, own.records, species, True)
        for own in observed.types
    ]
    return tuple(name for name in each[0] if all(name in names for names in each))


def _needs_particles(observed: ObservedProcess | ObservedMixture, names: tuple[str, ...]) -> bool:
    return bool(names) and any(
        uses_particles(own, species_behind(own.experiment.network, own.records, names))
        for own in observed.types
    )


def _states(
    observed: ObservedProcess | ObservedMixture,
    types: CellTypes,
    posterior: xr.Dataset,
    times: ArrayLike | None,
    kind: str,
    names: tuple[str, ...],
    particles: int | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.Dataset:
    records, cells = observed.records, observed.cells
    if not names:
        return xr.Dataset()
    samples = posterior.sizes["chain"], posterior.sizes["draw"]
    total = samples[0] * samples[1]
    moments, inside = output_times(
        records, times, _USUAL_SIZE // (total * len(records) * len(names))
    )
    check_draws(total * inside.size * len(names), "The hidden paths", _OR_LESS)

    blank = np.where(inside, 0, np.nan) if not inside.all() else np.zeros(inside.shape, np.int64)
    counted = [
        n for n in names if all(n in own.experiment.network.species for own in observed.types)
    ]
    paths = {n: np.tile(blank if n in counted else 1.0 * blank, (total, 1, 1)) for n in names}
    sums: dict[str, Histogram] = {}  # over the draws, at each time within each record
    noise, (cell, time) = 0.0, np.nonzero(inside)
    for index, process in enumerate(observed.types):
        hidden = species_behind(process.experiment.network, records, names)
        check_size(states_size(process.likelihood, hidden, inside), "One draw", "Use fewer times.")
        enough, own_noise = enough_particles(process, posterior, hidden, particles, rng)
        options: dict[str, Any] = {"smoothed": kind == "smoothed", "species": hidden}
        noise = max(noise, own_noise)
        for run, found in states_at_each_draw(
            process,
            posterior,
            moments,
            rng,
            "Hidden states",
            progressbar,
            particles=enough,
            **options,
        ):
            draws = slice(run.draws.start, run.draws.stop)
            shares = types.pmf[draws, :, index].sum(axis=0)[cell]
            follows = types.drawn[draws][:, cell] == index
            for name in counted:
                sums[name] = _widened(sums.get(name), found.pmf[name])
                sums[name].add(found.pmf[name], shares)
            problem, pairs = process.likelihood.problem, (cell, moments[time])
            add_definitions(problem, run.rates, names, found, pairs, len(run.draws))
            for name in names:
                place = draws, cell, time
                paths[name][place] = np.where(follows, found.paths[name], paths[name][place])

    shape = inside.shape if cells else inside.shape[1:]
    variables: dict[str, Any] = {}
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")} | cells | {"time": moments}
    for family in by_family(counted):
        bins = Bins.common(sums[name] for name in family) if family[1:] else sums[family[0]].bins
        sums |= {name: Histogram(bins, sums[name].on(bins)) for name in family}
    for name in names:
        variables[name] = ("chain", "draw", *cells, "time"), paths[name].reshape(*samples, *shape)
        if name not in counted:
            continue
        pmf = sums[name].bins.zeros(*inside.shape) + np.nan
        pmf[inside] = sums[name].mass / total
        variables[f"{name}_pmf"] = (*cells, "time", f"{name}_count"), pmf.reshape(*shape, -1)
        coords[f"{name}_count"] = sums[name].bins.centres
    dataset = xr.Dataset(variables, coords, {"particle_noise": noise})
    return with_indices(dataset, observed.types[0].experiment.network)


def _widened(sums: Histogram | None, law: Histogram) -> Histogram:
    """Return the sums so far, on bins that hold another law too."""
    if sums is None:
        return Histogram(bins := Bins.common([law]), bins.zeros(len(law.mass)))
    bins = Bins.common([Histogram(sums.bins, np.ones((1, sums.bins.size))), law])
    return sums if bins == sums.bins else Histogram(bins, sums.on(bins))
