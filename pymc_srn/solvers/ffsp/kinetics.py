"""A block's reactions as seen from the species that its FFSP keeps.

Each propensity is split into factors by what they read, so that little is left to compute when the
rates change, and so that a projection estimates only what involves dropped species.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_srn.network.base import columns
from pymc_srn.network.expression import Call, Expression, Number, Symbol, factors, product, symbols
from pymc_srn.network.reaction import Burst, Reaction
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.laws.programs import compile_programs
from pymc_srn.problem.laws.readings import Reading, compile_noise
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.timeline import jump_kinds
from pymc_srn.solvers.ffsp.kernels.structures import Kinetics


@dataclass(frozen=True, eq=False)
class Scheme:
    """The reactions that change a kept or an observed species, in the order of `Kinetics`.

    The arrays go on past the `reactions`, to the doses and resets of kept species, and last to the
    passage between windows if there are any.
    """

    species: tuple[str, ...]
    shown: tuple[str, ...]  # all but the counters of increments, which have no marginals
    reactions: tuple[int, ...]
    needs: np.ndarray  # (reaction, species)
    keeps: np.ndarray  # (reaction, species) 0 where a reset clears the count, else 1
    steps: np.ndarray  # (reaction, species)
    kind: np.ndarray  # (reaction) the block's own number for its jump, or -1
    own_kind: np.ndarray  # (kind + 1) that number for each of the timeline's kinds, then -1
    clearing: int  # the timeline's kind of jump that clears the counters of increments, or -1
    passage: int  # and the kind, after all of its own, that leads to the next window, or -1
    scalars: tuple[Expression, ...]  # (reaction) the factor that reads no hidden count
    fixed: tuple[Expression, ...]  # (reaction) that which reads kept counts alone
    coupled: tuple[Expression, ...]  # (reaction) that which reads both kept counts and more
    dropped: tuple[Expression, ...]  # (table) the distinct factors that read dropped species
    observed: list[int]  # the columns of observed counts that the other factors read
    readings: dict[int, Reading]  # by column
    is_forced: bool  # some laws read the time
    bursts: dict[int, Burst]  # by row, until a box gives them their sizes
    inputs: tuple[Sequence[str], Sequence[str]]  # the rates and the counts that programs read
    kinetics: Kinetics

    @classmethod
    def build(
        cls, problem: Problem, block: Block, kept: tuple[str, ...], windows: bool = False
    ) -> Scheme:
        network, records = problem.network, problem.records
        changes, kinds = jump_kinds(network, records.observed)
        steps = network.stoichiometry[:, columns(network, kept)]
        reactions = [j for j in block.reactions if kinds[j] >= 0 or steps[j].any()]
        reactions.sort(key=lambda j: kinds[j])
        keeps, adds = (own[:, columns(network, kept)] for own in problem.resets[:2])
        maps = np.flatnonzero(((keeps == 0) | (adds != 0)).any(axis=1))
        clears = bool(network._added.increments)
        if windows:
            maps = np.append(maps, len(keeps))
            keeps = np.vstack([keeps, keeps[0] if clears else np.ones(len(kept), np.int64)])
            adds = np.vstack([adds, adds[0] if clears else np.zeros(len(kept), np.int64)])
        kind = np.append(kinds[reactions], len(changes) + maps)
        own, own_kind = np.unique(kind[kind >= 0]), np.full(len(changes) + len(keeps) + 1, -1)
        own_kind[own] = np.arange(len(own))
        kind = own_kind[kind]

        dropped = set(block.species) - set(kept)
        parts = [_split(network.reactions[j], set(kept), dropped) for j in reactions]
        one = product([])
        parts += [[one] * 4] * len(maps)
        scalars, fixed, coupled, estimated = ([part[i] for part in parts] for i in range(4))
        tables = tuple(dict.fromkeys(factor for factor in estimated if factor != one))
        read = {name for factor in (*scalars, *coupled) for name in symbols(factor)}
        readings = problem.readings_of(block)
        read = read.union(*(reading.species for reading in readings.values()))
        observed = [i for i, name in enumerate(records.observed) if name in read]
        is_simple = [r.species <= {*kept} and not r.others for r in readings.values()]
        counts = [*kept, *(records.observed[i] for i in observed)]
        kinetics = Kinetics(
            programs=compile_programs([*scalars, *coupled], network.parameters, counts),
            coupled=np.array([factor != one for factor in coupled], np.int64),
            table=np.array([tables.index(f) if f != one else -1 for f in estimated], np.int64),
            first=np.searchsorted(kind, np.arange(len(own) + 1)),
            hazards=len(reactions),
            noise=compile_noise([*readings.values()], counts),
            is_simple=np.array(is_simple, np.int64),
        )
        needs = network._needs[:, columns(network, kept)][reactions]
        return cls(
            species=kept,
            shown=tuple(name for name in kept if name not in network._added.increments),
            reactions=tuple(reactions),
            needs=np.vstack([needs, 0 * adds[maps]]),
            keeps=np.vstack([np.ones_like(needs), keeps[maps]]),
            steps=np.vstack([steps[reactions], adds[maps]]),
            kind=kind,
            own_kind=own_kind,
            clearing=len(changes) if clears else -1,
            passage=len(changes) + len(keeps) - 1 if windows else -1,
            scalars=tuple(scalars),
            fixed=tuple(fixed),
            coupled=tuple(coupled),
            dropped=tables,
            observed=observed,
            readings=readings,
            is_forced=bool(problem.clock(block)),
            bursts={row: x for row, j in enumerate(reactions) if (x := network.reactions[j].burst)},
            inputs=(network.parameters, counts),
            kinetics=kinetics,
        )


def _split(reaction: Reaction, kept: set[str], dropped: set[str]) -> list[Expression]:
    """Return the factors that read no hidden count, kept ones alone, more, and dropped ones."""
    groups: list[list[Expression]] = [[], [], [], []]
    for factor in factors(reaction.law):
        names = set(symbols(factor))
        groups[
            3 if names & dropped else 0 if not names & kept else 1 if names <= kept else 2
        ].append(factor)
    parts = [product(group) for group in groups]
    # Mass action vanishes by itself where a reactant is missing, and the lattice sees to kept ones.
    for name, count in reaction.reactants.items():
        if reaction.constant is None and name not in kept:
            present, group = Call("le", (Number(count), Symbol(name))), 3 if name in dropped else 0
            parts[group] = Call("where", (present, parts[group], Number(0.0)))
    return parts
