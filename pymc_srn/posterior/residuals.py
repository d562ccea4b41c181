"""The likelihood event by event, and the residuals of time rescaling.

The filter gives the intensity of observed jumps, given all that came before. Under the right
model, that intensity's integrals from one jump to the next are independent and exponential
(Brown, Barbieri, Ventura, Kass and Frank, 2002).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_srn.arguments import check_names, within_memory
from pymc_srn.distribution.observed import one_process
from pymc_srn.errors import InputError
from pymc_srn.posterior.each_draw import FEWER, EqualDraws, at_each_draw, check_draws, requests_for
from pymc_srn.posterior.groups import posterior_of
from pymc_srn.problem.requests import Evaluation
from pymc_srn.problem.timeline import jump_kinds
from pymc_srn.progress import working_on


@within_memory(f"{FEWER}.")
@working_on("Computing the terms of each event")
def event_terms(
    idata: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    rng: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Split the log-likelihood by event, and rescale the waits between jumps, at each draw.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of sampling, or just its posterior.
    model : pymc.Model, optional
        By default the current one. It may hold more data than were fitted.
    var_name : str, optional
        The `ReactionProcess`, if the model has several.
    rng : int or numpy.random.Generator, optional
        The seed of a projected plan's particles.
    progressbar : bool, default True

    Returns
    -------
    xarray.Dataset
        Along ``event`` lie each cell's jumps, its readings and the quiet stretch at its end, with
        their ``time`` and cell as coordinates. ``loglik (chain, draw, event)`` is the log density
        of each, given those before it. These terms are not exchangeable, so they are not for
        `arviz.loo`. ``residual`` is uniform on (0, 1) under the right model, and is NaN where
        the event is no jump, is a dose or reset, or ends an interval outside a channel's groups.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn, xarray as xr
    >>> net = srn.Network("-> M @ k")
    >>> path = srn.Trajectory([0, 1.0, 1.5], counts={"M": [0, 1, 2]}, t_end=4)
    >>> with pm.Model():
    ...     y = srn.ReactionProcess("y", net, rates={"k": pm.Gamma("k", 2, 1)}, observed=path)
    ...     posterior = xr.Dataset({"k": (("chain", "draw"), [[1.0]])})
    ...     terms = srn.event_terms(posterior, progressbar=False)
    >>> terms["loglik"].values.round(6)
    array([[[-1. , -0.5, -2.5]]])
    """
    process, posterior = one_process(model, var_name), posterior_of(idata)
    records, generator = process.records, np.random.default_rng(rng)
    if records.are_populations:
        raise InputError("A Population has no events. Check its fit with plot_predictive.")
    events = np.delete(np.arange(len(records.times)), records.offsets[:-1])
    problem = process.likelihood.problem
    timeline, kinds = problem.timeline, len(jump_kinds(problem.network, records.observed)[0])
    # A dose or reset has a row too, but nobody waited for it.
    is_jump = np.isin(events, timeline.row[(timeline.jump >= 0) & (timeline.jump < kinds)])
    for solver in process.likelihood.solvers:
        if (awaited := solver.awaited_rows()) is not None:
            is_jump = awaited
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(events)
    check_names(["loglik", "residual", *process.cells], "Rename the dimension of cells.")
    check_draws(2 * int(np.prod(shape)), "The terms")
    loglik, residual = np.full((2, shape[0] * shape[1], len(events)), np.nan)

    def solve(runs: Sequence[EqualDraws], factor: int) -> list[Evaluation]:
        requests = requests_for(process, runs, generator, factor, terms=True)
        return process.likelihood.evaluate_many(requests)

    for run, found in at_each_draw(process, posterior, solve, lambda e: e, "Events", progressbar):
        assert found.survival is not None and found.update is not None
        loglik[run.draws] = (found.survival + found.update)[events]
        # A cell's last, unfinished wait runs on into the next cell. Dropping it would favour
        # short waits, and short records would fail under the right model.
        waits = np.diff(np.cumsum(found.survival[events])[is_jump], prepend=0.0)
        residual[np.ix_(run.draws, is_jump)] = np.clip(-np.expm1(waits), 0, 1)

    coords: dict[str, Any] = {dim: posterior[dim].values for dim in ("chain", "draw")}
    coords["time"] = "event", records.times[events]
    for dim, labels in process.cells.items():
        coords[dim] = "event", np.repeat(labels, np.diff(records.offsets) - 1)
    dims = ("chain", "draw", "event")
    variables = {
        "loglik": (dims, loglik.reshape(shape)),
        "residual": (dims, residual.reshape(shape)),
    }
    return xr.Dataset(variables, coords)
