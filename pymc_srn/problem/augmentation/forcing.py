"""Rewrite laws that read the time as laws whose rates are constant over a step.

Over half a step, a factor f(t) becomes w f(t1) + (1 - w) f(t2), where the two times and the weight
are rates that `Clock` sets. Two such halves are the fourth-order commutator-free Magnus method
(Blanes and Moan, 2006), so every solver keeps a generator that is constant, and stays positive.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pymc_srn.network.expression import Call, Expression, Number, Symbol, factors, product, symbols
from pymc_srn.network.formula import substitute
from pymc_srn.network.network import Network
from pymc_srn.network.rates import Schedule
from pymc_srn.network.reaction import Reaction
from pymc_srn.problem.augmentation.augmented import augmented, substituted, with_rates

CLOCK = TIME, _OTHER, _WEIGHT = "(time)", "(other time)", "(weight)"  # a network's last rates


def with_time(network: Network, rates: Mapping[str, Any]) -> tuple[Network, dict[str, Any]]:
    """Return a network with a clock if a law or a linear schedule needs one, and its rates."""
    meanings: dict[str, Expression] = {network.time: Symbol(TIME)} if network.time else {}
    given = dict(rates)
    added: dict[str, Schedule] = {}
    for name, rate in rates.items():
        if isinstance(rate, Schedule) and rate.interpolation == "linear":
            meanings[name], given[name], own = _line(name, rate)
            added |= own
    laws = [*map(_whole_law, network.reactions), *network._derived.values()]
    if not meanings or not any(meanings.keys() & set(symbols(law)) for law in laws):
        return network, given
    network = with_rates(substituted(network, meanings), (*added, *CLOCK))
    counted = set(network.species)
    forcing = tuple(
        tuple(_functions(_whole_law(reaction), counted)) for reaction in network.reactions
    )
    network = augmented(
        network, reactions=tuple(map(_averaged, network.reactions)), forcing=forcing
    )
    return network, given | added | dict.fromkeys(CLOCK, 1.0)


def _whole_law(reaction: Reaction) -> Expression:
    return product([reaction.law, reaction.white_noise]) if reaction.white_noise else reaction.law


def _line(name: str, rate: Schedule) -> tuple[Expression, Schedule, dict[str, Schedule]]:
    """Return a linear schedule as a law of constant ones: its own values, and three more."""
    times, values = rate.times, rate.values
    share = Call("sub", (Symbol(TIME), Symbol(f"{name} (since)")))
    share = Call(
        "div", (share, Call("sub", (Symbol(f"{name} (until)"), Symbol(f"{name} (since)"))))
    )
    rise = Call("sub", (Symbol(f"{name} (next)"), Symbol(name)))
    law = Call("add", (Symbol(name), Call("mul", (share, rise))))
    others = {"next": (*values[1:], values[-1]), "since": times, "until": (*times[1:], 1e300)}
    added = {f"{name} ({word})": Schedule(times, own) for word, own in others.items()}
    return law, Schedule(times, values), added


def _functions(law: Expression, counted: set[str]) -> Iterator[Expression]:
    """Yield the largest parts of a law that read the time and no count."""
    if TIME not in (names := symbols(law)):
        return
    if counted.isdisjoint(names):
        yield law
    elif isinstance(law, Call):
        for argument in law.args:
            yield from _functions(argument, counted)


def _averaged(reaction: Reaction) -> Reaction:
    terms = factors(reaction.law)
    if not (varying := [term for term in terms if TIME in symbols(term)]):
        return reaction
    first = product(varying)
    second = substitute(first, {TIME: Symbol(_OTHER)})
    mean = Call("add", (second, Call("mul", (Symbol(_WEIGHT), Call("sub", (first, second))))))
    # The weight is above 1, and may overshoot where a factor nears 0. A law's own sign survives.
    signs = (Call("lt", (x, Number(0.0))) for x in (mean, Call("add", (first, second))))
    mean = Call("where", (Call("eq", tuple(signs)), mean, Number(0.0)))
    law = product([mean, *(term for term in terms if term not in varying)])
    return replace(reaction, law=law, constant=None)
