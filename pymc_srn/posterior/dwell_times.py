"""The histogram of a channel's dwell times, under the density that was fitted."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
from matplotlib.axes import Axes

from pymc_srn.distribution.observed import one_process
from pymc_srn.errors import InputError
from pymc_srn.posterior.drawing import axes_or_new, choose, place_of, shade
from pymc_srn.posterior.groups import posterior_of
from pymc_srn.problem.blocks import joined_block
from pymc_srn.solvers.missed_events.channel_solver import ChannelSolver
from pymc_srn.solvers.missed_events.patch import OPEN, SHUT, Patch

_BINS_A_DECADE, _POINTS, _DRAWS = 10, 200, 200


def plot_dwell_times(
    idata: Any,
    kind: str = "open",
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    cell: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a channel's apparent open or shut times, under the fitted density and its bands.

    The bins are even in log time and the counts are on a square-root axis, so each exponential
    component is a hump at its time constant, and the noise is the same in every bin. The density is
    that at equilibrium, with missed events allowed for. With ``t_crit``, both show only the shut
    times within groups.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of sampling, or just its posterior.
    kind : {"open", "shut"}
    model : pymc.Model, optional
        By default the current one.
    var_name : str, optional
        The `ReactionProcess`, if the model has several.
    cell : optional
        The label of the patch, if there are several.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn, xarray as xr
    >>> net = srn.Network("Shut <-> Open @ k, 2", initial={"Shut": 1}, rates={"k": 1.0})
    >>> record = srn.simulate(net, 500, observe="Open", dead_time=0.1, rng=1)
    >>> with pm.Model():
    ...     y = srn.ReactionProcess("y", net, rates={"k": pm.LogNormal("k")}, observed=record)
    ...     ax = srn.plot_dwell_times(xr.Dataset({"k": (("chain", "draw"), [[0.9, 1.1]])}), "shut")
    >>> ax.get_xlabel()
    'apparent shut time'
    """
    which = OPEN if choose("kind", kind, ["open", "shut"]) == "open" else SHUT
    process, posterior = one_process(model, var_name), posterior_of(idata)
    place, problem = (
        place_of(cell, list(process.labels or range(len(process.records)))),
        process.likelihood.problem,
    )
    solver = ChannelSolver(problem, joined_block(problem.network, problem.blocks()))
    record = solver.records[place]
    dead_time = record.resolution.dead_time
    is_whole = record.is_finished & (
        record.rests < record.durations if dead_time else np.arange(len(record.rests)) > 0
    )
    times = record.durations[is_whole & (record.is_open == which) & (record.durations > 0)]
    if len(np.unique(times)) < 2:
        raise InputError(f"The record has fewer than two finished {kind} times to draw.")
    low, high = dead_time or times.min(), times.max()
    edges = np.geomspace(low, high, int(np.log10(high / low) * _BINS_A_DECADE) + 2)
    grid, curves = np.geomspace(low, high, _POINTS + 1), []
    every = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // _DRAWS)
    for rates, _ in process.inputs(posterior.isel(draw=slice(None, None, every))):
        if not isinstance(patch := solver.patch(rates[place % len(rates), 0], place), Patch):
            raise InputError(f"The data of {process.name!r} are impossible at a draw.")
        vector = np.append(patch.equilibrium[which].value, 0)[None]
        longer = patch.longer(which, vector, (grid - dead_time).clip(0))
        curves.append((-np.diff(longer) * len(times) * _POINTS / (len(edges) - 1)).clip(0))
    ax, middles = axes_or_new(ax), np.sqrt(grid[1:] * grid[:-1])
    ax.stairs(
        np.histogram(times.clip(edges[0], edges[-1]), edges)[0], edges, color="black", label="data"
    )
    [line] = ax.plot(middles, np.median(curves, axis=0), label="median")
    shade(ax, middles, lambda q: np.quantile(curves, q, axis=0), line.get_color())
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.clip(y, 0, None)), np.square))
    ax.set(xscale="log", xlabel=f"apparent {kind} time", ylabel="intervals", ylim=(0, None))
    ax.legend()
    return ax
