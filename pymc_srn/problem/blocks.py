"""Split the hidden species into blocks that are independent given the observed path.

The likelihood is then a product with one factor for each block. Species that influence nothing
observed, measured or asked for belong to no block: they are summed out.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_srn.network.base import columns, driving_species
from pymc_srn.network.expression import symbols
from pymc_srn.network.network import Network
from pymc_srn.network.reaction import Reaction
from pymc_srn.problem.augmentation.bursts import bursts_of


@dataclass(frozen=True)
class Block:
    """Hidden species, and the reactions (by index) that change them or that they drive.

    One block may have no species: it holds the reactions and readings of observed counts alone.
    """

    species: tuple[str, ...]
    reactions: tuple[int, ...]


def joined_block(network: Network, blocks: Sequence[Block]) -> Block:
    """Return some blocks as one."""
    hidden = {name for block in blocks for name in block.species}
    species = tuple(name for name in network.species if name in hidden)
    return Block(species, tuple(sorted(j for block in blocks for j in block.reactions)))


def species_read(network: Network, reaction: Reaction) -> set[str]:
    """Return the species on which a reaction's propensity depends."""
    return {*reaction.reactants, *symbols(reaction.law)}.intersection(network.species)


def bursting(network: Network, block: Block, *, any_kind: bool = False) -> set[str]:
    """Return the species that a block's reactions with white noise change, or its bursts too."""
    reactions = ((j, network.reactions[j]) for j in block.reactions)
    noisy = [j for j, own in reactions if own.white_noise or (any_kind and own.burst)]
    return {network.species[i] for i in np.flatnonzero(network.stoichiometry[noisy].any(axis=0))}


def split_blocks(
    network: Network, observed: Sequence[str], wanted: Sequence[Collection[str]]
) -> list[Block]:
    """Find the blocks behind the observed species, and behind each group of hidden ones."""
    reads = [species_read(network, reaction) for reaction in network.reactions]
    changes = [{network.species[i] for i in np.flatnonzero(row)} for row in network.stoichiometry]
    needed = set(observed).union(*wanted)
    while (
        more := set().union(*(r for r, c in zip(reads, changes, strict=True) if c & needed))
        - needed
    ):
        needed |= more
    hidden = [name for name in network.species if name in needed and name not in observed]
    active = [j for j, changed in enumerate(changes) if changed & needed]
    triggers = {j: burst.trigger for j, burst in bursts_of(network).items() if j in active}
    active = sorted({*active, *triggers.values()})

    # Each link holds what must be solved together: species by name, reactions by index, and an
    # observed jump, as a tuple, with every reaction that can explain it.
    jumps = network.stoichiometry[:, columns(network, observed)]
    links: list[set] = [{name} for name in hidden] + [{*group} - {*observed} for group in wanted]
    for j in active:
        jump = [tuple(jumps[j])] if jumps[j].any() else []
        links.append({j, *jump, *(reads[j] | changes[j]).intersection(hidden)})
    links += [set(pair) for pair in triggers.items()]
    links.append(_start_together(network).intersection(hidden))
    groups: list[set] = []
    for link in links:
        joined = link.union(*(group for group in groups if group & link))
        groups = [group for group in groups if not group & link] + [joined]

    unhidden = set().union(*(group for group in groups if group.isdisjoint(hidden)))
    blocks = [
        Block(
            tuple(name for name in hidden if name in group), tuple(j for j in active if j in group)
        )
        for group in [*(group for group in groups if not group.isdisjoint(hidden)), unhidden]
        if group or any(set(observed).issuperset(own) for own in wanted)
    ]
    return sorted(
        blocks, key=lambda block: columns(network, block.species) or [len(network.species)]
    )


def _start_together(network: Network) -> set[str]:
    """Return the species whose starting counts may depend on one another."""
    if network.stationary:
        return set(driving_species(network))
    (_, first), *others = network._start
    mixed = {name for _, state in others for name in state if state[name] != first[name]}
    sums = [{*symbols(law)} for law in network._added.sums.values()]
    random = {name for name, count in first.items() if not isinstance(count, int)} | mixed
    return mixed.union(*(members & random for members in sums))
