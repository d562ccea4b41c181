"""`transitions`: where one individual goes among a network's states, and how long that takes.

Every matrix here has an axis of cases first. All come from sums and products of numbers that are
not negative, so small probabilities keep their relative accuracy, however stiff the chain.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_srn.arguments import check_names, check_size, increasing_times, species_names
from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.expression import evaluate, symbols
from pymc_srn.network.network import Network, check_network
from pymc_srn.network.rates import RateTable, rate_table
from pymc_srn.network.white_noise import refuse_white_noise
from pymc_srn.problem.augmentation.counters import readable_members, state_species
from pymc_srn.problem.augmentation.studies import augment
from pymc_srn.problem.augmentation.transfers import check_transfers
from pymc_srn.progress import working_on
from pymc_srn.simulation.labelled import Cases

_SHORT = 0.25  # the fastest rate times a first step, in which a series of so many terms converges
_TERMS = 13
_MOST_DOUBLINGS = 300  # of that step, on the way to infinite time
_DIMENSIONS = "time", "source", "target"


@working_on("Computing the transitions")
def transitions(
    network: Network,
    times: ArrayLike,
    rates: Mapping[str, Any] | None = None,
    *,
    states: str | Sequence[str] | None = None,
) -> xr.Dataset:
    r"""Follow one individual from each state at time 0, as the R package msm does.

    Parameters
    ----------
    network : Network
        Each reaction moves the individual from one species to another. Its start is not used.
    times : array_like
        In increasing order. The last may be ``inf``.
    rates : mapping or Dataset, optional
        Each is a number, a labelled array such as ``idata.posterior["k"]``, or a `Schedule` of
        those that is constant between its times. A whole posterior serves too.
    states : str or list of str, optional
        Some of the states, where the network has other species too, such as photons. The rest are
        those to which the individual can move. By default every species is a state.

    Returns
    -------
    xarray.Dataset
        With the dimensions of the labelled rates first:

        - ``probability (time, source, target)`` of being in the target at that time;
        - ``time_spent (time, source, target)``, the mean time in the target until then;
        - ``first_passage (source, target)``, the mean time until it is first there, which is
          infinite if it may never be;
        - ``mean_stay (source)``, the mean time until it first leaves.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("Well -> Ill @ 0.5 \n Ill -> Dead @ 0.25")
    >>> found = srn.transitions(net, [2.0])
    >>> found["probability"].sel(source="Well").values.round(3)
    array([[0.368, 0.477, 0.155]])
    >>> found["first_passage"].sel(target="Dead").values.round(9)
    array([6., 4., 0.])
    """
    check_network(network)
    given = np.atleast_1d(times) if np.isscalar(times) else times
    has_limit = np.ndim(given) == 1 and np.size(given) > 0 and np.asarray(given)[-1] == np.inf
    finite = np.asarray(given)[:-1] if has_limit else given
    moments = increasing_times(finite, 0) if np.size(finite) or not has_limit else np.zeros(0)
    moments = np.append(moments, [np.inf] if has_limit else [])
    cases = Cases.of(network, rates)
    check_names([*_DIMENSIONS, *cases.sizes], "Rename that dimension of the rates.")
    names = _states(network, states)
    size = cases.size * len(names) ** 2
    check_size(size * (2 * len(moments) + 10), "The transitions", "Give fewer times or draws.")
    generators, changes, parts = _generators(network, cases, names)

    def by_state(values: np.ndarray) -> np.ndarray:
        """Start in the first part of each state, and add up over the parts of each target."""
        sums = np.stack([values[..., own].sum(axis=-1) for own in parts], axis=-1)
        return sums[..., [own[0] for own in parts], :]

    probability, time_spent = map(by_state, _follow(generators, changes, moments))
    passages, stays = [], np.empty((len(generators), len(names)))
    for target, own in enumerate(parts):
        stopped = generators.copy()
        stopped[:, :, own] = 0.0
        before = by_state(_follow(stopped, changes, np.array([np.inf]))[1][:, 0])
        passages.append(np.delete(before, target, axis=2).sum(axis=2))
        # To leave a state is to pass from its parts to one more, which stands for all the others.
        rows, leaving = (
            generators[:, :, own],
            np.zeros((*generators.shape[:2], *[len(own) + 1] * 2)),
        )
        leaving[..., :-1, :-1] = rows[..., own]
        leaving[..., :-1, -1] = np.delete(rows, own, axis=3).sum(axis=3)
        spent = _follow(leaving, changes, np.array([np.inf]))[1]
        stays[:, target] = spent[:, 0, 0, :-1].sum(axis=1)

    def labelled(dims: Sequence[str], values: np.ndarray) -> tuple:
        return (*cases.sizes, *dims), values.reshape(*cases.sizes.values(), *values.shape[1:])

    variables = {
        "probability": labelled(_DIMENSIONS, probability),
        "time_spent": labelled(_DIMENSIONS, time_spent),
        "first_passage": labelled(_DIMENSIONS[1:], np.stack(passages, axis=2)),
        "mean_stay": labelled(["source"], stays),
    }
    return xr.Dataset(variables, cases.coords | {"time": moments, "source": names, "target": names})


def _states(network: Network, given: Any) -> list[str]:
    refuse_white_noise(network.reactions, "transitions cannot follow", "Use simulate_counts.")
    for reaction in (reaction for reaction in network.reactions if reaction.burst):
        raise InputError(f"'{reaction}' makes a burst, but transitions follows one individual.")
    named = network.species if given is None else species_names("states", given)
    names = state_species(network, readable_members(network, named))
    for event in network._events:
        if event.species in names:
            raise InputError(f"'{event}' changes a state, but transitions follows one individual.")
    return names


def _generators(
    network: Network, cases: Cases, states: list[str]
) -> tuple[np.ndarray, np.ndarray, list[list[int]]]:
    """Return the rates (case, epoch, source, target) from time 0 on, and the times of changes.

    Sources and targets are the parts of states, such as stages. Each state's are returned last.
    """
    solved, rates = augment(network, cases.rates)
    totals, parts, names = solved._added.parts, [], list[str]()
    for state in states:
        own = [n for n in solved.species if n.partition(" (")[0] == state and n not in totals]
        own.sort(key=lambda name: name not in (state, *totals.get(state, ())))
        parts.append(list(range(len(names), len(names) + len(own))))
        names += own
    if solved._added.forcing:
        raise InputError(
            "transitions needs rates that are constant between the times of their schedules. Give "
            "a Schedule with short steps, or use solve_cme with initial= for each state."
        )
    table = rate_table(solved, rates, cases.size)
    check_transfers(solved, table, np.zeros(1), np.full(1, np.inf))
    table = _from_time_zero(table)
    found = np.zeros((cases.size, table.values.shape[1], len(names), len(names)))
    values = dict(zip(solved.parameters, np.moveaxis(table.values, 2, 0), strict=True))
    places = columns(solved, names)
    steps = solved.stoichiometry[:, places]
    for reaction, written, step in zip(solved.reactions, solved._written, steps, strict=True):
        if not step.any():
            continue
        others = set(solved.species).intersection([*reaction.reactants, *symbols(reaction.law)])
        if others.difference(names, states) or sum(reaction.reactants.values()) > 1 or step.sum():
            raise InputError(
                f"'{written}' needs more than the one individual that transitions follows. For "
                "many, use solve_cme or simulate_counts."
            )
        source, target = int(np.argmin(step)), int(np.argmax(step))
        counts = {state: float(source in own) for state, own in zip(states, parts, strict=True)}
        counts |= {name: float(name == names[source]) for name in names}
        rate = evaluate(reaction.law, values | counts)
        if not (np.isfinite(rate) & (rate >= 0)).all():
            raise InputError(f"The rate of '{written}' is negative or undefined. Check its rates.")
        found[:, :, source, target] += rate
    return found, table.changes, parts


def _from_time_zero(table: RateTable) -> RateTable:
    if table.changes.ndim > 1 or np.max(table.since) > 0:
        raise InputError(
            "transitions starts at time 0. Give each Schedule a value from then on, and times that "
            "are plain numbers."
        )
    past = np.count_nonzero(table.changes <= 0)
    return RateTable(table.values[:, past:], table.changes[past:], table.since)


def _follow(
    generators: np.ndarray, changes: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities (case, time, source, target), and their integrals."""
    shape = len(generators), len(times), *generators.shape[2:]
    probabilities, integrals = np.empty(shape), np.empty(shape)
    probability, integral, now = np.eye(shape[2]), np.zeros(shape[2:]), 0.0
    for end in np.union1d(times, changes[changes < times[-1]]):
        rates = generators[:, np.searchsorted(changes, now, side="right")]
        step, spent = _limit(rates) if end == np.inf else _cross(rates, end - now)
        is_endless = np.isinf(spent)
        integral = integral + probability @ np.where(is_endless, 0.0, spent)
        integral[probability @ is_endless > 0] = np.inf
        probability, now = probability @ step, end
        probabilities[:, times == end], integrals[:, times == end] = (
            probability[:, None],
            integral[:, None],
        )
    return probabilities, integrals


def _cross(rates: np.ndarray, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix exponential of a generator over some time, and its integral."""
    doublings = int(np.log2(max(rates.sum(axis=2).max() * duration / _SHORT, 0.5))) + 1
    found = _series(rates, np.full(len(rates), duration / 2**doublings))
    for _ in range(doublings):
        found = _doubled(*found)
    return found


def _limit(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for all time. The time in a state that recurs is infinite."""
    reaches = (rates > 0) | np.eye(rates.shape[1], dtype=bool)
    for _ in range(rates.shape[1].bit_length()):
        reaches = reaches @ reaches
    recurs = (reaches <= reaches.mT).all(axis=2)[:, None, :]
    fastest = rates.sum(axis=2).max(axis=1)
    step, spent = _series(rates, _SHORT / np.where(fastest > 0, fastest, 1.0))
    for _ in range(_MOST_DOUBLINGS):
        before, (step, spent) = step, _doubled(step, spent)
        if (np.where(recurs, np.abs(step - before) - 1e-12 * step, step - 1e-17) <= 0).all():
            break
    return np.where(recurs, step, 0.0), np.where(recurs & reaches, np.inf, spent)


def _series(rates: np.ndarray, duration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cross a short time by uniformisation."""
    jumps, identity = rates * (duration / _SHORT)[:, None, None], np.eye(rates.shape[1])
    jumps += identity * (1 - jumps.sum(axis=2, keepdims=True)).clip(0)
    # The chance of each number of jumps, and the share of the time that passes with that many.
    chances = np.exp(-_SHORT) * np.cumprod([1, *(_SHORT / np.arange(1, 2 * _TERMS))])
    shares = np.cumsum(chances[::-1])[::-1][1:] / _SHORT
    power, step, spent = identity, np.zeros(rates.shape), np.zeros(rates.shape)
    for chance, share in zip(chances[:_TERMS], shares, strict=False):
        step, spent, power = step + chance * power, spent + share * power, power @ jumps
    return step, spent * duration[:, None, None]


def _doubled(step: np.ndarray, spent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Rounding in a row's sum would act as a rate, which every doubling doubles.
    twice = step @ step
    return twice / twice.sum(axis=2, keepdims=True), spent + step @ spent
