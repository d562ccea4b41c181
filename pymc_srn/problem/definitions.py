"""The values of a network's definitions along paths of its counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError, suggest
from pymc_srn.network.expression import evaluate, symbols
from pymc_srn.network.members import members_among
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.observations.records import Records
from pymc_srn.problem.augmentation.forcing import TIME
from pymc_srn.problem.problem import Problem, check_hidden, hidden_names
from pymc_srn.problem.requests import States
from pymc_srn.rounding import extent_of, latest


def varying_definitions(network: Network) -> tuple[str, ...]:
    """Return the definitions that read a count or the time."""
    varying = {*network.species, TIME}
    return tuple(name for name, law in network._derived.items() if varying & set(symbols(law)))


def hidden_quantities(
    network: Network, records: Records, given: Any, with_definitions: bool
) -> tuple[str, ...]:
    """Return the hidden species and definitions that a user has asked for.

    By default those are all the hidden species and, if wanted, the definitions that vary.
    """
    if given is None:
        defined = varying_definitions(network) if with_definitions else ()
        return *hidden_names(network, records), *(n for n in defined if n not in records.observed)
    named = [*network.species, *network._derived]
    names = members_among(network._families, species_names("species", given), named)
    for name in names:
        if name not in named:
            known = [*hidden_names(network, records), *network._derived]
            raise InputError(
                f"species takes hidden species and definitions, and {name!r} is not a species."
                f"{suggest(name, known)}"
            )
    check_hidden(network, records, "species", tuple(n for n in names if n in network.species))
    return names


def species_behind(network: Network, records: Records, names: Sequence[str]) -> tuple[str, ...]:
    """Return the hidden species that some species and definitions need."""
    found: list[str] = []
    for name in names:
        found += [name] if name in network.species else symbols(network._derived[name])
    hidden = set(network.species).difference(records.observed)
    return tuple(name for name in dict.fromkeys(found) if name in hidden)


def definition_values(
    network: Network,
    table: RateTable,
    names: Sequence[str],
    cell: np.ndarray,
    times: np.ndarray,
    counts: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Evaluate the definitions among some names, at pairs of a cell and a time.

    The counts have an axis of those pairs last. A rate that changes at such a time has changed.
    """
    defined = [name for name in names if name not in network.species]
    if not defined:
        return {}
    rates = table.values[cell % len(table.values), table.epochs(times, cell, "right")]
    values = dict(zip(network.parameters, np.moveaxis(rates, -1, 0), strict=True))
    values |= {**counts, TIME: times}
    shape = np.broadcast_shapes(np.shape(times), *map(np.shape, counts.values()))
    return {
        n: np.broadcast_to(evaluate(network._derived[n], values), shape).copy() for n in defined
    }


def add_definitions(
    problem: Problem,
    rates: np.ndarray,
    names: Sequence[str],
    states: States,
    pairs: tuple[np.ndarray, np.ndarray],
    draws: int,
) -> None:
    """Add to some states the paths of the definitions among some names."""
    if set(names) <= set(problem.network.species):
        return
    counts = watched_counts(problem.records, *pairs) | states.paths
    table = replace(problem.rates, values=rates)
    for name, values in definition_values(problem.network, table, names, *pairs, counts).items():
        states.paths[name] = np.broadcast_to(values, (draws, len(pairs[0])))


def watched_counts(records: Records, cell: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return the watched counts at pairs of a cell and a time, after any jumps at that time."""
    if not records.observed:
        return {}
    rows = records.last_rows(cell, latest(times, extent_of(records.times)))
    rows = np.maximum(rows, records.offsets[cell])
    return dict(zip(records.observed, records.counts[rows].T, strict=True))
