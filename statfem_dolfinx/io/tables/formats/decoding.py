"""Decoding the bytes of a text file, whose encoding is rarely stated."""

import codecs
from pathlib import Path

from statfem_dolfinx.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether its code page is a guess.

    Digits and delimiters are the same in all code pages, so a wrong guess spoils only words.
    """
    encoding, is_guess = encoding or _marked(data), False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{path}, line {line}: this is not {encoding} text, or it is cut short. "
                "Pass the right encoding=, or save it as CSV in UTF-8."
            ) from None
        text, is_guess = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{encoding!r} is no encoding. Give one such as 'cp1252'.") from None
    # Loggers pad cells with NULs, and DOS ends a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if any(control in text[:4096] for control in "\1\2\3\4\5\6"):
        raise InputError(f"{path} is neither text nor xlsx. Save it as CSV or as xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), is_guess


def _marked(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or UTF-16's NULs in every other byte."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None
