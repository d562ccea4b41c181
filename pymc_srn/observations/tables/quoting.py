"""Names that a spreadsheet would run as a formula, or that a reader would not get back.

Such a name is written between apostrophes, with percent escapes. Its column's heading says so,
which leaves an apostrophe in any other table to mean what it did.
"""

import re
import unicodedata
from contextlib import suppress
from urllib import parse

MARK = " (quoted)"

# A spreadsheet may split a line at another separator than the one that it was written with.
_FORMULA = re.compile(r'(?:^|[,;|][\s"]*+)[-=+@－＝＋＠]')


def is_plain(name: str) -> bool:
    """Tell whether a name can stand in a table as it is."""
    tidy = name.isprintable() and name == unicodedata.normalize("NFC", name.strip())
    return tidy and not _FORMULA.search(name)


def is_marked(heading: str) -> bool:
    """Tell whether a heading says that names in it, or under it, are quoted."""
    return heading[-len(MARK) :].lower() == MARK


def quote(name: str) -> str:
    """Return a name as harmless ASCII."""
    return "'" + parse.quote(name, safe=" !#$&()*+/:<=>?@[]^", errors="surrogatepass") + "'"


def unquote(text: str) -> str:
    """Undo `quote`, and leave other text alone."""
    if len(text) > 2 and text[0] == text[-1] == "'":
        with suppress(UnicodeError):
            return parse.unquote(text[1:-1], errors="surrogatepass")
    return text
