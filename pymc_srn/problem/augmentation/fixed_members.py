"""Put the fixed numbers of indexed rates, such as a contact matrix, into the laws themselves."""

from collections.abc import Mapping
from dataclasses import replace

from pymc_srn.network.expression import (
    Call,
    Expression,
    Number,
    evaluate,
    factors,
    product,
    symbols,
)
from pymc_srn.network.formula import substitute
from pymc_srn.network.network import Network
from pymc_srn.problem.augmentation.augmented import augmented


def with_fixed_members(network: Network, numbers: Mapping[str, Number]) -> Network:
    """Return a network whose laws are as short as if those numbers had been written in them."""
    fixed = {name: number for name, number in numbers.items() if "[" in name}
    if not fixed:
        return network
    reactions = (
        replace(own, law=_folded(substitute(own.law, fixed))) if own.constant is None else own
        for own in network.reactions
    )
    return augmented(network, reactions=tuple(reactions))


def _folded(law: Expression) -> Expression:
    """Multiply together the numbers in each product."""
    if not isinstance(law, Call):
        return law
    terms = factors(law) if law.op in ("mul", "div") else []
    numbers = [term for term in terms if not symbols(term)]
    if len(numbers) < 2:
        return Call(law.op, tuple(map(_folded, law.args)))
    number = Number(float(evaluate(product(numbers), {})))
    return product([number, *(_folded(term) for term in terms if symbols(term))])
