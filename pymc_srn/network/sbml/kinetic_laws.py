"""Recognise the form of a kinetic law: mass action, or the net rate of two directions."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.expression import Call, Expression, Number, Symbol, evaluate, factors, symbols
from pymc_srn.network.formula import call, format_law, signed_sum
from pymc_srn.network.limits import MAX_DEPTH
from pymc_srn.network.reaction import falling_factors

DISCRETE = "SBO:0000063"
"""The term of the Systems Biology Ontology for a model whose laws are propensities."""

_ONE = Number(1.0)
_PROBES = 512


def some_times(count: int) -> np.ndarray:
    """Return times of every size, at which to judge a law."""
    return 10.0 ** np.random.default_rng(1).uniform(-3, 6, count)


def without_ones(law: Expression) -> Expression:
    """Drop multiplication and division by 1, which compartments of unit size leave behind."""
    if not isinstance(law, Call):
        return law
    parts = [without_ones(part) for part in law.args]
    if law.op in ("mul", "div") and parts[1] == _ONE:
        return parts[0]
    return parts[1] if law.op == "mul" and parts[0] == _ONE else call(law.op, *parts)


def _swap(law: Expression, factor: Expression, other: Expression) -> Expression | None:
    """Put something else in the place of one factor, or return None if there is no such factor."""
    if law == factor:
        return other
    if isinstance(law, Call) and law.op in ("mul", "div"):
        left, right = law.args
        if law.op == "mul" and (swapped := _swap(right, factor, other)):
            return call("mul", left, swapped)
        if swapped := _swap(left, factor, other):
            return call(law.op, swapped, right)
    return None


def divide_out(law: Expression, reactants: Mapping[str, int]) -> Expression | None:
    """Divide a law by A B (B - 1) for ``A + 2 B``, or return None if those are not its factors."""
    if sum(reactants.values()) > MAX_DEPTH:
        return None
    for factor in falling_factors(reactants):
        if (rest := _swap(law, factor, _ONE)) is None:
            return None
        law = rest
    return without_ones(law)


def _terms(law: Expression, positive: bool = True) -> list[tuple[bool, Expression]]:
    """List the terms of a sum, each with its sign taken out."""
    match law:
        case Call("add" | "sub" as op, (left, right)):
            return _terms(left, positive) + _terms(right, positive == (op == "add"))
        case Call("neg", (operand,)):
            return _terms(operand, not positive)
    for factor in factors(law):
        match factor:
            case Call("neg", (operand,)):
                pass
            case Number(value) if value < 0:
                operand = Number(-value)
            case _:
                continue
        law, positive = _swap(law, factor, operand) or law, not positive
    return [(positive, law)]


@dataclass(frozen=True)
class Kinetics:
    """What a model's names stand for, which decides how its laws can be read.

    Whether a law can be negative, or vanishes without some species, is judged by evaluating it
    at a fixed spread of counts from 0 to 10^12. That covers Hill terms and powers, which no list
    of algebraic patterns would.
    """

    species: Collection[str]
    values: Mapping[str, float]
    volumes: Collection[float]
    discrete: bool
    """Whether the model says that the law of an irreversible reaction is a propensity."""
    scales: Mapping[str, float]
    """The molecules in a unit of a species' amount. The laws read amounts; `values` has counts."""
    clock: str

    def directions(
        self, law: Expression, left: Mapping[str, int], right: Mapping[str, int], reversible: bool
    ) -> list[Expression]:
        """Return the forward propensity, and the reverse one if the law is a net rate.

        The sides include boundary species.
        """
        if self.discrete and not reversible:
            return [law]
        halves = self._split(law, left, right)
        if halves and reversible:
            return halves
        if halves and _two_sided(left, right):
            raise InputError(
                f"it is marked irreversible, but {format_law(law)} is the net rate of two"
                " directions. Mark it reversible, or write two reactions."
            )
        # Antimony's '->' and SBML's default mark a reaction reversible even if it runs one way.
        if reversible and (self._probe(law, left) < 0).any():
            negative = [name for name in symbols(law) if self.values.get(name, 0) < 0]
            note = f" Note that {negative[0]!r} is negative." if negative else ""
            raise InputError(
                f"it is reversible, and its net rate {format_law(law)} does not split clearly"
                " into a forward and a reverse propensity. Write two irreversible reactions or,"
                f" if it only runs forward, mark it irreversible ('=>' in Antimony).{note}"
            )
        return [law]

    def is_difference(
        self, law: Expression, left: Mapping[str, int], right: Mapping[str, int]
    ) -> bool:
        """Tell whether a law is a gain less a loss, as in ``b * A - d * A`` or ``(b - d) * A``."""
        if self._split(law, left, right):
            return True
        # Between two species, a difference of rates is more likely what is left for one branch.
        return not _two_sided(left, right) and any(
            len({sign for sign, _ in terms}) == 2
            and all(symbols(term) and not self._counted(symbols(term)) for _, term in terms)
            and not any(self.clock in symbols(term) for _, term in terms)
            for terms in map(_terms, factors(law))
        )

    def _split(
        self, law: Expression, left: Mapping[str, int], right: Mapping[str, int]
    ) -> list[Expression] | None:
        for factor in factors(law)[:MAX_DEPTH]:
            terms = _terms(factor)
            signs = {sign for sign, _ in terms}
            if len(signs) < 2 or not self._counted(symbols(factor)) or _falls(factor, left):
                continue
            # Unless each side has a species of its own, k * (N - X) may as well be a capacity.
            if not _two_sided(left, right) and not self._is_volume(_swap(law, factor, _ONE)):
                continue
            forward, reverse = (
                _swap(law, factor, signed_sum([term for term in terms if term[0] == sign]))
                for sign in (True, False)
            )
            if (
                forward
                and reverse
                and self._runs(forward, left, right)
                and self._runs(reverse, right, left)
            ):
                return [without_ones(forward), without_ones(reverse)]
        return None

    def _is_volume(self, law: Expression | None) -> bool:
        return (
            law is not None and not symbols(law) and float(evaluate(law, {})) in (1, *self.volumes)
        )

    def _counted(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.species]

    def _runs(self, law: Expression, left: Mapping[str, int], right: Mapping[str, int]) -> bool:
        """Tell whether a law is never negative, needs each reactant, and needs no product."""
        made = self._counted(name for name in right if name not in left)
        return (
            not (self._probe(law, left) < 0).any()
            and not any((self._probe(law, left, [name]) > 0).any() for name in self._counted(left))
            and all((self._probe(law, left, [name]) > 0).any() for name in made)
        )

    def _probe(
        self, law: Expression, present: Mapping[str, int], absent: Collection[str] = ()
    ) -> np.ndarray:
        rng = np.random.default_rng(0)
        values: dict[str, np.ndarray | float] = {}
        for name in symbols(law):
            if name in absent:
                values[name] = 0.0
            elif name in self.species:
                scale = 10.0 ** (rng.choice([1, 3, 12], _PROBES) * rng.random(_PROBES))
                values[name] = np.floor(scale) - 1 + present.get(name, 0)
            elif name == self.clock:
                values[name] = some_times(_PROBES)
            else:  # A rate that is 0 or unset now may be positive later.
                values[name] = self.values.get(name) or 0.5
            values[name] /= self.scales.get(name, 1.0)
        return evaluate(law, values)


def _two_sided(left: Mapping[str, int], right: Mapping[str, int]) -> bool:
    """Tell whether each side of a reaction has a species of its own."""
    return bool(left.keys() - right.keys() and right.keys() - left.keys())


def _falls(factor: Expression, reactants: Mapping[str, int]) -> bool:
    """Tell whether a factor is like A - 1 in a reaction of A, which counts pairs."""
    match factor:
        case Call("sub", (Symbol(name), Number(taken))):
            return taken <= reactants.get(name, 0)
    return False
