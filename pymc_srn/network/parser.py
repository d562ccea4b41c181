"""Tell the species of a network's text from its rates, and check what needs that knowledge."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from pymc_srn.errors import InputError, suggest
from pymc_srn.network import limits
from pymc_srn.network.expression import Expression, evaluate, symbols
from pymc_srn.network.formula import format_law, substitute
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.indices import Family, Indices, Labels, family_name
from pymc_srn.network.lines import Lines, Statement
from pymc_srn.network.reaction import Event, Reaction, Transfer, in_written_order, mass_action
from pymc_srn.network.scanner import Scanner
from pymc_srn.network.start import whole_count


@dataclass
class Parsed:
    """What a text declares. Definitions and indices are already written out in the laws."""

    written: list[str]
    families: dict[str, Family]
    reactions: list[Reaction] = field(default_factory=list)
    derived: dict[str, Expression] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    transfers: list[Transfer] = field(default_factory=list)
    species: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()

    def text(self) -> str:
        """Return the text in a standard form, or as it was written if it has indices."""
        if self.families:
            return "\n".join(self.written)
        lines = [str(reaction) for reaction in self.reactions]
        lines += [f"{name} := {format_law(law)}" for name, law in self.derived.items()]
        return "\n".join([*lines, *map(str, in_written_order(self.events, self.transfers))])


def parse(
    text: str,
    counted: Collection[str] = (),
    time: str | None = None,
    indices: Mapping[str, Labels] = FrozenDict(),
) -> Parsed:
    """Parse a network. Names in `counted` are species even if no reaction changes them."""
    lines = Lines(Indices(indices))
    lines.read(text)
    if not (lines.statements or lines.transfers):
        raise InputError("The network has no reactions. Write one to a line, as in 'A -> B @ k'.")
    return _Resolver(lines, counted, time).resolve()


class _Resolver:
    """Builds the reactions, definitions and events once every line is read."""

    def __init__(self, lines: Lines, counted: Collection[str], time: str | None) -> None:
        self.time, self.lines = time, lines
        self.statements, self.definitions = lines.statements, lines.definitions
        self.parsed = Parsed(lines.written, lines.indices.families())
        self.reacting: dict[str, None] = {}
        for own in self.statements:
            made = own.burst.products if own.burst else ()
            self.reacting |= dict.fromkeys([*own.reactants, *own.products, *made])
        for move in (move for _, transfer in lines.transfers for move in transfer.moves):
            self.reacting |= dict.fromkeys([move.source, *move.products])
        self.counted = {*self.reacting, *counted}
        # If one member of a family is a species, then all are.
        families = {family_name(str(name)) for name in self.counted}
        self.counted |= {name for name in lines.indices.members if family_name(name) in families}
        self.size = 0

    def resolve(self) -> Parsed:
        parsed = self.parsed
        if self.time in {*self.counted, *self.definitions}:
            raise InputError(f"time={self.time!r} names a species or a definition. Rename one.")
        for name, (scanner, formula) in self.definitions.items():
            parsed.derived[name] = self._definition(name, scanner, formula)
        labels: set[str] = set()
        for statement in self.statements:
            if statement.label and statement.label in labels:
                problem = f"the label {statement.label!r} is used twice. Rename one reaction."
                if "[" in statement.scanner.line:
                    problem += (
                        " The label of a line with indices needs them all, as in 'onset[a]:'."
                    )
                raise statement.scanner.error(problem, statement.scanner.line.index(":"))
            labels.add(statement.label)
            parsed.reactions.append(self._reaction(statement))
        laws = [*(reaction.law for reaction in parsed.reactions), *parsed.derived.values()]
        names = self.reacting | {name: None for law in laws for name in symbols(law)}
        for burst in (reaction.burst for reaction in parsed.reactions if reaction.burst):
            names |= dict.fromkeys(symbols(burst.mean))
        for scanner, event in self.lines.events:
            parsed.events.append(event := self._event(scanner, event))
            names |= dict.fromkeys((event.species, *symbols(event.time), *symbols(event.amount)))
        for scanner, transfer in self.lines.transfers:
            parsed.transfers.append(transfer := self._transfer(scanner, transfer))
            for law in (*transfer.times, *(move.chance for move in transfer.moves)):
                names |= dict.fromkeys(symbols(law))
        names.pop(self.time or "", None)
        self._check_subscripts([*names, *parsed.derived])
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

    def _check_subscripts(self, names: list[str]) -> None:
        """Refuse a name that stands both for a family and for one thing."""
        indexed = {family_name(name) for name in names if "[" in name}
        scanners = [own.scanner for own in self.statements]
        scanners += [own for own, _ in (*self.definitions.values(), *self.lines.events)]
        for name in sorted(indexed.intersection(names)):
            index = self.parsed.families[name].dims[0]
            problem = (
                f"{name!r} has a subscript elsewhere, but none here. Write {name}[{index}], or "
                f"for the total sum({name}[{index}], {index})."
            )
            for scanner in scanners:
                if found := re.search(rf"(?<!\w){re.escape(name)}(?![\w[])", scanner.line):
                    raise scanner.error(problem, found.start())
            raise InputError(problem)

    def _of_rates(self, formula: Expression, scanner: Scanner, refusal: str) -> Expression:
        """Write out a formula that may read no count, nor the time. The refusal names the one."""
        law = substitute(formula, self.parsed.derived)
        self._count(law, scanner, 0)
        for name in (n for n in symbols(law) if n in self.counted or n == self.time):
            raise scanner.error(refusal.format(name), scanner.column_of(name))
        return law

    def _transfer(self, scanner: Scanner, transfer: Transfer) -> Transfer:
        refusal = (
            "a transfer's times and chances are numbers or rates, and cannot read {!r}. For a "
            "chance that differs from time to time, use a Schedule."
        )
        times = tuple(self._of_rates(time, scanner, refusal) for time in transfer.times)
        chances = (self._of_rates(move.chance, scanner, refusal) for move in transfer.moves)
        moves = (replace(x, chance=own) for x, own in zip(transfer.moves, chances, strict=True))
        return replace(transfer, times=times, moves=tuple(moves))

    def _definition(self, name: str, scanner: Scanner, formula: Expression) -> Expression:
        if name in self.counted:
            problem = f"{name!r} is defined by ':=', so it cannot also react or have a start."
            raise scanner.error(problem, scanner.line.index(family_name(name)))
        for used in symbols(formula):
            if used in self.definitions and used not in self.parsed.derived:
                problem = f"{used!r} is not defined yet. A definition may use only earlier ones."
                raise scanner.error(problem, scanner.column_of(used))
        law = substitute(formula, self.parsed.derived)
        self._count(law, scanner, scanner.line.index(family_name(name)))
        return law

    def _event(self, scanner: Scanner, event: Event) -> Event:
        if event.species not in self.counted:
            problem = (
                f"{event.species!r} is in no reaction's sides and not in initial. An event changes"
                " a count; for a rate, use a Schedule."
            )
            column = scanner.line.index(family_name(event.species), scanner.line.index(":"))
            raise scanner.error(problem + suggest(event.species, sorted(self.counted)), column)
        refusal = (
            "an event's time and amount are numbers or rates, and cannot read {!r}."
            " For a dose write 'A += 5'. Events that the counts trigger are not supported."
        )
        time, amount = (self._of_rates(x, scanner, refusal) for x in (event.time, event.amount))
        if not symbols(amount) and whole_count(float(evaluate(amount, {}))) is None:
            raise scanner.error(f"the amount {format_law(amount)} is not a count, 0 or more.", 0)
        return replace(event, time=time, amount=amount)

    def _reaction(self, statement: Statement) -> Reaction:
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
        if burst := statement.burst:
            refusal = (
                "the mean of a burst is a number or a rate, and cannot read {!r}. Let the "
                "frequency depend on that, or give the mean a Schedule."
            )
            burst = replace(burst, mean=self._of_rates(burst.mean, scanner, refusal))
        sides = statement.reactants, statement.products
        return Reaction(statement.label, *sides, law, constant, burst=burst)

    def _count(self, law: Expression, scanner: Scanner, column: int) -> None:
        try:
            self.size += limits.checked_size(law)
        except InputError as error:
            raise scanner.error(str(error), column) from None
        if self.size > limits.MAX_TOTAL_SIZE:
            raise scanner.error(limits.TOO_MUCH, column)
