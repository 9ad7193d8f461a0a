"""The sections of a Gmsh file, read alike whether they are text or binary."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.scanning import numbers, plain_text, whole
from statfem_dolfinx.linalg.layout import Array, Indices


class Sections:
    """A file, and the types of its binary numbers."""

    def __init__(self, path: Path):
        self._data = path.read_bytes()
        if not re.search(rb"\$MeshFormat\s+\S+ +1", self._data):
            self._data = plain_text(path)
        header = re.match(
            rb"\s*(\S+) +([01]) +([48])\s*?\n(.{0,4})", self.body("MeshFormat") or b"", re.S
        )
        if not header:
            raise InputError(
                f"{path} does not start as a Gmsh mesh does, with $MeshFormat; Fluent's .msh is "
                "another format. Save it from Gmsh as version 4.1 or 2.2."
            )
        self.version, self.is_binary = header[1].decode(), header[2] == b"1"
        order = ">" if header[4] == b"\0\0\0\1" else "<"
        self.integer, self.real, self.size = f"{order}i4", f"{order}f8", f"{order}i{int(header[3])}"

    def body(self, name: str) -> bytes | None:
        """What lies between $name and $Endname."""
        start = re.search(rb"\$%b[ \r]*\n" % name.encode(), self._data)
        if start is None:
            return None
        stop = self._data.find(b"$End" + name.encode(), start.end())
        if stop < 0:
            raise Malformed(f"it ends inside its ${name} section")
        return self._data[start.end() : stop]

    def __getitem__(self, name: str) -> "Section":
        return Section(self, name, self._required(name))

    def counted(self, name: str) -> tuple[int, "Section"]:
        """In version 2 a section starts with a count, which is text even in a binary file."""
        count, _, rest = self._required(name).lstrip().partition(b"\n")
        return int(count), Section(self, name, rest)

    def _required(self, name: str) -> bytes:
        if (body := self.body(name)) is None:
            raise Malformed(f"it has no ${name} section")
        return body


class Section:
    """Numbers, taken from the front."""

    def __init__(self, file: Sections, name: str, body: bytes):
        self._file, self._name, self._position = file, name, 0
        is_whole = name == "Elements"  # these read much faster as such
        self._stream = (
            np.frombuffer(body, np.uint8)
            if file.is_binary
            else numbers(body, np.int64 if is_whole else float)
        )

    def take(self, count: int, dtype: Any) -> np.ndarray:
        length = int(count) * (np.dtype(dtype).itemsize if self._file.is_binary else 1)
        part = self._stream[self._position : self._position + length]
        if len(part) != length:
            raise Malformed(f"its ${self._name} section is shorter than it states")
        self._position += length
        return part.view(dtype) if self._file.is_binary else part

    def reals(self, count: int) -> Array:
        return self.take(count, self._file.real)

    def integers(self, count: int) -> Indices:
        return whole(self.take(count, self._file.integer))

    def sizes(self, count: int) -> Indices:
        return whole(self.take(count, self._file.size))

    def counted_integers(self) -> Indices:
        return self.integers(self.sizes(1)[0])

    def remaining_integers(self) -> Indices:
        return self.integers(
            (len(self._stream) - self._position) // (4 if self._file.is_binary else 1)
        )

    def require_end(self) -> None:
        rest = self._stream[self._position :]
        if len(rest.tobytes().strip() if self._file.is_binary else rest):
            raise Malformed(f"its ${self._name} section is longer than it states")
