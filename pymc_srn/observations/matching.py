"""What can be said of records only once the network is known."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_srn.errors import InputError, suggest
from pymc_srn.observations.covariates import OwnColumn, named_arguments
from pymc_srn.observations.increments import PERIOD
from pymc_srn.observations.indexed_columns import UNLABELLED
from pymc_srn.observations.panels import ENTRIES, STATE
from pymc_srn.observations.records import Records

# The dimensions of a family, the labels along each, and its members.
Axes = tuple[Sequence[str], Sequence[Sequence[Hashable]], Sequence[str]]


def match_names(
    records: Records, readable: Mapping[str, Sequence[str]], families: Mapping[str, Axes]
) -> Records:
    """Return the records under the network's names, which may differ from theirs in case.

    ``readable`` lists those names by their kind.
    """
    known = list(dict.fromkeys(name for names in readable.values() for name in names))
    columns = (*records.observed, *records.measured)
    if records.columns.panel:
        known += [STATE, *(name for name in records.observed if name.endswith(ENTRIES))]
    members = _members(columns, families)
    records = _with_own_columns(_with_positions(records, members, families), [*known, *members])
    known += [name for name, law in records.noise.items() if isinstance(law, OwnColumn)]
    if set(columns) <= set(known):
        return records
    names, faults = {}, []
    for column in columns:
        spelt = members.get(column, column).casefold()
        alike = [name for name in known if name.casefold() == spelt]
        alike = [members[column]] if members.get(column) in alike else alike
        if column in known or len(alike) == 1:
            names[column] = column if column in known else alike[0]
        elif alike:
            faults.append(f"The column {column!r} could be {' or '.join(map(repr, alike))}.")
        else:
            hint = suggest(column, known)
            hint = hint if "Did you mean" in hint else ""
            if column in families:
                hint = " It has an index, so give it a column for each label."
            elif column in records.noise and not hint:
                hint = " For a name of its own, its noise must name only counts and covariates."
            faults.append(f"The column {column!r} is not a species of the network.{hint}")
    taken: dict[str, str] = {}
    for column, name in names.items():
        if taken.setdefault(name, column) != column:
            faults.append(f"The columns {taken[name]!r} and {column!r} both stand for {name!r}.")
    if faults:
        more = f" So it is with {len(faults) - 8} more columns." if len(faults) > 8 else ""
        raise InputError(
            f"{' '.join(faults[:8])}{more} {listing(readable)} When you read the data, select "
            "columns with "
            f"species={list(taken.values()) or [*known[:1]]}, or rename them with "
            "species={'column': 'species'}."
        )
    observed = [names[column] for column in records.observed]
    measured = [names[column] for column in records.measured]
    periods = {column + PERIOD: names[column] + PERIOD for column in records.increments}
    covariates = [periods.get(name, name) for name in records.covariates]
    return replace(
        records,
        observed=tuple(sorted(observed)),
        measured=tuple(sorted(measured)),
        noise={names[column]: law for column, law in records.noise.items()},
        increments=tuple(sorted(names[column] for column in records.increments)),
        counts=records.counts.take(np.argsort(observed), axis=1),
        readings=records.readings.take(np.argsort(measured), axis=1),
        covariates=tuple(sorted(covariates)),
        conditions=records.conditions.take(np.argsort(covariates), axis=1),
    )


def _members(columns: Sequence[str], families: Mapping[str, Axes]) -> dict[str, str]:
    """Return the member that each column with a subscript stands for."""
    found: dict[str, str] = {}
    for name, (dims, _, members) in families.items():
        own = [column for column in columns if column.startswith(f"{name}[")]
        placed = {f"{name}[{UNLABELLED}{place}]": member for place, member in enumerate(members)}
        if any(f"[{UNLABELLED}" in column for column in own) and set(own) != placed.keys():
            raise InputError(
                f"{name!r} has {len(own)} columns without labels, but {' and '.join(dims)} give it "
                f"{len(members)} members. Give a column for each, or label them."
            )
        tight = {member.replace(", ", ","): member for member in members}
        found |= {x: placed.get(x) or tight.get(x.replace(", ", ","), x) for x in own}
    return found


def _with_positions(
    records: Records, members: Mapping[str, str], families: Mapping[str, Axes]
) -> Records:
    """Give the noise laws that name an index the position of their own column's label."""
    noise = dict(records.noise)
    for column in members.keys() & noise.keys():
        dims, labels, every = families[column.partition("[")[0]]
        named = set(named_arguments(noise[column])).difference(records.covariates)
        if members[column] in every and not named.isdisjoint(dims):
            place = np.unravel_index(every.index(members[column]), [*map(len, labels)])
            given = {dim: int(i) for dim, i in zip(dims, place, strict=True) if dim in named}
            noise[column] = partial(noise[column], **given)
    return records if noise == records.noise else replace(records, noise=noise)


def _with_own_columns(records: Records, known: Sequence[str]) -> Records:
    """Recognise the columns that are no count, and whose noise names the counts that it reads."""
    folded, noise = {name.casefold() for name in known}, dict(records.noise)
    for column, law in records.noise.items():
        if column.casefold() in folded or isinstance(law, OwnColumn):
            continue
        if (own := OwnColumn.of(law, known, records.covariates)) is not None:
            if column in records.increments:
                raise InputError(
                    f"The column {column!r} is no count, so it cannot hold increments. Name it "
                    "after the count whose change it reads."
                )
            noise[column] = own
    return records if noise == records.noise else replace(records, noise=noise)


def listing(readable: Mapping[str, Sequence[str]]) -> str:
    """Say in a sentence what can be read."""
    kinds = [
        f"the {kind} {', '.join(map(repr, names[:30]))}{', ...' * (len(names) > 30)}"
        for kind, names in readable.items()
        if names
    ]
    return f"What can be read: {'; '.join(kinds)}."


def looks_like_frames(records: Records, cell: int) -> bool:
    """Tell whether a cell's rows are evenly spaced, as a camera's frames are and jumps are not."""
    rows = slice(*records.offsets[cell : cell + 2])
    gaps = np.diff(records.times[rows][np.isnan(records.readings[rows]).all(axis=1)])
    if len(gaps) < 2 or (step := np.median(gaps)) <= 0:
        return False
    # Time stamps jitter or are rounded, frames get dropped, and t_end may cut the last gap.
    regular = np.abs(gaps - step) <= 0.05 * step
    return bool(regular.mean() >= 0.75 or (len(gaps) > 2 and regular[:-1].all()))
