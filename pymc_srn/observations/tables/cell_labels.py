"""Cells' labels as a column of text, there and back."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations.checks import Place
from pymc_srn.observations.tables import quoting
from pymc_srn.observations.values.numerals import MISSING, is_number

ABSENT = ("", "nan", "<NA>", "NaT")
"""How a missing name comes out of a file or a data frame."""
SUMMARY = re.compile("(grand )?totals?:?|sum|mean|average", re.IGNORECASE)

_WHOLE = re.compile(r"(0|-?[1-9]\d{0,18})(?:[.,]0{1,2})?")
_INTEGER = re.compile(r"-?[0-9]{1,100}")


def read_labels(names: Sequence[str], quoted: bool) -> list[Hashable]:
    """Return the labels that distinct names stand for.

    In a quoted column, each is an integer or text by itself. In any other, all are or none is.
    """
    if quoted:
        return [int(name) if _INTEGER.fullmatch(name) else quoting.unquote(name) for name in names]
    numbers: list[Hashable] = [int(match[1]) for match in map(_WHOLE.fullmatch, names) if match]
    return numbers if len(set(numbers)) == len(names) else list(names)


def check_labels(labels: Iterable[Hashable], place: Place) -> None:
    """Refuse "NA" among numbered cells, and warn of two labels that may be one, misspelt."""
    rows: dict[str, int] = {}
    for row, label in enumerate(labels):
        rows.setdefault(str(label), row)
    missing = [text for text in rows if text.casefold() in MISSING]
    if missing and sum(map(is_number, rows)) == len(rows) - len(missing) > 0:
        raise InputError(f"The cell at {place(rows[missing[0]])} is missing. Fill it in.")
    alike: dict[str, str] = {}
    for text, row in rows.items():
        key = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        if (other := alike.setdefault(key, text)) != text:
            warnings.warn(
                f"{text!r} at {place(row)} is taken for another cell than {other!r}. If they are "
                "one, spell them alike.",
                stacklevel=user_level(),
            )
            return


def written_labels(labels: Sequence[Hashable]) -> tuple[str, list[str]]:
    """Return a heading, and the texts under it that read back as these labels."""
    kept = [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels]
    texts = [str(label) for label in kept]
    if len(set(texts) - {""}) < len(texts):
        raise InputError("The cells' labels must differ as text, and none be empty. Rename them.")
    wanted = [
        int(text) if isinstance(label, Real) and _INTEGER.fullmatch(text) else text
        for label, text in zip(kept, texts, strict=True)
    ]
    plain = all(isinstance(label, int) or _is_plain(label) for label in wanted)
    if plain and not SUMMARY.fullmatch(texts[-1]) and read_labels(texts, quoted=False) == wanted:
        return "cell", texts
    return "cell" + quoting.MARK, [
        text if isinstance(label, int) or _is_bare(text) else quoting.quote(text)
        for label, text in zip(wanted, texts, strict=True)
    ]


def _is_plain(text: str) -> bool:
    return quoting.is_plain(text) and text not in ABSENT


def _is_bare(text: str) -> bool:
    """Tell whether text needs no quotes in a quoted column."""
    return _is_plain(text) and not SUMMARY.fullmatch(text) and read_labels([text], True) == [text]
