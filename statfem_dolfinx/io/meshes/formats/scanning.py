"""Numbers from a file's text, without a loop over its lines."""

import codecs
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.linalg.layout import Array, Indices


def numbers(text: bytes | str, dtype: type = float) -> np.ndarray:
    """Return all the numbers in a text, which must hold nothing else but blanks."""
    if not text.strip():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # older NumPy only warns, and stops
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            raise Malformed("it has other text where numbers belong") from None


def by_line(text: bytes) -> tuple[Array, Indices, Indices]:
    """Return the numbers, and the start and count of those on each line that has any."""
    characters = np.frombuffer(b"\n" + text, np.uint8)
    is_blank = characters <= ord(" ")
    words = np.flatnonzero(is_blank[:-1] & ~is_blank[1:])
    counts = np.bincount(np.searchsorted(np.flatnonzero(characters == ord("\n")), words, "right"))
    counts, values = counts[counts > 0], numbers(text)
    if len(values) != len(words):
        raise Malformed("it has numbers that run into each other")
    return values, np.cumsum(counts) - counts, counts


def whole(values: np.ndarray) -> Indices:
    """Return as integers the numbers of nodes or elements that were read among coordinates."""
    if not (np.abs(values) < 2**53).all() or (values != np.round(values)).any():
        raise Malformed("it has a fraction where a whole number belongs")
    return values.astype(np.int64)


def run_of_records(stream: np.ndarray, start: int, width: int, key: slice, most: int) -> np.ndarray:
    """Return the records from `start` on that agree with the first in the key's columns.

    The result has the shape (records, width), and at most `most` rows.
    """
    most = min(most, (len(stream) - start) // width) if width > 0 else 0
    if most < 1:
        raise Malformed("it ends in the middle of an element")
    count = 1
    while True:
        count = min(8 * count, most)  # in growing steps, so that many short runs stay cheap
        records = stream[start : start + count * width].reshape(count, width)
        differs = (records[:, key] != records[0, key]).any(axis=1)
        if differs.any() or count == most:
            return records[: differs.argmax()] if differs.any() else records


def rows_by_length(values: np.ndarray, starts: Indices, counts: Indices) -> Iterator[np.ndarray]:
    """Yield the rows of each length as one array. A row is `count` values from its `start` on."""
    for count in np.unique(counts):
        yield values[starts[counts == count, None] + np.arange(count)]


def lists_by_length(
    values: Indices, offsets: Indices, rows: Indices | None = None
) -> Iterator[tuple[Indices, Indices]]:
    """Yield the lists of each length as one array, with their positions among the chosen rows.

    List i runs from `offsets[i]` to `offsets[i + 1]`. By default all lists are chosen.
    """
    starts, lengths = offsets[:-1], np.diff(offsets)
    if rows is not None:
        starts, lengths = starts[rows], lengths[rows]
    if ((lengths < 1) | (starts < 0) | (starts + lengths > len(values))).any():
        raise Malformed("the offsets of its cells are out of order")
    for length in np.unique(lengths):
        places = np.flatnonzero(lengths == length)
        yield values[starts[places, None] + np.arange(length)], places


def as_word(raw: bytes) -> str:
    """Return a name as text, read as UTF-8 or else in the Western code page."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def padded_name(characters: np.ndarray) -> str:
    """Return the name in a row of characters that ends in zeros or blanks."""
    return as_word(characters.tobytes().partition(b"\0")[0]).strip()


def included_file(including: Path, name: str) -> Path:
    """Return the file that another includes, whose name may be written as on Windows."""
    path = including.parent / name.replace("\\", "/")
    if not path.is_file():
        raise InputError(f"{including} includes {path}, which is missing. Copy that too.")
    return path


def plain_text(path: Path) -> bytes:
    """Return the content of a text file without a byte-order mark, and with plain line ends."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
