"""What a column's heading means, and which row of a file holds the headings."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Sequence

from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.observations.checks import MAX_COLUMNS
from pymc_srn.observations.tables import quoting
from pymc_srn.observations.values.clock import UNITS
from pymc_srn.observations.values.dates import is_date, is_duration
from pymc_srn.observations.values.numerals import is_number

# Each role's headings, from the surest to the least sure.
ROLES = {
    "time": (
        ("time",),
        ("t", "times", "timepoint", "timestamp", "elapsedtime", "zeit", "temps", "tiempo"),
        ("date", "datetime", "datum", "day", "days", "hours", "minutes", "seconds", "ticks"),
    ),
    "cell": (("cell",), ("cellid",)),
    "species": (("species",), ("variable",)),
    "count": (("count", "counts"), ("value",)),
}
COUNT = "count"
"""The unit that marks a column as a species, whatever its name."""
INCREMENTS, PERIOD, COVARIATE = "increments", "period", "covariate"
"""The units that mark what else a column of snapshots holds."""

_TIME_WORDS = re.compile(r"months?|[dhw]pi|age|frames?|generations?|steps?|tage?|jours?|stunden?")
_BRACKETS = re.compile(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_SUFFIX = re.compile(r"(time|t)(?: in |\s*[_/,.]\s*| )(\w+)", re.IGNORECASE)


def clean(text: str) -> str:
    """Return a name without invisible differences."""
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\0", "").strip())


def split_unit(heading: str) -> tuple[str, str]:
    """Return a heading's name and its unit, as from "Time (s)" or "time_min"."""
    if len(heading) < 200 and (match := _BRACKETS.fullmatch(heading)):
        return match[1], (match[2] or match[3] or "").strip()
    if (match := _SUFFIX.fullmatch(heading[:200])) and match[2].casefold() in UNITS:
        return match[1], match[2]
    return heading, ""


def is_marked(heading: str, mark: str) -> bool:
    """Tell whether a heading's unit is a mark, in any case, singular or plural."""
    return split_unit(heading)[1].casefold().removesuffix("s") == mark.removesuffix("s")


def species_name(heading: str) -> str:
    """Return a heading without its unit, unless that may scale the counts or index the name."""
    if is_marked(heading, INCREMENTS) or is_marked(heading, COVARIATE):
        return species_name(split_unit(heading)[0])
    if quoting.is_marked(heading) and heading.startswith("'"):
        return quoting.unquote(heading[: -len(quoting.MARK)])
    name, unit = split_unit(heading)
    scaled = re.search(r"\d|%|log|thousand|million|^k$", unit, re.IGNORECASE)
    return heading if scaled or heading[-1:] not in ")]" else name


def rank(heading: str, role: str) -> int | None:
    """Return how surely a heading has a role: 0 is surest, None is not at all."""
    if is_marked(heading, COVARIATE) or (role != "count" and is_marked(heading, INCREMENTS)):
        return None
    name, unit = split_unit(heading)
    key = re.sub(r"[\s_./-]", "", name).casefold()
    for level, names in enumerate(ROLES[role]):
        if key in names and unit != COUNT:
            return 2 * level + (name != name.lower())
    return None


def find_role(headings: Sequence[str], role: str, taken: Collection[int], where: str) -> int | None:
    """Return the column that has a role, if one has."""
    ranks = {
        column: level
        for column, heading in enumerate(headings)
        if column not in taken and (level := rank(heading, role)) is not None
    }
    surest = min(ranks.values(), default=None)
    best = [column for column, level in ranks.items() if level == surest]
    if len(best) > 1:
        raise InputError(
            f"In {where}, both {headings[best[0]]!r} and {headings[best[1]]!r} could be the "
            f"{role} column. Rename or remove one."
        )
    if best and role == "time" and may_be_species(headings[best[0]]):
        _check_time(headings, best[0], taken, where)
    return best[0] if best else None


def may_be_species(heading: str) -> bool:
    """Tell whether a heading that could be the time's could be a species' too, as T cells'."""
    name, unit = split_unit(heading)
    return name.casefold() == "t" and unit.casefold() not in UNITS


def _check_time(headings: Sequence[str], column: int, taken: Collection[int], where: str) -> None:
    """Refuse to take T for the time if another column could be, and warn unless it comes first."""
    heading = headings[column]
    others = {c: text for c, text in enumerate(headings) if text and c != column and c not in taken}
    for other in others.values():
        if _is_rival(other, heading):
            raise InputError(
                f"In {where}, both {other!r} and {heading!r} could be the time column. Give "
                f"time={other!r} if {heading!r} is a species, or else time={heading!r}."
            )
    earlier = [text for c, text in others.items() if c < column and rank(text, "cell") is None]
    earlier = [text for text in earlier if not text.startswith("Unnamed: ")]
    if earlier and heading.startswith("T"):
        warnings.warn(
            f"In {where}, {heading!r} is taken for the time, though {earlier[0]!r} comes before "
            "it. Name the column of times with time=.",
            stacklevel=user_level(),
        )


def _is_rival(heading: str, letter: str) -> bool:
    """Tell whether a heading is about as likely to be that of the times as a letter T is."""
    if any(is_marked(heading, mark) for mark in (COUNT, INCREMENTS, PERIOD, COVARIATE)):
        return False
    name, unit = split_unit(heading.casefold())
    # Short units, such as S, H and NS, are as likely to be species.
    words = [word for word in re.findall(r"[^\W\d_]+", name) if len(word) > 2]
    if letter.startswith("t"):  # which is the time beside a date, an age or the number of a frame
        return words == [name] and name in UNITS
    return unit in UNITS or any(
        word in UNITS or _TIME_WORDS.fullmatch(word) or rank(word, "time") is not None
        for word in words
    )


def matches(headings: Sequence[str], wanted: Sequence[object]) -> list[list[int]]:
    """Return the columns that each name fits best: exactly, but for a unit, but for case."""
    found: list[list[int]] = [[] for _ in wanted]
    trims: tuple[Callable[[str], str], ...] = (str, species_name, lambda text: split_unit(text)[0])
    for fold in (str, str.casefold):
        for trim in trims:
            if all(found):
                return found
            columns: dict[str, list[int]] = {}
            for column, text in enumerate(headings):
                columns.setdefault(fold(trim(text)), []).append(column)
            names = (fold(clean(str(name))) for name in wanted)
            found = [old or columns.get(name, []) for old, name in zip(found, names, strict=True)]
    return found


def find_named(
    headings: Sequence[str], wanted: Sequence[object], where: str, noun: str = "column"
) -> list[int]:
    """Return the columns that the user named."""
    columns = matches(headings, wanted)
    for name, found in zip(wanted, columns, strict=True):
        if not found:
            hint = suggest(name, headings[:MAX_COLUMNS])
            raise InputError(f"There is no {noun} {name!r} in {where}.{hint}")
        if len(found) > 1:
            raise InputError(
                f"In {where}, {name!r} fits both {headings[found[0]]!r} and "
                f"{headings[found[1]]!r}. Give the whole name, or rename one."
            )
    return [found[0] for found in columns]


def headings_of(row: Sequence[str]) -> list[str]:
    """Return a row as headings, without the comment mark that numpy.savetxt puts first."""
    return [clean(text if column else text.lstrip("#")) for column, text in enumerate(row)]


def find_header(rows: Sequence[Sequence[str]], time: str | None) -> tuple[float, int] | None:
    """Return a doubt and an index for the row, among a file's first, that best heads a table."""
    best = None
    for index, row in enumerate(rows):
        if len(row) < 2:
            continue
        if best is not None and sum(_is_value(text.strip()) for text in row) > 1:
            break  # The data have begun, and no later header may hide them.
        headings = headings_of(row)
        if time is None:
            ranks = {c: r for c, h in enumerate(headings) if (r := rank(h, "time")) is not None}
        else:
            ranks = dict.fromkeys(matches(headings, [time])[0], 0)
        if not ranks or sum(map(bool, headings)) < 2:
            continue
        column = min(ranks, key=ranks.__getitem__)
        below = [r[column].strip() if len(r) > max(column, 1) else "" for r in rows[index + 1 :]]
        distance = next((n for n, text in enumerate(below) if _is_value(text)), len(rows))
        # A line such as "Time, 12:30" above the table is a note, not its header.
        doubt = 100 * any(map(_is_value, headings)) + 10 * min(distance, 3) + ranks[column]
        if best is None or doubt < best[0]:
            best = doubt, index
    return best


def is_units_row(row: Sequence[str], time: int) -> bool:
    """Tell whether the row below the header gives units."""
    unit = row[time].strip("()[] ").casefold()
    known = unit in UNITS or unit in ("", "-", "ticks", "a.u.", "unit", "units")
    return known and not any(re.search(r"\d", text) for text in row)


def _is_value(text: str) -> bool:
    return any(map(str.isdigit, text[:40])) and (
        is_number(text) or is_duration(text) or is_date(text)
    )
