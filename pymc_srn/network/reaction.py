"""One reaction, the law of mass action, and a change of a count at a set time."""

from collections.abc import Mapping
from dataclasses import dataclass

from pymc_srn.network.expression import Call, Expression, Number, Symbol, product
from pymc_srn.network.formula import format_law
from pymc_srn.network.frozen import FrozenDict


@dataclass(frozen=True, repr=False)
class Reaction:
    """A jump of the counts, and the propensity with which it happens.

    Attributes
    ----------
    label : str
        The name given in the text, or an empty string.
    reactants, products : mapping of str to int
        What is used up and what is made. The propensity is 0 where a reactant is missing.
    law : Expression
        The whole propensity, with mass action written out.
    constant : Expression or None
        The mass-action constant, if the law was given as one.
    white_noise : Expression or None
        The intensity of the gamma white noise on its rate, if it has any.
    """

    label: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    law: Expression
    constant: Expression | None
    white_noise: Expression | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "reactants", FrozenDict(self.reactants))
        object.__setattr__(self, "products", FrozenDict(self.products))

    def __str__(self) -> str:
        label = f"{self.label}: " if self.label else ""
        if self.constant is None:
            return f"{label}{format_equation(self)} ; {format_law(self.law)}"
        return f"{label}{format_equation(self)} @ {format_law(self.constant)}"

    def __repr__(self) -> str:
        return f"<Reaction {self}>"


@dataclass(frozen=True)
class Event:
    """A dose, which adds to a count, or a reset. Its time and amount may read rates."""

    time: Expression
    species: str
    amount: Expression
    is_dose: bool
    is_after: bool = False  # it follows all else at its time, readings too

    def __str__(self) -> str:
        sign = "+=" if self.is_dose else "="
        word = "after" if self.is_after else "at"
        return f"{word} {format_law(self.time)}: {self.species} {sign} {format_law(self.amount)}"


def format_equation(reaction: Reaction) -> str:
    """Write the two sides of a reaction, as in ``A + 2 B -> C``."""
    left, right = (
        " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items())
        for side in (reaction.reactants, reaction.products)
    )
    return f"{left} -> {right}".strip()


def falling_factors(reactants: Mapping[str, int]) -> list[Expression]:
    """Return the factors A, B, B - 1 that count the ordered ways to pick ``A + 2 B``."""
    return [
        Call("sub", (Symbol(name), Number(float(taken)))) if taken else Symbol(name)
        for name, count in reactants.items()
        for taken in range(count)
    ]


def mass_action(constant: Expression, reactants: Mapping[str, int]) -> Expression:
    """Return the propensity k A B (B - 1) of ``A + 2 B``, with no division by 2!."""
    return product([constant, *falling_factors(reactants)])
