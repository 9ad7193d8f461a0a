"""The sections of a Gmsh file, read alike whether they are text or binary."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from statfem_dolfinx.errors import InputError
from statfem_dolfinx.io.meshes.elements import Malformed
from statfem_dolfinx.io.meshes.formats.scanning import (
    by_line,
    numbers,
    plain_text,
    run_of_records,
    whole,
)
from statfem_dolfinx.linalg.layout import Array, Indices


class GmshFile:
    """A file's sections by name, its version, and the NumPy types of its binary numbers."""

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
        """Return what lies between $name and $Endname, or `None` if there is no such section."""
        start = re.search(rb"\$%b[ \r]*\n" % name.encode(), self._data)
        if start is None:
            return None
        stop = self._data.find(b"$End" + name.encode(), start.end())
        if stop < 0:
            raise Malformed(f"it ends inside its ${name} section")
        return self._data[start.end() : stop]

    def __getitem__(self, name: str) -> "GmshSection":
        return GmshSection(self, name, self._required(name))

    def counted(self, name: str) -> tuple[int, "GmshSection"]:
        """Return the count that starts a section of version 2, always as text, and the rest."""
        count, _, rest = self._required(name).lstrip().partition(b"\n")
        return int(count), GmshSection(self, name, rest)

    def parametric_nodes(self) -> tuple[Indices, Array]:
        """Return the numbers and points of version 2's $ParametricNodes.

        A node's coordinates are followed by the dimension and number of its geometric entity, and
        by one parameter on a curve or two on a surface.
        """
        count, _, body = self._required("ParametricNodes").lstrip().partition(b"\n")
        if not self.is_binary:
            values, starts, counts = by_line(body)
            if len(starts) != int(count) or (counts < 4).any():
                raise Malformed("its $ParametricNodes section is not as long as it states")
            return whole(values[starts]), values[starts[:, None] + np.arange(1, 4)]
        stream, runs, start, left = np.frombuffer(body, np.uint8), [], 0, int(count)
        while left > 0:
            dim = int(stream[start + 28 : start + 32].view(self.integer)[0])
            run = run_of_records(stream, start, 36 + 8 * (dim % 3), slice(28, 32), left)
            runs.append(run[:, :28])
            start, left = start + run.size, left - len(run)
        section = GmshSection(self, "ParametricNodes", np.concatenate(runs).tobytes())
        return section.numbered_rows(int(count), 3)

    def _required(self, name: str) -> bytes:
        if (body := self.body(name)) is None:
            raise Malformed(f"it has no ${name} section")
        return body


class GmshSection:
    """The numbers of one section. Each method takes the next few from the front."""

    def __init__(self, file: GmshFile, name: str, body: bytes):
        self._file, self._name, self._position = file, name, 0
        is_whole = name == "Elements"  # these read much faster as such
        self._stream = (
            np.frombuffer(body, np.uint8)
            if file.is_binary
            else numbers(body, np.int64 if is_whole else float)
        )

    def take(self, count: int, dtype: Any) -> np.ndarray:
        """Return the next values, which have this NumPy type if the file is binary."""
        length = int(count) * (np.dtype(dtype).itemsize if self._file.is_binary else 1)
        part = self._stream[self._position : self._position + length]
        if length < 0 or len(part) != length:
            raise Malformed(f"its ${self._name} section is shorter than it states")
        self._position += length
        return part.view(dtype) if self._file.is_binary else part

    def reals(self, count: int) -> Array:
        return self.take(count, self._file.real)

    def integers(self, count: int) -> Indices:
        return whole(self.take(count, self._file.integer))

    def sizes(self, count: int) -> Indices:
        return whole(self.take(count, self._file.size))

    def numbered_rows(self, count: int, width: int) -> tuple[Indices, Array]:
        """Return the next rows that each hold a node's number and then so many reals."""
        if self._file.is_binary:
            rows = self.take(
                count, [("number", self._file.integer), ("x", self._file.real, (width,))]
            )
            return rows["number"].astype(np.int64), rows["x"]
        rows = self.reals(int(count) * (1 + width)).reshape(-1, 1 + width)
        return whole(rows[:, 0]), rows[:, 1:]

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
