"""The container of all saved results: a zip file of a JSON header and NumPy arrays.

It holds no pickle, so opening a file runs no code. docs/formats.md describes its members. Rank 0
writes a file, every rank reads it, and everything here is collective.
"""

import copy
import json
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from statfem_dolfinx.errors import InputError, failing_together
from statfem_dolfinx.storage.access import checked_path, file_errors
from statfem_dolfinx.storage.header import check_types
from statfem_dolfinx.storage.staging import staged

FORMAT, VERSION = "statfem-dolfinx", 3
_HEADER = "header.json"
_PIECE_ENTRIES = 2**22
# What code raises when it meets a missing fact, or a fact or an array that it does not expect.
_UNEXPECTED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


class Writer:
    """The content of a file that is being saved. The caller of `writing` fills in its attributes.

    Attributes:
        comm: The ranks.
        facts: Numbers, names and whatever else JSON can hold, the same on every rank.
        arrays: Arrays that are the same on every rank.
        tables: Groups of arrays whose rows are distributed over the ranks. On each rank, the arrays
            of one group have the same number of rows.
        prefix: What the file puts before the names of these arrays and tables.
        shared: A place for what all sections of the file need to know of each other.
    """

    def __init__(self, comm: MPI.Comm, store: Callable[[str, NDArray | bytes], None]):
        self.comm, self.prefix, self._store = comm, "", store
        self.facts: dict[str, Any] = {}
        self.arrays: dict[str, NDArray] = {}
        self.tables: dict[str, Mapping[str, NDArray]] = {}
        self.shared: dict[Any, Any] = {}
        self.pieces: dict[str, int] = {}

    @contextmanager
    def section(self, name: str) -> Iterator["Writer"]:
        """Give a writer with names of its own, whose content leaves memory when the block ends."""
        part = copy.copy(self)
        part.prefix, part.facts, part.arrays, part.tables = f"{self.prefix}{name}/", {}, {}, {}
        yield part
        part.flush()
        self.facts.setdefault("sections", {})[name] = part.facts

    def flush(self) -> None:
        """Store the arrays and tables. Rank 0 gets a table in pieces, so no rank holds it all."""
        for name, array in self.arrays.items():
            self._store(f"arrays/{self.prefix}{name}.npy", array)
        for name, table in self.tables.items():
            width = sum(int(np.prod(array.shape[1:])) for array in table.values())
            step = max(_PIECE_ENTRIES // width, 1)
            counts = self.comm.allgather(len(next(iter(table.values()))))
            origins = [(rank, i) for rank, n in enumerate(counts) for i in range(0, n, step)]
            self.pieces[self.prefix + name] = len(origins)
            for piece, (rank, start) in enumerate(origins):
                for column, array in table.items():
                    own = array[start : start + step] if self.comm.rank == rank else None
                    parts = self.comm.gather(own)
                    member = f"tables/{self.prefix}{name}/{piece}/{column}.npy"
                    self._store(member, parts[rank] if parts else b"")
        self.arrays, self.tables = {}, {}


@contextmanager
def writing(
    comm: MPI.Comm, path: str | os.PathLike, kind: str, *, overwrite: bool
) -> Iterator[Writer]:
    """Give a `Writer` to fill in, and save it when the block ends: whole, or not at all."""
    file = None

    def store(name: str, content: NDArray | bytes) -> None:
        nonlocal file
        with failing_together(comm), file_errors("write", path):
            if comm.rank == 0:
                file = file or zipfile.ZipFile(scratch, "w")
                _write(file, name, content)

    with staged(comm, path, overwrite) as scratch:
        try:
            yield (writer := Writer(comm, store))
            writer.flush()
            header = {"format": FORMAT, "version": VERSION, "kind": kind, "pieces": writer.pieces}
            store(_HEADER, json.dumps(header | {"facts": writer.facts}, indent=1).encode())
            with failing_together(comm), file_errors("write", path):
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


class Reader:
    """A saved file that is open on every rank. It comes from `reading`.

    Attributes:
        comm: The ranks.
        path: The file's name, for messages.
        kind: What the file holds, such as "posterior".
        facts: As for `Writer`.
        arrays: As for `Writer`.
        prefix: As for `Writer`.
        shared: As for `Writer`.
    """

    def __init__(self, comm: MPI.Comm, path: str | os.PathLike, closing: ExitStack):
        self.comm, self.path, self.prefix = comm, path, ""
        self.shared: dict[Any, Any] = {}
        with self._checked():
            self.file = closing.enter_context(zipfile.ZipFile(checked_path(path)))
            header = json.loads(self.file.read(_HEADER))
            if header["format"] != FORMAT or not header["version"] >= 1:
                raise ValueError(f"format {header['format']!r}, version {header['version']}")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this statfem-dolfinx "
                    f"reads up to {VERSION}. Upgrade statfem-dolfinx."
                )
            check_types(header)
            self.kind, self.facts, self._pieces = (header[x] for x in ("kind", "facts", "pieces"))
            names = (name for name in self.file.namelist() if name.startswith("arrays/"))
            self.arrays = {name[len("arrays/") : -len(".npy")]: self._read(name) for name in names}

    def section(self, name: str) -> "Reader":
        """Return a reader of what `Writer.section` stored under this name."""
        part, start = copy.copy(self), f"{name}/"
        part.prefix, part.facts = self.prefix + start, self.facts["sections"][name]
        part.arrays = {x[len(start) :]: y for x, y in self.arrays.items() if x.startswith(start)}
        return part

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """Report a failure to read or decode the file on every rank."""
        with failing_together(self.comm), file_errors("read", self.path):
            try:
                yield
            except (InputError, OSError, MemoryError):
                raise
            except Exception as error:  # the decoders of zip, JSON and NumPy raise many kinds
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
        """Yield the named arrays of a table, one piece of their rows at a time, on every rank.

        The table's name includes any `prefix`, so that it may be that of another section.
        """
        for piece in range(self._pieces[table]):
            with self._checked():
                arrays = [self._read(f"tables/{table}/{piece}/{name}.npy") for name in columns]
            yield arrays


@contextmanager
def reading(comm: MPI.Comm, path: str | os.PathLike) -> Iterator[Reader]:
    """Open a saved file of any kind for the length of the block.

    If the block stumbles over the file's content, as over a missing fact, that becomes an
    `InputError`. All ranks read the same content, so they all raise it.
    """
    with ExitStack() as closing:
        reader = Reader(comm, path, closing)
        try:
            yield reader
        except InputError:
            raise
        except _UNEXPECTED as error:
            raise InputError(
                f"{path} is damaged, or the arguments do not suit it ({error!r}). Check them, "
                "restore the file from a copy, or save it again."
            ) from error
