"""The projected network itself: a few species, with propensities that change with time."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_srn.arguments import check_size, increasing_times, species_names, whole_number
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.network.expression import evaluate, factors, product, symbols
from pymc_srn.network.network import Network, check_network
from pymc_srn.network.reaction import Reaction, format_equation
from pymc_srn.observations.trajectory import Trajectory
from pymc_srn.problem.augmentation.studies import records_for
from pymc_srn.problem.blocks import joined_block
from pymc_srn.problem.timeline import cut
from pymc_srn.progress import working_on
from pymc_srn.queries.master_equation import pose, solve_projected, unobserved
from pymc_srn.rounding import within
from pymc_srn.simulation.next_reaction import Chain, Draws, Intervals, run_chain
from pymc_srn.solvers.ffsp.truncation import Answer
from pymc_srn.solvers.moments.kept import close_kept
from pymc_srn.solvers.projection.projected import ProjectedSolver, TimeGrid

_MOST_ENTRIES = 10**8  # in an array of propensities
_BATCH = 256  # draws between chances of an interrupt
_HELD = 1e-3  # the weighted share of draws that may meet the edge of the table without a warning


@working_on("Projecting the network")
def project(
    network: Network,
    keep: str | Sequence[str],
    *,
    t_end: float | None = None,
    observed: Trajectory | None = None,
    rates: Mapping[str, Any] | None = None,
    **solver: Any,
) -> ProjectedNetwork:
    """Build the Markovian projection of a network on some of its species.

    Each propensity is replaced by its mean given the kept counts, which particles estimate. The
    result is a Markov process with the same marginal law at each time, but not the same paths.

    Parameters
    ----------
    network : Network
    keep : str or list of str
        The hidden species to keep.
    t_end : float, optional
        Project the forward problem, from time 0 to this one.
    observed : Trajectory, optional
        In place of ``t_end``: take the means given this record so far, as the CMP filter does.
        The projection then has the same filter and likelihood, unless ``method="ump"``.
    rates, **solver
        As for `loglik`. `solve_cme` and `filter` estimate the error at the same settings.

    Returns
    -------
    ProjectedNetwork
        With ``reactions``, ``propensities`` and ``simulate``. Print it for a table.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> small = srn.project(srn.models.telegraph(), keep="M", t_end=5, rng=1)
    >>> small.reactions
    {'On -> On + M @ k_tx': '-> M', 'M -> @ k_deg': 'M ->'}
    >>> small.propensities.dims
    ('reaction', 'time', 'M_count')
    >>> small.simulate([1, 5], draws=100, rng=2)["M"].shape
    (100, 2)
    """
    check_network(network)
    if len(faulty := network._events):
        event = faulty[0]
        raise InputError(
            f"project cannot follow doses or resets, such as '{event}'. solve_cme and filter can, "
            "with keep=."
        )
    for line in (*network._transfers, *(own for own in network.reactions if own.burst)):
        raise InputError(
            f"project cannot follow transfers or bursts, such as '{line}'. solve_cme and filter "
            "can, with keep=."
        )
    if (t_end is None) == (observed is None):
        raise InputError("Give either t_end, for the forward problem, or observed, for a filter.")
    if observed is None:
        if isinstance(t_end, bool) or not isinstance(t_end, Real) or not 0 < t_end < np.inf:
            raise InputError(f"t_end must be a positive number; got {t_end!r}.")
        records = unobserved(float(t_end))
    elif isinstance(observed, Trajectory):
        records = records_for(network, observed)
    else:
        raise InputError(f"observed must be one Trajectory, not a {type(observed).__name__}.")
    names = species_names("keep", keep)
    problem, request = pose(network, records, rates, solver | {"keep": names})

    # One network is asked for, so independent blocks are projected together.
    block = joined_block(problem.network, problem.blocks())
    projected = ProjectedSolver(
        problem, block, close_kept(problem, block, problem.options.keep or ())
    )
    grid, answer, _ = solve_projected(projected, request, records.times[-1:])
    return ProjectedNetwork(projected, grid, answer)


class ProjectedNetwork:
    """A Markovian projection, as `project` returns it.

    Attributes
    ----------
    species : tuple of str
        The kept species.
    reactions : dict of str to str
        For each reaction that changes a kept or observed species, what is left of its equation.
    """

    def __init__(self, block: ProjectedSolver, grid: TimeGrid, answer: Answer) -> None:
        problem, scheme = block.problem, block.space.layout.scheme
        lattice = answer.truncation.lattice
        self.species: tuple[str, ...] = problem.options.keep or ()
        self._observed, self._timeline = problem.records.observed, grid.timeline
        self._kind = scheme.own_kind
        self._counts = lattice.counts[:, [block.kept.index(name) for name in self.species]]
        self._counts = self._counts.astype(np.int64)
        self._sizes = np.diff(lattice.first)[grid.segments.subspaces]
        start = np.exp((answer.job.start if len(answer.job.start) else lattice.start)[1, 0])
        self._start = start / start.sum()
        self._chain = Chain(
            propensity=_tabulate(block, grid, answer),
            first_state=lattice.first[grid.segments.subspaces],
            target=np.ascontiguousarray(lattice.target.T),
            face=np.ascontiguousarray(lattice.face.T),
            first=scheme.kinetics.first,
        )

        self._order = np.argsort(scheme.reactions)
        self._estimated = scheme.kinetics.table[self._order] >= 0
        self.reactions: dict[str, str] = {}
        for j in sorted(scheme.reactions):
            name = str(problem.network._written[j])
            while name in self.reactions:  # the same line may be written twice
                name += "'"
            self.reactions[name] = _equation(
                problem.network.reactions[j], {*self.species, *self._observed}
            )

    @cached_property
    def propensities(self) -> xr.DataArray:
        """The propensities, ``(reaction, time, <species>_count, ...)``.

        Each value holds from its ``time`` to the coordinate ``until``. Observed species are at
        their recorded counts. States that cannot be reached, or were truncated, hold NaN.
        """
        steps = np.flatnonzero(self._timeline.duration > 0)
        low, high = self._counts.min(axis=0), self._counts.max(axis=0)
        shape = (len(self.reactions), len(steps), *(high - low + 1).tolist())
        _check_size(shape)
        values = np.full(shape, np.nan)
        for row, step in enumerate(steps):
            first, size = self._chain.first_state[step], self._sizes[step]
            places = (self._counts[first : first + size] - low).T
            values[:, row][:, *places] = self._chain.propensity[step, 0, :size].T[self._order]
        coords: dict[str, Any] = {
            "reaction": list(self.reactions),
            "time": self._timeline.end[steps - 1],
        }
        for name, least, most in zip(self.species, low, high, strict=True):
            coords[f"{name}_count"] = np.arange(least, most + 1)
        array = xr.DataArray(values, coords, list(coords), name="propensity")
        return array.assign_coords(until=("time", self._timeline.end[steps]))

    def simulate(self, times: ArrayLike, *, draws: int = 1, rng: Any = None) -> xr.Dataset:
        """Simulate the kept species by the modified next reaction method.

        Parameters
        ----------
        times : array_like
            When to read the counts, in increasing order.
        draws : int, default 1
            The number of independent runs.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        xarray.Dataset
            One variable for each kept species, ``(draw, time)``. Given a record, the observed
            reactions follow it, and ``log_weight (draw, time)`` is the log density of the record
            so far along each draw. Only the weighted draws then have the law of the filter, and
            the counts of a draw with weight 0 mean nothing.
        """
        moments, draws = self._times(times), whole_number("draws", draws, 1)
        for name in {"draw", "time", "log_weight"}.intersection(self.species):
            raise InputError(f"The species {name!r} has the name of another result. Rename it.")
        check_size(8 * draws * len(moments), "The draws", "Ask for fewer draws or times.")
        # A cut inherits the row of the segment that it splits, which here names the step.
        numbered = self._timeline._replace(
            row=np.arange(len(self._sizes)), output=np.full(len(self._sizes), -1)
        )
        line = cut(numbered, moments, output=True)
        intervals = Intervals(line.row, line.duration, self._kind[line.jump], line.output)
        generator = np.random.default_rng(rng)
        starts = generator.choice(len(self._start), draws, p=self._start)
        seeds = generator.integers(2**63, size=draws)
        states, held = np.empty((2, draws, len(moments)), dtype=np.int64)
        log_weights = np.empty(states.shape)
        for first in range(0, draws, _BATCH):
            own = slice(first, first + _BATCH)
            results = Draws(states[own], log_weights[own], held[own])
            run_chain(self._chain, intervals, starts[own], seeds[own], results)
        weights = np.exp(log_weights - log_weights.max(axis=0, initial=-1e300))
        if (share := np.max((weights * held).sum(axis=0) / weights.sum(axis=0).clip(1))) > _HELD:
            warnings.warn(
                f"{share:.1%} of the draws were held back at the edge of the tabulated states. "
                "Project again with a lower tol, or raise max_counts or max_states.",
                AccuracyWarning,
                stacklevel=user_level(),
            )
        found = dict(zip(self.species, np.moveaxis(self._counts[states], 2, 0), strict=True))
        found |= {"log_weight": log_weights} if self._observed else {}
        return xr.Dataset(
            {name: (("draw", "time"), values) for name, values in found.items()},
            coords={"draw": np.arange(draws), "time": moments},
        )

    def _times(self, times: ArrayLike) -> np.ndarray:
        moments, (start, end) = increasing_times(times), self._timeline.end[[0, -1]]
        if not within(moments, start, end).all():
            raise InputError(f"times must lie within the projection: from {start:g} to {end:g}.")
        return moments

    def __repr__(self) -> str:
        start, end = self._timeline.end[[0, -1]]
        given = f", given {', '.join(self._observed)}" if self._observed else ""
        rows = [("reaction", "projected", "propensity")]
        for (name, equation), rough in zip(self.reactions.items(), self._estimated, strict=True):
            rows.append((name, equation, "estimated" if rough else "exact"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        title = f"Projection on {', '.join(self.species)}{given}, from time {start:g} to {end:g}"
        return "\n  ".join([title, *("  ".join(map(str.ljust, r, widths)).rstrip() for r in rows)])


def _tabulate(block: ProjectedSolver, grid: TimeGrid, answer: Answer) -> np.ndarray:
    """Return `Chain.propensity`: the estimated tables times the factors that are known."""
    network, scheme, timeline = block.problem.network, block.space.layout.scheme, grid.timeline
    lattice, dropped = answer.truncation.lattice, {*block.block.species} - {*block.kept}
    shape = (len(timeline.end), 2, answer.truncation.size, len(scheme.reactions))
    _check_size(shape)
    states = lattice.states(grid.segments.subspaces)
    rates = answer.job.rates[0, timeline.epoch]
    values = dict(zip(block.kept, lattice.counts.T[:, states], strict=True))
    values |= zip(block.problem.records.observed, timeline.counts.T[..., None], strict=True)
    values |= zip(network.parameters, rates.T[..., None], strict=True)

    propensity = np.empty(shape)
    for i, (j, table) in enumerate(zip(scheme.reactions, scheme.kinetics.table, strict=True)):
        reaction, fires = network.reactions[j], lattice.factor[i, states] != 0
        for name in reaction.reactants.keys() - dropped:
            fires &= values[name] >= reaction.reactants[name]
        known = product(f for f in factors(reaction.law) if dropped.isdisjoint(symbols(f)))
        exact = np.where(fires, evaluate(known, values), 0.0)[:, None]
        propensity[..., i] = exact * (answer.job.tables[:, :, table] if table >= 0 else 1.0)
    # The FFSP has refused a bad propensity in any state that the process reaches.
    propensity[~(np.isfinite(propensity) & (propensity >= 0))] = 0.0
    return propensity


def _equation(reaction: Reaction, species: set[str]) -> str:
    reactants, products = (
        {name: count for name, count in side.items() if name in species}
        for side in (reaction.reactants, reaction.products)
    )
    return format_equation(replace(reaction, reactants=reactants, products=products))


def _check_size(shape: tuple[int, ...]) -> None:
    if prod(shape) > _MOST_ENTRIES:
        raise InputError(
            f"The propensities would fill an array of {prod(shape):.1e} numbers. Keep fewer "
            "species, or give a longer time_step."
        )
