"""The headings of a wide table: which of them are times, and what times they are."""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations.checks import Floats, first, shown
from pymc_srn.observations.tables import headers
from pymc_srn.observations.tables.columns import Table
from pymc_srn.observations.tables.options import Options, Times
from pymc_srn.observations.values.clock import UNITS, Stamps, read_stamps
from pymc_srn.observations.values.dates import is_date, is_duration
from pymc_srn.observations.values.numerals import Numerals, as_text, as_texts, is_number

_NUMBERED = re.compile(r"(.*?)([-−]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*)", re.DOTALL)
_WORD = re.compile(r"[^\W\d_]+|\d+|[^\w\s=:.()\[\]/-]")
_TIME, _DATE = "(time)", "(date)"
_AS_THEY_ARE = "If their numbers are the times, give times=float"


class Heading(NamedTuple):
    """A heading with a number in it."""

    family: str
    """What it shares with the other headings of its run, such as "frame"."""
    number: str
    unit: str = ""
    prefix: str = ""
    """What marks it as a time: "t" or "t="."""


def parse(text: str) -> Heading | None:
    """Split a heading such as "0.5", "t=20", "20 min" or "frame_3"."""
    if is_number(text):
        return Heading(_TIME, text)
    if len(text) > 80 or not (match := _NUMBERED.fullmatch(text)):
        return None
    if is_duration(text) or is_date(text):
        return Heading(_DATE, text)
    before, after = (_WORD.findall(part.casefold()) for part in (match[1], match[3]))
    words = before + after
    # One letter before a number, as in S1 or W2, is as likely a sample or a well as a unit.
    units = [word for word in words if word in UNITS and (len(word) > 1 or word in after)]
    rest = [word for word in words if word not in units]
    if len(units) > 1 or rest not in ([], ["t"], ["time"]) or not words:
        number = match[2].lstrip("-") if match[1][-1:].isalpha() else match[2]
        return Heading(" ".join([*before, "#", *after]), number)
    return Heading(_TIME, match[2], "".join(units), "t" * len(rest) + "=" * ("=" in text))


def runs(headings: Sequence[str]) -> list[dict[int, Heading]]:
    """Return the numbered headings by column, in families, from the largest down."""
    families: dict[str, dict[int, Heading]] = defaultdict(dict)
    for column, text in enumerate(headings):
        if heading := parse(text):
            families[heading.family][column] = heading
    return sorted(families.values(), key=len, reverse=True)


def column_times(
    table: Table, free: Sequence[str], species: str, title: str, times: Times, options: Options
) -> tuple[list[int], Stamps]:
    """Return the columns of readings, and the time of each.

    `free` has the headings that may be times, and `title` is what they are said to be.
    """
    where = table.source.name
    if isinstance(times, Mapping):
        keys = [as_text(key) for key in times]
        columns = headers.find_named(table.headings, keys, where)
        return columns, given_times(list(times.values()), len(columns), where, options)
    run = _run(table, free, species)
    columns, names = list(run), [table.headings[column] for column in run]
    span = f"the headings {shown(names[0])} to {shown(names[-1])} of {where}"

    def place(index: int) -> str:
        return f"the heading {shown(names[index])} of {where}"

    texts, family = as_texts(h.number for h in run.values()), run[columns[0]].family
    if family == _DATE:
        if times is None:
            return columns, read_stamps(texts, place, options.time_unit, options.date_format)
        return columns, given_times(times, len(run), where, options)
    numerals = Numerals([texts, *(table.columns[c] for c in run)], table.separator, options.decimal)
    numbers = numerals.floats(texts, "The time", place)
    if callable(times):
        plain = [int(number) if number.is_integer() else number for number in numbers.tolist()]
        return columns, given_times([times(number) for number in plain], len(run), where, options)
    if times is not None:
        if (np.diff(numbers) < 0).any() and not np.array_equal(numbers, np.asarray(times)):
            raise InputError(
                f"The numbers in {span} are out of order, so a list of times may not match them. "
                "Give times= as a function of a heading's number, or as a mapping from headings."
            )
        return columns, given_times(times, len(run), where, options)
    is_titled = headers.rank(title, "time") is not None
    is_sure = is_titled or any(h.unit or "=" in h.prefix for h in run.values())
    is_count = (numbers % 1 == 0).all() and (np.diff(np.sort(numbers)) == 1).mean() >= 0.75
    if family != _TIME or (not is_sure and (is_count or title)):
        raise InputError(
            f"It is unclear what times {span} stand for. {_AS_THEY_ARE}. If they are frames, give "
            "a list of times, or a function such as times=lambda frame: frame * 20."
        )
    if options.date_format is not None:
        warnings.warn(
            f"date_format= has no effect, since {span} are no dates.", stacklevel=user_level()
        )
    if len({h.prefix for h in run.values()}) > 1:
        raise InputError(
            f"Not all of {span} are written alike, so some may not be times. {_AS_THEY_ARE}; else "
            "a mapping from headings to times."
        )
    if not is_sure and not run[columns[0]].prefix and (np.diff(numbers) < 0).any():
        raise InputError(
            f"The numbers in {span} are out of order, so they may be readings. {_AS_THEY_ARE}. "
            "Else read the table with no header, and give a list of times."
        )
    _check_unrenamed(table, names, numbers)
    name, unit = headers.split_unit(title)
    unit = unit or (name if name.casefold() in UNITS else "")
    units = [heading.unit or unit for heading in run.values()]
    return columns, Stamps(_converted(numbers, units, options.time_unit, span))


def given_times(times: Any, columns: int, where: str, options: Options) -> Stamps:
    """Return the times that the user gives for some columns."""
    if isinstance(times, str) or not np.iterable(times):
        raise InputError(
            "times must be a list with a time for each column, a mapping from headings, or a "
            f"function of a heading's number, not {shown(times)}. A column is named with time=."
        )
    stamps = read_stamps(times, "index {} of times=".format, options.time_unit, options.date_format)
    if len(stamps.values) != columns or not columns:
        raise InputError(
            f"times= has {len(stamps.values):,} times, but {where} has {columns:,} columns of "
            "readings. Give one for each. If a column holds labels, name it with cell=; or map "
            "headings to times. If the first row holds readings, give header=False; the headings "
            "are then 'column 1', 'column 2' and so on."
        )
    return stamps


def _run(table: Table, free: Sequence[str], species: str) -> dict[int, Heading]:
    """Return the run of headings that names the species, or else the one that is longest.

    Any other heading in its midst must belong to a run too, as those of a second species do.
    """
    found, words = runs(free), set(_WORD.findall(str(species).casefold()))
    several = [run for run in found if len(run) > 1]
    named = [run for run in several if words <= set(next(iter(run.values())).family.split())]
    where, (run, *others) = table.source.name, named or found or [{}]
    beside = {column for other in several for column in other} if named else set(run)
    remedy = "Give times= as a mapping from headings to times"
    if len(run) < 2:
        raise InputError(f"{where} has no run of headings such as 't=0', 't=5'. {remedy}.")
    if others and len(others[0]) == len(run):
        one, other = (shown(free[min(family)]) for family in (run, others[0]))
        raise InputError(f"In {where}, both {one} and {other} begin a run of times. {remedy}.")
    for column in range(min(run), max(run)):
        if column not in beside and free[column]:
            raise InputError(
                f"In {where}, {shown(free[column])} stands among the times, but is not written as "
                f"they are. Correct it, or move it to one side. Or: {remedy.lower()}."
            )
    return run


def _check_unrenamed(table: Table, names: list[str], numbers: Floats) -> None:
    """Refuse "10.1" beside "10", as pandas and R rename a repeated heading, in uneven steps."""
    gaps, known = np.diff(numbers), set(names) - {"0"}
    renamed = np.array([name.endswith(".1") and name[:-2] in known for name in names])
    if (index := first(renamed)) is not None and not np.allclose(gaps, gaps[0]):
        raise InputError(
            f"The heading {names[index]!r} of {table.source.name} may be a second "
            f"{names[index][:-2]!r}, renamed. {_AS_THEY_ARE}; else a list of times."
        )


def _converted(numbers: Floats, units: list[str], time_unit: str | None, span: str) -> Floats:
    """Return times, each written in its own unit, in the user's."""
    written = {UNITS.get(u.casefold(), u) for u, n in zip(units, numbers, strict=True) if n}
    if len(written) > 1 and (time_unit is None or "" in written):
        raise InputError(
            f"Not all of {span} have the same unit. Write a unit in each, and give the one that "
            "your rates are in as time_unit=."
        )
    times = np.empty(len(numbers))
    for unit in set(units):
        own = np.array([other == unit for other in units])
        times[own] = read_stamps(numbers[own], time_unit=time_unit, written_in=unit).values
    return times
