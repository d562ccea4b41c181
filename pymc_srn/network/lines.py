"""Read a network's text line by line, and write out its indices."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

from pymc_srn.errors import InputError
from pymc_srn.network import limits
from pymc_srn.network.expression import Expression
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.indices import Indices, Positions
from pymc_srn.network.reaction import BURST_LAWS, Burst, Event, Transfer, TransferMove
from pymc_srn.network.scanner import Scanner

_ONE_WAY = ("->", "-->", "=>", "→")
_TWO_WAY = ("<->", "<-->", "<=>", "↔", "⇌", "⇄")
_COEFFICIENT = re.compile(r"[0-9.]+")
# What other tools' users write, and the way that is offered here.
_FOREIGN = re.compile(r"\b(delay|r?binom|binomial)\s*\(", re.IGNORECASE)
_DELAY = (
    "there is no delay(...). For a gamma wait, label the reaction, as in 'onset: E -> I @ 1 / 3',"
    " and give stages={'onset': 4}. More stages make the wait more nearly fixed."
)
_BINOMIAL = (
    "there is no binomial(...). To move or remove each molecule with some chance at set times,"
    " write a transfer, as in 'at 10, 20: F -> @ 0.5'."
)


@dataclass
class Statement:
    """One direction of a reaction as it was written, with its place."""

    scanner: Scanner
    column: int
    label: str
    reactants: dict[str, int]
    products: dict[str, int]
    formula: Expression
    is_mass_action: bool
    burst: Burst | None = None


@dataclass
class Lines:
    """What the lines of a text say, before it is known which names are species."""

    indices: Indices
    written: list[str] = field(default_factory=list)  # without comments
    statements: list[Statement] = field(default_factory=list)
    definitions: dict[str, tuple[Scanner, Expression]] = field(default_factory=dict)
    events: list[tuple[Scanner, Event]] = field(default_factory=list)
    transfers: list[tuple[Scanner, Transfer]] = field(default_factory=list)

    def read(self, text: str) -> None:
        """Add every line of a text."""
        size = 0
        for scanner in _scanners(text):
            first = scanner.column
            self.written.append(scanner.line.strip())
            self._read_line(scanner)
            if not scanner.done:
                hint = "Write products with '*', and each reaction on a line of its own."
                raise scanner.expected("an operator or the end of the line", hint)
            moves = sum(len(transfer.moves) for _, transfer in self.transfers)
            if len(self.statements) + moves > limits.MAX_REACTIONS:
                raise scanner.error(f"the limit is {limits.MAX_REACTIONS:,} reactions.", first)
            if len(self.events) > limits.MAX_EVENTS:
                raise scanner.error(f"the limit is {limits.MAX_EVENTS:,} doses and resets.", first)
            if (size := size + scanner.size) > limits.MAX_TOTAL_SIZE:
                raise scanner.error(limits.TOO_MUCH, first)

    def _read_line(self, scanner: Scanner) -> None:
        first, line = scanner.column, scanner.line
        if foreign := _FOREIGN.search(line):
            hint = _DELAY if foreign[1].lower() == "delay" else _BINOMIAL
            raise scanner.error(hint, foreign.start())
        name = scanner.indexed_name()
        is_timed, has_rate = name in ("at", "after"), bool({"@", ";"} & set(line))
        if name and scanner.take(":="):
            self._read_definition(scanner, name, first)
        elif is_timed and "=" in line and not has_rate:
            self._read_events(scanner, name == "after")
        elif is_timed and ":" in line and not line.startswith(":", scanner.column):
            self._read_transfer(scanner, name == "after")
        else:
            if not (name and scanner.take(":")):
                name, scanner.column = "", first
            for statement in _directions(scanner, name):
                self.statements += self._written_out(statement)

    def _read_definition(self, scanner: Scanner, name: str, column: int) -> None:
        law = scanner.law()
        for positions in self.indices.bindings(scanner, [name], [law]):
            if (member := self.indices.member(name, positions)) in self.definitions:
                raise scanner.error(f"{member!r} is defined twice. Remove one definition.", column)
            self.definitions[member] = scanner, self.indices.written_out(law, positions)

    def _read_events(self, scanner: Scanner, is_after: bool) -> None:
        hint = "An event reads 'at 10, 20: A += 5, B = 0'."
        times, indices = _times(scanner, hint), self.indices
        changes: list[tuple[str, Expression, bool]] = []
        while not changes or scanner.take(","):
            if not (species := scanner.indexed_name()):
                raise scanner.expected("the name of a species", hint)
            if not (sign := scanner.take("+=", "=")):
                raise scanner.expected("'+=' for a dose or '=' for a reset", hint)
            changes.append((species, scanner.law(), sign == "+="))

        def events() -> Iterator[tuple[Scanner, Event]]:
            for time in times:
                for species, amount, is_dose in changes:
                    for own in indices.bindings(scanner, [species], [time, amount]):
                        when, size = (indices.written_out(law, own) for law in (time, amount))
                        member = indices.member(species, own)
                        yield scanner, Event(when, member, size, is_dose, is_after)

        self.events += islice(events(), limits.MAX_EVENTS + 1)

    def _read_transfer(self, scanner: Scanner, is_after: bool) -> None:
        hint = "A transfer reads 'at 10, 20: S -> V @ chance'."
        times, indices = _times(scanner, hint), self.indices
        moves: dict[tuple[Expression, ...], list[TransferMove]] = {}  # a time may have an index
        while not moves or scanner.take(","):
            source, products, chance = _transfer_move(scanner, hint)
            for own in indices.bindings(scanner, [source, *products], [*times, chance]):
                made = FrozenDict(self._members(products, own))
                move = TransferMove(
                    indices.member(source, own), made, indices.written_out(chance, own)
                )
                when = tuple(indices.written_out(time, own) for time in times)
                moves.setdefault(when, []).append(move)
        for when, together in moves.items():
            transfer = Transfer(when, tuple(together), is_after, len(self.events))
            self.transfers.append((scanner, transfer))

    def _written_out(self, statement: Statement) -> Iterator[Statement]:
        indices, burst = self.indices, statement.burst
        heads = [statement.label, *statement.reactants, *statement.products]
        heads += burst.products if burst else ()
        laws = [statement.formula, *([burst.mean] if burst else [])]
        for own in indices.bindings(statement.scanner, heads, laws):
            made = burst and FrozenDict(self._members(burst.products, own))
            yield replace(
                statement,
                label=indices.member(statement.label, own),
                reactants=self._members(statement.reactants, own),
                products=self._members(statement.products, own),
                formula=indices.written_out(statement.formula, own),
                burst=burst and Burst(burst.law, indices.written_out(burst.mean, own), made or {}),
            )

    def _members(self, side: Mapping[str, int], positions: Positions) -> dict[str, int]:
        found: dict[str, int] = {}
        for name, count in side.items():
            member = self.indices.member(name, positions)
            found[member] = found.get(member, 0) + count
        return found


def _scanners(text: str) -> Iterator[Scanner]:
    if len(text) > limits.MAX_CHARACTERS:
        raise InputError(f"The network's text is over {limits.MAX_CHARACTERS:,} characters long.")
    for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), start=1):
        if (code := line.partition("#")[0].rstrip()).strip():
            yield Scanner(number, code)


def _times(scanner: Scanner, hint: str) -> list[Expression]:
    times = [scanner.law()]
    while scanner.take(","):
        times.append(scanner.law())
    if not scanner.take(":"):
        raise scanner.expected("':' after the times", hint)
    return times


def _transfer_move(scanner: Scanner, hint: str) -> tuple[str, dict[str, int], Expression]:
    first = scanner.column
    left, early = _side(scanner)
    if not scanner.take(*_ONE_WAY):
        raise scanner.expected("'->'", hint)
    right, late = _side(scanner)
    if [*left.values()] != [1]:
        problem = "a transfer takes one molecule at a time. For a dose, write 'at 10: A += 5'."
        raise scanner.error(problem, first)
    if early or late:
        raise scanner.error("a transfer cannot make a burst. Give whole numbers.", first)
    if not scanner.take("@"):
        raise scanner.expected("'@' and the chance of each molecule", hint)
    return next(iter(left)), right, scanner.law()


def _directions(scanner: Scanner, label: str) -> list[Statement]:
    first = scanner.column
    left, misplaced = _side(scanner)
    arrow = scanner.take(*_TWO_WAY, *_ONE_WAY)
    if not arrow:
        hint = "A reaction reads 'A + 2 B -> C @ k'; values go in rates= and initial=."
        raise scanner.expected("'->' or '<->'", hint)
    right, burst = _side(scanner)
    if misplaced or (burst and arrow in _TWO_WAY):
        raise scanner.error("a burst must be a product, after '->'.", first)
    mark = scanner.take("@", ";")
    if not mark:
        raise scanner.expected("'@' and a mass-action constant, or ';' and a whole propensity")

    def direction(suffix: str, reactants: dict[str, int], products: dict[str, int]) -> Statement:
        name, bracket, subscripts = label.partition("[")
        own, column = label and name + suffix + bracket + subscripts, scanner.column
        return Statement(
            scanner, column, own, reactants, products, scanner.law(), mark == "@", burst
        )

    if arrow in _ONE_WAY:
        forward = direction("", left, right)
        if scanner.line.startswith(",", scanner.column):
            raise scanner.error("'->' takes one rate. Use '<->' for two, and '.' for decimals.")
        return [forward]
    forward = direction("_forward", left, right)
    if not scanner.take(","):
        hint = f"'<->' takes one for each direction, as in 'A <-> B {mark} forward, reverse'."
        raise scanner.expected("',' and the reverse rate", hint)
    return [forward, direction("_reverse", right, left)]


def _side(scanner: Scanner) -> tuple[dict[str, int], Burst | None]:
    side: dict[str, int] = {}
    burst = None
    if scanner.take("∅"):
        return side, burst
    while True:
        first = scanner.column
        digits = scanner.match(_COEFFICIENT)
        starred = digits and scanner.take("*")
        name = scanner.indexed_name()
        if not name:
            if not (side or burst or starred) and digits in ("", "0"):
                return side, burst
            raise scanner.expected("the name of a species")
        if scanner.line.startswith("(", scanner.column):
            if name not in BURST_LAWS or digits or burst:
                problem = "a reaction may have one burst, as in 'geometric(b) M' or 'poisson(b) M'."
                raise scanner.error(problem, first)
            burst = _burst(scanner, name)
        else:
            whole = re.fullmatch(r"0*([1-9][0-9]{0,8})(\.0*)?", digits or "1")
            if whole:
                side[name] = side.get(name, 0) + int(whole[1])
            if not whole or side[name] > limits.MAX_COEFFICIENT:
                most = f"{limits.MAX_COEFFICIENT:,}"
                raise scanner.error(
                    f"a coefficient must be a whole number from 1 to {most}.", first
                )
        if not scanner.take("+"):
            return side, burst


def _burst(scanner: Scanner, law: str) -> Burst:
    hint = f"A burst reads '{law}(b) M', where b is its mean."
    scanner.take("(")
    mean = scanner.law()
    if not scanner.take(")"):
        raise scanner.expected("')'", hint)
    scanner.take("*")
    if not (species := scanner.indexed_name()):
        raise scanner.expected("the name of a species", hint)
    return Burst(law, mean, {species: 1})
