"""Loading a path, a DataFrame or a dict of matrices on rank 0, with errors on all ranks."""

import hashlib
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from statfem_dolfinx.errors import InputError, failing_together, warn
from statfem_dolfinx.io.inputs import Notes, read_on_root
from statfem_dolfinx.io.tables.formats.files import read_matrix_file, read_table_file
from statfem_dolfinx.io.tables.formats.frames import frame_bytes, is_frame, read_frame
from statfem_dolfinx.io.tables.formats.matrices import join_matrices
from statfem_dolfinx.io.tables.grid import Grid
from statfem_dolfinx.io.tables.request import Request


def is_table(given: Any) -> bool:
    """Return whether an argument is a path or a DataFrame."""
    return isinstance(given, str | os.PathLike) or is_frame(given)


def on_root[T](comm: MPI.Comm, work: Callable[[Notes], T]) -> T | None:
    """Return what `work` returns on rank 0, and `None` elsewhere. Collective.

    Its error, and what it adds to its list of notes, are raised and warned of on every rank.
    """
    notes: Notes = []
    with failing_together(comm):
        result = work(notes) if comm.rank == 0 else None
    for note in comm.bcast(notes):
        warn(note)
    return result


def load_grid(comm: MPI.Comm, source: Any, request: Request) -> Grid | None:
    """Return the table on rank 0, and `None` elsewhere. Collective."""
    if is_frame(source):
        return on_root(comm, lambda _: read_frame(source, request))
    if not isinstance(source, Mapping):
        return read_on_root(comm, source, partial(read_table_file, request=request))
    reader = partial(read_matrix_file, request=request)
    matrices = {
        str(title): read_on_root(comm, x, reader) if isinstance(x, str | os.PathLike) else x
        for title, x in source.items()
    }
    return on_root(comm, lambda _: join_matrices("the dict of matrices", matrices, request))


def require_same_on_all_ranks(comm: MPI.Comm, given: Any, name: str) -> None:
    """Refuse data in memory that differs between the ranks, of which only rank 0's would count.

    Files are compared when they are read. Collective.
    """
    with failing_together(comm):
        digest = _digest(given, name, with_content=comm.size > 1)
    if len(set(comm.allgather(digest))) > 1:
        raise InputError(
            f"The ranks were given different data as {name}. Give all the same, or pass "
            "comm=MPI.COMM_SELF."
        )


def _digest(given: Any, name: str, *, with_content: bool) -> bytes:
    """Return a short summary of an argument that is equal wherever the argument is."""
    if given is None or isinstance(given, str | os.PathLike):
        return b"none" if given is None else b"path"
    if isinstance(given, Mapping):
        parts = (_digest(x, name, with_content=with_content) for x in given.values())
        return repr(list(given)).encode() + b"".join(parts)
    if is_frame(given):
        return hashlib.sha256(frame_bytes(given) if with_content else b"").digest()
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} holds lists of different lengths. Give an array.") from None
    content = array.tobytes() if array.dtype.kind in "biuf" else repr(array.tolist()).encode()
    return hashlib.sha256(repr(array.shape).encode() + content).digest()
