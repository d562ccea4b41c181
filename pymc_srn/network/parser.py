"""Parse a network's text: one reaction, definition or event to a line."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

from pymc_srn.errors import InputError, suggest
from pymc_srn.network import limits
from pymc_srn.network.expression import Expression, evaluate, symbols
from pymc_srn.network.formula import format_law, substitute
from pymc_srn.network.reaction import Event, Reaction, mass_action
from pymc_srn.network.scanner import Scanner
from pymc_srn.network.start import whole_count

_ONE_WAY = ("->", "-->", "=>", "→")
_TWO_WAY = ("<->", "<-->", "<=>", "↔", "⇌", "⇄")
_COEFFICIENT = re.compile(r"[0-9.]+")


@dataclass
class Parsed:
    """What a text declares. Definitions are already written out in the laws."""

    reactions: list[Reaction] = field(default_factory=list)
    derived: dict[str, Expression] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    species: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()


@dataclass
class _Statement:
    """One direction of a reaction as it was written, with its place."""

    scanner: Scanner
    column: int
    label: str
    reactants: dict[str, int]
    products: dict[str, int]
    formula: Expression
    is_mass_action: bool


def parse(text: str, counted: Collection[str] = (), time: str | None = None) -> Parsed:
    """Parse a network. Names in `counted` are species even if no reaction changes them."""
    statements: list[_Statement] = []
    definitions: dict[str, tuple[Scanner, Expression]] = {}
    events: list[tuple[Scanner, Event]] = []
    size = 0
    for scanner in _lines(text):
        first = scanner.column
        name = scanner.name()
        if name and scanner.take(":="):
            if name in definitions:
                raise scanner.error(f"{name!r} is defined twice. Remove one definition.", first)
            definitions[name] = scanner, scanner.law()
        elif name in ("at", "after") and "=" in scanner.line and not {"@", ";"} & set(scanner.line):
            events += [(scanner, event) for event in _events(scanner, name == "after")]
        else:
            if not (name and scanner.take(":")):
                name, scanner.column = "", first
            statements += _reaction(scanner, name)
        if not scanner.done:
            hint = "Write products with '*', and each reaction on a line of its own."
            raise scanner.expected("an operator or the end of the line", hint)
        if len(statements) > limits.MAX_REACTIONS:
            raise scanner.error(f"the limit is {limits.MAX_REACTIONS:,} reactions.", first)
        if len(events) > limits.MAX_EVENTS:
            raise scanner.error(f"the limit is {limits.MAX_EVENTS:,} doses and resets.", first)
        if (size := size + scanner.size) > limits.MAX_TOTAL_SIZE:
            raise scanner.error(limits.TOO_MUCH, first)
    if not statements:
        raise InputError("The network has no reactions. Write one to a line, as in 'A -> B @ k'.")
    return _Resolver(statements, definitions, counted, time).resolve(events)


def _lines(text: str) -> Iterator[Scanner]:
    if len(text) > limits.MAX_CHARACTERS:
        raise InputError(f"The network's text is over {limits.MAX_CHARACTERS:,} characters long.")
    for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), start=1):
        if (code := line.partition("#")[0].rstrip()).strip():
            yield Scanner(number, code)


def _events(scanner: Scanner, is_after: bool) -> Iterator[Event]:
    hint = "An event reads 'at 10, 20: A += 5, B = 0'."
    times = [scanner.law()]
    changes: list[tuple[str, Expression, bool]] = []
    while scanner.take(","):
        times.append(scanner.law())
    if not scanner.take(":"):
        raise scanner.expected("':' after the times", hint)
    while not changes or scanner.take(","):
        if not (species := scanner.name()):
            raise scanner.expected("the name of a species", hint)
        if not (sign := scanner.take("+=", "=")):
            raise scanner.expected("'+=' for a dose or '=' for a reset", hint)
        changes.append((species, scanner.law(), sign == "+="))
    events = (Event(time, *change, is_after) for time in times for change in changes)
    return islice(events, limits.MAX_EVENTS + 1)


def _reaction(scanner: Scanner, label: str) -> list[_Statement]:
    left = _side(scanner)
    arrow = scanner.take(*_TWO_WAY, *_ONE_WAY)
    if not arrow:
        hint = "A reaction reads 'A + 2 B -> C @ k'; values go in rates= and initial=."
        raise scanner.expected("'->' or '<->'", hint)
    right = _side(scanner)
    mark = scanner.take("@", ";")
    if not mark:
        raise scanner.expected("'@' and a mass-action constant, or ';' and a whole propensity")

    def direction(name: str, reactants: dict[str, int], products: dict[str, int]) -> _Statement:
        column = scanner.column
        return _Statement(scanner, column, name, reactants, products, scanner.law(), mark == "@")

    if arrow in _ONE_WAY:
        forward = direction(label, left, right)
        if scanner.line.startswith(",", scanner.column):
            raise scanner.error("'->' takes one rate. Use '<->' for two, and '.' for decimals.")
        return [forward]
    forward = direction(label and f"{label}_forward", left, right)
    if not scanner.take(","):
        hint = f"'<->' takes one for each direction, as in 'A <-> B {mark} forward, reverse'."
        raise scanner.expected("',' and the reverse rate", hint)
    return [forward, direction(label and f"{label}_reverse", right, left)]


def _side(scanner: Scanner) -> dict[str, int]:
    side: dict[str, int] = {}
    if scanner.take("∅"):
        return side
    while True:
        first = scanner.column
        digits = scanner.match(_COEFFICIENT)
        starred = digits and scanner.take("*")
        name = scanner.name()
        if not name:
            if not side and not starred and digits in ("", "0"):
                return side
            raise scanner.expected("the name of a species")
        whole = re.fullmatch(r"0*([1-9][0-9]{0,8})(\.0*)?", digits or "1")
        if whole:
            side[name] = side.get(name, 0) + int(whole[1])
        if not whole or side[name] > limits.MAX_COEFFICIENT:
            problem = f"a coefficient must be a whole number from 1 to {limits.MAX_COEFFICIENT:,}."
            raise scanner.error(problem, first)
        if not scanner.take("+"):
            return side


class _Resolver:
    """Tells species from rates once every line is read, and checks what needs that knowledge."""

    def __init__(
        self,
        statements: list[_Statement],
        definitions: dict[str, tuple[Scanner, Expression]],
        counted: Collection[str],
        time: str | None,
    ) -> None:
        self.time = time
        self.statements = statements
        self.definitions = definitions
        self.reacting = {name: None for s in statements for name in (*s.reactants, *s.products)}
        self.counted = {*self.reacting, *counted}
        self.parsed = Parsed()
        self.size = 0

    def resolve(self, events: list[tuple[Scanner, Event]]) -> Parsed:
        parsed = self.parsed
        if self.time in {*self.counted, *self.definitions}:
            raise InputError(f"time={self.time!r} names a species or a definition. Rename one.")
        for name, (scanner, formula) in self.definitions.items():
            parsed.derived[name] = self._definition(name, scanner, formula)
        labels: set[str] = set()
        for statement in self.statements:
            if statement.label and statement.label in labels:
                problem = f"the label {statement.label!r} is used twice. Rename one reaction."
                raise statement.scanner.error(problem, statement.scanner.line.index(":"))
            labels.add(statement.label)
            parsed.reactions.append(self._reaction(statement))
        laws = [*(reaction.law for reaction in parsed.reactions), *parsed.derived.values()]
        names = self.reacting | {name: None for law in laws for name in symbols(law)}
        for scanner, event in events:
            parsed.events.append(event := self._event(scanner, event))
            names |= dict.fromkeys((event.species, *symbols(event.time), *symbols(event.amount)))
        names.pop(self.time or "", None)
        parsed.species = tuple(name for name in names if name in self.counted)
        parsed.parameters = tuple(name for name in names if name not in self.counted)
        if not parsed.species:
            raise InputError("The network has no species: every reaction's sides are empty.")
        if len(parsed.species) > limits.MAX_SPECIES:
            raise InputError(
                f"The network has {len(parsed.species):,} species; the limit is"
                f" {limits.MAX_SPECIES:,}."
            )
        return parsed

    def _definition(self, name: str, scanner: Scanner, formula: Expression) -> Expression:
        if name in self.counted:
            problem = f"{name!r} is defined by ':=', so it cannot also react or have a start."
            raise scanner.error(problem, scanner.line.index(name))
        for used, column in scanner.mentions.items():
            if used in self.definitions and used not in self.parsed.derived:
                problem = f"{used!r} is not defined yet. A definition may use only earlier ones."
                raise scanner.error(problem, column)
        law = substitute(formula, self.parsed.derived)
        self._count(law, scanner, scanner.line.index(name))
        return law

    def _event(self, scanner: Scanner, event: Event) -> Event:
        if event.species not in self.counted:
            problem = (
                f"{event.species!r} is in no reaction's sides and not in initial. An event changes"
                " a count; for a rate, use a Schedule."
            )
            column = scanner.line.index(event.species, scanner.line.index(":"))
            raise scanner.error(problem + suggest(event.species, sorted(self.counted)), column)
        time, amount = (substitute(x, self.parsed.derived) for x in (event.time, event.amount))
        for formula in (time, amount):
            self._count(formula, scanner, 0)
            for name in (n for n in symbols(formula) if n in self.counted or n == self.time):
                problem = (
                    f"an event's time and amount are numbers or rates, and cannot read {name!r}."
                    " For a dose write 'A += 5'. Events that the counts trigger are not supported."
                )
                raise scanner.error(problem, scanner.mentions.get(name, 0))
        if not symbols(amount) and whole_count(float(evaluate(amount, {}))) is None:
            raise scanner.error(f"the amount {format_law(amount)} is not a count, 0 or more.", 0)
        return replace(event, time=time, amount=amount)

    def _reaction(self, statement: _Statement) -> Reaction:
        scanner, column = statement.scanner, statement.column
        law = formula = substitute(statement.formula, self.parsed.derived)
        if statement.is_mass_action:
            if sum(statement.reactants.values()) >= limits.MAX_DEPTH:
                problem = (
                    f"mass action takes under {limits.MAX_DEPTH} molecules. Use ';' and a law."
                )
                raise scanner.error(problem, column)
            law = mass_action(formula, statement.reactants)
        self._count(law, scanner, column)
        names = symbols(formula)
        # A species that a definition brings in, as a population size does, is no slip.
        found = [name for name in symbols(statement.formula) if name in self.counted]
        if statement.is_mass_action and found:
            problem = (
                f"{found[0]!r} is a species, but '@' takes a constant and multiplies it by the"
                " reactants' counts. Write ';' in place of '@' to give the whole propensity."
            )
            raise scanner.error(problem, max(column, scanner.mentions.get(found[0], column)))
        if not names and not 0 <= evaluate(formula, {}) < float("inf"):
            problem = f"a rate must be finite and not negative, but this is {format_law(formula)}."
            raise scanner.error(problem, column)
        constant = formula if statement.is_mass_action and self.counted.isdisjoint(names) else None
        return Reaction(statement.label, statement.reactants, statement.products, law, constant)

    def _count(self, law: Expression, scanner: Scanner, column: int) -> None:
        try:
            self.size += limits.checked_size(law)
        except InputError as error:
            raise scanner.error(str(error), column) from None
        if self.size > limits.MAX_TOTAL_SIZE:
            raise scanner.error(limits.TOO_MUCH, column)
