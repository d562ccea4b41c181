"""Turn each gamma wait into a chain of exponential ones.

A staged species stays in the network as the total of its stages, so all that reads or reports it
needs no change. Every new molecule enters the first stage. If several of its reactions have stages,
their waits run side by side, and a stage is one step of each.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement
from itertools import product as combinations
from math import factorial, prod

from pymc_srn.network.expression import Call, Expression, Number, factors, product
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.network import Network
from pymc_srn.network.reaction import Event, Reaction, falling_factors
from pymc_srn.network.stages import staged_species
from pymc_srn.network.start import with_first_stages
from pymc_srn.problem.augmentation.augmented import augmented


def with_stages(network: Network) -> Network:
    """Return a network that has a hidden species for each stage."""
    for species, shapes in staged_species(network.reactions, network.stages).items():
        chain = _Chain(species, shapes)
        pairs = zip(network.reactions, network._written, strict=True)
        split = [(part, written) for own, written in pairs for part in chain.reactions(own)]
        empty = dict.fromkeys(chain.names.values(), 0)
        network = augmented(
            network,
            species=(*network.species, *empty),
            reactions=tuple(part for part, _ in split),
            written=tuple(written for _, written in split),
            _events=tuple(part for event in network._events for part in chain.events(event)),
            _start=tuple((w, FrozenDict({**state, **empty})) for w, state in network._start),
            parts=FrozenDict({**network._added.parts, species: tuple(empty)}),
        )
        network = augmented(network, _start=with_first_stages(network, network._start))
    return network


class _Chain:
    """The stages of one species, given the shape of each of its waits by the reaction's label."""

    def __init__(self, species: str, shapes: Mapping[str, int]) -> None:
        self.species, self.shapes = species, shapes
        self.names = {
            steps: f"{species} (stage {', '.join(str(step + 1) for step in steps)})"
            for steps in combinations(*map(range, shapes.values()))
        }
        self.first = next(iter(self.names.values()))

    def events(self, event: Event) -> Iterator[Event]:
        """Yield a dose or reset, and what it does to the stages."""
        yield event
        if event.species == self.species:
            yield replace(event, species=self.first)
            for name in [] if event.is_dose else [*self.names.values()][1:]:
                yield replace(event, species=name, amount=Number(0.0))

    def reactions(self, reaction: Reaction) -> Iterator[Reaction]:
        """Yield the reactions that one becomes."""
        if (burst := reaction.burst) and self.species in burst.products:
            entering = FrozenDict({**burst.products, self.first: 1})
            reaction = replace(reaction, burst=replace(burst, products=entering))
        if reaction.label in self.shapes:
            yield from self._waits(reaction)
            return
        taken = max(reaction.used_up(self.species), 0)
        for stages in combinations_with_replacement(self.names.values(), taken):
            yield self._taking(reaction, Counter(stages))

    def _waits(self, reaction: Reaction) -> Iterator[Reaction]:
        """Yield the steps of a reaction that has stages. Only the last has its effects."""
        clock, shape = [*self.shapes].index(reaction.label), self.shapes[reaction.label]
        for steps, name in self.names.items():
            step = _times(shape, self._taking(reaction, Counter([name])))
            if steps[clock] + 1 == shape:
                yield step
                continue
            following = self.names[(*steps[:clock], steps[clock] + 1, *steps[clock + 1 :])]
            others = {other: count for other, count in step.reactants.items() if other != name}
            yield replace(step, label="", products=others | {following: 1}, burst=None)

    def _taking(self, reaction: Reaction, taken: Counter[str]) -> Reaction:
        """Return the share of a reaction that takes its molecules from these stages."""
        species, count = self.species, taken.total()
        reactants, products = dict(reaction.reactants), dict(reaction.products)
        if made := count - reaction.used_up(species):
            products[self.first] = made
        if not count:
            return replace(reaction, products=products)
        is_all = reactants[species] == count
        if is_all:  # so the stages are the reactants, and the total only follows them
            products[species] = -reaction.used_up(species)
            del reactants[species]

        terms, among_all = factors(reaction.law), falling_factors({species: count})
        is_factor = all(term in terms for term in among_all)
        if is_factor:
            for term in among_all:
                terms.remove(term)
        else:
            terms.append(_reciprocal(product(among_all)))
        share = replace(
            reaction,
            reactants=reactants | taken,
            products=products,
            law=product([*terms, *falling_factors(taken)]),
            constant=reaction.constant if is_factor and is_all else None,
        )
        return _times(factorial(count) // prod(map(factorial, taken.values())), share)


def _reciprocal(count: Expression) -> Expression:
    """Return one over a count, which may be 0 where the reaction cannot fire."""
    return Call("div", (Number(1.0), Call("max", (count, Number(1.0)))))


def _times(factor: int, reaction: Reaction) -> Reaction:
    if factor == 1:
        return reaction
    number = Number(float(factor))
    constant = reaction.constant and product([number, reaction.constant])
    return replace(reaction, law=product([number, reaction.law]), constant=constant)
