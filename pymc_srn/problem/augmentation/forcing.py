"""Rewrite laws that read the time as laws whose rates are constant over a step.

Over half a step, a factor f(t) becomes w f(t1) + (1 - w) f(t2), where the two times and the weight
are rates that `Clock` sets. Two such halves are the fourth-order commutator-free Magnus method
(Blanes and Moan, 2006), so every solver keeps a generator that is constant, and stays positive.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pymc_srn.network.expression import Call, Expression, Number, Symbol, factors, product, symbols
from pymc_srn.network.formula import call, substitute
from pymc_srn.network.network import Network
from pymc_srn.network.reaction import Reaction
from pymc_srn.network.schedules import Schedule
from pymc_srn.problem.augmentation.augmented import augmented, substituted, with_rates

TIME = "(time)"  # t1
_OTHER_TIME = "(other time)"  # t2
_WEIGHT = "(weight)"  # w
CLOCK = TIME, _OTHER_TIME, _WEIGHT  # the last rates of a network that reads the time

# The last value of a linear schedule holds until this time. Infinity would give NaN in its law.
_NEVER = 1e300


def with_time(network: Network, rates: Mapping[str, Any]) -> tuple[Network, dict[str, Any]]:
    """Return a network with a clock if a law or a linear schedule needs one, and its rates."""
    meanings: dict[str, Expression] = {network.time: Symbol(TIME)} if network.time else {}
    given = dict(rates)
    added: dict[str, Schedule] = {}
    for name, rate in rates.items():
        if isinstance(rate, Schedule) and rate.interpolation == "linear":
            given[name] = Schedule(rate.times, rate.values)
            meanings[name], schedules = _interpolated(name, rate)
            added |= schedules
    laws = [*map(_with_noise, network.reactions), *network._derived.values()]
    if not meanings or not any(meanings.keys() & set(symbols(law)) for law in laws):
        return network, given
    network = with_rates(substituted(network, meanings), (*added, *CLOCK))
    species = set(network.species)
    forcing = tuple(
        tuple(_functions_of_time(_with_noise(reaction), species)) for reaction in network.reactions
    )
    reactions = tuple(map(_averaged, network.reactions))
    network = augmented(network, reactions=reactions, forcing=forcing)
    return network, given | added | dict.fromkeys(CLOCK, 1.0)


def _with_noise(reaction: Reaction) -> Expression:
    """Return an expression that reads all that a reaction's law and its white noise read."""
    return product([reaction.law, reaction.white_noise]) if reaction.white_noise else reaction.law


def _interpolated(name: str, rate: Schedule) -> tuple[Expression, dict[str, Schedule]]:
    """Return the law of a linear schedule, and the three stepwise schedules that it adds.

    In that law, the schedule's own name stands for its value at the last of its times.
    """
    times, values = rate.times, rate.values
    following, since, until = (Symbol(f"{name} ({word})") for word in ("next", "since", "until"))
    share = call("div", call("sub", Symbol(TIME), since), call("sub", until, since))
    rise = call("sub", following, Symbol(name))
    added = {
        following.name: Schedule(times, (*values[1:], values[-1])),
        since.name: Schedule(times, times),
        until.name: Schedule(times, (*times[1:], _NEVER)),
    }
    return call("add", Symbol(name), call("mul", share, rise)), added


def _functions_of_time(law: Expression, species: set[str]) -> Iterator[Expression]:
    """Yield the parts of a law that the steps in time must follow.

    The law is a sum of products of these, and of parts that do not read the time. A part reads a
    count only if that cannot be taken out of it, as in ``t > a * M``. It keeps the constants that
    multiply it, so that its area is about a number of firings.
    """
    if TIME not in symbols(law):
        return
    plain = [factor for factor in factors(law) if species.isdisjoint(symbols(factor))]
    constants = [factor for factor in plain if TIME not in symbols(factor)]
    if len(plain) > len(constants):
        yield product(plain)
    for factor in factors(law):
        if factor in plain or TIME not in symbols(factor):
            continue
        assert isinstance(factor, Call)
        if factor.op in ("add", "sub", "neg", "where"):
            for argument in factor.args:
                yield from _functions_of_time(argument, species)
        else:
            yield product([*constants, factor])


def _averaged(reaction: Reaction) -> Reaction:
    """Put the weighted mean over the clock's two times in place of the factors that read it."""
    terms = factors(reaction.law)
    varying = [term for term in terms if TIME in symbols(term)]
    if not varying:
        return reaction
    first = product(varying)
    second = substitute(first, {TIME: Symbol(_OTHER_TIME)})
    mean = call("add", second, call("mul", Symbol(_WEIGHT), call("sub", first, second)))
    # One weight is negative, so the mean can overshoot 0 where a factor nears it. It is then put
    # at 0. A law that is truly negative stays so, and the solvers report it.
    mean_is_negative = call("lt", mean, Number(0.0))
    law_is_negative = call("lt", call("add", first, second), Number(0.0))
    mean = call("where", call("eq", mean_is_negative, law_is_negative), mean, Number(0.0))
    law = product([mean, *(term for term in terms if term not in varying)])
    return replace(reaction, law=law, constant=None)
