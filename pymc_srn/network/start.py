"""The law of the counts at the start: a mixture of states whose counts are fixed or random."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.network.base import BaseNetwork, Start, State, columns, driving_species
from pymc_srn.network.expression import evaluate, linear_form
from pymc_srn.network.formula import format_number
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.indices import Family
from pymc_srn.network.limits import MAX_COUNT, MAX_START_COUNTS
from pymc_srn.network.members import by_member

Initial = State | Iterable[tuple[float, State]]

_MOST_WAYS = 20_000  # for random counts to make up a watched sum
_FORMS = (
    "initial must map species to counts, as in {'A': 5}, or be a list of (probability, such a"
    " mapping)."
)


def read_mixture(initial: Initial | None) -> Start:
    """Check the form and the probabilities of ``initial``, but not yet its counts."""
    if initial is None or hasattr(initial, "items"):
        return ((1.0, {} if initial is None else dict(initial.items())),)
    try:
        pairs = [(weight, state) for weight, state in initial]  # type: ignore[str-unpack]
    except (TypeError, ValueError):
        raise InputError(_FORMS) from None
    if not pairs or not all(isinstance(w, Real) and hasattr(s, "items") for w, s in pairs):
        raise InputError(_FORMS)
    weights = [float(weight) for weight, _ in pairs]
    if not all(0 <= weight <= 1 for weight in weights) or abs(math.fsum(weights) - 1) > 1e-6:
        raise InputError(
            "The probabilities in initial must not be negative and must add up to 1, but they run"
            f" from {min(weights):g} to {max(weights):g} and add up to {sum(weights):.8g}."
        )
    total = math.fsum(weights)
    # Leaving a sum that is 1 up to rounding alone keeps a copy of a network equal to it.
    scale = 1.0 if abs(total - 1) < 1e-14 else total
    states = [dict(state.items()) for _, state in pairs]
    return tuple((w / scale, state) for w, state in zip(weights, states, strict=True) if w > 0)


def read_start(mixture: Start, species: Sequence[str], families: Mapping[str, Family]) -> Start:
    """Check the counts of a mixture, and give every species one."""
    states = (by_member(families, state, species, "the initial count of") for _, state in mixture)
    counts = [{name: read_count(name, value) for name, value in own.items()} for own in states]
    return complete_start(tuple(zip((w for w, _ in mixture), counts, strict=True)), species)


def complete_start(start: Start, species: Sequence[str]) -> Start:
    """Name every species in every state; those left out start at 0."""
    if len(start) * len(species) > MAX_START_COUNTS:
        raise InputError(
            f"initial has {len(start):,} states of {len(species):,} species; the limit is"
            f" {MAX_START_COUNTS:,} counts. Give fewer states, or a law for each species."
        )
    known = set(species)
    for name in (name for _, state in start for name in state if name not in known):
        raise InputError(
            f"initial names {name!r}, which is in no reaction or law.{suggest(name, species)}"
        )
    return tuple(
        (weight, FrozenDict({name: state.get(name, 0) for name in species}))
        for weight, state in start
    )


def warn_if_forgotten(network: BaseNetwork, named: Iterable[str]) -> None:
    """Warn of a count among those named on which a stationary start is sure not to depend."""
    if not network.stationary:
        return
    driving = set(driving_species(network))
    # A molecule is forgotten if it can vanish by itself, or turn into others that can.
    fading: set[str] = set()
    alone = [r for r in network.reactions if r.constant and sum(r.reactants.values()) == 1]
    while True:
        found = {n for r in alone if driving & r.products.keys() <= fading for n in r.reactants}
        if found == fading:
            break
        fading = found
    for name in named:
        if name in fading and any(state[name] != 0 for _, state in network._start):
            warnings.warn(
                f"The count of {name!r} in initial has no effect: with stationary=True, initial "
                f"only fixes the conserved totals, and {name!r} is in none. Leave out one of them.",
                stacklevel=user_level(),
            )
            return


def whole_count(value: float) -> int | None:
    """Return the count that a number is, up to rounding, or None if it is not one."""
    if not -0.5 < value <= MAX_COUNT:
        return None
    count = round(value)
    # A tiny number is not rounded to 0: it is more likely an amount in moles.
    slack = 1e-8 + 1e-14 * count if count else 0
    return int(count) if abs(value - count) <= slack else None


def read_count(name: str, value: Any) -> Any:
    """Check one species' count, or its law."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real):
        if (count := whole_count(value)) is None:  # type: ignore[arg-type]
            raise InputError(
                f"The initial count of {name!r} is {value}. Give a whole number from 0 to 2^53."
            )
        return count
    from scipy.stats import rv_discrete  # slow to import, and seldom needed

    if isinstance(value, rv_discrete) and not value.shapes:
        value = value.freeze()
    if not isinstance(getattr(value, "dist", None), rv_discrete):
        raise InputError(
            f"The initial count of {name!r} must be a whole number or a frozen discrete law such"
            f" as scipy.stats.poisson(3), not {type(value).__name__}."
        )
    lowest = value.support()[0]
    atoms = getattr(value.dist, "xk", np.zeros(1))
    if np.ndim(lowest) or whole_count(lowest) is None or ((atoms - atoms[0]) % 1).any():
        raise InputError(
            f"The initial law of {name!r} must be on the counts 0, 1, 2, ..., with one valid"
            f" value for each parameter, but it is {format_count(value)}."
        )
    return value


def format_count(count: Any) -> str:
    """Write a count, or a law with all its parameters."""
    if isinstance(count, int):
        return str(count)
    names = [*(count.dist.shapes or "").replace(",", " ").split(), "loc"]
    given = dict(zip(names, count.args, strict=False)) | count.kwds
    if hasattr(count.dist, "xk"):
        given |= {"xk": count.dist.xk, "pk": count.dist.pk}
    parts = [
        f"{name}={np.asarray(value).tolist() if np.ndim(value) else format_number(value)}"
        for name, value in sorted(given.items())
    ]
    return f"{count.dist.name}({', '.join(parts)})"


def start_distribution(
    network: BaseNetwork, observed: Mapping[str, int] = FrozenDict(), start: Start | None = None
) -> Start:
    """Return the law of all species at the start, given the first observed counts.

    An observed species whose start is random, by its own law or by differing between the
    states of a mixture, is conditioned on. One whose start is fixed is overridden. A stationary
    network's start only fixes its conserved totals, so it is returned as declared. A watched sum
    is always conditioned on. A ``start`` stands in for the network's own.
    """
    declared, sums = start or network._start, network._added.sums
    for name in observed:
        if name not in declared[0][1]:
            raise InputError(
                f"The network has no species {name!r}.{suggest(name, network.species)}"
            )
    if network.stationary or not observed:
        return with_first_stages(network, declared)

    seen = {name: int(count) for name, count in observed.items() if name not in sums}
    first = declared[0][1]
    random = [
        name
        for name in seen
        if not all(isinstance(s[name], int) and s[name] == first[name] for _, s in declared)
    ]
    log_weights = np.array(
        [math.log(w) + sum(_log_pmf(s[name], seen[name]) for name in random) for w, s in declared]
    )
    if log_weights.max() == -np.inf:
        raise _ruled_out({name: seen[name] for name in random})
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    kept = [(float(w), state) for w, (_, state) in zip(weights, declared, strict=True) if w > 0]
    if moved := [name for name in seen if name not in random and seen[name] != first[name]]:
        plain = network._added.uncounted or network
        for _, state in kept:
            _check_totals(plain, {**state, **{name: seen[name] for name in random}}, seen, moved)
    given: Start = tuple((weight, FrozenDict({**state, **seen})) for weight, state in kept)
    for name in (name for name in sums if name in observed):
        given = _given_sum(given, name, linear_form(sums[name]), int(observed[name]))
    return with_first_stages(network, given)


def with_first_stages(network: BaseNetwork, start: Start) -> Start:
    """Give each first stage the count, or the law, of its staged species."""
    if not (copies := network._added.copies):
        return start
    return tuple(
        (weight, FrozenDict({**state, **{first: state[name] for first, name in copies.items()}}))
        for weight, state in start
    )


def _ruled_out(counts: Mapping[str, int]) -> InputError:
    listed = ", ".join(f"{name} = {count}" for name, count in counts.items())
    return InputError(
        f"The record starts with {listed}, to which initial gives no probability. Give a"
        " start that allows it."
    )


def _given_sum(start: Start, name: str, form: Any, total: int) -> Start:
    """Condition on a sum with positive coefficients, by listing the ways to make it up."""
    ways = [(math.log(weight), state, total - int(form[1])) for weight, state in start]
    for place, (member, step) in enumerate(form[0].items(), start=1):
        earlier, ways = ways, []
        for log_weight, state, left in earlier:
            law, most = state[member], left // int(step)
            options = [law] if isinstance(law, int) else range(most + 1)
            for count in [most] if place == len(form[0]) else options:
                if (log_mass := _log_pmf(law, count)) > -math.inf:
                    chosen = {**state, member: count}
                    ways.append((log_weight + log_mass, chosen, left - int(step) * count))
            if len(ways) > _MOST_WAYS:
                raise InputError(
                    f"The random counts in initial make up {name} = {total} in over "
                    f"{_MOST_WAYS:,} ways. Give some of them numbers."
                )
    if not (ways := [way for way in ways if way[2] == 0]):
        raise _ruled_out({name: total})
    weights = np.exp(np.subtract([way[0] for way in ways], max(way[0] for way in ways)))
    pairs = zip((weights / weights.sum()).tolist(), ways, strict=True)
    return tuple((weight, FrozenDict({**way[1], name: total})) for weight, way in pairs if weight)


def _log_pmf(count: Any, value: int) -> float:
    if isinstance(count, int):
        return 0.0 if count == value else -math.inf
    return float(count.logpmf(value))


def _check_totals(network: BaseNetwork, state: State, seen: State, moved: list[str]) -> None:
    """Refuse to override counts if that adds to, or takes from, a pool with hidden members."""
    for law in network._totals:
        weights = {network.species[index]: int(law[index]) for index in np.flatnonzero(law)}
        changed = [name for name in moved if name in weights]
        change = sum(weights[name] * (seen[name] - state[name]) for name in changed)
        if change and weights.keys() - seen.keys() and any(state[name] != 0 for name in weights):
            total = " + ".join(name if w == 1 else f"{w} {name}" for name, w in weights.items())
            record, declared = (
                ", ".join(f"{name} = {counts[name]}" for name in changed)
                for counts in (seen, state)
            )
            raise InputError(
                f"The record starts with {record} but the network with {declared}, which would"
                f" change the conserved total {total} by {change:+d}. Give an initial that agrees"
                " with the record, a list of possible starts, or stationary=True."
            )


def draw_start(
    network: BaseNetwork, start: Start, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw states from a start, as ``int64[size, species]``."""
    counts = np.empty((size, len(network.species)), dtype=np.int64)
    chosen = np.zeros(size, dtype=np.int64)
    if len(start) > 1:
        chosen = rng.choice(len(start), size=size, p=[weight for weight, _ in start])
    for index in np.unique(chosen):
        rows = np.flatnonzero(chosen == index)
        values = [start[index][1][name] for name in network.species]
        counts[rows] = [value if isinstance(value, int) else 0 for value in values]
        for column, value in enumerate(values):
            if not isinstance(value, int):
                counts[rows, column] = value.rvs(size=len(rows), random_state=rng)
    copies = network._added.copies
    counts[:, columns(network, copies)] = counts[:, columns(network, copies.values())]
    return with_sums(network, counts)


def with_sums(network: BaseNetwork, counts: np.ndarray) -> np.ndarray:
    """Work out the watched sums in ``counts[row, species]``, in place."""
    for name, law in network._added.sums.items():
        values = dict(zip(network.species, counts.T, strict=True))
        counts[:, network.species.index(name)] = evaluate(law, values)
    return counts
