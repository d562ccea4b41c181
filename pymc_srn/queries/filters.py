"""Ask about a network and its records at given rates, with no PyMC model."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_srn.arguments import CellOrder, check_size, whole_number, within_memory
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.network.network import Network, check_network
from pymc_srn.network.rates import rate_table
from pymc_srn.planning.accuracy import warn_of_bias
from pymc_srn.planning.hidden_species import hidden_species, warn_if_states_disagree
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.plan import Plan
from pymc_srn.planning.planner import measured_likelihood
from pymc_srn.problem.augmentation.start_columns import with_first_states_read
from pymc_srn.problem.augmentation.studies import augment, records_for
from pymc_srn.problem.definitions import add_definitions, hidden_quantities, species_behind
from pymc_srn.problem.indexed_results import with_indices
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome
from pymc_srn.progress import working_on
from pymc_srn.queries.datasets import check_result_names, output_times, states_dataset, states_size
from pymc_srn.solvers.projection.error_budget import SOURCES, ErrorBudget, error_budget

_FEW_SAMPLES = 50  # effective particles behind a smoothed law, below which it is rough
_FEW_PATHS = 25  # that an exact solver draws in about the time of a slow single evaluation
_DEFINITION_DRAWS = 400  # from which the bands of a definition are drawn, unless draws says
_SMALLER = "Ask for fewer times, draws, species or cells."


@working_on("Planning the likelihood")
def plan(
    network: Network,
    observed: Any,
    rates: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    **solver: Any,
) -> Plan:
    """Show how a likelihood will be computed.

    Parameters
    ----------
    network, observed, rates, initial, **solver
        As for `loglik`.

    Returns
    -------
    Plan
        The independent blocks of hidden species, and for each its method, kept species and
        number of states, with what was passed over and why. A projected plan also has its
        particles, and its noise and bias. The plan is that of a model, which is evaluated many
        times; a single `loglik` may afford the exact solution instead.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.models.telegraph()
    >>> srn.plan(net, srn.simulate(net, 10.0, observe="M", rng=1))
    Exact plan
      hidden species  method      kept  states
      Off, On         exact FFSP  all   2
      one evaluation: under 1 ms
    """
    return _prepare(network, observed, rates, initial, solver, once=False, needs_noise=True).plan


@working_on("Computing the log-likelihood")
def loglik(
    network: Network,
    observed: Any,
    rates: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    **solver: Any,
) -> Any:
    """Compute the log density of records, given their first row.

    Parameters
    ----------
    network : Network
    observed : Trajectory or Snapshots, or a list or dict of them
    rates : mapping, optional
        A number, an array with one for each cell, or a `Schedule`, for each rate that has no
        default in the network or is to differ from it. A dict, Series or DataArray is matched to
        a dict of records by label.
    initial : mapping, or list of (probability, mapping), optional
        The start of the species that it names; the others start as in the network. A count, a
        frozen law's parameter or a probability may have one entry for each cell. If it names
        states of a panel, each individual starts from it, and its first row is a reading.
    method : {"auto", "ffsp", "cmp", "moments", "ump", "pf"}, default "auto"
        ``"auto"`` is exact where that is affordable, and otherwise tries the others. ``"ffsp"``
        insists on the exact solution. ``"cmp"`` projects with particles and ``"moments"`` with
        conditional moments, which have no noise but some bias. ``"pf"`` is the particle filter
        alone. ``"ump"`` is inconsistent, and is there for comparison.
    keep : str or list of str, optional
        The hidden species that a projection keeps in its FFSP. Alone, it implies CMP.
    particles : int, optional
        For each cell. By default chosen from the measured noise. Setting it turns off the check of
        a projection's bias.
    guide : bool, optional
        Whether to steer particles towards the data. By default they are, where a short trial shows
        that it pays. ``False`` gives the paper's plain filter.
    leap : bool or float, optional
        Whether abundant reactions fire in batches, or the share of an abundant species that may
        turn over in one step. By default they do past 100,000 reactions in a cell.
    estimator : {"cells", "regression"}, default "cells"
        How a projection estimates propensities from the particles.
    time_step : float, optional
        The step of those estimates. By default it follows the rates and shrinks as particles grow.
    max_counts : mapping, optional
        Bounds on hidden species. None is needed: the state space widens by itself.
    max_states : int, default 200000
        The most states that an FFSP may hold at once. The work allowed grows with it.
    tol : float, default 1e-8
        The error allowed in an exact log-likelihood, from truncation and from steps in time.
    threads : int, optional
        By default all cores, where the work is worth sharing. Results do not depend on it.
    client : dask.distributed.Client, optional
        Do the work on a cluster.
    rng : int or numpy.random.Generator, optional
        The seed of the particles.

    Returns
    -------
    float, or numpy.ndarray with an entry for each cell
        Data that are impossible at these rates give ``-inf``, and a warning that names the row.
        Data that may be possible, but that the solver could not reach, give NaN and a warning.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("-> P @ k", rates={"k": 2.0})
    >>> path = srn.Trajectory([0, 0.5], counts={"P": [0, 1]}, t_end=1)
    >>> round(srn.loglik(net, path), 6)  # log(2) - 2
    -1.306853
    """
    likelihood = _prepare(network, observed, rates, initial, solver)
    evaluation = likelihood.evaluate(likelihood.problem.rates.values, backward=True)
    _report(likelihood, evaluation)
    return float(evaluation.loglik[0]) if likelihood.problem.records.single else evaluation.loglik


@working_on("Filtering")
def filter(
    network: Network,
    observed: Any,
    rates: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    times: ArrayLike | None = None,
    species: str | Sequence[str] | None = None,
    error_budget: bool = False,
    **solver: Any,
) -> xr.Dataset:
    """Compute the law of each hidden species at some times, given the data up to each.

    Parameters
    ----------
    network, observed, rates, initial, **solver
        As for `loglik`.
    times : array_like, optional
        In increasing order; by default 101 that span the records. An event at one of them counts.
    species : str or list of str, optional
        By default all that are not watched. A definition may be named too. Its values come from
        draws of the species, as ``<definition> (draw, time)``.
    error_budget : bool, default False
        Split a projection's error by its source, at the cost of about six more runs.

    Returns
    -------
    xarray.Dataset
        ``<species>_pmf (time, <species>_count)``, ``loglik``, its ``truncation_error``, and
        ``impossible_at``: the time of the first row that cannot happen, or NaN. With many cells,
        each has a ``cell`` dimension first, and times outside a cell's record hold NaN.
        Marginals that come from particles have ``effective_particles (time)`` behind them. If the
        particles were chosen from it, ``loglik_noise`` is the sd of the summed log-likelihood;
        otherwise `plan` measures that.

        With ``error_budget``, also ``loglik_error (source)`` and ``marginal_error (time, source)``:
        the total variation distance for the worst kept species. The sources are ``"projection"``
        (Monte Carlo), ``"truncation"`` and ``"time_step"``; ``advice`` says how to reduce the
        largest.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("A -> B @ k", initial={"A": 2}, rates={"k": 1.0})
    >>> path = srn.Trajectory([0, 1], counts={"B": [0, 1]}, t_end=2)
    >>> srn.filter(net, path, times=[0.5, 1.5])["A_pmf"].values
    array([[0., 0., 1.],
           [0., 1., 0.]])
    """
    return _states(
        _prepare(network, observed, rates, initial, solver),
        times,
        species,
        error_budget=error_budget,
    )


@working_on("Smoothing")
def smooth(
    network: Network,
    observed: Any,
    rates: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    times: ArrayLike | None = None,
    species: str | Sequence[str] | None = None,
    draws: int = 0,
    **solver: Any,
) -> xr.Dataset:
    """Compute the law of each hidden species at some times, given all the data.

    An exact plan and moments use the backward pass, and the others the particles' ancestry.

    Parameters
    ----------
    network, observed, rates, initial, times, species, **solver
        As for `filter`.
    draws : int, default 0
        The number of hidden paths to draw. With any, the definitions are included by default. If
        `species` names one, there are 400 unless another number is given.

    Returns
    -------
    xarray.Dataset
        As from `filter`, and with ``draws``, ``<species> (draw, time)``.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.models.telegraph()
    >>> path = srn.simulate(net, 10.0, observe="M", rng=1)
    >>> found = srn.smooth(net, path, draws=5, rng=2)
    >>> bool((found["On"] + found["Off"] == 1).all())
    True
    """
    draws = whole_number("draws", draws, 0)
    # An exact solver makes a pass for each path.
    likelihood = _prepare(network, observed, rates, initial, solver, once=draws <= _FEW_PATHS)
    found = _states(likelihood, times, species, smoothed=True, draws=draws)
    if "effective_particles" in found and found["effective_particles"].min() < _FEW_SAMPLES:
        warnings.warn(
            f"Some smoothed marginals rest on only {found['effective_particles'].min():.0f} "
            "distinct particles, although they ran many times. Raise particles; "
            "effective_particles shows which times are affected.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    return found


def _prepare(
    network: Network,
    observed: Any,
    rates: Mapping[str, Any] | None,
    initial: Any,
    keywords: Mapping[str, Any],
    once: bool = True,
    needs_noise: bool = False,
) -> Likelihood:
    return measured_likelihood(
        posed(network, observed, rates, initial, keywords, once), needs_noise
    )


def posed(
    network: Network,
    observed: Any,
    rates: Mapping[str, Any] | None,
    initial: Any,
    keywords: Mapping[str, Any],
    once: bool = True,
) -> Problem:
    """Check the arguments of `loglik`, and return them as a problem."""
    check_network(network)
    records = records_for(network, observed)
    order = CellOrder(observed if isinstance(observed, Mapping) else None)
    records = with_first_states_read(network, records, initial, order)
    options = replace(Options.from_keywords(keywords), once=once)
    network, rates = augment(
        network, rates, records.columns, initial=initial, order=order, calendars=records.calendars
    )
    table = rate_table(network, rates, len(records))
    noise = np.zeros((0, 1))
    if records.noise:
        from pymc_srn.distribution.graphs.noise_tables import fixed_noise  # only noise needs PyMC

        records, noise = fixed_noise(network, records)
    return Problem(network, records, options, table, noise, table.values, has_fixed_noise=True)


def _report(likelihood: Likelihood, evaluation: Evaluation) -> None:
    """Check an evaluation. Only impossible data, or the user's own particles, may give -inf."""
    likelihood.check(evaluation)
    unknown = evaluation.outcome == Outcome.UNREACHED
    if likelihood.problem.options.particles is None:
        unknown |= evaluation.outcome == Outcome.PARTICLES_DIED
    evaluation.loglik[unknown] = np.nan


@within_memory(_SMALLER)
def _states(
    likelihood: Likelihood,
    times: ArrayLike | None,
    species: str | Sequence[str] | None,
    *,
    smoothed: bool = False,
    draws: int = 0,
    error_budget: bool = False,
) -> xr.Dataset:
    rates = likelihood.problem.rates.values
    network, records = likelihood.problem.network, likelihood.problem.records
    asked = hidden_quantities(network, records, species, with_definitions=draws > 0)
    names = species_behind(network, records, asked)
    if not draws and not set(asked) <= set(names):
        draws = _DEFINITION_DRAWS
    check_result_names(asked if draws else ())
    moments, inside = output_times(records, times)
    numbers = states_size(likelihood, names, inside) + 2 * draws * inside.size * len(names)
    check_size(numbers, "The hidden states", _SMALLER)
    if error_budget and not all(solver.has_tables for solver in likelihood.part("projected")):
        raise InputError(
            f"error_budget splits the error of CMP, and the method is {likelihood.plan.method!r}. "
            "Give method='cmp', or leave it out; plan gives the noise or the bias."
        )
    requests = [likelihood.request(rates, samples=_FEW_SAMPLES * smoothed)]
    [found] = hidden_species(likelihood, requests, moments, names, smoothed=smoothed, draws=draws)
    evaluation = Evaluation.join([cell.evaluation for cell in found])
    _report(likelihood, evaluation)
    if not draws:
        warn_if_states_disagree(likelihood, requests[0], moments[inside[0]], found[0], smoothed)
    if error_budget and likelihood.problem.options.particles is not None:
        warn_of_bias(likelihood, likelihood.request(rates, seed=0))
    budgets = [
        _budget(likelihood, cell, moments[within], found[cell].truncation_error)
        for cell, within in enumerate(inside if error_budget else ())
    ]
    for cell, (states, within) in enumerate(zip(found, inside, strict=True)):
        if set(names) <= states.paths.keys():
            pairs = np.full(within.sum(), cell), moments[within]
            add_definitions(likelihood.problem, rates, asked, states, pairs, draws)
    dataset = states_dataset(
        records, asked, moments, inside, found, evaluation, draws, budgets, set(asked) - set(names)
    )
    if likelihood.plan.noise is not None:
        dataset["loglik_noise"] = likelihood.plan.noise
    return with_indices(dataset, network).assign_attrs(plan=str(likelihood.plan))


def _budget(likelihood: Likelihood, cell: int, times: np.ndarray, truncation: float) -> ErrorBudget:
    """Split one cell's error; ``truncation`` is that of all its blocks, the exact ones too."""
    records, rates = likelihood.problem.records, likelihood.problem.rates.values
    some = times if len(times) else records.times[records.offsets[[cell]]]
    found = error_budget(likelihood.solvers, likelihood.request(rates), cell, some)
    index = SOURCES.index("truncation")
    for part in (found.loglik, found.marginal):
        part[index] = np.maximum(part[index], truncation)
    return replace(found, marginal=found.marginal[:, : len(times)])
