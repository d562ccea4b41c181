"""Rewrite a kinetic law in amounts as a propensity in counts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

from pymc_srn.network.expression import Call, Expression, Number, Symbol, product, symbols
from pymc_srn.network.formula import call
from pymc_srn.network.reaction import falling_factors


@dataclass
class _Monomial:
    """A number times some factors, over others."""

    number: float = 1.0
    above: list[Expression] = field(default_factory=list)
    below: list[Expression] = field(default_factory=list)

    def written(self) -> Expression:
        # Units that cancel do so only to the last digit or two.
        number = float(f"{self.number:.14g}")
        law = product([Number(number)] * (number != 1) + self.above)
        for factor in self.below:
            law = call("div", law, factor)
        return law


def rescaled(
    law: Expression, scales: Mapping[str, float], scale: float, reactants: Mapping[str, int]
) -> Expression:
    """Return ``scale * law``, with each species' amount given by its count over its own scale.

    If the law has as many factors ``A`` as the reaction has molecules of A, they become the
    ways to pick those molecules: ``A * A`` in ``2 A -> B`` becomes ``A * (A - 1)``.
    """
    term = _collected(law, scales, reactants)
    term.number *= scale
    for name, count in reactants.items():
        places = [index for index, factor in enumerate(term.above) if factor == Symbol(name)]
        if len(places) == count:
            for index, factor in zip(places, falling_factors({name: count}), strict=True):
                term.above[index] = factor
    return term.written()


def in_counts(formula: Expression, scales: Mapping[str, float], scale: float = 1.0) -> Expression:
    """Return ``scale * formula`` in counts, exactly as it was written if nothing is converted."""
    if scale == 1 and scales.keys().isdisjoint(symbols(formula)):
        return formula
    return rescaled(formula, scales, scale, {})


def _collected(
    law: Expression, scales: Mapping[str, float], reactants: Mapping[str, int]
) -> _Monomial:
    match law:
        case Number(value) if value:
            return _Monomial(value)
        case Symbol(name):
            return _Monomial(1 / scales.get(name, 1.0), [law])
        case Call("mul", (left, right)):
            a, b = (_collected(side, scales, reactants) for side in (left, right))
            return _Monomial(a.number * b.number, a.above + b.above, a.below + b.below)
        case Call("div", (left, right)):
            a, b = _collected(left, scales, reactants), _collected(right, scales, {})
            if b.number:
                return _Monomial(a.number / b.number, a.above + b.below, a.below + b.above)
        case Call("sub", (Symbol(name), Number(taken))) if taken in range(reactants.get(name, 0)):
            return _Monomial(1 / scales[name], [law])  # It counts pairs already.
        case Call("add" | "sub" as op, sides) if all(scales.keys() & symbols(x) for x in sides):
            return _sum(op, *(_collected(side, scales, {}) for side in sides))
        case Call("pow", (base, Number(power))) if power in reactants.values():
            match _collected(base, scales, {}):
                case _Monomial(number, [Symbol(name)], []) if reactants.get(name) == power:
                    if number > 0 and abs(power * math.log10(number)) < 200:
                        return _Monomial(number**power, [Symbol(name)] * int(power))
    if isinstance(law, Call):
        law = call(law.op, *(in_counts(part, scales) for part in law.args))
    return _Monomial(1.0, [law])


def _sum(op: str, left: _Monomial, right: _Monomial) -> _Monomial:
    """Take a common unit out of two terms, so that a total of species keeps whole coefficients."""
    common = 1.0
    if 0 < abs(left.number) / 100 <= abs(right.number) <= abs(left.number) * 100 < math.inf:
        ratio = Fraction(right.number / left.number).limit_denominator(100)
        if math.isclose(ratio * left.number, right.number, rel_tol=1e-14):
            common = abs(left.number) / ratio.denominator
    terms = (replace(term, number=term.number / common).written() for term in (left, right))
    return _Monomial(common, [call(op, *terms)])
