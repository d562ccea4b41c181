"""Recognise text that was saved in a wide Unicode encoding."""

import codecs

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_codec(data: bytes) -> str | None:
    """Return UTF-16 or UTF-32, if a byte-order mark says so."""
    return next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)


def unmarked_utf16(data: bytes) -> str | None:
    """Return the kind of UTF-16 that text is in, if its start is mostly Latin letters in one."""
    for codec, high in (("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2])):
        if high.count(0) > len(high) / 2:
            return codec
    return None
