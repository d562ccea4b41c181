"""Compile reactions into the arrays from which the kernels simulate them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_srn.network.expression import (
    Call,
    Expression,
    Number,
    Symbol,
    evaluate,
    factors,
    product,
    symbols,
)
from pymc_srn.network.network import Network
from pymc_srn.network.reaction import Burst
from pymc_srn.problem.augmentation.forcing import CLOCK
from pymc_srn.problem.laws.programs import compile_programs
from pymc_srn.simulation.firing import Mechanism

# Short lists of tasks are padded to one length, so that the processor can predict their loops.
_PADDED = 6


@dataclass(frozen=True)
class Move:
    """A law, which is 0 where a reactant is missing, and the change of counts that goes with it."""

    law: Expression
    reactants: Mapping[str, int] = field(default_factory=dict)
    change: Mapping[str, int] = field(default_factory=dict)
    white_noise: Expression | None = None
    burst: Burst | None = None  # that it triggers
    molecule: int = -1  # the place of the move that makes one molecule of that


def moves_of(network: Network, reactions: Sequence[int]) -> list[Move]:
    """Return the moves of some reactions, among which is the trigger of each of their bursts."""
    moves, bursts = [], {}
    for place, j in enumerate(reactions):
        steps, own = network.stoichiometry[j], network.reactions[j]
        change = {network.species[i]: int(steps[i]) for i in np.flatnonzero(steps)}
        if own.burst:
            bursts[place] = own.burst
            moves.append(Move(Number(0.0), change=change))
        else:
            moves.append(Move(own.law, own.reactants, change, own.white_noise))
    for place, burst in bursts.items():
        trigger = reactions.index(burst.trigger)
        moves[trigger] = replace(moves[trigger], burst=burst, molecule=place)
    return moves


def padded(count: int) -> int:
    """Return the number of slots that a level of a tree takes."""
    return max(4, -(-count // 4) * 4)


def compile_mechanism(
    species: Sequence[str],
    parameters: Sequence[str],
    firing: Sequence[Move],
    observed: Sequence[Move] = (),
    others: Sequence[Move] = (),
) -> Mechanism:
    """Compile moves on these species, ignoring changes to any other.

    The laws are numbered in the order given, and each of the first two groups is `padded`. The
    ``others`` belong to no tree and are evaluated only on demand, without their sign.
    """
    moves: list[Move] = []
    for group in (firing, observed):
        moves += [*group, *[Move(Number(0.0))] * (padded(len(group)) - len(group))]
    in_trees = len(moves)
    moves += others
    slots = {name: len(moves) + i for i, name in enumerate(species)}
    one = len(moves) + len(species)

    parents: dict[int, tuple[int, int]] = {}
    levels, total = _grow_tree(0, padded(len(firing)), one + 1, parents)
    _, hazard = _grow_tree(padded(len(firing)), padded(len(observed)), total + 1, parents)

    forms = [_form(move, slots, one) for move in moves]
    forms[in_trees:] = [
        ([Call("abs", (x,)) for x in two], terms) for two, terms in forms[in_trees:]
    ]
    readers: dict[str, set[int]] = {name: set() for name in species}
    for j, move in enumerate(moves[:in_trees]):
        for name in slots.keys() & {*symbols(move.law), *move.reactants}:
            readers[name].add(j)

    def recipe(change: Mapping[str, int], laws: set[int]) -> list[list[tuple[int, int]]]:
        nodes: set[tuple[int, int]] = set()
        for slot in laws:
            while slot in parents:
                nodes.add(parents[slot])
                slot = parents[slot][0]
        return [
            [(slots[name], step) for name, step in change.items()],
            [(j, 0) for j in sorted(laws) if not forms[j][1][3]],
            [(j, 0) for j in sorted(laws) if forms[j][1][3]],
            sorted(nodes),  # a node's slot is above those of its children
        ]

    recipes = []
    for move in moves:
        change = {name: step for name, step in move.change.items() if name in slots}
        changed = slots.keys() & {*change, *(moves[move.molecule].change if move.burst else ())}
        recipes.append(recipe(change, set().union(*(readers[name] for name in changed))))
    recipes.append(recipe({}, set(range(in_trees))))
    for kind in (0, 1, 3):
        lists = [tasks[kind] for tasks in recipes[: len(firing)] if tasks[kind]]
        length = min(max(map(len, lists), default=0), _PADDED)
        for tasks in lists:
            tasks += [(one, 0) if kind == 0 else tasks[-1]] * (length - len(tasks))
    ends = np.cumsum([0, *(len(tasks) for kinds in recipes for tasks in kinds)])
    changes = [
        [
            (slots[name], step, move.reactants[name] + step if is_used else -1, bool(readers[name]))
            for name, step in move.change.items()
            if name in slots
            for is_used in [step < 0 and name in move.reactants]
        ]
        for move in firing
    ]
    programs = [two[k] for k in range(2) for two, _ in forms]
    programs += [move.white_noise or Number(0.0) for move in moves]
    programs += [move.burst.mean if move.burst else Number(0.0) for move in moves]
    bursts = [(x.molecule, x.burst.law == "geometric") if x.burst else (-1, -1) for x in moves]
    return Mechanism(
        programs=compile_programs(programs, parameters, [""] * len(moves) + [*species]),
        monomials=np.array([terms for _, terms in forms], dtype=np.int64),
        tasks=np.array([task for kinds in recipes for tasks in kinds for task in tasks]),
        recipes=ends,
        levels=np.array(levels),
        changes=np.array([entry for own in changes for entry in own], dtype=np.int64),
        first_change=np.cumsum([0, *map(len, changes)]),
        bursts=np.array(bursts, dtype=np.int64),
        depth=len(levels),
        firing=len(firing),
        trees=in_trees,
        laws=len(moves),
        species=len(species),
        total=total,
        hazard=hazard,
        width=hazard + 1,
    )


def describe_bad_propensity(network: Network, rates: np.ndarray, state: Mapping[str, int]) -> str:
    """Say which propensity is negative or not finite in a state, and what to do."""
    values = {**dict(zip(network.parameters, rates, strict=True)), **state}
    for reaction, written in zip(network.reactions, network._written, strict=True):
        if not values.keys() >= {*reaction.reactants, *symbols(reaction.law)}:
            continue  # the state is one block's, and the reaction another's
        if reaction.white_noise and not (noise := evaluate(reaction.white_noise, values)) >= 0:
            return f"the white noise of '{written}' is {noise:g}. It must not be negative."
        enabled = all(state[name] >= need for name, need in reaction.reactants.items())
        value = float(evaluate(reaction.law, values))
        if enabled and not 0 <= value < np.inf:
            names = [name for name in symbols(reaction.law) if name not in CLOCK[1:]]
            read = ", ".join(f"{name} = {values[name]:.12g}" for name in names)
            return (
                f"the propensity of '{written}' is {value:g}, with {read}. It must be finite and "
                "not negative in every state reached. Correct the law, or wrap it in max(0, ...)."
            )
    return "a rate is negative, undefined or too large to compute with. Check the rates."


def _grow_tree(
    first: int, count: int, free: int, parents: dict[int, tuple[int, int]]
) -> tuple[list[int], int]:
    """Stack nodes on ``count`` slots, from slot ``free`` on; return the levels and the root.

    ``parents`` receives, for each slot, its parent and that parent's first child.
    """
    levels = [first]
    while True:
        parents |= {first + i: (free + i // 4, first + i // 4 * 4) for i in range(count)}
        if count == 4:
            return levels, free
        first, count = free, padded(count // 4)
        free += count
        levels.insert(0, first)


def _form(
    move: Move, slots: Mapping[str, int], one: int
) -> tuple[list[Expression], tuple[int, int, int, bool]]:
    """Return a move's coefficient and the rest of its law, and its row of `Mechanism.monomials`."""
    terms = factors(move.law)
    constant = [term for term in terms if slots.keys().isdisjoint(symbols(term))]
    varying = [term for term in terms if term not in constant]
    monomial: tuple[int, int, int, bool] | None = None
    match varying:
        case []:
            monomial, implied = (one, one, 0, False), {}
        case [Symbol(a)]:
            monomial, implied = (slots[a], one, 0, False), {a: 1}
        case [Symbol(a), Symbol(b)]:
            monomial, implied = (slots[a], slots[b], 0, False), {a: 1, b: 1}
        case [Symbol(a), Call("sub", (Symbol(b), Number(1.0)))] if a == b:
            monomial, implied = (slots[a], slots[a], 1, False), {a: 2}
    if monomial and all(implied.get(name, 0) >= need for name, need in move.reactants.items()):
        return [product(constant), Number(1.0)], monomial
    law = product(varying)
    for name, need in move.reactants.items():
        law = Call("where", (Call("lt", (Symbol(name), Number(need))), Number(0.0), law))
    return [product(constant), law], (one, one, 0, True)
