"""The entries of Nastran's bulk data, in small, large or free fields.

A line has a name or a continuation mark, eight fields of data (four if they are large), and
another mark. A small field has 8 columns, a large one has 16, and free ones end at commas.
"""

import re
import struct
from collections import defaultdict
from pathlib import Path

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.scanning import (
    as_word,
    included_file,
    numbers,
    plain_text,
    whole,
)
from statfem_dolfinx.linalg.layout import Array, Indices

_SMALL, _LARGE = struct.Struct("8x" + "8s" * 8), struct.Struct("8x" + "16s" * 4)
_NUMBER, _MARK = re.compile(rb"\s*(-?\d|[+-]?\d*\.)"), re.compile(rb"\s*[+*](\s*$|[A-Z])")
_DEEPEST_INCLUDE = 20

# An entry's fields of data, from all its lines.
type BulkFields = list[bytes]


def deck(path: Path, depth: int = 0) -> bytes:
    """Return the file's text, with included files in their places."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{path} includes itself. Remove that INCLUDE.")

    def included(line: re.Match[bytes]) -> bytes:
        name = re.sub(rb"\s*\n\s*", b"", line[1] or line[2] or line[3])
        return deck(included_file(path, as_word(name).strip()), depth + 1)

    text = plain_text(path)
    # What comes before the bulk data controls the analysis, and its files are not needed.
    begin = re.search(rb"(?im)^[ \t]*BEGIN[ \t]+BULK.*", text)
    bulk = text[begin.start() :] if begin else text
    return re.sub(
        rb"""(?im)^[ \t]*INCLUDE[ \t]*(?:'([^']+)'|"([^"]+)"|[ \t](\S+))""", included, bulk
    )


def entries(text: bytes) -> dict[str, list[BulkFields]]:
    """Return the entries before ENDDATA by their names."""
    found, fields = defaultdict(list), []
    for line in re.sub(rb"\$.*", b"", text).upper().split(b"\n"):
        if not line.strip() or line.startswith((b"#", b"//")):
            continue
        if b"," in line[:72]:
            mark, *own = line.split(b",")
            width = 4 if b"*" in mark else 8
            # The field after the data is a continuation mark, unless the data run on in the line.
            if (len(own) == width + 1 and not _NUMBER.match(own[-1])) or _MARK.match(own[-1]):
                own.pop()
            own += [b""] * (-len(own) % width)
        else:
            line = line.expandtabs(8).ljust(72)
            mark = line[:8]
            own = list((_LARGE if b"*" in mark else _SMALL).unpack_from(line))
        if (mark := mark.strip())[:1] in (b"", b"+", b"*"):
            fields += own
        elif mark.startswith(b"ENDDATA"):
            break
        else:
            found[mark.rstrip(b"*_ ")].append(fields := own)
    return {as_word(name): rows for name, rows in found.items()}


def reals(rows: list[BulkFields], start: int, stop: int, blank: bytes = b"0") -> Array:
    """Return some fields of every entry as numbers, of shape (entries, stop − start)."""
    padding = [b""] * stop
    words = [x.strip() or blank for row in rows for x in (row + padding)[start:stop]]
    text = b" ".join(words).replace(b"D", b"E")
    if b"-" in text or b"+" in text:  # an exponent needs no letter: 1.5-3 is 0.0015
        text = re.sub(rb"(?<=[\d.])(?=[+-])", b"E", text)
    if len(values := numbers(text)) != len(words):
        raise Malformed("a field holds several numbers, so its columns are out of line")
    return values.reshape(len(rows), stop - start)


def integers(rows: list[BulkFields], start: int, stop: int, blank: bytes = b"0") -> Indices:
    """Return some fields of every entry as integers, of shape (entries, stop − start)."""
    return whole(reals(rows, start, stop, blank))
