"""From a file to its bytes: unpacked, within the size limit, and text as UTF-8."""

import codecs
import gzip
import io
import os
import warnings
import zlib
from typing import IO, Any

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations.checks import shown
from pymc_srn.observations.tables.options import Options
from pymc_srn.unicode import marked_codec, unmarked_utf16

File = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 256 * 2**20

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
}
# Decoding with "surrogateescape" turns byte b, where it is not UTF-8, into character 0xDC00 + b.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def load(file: File, options: Options) -> tuple[bytes, str]:
    """Return a file's content, with gzip undone, and its name for messages."""
    if isinstance(file, str | os.PathLike):
        if "\n" in str(file):
            raise InputError("Give the name of a file. To read text, wrap it in io.StringIO.")
        name = os.path.basename(file)
        with open(os.path.expanduser(file), "rb") as stream:
            check_size(os.fstat(stream.fileno()).st_size, name)
            data = _drain(stream, name)
    elif hasattr(file, "read"):
        name = os.path.basename(str(getattr(file, "name", "the file")))
        try:
            is_text = isinstance(file.read(0), str)
            data = _drain(file, name)
        except UnicodeError:
            raise InputError(f"{name} was opened in the wrong encoding. Pass its path.") from None
        if is_text and options.encoding is not None:
            warnings.warn(
                f"encoding= has no effect, since {name} is open as text. Pass its path instead.",
                stacklevel=user_level(),
            )
            data = codecs.BOM_UTF8 + data.removeprefix(codecs.BOM_UTF8)  # which overrules it
    else:
        raise InputError(
            f"Give a path or an open file, not a {type(file).__name__}. For a data frame, use "
            "from_frame."
        )
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _drain(gzip.GzipFile(fileobj=io.BytesIO(data)), name)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file ({error}). Copy it again.") from None
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}. Save it as CSV or xlsx, or use from_frame.")
    return data, name


def check_size(size: int, name: str, limit: int | None = None) -> None:
    """Refuse content past the limit."""
    limit = limit or MAX_BYTES
    if size > limit:
        raise InputError(
            f"{name} is too large: the limit is {limit / 2**20:g} MiB, unpacked. Split it by "
            "cell, or build the records from arrays."
        )


def as_utf8(data: bytes, name: str, encoding: str | None) -> tuple[bytes, bool]:
    """Return text as UTF-8, and whether its code page was a guess.

    Digits and separators are the same in all legacy code pages, so a guess can only affect names.
    """
    if data.startswith(codecs.BOM_UTF8):
        encoding = None  # As for the other kinds of Unicode, the file's own word counts.
    codec = marked_codec(data) or encoding or unmarked_utf16(data)
    if codec is None:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            data.decode()
        except UnicodeError:
            return data.decode(errors="surrogateescape").translate(_WESTERN).encode(), True
        return data, False
    try:
        return data.decode(codec).removeprefix("\ufeff").encode(), False
    except (LookupError, TypeError):
        raise InputError(f"encoding={shown(codec)} is unknown. Try 'cp1252' or 'gbk'.") from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {codec} at byte {getattr(error, 'start', 0)}. Give the right "
            "encoding=, or save it as UTF-8."
        ) from None


def _drain(stream: Any, name: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(2**20):
        content.write(chunk.encode(errors="surrogatepass") if isinstance(chunk, str) else chunk)
        check_size(content.tell(), name)
    return content.getvalue()
