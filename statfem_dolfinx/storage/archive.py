"""The one format of saved things: a zip file of a JSON header and NumPy arrays, with no pickle.

docs/formats.md describes it. Everything here is collective.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.storage.staging import staged

FORMAT, VERSION = "statfem-dolfinx", 1
_HEADER = "header.json"
_PIECE_ENTRIES = 2**22
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, NotImplementedError)


class Writer:
    """Fill in its attributes.

    Attributes:
        facts: What JSON can hold.
        arrays: Arrays that are the same on every rank.
        tables: Groups of arrays whose rows are shared among the ranks, alike within a group.
    """

    def __init__(self) -> None:
        self.facts: dict[str, Any] = {}
        self.arrays: dict[str, NDArray] = {}
        self.tables: dict[str, Mapping[str, NDArray]] = {}

    def members(self, comm: MPI.Comm, kind: str) -> Iterator[tuple[str, NDArray | bytes]]:
        """What to write, on rank 0. A table comes in pieces, so that no rank holds all of it."""
        yield from ((f"arrays/{name}.npy", array) for name, array in self.arrays.items())
        pieces = {}
        for name, table in self.tables.items():
            width = sum(int(np.prod(array.shape[1:])) for array in table.values())
            step = max(_PIECE_ENTRIES // width, 1)
            counts = comm.allgather(len(next(iter(table.values()))))
            origins = [(rank, i) for rank, n in enumerate(counts) for i in range(0, n, step)]
            pieces[name] = len(origins)
            for piece, (rank, start) in enumerate(origins):
                for column, array in table.items():
                    parts = comm.gather(array[start : start + step] if comm.rank == rank else None)
                    yield f"tables/{name}/{piece}/{column}.npy", parts[rank] if parts else b""
        header = {"format": FORMAT, "version": VERSION, "kind": kind, "pieces": pieces}
        yield _HEADER, json.dumps(header | {"facts": self.facts}, indent=1).encode()


@contextmanager
def writing(
    comm: MPI.Comm, path: str | os.PathLike, kind: str, *, overwrite: bool
) -> Iterator[Writer]:
    """A file that appears whole when the block ends, or not at all."""
    with staged(comm, path, overwrite) as scratch:
        yield (writer := Writer())
        file = None
        try:
            for name, content in writer.members(comm, kind):
                with failing_together(comm), _explained(f"Cannot write {path}"):
                    if comm.rank == 0:
                        file = file or zipfile.ZipFile(scratch, "w")
                        _write(file, name, content)
            with failing_together(comm), _explained(f"Cannot write {path}"):
                if file is not None:
                    file.close()
        finally:
            with suppress(OSError, ValueError):
                if file is not None:
                    file.close()


def _write(file: zipfile.ZipFile, name: str, content: NDArray | bytes) -> None:
    with file.open(name, "w", force_zip64=True) as member:
        if isinstance(content, bytes):
            member.write(content)
        else:
            np.lib.format.write_array(member, content, allow_pickle=False)


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{what}: {error.strerror or error}. Check the path, and the room and the rights there."
        ) from None


class Reader:
    """An open file, which every rank reads. Its attributes are as for `Writer`."""

    def __init__(self, comm: MPI.Comm, path: str | os.PathLike):
        self.comm, self.path = comm, path
        with self._checked():
            self.file = zipfile.ZipFile(path)
            header = json.loads(self.file.read(_HEADER))
            if not isinstance(header, dict) or header["format"] != FORMAT:
                raise KeyError(FORMAT)
            if int(header["version"]) > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this statfem-dolfinx "
                    f"reads up to {VERSION}. Upgrade statfem-dolfinx."
                )
            self.kind, self.facts, self._pieces = (header[x] for x in ("kind", "facts", "pieces"))
            names = (name for name in self.file.namelist() if name.startswith("arrays/"))
            self.arrays = {name[len("arrays/") : -len(".npy")]: self._read(name) for name in names}

    @contextmanager
    def _checked(self) -> Iterator[None]:
        with failing_together(self.comm), _explained(f"Cannot read {self.path}"):
            try:
                yield
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(
                    f"{self.path} is cut short, damaged, or not a file that statfem-dolfinx saved "
                    f"({error}). Restore it from a copy, or save it again."
                ) from None

    def _read(self, name: str) -> NDArray:
        with self.file.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reading to the end also checks the CRC
                raise ValueError(f"{name} is too long")
        return array

    def pieces(self, table: str, *columns: str) -> Iterator[list[NDArray]]:
        """Some arrays of a table, a few rows at a time."""
        for piece in range(self._pieces[table]):
            with self._checked():
                arrays = [self._read(f"tables/{table}/{piece}/{name}.npy") for name in columns]
            yield arrays


@contextmanager
def reading(comm: MPI.Comm, path: str | os.PathLike) -> Iterator[Reader]:
    """A saved file of any kind."""
    reader = Reader(comm, path)
    with reader.file:
        yield reader
