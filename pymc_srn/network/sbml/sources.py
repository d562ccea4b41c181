"""Read a model's text from a file, however it was saved."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from pymc_srn.errors import InputError
from pymc_srn.network.limits import MAX_FILE_BYTES
from pymc_srn.unicode import marked_codec, unmarked_utf16

Source = str | os.PathLike[str] | IO[Any]
Volume = float | Mapping[str, float]


def require(library: str) -> str:
    """Return the folder that an optional library is installed in."""
    spec = find_spec(library)
    if spec is None or spec.origin is None:
        raise ImportError(f"Reading this model needs {library}: install pymc-srn's extra 'sbml'.")
    origin = Path(spec.origin)
    return str(origin.parents[1] if spec.submodule_search_locations else origin.parent)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put a place in front of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def name_of(file: Source) -> str:
    """Name a file for error messages."""
    return str(file if isinstance(file, str | os.PathLike) else getattr(file, "name", "The model"))


def read_text(file: Source) -> str:
    """Read a path or an open file, plain or gzipped, in any common encoding."""
    if not (isinstance(file, str | os.PathLike) or hasattr(file, "read")):
        raise InputError(f"give a path or an open file, not {type(file).__name__}.")
    try:
        if isinstance(file, str | os.PathLike):
            with open(os.path.expanduser(file), "rb") as stream:
                content = stream.read(MAX_FILE_BYTES + 1)
        else:
            content = file.read(MAX_FILE_BYTES + 1)
        if content[:2] == b"\x1f\x8b":
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read ({reason}).") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"the file is over the limit of {MAX_FILE_BYTES // 10**6} MB.")
    return clean(content if isinstance(content, str) else _decode(content))


def clean(text: str) -> str:
    """Remove byte-order and end-of-file marks, and give every line the same ending."""
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError("this is not a text file.")
    if not text.strip():
        raise InputError("the file is empty.")
    return text.encode(errors="replace").decode()


def _decode(content: bytes) -> str:
    if content.startswith(b"PK\x03\x04"):
        raise InputError("this is a zip or COMBINE archive. Unpack it and read the model inside.")
    # A model's first character is ASCII, but a comment in any script may follow it.
    if codec := marked_codec(content) or unmarked_utf16(content[:2]):
        return content.decode(codec, errors="replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Identifiers and numbers are ASCII, so a wrong code page can only garble comments.
        return content.decode("cp1252", errors="replace")
