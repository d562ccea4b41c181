"""Which of a table's columns hold no data: remarks, row numbers, or nothing at all."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import shown
from pymc_srn.observations.tables.columns import Table
from pymc_srn.observations.values.numerals import LIKE_DATA, MISSING, TEXT, as_texts, is_number

_NAMELESS = re.compile(r"(Unnamed: \d+)?")
_REMARKS = re.compile(
    r"(?<![a-z])(note|comment|remark|annotation|description|memo|bemerkung|anmerkung|kommentar"
    r"|notiz|commentaire|remarque|nota|comentario)(s|en)?(?![a-z])",
    re.IGNORECASE,
)


def data_columns(
    table: Table, free: list[int], times: NDArray[Any] | None
) -> tuple[list[int], list[str]]:
    """Return the columns that may hold data, and the names of others that the user should hear of.

    With `times`, a column whose words tell cells apart counts as data.
    """
    kept, passed = [], []
    for column in free:
        heading, values = table.headings[column], table.columns[column]
        nameless, remarks = _NAMELESS.fullmatch(heading), _REMARKS.search(heading)
        if nameless or remarks:
            values = values if values.dtype == TEXT else as_texts(values)
        if nameless and column == 0 and np.strings.isdigit(values).all():
            continue  # The row numbers that pandas and R write.
        if values.dtype == TEXT and not is_number(values[0]):
            words = {text for text in set(values.tolist()) if text.casefold() not in MISSING}
            if (nameless and not words) or (remarks and not any(map(is_number, words))):
                continue
            if not any(map(LIKE_DATA.match, words)) and not _are_cells(values, times):
                passed.append(f"column {column + 1}" if nameless else shown(heading))
                continue
        if nameless:
            raise InputError(
                f"Column {column + 1} of {table.source.name} has values but no name. Name it, or "
                "select the others with species=[...]."
            )
        kept.append(column)
    return kept, passed


def _are_cells(values: NDArray[Any], times: NDArray[Any] | None) -> bool:
    """Tell whether several words start together, and are the only ones from then on."""
    if times is None:
        return False
    start = times == times[0]
    starting = set(values[start].tolist())
    return len(starting) > 1 and "" not in starting and starting == set(values[~start].tolist())
