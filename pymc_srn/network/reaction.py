"""One reaction, the law of mass action, and the changes of counts at set times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pymc_srn.network.expression import Call, Expression, Number, Symbol, product
from pymc_srn.network.formula import format_law, signed_sum
from pymc_srn.network.frozen import FrozenDict

BURST_LAWS = ("geometric", "poisson")
ALMOST_ONE = 1 + 1e-12  # what chances may add up to by rounding


@dataclass(frozen=True)
class Burst:
    """A random number of a product, from 0 up."""

    law: str  # one of `BURST_LAWS`
    mean: Expression  # of rates
    products: Mapping[str, int]  # what each one adds
    trigger: int = -1  # see `pymc_srn.problem.augmentation.bursts`

    def __str__(self) -> str:
        return f"{self.law}({format_law(self.mean)}) {next(iter(self.products))}"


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
    burst : Burst or None
        A further product whose number is random, if it has one.
    """

    label: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    law: Expression
    constant: Expression | None
    white_noise: Expression | None = None
    burst: Burst | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "reactants", FrozenDict(self.reactants))
        object.__setattr__(self, "products", FrozenDict(self.products))

    def used_up(self, species: str) -> int:
        """Return by how much it lowers a count, its burst aside."""
        return self.reactants.get(species, 0) - self.products.get(species, 0)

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


@dataclass(frozen=True)
class TransferMove:
    """What each molecule of a species becomes, with some chance."""

    source: str
    products: Mapping[str, int]
    chance: Expression  # of rates

    def __str__(self) -> str:
        equation = f"{self.source} -> {' + '.join(_terms(self.products))}".strip()
        return f"{equation} @ {format_law(self.chance)}"


@dataclass(frozen=True)
class Transfer:
    """Moves that happen at once at set times. Each molecule makes at most one of them."""

    times: tuple[Expression, ...]
    moves: tuple[TransferMove, ...]
    is_after: bool  # as for an `Event`
    events_before: int  # the doses and resets that are written before it

    def total_chances(self) -> dict[str, Expression]:
        """Return the chance that a molecule of each source makes any move."""
        chances: dict[str, list[tuple[bool, Expression]]] = {}
        for move in self.moves:
            chances.setdefault(move.source, []).append((True, move.chance))
        return {source: signed_sum(terms) for source, terms in chances.items()}

    def __str__(self) -> str:
        word, times = "after" if self.is_after else "at", ", ".join(map(format_law, self.times))
        return f"{word} {times}: {', '.join(map(str, self.moves))}"


def in_written_order(
    events: Sequence[Event], transfers: Sequence[Transfer]
) -> list[Event | Transfer]:
    """Return the doses, resets and transfers in the order of the text."""
    found: list[Event | Transfer] = list(events)
    for transfer in reversed(transfers):
        found.insert(transfer.events_before, transfer)
    return found


def format_equation(reaction: Reaction) -> str:
    """Write the two sides of a reaction, as in ``A + 2 B -> C``."""
    products = _terms(reaction.products) + [str(reaction.burst)] * bool(reaction.burst)
    return f"{' + '.join(_terms(reaction.reactants))} -> {' + '.join(products)}".strip()


def _terms(side: Mapping[str, int]) -> list[str]:
    return [name if count == 1 else f"{count} {name}" for name, count in side.items()]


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
