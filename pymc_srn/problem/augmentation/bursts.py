"""Give each burst a row of its own in the network's arrays.

A reaction with a burst becomes two. Its *trigger* has the propensity and the fixed changes. The
other makes one molecule of the burst, at the trigger's propensity times the mean size. Read as
ordinary reactions, the two have the right drift, conservation laws and reachable states, which is
all that planning needs. The solvers and the simulators put them together again.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import lgamma

from pymc_srn.errors import InputError
from pymc_srn.network.expression import Call, Expression, Number, product, symbols
from pymc_srn.network.formula import call
from pymc_srn.network.network import Network
from pymc_srn.network.reaction import Burst
from pymc_srn.problem.augmentation.augmented import augmented

_ONE, _TINY = Number(1.0), Number(1e-300)


def with_bursts(network: Network, linear_rates: set[str]) -> Network:
    """Return a network in which the bursts follow the other reactions."""
    reactions, written = list(network.reactions), list(network._written)
    for j, reaction in enumerate(network.reactions):
        if not (burst := reaction.burst):
            continue
        for name in sorted(linear_rates.intersection(symbols(burst.mean))):
            raise InputError(
                f"The mean of the burst in '{written[j]}' cannot follow the linear Schedule of "
                f"{name!r}. Give it a Schedule with short steps."
            )
        products = dict(reaction.reactants)
        products |= {name: products.get(name, 0) + n for name, n in burst.products.items()}
        one_molecule = replace(
            reaction,
            label="",
            products=products,
            law=product([burst.mean, reaction.law]),
            constant=reaction.constant and product([burst.mean, reaction.constant]),
            burst=replace(burst, trigger=j),
        )
        reactions[j] = replace(reaction, burst=None)
        reactions.append(one_molecule)
        written.append(written[j])
    if len(reactions) == len(network.reactions):
        return network
    return augmented(network, reactions=tuple(reactions), written=tuple(written))


def bursts_of(network: Network) -> dict[int, Burst]:
    """Return the bursts of an augmented network, by their rows."""
    return {j: reaction.burst for j, reaction in enumerate(network.reactions) if reaction.burst}


def chance_of_none(burst: Burst) -> Expression:
    """Return the probability of the size 0."""
    if burst.law == "poisson":
        return call("exp", call("neg", burst.mean))
    return call("div", _ONE, call("add", _ONE, burst.mean))


def ratio_of_sizes(burst: Burst) -> Expression:
    """Return the probability of each size of a geometric burst over that of the size before."""
    return call("div", burst.mean, call("add", _ONE, burst.mean))


def shares_of_sizes(burst: Burst, largest: int) -> list[Expression]:
    """Return the probabilities of the sizes from 1 up, each over the mean size.

    The last stands for all the sizes from ``largest`` on. They stay finite as the mean goes to 0.
    """
    none = chance_of_none(burst)
    if burst.law == "geometric":
        ratio = ratio_of_sizes(burst)
        tails = [none, *(call("pow", ratio, Number(float(n))) for n in range(1, largest))]
        tails[1:] = [product([none, power]) for power in tails[1:]]
        return [*(product([none, tail]) for tail in tails[:-1]), tails[-1]]
    mean = call("max", burst.mean, _TINY)
    log_mean = call("log", mean)
    logs = [
        call("sub", product([Number(size - 1.0), log_mean]), Number(lgamma(size + 1)))
        for size in range(1, largest)
    ]
    tail = call("sub", Call("log_gammainc", (Number(float(largest)), _ONE, mean)), log_mean)
    return [*(call("exp", call("sub", own, mean)) for own in logs), call("exp", tail)]


def pairs_in_a_burst(burst: Burst) -> Expression:
    """Return ``E[n (n - 1)] / E[n]`` for the size ``n``."""
    return product([Number(2.0), burst.mean]) if burst.law == "geometric" else burst.mean


def largest_size(room: Iterable[int], steps: Iterable[int], trigger_steps: Iterable[int]) -> int:
    """Return a size at which a burst is sure to leave a box that is so wide in each species."""
    triples = zip(room, steps, trigger_steps, strict=True)
    return min(-(-(width + abs(fixed)) // abs(step)) for width, step, fixed in triples if step)
